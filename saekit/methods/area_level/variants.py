"""One variant of the Fay-Herriot model: its method, its scale and its kind of area effect."""

from dataclasses import dataclass, replace

import numpy as np

from saekit.core.messages import SaekitError
from saekit.core.resampling import bootstrap
from saekit.methods.area_level.measurement_error import ybarra_lohr
from saekit.methods.area_level.model import FayHerriotFit, fit_fay_herriot, predict_fay_herriot
from saekit.methods.area_level.posterior import SPARE_AREAS, Posterior, hierarchical_bayes
from saekit.methods.area_level.prediction import AreaPrediction
from saekit.methods.area_level.spatial import (
    Dependence,
    SpatialFit,
    fit_spatial,
    predict_spatial,
    spatial_posterior,
)
from saekit.methods.area_level.transforms import carried_back, check_back_transform, untransform


@dataclass(frozen=True)
class Fitted:
    """A fit, with its prediction on the model's scale and its estimates on the original one."""

    fit: FayHerriotFit
    spatial: SpatialFit | None
    prediction: AreaPrediction
    estimate: np.ndarray
    posterior: Posterior | None = None  # if the errors are averaged over the area variance


@dataclass(frozen=True)
class AreaModel:
    """The user's choices, checked against each other. No ``method`` is REML, with wider errors."""

    method: str | None
    transform: str | None
    back_transform: str | None
    dependence: Dependence | None
    covariate_doubt: np.ndarray | None

    def __post_init__(self) -> None:
        check_back_transform(self.transform, self.back_transform)
        is_spatial, has_doubt = self.dependence is not None, self.covariate_doubt is not None
        if is_spatial and self.method not in (None, "reml", "ml", "hb"):
            raise SaekitError("The spatial model is fitted by method='reml', 'ml' or 'hb'.")
        if has_doubt and (is_spatial or self.method is not None):
            raise SaekitError(
                "Covariates measured with error have their own method of fitting, with independent "
                "areas. Leave method and spatial out."
            )
        if self.back_transform == "slud_maiti" and (is_spatial or has_doubt or self.method == "hb"):
            raise SaekitError(
                "back_transform='slud_maiti' has no form for the spatial model, for covariates "
                "with errors or for method='hb'. Leave back_transform out."
            )

    @property
    def fitted_by(self) -> str:
        return "ybarra_lohr" if self.covariate_doubt is not None else self.method or "reml"

    def fit(self, y: np.ndarray, psi: np.ndarray, noise: np.ndarray, x: np.ndarray) -> Fitted:
        """Fit to the sampled areas and predict for all."""
        used = ~np.isnan(y) & (psi > 0)
        method, spatial = "reml" if self.method == "hb" else self.fitted_by, None
        if self.covariate_doubt is not None:
            fit, prediction = ybarra_lohr(y, psi, x, self.covariate_doubt)
        elif self.dependence is not None:
            spatial = fit_spatial(y, psi, x, self.dependence, method)
            fit = spatial.fit
            prediction = predict_spatial(spatial, y, psi, x, self.dependence, method, noise)
        else:
            fit = fit_fay_herriot(y[used], psi[used], x[used], method)
            prediction = predict_fay_herriot(fit, y, psi, x, noise)
        estimate = carried_back(prediction, self.transform, self.back_transform)

        # The second-order formula trusts the estimate of s2, and fails when that is near zero.
        averages = (
            self.method != "reml" and method == "reml" and self.back_transform != "slud_maiti"
        )
        if not averages or used.sum() < x.shape[1] + SPARE_AREAS:
            return Fitted(fit, spatial, prediction, estimate)
        if spatial is None or self.dependence is None:
            posterior = hierarchical_bayes(fit, y, psi, x)
        else:
            posterior = spatial_posterior(spatial, y, psi, x, self.dependence)
        if self.method is None:
            return Fitted(fit, spatial, posterior.error_of(prediction), estimate, posterior)
        if spatial is not None:
            spatial = replace(spatial, strength=float(posterior.probability @ posterior.strength))
        estimate = carried_back(posterior.prediction, self.transform, self.back_transform)
        return Fitted(posterior.fit, spatial, posterior.prediction, estimate, posterior)

    def bootstrap_errors(
        self,
        fitted: Fitted,
        y: np.ndarray,
        psi: np.ndarray,
        x: np.ndarray,
        count: int,
        rng: np.random.Generator,
        progress: bool,
    ) -> np.ndarray:
        """Estimate minus truth, a column for each population and sample drawn from the model."""
        point_estimator, se = replace(self, method=self.fitted_by), np.sqrt(psi) + 0 * y

        def draw(_: int) -> tuple[np.ndarray, np.ndarray]:
            s2, strength = fitted.fit.s2, fitted.spatial.strength if fitted.spatial else 0.0
            if (posterior := fitted.posterior) is not None:
                node = rng.choice(len(posterior.s2), p=posterior.probability)
                s2, strength = posterior.s2[node], posterior.strength[node]
            effects = rng.normal(0, np.sqrt(s2), len(y))
            if self.dependence is not None:
                effects = self.dependence.root(strength) @ effects
            truth = x @ fitted.fit.beta + effects
            return truth, truth + se * rng.standard_normal(len(y))

        def refit(world: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
            return point_estimator.fit(world[1], psi, np.zeros(len(y)), x).estimate

        worlds = bootstrap(draw, refit, count, progress=progress)
        errors = [estimate - untransform(truth, self.transform) for (truth, _), estimate in worlds]
        return np.column_stack(errors)
