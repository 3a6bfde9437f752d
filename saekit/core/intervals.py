"""The limits of an interval, from an estimate, its final error and a rule.

A rule is a row of the columns in `RULE`. It is kept with the result, so that the limits can be
made again after benchmarking, or at another level of confidence.
"""

from collections.abc import Callable
from typing import Literal

import numpy as np
import pandas as pd
from scipy import special

Scale = Literal["usual", "plain", "logit", "log", "lognormal", "arcsine", "percentile", "stated"]
Limits = tuple[np.ndarray, np.ndarray]

CONFIDENCE = 0.95
Z_95 = float(special.ndtri(0.975))
# ``df`` makes it a t interval. ``floor`` and ``ceiling`` narrow the indicator's own range.
# ``below`` and ``above`` are for the scale "stated": the arms at 95%, in standard errors.
# ``widen`` multiplies the error, where it is known to run low, for the interval alone.
RULE = ["scale", "df", "floor", "ceiling", "below", "above", "widen"]


def multiplier(confidence: float, df: np.ndarray | float = np.nan) -> np.ndarray:
    """How many standard errors an interval reaches: Student's t, or normal for a blank ``df``."""
    tail = 0.5 + confidence / 2
    return np.where(np.isnan(df), special.ndtri(tail), special.stdtrit(df, tail))


def limits(
    rows: pd.DataFrame, replicates: np.ndarray | None = None, confidence: float = CONFIDENCE
) -> Limits:
    """The limits of rows that have ``estimate``, ``se`` and a rule. No error gives no limits."""
    estimate, se, df = (rows[name].to_numpy(float) for name in ("estimate", "se", "df"))
    if "widen" in rows:
        se = se * rows["widen"].fillna(1).to_numpy(float)
    z, scales = multiplier(confidence, df), rows["scale"].to_numpy()
    plain = np.array([estimate - z * se, estimate + z * se])
    found = plain.copy()
    with np.errstate(all="ignore"):
        for scale in set(scales) - {"plain"}:
            mine = scales == scale
            if scale == "stated":
                arms = rows.loc[mine, ["below", "above"]].to_numpy(float).T * [[-1], [1]]
                stretch = z[mine] / multiplier(CONFIDENCE, df[mine])
                found[:, mine] = estimate[mine] + arms * stretch * se[mine]
            elif scale != "percentile":
                # On the scale of a rate, a count is a share of its ceiling.
                ceiling = rows["ceiling"].to_numpy(float)[mine]
                whole = np.where(np.isfinite(ceiling) & (ceiling > 1), ceiling, 1)
                ends = _SCALES[scale](estimate[mine] / whole, se[mine] / whole, z[mine])
                found[:, mine] = np.array(ends) * whole
            elif replicates is not None:
                tails = [0.5 - confidence / 2, 0.5 + confidence / 2]
                found[:, mine] = np.quantile(replicates[mine], tails, axis=1, method="weibull")
    # An estimate at the edge of its scale, such as a rate of 0, gets the plain interval.
    found = np.where(np.isfinite(found).all(axis=0) & (se > 0), found, plain)
    lower, upper = np.clip(found, rows["floor"].to_numpy(float), rows["ceiling"].to_numpy(float))
    return lower, upper


def stated_arms(rows: pd.DataFrame) -> dict[str, pd.Series]:
    """The rule's ``below`` and ``above`` that give these rows' own 95% limits."""
    return {
        "below": (rows["estimate"] - rows["lower"]) / rows["se"],
        "above": (rows["upper"] - rows["estimate"]) / rows["se"],
    }


def _logit(rate: np.ndarray, se: np.ndarray, z: np.ndarray) -> Limits:
    centre, half = special.logit(rate), z * se
    spread = np.where(np.isfinite(centre), half / (rate * (1 - rate)), np.nan)
    # Where the error dwarfs the distance to 0 or 1 the logit limit runs to the far end.
    return (
        np.maximum(special.expit(centre - spread), rate - 2 * half),
        np.minimum(special.expit(centre + spread), rate + 2 * half),
    )


def _log(estimate: np.ndarray, se: np.ndarray, z: np.ndarray) -> Limits:
    """For an estimate that is the exponential of a prediction."""
    factor = np.exp(z * se / np.where(estimate > 0, estimate, np.nan))
    return estimate / factor, estimate * factor


def _lognormal(mean: np.ndarray, se: np.ndarray, z: np.ndarray) -> Limits:
    """Quantiles of the lognormal law that has this mean and standard deviation."""
    variance = np.log1p((se / mean) ** 2)
    centre, reach = np.log(mean) - variance / 2, z * np.sqrt(variance)
    return np.exp(centre - reach), np.exp(centre + reach)


def _arcsine(mean: np.ndarray, se: np.ndarray, z: np.ndarray) -> Limits:
    """Quantiles of sin(angle)^2, for the normal angle that gives this mean and deviation."""
    # With a = 1 - 2 mean and q = exp(-4 var(angle)): 8 se^2 = (1 - a^2)^2 - (q - a^2)^2.
    a = np.where((mean > 0) & (mean < 1), 1 - 2 * mean, np.nan)
    room = (1 - a**2) ** 2 - 8 * se**2
    q = np.maximum(a**2 + np.sign(room) * np.sqrt(np.abs(room)), 1e-12)
    centre = np.arccos(np.clip(a / np.sqrt(q), -1, 1)) / 2
    reach = z * np.sqrt(np.maximum(-np.log(q), 0)) / 2
    lower, upper = np.sin(np.clip([centre - reach, centre + reach], 0, np.pi / 2)) ** 2
    return lower, upper


_SCALES: dict[str, Callable[[np.ndarray, np.ndarray, np.ndarray], Limits]] = {
    "logit": _logit,
    "log": _log,
    "lognormal": _lognormal,
    "arcsine": _arcsine,
}
