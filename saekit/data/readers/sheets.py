"""Excel and OpenDocument workbooks. A sheet is read whole."""

import re
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa
from python_calamine import (
    CalamineError,
    CalamineSheet,
    CalamineWorkbook,
    SheetTypeEnum,
    SheetVisibleEnum,
)

from saekit.core import limits
from saekit.core.messages import SaekitError, listing, suggest
from saekit.data.readers import cells
from saekit.data.readers.layout import SAMPLE_ROWS, Row, find_layout, rows_before_footer
from saekit.data.readers.source import Block, Source, check_archive

_FULL_SHEETS = (65_536, 1_048_576)
_FOOTER_SAMPLE_ROWS = 5_000


class SheetSource(Source):
    usable_options = Source.usable_options | {"sheet", "header_row", "footer_rows"}
    stores_types = False

    def open(self) -> None:
        if zipfile.is_zipfile(self.path):
            _check_size(zipfile.ZipFile(self.path), self.name)
        sheet = self._choose_sheet(self._workbook())
        grid = sheet.to_python(skip_empty_area=False)
        if len(grid) in _FULL_SHEETS:
            self.notices.add(
                f"{self.name} has exactly {len(grid):,} rows, all that a sheet can hold, so the "
                "data were probably cut short. Export them as CSV or Parquet instead.",
                code="sheet_full",
                file=self.name,
            )
        _fill_merged_labels(grid, sheet.merged_cell_ranges or [])
        head = _as_text(grid[: SAMPLE_ROWS + (self.options.header_row or 0)])
        layout = find_layout(head, self.options, self.name, self.notices)
        body = grid[layout.start :]
        while body and not any(map(_filled, body[-1])):
            body.pop()
        cut = max(len(body) - _FOOTER_SAMPLE_ROWS, 0)
        end = cut + rows_before_footer(
            _as_text(body[cut:]), layout, self.options, self.name, self.notices, complete=not cut
        )
        body = [row for row in body[:end] if any(map(_filled, row))]
        self.columns, self.rows = list(layout.places), len(body)
        # Cells that hold true numbers say nothing of how numbers were typed as text.
        self.decimal_shown = cells.decimal_shown(
            cells.tidy(str(row[place]))
            for row in body[:SAMPLE_ROWS]
            for place in layout.numeric - layout.coded
            if isinstance(row[place], str)
        )
        self._values = {
            name: self._array(name, [row[place] for row in body])
            for name, place in layout.places.items()
        }

    def blocks(self, columns: Sequence[str], rows: int) -> Iterator[Block]:
        yield {column: self._values[column] for column in columns}

    def _workbook(self) -> CalamineWorkbook:
        try:
            with self.path.open("rb") as stream:  # by content, whatever the extension says
                return CalamineWorkbook.from_filelike(stream)
        except CalamineError as error:
            if self.path.suffix.lower() != ".ods" or not zipfile.is_zipfile(self.path):
                raise
            # The library refuses a huge sheet of this format without saying why.
            raise SaekitError(
                f"Could not read {self.name}. A sheet may span too many cells: delete stray values "
                "far from the table (Ctrl+End finds the last). Otherwise the file is damaged or "
                "has a password. Save the table as CSV."
            ) from error

    def _array(self, name: str, values: list[Any]) -> pa.Array:
        """A column of numbers as such, and any other as text."""
        if all(type(value) in (int, float) or value == "" for value in values):
            return pa.array([None if v == "" else float(v) for v in values], pa.float64())
        typed = [cells.tidy(value) for value in values if isinstance(value, str)]
        if not any(cells.is_number(text) and re.search("[.,]", text) for text in typed):
            self.point_columns.add(name)
            return pa.array(map(_cell_text, values), pa.string())
        return pa.array(map(_without_decimal_mark, values), pa.string())

    def _choose_sheet(self, workbook: CalamineWorkbook) -> CalamineSheet:
        names, wanted = workbook.sheet_names, self.options.sheet
        if wanted is not None:
            by_key: dict[Any, str] = {name.strip().casefold(): name for name in names}
            by_key |= dict(enumerate(names, start=1))
            key = wanted.strip().casefold() if isinstance(wanted, str) else wanted
            if key not in by_key:
                raise SaekitError(
                    f"{self.name} has no sheet {wanted!r}.{suggest(wanted, names)} "
                    f"Its sheets are {listing(names, 20)}."
                )
            return workbook.get_sheet_by_name(by_key[key])
        sheets = [
            workbook.get_sheet_by_name(entry.name)
            for entry in workbook.sheets_metadata
            if entry.typ == SheetTypeEnum.WorkSheet and entry.visible == SheetVisibleEnum.Visible
        ]
        filled = [sheet for sheet in sheets if sheet.height > 1]
        tables = [sheet for sheet in filled if sheet.width > 1] or filled or sheets
        with_numbers = [sheet for sheet in tables if _has_numbers(sheet)] or tables
        if len(with_numbers) > 1:
            found = [sheet.name for sheet in with_numbers]
            raise SaekitError(
                f"{self.name} has tables on the sheets {listing(found, 20)}. Say which one to "
                f"read, as in sheet={found[0]!r}."
            )
        if len(filled) > 1:
            self.notices.add(
                f"Read the sheet '{with_numbers[0].name}' of {self.name}; sheet= picks another.",
                code="sheet_chosen",
                file=self.name,
            )
        return with_numbers[0]


