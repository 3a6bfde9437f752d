"""Figures that set methods side by side."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from saekit.errors import SaekitError, listing
from saekit.plot.style import BLUE, ORANGE, PURPLE, add_legend, format_axis, new_figure
from saekit.plot.table_figures import about, label_rows, mark, require_table, rows_of

_SAMPLES = {"sampled": (BLUE, "o"), "unsampled": (ORANGE, "D"), "unknown": (PURPLE, "s")}
_GRADES = {
    "reliable": BLUE,
    "caution": "#9cc0dc",
    "unreliable": ORANGE,
    "not_estimable": "#c9ced4",
}
_MEASURES = {"bias": "Bias", "rmse": "RMSE", "coverage": "Coverage of 95% intervals"}


def against_truth(
    table: pd.DataFrame,
    *,
    indicator: str | None = None,
    level: str | None = None,
    title: str = "Estimators against the truth",
) -> Figure:
    """Draw the table of `saekit.diagnostics.against_truth`: bias, RMSE and coverage.

    ``indicator`` and ``level`` pick the rows; by default the headcount, if there is one, at the
    finest level. A table by area gets a dot for each area.
    """
    columns = ["estimator", "level", "indicator", "sample", *_MEASURES]
    table = require_table(table, "diagnostics.against_truth", columns)
    rows = rows_of(rows_of(table, "indicator", indicator, "headcount"), "level", level)
    names = pd.Index(rows["estimator"].unique())
    samples = [name for name in _SAMPLES if (rows["sample"] == name).any()]
    figure, panels = new_figure(
        f"{title}: bias, RMSE and coverage of {listing(names, 10)} for {about(rows)}.",
        size=(7.0, 1.1 + 0.42 * max(len(names), 2)),
        columns=3,
        sharey=True,
        title=title,
        subtitle=about(rows),
    )
    figure.set_layout_engine("constrained", rect=figure.body, wspace=0.08)
    label_rows(panels[0], names)
    size, alpha = (3, 0.35) if "area" in rows else (6, 1.0)
    for axes, (measure, label) in zip(panels, _MEASURES.items(), strict=True):
        for place, sample in enumerate(samples):
            mine, (color, marker) = rows[rows["sample"] == sample], _SAMPLES[sample]
            y = names.get_indexer(pd.Index(mine["estimator"])) + 0.26 * (
                place - (len(samples) - 1) / 2
            )
            if f"{measure}_se" in mine:
                half = 1.96 * mine[f"{measure}_se"]
                axes.hlines(y, mine[measure] - half, mine[measure] + half, color=color, alpha=0.4)
            style = {"ms": size, "mew": 0, "alpha": alpha, "color": color, "clip_on": False}
            axes.plot(mine[measure], y, marker, label=f"{sample} areas", **style)
        axes.set_xlabel(label)
        axes.tick_params(axis="y", length=0)
        axes.locator_params(axis="x", nbins=4)
    bias, rmse, coverage = panels
    reach = 1.1 * max(rows["bias"].abs().max(), 0.5 * rows["rmse"].median())
    if reach > 0:
        bias.set_xlim(-reach, reach)
        rmse.set_xlim(0, 1.1 * rows["rmse"].max())
    coverage.set_xlim(np.fmax(np.fmin(0.7, rows["coverage"].min() - 0.05), 0), 1)
    format_axis(coverage.xaxis, "rate")
    mark(bias, 0)
    mark(coverage, 0.95, dashed=True)
    add_legend(bias, columns=1)
    return figure


def compare(table: pd.DataFrame, *, title: str = "Methods side by side") -> Figure:
    """Draw the summary that `saekit.compare` gives: grades, median error and any true RMSE."""
    if isinstance(table, pd.DataFrame) and "area" in table and "method" not in table:
        raise SaekitError("This figure draws the summary. Call sae.compare without by_area=True.")
    table = require_table(table, "compare", ["method", "level", "indicator", "median_se", *_GRADES])
    figure, (left, right) = new_figure(
        f"{title}: the grades and errors of {listing(table['method'], 10)}.",
        size=(7.0, 1.3 + 0.4 * len(table)),
        columns=2,
        sharey=True,
        width_ratios=[3, 2],
        title=title,
        subtitle=about(table),
    )
    y, start = label_rows(left, table["method"]), np.zeros(len(table))
    for grade, color in _GRADES.items():
        left.barh(y, table[grade], 0.55, left=start, color=color, label=grade.replace("_", " "))
        start = start + table[grade].to_numpy()
    left.set(xlim=(0, 1), xlabel="Share of areas")
    left.grid(visible=False, axis="y")
    format_axis(left.xaxis, "rate")
    add_legend(left, columns=2)
    right.plot(table["median_se"], y, "o", color=BLUE, label="median standard error")
    if "rmse" in table:
        right.plot(table["rmse"], y, "D", color=ORANGE, mfc="none", label="true RMSE")
    right.set(xlim=(0, 1.1 * right.get_xlim()[1]), xlabel="Error")
    right.tick_params(axis="y", length=0)
    add_legend(right)
    return figure
