"""What BARE, synthetic, composite and reallocation estimates share: their inputs and result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from saekit.core.assembly import assemble
from saekit.core.codes import factorize, match_codes
from saekit.core.columns import as_list, find_column, has_column, numbers, value_labels
from saekit.core.estimates import KEYS, Detail, Estimates
from saekit.core.hierarchy import hierarchy
from saekit.core.indicators import Indicator, warn_of_implausible_lines
from saekit.core.levels import Levels
from saekit.core.messages import SaekitError, counted, listing
from saekit.data.areas import AREAS, AreaTable, read_areas
from saekit.data.design import Floats, Ints, VarianceScheme
from saekit.data.survey import SOURCE, Survey, as_survey
from saekit.methods.direct.domains import Domains, floor_of, kind_of
from saekit.methods.direct.variance import quotient, scheme_phrase

_PARTS_OF_ERROR = ["sampling_variance", "squared_bias"]


@dataclass(frozen=True, eq=False)
class Inputs:
    """A survey and a table of areas, checked against each other."""

    survey: Survey
    table: AreaTable
    indicators: tuple[Indicator, ...]
    welfare: Floats
    home: Ints | None  # each survey row's area; None if the survey does not record it

    @classmethod
    def read(
        cls,
        survey: Survey,
        outcome: str,
        areas: pd.DataFrame,
        area: str,
        population: str,
        levels: str | Sequence[str] | None,
        indicators: tuple[Indicator, ...],
        *,
        columns: Sequence[str],
    ) -> "Inputs":
        survey = as_survey(survey)
        recorded = area if has_column(survey.data.columns, area) else None
        lines = [indicator.line for indicator in indicators if isinstance(indicator.line, str)]
        survey = survey.complete([outcome, *as_list(recorded), *lines, *columns], area=recorded)
        table = read_areas(areas, area, levels, population)
        if table.population is None or not table.population.any():
            raise SaekitError(f"Column '{population}' of {AREAS} holds no population at all.")
        home = survey_positions(survey, area, table.codes, table.frame) if recorded else None
        welfare = numbers(survey.data, outcome, SOURCE)
        indicators = tuple(replace(each, kind=kind_of(each, welfare)) for each in indicators)
        inputs = cls(survey, table, indicators, welfare, home)
        inputs._compare_sizes(population)
        warn_of_implausible_lines(indicators, welfare, survey.data)
        return inputs

    @property
    def population(self) -> Floats:
        assert self.table.population is not None
        return self.table.population

    @cached_property
    def levels(self) -> list[Levels]:
        """One level at a time: the areas first, the country last."""
        return [self.table.levels.only(name) for name in self.table.levels.names]

    @cached_property
    def samples(self) -> list[Domains]:
        """The sample at each of the `levels`, if the survey records the area."""
        if self.home is None:
            return []
        return [Domains.of(self.survey, group_of(x)[self.home], len(x)) for x in self.levels]

    def require_home(self, estimator: str) -> Ints:
        if self.home is None:
            raise SaekitError(
                f"{estimator} needs to know each row's area, but the survey has no column "
                f"'{self.table.area}'. Add it, or use bare or synthetic, which need only the "
                "broad area."
            )
        return self.home

    def rows(
        self,
        depth: int,
        indicator: Indicator,
        mean: Floats,
        variance: Floats,
        squared_bias: Floats,
        df: Floats,
        unseen_variance: Floats | float = 0.0,
    ) -> pd.DataFrame:
        """The result's rows for the level at ``depth``, from figures per head of population.

        ``df`` belongs to the sampling variance. ``unseen_variance`` widens the interval only.
        """
        level = self.levels[depth]
        empty = level.population == 0
        scale = level.population if indicator.summed else np.where(empty, np.nan, 1.0)
        mse = variance + squared_bias
        df = df * quotient(mse + unseen_variance, variance + unseen_variance) ** 2  # Satterthwaite
        return level.keys.assign(
            indicator=indicator.name,
            estimate=np.where(empty, 0.0, mean) * scale,
            se=np.sqrt(mse) * scale,
            df=np.where(df > 0, df, np.nan),
            widen=np.sqrt(quotient(mse + unseen_variance, mse)),
            floor=floor_of(indicator, self.welfare),
            n=self.samples[depth].n if self.samples else np.nan,
            population=level.population,
            sampling_variance=variance * scale**2,
            squared_bias=squared_bias * scale**2,
            depth=depth,
        )

    def finish(
        self,
        blocks: list[pd.DataFrame],
        method: str,
        details: Mapping[str, pd.DataFrame],
        scheme: VarianceScheme | None = None,
    ) -> Estimates:
        """The result, from the `rows` of each indicator in turn, level by level."""
        rows, alike = pd.concat(blocks, ignore_index=True), self.table.levels.alike
        same_place = (np.arange(0, len(rows), len(alike))[:, None] + alike).ravel()
        errors = ["se", "df", "widen", *_PARTS_OF_ERROR]
        rows[errors] = rows[errors].to_numpy()[same_place]
        rows = rows.sort_values("depth", kind="stable", ignore_index=True)
        includes, omits = ["sampling", scheme_phrase(scheme or self.survey.scheme)], "bias"
        if (rows["squared_bias"] > 0).any():
            includes, omits = [*includes, "average_bias"], "own_bias"
        return assemble(
            rows,
            method=method,
            area=self.table.area,
            indicators=self.indicators,
            se_includes=includes,
            se_omits=[omits, "area_table"],
            details={Detail.ERROR: rows[[*KEYS, *_PARTS_OF_ERROR]], **details},
            hierarchy=self.table.hierarchy,
        )

    def _compare_sizes(self, population: str) -> None:
        if self.home is not None:
            n = np.bincount(self.home, minlength=len(self.population))
            over = np.flatnonzero(n > self.population)
            if over.size:
                raise SaekitError(
                    f"The survey has more rows than '{population}' counts in "
                    f"{counted(over.size, 'area')}: {listing(self.table.codes[over])} (the first "
                    f"has {n[over[0]]:,} against {self.population[over[0]]:,.6g}). Check for a "
                    "wrong column, counts in thousands, or a filtered file."
                )


def group_of(level: Levels) -> Ints:
    """Each area's group, at a level that stands alone."""
    return level.group_of(level.names[0])


def survey_positions(
    survey: Survey, column: str, codes: Any, frame: pd.DataFrame | None = None
) -> Ints:
    """Each survey row's position among codes from ``frame``, the table of areas."""
    index, own = factorize(survey.data, column, SOURCE)
    found = match_codes(
        own,
        codes,
        column=column,
        source=SOURCE,
        reference_source=AREAS,
        labels=value_labels(survey.data, column),
        reference_labels=None if frame is None else value_labels(frame, column),
    )
    return found[index]


def one_row_per_area(
    frame: pd.DataFrame, area: str, population: str, above: Sequence[str]
) -> pd.DataFrame:
    """Add up a table that has a row for each area and class."""
    index, codes = factorize(frame, area, AREAS)
    for column in dict.fromkeys(above):
        group = factorize(frame, column, AREAS)[0]
        split = np.flatnonzero(pd.Series(group).groupby(index).nunique() > 1)
        if split.size:
            hierarchy(frame, area, [column], AREAS)  # says so if the codes restart
            raise SaekitError(
                f"Each area must lie in one '{column}', but {listing(codes[split])} "
                f"can be found in several. Correct {AREAS}."
            )
    people = np.bincount(index, numbers(frame, population, AREAS, sign="non-negative"))
    first = frame.iloc[np.unique(index, return_index=True)[1]]
    return first.assign(**{find_column(frame.columns, population, AREAS): people})
