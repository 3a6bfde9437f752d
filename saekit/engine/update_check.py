"""Set an update beside the new survey's direct estimates, and measure the drift between them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from saekit.engine.survey_error import SurveyTotals
from saekit.models.design_variance import Sampling, quotient
from saekit.models.domains import Domains
from saekit.models.drift import estimate_drift, out_of_reach

FOUND, NOT_FOUND = "drift found", "no drift found"
FIXED, UNCHECKED = "fixed by the margins", "not checked"
SIGNIFICANCE = 0.05
# With fewer clusters, an area's own variance estimate is too rough to divide by.
CLUSTERS_FOR_Z = 5
# What numerical derivatives leave of a variance that is really 0.
ROUNDING_VARIANCE = 1e-12


@dataclass(frozen=True, eq=False)
class LevelCheck:
    """One rate at one level. ``variance`` is each area's drift variance, blank if unknown.

    ``contradicted`` has the positions of areas whose direct estimate no drift can explain.
    """

    comparison: pd.DataFrame
    summary: dict[str, float | str]
    variance: np.ndarray
    probit_variance: float = 0.0
    contradicted: tuple[int, ...] = ()


def unchecked(areas: int) -> LevelCheck:
    """The result for a level that the survey cannot speak about."""
    summary: dict[str, float | str] = {
        "areas": 0,
        **dict.fromkeys(("sum_z_squared", "drift_sd", "p_value"), np.nan),
        "verdict": UNCHECKED,
    }
    return LevelCheck(pd.DataFrame(), summary, np.full(areas, np.nan))


def check_level(
    sampling: Sampling,
    domains: Domains,
    member: np.ndarray,
    rate: np.ndarray,
    census_variance: np.ndarray,
    totals: SurveyTotals | None,
    loadings: np.ndarray,
    inherited: float,
) -> LevelCheck:
    """Compare ``rate`` with the direct share of the survey's rows that ``member`` marks.

    The update and the direct estimate come from one survey, so the variance of their
    difference allows for their covariance.
    """
    sizes = sampling.survey.sizes
    direct, errors = sampling.ratios(member * sizes, sizes, domains.index, len(domains))
    direct_variance = errors.variance()
    sampling_variance = direct_variance + (loadings**2).sum(axis=0)
    if totals is not None:
        sampling_variance = sampling_variance - 2 * totals.covariance(loadings, errors)
    gap = rate - direct
    fixed = (np.abs(gap) < 1e-8) & (sampling_variance <= 1e-4 * direct_variance + ROUNDING_VARIANCE)
    # From few clusters the usual formula finds only a known share of the true variance.
    sampling_variance = quotient(np.maximum(sampling_variance, 0), domains.variance_share)
    usable = (domains.clusters > 1) & ~fixed & np.isfinite(gap + sampling_variance)
    se = np.where(usable, np.sqrt(sampling_variance + census_variance), np.nan)
    trusted = (domains.clusters >= CLUSTERS_FOR_Z) & (direct_variance > 0)
    z = np.where(trusted, quotient(gap, se), np.nan)
    comparison = pd.DataFrame(
        {
            "estimate": rate,
            "direct": direct,
            "direct_se": np.sqrt(np.where(direct_variance > 0, direct_variance, np.nan)),
            "clusters": domains.clusters,
            "difference": gap,
            "se": np.where(direct_variance > 0, se, np.nan),
            "z": z,
        }
    )[domains.n > 0]

    summary = unchecked(len(rate)).summary
    variance = np.where(fixed, 0.0, np.nan)
    contradicted = usable & out_of_reach(rate, gap, sampling_variance, census_variance)
    drift = estimate_drift(
        rate[usable],
        gap[usable],
        sampling_variance[usable],
        census_variance[usable],
        1 / domains.concentration[usable],
        inherited,
    )
    if (fixed | np.isnan(rate)).all():
        summary |= {"drift_sd": 0.0, "verdict": FIXED}
    elif drift is not None:
        variance = np.where(fixed, 0.0, drift.at(rate))
        summary = {
            "areas": int(usable.sum()),
            "sum_z_squared": float(pd.Series(z**2).sum(min_count=1)),
            "drift_sd": float(np.sqrt(np.nanmean(variance))),
            "p_value": drift.p_value,
            "verdict": NOT_FOUND,
        }
    return LevelCheck(
        comparison,
        summary,
        np.where(contradicted, np.nan, variance),
        drift.variance if drift else inherited,
        tuple(np.flatnonzero(contradicted).tolist()),
    )


def with_verdicts(summaries: pd.DataFrame) -> pd.DataFrame:
    """Mark the drift that stands out, allowing for the number of tests."""
    p_value = summaries["p_value"]
    found = p_value < SIGNIFICANCE / max(p_value.count(), 1)
    return summaries.assign(verdict=summaries["verdict"].mask(found, FOUND))
