"""The steps that SPREE and ESPREE share, from a checked table to `Estimates`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from saekit.core.codes import NATIONAL, hierarchy
from saekit.core.columns import as_list
from saekit.core.estimates import KEYS, Z_95, Estimates, ModelSummary, assemble
from saekit.core.messages import SaekitError, counted, listing, note, warn
from saekit.core.options import choose, whole_number
from saekit.methods.direct.domains import Domains
from saekit.methods.direct.variance import Sampling, quotient
from saekit.methods.updating import drift as update_check
from saekit.methods.updating import survey_margins
from saekit.methods.updating.drift import LevelCheck
from saekit.methods.updating.errors import SurveyTotals
from saekit.methods.updating.margins import CodedTable, MarginPlan
from saekit.methods.updating.raking import Fitter, Refitter, Totals

DRAWS_WITHOUT_PSEUDO_CENSUS = 200
# The correlation, between the two dates, of what the pseudo-census cannot know about an area.
# When that part is replaced by another as large, the area has changed, yet its gap from the direct
# estimate is no wider. One survey cannot measure this, so the middle of the range stands in.
PERSISTENCE = 0.5
DRIFT = "local drift, the change in an area that the margins do not show"


@dataclass(frozen=True)
class Output:
    """One indicator: the share or the count of one category of the outcome."""

    name: str
    category: int
    is_count: bool
    share_name: str

    def of(self, totals: np.ndarray) -> np.ndarray:
        counts = totals[..., self.category]
        return counts if self.is_count else quotient(counts, totals.sum(axis=-1))


@dataclass(frozen=True, eq=False)
class Update:
    """A census table, its margins and the new survey, ready to be fitted."""

    table: CodedTable
    counts: np.ndarray
    outcome: str
    places: Sequence[str]  # the area first
    outputs: Sequence[Output]
    plan: MarginPlan
    fitter: Fitter
    by: str | None = None
    sampling: Sampling | None = None
    sample: CodedTable | None = None
    totals: SurveyTotals | None = None
    pseudo_census: Callable[[int], np.ndarray] | None = None
    n_pseudo_censuses: int = 0
    unreported: Sequence[str] = ()  # places that serve only to measure drift
    census_has_outcome: bool = True


def chosen_indicators(indicators: str | Sequence[str], allowed: Sequence[str]) -> list[str]:
    names = [choose("indicators", name, allowed) for name in as_list(indicators)]
    if not names or len(set(names)) < len(names):
        raise SaekitError(f"List each indicator once, and at least one; got {names}.")
    return names


def run_update(
    update: Update,
    *,
    method: str,
    drift: bool,
    seed: int,
    progress: bool,
    model: ModelSummary | None = None,
) -> Estimates:
    """Fit, refit for the errors, check against the direct estimates, and report."""
    choose("drift", drift, (False, True))
    rng = np.random.default_rng(whole_number("seed", seed))
    table, plan, survey = update.table, update.plan, update.totals
    unit, units = table.cross(update.places)
    codes = pd.DataFrame({name: units.describe([name]) for name in update.places})
    nesting = hierarchy(codes, update.places[0], update.places[1:], table.source)
    rows, rollup = _reported_areas(units, update.places)

    estimate, others = np.empty(0), np.empty((0, 0))
    if survey is not None and update.sample is not None:
        estimate, others = survey.estimate, survey.others
        survey_margins.check_sample_covers(plan, update.sample, estimate, update.outcome, update.by)
    plan.report_rescaling(plan.targets(estimate[:, None]))
    category = table.index[update.outcome]
    refitter = Refitter(update.counts, plan.classes, category, unit, rollup, update.fitter)
    fit, totals = refitter.run(
        estimate, others, update.pseudo_census, update.n_pseudo_censuses, progress
    )
    fitted = fit.tables[:, 0]
    survey_margins.check_growth(plan.seed.sum(), fitted.sum(), table.source)
    unasked = None if update.census_has_outcome else update.outcome
    margins = survey_margins.margin_table(plan, fitted, survey, update.by, unasked)
    survey_margins.flag_extreme_factors(margins, update.outcome)
    rows["population"] = totals.after.sum(axis=1)

    sampled = _sampled_areas(update)
    rows["n"] = np.nan
    for level, domains in sampled.items():
        rows.loc[rows["level"] == level, "n"] = domains.n
    rows["measurable"] = True
    if update.sample is not None:
        survey_margins.check_places_agree(units, update.sample, update.places)
        if survey is not None:
            survey_margins.check_sample_spreads(rows, totals.before.sum(axis=1), sampled)
            rows["measurable"] = ~survey_margins.on_one_cluster(
                plan, survey.sampling.survey, update.sample, update.outcome, refitter, fitted, rows
            )
    shares = {output.share_name: replace(output, is_count=False) for output in update.outputs}
    checks = {
        name: _check_share(update, share, rows, units, totals, sampled)
        for name, share in shares.items()
    }
    comparison, summaries = _check_tables(checks, rows)
    _report_drift(summaries, drift, update)
    _report_contradictions(checks, rows)
    _report_populations(update, rows)
    blocks = [
        _indicator_rows(update, output, rows, totals, checks[output.share_name], drift, rng)
        for output in update.outputs
    ]
    figures = pd.concat([block[0] for block in blocks], ignore_index=True)
    shown = ~figures["level"].isin(update.unreported).to_numpy()
    figures = figures[shown].reset_index(drop=True)
    comparison = comparison[~comparison["level"].isin(update.unreported)].reset_index(drop=True)
    parts = ["survey", "pseudo_census", "drift", "se_without_drift", "se_with_drift"]
    details = {
        "variance": figures[[*KEYS, *parts]],
        "margins": margins,
        "comparison": comparison,
        "drift": summaries,
        "fit": pd.DataFrame({"iterations": [fit.iterations], "margin_error": [fit.error]}),
    }
    if update.pseudo_census is not None:
        details["change"] = _change_table(figures)
    includes, omits = _describe_errors(update, drift)
    return assemble(
        figures,
        method=method,
        area=update.places[0],
        kinds={output.name: "count" if output.is_count else "rate" for output in update.outputs},
        se_includes=includes,
        se_omits=omits,
        model=model,
        details=details,
        replicates=np.vstack([block[1] for block in blocks])[shown] if survey or drift else None,
        hierarchy=nesting.drop(columns=list(update.unreported), errors="ignore"),
    )


def _reported_areas(
    units: CodedTable, places: Sequence[str]
) -> tuple[pd.DataFrame, sparse.csr_array]:
    """A row for each area of each level, and the matrix that adds units into them."""
    groupings = [(name, units.labels[name], units.index[name]) for name in places]
    groupings.append((NATIONAL, np.array([NATIONAL]), np.zeros(units.rows, dtype=np.intp)))
    rows = [pd.DataFrame({"level": name, "area": labels}) for name, labels, _ in groupings]
    adders = [
        sparse.csr_array((np.ones(units.rows), (index, np.arange(units.rows))))
        for *_, index in groupings
    ]
    return pd.concat(rows, ignore_index=True), sparse.vstack(adders, format="csr")


def _errors(update: Update, output: Output, totals: Totals) -> tuple[np.ndarray, np.ndarray]:
    """The survey's loadings on an indicator, and each pseudo-census's deviation from their mean."""
    estimate = output.of(totals.after)
    loadings = np.zeros((0, len(estimate)))
    if update.totals is not None:
        loadings = update.totals.loadings(estimate, output.of(totals.after_by_survey))
    return loadings, _centred(output.of(totals.after_by_census))


def _centred(draws: np.ndarray) -> np.ndarray:
    return draws - draws.mean(axis=0) if len(draws) else draws


def _variance(deviations: np.ndarray) -> np.ndarray:
    return (deviations**2).sum(axis=0) / max(len(deviations) - 1, 1)


def _sampled_areas(update: Update) -> dict[str, Domains]:
    """The sample in the areas of each level that the survey records."""
    sampling, sample = update.sampling, update.sample
    if sampling is None or sample is None:
        return {}
    levels = {
        level: Domains.of(sampling.survey, sample.index[level], len(sample.labels[level]))
        for level in update.places
        if level in sample.index
    }
    return levels | {NATIONAL: Domains.of(sampling.survey, np.zeros(sample.rows, np.intp), 1)}


def _check_share(
    update: Update,
    share: Output,
    rows: pd.DataFrame,
    units: CodedTable,
    totals: Totals,
    sampled: dict[str, Domains],
) -> dict[str, LevelCheck]:
    """Compare one share with its direct estimates, at each level in the order of ``rows``."""
    rate = share.of(totals.after)
    loadings, deviations = _errors(update, share, totals)
    checks: dict[str, LevelCheck] = {}
    for level in [NATIONAL, *sorted(update.places, key=lambda name: len(units.labels[name]))]:
        mine = np.flatnonzero(rows["level"] == level)
        if level not in sampled or update.sampling is None or update.sample is None:
            checks[level] = update_check.unchecked(len(mine))
            continue
        around = [] if level == NATIONAL else units.settled_by([level])
        checks[level] = update_check.check_level(
            update.sampling,
            sampled[level],
            update.sample.index[update.outcome] == share.category,
            rate[mine],
            _variance(deviations[:, mine]),
            update.totals,
            loadings[:, mine],
            max((checks[name].probit_variance for name in around if name in checks), default=0),
        )
    return {level: checks[level] for level in [*update.places, NATIONAL]}


def _check_tables(
    checks: dict[str, dict[str, LevelCheck]], rows: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The comparison of each sampled area, and the verdict on each level."""
    comparisons, summaries = [], []
    for indicator, by_level in checks.items():
        for level, check in by_level.items():
            keys = rows.loc[rows["level"] == level, ["level", "area"]].reset_index(drop=True)
            comparisons.append(keys.assign(indicator=indicator).join(check.comparison, how="inner"))
            summaries.append({"level": level, "indicator": indicator, **check.summary})
    comparison = pd.concat([part for part in comparisons if len(part)] or comparisons)
    return comparison.reset_index(drop=True), update_check.with_verdicts(pd.DataFrame(summaries))


