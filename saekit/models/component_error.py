"""How well a sample knows the area, cluster and household variances."""

import numpy as np
from scipy.special import gammaincinv, ndtr

from saekit.models.nesting import summing_matrix
from saekit.models.sample import Sample


def component_covariance(
    sample: Sample, variances: np.ndarray, effects: str
) -> tuple[list[bool], np.ndarray]:
    """Which of the three variances the model has, and the covariance of their estimates."""
    free = [effects != "cluster", effects != "area", True]
    return free, np.linalg.inv(information(sample, variances)[np.ix_(free, free)])


def draw_effect_variances(
    sample: Sample, variances: np.ndarray, effects: str, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Rows of area and cluster variances, from gamma laws with the estimates' two moments.

    A Gaussian copula joins them: where few areas have two clusters, only their sum is well known.
    """
    free, found = component_covariance(sample, variances, effects)
    covariance = np.eye(3)
    covariance[np.ix_(free, free)] = found
    uncertainty = np.diag(covariance)[:2]
    correlation = covariance[0, 1] / np.sqrt(uncertainty.prod())
    first, second = rng.standard_normal((2, count))
    shares = ndtr([first, correlation * first + np.sqrt(1 - correlation**2) * second])
    draws = np.zeros((2, count))
    for row, mean, variance, share in zip(draws, variances[:2], uncertainty, shares, strict=True):
        if mean > 0:
            row[:] = gammaincinv(mean**2 / variance, share) * variance / mean
    return draws


def information(sample: Sample, variances: np.ndarray) -> np.ndarray:
    """The information on the area, cluster and household variances under normality."""
    area, cluster, household = variances
    parent, counts = sample.cluster_area, np.bincount(sample.cluster)
    precision = 1 / (cluster + household / counts)
    totals = np.bincount(parent, precision)
    damping = 1 / (1 + area * totals)
    pull = area * damping
    # What a unit of the cluster and of the household variance adds to that of a cluster's mean.
    parts = np.column_stack([np.ones(len(counts)), 1 / counts])
    second = summing_matrix(parent) @ (precision[:, None] ** 2 * parts)
    information = np.empty((3, 3))
    information[0, 0] = ((damping * totals) ** 2).sum()
    information[0, 1:] = information[1:, 0] = damping**2 @ second
    information[1:, 1:] = (parts.T * (precision**2 * (1 - 2 * pull[parent] * precision))) @ parts
    information[1:, 1:] += (second.T * pull**2) @ second
    information[2, 2] += (counts - 1).sum() / household**2
    return information / 2
