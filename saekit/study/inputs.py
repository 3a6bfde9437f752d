"""Reading the files that a study names, as far as each of them can be read."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

import saekit
from saekit.core.columns import as_list, find_column, fold, has_column
from saekit.core.messages import SaekitError, listing
from saekit.data.census import Census
from saekit.data.survey import Survey
from saekit.data.tables import read_table
from saekit.study.document import Study
from saekit.study.keys import is_file_table, method_of, reading_keys


@dataclass
class Inputs:
    """What was read. Anything that the study does not name, or that is unreadable, is None."""

    survey: Survey | None = None
    census: Census | None = None
    table: pd.DataFrame | None = None
    boundaries: Any = None
    names: pd.DataFrame | None = None


def read_inputs(study: Study) -> Inputs:
    """Open every file, recording the problems in the study."""
    inputs, method = Inputs(), method_of(study)
    if "file" in study["survey"]:
        with study.noting("survey"):
            inputs.survey = _read_survey(study)
    if "file" in study["census"]:
        with study.noting("census"):
            if method is None or method.takes("census"):
                inputs.census = _read_census(study)
            else:
                inputs.table = read_table(study["census"]["file"], **_reading(study, "census"))
    for name, reader in (("boundaries", "read_boundaries"), ("names", "read_table")):
        if name in study["areas"]:
            with study.noting("areas", name):
                setattr(inputs, name, _read_area_file(study, name, getattr(saekit, reader)))
    named = inputs.names if "names" in study["areas"] else inputs.boundaries
    if "name" in study["areas"] and named is not None:
        source = "the table of names" if named is inputs.names else "the boundaries"
        _keep_known_columns(study, "areas", ["name"], named.columns, source)
    for section in ("estimate", "benchmark"):
        for name, value in list(study[section].items()):
            del study[section][name]
            with study.noting(section, name):
                study[section][name] = _with_tables(value)
    study.complete &= ("survey" in study) == (inputs.survey is not None)
    study.complete &= ("census" in study) == (inputs.census is not None or inputs.table is not None)
    return inputs


def input_files(value: Any) -> list[Path]:
    """Every path among a study's sections, before they are read."""
    if isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        return [path for item in items for path in input_files(item)]
    return [value] if isinstance(value, Path) else []


def _reading(study: Study, section: str) -> dict[str, Any]:
    """A section's reading options. The ``within`` of [areas] serves unless it has its own."""
    shared = {"within": study["areas"].get("within")}
    return shared | {name: v for name, v in study[section].items() if name in reading_keys()}


def _design(study: Study, section: str) -> dict[str, Any]:
    reading = {"file", *reading_keys()}
    return {name: value for name, value in study[section].items() if name not in reading}


def _keep_known_columns(
    study: Study, section: str, keys: list[str], columns: Any, source: str
) -> None:
    for name in keys:
        for column in as_list(study[section].get(name)):
            with study.noting(section, name):
                find_column(columns, column, source)
        if (section, name) in study.faulty:
            study[section].pop(name, None)


def _read_survey(study: Study) -> Survey:
    frame = read_table(study["survey"]["file"], **_reading(study, "survey"))
    roles = ["weight", "strata", "cluster", "size", "fpc"]
    _keep_known_columns(study, "survey", roles, frame.columns, "the survey")
    with study.noting("survey"):
        return Survey(frame, **_design(study, "survey"))
    # The design is at fault, but the other columns can still be examined.
    return Survey(frame, missing="drop" if study["survey"].get("missing") == "drop" else "error")


def _read_census(study: Study) -> Census:
    path, options = study["census"]["file"], _reading(study, "census")
    try:
        return Census(path, **_design(study, "census"), **options)
    except SaekitError:
        plain = Census(path, **options)
    _keep_known_columns(study, "census", ["cluster", "size"], plain.columns, "the census")
    with study.noting("census"):
        return Census(path, **_design(study, "census"), **options)
    return plain


def _read_area_file(study: Study, key: str, reader: Any) -> pd.DataFrame:
    """The boundaries or the names, with the codes in a column named as the study's area is."""
    options, areas = dict(study["areas"][key]), study["areas"]
    path, own, area = options.pop("file"), options.pop("area", None), areas.get("area", "")
    if own and not area:
        raise SaekitError('Its area needs a name to go by: add area = "..." under [areas].')
    shared = areas.get("within", {})
    within = {own if own and fold(name) == fold(area) else name: shared[name] for name in shared}
    frame = reader(path, **{"within": within or None} | options)
    if own:
        column = find_column(frame.columns, own, path.name)
        namesakes = [name for name in frame if fold(name) == fold(area) and name != column]
        frame = frame.drop(columns=namesakes).rename(columns={column: area})
    levels = [area, *as_list(areas.get("levels"))]
    if area and not any(has_column(frame.columns, level) for level in levels):
        raise SaekitError(
            f"There is no column '{area}' in {path.name}; its columns are "
            f"{listing([name for name in frame if name != 'geometry'], 15)}. Say which holds the "
            f'codes: {key} = {{ file = "{path.name}", area = "..." }}.'
        )
    return frame


def _with_tables(value: Any) -> Any:
    if isinstance(value, list):
        return [_with_tables(item) for item in value]
    if not is_file_table(value):
        return value
    return read_table(value["file"], **{name: value[name] for name in value if name != "file"})
