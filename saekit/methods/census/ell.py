"""ELL (Elbers, Lanjouw and Lanjouw 2003) and the variants that Das (2016) studies."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from saekit.core.estimates import Estimates
from saekit.core.indicators import IndicatorNames, PovertyLines, resolve_indicators
from saekit.core.messages import SaekitError, note, warn
from saekit.core.options import choose, whole_number
from saekit.core.origin import recorded
from saekit.data.census import Census, as_census
from saekit.methods.census.ell_variants import (
    ADJUSTMENTS,
    ErrorSource,
    adjusted_variances,
    clusters_by_area,
    describe_parts,
    match_parts,
    split_model,
    variance_budget,
    with_shared_effects,
)
from saekit.methods.census.engine.grouping import Block
from saekit.methods.census.engine.run import Prediction, ScenarioOf
from saekit.methods.census.engine.simulation import random_stream
from saekit.methods.census.populations import mean_and_errors, simulate_populations
from saekit.methods.census.scenario import Scenario
from saekit.methods.census.steps import (
    Mapped,
    cluster_reading,
    counted_indicator,
    mapping,
    replicate_count,
)
from saekit.methods.nested.model import NestedErrorModel, require_model

SIZE_STRATA = 5


@recorded
def ell(
    model: NestedErrorModel,
    census: Census,
    *,
    poverty_line: PovertyLines = None,
    indicators: IndicatorNames = None,
    levels: str | Sequence[str] | None = None,
    n_simulations: int = 200,
    draws: str | None = None,
    degrees_of_freedom: float | None = None,
    resample: str = "pooled",
    scale_residuals: bool = True,
    chambers_dunstan: str | None = None,
    redraw_variances: bool = False,
    adjustment: str | None = None,
    n_size_strata: int | None = None,
    by: str | None = None,
    effects_by: Mapping[Any, str] | None = None,
    interval: str = "normal",
    pseudo_census: str | Sequence[str] | None = None,
    households_per_cluster: int | None = None,
    survey_only_areas: str = "error",
    seed: int = 0,
    executor: Any = None,
    progress: bool = True,
) -> Estimates:
    """Estimate poverty by simulating the whole census from the model, many times over.

    The estimate is the mean over the simulations and the error their spread. No area's own sample
    enters its estimate, so `census_eb` is more precise. The model's ``effects`` decide the levels
    that are drawn: ``effects="cluster"`` is the classic two-level ELL, whose errors are too small
    wherever areas differ.

    Parameters
    ----------
    model : NestedErrorModel
    census : Census
    n_simulations : int
        Simulated censuses.
    draws : {"parametric", "non_parametric", "semi_parametric"}, optional
        Normal errors (the default); the survey's residuals; or its standardised residuals, scaled
        by the model's ``variance_model``.
    degrees_of_freedom : float, optional
        Make parametric errors Student's t, with the same variances.
    resample : {"pooled", "cluster"}
        "cluster" takes a census cluster's effect and errors from one survey cluster.
    scale_residuals : bool
        Scale the residuals to the fitted variances. Raw residuals give intervals that are too wide.
    chambers_dunstan : {"monte_carlo", "smearing"}, optional
        Resample the residuals of the model's own fit rather than those of least squares. Smearing
        averages over all of them in place of drawing one for each household.
    redraw_variances : bool
        Draw the area and cluster variances afresh in each simulation, from gamma laws.
    adjustment : {"optimistic", "mell1", "mell2", "mell3", "conservative"}, optional
        Give two-level ELL's estimates with errors widened for the area effect.
    n_size_strata : int, optional
        The groups of areas, by population, for "mell3" (5).
    by : str, optional
        Fit the model separately for each value of this column, such as urban (mixed ELL).
    effects_by : dict, optional
        Other effects for some of those fits, such as ``{0: "cluster"}``.
    interval : {"normal", "percentile"}
        From the standard error, or from the 2.5th and 97.5th percentiles of the simulations.
    poverty_line, indicators, levels, pseudo_census, households_per_cluster, survey_only_areas, \
