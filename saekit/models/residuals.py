"""Pools of residuals for the simulations that resample rather than assume normality."""

from dataclasses import dataclass

import numpy as np

from saekit.models.nested_fit import NestedFit
from saekit.models.nesting import orthonormal
from saekit.models.sample import Sample

_FEWEST_SLICES = 500


@dataclass(frozen=True, eq=False, repr=False)
class ResidualPools:
    """Centred residuals at each level. An effect that the model lacks has the pool ``[0.0]``."""

    area: np.ndarray
    cluster: np.ndarray
    household: np.ndarray  # in units of each household's standard deviation
    household_cluster: np.ndarray  # the position of its cluster in `cluster`, or -1


def residual_pools(
    sample: Sample, fit: NestedFit, effects: str, *, source: str = "ols", scale: bool = True
) -> ResidualPools:
    """Split the residuals into area means, cluster means and the rest (Das 2016, chapter 5).

    ``effects`` is the model's setting. Raw means vary more than the effects they stand for, and
    raw deviations less; with ``scale``, a draw from each pool has exactly the fitted variance.
    """
    index = sample.x @ fit.beta
    if source == "ols":
        roots = np.sqrt(sample.weights)
        basis, back = orthonormal(sample.x * roots[:, None])
        residuals = sample.y - sample.x @ (back @ ((roots * sample.y) @ basis))
    else:
        residuals = sample.y - index

    def means(group: np.ndarray) -> np.ndarray:
        return np.bincount(group, residuals) / np.bincount(group)

    def pool(values: np.ndarray, variance: float) -> np.ndarray:
        if not len(values):
            return np.zeros(1)
        values = values - values.mean()
        return values * np.sqrt(variance / values.var()) if scale and values.any() else values

    area_means, cluster_means = means(sample.area), means(sample.cluster)
    pooled = np.full(len(cluster_means), effects == "cluster")
    if effects == "area_cluster":
        # An area's only cluster, like a cluster's only household, would add an exact zero.
        pooled = sample.clusters_per_area[sample.cluster_area] > 1
        cluster_means = cluster_means - area_means[sample.cluster_area]
    group = sample.groups(effects)
    shared = np.bincount(group)[group] > 1
    variances = fit.household_variances(index, sample.z)
    errors = (residuals - means(group)[group]) / np.sqrt(variances)
    return ResidualPools(
        area=np.zeros(1) if effects == "cluster" else pool(area_means, fit.area_variance),
        cluster=pool(cluster_means[pooled], fit.cluster_variance),
        # A variance model that was not rescaled runs low, and the pool makes up for it.
        household=pool(errors[shared], fit.household_variance / variances.mean()),
        household_cluster=np.where(pooled, np.cumsum(pooled) - 1, -1)[sample.cluster[shared]],
    )


def weighted_pool(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Ascending, equally likely values that stand for these weighted ones, with the same mean."""
    if not np.ptp(weights):
        return np.sort(values)
    order = np.argsort(values)
    means = slice_means(values[order], weights[order], max(len(values), _FEWEST_SLICES))
    return np.sort(means)  # which undoes rounding errors between slices of one value


def slice_means(ascending: np.ndarray, weights: np.ndarray, slices: int) -> np.ndarray:
    """The mean of each equal slice of the weight. Together they keep the mean exactly."""
    below = np.cumulative_sum(weights, include_initial=True)
    running = np.cumulative_sum(weights * ascending, include_initial=True) / below[-1]
    return np.diff(np.interp(np.linspace(0, below[-1], slices + 1), below, running)) * slices
