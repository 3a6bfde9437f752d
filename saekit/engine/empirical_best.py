"""The empirical best predictor (Molina and Rao 2010)."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from saekit.engine.bootstrap import Bootstrap, draw_shared_effects, variances_of_levels
from saekit.engine.grouping import Block
from saekit.engine.households import Records
from saekit.engine.matching import AreaMatch
from saekit.engine.measures import Measures
from saekit.engine.prediction import Worlds, predict
from saekit.engine.run import Prediction, Run, ScenarioOf
from saekit.engine.scenarios import Scenario, Scenarios, draw_coefficients
from saekit.engine.simulation import random_stream, simulated_sums
from saekit.indicators import Indicator
from saekit.models.effects import predict_effects
from saekit.models.nested_fit import NestedFit
from saekit.models.nested_model import NestedErrorModel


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