seed, executor, progress
        As in `census_eb`.
    """
    model, census = require_model(model), as_census(census)
    wanted = resolve_indicators(indicators, poverty_line)
    count_poor = counted_indicator(pseudo_census, wanted)
    count = replicate_count("n_simulations", n_simulations)
    errors = ErrorSource(
        draws, degrees_of_freedom, resample, scale_residuals, chambers_dunstan, redraw_variances
    )
    errors.check(model, wanted)
    choose("interval", interval, ("normal", "percentile"))
    _check_adjustment(adjustment, n_size_strata, by, interval, pseudo_census)
    if adjustment and redraw_variances:
        raise SaekitError("An adjustment sets the variances, so leave redraw_variances out.")
    # An adjustment takes its estimates from two levels and its variances from three.
    three_level = _with_effects(model, "area_cluster") if adjustment else None
    model = _with_effects(model, "cluster") if adjustment else model
    parts = split_model(model, by, effects_by)
    has_clusters = any(part.effects != "area" for part in parts.values())
    with mapping(
        model,
        census,
        wanted,
        levels=levels,
        pseudo_census=pseudo_census,
        survey_only_areas=survey_only_areas,
        seed=seed,
        executor=executor,
        progress=progress,
        part=by,
        **cluster_reading(census, has_clusters, True, households_per_cluster),
    ) as mapped:
        parts = match_parts(parts, mapped, by)
        by_part = {
            name: mapped.locate(errors.scenarios(part, count, random_stream(seed, "fit", name)))
            for name, part in parts.items()
        }

        def scenario_of(block: Block) -> Scenario:
            own = by_part[block.part](block)
            return with_shared_effects(own, block, mapped.run) if by else own

        smear = chambers_dunstan == "smearing"
        first = simulate_populations(
            mapped.run, scenario_of, count, smear=smear, count_poor=count_poor
        )
        estimates = mean_and_errors(first.values | first.smeared)[0]
        spread, details = first.values, describe_parts(parts) if by else {}
        if adjustment and three_level:
            widened, table = _widen(mapped, scenario_of, three_level, adjustment, n_size_strata)
            spread = simulate_populations(mapped.run, widened, count).values
            details["adjustment"] = table
        elif not by and scale_residuals and model.fit.variance_model is None:
            details["variance_budget"] = variance_budget(mapped, first.covariate_sums)
        limits = None
        if interval == "percentile":
            # Weibull's positions leave 2.5% of a further draw on each side, however few there are.
            ends = partial(np.quantile, q=[0.025, 0.975], axis=1, method="weibull")
            limits = {name: ends(rows).T for name, rows in spread.items()}
        includes, omits = _describe_errors(list(parts.values()), adjustment, redraw_variances)
        return mapped.estimates(
            Prediction(estimates, mean_and_errors(spread)[1], first.covariate_sums, first.poor),
            method="ell",
            se_includes=includes,
            se_omits=omits,
            details=model.details | details,
            limits=limits,
        )


def _check_adjustment(
    adjustment: str | None, n_size_strata: int | None, by: str | None, interval: str, kept: object
) -> None:
    choose("adjustment", adjustment, (None, *ADJUSTMENTS))
    if n_size_strata is not None:
        whole_number("n_size_strata", n_size_strata, 1)
        if adjustment != "mell3":
            raise SaekitError("n_size_strata applies to adjustment='mell3' only.")
    if adjustment and (by or interval == "percentile" or kept is not None):
        raise SaekitError(
            "An adjustment gives a variance, not plausible populations, so it cannot go with by, "
            "pseudo_census or interval='percentile'. Use a model with area and cluster effects "
            "and no adjustment."
        )


def _with_effects(model: NestedErrorModel, effects: str) -> NestedErrorModel:
    return model if model.effects == effects else model.variant(effects)


def _widen(
    mapped: Mapped,
    scenario_of: ScenarioOf,
    three_level: NestedErrorModel,
    adjustment: str,
    n_size_strata: int | None,
) -> tuple[ScenarioOf, pd.DataFrame]:
    """Scenarios with the adjusted variances, and a table of them."""
    census = mapped.run.census
    clusters = clusters_by_area(census)
    people = mapped.run.levels.people[: len(clusters)]
    area_variance, cluster_variance = adjusted_variances(
        adjustment,
        three_level.fit,
        three_level.sample,
        clusters,
        people,
        n_size_strata or SIZE_STRATA,
    )

    def widened(block: Block) -> Scenario:
        usual = scenario_of(block)
        return replace(
            usual,
            area_variance=np.full(usual.count, area_variance[block.area]),
            cluster_variance=np.full(usual.count, cluster_variance[block.area]),
            area_law=usual.cluster_law,
        )

    columns = {"area_variance": area_variance, "cluster_variance": cluster_variance}
    return widened, pd.DataFrame({"area": census.areas, "effective_clusters": clusters, **columns})


def _describe_errors(
    models: list[NestedErrorModel], adjustment: str | None, redrawn: bool
) -> tuple[str, str]:
    estimated = "coefficients and of the effects' variances" if redrawn else "coefficients"
    includes = f"The model's random effects, household errors and the estimation of {estimated}."
    omits = (
        f"The estimation of the {'household variance' if redrawn else 'variances'}, a wrong form "
        "of the model, and any likeness between neighbouring areas, which makes the errors of "
        "higher levels too small."
    )
    if adjustment in ("optimistic", "mell1"):
        warn(
            f"adjustment='{adjustment}' restores little of the area effect, so these errors are "
            "too small wherever areas differ. Prefer 'mell3', or no adjustment with a model that "
            "has area and cluster effects."
        )
        return includes, f"Most of the area effect. {omits}"
    if adjustment:
        note(
            f"The estimates are two-level ELL's, and adjustment='{adjustment}' widens their "
            "errors for the area effect. That is approximate for poverty measures, and too small "
            "or large at the levels above the areas."
        )
        return f"{includes} The area effect, approximately.", omits
    if any(model.effects == "cluster" for model in models):
        warn(
            "Two-level ELL assumes that there is no area effect. Where areas differ by more than "
            "their covariates explain, its errors are far too small. Fit the model with its "
            "default effects, or use census_eb."
        )
        return includes, f"Any area effect. {omits}"
    return includes, omits
