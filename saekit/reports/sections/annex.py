"""The technical annex's sections, for whoever must check or repeat the work."""

import json
import platform
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

import saekit
from saekit.diagnostics.area_influence import census_means
from saekit.diagnostics.covariate_balance import judged
from saekit.diagnostics.validation import Validation, validate
from saekit.errors import collect_notes, listing, warn
from saekit.inputs.codes import NATIONAL
from saekit.plot import precision as charts
from saekit.plot.shapes import base_map
from saekit.plot.shown import select
from saekit.reports.sections import blocks, tables
from saekit.reports.sections.blocks import NOTHING, Column, Section, paragraph, tag
from saekit.reports.sections.bulletin import release_rule
from saekit.reports.sections.content import Content
from saekit.reports.sections.wording import significant

VERDICT_TONES = {"fail": "sae-bad", "warn": "sae-warn", "pass": "sae-good", "skipped": "sae-muted"}
MOST_COMPARED = 40
LIBRARIES = ("numpy", "scipy", "pandas", "statsmodels")


def _section(content: Content, topic: str, *parts: str) -> Section:
    return Section(blocks.together(tag("h2", content.say(f"annex.{topic}")), *parts))


def _per_level(content: Content, indicator: str) -> dict[str, pd.DataFrame]:
    levels = content.estimates.levels
    return {content.locale.level(level): content.rows(indicator, level) for level in levels}


def _summary(content: Content, phrase: str, values: list[Any], show: Any = None) -> Column | None:
    """A column of figures; none if all are unknown."""
    if pd.isna(values).all():
        return None
    cells = [(show or content.locale.number)(value) for value in values]
    return Column(content.say(phrase), cells, number=True)


def data(content: Content, indicator: str) -> Section:
    levels = _per_level(content, indicator)
    samples = [rows["n"].astype(float) for rows in levels.values()]
    people = [rows["population"] for rows in levels.values()]
    sampled = [n[n > 0] for n in samples]
    counts = [(n > 0).sum() if n.notna().any() else np.nan for n in samples]
    columns = [
        Column(content.say("column.level"), list(levels)),
        _summary(content, "annex.areas", [len(n) for n in samples]),
        _summary(content, "annex.sampled", counts),
        _summary(content, "annex.records", [n.sum(min_count=1) for n in samples]),
        _summary(content, "annex.median_sample", [n.median() for n in sampled]),
        _summary(content, "column.population", [each.sum(min_count=1) for each in people]),
        _summary(content, "annex.median_population", [each.median() for each in people]),
    ]
    about = paragraph(content.say("annex.data_about"))
    return _section(content, "data", about, blocks.table(columns))


def covariates(content: Content) -> Section:
    details, model = content.given.details, content.given.model
    if model is None or "survey_covariates" not in details or "covariate_means" not in details:
        return Section(NOTHING)
    if len(details["covariate_means"]) < len(content.given.hierarchy):
        return _section(content, "covariates", paragraph(content.say("annex.covariates_withheld")))
    _, slopes, means, people, _ = census_means(content.given, None)
    survey = details["survey_covariates"].set_index("term").loc[slopes.index]
    survey = survey.rename(columns={"mean": "survey", "se": "survey_se", "sd": "survey_sd"})
    # Judged as validate judges them, so that the two sections agree.
    found = judged(
        survey.assign(census=people @ means / people.sum(), census_sd=np.nan, category=""),
        df=model.statistics.get("clusters", model.statistics.get("n", np.inf)) - 1,
    )

    def figures(phrase: str, column: str, decimals: int | None = None) -> Column | None:
        def show(value: float) -> str:
            if decimals is None:
                return significant(value, content.locale, 3)
            return content.locale.number(value, decimals)

        return _summary(content, phrase, found[column].tolist(), show)

    marked = found["finding"] != "similar"
    columns = [
        Column(content.say("annex.term"), list(found.index)),
        figures("annex.survey", "survey"),
        figures("column.se", "survey_se"),
        figures("annex.census", "census"),
        figures("annex.gap_errors", "z", 1),
        figures("annex.gap_sd", "standardised_difference", 2),
        Column(
            content.say("annex.verdict"),
            [content.say("annex.differs" if mark else "annex.agrees") for mark in marked],
            tones=["sae-bad" if mark else "" for mark in marked],
        ),
    ]
    about = paragraph(content.say("annex.covariates_about"))
    return _section(content, "covariates", about, blocks.table(columns))


