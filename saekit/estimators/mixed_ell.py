"""Mixed ELL: a separate fit of the model for each class of households, such as urban and rural."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from saekit.engine.grouping import Block
from saekit.engine.run import Run
from saekit.engine.scenarios import Scenario
from saekit.engine.simulation import random_stream
from saekit.errors import SaekitError, counted, listing, note, silently, warn
from saekit.estimators.census_steps import Mapped
from saekit.inputs.codes import code_text, factorize, loose_key, match_codes
from saekit.inputs.columns import value_labels
from saekit.models.nested_model import NestedErrorModel
from saekit.models.nesting import orthonormal

Parts = dict[str | None, NestedErrorModel]
# Of a class's census rows. So few can hardly move an estimate, and no survey has every rarity.
_TOLERATED_SHARE = 0.005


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
