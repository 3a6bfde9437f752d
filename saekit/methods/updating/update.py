"""What SPREE and ESPREE share: a census table, its margins and the survey, and their raking."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from saekit.core.codes import NATIONAL
from saekit.core.columns import as_list
from saekit.core.hierarchy import hierarchy
from saekit.core.indicators import Indicator
from saekit.core.levels import Levels
from saekit.core.messages import SaekitError
from saekit.core.options import choose
from saekit.methods.direct.domains import Domains
from saekit.methods.direct.variance import Sampling, quotient
from saekit.methods.updating import survey_margins
from saekit.methods.updating.errors import Fitter, Refitter, SurveyTotals
from saekit.methods.updating.margins import CodedTable, MarginPlan
from saekit.methods.updating.raking import Fit


@dataclass(frozen=True)
class Output:
    """One indicator: the share or the count of one category of the outcome."""

    indicator: Indicator
    category: int
    share_name: str

    @property
    def share(self) -> "Output":
        """The share of the same category."""
        return replace(self, indicator=Indicator(self.share_name, "share"))

    def of(self, counts: np.ndarray) -> np.ndarray:
        own = counts[..., self.category]
        return own if self.indicator.summed else quotient(own, counts.sum(axis=-1))

    def deviations(self, counts: np.ndarray | None, groups: int) -> np.ndarray:
        """How far each pseudo-census is from their mean; no rows if there is none."""
        if counts is None:
            return np.zeros((0, groups))
        values = self.of(counts)
        return values - values.mean(axis=0)


def variance_of(deviations: np.ndarray) -> np.ndarray:
    return (deviations**2).sum(axis=0) / max(len(deviations) - 1, 1)


@dataclass(frozen=True, eq=False)
class Raked:
    """The updated counts, by reported area and category, and what came with them."""

    counts: np.ndarray
    fit: Fit
    margins: pd.DataFrame
    measurable: np.ndarray  # False where a single cluster sets the rate


@dataclass(frozen=True, eq=False)
class Fits:
    """The update, and its repeats with other survey totals and with other pseudo-censuses."""

    raked: Raked
    by_survey: np.ndarray
    by_census: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Update:
    """A census table, its margins and the new survey, ready to be raked."""

    table: CodedTable
    counts: np.ndarray
    outcome: str
    places: Sequence[str]  # the area first
    outputs: Sequence[Output]
    plan: MarginPlan
    fitter: Fitter
    sampling: Sampling | None
    sample: CodedTable | None
    totals: SurveyTotals | None
    by: str | None = None
    unreported: Sequence[str] = ()  # places that serve only to measure drift
    census_has_outcome: bool = True

    def rake(self) -> Raked:
        """Scale the census to the survey's totals, and check what went in and what came out."""
        plan, sample, totals = self.plan, self.sample, self._survey_totals
        if self.totals is not None and sample is not None:
            survey_margins.check_sample_covers(plan, sample, totals[:, 0], self.outcome, self.by)
        plan.report_rescaling(plan.targets(totals))
        fit = self._refitter.fit(totals)
        fitted = fit.tables[:, 0]
        survey_margins.check_growth(plan.seed.sum(), fitted.sum(), self.table.source)
        unasked = None if self.census_has_outcome else self.outcome
        margins = survey_margins.margin_table(plan, fitted, self.totals, self.by, unasked)
        survey_margins.flag_extreme_factors(margins, self.outcome)
        measurable = np.ones(len(self.levels), dtype=bool)
        if sample is not None:
            survey_margins.check_places_agree(self.units, sample, self.places)
        if self.totals is not None and sample is not None:
            keys, survey = self.levels.keys, self.totals.sampling.survey
            survey_margins.check_sample_spreads(keys, self.before.sum(axis=1), self.sampled)
            measurable = ~survey_margins.on_one_cluster(
                plan, survey, sample, self.outcome, self._refitter, fitted, keys
            )
        return Raked(self._refitter.add_up(fit.tables)[0], fit, margins, measurable)

    def rake_to_other_totals(self, progress: bool) -> np.ndarray:
        """The counts under each set of totals that the survey might have given."""
        others = np.empty((0, 0)) if self.totals is None else self.totals.others
        return self._refitter.to_each(others, progress)

    def rake_each(
        self, census: Callable[[int], np.ndarray], count: int, progress: bool
    ) -> np.ndarray:
        """The counts of each of several censuses: before raking, and after."""
        return self._refitter.from_each(census, count, self._survey_totals, progress)

    def loadings(self, output: Output, fits: Fits) -> np.ndarray:
        """The survey's error in an indicator, as a sum of independent errors of variance 1."""
        if self.totals is None:
            return np.zeros((0, len(self.levels)))
        return self.totals.loadings(output.of(fits.raked.counts), output.of(fits.by_survey))

    @cached_property
    def before(self) -> np.ndarray:
        """The census's own counts, by reported area and category."""
        return self._refitter.add_up()[0]

    @property
    def units(self) -> CodedTable:
        """The finest pieces of any reported area."""
        return self._crossed[1]

    @cached_property
    def hierarchy(self) -> pd.DataFrame:
        return hierarchy(self._codes, self.places[0], self.places[1:], self.table.source)

    @cached_property
    def levels(self) -> Levels:
        """The reported areas, level by level, and the whole country."""
        _ = self.hierarchy  # refuses repeated levels, and codes that restart
        return Levels.of(self._codes, [*self.places, NATIONAL], self.table.source)

    @cached_property
    def sampled(self) -> dict[str, Domains]:
        """The sample in the areas of each level that the survey records."""
        sampling, sample = self.sampling, self.sample
        if sampling is None or sample is None:
            return {}
        levels = {
            level: Domains.of(sampling.survey, sample.index[level], len(sample.labels[level]))
            for level in self.places
            if level in sample.index
        }
        return levels | {NATIONAL: Domains.of(sampling.survey, np.zeros(sample.rows, np.intp), 1)}

    @cached_property
    def _crossed(self) -> tuple[np.ndarray, CodedTable]:
        return self.table.cross(self.places)

    @cached_property
    def _codes(self) -> pd.DataFrame:
        return pd.DataFrame({name: self.units.describe([name]) for name in self.places})

    @cached_property
    def _refitter(self) -> Refitter:
        category, unit = self.table.index[self.outcome], self._crossed[0]
        return Refitter(self.counts, self.plan.classes, category, unit, self.levels, self.fitter)

    @property
    def _survey_totals(self) -> np.ndarray:
        return np.empty((0, 1)) if self.totals is None else self.totals.estimate[:, None]


def chosen_indicators(indicators: str | Sequence[str], allowed: Any) -> list[str]:
    names = [choose("indicators", name, allowed) for name in as_list(indicators)]
    if not names or len(set(names)) < len(names):
        raise SaekitError(f"List each indicator once, and at least one; got {names}.")
    return names
