"""Which differences the errors support.

Two estimates from one model share their errors. With replicates the correlation is measured.
Without them the worst case is assumed, in which the errors add up: the familiar rule that two
95% intervals must not overlap.
"""

import numpy as np
import pandas as pd
from scipy import special

from saekit.core.changes import clear
from saekit.core.estimates import KEYS, Detail, Estimates, detail, rows_of
from saekit.core.intervals import multiplier
from saekit.core.origin import Origin

SIGNIFICANCE = 0.05


def p_values(estimates: Estimates, rows: pd.DataFrame, other: pd.Series) -> np.ndarray:
    """Two-sided p-values for each row's difference from ``other``; NaN where errors are unknown.

    Rows carry their ``position`` in the table of estimates, or -1 if they come from elsewhere.
    """
    difference = rows["estimate"].to_numpy(float) - other["estimate"]
    every_df = degrees_of_freedom(estimates)
    other_df = every_df[other["position"]] if other["position"] >= 0 else np.inf
    df = np.minimum(every_df[rows["position"]], other_df)
    # The halves of the two intervals that face each other.
    own_arm = np.where(difference > 0, rows["lower"], rows["upper"]) - rows["estimate"].to_numpy()
    other_arm = np.where(difference > 0, other["upper"], other["lower"]) - other["estimate"]
    se = (abs(own_arm) + abs(other_arm)) / multiplier(estimates.rule.confidence, df)

    replicates = estimates.replicates
    with np.errstate(all="ignore"):
        if replicates is not None and replicates.shape[1] > 2 and other["position"] >= 0:
            errors = replicates.to_numpy() - estimates.table[["estimate"]].to_numpy()
            own, others = errors[rows["position"]], errors[other["position"]]
            correlation = own @ others / np.sqrt((own**2).sum(axis=1) * (others @ others))
            a, b = rows["se"].to_numpy(float), other["se"]
            measured = np.sqrt(np.maximum(a**2 + b**2 - 2 * correlation * a * b, 0))
            known = np.isfinite(measured)
            se = np.where(known, measured, se)
            df = np.where(known, np.minimum(df, replicates.shape[1] - 1), df)
        drift = omitted_drift(estimates)
        others_drift = drift[other["position"]] if other["position"] >= 0 else 0
        se = np.sqrt(se**2 + drift[rows["position"]] + others_drift)
        # An area that is the whole of its parent differs from it only by rounding.
        same = np.isclose(difference, 0, atol=1e-9 * abs(other["estimate"]))
        p = 2 * special.stdtr(df, -abs(difference) / se)
    return np.where(same & np.isfinite(se), 1.0, p)


def omitted_drift(estimates: Estimates) -> np.ndarray:
    """For each row of an update, the variance of local drift that its ``se`` leaves out.

    Without it, a fall in the national rate would seem a proven fall in every area. It is NaN where
    the survey could not measure it, and 0 for estimates that are not an update.
    """
    table, parts = estimates.table, detail(estimates, Detail.VARIANCE)
    # The size of the se cannot tell whether it has the drift, because benchmarking widens it too.
    if parts is None or "drift" not in parts or Origin.of(estimates).options.get("drift"):
        return np.zeros(len(table))
    return table.merge(parts[[*KEYS, "drift"]], how="left", on=KEYS)["drift"].to_numpy(float)


def degrees_of_freedom(estimates: Estimates) -> np.ndarray:
    """For each row: that of its interval where it rests on a few clusters, and else infinite."""
    df = rows_of(estimates)["df"].to_numpy(float)
    return np.where(df > 0, df, np.inf)


def standing(estimates: Estimates, rows: pd.DataFrame, reference: pd.Series) -> pd.Series:
    """1 for areas clearly above the reference, -1 below, 0 unclear, NaN without an error."""
    p = p_values(estimates, rows, reference)
    sign = np.sign(rows["estimate"] - reference["estimate"])
    return sign.where(clear(p), 0).where(np.isfinite(p))


def apart_from(estimates: Estimates, rows: pd.DataFrame, chosen: pd.Series) -> pd.Series:
    """Which rows clearly differ from one that was picked for being the highest or the lowest.

    Picking an extreme is a search among all pairs, so each pair has its share of the 5%.
    """
    pairs = max(len(rows) * (len(rows) - 1) / 2, 1)
    return pd.Series(p_values(estimates, rows, chosen) <= SIGNIFICANCE / pairs, index=rows.index)
