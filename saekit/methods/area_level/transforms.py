"""Fitting on the log or the arcsine scale, and carrying the estimates back."""

from typing import Literal

import numpy as np

from saekit.core.intervals import Scale
from saekit.core.messages import SaekitError
from saekit.core.options import choose
from saekit.data.areas import AreaTable
from saekit.methods.area_level.model import FayHerriotFit, shrinkage
from saekit.methods.area_level.prediction import AreaPrediction, JointError
from saekit.methods.area_level.table import DirectValues
from saekit.methods.area_level.variances import expected_value

Transform = Literal["auto", "none", "log", "arcsine"]
BackTransform = Literal["bias_corrected", "naive", "slud_maiti"]
BACK_TRANSFORMS = {
    "log": ("bias_corrected", "naive", "slud_maiti"),
    "arcsine": ("bias_corrected", "naive"),
}
Scaled = tuple[np.ndarray, np.ndarray, np.ndarray]
RIGHT_ANGLE = np.pi / 2
# sin^2 turns back beyond the ends of its range, so that a very rich area would look poor again.
# Holding the angle here limits that effect to a quarter of a percentage point.
OVERSHOOT = 0.05


def on_model_scale(
    table: AreaTable, values: DirectValues, x: np.ndarray, transform: str | None
) -> Scaled:
    """The response, its variance and the variance of that, on the model's scale."""
    if transform is None:
        return values.estimate, values.variance, values.variance_of_variance
    y, psi = _logarithm(table, values) if transform == "log" else _arcsine(table, values, x)
    stretch = np.divide(psi, values.variance, out=np.zeros(len(y)), where=values.variance > 0)
    return y, psi, values.variance_of_variance * stretch**2


def check_back_transform(transform: str | None, back: str | None) -> None:
    """Refuse a way back that this scale does not have."""
    if back is not None:
        if transform is None:
            raise SaekitError("back_transform applies only together with transform.")
        choose("back_transform", back, BACK_TRANSFORMS[transform])


def interval_scale(transform: str | None, back: str | None) -> Scale:
    """Intervals are symmetric where the errors are normal: on the model's scale."""
    if transform == "log":
        return "log" if back == "naive" else "lognormal"
    return "usual" if transform is None else "arcsine"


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
            f"'{values.name}' is zero or negative in {table.some(y <= 0)}, so it has no "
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
            f"transform='arcsine' is for rates from 0 to 1, and '{values.name}' is not one. "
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


def untransform(values: np.ndarray, transform: str | None) -> np.ndarray:
    """Single values, such as true ones or interval limits, on the original scale."""
    if transform == "arcsine":
        return np.sin(np.clip(values, 0, RIGHT_ANGLE)) ** 2
    return np.exp(values) if transform == "log" else values


def slope(prediction: AreaPrediction, transform: str | None) -> np.ndarray:
    """How far a value moves on the original scale, on average, per unit on the model's."""
    theta, mse = prediction.estimate, prediction.mse
    if transform == "arcsine":
        return np.sin(2 * np.clip(theta, 0, RIGHT_ANGLE)) * np.exp(-2 * mse)
    return np.exp(theta + mse / 2) if transform == "log" else np.ones(len(theta))


def back_transform(
    prediction: AreaPrediction, transform: str | None, estimate: np.ndarray
) -> AreaPrediction:
    """The errors on the original scale of ``estimate``, which stands for this prediction."""
    if transform is None:
        return prediction
    mean, mse = carried_back(prediction, transform, None), prediction.mse
    if transform == "log":
        variance = mean**2 * mse
    else:
        variance = -np.expm1(-4 * mse) * (1 - np.cos(4 * _angle(prediction)) * np.exp(-4 * mse)) / 8
    error = variance + (estimate - mean) ** 2
    return _rescaled(prediction, estimate, error, slope(prediction, transform))


def carried_back(prediction: AreaPrediction, transform: str | None, back: str | None) -> np.ndarray:
    """The estimates on the original scale: means, or with "naive" medians."""
    if transform is None or back == "naive":
        return untransform(prediction.estimate, transform)
    if transform == "log":
        spread = prediction.terms["g1"] if back == "slud_maiti" else prediction.mse
        return np.exp(prediction.estimate + spread / 2)
    return (1 - np.cos(2 * _angle(prediction)) * np.exp(-2 * prediction.terms["g1"])) / 2


def _angle(prediction: AreaPrediction) -> np.ndarray:
    return np.clip(prediction.estimate, -OVERSHOOT, RIGHT_ANGLE + OVERSHOOT)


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
    estimate = carried_back(prediction, "log", "slud_maiti")
    return _rescaled(prediction, estimate, mse, estimate)


def _rescaled(
    prediction: AreaPrediction, estimate: np.ndarray, mse: np.ndarray, stretch: np.ndarray
) -> AreaPrediction:
    error = JointError.with_variance(mse, stretch[:, None] * prediction.error.shared)
    return AreaPrediction(estimate, mse, error, prediction.terms)


def area_figures(
    scaled: AreaPrediction, s2: float, y: np.ndarray, psi: np.ndarray, transform: str | None
) -> dict[str, np.ndarray]:
    """The columns of ``details["areas"]`` that show how each estimate came about."""
    terms = dict(scaled.terms)
    synthetic = terms.pop("synthetic")
    total = terms.pop("effect_variance", s2) + psi
    figures = {
        "synthetic": untransform(synthetic, transform),
        "standardised_residual": (y - synthetic) / np.sqrt(np.where(total > 0, total, np.nan)),
        "effect": scaled.estimate - synthetic,
        **terms,
    }
    if transform is not None:
        figures |= {
            "transformed_direct": y,
            "transformed_variance": np.where(np.isnan(y), np.nan, psi),
            "transformed_synthetic": synthetic,
            "transformed_estimate": scaled.estimate,
        }
    return figures
