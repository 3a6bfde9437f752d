"""Repeat a survey on a known population, and see how well estimators recover the truth."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from saekit.diagnostics.results import rank_correlation
from saekit.diagnostics.truth import beside_truth, read_truth, scores, tallies, true_values
from saekit.diagnostics.two_stage import TwoStageSampler
from saekit.errors import SaekitError, choose, listing, silently, warn, whole_number
from saekit.estimates import Estimates, require_estimates
from saekit.indicators import IndicatorNames, PovertyLines, resolve_indicators
from saekit.inputs.tables import as_frame
from saekit.progress import progress_bar

_GROUP = ["level", "indicator", "sample"]

Estimator = Callable[[Any], Estimates]
TruthFor = Callable[[Estimates], pd.DataFrame]


def against_truth(
    estimators: Mapping[str, Estimator],
    population: pd.DataFrame | None = None,
    *,
    outcome: str | None = None,
    poverty_line: PovertyLines = None,
    indicators: IndicatorNames = None,
    size: str | None = None,
    truth: pd.DataFrame | None = None,
    cluster: str | None = None,
    strata: str | None = None,
    n_clusters: int | None = None,
    households_per_cluster: int | None = None,
    draw: Callable[[int], Any] | None = None,
    n_surveys: int = 100,
    by_area: bool = False,
    seed: int = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """Draw many surveys from a known population, and score estimators against the truth.

    Every estimator gets the same surveys. Their warnings are not shown.

    Parameters
    ----------
    estimators : dict
        ``{name: function}``. Each function takes a survey and returns `Estimates`.
    population : DataFrame, optional
        A row for every household, with the outcome.
    outcome, poverty_line, indicators, size
        How to work out the truth from ``population``, as in `direct`. Only these indicators are
        scored, at every level that an estimator gives.
    truth : DataFrame, optional
        True values in place of ``outcome``: the columns level, area, indicator and value.
    cluster, strata, n_clusters, households_per_cluster
        The built-in sampler. It shares ``n_clusters`` among the strata in proportion to their
        households, picks clusters with probability proportional to households, and then households
        at random.
    draw : function, optional
        Your own sampler instead: ``draw(seed)`` returns the survey. If each survey comes from a new
        population, return the pair ``(survey, truth)``.
    n_surveys : int
    by_area : bool
        Give a row for each area, which shows the bias that cancels in an average over areas.
    seed : int
        The surveys get the seeds ``seed``, ``seed + 1`` and so on.
    progress : bool

    Returns
    -------
    DataFrame
        A row per estimator, level, indicator and ``sample``: "sampled", "unsampled", or "unknown"
        where the result has no ``n``. It has the mean ``bias``, the ``rmse``, the ``stated_rmse``
        that the standard errors claim, and the ``coverage`` and ``width`` of the 95% intervals.
        ``bias_se`` and ``coverage_se`` are the simulation's own errors.

    Examples
    --------
    >>> def direct(survey):
    ...     return sae.direct(survey, "income", area="province", poverty_line=12_000)
    >>> sae.diagnostics.against_truth(
    ...     {"direct": direct}, population, outcome="income", poverty_line=12_000, size="members",
    ...     cluster="ea", strata="region", n_clusters=300, households_per_cluster=12)
    """
    if (
        not isinstance(estimators, Mapping)
        or not estimators
        or not all(map(callable, estimators.values()))
    ):
        raise SaekitError(
            "Give the estimators as {'name': function}, where each function takes a survey and "
            "returns estimates."
        )
    choose("by_area", by_area, (True, False))
    first, count = whole_number("seed", seed), whole_number("n_surveys", n_surveys, 1)
    population = None if population is None else as_frame(population)
    if draw is not None and outcome is None and (population is not None or size is not None):
        raise SaekitError("With draw=, population and size serve only the truth: name the outcome.")
    truth_for = _source_of_truth(population, outcome, poverty_line, indicators, size, truth)
    design = {
        "cluster": cluster,
        "strata": strata,
        "n_clusters": n_clusters,
        "households_per_cluster": households_per_cluster,
    }
    sampler = _sampler(population, draw, size, design)

    records = {name: _Record(name, by_area) for name in estimators}
    with progress_bar(count, "Surveys", progress) as bar, silently():
        for number in range(first, first + count):
            survey, current = _survey_and_truth(sampler(number), truth_for)
            for name, estimator in estimators.items():
                records[name].score(estimator, survey, current)
            bar.update()
    return pd.concat([record.table(count) for record in records.values()], ignore_index=True)


def _source_of_truth(
    population: pd.DataFrame | None,
    outcome: str | None,
    poverty_line: PovertyLines,
    indicators: IndicatorNames,
    size: str | None,
    truth: pd.DataFrame | None,
) -> TruthFor | None:
    if outcome is None:
        if poverty_line is not None or indicators is not None:
            raise SaekitError("poverty_line and indicators work out the truth from an outcome=.")
        known = None if truth is None else read_truth(truth)
        return None if known is None else lambda _: known
    if truth is not None or population is None:
        raise SaekitError("outcome= works out the truth from a population. Give that, or truth=.")
    wanted = resolve_indicators(indicators, poverty_line)
    at_level = cache(lambda level: true_values(population, outcome, level, wanted, size))
    return lambda estimates: pd.concat(map(at_level, estimates.levels), ignore_index=True)


def _sampler(
    population: pd.DataFrame | None, draw: Any, size: str | None, design: dict[str, Any]
) -> Callable[[int], Any]:
    given = [name for name, value in design.items() if value is not None]
    if draw is not None:
        if given:
            raise SaekitError(f"draw= replaces the built-in sampler. Leave out {listing(given)}.")
        if not callable(draw):
            raise SaekitError("draw must be a function that takes a seed and returns a survey.")
        return draw
    missing = [name for name in design if name not in (*given, "strata")]
    if population is None or missing:
        raise SaekitError(
            f"To draw surveys, give {listing(['population'] * (population is None) + missing)}; or "
            "your own function as draw=."
        )
    return TwoStageSampler(population, size=size, **design)


def _survey_and_truth(drawn: Any, truth_for: TruthFor | None) -> tuple[Any, TruthFor]:
    if isinstance(drawn, tuple) and len(drawn) == 2 and truth_for is None:
        known = read_truth(drawn[1])
        return drawn[0], lambda _: known
    if truth_for is None:
        raise SaekitError(
            "There is no truth to score against. Give outcome= with the population, or truth=, or "
            "let draw return (survey, truth)."
        )
    return drawn, truth_for


@dataclass
class _Record:
    """One estimator's sums, by survey or by area, so that memory does not grow with both."""

    name: str
    by_area: bool
    sums: list[pd.DataFrame] = field(default_factory=list)
    refusals: list[str] = field(default_factory=list)

    def score(self, estimator: Estimator, survey: Any, truth_for: TruthFor) -> None:
        try:
            estimates = estimator(survey)
        except SaekitError as error:
            self.refusals.append(str(error))
            return
        require_estimates(estimates, f"What '{self.name}' returns")
        rows = beside_truth(estimates, truth_for(estimates)).dropna(subset="value")
        n = rows["n"].to_numpy(dtype=float, na_value=np.nan)
        rows["sample"] = np.select([n > 0, n == 0], ["sampled", "unsampled"], "unknown")
        keys = [*_GROUP, "area"] if self.by_area else _GROUP
        sums = tallies(rows).groupby([rows[key] for key in keys], sort=False).sum()
        if self.by_area:
            self.sums = [pd.concat([*self.sums, sums]).groupby(keys, sort=False).sum()]
            return
        groups = rows.dropna(subset="estimate").groupby(_GROUP, sort=False)
        ranked = {key: float(rank_correlation(g["estimate"], g["value"])) for key, g in groups}
        self.sums.append(sums.assign(spearman=[ranked.get(key, np.nan) for key in sums.index]))

    def table(self, surveys: int) -> pd.DataFrame:
        if not self.sums:
            raise SaekitError(f"'{self.name}' refused every survey: {self.refusals[0]}")
        if self.refusals:
            warn(
                f"'{self.name}' refused {len(self.refusals):,} of {surveys:,} surveys. It is "
                f"scored on the rest, which may flatter it. First reason: {self.refusals[0]}"
            )
        if self.by_area:
            table = scores(self.sums[0])
            table.insert(0, "surveys", self.sums[0]["rows"].astype(int))
        else:
            table = self._summary(surveys - len(self.refusals))
        table = table.reset_index()
        order = {key: pd.factorize(table[key])[0] for key in ("level", "indicator")}
        table = table.iloc[np.lexsort([table["sample"], order["indicator"], order["level"]])]
        table.insert(0, "estimator", self.name)
        return table

    def _summary(self, scored: int) -> pd.DataFrame:
        each = pd.concat(self.sums)
        groups = each.groupby(_GROUP, sort=False)
        sums, surveys = groups.sum(), groups.size()
        table = scores(sums)
        table.insert(0, "areas", sums["rows"] / scored)
        table.insert(0, "surveys", surveys)
        table["spearman"] = groups["spearman"].mean()
        # The areas of one survey share errors, so only whole surveys are independent trials.
        for name, top, bottom in (
            ("bias", "error", "estimated"),
            ("coverage", "covered", "intervals"),
        ):
            left = each[top] - table[name].reindex(each.index).to_numpy() * each[bottom]
            spread = left.groupby(_GROUP, sort=False).std()
            table[f"{name}_se"] = spread * np.sqrt(surveys) / sums[bottom]
        return table
