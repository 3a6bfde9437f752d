"""Models of a household's error variance, fitted to squared within-group residuals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from scipy.special import expit

from saekit.core.messages import SaekitError
from saekit.methods.nested.sample import orthonormal

# No household's variance falls below this share of the mean square: GLS would let it rule the fit.
_FLOOR = 0.01
_SMALLEST_STRATUM = 30
_GRID_POINTS = 512
VarianceKind = Literal["constant", "alpha", "stratified", "kernel"]
Smoother = Literal["nadaraya_watson", "local_linear", "nearest_neighbours"]


@dataclass(frozen=True, eq=False)
class AlphaModel:
    """ELL's logistic model of the squared residuals (Das 2016, equations 5.10 to 5.12)."""

    alpha: np.ndarray
    alpha_root: np.ndarray  # times its transpose, the covariance of alpha
    bound: float
    residual_variance: float
    r_squared: float
    floor: float
    scale: float = 1.0

    def variances(self, index: np.ndarray, z: np.ndarray | None) -> np.ndarray:
        if z is None:
            raise TypeError("The alpha model needs its covariates.")
        if self.alpha.ndim == 1:
            share = expit(z @ self.alpha)
        else:
            # Unlike expit, exp has vector instructions. Past 80 it would overflow a float32.
            share = 1 / (1 + np.exp(np.minimum((z @ -self.alpha).astype(np.float32), 80)))
        correction = 1 + self.residual_variance / 2 * (1 - share) * (1 - 2 * share)
        return self.scale * np.maximum(self.bound * share * correction, self.floor)

    def redraw(self, rng: np.random.Generator) -> Self:
        noise = rng.standard_normal(self.alpha_root.shape[1])
        return replace(self, alpha=self.alpha + self.alpha_root @ noise)

    @classmethod
    def side_by_side(cls, models: Sequence[Self]) -> Self:
        """Several as one, whose `variances` are households by models, in float32."""
        constants: dict[str, Any] = {
            name: np.array([getattr(model, name) for model in models], dtype=np.float32)
            for name in ("bound", "residual_variance", "floor", "scale")
        }
        return replace(models[0], alpha=np.column_stack([m.alpha for m in models]), **constants)


class AlphaRegression:
    """The weighted regression behind the alpha model, prepared for any number of responses."""

    def __init__(self, z: np.ndarray, weights: np.ndarray) -> None:
        self.weights = weights / weights.mean()
        self.roots = np.sqrt(self.weights)
        self.basis, self.back = orthonormal(z * self.roots[:, None])
        self.df = len(z) - self.basis.shape[1]
        if self.df < 1:
            raise SaekitError(
                f"The alpha model has {z.shape[1]} coefficients, but only {len(z)} households "
                "share their area or cluster with another. Shorten variance_formula."
            )
        sandwich = (self.basis.T * self.weights) @ self.basis
        self.root = self.back @ np.linalg.cholesky(sandwich)

    def __call__(self, squares: np.ndarray) -> AlphaModel:
        bound = 1.05 * float(squares.max())
        logits = np.log(np.maximum(squares / (bound - squares), np.exp(-15.0)))
        coefficients = (self.roots * logits) @ self.basis
        unexplained = float(((self.roots * logits - self.basis @ coefficients) ** 2).sum())
        total = float(self.weights @ (logits - np.average(logits, weights=self.weights)) ** 2)
        return AlphaModel(
            alpha=self.back @ coefficients,
            alpha_root=self.root * np.sqrt(unexplained / self.df),
            bound=bound,
            residual_variance=unexplained / self.df,
            r_squared=1 - unexplained / total if total else 0.0,
            floor=_FLOOR * float(squares.mean()),
        )


@dataclass(frozen=True, eq=False)
class StratifiedVariances:
    """One variance for each band of x'beta; the end bands are open."""

    cuts: np.ndarray
    levels: np.ndarray
    scale: float = 1.0

    def variances(self, index: np.ndarray, z: np.ndarray | None = None) -> np.ndarray:
        return self.scale * self.levels[np.searchsorted(self.cuts, index)]

    def redraw(self, rng: np.random.Generator) -> Self:
        return self


def stratified_variances(
    index: np.ndarray, squares: np.ndarray, weights: np.ndarray, strata: int
) -> StratifiedVariances:
    """Mean squares between quantiles of x'beta. Tied cuts and small strata are merged."""
    ordered, rows = np.sort(index), len(index)
    # Cuts lie midway between distinct values, so rounding cannot part households that are alike.
    gaps = np.flatnonzero(np.diff(ordered) > 1e-9 * np.ptp(ordered)) + 1
    quantiles = (rows - 1) * np.arange(1, strata) // strata + 1
    nearest = np.searchsorted(gaps, quantiles)
    edges = [0]
    for edge in gaps[nearest[nearest < len(gaps)]]:
        if min(edge - edges[-1], rows - edge) >= _SMALLEST_STRATUM:
            edges.append(edge)
    cuts = np.array([(ordered[edge - 1] + ordered[edge]) / 2 for edge in edges[1:]])
    stratum = np.searchsorted(cuts, index)
    levels = np.bincount(stratum, weights * squares) / np.bincount(stratum, weights)
    return StratifiedVariances(cuts, np.maximum(levels, _FLOOR * squares.mean()))


