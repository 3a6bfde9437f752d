"""Tests that set the model's prediction for each surveyed household beside its own outcome.

The gap between a map and the direct estimate has two parts: the map minus the survey's mean
prediction, and that prediction minus the outcome. Each is much less noisy than their sum, and each
has its own cause: the census for the first, and the model for the second.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from scipy import special

from saekit.core.codes import NATIONAL
from saekit.core.estimates import KEYS, Detail
from saekit.diagnostics._verdicts import Case

# A variance from few clusters is pooled with those of the level's other groups, at this weight.
POOLED_DF = 20
FEWEST_TO_POOL = 5
# A smaller gap, as a share of the national figure, is not worth a warning in one province.
NOTABLE_GAP = 0.2


@dataclass(frozen=True)
class Gap:
    """How far the map lies above the survey in one group, and where the cause must be."""

    level: str
    area: str
    size: float
    p_value: float
    cause: Literal["census", "model"]


def paired_rows(case: Case, indicator: str) -> pd.DataFrame | None:
    """The paired figures beside the estimates; None if they no longer describe the map."""
    rows = case.detail(Detail.SURVEY_CHECK)
    if rows is None:
        return None
    rows = rows[(rows["indicator"] == indicator) & (rows["se"] > 0)]
    own = case.estimates.table[[*KEYS, "estimate", "se"]].rename(columns={"se": "stated"})
    rows = rows.merge(own.dropna(subset="estimate"), on=KEYS)
    return None if rows.empty or case.origin.benchmarked else rows


def national_z(case: Case, indicator: str) -> tuple[float, float] | None:
    """Predicted minus observed over the whole survey, and its Z score."""
    rows = paired_rows(case, indicator)
    if rows is None or (nation := rows[rows["level"] == NATIONAL]).empty:
        return None
    difference, se = nation[["difference", "se"]].iloc[0]
    return float(difference), float(difference / se)


def worst_gap(case: Case) -> Gap | None:
    """The least likely notable gap below the nation, with its p-value allowing for the search."""
    rows = paired_rows(case, case.indicator)
    if rows is None:
        return None
    rows = rows[~rows["level"].isin([NATIONAL, case.estimates.area]) & (rows["n_clusters"] > 1)]
    if rows.empty:
        return None
    notable = NOTABLE_GAP * np.average(rows["predicted"], weights=rows["n"])
    gaps = []
    for level, groups in rows.groupby("level", sort=False):
        parts: dict[Literal["census", "model"], tuple[pd.Series, pd.Series, pd.Series | float]] = {
            "census": (groups["estimate"] - groups["predicted"], groups["predicted_se"], 0.0),
            "model": (groups["difference"], groups["se"], groups["stated"].fillna(0) ** 2),
        }
        for cause, (size, se, allowed) in parts.items():
            variance, df = _pooled(se**2, groups)
            p_values = 2 * special.stdtr(df, -size.abs() / np.sqrt(variance + allowed))
            p_values = (2 * len(rows) * p_values).where(size.abs() >= notable).fillna(1).clip(0, 1)
            at = p_values.idxmin()
            gaps.append(Gap(str(level), groups["area"][at], size[at], p_values[at], cause))
    return min(gaps, key=lambda gap: gap.p_value)


def _pooled(variance: pd.Series, groups: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Each variance drawn towards what its rate and its clusters suggest, and its freedom."""
    df = groups["n_clusters"].astype(float) - 1
    if len(groups) < FEWEST_TO_POOL:
        return variance, df
    rate = groups["predicted"].clip(0.02, 0.98)
    shape = rate * (1 - rate) / groups["n_clusters"].astype(float)
    usual = shape * np.average(variance / shape, weights=df)
    return (df * variance + POOLED_DF * usual) / (df + POOLED_DF), df + POOLED_DF
