"""Point out values that are read as written but may not be meant so: 9999, 'tin.', totals."""

import math
import sys
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd

from saekit.core import limits
from saekit.core.messages import counted, listing
from saekit.data.readers.source import Notices

_NINES = [10**digits - 1 for digits in range(2, 11)]
_NEGATIVE = [-9, -88, -98, -888, -998, *(-nines for nines in _NINES[:5])]
_CANDIDATES = [*_NINES, *_NEGATIVE]
_NEAR = 10


@dataclass
class _Sums:
    """Enough of a column to tell whether its largest value is the total of the rest."""

    total: float = 0
    largest: float = 0
    positive: int = 0
    signed: bool = False

    def add(self, values: np.ndarray, low: float, high: float) -> None:
        self.signed = self.signed or low < 0
        if not self.signed and high > 0:
            self.largest = max(self.largest, float(high))
            total = values.sum(dtype=float)
            self.total += np.nansum(values) if np.isnan(total) else total
            self.positive += int(np.count_nonzero(values[:1000] > 0))

    def has_total(self) -> bool:
        beyond_chance = not self.signed and self.positive > 4 and 50 <= self.largest < math.inf
        return beyond_chance and math.isclose(self.total, 2 * self.largest, rel_tol=1e-6)


class Watch:
    """Looks at each block of the converted columns, and reports at the end."""

    def __init__(self) -> None:
        self._count: dict[str, Counter[int]] = defaultdict(Counter)
        self._around: dict[str, Counter[int]] = defaultdict(Counter)
        self._sums: dict[str, _Sums] = defaultdict(_Sums)
        self._categories: dict[str, set[str]] = defaultdict(set)

    def add(self, column: str, values: object) -> None:
        if isinstance(values, pd.Categorical):
            if len(self._categories[column]) <= limits.MAX_CATEGORIES:
                self._categories[column].update(values.categories[: limits.MAX_CATEGORIES + 1])
        elif isinstance(values, np.ndarray) and len(values):
            self._add_numbers(column, values)

    def report(self, source: str, notices: Notices) -> None:
        self._report_sentinels(source, notices)
        self._report_spellings(source, notices)
        if totals := [column for column, sums in self._sums.items() if sums.has_total()]:
            notices.add(
                f"In {source}, one row's value of {listing(totals)} is the sum of all the others. "
                "The row was kept. If it is a total, remove it, or everything is counted twice."
            )

    def _add_numbers(self, column: str, values: np.ndarray) -> None:
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        self._sums[column].add(values, low, high)
        for candidate in _CANDIDATES:
            if low <= candidate <= high and (count := int(np.count_nonzero(values == candidate))):
                self._count[column][candidate] += count
                self._around[column][candidate] += _genuine_around(values, candidate)

    def _report_spellings(self, source: str, notices: Notices) -> None:
        texts = {}
        for column, known in self._categories.items():
            for text in sorted(known):
                if (bare := text.rstrip(".,;")) != text and bare in known:
                    texts[column] = (
                        f"Column '{column}' of {source} has both '{bare}' and '{text}', which "
                        "count as two categories. If they are one, correct the file."
                    )
        notices.add_by_column(texts, f"of {source} seem to spell a category in two ways")

    def _report_sentinels(self, source: str, notices: Notices) -> None:
        """A candidate is suspect when it outnumbers the genuine values around it."""
        texts = {}
        for column, counts in self._count.items():
            around = self._around[column]
            if suspects := sorted(value for value in counts if counts[value] > around[value]):
                rows = counted(sum(counts[value] for value in suspects), "row")
                texts[column] = (
                    f"Column '{column}' of {source} has {listing(suspects)} in {rows}, which "
                    "often stands for 'no answer' but was kept as a number. If it is missing, "
                    f"give missing_values={{'{column}': {suspects}}}."
                )
        notices.add_by_column(texts, f"of {source} hold values that often mean 'no answer'")


def _genuine_around(values: np.ndarray, candidate: int) -> int:
    """How many other values make the candidate believable."""
    if abs(candidate) > 99:
        # The codes just short of it, such as 9998, are of the same family and prove nothing.
        distance = abs(candidate) - np.sign(candidate) * values
        near = (np.abs(distance) <= _NEAR) & ~np.isin(distance, (0, 1, 2))
        return int(np.count_nonzero(near))
    # Short ones are common as real ages and changes: any other value on their side clears them.
    others = values[(values > 50) if candidate > 0 else (values < 0)]
    return 0 if np.isin(others, [97, 98, *_CANDIDATES]).all() else sys.maxsize
