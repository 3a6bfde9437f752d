"""The census households of one area, in an order that does not depend on the file's."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from saekit.indicators import Line

# The first rows of a stored household are integers; the rest are float32.
CLASS, CLUSTER, GROUP, LINK, SIZE = range(5)
FIRST_COVARIATE = 5


@dataclass(frozen=True, eq=False)
class Encoding:
    """What the stored words after `SIZE` mean: covariates, then alpha covariates, then lines."""

    centre: np.ndarray  # taken off the covariates, so that float32 keeps their differences
    z_centre: np.ndarray
    line_columns: tuple[str, ...]

    @property
    def x_rows(self) -> slice:
        return slice(FIRST_COVARIATE, FIRST_COVARIATE + len(self.centre))

    @property
    def z_rows(self) -> slice:
        return slice(self.x_rows.stop, self.x_rows.stop + len(self.z_centre))

    @property
    def height(self) -> int:
        return self.z_rows.stop + len(self.line_columns)


@dataclass(frozen=True, eq=False)
class Records:
    """One area's stored words, as they travel to a worker."""

    words: np.ndarray
    encoding: Encoding
    cell_of_class: np.ndarray
    clusters: int
    invented_clusters: bool

    def households(self) -> "Households":
        """Sort by cell, cluster and content. Rows that still tie are interchangeable."""
        integers = self.words.view(np.int32)
        # Lines only break ties, so that asking for another line leaves the draws as they were.
        content = _digest(self.words[SIZE : self.encoding.z_rows.stop]) >> 24 << 24
        content += _digest(self.words[self.encoding.z_rows.stop :]) >> 40
        cell = self.cell_of_class[integers[CLASS]]
        place = cell * self.clusters + integers[CLUSTER]
        ties = integers[CLASS] * 2 + (integers[LINK] >= 0)
        keys = (ties, content, integers[GROUP], place)
        order = np.lexsort([digit for key in keys for digit in _digits(key)] or [place])
        words = self.words.take(order, axis=1)
        if self.invented_clusters:
            words.view(np.int32)[CLUSTER] = _invent_clusters(cell[order], self.clusters)
        return Households(words, self.encoding, cell[order], len(self.cell_of_class))


def _invent_clusters(cell: np.ndarray, count: int) -> np.ndarray:
    """Deal each cell's rows into its own share of the clusters, since a cell may be a place."""
    rows = np.bincount(cell)
    edges = np.rint(np.cumulative_sum(rows, include_initial=True) * count / len(cell)).astype(int)
    first, own = np.minimum(edges[:-1], count - 1), np.maximum(np.diff(edges), 1)
    return first[cell] + np.arange(len(cell)) % own[cell]


def _digits(key: np.ndarray) -> np.ndarray:
    """A non-negative key as 16-bit digits, lowest first, which NumPy sorts in linear time."""
    count = -(-int(key.max()).bit_length() // 16)
    return key.astype("<u8", copy=False).view("<u2").reshape(-1, 4).T[:count]


def _digest(rows: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each column."""
    return np.einsum("i,ij->j", _odd_multipliers(len(rows)), rows.view(np.uint32))


@cache
def _odd_multipliers(count: int) -> np.ndarray:
    return 2 * np.random.PCG64(0).random_raw(count) + 1


@dataclass(frozen=True, eq=False)
class Households:
    """One area's households.

    A *cell* is the part of an area that lies in one group of every level, and the rows of a cell
    are together. A *class* is the part of a cell with one value of each pseudo-census column.
    """

    words: np.ndarray
    encoding: Encoding
    cell: np.ndarray
    classes: int

    def __len__(self) -> int:
        return len(self.cell)

    def integers(self, row: int) -> np.ndarray:
        """`CLASS` and `CLUSTER` count from 0 in the area; `LINK` is a survey row or -1."""
        return self.words[row].view(np.int32)

    @property
    def cells(self) -> int:
        return int(self.cell[-1]) + 1

    @property
    def size(self) -> np.ndarray:
        return self.words[SIZE]

    @property
    def centred(self) -> np.ndarray:
        """The covariates less their centre: a row for each household, in float32."""
        return self.words[self.encoding.x_rows].T

    @cached_property
    def x(self) -> np.ndarray:
        return self.centred + self.encoding.centre

    @cached_property
    def z(self) -> np.ndarray | None:
        centre = self.encoding.z_centre
        return self.words[self.encoding.z_rows].T + centre if len(centre) else None

    @cached_property
    def lines(self) -> Mapping[Line, np.ndarray]:
        """Each household's value of the poverty lines that are columns."""
        rows = self.words[self.encoding.z_rows.stop :]
        return dict(zip(self.encoding.line_columns, rows, strict=True))

    @cached_property
    def linked(self) -> np.ndarray:
        """The positions of the households that are in the survey, in the survey's order."""
        link = self.integers(LINK)
        positions = np.flatnonzero(link >= 0)
        return positions[np.argsort(link[positions])]

    def groups(self) -> np.ndarray:
        """Number the groups of rows inside clusters, such as the children of one household."""
        pairs = (self.integers(CLUSTER).astype(np.int64) << 32) + self.integers(GROUP)
        return np.unique(pairs, return_inverse=True)[1]
