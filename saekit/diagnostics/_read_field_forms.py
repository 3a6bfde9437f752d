"""Reading the forms that come back from a field validation (Isidro 2010)."""

import difflib
import re
from collections.abc import Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from saekit.core.codes import as_text, factorize, match_codes, natural_order, unique_codes
from saekit.core.columns import find_column, fold, has_column, numbers
from saekit.core.messages import SaekitError, counted, listing, suggest, warn
from saekit.data.areas import AREAS
from saekit.data.tables import as_frame

OVERALL = "poverty"
TOP_SCORE = 10
_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")
_NUMBERS = ("score", "rank", "change")
_ABOUT = ("informant", "informant_type", "date")
_COLUMNS = ("question", "area", "name", "item", "note", *_NUMBERS, *_ABOUT)

Form: TypeAlias = str | PathLike[str] | pd.DataFrame


def read_places(areas: Any, area: str, within: str, name: str | None) -> pd.DataFrame:
    """Each area's code and name, and its group's, in the order of the codes."""
    frame = areas if isinstance(areas, pd.DataFrame) else as_frame(areas)
    codes, (index, groups) = unique_codes(frame, area, AREAS), factorize(frame, within, AREAS)
    if name is None:
        name = f"{area}_name" if has_column(frame.columns, f"{area}_name") else "name"
    else:
        find_column(frame.columns, name, AREAS)
    places = {
        "group": groups[index],
        "group_name": _texts(frame, f"{within}_name", AREAS),
        "areas_in_group": np.bincount(index)[index],
        "area": codes,
        "name": _texts(frame, name, AREAS),
    }
    return pd.DataFrame(places).take(natural_order(codes))


def _texts(frame: pd.DataFrame, name: str, source: str) -> np.ndarray:
    """A column as text, empty where it is blank or absent."""
    if not has_column(frame.columns, name):
        return np.full(len(frame), "", dtype=object)
    return as_text(frame[find_column(frame.columns, name, source)])


def read_field_forms(
    forms: Form | Sequence[Form],
    areas: pd.DataFrame,
    *,
    area: str,
    within: str,
    name: str | None = None,
    **read_options: Any,
) -> pd.DataFrame:
    """Read the returned forms of `saekit.field_forms` into one checked table.

    Blanks and ties are ordinary answers. Type paper forms into copies of the Excel form, or into
    one table with the columns ``informant``, ``item``, ``area`` and ``score`` or ``rank``, and
    optionally ``change``, ``note``, ``informant_type`` and ``date``.

    Parameters
    ----------
    forms : path, DataFrame or a list of them
        A folder stands for every workbook and CSV file in it. A file that names no informant is
        taken as one informant, who goes by the file's name.
    areas, area, within, name
        As given to `saekit.field_forms`.
    **read_options
        The options of `saekit.read_table`, such as ``missing_values=["?"]``.

    Returns
    -------
    DataFrame
        A row per informant, item and area that has any answer, for `field_agreement` and
        `field_ranks`. ``kind`` says whether ``value`` is a score or a rank.
    """
    places = read_places(areas, area, within, name)
    read = [(file, _read_form(file, form, places, read_options)) for file, form in _named(forms)]
    if not any(len(table) for _, table in read):
        raise SaekitError(f"There are no answers in {listing(file for file, _ in read)}.")
    if empty := [file for file, table in read if table.empty]:
        warn(
            f"No answers were found in {counted(len(empty), 'form')}: {listing(empty)}.",
            code="empty_forms",
        )
    answers = pd.concat([table for _, table in read if len(table)], ignore_index=True)
    if near := difflib.get_close_matches(OVERALL, set(answers["item"]) - {OVERALL}, cutoff=0.8):
        warn(
            f"Only '{OVERALL}' is the overall question; {listing(near)} counts among the others.",
            code="near_overall_item",
        )
    repeated = answers[answers.duplicated(["informant", "item", "area"], keep=False)]
    if len(repeated):
        first = repeated.iloc[0]
        raise SaekitError(
            f"Informant '{first['informant']}' answers '{first['item']}' more than once for area "
            f"'{first['area']}' ({counted(len(repeated), 'such row')}, in "
            f"{listing(repeated['form'].unique())}). Remove the copy, or give each informant a "
            "code of their own."
        )
    lists = answers.groupby(["group", "informant", "item"], sort=False)
    ranked = (lists["rank"].transform("count") > 0) & (
        lists["rank"].transform("count") >= lists["score"].transform("count")
    )
    answers["kind"] = np.where(ranked, "rank", "score")
    answers["value"] = answers["rank"].where(ranked, answers["score"])
    lost = answers[answers["value"].isna() & answers[["score", "rank"]].notna().any(axis=1)]
    if len(lost):
        first = lost.iloc[0]
        raise SaekitError(
            f"In {first['form']}, informant '{first['informant']}' scores some areas on "
            f"'{first['item']}' and ranks others, such as '{first['area']}', so they cannot be put "
            "in one order. Use one of the two columns for the whole question."
        )
    about = ["group", "areas_in_group", *_ABOUT]
    return answers[[*about, "area", "name", "item", "kind", "value", "change", "note"]]


