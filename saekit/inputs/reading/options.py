"""The options that every reader shares."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from saekit.errors import SaekitError, choose, refuse_unknown_options, whole_number
from saekit.inputs.columns import as_list, find_column

Marker = str | float
MissingValues = Marker | Sequence[Marker] | Mapping[str, Marker | Sequence[Marker]]

# Options that only some formats can use, with the wording for those formats.
FORMAT_OPTIONS = {
    "sheet": "workbooks",
    "encoding": "text, Stata, SPSS and SAS files",
    "separator": "text files such as CSV",
    "header_row": "text files and workbooks",
    "footer_rows": "text files and workbooks",
    "labels": "Stata, SPSS and SAS files",
    "decimal": "files",
    "types": "files",
}


@dataclass(frozen=True)
class ReadOptions:
    """What the user said about a file; `read_table` describes each field."""

    columns: str | Sequence[str] | None = None
    sheet: str | int | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    footer_rows: int | None = None
    missing_values: MissingValues | None = None
    types: Mapping[str, str] | None = None
    labels: bool = True
    within: Mapping[str, str | Sequence[str]] | None = None

    @classmethod
    def parse(cls, given: Mapping[str, Any], owner: type | None = None) -> "ReadOptions":
        """Build from the keywords that ``owner`` passed on, refusing one that does not exist."""
        known = [field.name for field in fields(cls)]
        if owner is not None:
            own = inspect.signature(owner).parameters.values()
            known = [each.name for each in own if each.kind is each.KEYWORD_ONLY] + known
        refuse_unknown_options(owner.__name__ if owner else "read_table", given, known)
        return cls(**given)

    def __post_init__(self) -> None:
        choose("labels", self.labels, (True, False))
        if self.columns is not None and not as_list(self.columns):
            raise SaekitError("columns= must name at least one column.")
        if self.decimal is not None:
            choose("decimal", self.decimal, (".", ","))
        if self.header_row is not None:
            whole_number("header_row", self.header_row, minimum=1)
        if self.footer_rows is not None:
            whole_number("footer_rows", self.footer_rows)
        if self.sheet is not None and not isinstance(self.sheet, str):
            whole_number("sheet", self.sheet, minimum=1)
        if self.separator is not None and not _is_separator(self.separator):
            raise SaekitError(
                f'separator must be one character, such as ";" or "\\t"; it is {self.separator!r}.'
            )
        if self.encoding is not None:
            _check_encoding(self.encoding)
        for name, example in (("types", '"ea": "text"'), ("within", '"municipality": "province"')):
            if not isinstance(getattr(self, name), Mapping | None):
                raise SaekitError(f"{name} is given by column, as in {name}={{{example}}}.")
        for kind in (self.types or {}).values():
            choose("types", kind, ("text", "number"))

    def refuse_others(self, usable: frozenset[str], source: str) -> None:
        """Stop if an option was given that this kind of source cannot use."""
        for name, formats in FORMAT_OPTIONS.items():
            if name not in usable and getattr(self, name) != getattr(ReadOptions, name):
                raise SaekitError(f"{name}= applies to {formats}, not to {source}. Leave it out.")

    def markers(self, columns: Sequence[str], source: str) -> dict[str, list[Marker]]:
        """The values declared missing, by column."""
        given = self.missing_values
        if given is None:
            return {}
        if isinstance(given, Mapping):
            return {find_column(columns, name, source): _markers(given[name]) for name in given}
        return dict.fromkeys(columns, _markers(given))

    def selected(self, columns: Sequence[str], source: str) -> list[str]:
        """The columns asked for, as the source spells them."""
        if self.columns is None:
            return list(columns)
        return list(dict.fromkeys(find_column(columns, c, source) for c in as_list(self.columns)))


def _check_encoding(encoding: Any) -> None:
    """Stop unless this names a text encoding."""
    try:
        "a".encode(encoding)
    except (LookupError, TypeError, UnicodeError):
        raise SaekitError(
            f"encoding={encoding!r} is not known. Usual ones are 'utf-8', 'cp1252' (Western), "
            "'cp1250' (Central European), 'cp1251' (Cyrillic) and 'cp1256' (Arabic)."
        ) from None


def _is_separator(value: object) -> bool:
    return isinstance(value, str) and len(value.encode()) == 1 and value not in '"\r\n\0'


def _markers(given: Any) -> list[Marker]:
    values = list(given) if isinstance(given, list | tuple | set) else [given]
    if not all(isinstance(value, str | Real) for value in values):
        raise SaekitError(
            f'missing_values takes numbers and text, as in [-99, "refused"]; it is {given!r}.'
        )
    return values
