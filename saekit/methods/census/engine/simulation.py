"""Simulated populations of one area, a tile of households and replicates at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from saekit.core.indicators import Indicator, sorted_gini, sorted_median
from saekit.core.linalg import by_group
from saekit.methods.census.engine.households import Households, Measures
from saekit.methods.census.laws import NORMAL
from saekit.methods.census.scenario import Scenario

# Smaller tiles fit the cache better, but the threads then queue for the interpreter.
_TILE = 2**18
_SORTED = {"gini": sorted_gini, "median": sorted_median}
_SORTED_TILE = 2**16


@dataclass(frozen=True, eq=False)
class Tile:
    """Some households of one cell, in every replicate."""

    rows: slice
    cell: int
    mu: np.ndarray  # x'beta and the effects
    sd: np.ndarray
    y: np.ndarray


def simulate(
    households: Households, scenario: Scenario, rng: np.random.Generator
) -> Iterator[Tile]:
    """Draw the area's population in each replicate, on the model's scale, in float32."""
    usual = scenario.betas[:, 0]
    changes = scenario.betas - usual[:, None]
    location, donor = scenario.draw_location(rng)
    location = (location + households.encoding.centre @ changes).astype(np.float32)
    changes = changes.astype(np.float32) if changes.any() else None
    index = households.index(usual).astype(np.float32)[:, None]
    cluster = households.cluster
    if scenario.group_variance:
        group = households.groups()
        shape = (group.max() + 1, scenario.count)
        group_effects = NORMAL.draw(rng, shape) * np.float32(np.sqrt(scenario.group_variance))
    linked, all_sd = households.linked, scenario.spread.of_households(households)
    band = np.zeros(0, int) if scenario.bands is None else scenario.bands.of(households.index)
    for cell, rows in _tiles(households.cell, max(_TILE // scenario.count, 1)):
        mu = location.take(cluster[rows], axis=0)
        mu += index[rows]
        if changes is not None:
            mu += households.centred[rows] @ changes
        if scenario.group_variance:
            mu += group_effects[group[rows]]
        if scenario.bands is not None:
            y = scenario.bands.draw(rng, band[rows], scenario.count)
        elif scenario.donors is None or donor is None:
            y = scenario.household_law.draw(rng, mu.shape)
        else:
            y = scenario.donors.draw_errors(rng, donor[cluster[rows]])
        sd = scenario.spread.of_rows(households, rows, all_sd)
        y *= sd.astype(np.float32, copy=False)
        y += mu
        if scenario.observed is not None:
            here = (linked >= rows.start) & (linked < rows.stop)
            y[linked[here] - rows.start] = scenario.observed[here]
        yield Tile(rows, cell, mu, sd, y)


def _tiles(cell: np.ndarray, step: int) -> Iterator[tuple[int, slice]]:
    edges = np.searchsorted(cell, np.arange(cell[-1] + 2)).tolist()
    for number, (first, end) in enumerate(zip(edges, edges[1:], strict=False)):
        for start in range(first, end, step):
            yield number, slice(start, min(start + step, end))


@dataclass(frozen=True, eq=False)
class Simulated:
    """Sums over simulated populations. Replicates run along the last axis."""

    sums: np.ndarray  # measures by cells
    smeared: np.ndarray | None  # the same, with household errors averaged out
    poor: np.ndarray | None  # poor people by class


def simulated_sums(
    households: Households,
    scenario: Scenario,
    rng: np.random.Generator,
    *,
    measures: Measures,
    smear: bool = False,
    count_poor: Indicator | None = None,
) -> Simulated:
    """Simulate the area and add up the measures."""
    sums = np.zeros((len(measures), households.cells, scenario.count))
    smeared = np.zeros_like(sums) if smear else None
    poor = np.zeros((households.classes, scenario.count), np.float32) if count_poor else None
    households = households.expanded()[0]
    for tile in simulate(households, scenario, rng):
        size = households.size[tile.rows]
        lines = {name: line[tile.rows] for name, line in households.lines.items()}
        sums[:, tile.cell] += measures.sums(tile.y, size, lines)
        if smeared is not None:
            values = measures.expected(scenario.household_law, tile.mu, tile.sd, lines)
            smeared[:, tile.cell] += [size @ value for value in values]
        if poor is not None and count_poor is not None:
            add = by_group(size, households.class_[tile.rows], households.classes).T
            only = Measures.needed_for([count_poor], measures.transform)
            poor += only.sums(tile.y, add, lines)[0]
    return Simulated(sums, smeared, poor)


def simulated_people(
    households: Households,
    scenario: Scenario,
    rng: np.random.Generator,
    *,
    replicates: np.ndarray,
    resample: bool,
) -> list[np.ndarray]:
    """For each cell of an area, replicates by households of packed welfare and size.

    Welfare is the upper half of a 64-bit word and size the lower. Read as float64, the words
    sort by welfare and carry their sizes along, several times faster than an argsort.

    With ``resample``, the units of a census sample get random weights that vary as much as another
    sample would, which puts its sampling error into the indicators.
    """
    rows, (households, row) = households, households.expanded()
    scenario = scenario.replicates(replicates)
    halves = np.empty((scenario.count, len(households), 2), dtype="<f4")
    halves[:, :, 0] = households.size
    if resample and rows.sampling:
        unit = rows.sampling_unit
        variance = np.full(unit.max() + 1, (unit.max() + 1) / max(unit.max(), 1))
        if rows.sampling == "households" and rows.weight.min() >= 1:
            variance *= np.maximum(1 - 1 / rows.weight, 1e-6)
        factors = rng.gamma(1 / variance, variance, (scenario.count, len(variance)))
        halves[:, :, 0] *= np.maximum(factors, 1e-9)[:, unit[row]]
    for tile in simulate(households, scenario, rng):
        halves[:, tile.rows, 1] = scenario.transform.inverse(tile.y).T
    edges = np.searchsorted(households.cell, np.arange(1, households.cells))
    return np.split(halves.view("<f8")[:, :, 0], edges, axis=1)


def statistics(cells: Sequence[np.ndarray], indicators: Sequence[Indicator]) -> np.ndarray:
    """Indicators by replicates, for the group made of these cells' `simulated_people`."""
    count = len(cells[0])
    values = np.empty((len(indicators), count))
    step = max(_SORTED_TILE // sum(cell.shape[1] for cell in cells), 1)
    for start in range(0, count, step):
        chosen = slice(start, start + step)
        packed = np.concatenate([cell[chosen] for cell in cells], axis=1)
        packed.sort(axis=1)
        halves = packed.view("<f4")
        size, welfare = halves[:, 0::2].astype(np.float64), halves[:, 1::2].astype(np.float64)
        for row, indicator in zip(values, indicators, strict=True):
            if indicator.function is None:
                row[chosen] = _SORTED[indicator.base](welfare, size)
            else:
                pairs = zip(welfare, size, strict=True)
                row[chosen] = [indicator.statistic(w.copy(), m.copy()) for w, m in pairs]
    return values
