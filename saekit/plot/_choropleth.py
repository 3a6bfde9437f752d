"""What a map says: each area's class, the legend and the tooltips. All three maps share it."""

import html
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.colors import LinearSegmentedColormap, is_color_like, to_hex, to_rgb

from saekit.core.estimates import Estimates
from saekit.core.locale import Locale, decimals_for
from saekit.core.messages import SaekitError, suggest, warn
from saekit.core.options import choose, whole_number
from saekit.plot._names import Selection
from saekit.plot._style import exact_decimals

GRADES = ("reliable", "caution", "unreliable")
# Light to dark, so that the order survives a grey printer and any colour blindness.
GRADE_COLORS = ("#b9dfd4", "#e39328", "#7d2742")
PATTERN_INK = "#6b7580"
MOST_CLASSES = 9
LUMA = (0.299, 0.587, 0.114)  # What red, green and blue each add to a printer's grey.
# Natural breaks cost the square of this; beyond it they are found on evenly spaced ranks.
_MOST_NATURAL_VALUES = 2000
Classes = str | Sequence[float] | None
Colors = str | Sequence[str] | None


@dataclass(frozen=True)
class Fill:
    """A legend entry. Those outside the colour scale have a pattern, so no shade can mimic them."""

    label: str
    color: str
    pattern: str | None = None


@dataclass(frozen=True, eq=False)
class Choropleth:
    title: str
    fills: list[Fill]
    fill_of_area: np.ndarray

    def legend(self, locale: Locale) -> list[tuple[Fill, str]]:
        """Each fill, and its label with the number of areas."""
        counts = np.bincount(self.fill_of_area, minlength=len(self.fills))
        return [
            (fill, locale.say("map.class_count", label=fill.label, count=locale.number(count)))
            for fill, count in zip(self.fills, counts, strict=True)
        ]

    def describe(self, subtitle: str, locale: Locale, title: str | None = None) -> str:
        """The map's alt text."""
        classes = "; ".join(label for _, label in self.legend(locale))
        return locale.say("map.alt", title=title or self.title, subtitle=subtitle, classes=classes)


def classify(
    estimates: Estimates,
    selection: Selection,
    codes: np.ndarray,
    locale: Locale,
    *,
    show: str = "estimate",
    classes: Classes = None,
    n_classes: int | None = None,
    colors: Colors = None,
) -> Choropleth:
    """Put each of the areas ``codes`` in a class."""
    choose("show", show, ("estimate", "cv", "quality"))
    rows = selection.rows.reindex(codes)
    title = locale.indicator(selection.indicator)
    if show != "estimate":
        title = locale.say(f"map.title_{show}", indicator=title)

    if show == "quality":
        if classes is not None or n_classes is not None:
            raise SaekitError(
                "classes and n_classes do not apply to show='quality'. "
                "Change the grades with estimates.release(...)."
            )
        labels = [locale.quality(grade) for grade in GRADES]
        index = pd.Index(GRADES).get_indexer(rows["quality"])
        shades = list(GRADE_COLORS) if colors is None else class_colors(colors, len(GRADES))
        if estimates.rule.withhold:
            labels, shades = labels[:-1], shades[:-1]
    else:
        values = rows[show]
        kind = "rate" if show == "cv" else selection.kind
        by_rule = show == "cv" and classes is None and n_classes is None
        if by_rule:
            limits = estimates.rule.caution_cv, estimates.rule.unreliable_cv
            breaks = np.unique([*(cv for cv in (0.05, 0.1) if cv < limits[0]), *limits])
        else:
            breaks = class_breaks(values.to_numpy(dtype=float), classes, n_classes)
        if kind == "rate" and (breaks > 1).any() and values.max() < breaks[0]:
            warn("Every area is in the first class. Give breaks as fractions: 0.2 for 20%.")
        # The release rule counts a CV on a limit as within it.
        position = np.searchsorted(breaks, values, side="left" if by_rule else "right")
        index = np.where(values.notna(), position, -1)
        labels = _class_labels(breaks, values.dropna(), kind, locale, "_closed" if by_rule else "")
        shades = class_colors(colors, len(labels), "YlOrBr" if show == "cv" else "YlGnBu")

    fills = [Fill(label, shade) for label, shade in zip(labels, shades, strict=True)]
    withheld, estimated = rows["withheld"].eq(True).to_numpy(), rows["estimate"].notna().to_numpy()
    for areas, fill in [
        (estimated & (index < 0), Fill(locale.quality("not estimable"), "#ffffff", "crosses")),
        (withheld, Fill(locale.quality("withheld"), "#e4e6e9", "stripes")),
        (~estimated & ~withheld, Fill(locale.say("map.no_data"), "#ffffff", "dots")),
    ]:
        if areas.any():
            index = np.where(areas, len(fills), index)
            fills.append(fill)
    return Choropleth(title, fills, index)


