"""Tests that set the model's prediction for each surveyed household beside its own outcome.

The gap between a map and the direct estimate has two parts: the map minus the survey's mean
prediction, and that prediction minus the outcome. Each is much less noisy than their sum, and each
has its own cause: the census for the first, and the model for the second.
"""

from dataclasses import dataclass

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
    cause: str  # "census" or "model"


def paired_rows(case: Case, indicator: str) -> pd.DataFrame | None:
    """The paired figures beside the estimates; None if they no longer describe the map."""
    rows = case.detail(Detail.SURVEY_CHECK)
    if rows is None or case.estimates.kinds[indicator] != "rate":
        return None
    rows = rows[rows["indicator"] == indicator]
    own = case.estimates.table[[*KEYS, "estimate", "se"]].rename(columns={"se": "stated"})
    rows = rows.merge(own.dropna(subset="estimate"), on=KEYS)
    return None if rows.empty or case.origin.benchmarked else rows


def national_z(case: Case, indicator: str) -> tuple[float, float] | None:
    """Predicted minus observed over the whole survey, and its Z score."""
    rows = paired_rows(case, indicator)
    if rows is None or (nation := rows[rows["level"] == NATIONAL]).empty:
        return None
    difference, se = nation[["difference", "se"]].iloc[0]
    return (float(difference), float(difference / se)) if se > 0 else None


def worst_gap(case: Case) -> Gap | None:
    """The least likely notable gap above the areas, with its p-value allowing for the search."""
    rows = paired_rows(case, case.indicator)
    if rows is None:
        return None
    is_area = rows["level"] == case.estimates.area
    larger = rows[~is_area & (rows["level"] != NATIONAL) & (rows["se"] > 0)]
    if larger.empty:
        return None
    notable = NOTABLE_GAP * np.average(larger["predicted"], weights=larger["n"])
    gaps = []
    for level, groups in larger.set_index("area").groupby("level", sort=False):
        tests = {"model": _model_gaps(groups)}
        if level in case.estimates.hierarchy and is_area.any():
            tests["census"] = _census_gaps(case, str(level), rows[is_area].set_index("area"))
        for cause, (size, p_values) in tests.items():
            p_values = (2 * len(larger) * p_values).where(size.abs() >= notable).fillna(1)
            at = p_values.idxmin()
            gaps.append(Gap(str(level), str(at), size[at], min(p_values[at], 1.0), cause))
    return min(gaps, key=lambda gap: gap.p_value)


def _model_gaps(groups: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Predicted minus observed in each group, beside its design's error and the map's own."""
    variance, df = groups["se"] ** 2, groups["n_clusters"].astype(float) - 1
    if len(groups) >= FEWEST_TO_POOL:
        usual = _noise(groups) * np.average(variance / _noise(groups), weights=df)
        variance, df = (df * variance + POOLED_DF * usual) / (df + POOLED_DF), df + POOLED_DF
    z = groups["difference"] / np.sqrt(variance + groups["stated"].fillna(0) ** 2)
    return groups["difference"], 2 * special.stdtr(df, -z.abs())


def _census_gaps(case: Case, level: str, areas: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """The map minus the survey's prediction, averaged over each group's sampled areas.

    Taking it area by area removes the noise of which areas were drawn. Its error comes from how
    the gaps scatter within the groups.
    """
    parent = case.estimates.hierarchy.set_index(case.estimates.area)[level]
    gap, weight = areas["estimate"] - areas["predicted"], 1 / _noise(areas)
    precision = weight.groupby(parent).sum()
    size = (weight * gap).groupby(parent).sum() / precision
    df = len(areas) - len(size)
    scatter = (weight * (gap - parent[areas.index].map(size)) ** 2).sum() / (df or np.nan)
    # A group's own figure may also have come apart from those of its areas.
    people = case.rows["population"].where(case.rows["estimate"].notna(), np.inf)
    summed = (people * case.rows["estimate"]).groupby(parent).sum() / people.groupby(parent).sum()
    apart = case.estimates.select(case.indicator, level)["estimate"] - summed.where(summed > 0)
    size += apart.reindex(size.index).fillna(0)
    return size, 2 * special.stdtr(df, -size.abs() * np.sqrt(precision / scatter))


def _noise(rows: pd.DataFrame) -> pd.Series:
    """What the variance of a survey's rate is proportional to."""
    rate = rows["estimate"].clip(0.05, 0.95)
    return rate * (1 - rate) / rows["n_clusters"].astype(float)
