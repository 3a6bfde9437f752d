"""The errors of an update, added up, and its `Estimates`."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from saekit.core.assembly import assemble
from saekit.core.codes import NATIONAL
from saekit.core.estimates import KEYS, Detail, Estimates, ModelSummary
from saekit.core.messages import counted, listing, note, warn
from saekit.core.origin import with_provenance
from saekit.methods.direct.variance import scheme_phrase
from saekit.methods.updating.drift import Drifts
from saekit.methods.updating.update import Fits, Output, Update, variance_of

DRAWS_WITHOUT_PSEUDO_CENSUS = 200
_PARTS_OF_ERROR = ["survey", "pseudo_census", "drift", "se_without_drift", "se_with_drift"]


def with_errors(
    update: Update, fits: Fits, drifts: Drifts, rng: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray]:
    """Every indicator's rows, with se^2 = V1 + V2 + drift, and draws of plausible true values."""
    blocks = [_rows(update, output, fits, drifts, rng) for output in update.outputs]
    rows = pd.concat([rows for rows, _ in blocks], ignore_index=True)
    return rows, np.vstack([draws for _, draws in blocks])


def _rows(
    update: Update, output: Output, fits: Fits, drifts: Drifts, rng: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray]:
    levels, summed = update.levels, output.indicator.summed
    estimate, people = output.of(fits.raked.counts), fits.raked.counts.sum(axis=1)
    loadings = np.where(fits.raked.measurable, update.loadings(output, fits), np.nan)
    deviations = output.deviations(fits.by_census, len(levels))
    survey, census = (loadings**2).sum(axis=0), variance_of(deviations)
    drift = drifts.variance[output.share_name] * (people**2 if summed else 1)
    added = drift if drifts.included else np.zeros(len(levels))
    n = np.full(len(levels), np.nan)
    for level, domains in update.sampled.items():
        n[levels.level == level] = domains.n
    rows = levels.keys.assign(
        indicator=output.indicator.name,
        estimate=estimate,
        se=np.sqrt(survey + census + added),
        n=n,
        population=people,
        survey=survey,
        pseudo_census=census,
        drift=drift,
        se_without_drift=unless_zero(np.sqrt(survey + census), estimate),
        se_with_drift=unless_zero(np.sqrt(survey + census + drift), estimate),
    )
    count = len(deviations) or DRAWS_WITHOUT_PSEUDO_CENSUS
    draws = estimate + rng.standard_normal((count, len(loadings))) @ loadings
    draws += np.sqrt(added) * rng.standard_normal(draws.shape)[:, levels.alike]
    if len(deviations):
        draws += deviations
    return rows, np.clip(draws, 0, np.inf if summed else 1).T


def unless_zero(se: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """An error that is only rounding is no information, and is left blank."""
    return np.where(se > 1e-10 * np.abs(estimate), se, np.nan)


def updated(
    update: Update,
    fits: Fits,
    drifts: Drifts,
    rows: pd.DataFrame,
    draws: np.ndarray,
    *,
    method: str,
    model: ModelSummary | None = None,
    details: Mapping[str, pd.DataFrame] | None = None,
) -> Estimates:
    """The result, without the levels that only served to measure drift."""

    def reported(table: pd.DataFrame) -> pd.DataFrame:
        return table[~table["level"].isin(update.unreported)].reset_index(drop=True)

    fit, known = fits.raked.fit, _report_populations(update, rows)
    has_errors = update.totals is not None or drifts.included
    includes, omits = _account_of_errors(update, fits, drifts)
    result = assemble(
        reported(rows),
        method=method,
        area=update.places[0],
        indicators=[output.indicator for output in update.outputs],
        se_includes=includes,
        se_omits=omits,
        model=model,
        details={
            Detail.VARIANCE: reported(rows)[[*KEYS, *_PARTS_OF_ERROR]],
            "margins": fits.raked.margins,
            Detail.COMPARISON: reported(drifts.comparison),
            Detail.DRIFT: drifts.verdicts,
            "fit": pd.DataFrame({"iterations": [fit.iterations], "margin_error": [fit.error]}),
            **{name: reported(table) for name, table in (details or {}).items()},
        },
        replicates=draws[~rows["level"].isin(update.unreported)] if has_errors else None,
        hierarchy=update.hierarchy.drop(columns=list(update.unreported), errors="ignore"),
    )
    return with_provenance(result, known_populations=known)


def _report_populations(update: Update, rows: pd.DataFrame) -> list[str]:
    """Say what the raking did to populations; return the levels for which a margin sets them."""
    area = update.places[0]
    empty = rows.loc[(rows["level"] == area) & (rows["population"] == 0), "area"].unique()
    if len(empty):
        warn(
            f"Nobody is left in {counted(len(empty), 'area')}, so no rate: {listing(empty)}. If "
            "they have joined other areas, give crosswalk, a table of their old and new codes; "
            "otherwise the people who lived there do not count towards the new areas' rates.",
            code="emptied_areas",
            count=len(empty),
        )
    fixed = {name for term in update.plan.current_terms for name in update.table.settled_by(term)}
    if area not in fixed:
        note(
            "Area populations, and counts made from them, are a by-product of the raking. They "
            "are not population estimates, and allow for no migration. Reports leave them out.",
            code="raked_populations",
        )
    if update.totals is not None and (update.totals.sampling.survey.weights == 1).all():
        return []  # without weights, the margins count the sample
    return [*(level for level in update.places if level in fixed), NATIONAL]


def _account_of_errors(update: Update, fits: Fits, drifts: Drifts) -> tuple[list[str], list[str]]:
    includes, omits = [], [] if drifts.included else ["drift"]
    if update.totals is not None:
        includes += ["sampling_margins", scheme_phrase(update.totals.sampling.survey.scheme)]
    if fits.by_census is not None:
        includes.append("earlier_map")
    if drifts.included:
        includes.append("drift")
    if any(output.indicator.summed for output in update.outputs):
        omits.append("populations_in_counts")
    if len(update.plan.terms) > len(update.plan.surveyed):
        omits.append("given_totals")
    return includes or ["nothing"], [*omits, "non_sampling"]
