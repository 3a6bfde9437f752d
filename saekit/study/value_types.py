"""Whether a TOML value suits a parameter's annotation, and how to say what would."""

import re
from collections.abc import Mapping, Sequence
from os import PathLike
from types import UnionType
from typing import Any, Union, get_args, get_origin

import pandas as pd

_WORDS: dict[Any, str] = {
    str: "text in quotes",
    PathLike: "text in quotes",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    Sequence: "a list in [ ]",
    Mapping: "a table such as { name = ... }",
    pd.DataFrame: '{ file = "..." }',
}
_ITEM_WORDS: dict[Any, str] = {str: "texts in quotes", float: "numbers"}


def _alternatives(annotation: Any) -> list[tuple[Any, tuple[Any, ...]]]:
    """Each kind of value that the annotation allows, with its type arguments."""
    is_union = get_origin(annotation) in (Union, UnionType)
    options = get_args(annotation) if is_union else [annotation]
    kinds = {dict: Mapping, list: Sequence, tuple: Sequence}
    origins = [get_origin(option) or option for option in options]
    return [
        (kinds.get(origin, origin), get_args(option))
        for origin, option in zip(origins, options, strict=True)
    ]


def is_file_table(value: Any) -> bool:
    """Whether the value is written ``{ file = "..." }``."""
    return isinstance(value, dict) and "file" in value


def names_files(annotation: Any) -> bool:
    """Whether its text, or that of its entries, is a path."""
    return any(
        kind is PathLike or (kind is Mapping and arguments and names_files(arguments[-1]))
        for kind, arguments in _alternatives(annotation)
    )


def _suits(annotation: Any, value: Any) -> bool:
    for kind, arguments in _alternatives(annotation):
        if kind is Sequence and isinstance(value, list):
            suits = not arguments or all(_suits(arguments[0], item) for item in value)
        elif kind is Mapping and isinstance(value, dict):
            suits = not arguments or all(_suits(arguments[-1], item) for item in value.values())
        elif kind is pd.DataFrame:
            suits = is_file_table(value)
        else:
            exact = {PathLike: (str,), float: (int, float)}.get(kind, (kind,))
            suits = kind is Any or type(value) in exact
        if suits:
            return True
    return False


def type_fault(annotation: Any, value: Any) -> str | None:
    """What is wrong with the value's type, if anything."""
    alternatives = _alternatives(annotation)
    kinds = {kind for kind, _ in alternatives}
    is_quoted_number = isinstance(value, str) and bool(re.fullmatch(r"\s*-?\d[\d,. ]*", value))
    # Where a number and a column's name are both allowed, "12000" is no column.
    if _suits(annotation, value) and not (is_quoted_number and float in kinds and str in kinds):
        return None
    if is_quoted_number and kinds & {int, float}:
        return f'"{value}" is text. Write a number with no quotes and no thousands mark.'
    if bool in kinds and isinstance(value, str):
        return f'"{value}" is text. Write true or false, with no quotes.'
    wanted = dict.fromkeys(
        f"a list of {_ITEM_WORDS[arguments[0]]}"
        if kind is Sequence and arguments and arguments[0] in _ITEM_WORDS
        else _WORDS[kind]
        for kind, arguments in alternatives
        if kind in _WORDS
    )
    return f"It must be {', or '.join(wanted)}; it is {_shown(value)}."


def _shown(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return repr(value)[:80] if isinstance(value, str | list | dict) else str(value)
