"""Set an update beside the new survey's direct estimates, and measure the drift between them.

How far areas have moved from an updated map, judged from their direct estimates.

The squared gap between a direct estimate and the update has three parts: sampling error,
pseudo-census error and drift. The first two can be estimated, so what is left over, pooled
across the sampled areas of one level, measures the third.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from saekit.methods.direct.domains import Domains
from saekit.methods.direct.variance import Sampling, quotient
from saekit.methods.updating.errors import SurveyTotals

FOUND, NOT_FOUND = "drift found", "no drift found"
FIXED, UNCHECKED = "fixed by the margins", "not checked"
SIGNIFICANCE = 0.05
# With fewer clusters, an area's own variance estimate is too rough to divide by.
CLUSTERS_FOR_Z = 5
# What numerical derivatives leave of a variance that is really 0.
ROUNDING_VARIANCE = 1e-12
# With fewer areas than this, their gaps say nothing about the others.
MIN_AREAS = 2
REWEIGHTINGS = 5
# In probits. The slope at a rate near 0 or 1 turns any real gap into a drift without limit,
# which one area would pass on to all the others.
LARGEST_DRIFT = 3.0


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


@dataclass(frozen=True)
class Drift:
    """Drift at one level, as a variance on the probit scale.

    ``excess`` is the unbiased estimate, which may be negative. ``variance`` allows for its
    error: it is the mean of the values that the data leave plausible, and is always positive.
    """

    excess: float
    variance: float
    p_value: float

    def at(self, rate: np.ndarray) -> np.ndarray:
        """The drift variance of areas with these rates."""
        return self.variance * probit_slope(rate) ** 2


def probit_slope(rate: np.ndarray) -> np.ndarray:
    """How much a rate moves when the welfare of its whole area shifts by one deviation."""
    return np.exp(-0.5 * special.ndtri(np.clip(rate, 0, 1)) ** 2) / np.sqrt(2 * np.pi)


def out_of_reach(
    rate: np.ndarray, gap: np.ndarray, sampling: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """The areas whose gap neither chance nor any credible drift from their rate can explain."""
    return gap**2 - sampling - known > (LARGEST_DRIFT * probit_slope(rate)) ** 2


def estimate_drift(
    rate: np.ndarray,
    gap: np.ndarray,
    sampling: np.ndarray,
    known: np.ndarray,
    clusters: np.ndarray,
    inherited: float = 0.0,
) -> Drift | None:
    """Pool the areas of one level; None if they are too few.

    ``rate`` is the update, ``gap`` its distance from the direct estimate, ``sampling`` an
    unbiased estimate of the gap's sampling variance, ``known`` the variance that the update
    already admits to, and ``clusters`` the effective number of sampled clusters, above 1.
    An area drifts with the larger area around it and also on its own, so the result is never
    below that level's variance, ``inherited``.
    """
    inside = (rate > 0) & (rate < 1)
    if inside.sum() < MIN_AREAS:
        return None
    rate, gap, sampling, known, clusters = (
        values[inside] for values in (rate, gap, sampling, known, clusters)
    )
    reach = probit_slope(rate) ** 2
    most = LARGEST_DRIFT**2 * reach
    leftover = np.clip(gap**2 - sampling - known, -most, most)
    # An area's own variance estimate is too noisy to weight by, and moves with its gap.
    freedom, shape = clusters - 1, rate * (1 - rate) / clusters
    smooth = shape * (freedom @ sampling) / (freedom @ shape)

    def pooled(assumed: float) -> tuple[float, np.ndarray]:
        """The weighted estimate, and each area's information, if drift is as assumed."""
        noise = 2 * (assumed * reach + known + smooth) ** 2 + 2 * smooth**2 / freedom
        weight = reach / np.maximum(noise, 1e-30)
        return float(weight @ leftover / (weight @ reach)), weight * reach

    excess, information = pooled(0.0)
    p_value = _chance_without_drift(excess, information)
    for _ in range(REWEIGHTINGS):
        excess, information = pooled(max(excess, inherited))
    own = _positive_mean(excess - inherited, information.sum() ** -0.5)
    return Drift(excess, inherited + own, p_value)


def _chance_without_drift(excess: float, information: np.ndarray) -> float:
    """The upper tail of a sum of squares, by a chi-square with the same skewness."""
    z = excess * np.sqrt(information.sum())
    freedom = information.sum() ** 3 / (information**1.5).sum() ** 2
    return float(special.chdtrc(freedom, max(freedom + z * np.sqrt(2 * freedom), 0.0)))


def _positive_mean(centre: float, spread: float) -> float:
    """The mean of a normal distribution, given that its value is positive."""
    hazard = np.sqrt(2 / np.pi) / special.erfcx(-centre / spread / np.sqrt(2))
    return float(centre + spread * hazard)