def checks(content: Content, validation: Validation | None) -> Section:
    partial = "" if validation else _without_withheld(content)
    if validation is None:
        boundaries = content.boundaries if content.area in content.mapped_levels else None
        validation = validate(
            content.given, content.direct, boundaries=boundaries, indicator=content.lead
        )
    found = validation.table
    if failed := found.loc[found["verdict"] == "fail", "check"].tolist():
        warn(
            f"The estimates fail validation on {listing(failed)}. Read the annex before publishing."
        )
    counts = {name: int((found["verdict"] == name).sum()) for name in VERDICT_TONES}
    found = found.sort_values(
        "verdict", key=lambda v: v.map(list(VERDICT_TONES).index), kind="stable"
    )
    columns = [
        Column(
            content.say("annex.check"), [name[:1].upper() + name[1:] for name in found["check"]]
        ),
        Column(
            content.say("annex.verdict"),
            [content.say(f"annex.{verdict}") for verdict in found["verdict"]],
            tones=[VERDICT_TONES[verdict] for verdict in found["verdict"]],
        ),
        Column(content.say("annex.detail"), found["detail"].tolist()),
    ]
    about = paragraph(content.say("annex.checks_about", **counts), partial)
    return _section(content, "checks", about, blocks.table(columns))


def _without_withheld(content: Content) -> str:
    return content.say("annex.without_withheld") if content.estimates.withheld.any() else ""


def _direct_rows(content: Content, indicator: str, level: str) -> pd.DataFrame:
    """The direct estimates that have a released small area estimate beside them."""
    rows = content.direct_rows(indicator, level)
    rows = rows[~rows["n"].isin([1])]  # such an estimate is one household's own value
    released = content.rows(indicator, level).dropna(subset="estimate")
    return rows[rows.index.isin(released.index) & rows["estimate"].notna()]


def against_direct(content: Content, indicator: str) -> Section:
    direct = content.direct
    if direct is None or indicator not in direct.indicators:
        return Section(NOTHING)
    shared = [level for level in content.estimates.levels if level in direct.levels]
    parts = []
    if len(shared) and direct.select(indicator, shared[0])["estimate"].count() > 2:
        options: dict[str, Any] = {"indicator": indicator, "level": shared[0]}
        chart = charts.against_direct(content.estimates, direct, phrases=content.locale, **options)
        parts.append(blocks.figure(chart, _without_withheld(content)))
    few = [
        level
        for level in shared[::-1]
        if level != NATIONAL and 0 < len(_direct_rows(content, indicator, level)) <= MOST_COMPARED
    ]
    parts.append(_beside_direct(content, indicator, [*few[:1], NATIONAL]))
    about = paragraph(content.say("annex.against_direct_about"))
    return _section(content, "against_direct", about, *parts)


def _beside_direct(content: Content, indicator: str, levels: list[str]) -> Markup:
    survey = [_direct_rows(content, indicator, level) for level in levels]
    model = [
        content.rows(indicator, level).loc[rows.index]
        for level, rows in zip(levels, survey, strict=True)
    ]
    if not sum(map(len, survey)):
        return NOTHING
    columns: list[Column | None] = [
        Column(content.locale.level(levels[0]), pd.concat(model)["name"].tolist())
    ]
    for phrase, rows in (("figure.model", pd.concat(model)), ("figure.direct", pd.concat(survey))):
        values = [content.value(value, indicator) for value in rows["estimate"]]
        limits = tables.Columns(content, rows, indicator, levels[0]).interval()
        columns += [Column(content.say(phrase), values, number=True), limits]
    return blocks.table(columns, tables.caption(content, indicator, levels[0]))


