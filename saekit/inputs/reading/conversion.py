"""Apply a column's rule to a block of stored values."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from saekit.inputs.codes import code_text
from saekit.inputs.reading import cells
from saekit.inputs.reading.evidence import is_number, is_text, plain_numbers
from saekit.inputs.reading.options import Marker
from saekit.inputs.reading.rules import Rule

_NUMBER_TYPES = {"whole": pa.int64(), "real": pa.float64(), "flag": pa.int64()}


def without_markers(values: pa.Array, markers: Sequence[Marker]) -> pa.Array:
    """Blank the values that the user declared missing."""
    if not markers:
        return values
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    numbers = pa.array(marker_numbers(markers), pa.float64())
    if is_number(values.type):
        return cells.blank_where(values, pc.is_in(values.cast(pa.float64(), safe=False), numbers))
    if not is_text(values.type):
        return values
    coded = values.dictionary_encode()
    texts = pa.array(marker_texts(markers), pa.string())
    declared = pc.is_in(cells.tidy_all(coded.dictionary), texts)
    return cells.blank_where(values, declared.take(coded.indices).fill_null(False))


def marker_numbers(markers: Sequence[Marker]) -> list[float]:
    """The markers that are numbers, whether given as -99 or as "-99"."""
    numbers = []
    for marker in markers:
        with suppress(ValueError):
            numbers.append(float(marker))
    return numbers


def marker_texts(markers: Sequence[Marker]) -> list[str]:
    """The markers as a file would spell them."""
    return [cells.tidy(code_text(marker)) for marker in markers]


def convert(values: pa.Array, rule: Rule, decimal: str, markers: Sequence[Marker]) -> Any:
    """A NumPy array of numbers, or a Categorical of text."""
    if rule.kind == "other":
        return values.to_pandas().array
    if rule.kind in ("text", "labels"):
        return _categories(values, rule)
    to = _NUMBER_TYPES[rule.kind]
    if is_text(values.type):
        values = _parse(values, decimal, to)
        if rule.kind == "real":  # -99.0 as well as -99
            values = without_markers(values, markers)
    numbers = values.cast(to, safe=False).to_numpy(zero_copy_only=False)
    return numbers.astype(bool) if rule.kind == "flag" else numbers


def categorical(index: np.ndarray, texts: pa.Array) -> pd.Categorical:
    """Text from positions in ``texts``, which may repeat or be null; position -1 is missing."""
    merged = texts.dictionary_encode()
    if len(merged.dictionary) < len(texts):
        index = np.append(merged.indices.fill_null(-1).to_numpy(), np.int32(-1))[index]
    categories = pd.Index(pd.array(merged.dictionary, dtype="str"))
    return pd.Categorical.from_codes(index, categories, validate=False)


def _parse(texts: pa.Array, decimal: str, to: pa.DataType) -> pa.Array:
    if not pa.types.is_dictionary(texts.type):
        if decimal == "." and (numbers := plain_numbers(texts, to)) is not None:
            return numbers
        texts = texts.dictionary_encode()
    distinct = cells.tidy_all(texts.dictionary)
    usable = cells.matches(distinct, f"{cells.NUMBER[decimal]}|{cells.FLAG}")
    numbers = cells.parse_numbers(cells.blank_where(distinct, pc.invert(usable)), decimal, to)
    return numbers.take(texts.indices)


def _categories(values: pa.Array, rule: Rule) -> pd.Categorical:
    if pa.types.is_null(values.type):
        values = values.cast(pa.string())
    coded = values.dictionary_encode()
    if is_text(values.type):
        texts = cells.tidy_all(coded.dictionary)
        blank = cells.BLANK + (f"|{cells.BLANK_AMONG_NUMBERS}" if rule.na_is_missing else "")
        if rule.kind == "labels":  # a folder's text file beside labelled ones
            texts = _label(_parse(texts, ".", pa.float64()), rule)
        else:
            texts = cells.blank_where(texts, cells.matches(texts, blank))
    else:
        texts = _label(coded.dictionary, rule)
    return categorical(coded.indices.fill_null(-1).to_numpy(), texts)


def _label(values: pa.Array, rule: Rule) -> pa.Array:
    texts = [
        None if pd.isna(value) else rule.labels.get(value) or code_text(value)
        for value in values.to_pylist()
    ]
    return pa.array(texts, pa.string())
