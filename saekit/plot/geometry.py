"""Boundaries made light and flat enough to draw."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pyproj
import shapely

from saekit.errors import SaekitError

_KEPT_SHAPES = 64
_prepared: dict[str, "Shapes"] = {}


@dataclass(frozen=True, eq=False)
class Shapes:
    """Simplified polygons.

    If ``on_earth`` they are in degrees, with longitudes running past 180 where the country does.
    Otherwise they are in the file's own, unknown units.
    """

    polygons: np.ndarray
    on_earth: bool
    bounds: tuple[float, float, float, float]
    tolerance: float
    _merged: dict[bytes, "Shapes"] = field(default_factory=dict, repr=False)

    @cached_property
    def flat(self) -> np.ndarray:
        """The polygons on a plane: equal-area, in metres, if they are on the earth."""
        west, south, east, north = self.bounds
        middle = (south + north) / 2
        if self.on_earth:
            plane = pyproj.Proj(proj="laea", lon_0=(west + east) / 2, lat_0=middle, ellps="WGS84")
            return shapely.transform(self.polygons, plane, interleaved=False)
        if _could_be_degrees(self.bounds):
            return shapely.transform(self.polygons, lambda xy: xy * [np.cos(np.radians(middle)), 1])
        return self.polygons

    def merge(self, groups: np.ndarray) -> "Shapes":
        """One shape for each group number 0, 1, 2, ...; shapes in group -1 are left out."""
        key = groups.tobytes()
        if key not in self._merged:
            merged = np.empty(groups.max() + 1, dtype=object)
            merged[:] = [self._union(self.polygons[groups == g]) for g in range(len(merged))]
            self._merged[key] = Shapes(merged, self.on_earth, self.bounds, self.tolerance)
        return self._merged[key]

    def _union(self, polygons: np.ndarray) -> Any:
        if len(polygons) == 1:
            return polygons[0]
        # Borders digitised twice leave slivers, which would show as lines inside the union.
        parts = []
        for part in shapely.get_parts(shapely.union_all(polygons)):
            holes = [
                ring
                for ring in part.interiors
                if shapely.Polygon(ring).area > ring.length * self.tolerance / 2
            ]
            parts.append(shapely.Polygon(part.exterior, holes))
        return shapely.MultiPolygon(parts)


def prepare(polygons: np.ndarray, crs: Any) -> Shapes:
    """Simplify polygons for drawing. The work is remembered, so later maps are quick."""
    digest = hashlib.sha256(str(crs).encode("utf-8"))
    for binary in shapely.to_wkb(polygons):
        digest.update(binary)
    key = digest.hexdigest()
    shapes = _prepared.pop(key, None) or _prepare(polygons, crs)
    _prepared[key] = shapes
    if len(_prepared) > _KEPT_SHAPES:
        del _prepared[next(iter(_prepared))]
    return shapes


def _prepare(polygons: np.ndarray, crs: Any) -> Shapes:
    polygons = shapely.force_2d(polygons)
    on_earth = crs is not None and crs.geodetic_crs is not None
    if on_earth:
        to_degrees = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
        polygons = shapely.transform(polygons, to_degrees.transform, interleaved=False)
    if _could_be_degrees(shapely.total_bounds(polygons)):
        polygons = _join_across_180(polygons)
    elif on_earth:
        raise SaekitError(
            f"The boundaries claim the coordinate system '{crs.name}', but their coordinates do "
            "not fit it. Set the right one with boundaries.set_crs(..., allow_override=True)."
        )
    polygons = _repair(polygons)
    west, south, east, north = shapely.total_bounds(polygons)
    typical_width = np.sqrt(np.median(shapely.area(polygons)))
    tolerance = min(max(east - west, north - south) / 1500, typical_width / 40)
    return Shapes(_simplify(polygons, tolerance), on_earth, (west, south, east, north), tolerance)


def _could_be_degrees(bounds: Any) -> bool:
    west, south, east, north = bounds
    return bool(west >= -180.01 and east <= 360.01 and south >= -90.01 and north <= 90.01)


def _join_across_180(polygons: np.ndarray) -> np.ndarray:
    """Cut the globe at the widest stretch of longitude that is empty, not at 180 degrees."""
    occupied = np.unique(np.floor(shapely.get_coordinates(polygons)[:, 0]))
    gaps = np.diff(occupied, append=occupied[0] + 360)
    if gaps[-1] >= gaps.max():
        return polygons
    cut = occupied[gaps.argmax()] + 1
    return shapely.transform(polygons, lambda xy: xy + np.outer(xy[:, 0] < cut, [360, 0]))


def _repair(polygons: np.ndarray) -> np.ndarray:
    repaired = polygons.copy()
    for row in np.flatnonzero(~shapely.is_valid(polygons)):
        repaired[row] = shapely.make_valid(polygons[row], method="structure", keep_collapsed=False)
    return repaired


def _simplify(polygons: np.ndarray, tolerance: float) -> np.ndarray:
    """Simplify each shared border once, so that neighbours still meet."""
    if shapely.coverage_is_valid(polygons):
        simple = _repair(shapely.coverage_simplify(polygons, tolerance))
    else:
        # Borders digitised twice may now part, but by too little to see.
        simple = _repair(shapely.simplify(polygons, tolerance / 3))
    if shapely.coverage_is_valid(simple, gap_width=tolerance / 10):
        return simple
    # Mending is far quicker after simplifying than before.
    cleaned = _cleaned(simple, tolerance)
    return simple if cleaned is None else _repair(cleaned)


def _cleaned(polygons: np.ndarray, tolerance: float) -> np.ndarray | None:
    """The polygons with matching borders, if this shapely can do that without harming any."""
    if not hasattr(shapely, "coverage_clean") or shapely.geos_version < (3, 14):
        return None
    try:
        cleaned = shapely.coverage_clean(polygons, gap_width=2 * tolerance)
    except shapely.errors.GEOSException:
        return None
    # A city drawn on top of its district would be swallowed by it.
    return cleaned if (shapely.area(cleaned) >= shapely.area(polygons) / 2).all() else None


def rings(polygon: Any) -> list[np.ndarray]:
    """The points of each ring. Holes run the other way round, so any renderer leaves them open."""
    parts = shapely.get_parts(shapely.orient_polygons(polygon))
    return [shapely.get_coordinates(ring) for ring in shapely.get_rings(parts)]
