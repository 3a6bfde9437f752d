"""The options of `ell` that say where its simulated errors come from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from saekit.engine.scenarios import HouseholdSpread, Scenarios
from saekit.engine.synthetic_populations import parametric_scenarios, resampling
from saekit.errors import SaekitError, choose, is_number, listing, warn
from saekit.indicators import Indicator
from saekit.models.component_error import draw_effect_variances
from saekit.models.nested_model import NestedErrorModel
from saekit.models.residuals import residual_pools


@dataclass(frozen=True)
class ErrorSource:
    """Where the simulated errors come from."""

    draws: str | None
    degrees_of_freedom: float | None
    resample: str
    scale_residuals: bool
    chambers_dunstan: str | None
    redraw_variances: bool

    @property
    def resampled(self) -> bool:
        return bool(self.chambers_dunstan) or self.draws not in (None, "parametric")

    def check(self, model: NestedErrorModel, indicators: Sequence[Indicator]) -> None:
        choose("draws", self.draws, (None, "parametric", "non_parametric", "semi_parametric"))
        choose("resample", self.resample, ("pooled", "cluster"))
        choose("scale_residuals", self.scale_residuals, (True, False))
        choose("redraw_variances", self.redraw_variances, (True, False))
        choose("chambers_dunstan", self.chambers_dunstan, (None, "monte_carlo", "smearing"))
        variance_model, df = model.options["variance_model"], self.degrees_of_freedom
        smear = self.chambers_dunstan == "smearing"
        refusals = {
            "Chambers-Dunstan resamples residuals, so leave draws='parametric' out.": (
                self.chambers_dunstan and self.draws == "parametric"
            ),
            "draws='non_parametric' gives all households one law of errors, but the model has a "
            "variance_model. Use draws='semi_parametric'.": (
                self.draws == "non_parametric" and variance_model != "constant"
            ),
            "resample and scale_residuals are for resampled errors. Add draws='non_parametric' or "
            "'semi_parametric', or leave them out.": (
                not self.resampled and (self.resample != "pooled" or not self.scale_residuals)
            ),
            "redraw_variances scales the effects to each drawn variance, so leave "
            "scale_residuals=False out.": (self.redraw_variances and not self.scale_residuals),
            "degrees_of_freedom is for parametric draws, and must be a number above 2.": (
                df is not None and (self.resampled or not is_number(df) or df <= 2)
            ),
            "Smearing needs pooled residuals, no transform or a log, a constant or stratified "
            "variance, and no Gini, median or own function. Use chambers_dunstan='monte_carlo'.": (
                smear
                and not (
                    all(indicator.additive for indicator in indicators)
                    and self.resample == "pooled"
                    and model.transform.kind != "box_cox"
                    and variance_model in ("constant", "stratified")
                )
            ),
        }
        for message, applies in refusals.items():
            if applies:
                raise SaekitError(message)
        unbounded = [one.name for one in indicators if one.base in ("mean", "total", "gini")]
        if df is not None and model.transform.kind != "identity" and unbounded:
            warn(
                "Student's t on a transformed scale gives a few households enormous welfare, so "
                f"{listing(unbounded)} can be far too high. Use only the poverty measures and the "
                "median from this run, or leave degrees_of_freedom out."
            )

    def scenarios(self, model: NestedErrorModel, count: int, rng: np.random.Generator) -> Scenarios:
        scenarios = parametric_scenarios(model.fit, count, rng, self.degrees_of_freedom)
        if self.resampled:
            scenarios = self._resampling(model, scenarios)
        if not self.redraw_variances:
            return scenarios
        area, cluster = draw_effect_variances(
            model.sample, model.fit.components, model.effects, count, rng
        )
        return replace(scenarios, area_variance=area, cluster_variance=cluster)

    def _resampling(self, model: NestedErrorModel, scenarios: Scenarios) -> Scenarios:
        if self.resample == "cluster" and model.effects != "cluster":
            raise SaekitError(
                "resample='cluster' is for a model with effects='cluster'; with an area effect it "
                "is unstable. Use resample='pooled'."
            )
        source = "ols"
        if self.chambers_dunstan:
            source, scenarios = "gls", replace(scenarios, spread=HouseholdSpread.of([model.fit]))
        pools = residual_pools(
            model.sample, model.fit, model.effects, source=source, scale=self.scale_residuals
        )
        return resampling(scenarios, pools, by_donor=self.resample == "cluster")
