"""The empirical best predictor (Molina and Rao 2010) and Census EB (Corral and others 2021)."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from saekit.core.codes import distinct_codes, factorize, match_codes
from saekit.core.columns import find_column, has_column, value_labels
from saekit.core.estimates import Estimates
from saekit.core.indicators import Indicator, IndicatorNames, PovertyLines, resolve_indicators
from saekit.core.messages import SaekitError, counted, listing, note, warn
from saekit.core.options import choose
from saekit.core.origin import recorded
from saekit.data.census import Census, as_census
from saekit.methods.census.engine.grouping import SOURCE, Block, Reading
from saekit.methods.census.engine.households import Measures, Records
from saekit.methods.census.engine.matching import SURVEY_ROW, AreaMatch, check_links, household_keys
from saekit.methods.census.engine.matching import match_clusters as find_clusters
from saekit.methods.census.engine.prediction import Worlds, predict
from saekit.methods.census.engine.run import Prediction, Run, ScenarioOf
from saekit.methods.census.engine.simulation import random_stream, simulated_sums
from saekit.methods.census.scenario import Scenario, Scenarios, draw_coefficients
from saekit.methods.census.steps import (
    Mapped,
    cluster_reading,
    counted_indicator,
    mapping,
    replicate_count,
    simulation_count,
)
from saekit.methods.census.worlds import (
    Bootstrap,
    draw_shared_effects,
    draw_worlds,
    variances_of_levels,
)
from saekit.methods.nested.effects import predict_effects
from saekit.methods.nested.model import NestedErrorModel, require_model
from saekit.methods.nested.sample import NestedFit


@recorded
def census_eb(
    model: NestedErrorModel,
    census: Census,
    *,
    poverty_line: PovertyLines = None,
    indicators: IndicatorNames = None,
    levels: str | Sequence[str] | None = None,
    n_bootstrap: int = 200,
    draws: str | None = None,
    n_simulations: int | None = None,
    pseudo_census: str | Sequence[str] | None = None,
    match_clusters: bool | None = None,
    households_per_cluster: int | None = None,
    survey_only_areas: str = "error",
    seed: int = 0,
    executor: Any = None,
    progress: bool = True,
) -> Estimates:
    """Estimate poverty in every area of a census. This is the recommended poverty map.

    Each census household gets its expected poverty, given its covariates and what the survey saw
    in its area and cluster. A bootstrap gives the errors.

    Parameters
    ----------
    model : NestedErrorModel
        From `nested_error`.
    census : Census
    poverty_line : number, str, list or dict, optional
        A number, or a census column with each household's line. Several lines, such as
        ``{"food": 8000, "upper": 12000}``, give ``headcount_food`` and so on.
    indicators : list, optional
        From "mean", "total", "headcount", "gap", "severity", "poor", "gini" and "median", or your
        own function of ``(welfare, weights)``. The default is the mean and, with a poverty line,
        headcount, gap and severity.
    levels : list of str, optional
        Further census columns to estimate by, such as province, or urban and rural.
    n_bootstrap : int
        Bootstrap replicates. 0 gives point estimates only.
    draws : {"semi_parametric", "parametric"}, optional
        The bootstrap's household errors. By default they are the survey's residuals, so that the
        MSE includes any bias from skewed or unequal errors. "parametric" draws normal ones.
    n_simulations : int, optional
        Simulated populations (100) for a Gini, median, own function or pseudo-census. The other
        indicators need none.
    pseudo_census : list of str, optional
        Keep simulated counts of the poor by area and these categorical columns, for `espree`.
    match_clusters : bool, optional
        Whether a cluster code means the same place in survey and census. The default is yes if at
        least 90% of the survey's codes are found in the census.
    households_per_cluster : int, optional
        The usual size of a cluster, for a census that has no cluster codes.
    survey_only_areas : {"error", "fit"}
        "fit" lets survey areas that the census lacks help to fit the model.
    seed : int
        The same seed gives the same errors.
    executor : int, Executor or dask.distributed.Client, optional
        The number of threads, or where to run the census pass. The default is a thread per core.
    progress : bool
        Show a progress bar during long runs.

    Examples
    --------
    >>> poverty = sae.census_eb(model, census, poverty_line=12_000, levels=["province"], seed=1)
    """
    model, census = require_model(model), as_census(census)
    wanted = resolve_indicators(indicators, poverty_line)
    count_poor = counted_indicator(pseudo_census, wanted)
    n_bootstrap = replicate_count("n_bootstrap", n_bootstrap, may_be_zero=True)
    simulations = simulation_count(n_simulations, wanted, count_poor)
    simulates = bool(n_bootstrap or simulations)
    with mapping(
        model,
        census,
        wanted,
        levels=levels,
        pseudo_census=pseudo_census,
        survey_only_areas=survey_only_areas,
        seed=seed,
        executor=executor,
        progress=progress,
        **cluster_reading(census, model.effects != "area", simulates, households_per_cluster),
    ) as mapped:
        return best_estimates(
            mapped, "census_eb", match_clusters, n_bootstrap, draws, simulations, count_poor
        )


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


def best_estimates(
    mapped: Mapped,
    method: str,
    match_clusters: bool | None,
    n_bootstrap: int,
    draws: str | None,
    n_simulations: int,
    count_poor: Indicator | None = None,
    exact: np.ndarray | None = None,
) -> Estimates:
    """The empirical best estimates for a census that has been read."""
    model, clusters = mapped.model, None
    choose("match_clusters", match_clusters, (None, True, False))
    resample = choose("draws", draws, (None, "semi_parametric", "parametric")) != "parametric"
    if draws and not n_bootstrap:
        raise SaekitError(
            "draws is for the bootstrap, which n_bootstrap=0 turns off. Leave it out."
        )
    if model.effects != "area":
        clusters = find_clusters(model.sample, mapped.run.census, mapped.areas, match_clusters)
    elif match_clusters is not None:
        raise SaekitError("match_clusters is for a model with cluster effects. Leave it out.")
    includes = (
        f"Unknown {model.effects.replace('_', ' and ')} effects, household errors, and the "
        "estimation of coefficients and variances, by bootstrap."
    )
    omits = (
        "A wrong form of the model, and any difference in date or definitions between survey and "
        "census."
    )
    skew = " Bias from household errors that are skewed or unequal."
    includes, omits = (includes + skew, omits) if resample else (includes, omits + skew)
    if model.effects == "cluster":
        omits += " Differences between areas that the covariates do not explain."
        warn(
            "The model has no area effect, so these errors assume that areas differ only through "
            "their covariates, and are too small otherwise. Refit with the default effects."
        )
    run, locate, boot = mapped.run, partial(mapped.locate, clusters=clusters), None
    if n_bootstrap:
        boot = draw_worlds(run, model, mapped.areas, locate, n_bootstrap, resample)
    prediction = empirical_best(
        run,
        model,
        mapped.areas,
        locate,
        boot,
        n_simulations=n_simulations,
        count_poor=count_poor,
    )
    return mapped.estimates(
        prediction, method=method, se_includes=includes, se_omits=omits, exact=exact
    )


def empirical_best(
    run: Run,
    model: NestedErrorModel,
    areas: AreaMatch,
    locate: Callable[[Scenarios], ScenarioOf],
    boot: Bootstrap | None,
    *,
    n_simulations: int,
    count_poor: Indicator | None,
) -> Prediction:
    """Predict every indicator. ``locate`` finds a block's place in the country's scenarios."""
    sample, linked = model.sample, run.census.reading.link is not None

    def given(fits: list[NestedFit], responses: list[np.ndarray]) -> ScenarioOf:
        effects = [predict_effects(sample, fit, y) for fit, y in zip(fits, responses, strict=True)]
        observed = np.column_stack(responses) if linked else None
        return locate(Scenarios.from_fits(fits, effects, observed))

    worlds = Worlds(boot.truth, given(boot.fits, boot.responses), len(boot.fits)) if boot else None
    prediction = predict(run, given([model.fit], [sample.y]), worlds, n_simulations)
    if count_poor is None:
        return prediction
    # Pseudo-censuses carry the doubt about beta too, as ELL's do.
    betas = draw_coefficients(model.fit, n_simulations, random_stream(run.seed, "coefficients"))
    posterior = given([replace(model.fit, beta=b) for b in betas.T], [sample.y] * n_simulations)
    shared = variances_of_levels(run, model, areas)
    common = draw_shared_effects(run, shared, n_simulations, "pseudo-census")

    def with_shared_effects(block: Block) -> Scenario:
        """Of what the sample leaves unknown about an area, some is common to its province."""
        scenario = posterior(block)
        unknown = scenario.area_variance / (model.fit.area_variance or 1)
        return replace(
            scenario,
            area_mean=scenario.area_mean + unknown * common[block.area],
            area_variance=scenario.area_variance - unknown**2 * sum(shared.values()),
        )

    poor = _pseudo_censuses(run, with_shared_effects, count_poor, n_simulations)
    return replace(prediction, poor=poor)


def _pseudo_censuses(
    run: Run, scenario_of: ScenarioOf, count_poor: Indicator, count: int
) -> np.ndarray:
    measures = Measures.needed_for([count_poor], run.measures.transform)

    def task(block: Block, records: Records) -> Callable[[], np.ndarray | None]:
        rng = run.stream("pseudo-census", block)
        return partial(_count_poor, records, scenario_of(block), measures, rng, count_poor)

    poor = np.zeros((len(run.census.class_people), count), dtype=np.float32)
    for block, counts in run.each_block(task, "Simulating pseudo-censuses"):
        poor[block.classes] = counts
    return poor.T


def _count_poor(
    records: Records,
    scenario: Scenario,
    measures: Measures,
    rng: np.random.Generator,
    indicator: Indicator,
) -> np.ndarray | None:
    return simulated_sums(records.households(), scenario, measures, rng, count_poor=indicator).poor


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
