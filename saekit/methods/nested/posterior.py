"""What a survey says about the coefficients and effects of a logistic or Poisson model."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from saekit.methods.nested.families import Family
from saekit.methods.nested.tree import Conditional, Sums, Tree

# The standard deviation of each effect has a gamma prior with mean 1, on the scale of the link.
# An effect of 1 nearly triples the odds. The prior says only that places differ, and not absurdly.
PRIOR_SHAPE = 2.0
NODES = 9
_CANDIDATES = 96
_TAIL_DF = 4


@cache
def hermite(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite nodes and weights for a standard normal law."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


class Draws(NamedTuple):
    """Joint draws, along the last axis. Each level has its own effect, without those above."""

    beta: np.ndarray
    broad: np.ndarray
    area: np.ndarray
    cluster: np.ndarray
    variances: np.ndarray  # of the three levels, from the top


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """A fit. Positions are those of the survey's `Sample`, and -1 stands for an unsampled place.

    Near the fit the outcome behaves as a weighted normal response, whose ``sums`` are kept.
    """

    family: Family
    tree: Tree
    sums: Sums
    present: np.ndarray  # which of the three levels have an effect
    variances: np.ndarray
    precision: np.ndarray | float  # of the coefficients' priors
    back: np.ndarray  # from coefficients of the scaled columns to those of the design's
    scaled_beta: np.ndarray
    scaled_cov: np.ndarray
    dispersion: float = 1.0
    converged: bool = True
    loglik: float | None = None
    area_law: tuple[np.ndarray, np.ndarray] | None = None  # exact nodes and weights, by area

    @property
    def beta(self) -> np.ndarray:
        return self.back @ self.scaled_beta

    @property
    def beta_cov(self) -> np.ndarray:
        return self.back @ self.scaled_cov @ self.back.T

    @cached_property
    def conditional(self) -> Conditional:
        return Conditional(self.tree, self.sums, self.variances, self.precision)

    @cached_property
    def modes(self) -> list[np.ndarray]:
        """The most likely own effects of broad areas, areas and clusters."""
        return self.conditional.modes(self.scaled_beta)

    def moments(self, *positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Mean and variance of the summed effects, given the places' positions from the top."""
        mean, variance = np.zeros((2, len(positions[0])))
        levels = zip(positions, self.modes, self.conditional.uncertainty()[1], strict=False)
        for prior, (position, own, summed) in zip(self.variances, levels, strict=False):
            sampled = position >= 0
            mean = mean + np.where(sampled, own[position], 0.0)
            variance = np.where(sampled, summed[position], variance + prior)
        return mean, variance

    def nodes(
        self, broad: np.ndarray, area: np.ndarray, cluster: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The law of each place's summed effects, as a row of values and a row of weights."""
        mean, variance = self.moments(broad, area, cluster)
        nodes, weights = hermite(NODES if self.area_law is None else self.area_law[0].shape[1])
        values = mean[:, None] + np.sqrt(variance)[:, None] * nodes
        weights = np.tile(weights, (len(values), 1))
        if self.area_law is not None:
            sampled = area >= 0
            values[sampled], weights[sampled] = (each[area[sampled]] for each in self.area_law)
        return values, weights

    def expected(
        self, index: np.ndarray, cluster: np.ndarray, *, own_cluster: bool = True
    ) -> np.ndarray:
        """The predicted mean of survey rows, given their x'beta and their clusters.

        Without ``own_cluster``, a row is predicted as one of another cluster in its area.
        """
        _, broad, area = self.tree.parents
        values, weights = self.nodes(
            broad[area], area, np.where(own_cluster, np.arange(len(area)), -1)
        )
        return np.vecdot(self.family.mean(index[:, None] + values[cluster]), weights[cluster])

    def draw(self, count: int, rng: np.random.Generator) -> Draws:
        """Variances from their own posterior, then coefficients and effects given those."""
        candidates, chosen = self._draw_variances(count, rng)
        normals = [rng.standard_normal((len(parent), count)) for parent in self.tree.parents]
        beta = rng.standard_normal((len(self.scaled_beta), count))
        for number in np.unique(chosen):
            own = chosen == number
            given = Conditional(self.tree, self.sums, candidates[number], self.precision)
            centre = self.scaled_beta + given.beta - self.conditional.beta
            beta[:, own] = centre[:, None] + given.beta_root() @ beta[:, own]
            residuals = np.vstack([-beta[:, own], np.ones(own.sum())])
            effects = given.effects(residuals, [each[:, own] for each in normals])
            for each, drawn in zip(normals, effects, strict=True):
                each[:, own] = drawn
        return Draws(self.back @ beta, normals[0], normals[1], normals[2], candidates[chosen].T)

    def _draw_variances(
        self, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Candidates from a wide law of log(sd), and a choice of them by importance weight."""
        centre = np.maximum(self.variances, 0.05**2) * self.present
        levels = Conditional(self.tree, self.sums, centre, self.precision).levels
        # A unit tells about its level's variance in proportion to its squared shrinkage factor.
        information = np.array([2 * ((1 - level.kept) ** 2).sum() + 1 for level in levels])
        evenly = stdtrit(_TAIL_DF, (np.arange(_CANDIDATES) + 0.5) / _CANDIDATES)
        steps = rng.permuted(np.outer(evenly, self.present), axis=0)  # a Latin hypercube
        candidates = centre * np.exp(2 * np.clip(1.3 * steps / np.sqrt(information), -6, 4))
        sd = np.sqrt(candidates[:, self.present])
        logs = np.array(
            [Conditional(self.tree, self.sums, each, self.precision).loglik for each in candidates]
        )
        logs += PRIOR_SHAPE * (np.log(sd) - sd).sum(axis=1)
        logs += (_TAIL_DF + 1) / 2 * np.log1p(steps**2 / _TAIL_DF).sum(axis=1)
        shares = np.cumsum(np.exp(logs - logs.max()))
        return candidates, np.searchsorted(shares, shares[-1] * (np.arange(count) + 0.5) / count)
