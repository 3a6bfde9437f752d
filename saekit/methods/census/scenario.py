"""What is assumed about the population in each replicate.

Every method is a choice of these. ELL draws coefficients and leaves all effects unknown. EB
conditions the effects on the sample. A bootstrap's truth fixes the effects that the sample saw.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from saekit.methods.census.laws import NORMAL, Donors, Law, Pool
from saekit.methods.nested.effects import Effects
from saekit.methods.nested.sample import NestedFit
from saekit.methods.nested.variance_models import AlphaModel


@dataclass(frozen=True, eq=False)
class HouseholdSpread:
    """The standard deviation of a household's error, under one fit or one for each replicate."""

    fits: tuple[NestedFit, ...] = ()
    constant: np.ndarray | None = None

    @classmethod
    def of(cls, fits: Sequence[NestedFit]) -> Self:
        if all(fit.variance_model is None for fit in fits):
            return cls(constant=np.sqrt([[fit.household_variance for fit in fits]]))
        return cls(fits=tuple(fits))

    def sd(self, x: np.ndarray, z: np.ndarray | None) -> np.ndarray:
        """An array that broadcasts to households by replicates."""
        if self.constant is not None:
            return self.constant
        if self._alpha_models is not None:
            return np.sqrt(self._alpha_models.variances(x, z))
        index = np.array([fit.beta for fit in self.fits]) @ x.T
        pairs = zip(self.fits, index, strict=True)
        return np.sqrt([fit.household_variances(own, z) for fit, own in pairs]).T

    @cached_property
    def _alpha_models(self) -> AlphaModel | None:
        models = [f.variance_model for f in self.fits if isinstance(f.variance_model, AlphaModel)]
        return AlphaModel.side_by_side(models) if len(models) == len(self.fits) > 1 else None

    def replicates(self, chosen: np.ndarray) -> Self:
        if self.constant is not None:
            shared = self.constant.size == 1
            return self if shared else replace(self, constant=self.constant[:, chosen])
        shared = len(self.fits) == 1
        return self if shared else replace(self, fits=tuple(self.fits[i] for i in chosen))


def draw_coefficients(fit: NestedFit, count: int, rng: np.random.Generator) -> np.ndarray:
    """Columns drawn from the coefficients' sampling law, whose covariance may be singular."""
    # On the scale of correlations, so that the covariates' units cannot matter.
    sd = np.sqrt(np.maximum(np.diag(fit.beta_cov), 0))
    unit = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(fit.beta_cov / np.outer(unit, unit))
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    return fit.beta[:, None] + sd[:, None] * (root @ rng.standard_normal((count, len(sd))).T)


@dataclass(frozen=True, eq=False)
class Scenario:
    """One area's population in each replicate. Replicates run along the last axis.

    Given the area's effect ``a``, a cluster's effect has mean ``shrinkage * (residual - a)`` and
    variance ``cluster_variance * (1 - shrinkage)``. Unsampled clusters have shrinkage 0.
    """

    betas: np.ndarray
    spread: HouseholdSpread
    area_mean: np.ndarray
    area_variance: np.ndarray
    cluster_variance: np.ndarray
    shrinkage: np.ndarray  # a row for each census cluster
    residual: np.ndarray
    observed: np.ndarray | None = None  # y of the linked households
    group_variance: float = 0.0
    area_law: Law = NORMAL
    cluster_law: Law = NORMAL
    household_law: Law = NORMAL
    donors: Donors | None = None

    @property
    def count(self) -> int:
        return self.betas.shape[1]

    def location(self) -> tuple[np.ndarray, np.ndarray]:
        """Mean and variance of the area and cluster effects together, in each cluster."""
        kept = 1 - self.shrinkage
        mean = kept * self.area_mean + (1 - kept) * self.residual
        return mean, kept * (kept * self.area_variance + self.cluster_variance)

    def draw_location(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray | None]:
        """The area and cluster effects together in every cluster, and each one's donor if any."""
        area = self.area_mean + np.sqrt(self.area_variance) * self.area_law.draw(rng, (self.count,))
        donor = None
        if self.donors is None:
            noise = self.cluster_law.draw(rng, self.shrinkage.shape)
        else:
            donor = rng.integers(len(self.donors.effects), size=self.shrinkage.shape)
            noise = self.donors.effects[donor]
        own = np.sqrt(self.cluster_variance * (1 - self.shrinkage)) * noise
        return area + self.shrinkage * (self.residual - area) + own, donor

    def repeated(self, times: int) -> Self:
        """The same with each replicate several times over."""
        return self if times == 1 else self.replicates(np.arange(self.count).repeat(times))

    def replicates(self, chosen: np.ndarray) -> Self:
        """The same for the chosen replicates."""
        arrays: dict[str, Any] = {
            name: value[..., chosen]
            for name, value in vars(self).items()
            if isinstance(value, np.ndarray)
        }
        law = self.household_law
        if isinstance(law, Pool) and law.rows is not None:
            law = Pool(law.values, law.rows[chosen])
        return replace(self, spread=self.spread.replicates(chosen), household_law=law, **arrays)


@dataclass(frozen=True, eq=False)
class Scenarios:
    """The whole country in each replicate. Rows are the survey's areas, clusters and households."""

    betas: np.ndarray
    spread: HouseholdSpread
    area_variance: np.ndarray  # of an unsampled area
    cluster_variance: np.ndarray
    sampled: Effects | None = None
    observed: np.ndarray | None = None
    errors: dict[str, Any] = field(default_factory=dict)  # further fields of `Scenario`

    @classmethod
    def from_fits(
        cls,
        fits: Sequence[NestedFit],
        effects: Sequence[Effects] | None = None,
        observed: np.ndarray | None = None,
    ) -> Self:
        """A replicate for each fit, knowing ``effects`` about the sampled places."""
        sampled = None
        if effects is not None:
            columns = {name: [vars(one)[name] for one in effects] for name in vars(effects[0])}
            sampled = Effects(**{name: np.column_stack(each) for name, each in columns.items()})
        return cls(
            betas=np.column_stack([fit.beta for fit in fits]),
            spread=HouseholdSpread.of(fits[:1] if all(f is fits[0] for f in fits) else fits),
            area_variance=np.array([fit.area_variance for fit in fits]),
            cluster_variance=np.array([fit.cluster_variance for fit in fits]),
            sampled=sampled,
            observed=observed,
        )

    def for_area(self, area: int, clusters: np.ndarray, rows: np.ndarray) -> Scenario:
        """One census area, given its number and its clusters' in the survey (-1 if unsampled)."""
        count = self.betas.shape[1]
        mean, variance = np.zeros(count), self.area_variance
        shrinkage, residual = np.zeros((2, len(clusters), count))
        if self.sampled is not None and area >= 0:
            mean, variance = self.sampled.area_mean[area], self.sampled.area_variance[area]
            known = clusters >= 0
            shrinkage[known] = self.sampled.cluster_shrinkage[clusters[known]]
            residual[known] = self.sampled.cluster_residual[clusters[known]]
        return Scenario(
            self.betas,
            self.spread,
            mean,
            variance,
            self.cluster_variance,
            shrinkage,
            residual,
            None if self.observed is None else self.observed[rows],
            **self.errors,
        )
