"""True values, and the errors of estimates against them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from saekit.diagnostics.two_stage import SOURCE
from saekit.errors import SaekitError, counted, listing
from saekit.estimates import KEYS, Estimates
from saekit.indicators import Indicator
from saekit.inputs.codes import NATIONAL, factorize, match_codes
from saekit.inputs.columns import find_column, numbers

_TABLE = "the table of true values"


def true_values(
    population: pd.DataFrame,
    outcome: str,
    level: str,
    indicators: Sequence[Indicator],
    size: str | None,
) -> pd.DataFrame:
    """Each indicator in every area of one level, from the whole population."""
    welfare = numbers(population, outcome, SOURCE)
    people = numbers(population, size, SOURCE, sign="positive") if size else np.ones(len(welfare))
    index, codes = np.zeros(len(welfare), dtype=np.intp), np.array([NATIONAL], dtype=object)
    if level != NATIONAL:
        index, codes = factorize(population, level, SOURCE)
    blocks = []
    for indicator in indicators:
        if indicator.additive:
            each = indicator.values(welfare, indicator.lines(population, SOURCE))
            value: np.ndarray = np.bincount(index, people * each)
            value = value if indicator.summed else value / np.bincount(index, people)
        else:
            areas = np.split(np.argsort(index, kind="stable"), np.bincount(index).cumsum()[:-1])
            value = np.array([indicator.statistic(welfare[rows], people[rows]) for rows in areas])
        keys = {"level": level, "area": codes, "indicator": indicator.name}
        blocks.append(pd.DataFrame(keys | {"value": value}))
    return pd.concat(blocks, ignore_index=True)


def read_truth(truth: pd.DataFrame) -> pd.DataFrame:
    """The user's table of true values, checked, with its keys as text."""
    if not isinstance(truth, pd.DataFrame):
        raise SaekitError(
            "truth must be a table with the columns level, area, indicator and value."
        )
    keys = {}
    for key in KEYS:
        index, labels = factorize(truth, find_column(truth.columns, key, _TABLE), _TABLE)
        keys[key] = pd.array(labels[index], dtype="str")
    table = pd.DataFrame(keys).assign(value=numbers(truth, "value", _TABLE, allow_missing=True))
    if (repeated := table.duplicated(KEYS)).any():
        raise SaekitError(
            f"The table of true values repeats {counted(repeated.sum(), 'row')}, such as those of "
            f"{listing(table.loc[repeated, 'area'].unique())}. Keep one for each level, area and "
            "indicator."
        )
    return table


def beside_truth(estimates: Estimates, truth: pd.DataFrame) -> pd.DataFrame:
    """The rows whose level and indicator the truth has, with the true ``value`` of each."""
    blocks = []
    for level, rows in estimates.table.groupby("level", sort=False):
        known = truth[truth["level"] == level]
        rows = rows[rows["indicator"].isin(known["indicator"])]
        if len(rows):
            codes = known["area"].unique().to_numpy()
            positions = match_codes(
                rows["area"].to_numpy(),
                codes,
                column=str(level),
                source="the estimates",
                reference_source=_TABLE,
            )
            blocks.append(rows.assign(area=codes[positions]).merge(known, "left", on=KEYS))
    if not blocks:
        raise SaekitError(
            f"The estimates have {listing(estimates.indicators)} by {listing(estimates.levels)}, "
            f"but the true values are of {listing(truth['indicator'].unique())} by "
            f"{listing(truth['level'].unique())}. Give both the same indicators and levels."
        )
    return pd.concat(blocks, ignore_index=True)


def tallies(rows: pd.DataFrame) -> pd.DataFrame:
    """What each estimate adds to the sums from which `scores` are made."""
    error = rows["estimate"] - rows["value"]
    slack = 1e-9 * rows["value"].abs()
    covered = (rows["lower"] - slack <= rows["value"]) & (rows["value"] <= rows["upper"] + slack)
    parts = {
        "rows": 1,
        "truth": rows["value"],
        "estimated": error.notna(),
        "error": error,
        "squared_error": error**2,
        "intervals": rows["se"].notna(),
        "mse": rows["se"] ** 2,
        "covered": covered,
        "width": rows["upper"] - rows["lower"],
    }
    return pd.DataFrame(parts).astype(float).fillna(0.0)


def scores(sums: pd.DataFrame) -> pd.DataFrame:
    """Bias, RMSE and coverage from summed `tallies`."""
    estimated, intervals = (sums[name].where(sums[name] > 0) for name in ("estimated", "intervals"))
    return pd.DataFrame(
        {
            "truth": sums["truth"] / sums["rows"],
            "bias": sums["error"] / estimated,
            "rmse": np.sqrt(sums["squared_error"] / estimated),
            "stated_rmse": np.sqrt(sums["mse"] / intervals),
            "coverage": sums["covered"] / intervals,
            "width": sums["width"] / intervals,
            "with_estimate": sums["estimated"] / sums["rows"],
            "with_interval": sums["intervals"] / sums["rows"],
        }
    )
