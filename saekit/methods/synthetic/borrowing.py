"""What BARE, synthetic, composite and reallocation estimates share: inputs, fit and result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from saekit.core.columns import as_list, has_column, numbers
from saekit.core.estimates import Estimates, assemble
from saekit.core.indicators import Indicator, warn_of_implausible_lines
from saekit.core.messages import SaekitError, counted, listing, warn
from saekit.core.options import choose
from saekit.data.areas import AREAS, AreaCounts, Classes, Level, read_classes, survey_positions
from saekit.data.design import Floats
from saekit.data.survey import SOURCE, Survey, as_survey
from saekit.data.tables import as_frame
from saekit.methods.direct.domains import Domains, contributions, kind_of, limits
from saekit.methods.direct.variance import Errors, Sampling, quotient
from saekit.methods.synthetic.model import (
    Cells,
    average_squared_bias,
    cross_variance,
    explain_bias,
    level_bias,
)

_ERROR_COLUMNS = ["sampling_variance", "squared_bias"]


@dataclass(frozen=True, eq=False)
class Inputs:
    """A survey and a table of areas, checked against each other."""

    survey: Survey
    counts: AreaCounts
    indicators: tuple[Indicator, ...]
    welfare: Floats
    samples: list[Domains] | None  # one for each level, if the survey records the small area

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
        row_per_class: bool = False,
    ) -> "Inputs":
        survey = as_survey(survey)
        recorded = area if has_column(survey.data.columns, area) else None
        lines = [indicator.line for indicator in indicators if isinstance(indicator.line, str)]
        survey = survey.complete([outcome, *as_list(recorded), *lines, *columns], area=recorded)
        counts = AreaCounts.read(
            as_frame(areas), survey, area, population, as_list(levels), row_per_class=row_per_class
        )
        samples, home = None, counts.of_survey_row
        if home is not None:
            samples = [Domains.of(survey, x.of_area[home], len(x.codes)) for x in counts.levels]
        welfare = numbers(survey.data, outcome, SOURCE)
        warn_of_implausible_lines(indicators, welfare, survey.data)
        return cls(survey, counts, indicators, welfare, samples)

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
        level = self.counts.levels[depth]
        empty = level.population == 0
        scale = level.population if indicator.summed else np.where(empty, np.nan, 1.0)
        estimate = np.where(empty, 0.0, mean) * scale
        mse = variance + squared_bias
        df = df * quotient(mse + unseen_variance, variance + unseen_variance) ** 2  # Satterthwaite
        interval = limits(
            estimate,
            (mse + unseen_variance) * scale**2,
            df,
            kind_of(indicator, self.welfare),
            never_negative=indicator.base != "custom" and self.welfare.min() >= 0,
        )
        return pd.DataFrame(
            {
                "level": level.name,
                "area": level.codes,
                "indicator": indicator.name,
                "estimate": estimate,
                "se": np.sqrt(mse) * scale,
                **interval,
                "n": np.nan if self.samples is None else self.samples[depth].n,
                "population": level.population,
                "sampling_variance": variance * scale**2,
                "squared_bias": squared_bias * scale**2,
                "depth": depth,
            }
        )

    def finish(
        self,
        blocks: list[pd.DataFrame],
        method: str,
        details: Mapping[str, pd.DataFrame],
        variance_by: str | None = None,
    ) -> Estimates:
        rows = pd.concat(blocks).sort_values("depth", kind="stable", ignore_index=True)
        includes = f"sampling error, by {variance_by or self.survey.scheme.describe()}"
        omits = "bias, which is usually the larger part of the error"
        if (rows["squared_bias"] > 0).any():
            includes += ", and the squared bias averaged over areas"
            omits = "how far an area's own bias differs from the average"
        return assemble(
            rows,
            method=method,
            area=self.counts.area,
            kinds={each.name: kind_of(each, self.welfare) for each in self.indicators},
            se_includes=includes,
            se_omits=f"{omits}; errors in the table of areas",
            details={"error": rows[["level", "area", "indicator", *_ERROR_COLUMNS]], **details},
            hierarchy=self.counts.hierarchy,
        )


@dataclass(frozen=True, eq=False)
class SyntheticFit:
    """One indicator: the cells' rates, and figures per head for each level."""

    rates: Floats
    errors: Errors
    means: list[Floats]
    variances: list[Floats]
    squared_biases: list[Floats]


