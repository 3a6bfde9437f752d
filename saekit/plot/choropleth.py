"""What a map says: each area's class, the legend and the tooltips. All three maps share it."""

import html
import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from saekit.errors import SaekitError, choose, warn
from saekit.estimates import Estimates
from saekit.locale import Locale, decimals_for
from saekit.plot.classes import Classes, Colors, class_breaks, class_colors
from saekit.plot.shown import Selection
from saekit.plot.style import exact_decimals

GRADES = ("reliable", "caution", "unreliable")
# Light to dark, so that the order survives a grey printer and any colour blindness.
GRADE_COLORS = ("#b9dfd4", "#e39328", "#7d2742")
PATTERN_INK = "#6b7580"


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
