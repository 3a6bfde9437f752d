"""The parameters of a fitted nested error model."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np


class VarianceModel(Protocol):
    """The error variance of any household, in the survey or the census."""

    def variances(self, index: np.ndarray, z: np.ndarray | None) -> np.ndarray:
        """``index`` is x'beta; ``z`` holds the alpha model's covariates."""

    def redraw(self, rng: np.random.Generator) -> "VarianceModel":
        """The model with its parameters drawn from their sampling law, where it has one."""


@dataclass(frozen=True, eq=False)
class NestedFit:
    """``y = x'beta + area effect + cluster effect + household error``.

    An effect that the model does not have has variance 0.
    """

    beta: np.ndarray
    beta_cov: np.ndarray
    area_variance: float
    cluster_variance: float
    household_variance: float
    converged: bool = True
    variance_model: VarianceModel | None = None
    loglik: float | None = None

    @property
    def components(self) -> np.ndarray:
        """The area, cluster and household variances."""
        return np.array([self.area_variance, self.cluster_variance, self.household_variance])

    def household_variances(self, index: np.ndarray, z: np.ndarray | None = None) -> np.ndarray:
        """The error variance of each household, given its x'beta and alpha covariates."""
        if self.variance_model is None:
            return np.full(np.shape(index), self.household_variance)
        return self.variance_model.variances(index, z)
