"""Hierarchical Bayes for the Fay-Herriot model, by quadrature over the area variance.

With flat priors the posterior of s2 is the restricted likelihood, and given s2 everything else
is normal (Rao and Molina 2015, section 10.3). So one integral replaces a sampler.
"""

import numpy as np

from saekit.models.area_prediction import AreaPrediction, JointError, square_root
from saekit.models.fay_herriot import (
    FayHerriotFit,
    Likelihood,
    shrinkage,
    weighted_least_squares,
)

NODES = 161
NEGLIGIBLE = 18.0  # a fall in log density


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