def precision(content: Content, indicator: str) -> Section:
    levels = _per_level(content, indicator)
    cvs = [rows["cv"].dropna() for rows in levels.values()]
    percent = content.locale.percent
    columns = [
        Column(content.say("column.level"), list(levels)),
        _summary(content, "annex.median_cv", [cv.median() for cv in cvs], percent),
        _summary(content, "annex.largest_cv", [cv.max() for cv in cvs], percent),
    ]
    grades = [[content.grade(row) for row in rows.itertuples()] for rows in levels.values()]
    order = ["reliable", "caution", "unreliable", "not estimable", "withheld"]
    for grade in [*map(content.locale.quality, order), content.say("map.no_data")]:
        if any(grade in each for each in grades):
            counts = [content.locale.number(each.count(grade)) for each in grades]
            columns.append(Column(grade, counts, number=True))
    chart = NOTHING
    if len(cvs[0]) > 2:
        direct = content.direct if len(content.direct_rows(indicator, content.area)) else None
        drawn = charts.cv_distribution(
            content.estimates, direct, indicator=indicator, phrases=content.locale
        )
        caution = content.say("annex.direct_cvs") if direct else ""
        chart = blocks.figure(drawn, caution, _without_withheld(content))
    table = blocks.table(columns, content.locale.indicator(indicator))
    return _section(content, "precision", release_rule(content), table, chart)


def errors(content: Content) -> Section:
    provenance = content.estimates.provenance
    pairs = []
    for key in ("se_includes", "se_omits"):
        text = str(provenance.get(key) or "").rstrip(".")
        pairs.append((content.say(f"workbook.{key}"), text and f"{text[0].upper()}{text[1:]}."))
    basis = "annex.by_intervals" if content.estimates.replicates is None else "annex.by_replicates"
    comparing = f"{content.say(basis)} {content.say('annex.many_comparisons')}"
    pairs.append((content.say("annex.comparisons"), comparing))
    return _section(content, "errors", blocks.terms(pairs))


def notes(content: Content) -> Section:
    with collect_notes() as about_maps:
        for level in content.mapped_levels[:1]:
            base_map(content.estimates, content.boundaries, select(content.estimates, None, level))
    from_reading = [] if content.boundaries is None else content.boundaries.attrs.get("notes", [])
    from_direct = content.direct.notes if content.direct else []
    own = dict.fromkeys([*content.estimates.notes, *from_reading, *about_maps])
    others = [
        content.say("annex.direct_note", note=text) for text in from_direct if text not in own
    ]
    listed = blocks.points([*own, *others])
    return _section(content, "notes", listed or paragraph(content.say("annex.no_notes")))


def reproduction(content: Content) -> Section:
    record = content.estimates.provenance
    settings = dict(_flatten({**record, "release": vars(content.estimates.rule)}))
    software = [f"saekit {saekit.__version__}", f"Python {platform.python_version()}"]
    software += [f"{library} {version(library)}" for library in LIBRARIES]
    columns = [
        Column(content.say("annex.setting"), list(settings)),
        Column(content.say("annex.value"), [tag("code", value) for value in settings.values()]),
    ]
    return _section(
        content,
        "reproduction",
        paragraph(content.say("annex.reproduction_about")),
        blocks.table(columns),
        blocks.note(content.say("annex.software", software=", ".join(software))),
    )


def _flatten(record: Mapping[str, Any], path: tuple[str, ...] = ()) -> Iterator[tuple[str, str]]:
    """Each setting under its full name. Those left unset are skipped."""
    for key, value in record.items():
        here = path if key in ("options", "input_options") else (*path, key)
        if isinstance(value, Mapping):
            yield from _flatten(value, here)
        elif value is not None and not key.startswith("se_"):
            text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            yield " › ".join(here), text
