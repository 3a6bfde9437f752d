"""One variant of the Fay-Herriot model: its method, its scale and its neighbours."""

from dataclasses import dataclass

import numpy as np

from saekit.core.estimates import Z_95
from saekit.core.messages import SaekitError
from saekit.core.options import choose
from saekit.methods.area_level.model import (
    FayHerriotFit,
    fit_fay_herriot,
    hierarchical_bayes,
    predict_fay_herriot,
    shrinkage,
)
from saekit.methods.area_level.prediction import AreaPrediction, JointError
from saekit.methods.area_level.spatial import SpatialFit, fit_spatial, predict_spatial
from saekit.methods.area_level.table import AreaTable, DirectValues
from saekit.methods.area_level.variances import expected_value

BACK_TRANSFORMS = {
    None: (),
    "log": ("bias_corrected", "naive", "slud_maiti"),
    "arcsine": ("bias_corrected", "naive"),
}
Scaled = tuple[np.ndarray, np.ndarray, np.ndarray]
RIGHT_ANGLE = np.pi / 2
# sin^2 turns back beyond the ends of its range, so that a very rich area would look poor again.
# Holding the angle here limits that effect to a quarter of a percentage point.
OVERSHOOT = 0.05


def automatic_transform(values: DirectValues) -> str | None:
    """The scale on which areas vary about equally, whether they are rich or poor."""
    if values.kind == "rate":
        return "arcsine"
    positive = (values.estimate[values.sampled] > 0).all()
    return "log" if positive and values.kind != "index" else None


def _logarithm(table: AreaTable, values: DirectValues) -> tuple[np.ndarray, np.ndarray]:
    y = values.estimate
    if (y <= 0).any():
        raise SaekitError(
            f"'{values.indicator}' is zero or negative in {table.some(y <= 0)}, so it has no "
            "logarithm. Use transform='none', or transform='arcsine' for a rate."
        )
    if not values.smoothed:
        return np.log(y), values.variance / y**2
    # Dividing a smoothed variance by the area's own estimate would favour those that came out high.
    psi = np.log1p(values.variance / values.basis**2)
    # The logarithm of an unbiased estimate is too low, by half its variance.
    return np.log(y) + psi / 2, psi


