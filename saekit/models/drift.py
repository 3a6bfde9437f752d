"""How far areas have moved from an updated map, judged from their direct estimates.

The squared gap between a direct estimate and the update has three parts: sampling error,
pseudo-census error and drift. The first two can be estimated, so what is left over, pooled
across the sampled areas of one level, measures the third.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

# With fewer areas than this, their gaps say nothing about the others.
MIN_AREAS = 2
REWEIGHTINGS = 5
# In probits. The slope at a rate near 0 or 1 turns any real gap into a drift without limit,
# which one area would pass on to all the others.
LARGEST_DRIFT = 3.0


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
