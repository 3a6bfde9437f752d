"""The options of `ell`: the source of its errors, Das's adjustments, and mixed ELL."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from saekit.core.codes import NATIONAL, code_text, factorize, loose_key, match_codes
from saekit.core.columns import value_labels
from saekit.core.indicators import Indicator
from saekit.core.messages import SaekitError, counted, listing, note, silently, warn
from saekit.core.options import choose, is_number
from saekit.methods.census.engine.grouping import Block, GroupedCensus
from saekit.methods.census.engine.run import Run
from saekit.methods.census.engine.simulation import random_stream
from saekit.methods.census.populations import parametric_scenarios, resampling
from saekit.methods.census.scenario import HouseholdSpread, Scenario, Scenarios
from saekit.methods.census.steps import Mapped
from saekit.methods.nested.component_error import draw_effect_variances
from saekit.methods.nested.effects import residual_pools
from saekit.methods.nested.model import NestedErrorModel
from saekit.methods.nested.sample import NestedFit, Sample, orthonormal

ADJUSTMENTS = ("optimistic", "mell1", "mell2", "mell3", "conservative")
Parts = dict[str | None, NestedErrorModel]
# Of a class's census rows. So few can hardly move an estimate, and no survey has every rarity.
_TOLERATED_SHARE = 0.005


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


def effective_clusters(cluster_area: np.ndarray, people: np.ndarray) -> np.ndarray:
    """For each area, how many equal clusters would average their effects as its own do."""
    return np.bincount(cluster_area, people) ** 2 / np.bincount(cluster_area, people**2)


def adjusted_variances(
    adjustment: str,
    fit: NestedFit,
    sample: Sample,
    census_clusters: np.ndarray,
    population: np.ndarray,
    strata: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The variances to draw for each census area as a whole, and for each of its clusters.

    ``fit`` has both effects, and ``census_clusters`` is each area's `effective_clusters`.
    """
    nothing = np.zeros(len(population))
    if adjustment == "conservative":
        return nothing + fit.area_variance + fit.cluster_variance, nothing
    if adjustment == "optimistic":
        multiplier = nothing + 1
    elif adjustment == "mell1":
        sampled_people = np.bincount(sample.cluster, sample.sizes)
        multiplier = nothing + effective_clusters(sample.cluster_area, sampled_people).mean()
    else:
        shares = np.arange(1, strata if adjustment == "mell3" else 1) / strata
        stratum = np.searchsorted(np.quantile(population, shares), population)
        totals, counts = np.bincount(stratum, census_clusters), np.bincount(stratum)
        multiplier = totals[stratum] / counts[stratum]
    return nothing, fit.cluster_variance + fit.area_variance * multiplier


def clusters_by_area(census: GroupedCensus) -> np.ndarray:
    """The effective number of clusters in each area."""
    if census.reading.cluster:
        return effective_clusters(census.cluster_area, census.cluster_people)
    return np.array([block.cluster_count for block in census.blocks], dtype=float)


def variance_budget(mapped: Mapped, covariate_sums: np.ndarray) -> pd.DataFrame:
    """The parts of the variance of a mean on the model's scale, for groups of whole areas."""
    fit, census, levels = mapped.model.fit, mapped.run.census, mapped.run.levels
    people = levels.people[: len(census.areas)]
    # Variances of each area's total. They are independent, so those of a group add up.
    of_totals = {
        "area_effects": fit.area_variance * people**2,
        "cluster_effects": fit.cluster_variance * people**2 / clusters_by_area(census),
        "household_errors": fit.household_variance * census.area_squared_sizes,
    }
    tables = []
    for level, codes in levels.hierarchy.assign(**{NATIONAL: NATIONAL}).items():
        ordered = levels.groups.loc[levels.groups["level"] == level, "area"].to_numpy()
        group = pd.Index(ordered).get_indexer(codes)
        size = np.bincount(group, people)
        means = pd.DataFrame(covariate_sums).groupby(group).sum().to_numpy() / size[:, None]
        parts = {name: np.bincount(group, own) / size**2 for name, own in of_totals.items()}
        shared = np.vecdot(means @ fit.beta_cov, means)
        tables.append(
            pd.DataFrame({"level": level, "area": ordered, "coefficients": shared} | parts)
        )
    return pd.concat(tables, ignore_index=True)