def _arcsine(
    table: AreaTable, values: DirectValues, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    y, basis = values.estimate, values.basis
    if values.kind not in ("rate", "index") or ((y < 0) | (y > 1)).any():
        raise SaekitError(
            f"transform='arcsine' is for rates from 0 to 1, and '{values.indicator}' is not one. "
            "Write percentages as fractions, or use transform='log'."
        )
    with np.errstate(all="ignore"):
        size = basis * (1 - basis) / values.variance
    size = np.where(values.n_effective > 0, values.n_effective, size)
    size[values.exact] = np.inf
    if (unknown := values.sampled & ~(size > 0)).any():
        raise SaekitError(
            f"The rate is 0 or 1 in {table.some(unknown)}, so its variance does not give the "
            "effective sample size that the arcsine needs. Name a column of those with "
            "n_effective=, or pass smooth=True."
        )
    angle, psi = np.arcsin(np.sqrt(y)), 1 / (4 * size)
    if values.smoothed:
        # The arcsine of an unbiased rate is pushed away from one half, the more so in a small
        # sample. The first-order correction is limited where it fails, next to 0 and 1.
        centre = np.arcsin(np.sqrt(expected_value(values, x)))
        limit = np.minimum(centre, np.pi / 2 - centre) / 2
        angle += np.clip(psi / np.tan(2 * centre), -limit, limit)
    return angle, psi


@dataclass(frozen=True)
class Fitted:
    """A fit with its predictions, on the model's scale and on the original one."""

    fit: FayHerriotFit
    spatial: SpatialFit | None
    on_model_scale: AreaPrediction
    prediction: AreaPrediction


@dataclass(frozen=True)
class AreaModel:
    """The user's choices, checked against each other."""

    method: str
    transform: str | None
    back_transform: str | None
    proximity: np.ndarray | None

    def __post_init__(self) -> None:
        allowed = BACK_TRANSFORMS[self.transform]
        if self.back_transform is not None:
            if not allowed:
                raise SaekitError("back_transform applies only together with transform.")
            choose("back_transform", self.back_transform, allowed)
        if self.proximity is not None and self.method not in ("reml", "ml"):
            raise SaekitError("The spatial model is fitted by method='reml' or method='ml'.")
        if self.back_transform == "slud_maiti" and (
            self.proximity is not None or self.method == "hb"
        ):
            raise SaekitError(
                "back_transform='slud_maiti' has no form for the spatial model or for "
                "method='hb'. Leave back_transform out."
            )

    def scaled(self, table: AreaTable, values: DirectValues, x: np.ndarray) -> Scaled:
        """The response, its variance and the variance of that, on the model's scale."""
        if self.transform is None:
            return values.estimate, values.variance, values.variance_of_variance
        y, psi = (
            _logarithm(table, values) if self.transform == "log" else _arcsine(table, values, x)
        )
        stretch = np.divide(psi, values.variance, out=np.zeros(len(y)), where=values.variance > 0)
        return y, psi, values.variance_of_variance * stretch**2

    def fit(self, y: np.ndarray, psi: np.ndarray, noise: np.ndarray, x: np.ndarray) -> Fitted:
        """Fit to the sampled areas and predict for all."""
        spatial = None
        if self.method == "hb":
            fit, scaled = hierarchical_bayes(y, psi, x)
        elif self.proximity is not None:
            spatial = fit_spatial(y, psi, x, self.proximity, self.method)
            fit = spatial.fit
            scaled = predict_spatial(spatial, y, psi, x, self.proximity, self.method, noise)
        else:
            used = ~np.isnan(y) & (psi > 0)
            fit = fit_fay_herriot(y[used], psi[used], x[used], self.method)
            scaled = predict_fay_herriot(fit, y, psi, x, noise)
        if self.back_transform == "slud_maiti":
            prediction = slud_maiti(scaled, fit, y, psi, x)
        else:
            corrected = self.back_transform != "naive"
            prediction = back_transform(scaled, self.transform, corrected)
        return Fitted(fit, spatial, scaled, prediction)

    def bootstrap_error(
        self,
        fitted: Fitted,
        y: np.ndarray,
        psi: np.ndarray,
        x: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Estimate minus truth in one population and sample drawn from the fitted model."""
        effects = rng.normal(0, np.sqrt(fitted.fit.s2), len(y))
        if fitted.spatial is not None and self.proximity is not None:
            effects = np.linalg.solve(np.eye(len(y)) - fitted.spatial.rho * self.proximity, effects)
        truth = x @ fitted.fit.beta + effects
        sample = truth + np.where(np.isnan(y), np.nan, np.sqrt(psi)) * rng.standard_normal(len(y))
        estimate = self.fit(sample, psi, np.zeros(len(y)), x).prediction.estimate
        return estimate - untransform(truth, self.transform)


def untransform(values: np.ndarray, transform: str | None) -> np.ndarray:
    """Single values, such as true ones or interval limits, on the original scale."""
    if transform == "arcsine":
        return np.sin(np.clip(values, 0, RIGHT_ANGLE)) ** 2
    return np.exp(values) if transform == "log" else values


def interval(prediction: AreaPrediction, transform: str | None) -> tuple[np.ndarray, np.ndarray]:
    """A 95% interval made on the model's scale, where errors are normal, and carried back."""
    centre, reach = prediction.estimate, Z_95 * np.sqrt(prediction.mse)
    if transform == "arcsine":
        centre = np.clip(centre, 0, RIGHT_ANGLE)
    return untransform(centre - reach, transform), untransform(centre + reach, transform)


def slope(prediction: AreaPrediction, transform: str | None) -> np.ndarray:
    """How far a value moves on the original scale, on average, per unit on the model's."""
    theta, mse = prediction.estimate, prediction.mse
    if transform == "arcsine":
        return np.sin(2 * np.clip(theta, 0, RIGHT_ANGLE)) * np.exp(-2 * mse)
    return np.exp(theta + mse / 2) if transform == "log" else np.ones(len(theta))


def back_transform(
    prediction: AreaPrediction, transform: str | None, corrected: bool = True
) -> AreaPrediction:
    """The prediction on the original scale: if ``corrected``, its mean rather than its median."""
    if transform is None:
        return prediction
    theta, mse = prediction.estimate, prediction.mse
    if transform == "log":
        mean = np.exp(theta + mse / 2)
        variance = mean**2 * mse
    else:
        angle = np.clip(theta, -OVERSHOOT, RIGHT_ANGLE + OVERSHOOT)
        mean = (1 - np.cos(2 * angle) * np.exp(-2 * prediction.terms["g1"])) / 2
        variance = -np.expm1(-4 * mse) * (1 - np.cos(4 * angle) * np.exp(-4 * mse)) / 8
    estimate = mean if corrected else untransform(theta, transform)
    error = variance + (estimate - mean) ** 2
    return _rescaled(prediction, estimate, error, slope(prediction, transform))


def slud_maiti(
    prediction: AreaPrediction, fit: FayHerriotFit, y: np.ndarray, psi: np.ndarray, x: np.ndarray
) -> AreaPrediction:
    """The predictor and second-order MSE of Slud and Maiti (2006) for the log scale."""
    gamma, w = shrinkage(fit.s2, y, psi)
    shrunk2, g1 = (1 - gamma) ** 2, prediction.terms["g1"]
    leverage = ((x @ fit.beta_root) ** 2).sum(axis=1)
    kept = np.exp(-g1)
    # All in units of the mean square of the true value.
    known = 1 - kept
    estimated = kept * shrunk2 * (leverage + fit.s2_variance * ((1 + 3 * gamma) ** 2 / 4 + w))
    curvature = 2 + kept * (2 * shrunk2 - 2 - shrunk2 * w - shrunk2**2 / 2)
    gradient = 2 + kept * (shrunk2 - 2)
    bias = 2 * known * leverage + fit.s2_bias * gradient + fit.s2_variance * curvature
    mean_square = np.exp(2 * (prediction.terms["synthetic"] + fit.s2))
    mse = mean_square * (np.maximum(known - bias, 0) + estimated)
    mse += 2 * mean_square * kept * prediction.terms["g4"]
    estimate = np.exp(prediction.estimate + g1 / 2)
    return _rescaled(prediction, estimate, mse, estimate)


def _rescaled(
    prediction: AreaPrediction, estimate: np.ndarray, mse: np.ndarray, stretch: np.ndarray
) -> AreaPrediction:
    error = JointError.with_variance(mse, stretch[:, None] * prediction.error.shared)
    return AreaPrediction(estimate, mse, error, prediction.terms)
