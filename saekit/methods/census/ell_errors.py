"""Where ELL's simulated errors come from, and Das's adjustments of their variances."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
import pandas as pd

from saekit.core.codes import NATIONAL
from saekit.core.indicators import Indicator
from saekit.core.levels import Levels
from saekit.core.linalg import by_group
from saekit.core.messages import SaekitError, listing, warn
from saekit.core.options import choose, is_number, whole_number
from saekit.core.resampling import random_stream
from saekit.methods.census.country import Country
from saekit.methods.census.engine.grouping import GroupedCensus
from saekit.methods.census.laws import Donors, Parametric, Pool
from saekit.methods.census.scenario import (
    HouseholdSpread,
    Scenario,
    draw_broad_effects,
    draw_coefficients,
)
from saekit.methods.nested.component_error import draw_effect_variances
from saekit.methods.nested.effects import residual_pools
from saekit.methods.nested.model import NestedErrorModel
from saekit.methods.nested.sample import NestedFit

Draws = Literal["parametric", "non_parametric", "semi_parametric"]
Resample = Literal["pooled", "cluster"]
ChambersDunstan = Literal["monte_carlo", "smearing"]
Adjustment = Literal["optimistic", "mell1", "mell2", "mell3", "conservative"]

SIZE_STRATA = 5


def drawn_parameters(
    country: Country, model: NestedErrorModel, fit: NestedFit, count: int, rng: np.random.Generator
) -> Scenario:
    """New coefficients, and any alpha model, in each replicate. Every effect is unknown."""
    scenario = Scenario.of(country, model, [fit] * count)
    broad = np.sqrt(fit.broad_variance) * draw_broad_effects(country, count, "population")
    betas = draw_coefficients(fit, count, rng)
    scenario = replace(scenario, betas=betas, area_mean=broad[country.areas.broad])
    if fit.variance_model is not None:
        redrawn = [fit.variance_model.redraw(rng) for _ in range(count)]
        if redrawn[0] is not fit.variance_model:
            fits = [replace(fit, variance_model=one) for one in redrawn]
            return replace(scenario, spread=HouseholdSpread.of(fits))
    return scenario


@dataclass(frozen=True)
class ErrorSource:
    """Where the simulated errors come from."""

    draws: Draws | None
    degrees_of_freedom: float | None
    resample: Resample
    scale_residuals: bool
    chambers_dunstan: ChambersDunstan | None
    redraw_variances: bool

    @property
    def resampled(self) -> bool:
        return bool(self.chambers_dunstan) or self.draws not in (None, "parametric")

    def check(self, model: NestedErrorModel, indicators: Sequence[Indicator]) -> None:
        choose("draws", self.draws, (None, *get_args(Draws)))
        choose("resample", self.resample, Resample)
        choose("scale_residuals", self.scale_residuals, (True, False))
        choose("redraw_variances", self.redraw_variances, (True, False))
        choose("chambers_dunstan", self.chambers_dunstan, (None, *get_args(ChambersDunstan)))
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
                "median from this run, or leave degrees_of_freedom out.",
                code="heavy_tails",
                indicators=unbounded,
            )

    def scenario(
        self, country: Country, model: NestedErrorModel, count: int, part: str | None = None
    ) -> Scenario:
        """``count`` replicates of the model, with errors from this source."""
        rng, law = random_stream(country.seed, "fit", part), Parametric(self.degrees_of_freedom)
        scenario = drawn_parameters(country, model, model.fit, count, rng)
        scenario = replace(scenario, area_law=law, cluster_law=law, household_law=law)
        if self.resampled:
            scenario = self._resampling(model, scenario)
        if self.redraw_variances:
            variances = draw_effect_variances(
                model.sample, model.fit.components, model.effects, count, rng
            )
            scenario = scenario.with_variances(*variances)
        return scenario

    def _resampling(self, model: NestedErrorModel, scenario: Scenario) -> Scenario:
        """The same with every error drawn from the survey's residuals."""
        if self.resample == "cluster" and model.effects != "cluster":
            raise SaekitError(
                "resample='cluster' is for a model with effects='cluster'; with an area effect it "
                "is unstable. Use resample='pooled'."
            )
        source = "ols"
        if self.chambers_dunstan:
            source, scenario = "gls", replace(scenario, spread=HouseholdSpread.of([model.fit]))
        pools = residual_pools(
            model.sample, model.fit, model.effects, source=source, scale=self.scale_residuals
        )
        area, cluster = (own / (own.std() or 1) for own in (pools.area, pools.cluster))
        by_donor = self.resample == "cluster"
        return replace(
            scenario.with_variances(pools.area.var(), pools.cluster.var()),
            area_law=Pool(np.sort(area)),
            cluster_law=Pool(np.sort(cluster)),
            household_law=Pool(np.sort(pools.household)),
            donors=Donors.of(cluster, pools.household, pools.household_cluster)
            if by_donor
            else None,
        )


