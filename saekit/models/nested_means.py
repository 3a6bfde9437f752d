"""Predicting area means from a nested error fit, with the analytic MSE."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from saekit.models.component_error import component_covariance
from saekit.models.effects import cluster_means, shrinkage
from saekit.models.nested_fit import NestedFit
from saekit.models.nested_fitter import Fitter
from saekit.models.nested_gls import Regression
from saekit.models.nesting import summing_matrix
from saekit.models.sample import Sample


@dataclass(frozen=True, eq=False)
class Targets:
    """Each area's mean, as what was observed plus shares of what was not.

    mean = sum(observed * y) + x'beta + unseen * area effect + sum(cluster_share * cluster effect)
    + the effects of unsampled clusters + the errors of unsampled households.
    """

    position: np.ndarray  # of each sampled area among all areas
    observed: np.ndarray  # per sample row
    x: np.ndarray
    unseen: np.ndarray
    cluster_share: np.ndarray  # per sampled cluster
    other_clusters: np.ndarray  # sum of squared shares of the unsampled clusters
    other_households: np.ndarray  # the same for unsampled households


def area_targets(
    sample: Sample,
    position: np.ndarray,
    means: np.ndarray,
    population: np.ndarray | None,
    clusters: np.ndarray | None,
) -> Targets:
    """Without ``population`` or ``clusters``, an area holds endless households or clusters.

    An area's clusters are taken to be equal in size.
    """
    count, row_area, cluster_area = len(means), position[sample.area], position[sample.cluster_area]
    population = np.full(count, np.inf) if population is None else population
    observed = sample.sizes / population[row_area]
    unseen = 1 - np.bincount(row_area, observed, count)
    unseen[unseen < 1e-12] = 0.0
    x = means - summing_matrix(row_area, count) @ (observed[:, None] * sample.x)
    x[unseen == 0] = 0.0
    people = sample.weights * sample.sizes
    typical_size = people @ sample.sizes / people.sum()

    share, others = np.zeros(len(cluster_area)), np.zeros(count)
    if clusters is not None:
        unsampled = clusters - np.bincount(cluster_area, minlength=count)
        seen = np.bincount(sample.cluster, observed)
        share = np.maximum(1 / clusters[cluster_area] - seen, 0.0)
        # A cluster's sample can exceed the average cluster, so the shares are made to add up.
        total = np.bincount(cluster_area, share, count) + unsampled / clusters
        factor = np.divide(unseen, total, out=np.zeros(count), where=total > 0)
        share, others = share * factor[cluster_area], unsampled * (factor / clusters) ** 2
    return Targets(position, observed, x, unseen, share, others, unseen * typical_size / population)


class Prediction(NamedTuple):
    """Predicted means, and what their error is made of when the variances are known."""

    estimate: np.ndarray
    g1: np.ndarray  # from effects and errors; independent between areas
    slope: np.ndarray  # of each estimate in beta, from which g2 follows


class MeanPredictor:
    """The predictor is x'beta plus a weighted sum of the clusters' mean residuals.

    It is built for one pattern of household variances, that of ``fit``. With constant variances it
    therefore serves any other fit as well.
    """

    def __init__(self, sample: Sample, targets: Targets, fit: NestedFit) -> None:
        self.sample, self.targets = sample, targets
        relative = fit.household_variances(sample.x @ fit.beta, sample.z) / fit.household_variance
        self.means = cluster_means(sample, relative)
        self.x_means = summing_matrix(sample.cluster) @ (self.means.weights[:, None] * sample.x)
        self.cluster_area = targets.position[sample.cluster_area]
        self.by_area = summing_matrix(self.cluster_area, len(targets.x))

    @cached_property
    def row_order(self) -> np.ndarray:
        """An order of the sample's rows that depends only on what they hold."""
        sample = self.sample
        return np.lexsort((*sample.x.T, sample.sizes, sample.weights, sample.y, sample.cluster))

    def observed_part(self, y: np.ndarray) -> np.ndarray:
        targets = self.targets
        return np.bincount(targets.position[self.sample.area], targets.observed * y, len(targets.x))

    def _residual_weights(self, variances: np.ndarray) -> np.ndarray:
        area, cluster, household = variances
        parent, noise = self.sample.cluster_area, household * self.means.noise
        gamma = shrinkage(self.means.totals, noise, parent, area, cluster)
        own = self.targets.cluster_share * gamma.cluster
        left = self.targets.unseen[self.targets.position] - np.bincount(parent, own)
        return own + (left * gamma.area)[parent] * gamma.share

    def _g1(self, variances: np.ndarray, weights: np.ndarray) -> np.ndarray:
        (area, cluster, household), targets = variances, self.targets
        missed = self.by_area @ (weights - targets.cluster_share) ** 2 + targets.other_clusters
        noise = self.by_area @ (weights**2 * self.means.noise) + targets.other_households
        unexplained = targets.unseen - self.by_area @ weights
        return area * unexplained**2 + cluster * missed + household * noise

    def __call__(self, fit: NestedFit, y: np.ndarray) -> Prediction:
        weights = self._residual_weights(fit.components)
        y_means = np.bincount(self.sample.cluster, self.means.weights * y)
        slope = self.targets.x - self.by_area @ (weights[:, None] * self.x_means)
        estimate = self.observed_part(y) + self.by_area @ (weights * y_means) + slope @ fit.beta
        return Prediction(estimate, self._g1(fit.components, weights), slope)

    def variance_terms(self, fit: NestedFit, fitter: Fitter) -> tuple[np.ndarray, np.ndarray]:
        """g3, the cost of estimating the variances, and the correction for ML's bias in them.

        After Prasad and Rao (1990) and Datta and Lahiri (2000), with the variances' covariance
        taken from the information matrix and derivatives by central differences.
        """
        variances = fit.components
        free, covariance = component_covariance(self.sample, variances, fitter.options.effects)
        steps = 1e-5 * (variances + fit.household_variance / np.bincount(self.sample.area).max())

        def derivatives(function: Callable[[np.ndarray], Any]) -> np.ndarray:
            changes = [function(variances + s) - function(variances - s) for s in np.diag(steps)]
            return (np.array(changes).T / (2 * steps))[..., free]

        slopes = derivatives(self._residual_weights)
        shared = self.by_area @ slopes
        spread = fit.cluster_variance + fit.household_variance * self.means.noise
        g3 = fit.area_variance * (shared @ covariance * shared).sum(axis=1)
        g3 += self.by_area @ (spread * (slopes @ covariance * slopes).sum(axis=1))
        if fitter.options.method != "ml":
            return g3, np.zeros_like(g3)

        ols = fitter.nesting.ols(self.sample.y)
        plain = Regression(fitter.nesting, np.ones(len(self.sample.y)))

        def log_volume(values: np.ndarray) -> float:
            return np.linalg.slogdet(plain.gls(ols, fitter.components(*values)).covariance)[1]

        bias = -covariance @ derivatives(log_volume) / 2
        return g3, -derivatives(lambda v: self._g1(v, self._residual_weights(v))) @ bias


def draw_population(
    predictor: MeanPredictor, fit: NestedFit, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A new sample's response under the fit, and the true area means that go with it."""
    sample, targets = predictor.sample, predictor.targets
    index = sample.x @ fit.beta
    areas = rng.normal(0, np.sqrt(fit.area_variance), len(targets.x))
    clusters = rng.normal(0, np.sqrt(fit.cluster_variance), len(sample.cluster_area))
    # Errors go to households in an order of their own, so the order of the rows cannot matter.
    errors = np.empty(len(index))
    errors[predictor.row_order] = rng.standard_normal(len(index))
    errors *= np.sqrt(fit.household_variances(index, sample.z))
    y = index + (areas[predictor.cluster_area] + clusters)[sample.cluster] + errors
    others = fit.cluster_variance * targets.other_clusters
    others = others + fit.household_variance * targets.other_households
    truth = predictor.observed_part(y) + targets.x @ fit.beta + targets.unseen * areas
    truth += predictor.by_area @ (targets.cluster_share * clusters)
    return y, truth + np.sqrt(others) * rng.standard_normal(len(truth))
