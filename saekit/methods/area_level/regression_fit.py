"""Regressions of direct estimates on area covariates, with the MSE of their predictions.

The fits are those of ADB (2020, chapter 4). The MSEs are not: the standard error of a fitted
value leaves out how far areas really lie from the regression, which is the larger part.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from saekit.core.linalg import square_root
from saekit.core.messages import SaekitError, counted
from saekit.methods.area_level.model import fit_fay_herriot, weighted_least_squares
from saekit.methods.area_level.prediction import AreaPrediction, JointError


@dataclass(frozen=True)
class RegressionFit:
    """Coefficients, and the variance between areas on the scale of the linear predictor."""

    beta: np.ndarray
    beta_se: np.ndarray
    area_variance: float
    converged: bool
    statistics: dict[str, Any]


def _joint_error(
    x: np.ndarray,
    used: np.ndarray,
    slope: np.ndarray,
    influence: np.ndarray,
    area_variance: float,
    psi: np.ndarray,
) -> tuple[JointError, np.ndarray]:
    """The errors of predictions whose coefficients are ``influence @ y``; and their SEs."""
    own = area_variance * slope**2
    covariance = (influence * (psi + own[used])) @ influence.T
    se = np.sqrt(np.diag(covariance))
    root = square_root(covariance)
    # A sampled area's own departure from the regression pulls the coefficients its way.
    scale = np.where(se > 0, se, 1)[:, None]
    coupling = np.zeros(x.shape)
    coupling[used] = (np.linalg.pinv(root / scale) @ (influence * np.sqrt(own[used]) / scale)).T
    return JointError(own, slope[:, None] * (x @ root), coupling), se


def linear_regression(
    y: np.ndarray, psi: np.ndarray, x: np.ndarray, method: str, residual_weights: bool = False
) -> tuple[RegressionFit, AreaPrediction]:
    """The fitted values of the Fay-Herriot model; y is NaN where there is no sample.

    psi may be all zero, which counts sampling error as variation between areas.
    """
    from statsmodels.regression.linear_model import WLS

    used = ~np.isnan(y)
    y_used, psi, x_used = y[used], psi[used], x[used]
    residuals = y_used - x_used @ weighted_least_squares(y_used, np.ones(len(psi)), x_used)[0]
    if psi.any():
        psi = np.maximum(psi, 1e-8 * psi.mean())  # a full count must not get an infinite weight
        components = fit_fay_herriot(y_used, psi, x_used, method)
        s2, converged, weights = components.s2, components.converged, 1 / (components.s2 + psi)
    else:
        s2 = float(residuals @ residuals) / (len(psi) - x.shape[1])
        converged, weights = True, np.ones(len(psi))
    if residual_weights:
        spread = x_used @ weighted_least_squares(np.abs(residuals), np.ones(len(psi)), x_used)[0]
        if (spread <= 0).any():
            raise SaekitError(
                "The regression of the absolute residuals predicts zero or less in "
                f"{counted((spread <= 0).sum(), 'area')}, so it gives no weights. "
                "Leave residual_weights out."
            )
        weights = 1 / spread**2

    norms = np.linalg.norm(x_used, axis=0)
    fitted = WLS(y_used, x_used / norms, weights=weights).fit()
    inverse = fitted.normalized_cov_params / np.outer(norms, norms)
    error, se = _joint_error(x, used, np.ones(len(y)), inverse @ (x_used.T * weights), s2, psi)
    assert error.coupling is not None
    crossed = np.sqrt(s2) * (error.shared * error.coupling).sum(axis=1)
    mse = np.maximum(s2 + (error.shared**2).sum(axis=1) - 2 * crossed, 0)
    with np.errstate(all="ignore"):
        statistics = {"r_squared": float(fitted.rsquared)}
    fit = RegressionFit(fitted.params / norms, se, s2, converged, statistics)
    fit_se = np.sqrt(fitted.scale * (x @ inverse * x).sum(axis=1))
    return fit, AreaPrediction(
        x @ fit.beta, mse, error, {"fit_se": fit_se, "slope": np.ones(len(y))}
    )


def is_separated(y: np.ndarray, x: np.ndarray, family: str) -> bool:
    """Whether some coefficient runs to infinity because the covariates pick out 0s or 1s."""
    side = (y == 1) * (family == "binomial") - (y == 0).astype(float)
    x = x / np.abs(x).max(axis=0)
    inside, ends = x[side == 0], (side[:, None] * x)[side != 0]
    if not len(ends) or (len(inside) and np.linalg.matrix_rank(inside) == x.shape[1]):
        return False
    from scipy.optimize import linprog

    zeros = np.zeros(len(ends)), np.zeros(len(inside))
    search = linprog(-ends.sum(axis=0), -ends, zeros[0], inside, zeros[1], bounds=(-1, 1))
    return bool(search.success and search.fun < -1e-6)


def generalised_regression(
    y: np.ndarray,
    psi: np.ndarray,
    x: np.ndarray,
    family: str,
    weights: np.ndarray,
    exposure: np.ndarray | None = None,
) -> tuple[RegressionFit, AreaPrediction]:
    """A "poisson" or "binomial" regression; y is NaN where there is no sample.

    The variance between areas is estimated by moments from Var(y) = psi + t2 (dmu/deta)^2.
    """
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    used = ~np.isnan(y)
    y_used, psi, x_used, weights = y[used], psi[used], x[used], weights[used]
    offset = np.zeros(len(y)) if exposure is None else np.log(exposure)
    distribution = families.Poisson() if family == "poisson" else families.Binomial()
    norms = np.linalg.norm(x_used, axis=0)
    with warnings.catch_warnings():
        # statsmodels calls any exact fit a separation; real separation is tested beforehand.
        warnings.simplefilter("ignore")
        model = GLM(y_used, x_used / norms, distribution, offset[used], var_weights=weights)
        fitted = model.fit(tol=1e-10, rtol=1e-12, tol_criterion="params")
        deviance, null_deviance = float(fitted.deviance), float(fitted.null_deviance)
    beta = fitted.params / norms
    mean = distribution.link.inverse(x @ beta + offset)
    slope = mean if family == "poisson" else np.maximum(mean * (1 - mean), 1e-15)

    df = len(y_used) - x.shape[1]
    scatter = (((y - mean) / slope)[used] ** 2).sum() / df
    t2 = max(0.0, float(scatter - np.mean(psi / slope[used] ** 2)))
    root = weighted_least_squares(y_used, weights * slope[used], x_used)[1]
    error, se = _joint_error(x, used, slope, root @ root.T @ (x_used.T * weights), t2, psi)
    statistics = {
        "deviance": deviance,
        "null_deviance": null_deviance,
        "df_residual": df,
        "r_squared_kl": 1 - deviance / null_deviance if null_deviance > 0 else np.nan,
    }
    terms = {"fit_se": slope * np.linalg.norm(x @ root, axis=1), "slope": slope}
    prediction = AreaPrediction(mean, error.own + (error.shared**2).sum(axis=1), error, terms)
    fit = RegressionFit(beta, se, t2, bool(fitted.converged), statistics)
    if family == "binomial" and np.isin(y_used, (0, 1)).all():
        # A 0/1 status has no area effect to estimate: the target is the probability itself.
        error = JointError(np.zeros(len(y)), slope[:, None] * (x @ root))
        prediction = AreaPrediction(mean, terms["fit_se"] ** 2, error, terms)
        fit = RegressionFit(beta, np.linalg.norm(root, axis=1), 0.0, fit.converged, statistics)
    return fit, prediction
