"""The squared bias of borrowing from other areas, measured against the direct estimates."""

from typing import Any

import numpy as np

from saekit.core.levels import Levels
from saekit.core.linalg import summing_matrix
from saekit.core.messages import counted, warn
from saekit.data.design import Floats, Ints
from saekit.methods.direct.domains import Domains


def average_squared_bias(
    difference: Floats, variance: Floats, direct_variance: Floats, sample: Domains, borrows: Any
) -> tuple[float, int]:
    """Marker's estimate from synthetic minus direct estimates, and the number of areas behind it.

    It is blank if none can be compared. The estimate for any one area is far too noisy to use,
    and often negative.
    """
    terms = difference**2 - variance
    measured = borrows & (sample.df_mean > 0) & (sample.linearised_share > 0) & np.isfinite(terms)
    usable = measured & (direct_variance > 0)
    usual = max(0.0, float(terms[usable].mean())) if usable.any() else np.nan
    if (measured & ~usable).any():
        # Rates of 0 or 1 show no variance, but may be the furthest from their synthetic estimates.
        # An average that counts them is unbiased once it allows for what few clusters cannot show.
        unseen = direct_variance[measured] * (1 / sample.linearised_share[measured] - 1)
        overall = float(np.mean(terms[measured] - unseen))
        if overall > np.nan_to_num(usual):
            return overall, int(measured.sum())
    return usual, int(usable.sum())


def holds_whole(level: Levels, block_of_area: Ints) -> Any:
    """Which groups of a level are made of entire blocks of areas, splitting none."""
    touched = level.membership @ summing_matrix(block_of_area).T > 0
    return touched @ (touched.sum(axis=0) > 1).astype(float) == 0


def level_bias(level: Levels, whole: Any, own: float, of_areas: float) -> Floats:
    """The squared bias of each group of a level.

    A group of ``whole`` broad areas borrows nothing from outside. Others take the level's own
    average, but no less than their areas' biases would leave if they were independent.
    """
    independent = of_areas * level.shares.power(2).sum(axis=1)
    return np.where(whole, 0.0, np.nan_to_num(np.fmax(own, independent)))


def explain_bias(name: str, squared_bias: float, compared: int) -> None:
    """Warn when the bias, usually the larger part of the error, is missing or poorly known."""
    if np.isnan(squared_bias):
        warn(
            f"No area has a direct estimate of '{name}' with a variance to compare with, so its "
            "error is sampling variance only and excludes bias. The true error is usually several "
            "times larger, and the quality grades are too kind.",
            code="bias_unknown",
            indicator=name,
        )
    elif squared_bias == 0:
        warn(
            f"The direct estimates of '{name}' are too noisy to show any bias, so its error is "
            "sampling variance only. Areas that differ from their neighbours have larger errors.",
            code="bias_unseen",
            indicator=name,
        )
    elif compared < 20:
        warn(
            f"The bias of '{name}' is estimated from only {counted(compared, 'area')}, so its "
            "errors are themselves uncertain.",
            code="bias_from_few_areas",
            indicator=name,
            count=compared,
        )
