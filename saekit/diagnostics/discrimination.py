"""Livingston's (2019) kappa: can the estimates tell the areas apart?"""

import numpy as np
import pandas as pd

from saekit.diagnostics.results import correlation, is_direct, rank_correlation, replicates_of
from saekit.errors import SaekitError, choose, counted, warn
from saekit.estimates import Estimates, require_estimates

POOR, DEPENDABLE = 2, 3

_FROM_REPLICATES = [
    f"replicate_{name}" for name in ("kappa", "pearson", "spearman", "spearman_min", "spearman_max")
]
_COLUMNS = ["level", "indicator", "estimator", "areas", "spread", "mean_se", "kappa"]


def kappa(
    estimates: Estimates, *, indicator: str | None = None, level: str | None = None
) -> pd.DataFrame:
    """The spread of the estimates over their mean error, and what that means for a ranking.

    A kappa of 3 or more gives dependable ranks of poverty rates, and one under 2 is poor. It takes
    the errors on trust, so it flatters a method whose errors are too small.

    Parameters
    ----------
    estimates : Estimates
    indicator, level : str, optional
        The default is all of them.

    Returns
    -------
    DataFrame
        A row per level and indicator. ``pearson`` and ``spearman`` are the correlations with the
        true values that kappa implies if all is normal. The ``replicate_`` columns need no such
        assumption: each of the result's replicates plays the truth in turn.
    """
    require_estimates(estimates)
    chosen = estimates.indicators
    if indicator is not None:
        chosen = [choose("indicator", indicator, chosen)]
    levels = estimates.levels if level is None else [choose("level", level, estimates.levels)]
    unbiased, rows = is_direct(estimates), []
    for each in levels:
        for name in chosen:
            table = estimates.select(name, each)
            complete = table[["estimate", "se"]].notna().all(axis=1).to_numpy()
            if complete.sum() < 2:
                continue
            if not complete.all():
                warn(
                    f"Kappa leaves out {counted((~complete).sum(), 'area')} of '{each}' with no "
                    f"estimate or no error for '{name}'."
                )
            row = {"level": each, "indicator": name} | kappa_of(table[complete], unbiased)
            draws = replicates_of(estimates, name, each)
            rows.append(row if draws is None else row | _from_replicates(draws[complete]))
    if not rows:
        raise SaekitError(
            "Kappa needs at least two areas with a standard error. Estimate with errors "
            "(n_bootstrap above 0), and choose a level below the nation."
        )
    result = pd.DataFrame(rows, columns=[*_COLUMNS, "pearson", "spearman", *_FROM_REPLICATES])
    if unbiased and (result["kappa"] < 1).any():
        warn(
            "Where kappa is under 1 the direct estimates vary no more than their errors would "
            "make them, so their correlation with the truth is given as 0."
        )
    return result


def kappa_of(rows: pd.DataFrame, unbiased: bool) -> dict:
    """Kappa and its implied correlations, for rows that have an estimate and an error."""
    spread, mean_se = rows["estimate"].std(), rows["se"].mean()
    value = spread / mean_se if mean_se else np.inf
    pearson = implied_correlation(value, unbiased)
    return {
        "estimator": "direct" if unbiased else "predictor",
        "areas": len(rows),
        "spread": spread,
        "mean_se": mean_se,
        "kappa": value,
        "pearson": float(pearson),
        "spearman": float(normal_spearman(pearson)),
    }


def implied_correlation(value: float | np.ndarray, unbiased: bool) -> np.ndarray:
    """Pearson's correlation of estimates with the truth.

    A direct estimate's error is independent of the truth; a predictor's, of the estimate.
    """
    with np.errstate(divide="ignore"):
        noise = 1 / np.square(np.asarray(value, dtype=float))
    return np.sqrt(np.maximum(1 - noise, 0) if unbiased else 1 / (1 + noise))


def normal_spearman(pearson: float | np.ndarray) -> np.ndarray:
    """The rank correlation of a bivariate normal law."""
    return 6 / np.pi * np.arcsin(np.asarray(pearson) / 2)


def _from_replicates(draws: np.ndarray) -> dict[str, float]:
    """Each replicate as the truth, against the mean and deviation of the others."""
    count = draws.shape[1]
    if count < 3 or not np.isfinite(draws).all():
        return {}
    centre = draws.mean(axis=1, keepdims=True)
    deviation = draws - centre
    estimate = centre - deviation / (count - 1)
    squares = (deviation**2).sum(axis=1, keepdims=True) - deviation**2 * count / (count - 1)
    mean_se = np.sqrt(np.maximum(squares, 0) / (count - 2)).mean(axis=0)
    with np.errstate(all="ignore"):
        kappas = estimate.std(axis=0, ddof=1) / mean_se
    spearman = rank_correlation(estimate, draws)
    figures = kappas.mean(), correlation(estimate, draws).mean(), spearman.mean()
    return dict(zip(_FROM_REPLICATES, (*figures, spearman.min(), spearman.max()), strict=True))
