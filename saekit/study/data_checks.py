"""Listing the faults of a study's data one by one, where an estimator stops at the first."""

import copy
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from saekit.core.codes import as_text, factorize, match_codes, unique_codes
from saekit.core.columns import as_list, find_column, has_column, numbers, value_labels
from saekit.core.formula import Design, Formula, check_rank, parse_formula
from saekit.core.hierarchy import hierarchy
from saekit.core.indicators import resolve_indicators
from saekit.core.messages import SaekitError, silently, warn
from saekit.core.runtime import progress_bar
from saekit.data.census import Census
from saekit.data.preparation.table import stacked
from saekit.data.survey import Survey
from saekit.plot._shapes import report_unmatched
from saekit.study.document import Study
from saekit.study.inputs import Inputs
from saekit.study.methods import Method

SOURCES = {"survey": "the survey", "census": "the census", "table": "the table of areas"}
# The keys of [estimate] whose values are columns.
_IN_SURVEY = ("outcome", "denominator", "link", "household", "by", "classes", "controls", "measure")
_IN_CENSUS = ("link", "household", "by", "pseudo_census")
_NUMBERS_IN_TABLE = ("population", "variance", "se", "df", "n", "n_effective", "clusters")
_IN_TABLE = (*_NUMBERS_IN_TABLE, "broad_area", "area_totals", "births", "deaths")

Place = tuple[str, str]


@dataclass
class _Needs:
    """For each file, the columns that the study names and the keys that name them."""

    columns: dict[str, dict[str, Place]] = field(default_factory=lambda: defaultdict(dict))
    formula: Formula | None = None
    lines: list[str] = field(default_factory=list)

    def add(self, file: str, names: Iterable[str], place: Place) -> None:
        for name in names:
            self.columns[file].setdefault(name, place)


def list_data_faults(study: Study, method: Method, inputs: Inputs) -> None:
    """Record in the study all that is wrong with its files' columns, values and codes."""
    needs, area = _needs(study, method), study["areas"].get("area")
    survey, designs, known = None, [], None
    if method.takes("poverty_line") and ("estimate", "poverty_line") not in study.faulty:
        with study.noting("estimate"):
            # Whether a line may be negative is for the estimator to say, in the rehearsal.
            asked = (study["estimate"].get(name) for name in ("indicators", "poverty_line"))
            resolve_indicators(*asked, signed=True)
    if inputs.survey is not None:
        present = _present(study, needs, "survey", inputs.survey.data.columns)
        survey = _complete_rows(study, inputs.survey, present)
        _check_lonely_psus(study, method, inputs.survey)
        designs = _check_survey_values(study, method, survey, needs)
    if inputs.census is not None:
        present = _present(study, needs, "census", inputs.census.columns)
        with study.noting("census"):
            known = _check_census(study, inputs.census, present, designs, needs.lines)
    if inputs.table is not None:
        _present(study, needs, "table", inputs.table.columns)
        known = _check_table(study, method, inputs.table, needs.formula)
    if area is None:
        return
    if known is not None and has_column(known.columns, area):
        source = SOURCES["table" if inputs.census is None else "census"]
        _check_codes(study, known, source, inputs.survey)
    elif survey is not None and "census" not in study:
        known = survey.data
    if known is not None and inputs.boundaries is not None:
        with study.noting("areas", "boundaries"):
            _check_shapes([area, *as_list(study["areas"].get("levels"))], known, inputs.boundaries)


def _needs(study: Study, method: Method) -> _Needs:
    needs, options, areas = _Needs(), study["estimate"], study["areas"]
    frame = "census" if method.takes("census") else "table" if "census" in study else "survey"
    if method.takes("area", "model"):
        for name in ("area", "levels"):
            needs.add(frame, as_list(areas.get(name)), ("areas", name))
    if method.takes("model", "census", "direct"):
        needs.add("survey", as_list(areas.get("area")), ("areas", "area"))
    for file, keys in (("survey", _IN_SURVEY), ("census", _IN_CENSUS), ("table", _IN_TABLE)):
        for name in keys:
            if isinstance(options.get(name), str | list):
                needs.add(file, as_list(options[name]), ("estimate", name))
    needs.add(
        "survey" if "survey" in study else "table",
        as_list(options.get("time")),
        ("estimate", "time"),
    )
    for name in ("covariate_variance", "covariate_se"):
        needs.add("table", options.get(name, {}).values(), ("estimate", name))
    line = options.get("poverty_line")
    lines = line.values() if isinstance(line, dict) else line if isinstance(line, list) else [line]
    needs.lines = [line for line in lines if isinstance(line, str)]
    holder = "census" if method.takes("census") else "survey"
    for file in {holder, "survey" if method.traits.of_rates else holder}:
        needs.add(file, needs.lines, ("estimate", "poverty_line"))
    for name in ("formula", "variance_formula"):
        for text in as_list(options.get(name)):
            with study.noting("estimate", name):
                formula = parse_formula(text, response=name == "formula")
                needs.formula = formula if name == "formula" else needs.formula
                _add_formula(needs, study, method, formula, ("estimate", name))
    return needs