class SyntheticModel:
    """Class rates within broad areas, applied to each small area's known counts."""

    def __init__(
        self,
        survey: Survey,
        outcome: str,
        areas: pd.DataFrame,
        indicators: tuple[Indicator, ...],
        *,
        area: str,
        population: str,
        levels: str | Sequence[str] | None,
        broad_area: str | None,
        classes: str | Sequence[str] | None,
        class_counts: Mapping[Any, str] | None,
        measure: str | None,
        divide_by: str,
    ) -> None:
        self.divide_by = choose("divide_by", divide_by, ("estimated", "known"))
        if others := [indicator.name for indicator in indicators if not indicator.additive]:
            raise SaekitError(
                f"This method shares out totals, so it cannot give {listing(others)}. "
                "Use reallocate, which gives each area a whole distribution."
            )
        survey, classes = as_survey(survey), as_list(classes)
        placed = has_column(survey.data.columns, area)
        self.inputs = inputs = Inputs.read(
            survey,
            outcome,
            areas,
            area,
            population,
            levels,
            indicators,
            columns=[*classes, *as_list(measure), *as_list(None if placed else broad_area)],
            row_per_class=bool(classes) and class_counts is None,
        )
        offered = survey.weights @ survey.sizes
        survey, counts = inputs.survey, inputs.counts
        represented = survey.weights @ survey.sizes
        if divide_by == "known" and represented < offered:
            warn(
                "With divide_by='known' the rows that were left out count as zeros, so means and "
                f"rates too are low, by about {1 - represented / offered:.1%}. Leave divide_by out."
            )
        if divide_by == "known" and not survey.weight and represented < counts.population.sum() / 2:
            raise SaekitError(
                "divide_by='known' needs weights that add up to the population, but the survey "
                f"stands for {represented:,.0f} against {counts.population.sum():,.0f}. Give the "
                "Survey its weight, or leave divide_by out."
            )
        self.broad = broad = counts.grouping(broad_area)
        if counts.of_survey_row is not None:
            broad_of_row = broad.of_area[counts.of_survey_row]
        elif broad_area is not None:
            broad_of_row = survey_positions(survey, broad_area, broad.codes)
        else:
            broad_of_row = np.zeros(len(survey.data), dtype=np.intp)
        self.classes = read_classes(counts, survey, classes, class_counts, measure or population)
        exposure = survey.sizes
        if measure is None:
            self.classes = _counts_of_people(self.classes, counts, population)
        else:
            exposure = exposure * numbers(survey.data, measure, SOURCE, sign="non-negative")
            if divide_by == "estimated":
                _compare_measures(inputs, measure, exposure, self.classes)
        self.sampling = Sampling(survey)
        self.cells = Cells.cross(
            self.sampling, broad, broad_of_row, self.classes, counts.population, exposure
        )
        self.broad_sample = Domains.of(survey, broad_of_row, len(broad.codes))

    def df(self, level: Level) -> Floats:
        """The degrees of freedom of the broad areas that each group draws on."""
        broad = sparse.eye_array(len(self.broad.codes), format="csr")[self.broad.of_area]
        return (level.shares @ broad > 0) @ self.broad_sample.df_mean

    def unseen_variance(self, level: Level, variance: Floats) -> Floats:
        """What the variance formula misses in broad areas of few clusters."""
        if self.divide_by == "known":
            return np.zeros_like(variance)
        found = level.shares @ self.broad_sample.variance_share[self.broad.of_area]
        return np.nan_to_num(variance * (quotient(1.0, found) - 1))

    def fit(self, indicator: Indicator) -> SyntheticFit:
        inputs = self.inputs
        values = contributions(inputs.survey, indicator, inputs.welfare)
        rates, errors = self.cells.rates(self.sampling, values, self.divide_by)
        fit, of_areas = SyntheticFit(rates, errors, [], [], []), np.nan
        for depth, level in enumerate(inputs.counts.levels):
            loadings = level.shares @ self.cells.loadings
            mean = loadings @ rates
            variance = np.maximum(cross_variance(loadings, errors, errors, loadings), 0)
            whole, own, compared = level.holds_whole(self.broad.of_area), np.nan, 0
            if inputs.samples is not None and not whole.all():
                sample = inputs.samples[depth]
                direct, noise = self.sampling.ratios(
                    values, inputs.survey.sizes, sample.index, len(sample), first_order=True
                )
                same = sparse.eye_array(len(sample), format="csr")
                gap_variance = variance - 2 * cross_variance(loadings, errors, noise, same)
                own, compared = average_squared_bias(
                    mean - direct, gap_variance + noise.variance(), noise.variance(), sample, ~whole
                )
            if depth == 0 and not whole.all():
                explain_bias(indicator.name, of_areas := own, compared)
            fit.means.append(mean)
            fit.variances.append(np.where(self.cells.mostly_unmeasured(loadings), np.nan, variance))
            fit.squared_biases.append(level_bias(level, whole, own, of_areas))
        return fit

    def class_rates(self, indicator: Indicator, fit: SyntheticFit) -> pd.DataFrame:
        """The rates that were applied, for the result's details."""
        names, sample = self.classes.names, self.cells.domains
        measured = (sample.clusters > 1) & (fit.errors.variance() > 0)
        table = {
            "broad_area": np.repeat(self.broad.codes, len(names)),
            "class": np.tile(np.where(names == "", "all", names), len(self.broad.codes)),
            "indicator": indicator.name,
            "rate": fit.rates,
            "se": np.where(measured, np.sqrt(fit.errors.variance()), np.nan),
            "n": sample.n,
            "clusters": sample.clusters,
        }
        return pd.DataFrame(table)[self.cells.known > 0]