@dataclass(frozen=True, eq=False)
class KernelVariances:
    """A smooth curve in x'beta, constant beyond the ends of its grid."""

    grid: np.ndarray
    levels: np.ndarray
    bandwidth: float
    scale: float = 1.0

    def variances(self, index: np.ndarray, z: np.ndarray | None = None) -> np.ndarray:
        return self.scale * np.interp(index, self.grid, self.levels)

    def redraw(self, rng: np.random.Generator) -> Self:
        return self


def kernel_variances(
    index: np.ndarray,
    squares: np.ndarray,
    weights: np.ndarray,
    smoother: str,
    bandwidth: float | None,
) -> KernelVariances:
    """Smooth the squares over x'beta, by leave-one-out cross-validation unless told the bandwidth.

    The bandwidth is in standard deviations of x'beta; for nearest neighbours it is a share of the
    sample.
    """
    weights = weights / weights.mean()
    overall = float(np.average(squares, weights=weights))
    # A few outlying households would each get a variance of their own, so the grid stops short.
    low, high = np.quantile(index, [0.005, 0.995])
    if high - low <= 1e-9 * np.sqrt(overall):
        return KernelVariances(np.array([low]), np.array([overall]), bandwidth or 1.0)
    grid, spacing = np.linspace(low, high, _GRID_POINTS, retstep=True)
    cell = np.rint((np.clip(index, low, high) - low) / spacing).astype(int)
    mass = np.bincount(cell, weights, _GRID_POINTS)
    departures, spread = squares - overall, index.std() / spacing
    weighted = weights * departures
    sums = np.bincount(cell, weighted, _GRID_POINTS)

    def smooth(width: float) -> tuple[np.ndarray, np.ndarray]:
        if smoother == "nearest_neighbours":
            return _window_sums(mass, sums, width * mass.sum())
        return _kernel_sums(mass, sums, width * spread, smoother == "local_linear")

    def left_out_error(width: float) -> float:
        total, support = smooth(width)
        others = (total[cell] - weighted) / (support[cell] - weights + 1)
        return float(weights @ (departures - others) ** 2)

    if bandwidth is None:
        widths = np.geomspace(0.1, 3.2, 11) / (3.2 if smoother == "nearest_neighbours" else 1)
        bandwidth = min(widths.tolist(), key=left_out_error)
    total, support = smooth(bandwidth)
    # One imagined household at the overall mean steadies the curve where the sample is thin.
    levels = overall + total / (support + 1)
    return KernelVariances(grid, np.maximum(levels, _FLOOR * overall), bandwidth)


def _kernel_sums(
    mass: np.ndarray, sums: np.ndarray, width: float, linear: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Numerator and denominator of a Gaussian smoother, with weight 1 at distance 0."""
    distance = np.arange(1 - len(mass), len(mass)) / width
    kernel = np.exp(-np.minimum(distance**2 / 2, 200.0))

    def moment(values: np.ndarray, order: int) -> np.ndarray:
        return np.convolve(kernel * distance**order, values, mode="valid")

    total, support = moment(sums, 0), moment(mass, 0)
    if linear:
        first = moment(mass, 1)
        tilt = first / (moment(mass, 2) + 1)  # the 1 keeps the slope finite in empty stretches
        total, support = total - tilt * moment(sums, 1), support - tilt * first
    return total, support


def _window_sums(
    mass: np.ndarray, sums: np.ndarray, neighbours: float
) -> tuple[np.ndarray, np.ndarray]:
    """Sums over the narrowest window around each cell that holds enough neighbours."""
    cells = np.arange(len(mass))
    running = np.cumsum(np.pad([sums, mass], ((0, 0), (1, 0))), axis=1)

    def within(reach: np.ndarray) -> np.ndarray:
        last = np.minimum(cells + reach + 1, len(mass))
        return running[:, last] - running[:, np.maximum(cells - reach, 0)]

    short, enough = np.full(len(mass), -1), np.full(len(mass), len(mass))
    while (enough - short > 1).any():
        middle = (short + enough + 1) // 2
        holds = within(middle)[1] >= neighbours * (1 - 1e-9)
        short, enough = np.where(holds, short, middle), np.where(holds, middle, enough)
    total, support = within(enough)
    return total, support