def _add_formula(
    needs: _Needs, study: Study, method: Method, formula: Formula, place: Place
) -> None:
    response = [formula.response] if formula.response else []
    if method.models_households:
        needs.add("survey", [*response, *formula.columns], place)
        needs.add("census", formula.columns, place)
    else:
        # The survey's dates serve a table that has one row for each area.
        columns = [name for name in formula.columns if name != study["estimate"].get("time")]
        needs.add("table", [*([] if "survey" in study else response), *columns], place)


def _present(study: Study, needs: _Needs, file: str, columns: Any) -> list[str]:
    present = []
    for name, place in needs.columns[file].items():
        with study.noting(*place):
            find_column(columns, name, SOURCES[file])
            present.append(name)
    return present


def _area_among(study: Study, columns: Iterable[str]) -> str | None:
    area = study["areas"].get("area")
    return area if area and has_column(columns, area) else None


def _complete_rows(study: Study, survey: Survey, columns: list[str]) -> Survey:
    with study.noting("survey"):
        return survey.complete(columns, area=_area_among(study, columns))
    lenient = copy.copy(survey)
    lenient.missing = "drop"
    filled = [c for c in columns if survey.data[find_column(survey.data, c, "")].notna().any()]
    with silently(), suppress(SaekitError):
        return lenient.complete(filled)
    return survey


def _check_lonely_psus(study: Study, method: Method, survey: Survey) -> None:
    """They stop a method that rests on the design, and elsewhere only the comparison."""
    try:
        survey.design.require_variance()
    except SaekitError as error:
        if method.models_households:
            warn(str(error))
        else:
            study.fault("survey", "strata", str(error))


def _check_survey_values(
    study: Study, method: Method, survey: Survey, needs: _Needs
) -> list[Design]:
    """Check the outcome and the covariates; return the encoding of each sound covariate."""
    options, frame, formula = study["estimate"], survey.data, needs.formula
    if formula is None or not method.models_households:
        outcome = options.get("outcome", "")
        if method.takes("poverty_line", "direct") and has_column(frame.columns, outcome):
            with study.noting("estimate", "outcome"):
                numbers(frame, outcome, SOURCES["survey"], allow_missing=True)
        return []
    if has_column(frame.columns, formula.response):
        with study.noting("estimate"):
            _check_response(options, frame, formula.response)
    return _check_covariates(
        study, formula, frame, SOURCES["survey"], may_repeat=method.traits.of_rates
    )


def _check_response(options: dict[str, Any], frame: pd.DataFrame, response: str) -> None:
    from saekit.methods.nested.transforms import require_positive

    values = numbers(frame, response, SOURCES["survey"], allow_missing=True)
    transform, shift = options.get("transform"), options.get("shift")
    if transform in ("log", "box_cox") or (transform == "log_shift" and shift is not None):
        require_positive(values, shift or 0.0, response, transform)


def _check_covariates(
    study: Study, formula: Formula, frame: pd.DataFrame, source: str, *, may_repeat: bool = False
) -> list[Design]:
    designs = {}
    for factor in {one.text: one for term in formula.factors for one in term}.values():
        if all(has_column(frame.columns, name) for name in factor.columns):
            with study.noting("estimate", "formula"):
                design = Design.learn(parse_formula(factor.text, response=False), frame, source)
                design.matrix(frame, source)
                designs[factor.text] = design
    sound = [
        text
        for text, term in zip(formula.terms, formula.factors, strict=True)
        if all(factor.text in designs for factor in term)
    ]
    if sound:
        with study.noting("estimate", "formula"):
            whole = Design.learn(formula.with_terms(sound), frame, source)
            if not may_repeat:
                check_rank(whole.matrix(frame, source), whole.names, source)
    return list(designs.values())


