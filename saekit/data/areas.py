"""A table of areas with known populations, joined to a survey."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from saekit.core.codes import NATIONAL, code_text, factorize, hierarchy, match_codes, unique_codes
from saekit.core.columns import has_column, numbers, value_labels
from saekit.core.messages import SaekitError, counted, listing, warn
from saekit.data.design import Floats, Ints
from saekit.data.survey import SOURCE, Survey

AREAS = "the table of areas"


@dataclass(frozen=True, eq=False)
class Level:
    """A grouping of the areas: the areas themselves, provinces, or the whole country."""

    name: str
    codes: Any
    of_area: Ints
    population: Floats
    shares: Any  # sparse, groups by areas: each area's share of its group's population

    @classmethod
    def of(cls, name: str, of_area: Ints, codes: Any, population: Floats) -> "Level":
        totals = np.bincount(of_area, population, len(codes)).astype(np.float64)
        share = population / np.where(totals > 0, totals, 1)[of_area]
        cells = (of_area, np.arange(len(of_area)))
        return cls(name, codes, of_area, totals, sparse.csr_array((share, cells)))

    def holds_whole(self, block_of_area: Ints) -> Any:
        """Which groups are made of entire blocks of areas, splitting none."""
        touched = sparse.csr_array((np.ones(len(self.of_area)), (self.of_area, block_of_area))) > 0
        split = (touched.sum(axis=0) > 1).astype(float)
        return touched @ split == 0


@dataclass(frozen=True, eq=False)
class AreaCounts:
    """The areas, in natural order, with the levels above them."""

    frame: pd.DataFrame
    area: str
    of_frame_row: Ints
    of_survey_row: Ints | None  # None when the survey does not record the small area
    levels: list[Level]  # the areas first, the country last
    hierarchy: pd.DataFrame

    @classmethod
    def read(
        cls,
        frame: pd.DataFrame,
        survey: Survey,
        area: str,
        population: str,
        levels: Sequence[str],
        *,
        row_per_class: bool = False,
    ) -> "AreaCounts":
        if not row_per_class:
            unique_codes(frame, area, AREAS)
        index, codes = factorize(frame, area, AREAS)
        counts = numbers(frame, population, AREAS, sign="non-negative")
        people = np.bincount(index, counts).astype(np.float64)
        if not people.any():
            raise SaekitError(f"Column '{population}' of {AREAS} holds no population at all.")
        of_row = None
        if has_column(survey.data.columns, area):
            of_row = survey_positions(survey, area, codes)
        nesting = hierarchy(frame, area, levels, AREAS)
        result = cls(frame, area, index, of_row, [], nesting)
        result.levels.append(Level.of(area, np.arange(len(codes)), codes, people))
        result.levels.extend([result.grouping(name) for name in [*levels, None]])
        result._compare_sizes(survey, population)
        return result

    @property
    def codes(self) -> Any:
        return self.levels[0].codes

    @property
    def population(self) -> Floats:
        return self.levels[0].population

    def grouping(self, column: str | None) -> Level:
        """The areas grouped by a column of the table, or all together."""
        of_area = np.zeros(len(self.codes), dtype=np.intp)
        if column is None:
            return Level.of(NATIONAL, of_area, np.array([NATIONAL], object), self.population)
        index, codes = factorize(self.frame, column, AREAS)
        of_area[self.of_frame_row] = index
        split = np.unique(self.of_frame_row[of_area[self.of_frame_row] != index])
        if split.size:
            raise SaekitError(
                f"Each area must lie in one '{column}', but {listing(self.codes[split])} "
                f"can be found in several. Correct {AREAS}."
            )
        return Level.of(column, of_area, codes, self.population)

    def column(self, name: str) -> Floats:
        """A numeric column, in the order of the areas, added up over each area's rows."""
        values = numbers(self.frame, name, AREAS)
        return np.bincount(self.of_frame_row, values).astype(np.float64)

    def require_sample_areas(self, estimator: str) -> Ints:
        if self.of_survey_row is None:
            raise SaekitError(
                f"{estimator} needs to know each row's area, but the survey has no column "
                f"'{self.area}'. Add it, or use bare or synthetic, which need only the broad area."
            )
        return self.of_survey_row

    def _compare_sizes(self, survey: Survey, population: str) -> None:
        if self.of_survey_row is not None:
            n = np.bincount(self.of_survey_row, minlength=len(self.codes))
            over = np.flatnonzero(n > self.population)
            if over.size:
                raise SaekitError(
                    f"The survey has more rows than '{population}' counts in "
                    f"{counted(over.size, 'area')}: {listing(self.codes[over])} (the first has "
                    f"{n[over[0]]:,} against {self.population[over[0]]:,.6g}). Check for a wrong "
                    "column, counts in thousands, or a filtered file."
                )
        estimated, known = survey.weights @ survey.sizes, self.population.sum()
        if survey.weight and not 2 / 3 < estimated / known < 3 / 2:
            warn(
                f"The survey's weights stand for {estimated:,.0f} "
                f"{'people' if survey.size else 'units'}, but '{population}' adds up to "
                f"{known:,.0f}. Check that both count the same thing, people or households."
            )


