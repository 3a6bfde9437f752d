"""The broad area ratio estimator and the synthetic estimator (ADB 2020, chapter 4)."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from saekit.core.estimates import Estimates
from saekit.core.indicators import IndicatorNames, PovertyLines, resolve_indicators
from saekit.core.origin import recorded
from saekit.data.survey import Survey
from saekit.methods.synthetic.borrowing import SyntheticModel


@recorded
def bare(
    survey: Survey,
    outcome: str,
    areas: pd.DataFrame,
    *,
    area: str,
    population: str,
    broad_area: str | None = None,
    classes: str | Sequence[str] | None = None,
    class_counts: Mapping[Any, str] | None = None,
    divide_by: str = "estimated",
    levels: str | Sequence[str] | None = None,
    indicators: IndicatorNames = None,
    poverty_line: PovertyLines = None,
) -> Estimates:
    """The broad area ratio estimator: each small area takes the rate of its broad area.

    Parameters
    ----------
    survey : Survey
        If it lacks the ``area`` column it must have ``broad_area``, and the error then leaves
        out the bias.
    outcome : str
        The survey column to summarise.
    areas : DataFrame
        A row per area, sampled or not.
    area, population : str
        The columns of ``areas`` with the codes and the number of people or units.
    broad_area : str, optional
        The column of ``areas`` whose groups the survey estimates well, such as the province.
        The default is the whole country.
    classes : str or list of str, optional
        Survey columns, such as age group and sex. Each class then gets its own rate. ``areas``
        must have a row per area and class, with these columns, unless ``class_counts`` is given.
    class_counts : dict, optional
        The column of ``areas`` that counts each class: ``{1: "urban_people", 0: "rural_people"}``.
    divide_by : {"estimated", "known"}
        A rate is the survey's total over its own estimate of the population, which is steadier;
        or over the known population, so that areas add up to the direct total.
    levels : list of str, optional
        Columns of ``areas`` to add the estimates up to.
    indicators, poverty_line
        As for `direct`, except the median, the Gini coefficient and your own functions.

    Returns
    -------
    Estimates
        The error includes the squared bias, averaged over areas. ``.details["error"]`` has the
        two parts, and ``.details["rates"]`` the rates that were applied.

    Examples
    --------
    >>> sae.bare(survey, "income", areas, area="municipality", population="population",
    ...          broad_area="province", poverty_line=12_000)
    """
    model = SyntheticModel(
        survey,
        outcome,
        areas,
        resolve_indicators(indicators, poverty_line),
        area=area,
        population=population,
        levels=levels,
        broad_area=broad_area,
        classes=classes,
        class_counts=class_counts,
        measure=None,
        divide_by=divide_by,
    )
    return _estimates(model, "bare")


@recorded
def synthetic(
    survey: Survey,
    outcome: str,
    areas: pd.DataFrame,
    *,
    area: str,
    population: str,
    classes: str | Sequence[str] | None = None,
    class_counts: Mapping[Any, str] | None = None,
    measure: str | None = None,
    broad_area: str | None = None,
    divide_by: str = "estimated",
    levels: str | Sequence[str] | None = None,
    indicators: IndicatorNames = None,
    poverty_line: PovertyLines = None,
) -> Estimates:
    """Share each class's survey total among the areas, by how much of that class each has.

    Parameters
    ----------
    survey, outcome, areas, area, population, classes, class_counts, broad_area, divide_by
        As for `bare`.
    measure : str, optional
        The amount to share by, such as hectares of farmland; the default is the population. It
        is a column of the survey, and of ``areas`` too unless ``class_counts`` names the columns
        that hold each class's amount. ``areas`` holds totals. If the survey has a ``size``, its
        column is a value per person, like the outcome.
    levels, indicators, poverty_line
        As for `bare`.

    Returns
    -------
    Estimates
        With the same errors and details as `bare`.

    Examples
    --------
    >>> sae.synthetic(survey, "income", areas, area="municipality", population="population",
    ...               classes="urban", class_counts={1: "population_urban", 0: "population_rural"})
    """
    model = SyntheticModel(
        survey,
        outcome,
        areas,
        resolve_indicators(indicators, poverty_line),
        area=area,
        population=population,
        levels=levels,
        broad_area=broad_area,
        classes=classes,
        class_counts=class_counts,
        measure=measure,
        divide_by=divide_by,
    )
    return _estimates(model, "synthetic")


def _estimates(model: SyntheticModel, method: str) -> Estimates:
    inputs, blocks, rates = model.inputs, [], []
    for indicator in inputs.indicators:
        fit = model.fit(indicator)
        rates.append(model.class_rates(indicator, fit))
        for depth, level in enumerate(inputs.counts.levels):
            figures = fit.means[depth], fit.variances[depth], fit.squared_biases[depth]
            unseen = model.unseen_variance(level, fit.variances[depth])
            blocks.append(inputs.rows(depth, indicator, *figures, model.df(level), unseen))
    return inputs.finish(blocks, method, {"rates": pd.concat(rates, ignore_index=True)})
