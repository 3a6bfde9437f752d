"""Calibration of weights to known totals (Deville and Sarndal 1992)."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import expit

from saekit.data.design import Floats

TOLERANCE = 1e-11
MAX_STEPS = 100


class CalibrationFailure(Exception):
    """No weights of the chosen form meet the totals. ``gaps`` are the relative misses."""

    def __init__(self, gaps: Floats) -> None:
        super().__init__("the calibration totals cannot be met")
        self.gaps = gaps


def solve_normal_equations(matrix: Any, weights: Floats, right: Floats) -> Floats:
    """A solution of ``X' W X b = right``. Redundant columns and units of any size do no harm."""
    gram = (matrix.T @ sparse.diags_array(weights) @ matrix).toarray()
    scale = np.sqrt(np.abs(np.diag(gram)))
    scale[scale == 0] = 1
    scales = np.outer(scale, scale)
    return (np.linalg.pinv(gram / scales, rcond=1e-12, hermitian=True) / scales) @ right


def _factors(u: Floats, method: str, bounds: tuple[float, float] | None) -> tuple[Floats, Floats]:
    """The factor applied to each weight, and its slope, at the linear predictor ``u``."""
    if method == "raking":
        factor = np.exp(np.minimum(u, 200))
        return factor, factor
    low, high = bounds or (-np.inf, np.inf)
    if method == "logit":
        steepness = (high - low) / ((1 - low) * (high - 1))
        share = expit(steepness * u + np.log((1 - low) / (high - 1)))
        return low + (high - low) * share, (high - low) * steepness * share * (1 - share)
    # A small slope beyond the bounds lets a control move again once all its rows are at one.
    return np.clip(1 + u, low, high), np.where((low < 1 + u) & (1 + u < high), 1.0, 1e-6)


def calibrated_weights(
    matrix: Any,
    weights: Floats,
    totals: Floats,
    method: str = "raking",
    bounds: tuple[float, float] | None = None,
) -> Floats:
    """The weights nearest to ``weights`` that give ``totals``, by Newton's method."""
    matrix = sparse.csr_array(matrix)
    scale = np.maximum(np.abs(totals), abs(matrix).T @ np.abs(weights))
    scale[scale == 0] = 1

    def evaluate(multipliers: Floats) -> tuple[Floats, Floats, Floats]:
        factor, slope = _factors(matrix @ multipliers, method, bounds)
        return weights * factor, weights * slope, (totals - matrix.T @ (weights * factor)) / scale

    multipliers = np.zeros(len(totals))
    result, slopes, gaps = evaluate(multipliers)
    for _ in range(MAX_STEPS):
        if np.abs(gaps).max() < TOLERANCE:
            return result
        step = solve_normal_equations(matrix, slopes, gaps * scale)
        for length in 0.5 ** np.arange(40):
            trial = evaluate(multipliers + length * step)
            if np.linalg.norm(trial[2]) < np.linalg.norm(gaps) * (1 - 1e-4 * length):
                break
        else:
            break
        multipliers = multipliers + length * step
        result, slopes, gaps = trial
    if np.abs(gaps).max() < 1e-8:
        return result
    raise CalibrationFailure(gaps)
