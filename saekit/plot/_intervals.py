"""Areas in rank order, each with its interval."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like
from matplotlib.figure import Figure

from saekit.core.about import AboutLike
from saekit.core.codes import NATIONAL
from saekit.core.estimates import Estimates, indicator_of
from saekit.core.locale import Language, Locale, LocaleLike, decimals_for
from saekit.core.messages import SaekitError
from saekit.core.options import whole_number
from saekit.plot._names import Names, Selection, distinct_names, marked, select
from saekit.plot._style import (
    BLUE,
    INK,
    MUTED,
    ORANGE,
    add_legend,
    figure_locale,
    format_axis,
    new_figure,
)

_MOST_NAMED = 45
_ROW_INCHES = 0.215
_LONGEST_LABEL = 34


def intervals(
    estimates: Estimates,
    *,
    indicator: str | None = None,
    level: str | None = None,
    highest: int | None = None,
    lowest: int | None = None,
    within: Mapping[str, object] | None = None,
    names: Names = None,
    name: str | None = None,
    color: str = BLUE,
    title: str | None = None,
    phrases: LocaleLike = None,
    language: Language | None = None,
    about: AboutLike = None,
) -> Figure:
    """Rank the areas, with their intervals.

    Up to 45 areas are named; more are drawn as one curve. A dashed line marks the whole country.

    Parameters
    ----------
    estimates
        The result of any estimator.
    indicator, level, within, title, phrases, language, about
        As in `map`.
    highest, lowest
        Show only this many areas from one end.
    names
        The boundaries, another table with codes and names, or ``{code: name}``.
    name
        The column of ``names`` to use, if it is not "name".
    color
        The colour of the dots and intervals.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not is_color_like(color):
        raise SaekitError(f"color={color!r} is not a colour. Write one such as '#14598c'.")
    selection = select(estimates, indicator, level, within)
    words = figure_locale(estimates, selection.indicator, phrases, language, about)
    ranked = selection.rows.dropna(subset="estimate").sort_values("estimate", kind="stable")
    rows, extent = _one_end(ranked, highest, lowest)
    labels = _labels(
        distinct_names(estimates, names, selection.level, name=name, locale=words), rows.index
    )
    named = len(rows) <= _MOST_NAMED

    heading = words.indicator(selection.indicator) if title is None else title
    subtitle = words.say(
        f"figure.intervals_{extent}",
        level=words.level(selection.level),
        count=words.number(len(rows)),
        total=words.number(len(ranked)),
    )
    footnote = words.say("figure.intervals_note")
    if hidden := len(selection.rows) - len(ranked):
        footnote += "\n" + words.say("figure.not_shown", count=words.number(hidden))
    figure, axes = new_figure(
        _describe(rows, labels, heading, subtitle, selection, words),
        size=(6.5, 0.85 + _ROW_INCHES * max(len(rows), 3) if named else 3.9),
        title=heading,
        subtitle=subtitle if heading else None,
        footnote=f"{footnote}\n{words.footnote(selection.indicator)}",
        locale=words,
    )
    if named:
        _draw_named(axes, rows, labels, selection, color, words)
    else:
        _draw_curve(axes, rows, color, words)
    format_axis(axes.xaxis if named else axes.yaxis, selection.kind, words)
    _draw_reference(axes, estimates, selection, names, words, upright=named)
    if selection.kind in ("rate", "count") and not (rows["estimate"] < 0).any():
        (axes.set_xlim if named else axes.set_ylim)(0, None)
    add_legend(axes, columns=4)
    return figure


def _one_end(
    ranked: pd.DataFrame, highest: int | None, lowest: int | None
) -> tuple[pd.DataFrame, str]:
    if highest is not None and lowest is not None:
        raise SaekitError("Give highest or lowest, not both.")
    rows, extent = ranked, "all"
    if highest is not None:
        rows, extent = ranked.tail(whole_number("highest", highest, minimum=1)), "highest"
    if lowest is not None:
        rows, extent = ranked.head(whole_number("lowest", lowest, minimum=1)), "lowest"
    return rows, extent if len(rows) < len(ranked) else "all"


def _labels(names: pd.Series, codes: pd.Index) -> list[str]:
    """Names that fit, with the code where two areas of the level would read the same."""
    short = names.map(
        lambda text: textwrap.fill(text, _LONGEST_LABEL, max_lines=2, placeholder="…")
    )
    repeated = short.duplicated(keep=False)
    return [f"{short[code]} ({code})" if repeated[code] else short[code] for code in codes]


