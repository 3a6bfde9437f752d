"""The printed map."""

import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.patches import Patch
from matplotlib.path import Path
from matplotlib.patheffects import withStroke

from saekit.core.codes import NATIONAL
from saekit.core.estimates import Estimates
from saekit.core.locale import Locale, LocaleLike, as_locale
from saekit.plot._choropleth import (
    LUMA,
    PATTERN_INK,
    Choropleth,
    Classes,
    Colors,
    Fill,
    classify,
    scale_bar,
)
from saekit.plot._names import area_names, select
from saekit.plot._shapes import BaseMap, base_map, map_subtitle, not_drawn, rings
from saekit.plot._style import INK, MUTED, new_figure, settle_text

_HATCHES = {None: None, "dots": "....", "stripes": "//////", "crosses": "xxxxx"}
_SCALE_BAR_DROP = 0.2  # inches
_MOST_LABELS, _LABEL_POINTS, _LABEL_LETTERS = 40, 7.0, 16
PAGE_WIDTH = 6.5  # inches, as are all lengths here
_TALLEST, _MARGIN, _GAP, _SCALE_BAR_ROOM = 6.0, 0.1, 0.15, 0.3
_WIDE_ASPECT = 0.55


def map(
    estimates: Estimates,
    boundaries: Any,
    *,
    indicator: str | None = None,
    level: str | None = None,
    show: str = "estimate",
    classes: Classes = None,
    n_classes: int | None = None,
    colors: Colors = None,
    within: Mapping[str, object] | None = None,
    name: str | None = None,
    title: str | None = None,
    phrases: LocaleLike = None,
    axes: Axes | None = None,
) -> Figure:
    """Draw a map of the estimates, or of their reliability.

    Parameters
    ----------
    estimates
        The result of any estimator.
    boundaries
        Shapes from `read_boundaries`, with the area codes in a column named as in the estimates.
        They are merged for higher levels.
    indicator, level
        What to map. By default the first rate, or else the first indicator, at the finest level.
    show
        ``"estimate"``, ``"cv"`` or ``"quality"`` (the grade under the release rule).
    classes
        ``"quantile"`` (the default: about as many areas in each class), ``"equal"`` (equal
        widths), ``"natural"`` (the most alike together), or the limits between classes, such as
        ``[0.1, 0.2, 0.4]``. A map of CVs uses the release rule's limits by default.
    n_classes
        From 2 to 9; 5 by default.
    colors
        A matplotlib colour map's name, one colour to make shades of, or a list of colours.
    within
        Show only one larger area, such as ``{"province": "03"}``.
    name
        The column of ``boundaries`` with the areas' names, if it is not "name".
    title
        Your own title. ``""`` leaves out the heading.
    phrases
        The path of a translated phrase file.
    axes
        Matplotlib axes to draw in, to put maps side by side.

    Returns
    -------
    matplotlib.figure.Figure
        Save it with ``.savefig("map.png")``.
    """
    words = as_locale(phrases)
    selection = select(estimates, indicator, level, within)
    base = base_map(estimates, boundaries, selection)
    layer = classify(
        estimates,
        selection,
        base.codes,
        words,
        show=show,
        classes=classes,
        n_classes=n_classes,
        colors=colors,
    )
    names = area_names(estimates, boundaries, selection.level, name=name)
    heading = layer.title if title is None else title
    if axes is None:
        subtitle = map_subtitle(estimates, boundaries, selection, words)
        alt = layer.describe(subtitle, words, title)
        axes, inches_per_unit = _new_page(base, layer, words, alt, heading, subtitle)
    else:
        inches_per_unit = _fit_into(axes, base, layer, words, heading)

    axes.set_axis_off()
    _draw_areas(axes, base, layer)
    if base.shapes.on_earth:
        _draw_scale_bar(axes, base, inches_per_unit, words)
    if len(base.codes) <= _MOST_LABELS and selection.level != NATIONAL:
        labels = [names.get(code, "") for code in base.codes]
        _draw_names(axes, base, labels, 1 / (72 * inches_per_unit))
    settle_text(axes, words)
    figure = axes.get_figure(root=True)
    assert figure is not None
    return figure


