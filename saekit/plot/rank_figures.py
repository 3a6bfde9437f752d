"""Figures of how well the estimates rank the areas."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from saekit.diagnostics.discrimination import DEPENDABLE, POOR
from saekit.errors import counted
from saekit.plot.style import BLUE, GREEN, ORANGE, add_legend, format_axis, new_figure
from saekit.plot.table_figures import (
    MOST_NAMED,
    about,
    label_rows,
    list_height,
    mark,
    require_table,
)

_CHANCES = {
    "chance_among": ("among those chosen", ORANGE, "o"),
    "chance_above": ("above the threshold", GREEN, "s"),
}


def kappa(table: pd.DataFrame, *, title: str = "Can the estimates rank the areas?") -> Figure:
    """Draw the table of `saekit.diagnostics.kappa`, with the rank correlations beside it."""
    columns = ["level", "indicator", "kappa", "spearman", "replicate_spearman"]
    table = require_table(table, "diagnostics.kappa", columns)
    labels = table["indicator"] + " by " + table["level"]
    figure, (left, right) = new_figure(
        f"{title} Kappa runs from {table['kappa'].min():.1f} to {table['kappa'].max():.1f}.",
        size=(6.5, list_height(len(table), 1.1)),
        columns=2,
        sharey=True,
        title=title,
        footnote=f"A kappa under {POOR} is poor for ranking; {DEPENDABLE} or more is dependable.",
    )
    y = label_rows(left, labels)
    reach = 1.1 * max(DEPENDABLE + 0.5, table["kappa"].replace(np.inf, 0).max())
    left.barh(y, table["kappa"].clip(upper=reach), height=0.55, color=BLUE)
    left.set(xlim=(0, reach), xlabel="Kappa")
    mark(left, POOR, dashed=True)
    mark(left, DEPENDABLE, dashed=True)
    right.plot(table["spearman"], y, "o", ms=5, color=BLUE, label="from kappa", clip_on=False)
    if table["replicate_spearman"].notna().any():
        style = {"ms": 7, "color": ORANGE, "mfc": "none", "clip_on": False}
        right.plot(table["replicate_spearman"], y, "o", label="from replicates", **style)
    lowest = table[["spearman", "replicate_spearman"]].min().min()
    right.set(xlim=(min(0.5, lowest - 0.05), 1), xlabel="Rank correlation with the truth")
    right.tick_params(axis="y", length=0)
    add_legend(right, columns=2)
    return figure


def ranks(table: pd.DataFrame, *, title: str = "How sure is each rank?") -> Figure:
    """Draw the table of `saekit.diagnostics.ranks`, with any chances beside it.

    Up to 45 areas are named, so pass ``table.head(30)`` to see the top of a long list.
    """
    columns = ["level", "area", "indicator", "rank", "rank_lower", "rank_upper"]
    table = require_table(table, "diagnostics.ranks", columns)
    chances, named = [name for name in _CHANCES if name in table], len(table) <= MOST_NAMED
    width = (table["rank_upper"] - table["rank_lower"] + 1).median()
    finding = f"a typical 95% interval spans {counted(width, 'place')}"
    figure, panels = new_figure(
        f"{title} Among {counted(len(table), 'area')}, {finding}.",
        size=(6.5, list_height(len(table), 1.1) * 0.85 if named else 4.6),
        columns=1 + bool(chances),
        sharey=True,
        squeeze=False,
        width_ratios=[3, 2][: 1 + bool(chances)],
        title=title,
        subtitle=f"{about(table)}: {finding}",
    )
    axes, size = panels[0, 0], 5 if named else 2
    y = label_rows(axes, table["area"]) if named else np.arange(1, len(table) + 1)
    if not named:
        axes.set(ylim=(1.01 * len(table), -0.01 * len(table)), ylabel="Areas, in rank order")
    thickness = float(np.clip(250 / len(table), 0.25, 3.2))
    axes.hlines(y, table["rank_lower"], table["rank_upper"], color=BLUE, alpha=0.35, lw=thickness)
    axes.plot(table["rank"], y, "o", ms=size, mew=0, color=BLUE)
    axes.set_xlabel("Rank, with its 95% interval")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    if chances:
        side = panels[0, 1]
        for name in chances:
            label, color, marker = _CHANCES[name]
            side.plot(table[name], y, marker, ms=size, mew=0, color=color, label=label)
        side.set(xlim=(-0.04, 1.04), xlabel="Chance")
        side.tick_params(axis="y", length=0)
        format_axis(side.xaxis, "rate")
        add_legend(side)
    return figure
