"""A folder's files as the study form previews them: a survey whole, and a census in part."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from saekit.core.columns import as_list, find_column, fold, has_column, value_labels
from saekit.core.messages import SaekitError, silently
from saekit.data.preparation.keyed import keys_of
from saekit.data.preparation.plan import Preparation, prepared_frame
from saekit.data.preparation.rows import KEPT, SHARE
from saekit.data.preparation.table import is_numeric, stacked
from saekit.data.readers.dictionaries import read_dictionary
from saekit.data.readers.formats import fixed_width_format, table_format
from saekit.data.readers.reader import FileReader
from saekit.data.readers.shape_files import SUFFIXES
from saekit.data.readers.source import Notices, ReadOptions

_PREVIEW_ROWS = 30_000
_RUN = 100  # rows that are kept together, so that few households are cut in two
_MOST_CELLS_READ = 50_000_000
_STEPS = [step.name for step in fields(Preparation)]


@dataclass(frozen=True, eq=False)
class Preview:
    """A file's rows before and after the steps of its section."""

    raw: pd.DataFrame
    rows: pd.DataFrame
    questions: Mapping[str, str]  # what the file says that each column means
    size: str
    is_part: bool
    steps: Sequence[str]  # the keys that change the rows
    declared: Sequence[str]  # the columns whose no-answer codes have been given


