"""Where the variance of an ELL estimate comes from (Isidro 2010, equations 2.22 and 2.23)."""

import numpy as np
import pandas as pd

from saekit.engine.grouping import GroupedCensus
from saekit.estimators.census_steps import Mapped
from saekit.inputs.codes import NATIONAL
from saekit.models.mell import effective_clusters


def clusters_by_area(census: GroupedCensus) -> np.ndarray:
    """The effective number of clusters in each area."""
    if census.reading.cluster:
        return effective_clusters(census.cluster_area, census.cluster_people)
    return np.array([block.cluster_count for block in census.blocks], dtype=float)


def variance_budget(mapped: Mapped, covariate_sums: np.ndarray) -> pd.DataFrame:
    """The parts of the variance of a mean on the model's scale, for groups of whole areas."""
    fit, census, levels = mapped.model.fit, mapped.run.census, mapped.run.levels
    people = levels.people[: len(census.areas)]
    # Variances of each area's total. They are independent, so those of a group add up.
    of_totals = {
        "area_effects": fit.area_variance * people**2,
        "cluster_effects": fit.cluster_variance * people**2 / clusters_by_area(census),
        "household_errors": fit.household_variance * census.area_squared_sizes,
    }
    tables = []
    for level, codes in levels.hierarchy.assign(**{NATIONAL: NATIONAL}).items():
        ordered = levels.groups.loc[levels.groups["level"] == level, "area"].to_numpy()
        group = pd.Index(ordered).get_indexer(codes)
        size = np.bincount(group, people)
        means = pd.DataFrame(covariate_sums).groupby(group).sum().to_numpy() / size[:, None]
        parts = {name: np.bincount(group, own) / size**2 for name, own in of_totals.items()}
        shared = np.vecdot(means @ fit.beta_cov, means)
        tables.append(
            pd.DataFrame({"level": level, "area": ordered, "coefficients": shared} | parts)
        )
    return pd.concat(tables, ignore_index=True)
