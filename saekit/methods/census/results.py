"""Laying predictions over a census out as `Estimates`, and setting the survey beside them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from saekit.core.assembly import assemble
from saekit.core.codes import NATIONAL, as_text, code_text, factorize, match_codes
from saekit.core.columns import find_column, has_column, numbers, value_labels
from saekit.core.estimates import KEYS, Detail, Estimates, ModelSummary
from saekit.core.indicators import Line
from saekit.core.intervals import Scale
from saekit.core.messages import SaekitError, counted, note, silently, warn
from saekit.core.origin import with_provenance
from saekit.core.pseudo_census import PseudoCensus
from saekit.core.resampling import random_stream
from saekit.methods.area_level.prediction import covariate_means
from saekit.methods.census.country import Country
from saekit.methods.census.engine.expectation import household_means
from saekit.methods.census.engine.households import Measures
from saekit.methods.census.scenario import Scenario
from saekit.methods.direct.variance import Sampling
from saekit.methods.nested.model import NestedErrorModel


def as_estimates(
    country: Country,
    estimate: Mapping[str, np.ndarray],
    errors: Mapping[str, np.ndarray] | None,
    *,
    method: str,
    se_includes: Sequence[str],
    se_omits: Sequence[str],
    summary: ModelSummary,
    details: Mapping[str, pd.DataFrame],
    scale: Scale = "plain",
    replicates: Mapping[str, np.ndarray] | None = None,
    poor: np.ndarray | None = None,
    exact: np.ndarray | None = None,
    sampling: Mapping[str, np.ndarray] | None = None,
) -> Estimates:
    """The result by level, then area, then indicator, from each indicator's values by group.

    ``errors`` has a column for each replicate; their mean square is the MSE. That is an average
    over areas like this one, and so goes with a plain interval: on the logit scale, intervals
    for gap and severity cover less often than they should. ``sampling`` is the variance that comes
    from the census being a sample.
    """
    levels, indicators, area = country.levels, country.indicators, country.model.area

    def by_row(values: Mapping[str, np.ndarray]) -> np.ndarray:
        stacked = np.stack([values[one.name] for one in indicators], axis=1)
        return stacked.reshape(len(levels) * len(indicators), -1)

    groups = levels.keys.assign(n=_sampled_rows(country), population=levels.population)
    rows = groups.assign(exact=False if exact is None else exact)
    rows = rows.loc[rows.index.repeat(len(indicators))].reset_index(drop=True)
    rows["indicator"] = [one.name for one in indicators] * len(groups)
    is_count = np.tile([one.kind == "count" for one in indicators], len(groups))
    rows["ceiling"] = rows["population"].where(is_count)
    rows["floor"] = 0.0 if scale == "lognormal" else np.nan
    rows["estimate"], rows["se"], draws = by_row(estimate), np.nan, None
    if errors is None:
        se_includes, se_omits = [], ["everything"]
    else:
        departures = by_row(errors)
        departures[rows["exact"]] = 0
        rows["se"] = np.sqrt(np.mean(departures**2, axis=1))
        draws = by_row(estimate) - departures if replicates is None else by_row(replicates)
    if country.census.sampling:
        assert sampling is not None, "a census sample needs its sampling variance"
        # A Gini or median has none of its own: its simulated errors hold it already.
        variance = {
            one.name: sampling.get(one.name, np.full(len(levels), -1.0)) for one in indicators
        }
        own = by_row(variance)[:, 0]
        parts = rows[KEYS].assign(model_se=rows["se"], census_se=np.sqrt(np.maximum(own, 0)))
        details = {**details, "census_sampling": parts[~(own < 0)].reset_index(drop=True)}
        if draws is not None:
            rows["se"] = np.hypot(rows["se"], parts["census_se"])
            draws = draws + by_row(_sampling_noise(country, variance, draws.shape[1]))
            se_includes = ["census_sampling", *se_includes]
    means = covariate_means(
        country.census.areas,
        country.area_people,
        country.covariate_means,
        country.model.design.names,
    )
    result = assemble(
        rows,
        method=method,
        area=area,
        indicators=indicators,
        scale=scale,
        se_includes=se_includes,
        se_omits=se_omits,
        model=summary,
        details={Detail.COVARIATE_MEANS: means, **details},
        replicates=draws,
        hierarchy=country.hierarchy,
        pseudo_census=None if poor is None else _pseudo_census(country, poor),
    )
    labels = {
        level: {code_text(number): label for number, label in own.items()}
        for level, own in country.census.labels.items()
        if own and level in result.levels
    }
    if labels:
        result = with_provenance(result, value_labels=labels)
    return with_provenance(result, inputs={"census": country.fingerprint.result()})


def _sampling_noise(
    country: Country, variance: Mapping[str, np.ndarray], count: int
) -> dict[str, np.ndarray]:
    """Normal errors with each area's sampling variance, added up to the other groups."""
    area, people = country.levels.group_of(country.model.area), country.area_people
    normals = random_stream(country.seed, "census sample").standard_normal((len(people), count))
    noise = {}
    for one in country.indicators:
        sd = np.sqrt(np.fmax(variance[one.name][: len(people)], 0)) / (people if one.summed else 1)
        by_cell = (sd[area] * country.census.cell_people)[:, None] * normals[area]
        noise[one.name] = country.from_sums(one, by_cell)
    return noise


def warn_without_areas(model: Any) -> list[str]:
    """Warn of a model with no area effect, and give the clause for what its errors omit."""
    if model.effects != "cluster":
        return []
    warn(
        "The model has no area effect, so these errors assume that areas differ only through "
        "their covariates, and are too small otherwise. Refit with the default effects.",
        code="no_area_effect",
    )
    return ["any_area_effect"]


