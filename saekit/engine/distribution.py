"""Indicators that need a group's whole distribution: Gini, median and a user's function."""

from collections.abc import Sequence

import numpy as np

from saekit.engine.households import Records
from saekit.engine.scenarios import Scenario
from saekit.engine.simulation import simulate
from saekit.indicators import Indicator, sorted_gini, sorted_median
from saekit.models.transforms import Transform

_SORTED = {"gini": sorted_gini, "median": sorted_median}
_TILE = 2**16


def simulated_people(
    records: Records, scenario: Scenario, transform: Transform, rng: np.random.Generator
) -> list[np.ndarray]:
    """For each cell of an area, replicates by households of packed welfare and size.

    Welfare is the upper half of a 64-bit word and size the lower. Read as float64, the words
    sort by welfare and carry their sizes along, several times faster than an argsort.
    """
    households = records.households()
    halves = np.empty((scenario.count, len(households), 2), dtype="<f4")
    halves[:, :, 0] = households.size
    for tile in simulate(households, scenario, rng):
        halves[:, tile.rows, 1] = transform.inverse(tile.y).T
    edges = np.searchsorted(households.cell, np.arange(1, households.cells))
    return np.split(halves.view("<f8")[:, :, 0], edges, axis=1)


def statistics(cells: Sequence[np.ndarray], indicators: Sequence[Indicator]) -> np.ndarray:
    """Indicators by replicates, for the group made of these cells' `simulated_people`."""
    count = len(cells[0])
    values = np.empty((len(indicators), count))
    step = max(_TILE // sum(cell.shape[1] for cell in cells), 1)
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
