"""Expected indicators under one scenario, with errors measured in bootstrap worlds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from saekit.engine.expectation import Units, expected_sums
from saekit.engine.grouping import Block
from saekit.engine.households import Records
from saekit.engine.measures import Measures
from saekit.engine.run import Prediction, Run, ScenarioOf, Values
from saekit.engine.scenarios import Scenario
from saekit.engine.simulation import simulated_sums

# Populations behind each bootstrap prediction of a distributional indicator. Few suffice, because
# the noise that they leave is measured and taken out of the MSE.
INNER_SIMULATIONS = 4


@dataclass(frozen=True, eq=False)
class Worlds:
    """In each of ``count`` replicates: what is true, and what the analyst would believe."""

    truth: ScenarioOf
    refitted: ScenarioOf
    count: int


def predict(run: Run, point: ScenarioOf, worlds: Worlds | None, n_simulations: int) -> Prediction:
    """Additive indicators in closed form; the others as means over simulated populations."""

    def task(block: Block, records: Records) -> Callable[[], tuple[np.ndarray, ...]]:
        bootstrap = None
        if worlds:
            bootstrap = (worlds.truth(block), worlds.refitted(block), run.stream("truth", block))
        return partial(_predict_area, records, run.measures, point(block), bootstrap)

    sums, errors = run.empty_sums(1), run.empty_sums(worlds.count if worlds else 0)
    covariates = np.zeros((len(run.census.areas), len(run.census.reading.encoding.centre)))
    for block, result in run.each_block(task, "Estimating", quick=worlds is None):
        covariates[block.area], sums[:, block.cells], errors[:, block.cells] = result
    draws = run.distributions(
        lambda b: point(b).repeated(n_simulations), n_simulations, "estimates"
    )
    estimates = {name: rows.mean(axis=1) for name, rows in (run.additive(sums) | draws).items()}
    if worlds is None:
        return Prediction(estimates, None, covariates)
    all_errors = run.additive(errors) | _distribution_errors(run, worlds, n_simulations)
    return Prediction(estimates, all_errors, covariates)


def _predict_area(
    records: Records,
    measures: Measures,
    point: Scenario,
    bootstrap: tuple[Scenario, Scenario, np.random.Generator] | None,
) -> tuple[np.ndarray, ...]:
    households = records.households()
    units = Units.each(households)
    sums = expected_sums(households, units, point, measures)
    errors = sums[:, :, :0]
    if bootstrap:
        truth, refitted, rng = bootstrap
        errors = expected_sums(households, units.binned(point, refitted.betas), refitted, measures)
        errors -= simulated_sums(households, truth, measures, rng).sums
    return households.size @ households.x, sums, errors


def _distribution_errors(run: Run, worlds: Worlds, n_simulations: int) -> Values:
    """Bootstrap errors, scaled as if each prediction had used ``n_simulations`` populations."""
    count = worlds.count
    true_values = run.distributions(worlds.truth, count, "bootstrap truth")
    predictions = run.distributions(
        lambda block: worlds.refitted(block).repeated(INNER_SIMULATIONS),
        count * INNER_SIMULATIONS,
        "bootstrap estimates",
    )
    errors = {}
    for name, rows in predictions.items():
        draws = rows.reshape(len(rows), count, INNER_SIMULATIONS)
        error = draws.mean(axis=2) - true_values[name]
        noisy = np.mean(error**2, axis=1)
        # The spread given the sample cannot exceed the MSE, which bounds the correction.
        spread = np.minimum(draws.var(axis=2, ddof=1).mean(axis=1), noisy)
        mse = noisy - spread / INNER_SIMULATIONS + spread / n_simulations
        errors[name] = error * np.sqrt(mse / np.where(noisy > 0, noisy, 1))[:, None]
    return errors
