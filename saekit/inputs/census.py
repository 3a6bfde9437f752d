"""A census, read in chunks."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import pandas as pd

from saekit.errors import SaekitError, listing
from saekit.inputs.tables import as_frame


class Census:
    """A census: a DataFrame, a file or a folder of files."""

    def __init__(
        self,
        source: Any,
        *,
        cluster: str | None = None,
        size: str | None = None,
        chunk_size: int = 250_000,
        missing: str = "error",
        **read_options: Any,
    ) -> None:
        self._frame = as_frame(source, **read_options)
        self.cluster, self.size, self.chunk_size, self.missing = cluster, size, chunk_size, missing
        self.columns = list(self._frame.columns)
        self.rows: int | None = len(self._frame)
        self.notes: list[str] = []

    @cached_property
    def fingerprint(self) -> str:
        return f"{pd.util.hash_pandas_object(self._frame, index=False).sum():x}"

    def chunks(self, columns: Sequence[str]) -> Iterator[pd.DataFrame]:
        columns = list(dict.fromkeys(columns))
        if absent := [name for name in columns if name not in self.columns]:
            raise SaekitError(f"The census has no column {listing(absent)}.")
        for start in range(0, len(self._frame), self.chunk_size):
            yield self._frame.iloc[start : start + self.chunk_size][columns]


def as_census(census: Any) -> Census:
    return census if isinstance(census, Census) else Census(census)
