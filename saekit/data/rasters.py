"""Passing over a GeoTIFF a tile at a time, with the fraction of each cell in each zone."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import rasterio
import shapely
from exactextract import exact_extract
from exactextract.raster import NumPyRasterSource
from rasterio import warp, windows
from rasterio.vrt import WarpedVRT
from scipy import ndimage
from shapely import affinity

from saekit.core.messages import SaekitError, note, warn
from saekit.data.readers.formats import local_path

TILE = 1024
MOST_CLASSES = 100
CACHE_BYTES = 2**26
# Values that files often use for "no data" without declaring it.
_SUSPECT = (-99999, -32768, -9999, -999, 255, 65535)


@dataclass(frozen=True)
class Raster:
    """A file of one band that knows where it lies."""

    name: str
    path: Path
    no_data: float | None
    has_palette: bool

    @classmethod
    def open(cls, name: str, file: str | PathLike[str], no_data: float | None) -> "Raster":
        path = local_path(file)
        with _dataset(path) as data:
            grid, has_palette = data.transform, data.colorinterp[0].name == "palette"
            faults = {
                "has no coordinate system": data.crs is None,
                f"has {data.count} bands": data.count > 1,
                "does not have north at the top": grid.b or grid.d or grid.a < 0 or grid.e > 0,
            }
        for fault in filter(faults.get, faults):
            raise SaekitError(
                f"{path.name} {fault}. Export it from your GIS as a GeoTIFF of one band, with "
                "north at the top and its coordinate system."
            )
        return cls(name, path, no_data, has_palette)

    @cached_property
    def checksum(self) -> str:
        with self.path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:16]

    def read(self, data: Any, window: windows.Window) -> np.ndarray:
        """A window's values in their real units, with NaN for no data."""
        values = data.read(1, window=window, masked=True, out_dtype="float64").filled(np.nan)
        if self.no_data is not None:
            values[np.isclose(values, self.no_data, rtol=1e-6, atol=0)] = np.nan
        source = getattr(data, "src_dataset", data)
        return np.where(np.isfinite(values), values * source.scales[0] + source.offsets[0], np.nan)


@contextmanager
def _dataset(path: Path) -> Iterator[Any]:
    # Only this driver, because other formats can point to files on the network.
    settings = {"GDAL_CACHEMAX": CACHE_BYTES, "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR"}
    try:
        with rasterio.Env(**settings), rasterio.open(path, driver="GTiff") as data:
            yield data
    except rasterio.errors.RasterioError as error:
        raise SaekitError(
            f"Could not read {path.name} as a GeoTIFF ({error}). It may be cut off: copy it again."
        ) from error


class Tile(NamedTuple):
    """A window with a margin of one cell, and an entry for each of its own cells in each zone."""

    window: windows.Window
    own: np.ndarray
    zone: np.ndarray
    cell: np.ndarray
    fraction: np.ndarray
    cover: np.ndarray

    def fraction_on_land(self, counts: np.ndarray) -> np.ndarray:
        """The fractions, raised so that a coastal cell gives nothing to the sea."""
        abroad = ndimage.maximum_filter((self.cover == 0) & (counts > 0), size=3).ravel()
        whole = np.where(abroad, 1, np.minimum(self.cover.ravel(), 1))
        return self.fraction / whole[self.cell]


def summarise(
    raster: Raster, kind: str, zones: Any, people: Raster | None, coast: bool
) -> tuple[pd.DataFrame, np.ndarray]:
    """Each zone's total, mean or shares; and the part of its land or people that has data."""
    people = None if kind == "count" else people
    sums: dict[float, np.ndarray] = defaultdict(lambda: np.zeros(len(zones)))
    with_data, in_grid = np.zeros((2, len(zones)))
    low, high, in_tiles = np.inf, -np.inf, 0.0
    with _on_one_grid(raster, people) as (data, weights):
        shapes = _in_system_of(data, zones)
        reached = np.zeros(len(zones))
        for tile in _tiles(data, shapes):
            values = raster.read(data, tile.window)
            fraction, weight = tile.fraction, _land(data, tile.window, values.shape)
            if people is not None:
                weight = np.nan_to_num(people.read(weights, tile.window)).clip(min=0)
            if kind == "count":
                weight, in_tiles = np.ones(values.shape), in_tiles + np.nansum(values[tile.own])
            if coast and (people is not None or kind == "count"):
                fraction = tile.fraction_on_land(values if people is None else weight)
            value, share = values.ravel()[tile.cell], fraction * weight.ravel()[tile.cell]
            known = ~np.isnan(value)
            reached += np.bincount(tile.zone, tile.fraction, len(zones))
            in_grid += np.bincount(tile.zone, share, len(zones))
            zone, value, share = tile.zone[known], value[known], share[known]
            with_data += np.bincount(zone, share, len(zones))
            low, high = value.min(initial=low), value.max(initial=high)
            if kind != "class":
                sums[0] += np.bincount(zone, share * value, len(zones))
                continue
            for code in _classes(raster, value, sums):
                sums[code] += np.bincount(zone, share * (value == code), len(zones))
        reached *= np.prod(data.res) / shapely.area(shapes)
    _check_extremes(raster, kind, low, high)
    with np.errstate(all="ignore"):
        covered = np.nan_to_num(with_data / in_grid) * reached.clip(max=1)
    divisor = np.where(with_data > 0, 1 if kind == "count" else with_data, np.nan)
    if kind == "class":
        columns = {f"{raster.name}_{code:.0f}": sums[code] / divisor for code in sorted(sums)}
        return pd.DataFrame(columns, index=range(len(zones))), covered
    if kind == "count" and in_tiles > 0:
        _note_left_out(raster, max(1 - sums[0].sum() / in_tiles, 0))
    return pd.DataFrame({raster.name: sums[0] / divisor}), covered


