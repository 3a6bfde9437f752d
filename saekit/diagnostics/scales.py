"""On which scale should the response be modelled?"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from saekit.diagnostics.regression_data import SURVEY, as_table, refuse_for_survey
from saekit.diagnostics.residual_checks import residuals_by_level
from saekit.diagnostics.screening import poverty_lines
from saekit.errors import SaekitError, silently
from saekit.estimates import Estimates
from saekit.estimators.fay_herriot import fay_herriot
from saekit.estimators.nested_error import nested_error
from saekit.inputs.columns import numbers
from saekit.inputs.formula import parse_formula
from saekit.inputs.survey import Survey
from saekit.models.nested_model import NestedErrorModel


def transforms(
    formula: str,
    data: Survey | pd.DataFrame,
    *,
    area: str | None = None,
    poverty_line: float | str | None = None,
    direct: Estimates | None = None,
    variance: str | None = None,
    se: str | None = None,
) -> pd.DataFrame:
    """Fit the model on each scale that it offers, and compare the fits.

    Parameters
    ----------
    formula, data, area, direct, variance, se
        As for `saekit.nested_error` with a survey, and `saekit.fay_herriot` with a table of areas.
    poverty_line : number or str, optional
        With a survey, adds the poverty rate that each model implies for the surveyed people,
        ``model_headcount``. It should be close to ``survey_headcount``.

    Returns
    -------
    DataFrame
        A row per ``transform``, with the ``skewness`` and ``kurtosis`` of the household residuals,
        or of the areas'; a normal law has 0 and 3. The ``chosen`` one has the lowest ``bic`` for a
        survey, and the highest Shapiro-Wilk statistic for areas. ``problem`` says why a scale
        cannot be used.
    """
    precision: dict[str, Any] = {"direct": direct, "variance": variance, "se": se}
    if isinstance(data, Survey):
        refuse_for_survey({name: value for name, value in precision.items() if value is not None})
        if area is None:
            raise SaekitError('Name the column of area codes, such as area="municipality".')
        parsed = parse_formula(formula)
        line = [poverty_line] if isinstance(poverty_line, str) else []
        survey = data.complete([parsed.response, area, *parsed.columns, *line], area=area)
        lines = None if poverty_line is None else poverty_lines(poverty_line, survey.data, SURVEY)
        names, judge = ["none", "log", "log_shift", "box_cox"], "bic"
        describe: Any = partial(_household_scale, formula, survey, area, lines)
    else:
        if poverty_line is not None:
            raise SaekitError("poverty_line goes with a Survey, not with a table of areas.")
        names, judge = ["none", "log", "arcsine"], "shapiro"
        describe = partial(_area_scale, formula, as_table(data), {"area": area, **precision})
    rows = []
    for name in names:
        try:
            with silently():
                rows.append({"transform": name, **describe(name), "problem": ""})
        except SaekitError as error:
            if name == "none":  # the fault is then in the input, not in the scale
                raise
            rows.append({"transform": name, "problem": str(error)})
    table = pd.DataFrame(rows)
    best = table[judge].idxmin() if judge == "bic" else table[judge].idxmax()
    table.insert(1, "chosen", table.index == best)
    return table


def _shape(values: np.ndarray) -> dict[str, float]:
    return {"skewness": stats.skew(values), "kurtosis": stats.kurtosis(values, fisher=False)}


def _area_scale(formula: str, areas: pd.DataFrame, options: dict, name: str) -> dict[str, float]:
    result = fay_herriot(formula, areas, transform=name, n_simulations=0, **options)
    values = residuals_by_level(result)["area"].values
    shapiro, p = stats.shapiro(values)
    return _shape(values) | {"shapiro": shapiro, "p_value": p}


def _household_scale(
    formula: str, survey: Survey, area: str, lines: Any, name: str
) -> dict[str, float]:
    transform = None if name == "none" else name
    model = nested_error(formula, survey, area=area, transform=transform, method="ml")
    scale, welfare = model.transform, numbers(survey.data, model.design.formula.response, SURVEY)
    assert model.fit.loglik is not None
    loglik = model.fit.loglik
    if transform is not None:
        # The Jacobian makes this the likelihood of welfare itself, which every scale shares.
        logs = np.log((welfare + scale.shift) / scale.unit)
        loglik += (scale.power - 1) * logs.sum() - len(logs) * np.log(scale.unit)
    parameters = len(model.fit.beta) + len(model.variances) + (name in ("log_shift", "box_cox"))
    row = {
        "shift": scale.shift,
        "power": scale.power,
        "bic": parameters * np.log(len(welfare)) - 2 * loglik,
        **_shape(residuals_by_level(model)["household"].values),
    }
    return row if lines is None else row | _headcounts(model, welfare, lines)


def _headcounts(model: NestedErrorModel, welfare: np.ndarray, lines: Any) -> dict[str, float]:
    people = model.survey.weights * model.survey.sizes
    gaps = model.transform.forward(lines) - model.sample.x @ model.fit.beta
    chances = stats.norm.cdf(gaps / np.sqrt(model.fit.components.sum()))
    return {
        "model_headcount": np.average(chances, weights=people),
        "survey_headcount": np.average(welfare < lines, weights=people),
    }
