"""The simulation behind ELL: populations drawn from the model alone, with no area's own sample."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from saekit.core.indicators import Indicator
from saekit.methods.census.engine.grouping import Block
from saekit.methods.census.engine.households import Measures, Records
from saekit.methods.census.engine.run import Run, ScenarioOf, Values
from saekit.methods.census.engine.simulation import Simulated, simulated_sums
from saekit.methods.census.laws import Donors, Parametric, Pool
from saekit.methods.census.scenario import HouseholdSpread, Scenario, Scenarios, draw_coefficients
from saekit.methods.nested.effects import ResidualPools
from saekit.methods.nested.sample import NestedFit


def parametric_scenarios(
    fit: NestedFit, count: int, rng: np.random.Generator, degrees_of_freedom: float | None = None
) -> Scenarios:
    """New coefficients, and any alpha model, in each replicate. The variances stay as fitted."""
    betas = draw_coefficients(fit, count, rng)
    spread, variance_model = HouseholdSpread.of([fit]), fit.variance_model
    if variance_model is not None:
        redrawn = [variance_model.redraw(rng) for _ in range(count)]
        if redrawn[0] is not variance_model:
            spread = HouseholdSpread.of([replace(fit, variance_model=one) for one in redrawn])
    law = Parametric(degrees_of_freedom)
    return Scenarios(
        betas,
        spread,
        np.full(count, fit.area_variance),
        np.full(count, fit.cluster_variance),
        errors={"area_law": law, "cluster_law": law, "household_law": law},
    )


def resampling(scenarios: Scenarios, pools: ResidualPools, *, by_donor: bool) -> Scenarios:
    """The same with every error drawn from the survey's residuals."""

    def unit_variance(values: np.ndarray) -> np.ndarray:
        return values / values.std() if values.any() else values

    count = scenarios.betas.shape[1]
    errors: dict[str, object] = {
        "area_law": Pool(np.sort(unit_variance(pools.area))),
        "cluster_law": Pool(np.sort(unit_variance(pools.cluster))),
        "household_law": Pool(np.sort(pools.household)),
    }
    if by_donor:
        effects = unit_variance(pools.cluster)
        errors["donors"] = Donors.of(effects, pools.household, pools.household_cluster)
    return replace(
        scenarios,
        area_variance=np.full(count, pools.area.var()),
        cluster_variance=np.full(count, pools.cluster.var()),
        errors=errors,
    )


@dataclass(frozen=True, eq=False)
class Populations:
    """Every indicator in each simulated population."""

    values: Values
    smeared: Values  # the additive ones, with household errors averaged out; if asked for
    covariate_sums: np.ndarray
    poor: np.ndarray | None


def simulate_populations(
    run: Run,
    scenario_of: ScenarioOf,
    count: int,
    *,
    smear: bool = False,
    count_poor: Indicator | None = None,
) -> Populations:
    """Simulate the census ``count`` times. Another call draws the same random numbers."""

    def task(block: Block, records: Records) -> Callable[[], tuple[np.ndarray, Simulated]]:
        arguments = (scenario_of(block), run.measures, run.stream("population", block))
        return partial(_simulate_area, records, *arguments, smear, count_poor)

    census = run.census
    sums, smeared = run.empty_sums(count), run.empty_sums(count if smear else 0)
    covariates = np.zeros((len(census.areas), len(census.reading.encoding.centre)))
    poor = np.zeros((len(census.class_people), count), np.float32) if count_poor else None
    for block, (covariate_sums, simulated) in run.each_block(task, "Simulating"):
        covariates[block.area] += covariate_sums
        sums[:, block.cells] = simulated.sums
        if smear:
            smeared[:, block.cells] = simulated.smeared
        if poor is not None:
            poor[block.classes] = simulated.poor
    return Populations(
        run.additive(sums) | run.distributions(scenario_of, count, "populations"),
        run.additive(smeared) if smear else {},
        covariates,
        None if poor is None else poor.T,
    )


def mean_and_errors(values: Values) -> tuple[Values, Values]:
    """Means over the simulations, and departures from them whose mean square is the variance."""
    means = {name: rows.mean(axis=1) for name, rows in values.items()}
    return means, {
        name: (means[name][:, None] - rows) / np.sqrt(1 - 1 / rows.shape[1])
        for name, rows in values.items()
    }


def _simulate_area(
    records: Records,
    scenario: Scenario,
    measures: Measures,
    rng: np.random.Generator,
    smear: bool,
    count_poor: Indicator | None,
) -> tuple[np.ndarray, Simulated]:
    households = records.households()
    sums = simulated_sums(households, scenario, measures, rng, smear=smear, count_poor=count_poor)
    return households.size @ households.x, sums
