"""The M-quantile poverty map (Tzavidis and others 2008), with its bootstrap MSE."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

from saekit.core.estimates import Estimates, ModelSummary
from saekit.core.indicators import IndicatorNames, PovertyLines, resolve_indicators
from saekit.core.messages import SaekitError, note, warn
from saekit.core.options import choose, is_number
from saekit.core.origin import recorded
from saekit.data.census import Census
from saekit.methods.census.engine.grouping import Block
from saekit.methods.census.engine.matching import check_links, household_keys
from saekit.methods.census.engine.prediction import Worlds, predict
from saekit.methods.census.engine.run import ScenarioOf, refit_all
from saekit.methods.census.engine.simulation import random_stream
from saekit.methods.census.laws import Pool
from saekit.methods.census.scenario import HouseholdSpread, Scenario, Scenarios
from saekit.methods.census.steps import Mapped, mapping, replicate_count, simulation_count
from saekit.methods.nested.effects import weighted_pool
from saekit.methods.nested.model import NestedErrorModel, require_model
from saekit.methods.nested.sample import Sample, orthonormal

HUBER = 1.345
# Evenly spaced in logits, in which the coefficients are nearly linear.
ORDERS = expit(np.linspace(logit(0.01), logit(0.99), 21))
_MOST_ROUNDS = 500


@recorded
def m_quantile(
    model: NestedErrorModel,
    census: Census,
    *,
    poverty_line: PovertyLines = None,
    indicators: IndicatorNames = None,
    levels: str | Sequence[str] | None = None,
    residuals: str = "pooled",
    huber: float = HUBER,
    link: str | None = None,
    n_bootstrap: int = 200,
    smooth_residuals: bool = False,
    n_simulations: int | None = None,
    survey_only_areas: str = "error",
    seed: int = 0,
    executor: Any = None,
    progress: bool = True,
) -> Estimates:
    """Estimate poverty with no random effects and no normal errors, resisting outliers.

    Each area gets the robust regression line on which its sampled households lie on average. The
    survey's residuals are then smeared around that line for every census household.

    Parameters
    ----------
    model : NestedErrorModel
        Gives the formula, survey, weights and transform. Its random effects are not used.
    census : Census
    residuals : {"pooled", "area"}
        Smear the whole survey's residuals, or each sampled area's own. "area" removes bias but
        is noisy in small samples.
    huber : float
        Residuals beyond this many standard deviations count for less.
    link : str, optional
        The column that identifies a household in both files, as in `ebp`.
    smooth_residuals : bool
        Draw the bootstrap's errors from a kernel estimate of their law, not from the residuals.
    poverty_line, indicators, levels, n_bootstrap, n_simulations, survey_only_areas, seed, \
executor, progress
        As in `census_eb`.
    """
    model = require_model(model)
    wanted = resolve_indicators(indicators, poverty_line)
    by_area = choose("residuals", residuals, ("pooled", "area")) == "area"
    n_bootstrap = replicate_count("n_bootstrap", n_bootstrap, may_be_zero=True)
    simulations = simulation_count(n_simulations, wanted)
    _check_options(model, huber, smooth_residuals, n_bootstrap)
    sample = model.sample
    fit = fit_m_quantiles(sample, sample.y, huber)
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
        link_keys=household_keys(model.survey.data, link) if link else None,
    ) as mapped:
        if link:
            check_links(sample, mapped.run.census, mapped.areas, model.survey.data)
        point, worlds = _predictor(mapped, [fit], [sample.y], by_area), None
        if n_bootstrap:
            worlds = _bootstrap(mapped, fit, n_bootstrap, huber, by_area, smooth_residuals)
        orders = {"level": model.area, "area": sample.area_codes, "order": fit.area_orders}
        return mapped.estimates(
            predict(mapped.run, point, worlds, simulations),
            method="m_quantile",
            se_includes="Household errors and the estimation of each area's line, by bootstrap.",
            se_omits="The clustering of households, and differences between areas that the "
            "M-quantile lines do not capture.",
            summary=_summary(model, fit, huber),
            details={
                "survey_covariates": model.details["survey_covariates"],
                "area_orders": pd.DataFrame(orders),
            },
        )


def _check_options(model: NestedErrorModel, huber: float, smooth: bool, n_bootstrap: int) -> None:
    if not (is_number(huber) or huber == np.inf) or huber <= 0:
        raise SaekitError(f"huber must be a positive number, such as {HUBER}; it is {huber!r}.")
    if choose("smooth_residuals", smooth, (True, False)) and not n_bootstrap:
        raise SaekitError("smooth_residuals is for the bootstrap, which n_bootstrap=0 turns off.")
    if model.transform.kind == "box_cox" or model.fit.variance_model is not None:
        raise SaekitError(
            "m_quantile takes no Box-Cox transform and no variance_model: its lines and residuals "
            "do that work. Fit the model with transform='log' or none."
        )
    note("The M-quantile method uses the model's formula and transform, not its random effects.")
    if n_bootstrap:
        warn(
            "The M-quantile bootstrap takes households to be independent, and each sampled area "
            "to lie on its estimated line. Its errors are too small in a clustered survey, and "
            "rough for areas with no sample. Compare them with census_eb's."
        )


def _on_lines(mapped: Mapped, count: int, responses: list[np.ndarray]) -> ScenarioOf:
    """Scenarios with no effects, awaiting each area's lines and errors."""
    nothing = np.zeros(count)
    observed = np.column_stack(responses) if mapped.run.census.reading.link else None
    betas = np.zeros((len(mapped.model.design.names), count))
    spread = HouseholdSpread(constant=np.sqrt([[mapped.model.fit.household_variance]]))
    return mapped.locate(Scenarios(betas, spread, nothing, nothing, observed=observed))


