"""What the two simulation studies of Das (2016) share."""

import numpy as np
import pandas as pd

import saekit as sae

COVARIATES = "x1 + x2"
_ORDERS = {"headcount": 0, "gap": 1, "severity": 2}
_PUBLISHED_NAMES = {"df": "headcount", "fgt0": "headcount", "fgt1": "gap", "fgt2": "severity"}


def draw_covariates(rng, count):
    """The covariates of the log-normal populations, and their linear predictor."""
    x = rng.multivariate_normal([0.5, 0.75], [[1.5, 0.1], [0.1, 0.95]], count)
    return {"x1": x[:, 0], "x2": x[:, 1]}, 6 + x @ [0.5, -0.55]


def lines_and_truth(frame, indicators, percentiles):
    """Poverty lines at the population's percentiles, and every area's true indicators."""
    lines = {str(p): np.percentile(frame.y, p) for p in percentiles}
    values = {"mean": frame.y} if "mean" in indicators else {}
    for name in set(indicators) & set(_ORDERS):
        for label, line in lines.items():
            values[f"{name}_{label}"] = (frame.y < line) * (1 - frame.y / line) ** _ORDERS[name]
    truth = pd.DataFrame(values).groupby(frame.area.astype(str)).mean().reset_index()
    return lines or None, truth.melt("area", var_name="indicator", value_name="truth")


def wide(tables, truth):
    """The areas' rows of several estimators, beside the truth."""
    named = [table.assign(estimator=name) for name, table in tables.items()]
    return pd.concat(named).merge(truth, on=["area", "indicator"])


def published(name, keys):
    """A table of the thesis with a column for each measure, under saekit's indicator names."""
    table = sae.datasets.published(name)
    suffix = table["quantile"].map(lambda q: f"_{100 * q:.0f}", na_action="ignore").fillna("")
    table["indicator"] = table.indicator.replace(_PUBLISHED_NAMES) + suffix
    return table.pivot_table("value_pct", [*keys, "indicator", "estimator"], "measure")
