"""A long table whose codes are held as integers, so that it can be grouped in many ways."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from saekit.inputs.codes import factorize, match_codes
from saekit.inputs.columns import value_labels


@dataclass(frozen=True, eq=False)
class CodedTable:
    """For each variable, every row's position in that variable's ``labels``."""

    rows: int
    index: dict[str, np.ndarray]
    labels: dict[str, np.ndarray]
    source: str

    @classmethod
    def read(cls, frame: pd.DataFrame, names: Iterable[str], source: str) -> "CodedTable":
        coded = {name: factorize(frame, name, source) for name in dict.fromkeys(names)}
        index = {name: pair[0] for name, pair in coded.items()}
        return cls(len(frame), index, {name: pair[1] for name, pair in coded.items()}, source)

    def read_alike(self, frame: pd.DataFrame, names: Iterable[str], source: str) -> "CodedTable":
        """Another table in this one's codes. A code that this one lacks is refused."""
        other = CodedTable.read(frame, names, source)
        index = {
            name: match_codes(
                labels,
                self.labels[name],
                column=name,
                source=source,
                reference_source=self.source,
                labels=value_labels(frame, name),
            )[other.index[name]]
            for name, labels in other.labels.items()
        }
        return CodedTable(other.rows, index, self.labels, source)

    def take(self, rows: np.ndarray) -> "CodedTable":
        index = {name: codes[rows] for name, codes in self.index.items()}
        return CodedTable(len(rows), index, self.labels, self.source)

    def repeated_for(self, name: str, labels: np.ndarray) -> "CodedTable":
        """The whole table once for each category of a new variable."""
        index = {old: np.tile(codes, len(labels)) for old, codes in self.index.items()}
        index[name] = np.repeat(np.arange(len(labels)), self.rows)
        return CodedTable(len(index[name]), index, self.labels | {name: labels}, self.source)

    def cross(self, names: Iterable[str]) -> tuple[np.ndarray, "CodedTable"]:
        """Number the combinations that occur: each row's number, and one row of each."""
        key, size = np.zeros(self.rows, dtype=np.int64), 1
        for name in dict.fromkeys(names):
            if size * len(self.labels[name]) >= 2**62:
                key, size = _renumber(key, size)
            key *= len(self.labels[name])
            key += self.index[name]
            size *= len(self.labels[name])
        key, size = _renumber(key, size)
        example = np.empty(size, dtype=np.intp)
        example[key] = np.arange(self.rows)
        return key, self.take(example)

    def find(self, other: "CodedTable", names: Sequence[str]) -> np.ndarray:
        """For each row of ``other``, a row of this table with the same codes, or -1."""
        index = {name: np.concatenate([self.index[name], other.index[name]]) for name in names}
        key, distinct = CodedTable(self.rows + other.rows, index, self.labels, "").cross(names)
        position = np.full(distinct.rows, -1)
        position[key[: self.rows]] = np.arange(self.rows)
        return position[key[self.rows :]]

    def settled_by(self, names: Sequence[str]) -> list[str]:
        """The variables that follow from these, as the province follows from the municipality."""
        key, examples = self.cross(names)
        return [n for n, codes in self.index.items() if (examples.index[n][key] == codes).all()]

    def describe(self, names: Sequence[str]) -> list[str]:
        """Each row's codes, as one text."""
        columns = [self.labels[name][self.index[name]] for name in names]
        return [", ".join(codes) for codes in zip(*columns, strict=True)] or ["all"] * self.rows


def _renumber(key: np.ndarray, size: int) -> tuple[np.ndarray, int]:
    """Close the gaps between the keys that occur, and keep their order."""
    if size > 4 * len(key):
        distinct, dense = np.unique(key, return_inverse=True)
        return dense, len(distinct)
    occurs = np.zeros(size, dtype=bool)
    occurs[key] = True
    return (np.cumsum(occurs) - 1)[key], int(occurs.sum())