def _class_labels(
    breaks: np.ndarray, values: pd.Series, kind: str, locale: Locale, variant: str
) -> list[str]:
    if len(breaks) == 0:
        return [locale.value(value, kind) for value in values.iloc[:1]]
    decimals = exact_decimals(breaks, kind)
    limits = [
        locale.value(limit, kind, exact_decimals([limit], kind) if kind == "rate" else decimals)
        for limit in breaks
    ]
    return [
        locale.say("map.class_first" + variant, upper=limits[0]),
        *(
            locale.say("map.class_between" + variant, lower=lower, upper=upper)
            for lower, upper in zip(limits, limits[1:], strict=False)
        ),
        locale.say("map.class_last" + variant, lower=limits[-1]),
    ]


def tooltip_headings(selection: Selection, locale: Locale) -> list[str]:
    others = [locale.say(f"column.{column}") for column in ("interval", "cv", "quality")]
    return [locale.indicator(selection.indicator), *others]


def tooltips(selection: Selection, codes: np.ndarray, locale: Locale) -> list[list[str]]:
    """For each area, the text under each of `tooltip_headings`; only a word if it has no figure."""
    kind = selection.kind
    decimals = decimals_for(selection.rows["estimate"], kind)
    known = {
        row.Index: [
            locale.value(row.estimate, kind, decimals),
            locale.interval(row.lower, row.upper, kind, decimals),
            locale.percent(row.cv),
            locale.quality(row.quality),
        ]
        for row in selection.rows.dropna(subset="estimate").itertuples()
    }
    for code in selection.rows.index[selection.rows["withheld"]]:
        known[code] = [locale.quality("withheld")]
    return [known.get(code, [locale.say("map.no_data")]) for code in codes]


def scale_bar(longest: float, locale: Locale) -> tuple[float, str]:
    """A round length of at most ``longest`` metres, and its label."""
    power = 10.0 ** math.floor(math.log10(longest))
    metres = max(step * power for step in (1, 2, 5) if step * power <= longest * (1 + 1e-9))
    unit, distance = ("kilometres", metres / 1000) if metres >= 1000 else ("metres", metres)
    number = locale.number(distance, exact_decimals([distance], "value"))
    return metres, locale.say(f"map.{unit}", distance=number)


def svg_patterns(prefix: str) -> str:
    """The patterned fills for a web page, as ``url(#<prefix>-<pattern>)``."""
    marks = {
        "dots": ("#ffffff", f'<circle cx="3" cy="3" r="0.9" fill="{PATTERN_INK}"/>'),
        "stripes": ("#e4e6e9", f'<path d="M3 0V6" stroke="{PATTERN_INK}"/>'),
        "crosses": (
            "#ffffff",
            f'<path d="M3 0V6M0 3H6" stroke="{PATTERN_INK}" stroke-width=".7"/>',
        ),
    }
    patterns = "".join(
        f'<pattern id="{prefix}-{name}" width="6" height="6" patternUnits="userSpaceOnUse" '
        f'patternTransform="rotate(45)">'
        f'<rect width="6" height="6" fill="{ground}"/>{mark}</pattern>'
        for name, (ground, mark) in marks.items()
    )
    return (
        f'<svg width="0" height="0" style="position:absolute" aria-hidden="true">{patterns}</svg>'
    )


def svg_paint(fill: Fill, prefix: str) -> str:
    return f"url(#{prefix}-{fill.pattern})" if fill.pattern else fill.color


def legend_html(layer: Choropleth, locale: Locale, prefix: str) -> str:
    items = "".join(
        '<li><svg width="22" height="15" aria-hidden="true"><rect width="22" height="15" '
        f'fill="{svg_paint(fill, prefix)}" stroke="{PATTERN_INK}"/></svg>{html.escape(label)}</li>'
        for fill, label in layer.legend(locale)
    )
    return f'<ul aria-label="{html.escape(locale.say("map.legend"))}">{items}</ul>'


def class_breaks(values: np.ndarray, classes: Classes, n_classes: int | None) -> np.ndarray:
    """The limits between classes. A value on a limit belongs to the class above."""
    if classes is not None and not isinstance(classes, str):
        if n_classes is not None:
            raise SaekitError("n_classes does not apply when classes lists the breaks; drop one.")
        return _given(classes)
    methods = {"quantile": _quantile, "equal": _equal, "natural": _natural}
    method = methods[choose("classes", "quantile" if classes is None else classes, methods)]
    count = 5 if n_classes is None else whole_number("n_classes", n_classes, minimum=2)
    if count > MOST_CLASSES:
        raise SaekitError(
            f"n_classes is {count}, but at most {MOST_CLASSES} shades can be told apart."
        )
    ordered = np.sort(values[np.isfinite(values)])
    if len(ordered) == 0 or ordered[-1] - ordered[0] <= 1e-9 * np.abs(ordered).max():
        return np.array([])
    return np.array([float(f"{limit:.12g}") for limit in method(ordered, count)])


