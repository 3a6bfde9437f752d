"""Pointing out areas on a map that `saekit.plot.map` has drawn."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import shapely
from matplotlib.axes import Axes

from saekit.estimates import Estimates
from saekit.plot.shapes import base_map
from saekit.plot.shown import select
from saekit.plot.style import ORANGE


def mark_areas(
    axes: Axes,
    estimates: Estimates,
    boundaries: Any,
    codes: Iterable[str],
    within: Mapping[str, object] | None = None,
    points: float = 5,
) -> None:
    """Put an orange dot on each of these areas."""
    base = base_map(estimates, boundaries, select(estimates, within=within))
    shapes = base.shapes.flat[np.isin(base.codes, list(codes))]
    x, y = shapely.get_coordinates(shapely.point_on_surface(shapes)).T
    axes.plot(x, y, "o", ms=points, color=ORANGE, mec="white", mew=0.7, scalex=False, scaley=False)


def legend_beside(axes: Axes) -> None:
    """Move a map's legend from under it to its right, so that the map fits on a laptop screen."""
    legend = axes.get_legend()
    assert legend is not None
    legend.set_loc("lower left")
    legend.set_bbox_to_anchor((1, 0))
