"""The first and last steps that every estimator over a census shares."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from saekit.core.codes import NATIONAL, as_text, code_text, factorize, match_codes
from saekit.core.columns import as_list, find_column, has_column, numbers, value_labels
from saekit.core.estimates import Z_95, Estimates, ModelSummary, assemble
from saekit.core.indicators import Indicator, warn_of_implausible_lines
from saekit.core.messages import SaekitError, counted, note, warn
from saekit.core.options import choose, warn_if_draft, whole_number
from saekit.core.origin import with_provenance
from saekit.core.pseudo_census import PseudoCensus
from saekit.data.census import Census, as_census
from saekit.methods.area_level.prediction import covariate_means
from saekit.methods.census.engine.grouping import Block, Reading
from saekit.methods.census.engine.households import Encoding
from saekit.methods.census.engine.matching import AreaMatch, compare_ranges, match_areas
from saekit.methods.census.engine.run import Prediction, Run, ScenarioOf, open_run
from saekit.methods.census.scenario import Scenario, Scenarios
from saekit.methods.nested.model import NestedErrorModel, warn_of_bias

DEFAULT_SIMULATIONS = 100
# Twice the skewness at which `validate` warns: past it, a rate can be out by many points.
GROSS_SKEWNESS = 1.5


def replicate_count(option: str, value: object, *, may_be_zero: bool = False) -> int:
    """Check a number of replicates, and call a run with few of them a draft."""
    count = whole_number(option, value, 0 if may_be_zero else 2)
    if count == 1:
        raise SaekitError(f"{option}=1 cannot measure an error. Use 0 for none, or 200.")
    if count == 0:
        note(f"These are point estimates only ({option}=0), so none can be graded reliable.")
    else:
        warn_if_draft(option, count)
    return count


def simulation_count(
    n_simulations: int | None, indicators: Sequence[Indicator], count_poor: Indicator | None = None
) -> int:
    """How many populations the point estimates need: none where closed forms serve."""
    if count_poor or not all(indicator.additive for indicator in indicators):
        chosen = DEFAULT_SIMULATIONS if n_simulations is None else n_simulations
        return whole_number("n_simulations", chosen, 2)
    if n_simulations is not None:
        raise SaekitError(
            "n_simulations would have no effect: these indicators are worked out exactly. It is "
            "for a Gini, a median or your own function. The errors come from n_bootstrap."
        )
    return 0


def counted_indicator(
    pseudo_census: str | Sequence[str] | None, indicators: Sequence[Indicator]
) -> Indicator | None:
    """The number of poor at the one poverty line, if a pseudo-census is wanted."""
    if pseudo_census is None:
        return None
    lines = {indicator.line for indicator in indicators} - {None}
    if len(lines) != 1:
        raise SaekitError("pseudo_census counts the poor, so it needs exactly one poverty_line.")
    return Indicator("poor", "poor", lines.pop())


@dataclass(frozen=True, eq=False)
class Mapped:
    """A model and a census that has been read for it."""

    model: NestedErrorModel
    census: Census
    run: Run
    areas: AreaMatch
    fingerprint: Future[str]  # of the census

    def locate(self, scenarios: Scenarios, clusters: np.ndarray | None = None) -> ScenarioOf:
        """Each block's scenario. ``clusters`` has each census cluster's number in the survey."""

        def scenario_of(block: Block) -> Scenario:
            own = np.full(block.cluster_count, -1)
            if clusters is not None and self.census.cluster:
                own = clusters[block.clusters]
            return scenarios.for_area(self.areas.in_survey[block.area], own, block.survey_rows)

        return scenario_of

    def estimates(
        self,
        prediction: Prediction,
        *,
        method: str,
        se_includes: str,
        se_omits: str,
        summary: ModelSummary | None = None,
        details: Mapping[str, pd.DataFrame] | None = None,
        limits: Mapping[str, np.ndarray] | None = None,
        exact: np.ndarray | None = None,
    ) -> Estimates:
        """Lay a prediction out as `Estimates`: by level, then area, then indicator."""
        levels, indicators = self.run.levels, self.run.indicators

        def by_row(values: Iterable[np.ndarray]) -> np.ndarray:
            stacked = np.stack(list(values), axis=1)
            return stacked.reshape(-1, *stacked.shape[2:])

        groups = levels.groups.assign(n=self._sampled_rows(), population=levels.people)
        rows = groups.assign(exact=False if exact is None else exact)
        rows = rows.loc[rows.index.repeat(len(indicators))].reset_index(drop=True)
        rows["indicator"] = [indicator.name for indicator in indicators] * len(groups)
        estimate = by_row(prediction.estimates[indicator.name] for indicator in indicators)
        rows["estimate"], rows["se"], replicates = estimate, np.nan, None
        if prediction.errors is not None:
            errors = by_row(prediction.errors[indicator.name] for indicator in indicators)
            errors[rows["exact"]] = 0
            rows["se"] = se = np.sqrt(np.mean(errors**2, axis=1))
            replicates = estimate[:, None] - errors
            # The MSE is an average over areas like this one, and so goes with a plain interval:
            # on the logit scale, intervals for gap and severity cover less often than they should.
            ends = estimate[:, None] + np.outer(se, [-Z_95, Z_95])
            if limits is not None:
                ends = by_row(limits[indicator.name] for indicator in indicators)
            is_count = np.tile([one.kind == "count" for one in indicators], len(groups))
            rows["lower"] = ends[:, 0]
            rows["upper"] = np.minimum(ends[:, 1], np.where(is_count, rows["population"], np.inf))
        result = assemble(
            rows,
            method=method,
            area=self.model.area,
            kinds={indicator.name: indicator.kind for indicator in indicators},
            se_includes=se_includes if replicates is not None else "",
            se_omits=se_omits
            if replicates is not None
            else "Everything: no errors were asked for.",
            model=summary or self.model.summary,
            details={
                **(self.model.details if details is None else details),
                "covariate_means": self._covariate_means(prediction.covariate_sums),
            },
            replicates=replicates,
            hierarchy=levels.hierarchy,
            pseudo_census=self._pseudo_census(prediction.poor),
        )
        if labels := self.run.census.area_labels:
            by_code = {code_text(number): label for number, label in labels.items()}
            result = with_provenance(result, value_labels={self.model.area: by_code})
        return with_provenance(result, inputs={"census": self.fingerprint.result()})

    def _covariate_means(self, sums: np.ndarray) -> pd.DataFrame:
        people = self.run.levels.people[: len(sums)]
        means = sums / people[:, None]
        return covariate_means(self.run.census.areas, people, means, self.model.design.names)

    def _sampled_rows(self) -> np.ndarray:
        """Survey rows in each group; blank for a grouping that the survey does not record."""
        levels, in_census = self.run.levels, self.areas.in_census[self.model.sample.area]
        by_area = np.bincount(in_census[in_census >= 0], minlength=len(self.run.census.areas))
        counts: list[Any] = []
        for level, codes in levels.groups.groupby("level", sort=False)["area"]:
            if level == NATIONAL:
                counts.append([by_area.sum()])
            elif level in levels.hierarchy:
                group = pd.Index(codes).get_indexer(levels.hierarchy[level])
                counts.append(np.bincount(group, by_area))
            else:
                survey = self.model.survey.data[in_census >= 0]
                counts.append(_count_in_groups(survey, level, codes.tolist()))
        return np.concatenate(counts)

    def _pseudo_census(self, poor: np.ndarray | None) -> PseudoCensus | None:
        if poor is None:
            return None
        census, reading = self.run.census, self.run.census.reading
        columns = list(dict.fromkeys([reading.area, *reading.levels, *reading.class_columns]))
        cells = census.class_codes[columns].assign(population=census.class_people)
        if reading.part and reading.part not in columns:
            merged = cells.groupby(columns, sort=False)
            poor = pd.DataFrame(poor.T).groupby(merged.ngroup()).sum().to_numpy().T
            cells = merged.sum().reset_index()
        return PseudoCensus(reading.area, reading.levels, reading.class_columns, cells, poor)


def _count_in_groups(survey: pd.DataFrame, level: str, codes: list[str]) -> np.ndarray:
    if not has_column(survey.columns, level):
        return np.full(len(codes), np.nan)
    # The model has no need of this column, so a blank in it must not stop the run.
    answered = as_text(survey[find_column(survey.columns, level, "the survey")]) != ""
    if not answered.any():
        return np.full(len(codes), np.nan)
    if not answered.all():
        note(f"For '{level}', n leaves out {counted((~answered).sum(), 'survey row')} with none.")
    index, own = factorize(survey[answered], level, "the survey")
    position = match_codes(
        own,
        codes,
        column=level,
        source="the survey",
        reference_source="the census",
        labels=value_labels(survey, level),
    )
    return np.bincount(position[index], minlength=len(codes))


def cluster_reading(
    census: Census, has_cluster_effects: bool, needed: bool, households_per_cluster: int | None
) -> dict[str, Any]:
    """How the census's clusters are known. Simulating cluster effects is impossible without."""
    if households_per_cluster is None:
        if has_cluster_effects and needed and not census.cluster:
            raise SaekitError(
                "The model has cluster effects, but the census's clusters are unknown, and the "
                "errors depend on how many each area has. Name the column, as in Census(..., "
                "cluster='ea'). If there is none, pass households_per_cluster (the usual size of "
                "an enumeration area, such as 100), or fit the model with effects='area'."
            )
        return {"cluster": census.cluster if has_cluster_effects else None}
    if census.cluster or not has_cluster_effects:
        raise SaekitError(
            "households_per_cluster is for a model with cluster effects and a census without "
            "cluster codes. Leave it out."
        )
    count = whole_number("households_per_cluster", households_per_cluster, 1)
    note(f"The errors assume census clusters of {counted(count, 'household')} each.")
    return {"households_per_cluster": count}


