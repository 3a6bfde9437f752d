"""The steps that change columns one block at a time: rename, recode, derive and within."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from saekit.core.codes import code_text, loose_key
from saekit.core.columns import fold, has_column, value_labels
from saekit.core.messages import SaekitError, listing, warn
from saekit.core.options import is_number
from saekit.data.preparation.calculation import Calculation, parse
from saekit.data.preparation.table import (
    Step,
    Table,
    as_texts,
    distinct,
    held_codes,
    is_numeric,
    labelled,
    labels_in,
    named_codes,
    position_among,
    with_column,
)
from saekit.data.readers.reader import Nesting, nest_codes, with_parents


class Rename(Step):
    def __init__(self, earlier: Table, names: Mapping[str, str]) -> None:
        super().__init__(earlier)
        if not all(isinstance(new, str) and new.strip() for new in names.values()):
            raise SaekitError('rename gives each old name its new one, as in {"hv024": "region"}.')
        self.new = {earlier.find(old): new.strip() for old, new in names.items()}
        self.columns = [self.new.get(name, name) for name in earlier.columns]
        times = Counter(map(fold, self.columns))
        if repeated := distinct(new for new in self.new.values() if times[fold(new)] > 1):
            raise SaekitError(
                f"rename would give {self.source} several columns named {listing(repeated)}. "
                "Rename the other one too."
            )

    def blocks(self, wanted: Sequence[str]) -> Iterator[pd.DataFrame]:
        old = {new: name for name, new in self.new.items()}
        for block in self.earlier.blocks([old.get(name, name) for name in wanted]):
            labels = {self.new.get(name, name): own for name, own in labels_in(block).items()}
            yield labelled(block.rename(columns=self.new), labels)


class Recode(Step):
    """New values for some of a column's. The others stay, and labels go with their values."""

    def __init__(self, earlier: Table, column: str, changes: Mapping[Any, Any]) -> None:
        super().__init__(earlier)
        self.column = earlier.find(column)
        if not isinstance(changes, Mapping) or not all(map(_is_value, changes.values())):
            raise SaekitError(
                f"recode of '{column}' must give old values their new ones, which are numbers, "
                'text, or "" for a blank, as in {1: "Thatch", 2: "Metal", 9: ""}.'
            )
        pairs = [(old, new) for key, new in changes.items() for old in _several(key)]
        self.old = [code_text(old) for old, _ in pairs]
        if "" in self.old or any(pd.isna(old) for old, _ in pairs):
            raise SaekitError(
                f"recode of '{column}' cannot fill blanks. Use derive, as in "
                f'"0 if missing({column}) else {column}".'
            )
        if len(set(map(loose_key, self.old))) < len(self.old):
            raise SaekitError(f"recode of '{column}' lists a value twice. Keep one entry for each.")
        self.new = ["" if pd.isna(value) else code_text(value) for _, value in pairs]
        self.to_text = any(isinstance(value, str) and value.strip() for value in changes.values())

    def blocks(self, wanted: Sequence[str]) -> Iterator[pd.DataFrame]:
        if self.column not in wanted:
            yield from self.earlier.blocks(wanted)
            return
        met = np.zeros(len(self.old) + 1, dtype=bool)
        for block in self.earlier.blocks(wanted):
            at = position_among(block, self.column, self.old, self.source)
            changed = self._changed_numbers(block)
            met[at] = met[list(changed.values())] = True
            yield with_column(block, self.column, *self._recoded(block, at, changed))
        # A number that is absent, such as a no-answer code, is usual. A word is a slip.
        absent = [old for old, found in zip(self.old, met, strict=False) if not found]
        slips = [old for old in absent if _number(old) is None]
        if slips or (len(absent) == len(self.old) and any(self.new)):
            warn(
                f"recode names values that column '{self.column}' of {self.source} does not have: "
                f"{listing(slips or absent)}. Check their spelling.",
                code="value_never_met",
                column=self.column,
            )

    def _changed_numbers(self, block: pd.DataFrame) -> dict[Any, int]:
        """The labelled numbers that are listed, each with its position in the list."""
        labels = value_labels(block, self.column)
        if not labels:
            return {}
        held = list(labels) if is_numeric(block[self.column]) else list(labels.values())
        every = labelled(pd.DataFrame({self.column: held}), {self.column: labels})
        at = position_among(every, self.column, self.old, self.source)
        return {number: i for number, i in zip(labels, at, strict=True) if i >= 0}

    def _recoded(
        self, block: pd.DataFrame, at: np.ndarray, changed: dict[Any, int]
    ) -> tuple[Any, dict[Any, str]]:
        column, labels = block[self.column], value_labels(block, self.column)
        moved = {n: self.new[i] for n, i in changed.items() if self.new[i] != code_text(n)}
        kept = {number: label for number, label in labels.items() if number not in moved}
        targets = distinct(filter(None, self.new))
        # A value may be merged into another by that one's number or its label.
        joins = named_codes(targets, list(map(code_text, kept)), self.column, self.source, kept)
        merged = {new: list(kept)[i] for new, i in zip(targets, joins, strict=True) if i >= 0}
        only_merges = len(merged) == len(targets)
        if not (is_numeric(column) if only_merges else not self.to_text):
            return self._as_text(
                block, at, {new: kept[n] for new, n in merged.items()}, moved, kept
            )
        new = np.array([*(merged.get(text, _number(text)) for text in self.new), 0], dtype=float)
        sources = Counter(moved.values())
        for number, text in moved.items():
            if text and text not in merged and sources[text] == 1:
                kept[_number(text)] = labels[number]
        return np.where(at < 0, self._own_numbers(block, at < 0), new[at]), kept

    def _own_numbers(self, block: pd.DataFrame, unlisted: np.ndarray) -> np.ndarray:
        if is_numeric(block[self.column]):
            return block[self.column].to_numpy(dtype=float, na_value=np.nan)
        index, codes = held_codes(block, self.column, self.source)
        number_of = {label: n for n, label in value_labels(block, self.column).items()}
        own = [_number(code_text(number_of.get(code, code))) for code in codes]
        if words := [codes[i] for i in np.unique(index[unlisted]) if i >= 0 and own[i] is None]:
            raise SaekitError(
                f"recode turns column '{self.column}' of {self.source} into numbers, but gives "
                f"none for {listing(words)}. List every value."
            )
        return np.array([*own, None], dtype=float)[index]

    def _as_text(
        self,
        block: pd.DataFrame,
        at: np.ndarray,
        merged: dict[str, str],
        moved: dict[Any, str],
        kept: dict[Any, str],
    ) -> tuple[Any, dict[Any, str]]:
        index, codes = held_codes(block, self.column, self.source)
        named = {text: number for number, text in reversed(moved.items()) if text not in merged}
        if is_numeric(block[self.column]):
            if all(_number(text) is not None for text in self.new if text):
                merged, named = {}, {}  # codes such as "0106" stay codes
            else:
                times = Counter(kept.values())
                unique = {code_text(n): label for n, label in kept.items() if times[label] == 1}
                codes = [unique.get(code, code) for code in codes]
        new = [merged.get(text, text) for text in self.new]
        values = as_texts(
            np.where(at < 0, np.where(index < 0, -1, index + len(new)), at), new + codes
        )
        return values, kept | {number: text for text, number in named.items() if text}


