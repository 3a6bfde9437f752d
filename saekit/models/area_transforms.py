"""Ways back from the scale on which an area-level model was fitted."""

import numpy as np

from saekit.estimates import Z_95
from saekit.models.area_prediction import AreaPrediction, JointError
from saekit.models.fay_herriot import FayHerriotFit, shrinkage

RIGHT_ANGLE = np.pi / 2
# sin^2 turns back beyond the ends of its range, so that a very rich area would look poor again.
# Holding the angle here limits that effect to a quarter of a percentage point.
OVERSHOOT = 0.05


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
