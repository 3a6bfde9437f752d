"""Parquet files."""

from collections.abc import Iterator, Sequence

import pyarrow as pa
import pyarrow.parquet as pq

from saekit.inputs.reading.source import Block, Source, column_names


class ParquetSource(Source):
    def open(self) -> None:
        with pq.ParquetFile(self.path) as file:
            self.rows = file.metadata.num_rows
            # pandas stores the row numbers of a filtered table under such names.
            fields = [f for f in file.schema_arrow if not f.name.startswith("__index_level_")]
            complete = _without_nulls(file.metadata)
        self.columns = column_names([field.name for field in fields], self.name, self.notices)
        self._stored = {name: f.name for name, f in zip(self.columns, fields, strict=True)}
        self._kinds = {
            name: _kind(field.type, field.name in complete)
            for name, field in zip(self.columns, fields, strict=True)
        }

    def certain_kind(self, column: str) -> str | None:
        return self._kinds[column]

    def blocks(self, columns: Sequence[str], rows: int) -> Iterator[Block]:
        stored = [self._stored[column] for column in columns]
        text = [self._stored[column] for column in columns if self._kinds[column] == "text"]
        with pq.ParquetFile(self.path, read_dictionary=text, pre_buffer=False) as file:
            for batch in file.iter_batches(rows, columns=stored):
                yield {column: batch.column(self._stored[column]) for column in columns}


def _without_nulls(metadata: pq.FileMetaData) -> set[str]:
    """The columns that the file's statistics show to be complete."""
    complete = set(metadata.schema.names)
    for index in range(metadata.num_row_groups):
        group = metadata.row_group(index)
        for column in map(group.column, range(group.num_columns)):
            figures = column.statistics
            if figures is None or not figures.has_null_count or figures.null_count:
                complete.discard(column.path_in_schema)
    return complete


def _kind(stored: pa.DataType, complete: bool) -> str | None:
    if pa.types.is_dictionary(stored):
        stored = stored.value_type
    if pa.types.is_string(stored) or pa.types.is_large_string(stored):
        return "text"
    if pa.types.is_floating(stored):
        return "real"
    if complete and pa.types.is_integer(stored) and stored != pa.uint64():
        return "whole"
    return "flag" if complete and pa.types.is_boolean(stored) else None
