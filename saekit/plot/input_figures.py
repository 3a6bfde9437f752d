"""Figures for the questions that come before any model: codes and possible methods."""

import textwrap

import pandas as pd
from matplotlib.figure import Figure

from saekit.errors import counted, listing
from saekit.plot.style import BLUE, INK, MUTED, ORANGE, add_legend, new_figure
from saekit.plot.table_figures import label_rows, list_height, require_table

_IN_ORDER = ("matches", "unsampled", "written differently")


def area_codes(table: pd.DataFrame, *, title: str = "Area codes in each file") -> Figure:
    """Draw the table of `saekit.diagnostics.area_codes`: the codes by source and finding."""
    table = require_table(table, "diagnostics.area_codes", ["source", "finding"])
    counts = table.groupby(["source", "finding"]).size().reset_index(name="codes")
    fine = counts["finding"].isin(_IN_ORDER).to_numpy()
    figure, axes = new_figure(
        f"{title}, with {counted(counts['codes'][~fine].sum(), 'code')} to look at.",
        size=(6.5, list_height(len(counts))),
        title=title,
    )
    y = label_rows(axes, counts["source"].astype(str) + ": " + counts["finding"])
    for rows, color, label in ((fine, BLUE, "in order"), (~fine, ORANGE, "to look at")):
        if rows.any():
            bars = axes.barh(y[rows], counts["codes"][rows], height=0.6, color=color, label=label)
            axes.bar_label(bars, fmt="{:,.0f}", padding=3, size=8.5, color=INK)
    axes.grid(axis="y", visible=False)
    axes.margins(x=0.08)
    axes.set_xlabel("Codes")
    add_legend(axes, columns=2)
    return figure


def possible_methods(table: pd.DataFrame, *, title: str = "What your data allow") -> Figure:
    """Draw the table of `saekit.diagnostics.possible_methods` as a checklist."""
    needed = ["method", "possible", "recommended", "missing"]
    table = require_table(table, "diagnostics.possible_methods", needed)
    allowed = listing(table["method"][table["possible"]], 20) or "no method yet"
    figure, axes = new_figure(
        f"{title}: {allowed}.", size=(6.5, list_height(len(table), margin=0.2)), title=title
    )
    label_rows(axes, table["method"])
    for y, (possible, recommended, missing) in enumerate(table[needed[1:]].to_numpy()):
        color = ORANGE if recommended else BLUE if possible else MUTED
        marker = "D" if recommended else "o"
        axes.plot(0, y, marker, ms=6, color=color, mfc=color if possible else "white")
        first, *more = missing.split("; ")
        lacking = f"lacks {first}" + (f", and {len(more)} more" if more else "")
        text = "start here" if recommended else "possible" if possible else lacking
        shade = INK if possible else MUTED
        axes.text(0.03, y, textwrap.shorten(text, 75), va="center", size=8.5, color=shade)
    axes.set(xlim=(-0.02, 1), xticks=[])
    axes.grid(visible=False)
    axes.spines[:].set_visible(False)
    return figure
