"""The default fit of a logistic or Poisson mixed model.

Each round turns the outcome into a weighted normal response, as in any generalised linear model,
and solves that on the tree. Two things set it apart from plain penalised quasi-likelihood:

- A row's mean is averaged over the doubt about its effects, exactly as a census household's will
  be. So the predictions add up to the survey's own total, which those at the mode do not.
- Each variance maximises the restricted likelihood times a weak prior, as a density of log(sd).
  That is never at zero, where areas would seem to be known exactly.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from saekit.core.linalg import summing_matrix
from saekit.data.survey import Survey
from saekit.methods.nested.families import Family
from saekit.methods.nested.posterior import NODES, PRIOR_SHAPE, Posterior, hermite
from saekit.methods.nested.sample import Sample
from saekit.methods.nested.tree import Conditional, Tree

FLAT = 0  # the pool of coefficients that are not shrunk
_FLAT_VARIANCE = 1e4
_PRIOR_DF = 3
_START = 0.1
_MOST_ROUNDS = 200
_UPDATES_A_ROUND = 3
_LONGEST_STEP = 3.0
_SETTLED = 1e-3
_SMALLEST_ZONE = 30  # rows on average: scaling in smaller ones undoes what the weights correct


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows that a model is fitted to."""

    family: Family
    tree: Tree
    present: np.ndarray  # which of the three levels have an effect
    x: np.ndarray  # on a scale near 1: the design's columns times `back`
    back: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    offset: np.ndarray | float = 0.0

    @property
    def start(self) -> np.ndarray:
        """The linear predictor that gives every row the overall rate."""
        exposure = np.exp(self.offset) * np.ones(len(self.y))
        rate = (self.weights @ self.y + 0.25) / (self.weights @ exposure + 0.5)
        return np.log(exposure) + self.family.link(rate)


class Pools(NamedTuple):
    """The coefficients of one pool share a prior, whose standard deviation is estimated.

    The prior has long tails, so it pulls weak coefficients to zero and leaves strong ones be.
    """

    of: np.ndarray  # each coefficient's pool
    expected_sd: tuple[float, ...] = ()  # of each pool after `FLAT`: an exponential prior's mean

    def adding(self, count: int, expected_sd: float) -> "Pools":
        """With a further pool, of ``count`` further coefficients."""
        own = np.full(count, len(self.expected_sd) + 1)
        return Pools(np.r_[self.of, own], (*self.expected_sd, expected_sd))


def fit_posterior(
    rows: Rows,
    pools: Pools | None = None,
    dispersion_range: tuple[float, float] = (1.0, 1.0),
    tolerance: float = _SETTLED,
) -> Posterior:
    """Fit until the variances change by less than the share ``tolerance`` in a round."""
    family, tree, x, y, weights = rows.family, rows.tree, rows.x, rows.y, rows.weights
    pools = pools or Pools(np.full(x.shape[1], FLAT))
    # The variances of the three levels, then those of the pools.
    variances = np.r_[_START * rows.present, _FLAT_VARIANCE, np.square(pools.expected_sd)]
    eta, doubt, used_df = rows.start, np.zeros(len(y)), 0.0
    stretch = np.ones(len(pools.of))  # of each coefficient's prior variance, against its pool's
    nodes, node_weights = hermite(NODES)
    for _ in range(_MOST_ROUNDS):
        means = family.mean(eta[:, None] + np.sqrt(doubt)[:, None] * nodes)
        slope = np.maximum(family.variance(means) @ node_weights, 1e-12)
        residuals = y - means @ node_weights
        dispersion = np.clip(_pearson(residuals, slope, weights, used_df), *dispersion_range)
        # Weights that go with the outcome cost more, or less, than their spread alone suggests.
        squares = weights * (residuals**2 + 1e-12)
        information = weights * slope / dispersion * squares.sum() / (weights @ squares)
        sums = tree.sums(np.column_stack([x, eta - rows.offset + residuals / slope]), information)

        before = variances
        for _ in range(_UPDATES_A_ROUND):
            precision = 1 / (variances[3 + pools.of] * stretch)
            given = Conditional(tree, sums, variances[:3], precision)
            variances, stretch, used_df = _next_variances(given, variances, pools, stretch)
        effects = tree.in_clusters(given.modes(given.beta))[tree.cluster]
        step = rows.offset + x @ given.beta + effects - eta
        eta = eta + np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        doubt = given.uncertainty()[1][-1][tree.cluster]
        moved = np.sqrt(information @ step**2 / information.sum())
        settled = moved < tolerance / 10 and np.allclose(variances, before, rtol=tolerance, atol=0)
        if settled:
            break
    root = given.beta_root()
    return Posterior(
        family,
        tree,
        sums,
        rows.present,
        given.variances,
        precision,
        rows.back,
        given.beta,
        root @ root.T,
        float(dispersion),
        converged=bool(settled),
    )


def _next_variances(
    given: Conditional, variances: np.ndarray, pools: Pools, stretch: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """One step of MacKay's (1992) rule, and the degrees of freedom that the fit uses up.

    A variance is its values' sum of squares over the number of them that the data determine.
    """
    beta = given.beta / np.sqrt(stretch)
    beta_variances = (given.beta_root() ** 2).sum(axis=1) / stretch
    members = [pools.of == pool for pool in range(len(variances) - 3)]
    values = [*given.modes(given.beta), *(beta[own] for own in members)]
    doubts = [*given.own_variances(), *(beta_variances[own] for own in members)]
    shapes = np.r_[np.full(3, PRIOR_SHAPE), np.ones(len(members))]
    means = np.r_[np.ones(4), pools.expected_sd]
    found, used_df = variances.copy(), 0.0
    for at in np.flatnonzero(variances):
        determined = (1 - doubts[at] / variances[at]).sum()
        used_df += determined
        if at != 3 + FLAT:
            found[at] = values[at] @ values[at] + shapes[at] * variances[at]
            found[at] /= determined + shapes[at] * np.sqrt(variances[at]) / means[at]
    determined = 1 - beta_variances / variances[3 + pools.of]
    stretch = (given.beta**2 / found[3 + pools.of] + _PRIOR_DF) / (determined + _PRIOR_DF)
    return found, np.where(pools.of == FLAT, 1.0, stretch), used_df


def _pearson(
    residuals: np.ndarray, variances: np.ndarray, weights: np.ndarray, used_df: float
) -> float:
    """Pearson's dispersion, with one made-up row of dispersion 1 to steady a small sample."""
    left = max(1 - used_df / len(weights), 0.25)
    one_row = weights @ variances / len(weights)
    return float((weights @ residuals**2 + one_row) / (left * (weights @ variances) + one_row))


def likelihood_weights(
    survey: Survey, sample: Sample, weights: np.ndarray, rows: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """The weights of these rows, scaled to add up to the effective sample of each zone.

    Raw weights would pass for a huge sample. Scaling by zone keeps a thinly peopled province, whose
    weights are all small, from losing its say about its own areas. The zones are the broad areas,
    which have their own effect; without them, the smallest sets of strata that hold whole areas.
    """
    if sample.broad_codes is not None and len(sample.y) >= _SMALLEST_ZONE * len(sample.broad_codes):
        zone = sample.area_broad[sample.area]
    else:
        overlap = summing_matrix(survey.stratum_index) @ summing_matrix(sample.area).T
        zone = connected_components(overlap @ overlap.T)[1][survey.stratum_index]
    zone, weights = zone[rows], weights[rows] / weights.mean()
    return weights * np.bincount(zone, weights)[zone] / np.bincount(zone, weights**2)[zone]
