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

    x: np.ndarray
    z: np.ndarray | None
    size: np.ndarray
    lines: Mapping[Line, np.ndarray]
    cell: np.ndarray
    cluster: np.ndarray
    within: np.ndarray | None = None  # the variance of x'beta inside each bin, by replicate

    @classmethod
    def each(cls, households: Households, measures: Measures) -> "Units":
        lines = {name: line for name, line in households.lines.items() if name in measures.orders}
        size = households.size.astype(np.float64)
        size[households.linked] = 0
        places = (households.cell, households.cluster)
        return cls(households.x, households.z, size, lines, *places)

    def binned(self, scenario: Scenario) -> "Units":
        """Merge households that all the replicates treat nearly alike, if the scenario allows.

        A bin stands at its mean covariates. The spread of x'beta inside the bins is added to the
        variance, which leaves an error of the third order in the width.
        """
        if scenario.bin_by is None:
            return self
        sampled = scenario.shrinkage.max(axis=1)[self.cluster] > 0
        keys = [
            np.where(sampled, self.cluster, -1),
            self.x @ scenario.bin_by / INDEX_WIDTH,
            *(np.log(line) / LINE_WIDTH for line in self.lines.values()),
            *([] if scenario.bands is None else [scenario.bands.of(self.x)]),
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
        average = by_group(shares, key, len(size)).T
        member = np.empty(len(size), dtype=np.intp)
        member[key] = np.arange(len(key))
        # One copy with each household's values together serves both steps, which go row by row.
        deviations = np.array(self.x, order="C")
        x = average @ deviations
        deviations -= x.take(key, axis=0)
        deviations, betas = deviations.astype(np.float32), scenario.betas.astype(np.float32)
        within = np.zeros((len(size), betas.shape[1]), dtype=np.float32)
        step = max(8 * _TILE // betas.shape[1], 1)
        for start in range(0, len(key), step):
            rows = slice(start, start + step)
            spread = deviations[rows] @ betas
            add = by_group(shares[rows].astype(np.float32), key[rows], len(size)).T
            within += add @ np.square(spread, out=spread)
        return Units(
            x=x,
            z=None,
            size=size,
            lines={name: average @ line for name, line in self.lines.items()},
            cell=self.cell[member],
            cluster=self.cluster[member],
            within=within,
        )


def expected_sums(households: Households, scenario: Scenario, measures: Measures) -> np.ndarray:
    """Measures by cells by replicates. Linked households count with their observed welfare."""
    sums = np.zeros((len(measures), households.cells, scenario.count))
    units = Units.each(households, measures).binned(scenario)
    location, location_variance = scenario.location()
    if (location_variance == location_variance[0]).all():
        location_variance = location_variance[:1]
    # A lone replicate is added row by row, with no tiles and no BLAS, whose rounding depends on a
    # row's position. An area then gets the same digits alone or in any batch.
    lone = scenario.count == 1
    step = len(units.size) if lone else max(_TILE // scenario.count, 1)
    for start in range(0, len(units.size), step):
        rows = slice(start, start + step)
        x, cluster = units.x[rows], units.cluster[rows]
        z = None if units.z is None else units.z[rows]
        unknown = location_variance if len(location_variance) == 1 else location_variance[cluster]
        if units.within is not None:
            unknown = unknown + units.within[rows]
        index = np.einsum("ij,jk", x, scenario.betas) if lone else x @ scenario.betas
        lines = {name: line[rows] for name, line in units.lines.items()}
        mu = index + location[cluster]
        values = household_means(scenario, measures, x, z, mu, unknown, lines)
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
    x: np.ndarray,
    z: np.ndarray | None,
    mu: np.ndarray,
    unknown: np.ndarray,
    lines: Mapping[Line, np.ndarray],
) -> list[np.ndarray]:
    """Each measure's expectation, given the mean of ``y`` and the variance of unknown effects."""
    sd, unknown, bands = scenario.spread.sd(x, z), unknown + scenario.group_variance, scenario.bands
    if bands is None:
        return measures.expected(scenario.household_law, mu, np.sqrt(sd**2 + unknown), lines)
    band, total = bands.of(x), np.zeros((len(measures), *mu.shape))
    for share, mean, variance in zip(bands.shares, bands.means, bands.variances, strict=True):
        spread = np.sqrt(sd**2 * variance[band] + unknown)
        total += share * np.array(measures.expected(NORMAL, mu + sd * mean[band], spread, lines))
    return list(total)


def each_household(households: Households, scenario: Scenario, measures: Measures) -> np.ndarray:
    """Measures by households: their expectations in the first replicate."""
    location, unknown = (values[households.cluster, :1] for values in scenario.location())
    mu = households.index(scenario.betas[:, 0])[:, None] + location
    means = household_means(
        scenario, measures, households.x, households.z, mu, unknown, households.lines
    )
    return np.array(means)[:, :, 0]
