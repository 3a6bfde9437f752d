"""The empirical best predictor and its parametric bootstrap (Molina and Rao 2010)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from saekit.engine.expectation import Units, expected_sums
from saekit.engine.grouping import Block
from saekit.engine.households import Records
from saekit.engine.measures import Measures
from saekit.engine.run import Prediction, Run, ScenarioOf, Values, refit_all
from saekit.engine.scenarios import Scenario, Scenarios, draw_coefficients
from saekit.engine.simulation import random_stream, simulated_sums
from saekit.errors import warn
from saekit.indicators import Indicator
from saekit.models.effects import Effects, predict_effects
from saekit.models.nested_fit import NestedFit
from saekit.models.nested_model import NestedErrorModel

# Populations behind each bootstrap prediction of a distributional indicator. Few suffice, because
# the noise that they leave is measured and taken out of the MSE.
INNER_SIMULATIONS = 4


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """For each replicate: a fit, what it is refitted to, and the effects that really held."""

    fits: list[NestedFit]
    responses: list[np.ndarray]
    true_effects: list[Effects]


def empirical_best(
    run: Run,
    model: NestedErrorModel,
    locate: Callable[[Scenarios], ScenarioOf],
    *,
    n_bootstrap: int,
    n_simulations: int,
    count_poor: Indicator | None,
) -> Prediction:
    """Predict every indicator. ``locate`` finds a block's place in the country's scenarios."""
    sample, linked = model.sample, run.census.reading.link is not None

    def given(fits: list[NestedFit], responses: list[np.ndarray], times: int = 1) -> ScenarioOf:
        effects = [predict_effects(sample, fit, y) for fit, y in zip(fits, responses, strict=True)]
        observed = np.column_stack(responses) if linked else None
        scenario_of = locate(Scenarios.from_fits(fits, effects, observed))
        return lambda block: scenario_of(block).repeated(times)

    point = given([model.fit], [sample.y])
    truth = refitted = None
    if n_bootstrap:
        boot = _bootstrap_surveys(model, n_bootstrap, run)
        n_bootstrap = len(boot.fits)
        observed = np.column_stack(boot.responses) if linked else None
        truth = locate(Scenarios.from_fits([model.fit] * n_bootstrap, boot.true_effects, observed))
        refitted = given(boot.fits, boot.responses)
    prediction = predict_additive(run, point, truth, refitted, n_bootstrap)

    draws = run.distributions(
        lambda b: point(b).repeated(n_simulations), n_simulations, "estimates"
    )
    prediction.estimates.update({name: rows.mean(axis=1) for name, rows in draws.items()})
    if draws and truth and prediction.errors is not None:
        inner = given(boot.fits, boot.responses, INNER_SIMULATIONS)
        prediction.errors.update(distribution_errors(run, truth, inner, n_bootstrap, n_simulations))
    if count_poor is None:
        return prediction
    # Pseudo-censuses carry the doubt about beta too, as ELL's do.
    betas = draw_coefficients(model.fit, n_simulations, random_stream(run.seed, "coefficients"))
    posterior = given([replace(model.fit, beta=b) for b in betas.T], [sample.y] * n_simulations)
    return replace(prediction, poor=_pseudo_censuses(run, posterior, count_poor, n_simulations))


def _bootstrap_surveys(model: NestedErrorModel, count: int, run: Run) -> Bootstrap:
    """Draw the survey again from the fitted model, and refit it each time."""
    sample, fit = model.sample, model.fit
    index = sample.x @ fit.beta
    sd = np.sqrt(fit.household_variances(index, sample.z))
    # Errors go to the rows in an order that is the same however the survey is sorted.
    rank = np.argsort(np.lexsort((*sample.x.T, sample.weights, sample.y, sample.cluster)))
    areas, clusters = len(sample.area_codes), len(sample.cluster_area)

    def replicate(number: int) -> tuple[NestedFit, np.ndarray, Effects]:
        rng = random_stream(run.seed, "bootstrap survey", number)
        area = np.sqrt(fit.area_variance) * rng.standard_normal(areas)
        location = np.sqrt(fit.cluster_variance) * rng.standard_normal(clusters)
        location += area[sample.cluster_area]
        y = index + location[sample.cluster] + sd * rng.standard_normal(len(index))[rank]
        return model.refit(y), y, Effects(area, np.zeros(areas), np.ones(clusters), location)

    replicates, failures = refit_all(replicate, count, run.progress)
    if failures:
        warn(failures)
    return Bootstrap(*map(list, zip(*replicates, strict=True)))


def predict_additive(
    run: Run, point: ScenarioOf, truth: ScenarioOf | None, refitted: ScenarioOf | None, count: int
) -> Prediction:
    """Expected values under ``point``; as errors, those under ``refitted`` less the ``truth``."""

    def task(block: Block, records: Records) -> Callable[[], tuple[np.ndarray, ...]]:
        bootstrap = (truth(block), refitted(block)) if truth and refitted else None
        rng = run.stream("truth", block)
        return partial(_predict_area, records, run.measures, point(block), bootstrap, rng)

    sums, errors = run.empty_sums(1), run.empty_sums(count)
    covariates = np.zeros((len(run.census.areas), len(run.census.reading.encoding.centre)))
    for block, result in run.each_block(task, "Estimating"):
        covariates[block.area], sums[:, block.cells], errors[:, block.cells] = result
    estimates = {name: rows[:, 0] for name, rows in run.additive(sums).items()}
    return Prediction(estimates, run.additive(errors) if count else None, covariates)


def _predict_area(
    records: Records,
    measures: Measures,
    point: Scenario,
    bootstrap: tuple[Scenario, Scenario] | None,
    rng: np.random.Generator,
) -> tuple[np.ndarray, ...]:
    households = records.households()
    units = Units.each(households)
    sums = expected_sums(households, units, point, measures)
    errors = sums[:, :, :0]
    if bootstrap:
        truth, refitted = bootstrap
        errors = expected_sums(households, units.binned(point), refitted, measures)
        errors -= simulated_sums(households, truth, measures, rng).sums
    return households.size @ households.x, sums, errors


def distribution_errors(
    run: Run, truth: ScenarioOf, inner: ScenarioOf, count: int, n_simulations: int
) -> Values:
    """Bootstrap errors, scaled as if each prediction had used ``n_simulations`` populations."""
    true_values = run.distributions(truth, count, "bootstrap truth")
    predictions = run.distributions(inner, count * INNER_SIMULATIONS, "bootstrap estimates")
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
