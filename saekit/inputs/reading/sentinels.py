"""Point out numbers such as 9999 and -99, which questionnaires use for 'no answer'."""

import sys
from collections import Counter, defaultdict

import numpy as np

from saekit.errors import counted, listing
from saekit.inputs.reading.source import Notices

_NINES = [10**digits - 1 for digits in range(2, 11)]
_NEGATIVE = [-9, -88, -98, -888, -998, *(-nines for nines in _NINES[:5])]
_CANDIDATES = [*_NINES, *_NEGATIVE]
_NEAR = 10


class SentinelWatch:
    """A candidate is suspect when it outnumbers the genuine values around it."""

    def __init__(self) -> None:
        self._count: dict[str, Counter[int]] = defaultdict(Counter)
        self._around: dict[str, Counter[int]] = defaultdict(Counter)

    def add(self, column: str, values: np.ndarray) -> None:
        if not len(values):
            return
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        for candidate in _CANDIDATES:
            if low <= candidate <= high and (count := int(np.count_nonzero(values == candidate))):
                self._count[column][candidate] += count
                self._around[column][candidate] += _genuine_around(values, candidate)

    def report(self, source: str, notices: Notices) -> None:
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
