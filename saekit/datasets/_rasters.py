"""Synthetic rasters of the fictional country's people and night lights, to practise `zonal` on."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
from rasterio import features
from scipy import ndimage

COLUMNS = 360
NO_DATA = -9999


def write_rasters(
    rng: np.random.Generator, shapes: gpd.GeoDataFrame, areas: pd.DataFrame, folder: Path
) -> None:
    """Spread each municipality's people over its cells, with the lights where the people are."""
    west, south, east, north = shapes.total_bounds
    size = (east - west) / (COLUMNS - 4)
    grid = rasterio.Affine(size, 0, west - 2 * size, 0, -size, north + 2 * size)
    shape = (int((north - south) / size) + 5, COLUMNS)
    numbered = zip(shapes.geometry, range(len(shapes)), strict=True)
    owner = features.rasterize(numbered, shape, fill=-1, transform=grid, dtype="int32")
    land, place = owner >= 0, owner[owner >= 0]
    facts = areas.set_index("municipality").loc[shapes["municipality"]]
    density = np.exp(5 * ndimage.gaussian_filter(rng.standard_normal(shape), 1.5))[land]
    share = density / np.bincount(place, density)[place]
    glow = np.sqrt(density) / np.bincount(place, share * np.sqrt(density))[place]
    layers = {
        "population": (share * facts["population"].to_numpy()[place]).round(),
        "lights": (glow * facts["night_lights"].to_numpy()[place]).round(1),
    }
    profile = {"height": shape[0], "width": shape[1], "count": 1, "dtype": "float32"}
    profile |= {"crs": shapes.crs, "transform": grid, "nodata": NO_DATA, "compress": "deflate"}
    for name, values in layers.items():
        cells = np.full(shape, NO_DATA, dtype=np.float32)
        cells[land] = values
        with rasterio.open(folder / f"{name}.tif", "w", driver="GTiff", **profile) as file:
            file.write(cells, 1)
            file.update_tags(TIFFTAG_IMAGEDESCRIPTION="Synthetic data of a fictional country")
