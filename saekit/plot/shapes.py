"""The shapes of a level's areas, matched to the estimates by code."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely

from saekit.errors import SaekitError, counted, listing, warn
from saekit.estimates import Estimates
from saekit.inputs.codes import NATIONAL
from saekit.locale import Locale
from saekit.plot.geometry import Shapes, prepare
from saekit.plot.names import area_names, codes_of, locate, missing_code_column
from saekit.plot.shown import Selection, levels_above

_SOURCE = "the boundaries"
_POLYGON_TYPES = (shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON)
# More borders than this would hide the areas that they group.
_MOST_OUTLINES = 100


@dataclass(frozen=True, eq=False)
class BaseMap:
    """One shape for each code, large ones first so that none hides a small one."""

    codes: np.ndarray
    shapes: Shapes
    borders: Shapes | None
    coast: Shapes
    without_shape: list[str]


def mappable_levels(estimates: Estimates, boundaries: Any) -> list[str]:
    """The levels that these boundaries can show, finest first.

    The nation is left out, as are groups that cut across areas, such as urban and rural.
    """
    _require_boundaries(boundaries)
    levels = [
        level
        for level in estimates.table["level"].unique()
        if level in estimates.hierarchy
        and level != NATIONAL
        and locate(estimates, boundaries, level, _SOURCE) is not None
    ]
    if not levels:
        raise missing_code_column(estimates, boundaries, estimates.area, _SOURCE)
    return sorted(levels, key=lambda level: -len(codes_of(estimates, level)))


def base_map(estimates: Estimates, boundaries: Any, selection: Selection) -> BaseMap:
    """Match, simplify and merge the boundaries, and report what is unmatched on either side."""
    level = selection.level
    polygons, row_codes = polygons_and_codes(estimates, boundaries, level)
    keep = ~shapely.is_missing(polygons)
    if selection.within:
        parent, code = selection.within
        parents = locate(estimates, boundaries, parent, _SOURCE)
        keep &= pd.Index(row_codes).isin(selection.rows.index) | (parents == code)
    without_shape = report_unmatched(row_codes[keep], selection.rows.index, level)

    pieces = prepare(polygons[keep], boundaries.crs)
    sizes = pd.Series(shapely.area(pieces.polygons)).groupby(row_codes[keep]).sum()
    codes = sizes.sort_values(ascending=False, kind="stable").index
    shapes = pieces.merge(codes.get_indexer(row_codes[keep]))

    borders = None
    for upper in levels_above(estimates, level):
        located = locate(estimates, boundaries, upper, _SOURCE)
        if located is not None:
            groups, found = pd.factorize(pd.Series(located[keep]).mask(located[keep] == ""))
            if 1 < len(found) <= _MOST_OUTLINES:
                borders = pieces.merge(groups)
                break
    coast = pieces.merge(np.zeros(keep.sum(), dtype=np.intp))
    return BaseMap(codes.to_numpy(dtype=object), shapes, borders, coast, without_shape)


def map_subtitle(estimates: Estimates, names: Any, selection: Selection, locale: Locale) -> str:
    level = locale.level(selection.level)
    if selection.within is None:
        return level if selection.level == NATIONAL else locale.say("map.subtitle", level=level)
    parent, code = selection.within
    place = area_names(estimates, names, parent)[code]
    return locale.say("map.subtitle_within", level=level, place=place)


def not_drawn(base: BaseMap, locale: Locale) -> str:
    count = len(base.without_shape)
    return locale.say("map.not_drawn", count=locale.number(count)) if count else ""


def polygons_and_codes(
    estimates: Estimates, boundaries: Any, level: str
) -> tuple[np.ndarray, np.ndarray]:
    """Each boundary row's polygon (None if it has none) and its code at this level."""
    _require_boundaries(boundaries)
    codes = locate(estimates, boundaries, level, _SOURCE)
    if codes is None:
        raise missing_code_column(estimates, boundaries, level, _SOURCE)
    polygons = np.array(boundaries.geometry.array, dtype=object)
    for row in np.flatnonzero(~np.isin(shapely.get_type_id(polygons), _POLYGON_TYPES)):
        parts = shapely.get_parts(shapely.get_parts(polygons[row]))
        polygons[row] = shapely.MultiPolygon([p for p in parts if p.geom_type == "Polygon"])
    polygons[~(shapely.area(shapely.convex_hull(polygons)) > 0)] = None
    if shapely.is_missing(polygons).all():
        raise SaekitError(
            "The boundaries hold no polygons. A map needs areas, not points or lines."
        )
    return polygons, codes


def report_unmatched(shaped: np.ndarray, estimated: pd.Index, level: str) -> list[str]:
    """Warn of areas without a shape and of shapes without an area; return the former."""
    available = set(shaped)
    without_shape = [code for code in estimated if code not in available]
    strangers = [code or "(blank)" for code in pd.unique(shaped) if code not in estimated]
    if len(without_shape) == len(estimated):
        raise SaekitError(
            f"No '{level}' code of the estimates ({listing(without_shape, 3)}) has a shape in the "
            f"boundaries ({listing(strangers, 3) or 'none here'}). "
            "Check that both use the same coding."
        )
    if without_shape:
        warn(
            f"The boundaries have no shape for {counted(len(without_shape), 'area')} of level "
            f"'{level}', left off the map: {listing(without_shape)}. Check whether the boundaries "
            "and the estimates use the codes of the same year."
        )
    if strangers:
        warn(
            f"There is no estimate for {counted(len(strangers), 'area')} of level '{level}' in "
            f"the boundaries, shown as 'no data': {listing(strangers)}."
        )
    return without_shape


def _require_boundaries(boundaries: Any) -> None:
    if getattr(boundaries, "active_geometry_name", None) is None:
        raise SaekitError(
            f"boundaries must be a table with shapes; it is a {type(boundaries).__name__}. "
            "Read the file with sae.read_boundaries(path)."
        )
