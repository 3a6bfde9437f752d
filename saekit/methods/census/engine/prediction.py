"""Expected indicators under one scenario, with errors measured in bootstrap worlds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from saekit.methods.census.engine.expectation import Units, by_cell, expected_sums
from saekit.methods.census.engine.grouping import Block
from saekit.methods.census.engine.households import Measures, Records
from saekit.methods.census.engine.run import Prediction, Run, ScenarioOf, Values
from saekit.methods.census.engine.simulation import simulated_sums
from saekit.methods.census.scenario import Scenario

# Populations behind each bootstrap prediction of a distributional indicator. Few suffice, because
# the noise that they leave is measured and taken out of the MSE.
INNER_SIMULATIONS = 4

# By cell: the expected measures, their errors in each replicate, and the covariates.
Sums = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Worlds:
    """In each of ``count`` replicates: what is true, and what the analyst would believe."""

    truth: ScenarioOf
    refitted: ScenarioOf
    count: int


def predict(run: Run, point: ScenarioOf, worlds: Worlds | None, n_simulations: int) -> Prediction:
    """Additive indicators in closed form; the others as means over simulated populations."""
    country = None if worlds else _one_scenario(run.census.blocks, point)
    if country:
        sums, errors, covariates = _in_batches(run, country)
    else:
        sums, errors, covariates = _area_by_area(run, point, worlds)
    covariates = (run.levels.membership @ covariates)[: len(run.census.areas)]
    draws = run.distributions(
        lambda b: point(b).repeated(n_simulations), n_simulations, "estimates"
    )
    estimates = {name: rows.mean(axis=1) for name, rows in (run.additive(sums) | draws).items()}
    if worlds is None:
        return Prediction(estimates, None, covariates)
    all_errors = run.additive(errors) | _distribution_errors(run, worlds, n_simulations)
    return Prediction(estimates, all_errors, covariates)


def _area_by_area(run: Run, point: ScenarioOf, worlds: Worlds | None) -> Sums:
    def task(block: Block, records: Records) -> Callable[[], Sums]:
        bootstrap = None
        if worlds:
            bootstrap = (worlds.truth(block), worlds.refitted(block), run.stream("truth", block))
        return partial(_predict, records, run.measures, point(block), bootstrap)

    sums, errors, covariates = _no_sums(run, worlds.count if worlds else 0)
    for block, result in run.each_block(task, "Estimating"):
        sums[:, block.cells], errors[:, block.cells], covariates[block.cells] = result
    return sums, errors, covariates


def _in_batches(run: Run, country: Scenario) -> Sums:
    """With no replicates, a small area takes less time to work out than to set up."""
    sums, errors, covariates = _no_sums(run, 0)
    task = partial(_predict, measures=run.measures, point=country, bootstrap=None)
    for own_sums, _, own_covariates in run.each_batch(task, "Estimating"):
        cells = slice(len(own_covariates))  # those of other batches hold zeros
        sums[:, cells] += own_sums
        covariates[cells] += own_covariates
    return sums, errors, covariates


def _no_sums(run: Run, replicates: int) -> Sums:
    covariates = np.zeros((len(run.census.cell_people), len(run.census.reading.encoding.centre)))
    return run.empty_sums(1), run.empty_sums(replicates), covariates


def _one_scenario(blocks: list[Block], point: ScenarioOf) -> Scenario | None:
    """The country as one area whose clusters have known laws, if areas differ only in those."""
    first, locations = point(blocks[0]), []
    if first.observed is not None or first.spread.constant is None:
        return None
    for block in blocks:
        own = point(block)
        if own.betas is not first.betas or own.household_law is not first.household_law:
            return None
        # A census without cluster codes lists one cluster in each area.
        locations.append(np.stack(own.location())[:, : block.clusters.stop - block.clusters.start])
    mean, variance = np.concatenate(locations, axis=1)
    nothing = np.zeros_like(mean)
    return Scenario(
        first.betas,
        first.spread,
        mean,
        variance,
        nothing,
        nothing,
        nothing,
        household_law=first.household_law,
    )


def _predict(
    records: Records,
    measures: Measures,
    point: Scenario,
    bootstrap: tuple[Scenario, Scenario, np.random.Generator] | None,
) -> Sums:
    households = records.households()
    units = Units.each(households)
    sums = expected_sums(households, units, point, measures)
    errors = sums[:, :, :0]
    if bootstrap:
        truth, refitted, rng = bootstrap
        errors = expected_sums(households, units.binned(point, refitted), refitted, measures)
        errors -= simulated_sums(households, truth, measures, rng).sums
    add = by_cell(households.cell, households.size.astype(np.float64), households.cells)
    return sums, errors, add @ households.x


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