def _given(classes: Sequence[float]) -> np.ndarray:
    try:
        breaks = np.asarray(classes, dtype=float)
    except (TypeError, ValueError):
        breaks = np.array([])
    usable = breaks.ndim == 1 and 0 < breaks.size < MOST_CLASSES and np.isfinite(breaks).all()
    if not usable or (np.diff(breaks) <= 0).any():
        raise SaekitError(
            f"classes must be 'quantile', 'equal', 'natural' or 1 to {MOST_CLASSES - 1} rising "
            f"numbers, such as [0.1, 0.2, 0.4]; it is {classes!r}."
        )
    return breaks


def _quantile(ordered: np.ndarray, count: int) -> list[float]:
    """Classes of about equal size. Tied values stay together, so there may be fewer."""
    size = len(ordered) / count
    starts = np.flatnonzero(np.diff(ordered) > 0) + 1
    cuts = {int(starts[np.abs(starts - k * size).argmin()]) for k in range(1, count)}
    # For the sake of a round limit, about a tenth of a class may cross it.
    slack = round(size / 10)
    breaks: list[float] = []
    for cut in sorted(cuts):
        low, high = ordered[max(cut - 1 - slack, 0)], ordered[min(cut + slack, len(ordered) - 1)]
        limit = _roundest(low, high, near=ordered[cut])
        if not breaks or ordered.searchsorted(limit) > ordered.searchsorted(breaks[-1]):
            breaks.append(limit)
    return breaks


def _equal(ordered: np.ndarray, count: int) -> list[float]:
    """Classes of one round width, which together just span the values."""
    low, high = ordered[0], ordered[-1]
    power = 10.0 ** math.floor(math.log10((high - low) / count))
    for unit in (5 * power, power, power / 2, power / 10, power / 100):
        start = math.floor(low / unit + 1e-9) * unit
        width = math.ceil((high - start) / count / unit - 1e-9) * unit
        if start + (count - 1) * width < high:
            break
    return [round((start + k * width) / unit) * unit for k in range(1, count)]


def _natural(ordered: np.ndarray, count: int) -> list[float]:
    """Fisher's (1958) classes, which have the least sum of squares within them."""
    if len(ordered) > _MOST_NATURAL_VALUES:
        ordered = np.quantile(ordered, np.linspace(0, 1, _MOST_NATURAL_VALUES), method="nearest")
    distinct, repeats = np.unique(ordered, return_counts=True)
    scaled = (distinct - ordered.mean()) / ordered.std()
    sums = [np.concatenate([[0], np.cumsum(repeats * scaled**power)]) for power in range(3)]
    # Entry [i, j] describes a class of the distinct values i to j - 1.
    size, total, squares = (running[None, :] - running[:, None] for running in sums)
    cost = np.where(size > 0, squares - total**2 / np.maximum(size, 1), np.inf)
    best, last_starts = cost[0], []
    for _ in range(min(count, len(distinct)) - 1):
        extended = best[:, None] + cost
        last_starts.append(extended.argmin(axis=0))
        best = extended.min(axis=0)
    breaks, end = [], len(distinct)
    for starts in reversed(last_starts):
        end = starts[end]
        breaks.append(_roundest(distinct[end - 1], distinct[end], near=distinct[end]))
    return breaks[::-1]


def _roundest(low: float, high: float, near: float) -> float:
    """The roundest number above ``low`` and at most ``high``."""
    top = math.ceil(math.log10(max(abs(low), abs(high))))
    for exponent in range(top, top - 12, -1):
        for step in (10.0**exponent, 10.0**exponent / 2):
            multiples = (float(f"{(round(near / step) + k) * step:.12g}") for k in (0, -1, 1))
            for candidate in multiples:
                if low < candidate <= high:
                    return candidate
    return high


def class_colors(colors: Colors, count: int, default: str = "YlGnBu") -> list[str]:
    """``count`` colours from a colour map's name, from one colour, or from a list."""
    colors = default if colors is None else colors
    if isinstance(colors, str) and colors in matplotlib.colormaps:
        ramp, ends = matplotlib.colormaps[colors], (0.1, 0.88)
    else:
        given: list[Any] = list(colors) if isinstance(colors, list | tuple) else [colors]
        if not given or not all(is_color_like(color) for color in given):
            raise SaekitError(
                f"colors={colors!r} is not a colour such as '#14598c', a list of colours, or the "
                f"name of a matplotlib colour map.{suggest(colors, matplotlib.colormaps)}"
            )
        stops = _shades(given[0]) if len(given) == 1 else given
        if len(given) == count:
            return [to_hex(color) for color in given]
        ramp, ends = LinearSegmentedColormap.from_list("", stops), (0.0, 1.0)
    return [to_hex(ramp(at)) for at in (np.linspace(*ends, count) if count > 1 else [0.5] * count)]


def _shades(color: str) -> list[np.ndarray]:
    """Pale to dark in one hue, in even steps of grey, however light the colour itself is."""
    rgb = np.array(to_rgb(color))
    grey = rgb @ LUMA
    return [
        1 - (1 - rgb) * (1 - target) / (1 - grey) if target > grey else rgb * target / grey
        for target in np.linspace(0.92, 0.2, 9)
    ]
