"""The Fay-Herriot model with area effects that follow their neighbours: u = rho W u + noise.

The MSE is that of Singh, Shukla and Kundu (2005), written so that it also covers areas with
no sample, which borrow from their sampled neighbours.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar

from saekit.methods.area_level.model import FayHerriotFit, fit_fay_herriot, predict_fay_herriot
from saekit.methods.area_level.prediction import AreaPrediction, JointError, square_root

RHO_LIMIT = 0.99
RHO_GRID = np.array([-RHO_LIMIT, -0.6, -0.2, 0.2, 0.5, 0.75, 0.9, RHO_LIMIT])


@dataclass(frozen=True)
class SpatialFit:
    """The fit, whose s2 is the variance of the noise, and the spatial correlation."""

    fit: FayHerriotFit
    rho: float

    @property
    def at_limit(self) -> bool:
        return abs(self.rho) > RHO_LIMIT - 1e-4


def _spread(rho: float, proximity: np.ndarray) -> np.ndarray:
    """The matrix that turns independent noise into area effects."""
    return np.linalg.inv(np.eye(len(proximity)) - rho * proximity)


def fit_spatial(
    y: np.ndarray, psi: np.ndarray, x: np.ndarray, proximity: np.ndarray, method: str
) -> SpatialFit:
    """Fit by "reml" or "ml". The arrays cover all areas; y is NaN where there is no sample."""
    used = ~np.isnan(y)
    y, psi, x = y[used], psi[used], x[used]
    se = np.sqrt(psi)

    def rotated_fit(rho: float) -> tuple[FayHerriotFit, float]:
        # For a given rho, one rotation makes the areas independent: an ordinary Fay-Herriot model.
        spread = _spread(rho, proximity)[used] / se[:, None]
        values, vectors = np.linalg.eigh(spread @ spread.T)
        values = np.maximum(values, values[-1] * 1e-15)
        rotation = (vectors / np.sqrt(values)).T / se
        fit = fit_fay_herriot(rotation @ y, 1 / values, rotation @ x, method)
        fit = replace(fit, loglik=fit.loglik - float(np.log(values * psi).sum()) / 2)
        restriction = np.log(np.abs(np.diag(fit.beta_root))).sum() if method == "reml" else 0
        return fit, -(fit.loglik + restriction)

    best = int(np.argmin([rotated_fit(rho)[1] for rho in RHO_GRID]))
    bounds = RHO_GRID[max(best - 1, 0)], RHO_GRID[min(best + 1, len(RHO_GRID) - 1)]
    search = minimize_scalar(
        lambda rho: rotated_fit(rho)[1], bounds=bounds, method="bounded", options={"xatol": 1e-7}
    )
    fit = rotated_fit(search.x)[0]
    if fit.s2 == 0:  # with no area effects there is nothing to be correlated
        return SpatialFit(fit_fay_herriot(y, psi, x, method), 0.0)
    return SpatialFit(replace(fit, converged=fit.converged and search.success), float(search.x))


def predict_spatial(
    spatial: SpatialFit,
    y: np.ndarray,
    psi: np.ndarray,
    x: np.ndarray,
    proximity: np.ndarray,
    method: str,
    psi_variance: np.ndarray | float = 0.0,
) -> AreaPrediction:
    """The spatial EBLUP and its MSE for all areas."""
    fit, rho = spatial.fit, spatial.rho
    if fit.s2 == 0:
        return predict_fay_herriot(fit, y, psi, x)
    used = ~np.isnan(y)
    within = np.ix_(used, used)
    spread = _spread(rho, proximity)
    shape = spread @ spread.T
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

    # Derivatives of the effects' covariance in log s2 and rho; the logarithm removes the units.
    squared = proximity.T @ proximity
    turn = shape @ (proximity + proximity.T - 2 * rho * squared)
    slopes = [effects, turn @ effects]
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
    curve = 2 * (turn @ slopes[1] - shape @ squared @ effects)
    g1_bias = covariance[0, 1] * gradients[1]
    g1_bias += covariance[1, 1] / 2 * (remainder @ curve * remainder).sum(axis=1)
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
