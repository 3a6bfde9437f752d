"""Choose files and columns from lists, check them, and save a study file."""

import os
import tempfile
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import saekit
from saekit import datasets
from saekit.core.columns import find_column, fold, has_column, numbers
from saekit.core.expressions import plain_column
from saekit.core.formula import parse_formula
from saekit.core.messages import SaekitError, SaekitWarning, counted, listing, silently
from saekit.data.census import Census
from saekit.data.readers.formats import local_path, table_format
from saekit.data.readers.shape_files import SUFFIXES
from saekit.data.tables import read_table
from saekit.explore._base import Explorer, Ticks, View, menu, text, tick
from saekit.study.document import study_text, write_study

_METHODS = {
    "Census EB (a census of households)": "census_eb",
    "ELL (a census of households)": "ell",
    "Fay-Herriot (a table of areas)": "fay_herriot",
}
_NONE = "(none)"
# Each list of columns: its label, the file that it lists, and the name to start from.
ROLES = {
    "outcome": ("Income per person", "survey", "income"),
    "weight": ("Survey weight", "survey", "weight"),
    "strata": ("Survey strata", "survey", "stratum"),
    "cluster": ("Survey cluster", "survey", "ea"),
    "size": ("Survey household size", "survey", "members"),
    "census_cluster": ("Census cluster", "census", "ea"),
    "census_size": ("Census size or population", "census", "members"),
    "area": ("Small area", "both", "municipality"),
    "level": ("Larger area", "both", "province"),
    "top_level": ("Largest area", "both", "region"),
}
_NUMBERS = ("outcome", "weight", "size", "census_size")
_FIRST_ROWS = 20_000
_SURVEY = "the survey"


def study(folder: str | PathLike[str] | None = None) -> Explorer:
    """Choose your files and columns, check them, and save a study file for ``saekit run``.

    Parameters
    ----------
    folder
        The folder that holds your survey, your census or table of areas, and any boundaries.
        The default holds the synthetic demo country. The study file is saved beside the
        notebook, and never over an existing file.
    """
    form = _Form(datasets.path("survey.csv").parent if folder is None else local_path(folder))
    if folder is None:
        form.controls["covariates"].value = tuple(
            name
            for name in form.controls["covariates"].options
            if name in parse_formula(datasets.FORMULA).columns
        )
    actions = {"Check all the data": form.check, "Save the study file": form.save}
    return Explorer(form.controls, view=form.view, code=form.code, actions=actions)


