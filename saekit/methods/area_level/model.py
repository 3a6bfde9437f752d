"""The Fay-Herriot model on arrays: y = x'beta + u + e, Var(u) = s2, Var(e) = psi, psi known.

The formulas are those of Rao and Molina (2015, chapter 6). Nothing here builds a matrix of
areas by areas, so the work grows linearly with the number of areas.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.optimize import brentq

from saekit.methods.area_level.prediction import AreaPrediction, JointError

Method = Literal["reml", "ml", "fh", "prasad_rao", "adjusted", "adjusted_ml"]
RESTRICTED = ("reml", "adjusted")
ADJUSTED = ("adjusted", "adjusted_ml")


@dataclass(frozen=True)
class FayHerriotFit:
    """Coefficients and area variance, with the variance and bias of the latter's estimator."""

    beta: np.ndarray
    beta_root: np.ndarray  # times its transpose, the covariance of beta
    s2: float
    s2_variance: float
    s2_bias: float
    loglik: float  # the ordinary likelihood, whatever the method
    converged: bool = True

    @property
    def beta_se(self) -> np.ndarray:
        return np.sqrt((self.beta_root**2).sum(axis=1))


class Likelihood:
    """The likelihood of s2 with beta profiled out, in units where the data are of size one.

    An orthonormal basis stands in for the covariates and the least-squares residuals for y.
    That changes no estimate of s2, and keeps each evaluation small and well conditioned.
    """

    def __init__(self, y: np.ndarray, psi: np.ndarray, x: np.ndarray) -> None:
        self.basis = np.linalg.qr(x)[0]
        residuals = y - self.basis @ (self.basis.T @ y)
        self.df = len(y) - x.shape[1]
        self.unit = float(residuals @ residuals / self.df + np.median(psi))
        self.y = residuals / np.sqrt(self.unit)
        self.psi = psi / self.unit

    def _weighted(self, s2: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        w = 1 / (s2 + self.psi)
        weighted = self.basis.T * w
        gram = weighted @ self.basis
        residuals = self.y - self.basis @ np.linalg.solve(gram, weighted @ self.y)
        return w, weighted, gram, residuals

    def value(self, s2: float, method: str) -> float:
        """The log-likelihood that ``method`` maximises, up to a constant."""
        w, _, gram, residuals = self._weighted(s2)
        twice = np.log(w).sum() - w @ residuals**2
        if method in RESTRICTED:
            twice -= np.linalg.slogdet(gram)[1]
        return float(twice / 2 + (np.log(s2) if method in ADJUSTED else 0))

    def score(self, s2: float, method: str) -> float:
        """The function whose root is the estimate; positive below the root."""
        w, weighted, gram, residuals = self._weighted(s2)
        if method == "fh":
            return float(w @ residuals**2 - self.df)
        twice = w**2 @ residuals**2 - w.sum()
        if method in RESTRICTED:
            twice += np.trace(np.linalg.solve(gram, weighted @ weighted.T))
        return float(twice + (2 / s2 if method in ADJUSTED else 0))

    def estimate(self, method: str) -> tuple[float, bool]:
        """s2 in these units, and whether the search converged."""
        if method == "prasad_rao":
            leverage = (self.basis**2).sum(axis=1)
            return max(0.0, float(self.y @ self.y - self.psi @ (1 - leverage)) / self.df), True
        upper = 4.0
        while self.score(upper, method) > 0:
            upper *= 4
            if upper > 1e12:
                return upper, False
        if method == "fh":
            return self._root(0, upper, method) if self.score(0, method) > 0 else (0.0, True)
        # The likelihood can have several peaks when psi varies widely, so climb each of them.
        lowest = max(min(self.psi.min(), 1) * 1e-2 / len(self.y), 1e-14)
        grid = np.geomspace(lowest, upper, int(np.log2(upper / lowest)) + 2)
        if method not in ADJUSTED:
            grid[0] = 0
        rising = np.array([self.score(s2, method) > 0 for s2 in grid])
        peaks = [
            self._root(grid[i], grid[i + 1], method)
            for i in np.flatnonzero(rising[:-1] & ~rising[1:])
        ]
        if not rising[0]:
            peaks.append((float(grid[0]), True))
        return max(peaks, key=lambda peak: self.value(peak[0], method))

    def _root(self, low: float, high: float, method: str) -> tuple[float, bool]:
        root, search = brentq(
            self.score, low, high, (method,), 1e-13 * high, full_output=True, disp=False
        )
        return float(root), bool(search.converged)


def weighted_least_squares(
    y: np.ndarray, w: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, and a square root of the inverse of X'WX."""
    p = x.shape[1]
    triangle = np.asarray(np.linalg.qr(np.column_stack([x, y]) * np.sqrt(w)[:, None], mode="r"))
    root = np.linalg.inv(triangle[:p, :p])
    return root @ triangle[:p, p], root


def fit_fay_herriot(
    y: np.ndarray, psi: np.ndarray, x: np.ndarray, method: str = "reml"
) -> FayHerriotFit:
    """Fit the model to sampled areas: psi is positive and x has full rank."""
    likelihood = Likelihood(y, psi, x)
    scaled, converged = likelihood.estimate(method)
    s2 = scaled * likelihood.unit
    w = 1 / (s2 + psi)
    beta, root = weighted_least_squares(y, w, x)
    m, sum_w, sum_w2 = len(y), w.sum(), w @ w

    variance, bias = 2 / sum_w2, 0.0
    if method == "prasad_rao":
        variance = 2 * ((s2 + psi) ** 2).sum() / m**2
    elif method == "fh":
        variance, bias = 2 * m / sum_w**2, 2 * (m * sum_w2 - sum_w**2) / sum_w**3
    elif method not in RESTRICTED:
        bias = -(w**2 @ ((x @ root) ** 2).sum(axis=1)) / sum_w2
    if method in ADJUSTED:
        bias += 2 / (s2 * sum_w2)
    loglik = -(m * np.log(2 * np.pi) - np.log(w).sum() + w @ (y - x @ beta) ** 2) / 2
    return FayHerriotFit(beta, root, s2, float(variance), float(bias), float(loglik), converged)


def shrinkage(s2: float, y: np.ndarray, psi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """gamma and 1 / (s2 + psi). An area with y blank has gamma 0; one with psi 0 has gamma 1."""
    sampled = ~np.isnan(y)
    noisy = sampled & (psi > 0)
    w = np.divide(1, s2 + psi, out=np.zeros(len(y)), where=noisy)
    return np.where(sampled & ~noisy, 1.0, s2 * w), w


def predict_fay_herriot(
    fit: FayHerriotFit,
    y: np.ndarray,
    psi: np.ndarray,
    x: np.ndarray,
    psi_variance: np.ndarray | float = 0.0,
) -> AreaPrediction:
    """The EBLUP and its second-order MSE for all areas; y is NaN where there is no sample.

    ``psi_variance`` is the variance of psi as an estimate, for the term of Rivest and Vandal.
    """
    gamma, w = shrinkage(fit.s2, y, psi)
    synthetic = x @ fit.beta
    shrunk = 1 - gamma
    shared = shrunk[:, None] * (x @ fit.beta_root)
    g1 = fit.s2 * shrunk
    g2 = (shared**2).sum(axis=1)
    g3 = shrunk**2 * w * fit.s2_variance
    g4 = gamma**2 * w * np.nan_to_num(psi_variance)
    mse = np.maximum(g1 - fit.s2_bias * shrunk**2, 0) + g2 + 2 * (g3 + g4)
    terms = {"synthetic": synthetic, "gamma": gamma, "g1": g1, "g2": g2, "g3": g3, "g4": g4}
    estimate = shrunk * synthetic + gamma * np.nan_to_num(y)
    return AreaPrediction(estimate, mse, JointError.with_variance(mse, shared), terms)
