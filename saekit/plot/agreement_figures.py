"""Figures of the comparisons with direct estimates."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

from saekit.errors import SaekitError, counted
from saekit.plot.style import BLUE, INK, MUTED, ORANGE, add_legend, new_figure
from saekit.plot.table_figures import (
    MOST_NAMED,
    about,
    label_rows,
    list_height,
    mark,
    require_table,
)

_KEYS = ["level", "area", "indicator"]


def z_scores(table: pd.DataFrame, *, title: str = "Distance from the direct estimates") -> Figure:
    """Draw the table of `saekit.diagnostics.z_scores`. About 1 area in 20 should lie beyond 2."""
    table = require_table(table, "diagnostics.z_scores", [*_KEYS, "z"])
    rows = table.dropna(subset="z").sort_values("z", ascending=False)
    if rows.empty:
        raise SaekitError("No area has a Z score, which needs a standard error in both results.")
    z, named = rows["z"].to_numpy(), len(rows) <= MOST_NAMED
    far = np.abs(z) > 2
    finding = f"{far.sum():,} of {counted(len(rows), 'area')} beyond 2"
    figure, axes = new_figure(
        f"{title}: {finding}.",
        size=(6.5, list_height(len(rows)) * 0.85 if named else 4.0),
        title=title,
        subtitle=f"{about(rows)}: {finding}",
        footnote="By chance about 1 area in 20 falls outside the dashed lines, and more where the "
        "direct errors come from only a few clusters.",
    )
    y = label_rows(axes, rows["area"]) if named else -np.arange(len(rows))
    colors = np.where(far, ORANGE, BLUE)
    axes.hlines(y, 0, z, colors=colors, alpha=0.4, linewidth=1.5 if named else 0.6)
    axes.scatter(z, y, s=24 if named else 6, c=colors, zorder=3, linewidth=0)
    if not named:
        axes.set(yticks=[], ylabel="Areas, in order")
    reach = 1.08 * max(3, np.abs(z).max())
    axes.set(xlim=(-reach, reach), xlabel="Estimate minus direct estimate, in standard errors (Z)")
    axes.grid(visible=False, axis="y")
    for value in (-2, 0, 2):
        mark(axes, value, dashed=bool(value))
    return figure


def brown(table: pd.DataFrame, *, title: str = "Brown's tests against direct estimates") -> Figure:
    """Draw the table of `saekit.diagnostics.brown`: each measure beside what is expected."""
    columns = ["check", "level", "measure", "value", "se", "expected", "p_value"]
    rows = require_table(table, "diagnostics.brown", columns).dropna(subset="value")
    if rows.empty:
        raise SaekitError("None of the tests had enough areas, so there is nothing to draw.")
    names = rows["check"].str.replace("_", " ").str.capitalize() + ", " + rows["level"]
    figure, axes = new_figure(
        f"{title}: {(rows['p_value'] < 0.05).sum()} of {len(rows)} have a p-value under 0.05.",
        size=(6.5, 0.9 + 0.48 * len(rows)),
        title=title,
        footnote="Bars span two standard errors on each side.",
    )
    y = label_rows(axes, names)
    axes.set_yticks(y, names + "\n" + rows["measure"])
    colors = np.where(rows["p_value"] < 0.05, ORANGE, BLUE)
    low, high = rows["value"] - 2 * rows["se"], rows["value"] + 2 * rows["se"]
    high = high.mask(rows["check"] == "coverage", high.clip(upper=1))
    axes.hlines(y, low, high, colors=colors, alpha=0.35, linewidth=3.5)
    axes.scatter(rows["value"], y, c=colors, s=30, zorder=3, label="found")
    axes.plot(rows["expected"], y, "|", color=INK, ms=15, mew=1.3, label="expected")
    for position, p_value in zip(y, rows["p_value"], strict=True):
        if np.isfinite(p_value):
            text = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"
            place = axes.get_yaxis_transform()
            axes.text(1.02, position, text, transform=place, va="center", size=8.5, color=INK)
    add_legend(axes, columns=2)
    return figure


def precision_gain(table: pd.DataFrame, *, title: str = "Gain in precision") -> Figure:
    """Draw the table of `saekit.diagnostics.precision_gain`: both errors by sample size."""
    columns = [*_KEYS, "n", "se", "direct_se"]
    table = require_table(table, "diagnostics.precision_gain", columns)
    n = table["n"].to_numpy(dtype=float, na_value=np.nan)
    sized = bool((n > 0).all())
    x = n if sized else table["direct_se"].rank(method="first", ascending=False)
    ratio = np.sqrt((table["se"] ** 2).sum() / (table["direct_se"] ** 2).sum())
    finding = f"the model's errors are {ratio:.0%} of the direct ones as stated"
    figure, axes = new_figure(
        f"{title}: {finding}.", title=title, subtitle=f"{about(table)}: {finding}"
    )
    axes.plot(x, table["direct_se"], "o", ms=4.5, color=ORANGE, mfc="none", label="direct")
    axes.plot(x, table["se"], "o", ms=4, mew=0, color=BLUE, alpha=0.8, label="model")
    if sized and n.max() > 8 * n.min():
        axes.set_xscale("log")
        ticks = np.outer(10 ** np.arange(8), [1, 2, 5]).ravel()
        axes.set_xticks(ticks[(ticks >= n.min()) & (ticks <= n.max())])
        axes.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    axes.set(ylim=(0, None), ylabel="Standard error")
    axes.set_xlabel("Sample size" if sized else "Areas, from the least precise direct estimate")
    add_legend(axes, columns=2)
    return figure


def spatial_pattern(
    table: pd.DataFrame, *, title: str = "Do neighbours share their errors?"
) -> Figure:
    """Draw the table of `saekit.diagnostics.spatial_pattern`. The line's slope is Moran's I."""
    columns = [*_KEYS, "residual", "neighbours", "moran_i", "p_value"]
    table = require_table(table, "diagnostics.spatial_pattern", columns)
    slope, p_value = table.loc[0, "moran_i"], table.loc[0, "p_value"]
    finding = f"Moran's I is {slope:.2f} (p = {p_value:.3f})"
    figure, axes = new_figure(
        f"{title} {finding}.", size=(5.4, 4.2), title=title, subtitle=f"{about(table)}: {finding}"
    )
    x, y = table["residual"], table["neighbours"]
    axes.scatter(x, y, s=18, color=BLUE, alpha=0.55, linewidth=0, zorder=3)
    ends = np.array([x.min(), x.max()])
    axes.plot(ends, y.mean() + slope * (ends - x.mean()), color=ORANGE, linewidth=1.6, zorder=4)
    axes.axhline(0, color=MUTED, linewidth=0.8)
    mark(axes, 0)
    axes.set(xlabel="Direct estimate minus estimate", ylabel="The same, averaged over neighbours")
    return figure
