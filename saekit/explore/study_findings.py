"""A first look at the columns that the study form has chosen, quick enough to repeat."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from saekit.errors import SaekitError, counted, listing
from saekit.inputs.census import Census
from saekit.inputs.columns import find_column, numbers
from saekit.inputs.tables import read_table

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