def _has_numbers(sheet: CalamineSheet) -> bool:
    rows = _as_text(sheet.to_python(nrows=SAMPLE_ROWS))
    return sum(any(map(cells.is_number, row)) for row in rows) > 1


def _fill_merged_labels(grid: list[list[Any]], ranges: list[Any]) -> None:
    """A name merged down several rows belongs to each. A number might be counted twice."""
    for (top, left), (bottom, _) in ranges:
        if top < len(grid) and left < len(grid[top]) and isinstance(grid[top][left], str):
            for row in grid[top + 1 : bottom + 1]:
                if any(map(_filled, row)):
                    row[left] = grid[top][left]


def _filled(value: Any) -> bool:
    return not isinstance(value, str) or bool(cells.tidy(value))


def _as_text(rows: list[list[Any]]) -> list[Row]:
    return [list(map(_cell_text, row)) for row in rows]


def _cell_text(value: Any) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _without_decimal_mark(value: Any) -> str:
    """Write 1.234 as 1234e-3, which reads the same beside text with either decimal mark."""
    if not isinstance(value, float) or value.is_integer():
        return _cell_text(value)
    mantissa, _, power = repr(value).partition("e")
    whole, _, fraction = mantissa.partition(".")
    return f"{int(whole + fraction)}e{int(power or 0) - len(fraction)}"


def _check_size(archive: zipfile.ZipFile, source: str) -> None:
    """Refuse before loading: one stray value in a far corner makes a huge rectangle."""
    with archive:
        check_archive(archive, source)
        for member in archive.namelist():
            if not re.fullmatch(r"xl/worksheets/[^/]+\.xml", member):
                continue
            with archive.open(member) as stream:
                stated = re.findall(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', stream.read(4096))
            if stated and _extent(stated) <= limits.MAX_SHEET_CELLS:
                continue
            # The stated range also covers cells that are only formatted.
            used = re.finditer(rb'<c r="([A-Z]+)(\d+)"[^>/]*><[vif]', archive.read(member))
            if _extent(match.groups() for match in used) > limits.MAX_SHEET_CELLS:
                raise SaekitError(
                    f"A sheet of {source} spans more than {limits.MAX_SHEET_CELLS:,} cells. "
                    "Delete stray values far from the table (Ctrl+End finds the last), or save "
                    "the table as CSV."
                )


def _extent(references: Any) -> int:
    """The cells in the rectangle from A1 that holds all these (letters, row) references."""
    letters, height = b"", 0
    for column, row in references:
        if (len(column), column) > (len(letters), letters):
            letters = column
        height = max(height, int(row))
    return height * sum(26**power * (code - 64) for power, code in enumerate(reversed(letters)))