def welfare_check(
    country: Country, model: NestedErrorModel, believed: Scenario
) -> dict[str, pd.DataFrame]:
    """`survey_check` of the poverty measures that a welfare model predicts.

    Each household is predicted as one of another cluster in its area, as most of the census is.
    """
    sample, data = model.sample, model.survey.data
    area = country.areas.in_census[sample.area]
    mu = sample.x @ believed.betas + believed.area_mean[area]
    unknown = believed.area_variance[area] + believed.cluster_variance[area]
    sd, bands = believed.spread.sd(sample.x, sample.z), believed.bands
    band = None if bands is None else bands.of(sample.x.dot)
    welfare, pairs = numbers(data, model.design.formula.response, "the survey"), {}
    for one in country.indicators:
        if one.base not in ("headcount", "gap"):
            continue
        try:
            line = np.broadcast_to(np.asarray(one.lines(data, "the survey")), len(welfare))
        except SaekitError:
            continue  # the map needs only the census's lines
        if model.transform.kind != "identity" and line.min() + model.transform.shift <= 0:
            continue
        measures = Measures.needed_for([one], model.transform)
        lines: dict[Line, np.ndarray] = {str(one.line): line}
        expected = household_means(believed, measures, mu, unknown, sd, band, lines)
        pairs[one.name] = expected[-1][:, 0], one.values(welfare, line)
    return survey_check(country, pairs)


def survey_check(
    country: Country, pairs: Mapping[str, tuple[np.ndarray, np.ndarray]]
) -> dict[str, pd.DataFrame]:
    """The detail that compares the model with the survey, household by household.

    ``pairs`` has the surveyed households' predicted and observed values, by indicator. Most of the
    sampling noise cancels in their mean ``difference``, so it shows a bias that the gap between
    the model's estimate and the direct one would hide.
    """
    survey, cluster = country.model.survey, country.model.sample.cluster
    people = survey.sizes if country.source.size else np.ones(len(cluster))
    units = cluster if survey.cluster else np.arange(len(cluster))
    try:
        with silently():
            sampling = Sampling(survey)
    except SaekitError:
        return {}  # a design with no variance, as with a lonely PSU, does not stop a model
    tables = []
    for level in country.levels.names:
        if (group := _groups_of_survey(country, level)) is None:
            continue
        keys, inside = country.levels.only(level).keys, group >= 0
        visits = np.unique(units[inside] * len(keys) + group[inside]) % len(keys)
        counts = {"n": group[inside], "n_clusters": visits}
        counts = {name: np.bincount(each, minlength=len(keys)) for name, each in counts.items()}
        for name, (predicted, observed) in pairs.items():
            table = keys.assign(indicator=name, **counts)
            for column, values in (("predicted", predicted), ("difference", predicted - observed)):
                top, bottom = values * people * inside, people * inside
                with silently():
                    table[column], error = sampling.ratios(top, bottom, group * inside, len(keys))
            table["se"] = np.where(table["n_clusters"] > 1, np.sqrt(error.variance()), np.nan)
            tables.append(table[table["n"] > 0])
    return {Detail.SURVEY_CHECK: pd.concat(tables, ignore_index=True)} if tables else {}


def _sampled_rows(country: Country) -> np.ndarray:
    """Survey rows in each group; blank for a grouping that the survey does not record."""
    counts = []
    for level in country.levels.names:
        group, size = _groups_of_survey(country, level), int((country.levels.level == level).sum())
        counts.append(
            np.full(size, np.nan) if group is None else np.bincount(group + 1, None, size + 1)[1:]
        )
    return np.concatenate(counts)


def _groups_of_survey(country: Country, level: str) -> np.ndarray | None:
    """Each survey row's position among a level's groups, or -1; None if the survey cannot say."""
    area = country.areas.in_census[country.model.sample.area]
    if level == NATIONAL or level in country.hierarchy:
        return np.where(area >= 0, country.group_of_area(level)[area], -1)
    survey = country.model.survey.data
    if not has_column(survey.columns, level):
        return None
    # The model has no need of this column, so a blank in it must not stop the run.
    blank = np.asarray(as_text(survey[find_column(survey.columns, level, "the survey")]) == "")
    known = (area >= 0) & ~blank
    if not known.any():
        return None
    if rows := int(((area >= 0) & blank).sum()):
        note(
            f"For '{level}', n leaves out {counted(rows, 'survey row')} with none.",
            code="level_blank_in_survey",
            level=level,
            count=rows,
        )
    index, own = factorize(survey[known], level, "the survey")
    group = np.full(len(survey), -1)
    group[known] = match_codes(
        own,
        country.levels.only(level).code,
        column=level,
        source="the survey",
        reference_source="the census",
        labels=value_labels(survey, level),
        reference_labels=country.census.labels[level],
    )[index]
    return group


def _pseudo_census(country: Country, poor: np.ndarray) -> PseudoCensus:
    census, reading = country.census, country.census.reading
    columns = list(dict.fromkeys([reading.area, *reading.levels, *reading.class_columns]))
    cells = census.class_codes[columns].assign(population=census.class_people)
    if reading.part and reading.part not in columns:
        merged = cells.groupby(columns, sort=False)
        poor = pd.DataFrame(poor.T).groupby(merged.ngroup()).sum().to_numpy().T
        cells = merged.sum().reset_index()
    return PseudoCensus(reading.area, reading.levels, reading.class_columns, cells, poor)
