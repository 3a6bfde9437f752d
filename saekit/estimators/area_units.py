"""Noticing that a table's errors are not in the units of its estimates."""

import numpy as np
from scipy.special import chdtr

from saekit.errors import warn

_FEWEST_AREAS = 8


def warn_of_other_units(
    estimate: np.ndarray, variance: np.ndarray, response: str, option: str
) -> None:
    """Sampling errors cannot exceed the spread of the estimates, and are seldom a speck of it."""
    usable = variance > 0
    y, psi = estimate[usable], variance[usable]
    if len(y) < _FEWEST_AREAS or not np.ptp(y):
        return
    df, typical = len(y) - 1, float(np.median(np.sqrt(psi)))
    # Were all areas truly alike, this would be chi-square; any real difference adds to it.
    scatter = np.sum((y - np.average(y, weights=1 / psi)) ** 2 / psi)
    spread = np.subtract(*np.percentile(y, [75, 25]))
    if scatter < df / 2 and chdtr(df, scatter) < 1e-4:
        fault = "too large for estimates that differ as little as these"
    elif typical < 0.02 * spread and typical < 0.01 * np.median(np.abs(y)):
        fault = "so small that the model can hardly change the estimates"
    else:
        return
    warn(
        f"By {option} the typical standard error of '{response}' is {typical:.3g}, which is "
        f"{fault} (the middle half span {spread:.3g}). Check that the two columns are in one "
        "unit, not percent and fractions, and that a variance, a standard error and a CV have not "
        "been mixed up."
    )
