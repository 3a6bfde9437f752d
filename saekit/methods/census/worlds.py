"""Bootstrap worlds for the nested error model: a truth and a refitted survey in each."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from saekit.core.messages import note
from saekit.methods.census.engine.grouping import Block
from saekit.methods.census.engine.matching import AreaMatch
from saekit.methods.census.engine.run import Run, ScenarioOf, refit_all
from saekit.methods.census.engine.simulation import random_stream
from saekit.methods.census.laws import NORMAL, Law, Pool
from saekit.methods.census.scenario import Scenario, Scenarios
from saekit.methods.nested.effects import Effects, predict_effects, residual_pools, shared_variances
from saekit.methods.nested.model import NestedErrorModel
from saekit.methods.nested.sample import NestedFit
from saekit.methods.nested.variance_models import stratified_variances

# Smaller bands would put their own sampling noise into the MSE.
_BAND_ROWS = 500
_MOST_BANDS = 8


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """For each replicate that could be refitted: its survey, the fit to it, and its truth."""

    fits: list[NestedFit]
    responses: list[np.ndarray]
    truth: ScenarioOf


def draw_worlds(
    run: Run,
    model: NestedErrorModel,
    areas: AreaMatch,
    locate: Callable[[Scenarios], ScenarioOf],
    count: int,
    resample: bool,
) -> Bootstrap:
    """Draw the effects and the survey again from the fitted model, and refit it each time.

    With ``resample`` the household errors follow the survey's residuals in shape and spread, so
    the MSE includes the bias of taking them to be normal and alike.
    """
    sample, fit = model.sample, model.fit
    household_law: Law = NORMAL
    if resample:
        fit = fit if fit.variance_model else _with_banded_variances(model)
        pools = residual_pools(sample, fit, model.effects, source="gls")
        household_law = Pool(np.sort(pools.household))
    shared = variances_of_levels(run, model, areas)
    index = sample.x @ fit.beta
    sd = np.sqrt(fit.household_variances(index, sample.z))
    rank = np.argsort(sample.canonical_order())
    own_variance = fit.area_variance - sum(shared.values())
    in_census = areas.in_census >= 0
    area_sd = np.sqrt(np.where(in_census, own_variance, fit.area_variance))
    common = draw_shared_effects(run, shared, count, "bootstrap")

    def replicate(number: int) -> tuple[int, NestedFit, np.ndarray, Effects]:
        rng = random_stream(run.seed, "bootstrap survey", number)
        area = area_sd * rng.standard_normal(len(area_sd))
        area += in_census * common[areas.in_census, number]
        location = np.sqrt(fit.cluster_variance) * rng.standard_normal(len(sample.cluster_area))
        location += area[sample.cluster_area]
        y = index + location[sample.cluster] + sd * household_law.draw(rng, index.shape)[rank]
        known = Effects(area, np.zeros_like(area), np.ones_like(location), location)
        return number, model.refit(y), y, known

    numbers, fits, responses, effects = map(
        list, zip(*refit_all(replicate, count, run.progress), strict=True)
    )
    observed = np.column_stack(responses) if run.census.reading.link else None
    worlds = Scenarios.from_fits([fit] * len(fits), effects, observed)
    scenario_of = locate(replace(worlds, errors={"household_law": household_law}))

    def truth(block: Block) -> Scenario:
        scenario = scenario_of(block)
        if areas.in_survey[block.area] >= 0:
            return scenario
        own = np.full(len(fits), own_variance)
        return replace(scenario, area_mean=common[block.area, numbers], area_variance=own)

    return Bootstrap(fits, responses, truth)


def _with_banded_variances(model: NestedErrorModel) -> NestedFit:
    """The fit with a household variance for each band of x'beta, and the same on average."""
    sample, fit = model.sample, model.fit
    index, group = sample.x @ fit.beta, sample.groups(model.effects)
    residuals, rows = sample.y - index, np.bincount(group)[group]
    shared = rows > 1
    squares = (residuals - np.bincount(group, residuals)[group] / rows)[shared] ** 2
    squares *= rows[shared] / (rows[shared] - 1)
    squares *= fit.household_variance / squares.mean()
    bands = int(np.clip(len(squares) // _BAND_ROWS, 1, _MOST_BANDS))
    variances = stratified_variances(index[shared], squares, np.ones(len(squares)), bands)
    return replace(fit, variance_model=variances)


def variances_of_levels(run: Run, model: NestedErrorModel, areas: AreaMatch) -> dict[str, float]:
    """The part of the area variance that each level above the area accounts for, where any."""
    hierarchy, found = run.levels.hierarchy, areas.in_census >= 0
    names = sorted(hierarchy.columns[1:])
    groupings = [np.where(found, pd.factorize(hierarchy[n])[0][areas.in_census], -1) for n in names]
    total = model.fit.area_variance
    variances = shared_variances(predict_effects(model.sample, model.fit), total, groupings)
    shared = {name: float(v) for name, v in zip(names, variances, strict=True) if v > 0}
    if sum(shared.values()) > 0.005 * total:
        note(
            f"About {sum(shared.values()) / total:.0%} of the variance between areas is common to "
            f"those of the same {' or '.join(shared)}. The errors allow for it."
        )
    return shared


def draw_shared_effects(run: Run, shared: dict[str, float], count: int, purpose: str) -> np.ndarray:
    """Census areas by replicates: the part of each area's effect that it shares with others."""
    common = np.zeros((len(run.census.areas), count))
    for level, variance in shared.items():
        group, codes = pd.factorize(run.levels.hierarchy[level])
        draws = random_stream(run.seed, purpose, level).standard_normal((count, len(codes)))
        common += np.sqrt(variance) * draws.T[group]
    return common
