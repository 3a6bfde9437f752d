"""Codes of areas, clusters and categories: kept as text, and matched across files."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from saekit.core.columns import find_column, fold, missing_values
from saekit.core.messages import SaekitError, counted, listing, note, warn

NATIONAL = "national"

_DIGITS = re.compile(r"([0-9]+)")
_PADDING = re.compile(r"(?<![0-9.])0+(?=[0-9])")
_WHOLE_DECIMAL = re.compile(r"^([0-9]+)\.0+$")
_PLACE_WORDS = re.compile(
    r"prov|regi|distr|state|county|depart|govern|prefect|canton|munic|commun|oblast|adm"
)
# The whole name of a column of large places, which "province_of_birth" is not.
_LARGE_PLACE = re.compile(
    r"(prov|province|region|district|state|county|department|governorate|prefecture|oblast|adm\d)"
    r"[ _]?(code|id|name|no)?"
)


def code_text(value: object) -> str:
    """A code as text: 101 and 101.0 are both ``"101"``, while ``"0101"`` stays as it is."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value).strip()


def as_text(column: pd.Series) -> np.ndarray:
    """Codes or names as text; blanks are empty."""
    index, values = pd.factorize(column)
    return np.array([*map(code_text, values.tolist()), ""], dtype=object)[index]


def loose_key(text: str) -> str:
    """What remains of a code without its padding, letter case and a trailing ``.0``."""
    plain = unicodedata.normalize("NFC", fold(text))
    plain = {"true": "1", "false": "0"}.get(plain, plain)
    return _PADDING.sub("", _WHOLE_DECIMAL.sub(r"\1", plain))


def natural_order(labels: Sequence[str] | np.ndarray) -> np.ndarray:
    """Positions that sort codes as people do, with 2 before 10."""
    keys: list[Any]
    if all(label.isascii() and label.isdigit() for label in labels):
        keys = [(int(label), label) for label in labels]
    else:
        keys = [
            ([int(p) if i % 2 else p for i, p in enumerate(_DIGITS.split(label.casefold()))], label)
            for label in labels
        ]
    return np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=np.intp)


def distinct_codes(frame: pd.DataFrame, name: str, source: str) -> tuple[np.ndarray, list[str]]:
    """Each row's position in a list of code texts, which is unsorted and may repeat."""
    index, values = pd.factorize(frame[find_column(frame.columns, name, source)])
    texts = [code_text(value) for value in values.tolist()]
    blank = index < 0
    if "" in texts:
        blank |= np.array([not text for text in texts])[index]
    if blank.any():
        raise missing_values(name, source, blank, frame)
    return index, texts


def one_spelling(texts: Iterable[str], name: str, source: str) -> dict[str, str]:
    """For each folded code the spelling to use, with a warning where a column has several."""
    spelling: dict[str, str] = {}
    variants = []
    for text in sorted(set(texts)):
        if (kept := spelling.setdefault(fold(text), text)) != text:
            variants.append(f"{text}' as '{kept}")
    if variants:
        warn(
            f"Column '{name}' of {source} writes the same code in different letter cases. "
            f"They are taken as one: {listing(variants, 3)}."
        )
    return spelling


def factorize(frame: pd.DataFrame, name: str, source: str) -> tuple[np.ndarray, np.ndarray]:
    """Each row's position among the column's codes, and those codes as text in natural order."""
    index, texts = distinct_codes(frame, name, source)
    spelling = one_spelling(texts, name, source)
    merged, labels = pd.factorize(np.array([spelling[fold(t)] for t in texts], dtype=object))
    order = natural_order(labels)
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    return rank[merged][index], labels[order]


