"""Telling codes that restart in each larger area from groups that rightly cut across areas.

Only the pattern of the codes is judged. A column's name says nothing: offices have hundreds of
words for a district. Groups are given as positions, with -1 for a blank.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import gammaln

_SERIAL = re.compile(r"(\D*)([0-9]+)")
# Of the names of towns, about one in ten belongs to several.
_FEW = 0.15


def split_groups(inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
    """The ``inner`` groups that lie in several ``outer`` ones."""
    known = (inner >= 0) & (outer >= 0)
    inner, outer = inner[known], outer[known]
    example = np.zeros(inner.max(initial=0) + 1, dtype=np.intp)
    example[inner] = outer
    return np.unique(inner[example[inner] != outer])


def count(groups: np.ndarray) -> int:
    return len(pd.unique(groups[groups >= 0]))


def mostly_split(inner: np.ndarray, outer: np.ndarray) -> bool:
    return 2 * len(split_groups(inner, outer)) > count(inner)


def cross(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether neither kind of group lies within the other."""
    return mostly_split(a, b) and mostly_split(b, a)


def nearly_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether only a few ``inner`` groups are split, as by namesakes or a slip in the coding."""
    split = len(split_groups(inner, outer))
    return 0 < split <= max(_FEW * count(inner), 1) and count(outer) > 2


def in_runs(groups: np.ndarray, slack: float = 1.2) -> bool:
    """Whether nearly every group's members follow one another, as those of a place do."""
    return bool(np.count_nonzero(np.diff(groups)) + 1 <= slack * count(groups))


def pairs(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """A group for each combination."""
    return pd.factorize((a.astype(np.int64) + 1) * (int(b.max()) + 2) + b)[0]


def is_serial(codes: Sequence[str] | np.ndarray) -> bool:
    """Whether these distinct codes count up from about 1, as "Ward 1" and "Ward 2" also do."""
    found = [match for code in codes if (match := _SERIAL.fullmatch(code))]
    if len(found) < max(len(codes), 3) or len({match[1] for match in found}) > 1:
        return False
    numbers = sorted(int(match[2]) for match in found)
    return numbers[0] <= 3 and numbers[len(numbers) // 2] <= 2 * len(numbers)


def staircase(rank: np.ndarray, outer: np.ndarray, *, unbroken: bool = False) -> bool:
    """Whether every ``outer`` group has the low codes, and only the larger ones have the high.

    ``rank`` is each code's place in natural order. The evidence is how seldom a group's codes,
    drawn at random, would all lie so low. ``unbroken`` also asks that hardly a code is skipped.
    """
    cells = pd.DataFrame({"rank": rank, "outer": outer})[outer >= 0].drop_duplicates()
    groups = cells.groupby("outer")["rank"]
    size, high, low = groups.size(), groups.max() + 1, groups.min()
    codes = int(rank.max()) + 1

    def surprise(room: pd.Series) -> float:
        ways = gammaln(codes + 1) - gammaln(codes - size + 1)
        return float((ways - gammaln(room + 1) + gammaln(room - size + 1)).sum())

    if unbroken and size.sum() < 0.9 * high.sum():
        return False
    return surprise(high) > max(1.5 * len(size) + 5, 3 * surprise(codes - low))


def repeats_for_each_member(sizes: np.ndarray) -> bool:
    """Whether a household size of 5 comes in runs of 5 rows, as in a file of persons."""
    starts = np.flatnonzero(np.diff(sizes, prepend=np.nan))
    size, length = sizes[starts], np.diff(starts, append=len(sizes))
    telling = size > 2
    return telling.sum() >= 20 and bool(np.mean(length[telling] % size[telling] == 0) > 0.8)