def _several(key: Any) -> Sequence[Any]:
    return key if isinstance(key, tuple | range) else [key]


def _is_value(value: object) -> bool:
    return value is None or isinstance(value, str | bool | float) or is_number(value)


def _number(text: str) -> float | None:
    try:
        number = float({"True": "1", "False": "0"}.get(text, text))
    except ValueError:
        return None
    return int(number) if number.is_integer() else number if np.isfinite(number) else None


class Derive(Step):
    """A new column, or new values for one that is there."""

    def __init__(self, earlier: Table, name: str, expression: str | float) -> None:
        super().__init__(earlier)
        self.name = earlier.find(name) if has_column(earlier.columns, name) else name
        self.columns = distinct(earlier.columns, [self.name])
        self.what = f"The derived column '{name}'"
        self.tree = parse(expression, self.what)
        self.inputs = Calculation(self.tree, self.what, earlier).columns

    def blocks(self, wanted: Sequence[str]) -> Iterator[pd.DataFrame]:
        if self.name not in wanted:
            yield from self.earlier.blocks(wanted)
            return
        calculation = Calculation(self.tree, self.what, self.earlier)
        others = [name for name in wanted if name != self.name]
        for block in self.earlier.blocks(distinct(others, self.inputs)):
            yield with_column(block, self.name, *calculation.values(block))
        calculation.report()


class Within(Step):
    """Codes that restart, each written after that of the larger area."""

    def __init__(self, earlier: Table, nesting: Nesting) -> None:
        super().__init__(earlier)
        self.nesting = nesting

    def blocks(self, wanted: Sequence[str]) -> Iterator[pd.DataFrame]:
        needed = with_parents(wanted, self.nesting)
        nesting = {child: parents for child, parents in self.nesting.items() if child in needed}
        for block in self.earlier.blocks(needed):
            yield nest_codes(block, nesting)
