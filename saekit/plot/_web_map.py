"""A map to zoom and point at, which works without the internet."""

import html
import math
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import folium
import numpy as np
import shapely
from branca.element import Element, MacroElement
from jinja2 import Template
from xstatic.pkg import leaflet

from saekit.core.estimates import Estimates
from saekit.core.locale import LocaleLike, as_locale
from saekit.core.runtime import replacing
from saekit.plot._choropleth import (
    Classes,
    Colors,
    classify,
    legend_html,
    svg_paint,
    svg_patterns,
    tooltip_headings,
    tooltips,
)
from saekit.plot._names import area_names, select
from saekit.plot._shapes import Shapes, base_map, map_subtitle, not_drawn

_PATTERNS = "saekit"
_STYLE = """
html, body { height: 100%; margin: 0; }
.leaflet-container { background: #fff !important; font: 13px/1.4 system-ui, sans-serif; }
.leaflet-interactive:focus:not(:focus-visible) { outline: none; }
.leaflet-tooltip { font-size: 13px; color: #1d2733; }
.leaflet-tooltip th { font-weight: 400; color: #5b6672; text-align: left; padding-right: 1em; }
.saekit-legend { position: absolute; z-index: 500; top: 10px; right: 10px; max-width: 45%;
  padding: 8px 12px; border: 1px solid #e2e6ea; border-radius: 4px; background: #fffffff0;
  font: 13px/1.4 system-ui, sans-serif; color: #1d2733; }
.saekit-legend ul { list-style: none; margin: 6px 0; padding: 0; }
.saekit-legend li { display: flex; align-items: center; gap: 8px; margin: 2px 0; }
.saekit-legend svg { flex: none; }
.saekit-legend small { display: block; color: #5b6672; }
@media (max-width: 520px) { .saekit-legend { top: auto; bottom: 36px; font-size: 11px; } }
"""


class _Verbatim(Element):
    """Markup that folium must not read as a template."""

    def __init__(self, markup: str) -> None:
        super().__init__()
        self.markup = markup

    def render(self, **_: Any) -> str:
        return self.markup


class OfflineMap(folium.Map):
    """A folium map that carries Leaflet with it."""

    default_js: list[tuple[str, str]] = []
    default_css: list[tuple[str, str]] = []
    glyphicons_css = ""  # folium's marker icons, whose font is on the web
    alt = ""

    def add_markup(self, head: str, body: str) -> None:
        page: Any = self.get_root()
        page.header.add_child(_Verbatim(head))
        page.html.add_child(_Verbatim(body))

    def save(self, outfile: Any, close_file: bool = True, **options: Any) -> None:
        """Write the map as one HTML file."""
        if not isinstance(outfile, str | PathLike):
            return super().save(outfile, close_file, **options)
        with replacing(outfile) as scratch:
            super().save(str(scratch), **options)

    def _repr_html_(self, **_: Any) -> str:
        # Folium's own frame has no title for screen readers.
        return (
            f'<iframe title="{html.escape(self.alt)}" style="width:100%;height:560px;border:0" '
            f'srcdoc="{html.escape(self.get_root().render())}"></iframe>'
        )


