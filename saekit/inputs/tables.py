"""Read a table from any of the formats that offices keep."""

from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from saekit.errors import SaekitError


def read_table(path: str | PathLike[str]) -> pd.DataFrame:
    """Read a data file into a DataFrame."""
    file = Path(path)
    if not file.is_file():
        raise SaekitError(f"There is no file {file}.")
    readers: dict[str, Any] = {".parquet": pd.read_parquet, ".dta": pd.read_stata}
    frame = readers.get(file.suffix.lower(), pd.read_csv)(file)
    frame.attrs["notes"] = []
    return frame


def as_frame(data: pd.DataFrame | str | PathLike[str], **options: Any) -> pd.DataFrame:
    """A DataFrame from a DataFrame or a path."""
    return data if isinstance(data, pd.DataFrame) else read_table(data, **options)