def _predictor(
    mapped: Mapped, fits: list[MQuantileFit], responses: list[np.ndarray], by_area: bool
) -> ScenarioOf:
    """What an analyst with each of these fits would take every area to be."""
    blank = _on_lines(mapped, len(fits), responses)
    lines = np.stack([fit.area_lines for fit in fits], axis=-1)
    errors = np.array([fit.residuals for fit in fits])
    errors /= np.sqrt(mapped.model.fit.household_variance)
    sample = mapped.model.sample

    def pool(rows: np.ndarray | slice) -> Pool:
        pools = [weighted_pool(own[rows], sample.weights[rows]) for own in errors]
        return Pool(np.array(pools), np.arange(len(fits)))

    pooled = pool(slice(None))

    def scenario_of(block: Block) -> Scenario:
        area, law = mapped.areas.in_survey[block.area], pooled
        if by_area and area >= 0:
            law = pool(np.flatnonzero(sample.area == area))
        return replace(blank(block), betas=lines[area], household_law=law)

    return scenario_of


def _bootstrap(
    mapped: Mapped, fit: MQuantileFit, count: int, huber: float, by_area: bool, smooth: bool
) -> Worlds:
    """Populations and surveys on the fitted lines (Marchetti, Tzavidis and Pratesi 2012)."""
    sample, run = mapped.model.sample, mapped.run
    lines, sd = fit.area_lines, np.sqrt(mapped.model.fit.household_variance)
    order = sample.canonical_order()
    members = np.split(order, np.cumsum(np.bincount(sample.area))[:-1])

    @cache
    def law_of(area: int) -> Pool:
        if area >= 0 and not (by_area and len(members[area]) > 1):
            return law_of(-1)
        rows = order if area < 0 else members[area]
        errors = weighted_pool(fit.residuals[rows] / sd, sample.weights[rows])
        return Pool(np.sort(_smoothed(errors, len(rows)) if smooth else errors - errors.mean()))

    on_line = np.vecdot(sample.x, lines[sample.area])

    def replicate(number: int) -> tuple[MQuantileFit, np.ndarray]:
        rng, y = random_stream(run.seed, "bootstrap survey", number), on_line.copy()
        for area, rows in enumerate(members) if by_area else [(-1, order)]:
            y[rows] += sd * law_of(area).draw(rng, rows.shape)
        return fit_m_quantiles(sample, y, huber, start=fit), y

    fits, responses = map(list, zip(*refit_all(replicate, count, run.progress), strict=True))
    blank = _on_lines(mapped, len(fits), responses)

    def truth(block: Block) -> Scenario:
        area = int(mapped.areas.in_survey[block.area])
        like = np.full(len(fits), area)
        if area < 0:
            # An unsampled area could lie on any sampled area's line, not only the middle one.
            like = run.stream("line", block).integers(len(members), size=len(fits))
        return replace(blank(block), betas=lines[like].T, household_law=law_of(area))

    return Worlds(truth, _predictor(mapped, fits, responses, by_area), len(fits))


