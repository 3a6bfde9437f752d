"""One variant of the Fay-Herriot model: its method, its scale and its neighbours."""

from dataclasses import dataclass

import numpy as np

from saekit.errors import SaekitError, choose
from saekit.estimators.area_table import AreaTable, DirectValues
from saekit.models import area_transforms
from saekit.models.area_prediction import AreaPrediction
from saekit.models.fay_herriot import METHODS, FayHerriotFit, fit_fay_herriot, predict_fay_herriot
from saekit.models.fay_herriot_bayes import hierarchical_bayes
from saekit.models.fay_herriot_spatial import SpatialFit, fit_spatial, predict_spatial

BACK_TRANSFORMS = {
    None: (),
    "log": ("bias_corrected", "naive", "slud_maiti"),
    "arcsine": ("bias_corrected", "naive"),
}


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
        choose("method", self.method, (*METHODS, "hb"))
        allowed = BACK_TRANSFORMS[choose("transform", self.transform, BACK_TRANSFORMS)]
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

    def scaled(
        self, table: AreaTable, values: DirectValues
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The response, its variance and the variance of that, on the model's scale."""
        y, psi, noise = values.estimate, values.variance, values.variance_of_variance
        if self.transform is None:
            return y, psi, noise
        if self.transform == "log":
            if (y <= 0).any():
                raise SaekitError(
                    f"'{values.indicator}' is zero or negative in {table.some(y <= 0)}, so it has "
                    "no logarithm. Use no transform, or transform='arcsine' for a rate."
                )
            return np.log(y), psi / y**2, noise / y**4
        if values.kind not in ("rate", "index"):
            raise SaekitError(
                f"transform='arcsine' is for rates from 0 to 1, and '{values.indicator}' is not "
                "one. Write percentages as fractions, or use transform='log'."
            )
        with np.errstate(all="ignore"):
            size = np.where(values.n_effective > 0, values.n_effective, y * (1 - y) / psi)
            relative_noise = np.where(psi > 0, noise / psi**2, 0)
        size[values.exact] = np.inf
        if (unknown := values.sampled & ~(size > 0)).any():
            raise SaekitError(
                f"The rate is 0 or 1 in {table.some(unknown)}, so its variance does not give the "
                "effective sample size that the arcsine needs. Name a column of those with "
                "n_effective=, or smooth the variances with a pooled design effect."
            )
        return np.arcsin(np.sqrt(y)), 1 / (4 * size), relative_noise / (4 * size) ** 2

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
            prediction = area_transforms.slud_maiti(scaled, fit, y, psi, x)
        else:
            corrected = self.back_transform != "naive"
            prediction = area_transforms.back_transform(scaled, self.transform, corrected)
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
        return estimate - area_transforms.untransform(truth, self.transform)
