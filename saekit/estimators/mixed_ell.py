"""Mixed ELL: a separate fit of the model for each class of households, such as urban and rural."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from saekit.errors import SaekitError, listing, note, silently, warn
from saekit.estimators.census_steps import Mapped
from saekit.inputs.codes import code_text, factorize, loose_key, match_codes
from saekit.inputs.columns import value_labels
from saekit.models.nested_model import NestedErrorModel

Parts = dict[str | None, NestedErrorModel]


def split_model(
    model: NestedErrorModel, by: str | None, effects_by: Mapping[Any, str] | None
) -> Parts:
    """The model refitted to each class of the survey; or, without ``by``, the model itself."""
    if by is None:
        if effects_by is not None:
            raise SaekitError("effects_by needs by, the column that splits the model.")
        return {None: model}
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
    return {code: parts[names[at]] for code, at in zip(in_census, positions, strict=True)}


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
