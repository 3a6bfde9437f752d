"""Placing a map and its legend on the page, so that the map is as large as it can be."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

PAGE_WIDTH = 6.5  # inches, as are all lengths here
_TALLEST, _MARGIN, _GAP, _SCALE_BAR_ROOM = 6.0, 0.1, 0.15, 0.3
_WIDE_ASPECT = 0.55


@dataclass(frozen=True)
class Layout:
    """The page's height, and the lower left corners of the map and of the legend."""

    height: float
    inches_per_unit: float
    map_corner: tuple[float, float]
    legend_corner: tuple[float, float]
    legend_below: bool = False


def arrange(land: Any, legend: tuple[float, float], wide_legend: tuple[float, float]) -> Layout:
    """Tuck the legend into an empty corner of the map, or else put it beside or under it.

    ``legend`` is its width and height in one column, ``wide_legend`` in several.
    """
    west, south, east, north = land.bounds
    across, up = east - west, north - south
    room, (legend_width, legend_height) = PAGE_WIDTH - 2 * _MARGIN, legend
    beside = room - legend_width - _GAP
    must_go_below = up / across < _WIDE_ASPECT or beside < room / 2

    for width in np.linspace(room, 0.9 * room if must_go_below else beside, 7):
        scale = min(width / across, _TALLEST / up)
        if scale * across <= beside + 1e-9 or scale * up < legend_height:
            break
        top = _SCALE_BAR_ROOM + scale * up
        for on_right, on_top in [(True, True), (True, False), (False, True), (False, False)]:
            left = _MARGIN + (0 if on_right else room - scale * across)
            x = _MARGIN + (room - legend_width if on_right else 0)
            y = top - legend_height if on_top else _SCALE_BAR_ROOM
            box = np.array([[x - _GAP, y - _GAP], np.add((x, y), legend) + _GAP])
            on_map = (box - (left, _SCALE_BAR_ROOM)) / scale + (west, south)
            if not land.intersects(shapely.box(*on_map.ravel())):
                return Layout(top + _MARGIN / 2, scale, (left, _SCALE_BAR_ROOM), (x, y))

    if must_go_below:
        scale = min(room / across, _TALLEST / up)
        bottom = wide_legend[1] + _GAP + _SCALE_BAR_ROOM
        corner = ((PAGE_WIDTH - scale * across) / 2, bottom)
        return Layout(bottom + scale * up + _MARGIN / 2, scale, corner, (_MARGIN, _MARGIN), True)
    scale = min(beside / across, _TALLEST / up)
    middle = _SCALE_BAR_ROOM + max(scale * up, legend_height) / 2
    spare = (beside - scale * across) / 3
    map_corner = (_MARGIN + spare, middle - scale * up / 2)
    legend_corner = (PAGE_WIDTH - _MARGIN - spare - legend_width, middle - legend_height / 2)
    return Layout(2 * middle - _SCALE_BAR_ROOM + _MARGIN / 2, scale, map_corner, legend_corner)