def _smoothed(errors: np.ndarray, sample_size: int) -> np.ndarray:
    """A centred pool for a Gaussian kernel estimate, with Silverman's bandwidth."""
    bandwidth = 1.06 * errors.std() * sample_size**-0.2
    kernel = ndtri((np.arange(15) + 0.5) / 15)
    return np.add.outer(errors - errors.mean(), bandwidth * kernel).ravel()


def _summary(model: NestedErrorModel, fit: MQuantileFit, huber: float) -> ModelSummary:
    kept = ("n", "areas", "weighted", "transform", "shift")
    statistics = {name: model.summary.statistics[name] for name in kept}
    return ModelSummary(
        formula=model.formula,
        method="M-quantile regression (the line of order 0.5), "
        f"{'with' if model.weighted else 'without'} survey weights",
        coefficients=model.coefficients.assign(estimate=fit.area_lines[-1], se=np.nan),
        variances={"household": float(fit.residuals.var())},
        statistics=statistics | {"huber": huber},
    )


def m_quantile_lines(
    x: np.ndarray,
    y: np.ndarray,
    orders: np.ndarray,
    *,
    weights: np.ndarray | None = None,
    huber: float = HUBER,
    start: np.ndarray | None = None,
    tolerance: float = 1e-9,
) -> np.ndarray:
    """Coefficients, a row for each order, by iteratively reweighted least squares."""
    basis, back = orthonormal(x)
    columns = np.ascontiguousarray(basis.T)
    prior = np.ones(len(y)) if weights is None else weights
    lines = np.empty((len(orders), x.shape[1]))
    for row, order in enumerate(orders):
        fitted = basis @ (y @ basis) if start is None else x @ start[row]
        for _ in range(_MOST_ROUNDS):
            residuals = y - fitted
            sizes = np.abs(residuals)
            scale = np.median(sizes) / 0.6745
            if scale <= 1e-12 * np.ptp(y):
                raise SaekitError(
                    "Half the survey's rows lie exactly on the regression line, so M-quantiles "
                    "have no scale. Check that the response is a measured amount."
                )
            weight = prior * np.where(residuals > 0, order, 1 - order)
            weight /= np.maximum(sizes, huber * scale)
            weighted = columns * weight
            step = np.linalg.solve(weighted @ basis, weighted @ residuals)
            fitted = fitted + basis @ step
            if np.linalg.norm(step) < tolerance * scale * np.sqrt(len(y)):
                break
        else:
            raise SaekitError(
                f"The M-quantile regression of order {order:.2f} did not settle in {_MOST_ROUNDS} "
                "rounds. Merge rare categories, or use census_eb."
            )
        lines[row] = back @ (fitted @ basis)
    return lines


@dataclass(frozen=True, eq=False)
class MQuantileFit:
    """The lines at `ORDERS`, each sampled area's order, and residuals from each area's line."""

    lines: np.ndarray
    area_orders: np.ndarray
    residuals: np.ndarray

    @property
    def area_lines(self) -> np.ndarray:
        """A row for each sampled area, and a last one, at order 0.5, for all the others."""
        return _lines_at(self.lines, np.append(self.area_orders, 0.5))


def _lines_at(lines: np.ndarray, orders: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(logit(orders), logit(ORDERS), term) for term in lines.T])


def fit_m_quantiles(
    sample: Sample, y: np.ndarray, huber: float, start: MQuantileFit | None = None
) -> MQuantileFit:
    """Find the order of the line through each household, and average those in each area.

    A bootstrap refit starts from the first fit and stops early, well inside sampling error.
    """
    lines = m_quantile_lines(
        sample.x,
        y,
        ORDERS,
        weights=sample.weights,
        huber=huber,
        start=start.lines if start else None,
        tolerance=3e-3 if start else 1e-7,
    )
    fitted = np.sort(sample.x @ lines.T, axis=1)  # sorting undoes lines that cross
    above = np.clip((fitted < y[:, None]).sum(axis=1), 1, len(ORDERS) - 1)
    low, high = np.take_along_axis(fitted, np.column_stack([above - 1, above]), axis=1).T
    share = np.clip((y - low) / np.maximum(high - low, 1e-300), 0, 1)
    own = expit(np.interp(above - 1 + share, np.arange(len(ORDERS)), logit(ORDERS)))
    orders = np.bincount(sample.area, sample.weights * own) / np.bincount(
        sample.area, sample.weights
    )
    residuals = y - np.vecdot(sample.x, _lines_at(lines, orders)[sample.area])
    return MQuantileFit(lines, orders, residuals)