def _compare_measures(inputs: Inputs, measure: str, exposure: Floats, classes: Classes) -> None:
    """Every estimate is in proportion to the table's measure over the survey's."""
    survey = inputs.survey
    estimated = (survey.weights @ exposure) / (survey.weights @ survey.sizes)
    known = classes.amounts.sum() / inputs.counts.population.sum()
    if not 2 / 3 * known <= estimated <= 3 / 2 * known:
        per_person = ", and that the survey's is per person" if survey.size else ""
        warn(
            f"Per head of population, '{measure}' is {estimated:,.4g} in the survey but "
            f"{known:,.4g} in {AREAS}, and the estimates are scaled by that ratio. Check that the "
            f"table holds totals, in the survey's units{per_person}."
        )


def _counts_of_people(classes: Classes, counts: AreaCounts, population: str) -> Classes:
    """Check that the classes divide up the population, and absorb any rounding."""
    sums = classes.amounts.sum(axis=1)
    slack = np.where(sums > 0, np.maximum(0.01 * counts.population, len(classes.names) / 2), 0)
    off = np.flatnonzero(np.abs(sums - counts.population) > slack)
    if off.size:
        raise SaekitError(
            f"The class counts in {AREAS} do not add up to '{population}' in "
            f"{counted(off.size, 'area')}: {listing(counts.codes[off])} (the first has "
            f"{sums[off[0]]:,.6g} against {counts.population[off[0]]:,.6g}). List every class, "
            "with counts rather than shares. If they are amounts of something other than "
            "population, use synthetic with measure=."
        )
    scaled = classes.amounts * np.nan_to_num(quotient(counts.population, sums))[:, None]
    return Classes(classes.names, classes.of_survey_row, scaled)