class _Form:
    """The controls, whose lists of columns follow the chosen files."""

    def __init__(self, folder: Path) -> None:
        if not folder.is_dir():
            raise SaekitError(f"{folder} is a file. Give the folder that holds it.")
        self.folder, self.files = folder, Files(folder)
        files = sorted(f.name for f in folder.iterdir() if f.is_file() and f.name[0] not in ".~")
        tables = [name for name in files if table_format(Path(name))]
        maps = [name for name in files if name.lower().endswith((*SUFFIXES, ".zip"))]
        if not tables:
            raise SaekitError(f"The folder {folder} has no data files that saekit reads.")
        self.controls: dict[str, Any] = {
            "method": menu("Method", _METHODS),
            "survey": menu("Survey file", _choices(tables), _named(tables, "survey")),
            "census": menu("Census file", _choices(tables), _named(tables, "census")),
            "boundaries": menu("Boundary file", _choices(maps), _named(maps, "")),
            **{role: menu(label, _choices([])) for role, (label, _, _) in ROLES.items()},
            "line": text("Poverty line"),
            "log": tick("Model the log of income", True),
            "save_as": text("Study file", "my_study.toml"),
            "covariates": Ticks("Covariates", []),
        }
        self._census_kind: tuple[bool, str] | None = None
        self._list_columns()
        if has_column(self._columns("survey"), "poverty_line"):
            self.controls["line"].value = "poverty_line"
        for name in ("method", "survey", "census"):
            self.controls[name].observe(self._list_columns, "value")

    def _columns(self, role: str) -> list[str]:
        name = self.controls[role].value
        try:
            with silently():
                return list(self.files.open(role, name).columns) if name else []
        except SaekitError:  # the view opens the file too, and shows the reason
            return []

    def _list_columns(self, _: Any = None) -> None:
        columns = {role: self._columns(role) for role in ("survey", "census")}
        columns["both"] = [
            name for name in columns["survey"] if has_column(columns["census"], name)
        ]
        for role, (_, source, usual) in ROLES.items():
            control, names = self.controls[role], columns[source]
            if list(control.options) != list(_choices(names).items()):
                kept = [name for name in (control.value, usual) if name and has_column(names, name)]
                control.options = list(_choices(names).items())
                control.value = find_column(names, kept[0], source) if kept else ""
        by_area = self.controls["method"].value == "fay_herriot"
        self._start_size(columns["census"], by_area)
        for name in ("census_cluster", "log"):
            self.controls[name].disabled = by_area
        self.controls["covariates"].options = tuple(columns["census" if by_area else "both"])

    def _start_size(self, columns: list[str], by_area: bool) -> None:
        """In a table of areas "members" is a mean, which must not be taken for the population."""
        kind = (by_area, self.controls["census"].value)
        if kind != self._census_kind:
            usual = "population" if by_area else ROLES["census_size"][2]
            found = find_column(columns, usual, "the census") if has_column(columns, usual) else ""
            self.controls["census_size"].value, self._census_kind = found, kind

    def view(self, **chosen: Any) -> View:
        used = {name: value for name, value in chosen.items() if not self._off(name)}
        table, cautions = findings(used, self.files)
        model = " + ".join(chosen["covariates"]) or "no covariates"
        scale = ", on the log scale" if used.get("log") else ""
        advice = "Read the table, then press the buttons under it."
        if missing := self._missing(chosen):
            advice = f"Still to choose: {', '.join(missing)}."
        plan = f"{chosen['save_as']} will use {chosen['method']} with {model}{scale}."
        return View(f"{plan}\n{advice}", table=table, cautions=cautions)

    def code(self, **chosen: Any) -> str:
        if missing := self._missing(chosen):
            return f"# First choose: {', '.join(missing)}."
        lines = study_text(self._settings(chosen, Path(chosen["save_as"]).parent)).splitlines()
        quoted = "".join(f"    {line!r},\n" for line in lines)
        return f"""lines = [\n{quoted}]
with open({chosen["save_as"]!r}, "x", encoding="utf-8") as file:
    file.write("\\n".join(lines))
sae.check_study({chosen["save_as"]!r})"""

    def check(self, **chosen: Any) -> str:
        with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", SaekitWarning)
            path = write_study(self._settings(chosen, None), Path(scratch) / "study.toml")
            problems = saekit.check_study(path)
        remarks = [remark.message for remark in said if remark.category is SaekitWarning]
        verdict = counted(len(problems), "problem") if problems else "No problem"
        numbered = [f"{number}. {problem}" for number, problem in enumerate(problems, start=1)]
        return "\n".join([f"{verdict} found.", *numbered, *(f"Note: {r}" for r in remarks)])

    def save(self, **chosen: Any) -> str:
        path = Path(chosen["save_as"]).absolute()
        if path.suffix != ".toml":
            raise SaekitError("Give the study file a name that ends in .toml.")
        write_study(self._settings(chosen, path.parent), path)
        return f'Saved {path}. Run it with sae.run_study("{Path(chosen["save_as"]).as_posix()}").'

    def _off(self, name: str) -> bool:
        return getattr(self.controls[name], "disabled", False)

    def _missing(self, chosen: dict[str, Any]) -> list[str]:
        needed = ("survey", "census", "outcome", "area", "line", "covariates")
        return [self.controls[name].description for name in needed if not chosen[name]]

    def _settings(self, chosen: dict[str, Any], home: Path | None) -> dict[str, Any]:
        """The study file's sections, with paths as seen from the folder ``home``."""
        if missing := self._missing(chosen):
            raise SaekitError(f"First choose: {', '.join(missing)}.")
        value = {name: given or None for name, given in chosen.items()}
        files = {
            role: _path_from(home, self.folder / chosen[role]) if chosen[role] else None
            for role in ("survey", "census", "boundaries")
        }
        terms = " + ".join(plain_column(name).text for name in chosen["covariates"])
        estimate = {"method": chosen["method"], "poverty_line": read_line(chosen["line"])}
        census = {"file": files["census"]}
        if chosen["method"] == "fay_herriot":
            estimate |= {"outcome": value["outcome"], "formula": f"headcount ~ {terms}"}
            estimate["population"] = value["census_size"]
        else:
            estimate["formula"] = f"{plain_column(chosen['outcome']).text} ~ {terms}"
            estimate |= {"transform": "log" if chosen["log"] else None, "seed": 1}
            census |= {"cluster": value["census_cluster"], "size": value["census_size"]}
        design = {role: value[role] for role in ("weight", "strata", "cluster", "size")}
        levels = [value[role] for role in ("level", "top_level") if value[role]]
        return {
            "format": 1,
            "title": f"Poverty by {chosen['area']}",
            "survey": {"file": files["survey"], **design},
            "census": census,
            "areas": {
                "area": chosen["area"],
                "levels": levels or None,
                "boundaries": files["boundaries"],
            },
            "estimate": estimate,
        }


def _choices(names: Iterable[str]) -> dict[str, str]:
    return {_NONE: ""} | {name: name for name in names}


def _named(files: list[str], word: str) -> str:
    """The first file with this word in its name."""
    return next((name for name in files if word in fold(name)), "")


def _path_from(home: Path | None, file: Path) -> Path:
    """A relative path for a file nearby, so that the two can be moved together."""
    if home is not None and file.is_relative_to(home.absolute().parent):
        return Path(os.path.relpath(file, home))
    return file