@contextmanager
def _on_one_grid(raster: Raster, people: Raster | None) -> Iterator[tuple[Any, Any]]:
    """Both files on the finer of their grids. A coarse cell's people spread evenly over it."""
    with ExitStack() as stack:
        pair = [stack.enter_context(_dataset(each.path)) for each in (raster, people or raster)]
        data, weights = pair
        if (data.crs, data.transform, data.shape) != (
            weights.crs,
            weights.transform,
            weights.shape,
        ):
            row, column = weights.height // 2, weights.width // 2
            cell = weights.window_bounds(windows.Window(column, row, 1, 1))
            west, south, east, north = warp.transform_bounds(weights.crs, data.crs, *cell)
            coarse = int((east - west) * (north - south) >= np.prod(data.res))
            fine = pair[1 - coarse]
            grid = {name: getattr(fine, name) for name in ("crs", "transform", "width", "height")}
            pair[coarse] = stack.enter_context(
                WarpedVRT(pair[coarse], nodata=np.nan, dtype="float64", **grid)
            )
        yield pair[0], pair[1]


def _in_system_of(data: Any, zones: Any) -> np.ndarray:
    shapes = zones.to_crs(data.crs.to_wkt()).to_numpy()
    if data.crs.is_geographic:
        west, _, east, _ = shapely.bounds(shapes).T
        for at in np.flatnonzero((east - west > 180) | (east > 180)):
            shapes[at] = _split_at_180(shapes[at])
    return shapely.make_valid(shapes, method="structure", keep_collapsed=False)


def _split_at_180(shape: Any) -> Any:
    """A zone that crosses 180 degrees of longitude, as a part on either side."""
    joined = shapely.transform(shape, lambda xy: xy + np.outer(xy[:, 0] < 0, [360, 0]))
    joined = shapely.make_valid(joined, method="structure", keep_collapsed=False)
    west, east = (joined & shapely.box(start, -90, start + 180, 90) for start in (0, 180))
    return shapely.union_all([west, affinity.translate(east, -360)])


def _tiles(data: Any, shapes: np.ndarray) -> Iterator[Tile]:
    tree, whole = shapely.STRtree(shapes), windows.Window(0, 0, data.width, data.height)
    for top in range(0, data.height, TILE):
        for left in range(0, data.width, TILE):
            window = windows.Window(left - 1, top - 1, TILE + 2, TILE + 2).intersection(whole)
            bounds = data.window_bounds(window)
            near = tree.query(shapely.box(*bounds), "intersects")
            if not len(near):
                continue
            own = np.zeros((window.height, window.width), dtype=bool)
            own[top - window.row_off :, left - window.col_off :][:TILE, :TILE] = True
            features = [{"geometry": shapely.geometry.mapping(shapes[at])} for at in near]
            grid = NumPyRasterSource(np.zeros(own.shape, dtype=np.uint8), *bounds)
            found = [
                each["properties"]
                for each in exact_extract(
                    grid, [{"type": "Feature", **f} for f in features], ["cell_id", "coverage"]
                )
            ]
            zone = near.repeat([len(each["cell_id"]) for each in found])
            cell = np.concatenate([each["cell_id"] for each in found]).astype(np.intp)
            fraction = np.concatenate([each["coverage"] for each in found]).astype(float)
            cover = np.bincount(cell, fraction, own.size).reshape(own.shape)
            kept = own.ravel()[cell] & (fraction > 0)
            yield Tile(window, own, zone[kept], cell[kept], fraction[kept], cover)


def _land(data: Any, window: windows.Window, shape: tuple[int, ...]) -> np.ndarray:
    """Each cell's relative size: in longitude and latitude, cells shrink towards the poles."""
    if not data.crs.is_geographic:
        return np.ones(shape)
    latitude = data.transform.f + data.transform.e * (window.row_off + np.arange(shape[0]) + 0.5)
    return np.broadcast_to(np.cos(np.radians(latitude))[:, None], shape)


def _classes(raster: Raster, values: np.ndarray, known: dict[float, np.ndarray]) -> np.ndarray:
    codes = np.unique(values)
    if (codes % 1 != 0).any() or len({*codes, *known}) > MOST_CLASSES:
        raise SaekitError(
            f"{raster.path.name} has fractions, or over {MOST_CLASSES} different values, so it "
            f"does not hold classes. Take '{raster.name}' out of kinds, to average it."
        )
    return codes


def _check_extremes(raster: Raster, kind: str, low: float, high: float) -> None:
    suspects = [v for v in (low, high) if np.isfinite(v) and (v in _SUSPECT or abs(v) > 1e30)]
    remedy = f"If it means no data, give no_data={{'{raster.name}': {(suspects or [low])[0]:.8g}}}."
    if kind == "count" and low < 0:
        raise SaekitError(f"{raster.path.name} is a count, but has the value {low:.8g}. {remedy}")
    if suspects:
        warn(
            f"The most extreme value of {raster.path.name} is {suspects[0]:.8g}, and it was taken "
            f"as a real one. {remedy}",
            code="raster_no_data",
            column=raster.name,
            value=float(suspects[0]),
        )


def _note_left_out(raster: Raster, share: float) -> None:
    note(
        f"Of what the raster '{raster.name}' counts in and around the areas, {share:.1%} lies in "
        "none of them. That should be only what belongs to neighbouring countries.",
        code="raster_left_out",
        column=raster.name,
        percent=round(100 * float(share), 1),
    )
