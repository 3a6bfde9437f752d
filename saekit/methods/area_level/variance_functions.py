"""Generalized variance functions: curves fitted through noisy direct variances.

Every function takes arrays over the sampled areas, fits on those marked ``used`` and predicts
for all. ``df``, where known, holds each direct variance's degrees of freedom.
"""

from dataclasses import dataclass

import numpy as np

from saekit.methods.area_level.model import weighted_least_squares


@dataclass(frozen=True)
class VarianceFunction:
    """Smoothed variances, and their own variance as estimates (of the curve, not the scatter)."""

    variance: np.ndarray
    variance_of_variance: np.ndarray
    coefficients: np.ndarray
    coefficient_se: np.ndarray
    r_squared: float = np.nan
    converged: bool = True


def _least_squares(response: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Coefficients, a square root of their covariance, and R squared."""
    coefficients, root = weighted_least_squares(response, np.ones(len(z)), z)
    unexplained = ((response - z @ coefficients) ** 2).sum()
    total = ((response - response.mean()) ** 2).sum()
    spread = np.sqrt(unexplained / (len(z) - z.shape[1]))
    return coefficients, root * spread, 1 - unexplained / total if total > 0 else np.nan


def log_linear(
    variance: np.ndarray,
    z: np.ndarray,
    used: np.ndarray,
    df: np.ndarray | None = None,
    keep_total: bool = False,
) -> VarianceFunction:
    """The variance as exp(z'a), scaled to be right on average or to keep the total."""
    observed, predictors = variance[used], z[used]
    coefficients, root, r_squared = _least_squares(np.log(observed), predictors)
    weights, converged = np.ones(len(observed)), True
    if df is not None:
        weights, r_squared = df[used], np.nan
        coefficients, root, converged = _gamma_regression(observed, predictors, weights)
    curve = np.exp(z @ coefficients)
    if keep_total:
        curve *= observed.sum() / curve[used].sum()
    else:
        curve *= np.average(observed / curve[used], weights=weights)
    noise = curve**2 * ((z @ root) ** 2).sum(axis=1)
    se = np.linalg.norm(root, axis=1)
    return VarianceFunction(curve, noise, coefficients, se, r_squared, converged)


def _gamma_regression(
    observed: np.ndarray, z: np.ndarray, df: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The log-linear fit for variances that are scaled chi-squares.

    The logarithm of a variance is too low by an amount that depends on its degrees of freedom,
    so least squares on logarithms would flatten the curve just where samples are smallest.
    """

    def loss(coefficients: np.ndarray) -> float:
        eta = z @ coefficients
        with np.errstate(over="ignore"):
            return float(df @ (observed * np.exp(-eta) + eta))

    coefficients, root = weighted_least_squares(np.log(observed), df, z)
    for _ in range(100):
        ratio = observed / np.exp(z @ coefficients)
        step = weighted_least_squares(1 - 1 / ratio, df * ratio, z)[0]
        while loss(coefficients + step) > loss(coefficients):
            step /= 2
        coefficients = coefficients + step
        if converged := bool(np.abs(z @ step).max() < 1e-7):
            break
    dispersion = df @ (observed / np.exp(z @ coefficients) - 1) ** 2 / (len(z) - z.shape[1])
    return coefficients, root * np.sqrt(dispersion), converged


def relative_linear(
    variance: np.ndarray, size: np.ndarray, z: np.ndarray, used: np.ndarray
) -> VarianceFunction:
    """The relative variance, ``variance / size**2``, as z'a: the form of Milla and of Wolter."""
    coefficients, root, r_squared = _least_squares((variance / size**2)[used], z[used])
    noise = size**4 * ((z @ root) ** 2).sum(axis=1)
    se = np.linalg.norm(root, axis=1)
    return VarianceFunction(size**2 * (z @ coefficients), noise, coefficients, se, r_squared)


def pooled_factor(
    scaled: np.ndarray, base: np.ndarray, weights: np.ndarray, shape: np.ndarray
) -> VarianceFunction:
    """One factor, the weighted sum of ``scaled`` over that of ``base``, times each ``shape``.

    ``scaled``, ``base`` and ``weights`` cover only the areas that are used.
    """
    count, total = len(scaled), weights @ base
    factor = weights @ scaled / total
    noise = count / (count - 1) * ((weights * (scaled - factor * base)) ** 2).sum() / total**2
    return VarianceFunction(factor * shape, noise * shape**2, np.array([factor]), np.sqrt([noise]))
