"""The covariates and grouping of a sample, prepared once for any number of responses."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from saekit.errors import SaekitError
from saekit.models.sample import Sample


class Components(NamedTuple):
    """Variance components. With one effect, whether of areas or clusters, it is ``inner``."""

    outer: float
    inner: float
    household: float
    converged: bool = True
    loglik: float | None = None


class Ols(NamedTuple):
    """An unweighted least squares fit, from which every other fit starts."""

    coefficients: np.ndarray  # on the orthonormal basis
    residuals: np.ndarray
    sums: np.ndarray  # of the residuals, by group
    squares: float


def summing_matrix(index: np.ndarray, count: int | None = None) -> sparse.csr_array:
    """The matrix that adds up rows with the same ``index``."""
    rows = len(index)
    shape = (int(index.max()) + 1 if count is None else count, rows)
    return sparse.csr_array((np.ones(rows), (index, np.arange(rows))), shape=shape)


def orthonormal(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis of the columns, and ``back`` such that ``x @ back`` is that basis.

    A column that repeats earlier ones gets a zero row in ``back``, hence a zero coefficient.
    """
    lengths = np.linalg.norm(x, axis=0)
    lengths[lengths == 0] = 1.0
    columns = np.asarray(np.linalg.qr(x / lengths, mode="r")).T
    kept: list[int] = []
    found = np.empty((columns.shape[1], 0))
    for position, column in enumerate(columns):
        for _ in range(2):  # the second sweep removes the rounding error of the first
            column = column - found @ (found.T @ column)
        if (length := np.linalg.norm(column)) > 1e-10:
            kept.append(position)
            found = np.column_stack([found, column / length])
    basis, triangle = np.linalg.qr(x[:, kept] / lengths[kept])
    signs = np.sign(triangle.diagonal())  # these would otherwise depend on the order of the rows
    basis, triangle = basis * signs, triangle * signs[:, None]
    back = np.zeros((x.shape[1], len(kept)))
    back[kept] = np.linalg.inv(triangle) / lengths[kept, None]
    return np.ascontiguousarray(basis), back


class Nesting:
    """Households in groups, and groups in parents.

    With area and cluster effects the groups are clusters and the parents are areas. With one
    effect all groups share one parent, whose variance is held at 0, so the same algebra serves.
    Fits work on an orthonormal basis of the covariates, which makes their units irrelevant.
    """

    def __init__(
        self, sample: Sample, effects: str, basis: tuple[np.ndarray, np.ndarray] | None = None
    ) -> None:
        self.basis, self.back = basis or orthonormal(sample.x)
        self.rows, self.rank = self.basis.shape
        self.two_fold = effects == "area_cluster"
        self.group = sample.groups(effects)
        self.counts = np.bincount(self.group).astype(float)
        self.parent = sample.cluster_area if self.two_fold else np.zeros(len(self.counts), int)
        self.parent_counts = np.bincount(self.parent, self.counts)
        self.by_group = summing_matrix(self.group)
        self.by_parent = summing_matrix(self.parent)
        self.sums = self.by_group @ self.basis
        # log|X'X| of the columns in use; `back` is triangular on them.
        in_use = self.back[self.back.any(axis=1)]
        self.log_determinant = -2 * float(np.log(np.abs(np.diag(in_use))).sum())

    def ols(self, y: np.ndarray) -> Ols:
        coefficients = y @ self.basis
        residuals = y - self.basis @ coefficients
        squares = float(residuals @ residuals)
        if not np.isfinite(squares):
            raise SaekitError("The response has missing or infinite values on the model's scale.")
        if squares <= 1e-24 * float(coefficients @ coefficients):
            raise SaekitError(
                "The covariates reproduce the response exactly, so no variance is left to "
                "estimate. Check that the response varies and that no covariate is a copy of it."
            )
        return Ols(coefficients, residuals, self.by_group @ residuals, squares)

    def centred(self, residuals: np.ndarray) -> np.ndarray:
        """Residuals less the plain mean of their group."""
        return residuals - (self.by_group @ residuals / self.counts)[self.group]
