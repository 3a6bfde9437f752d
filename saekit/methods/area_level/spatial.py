"""The Fay-Herriot model with area effects that resemble their neighbours' effects.

Their covariance is s2 times a shape, which one further parameter governs: its strength.

    sar    u = rho W u + noise, for W the neighbours with rows that add to one
    bym2   (1 - phi) I + phi K, for K the scaled covariance of a walk on the map (Riebler 2016)

The MSE is that of Singh, Shukla and Kundu (2005), written so that it also covers areas with
no sample, which borrow from their sampled neighbours.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import sparse, special
from scipy.optimize import minimize_scalar

from saekit.core.linalg import square_root
from saekit.methods.area_level.model import (
    FayHerriotFit,
    fit_fay_herriot,
    predict_fay_herriot,
)
from saekit.methods.area_level.posterior import Posterior, leading_direction, posterior_nodes
from saekit.methods.area_level.prediction import AreaPrediction, JointError

RHO_LIMIT = 0.99
IMPLAUSIBLE = 6.0  # a fall in log-likelihood
STRENGTH_NODES = 9


@dataclass(frozen=True)
class Autoregression:
    """Simultaneous autoregression: each effect is rho times its neighbours' mean, plus noise."""

    proximity: np.ndarray
    parameter: ClassVar = "rho"
    grid: ClassVar = (-RHO_LIMIT, -0.6, -0.2, 0.2, 0.5, 0.75, 0.9, RHO_LIMIT)

    def root(self, rho: float) -> np.ndarray:
        """The matrix that turns independent noise into area effects."""
        return np.linalg.inv(np.eye(len(self.proximity)) - rho * self.proximity)

    def shape(self, rho: float) -> np.ndarray:
        root = self.root(rho)
        return root @ root.T

    def derivatives(self, rho: float, shape: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The first and second derivatives of the shape."""
        squared = self.proximity.T @ self.proximity
        turn = shape @ (self.proximity + self.proximity.T - 2 * rho * squared)
        slope = turn @ shape
        return slope, 2 * (turn @ slope - shape @ squared @ shape)


@dataclass(frozen=True)
class Mixture:
    """BYM2: a share phi of the variance follows the map, and the rest is independent."""

    structure: np.ndarray
    parameter: ClassVar = "phi"
    grid: ClassVar = (0.0, 0.2, 0.4, 0.6, 0.8, 0.93, 0.999)

    def root(self, phi: float) -> np.ndarray:
        return np.linalg.cholesky(self.shape(phi))

    def shape(self, phi: float) -> np.ndarray:
        return (1 - phi) * np.eye(len(self.structure)) + phi * self.structure

    def derivatives(self, phi: float, shape: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The covariance is linear in its two variances, so no second derivative enters."""
        return self.structure - np.eye(len(shape)), None


Dependence = Autoregression | Mixture


def bym2_structure(neighbours: sparse.csr_array) -> np.ndarray:
    """K: the generalised inverse of the map's Laplacian, scaled to a typical variance of 1.

    Each connected part of the map is scaled by itself, and an area with no neighbour gets 1.
    """
    links = neighbours.maximum(neighbours.T)
    count, part = sparse.csgraph.connected_components(links, directed=False)
    structure = np.eye(len(part))
    for members in (np.flatnonzero(part == each) for each in range(count)):
        if (size := len(members)) > 1:
            within = links[members][:, members].toarray()
            inverse = np.linalg.inv(np.diag(within.sum(axis=1)) - within + 1 / size) - 1 / size
            structure[np.ix_(members, members)] = inverse / np.exp(np.log(np.diag(inverse)).mean())
    return structure


@dataclass(frozen=True)
class SpatialFit:
    """The fit, the strength of the dependence, and the range of strengths that the data allow."""

    fit: FayHerriotFit
    strength: float
    plausible: tuple[float, float]


@dataclass(frozen=True)
class Rotated:
    """For a given shape, one rotation makes the areas independent: an ordinary model."""

    matrix: np.ndarray
    y: np.ndarray
    psi: np.ndarray
    x: np.ndarray
    log_determinant: float

    @classmethod
    def of(cls, shape: np.ndarray, y: np.ndarray, psi: np.ndarray, x: np.ndarray) -> "Rotated":
        used = ~np.isnan(y)
        se = np.sqrt(psi[used])
        values, vectors = np.linalg.eigh(shape[np.ix_(used, used)] / np.outer(se, se))
        values = np.maximum(values, values[-1] * 1e-15)
        matrix = (vectors / np.sqrt(values)).T / se
        log_determinant = -float(np.log(values * psi[used]).sum()) / 2
        return cls(matrix, matrix @ y[used], 1 / values, matrix @ x[used], log_determinant)


def fit_spatial(
    y: np.ndarray, psi: np.ndarray, x: np.ndarray, dependence: Dependence, method: str
) -> SpatialFit:
    """Fit by "reml" or "ml". The arrays cover all areas; y is NaN where there is no sample."""

    def fit_at(strength: float) -> tuple[FayHerriotFit, float]:
        rotated = Rotated.of(dependence.shape(strength), y, psi, x)
        fit = fit_fay_herriot(rotated.y, rotated.psi, rotated.x, method)
        fit = replace(fit, loglik=fit.loglik + rotated.log_determinant)
        restriction = np.log(np.abs(np.diag(fit.beta_root))).sum() if method == "reml" else 0
        return fit, -(fit.loglik + restriction)

    def around(nodes: np.ndarray) -> tuple[float, float]:
        return grid[max(nodes[0] - 1, 0)], grid[min(nodes[-1] + 1, len(grid) - 1)]

    grid = dependence.grid
    losses = np.array([fit_at(strength)[1] for strength in grid])
    search = minimize_scalar(
        lambda strength: fit_at(strength)[1],
        bounds=around(np.argmin(losses, keepdims=True)),
        method="bounded",
        options={"xatol": 1e-7},
    )
    fit = fit_at(search.x)[0]
    plausible = around(np.flatnonzero(losses < losses.min() + IMPLAUSIBLE))
    if fit.s2 == 0:  # with no area effects there is nothing to be correlated
        used = ~np.isnan(y)
        return SpatialFit(fit_fay_herriot(y[used], psi[used], x[used], method), 0.0, plausible)
    fit = replace(fit, converged=fit.converged and search.success)
    return SpatialFit(fit, float(search.x), plausible)


def predict_spatial(
    spatial: SpatialFit,
    y: np.ndarray,
    psi: np.ndarray,
    x: np.ndarray,
    dependence: Dependence,
    method: str,
    psi_variance: np.ndarray | float = 0.0,
) -> AreaPrediction:
    """The spatial EBLUP and its MSE for all areas."""
    fit = spatial.fit
    if fit.s2 == 0:
        return predict_fay_herriot(fit, y, psi, x)
    used = ~np.isnan(y)
    within = np.ix_(used, used)
    shape = dependence.shape(spatial.strength)
    effects = fit.s2 * shape
    precision = np.linalg.inv(effects[within] + np.diag(psi[used]))
    gain = effects[:, used] @ precision
    remainder = np.eye(len(y))
    remainder[:, used] -= gain

    synthetic = x @ fit.beta
    estimate = synthetic + gain @ (y - synthetic)[used]
    posterior = remainder @ effects
    loadings = remainder @ x @ fit.beta_root
    g1, g2 = np.diag(posterior).copy(), (loadings**2).sum(axis=1)

    # Derivatives of the effects' covariance in log s2, which has no units, and in the strength.
    slope, curve = dependence.derivatives(spatial.strength, shape)
    slopes = [effects, fit.s2 * slope]
    scaled_x = precision @ x[used] @ fit.beta_root
    projected = [(precision - scaled_x @ scaled_x.T) @ slope[within] for slope in slopes]
    information = np.array([[(a * b.T).sum() / 2 for a in projected] for b in projected])
    covariance = np.linalg.pinv(information, hermitian=True)

    moved = [posterior, remainder @ slopes[1]]
    g3 = np.zeros(len(y))
    for j in range(2):
        weighted = moved[j][:, used] @ precision
        for k in range(2):
            g3 += covariance[j, k] * (weighted * moved[k][:, used]).sum(axis=1)
    gradients = np.array([(move * remainder).sum(axis=1) for move in moved])
    g1_bias = np.zeros(len(y))
    if curve is not None:
        g1_bias += covariance[0, 1] * gradients[1]
        g1_bias += covariance[1, 1] / 2 * fit.s2 * (remainder @ curve * remainder).sum(axis=1)
    if method == "ml":
        drift = np.array([-(scaled_x * (slope[within] @ scaled_x)).sum() / 2 for slope in slopes])
        g1_bias += covariance @ drift @ gradients

    noise = np.broadcast_to(np.nan_to_num(psi_variance), len(y))[used]
    g4 = gain**2 @ (np.diag(precision) * noise)
    mse = np.maximum(g1 + g3 - g1_bias, 0) + g2 + g3 + 2 * g4
    shared = np.column_stack([square_root((posterior + posterior.T) / 2), loadings])
    terms = {
        "synthetic": synthetic,
        "gamma": 1 - np.diag(remainder),
        "effect_variance": np.diag(effects).copy(),
        "g1": g1,
        "g2": g2,
        "g3": g3,
        "g4": g4,
        "g1_bias": g1_bias,
    }
    return AreaPrediction(estimate, mse, JointError.with_variance(mse, shared), terms)


def spatial_posterior(
    spatial: SpatialFit, y: np.ndarray, psi: np.ndarray, x: np.ndarray, dependence: Dependence
) -> Posterior:
    """Average over s2 and the strength, with flat priors on both."""
    used, edges = ~np.isnan(y), np.linspace(*spatial.plausible, STRENGTH_NODES + 1)
    nodes, densities, betas, covariances, means, g1s, g2s = [], [], [], [], [], [], []
    for strength in (edges[1:] + edges[:-1]) / 2:
        shape = dependence.shape(strength)
        rotated = Rotated.of(shape, y, psi, x)
        cross = shape[:, used] @ rotated.matrix.T
        squared = cross**2
        data = rotated.y, rotated.psi, rotated.x
        for node in posterior_nodes(fit_fay_herriot(*data), *data):
            s2, beta, root = node.s2, node.beta, node.beta_root
            w, residuals = 1 / (s2 + rotated.psi), rotated.y - rotated.x @ beta
            borrowed = s2 * (cross @ (w[:, None] * np.column_stack([residuals, rotated.x])))
            nodes.append((s2, strength))
            densities.append(node.log_weight + rotated.log_determinant)
            betas.append(beta)
            covariances.append(root @ root.T)
            means.append(x @ beta + borrowed[:, 0])
            g1s.append(s2 * np.diag(shape) - s2**2 * (squared @ w))
            g2s.append((((x - borrowed[:, 1:]) @ root) ** 2).sum(axis=1))

    probability = special.softmax(densities)
    (s2, strength), beta, covariance, estimate, g1, g2 = (
        np.tensordot(probability, np.array(each), 1)
        for each in (nodes, betas, covariances, means, g1s, g2s)
    )
    deviations, moves = np.array(means) - estimate, np.array(betas) - beta
    g3, root = probability @ deviations**2, square_root(covariance + moves.T * probability @ moves)
    fit = replace(spatial.fit, beta=beta, beta_root=root, s2=float(s2))
    # Errors of different areas go together as they do at the mean of the parameters.
    typical = predict_spatial(
        SpatialFit(fit, strength, spatial.plausible), y, psi, x, dependence, "reml"
    )
    shared = np.column_stack([typical.error.shared, leading_direction(deviations, probability)])
    terms = {name: typical.terms[name] for name in ("synthetic", "gamma", "effect_variance")}
    mse = g1 + g2 + g3
    prediction = AreaPrediction(
        estimate, mse, JointError.with_variance(mse, shared), terms | {"g1": g1, "g2": g2, "g3": g3}
    )
    return Posterior(fit, prediction, probability, *np.array(nodes).T)