def code_keys(frame: pd.DataFrame, name: str, source: str) -> np.ndarray:
    """An integer for each row's code, the same however the code is padded or stored.

    For codes too many to hold as text, such as a census's clusters and households.
    """
    column = frame[find_column(frame.columns, name, source)]
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i":
        return column.to_numpy(dtype=np.int64)
    index, values = pd.factorize(column)
    texts = pd.Series(values).astype("str").str.strip()
    if (index < 0).any() or (texts == "").any():
        distinct_codes(frame, name, source)  # raises, naming the rows
    texts = texts.str.replace(_WHOLE_DECIMAL.pattern, r"\1", regex=True)
    whole = texts.str.fullmatch(r"0*[0-9]{1,18}").to_numpy(dtype=bool)
    keys = np.empty(len(texts), dtype=np.int64)
    keys[whole] = texts[whole].astype("int64[pyarrow]").to_numpy(dtype=np.int64)
    others = np.array([loose_key(text) for text in texts[~whole].tolist()], dtype=object)
    keys[~whole] = pd.util.hash_array(others, categorize=False).view(np.int64)
    return keys[index]


def unique_codes(frame: pd.DataFrame, name: str, source: str) -> np.ndarray:
    """The codes, in row order, of a table that must have one row for each."""
    index, texts = distinct_codes(frame, name, source)
    codes = np.array(texts, dtype=object)[index]
    if len({text.casefold() for text in texts}) < len(codes):
        repeated = pd.unique(codes[pd.Series(codes).str.casefold().duplicated().to_numpy()])
        raise SaekitError(
            f"Column '{name}' of {source} repeats {counted(len(repeated), 'code')}: "
            f"{listing(repeated)}. Keep one row for each. If the codes restart in every "
            f"province, read each file with within={{'{name}': 'province'}}."
        )
    return codes


def match_codes(
    codes: Iterable[str],
    reference: Iterable[str],
    *,
    column: str,
    source: str,
    reference_source: str,
    allow_unmatched: bool = False,
    labels: Mapping[Any, str] | None = None,
) -> np.ndarray:
    """The position of each code among the distinct ``reference`` codes, or -1.

    Codes that differ only in padding or letter case are matched, with a notice, when no other
    reading is possible. So are numbers and their value ``labels``.
    """
    codes, reference = list(codes), list(reference)
    position = {code: i for i, code in enumerate(reference)}
    distinct = list(dict.fromkeys(codes))
    inexact = [code for code in distinct if code not in position]
    if inexact:
        loose = _match_loosely(inexact, reference, labels or {}, column, source, reference_source)
        position.update(loose)
        _refuse_shared_match(distinct, position, column, source)
        if loose:
            example, found = next(iter(loose.items()))
            warn(
                f"Column '{column}' is written differently in {source} and {reference_source}. "
                f"{counted(len(loose), 'code')} matched all the same, such as '{example}' with "
                f"'{reference[found]}'."
            )
    unmatched = [code for code in distinct if code not in position]
    if unmatched and not allow_unmatched:
        used = {position.get(code) for code in distinct}
        unused = [code for i, code in enumerate(reference) if i not in used]
        raise SaekitError(
            f"Column '{column}' has {counted(len(unmatched), 'code')} in {source} that cannot be "
            f"found in {reference_source}: {listing(unmatched)}. "
            + (f"Only in {reference_source}: {listing(unused)}. " if unused else "")
            + "Check that both use the same list of codes, of the same year, and recode one."
        )
    return np.array([position.get(code, -1) for code in codes], dtype=np.intp)


def label_aliases(labels: Mapping[Any, str]) -> dict[str, str]:
    """Loose keys of numbers to those of their value labels, and back."""
    pairs = {loose_key(code_text(number)): loose_key(label) for number, label in labels.items()}
    return {label: number for number, label in pairs.items()} | pairs


def _match_loosely(
    codes: list[str],
    reference: list[str],
    labels: Mapping[Any, str],
    column: str,
    source: str,
    reference_source: str,
) -> dict[str, int]:
    candidates: dict[str, list[int]] = {}
    for i, code in enumerate(reference):
        candidates.setdefault(loose_key(code), []).append(i)
    aliases = label_aliases(labels)
    matches = {}
    for code in codes:
        key = loose_key(code)
        found = candidates.get(key) or candidates.get(aliases.get(key, key), [])
        if len(found) > 1:
            raise SaekitError(
                f"Code '{code}' in column '{column}' of {source} could be any of "
                f"{listing(reference[i] for i in found)} in {reference_source}. "
                "Write the codes in the same way in both."
            )
        if found:
            matches[code] = found[0]
    return matches