def _named(forms: Any) -> list[tuple[str, Any]]:
    given = list(forms) if isinstance(forms, list | tuple) else [forms]
    named: list[tuple[str, Any]] = []
    for number, form in enumerate(given, 1):
        if isinstance(form, pd.DataFrame):
            named.append((f"table {number}", form))
        elif not isinstance(form, str | PathLike):
            raise SaekitError(f"forms takes paths or tables; it was given a {type(form).__name__}.")
        elif not Path(form).is_dir():
            named.append((Path(form).name, Path(form)))
        else:
            # Names that begin with ~ or a dot are the lock files of an open workbook.
            files = [path for path in sorted(Path(form).iterdir()) if path.name[0] not in "~."]
            kinds = (*_WORKBOOKS, ".csv", ".tsv")
            named += [(path.name, path) for path in files if path.suffix.lower() in kinds]
            if others := [p.name for p in files if p.suffix.lower() not in (*kinds, ".pdf")]:
                warn(
                    f"Not read, being neither workbooks nor CSV files: {listing(others)}.",
                    code="forms_not_read",
                )
    if not named:
        raise SaekitError("No forms were found. Give a folder of workbooks or CSV files.")
    return named


def plain_key(text: object) -> str:
    """An item or a column name, without its letter case, spacing and final punctuation."""
    return re.sub(r"[\s_-]+", "_", fold(text).strip(" .,:;"))


def _open_form(name: str, form: Any, options: dict) -> pd.DataFrame:
    frame = None
    if isinstance(form, Path) and form.suffix.lower() in _WORKBOOKS and "sheet" not in options:
        # Our own forms have the answers first. In any other workbook the reader looks for them.
        with suppress(SaekitError):
            frame = as_frame(form, sheet=1, **options)
    if frame is None or "area" not in map(plain_key, frame.columns):
        frame = as_frame(form, **options)
    frame = frame.rename(columns=plain_key)
    if unknown := [column for column in frame.columns if column not in _COLUMNS]:
        hint = suggest(unknown[0], _COLUMNS)
        warn(
            f"These columns of {name} are not read: {listing(unknown)}.{hint}",
            code="form_columns_not_read",
        )
    return frame


def _read_form(name: str, form: Any, places: pd.DataFrame, options: dict) -> pd.DataFrame:
    frame = _open_form(name, form, options)
    for needed in ("area", "item", "rank" if has_column(frame.columns, "rank") else "score"):
        find_column(frame.columns, needed, name)
    table = pd.DataFrame({key: _texts(frame, key, name) for key in ("area", "item", "note")})
    table["item"] = [plain_key(item) for item in table["item"]]
    for key in _NUMBERS:
        present = has_column(frame.columns, key)
        table[key] = numbers(frame, key, name, allow_missing=True) if present else np.nan
    answered = (table[list(_NUMBERS)].notna().any(axis=1) | (table["note"] != "")).to_numpy()
    for key in _ABOUT:
        values = _texts(frame, key, name)
        distinct = set(values) - {""}
        if key == "informant" and not distinct:
            distinct = {form.stem if isinstance(form, Path) else name}
        alone = len(distinct) == 1 and (key == "informant" or table["informant"].nunique() == 1)
        table[key] = distinct.pop() if alone else values
    table = table[answered].reset_index(drop=True)
    for key in ("area", "item", "informant"):
        if blanks := (table[key] == "").sum():
            raise SaekitError(
                f"In {name}, '{key}' is blank in {counted(blanks, 'row')} with an answer. Fill it "
                "in on every such row."
            )
    at = match_codes(
        table["area"], places["area"], column="area", source=name, reference_source=AREAS
    )
    table = table.drop(columns="area").join(places.iloc[at].reset_index(drop=True))
    _check_ranges(table, name)
    return table.assign(form=name)


def _check_ranges(table: pd.DataFrame, name: str) -> None:
    allowed = {
        "score": (table["score"].between(0, TOP_SCORE), f"from 0 to {TOP_SCORE}"),
        "rank": (
            (table["rank"] >= 1) & (table["rank"] <= table["areas_in_group"]),
            "from 1 to the number of areas on the form",
        ),
        "change": (table["change"].isin([1, 2, 3]), "1 (better), 2 (the same) or 3 (worse)"),
    }
    for key, (valid, wording) in allowed.items():
        if len(wrong := table[table[key].notna() & ~valid]):
            first = wrong.iloc[0]
            raise SaekitError(
                f"In {name}, '{key}' must be {wording}, but is not in {counted(len(wrong), 'row')}"
                f", such as {first[key]:g} for '{first['item']}' in area '{first['area']}'. "
                "Correct it, or leave it blank."
            )