@contextmanager
def mapping(
    model: NestedErrorModel,
    census: Any,
    indicators: Sequence[Indicator],
    *,
    levels: str | Sequence[str] | None,
    survey_only_areas: str,
    seed: int,
    executor: Any,
    progress: bool,
    pseudo_census: str | Sequence[str] | None = None,
    more_rows: Any = None,
    **reading_options: Any,
) -> Iterator[Mapped]:
    """Read the census for this model and match its areas to the survey's.

    ``more_rows`` may wrap the census's chunks, given them and the `Reading`.
    """
    census, sample = as_census(census), model.sample
    choose("survey_only_areas", survey_only_areas, ("error", "fit"))
    _say_what_is_counted(model, census)
    welfare = numbers(model.survey.data, model.design.formula.response, "the survey")
    warn_of_implausible_lines(indicators, welfare, model.survey.data)
    _warn_of_skew(model, indicators)
    warn_of_bias(model, counts_people=bool(census.size))
    lines = dict.fromkeys(one.line for one in indicators if isinstance(one.line, str))
    z_centre = np.zeros(0) if sample.z is None else _round_centre(sample.z)
    reading = Reading(
        model.design,
        model.variance_design,
        Encoding(_round_centre(sample.x), z_centre, tuple(lines)),
        model.area,
        levels=tuple(as_list(levels)),
        class_columns=tuple(as_list(pseudo_census)),
        size=census.size,
        **reading_options,
    )
    stored = reading if more_rows is None else replace(reading, link=None)
    chunks = census.chunks(stored.columns, area=model.area)
    opening = open_run(
        reading,
        chunks if more_rows is None else more_rows(chunks, reading),
        census.rows,
        indicators=indicators,
        transform=model.transform,
        seed=whole_number("seed", seed),
        executor=executor,
        progress=progress,
    )
    # Hashing a large DataFrame takes nearly as long as reading it, so the two go side by side.
    helper = ThreadPoolExecutor(1)
    fingerprint = helper.submit(lambda: census.fingerprint)
    with helper, opening as run:
        for text in census.notes:
            note(text)
        labels = value_labels(model.survey.data, model.area)
        areas = match_areas(sample, run.census, labels, survey_only_areas == "fit")
        compare_ranges(sample, run.census, areas)
        _warn_of_census_lines(run, welfare)
        yield Mapped(model, census, run, areas, fingerprint)