def _indicator_rows(
    update: Update,
    output: Output,
    rows: pd.DataFrame,
    totals: Totals,
    checks: dict[str, LevelCheck],
    drift: bool,
    rng: np.random.Generator,
) -> tuple[pd.DataFrame, np.ndarray]:
    """One indicator's figures, and draws of its plausible true values."""
    estimate = output.of(totals.after)
    loadings, deviations = _errors(update, output, totals)
    loadings = np.where(rows["measurable"], loadings, np.nan)
    before = _centred(output.of(totals.before_by_census))
    survey_part, census_part = (loadings**2).sum(axis=0), _variance(deviations)
    share_drift = np.concatenate([check.variance for check in checks.values()])
    drift_part = share_drift * (totals.after.sum(axis=1) ** 2 if output.is_count else 1)
    added = drift_part if drift else np.zeros(len(rows))
    se, se_without_drift, se_with_drift = (
        np.sqrt(survey_part + census_part + part) for part in (added, 0, drift_part)
    )
    # Both dates rest on the same pseudo-census, so most of its error cancels in the change.
    passed_down = survey_part + _variance(deviations - before)
    local = drift_part + 2 * (1 - PERSISTENCE) * census_part
    figures = rows.assign(
        indicator=output.name,
        estimate=estimate,
        se=se,
        survey=survey_part,
        pseudo_census=census_part,
        drift=drift_part,
        se_without_drift=_unless_zero(se_without_drift, estimate),
        se_with_drift=_unless_zero(se_with_drift, estimate),
        before=output.of(totals.before),
        before_se=np.sqrt(_variance(before)),
        change_se=np.sqrt(passed_down + local),
        change_se_without_drift=np.sqrt(passed_down),
    )
    count = len(deviations) or DRAWS_WITHOUT_PSEUDO_CENSUS
    draws = estimate + rng.standard_normal((count, len(loadings))) @ loadings
    draws += np.sqrt(added) * rng.standard_normal(draws.shape)
    if len(deviations):
        draws += deviations
    return figures, np.clip(draws, 0, np.inf if output.is_count else 1).T


