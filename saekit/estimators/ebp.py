"""The empirical best predictor with surveyed households kept at their observed welfare."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from saekit.engine.grouping import SOURCE, Reading
from saekit.engine.matching import SURVEY_ROW, check_links, household_keys
from saekit.errors import SaekitError, choose, counted, listing, note
from saekit.estimates import Estimates
from saekit.estimators.census_eb import best_estimates
from saekit.estimators.census_steps import (
    Mapped,
    cluster_reading,
    mapping,
    replicate_count,
    simulation_count,
)
from saekit.indicators import IndicatorNames, PovertyLines, resolve_indicators
from saekit.inputs.census import Census, as_census
from saekit.inputs.codes import distinct_codes, factorize, match_codes
from saekit.inputs.columns import find_column, has_column, value_labels
from saekit.models.nested_model import NestedErrorModel, require_model
from saekit.provenance import recorded


@recorded
def ebp(
    model: NestedErrorModel,
    census: Census,
    *,
    link: str | None = None,
    add_survey: bool = False,
    poverty_line: PovertyLines = None,
    indicators: IndicatorNames = None,
    levels: str | Sequence[str] | None = None,
    n_bootstrap: int = 200,
    draws: str | None = None,
    n_simulations: int | None = None,
    match_clusters: bool | None = None,
    households_per_cluster: int | None = None,
    survey_only_areas: str = "error",
    seed: int = 0,
    executor: Any = None,
    progress: bool = True,
) -> Estimates:
    """Molina and Rao's (2010) empirical best predictor, for a survey linked to the census.

    It is `census_eb`, except that surveyed households count with their observed welfare. That
    matters only where a large share of an area was surveyed.

    Parameters
    ----------
    model : NestedErrorModel
    census : Census
    link : str
        The column that identifies a household in both files.
    add_survey : bool
        Instead of ``link``: the census lists only households outside the survey, so add the
        survey's to it.
    poverty_line, indicators, levels, n_bootstrap, draws, n_simulations, match_clusters, \
households_per_cluster, survey_only_areas, seed, executor, progress
        As in `census_eb`.
    """
    model, census = require_model(model), as_census(census)
    if (link is None) != choose("add_survey", add_survey, (True, False)):
        raise SaekitError(
            "ebp needs one of link (the column that identifies a household in both files) and "
            "add_survey=True (the census leaves out the surveyed households). If the files cannot "
            "be linked, use census_eb."
        )
    wanted = resolve_indicators(indicators, poverty_line)
    n_bootstrap = replicate_count("n_bootstrap", n_bootstrap, may_be_zero=True)
    simulations = simulation_count(n_simulations, wanted)
    simulates = bool(n_bootstrap or simulations)
    survey = model.survey.data
    if link is None:
        link, survey = SURVEY_ROW, survey.assign(**{SURVEY_ROW: np.arange(len(survey))})
    with mapping(
        model,
        census,
        wanted,
        levels=levels,
        survey_only_areas=survey_only_areas,
        seed=seed,
        executor=executor,
        progress=progress,
        link=link,
        link_keys=household_keys(survey, link),
        more_rows=partial(_with_survey_rows, survey) if add_survey else None,
        **cluster_reading(census, model.effects != "area", simulates, households_per_cluster),
    ) as mapped:
        check_links(model.sample, mapped.run.census, mapped.areas, survey)
        exact = _fully_surveyed(mapped)
        return best_estimates(
            mapped, "ebp", match_clusters, n_bootstrap, draws, simulations, exact=exact
        )


def _with_survey_rows(
    survey: pd.DataFrame, chunks: Iterable[pd.DataFrame], reading: Reading
) -> Iterator[pd.DataFrame]:
    """The census's chunks, then the survey's rows in its areas, coded as the census is."""
    seen: dict[str, set[str]] = {name: set() for name in reading.cell_columns}
    for chunk in chunks:
        for name, codes in seen.items():
            codes.update(distinct_codes(chunk, name, SOURCE)[1])
        yield chunk.assign(**{SURVEY_ROW: -1})
    if absent := [name for name in reading.columns if not has_column(survey.columns, name)]:
        raise SaekitError(
            f"With add_survey=True the survey's rows join the census, so the survey also needs "
            f"{listing(absent)}. Add those columns to it."
        )
    rows = survey.copy(deep=False)
    for name, codes in seen.items():
        index, own = factorize(survey, name, "the survey")
        known = np.array(sorted(codes), dtype=object)
        where = {"column": name, "source": "the survey", "reference_source": SOURCE}
        labels = value_labels(survey, name)
        position = match_codes(own, known, allow_unmatched=True, labels=labels, **where)
        rows[find_column(rows.columns, name, "the survey")] = np.where(
            position >= 0, known[position], own
        )[index]
    rows = rows[
        rows[find_column(rows.columns, reading.area, "the survey")].isin(seen[reading.area])
    ]
    note(f"{counted(len(rows), 'surveyed household')} joined the census's.")
    yield rows


def _fully_surveyed(mapped: Mapped) -> np.ndarray:
    """The groups with no household left to predict, whose error is truly zero."""
    census, predicted = mapped.run.census, np.zeros(len(mapped.run.census.cell_people))
    for block in census.blocks:
        predicted[block.cells] = block.rows - len(block.survey_rows)
    return mapped.run.levels.membership @ predicted == 0