def _new_page(
    base: BaseMap, layer: Choropleth, locale: Locale, alt: str, title: str, subtitle: str
) -> tuple[Axes, float]:
    """Axes that fill a new figure and hold the legend, and their inches per map unit."""
    trial, axes = new_figure("", locale=locale)

    def measure(columns: int) -> tuple[float, float]:
        legend = _draw_legend(axes, layer, locale, columns)
        settle_text(legend, locale)
        box = legend.get_window_extent()
        return box.width / trial.dpi, box.height / trial.dpi

    land, narrow = base.coast.flat[0], measure(1)
    columns = int(np.clip(PAGE_WIDTH // (narrow[0] + 0.3), 1, 3))
    layout = arrange(land, narrow, measure(columns))
    size = np.array([PAGE_WIDTH, layout.height])
    figure, axes = new_figure(
        alt,
        size=(PAGE_WIDTH, layout.height),
        title=title,
        subtitle=subtitle if title else None,
        footnote=not_drawn(base, locale),
        locale=locale,
    )
    figure.set_layout_engine(None)
    axes.set_position(figure.body)
    lowest = land.bounds[:2] - np.array(layout.map_corner) / layout.inches_per_unit
    highest = lowest + size / layout.inches_per_unit
    axes.set(xlim=(lowest[0], highest[0]), ylim=(lowest[1], highest[1]), aspect="equal")
    place = {"loc": "lower left", "bbox_to_anchor": tuple(layout.legend_corner / size)}
    _draw_legend(axes, layer, locale, columns if layout.legend_below else 1, **place)
    return axes, layout.inches_per_unit


def _fit_into(axes: Axes, base: BaseMap, layer: Choropleth, locale: Locale, title: str) -> float:
    """Use the caller's axes, with the legend under them; return rough inches per map unit."""
    west, south, east, north = base.coast.flat[0].bounds
    box = axes.get_window_extent()
    scale = 0.85 * min(box.width / (east - west), box.height / (north - south)) / axes.figure.dpi
    axes.set_title(title, fontsize=10.5, color=INK)
    axes.update_datalim([(west, south - _SCALE_BAR_DROP / scale), (east, north)])
    axes.margins(0.015)
    axes.set_aspect("equal", anchor="S")
    _draw_legend(axes, layer, locale, 1, loc="upper center", bbox_to_anchor=(0.5, -0.02))
    return scale


def _paths(polygons: np.ndarray) -> list[Path]:
    return [
        Path.make_compound_path(*(Path(ring, closed=True) for ring in rings(polygon)))
        for polygon in polygons
    ]


def _paint(fill: Fill) -> dict[str, Any]:
    return {
        "facecolor": fill.color,
        "hatch": _HATCHES[fill.pattern],
        "hatchcolor": PATTERN_INK,
    }


def _edge_color(fill: Fill) -> Any:
    """White, except where white would not show."""
    if fill.pattern:
        return PATTERN_INK
    rgb = np.array(to_rgb(fill.color))
    return tuple(0.8 * rgb) if rgb @ LUMA > 0.88 else "white"


def _draw_areas(axes: Axes, base: BaseMap, layer: Choropleth) -> None:
    def add(paths: list[Path], **style: Any) -> None:
        collection = PathCollection(paths, transform=axes.transData, joinstyle="round", **style)
        axes.add_collection(collection, autolim=False)

    paths = _paths(base.shapes.flat)
    hairline = float(np.clip(5 / math.sqrt(len(paths)), 0.1, 0.7))
    # A collection has one hatch, so each run of areas with the same pattern gets its own.
    fills = [layer.fills[index] for index in layer.fill_of_area]
    for _, run in groupby(zip(paths, fills, strict=True), key=lambda pair: pair[1].pattern):
        run_paths, run_fills = zip(*run, strict=True)
        style = _paint(run_fills[0]) | {"facecolor": [fill.color for fill in run_fills]}
        edge = [_edge_color(fill) for fill in run_fills]
        add(list(run_paths), edgecolor=edge, linewidth=hairline, hatch_linewidth=0.4, **style)
    if base.borders is not None:
        add(_paths(base.borders.flat), facecolor="none", edgecolor="#39434e", linewidth=0.55)
    add(_paths(base.coast.flat), facecolor="none", edgecolor="#39434e", linewidth=0.4)


def _draw_scale_bar(axes: Axes, base: BaseMap, inches_per_unit: float, locale: Locale) -> None:
    x, south, east, _ = base.coast.flat[0].bounds
    y = south - _SCALE_BAR_DROP / inches_per_unit
    metres, label = scale_bar(max((east - x) / 4, 0.6 / inches_per_unit), locale)
    axes.plot([x, x + metres], [y, y], color=MUTED, lw=0.9, marker=2, markersize=3.5, gid="scale")
    axes.annotate(
        label, (x + metres, y), (5, -1), textcoords="offset points", fontsize=8, color=MUTED
    )


def _draw_names(axes: Axes, base: BaseMap, names: list[str], units_per_point: float) -> None:
    """Name each area where it is widest, unless that would cover a larger area's name."""
    taken: list[Any] = []
    for polygon, name in zip(base.shapes.flat, names, strict=True):
        if not name or polygon.is_empty:
            continue
        x, y = shapely.maximum_inscribed_circle(polygon).coords[0]
        lines = textwrap.wrap(name, _LABEL_LETTERS, break_long_words=False)
        half_ems = np.array([0.29 * max(len(line) for line in lines), 0.65 * len(lines)])
        half_width, half_height = half_ems * _LABEL_POINTS * units_per_point
        box = shapely.box(x - half_width, y - half_height, x + half_width, y + half_height)
        if not shapely.intersects(box, taken).any():
            taken.append(box)
            halo = [withStroke(linewidth=2, foreground="white", alpha=0.9)]
            style = {"size": _LABEL_POINTS, "color": INK, "ha": "center", "va": "center"}
            axes.text(x, y, "\n".join(lines), style, path_effects=halo, in_layout=False)


def _draw_legend(
    axes: Axes, layer: Choropleth, locale: Locale, columns: int, **place: Any
) -> Legend:
    entries = layer.legend(locale)
    swatches = [
        Patch(edgecolor=PATTERN_INK, linewidth=0.4, hatch_linewidth=0.4, **_paint(fill))
        for fill, _ in entries
    ]
    legend = axes.legend(
        swatches,
        [label for _, label in entries],
        ncols=columns,
        borderpad=0,
        borderaxespad=0,
        title=locale.say("map.legend_note"),
        title_fontsize=7.5,
        alignment="left",
        frameon=False,
        fontsize=8.5,
        labelcolor=INK,
        handlelength=1.7,
        handleheight=1.4,
        labelspacing=0.4,
        **place,
    )
    legend.get_title().set_color(MUTED)
    return legend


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
