"""The sums over households from which every additive indicator follows."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from saekit.engine.laws import Law
from saekit.indicators import FGT_ORDER, Indicator, Line
from saekit.models.transforms import Transform

# Above the relative error of a line stored in float32, and of the trip to the model's scale.
_ROUNDING = 1e-7


@dataclass(frozen=True)
class Measures:
    """Welfare if wanted, then for each poverty line the powers 0 to ``order`` of the shortfall."""

    transform: Transform
    welfare: bool
    orders: Mapping[Line, int]

    @classmethod
    def needed_for(cls, indicators: Iterable[Indicator], transform: Transform) -> "Measures":
        welfare, orders = False, dict[Line, int]()
        for indicator in indicators:
            if indicator.line is not None:
                order = FGT_ORDER[indicator.base]
                orders[indicator.line] = max(order, orders.get(indicator.line, 0))
            elif indicator.additive:
                welfare = True
        return cls(transform, welfare, orders)

    def __len__(self) -> int:
        return self.welfare + sum(order + 1 for order in self.orders.values())

    def position(self, indicator: Indicator) -> int:
        """Which of the measures an additive indicator is the mean or total of."""
        if indicator.line is None:
            return 0
        earlier = list(self.orders)[: list(self.orders).index(indicator.line)]
        before = sum(self.orders[line] + 1 for line in earlier)
        return self.welfare + before + FGT_ORDER[indicator.base]

    def expected(
        self, law: Law, mu: np.ndarray, sd: np.ndarray, lines: Mapping[Line, np.ndarray]
    ) -> list[np.ndarray]:
        """Each measure's expectation for households (rows) in replicates (columns)."""
        values = [law.mean(mu, sd, self.transform)] if self.welfare else []
        for name, order in self.orders.items():
            line = lines[name][:, None].astype(np.float64) if isinstance(name, str) else name
            values += law.shortfalls(mu, sd, line, self.transform, order)
        return values

    def sums(
        self, y: np.ndarray, size: Any, lines: Mapping[Line, np.ndarray], *, reported: bool = False
    ) -> np.ndarray:
        """Each measure for known ``y``, added over households: ``size @ measure``.

        ``size`` is a vector, or a sparse matrix with a row for each sum. ``reported`` welfare is
        often a round number, as is the line; one that equals its line is not poor.
        """
        welfare = self.transform.inverse(y)
        sums = [size @ welfare] if self.welfare else []
        for name, order in self.orders.items():
            # Dividing the sizes by the line, not the shortfalls, saves a pass over the replicates.
            line: Any = lines[name] if isinstance(name, str) else name
            column = line[:, None] if isinstance(name, str) else line
            shortfall = column - welfare
            poor = (shortfall > (_ROUNDING * abs(column) if reported else 0)).astype(y.dtype)
            sums.append(size @ poor)
            if order >= 1:
                shortfall *= poor  # several times faster than a maximum with 0
                sums.append((size / line) @ shortfall)
            if order == 2:
                sums.append((size / line**2) @ np.square(shortfall, out=shortfall))
        return np.array(sums)