def web_map(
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
) -> folium.Map:
    """Make a map that zooms, and shows each area's estimate and interval under the pointer.

    It needs no internet connection. The parameters are those of `map`.

    Returns
    -------
    folium.Map
        Save it as one HTML file with ``.save("map.html")``.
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
    names = area_names(estimates, boundaries, selection.level, name=name, locale=words)
    headings = tooltip_headings(selection, words)
    tips = tooltips(selection, base.codes, words)
    properties = [
        {"tip": _tooltip(names.get(code, code), headings, tip), "fill": int(fill)}
        for code, tip, fill in zip(base.codes, tips, layer.fill_of_area, strict=True)
    ]

    on_earth = base.shapes.on_earth
    page = OfflineMap(
        tiles=None,
        crs="EPSG3857" if on_earth else "Simple",
        attribution_control=False,
        zoom_snap=0.1,
    )
    areas = folium.GeoJson(
        _features(base.shapes, properties),
        style_function=lambda area: {
            "fillColor": svg_paint(layer.fills[area["properties"]["fill"]], _PATTERNS),
            "fillOpacity": 1,
            "color": "#ffffff",
            "weight": 0.5,
        },
        highlight_function=lambda _: {"color": "#1d2733", "weight": 2.5},
        tooltip=folium.GeoJsonTooltip(["tip"], labels=False),
        smooth_factor=0,
    ).add_to(page)
    for outline in filter(None, (base.borders, base.coast)):
        style = {"fill": False, "color": "#39434e", "weight": 0.8}
        features = _features(outline, [{} for _ in outline.polygons])
        folium.GeoJson(features, style=style, interactive=False, smooth_factor=0).add_to(page)
    bounds: Any = areas.get_bounds()
    page.fit_bounds(bounds, padding=(12, 12))
    if on_earth:
        page.add_child(_metric_scale())

    subtitle = map_subtitle(estimates, boundaries, selection, words)
    page.alt = layer.describe(subtitle, words, title)
    heading = layer.title if title is None else title
    small_print = [words.say("map.legend_note"), not_drawn(base, words), words.say("map.credit")]
    script, sheet = (
        (Path(leaflet.BASE_DIR) / file).read_text(encoding="utf-8")
        for file in ("leaflet.js", "leaflet.css")
    )
    script = script.partition("//# sourceMappingURL")[0]
    page.add_markup(
        f"<title>{_text(heading or layer.title)}</title>"
        f"<style>{sheet}{_STYLE}</style><script>{script}</script>",
        f'{svg_patterns(_PATTERNS)}<div class="saekit-legend" lang="'
        f'{_text(words.say("locale.language"))}">'
        + (f"<strong>{_text(heading)}</strong><small>{_text(subtitle)}</small>" if heading else "")
        + legend_html(layer, words, _PATTERNS)
        + "".join(f"<small>{_text(line)}</small>" for line in small_print)
        + "</div>",
    )
    return page


def _text(text: str) -> str:
    """Escape for HTML, and for the Jinja and JavaScript templates that folium passes it through."""
    return html.escape(text).translate({ord(sign): f"&#{ord(sign)};" for sign in "{}`$\\"})


def _tooltip(name: str, headings: list[str], values: list[str]) -> str:
    if len(values) == 1:
        return f"<strong>{_text(name)}</strong><br>{_text(values[0])}"
    rows = "".join(
        f"<tr><th>{_text(heading)}</th><td>{_text(value)}</td></tr>"
        for heading, value in zip(headings, values, strict=True)
    )
    return f"<strong>{_text(name)}</strong><table>{rows}</table>"


def _features(shapes: Shapes, properties: list[dict[str, Any]]) -> dict[str, Any]:
    west, south, east, north = shapes.bounds
    polygons, tolerance = shapes.polygons, shapes.tolerance
    if not shapes.on_earth:
        # Leaflet's plain grid starts at a pixel to the unit, and can only zoom in from there.
        scale = 100 / max(east - west, north - south)
        polygons = shapely.transform(shapes.flat, lambda xy: (xy - [0, south]) * scale)
        tolerance *= scale
    decimals = 1 - math.floor(math.log10(tolerance))
    rounded = shapely.transform(polygons, lambda xy: np.round(xy, decimals))
    features = [
        {"type": "Feature", "id": i, "properties": known, "geometry": polygon.__geo_interface__}
        for i, (polygon, known) in enumerate(zip(rounded, properties, strict=True))
    ]
    return {"type": "FeatureCollection", "features": features}


def _metric_scale() -> MacroElement:
    """Folium's own scale bar also shows miles."""
    scale = MacroElement()
    scale._template = Template(
        "{% macro script(this, kwargs) %}"
        "L.control.scale({imperial: false}).addTo({{ this._parent.get_name() }});"
        "{% endmacro %}"
    )
    return scale
