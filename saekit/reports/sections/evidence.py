"""Which differences the errors support.

Two estimates from one model share their errors. With replicates the correlation is measured.
Without them the worst case is assumed, in which the errors add up: the familiar rule that two
intervals must not overlap.
"""

import numpy as np
import pandas as pd
from scipy import special

from saekit.diagnostics.results import origin
from saekit.estimates import KEYS, Estimates

SIGNIFICANCE = 0.05


def p_values(estimates: Estimates, rows: pd.DataFrame, other: pd.Series) -> np.ndarray:
    """Two-sided p-values for each row's difference from ``other``; NaN where errors are unknown.

    Rows carry their ``position`` in the table of estimates, or -1 if they come from elsewhere.
    """
    difference = rows["estimate"].to_numpy(float) - other["estimate"]
    own_df, other_df = _degrees_of_freedom(estimates, rows["position"], other["position"])
    df = np.minimum(own_df, other_df)
    # The halves of the two intervals that face each other.
    own_arm = np.where(difference > 0, rows["lower"], rows["upper"]) - rows["estimate"].to_numpy()
    other_arm = np.where(difference > 0, other["upper"], other["lower"]) - other["estimate"]
    se = (abs(own_arm) + abs(other_arm)) / special.stdtrit(df, 1 - SIGNIFICANCE / 2)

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
    table, parts = estimates.table, estimates.details.get("variance")
    # The size of the se cannot tell whether it has the drift, because benchmarking widens it too.
    if parts is None or "drift" not in parts or origin(estimates).get("options", {}).get("drift"):
        return np.zeros(len(table))
    return table.merge(parts[[*KEYS, "drift"]], how="left", on=KEYS)["drift"].to_numpy(float)


def _degrees_of_freedom(
    estimates: Estimates, positions: pd.Series, other: int
) -> tuple[np.ndarray, float]:
    """Direct estimates from a few clusters have heavy tails; all others count as normal."""
    df = np.full(len(estimates.table), np.inf)
    design = estimates.details.get("design")
    if design is not None and "df" in design:
        table = estimates.table.merge(design[[*KEYS, "df"]], how="left", on=KEYS)
        stated = table["df"].to_numpy(dtype=float, na_value=np.nan)
        df = np.where((stated > 0) & (table["method"] == "direct"), stated, np.inf)
    return df[positions], df[other] if other >= 0 else np.inf


def standing(estimates: Estimates, rows: pd.DataFrame, reference: pd.Series) -> pd.Series:
    """1 for areas clearly above the reference, -1 below, 0 unclear, NaN without an error.

    Among hundreds of areas some would pass a 5% test by chance, so the share of false claims is
    held to 5% by the rule of Benjamini and Hochberg (1995).
    """
    p = p_values(estimates, rows, reference)
    ordered = np.sort(p[np.isfinite(p)])
    passing = ordered[ordered <= SIGNIFICANCE * np.arange(1, len(ordered) + 1) / len(ordered)]
    clear = p <= passing.max(initial=-1)
    sign = np.sign(rows["estimate"] - reference["estimate"])
    return sign.where(clear, 0).where(np.isfinite(p))


def apart_from(estimates: Estimates, rows: pd.DataFrame, chosen: pd.Series) -> pd.Series:
    """Which rows clearly differ from one that was picked for being the highest or the lowest.

    Picking an extreme is a search among all pairs, so each pair has its share of the 5%.
    """
    pairs = max(len(rows) * (len(rows) - 1) / 2, 1)
    return pd.Series(p_values(estimates, rows, chosen) <= SIGNIFICANCE / pairs, index=rows.index)