def check_adjustment(
    adjustment: Adjustment | None, n_size_strata: int | None, source: ErrorSource, whole: bool
) -> None:
    """``whole`` says that the call needs plausible populations, and not only their variance."""
    if adjustment is not None:
        choose("adjustment", adjustment, Adjustment)
    if n_size_strata is not None:
        whole_number("n_size_strata", n_size_strata, 1)
        if adjustment != "mell3":
            raise SaekitError("n_size_strata applies to adjustment='mell3' only.")
    if adjustment and whole:
        raise SaekitError(
            "An adjustment gives a variance, not plausible populations, so it cannot go with by, "
            "pseudo_census or interval='percentile'. Use a model with area and cluster effects "
            "and no adjustment."
        )
    if adjustment and source.redraw_variances:
        raise SaekitError("An adjustment sets the variances, so leave redraw_variances out.")


def with_effects(model: NestedErrorModel, effects: str) -> NestedErrorModel:
    return model if model.effects == effects else model.variant(effects)


def widened(
    country: Country,
    scenario: Scenario,
    model: NestedErrorModel,
    adjustment: Adjustment,
    n_size_strata: int | None,
) -> tuple[Scenario, pd.DataFrame]:
    """Two-level ELL's scenario with variances that stand in for the area effect, and their table.

    The cluster variance gains the area variance K times, for K clusters to average it away again.
    """
    model = with_effects(model, "area_cluster")
    fit, sample, people = model.fit, model.sample, country.area_people
    clusters, nothing = clusters_by_area(country.census), np.zeros(len(people))
    if adjustment == "mell1":
        sampled_people = np.bincount(sample.cluster, sample.sizes)
        multiplier = nothing + effective_clusters(sample.cluster_area, sampled_people).mean()
    elif adjustment in ("mell2", "mell3"):
        strata = (n_size_strata or SIZE_STRATA) if adjustment == "mell3" else 1
        stratum = np.searchsorted(np.quantile(people, np.arange(1, strata) / strata), people)
        multiplier = np.bincount(stratum, clusters)[stratum] / np.bincount(stratum)[stratum]
    else:
        multiplier = nothing + 1
    area, cluster = nothing, fit.cluster_variance + fit.area_variance * multiplier
    if adjustment == "conservative":  # one draw serves the whole area
        area, cluster = cluster, area
    wider = scenario.with_variances(area[:, None], cluster[:, None])
    columns = {"effective_clusters": clusters, "area_variance": area, "cluster_variance": cluster}
    table = pd.DataFrame({"area": country.census.areas, **columns})
    return replace(wider, area_law=scenario.cluster_law), table


def effective_clusters(cluster_area: np.ndarray, people: np.ndarray) -> np.ndarray:
    """For each area, how many equal clusters would average their effects as its own do."""
    return np.bincount(cluster_area, people) ** 2 / np.bincount(cluster_area, people**2)


def clusters_by_area(census: GroupedCensus) -> np.ndarray:
    """The effective number of clusters in each area."""
    simulated = np.array([len(block.survey_clusters) for block in census.blocks], dtype=float)
    if census.reading.cluster:
        effective = effective_clusters(census.cluster_area, census.cluster_people)
        return effective * simulated / np.bincount(census.cluster_area)
    return simulated


def variance_budget(country: Country, fit: NestedFit) -> pd.DataFrame:
    """The parts of the variance of a mean on the model's scale, for groups of whole areas."""
    census, people = country.census, country.area_people
    # Variances of each area's total. They are independent, so those of a group add up.
    of_totals = {
        "area_effects": fit.area_variance * people**2,
        "cluster_effects": fit.cluster_variance * people**2 / clusters_by_area(census),
        "household_errors": fit.household_variance * census.area_squared_sizes,
    }
    levels = Levels.of(country.hierarchy, [*country.hierarchy, NATIONAL], "the census", people)
    means = levels.mean(country.covariate_means)
    parts = {name: levels.sum(own) / levels.population**2 for name, own in of_totals.items()}
    if country.model.broad_area:
        shares = levels.sum(by_group(people, country.areas.broad)).power(2).sum(axis=1)
        parts = {"broad_area_effects": fit.broad_variance * shares / levels.population**2} | parts
    return levels.keys.assign(coefficients=np.vecdot(means @ fit.beta_cov, means), **parts)