def survey_positions(survey: Survey, column: str, codes: Any) -> Ints:
    """Each survey row's position among codes from the table of areas."""
    index, labels = factorize(survey.data, column, SOURCE)
    found = match_codes(
        labels,
        codes,
        column=column,
        source=SOURCE,
        reference_source=AREAS,
        labels=value_labels(survey.data, column),
    )
    return found[index]


@dataclass(frozen=True, eq=False)
class Classes:
    """Auxiliary classes: each survey row's, and how much of each every area has."""

    names: Any
    of_survey_row: Ints
    amounts: Floats  # areas by classes


def read_classes(
    counts: AreaCounts,
    survey: Survey,
    classes: Sequence[str],
    class_counts: Mapping[Any, str] | None,
    measure: str,
) -> Classes:
    """Classes from a column for each (``class_counts``), or from a row for each."""
    if class_counts is None:
        return _classes_from_rows(counts, survey, classes, measure)
    if len(classes) != 1 or not isinstance(class_counts, Mapping):
        raise SaekitError(
            f"class_counts goes with one column in classes, and names the column of {AREAS} that "
            "counts each class: classes='urban', class_counts={1: 'in_towns', 0: 'in_villages'}."
        )
    keys = pd.DataFrame({classes[0]: [code_text(key) for key in class_counts]})
    names = unique_codes(keys, classes[0], "class_counts")
    amounts = np.empty((len(counts.codes), len(names)))
    for position, column in enumerate(class_counts.values()):
        values = numbers(counts.frame, column, AREAS, sign="non-negative")
        amounts[counts.of_frame_row, position] = values
    return Classes(names, survey_positions(survey, classes[0], names), amounts)


def _classes_from_rows(
    counts: AreaCounts, survey: Survey, classes: Sequence[str], measure: str
) -> Classes:
    frame = counts.frame
    in_frame, in_survey = np.zeros(len(frame), np.intp), np.zeros(len(survey.data), np.intp)
    names = np.array([""], dtype=object)
    for column in classes:
        if not has_column(frame.columns, column):
            raise SaekitError(
                f"The class column '{column}' is not in {AREAS}. Either give that table a row per "
                "area and class, or name the column that counts each class with class_counts."
            )
        index, codes = factorize(frame, column, AREAS)
        found = survey_positions(survey, column, codes)
        # Renumbering after each column keeps only the combinations that occur.
        both = np.concatenate([in_frame * len(codes) + index, in_survey * len(codes) + found])
        used, both = np.unique(both, return_inverse=True)
        in_frame, in_survey = both[: len(frame)], both[len(frame) :]
        names = names[used // len(codes)] + " / " + codes[used % len(codes)]
    cells = pd.Series(counts.of_frame_row * len(names) + in_frame)
    if cells.duplicated().any():
        repeated = np.unique(counts.of_frame_row[cells.duplicated().to_numpy()])
        raise SaekitError(
            f"There must be one row per area and class in {AREAS}, but some repeat in "
            f"{listing(counts.codes[repeated])}. Add up the repeats, or list every class column."
        )
    amounts = np.zeros((len(counts.codes), len(names)))
    amounts[counts.of_frame_row, in_frame] = numbers(frame, measure, AREAS, sign="non-negative")
    names = np.array([name.removeprefix(" / ") for name in names], dtype=object)
    return Classes(names, in_survey, amounts)
