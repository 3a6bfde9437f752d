"""The mean, median and Gini of `map_poverty`: `census_eb` with every choice made for the user."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from saekit.core.messages import coded, silently
from saekit.methods.census.census_eb import Plan, empirical_best
from saekit.methods.census.country import Country, Values
from saekit.methods.census.map_poverty_inputs import Inputs
from saekit.methods.census.map_poverty_measures import Found
from saekit.methods.census.sampled import census_variance
from saekit.methods.nested import checks
from saekit.methods.nested.fit import FitOptions
from saekit.methods.nested.model import NestedErrorModel, survey_fitter
from saekit.methods.nested.sample import orthonormal
from saekit.methods.nested.transforms import Transform, choose_transform

_ROWS_PER_COVARIATE = 30
_SHIFT_OF_MEDIAN = 0.5


class Welfare(NamedTuple):
    """The indicators that need no line, and the model that gave them."""

    found: Found
    model: NestedErrorModel


def predict_welfare(
    country: Country, inputs: Inputs, count: int, simulations: int
) -> Welfare | None:
    """None if only poverty measures are wanted."""
    wanted = [one for one in inputs.indicators if one.line is None]
    if not wanted:
        return None
    model = _fit_welfare(inputs)
    country = replace(country.only(*wanted), model=model)
    plan = Plan(count, simulations, errors="empirical")
    estimate, errors = empirical_best(country, model, plan)
    errors = errors or Values()
    replicates = {name: estimate[name] - rows for name, rows in errors.items()}
    believed = plan.believed(country, model, [model.fit], [model.sample.y])
    sampling = census_variance(country, believed) or Values()
    return Welfare(Found(estimate, errors, replicates, sampling), model)


def _fit_welfare(inputs: Inputs) -> NestedErrorModel:
    """A nested error model of log(welfare + shift), with the effects that the sample can tell."""
    sample, area, response = inputs.sample, inputs.area, inputs.design.formula.response
    basis = orthonormal(sample.x * _affordable(inputs))
    if inputs.effects == "area":
        effects, henderson = "area", checks.identify(sample, "area", area, basis)
    else:
        effects, henderson = checks.default_effects(sample, "reml", area, basis)

    def scale(shift: float | None) -> Transform:
        return choose_transform(
            "log_shift", shift, None, sample.y, response, henderson, restricted=True
        )

    with silently() as remarks:
        transform = scale(None)
    if coded(remarks, "shift_at_smallest"):  # many zeros, which a tiny shift would make outliers
        lowest = sample.y.min()
        transform = scale(
            _SHIFT_OF_MEDIAN * np.median(sample.y[sample.y > lowest] - lowest) - min(lowest, 0)
        )
    sample = replace(sample, y=transform.forward(sample.y))
    fitter = survey_fitter(inputs.survey, sample, FitOptions("reml", effects), henderson)
    weighted = bool(np.ptp(sample.weights))
    return NestedErrorModel(
        area,
        inputs.survey,
        inputs.design,
        None,
        transform,
        weighted,
        sample,
        fitter,
        fitter(sample.y),
        (),
        inputs.broad_area,
    )


def _affordable(inputs: Inputs) -> np.ndarray:
    """Which columns to use. Nothing shrinks them here, so of too many only the best are kept."""
    sample = inputs.sample
    of_areas = checks.constant_within(sample.x, sample.area)
    room = {False: len(sample.y) // _ROWS_PER_COVARIATE + 1, True: len(sample.area_codes) // 4}
    used = np.ones(len(of_areas), dtype=bool)
    if (~of_areas).sum() <= room[False] and of_areas[1:].sum() <= room[True]:
        return used
    x = sample.x - sample.x.mean(axis=0)
    target = np.searchsorted(np.sort(sample.y), sample.y).astype(float)
    least, used[1:] = 1e-10 * (sample.x**2).sum(axis=0), False
    # Forward selection on the ranks of welfare, while a column passes the BIC.
    target -= target.mean()
    while True:
        squares = (x**2).sum(axis=0)
        free = (squares > least) & np.where(of_areas, room[True] > 0, room[False] > 0)
        gains = free * (target @ x) ** 2 / np.where(free, squares, 1.0)
        best = int(gains.argmax())
        if gains[best] <= np.log(len(x)) * target.var():
            return used
        unit = x[:, best] / np.sqrt(squares[best])
        x, target = x - np.outer(unit, unit @ x), target - unit * (unit @ target)
        used[best] = True
        room[bool(of_areas[best])] -= 1
