"""What the sample says about each area's and each cluster's effect."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from saekit.models.nested_fit import NestedFit
from saekit.models.sample import Sample


class Shrinkage(NamedTuple):
    """How far the mean residuals of clusters and areas are trusted."""

    cluster: np.ndarray  # gamma_ij
    share: np.ndarray  # of each cluster in its area's mean residual
    area: np.ndarray  # gamma_i


def shrinkage(
    totals: np.ndarray,
    noise: np.ndarray,
    cluster_area: np.ndarray,
    area_variance: float,
    cluster_variance: float,
) -> Shrinkage:
    """Shrinkage factors, exact without weights and You and Rao's (2002) with them.

    ``totals`` is each cluster's sum of weight / household variance, and ``noise`` the variance of
    the mean household error under those weights. Their product is the cluster's mean weight, so a
    cluster counts in its area by its mean weight over the variance of its mean residual.
    """
    spread = cluster_variance + noise
    counts = totals * noise / spread
    share = counts / np.bincount(cluster_area, counts)[cluster_area]
    area_noise = np.bincount(cluster_area, share**2 * spread)
    return Shrinkage(cluster_variance / spread, share, area_variance / (area_variance + area_noise))


class ClusterMeans(NamedTuple):
    """The weights that average a cluster's households."""

    weights: np.ndarray  # per household, adding to 1 in each cluster
    totals: np.ndarray  # as in `shrinkage`
    noise: np.ndarray


def cluster_means(sample: Sample, variances: np.ndarray) -> ClusterMeans:
    """Weight each household by its survey weight over its error variance."""
    precision = sample.weights / variances
    totals = np.bincount(sample.cluster, precision)
    weights = precision / totals[sample.cluster]
    return ClusterMeans(weights, totals, np.bincount(sample.cluster, weights**2 * variances))


@dataclass(frozen=True, eq=False)
class Effects:
    """The law of the effects given the sample, with beta and the variances taken as known.

    Given its area's effect ``a``, a sampled cluster's effect has mean
    ``cluster_shrinkage * (cluster_residual - a)`` and variance
    ``fit.cluster_variance * (1 - cluster_shrinkage)``.
    """

    area_mean: np.ndarray
    area_variance: np.ndarray
    cluster_shrinkage: np.ndarray
    cluster_residual: np.ndarray

    def cluster_mean(self, cluster_area: np.ndarray) -> np.ndarray:
        """The predicted effect of each sampled cluster, apart from its area's."""
        return self.cluster_shrinkage * (self.cluster_residual - self.area_mean[cluster_area])


def predict_effects(sample: Sample, fit: NestedFit, y: np.ndarray | None = None) -> Effects:
    """Predict the effects from ``y``, which is the sample's own unless given."""
    index = sample.x @ fit.beta
    residuals = (sample.y if y is None else y) - index
    means = cluster_means(sample, fit.household_variances(index, sample.z))
    cluster_residual = np.bincount(sample.cluster, means.weights * residuals)
    gamma = shrinkage(
        means.totals, means.noise, sample.cluster_area, fit.area_variance, fit.cluster_variance
    )
    return Effects(
        area_mean=gamma.area * np.bincount(sample.cluster_area, gamma.share * cluster_residual),
        area_variance=fit.area_variance * (1 - gamma.area),
        cluster_shrinkage=gamma.cluster,
        cluster_residual=cluster_residual,
    )
