"""Expected poverty in one area, with no simulation: household by household, or in bins."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from saekit.core.indicators import Line
from saekit.core.linalg import by_group
from saekit.methods.census.engine.households import Households, Measures
from saekit.methods.census.laws import NORMAL
from saekit.methods.census.scenario import Scenario

# Bin widths: x'beta in household standard deviations, and the log of the poverty line.
INDEX_WIDTH = 0.2
LINE_WIDTH = 0.01
_TILE = 2**16


def adding(group: np.ndarray, weights: np.ndarray, groups: int) -> sparse.sparray | np.ndarray:
    """The matrix that adds weighted rows by group; for one group a plain row, which is quicker."""
    return by_group(weights, group, groups).T if groups > 1 else weights[None]


@dataclass(frozen=True, eq=False)
class Units:
    """Households, or bins of like households, whose welfare is unknown."""

    centred: np.ndarray  # their covariates, less the census's centre
    size: np.ndarray
    lines: Mapping[Line, np.ndarray]
    cell: np.ndarray
    cluster: np.ndarray
    sd: np.ndarray | None = None  # of their errors, unless it varies by both unit and replicate
    band: np.ndarray | None = None
    within: np.ndarray | None = None  # the variance of x'beta inside each bin, by replicate

    @classmethod
    def each(cls, households: Households, scenario: Scenario, measures: Measures) -> "Units":
        size = households.size.astype(np.float64)
        size[households.linked] = 0
        return cls(
            households.centred,
            size,
            {name: line for name, line in households.lines.items() if name in measures.orders},
            households.cell,
            households.cluster,
            scenario.spread.of_households(households),
            None if scenario.bands is None else scenario.bands.of(households.index),
        )

    def binned(self, households: Households, scenario: Scenario) -> "Units":
        """Merge households that all the replicates treat nearly alike, if the scenario allows.

        A bin stands at its mean covariates. The spread of x'beta inside the bins is added to the
        variance, which leaves an error of the third order in the width.
        """
        if scenario.bin_by is None:
            return self
        sampled = scenario.shrinkage.max(axis=1)[self.cluster] > 0
        keys = [
            np.where(sampled, self.cluster, -1),
            households.index(scenario.bin_by) / INDEX_WIDTH,
            *(np.log(line) / LINE_WIDTH for line in self.lines.values()),
            *([] if self.band is None else [self.band]),
        ]
        key = self.cell
        for part in keys:
            steps = np.floor(part - part.min()).astype(np.int64)
            if steps.any():
                key = pd.factorize(key * (steps.max() + 1) + steps)[0]
        key = pd.factorize(key)[0]
        size = np.bincount(key, self.size)
        shares = self.size / np.where(size > 0, size, 1)[key]
        # A bin of linked households has no size, but must still stand somewhere sensible.
        shares = np.where(size[key] > 0, shares, 1 / np.bincount(key)[key])
        average = by_group(shares.astype(np.float32), key, len(size)).T
        member = np.empty(len(size), dtype=np.intp)
        member[key] = np.arange(len(key))
        # One copy with each household's values together serves both steps, which go row by row.
        deviations, betas = np.array(self.centred, order="C"), scenario.betas.astype(np.float32)
        centred = average @ deviations
        deviations -= centred.take(key, axis=0)
        within = np.zeros((len(size), scenario.count), dtype=np.float32)
        step = max(8 * _TILE // scenario.count, 1)
        for start in range(0, len(key), step):
            rows = slice(start, start + step)
            spread = deviations[rows] @ betas
            add = by_group(shares[rows].astype(np.float32), key[rows], len(size)).T
            within += add @ np.square(spread, out=spread)
        lines = {name: np.bincount(key, shares * line) for name, line in self.lines.items()}
        band = None if self.band is None else self.band[member]
        places = (self.cell[member], self.cluster[member])
        return Units(centred, size, lines, *places, self.sd, band, within)


def expected_sums(households: Households, scenario: Scenario, measures: Measures) -> np.ndarray:
    """Measures by cells by replicates. Linked households count with their observed welfare."""
    sums = np.zeros((len(measures), households.cells, scenario.count))
    units = Units.each(households, scenario, measures).binned(households, scenario)
    location, location_variance = scenario.location()
    if (location_variance == location_variance[0]).all():
        location_variance = location_variance[:1]
    # A lone replicate is added row by row, with no tiles and no BLAS, whose rounding depends on a
    # row's position. An area then gets the same digits alone or in any batch.
    lone = scenario.count == 1 and units.within is None
    step = len(units.size) if lone else max(_TILE // scenario.count, 1)
    for start in range(0, len(units.size), step):
        rows = slice(start, start + step)
        cluster = units.cluster[rows]
        if lone:
            index = households.index(scenario.betas[:, 0])[:, None]
        else:
            index = (units.centred[rows] + households.encoding.centre) @ scenario.betas
        unknown = location_variance if len(location_variance) == 1 else location_variance[cluster]
        values = household_means(
            scenario,
            measures,
            index + location[cluster],
            unknown if units.within is None else unknown + units.within[rows],
            scenario.spread.of_rows(households, rows, units.sd),
            None if units.band is None else units.band[rows],
            {name: line[rows] for name, line in units.lines.items()},
        )
        cell, size = units.cell[rows], units.size[rows]
        if lone:
            sums[:, :, 0] += [np.bincount(cell, size * v[:, 0], households.cells) for v in values]
        else:
            add = adding(cell, size, households.cells)
            sums += [add @ value for value in values]
    if len(linked := households.linked):
        assert scenario.observed is not None
        size = households.size[linked].astype(np.float64)
        add = by_group(size, households.cell[linked], households.cells).T
        lines = {name: line[linked] for name, line in households.lines.items()}
        sums += measures.sums(scenario.observed, add, lines, reported=True)
    return sums


def household_means(
    scenario: Scenario,
    measures: Measures,
    mu: np.ndarray,
    unknown: np.ndarray,
    sd: np.ndarray,
    band: np.ndarray | None,
    lines: Mapping[Line, np.ndarray],
) -> list[np.ndarray]:
    """Each measure's expectation, for households (rows) in replicates (columns).

    ``y`` is ``mu``, plus effects of ``unknown`` variance, plus ``sd`` times an error.
    """
    unknown, bands = unknown + scenario.group_variance, scenario.bands
    if bands is None:
        return measures.expected(scenario.household_law, mu, np.sqrt(sd**2 + unknown), lines)
    total = np.zeros((len(measures), *mu.shape))
    for share, mean, variance in zip(bands.shares, bands.means, bands.variances, strict=True):
        spread = np.sqrt(sd**2 * variance[band] + unknown)
        total += share * np.array(measures.expected(NORMAL, mu + sd * mean[band], spread, lines))
    return list(total)


def each_household(households: Households, scenario: Scenario, measures: Measures) -> np.ndarray:
    """Measures by households: their expectations in the first replicate."""
    location, unknown = (values[households.cluster, :1] for values in scenario.location())
    mu = households.index(scenario.betas[:, 0])[:, None] + location
    units = Units.each(households, scenario, measures)
    sd = scenario.spread.of_rows(households, slice(None), units.sd)
    return np.array(household_means(scenario, measures, mu, unknown, sd, units.band, units.lines))[
        ..., 0
    ]
