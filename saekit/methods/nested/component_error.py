"""How well a sample knows the variances: their covariance, and a Gibbs sampler."""

from collections.abc import Iterator

import numpy as np
from scipy.special import gammaincinv, ndtr

from saekit.core.linalg import summing_matrix
from saekit.methods.nested.effects import Regression
from saekit.methods.nested.sample import Components, Nesting, Ols, Sample

# The shape of each precision's gamma prior, and its rate in units of the household variance.
PRIOR = 0.001
# Metropolis steps in a log variance are long: the posterior is wide just where Gibbs steps stick.
_JUMP = 3.0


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


def gibbs(
    nesting: Nesting, ols: Ols, start: Components, rng: np.random.Generator
) -> Iterator[Components]:
    """An endless chain, with a flat prior on beta, from a random point around ``start``.

    Beta is drawn with the effects integrated out, and the variances of the effects get an extra
    Metropolis step with the effects integrated out. The one-at-a-time sampler has the same
    posterior, but sticks when a variance is small.
    """
    regression = Regression(nesting, np.ones(nesting.rows))
    counts, parent, by_parent = nesting.counts, nesting.parent, nesting.by_parent
    prior_rate = PRIOR * start.household

    def variance(squares: float, count: int) -> float:
        return (squares / 2 + prior_rate) / rng.gamma(count / 2 + PRIOR)

    def log_density(outer: float, inner: float, means: np.ndarray, noise: np.ndarray) -> float:
        """Of the logs of the two variances, given the groups' mean residuals."""
        precision = 1 / (inner + noise)
        inflation = 1 + outer * (by_parent @ precision)
        pooled = by_parent @ (precision * means)
        deviance = precision @ means**2 - outer * pooled**2 @ (1 / inflation)
        deviance += np.log(inflation).sum() - np.log(precision).sum()
        prior = sum(PRIOR * np.log(value) + prior_rate / value for value in (outer, inner) if value)
        return float(-deviance / 2 - prior)

    household = start.household
    outer, inner = (np.array(start[:2]) + 0.01 * household) * np.exp(rng.standard_normal(2))
    outer *= nesting.two_fold
    while True:
        mean, covariance = regression.gls(ols, Components(outer, inner, household))
        change = mean - ols.coefficients
        change += np.linalg.cholesky(covariance) @ rng.standard_normal(nesting.rank)
        means, noise = (ols.sums - nesting.sums @ change) / counts, household / counts

        density = log_density(outer, inner, means, noise)
        for direction in np.eye(2)[0 if nesting.two_fold else 1 :]:
            trial = np.array([outer, inner]) * np.exp(direction * rng.normal(0, _JUMP))
            trial_density = log_density(trial[0], trial[1], means, noise)
            if trial_density - density > -rng.exponential():
                (outer, inner), density = trial, trial_density

        precision = 1 / (inner + noise)
        spread = outer / (1 + outer * (by_parent @ precision))
        parents = rng.normal(spread * (by_parent @ (precision * means)), np.sqrt(spread))
        gamma = inner * precision
        groups = rng.normal(gamma * (means - parents[parent]), np.sqrt(gamma * noise))
        effects = parents[parent] + groups
        squares = ols.squares + change @ change + counts @ (effects * (effects - 2 * means))
        household = variance(squares, nesting.rows)
        inner = variance(groups @ groups, len(groups))
        outer = variance(parents @ parents, len(parents)) if nesting.two_fold else 0.0
        yield Components(outer, inner, household)


def split_r_hat(chains: np.ndarray) -> float:
    """Gelman and Rubin's ratio of total to within-chain spread, over the halves of each row."""
    half = chains.shape[1] // 2
    halves = np.vstack([chains[:, :half], chains[:, -half:]])
    within = halves.var(axis=1, ddof=1).mean()
    return float(np.sqrt(1 - 1 / half + halves.mean(axis=1).var(ddof=1) / within))
