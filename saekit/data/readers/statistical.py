"""Stata, SPSS and SAS files, with their value labels and user-defined missing values."""

from collections.abc import Iterator, Sequence
from itertools import count
from typing import Any

import pandas as pd
import pyarrow as pa
import pyreadstat

from saekit.core.messages import SaekitError
from saekit.data.readers.cells import tidy
from saekit.data.readers.source import Block, Source, column_names

_READERS = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
_CELLS_PER_BLOCK = 5_000_000


class StatisticalSource(Source):
    usable_options = Source.usable_options | {"encoding", "labels"}

    def open(self) -> None:
        _, about = self._read(metadataonly=True)
        self.rows = about.number_rows if (about.number_rows or 0) > 0 else None
        self.columns = column_names(about.column_names, self.name, self.notices)
        self._stored = dict(zip(self.columns, about.column_names, strict=True))
        self._types = {c: about.readstat_variable_types[name] for c, name in self._stored.items()}
        label_sets = about.value_labels or self._catalogue()
        for column, name in self._stored.items():
            given = label_sets.get(about.variable_to_label.get(name), {})
            labels = {
                int(number) if float(number).is_integer() else number: tidy(label)
                for number, label in given.items()
                if not isinstance(number, str) and not pd.isna(number) and tidy(label)
            }
            if labels:
                self.value_labels[column] = labels

    def certain_kind(self, column: str) -> str | None:
        return "text" if self._types[column] == "string" else None

    def blocks(self, columns: Sequence[str], rows: int) -> Iterator[Block]:
        stored = [self._stored[column] for column in columns]
        numbers_only = all(self._types[column] != "string" for column in columns)
        quick = numbers_only and self.path.suffix.lower() == ".dta"
        for frame in self._stata_numbers(stored, rows) if quick else self._frames(stored, rows):
            yield {column: self._array(column, frame[self._stored[column]]) for column in columns}

    def _array(self, column: str, values: pd.Series) -> pa.Array:
        known = {"string": pa.string(), "float": pa.float32()}
        return pa.array(values.to_numpy(), known.get(self._types[column]), from_pandas=True)

    def _frames(self, stored: list[str], rows: int) -> Iterator[pd.DataFrame]:
        # Compressed files are read from the top for each block, so blocks are large.
        rows = max(rows, _CELLS_PER_BLOCK // len(stored))
        for offset in count(0, rows):
            frame, _ = self._read(usecols=stored, row_offset=offset, row_limit=rows)
            yield frame
            if len(frame) < rows or offset + rows == self.rows:
                return

    def _stata_numbers(self, stored: list[str], rows: int) -> Iterator[pd.DataFrame]:
        """pandas reads Stata's numbers many times faster than pyreadstat does."""
        rows = max(min(rows, 2 * _CELLS_PER_BLOCK // len(self.columns)), 1)  # it loads full rows
        with pd.read_stata(
            self.path, convert_dates=False, convert_categoricals=False, iterator=True
        ) as reader:
            for _ in range(0, self.rows or 0, rows):
                yield reader.read(rows, columns=stored)

    def _read(self, **arguments: Any) -> tuple[pd.DataFrame, Any]:
        read = getattr(pyreadstat, _READERS[self.path.suffix.lower()])
        if self.options.encoding:
            arguments["encoding"] = self.options.encoding
        try:
            with self.path.open("rb") as stream:  # its own opening fails on some Windows paths
                return read(stream, disable_datetime_conversion=True, **arguments)
        except (UnicodeError, pyreadstat.ReadstatError) as error:
            if isinstance(error, UnicodeError) or "encoding" in str(error):
                raise SaekitError(
                    f"The text in {self.name} is not in the encoding expected. Give encoding=, "
                    "such as 'cp1252' (Western), 'cp1251' (Cyrillic) or 'utf-8'."
                ) from error
            raise

    def _catalogue(self) -> dict[str, Any]:
        """SAS keeps its labels in a second file."""
        if self.path.suffix.lower() == ".sas7bdat":
            for path in self.path.with_suffix(".sas7bcat"), self.path.with_name("formats.sas7bcat"):
                if path.is_file():
                    _, about = pyreadstat.read_sas7bcat(path, encoding=self.options.encoding)
                    return about.value_labels
        return {}
