"""The classes of a synthetic estimate, such as age groups, read from the table of areas."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saekit.core.codes import code_text, factorize, unique_codes
from saekit.core.columns import has_column, numbers
from saekit.core.messages import SaekitError, counted, listing, warn
from saekit.data.areas import AREAS
from saekit.data.design import Floats, Ints
from saekit.methods.direct.variance import quotient
from saekit.methods.synthetic.inputs import Inputs, survey_positions


@dataclass(frozen=True, eq=False)
class Classes:
    """Auxiliary classes: each survey row's, and how much of each every area has."""

    names: Any
    of_survey_row: Ints
    amounts: Floats  # areas by classes


def read_classes(
    inputs: Inputs,
    frame: pd.DataFrame,
    classes: Sequence[str],
    class_counts: Mapping[Any, str] | None,
    measure: str,
) -> Classes:
    """Classes from a column for each (``class_counts``), or from a row for each."""
    if class_counts is None:
        return _classes_from_rows(inputs, frame, classes, measure)
    if len(classes) != 1 or not isinstance(class_counts, Mapping):
        raise SaekitError(
            f"class_counts goes with one column in classes, and names the column of {AREAS} that "
            "counts each class: classes='urban', class_counts={1: 'in_towns', 0: 'in_villages'}."
        )
    keys = pd.DataFrame({classes[0]: [code_text(key) for key in class_counts]})
    names = unique_codes(keys, classes[0], "class_counts")
    columns = [
        numbers(inputs.table.frame, c, AREAS, sign="non-negative") for c in class_counts.values()
    ]
    return Classes(
        names, survey_positions(inputs.survey, classes[0], names), np.column_stack(columns)
    )


def _classes_from_rows(
    inputs: Inputs, frame: pd.DataFrame, classes: Sequence[str], measure: str
) -> Classes:
    survey, areas = inputs.survey, inputs.table.codes
    area_of_row = factorize(frame, inputs.table.area, AREAS)[0]
    in_frame, in_survey = np.zeros(len(frame), np.intp), np.zeros(len(survey.data), np.intp)
    names = np.array([""], dtype=object)
    for column in classes:
        if not has_column(frame.columns, column):
            raise SaekitError(
                f"The class column '{column}' is not in {AREAS}. Either give that table a row per "
                "area and class, or name the column that counts each class with class_counts."
            )
        index, codes = factorize(frame, column, AREAS)
        found = survey_positions(survey, column, codes, frame)
        # Renumbering after each column keeps only the combinations that occur.
        both = np.concatenate([in_frame * len(codes) + index, in_survey * len(codes) + found])
        used, both = np.unique(both, return_inverse=True)
        in_frame, in_survey = both[: len(frame)], both[len(frame) :]
        names = names[used // len(codes)] + " / " + codes[used % len(codes)]
    cells = pd.Series(area_of_row * len(names) + in_frame)
    if cells.duplicated().any():
        repeated = np.unique(area_of_row[cells.duplicated().to_numpy()])
        raise SaekitError(
            f"There must be one row per area and class in {AREAS}, but some repeat in "
            f"{listing(areas[repeated])}. Add up the repeats, or list every class column."
        )
    amounts = np.zeros((len(areas), len(names)))
    amounts[area_of_row, in_frame] = numbers(frame, measure, AREAS, sign="non-negative")
    names = np.array([name.removeprefix(" / ") for name in names], dtype=object)
    return Classes(names, in_survey, amounts)


def counts_of_people(classes: Classes, inputs: Inputs, population: str) -> Classes:
    """Check that the classes divide up the population, and absorb any rounding."""
    sums = classes.amounts.sum(axis=1)
    slack = np.where(sums > 0, np.maximum(0.01 * inputs.population, len(classes.names) / 2), 0)
    off = np.flatnonzero(np.abs(sums - inputs.population) > slack)
    if off.size:
        raise SaekitError(
            f"The class counts in {AREAS} do not add up to '{population}' in "
            f"{counted(off.size, 'area')}: {listing(inputs.table.codes[off])} (the first has "
            f"{sums[off[0]]:,.6g} against {inputs.population[off[0]]:,.6g}). List every class, "
            "with counts rather than shares. If they are amounts of something other than "
            "population, use synthetic with measure=."
        )
    scaled = classes.amounts * np.nan_to_num(quotient(inputs.population, sums))[:, None]
    return Classes(classes.names, classes.of_survey_row, scaled)


def compare_measures(inputs: Inputs, measure: str, exposure: Floats, classes: Classes) -> None:
    """Every estimate is in proportion to the table's measure over the survey's."""
    survey = inputs.survey
    estimated = (survey.weights @ exposure) / (survey.weights @ survey.sizes)
    known = classes.amounts.sum() / inputs.population.sum()
    if not 2 / 3 * known <= estimated <= 3 / 2 * known:
        per_person = ", and that the survey's is per person" if survey.size else ""
        warn(
            f"Per head of population, '{measure}' is {estimated:,.4g} in the survey but "
            f"{known:,.4g} in {AREAS}, and the estimates are scaled by that ratio. Check that the "
            f"table holds totals, in the survey's units{per_person}.",
            code="measure_differs",
            column=measure,
            survey=float(estimated),
            known=float(known),
        )
