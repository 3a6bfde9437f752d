"""The Fay-Herriot model on arrays: y = x'beta + u + e, Var(u) = s2, Var(e) = psi, psi known.

The formulas are those of Rao and Molina (2015, chapter 6). Nothing here builds a matrix of
areas by areas, so the work grows linearly with the number of areas.

Hierarchical Bayes for the Fay-Herriot model, by quadrature over the area variance.

With flat priors the posterior of s2 is the restricted likelihood, and given s2 everything else
is normal (Rao and Molina 2015, section 10.3). So one integral replaces a sampler.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from saekit.methods.area_level.prediction import AreaPrediction, JointError, square_root

RESTRICTED = ("reml", "adjusted")
ADJUSTED = ("adjusted", "adjusted_ml")
METHODS = ("reml", "ml", "fh", "prasad_rao", *ADJUSTED)
NODES = 161
NEGLIGIBLE = 18.0  # a fall in log density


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


def posterior_nodes(y: np.ndarray, psi: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values of s2, evenly spaced in its logarithm, and their posterior probabilities."""
    likelihood = Likelihood(y, psi, x)

    def log_density(log_s2: float) -> float:
        # The adjusted likelihood's factor s2 is also the Jacobian of the logarithm.
        return likelihood.value(np.exp(log_s2), "adjusted")

    mode = np.log(likelihood.estimate("adjusted")[0])
    floor = log_density(mode) - NEGLIGIBLE
    below = above = 0.02
    while log_density(mode - below) > floor:
        below *= 1.3
    # Upwards, go on until the mean of s2 has converged too.
    while log_density(mode + above) + above > floor and above < 45:
        above *= 1.3
    nodes = np.linspace(mode - below, mode + above, NODES)
    density = np.exp(np.array([log_density(node) for node in nodes]) - floor)
    return np.exp(nodes) * likelihood.unit, density / density.sum()


def hierarchical_bayes(
    y: np.ndarray, psi: np.ndarray, x: np.ndarray
) -> tuple[FayHerriotFit, AreaPrediction]:
    """Posterior means and variances for all areas; y is NaN where there is no sample."""
    used = ~np.isnan(y) & (psi > 0)
    y_used, psi_used, x_used = y[used], psi[used], x[used]
    nodes, probabilities = posterior_nodes(y_used, psi_used, x_used)
    s2_mean = float(probabilities @ nodes)

    means, betas = np.empty((NODES, len(y))), np.empty((NODES, x.shape[1]))
    mean_gamma, g1, g2 = np.zeros((3, len(y)))
    shared, beta_covariance = np.zeros(x.shape), np.zeros((x.shape[1], x.shape[1]))
    for k, (s2, probability) in enumerate(zip(nodes, probabilities, strict=True)):
        betas[k], root = weighted_least_squares(y_used, 1 / (s2 + psi_used), x_used)
        gamma = shrinkage(s2, y, psi)[0]
        # QR fixes the columns only up to sign, and they are about to be averaged.
        loadings = (1 - gamma)[:, None] * (x @ (root * np.sign(np.diag(root))))
        means[k] = gamma * np.nan_to_num(y) + (1 - gamma) * (x @ betas[k])
        mean_gamma += probability * gamma
        g1 += probability * s2 * (1 - gamma)
        g2 += probability * (loadings**2).sum(axis=1)
        shared += probability * loadings
        beta_covariance += probability * root @ root.T

    estimate, beta = probabilities @ means, probabilities @ betas
    means -= estimate
    g3 = probabilities @ means**2
    beta_covariance += ((betas - beta).T * probabilities) @ (betas - beta)
    # Doubt about s2 moves all areas together: keep its leading direction as a shared error.
    spread = means * np.sqrt(probabilities)[:, None]
    leading = np.linalg.eigh(spread @ spread.T)[1][:, -1] @ spread
    mse = np.where(psi == 0, 0, g1 + g2 + g3)
    error = JointError.with_variance(mse, np.column_stack([shared, leading]))

    total = s2_mean + psi_used
    loglik = -(np.log(2 * np.pi * total) + (y_used - x_used @ beta) ** 2 / total).sum() / 2
    s2_variance = float(probabilities @ (nodes - s2_mean) ** 2)
    fit = FayHerriotFit(beta, square_root(beta_covariance), s2_mean, s2_variance, 0, float(loglik))
    terms = {"synthetic": x @ beta, "gamma": mean_gamma, "g1": g1, "g2": g2, "g3": g3}
    return fit, AreaPrediction(estimate, mse, error, terms)
