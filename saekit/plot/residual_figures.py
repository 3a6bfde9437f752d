"""Figures of a model's residuals, assumptions and scale."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from saekit.errors import listing
from saekit.plot.selection_figures import panels
from saekit.plot.style import BLUE, INK, MUTED, ORANGE, add_legend, new_figure
from saekit.plot.table_figures import label_rows, list_height, mark, require_table

_MOST_ZEROS = 6


def residuals(table: pd.DataFrame, *, title: str = "Standardised residuals") -> Figure:
    """Draw the table of `saekit.diagnostics.residuals`, with a column of panels for each level."""
    needed = ["level", "view", "position", "residual", "sd"]
    table = require_table(table, "diagnostics.residuals", needed)
    levels = table["level"].unique()
    alone = len(levels) == 1
    figure, axes = new_figure(
        f"{title} by {listing(levels)}, against normal quantiles and against the fitted value.",
        size=(6.5, 3.0 if alone else 4.6),
        rows=1 if alone else 2,
        columns=2 if alone else len(levels),
        title=title,
        subtitle="If the model is right, they follow the diagonal and form a level band.",
        footnote="Bars show a bin's mean and one standard deviation either side; dashes are at 1."
        * bool(table["sd"].notna().any()),
    )
    for (normal, against), level in zip(axes.reshape(2, -1).T, levels, strict=True):
        own = table[table["level"] == level]
        quantiles, fitted = (own[own["view"] == view] for view in ("normal", "fitted"))
        normal.axline((0, 0), slope=1, color=MUTED, linewidth=0.8)
        against.axhline(0, color=MUTED, linewidth=0.8)
        for panel, rows in ((normal, quantiles), (against, fitted)):
            panel.plot(rows["position"], rows["residual"], "o", ms=3, mew=0, color=BLUE, alpha=0.8)
        if fitted["sd"].notna().any():
            ends = fitted["residual"] - fitted["sd"], fitted["residual"] + fitted["sd"]
            against.vlines(fitted["position"], *ends, color=BLUE, alpha=0.4, linewidth=1.5)
            for limit in (-1, 1):
                against.axhline(limit, color=MUTED, linewidth=0.6, ls=(0, (4, 3)))
        normal.set_title(f"{level.capitalize()}s", size=9.5, color=INK, loc="left")
        normal.set_xlabel("Normal quantile")
        against.set_xlabel("Fitted value")
        against.locator_params(axis="x", nbins=4)
    return figure


def assumptions(table: pd.DataFrame, *, title: str = "Tests of the model") -> Figure:
    """Draw the table of `saekit.diagnostics.assumptions`: each test's p-value and verdict."""
    needed = ["level", "check", "p_value", "verdict"]
    table = require_table(table, "diagnostics.assumptions", needed)
    labels, warns = table["level"] + ": " + table["check"], table["verdict"] == "warn"
    figure, axes = new_figure(
        f"{title}. " + (f"Look at {listing(labels[warns])}." if warns.any() else "None warns."),
        size=(6.5, list_height(len(table))),
        title=title,
        footnote="A small p-value passes if the departure is slight, or the model allows for it.",
    )
    y = label_rows(axes, labels.mask(table["verdict"] == "skipped", labels + " (skipped)"))
    zeros = -np.log10(table["p_value"].clip(lower=10.0**-_MOST_ZEROS))
    for verdict, color, marker in (("pass", BLUE, "o"), ("warn", ORANGE, "D")):
        if (rows := (table["verdict"] == verdict).to_numpy()).any():
            axes.plot(zeros[rows], y[rows], marker, ms=5.5, color=color, label=verdict)
    axes.set_xticks([0, 1, 2, 4, _MOST_ZEROS], ["1", "0.1", "0.01", "0.0001", "0.000001\nor less"])
    axes.set(xlim=(-0.2, _MOST_ZEROS + 0.4), xlabel="p-value")
    mark(axes, 2, dashed=True)
    add_legend(axes, columns=2)
    return figure


def transforms(table: pd.DataFrame, *, title: str = "The residuals on each scale") -> Figure:
    """Draw the table of `saekit.diagnostics.transforms`, with a line at each ideal value."""
    needed = ["transform", "chosen", "skewness", "kurtosis", "problem"]
    table = require_table(table, "diagnostics.transforms", needed)
    labels = table["transform"].mask(table["problem"] != "", table["transform"] + " (not possible)")
    columns, ideals = {"skewness": "Skewness", "kurtosis": "Kurtosis"}, [0.0, 3.0]
    if "model_headcount" in table:
        table = table.assign(excess=100 * (table["model_headcount"] - table["survey_headcount"]))
        columns["excess"] = "Poverty rate, model less\nsurvey, in points"
        ideals.append(0.0)
    figure, axes = panels(table, labels, columns, title, joined=False)
    for panel, ideal in zip(axes, ideals, strict=True):
        mark(panel, ideal)
    return figure
