"""Hierarchical Bayes for the Fay-Herriot model, by quadrature over the area variance.

With flat priors the posterior of s2 is the restricted likelihood, and given s2 everything else
is normal (Rao and Molina 2015, section 10.3). So one integral replaces a sampler.
"""

from dataclasses import dataclass, replace

import numpy as np

from saekit.core.linalg import square_root
from saekit.methods.area_level.model import (
    FayHerriotFit,
    Likelihood,
    shrinkage,
    weighted_least_squares,
)
from saekit.methods.area_level.prediction import AreaPrediction, JointError

NODES = 161
NEGLIGIBLE = 18.0  # a fall in log density
# With fewer areas to spare than this, the area variance has no posterior mean.
SPARE_AREAS = 5


@dataclass(frozen=True)
class Posterior:
    """Posterior means and variances, and the values of the parameters that were averaged over."""

    fit: FayHerriotFit
    prediction: AreaPrediction
    probability: np.ndarray
    s2: np.ndarray
    strength: np.ndarray  # of the dependence between neighbours; 0 without it

    def error_of(self, plug_in: AreaPrediction) -> AreaPrediction:
        """Other estimates, with their expected squared error under this posterior."""
        own = self.prediction
        offset = plug_in.estimate - own.estimate
        mse = own.mse + offset**2 + 2 * plug_in.terms["g4"]
        error = JointError.with_variance(mse, np.column_stack([own.error.shared, offset]))
        return replace(plug_in, mse=mse, error=error, terms=plug_in.terms | {"posterior_mse": mse})


def hierarchical_bayes(y: np.ndarray, psi: np.ndarray, x: np.ndarray) -> Posterior:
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
    leading = leading_direction(means, probabilities)
    mse = np.where(psi == 0, 0, g1 + g2 + g3)
    error = JointError.with_variance(mse, np.column_stack([shared, leading]))

    total = s2_mean + psi_used
    loglik = -(np.log(2 * np.pi * total) + (y_used - x_used @ beta) ** 2 / total).sum() / 2
    s2_variance = float(probabilities @ (nodes - s2_mean) ** 2)
    fit = FayHerriotFit(beta, square_root(beta_covariance), s2_mean, s2_variance, 0, float(loglik))
    terms = {"synthetic": x @ beta, "gamma": mean_gamma, "g1": g1, "g2": g2, "g3": g3}
    prediction = AreaPrediction(estimate, mse, error, terms)
    return Posterior(fit, prediction, probabilities, nodes, np.zeros(NODES))


def posterior_nodes(
    y: np.ndarray, psi: np.ndarray, x: np.ndarray, count: int = NODES
) -> tuple[np.ndarray, np.ndarray]:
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
    nodes = np.linspace(mode - below, mode + above, count)
    density = np.exp(np.array([log_density(node) for node in nodes]) - floor)
    return np.exp(nodes) * likelihood.unit, density / density.sum()


def leading_direction(deviations: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """The one shared error that best stands for these deviations, a row for each node."""
    spread = deviations * np.sqrt(probabilities)[:, None]
    direction = np.linalg.eigh(spread @ spread.T)[1][:, -1] @ spread
    return direction if direction.sum() >= 0 else -direction
