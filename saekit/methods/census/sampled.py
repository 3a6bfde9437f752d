"""The sampling error of a census that is itself a sample, or a large survey.

An estimate is then the direct estimator applied to each household's prediction, so its variance
is the usual linearised one, with the predictions held fixed.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from saekit.core.indicators import Indicator
from saekit.core.messages import counted, listing, warn
from saekit.methods.census.country import Country, Values
from saekit.methods.census.engine.expectation import each_household
from saekit.methods.census.engine.grouping import Block
from saekit.methods.census.engine.households import Households, Measures
from saekit.methods.census.scenario import ByBlock

Predict = Callable[[Households, Any], Sequence[np.ndarray]]


def census_variance(country: Country, scenario: ByBlock) -> Values | None:
    """The variance of each additive indicator under one scenario; None for a whole census."""
    measures = Measures.needed_for(country.indicators, scenario.transform)
    positions = {one: measures.position(one) for one in country.indicators if one.additive}
    predict = partial(each_household, measures=measures)
    return sampling_variance(country, predict, scenario.at, positions)


def sampling_variance(
    country: Country,
    predict: Predict,
    at: Callable[[Block], Any],
    measures: Mapping[Indicator, int],
) -> Values | None:
    """Each indicator's variance in every group, or None for a whole census.

    ``predict(households, at(block))`` gives the measures of each household, and ``measures``
    says which of them each indicator is the mean or total of.
    """
    levels, census = country.levels, country.census
    if census.sampling is None:
        return None
    if not measures:
        return Values()
    groups = np.array([np.flatnonzero(levels.level == n)[levels.group_of(n)] for n in levels.names])
    calls = (
        (b, own, partial(_moments, own, predict, at(b), groups[:, b.cells], census.strata(b, own)))
        for b, own in census.each_block()
    )
    parts = dict(country.work_through(calls, "Sampling error of the census"))
    sums = pd.concat(parts[block] for block in census.blocks).groupby(["group", "stratum"]).sum()
    group, stratum = (sums.index.get_level_values(key).to_numpy() for key in ("group", "stratum"))

    whole = sums.loc[len(levels) - 1].loc[stratum]  # the country's row for each one's stratum
    n, units = whole["units"].to_numpy(), np.bincount(group, sums["units"])
    # Residuals from a group's own mean run low where it has few units, whatever the strata.
    fewest = np.minimum(np.where(n > 1, n, np.inf), units[group])
    scale = 1 + 1 / np.maximum(fewest - 1, 1)
    if census.sampling == "households" and census.lowest_weight >= 1:
        scale *= np.maximum(1 - n / whole["weight"].to_numpy(), 0)
    lonely = units < 2
    variances = Values()
    for one, k in measures.items():
        mean = np.bincount(group, sums[f"h{k}"]) / levels.population
        ratio = 0 if one.summed else mean[group]
        total = sums[f"h{k}"] - ratio * sums["people"]
        squares = sums[f"hh{k}"] - 2 * ratio * sums[f"hn{k}"] + ratio**2 * sums["nn"]
        variance = np.bincount(group, scale * (squares - (n > 1) * total**2 / n))
        variance = np.maximum(variance, 0) / levels.population**2
        for level in set(levels.level[lonely]):
            # One unit shows no variance, so it takes that of a unit in the level's other groups.
            others = (levels.level == level) & ~lonely
            usual = (variance * units)[others].mean() if others.any() else np.nan
            variance[(levels.level == level) & lonely] = usual
        variances[one.name] = variance * levels.population ** (2 if one.summed else 0)
    if lonely.any():
        warn(
            f"The census sample has only one of its {census.sampling} in "
            f"{counted(lonely.sum(), 'area')}: {listing(levels.code[lonely])}. Their sampling "
            "error is taken from the other areas.",
            code="census_lonely_unit",
            count=int(lonely.sum()),
        )
    return variances


def _moments(
    households: Households, predict: Predict, at: Any, groups: np.ndarray, strata: np.ndarray
) -> pd.DataFrame:
    """By group and stratum: sums over sampling units of their totals, squares and products."""
    size, tables = households.size.astype(np.float64), []
    totals = {f"h{k}": size * values for k, values in enumerate(predict(households, at))}
    rows = pd.DataFrame({"people": size, "weight": households.weight.astype(float), **totals})
    for group in groups[:, households.cell]:
        units = rows.groupby([group, strata, households.sampling_unit]).sum()
        people = units["people"]
        products = {"units": 1, "nn": people**2}
        for name in totals:
            products |= {f"h{name}": units[name] ** 2, f"hn{name[1:]}": units[name] * people}
        tables.append(units.assign(**products).groupby(level=[0, 1]).sum())
    return pd.concat(tables).rename_axis(["group", "stratum"])