def split_model(
    model: NestedErrorModel, by: str | None, effects_by: Mapping[Any, str] | None
) -> Parts:
    """The model refitted to each class of the survey; or, without ``by``, the model itself."""
    if by is None:
        if effects_by is not None:
            raise SaekitError("effects_by needs by, the column that splits the model.")
        return {None: model}
    if not isinstance(effects_by, Mapping | None):
        raise SaekitError(
            f"effects_by gives the effects for values of '{by}', as in {{0: 'cluster'}}; it is "
            f"{effects_by!r}. For every class alike, give nested_error those effects."
        )
    index, classes = factorize(model.survey.data, by, "the survey")
    effects = {loose_key(code_text(name)): value for name, value in (effects_by or {}).items()}
    if unknown := set(effects) - set(map(loose_key, classes)):
        raise SaekitError(
            f"effects_by names {listing(sorted(unknown))}, but the survey's values of '{by}' are "
            f"{listing(classes)}."
        )
    parts: Parts = {}
    for position, name in enumerate(classes):
        try:
            with silently():
                parts[name] = model.variant(effects.get(loose_key(name)), index == position)
        except SaekitError as error:
            raise SaekitError(f"In the model for {by} = {name}: {error}") from None
        for text in parts[name].notes:
            warn(f"In the model for {by} = {name}: {text}")
    note(
        f"The model was fitted separately for each value of '{by}'. Those fits are in the details "
        "'part_coefficients' and 'part_variances'; .model is the fit to the whole survey."
    )
    return parts


def match_parts(parts: Parts, mapped: Mapped, by: str | None) -> Parts:
    """The fits under the census's codes. Every class of the census needs one."""
    if by is None:
        return parts
    in_census, names = list(mapped.run.census.cell_codes[by].unique()), [str(p) for p in parts]
    positions = match_codes(
        in_census,
        names,
        column=by,
        source="the census",
        reference_source="the survey",
        labels=value_labels(mapped.model.survey.data, by),
    )
    matched: Parts = {code: parts[names[at]] for code, at in zip(in_census, positions, strict=True)}
    _check_reach(matched, mapped.run, by)
    return matched


def _check_reach(parts: Parts, run: Run, by: str) -> None:
    """A class's fit knows nothing of a category that its sample lacks, though the census has it."""
    rules = {name: _dependencies(part.sample.x) for name, part in parts.items()}
    broken: Counter[tuple[str | None, int]] = Counter()
    rows: Counter[str | None] = Counter()
    for block, records in run.census.records():
        centre = records.encoding.centre
        x = records.words[records.encoding.x_rows].T + centre
        rows[block.part] += len(x)
        rounding = 1e-5 * (np.abs(x).max(axis=0) + np.abs(centre))  # of float32
        for column, rule in rules[block.part].items():
            tolerance = rounding @ np.abs(rule)
            broken[block.part, column] += int((np.abs(x @ rule) > tolerance).sum())
    for (name, column), count in sorted((+broken).items()):
        fault = (
            f"Where {by} = {name}, the survey cannot show the effect of "
            f"'{parts[name].design.names[column]}', but {counted(count, 'census row')} of "
            f"{rows[name]:,} need it, as when a category was never sampled there."
        )
        if count > _TOLERATED_SHARE * rows[name]:
            raise SaekitError(f"{fault} Merge categories, remove the term, or leave by out.")
        warn(f"{fault} Those rows are predicted without it.")


def _dependencies(x: np.ndarray) -> dict[int, np.ndarray]:
    """For each column that the others determine, the combination of columns that is always 0."""
    basis, back = orthonormal(x)
    combinations = np.eye(x.shape[1]) - back @ (basis.T @ x)
    # Rounding leaves traces of columns that play no part.
    lengths = np.linalg.norm(x, axis=0)
    combinations[np.abs(combinations) * lengths[:, None] < 1e-9 * lengths] = 0
    return {int(j): combinations[:, j] for j in np.flatnonzero(~back.any(axis=1))}


def with_shared_effects(scenario: Scenario, block: Block, run: Run) -> Scenario:
    """The scenario with effects drawn for the place, so that all its classes err together."""
    rng = random_stream(run.seed, "area effect", block.code)
    area = np.sqrt(scenario.area_variance) * scenario.area_law.draw(rng, (scenario.count,))
    scenario = replace(scenario, area_mean=area, area_variance=np.zeros_like(area))
    if scenario.donors or not run.census.reading.cluster:
        return scenario
    location = scenario.draw_location(random_stream(run.seed, "cluster effects", block.code))[0]
    return replace(scenario, shrinkage=np.ones_like(location), residual=location)


def describe_parts(parts: Parts) -> dict[str, pd.DataFrame]:
    """Each fit's coefficients and variances."""
    coefficients = pd.concat(
        {name: part.coefficients for name, part in parts.items()}, names=["part"]
    )
    variances = pd.DataFrame(
        (name, effect, variance)
        for name, part in parts.items()
        for effect, variance in part.variances.items()
    ).set_axis(["part", "effect", "variance"], axis="columns")
    return {"part_coefficients": coefficients.reset_index(), "part_variances": variances}