def _describe(
    rows: pd.DataFrame,
    labels: list[str],
    title: str,
    subtitle: str,
    selection: Selection,
    locale: Locale,
) -> str:
    if rows.empty:
        return locale.say("map.no_data")

    def value(position: int) -> str:
        row = rows.iloc[position]
        return marked(locale.value(row["estimate"], selection.kind), row["quality"], locale)

    return locale.say(
        "figure.intervals_alt",
        title=title or locale.indicator(selection.indicator),
        subtitle=subtitle,
        first=labels[-1],
        first_value=value(-1),
        last=labels[0],
        last_value=value(0),
    )


def _draw_named(
    axes: Axes,
    rows: pd.DataFrame,
    labels: list[str],
    selection: Selection,
    color: str,
    locale: Locale,
) -> None:
    position = np.arange(len(rows))
    axes.hlines(position, rows["lower"], rows["upper"], color=color, alpha=0.4, linewidth=3.2)
    marks = {
        "reliable": ("o", color),
        "caution": ("o", "white"),
        "unreliable": ("x", "white"),
        "not estimable": ("s", "white"),
    }
    for grade, (marker, face) in marks.items():
        if (graded := (rows["quality"] == grade).to_numpy()).any():
            style: dict[str, Any] = {"marker": marker, "c": color, "mfc": face, "clip_on": False}
            values = rows["estimate"][graded]
            axes.plot(values, position[graded], ls="", ms=5.5, label=locale.quality(grade), **style)
    axes.set_yticks(position, labels, linespacing=0.85)
    axes.set_ylim(-0.7, max(len(rows), 1) - 0.3)
    axes.tick_params(axis="y", length=0, pad=6)
    axes.grid(visible=False, axis="y")
    decimals = decimals_for(selection.rows["estimate"], selection.kind)
    for y, value in enumerate(rows["estimate"]):
        text = locale.value(value, selection.kind, decimals)
        place = axes.get_yaxis_transform()
        axes.text(1.015, y, text, transform=place, va="center", size=8.5, color=INK)
        if y % 2 == 0:
            axes.axhspan(y - 0.5, y + 0.5, color="#f4f6f8", linewidth=0, zorder=0)


def _draw_curve(axes: Axes, rows: pd.DataFrame, color: str, locale: Locale) -> None:
    rank = np.arange(1, len(rows) + 1)
    width = float(np.clip(260 / len(rows), 0.25, 3))
    label = locale.say("column.interval")
    axes.vlines(rank, rows["lower"], rows["upper"], color=color, alpha=0.35, lw=width, label=label)
    values, size = rows["estimate"].to_numpy(), max(1.4 * width, 2)
    weak = (rows["quality"] == "unreliable").to_numpy()
    label = locale.say("column.estimate")
    axes.plot(rank[~weak], values[~weak], "o", ms=size, mew=0, color=color, label=label)
    if weak.any():
        label = locale.quality("unreliable")
        axes.plot(rank[weak], values[weak], "x", ms=size + 1.5, mew=0.8, color=ORANGE, label=label)
    axes.set_xlabel(locale.say("figure.intervals_rank"))
    axes.margins(x=0.01)
    axes.grid(visible=False, axis="x")
    format_axis(axes.xaxis, "count", locale)


def _draw_reference(
    axes: Axes,
    estimates: Estimates,
    selection: Selection,
    names: Names,
    locale: Locale,
    upright: bool,
) -> None:
    """Mark the value of the area that contains them all, unless it is their sum."""
    level, code = selection.within or (NATIONAL, NATIONAL)
    if indicator_of(estimates, selection.indicator).summed or level == selection.level:
        return
    whole = estimates.table.set_index(["level", "area", "indicator"])["estimate"]
    value = whole.get((level, code, selection.indicator), np.nan)
    if np.isfinite(value):
        place = distinct_names(estimates, names, level, locale=locale)[code]
        label = locale.say(
            "figure.reference", place=place, value=locale.value(value, selection.kind)
        )
        draw = axes.axvline if upright else axes.axhline
        draw(value, color=MUTED, linewidth=0.9, linestyle=(0, (4, 3)), label=label, zorder=1.5)
