"""Livingston's (2019) influence diagnostic: which covariate makes an area's estimate unusual?"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from saekit.diagnostics.oddities import surprises
from saekit.errors import SaekitError, choose, listing
from saekit.estimates import Estimates
from saekit.inputs.codes import factorize, unique_codes
from saekit.inputs.columns import numbers
from saekit.inputs.formula import INTERCEPT
from saekit.models.nested_model import NestedErrorModel

_TABLE = "the table of area means"

# Codes, coefficients, means with a column per coefficient, populations and groups.
Means = tuple[np.ndarray, pd.Series, np.ndarray, np.ndarray, np.ndarray]


def influence(
    source: Estimates | NestedErrorModel | pd.DataFrame,
    *,
    within: str | None = None,
    weighted: bool = True,
    coefficients: Mapping[str, float] | pd.Series | None = None,
    area: str | None = None,
    population: str | None = None,
) -> pd.DataFrame:
    """How far each covariate moves each area away from the others.

    The influence is the coefficient times the gap between the area's mean and that of the other
    areas, on the model's scale. It traces an odd estimate to its cause, which may be a coding
    error in the census. A town among villages stands out rightly, so ask someone who knows it.

    Parameters
    ----------
    source : Estimates, NestedErrorModel or DataFrame
        Estimates from a regression model; or a fitted model, for the survey's noisy means of the
        sampled areas; or your own table of means, with a row per area.
    within : str, optional
        A higher level, such as province. Each area is then compared with the rest of its own
        group. This localised form is the more sensitive.
    weighted : bool
        Weight the other areas by population, where that is known.
    coefficients, area, population
        Only with your own table: ``{column: coefficient}``, and the columns of codes and counts.

    Returns
    -------
    DataFrame
        A row per area and term, largest ``influence`` first, with the area's ``mean`` and that of
        the ``rest``; blank for an area alone in its group. ``surprise`` is how far the mean is from
        what the area's other covariates suggest, in robust standard deviations. Beyond 5 is rare
        in sound data. It needs 30 areas.

    Examples
    --------
    >>> sae.diagnostics.influence(poverty, within="province").head(10)
    """
    choose("weighted", weighted, (True, False))
    if isinstance(source, pd.DataFrame):
        means = _from_table(source, within, coefficients, area, population)
    elif coefficients is not None or area is not None or population is not None:
        raise SaekitError("coefficients, area and population go only with a table of area means.")
    elif isinstance(source, NestedErrorModel):
        means = _from_survey(source, within)
    elif isinstance(source, Estimates):
        means = census_means(source, within)
    else:
        raise SaekitError(
            "influence takes estimates, a fitted model or a table of area means; it was given a "
            f"{type(source).__name__}."
        )
    codes, beta, x, people, groups = means
    if not weighted or np.isnan(people).any():
        people = np.ones(len(codes))
    group = pd.factorize(groups)[0]
    sums = pd.DataFrame(x * people[:, None]).groupby(group).transform("sum").to_numpy()
    others = np.bincount(group, people)[group] - people
    rest = (sums - x * people[:, None]) / np.where(others > 0, others, np.nan)[:, None]
    table = pd.DataFrame(
        {
            "area": codes.repeat(len(beta)),
            **({} if within is None else {"group": groups.repeat(len(beta))}),
            "term": np.tile(beta.index, len(codes)),
            "coefficient": np.tile(beta, len(codes)),
            "mean": x.ravel(),
            "rest": rest.ravel(),
            "influence": ((x - rest) * beta.to_numpy()).ravel(),
            "surprise": surprises(x, beta, group, people).columns.ravel(),
        }
    )
    return table.sort_values("influence", key=np.abs, ascending=False, ignore_index=True)


def census_means(estimates: Estimates, within: str | None) -> Means:
    """The area means that a result keeps, with the coefficients of its model."""
    model, table = estimates.model, estimates.details.get("covariate_means")
    if model is None or table is None:
        raise SaekitError("These estimates do not come from a regression on covariates.")
    # The columns follow the coefficients; one called "area" or "population" has been renamed.
    table = table.dropna(subset=list(table.columns[2:]))
    beta, x = _slopes(model.coefficients["estimate"], table.iloc[:, 2:].to_numpy(float))
    groups = np.zeros(len(table))
    if within is not None:
        nesting = estimates.hierarchy.set_index(estimates.area)
        if within not in nesting:
            raise SaekitError(
                f"within names '{within}', which is not a level above '{estimates.area}'. "
                + (f"Use {listing(nesting)}." if len(nesting.columns) else "Estimate with levels=.")
            )
        groups = nesting.loc[table["area"], within].to_numpy()
    return table["area"].to_numpy(), beta, x, table["population"].to_numpy(float), groups


def _slopes(beta: pd.Series, x: np.ndarray) -> tuple[pd.Series, np.ndarray]:
    varying = np.asarray(beta.index != INTERCEPT)
    if not varying.any():
        raise SaekitError("The model has no covariates.")
    return beta[varying], x[:, varying]


def _from_survey(model: NestedErrorModel, within: str | None) -> Means:
    sample, survey = model.sample, model.survey
    weights = survey.weights * survey.sizes
    people = np.bincount(sample.area, weights)
    sums = pd.DataFrame(sample.x * weights[:, None]).groupby(sample.area).sum().to_numpy()
    beta, x = _slopes(model.coefficients["estimate"], sums / people[:, None])
    groups = np.zeros(len(people), dtype=object)
    if within is not None:
        index, labels = factorize(survey.data, within, "the survey")
        groups[sample.area] = labels[index]
        if (groups[sample.area] != labels[index]).any():
            raise SaekitError(f"within names '{within}', which cuts across '{model.area}'.")
    return np.asarray(sample.area_codes, dtype=object), beta, x, people, groups


def _from_table(
    table: pd.DataFrame,
    within: str | None,
    coefficients: Any,
    area: str | None,
    population: str | None,
) -> Means:
    if area is None or not isinstance(coefficients, Mapping | pd.Series) or not len(coefficients):
        raise SaekitError(
            "With a table of area means, name its column of codes with area= and give "
            "coefficients={column: coefficient}."
        )
    given = pd.Series(coefficients, name="coefficient").drop(INTERCEPT, errors="ignore")
    beta = pd.Series(numbers(given.to_frame(), "coefficient", "coefficients="), index=given.index)
    x = np.column_stack([numbers(table, name, _TABLE) for name in beta.index])
    people, groups = np.full(len(table), np.nan), np.zeros(len(table))
    if population is not None:
        people = numbers(table, population, _TABLE, sign="positive")
    if within is not None:
        index, labels = factorize(table, within, _TABLE)
        groups = labels[index]
    return unique_codes(table, area, _TABLE), beta, x, people, groups