class Files:
    """The files of a folder, each read once."""

    def __init__(self, folder: Path) -> None:
        if not folder.is_dir():
            raise SaekitError(f"{folder} is a file. Give the folder that holds it.")
        self.folder = folder
        names = sorted(f.name for f in folder.iterdir() if f.is_file() and f.name[0] not in ".~")
        self.tables = [n for n in names if table_format(Path(n)) or fixed_width_format(Path(n))]
        self.tables = [name for name in self.tables if not name.lower().startswith("readme")]
        self.maps = [name for name in names if name.lower().endswith((*SUFFIXES, ".zip"))]
        self.dictionaries = [n for n in names if n.lower().endswith((".dcf", ".xml", ".json"))]
        if not self.tables:
            raise SaekitError(f"The folder {folder} has no data files that saekit reads.")
        self._reader = lru_cache(maxsize=16)(self._open)
        self._rows = lru_cache(maxsize=12)(self._read)
        self._prepared = lru_cache(maxsize=4)(self._prepare)
        self._kept: dict[Any, pd.DataFrame] = {}

    def records(self, layout: str) -> list[str]:
        """The kinds of line in a fixed-width file, if it has several."""
        try:
            with silently():
                records = read_dictionary(self.folder / layout, Notices()).records
        except SaekitError:  # the preview opens it too, and shows the reason
            return []
        return [record.names[0] for record in records] if len(records) > 1 else []

    def columns(self, table: Mapping[str, Any]) -> list[str]:
        """The columns of the file that a section or a join names; none if it cannot be read."""
        try:
            with silently():
                return list(self._reader(*_address(table)).columns) if table["file"] else []
        except SaekitError:
            return []

    def preview(self, section: Mapping[str, Any], source: str, *, whole: bool) -> Preview:
        """The rows that a study's ``[survey]`` or ``[census]`` would give."""
        found = self._prepared(json.dumps(section), source, whole)
        if isinstance(found, SaekitError):
            raise found
        return found

    def _open(self, file: str, layout: str | None, record: str | None) -> FileReader:
        options = ReadOptions(layout=self.folder / layout if layout else None, record=record)
        return FileReader(self.folder / file, options, whole=False)

    def _read(self, address: tuple[Any, ...], whole: bool) -> tuple[pd.DataFrame, int, bool]:
        """Some rows, evenly spread over those read; how many were read; and whether that is all."""
        reader, seen, every = self._reader(*address), 0, 1
        blocks: list[pd.DataFrame] = []
        ended = True
        for block in reader.frames(reader.columns):
            block.index = pd.RangeIndex(seen, seen + len(block))
            seen += len(block)
            while not whole and seen > every * _PREVIEW_ROWS:
                every *= 2
            blocks = [b[b.index // _RUN % every == 0] for b in [*blocks, block]]
            if not whole and seen * len(reader.columns) > _MOST_CELLS_READ:
                ended = False
                break
        if not seen:
            raise SaekitError(f"{reader.name} has column names but no rows of data.")
        return _one_frame(blocks, reader), seen, ended

    def _prepare(self, written: str, source: str, whole: bool) -> Preview | SaekitError:
        """A refusal is kept too, so that it is not worked out again at each change."""
        section = json.loads(written)
        try:
            with silently():
                raw, seen, ended = self._rows(_address(section), whole)
                steps: dict[str, Any] = {name: section.get(name) for name in _STEPS}
                is_part = len(raw) < seen or not ended
                joins = [self._joined(join, raw, is_part) for join in steps["join"] or ()]
                walks = {c: self.folder / name for c, name in (steps["crosswalk"] or {}).items()}
                steps |= {"join": joins or None, "crosswalk": walks or None}
                plan = Preparation(**steps)
                options = {name: section.get(name) for name in ("missing_values", "within")}
                rows = prepared_frame(
                    raw, source, plan, options, missing="drop", share_out=not whole
                )
        except SaekitError as error:
            return error
        rows = rows[rows[KEPT]] if KEPT in rows else rows
        rows = rows.drop(columns=[KEPT, SHARE], errors="ignore")
        reader = self._reader(*_address(section))
        count = reader.rows or seen
        size = f"{count:,} rows" if ended or count > seen else f"over {seen:,} rows"
        if is_part:
            size += f"; {len(raw):,} of them are used on this form"
        renamed = {fold(old): new for old, new in section.get("rename", {}).items()}
        questions = {renamed.get(fold(c), c): text for c, text in reader.questions().items()}
        keys = [key for key in section if key not in ("file", "layout", "record")]
        declared = list(section.get("missing_values", ()))
        return Preview(raw, rows, questions, size, is_part, keys, declared)

    def _joined(self, join: dict[str, Any], main: pd.DataFrame, is_part: bool) -> dict[str, Any]:
        """The join with its rows in memory. Rows without a match are left to the full check."""
        on, address = as_list(join.get("on")), _address(join)
        shared = all(has_column(t.columns, n) for t in (main, self._reader(*address)) for n in on)
        if is_part and on and shared:
            rows = self._members(address, tuple(on), _keys(main, on))
        else:
            rows = self._rows(address, True)[0]
        own = {name: v for name, v in join.items() if name not in ("layout", "record")}
        return own | {"file": rows, "unmatched": "keep"}

    def _members(self, address: tuple[Any, ...], on: Sequence[str], keys: np.ndarray) -> Any:
        """The rows of a large joined file that belong to the previewed households."""
        asked = (address, on, hash(keys.tobytes()))
        if asked not in self._kept:
            reader = self._reader(*address)
            blocks = [
                block[np.isin(_keys(block, on), keys)] for block in reader.frames(reader.columns)
            ]
            self._kept[asked] = _one_frame(blocks, reader)
        return self._kept[asked]


def _address(table: Mapping[str, Any]) -> tuple[Any, ...]:
    return table["file"], table.get("layout"), table.get("record")


def _keys(frame: pd.DataFrame, on: Sequence[str]) -> np.ndarray:
    """By number, since one file may label a code that the other does not."""
    columns = []
    for name in on:
        column = frame[find_column(frame.columns, name, "the file")]
        number_of = {label: number for number, label in value_labels(frame, name).items()}
        columns.append(column if is_numeric(column) or not number_of else column.map(number_of))
    return keys_of(columns)


def _one_frame(blocks: list[pd.DataFrame], reader: FileReader) -> pd.DataFrame:
    frame = stacked(blocks)
    frame.attrs = {"value_labels": frame.attrs["value_labels"], "notes": list(reader.notices)}
    return frame
