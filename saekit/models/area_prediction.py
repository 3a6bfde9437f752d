"""Predictions for a set of areas, with enough of their joint error to add areas up."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class JointError:
    """The errors of all areas as ``shared @ z - sqrt(own) * e``, z and e standard normal.

    ``shared`` has a row per area and carries what areas have in common, such as the error of the
    coefficients. ``coupling`` is the covariance of e with z. It is None for a best predictor,
    whose error is uncorrelated with the data.
    """

    own: np.ndarray
    shared: np.ndarray
    coupling: np.ndarray | None = None

    @classmethod
    def with_variance(cls, mse: np.ndarray, shared: np.ndarray) -> "JointError":
        """Errors of variance ``mse``: what ``shared`` leaves over is each area's own."""
        common = np.einsum("ij,ij->i", shared, shared)
        excess = common > mse
        if excess.any():
            shared = shared.copy()
            shared[excess] *= np.sqrt(mse[excess] / common[excess])[:, None]
        return cls(np.maximum(mse - common, 0), shared)

    def variance_of_sums(self, weights: sparse.csr_array) -> np.ndarray:
        """The MSE of ``weights @ estimates``."""
        loadings = weights @ self.shared
        variance = weights.power(2) @ self.own + (loadings**2).sum(axis=1)
        if self.coupling is not None:
            crossed = weights @ (np.sqrt(self.own)[:, None] * self.coupling)
            variance -= 2 * (loadings * crossed).sum(axis=1)
        return np.maximum(variance, 0)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Simulated errors, a row per area and a column per draw.

        The second half mirrors the first, which centres the draws and halves the work.
        """
        half = (count + 1) // 2
        own = rng.standard_normal((len(self.own), half))
        common = rng.standard_normal((self.shared.shape[1], half))
        if self.coupling is not None:
            left_over = np.eye(len(common)) - self.coupling.T @ self.coupling
            common = self.coupling.T @ own + square_root(left_over) @ common
        errors = np.empty((len(own), count))
        own *= np.sqrt(self.own)[:, None]
        np.matmul(self.shared, common, out=errors[:, :half])
        errors[:, :half] -= own
        np.negative(errors[:, : count - half], out=errors[:, half:])
        return errors


@dataclass(frozen=True)
class AreaPrediction:
    """An estimate and its MSE for every area. ``terms`` holds further per-area figures by name."""

    estimate: np.ndarray
    mse: np.ndarray
    error: JointError
    terms: dict[str, np.ndarray] = field(default_factory=dict)


def square_root(covariance: np.ndarray) -> np.ndarray:
    """A matrix R with ``R @ R.T == covariance``, which may be singular or badly scaled."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 0))
    divisor = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(divisor, divisor))
    return scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))
