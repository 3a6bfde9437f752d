"""From the census's cells to the groups of every level."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from saekit.engine.grouping import SOURCE, GroupedCensus
from saekit.engine.measures import Measures
from saekit.indicators import Indicator
from saekit.inputs.codes import NATIONAL, factorize, hierarchy


class Levels:
    """Every area, then the groups of each level, then the country; each a set of cells."""

    def __init__(self, census: GroupedCensus) -> None:
        reading, cells = census.reading, census.cell_codes
        self.hierarchy = hierarchy(cells, reading.area, reading.levels, SOURCE)
        groupings = {
            name: factorize(cells, name, SOURCE) for name in (reading.area, *reading.levels)
        }
        groupings[NATIONAL] = (np.zeros(len(cells), dtype=int), np.array([NATIONAL]))
        self.groups = pd.DataFrame(
            [(level, code) for level, (_, codes) in groupings.items() for code in codes],
            columns=["level", "area"],
        )
        cell = np.arange(len(cells))
        self.membership = sparse.vstack(
            [
                sparse.csr_array((np.ones(len(cell)), (index, cell)))
                for index, _ in groupings.values()
            ]
        ).tocsr()
        self.people: np.ndarray = self.membership @ census.cell_people

    def cells_of(self, group: int) -> np.ndarray:
        return self.membership.indices[slice(*self.membership.indptr[group : group + 2])]

    def values(
        self, sums: np.ndarray, measures: Measures, indicators: Sequence[Indicator]
    ) -> dict[str, np.ndarray]:
        """Each additive indicator as groups by replicates, from measures by cells by replicates."""
        return {
            indicator.name: (self.membership @ sums[measures.position(indicator)])
            / (1 if indicator.summed else self.people[:, None])
            for indicator in indicators
            if indicator.additive
        }