class Files:
    """The folder's files. A survey is read whole, and of a census only the first rows."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.open = lru_cache(maxsize=4)(self._open)
        self.first_rows = lru_cache(maxsize=2)(self._first_rows)

    def _open(self, role: str, name: str) -> Any:
        if role == "survey":
            return read_table(self.folder / name)
        return Census(self.folder / name, chunk_size=_FIRST_ROWS, missing="drop")

    def _first_rows(self, name: str, columns: tuple[str, ...]) -> pd.DataFrame:
        return next(self.open("census", name).chunks(columns)) if columns else pd.DataFrame()


def read_line(typed: str) -> float | str:
    """The poverty line as a number, or else as the name of a column."""
    try:
        return float(typed)
    except ValueError:
        return typed.strip()


def findings(chosen: Mapping[str, Any], files: Files) -> tuple[pd.DataFrame, list[str]]:
    """A row for each choice with what the data hold there, and what looks wrong."""
    rows, cautions = [], []
    frames = {"survey": pd.DataFrame(), "census": pd.DataFrame()}
    if chosen["survey"]:
        frames["survey"] = survey = files.open("survey", chosen["survey"])
        rows.append(("Survey file", chosen["survey"], counted(len(survey), "row")))
        cautions += survey.attrs.get("notes", [])
    if chosen["census"]:
        census = files.open("census", chosen["census"])
        wanted = [chosen.get(role) for role, (_, file, _) in ROLES.items() if file == "census"]
        wanted = [name for name in dict.fromkeys([*wanted, *chosen["covariates"]]) if name]
        frames["census"] = files.first_rows(chosen["census"], tuple(wanted))
        size = "not yet read to the end" if census.rows is None else counted(census.rows, "row")
        rows.append(("Census file", chosen["census"], size))
    if chosen["boundaries"]:
        rows.append(("Boundary file", chosen["boundaries"], "read by the full check"))
    for role, (label, file, _) in ROLES.items():
        if name := chosen.get(role):
            source = "census" if file == "census" else "survey"
            try:
                rows.append((label, name, _describe(frames[source], name, role, f"the {source}")))
            except SaekitError as error:
                rows.append((label, name, "see the note above"))
                cautions.append(str(error))
    if chosen["line"]:
        try:
            rate = _poverty(frames["survey"], chosen) if chosen["outcome"] else ""
            rows.append(("Poverty line", chosen["line"], rate))
        except SaekitError as error:
            cautions.append(f"Poverty line '{chosen['line']}': {error}")
    cautions += _omissions(chosen) + _coded(frames["census"], chosen["covariates"])
    return pd.DataFrame(rows, columns=["Choice", "Yours", "What the data show"]), cautions


def _describe(frame: pd.DataFrame, name: str, role: str, source: str) -> str:
    column = frame[find_column(frame.columns, name, source)]
    blank = f"; {column.isna().sum():,} blank" if column.isna().any() else ""
    where = " in the first rows" if source != _SURVEY else ""
    if role not in _NUMBERS:
        codes = column.dropna().unique()
        return f"{counted(len(codes), 'code')}{where}, such as {listing(codes[:2])}{blank}"
    values = pd.Series(numbers(frame, name, source, allow_missing=True))
    total = f"; sum {values.sum():,.0f}" if role == "weight" else ""
    low, middle, high = (f"{round(v, 1):,.10g}" for v in values.quantile([0, 0.5, 1]))
    return f"from {low} to {high}{where}; median {middle}{total}{blank}"


def _poverty(survey: pd.DataFrame, chosen: Mapping[str, Any]) -> str:
    def values(name: str) -> np.ndarray:
        return numbers(survey, name, _SURVEY, allow_missing=True) if name else np.ones(len(survey))

    line = read_line(chosen["line"])
    margin = values(chosen["outcome"]) - (values(line) if isinstance(line, str) else line)
    people = values(chosen["weight"]) * values(chosen["size"])
    known = ~np.isnan(margin + people)
    if not people[known].sum() > 0:
        raise SaekitError("No row has an income, a line and a weight.")
    rate = np.average(margin[known] < 0, weights=people[known])
    return f"{rate:.1%} are poor. Is that your official figure?"


def _omissions(chosen: Mapping[str, Any]) -> list[str]:
    effects = {
        "weight": "With no weight, every sampled household counts alike.",
        "cluster": "With no survey cluster, the errors of a clustered survey will be too small.",
        "size": "With no household size, rates count households and not people.",
    }
    return [effect for role, effect in effects.items() if chosen["survey"] and not chosen[role]]


def _coded(census: pd.DataFrame, covariates: Sequence[str]) -> list[str]:
    """Covariates that hold only 1, 2, 3..., as categories stored as numbers do."""
    suspects = [
        name
        for name in covariates
        if name in census
        and pd.api.types.is_numeric_dtype(census[name])
        and 3 <= census[name].nunique() <= 9
        and set(census[name].unique()) == set(range(1, census[name].nunique() + 1))
    ]
    if not suspects:
        return []
    return [
        f"The model will treat {listing(suspects)} as amounts. If the numbers are codes of "
        f"categories, write C({suspects[0]}) in the formula of the saved study file."
    ]
