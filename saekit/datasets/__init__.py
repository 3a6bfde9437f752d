"""Data to learn on."""

import pandas as pd

from saekit.files import bundled

_CODES = ("table", "source_table", "region", "province", "municipality", "ilaka", "area", "stratum")


def published(name: str) -> pd.DataFrame:
    """A table of figures printed in one of the sources."""
    file = bundled("data") / "published" / f"{name}.csv"
    return pd.read_csv(file, dtype=dict.fromkeys(_CODES, "str"), float_precision="round_trip")
