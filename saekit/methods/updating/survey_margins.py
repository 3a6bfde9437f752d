"""What SPREE and ESPREE take from the new survey, and what they say about its margins."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from saekit.core.codes import NATIONAL
from saekit.core.columns import has_column
from saekit.core.messages import SaekitError, counted, listing, warn
from saekit.data.survey import SOURCE, Survey
from saekit.methods.direct.domains import Domains
from saekit.methods.direct.variance import quotient
from saekit.methods.updating.errors import Refitter, SurveyTotals
from saekit.methods.updating.margins import CodedTable, MarginPlan, Variables
from saekit.methods.updating.raking import raking_factors

PLAUSIBLE_GROWTH = 1.5
PLAUSIBLE_FACTOR = 2.5
# An area that is due this many clusters, and has none, was not missed by chance.
CLUSTERS_DUE = 10
# With fewer clusters, an area's own variance estimate is too rough to divide by.
CLUSTERS_FOR_Z = 5


def survey_columns(
    survey: Survey, table: CodedTable, needed: Sequence[str], places: Sequence[str]
) -> list[str]:
    """The columns to read: the ``places`` that the survey has, and all else that is ``needed``."""
    present = [name for name in places if has_column(survey.data.columns, name)]
    implied = _implied_places(table, present, places)
    return list(dict.fromkeys([*(name for name in needed if name not in implied), *present]))


def read_sample(
    frame: pd.DataFrame, table: CodedTable, columns: Sequence[str], places: Sequence[str]
) -> CodedTable:
    """The survey's rows in the table's codes, with the places that follow from finer ones."""
    sample = table.read_alike(frame, columns, SOURCE)
    present = [name for name in places if name in columns]
    for name, finer in _implied_places(table, present, places).items():
        parent = np.empty(len(table.labels[finer]), dtype=np.intp)
        parent[table.index[finer]] = table.index[name]
        sample.index[name] = parent[sample.index[finer]]
    return sample


def _implied_places(
    table: CodedTable, present: Sequence[str], places: Sequence[str]
) -> dict[str, str]:
    """For each place that the survey lacks, a place that it has and that lies inside it."""
    absent = set(places) - set(present)
    if not absent:
        return {}
    return {name: have for have in present for name in table.settled_by([have]) if name in absent}


def check_sample_covers(
    plan: MarginPlan, sample: CodedTable, totals: np.ndarray, outcome: str, by: str | None
) -> None:
    """A category with no sample has a total of 0, which would wipe its people from the map."""
    classes = plan.class_table
    essential: list[Variables] = [
        *dict.fromkeys((name,) for term in plan.surveyed for name in plan.counted_by(term)),
        *([(by, outcome)] if by else []),
    ]
    for term in essential:
        index, categories = classes.cross(term)
        unsampled = (np.bincount(index, plan.seed) > 0) & (sample.find(categories, term) < 0)
        if unsampled.any():
            missing = categories.take(np.flatnonzero(unsampled)).describe(term)
            remedy = "Give `by` a larger level" if by in term else "Merge rare categories in both"
            raise SaekitError(
                f"The margin '{':'.join(term)}' has {listing(missing)} in {classes.source} but "
                f"not in the survey, so the update would leave nobody there. {remedy}, or check "
                "that the codes mean the same."
            )
    for margin, target in zip(plan.margins, plan.surveyed_targets(totals), strict=False):
        census = margin.matrix @ plan.seed
        emptied = np.flatnonzero((target == 0) & (census > 0)).tolist()
        if margin.score is None and emptied:
            warn(
                f"The survey has nobody in {listing(margin.labels[i] for i in emptied)} of the "
                f"margin '{margin.name}', so the update leaves out the "
                f"{census[emptied].sum() / census.sum():.2%} of the census who are there. Merge "
                "rare categories, or use a simpler margin.",
                code="margin_category_unsampled",
                margin=margin.name,
                share=float(census[emptied].sum() / census.sum()),
            )


def check_places_agree(units: CodedTable, sample: CodedTable, places: Sequence[str]) -> None:
    """The survey should put each area in the same larger areas as the census does."""
    recorded = [name for name in places if name in sample.index]
    for finer in recorded:
        around = units.settled_by([finer])
        for name in (name for name in recorded if name != finer and name in around):
            strays = np.flatnonzero(units.find(sample, [finer, name]) < 0)
            if len(strays):
                codes = sample.labels[finer][np.unique(sample.index[finer][strays])]
                warn(
                    f"In {counted(len(strays), 'row')} of the survey, '{finer}' {listing(codes)} "
                    f"lies in another '{name}' than in {units.source}, so the margins or the "
                    "comparison set different places side by side. If they have moved, give "
                    f"crosswalk: a table of old, new and their new '{name}'.",
                    code="parents_differ",
                    area=finer,
                    level=name,
                    count=len(codes),
                )
                return


def check_sample_spreads(
    rows: pd.DataFrame, people: np.ndarray, sampled: Mapping[str, Domains]
) -> None:
    """Margins from part of the country are no totals for the whole of it."""
    for level in sorted(sampled, key=lambda name: len(sampled[name])):
        mine = (rows["level"] == level).to_numpy()
        share = people[mine] / people[mine].sum()
        missed = (sampled[level].n == 0) & (share * sampled[NATIONAL].clusters >= CLUSTERS_DUE)
        if missed.any():
            warn(
                f"The survey has no sample in '{level}' {listing(rows['area'][mine][missed])}, "
                f"with {share[missed].sum():.0%} of the census. Its margins are taken to cover "
                "the whole country. If it left those places out, every figure is biased: leave "
                "them out of the census too.",
                code="survey_misses_areas",
                level=level,
                share=float(share[missed].sum()),
            )
            return


def on_one_cluster(
    plan: MarginPlan,
    survey: Survey,
    sample: CodedTable,
    outcome: str,
    refitter: Refitter,
    fitted: np.ndarray,
    rows: pd.DataFrame,
) -> np.ndarray:
    """Mark the reported areas whose rate is set by a single cluster, and warn of thin margins.

    An area counts if most of its people are in classes whose outcome has a margin that thin.
    """
    clusters = np.full(len(fitted), np.inf)
    for term in (term for term in plan.surveyed if outcome in term):
        names = [name for name in plan.counted_by(term) if name != outcome]
        index, groups = plan.class_table.cross(names)
        counts = Domains.of(survey, groups.find(sample, names), groups.rows).clusters
        clusters = np.minimum(clusters, counts[index])
    if clusters.min() >= CLUSTERS_FOR_Z:
        return np.zeros(len(rows), dtype=bool)
    parts = np.column_stack([fitted * (clusters < 2), fitted * (clusters < CLUSTERS_FOR_Z), fitted])
    people = refitter.add_up(parts).sum(axis=2)
    single, few = people[:2] > people[2] / 2
    effects = {
        "margin_on_one_cluster": (
            single,
            "a single cluster, which cannot show an error, so their errors are blank",
        ),
        "margin_on_few_clusters": (
            few & ~single,
            f"fewer than {CLUSTERS_FOR_Z} clusters, so their intervals are too narrow",
        ),
    }
    for code, (marked, effect) in effects.items():
        if marked.any():
            names = (rows["level"] + " " + rows["area"])[marked].tolist()[::-1]
            warn(
                f"The margins that set the rates of {counted(len(names), 'area')} "
                f"({listing(names)}) come from {effect}. Meet the margins in larger areas.",
                code=code,
                count=len(names),
            )
    return single


def check_growth(before: float, after: float, source: str) -> None:
    """Totals far apart mean that one side counts people and the other households."""
    if not 1 / PLAUSIBLE_GROWTH < after / before < PLAUSIBLE_GROWTH:
        warn(
            f"The new margins add up to {after:,.0f}, but {source} counts {before:,.0f}. Check "
            "that both count the same units, people or households: a Survey needs weight= and, "
            "to count people, size=.",
            code="populations_differ",
            survey=float(after),
            known=float(before),
        )


def margin_table(
    plan: MarginPlan,
    fitted: np.ndarray,
    totals: SurveyTotals | None,
    by: str | None,
    unasked: str | None = None,
) -> pd.DataFrame:
    """Census and new shares of each category, within each area of ``by``, and its factor.

    ``unasked`` is a variable that the census lacks, and so has no shares of.
    """
    group, _ = plan.class_table.cross([by] if by else [])
    factors = raking_factors(plan.seed, fitted, plan.margins, group)
    every_total = np.empty((0, 1))
    if totals is not None:
        every_total = np.column_stack([totals.estimate, totals.others])
    surveyed = plan.surveyed_targets(every_total)
    blocks = []
    for i, (term, margin) in enumerate(zip(plan.terms, plan.margins, strict=True)):
        within = [by] if by and by in term else []
        place, places = plan.categories[i].cross(within)
        of_class = place[margin.index]
        shares = [
            quotient(margin.matrix @ counts, np.bincount(of_class, counts)[place])
            for counts in (plan.seed, fitted)
        ]
        se = np.full(len(place), np.nan)
        if totals is not None and i < len(surveyed) and margin.score is None:
            whole = np.zeros((places.rows, every_total.shape[1]))
            np.add.at(whole, place, surveyed[i])
            repeats = quotient(surveyed[i], whole[place]).T
            se = np.linalg.norm(totals.loadings(repeats[0], repeats[1:]), axis=0)
        named = [name for name in plan.counted_by(term) if name not in within]
        block = {
            "level": by if within else NATIONAL,
            "area": plan.categories[i].describe(within) if within else NATIONAL,
            "margin": ":".join(name for name in term if name not in within) or margin.name,
            "category": plan.categories[i].describe(named),
            "census_share": np.nan if unasked in term else shares[0],
            "survey_share": shares[1],
            "survey_se": np.where(se > 0, se, np.nan),
            "factor": factors[i],
        }
        blocks.append(pd.DataFrame(block))
    return pd.concat(blocks, ignore_index=True)


def flag_extreme_factors(margins: pd.DataFrame, outcome: str) -> None:
    """Very large factors point to a changed definition more often than to real change."""
    clear = (margins["survey_share"] - margins["census_share"]).abs() > 3 * margins["survey_se"]
    extreme = ~margins["factor"].between(1 / PLAUSIBLE_FACTOR, PLAUSIBLE_FACTOR)
    rows = margins[clear & extreme & (margins["margin"] != outcome)]
    if len(rows):
        names = (rows["margin"] + " = " + rows["category"]).unique()
        warn(
            f"The raking factor is above {PLAUSIBLE_FACTOR} or below {1 / PLAUSIBLE_FACTOR} for "
            f"{listing(names)}. Check that the census and the survey define these categories "
            "alike; details['margins'] has their shares.",
            code="extreme_raking_factors",
            categories=list(names),
        )