def _round_centre(matrix: np.ndarray) -> np.ndarray:
    """A middle value of each column. Being one of its values, it leaves whole numbers exact."""
    return np.quantile(matrix, 0.5, axis=0, method="lower")


def _warn_of_census_lines(run: Run, welfare: np.ndarray) -> None:
    """The census's own lines are the ones used. Each column gets the benefit of the doubt."""
    ranges = run.census.line_ranges
    kindest = {name: np.clip(np.median(welfare), *ends) for name, ends in ranges.items()}
    by_column = [indicator for indicator in run.indicators if indicator.line in ranges]
    warn_of_implausible_lines(by_column, welfare, pd.DataFrame(kindest, range(len(welfare))))


def _warn_of_skew(model: NestedErrorModel, indicators: Sequence[Indicator]) -> None:
    """Only the mean of an untransformed outcome is safe from a badly chosen scale."""
    untransformed = model.transform.kind == "identity"
    if untransformed and all(one.base in ("mean", "total") for one in indicators):
        return
    skewness = model.summary.statistics.get("household_skewness", 0.0)
    if abs(skewness) > GROSS_SKEWNESS:
        remedy = (
            "For incomes, fit the model with transform='log'."
            if untransformed
            else "Look for outliers, such as incomes of 0 that were set to 1, or fit the model "
            "with transform='log_shift' and no shift of your own."
        )
        warn(
            f"The model's household residuals are very skewed ({skewness:.1f}, against 0 for a "
            f"normal law), which can bias these estimates badly. {remedy}"
        )


def _say_what_is_counted(model: NestedErrorModel, census: Census) -> None:
    if census.size:
        note(f"Rates and means count people: each census row counts as its '{census.size}'.")
    elif model.survey.size:
        warn(
            f"The survey counts people (size='{model.survey.size}') but the census has no size, so "
            "these estimates count each census row once. To count people, give Census its size."
        )
    else:
        note("Rates and means count each census row once, since the census has no size column.")
