"""The recommended poverty map: poverty itself is modelled, so the law of income cannot bias it."""

from collections.abc import Sequence
from typing import Any

from saekit.core.estimates import Estimates
from saekit.core.indicators import IndicatorNames, PovertyLines, resolve_indicators
from saekit.core.options import choose
from saekit.core.origin import recorded
from saekit.data.census import Census, as_census
from saekit.data.survey import Survey
from saekit.methods.census.map_poverty_inputs import Inputs, with_candidates, with_levels
from saekit.methods.census.map_poverty_measures import predict_poverty
from saekit.methods.census.map_poverty_summary import describe
from saekit.methods.census.map_poverty_welfare import predict_welfare
from saekit.methods.census.reading import (
    Run,
    SurveyOnlyAreas,
    bootstrap_count,
    counted_indicator,
    read_census,
    simulation_count,
)
from saekit.methods.census.results import as_estimates


@recorded
def map_poverty(
    formula: str,
    survey: Survey,
    census: Census,
    *,
    area: str,
    poverty_line: PovertyLines,
    indicators: IndicatorNames = None,
    levels: str | Sequence[str] | None = None,
    area_means: bool = True,
    n_bootstrap: int = 200,
    n_simulations: int | None = None,
    pseudo_census: str | Sequence[str] | None = None,
    match_clusters: bool | None = None,
    households_per_cluster: int | None = None,
    survey_only_areas: SurveyOnlyAreas = "error",
    seed: int = 0,
    executor: Any = None,
    progress: bool = True,
) -> Estimates:
    """Estimate poverty in every area of a census. This is the recommended poverty map.

    Each census household gets its chance of being poor, and its likely shortfall if it is, from
    its covariates and from what the survey saw in its cluster, its area and the levels above.
    There is no transformation to choose, and no need to select covariates.

    Parameters
    ----------
    formula : str
        Welfare and every covariate that the survey and the census measure alike, such as
        ``"income ~ schooling + roof"``. Weak or repeated covariates are shrunk towards zero.
        Welfare may be zero or negative.
    survey : Survey
    census : Census
    area : str
        The column of small area codes, in both files.
    poverty_line : number, str, list or dict
        A number, or a column of both files with each household's line. Several lines, such as
        ``{"food": 8000, "upper": 12000}``, give ``headcount_food`` and so on.
    indicators : list, optional
        From "headcount", "poor", "gap" and "severity"; and, from a model of welfare, "mean",
        "total", "gini", "median" or your own function of ``(welfare, weights)``. The default is
        the mean, headcount, gap and severity.
    levels : list of str, optional
        Further census columns to estimate by, such as province and region. Each level that holds
        whole areas also gets an effect in the model, so name them all.
    area_means : bool
        Also use each area's census mean of every covariate as a covariate.
    n_bootstrap : int
        Replicates behind the errors. 0 gives point estimates only.
    n_simulations : int, optional
        Simulated populations (100) for a Gini, median, own function or pseudo-census.
    pseudo_census : list of str, optional
        Keep simulated counts of the poor by area and these categorical columns, for `espree`.
    match_clusters, households_per_cluster, survey_only_areas, seed, executor, progress
        As in `census_eb`. The seed changes the errors, but not the poverty estimates.

    Returns
    -------
    Estimates
        ``.model`` is the model of being poor at the first line, and ``.notes`` say what was fitted.

    Examples
    --------
    >>> poverty = sae.map_poverty(
    ...     "income ~ schooling + roof + urban", survey, census, area="municipality",
    ...     poverty_line=12_000, levels=["province", "region"], seed=1,
    ... )
    """
    run, census = Run(levels, survey_only_areas, seed, executor, progress), as_census(census)
    choose("area_means", area_means, (True, False))
    inputs = Inputs.read(formula, survey, area, resolve_indicators(indicators, poverty_line))
    wanted, count = inputs.indicators, bootstrap_count(n_bootstrap)
    count_poor = counted_indicator(pseudo_census, wanted)
    simulations = simulation_count(n_simulations, wanted, count_poor)
    clusters = inputs.clusters(census, match_clusters, households_per_cluster)

    with read_census(inputs, census, wanted, run, clusters=clusters, keep=pseudo_census) as country:
        country, inputs = with_levels(country, inputs)
        candidates = with_candidates(country, inputs, area_means)
        poverty = predict_poverty(
            country, inputs, candidates, count, simulations if count_poor else 0
        )
        welfare = predict_welfare(country, inputs, count, simulations)
        found = poverty.found if welfare is None else poverty.found.joined(welfare.found)
        return as_estimates(
            country,
            found.estimate,
            found.errors if count else None,
            method="map_poverty",
            replicates=found.replicates,
            sampling=found.sampling,
            poor=poverty.pseudo_census,
            **describe(country, inputs, candidates, poverty, welfare),
        )
