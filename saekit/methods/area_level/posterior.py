"""Hierarchical Bayes for the Fay-Herriot model, by quadrature over the area variance.

With flat priors the posterior of s2 is the restricted likelihood, and given s2 everything else
is normal (Rao and Molina 2015, section 10.3). So one integral replaces a sampler.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from saekit.core.linalg import square_root
from saekit.methods.area_level.model import (
    FayHerriotFit,
    shrinkage,
    weighted_least_squares,
)
from saekit.methods.area_level.prediction import AreaPrediction, JointError

NEGLIGIBLE = 18.0  # a fall in log density
FARTHEST = 45.0  # in the logarithm of s2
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
        offset = np.where(own.mse > 0, plug_in.estimate - own.estimate, 0)  # a full count is exact
        mse = own.mse + offset**2 + 2 * plug_in.terms["g4"]
        error = JointError.with_variance(mse, np.column_stack([own.error.shared, offset]))
        return replace(plug_in, mse=mse, error=error, terms=plug_in.terms | {"posterior_mse": mse})


@dataclass(frozen=True)
class Node:
    """One value of s2, the coefficients that go with it, and the logarithm of its weight."""

    s2: float
    beta: np.ndarray
    beta_root: np.ndarray
    log_weight: float


def hierarchical_bayes(
    reml: FayHerriotFit, y: np.ndarray, psi: np.ndarray, x: np.ndarray
) -> Posterior:
    """Posterior means and variances for all areas; y is NaN where there is no sample."""
    used = ~np.isnan(y) & (psi > 0)
    y_used, psi_used, x_used = y[used], psi[used], x[used]
    nodes = posterior_nodes(reml, y_used, psi_used, x_used)
    probabilities = special.softmax([node.log_weight for node in nodes])
    variances, betas = (
        np.array([node.s2 for node in nodes]),
        np.array([node.beta for node in nodes]),
    )
    s2_mean = float(probabilities @ variances)

    means = np.empty((len(nodes), len(y)))
    mean_gamma, g1, g2 = np.zeros((3, len(y)))
    shared, beta_covariance = np.zeros(x.shape), np.zeros((x.shape[1], x.shape[1]))
    for k, (node, probability) in enumerate(zip(nodes, probabilities, strict=True)):
        s2, root = node.s2, node.beta_root
        gamma = shrinkage(s2, y, psi)[0]
        # QR fixes the columns only up to sign, and they are about to be averaged.
        loadings = (1 - gamma)[:, None] * (x @ (root * np.sign(np.diag(root))))
        means[k] = gamma * np.nan_to_num(y) + (1 - gamma) * (x @ betas[k])
        mean_gamma += probability * gamma
        g1 += probability * s2 * (1 - gamma)
        g2 += probability * np.einsum("ij,ij->i", loadings, loadings)
        shared += probability * loadings
        beta_covariance += probability * root @ root.T

    estimate, beta = probabilities @ means, probabilities @ betas
    means -= estimate
    g3 = probabilities @ means**2
    beta_covariance += ((betas - beta).T * probabilities) @ (betas - beta)
    # Doubt about s2 moves all areas together: keep its leading direction as a shared error.
    leading = leading_direction(means, probabilities)
    mse = np.where(~np.isnan(y) & (psi == 0), 0, g1 + g2 + g3)
    error = JointError.with_variance(mse, np.column_stack([shared, leading]))

    total = s2_mean + psi_used
    loglik = -(np.log(2 * np.pi * total) + (y_used - x_used @ beta) ** 2 / total).sum() / 2
    s2_variance = float(probabilities @ (variances - s2_mean) ** 2)
    fit = FayHerriotFit(beta, square_root(beta_covariance), s2_mean, s2_variance, 0, float(loglik))
    terms = {"synthetic": x @ beta, "gamma": mean_gamma, "g1": g1, "g2": g2, "g3": g3}
    prediction = AreaPrediction(estimate, mse, error, terms)
    return Posterior(fit, prediction, probabilities, variances, np.zeros(len(nodes)))


def posterior_nodes(
    reml: FayHerriotFit, y: np.ndarray, psi: np.ndarray, x: np.ndarray
) -> list[Node]:
    """Even steps in the logarithm of s2, both ways from near its peak until the density is nil."""
    se = np.sqrt(reml.s2_variance)
    start = reml.s2 + se
    step = min(0.4, 0.7 * se / start)

    def node(position: int) -> Node:
        s2 = start * np.exp(position * step)
        w = 1 / (s2 + psi)
        beta, root = weighted_least_squares(y, w, x)
        restricted = (np.log(w).sum() - w @ (y - x @ beta) ** 2) / 2 + np.linalg.slogdet(root)[1]
        return Node(s2, beta, root, float(restricted + np.log(s2 * step)))

    nodes = [node(0)]
    peak = nodes[0].log_weight
    for direction in (-1, 1):
        for distance in range(1, int(FARTHEST / step)):
            nodes.append(node(direction * distance))
            peak = max(peak, nodes[-1].log_weight)
            # Upwards, go on until the mean of s2 has converged too.
            if nodes[-1].log_weight + max(direction, 0) * distance * step < peak - NEGLIGIBLE:
                break
    return nodes


def leading_direction(deviations: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """The one shared error that best stands for these deviations, a row for each node."""
    spread = deviations * np.sqrt(probabilities)[:, None]
    direction = np.linalg.eigh(spread @ spread.T)[1][:, -1] @ spread
    return direction if direction.sum() >= 0 else -direction
