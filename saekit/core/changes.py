"""The change between two dates, which a result keeps as ``details["change"]``.

A row is keyed by the later estimate. Where the earlier one is in the result too, as in a time
series, ``before_indicator`` names it, and ``before_date`` and ``after_date`` say when they were.
"""

import numpy as np
import pandas as pd
from scipy import special

KEYS = ["level", "area", "indicator"]
DATING = ["before_indicator", "before_date", "after_date"]
FIGURES = ["before", "before_se", "after", "after_se", "change", "se", "lower", "upper"]
FALSE_DISCOVERY_RATE = 0.05


def change_table(rows: pd.DataFrame, confidence: float = 0.95) -> pd.DataFrame:
    """Add the change and its limits to rows that have both dates' values and its ``se``.

    ``distinguishable`` says that one area's interval leaves out zero. It makes no allowance for
    the number of areas; `clear` does.
    """
    change = rows["after"] - rows["before"]
    half = special.ndtri((1 + confidence) / 2) * rows["se"]
    table = rows.assign(
        change=change, lower=change - half, upper=change + half, distinguishable=change.abs() > half
    )
    leading = [name for name in [*KEYS, *DATING, *FIGURES, "distinguishable"] if name in table]
    return table[[*leading, *table.columns.drop(leading)]]


def clear(p_values: np.ndarray) -> np.ndarray:
    """Which of many differences a report may call clear. A blank p-value is never clear.

    Among hundreds of areas some would pass a 5% test by chance, so the share of false claims is
    held to 5% by the rule of Benjamini and Hochberg (1995).
    """
    ordered = np.sort(p_values[np.isfinite(p_values)])
    allowed = FALSE_DISCOVERY_RATE * np.arange(1, len(ordered) + 1) / len(ordered)
    return p_values <= ordered[ordered <= allowed].max(initial=-1)
