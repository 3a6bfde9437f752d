"""Read the outlines of areas."""

from os import PathLike
from pathlib import Path

import geopandas as gpd


def read_boundaries(path: str | PathLike[str]) -> gpd.GeoDataFrame:
    """Read a boundary file into a GeoDataFrame."""
    return gpd.read_file(Path(path).resolve())