def _check_census(
    study: Study, census: Census, columns: list[str], designs: list[Design], lines: list[str]
) -> pd.DataFrame | None:
    """Read the census through, and return the combinations of its areas and levels."""
    source, area = SOURCES["census"], _area_among(study, columns)
    codes = [name for name in [area, *as_list(study["areas"].get("levels"))] if name in columns]
    positive = [name for name in lines if name in columns] + as_list(census.size)
    positive += as_list(census.weight)
    designs = [design for design in designs if set(design.columns) <= set(columns)]
    columns = list(dict.fromkeys([*columns, *as_list(census.cluster), *positive]))
    if not columns:
        return None

    checks: list[tuple[list[str], Any]] = [(design.columns, design.matrix) for design in designs]
    for name in positive:
        checks.append(([name], lambda rows, _, n=name: numbers(rows, n, source, sign="positive")))
    refused: dict[int, list[pd.DataFrame]] = defaultdict(list)
    lenient, combinations, rows = copy.copy(census), [], 0
    lenient.missing = "drop"
    with silently(), progress_bar(census.rows, "Checking the census") as bar:
        for chunk in lenient.chunks(columns, area=area):
            for number, (used, check) in enumerate(checks):
                try:
                    check(chunk, source)
                except SaekitError:
                    refused[number].append(chunk[used])
            combinations.append(chunk[codes].drop_duplicates().astype(object))
            rows += len(chunk)
            bar.update(len(chunk))
    # Repeated on all the refused chunks at once, a check counts and names every faulty value.
    for number, chunks in refused.items():
        with study.noting("census"):
            checks[number][1](pd.concat(chunks), source)
    if rows != lenient.rows:
        with study.noting("census"):
            for _ in census.chunks(columns, area=area):
                pass
    return stacked(combinations) if area else None


def _check_table(
    study: Study, method: Method, table: pd.DataFrame, formula: Formula | None
) -> pd.DataFrame:
    options, source = study["estimate"], SOURCES["table"]
    is_long = method.takes("scores") or ("classes" in options and "class_counts" not in options)
    if (area := _area_among(study, table.columns)) and not (is_long or "time" in options):
        with study.noting("census"):
            unique_codes(table, area, source)
    for name in _NUMBERS_IN_TABLE:
        for column in (each for each in as_list(options.get(name)) if has_column(table, each)):
            with study.noting("estimate", name):
                may_lack = name != "population"
                numbers(table, column, source, allow_missing=may_lack, sign="non-negative")
    if formula is not None and not method.models_households:
        _check_covariates(study, formula, table, source)
    return table


def _check_codes(study: Study, known: pd.DataFrame, source: str, survey: Survey | None) -> None:
    area = study["areas"]["area"]
    levels = [name for name in as_list(study["areas"].get("levels")) if has_column(known, name)]
    known = known.dropna(subset=[find_column(known, name, source) for name in [area, *levels]])
    with study.noting("areas", "levels"):
        hierarchy(known, area, levels, source)
    if survey is None or not has_column(survey.data.columns, area):
        return
    sampled = survey.data.dropna(subset=find_column(survey.data.columns, area, ""))
    with study.noting("areas", "area"):
        match_codes(
            factorize(sampled, area, SOURCES["survey"])[1],
            factorize(known, area, source)[1],
            column=area,
            source=SOURCES["survey"],
            reference_source=source,
            allow_unmatched=study["estimate"].get("survey_only_areas") == "fit",
            labels=value_labels(sampled, area),
            reference_labels=value_labels(known, area),
        )


def _check_shapes(levels: list[str], known: pd.DataFrame, boundaries: Any) -> None:
    shared = (name for name in levels if has_column(known, name) and has_column(boundaries, name))
    if (level := next(shared, None)) is None:
        return
    codes, shaped = (
        pd.unique(as_text(table[find_column(table.columns, level, "")].dropna()))
        for table in (known, boundaries)
    )
    position = match_codes(
        shaped,
        codes,
        column=level,
        source="the boundaries",
        reference_source="the data",
        allow_unmatched=True,
        reference_labels=value_labels(known, level),
    )
    shaped[position >= 0] = codes[position[position >= 0]]
    report_unmatched(shaped, pd.Index(codes), level)