def _refuse_shared_match(
    codes: list[str], position: dict[str, int], column: str, source: str
) -> None:
    first: dict[int, str] = {}
    for code in codes:
        if code in position and first.setdefault(position[code], code) != code:
            raise SaekitError(
                f"Column '{column}' of {source} has both '{first[position[code]]}' and '{code}', "
                "which look like one code written in two ways. Write each code in one way."
            )


def hierarchy(frame: pd.DataFrame, area: str, levels: Sequence[str], source: str) -> pd.DataFrame:
    """A row per area, with its code at each of the ``levels`` that contain areas whole.

    A level that cuts across areas, such as urban and rural, gets no column.
    """
    if len({area, *levels, NATIONAL}) < len(levels) + 2:
        raise SaekitError(
            f"levels={list(levels)!r} repeats a level. List only the levels above '{area}', once "
            "each; the national level is always given."
        )
    area_index, area_codes = factorize(frame, area, source)
    table = {area: area_codes}
    for level in levels:
        index, codes = factorize(frame, level, source)
        parent = np.zeros(len(area_codes), dtype=np.intp)
        parent[area_index] = index
        split = np.unique(area_index[parent[area_index] != index])
        if len(split):
            _report_split(area, level, area_codes[split], len(codes), source)
        else:
            table[level] = codes[parent]
    return pd.DataFrame(table, dtype="str")


def warn_of_restarts(frame: pd.DataFrame, area: str, cluster: np.ndarray | None = None) -> None:
    """Warn where the survey's codes seem to restart, so that different places count as one.

    ``cluster`` numbers each row's cluster. Areas that are not places rightly cut across both.
    """
    if not _PLACE_WORDS.search(fold(area)):
        return
    areas = pd.factorize(frame[find_column(frame.columns, area, "the survey")])[0]
    for name in frame.columns:
        if _LARGE_PLACE.fullmatch(fold(name)):
            places = pd.factorize(frame[name])[0]
            if _mostly_split(areas, places) and _mostly_split(places, areas):
                warn(
                    f"In the survey, most codes of '{area}' can be found in more than one "
                    f"'{name}', and each code is taken as one area. If the codes restart in every "
                    f"'{name}', read each file with within={{'{area}': '{name}'}}."
                )
                return
    if cluster is not None and _mostly_split(cluster, areas):
        warn(
            f"Most of the survey's clusters lie in more than one '{area}'. If cluster codes "
            "restart in every area, different clusters are taken as one and the errors are wrong: "
            f"give the Survey within={{cluster column: '{area}'}}."
        )


def _mostly_split(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether over half the ``inner`` groups lie in several ``outer`` ones. -1 is a blank."""
    known = (inner >= 0) & (outer >= 0)
    inner, outer = inner[known], outer[known]
    example = np.zeros(inner.max(initial=0) + 1, dtype=np.intp)
    example[inner] = outer
    return 2 * len(pd.unique(inner[example[inner] != outer])) > len(pd.unique(inner))


def _report_split(area: str, level: str, split: np.ndarray, groups: int, source: str) -> None:
    """Tell a group that rightly cuts across areas from area codes that restart."""
    fact = (
        f"In {source}, {counted(len(split), 'code')} of '{area}' ({listing(split, 3)}) "
        f"can be found in more than one '{level}'."
    )
    remedy = (
        f"If the codes restart in every '{level}', read each file with "
        f"within={{'{area}': '{level}'}}"
    )
    if _PLACE_WORDS.search(fold(level)):
        raise SaekitError(
            f"{fact} {remedy}. Otherwise correct the codes; or, if '{level}' really cuts across "
            "areas, give the column a name that is not a kind of place."
        )
    if groups > 2:
        warn(f"{fact} '{level}' is taken as a grouping that cuts across areas. {remedy}.")
    else:
        note(f"'{level}' cuts across the areas of '{area}', and is estimated as a grouping.")
