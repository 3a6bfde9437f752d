"""A survey as the arrays that a nested error model is fitted to, and the fit's parameters."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from saekit.core.messages import SaekitError


@dataclass(frozen=True, eq=False, repr=False)
class Sample:
    """Rows are in the order of the survey's data; clusters are numbered area by area.

    A survey without clusters has one cluster per area, and no ``cluster_codes``. The same code can
    stand for several clusters, because codes may restart in each area or stratum.
    """

    x: np.ndarray
    y: np.ndarray  # on the model's scale
    weights: np.ndarray  # ones when the fit is unweighted
    sizes: np.ndarray
    area: np.ndarray  # positions in area_codes
    area_codes: np.ndarray
    cluster: np.ndarray
    cluster_area: np.ndarray
    cluster_codes: np.ndarray | None = None
    z: np.ndarray | None = None  # covariates of the alpha model

    @property
    def clusters_per_area(self) -> np.ndarray:
        return np.bincount(self.cluster_area)

    def groups(self, effects: str) -> np.ndarray:
        """Each row's group at the lowest level that has an effect."""
        return self.area if effects == "area" else self.cluster

    def canonical_order(self) -> np.ndarray:
        """The rows, area by area, in an order that is the same however the survey is sorted."""
        return np.lexsort((*self.x.T, self.weights, self.y, self.cluster))

    def subset(self, rows: np.ndarray) -> "Sample":
        """The rows marked True, with areas and clusters numbered afresh."""
        areas, area = np.unique(self.area[rows], return_inverse=True)
        clusters, cluster = np.unique(self.cluster[rows], return_inverse=True)
        return Sample(
            x=self.x[rows],
            y=self.y[rows],
            weights=self.weights[rows],
            sizes=self.sizes[rows],
            area=area,
            area_codes=self.area_codes[areas],
            cluster=cluster,
            cluster_area=np.searchsorted(areas, self.cluster_area[clusters]),
            cluster_codes=None if self.cluster_codes is None else self.cluster_codes[clusters],
            z=None if self.z is None else self.z[rows],
        )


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
