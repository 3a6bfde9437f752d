"""Census EB (Corral and others 2021): the empirical best predictor for every census household."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from saekit.core.estimates import Estimates
from saekit.core.indicators import IndicatorNames, PovertyLines, resolve_indicators
from saekit.core.messages import SaekitError, warn
from saekit.core.options import choose
from saekit.core.origin import recorded
from saekit.core.resampling import bootstrap
from saekit.data.census import Census
from saekit.methods.census.country import Country, Values
from saekit.methods.census.reading import (
    Clusters,
    Run,
    SurveyOnlyAreas,
    bootstrap_count,
    check_welfare_model,
    counted_indicator,
    read_census,
    simulation_count,
)
from saekit.methods.census.results import as_estimates, effects_of, welfare_check
from saekit.methods.census.scenario import Scenario
from saekit.methods.census.worlds import World, plausible_populations
from saekit.methods.nested.model import NestedErrorModel, require_model

Draws = Literal["semi_parametric", "parametric"]


@recorded
def census_eb(
    model: NestedErrorModel,
    census: Census,
    *,
    poverty_line: PovertyLines = None,
    indicators: IndicatorNames = None,
    levels: str | Sequence[str] | None = None,
    n_bootstrap: int = 200,
    draws: Draws | None = None,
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
    run = Run(levels, survey_only_areas, seed, executor, progress)
    model, wanted = require_model(model), resolve_indicators(indicators, poverty_line)
    count_poor = counted_indicator(pseudo_census, wanted)
    plan = Plan(
        bootstrap_count(n_bootstrap), simulation_count(n_simulations, wanted, count_poor), draws
    )
    clusters = plan.clusters(model, match_clusters, households_per_cluster)
    with read_census(model, census, wanted, run, clusters=clusters, keep=pseudo_census) as country:
        check_welfare_model(country, model)
        estimate, errors = empirical_best(country, model, plan)
        poor = None
        if count_poor:
            plausible = plausible_populations(country, model, plan.n_simulations)
            poor = country.count_poor(plausible, count_poor)
        facts = plan.describe(country, model)
        return as_estimates(country, estimate, errors, method="census_eb", poor=poor, **facts)


def empirical_best(
    country: Country, model: NestedErrorModel, plan: "Plan"
) -> tuple[Values, Values | None]:
    """The best prediction given the survey, and its errors in the bootstrap's replicates."""
    # Each sampled area's and cluster's effect is gamma times its mean residual.
    believed = Scenario.given(country, model, [model.fit], [model.sample.y])
    estimate = country.expect(believed, plan.n_simulations)
    if not plan.n_bootstrap:
        return estimate, None

    # Where the fitted model is true: draw effects and a survey, refit, and predict again.
    world = World(country, model, plan.n_bootstrap, resample=plan.draws != "parametric")
    replicates = bootstrap(world.draw, world.refit, plan.n_bootstrap, progress=country.progress)
    surveys, refits = zip(*replicates, strict=True)
    refitted = Scenario.given(country, model, refits, [survey.y for survey in surveys])
    errors = country.expect(refitted, plan.n_simulations) - country.simulate(world.truth(surveys))
    return estimate, errors


@dataclass(frozen=True)
class Plan:
    """How much to simulate, and from which laws."""

    n_bootstrap: int
    n_simulations: int
    draws: Draws | None = None

    def __post_init__(self) -> None:
        if self.draws is not None and choose("draws", self.draws, Draws) and not self.n_bootstrap:
            raise SaekitError(
                "draws is for the bootstrap, which n_bootstrap=0 turns off. Leave it out."
            )

    def clusters(self, model: NestedErrorModel, match: bool | None, size: int | None) -> Clusters:
        simulates = bool(self.n_bootstrap or self.n_simulations)
        return Clusters(model.effects != "area", simulates, match, size)

    def describe(self, country: Country, model: NestedErrorModel) -> dict[str, Any]:
        """What a result says of its model and of its errors."""
        includes = [*effects_of(model), "household_errors", "coefficients", "variances"]
        omits = ["wrong_model", "survey_and_census"]
        (omits if self.draws == "parametric" else includes).append("skewed_errors")
        includes.append("by_bootstrap")
        if model.effects == "cluster":
            omits.append("any_area_effect")
            warn(
                "The model has no area effect, so these errors assume that areas differ only "
                "through their covariates, and are too small otherwise. Refit with the default "
                "effects.",
                code="no_area_effect",
            )
        believed = Scenario.given(country, model, [model.fit], [model.sample.y])
        return {
            "se_includes": includes,
            "se_omits": omits,
            "summary": model.summary,
            "details": model.details | welfare_check(country, model, believed),
        }
