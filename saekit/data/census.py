"""A census, read a chunk at a time so that its size does not matter."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from saekit.core.codes import code_text
from saekit.core.columns import as_list, find_column
from saekit.core.messages import SaekitError, counted, listing, warn
from saekit.core.options import choose, whole_number
from saekit.core.runtime import showing
from saekit.data.readers.reader import FileReader, FrameReader
from saekit.data.readers.source import ReadOptions

_SOURCE = "the census"


class Census:
    """A census or register with a row per household or person, of any size.

    A file is not loaded. Each estimator streams through the columns that it needs.

    Parameters
    ----------
    source : DataFrame, str or Path
        A table, any file that `read_table` reads, or a folder of such files with the same
        columns. Parquet is by far the quickest. The rows may be in any order.
    cluster : str, optional
        The column of enumeration areas.
    size : str, optional
        The column of household sizes. With it, rates count people rather than rows.
    chunk_size : int, default 250,000
        The most rows handled at a time. It does not change any result.
    missing : {"error", "drop"}, default "error"
        What to do with rows that are blank in a column that an estimator needs. Dropped rows
        are counted in a warning.
    **read_options
        The options of `read_table`, such as ``decimal``, ``missing_values`` and ``within``.

    Attributes
    ----------
    columns : list of str
    rows : int or None
        None for a text file that has not been read through yet.
    notes : list of str
        The warnings that reading has given so far.
    cluster, size : str or None
    chunks
        A method. It and these attributes are public; the rest is private and may change.

    Examples
    --------
    >>> census = Census("census.parquet", cluster="ea", size="members")  # doctest: +SKIP
    """

    __dir__ = showing("columns", "rows", "notes", "cluster", "size", "chunks")

    def __init__(
        self,
        source: pd.DataFrame | str | PathLike[str],
        *,
        cluster: str | None = None,
        size: str | None = None,
        chunk_size: int = 250_000,
        missing: str = "error",
        **read_options: Any,
    ) -> None:
        self.chunk_size = whole_number("chunk_size", chunk_size, minimum=1)
        self.missing = choose("missing", missing, ("error", "drop"))
        options = ReadOptions.parse(read_options, Census)
        self._reader: FileReader | FrameReader
        if isinstance(source, pd.DataFrame):
            self._reader = FrameReader(source, options)
        else:
            self._reader = FileReader(source, options, whole=False)
        self.columns: list[str] = list(self._reader.columns)
        self.rows: int | None = self._reader.rows
        self.cluster = None if cluster is None else find_column(self.columns, cluster, _SOURCE)
        self.size = None if size is None else find_column(self.columns, size, _SOURCE)
        if self.rows == 0:
            raise SaekitError("The census has no rows.")

    @property
    def notes(self) -> list[str]:
        return list(self._reader.notices)

    @cached_property
    def fingerprint(self) -> str:
        """A short text that identifies the data in a result's provenance."""
        return self._reader.fingerprint()

    def chunks(self, columns: Sequence[str], *, area: str | None = None) -> Iterator[pd.DataFrame]:
        """Go through the rows, a DataFrame at a time.

        Parameters
        ----------
        columns : list of str
            The columns to read. They are named as asked, and have the same type in every chunk.
            Text from files is categorical, with categories that differ between chunks.
        area : str, optional
            One of ``columns``, by which to count rows with missing values.

        Yields
        ------
        DataFrame
            Complete rows, indexed by their position in the file, or as in the DataFrame given.
        """
        stored = {name: find_column(self.columns, name, _SOURCE) for name in as_list(columns)}
        if not stored:
            raise SaekitError("Name at least one column of the census to read.")
        return self._chunks(stored, None if area is None else find_column(stored, area, _SOURCE))

    def _chunks(self, stored: dict[str, str], area: str | None) -> Iterator[pd.DataFrame]:
        distinct = list(dict.fromkeys(stored.values()))
        found = self._reader.value_labels(distinct)
        labels = {name: found[column] for name, column in stored.items() if column in found}
        gaps, seen = _Gaps(area), 0
        for block in self._reader.frames(distinct):
            block = block[list(stored.values())].set_axis(list(stored), axis="columns")
            if isinstance(self._reader, FileReader):
                block.index = pd.RangeIndex(seen, seen + len(block))
            seen += len(block)
            for start in range(0, len(block), self.chunk_size):
                chunk = gaps.complete_rows(block.iloc[start : start + self.chunk_size])
                # After the first gap, reading goes on only to count them all for the message.
                if len(chunk) and (self.missing == "drop" or not gaps.rows):
                    chunk.attrs["value_labels"] = labels
                    yield chunk
        self.rows = seen
        if not seen:
            raise SaekitError("The census has no rows.")
        if gaps.rows == seen:
            raise SaekitError(f"No row of the census is complete: {gaps}.")
        if gaps.rows and self.missing == "error":
            raise SaekitError(
                f"The census has missing values in {gaps.rows:,} of its {seen:,} rows: {gaps}. "
                "Fill them in, or leave those rows out on purpose with missing='drop'."
            )
        if gaps.rows:
            warn(f"Left out {gaps.rows:,} of {seen:,} census rows with missing values: {gaps}.")

    def __repr__(self) -> str:
        shape = [] if self.rows is None else [counted(self.rows, "row")]
        shape.append(counted(len(self.columns), "column"))
        roles = [
            f"{role} '{name}'" for role in ("cluster", "size") if (name := getattr(self, role))
        ]
        return f"Census from {self._reader.name}: {', '.join(shape + roles)}"


def as_census(census: Census | pd.DataFrame | str | PathLike[str]) -> Census:
    """A Census from one, or from anything that it accepts."""
    return census if isinstance(census, Census) else Census(census)


class _Gaps:
    """Counts of rows with missing values, by column and by area."""

    def __init__(self, area: str | None) -> None:
        self.area, self.rows = area, 0
        self.by_column: Counter[str] = Counter()
        self.by_area: Counter[str] = Counter()

    def complete_rows(self, chunk: pd.DataFrame) -> pd.DataFrame:
        blanks = {str(name): column.isna().to_numpy() for name, column in chunk.items()}
        blanks = {name: blank for name, blank in blanks.items() if blank.any()}
        if not blanks:
            return chunk
        self.by_column.update({name: int(blank.sum()) for name, blank in blanks.items()})
        incomplete = np.logical_or.reduce(list(blanks.values()))
        self.rows += int(incomplete.sum())
        if self.area is not None:
            counts = chunk[self.area][incomplete].value_counts()
            self.by_area.update({code_text(code): n for code, n in counts[counts > 0].items()})
        return chunk[~incomplete]

    def __str__(self) -> str:
        text = ", ".join(f"{count:,} in '{name}'" for name, count in sorted(self.by_column.items()))
        if not self.by_area:
            return text
        worst = sorted(self.by_area.items(), key=lambda item: (-item[1], item[0]))
        areas = listing(f"{code}: {count:,}" for code, count in worst).replace("'", "")
        return f"{text}; by '{self.area}', {areas}"
