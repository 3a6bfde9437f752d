"""Das's (2016) adjustments, which give two-level ELL the variance that an area effect adds."""

import numpy as np

from saekit.models.nested_fit import NestedFit
from saekit.models.sample import Sample

ADJUSTMENTS = ("optimistic", "mell1", "mell2", "mell3", "conservative")


def effective_clusters(cluster_area: np.ndarray, people: np.ndarray) -> np.ndarray:
    """For each area, how many equal clusters would average their effects as its own do."""
    return np.bincount(cluster_area, people) ** 2 / np.bincount(cluster_area, people**2)


def adjusted_variances(
    adjustment: str,
    fit: NestedFit,
    sample: Sample,
    census_clusters: np.ndarray,
    population: np.ndarray,
    strata: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The variances to draw for each census area as a whole, and for each of its clusters.

    ``fit`` has both effects, and ``census_clusters`` is each area's `effective_clusters`.
    """
    nothing = np.zeros(len(population))
    if adjustment == "conservative":
        return nothing + fit.area_variance + fit.cluster_variance, nothing
    if adjustment == "optimistic":
        multiplier = nothing + 1
    elif adjustment == "mell1":
        sampled_people = np.bincount(sample.cluster, sample.sizes)
        multiplier = nothing + effective_clusters(sample.cluster_area, sampled_people).mean()
    else:
        shares = np.arange(1, strata if adjustment == "mell3" else 1) / strata
        stratum = np.searchsorted(np.quantile(population, shares), population)
        totals, counts = np.bincount(stratum, census_clusters), np.bincount(stratum)
        multiplier = totals[stratum] / counts[stratum]
    return nothing, fit.cluster_variance + fit.area_variance * multiplier
