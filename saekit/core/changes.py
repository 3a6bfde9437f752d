"""The change between two dates, which a result keeps as ``details["change"]``.

A row is keyed by the later estimate. Where the earlier one is in the result too, as in a time
series, ``before_indicator`` names it, and ``before_date`` and ``after_date`` say when they were.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from saekit.core.indicators import KEYS, RANGES
from saekit.core.intervals import CONFIDENCE, limits, multiplier
from saekit.core.release import QUALITIES, ReleaseRule

DATING = ["before_indicator", "before_date", "after_date"]
FIGURES = ["before", "before_se", "after", "after_se", "change", "se", "lower", "upper"]
FALSE_DISCOVERY_RATE = 0.05


def change_table(rows: pd.DataFrame, confidence: float = CONFIDENCE) -> pd.DataFrame:
    """Add the change and its limits to rows that have both dates' values and its ``se``.

    ``distinguishable`` says that one area's interval leaves out zero. It makes no allowance for
    the number of areas; `clear` does.
    """
    change = rows["after"] - rows["before"]
    half = multiplier(confidence) * rows["se"]
    table = rows.assign(
        change=change, lower=change - half, upper=change + half, distinguishable=change.abs() > half
    )
    leading = [name for name in [*KEYS, *DATING, *FIGURES, "distinguishable"] if name in table]
    return table[[*leading, *table.columns.drop(leading)]]


def earlier_grades(
    changes: pd.DataFrame, table: pd.DataFrame, rule: ReleaseRule, kinds: Mapping[str, str]
) -> np.ndarray:
    """The grade of each change's earlier value. ``table`` is that of the estimates."""
    if "before_indicator" in changes:
        return _earlier_rows(changes, table)["quality"].fillna(QUALITIES[-1]).to_numpy(object)
    rows = changes[KEYS].merge(table.drop(columns=["estimate", "se"]), how="left", on=KEYS)
    kind = rows["indicator"].map(kinds)
    rows = rows.assign(
        estimate=changes["before"].to_numpy(float),
        # The map that first published it may have given a larger error than its simulations show.
        se=changes.filter(["before_se", "published_se"]).max(axis=1).to_numpy(float),
        df=np.nan,
        scale=np.where(kind == "rate", "logit", "plain"),
        floor=kind.map(lambda each: RANGES[each][0]),
        ceiling=kind.map(lambda each: RANGES[each][1]),
    )
    lower, upper = limits(rows)
    cv = rows["se"] / rows["estimate"].abs().replace(0, np.nan)
    return rule.grade(rows.assign(cv=cv, lower=lower, upper=upper), kinds)


def without_withheld(
    changes: pd.DataFrame, table: pd.DataFrame, rule: ReleaseRule, kinds: Mapping[str, str]
) -> pd.DataFrame:
    """Leave out each change whose earlier value is withheld, since it would follow by subtraction.

    ``table`` is that of the estimates, with a column ``withheld``.
    """
    if changes.empty:
        return changes
    if "before_indicator" in changes:
        hidden = _earlier_rows(changes, table)["withheld"].eq(True).to_numpy()
    else:
        unfit = np.isin(earlier_grades(changes, table, rule, kinds), QUALITIES[2:])
        hidden = unfit & changes["before"].notna().to_numpy()
    return changes[~hidden].reset_index(drop=True)


def _earlier_rows(changes: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    keys = changes[KEYS].assign(indicator=changes["before_indicator"])
    return keys.merge(table, how="left", on=KEYS)


def clear(p_values: np.ndarray) -> np.ndarray:
    """Which of many differences a report may call clear. A blank p-value is never clear.

    Among hundreds of areas some would pass a 5% test by chance, so the share of false claims is
    held to 5% by the rule of Benjamini and Hochberg (1995).
    """
    ordered = np.sort(p_values[np.isfinite(p_values)])
    allowed = FALSE_DISCOVERY_RATE * np.arange(1, len(ordered) + 1) / len(ordered)
    return p_values <= ordered[ordered <= allowed].max(initial=-1)
