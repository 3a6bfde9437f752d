"""Set an update beside the new survey's direct estimates, and measure the drift between them.

The squared gap between a direct estimate and the update has three parts: sampling error,
pseudo-census error and drift. The first two can be estimated, so what is left over, pooled
across the sampled areas of one level, measures the third.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from saekit.core.codes import NATIONAL
from saekit.core.messages import SaekitError, counted, listing, note, warn
from saekit.core.options import choose
from saekit.methods.direct.domains import Domains
from saekit.methods.direct.variance import Sampling, quotient
from saekit.methods.updating.errors import SurveyTotals
from saekit.methods.updating.survey_margins import CLUSTERS_FOR_Z
from saekit.methods.updating.update import Fits, Output, Update, variance_of

FOUND, NOT_FOUND = "drift found", "no drift found"
FIXED, UNCHECKED = "fixed by the margins", "not checked"
SIGNIFICANCE = 0.05
# What numerical derivatives leave of a variance that is really 0.
ROUNDING_VARIANCE = 1e-12
# With fewer areas than this, their gaps say nothing about the others.
MIN_AREAS = 2
REWEIGHTINGS = 5
# In probits. The slope at a rate near 0 or 1 turns any real gap into a drift without limit,
# which one area would pass on to all the others.
LARGEST_DRIFT = 3.0
DRIFT = "local drift, the change in an area that the margins do not show"


@dataclass(frozen=True, eq=False)
class Drifts:
    """The drift of every share, and whether the errors are to include it."""

    variance: dict[str, np.ndarray]  # of each reported area; blank where it is unknown
    comparison: pd.DataFrame
    verdicts: pd.DataFrame
    included: bool


def measure_drift(update: Update, fits: Fits, *, include: bool) -> Drifts:
    """Compare each share with its direct estimates, at every level, and say what that shows."""
    choose("drift", include, (False, True))
    levels, variance, comparisons, verdicts, contradicted = update.levels, {}, [], [], []
    for name, share in {each.share_name: each.share for each in update.outputs}.items():
        checks = _check_share(update, share, fits)
        own = pd.Series(np.concatenate([check.variance for check in checks.values()]))
        # A region of one province drifts as that province does.
        alike = own.iloc[levels.alike].reset_index(drop=True)
        variance[name] = alike.fillna(own.groupby(levels.alike).transform("max")).to_numpy()
        for level, check in checks.items():
            keys = levels.only(level).keys
            comparisons.append(keys.assign(indicator=name).join(check.comparison, how="inner"))
            verdicts.append({"level": level, "indicator": name, **check.summary})
            contradicted += [f"{level} {keys['area'][at]}" for at in check.contradicted]
    comparison = pd.concat([part for part in comparisons if len(part)] or comparisons)
    drifts = Drifts(variance, comparison, with_verdicts(pd.DataFrame(verdicts)), include)
    _report(drifts, update, has_changes=fits.by_census is not None)
    if names := list(dict.fromkeys(contradicted)):
        warn(
            f"The survey contradicts a rate near 0 or 1 in {counted(len(names), 'area')}: "
            f"{listing(names)}. Scaling cannot move such a rate, and its error with drift is "
            "blank. details['comparison'] has the direct estimates.",
            code="rate_contradicted",
            count=len(names),
        )
    return drifts


def _check_share(update: Update, share: Output, fits: Fits) -> dict[str, "LevelCheck"]:
    """The largest areas come first, since the smaller ones inside them inherit their drift."""
    rate, loadings = share.of(fits.raked.counts), update.loadings(share, fits)
    census_variance = variance_of(share.deviations(fits.by_census, len(rate)))
    checks: dict[str, LevelCheck] = {}
    for level in [NATIONAL, *sorted(update.places, key=lambda n: len(update.units.labels[n]))]:
        mine = np.flatnonzero(update.levels.level == level)
        if level not in update.sampled or update.sampling is None or update.sample is None:
            checks[level] = unchecked(len(mine))
            continue
        around = [] if level == NATIONAL else update.units.settled_by([level])
        checks[level] = check_level(
            update.sampling,
            update.sampled[level],
            update.sample.index[update.outcome] == share.category,
            rate[mine],
            census_variance[mine],
            update.totals,
            loadings[:, mine],
            max((checks[name].probit_variance for name in around if name in checks), default=0),
        )
    return {level: checks[level] for level in update.levels.names}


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


def _report(drifts: Drifts, update: Update, has_changes: bool) -> None:
    table, included = drifts.verdicts, drifts.included
    verdict, below_nation = table["verdict"], table["level"] != NATIONAL
    is_blind = (verdict == UNCHECKED) & below_nation
    blind = list(table.loc[is_blind, "level"].unique())
    needs = "That takes a survey with area codes, and several areas with two clusters or more."
    if included and is_blind.equals(below_nation):
        raise SaekitError(f"drift=True needs direct estimates for {listing(blind)}. {needs}")
    if update.sampling is None:
        note(
            "The margins are taken as exact and there is no survey, so no error can be given.",
            code="update_without_survey",
        )
        return
    surveyed = update.plan.surveyed
    if surveyed and not included and not any(update.outcome in term for term in surveyed):
        warn(
            f"The totals of '{update.outcome}' are taken as exact, so the errors hold only the "
            "survey's error in the covariates, and are far too small. Use drift=True.",
            code="outcome_totals_exact",
            column=update.outcome,
        )
    if blind:
        effect = "so their errors are blank" if included else "so any drift there is unseen"
        if has_changes and not included:
            effect += " and their changes have no error"
        warn(
            f"The update could not be checked for the areas of {listing(blind)}, {effect}. {needs}",
            code="drift_unchecked",
            levels=blind,
        )
    found = table[verdict == FOUND].groupby("level", sort=False)["drift_sd"].max()
    sizes = ", ".join(f"{100 * sd:.1f} points by {level}" for level, sd in found.items())
    evidence = f"The new direct estimates show that areas have drifted from the update: {sizes}."
    if included and len(found):
        note(f"{evidence} The errors include it.", code="drift_found", levels=list(found.index))
    elif included:
        note(f"The errors include {DRIFT}.", code="drift_included")
    elif len(found):
        warn(
            f"{evidence} The errors leave this out, so the intervals are too narrow. "
            "Use drift=True to include it.",
            code="drift_found_omitted",
            levels=list(found.index),
        )
    elif (verdict[table["level"] == update.places[0]] != FIXED).any():
        note(f"The errors leave out {DRIFT}. Use drift=True to include it.", code="drift_omitted")