def _unless_zero(se: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    return np.where(se > 1e-10 * np.abs(estimate), se, np.nan)


def _change_table(figures: pd.DataFrame) -> pd.DataFrame:
    """Its error always has the drift: without it, every area would seem to follow the trend."""
    after, before = figures["estimate"].to_numpy(), figures["before"].to_numpy()
    change, se = after - before, _unless_zero(figures["change_se"].to_numpy(), after)
    half = Z_95 * se
    return figures[KEYS].assign(
        before=before,
        before_se=_unless_zero(figures["before_se"].to_numpy(), before),
        after=after,
        after_se=_unless_zero(figures["se"].to_numpy(), after),
        change=change,
        se=se,
        lower=change - half,
        upper=change + half,
        distinguishable=np.abs(change) > half,
        se_without_drift=_unless_zero(figures["change_se_without_drift"].to_numpy(), after),
    )


def _report_drift(summaries: pd.DataFrame, drift: bool, update: Update) -> None:
    verdict, area = summaries["verdict"], update.places[0]
    blind = summaries[(verdict == update_check.UNCHECKED) & (summaries["level"] != NATIONAL)]
    levels = listing(blind["level"].unique())
    needs = "That takes a survey with area codes, and several areas with two clusters or more."
    if drift and len(blind) == (summaries["level"] != NATIONAL).sum():
        raise SaekitError(f"drift=True needs direct estimates for {levels}. {needs}")
    if update.sampling is None:
        note("The margins are taken as exact and there is no survey, so no error can be given.")
        return
    surveyed = update.plan.surveyed
    if surveyed and not drift and not any(update.outcome in term for term in surveyed):
        warn(
            f"The totals of '{update.outcome}' are taken as exact, so the errors hold only the "
            "survey's error in the covariates, and are far too small. Use drift=True."
        )
    if len(blind):
        effect = "so their errors are blank" if drift else "so any drift there is unseen"
        if update.pseudo_census is not None and not drift:
            effect += " and their changes have no error"
        warn(f"The update could not be checked for the areas of {levels}, {effect}. {needs}")
    found = summaries[verdict == update_check.FOUND].groupby("level", sort=False)["drift_sd"].max()
    sizes = ", ".join(f"{100 * sd:.1f} points by {level}" for level, sd in found.items())
    evidence = f"The new direct estimates show that areas have drifted from the update: {sizes}."
    if drift:
        note(f"{evidence} The errors include it." if len(found) else f"The errors include {DRIFT}.")
    elif len(found):
        warn(
            f"{evidence} The errors leave this out, so the intervals are too narrow. "
            "Use drift=True to include it."
        )
    elif (verdict[summaries["level"] == area] != update_check.FIXED).any():
        note(f"The errors leave out {DRIFT}. Use drift=True to include it.")


def _report_contradictions(checks: dict[str, dict[str, LevelCheck]], rows: pd.DataFrame) -> None:
    names = dict.fromkeys(
        f"{level} {area}"
        for by_level in checks.values()
        for level, check in by_level.items()
        if check.contradicted
        for area in rows.loc[rows["level"] == level, "area"].iloc[list(check.contradicted)]
    )
    if names:
        warn(
            f"The survey contradicts a rate near 0 or 1 in {counted(len(names), 'area')}: "
            f"{listing(names)}. Scaling cannot move such a rate, and its error with drift is "
            "blank. details['comparison'] has the direct estimates."
        )


def _report_populations(update: Update, rows: pd.DataFrame) -> None:
    area = update.places[0]
    empty = rows.loc[(rows["level"] == area) & (rows["population"] == 0), "area"]
    if len(empty):
        warn(f"Nobody is left in {counted(len(empty), 'area')}, so no rate: {listing(empty)}.")
    if not any(area in term for term in update.plan.terms):
        note(
            "Area populations, and counts made from them, are a by-product of the raking. They "
            "are not population estimates, and allow for no migration."
        )


def _describe_errors(update: Update, drift: bool) -> tuple[str, str]:
    includes, omits = [], ["errors of coverage, non-response and measurement"]
    if update.totals is not None:
        scheme = update.totals.sampling.survey.scheme.describe()
        includes.append(f"sampling error of the survey's margins, by {scheme}")
    if update.pseudo_census is not None:
        includes.append(f"variation among {update.n_pseudo_censuses} pseudo-censuses")
    if len(update.plan.terms) > len(update.plan.surveyed):
        omits.insert(0, "error in the totals that were given")
    if any(output.is_count for output in update.outputs):
        omits.insert(0, "for counts, error in the areas' populations")
    if drift:
        includes.append(f"{DRIFT}, estimated for each level from the direct estimates")
    else:
        omits.insert(0, DRIFT)
    return "; ".join(includes) or "nothing", "; ".join(omits)
