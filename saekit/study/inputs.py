"""Reading the files that a study names, as far as each of them can be read."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import pandas as pd

import saekit
from saekit.core.codes import factorize, match_codes
from saekit.core.columns import as_list, find_column, fold, has_column, value_labels
from saekit.core.messages import SaekitError, collect_notes, listing
from saekit.data.areas import AREAS
from saekit.data.census import Census
from saekit.data.preparation.crosswalk import Crosswalk
from saekit.data.preparation.plan import Preparation, PreparationError, prepared_frame
from saekit.data.preparation.rows import KEPT, SHARE, Missing
from saekit.data.survey import Survey
from saekit.data.tables import read_table
from saekit.study.document import Study
from saekit.study.keys import is_file_table, method_of, reading_keys

_STEPS = tuple(field.name for field in fields(Preparation))
# What the keys of [estimate] say about the columns of a table of areas. Populations come first.
_COUNTS = ("population", "class_counts", "measure", "area_totals", "births", "deaths")
_ROW_KEYS = ("classes", "time")
_SAMPLING = ("variance", "se", "n", "n_effective", "df", "clusters")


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
        with _listing_faults(study, "survey"):
            inputs.survey = _read_survey(study)
    if "file" in study["census"]:
        with _listing_faults(study, "census"):
            if method is None or method.takes("census"):
                inputs.census = _read_census(study)
            else:
                inputs.table = _read_areas(study)
    for name, reader in (("boundaries", "read_boundaries"), ("names", "read_table")):
        if name in study["areas"]:
            with study.noting("areas", name):
                setattr(inputs, name, _read_area_file(study, name, getattr(saekit, reader)))
    if "rasters" in study["zonal"] and inputs.table is not None and inputs.boundaries is not None:
        table, inputs.table = inputs.table, None
        with study.noting("zonal"):
            inputs.table = _with_rasters(study, table, inputs.boundaries)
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


def _with_rasters(study: Study, table: pd.DataFrame, boundaries: Any) -> pd.DataFrame:
    """The table of areas with the covariates of [zonal]. Its own population stays."""
    area = find_column(table.columns, study["areas"].get("area", ""), AREAS)
    found = saekit.zonal(boundaries, area=area, **study["zonal"])
    codes = found.pop(found.columns[0])
    if has_column(table.columns, "population") and "population" in study["zonal"]:
        del found["population"]
    if taken := [name for name in found if has_column(table.columns, name)]:
        raise SaekitError(f"{listing(taken)} is already a column of {AREAS}. Rename the raster.")
    index, own = factorize(table, area, AREAS)
    where = {"column": area, "source": AREAS, "reference_source": "the boundaries"}
    at = match_codes(own, codes, labels=value_labels(table, area), **where)[index]
    joined = table.assign(**{name: column.to_numpy()[at] for name, column in found.items()})
    joined.attrs["notes"] = [*table.attrs.get("notes", ()), *found.attrs["notes"]]
    return joined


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


@contextmanager
def _listing_faults(study: Study, section: str) -> Iterator[None]:
    """As `Study.noting`, with each fault of a preparation under its own key."""
    with study.noting(section):
        try:
            yield
        except PreparationError as error:
            for fault in error.faults:
                key = fault.option if fault.option in study[section] else ""
                study.fault(section, key or "", str(fault))


def _preparation(study: Study, section: str) -> Preparation:
    """A section's preparation. A crosswalk that names no column is for the study's area."""
    if any((section, name) in study.faulty for name in _STEPS):
        raise PreparationError()  # its fault is known, and later steps would only repeat it
    steps = {name: value for name, value in study[section].items() if name in _STEPS}
    if is_file_table(crosswalk := steps.get("crosswalk")):
        steps["crosswalk"] = _with_tables(crosswalk)
    elif crosswalk:
        steps["crosswalk"] = {column: _with_tables(table) for column, table in crosswalk.items()}
    plan, area = Preparation(**steps), study["areas"].get("area")
    return plan.for_area(area) if area else plan


def _design(study: Study, section: str) -> dict[str, Any]:
    reading = {"file", *reading_keys(), *_STEPS}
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
    given, roles = study["survey"], ["weight", "strata", "cluster", "size", "fpc"]
    missing: Missing = "drop" if given.get("missing") == "drop" else "error"
    frame = prepared_frame(
        given["file"],
        "the survey",
        _preparation(study, "survey"),
        _reading(study, "survey"),
        missing=missing,
        roles=[name for role in roles for name in as_list(given.get(role))],
    )
    _keep_known_columns(study, "survey", roles, frame.columns, "the survey")
    with study.noting("survey"):
        return Survey(frame, **_design(study, "survey"))
    # The design is at fault, but the other columns can still be examined.
    return Survey(frame, missing=missing)


def _read_census(study: Study) -> Census:
    path, options = study["census"]["file"], _reading(study, "census")
    options |= vars(_preparation(study, "census"))
    try:
        return Census(path, **_design(study, "census"), **options)
    except SaekitError:
        plain = Census(path, **options)
    roles = ["cluster", "size", "weight", "strata"]
    _keep_known_columns(study, "census", roles, plain.columns, "the census")
    with study.noting("census"):
        return Census(path, **_design(study, "census"), **options)
    return plain


def _read_areas(study: Study) -> pd.DataFrame:
    """The [census] of a method that takes a table of areas."""
    plan, reading = _preparation(study, "census"), _reading(study, "census")
    if not plan:
        return read_table(study["census"]["file"], **reading)
    table = prepared_frame(study["census"]["file"], AREAS, plan, reading, share_out=True)
    if KEPT in table:
        table = table[table.pop(KEPT)].reset_index(drop=True)
    crosswalks = plan.crosswalk if isinstance(plan.crosswalk, Mapping) else {}
    for column, changes in crosswalks.items():
        with collect_notes() as notes:
            table = _on_new_areas(study, table, column, Crosswalk.read(changes))
        table.attrs["notes"] = [*table.attrs["notes"], *notes]
    return table


def _on_new_areas(study: Study, table: pd.DataFrame, area: str, changes: Crosswalk) -> pd.DataFrame:
    """Share out and add up the columns that the study names as counts."""

    method = method_of(study)
    defaults = {name: each.default for name, each in method.own.items()} if method else {}
    options = defaults | study["benchmark"] | study["estimate"]

    def named(keys: Sequence[str]) -> list[str]:
        given = [options.get(key) for key in keys]
        lists = [list(each.values()) if isinstance(each, dict) else each for each in given]
        names = [name for each in lists if isinstance(each, str | list) for name in as_list(each)]
        known = [name for name in names if has_column(table.columns, name)]
        return list(dict.fromkeys(find_column(table.columns, name, AREAS) for name in known))

    counts = named([*_COUNTS, *["controls"] * (options.get("control_values") == "totals")])
    keys = [find_column(table.columns, area, AREAS), *named(_ROW_KEYS)]
    keys += named(["outcome"]) if "scores" in options else []  # a row for each category
    rows, is_split = len(table), SHARE in table and (table[SHARE] < 1).any()
    if SHARE in table:
        share = table.pop(SHARE)
        table = table.assign(**{name: table[name] * share for name in counts})
    table = changes.one_row_each(table, keys, counts, AREAS)
    if named(_SAMPLING) and (is_split or len(table) < rows):
        raise SaekitError(
            f"The crosswalk merges or splits rows of {AREAS}, but their direct estimates and "
            f"{listing(named(_SAMPLING))} cannot be. Work those out again for the new areas, or "
            "give the study a [survey] with the same crosswalk.",
            option="crosswalk",
        )
    return table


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
