"""The expressions of ``derive``, ``where`` and ``summarise``, worked out without running code.

They are the arithmetic of formulas, with conditions and text besides. A blank gives a blank.
"""

import ast
import itertools
from collections import defaultdict
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from saekit.core.codes import as_text, code_text, loose_key
from saekit.core.columns import numbers, value_labels
from saekit.core.expressions import FUNCTIONS, OPERATORS, syntax_tree
from saekit.core.messages import SaekitError, counted, listing, note, suggest, warn
from saekit.core.options import is_number
from saekit.data.preparation.table import Table, as_texts, held_codes, is_numeric, position_among

_KEYWORDS = ("and", "or", "not", "in", "if", "else")
_OPERATORS = OPERATORS | {ast.FloorDiv: np.floor_divide, ast.Mod: np.mod, ast.UAdd: np.positive}
_FUNCTIONS = FUNCTIONS | {"floor": np.floor, "round": lambda x: np.trunc(x + np.copysign(0.5, x))}
_EXTREMES = {"min": np.minimum, "max": np.maximum}
_LARGEST_EXACT = 2**53


def parse(text: object, what: str) -> ast.expr:
    """The syntax of an expression. ``what`` names it in messages."""
    if not (isinstance(text, str) or is_number(text)):
        raise SaekitError(f'{what} must be an expression in quotes, such as "age < 15".')
    if (tree := syntax_tree(str(text), _KEYWORDS)) is None:
        raise SaekitError(
            f'{what} cannot be read: "{text}". Compare with ==, join conditions with and, or and '
            "not, put text in quotes, and put a column name that has spaces in `back ticks`."
        )
    return tree


def names_in(tree: ast.expr) -> list[str]:
    """The columns that an expression names."""
    called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    return [n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and id(n) not in called]


class Calculation:
    """An expression on the columns of a table, for one pass through its blocks."""

    def __init__(self, tree: ast.expr, what: str, table: Table, *, filters: bool = False) -> None:
        """An expression that ``filters`` rows may be there to leave out no-answer codes."""
        self.filters = filters
        self.tree, self.what, self.source = tree, what, table.source
        try:
            self._stored = {name: table.find(name) for name in names_in(tree)}
        except SaekitError as error:
            raise SaekitError(f"{what}: {error}") from None
        self.columns = list(dict.fromkeys(self._stored.values()))
        self._start()
        # A trial on no rows finds what is not allowed before any file is read through.
        self.values(pd.DataFrame({name: np.zeros(0) for name in self.columns}))
        self._start()

    def _start(self) -> None:
        self._undefined = 0
        self._met: dict[tuple[str, str], bool] = defaultdict(bool)
        self._known: dict[str, set[str]] = defaultdict(set)
        self._widths: dict[int, set[int]] = defaultdict(set)

    def values(self, frame: pd.DataFrame) -> tuple[Any, dict[Any, str]]:
        """A value for each row, and the value labels of a column that is merely copied."""
        if isinstance(self.tree, ast.Name):
            name = self._stored[self.tree.id]
            return frame[name].array, value_labels(frame, name)
        if self._run(self._is_text, frame):
            index, texts = pd.factorize(self._run(self._text, frame))
            return as_texts(index, list(texts)), {}
        return self.numbers(frame), {}

    def numbers(self, frame: pd.DataFrame) -> np.ndarray:
        """A number for each row."""
        return np.array(self._run(self._number, frame))

    def truth(self, frame: pd.DataFrame) -> np.ndarray:
        """For each row 1 if the condition holds, 0 if not, and a blank if that is not known."""
        return self._run(self._truth, frame)

    def report(self) -> None:
        """After the last block, say what came up."""
        for (name, text), met in self._met.items():
            if not met:
                warn(
                    f"{self.what} compares column '{name}' of {self.source} with '{text}', which "
                    f"no row has.{suggest(text, self._known[name])} Its values include "
                    f"{listing(sorted(self._known[name]))}.",
                    code="value_never_met",
                    column=name,
                )
        if self._undefined:
            note(
                f"{self.what} met a division by zero, or the like, in "
                f"{counted(self._undefined, 'row')} of {self.source}. The result is blank there.",
                code="undefined_values",
                count=self._undefined,
            )
        self._start()

    def _run(self, read: Any, frame: pd.DataFrame) -> Any:
        try:
            with np.errstate(all="ignore"):
                return read(self.tree, frame)
        except (RecursionError, OverflowError):
            raise SaekitError(f"{self.what} is too long or too large. Make it in steps.") from None

    def _number(self, node: ast.expr, frame: pd.DataFrame, *, as_codes: bool = False) -> np.ndarray:
        match node:
            case ast.Name(name):
                column = self._stored[name]
                return numbers(frame, column, self.source, allow_missing=True, as_codes=as_codes)
            case ast.Constant(int() | float() as value):
                return np.full(len(frame), float(value))
            case ast.Constant(""):
                return np.full(len(frame), np.nan)
            case ast.IfExp(test, body, other):
                holds, result = self._truth(test, frame), np.full(len(frame), np.nan)
                # Each branch sees its own rows only, so one may step around a no-answer code.
                for rows, branch in ((holds == 1, body), (holds == 0, other)):
                    result[rows] = self._number(branch, frame[rows], as_codes=as_codes)
                return result
            case ast.Compare(left, signs, others):
                pairs = zip(signs, itertools.pairwise([left, *others]), strict=True)
                return _all([self._compare(a, sign, b, frame) for sign, (a, b) in pairs])
            case ast.BoolOp(ast.And(), parts):
                return _all([self._truth(part, frame) for part in parts])
            case ast.BoolOp(ast.Or(), parts):
                return 1 - _all([1 - self._truth(part, frame) for part in parts])
            case ast.UnaryOp(ast.Not(), part):
                return 1 - self._truth(part, frame)
            case ast.Call(ast.Name("missing"), [part], []):
                if self._is_text(part, frame):
                    return (self._text(part, frame) == "").astype(float)
                return np.isnan(self._number(part, frame, as_codes=True)).astype(float)
            case ast.Call(ast.Name(name), [_, _, *_] as parts, []) if name in _EXTREMES:
                return reduce(_EXTREMES[name], [self._number(part, frame) for part in parts])
            case ast.Call(ast.Name(name), [part], []) if name in _FUNCTIONS:
                return self._defined(_FUNCTIONS[name], self._number(part, frame))
            case ast.UnaryOp(sign, part) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)](self._number(part, frame))
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                both = self._number(left, frame), self._number(right, frame)
                return self._defined(_OPERATORS[type(sign)], *both)
        raise self._not_allowed(node)

    def _defined(self, function: Any, *inputs: np.ndarray) -> np.ndarray:
        result = function(*inputs)
        blank = np.isnan(inputs).any(axis=0)
        undefined = ~np.isfinite(result) & ~blank
        self._undefined += int(undefined.sum())
        result = np.where(undefined | blank, np.nan, result)
        if (np.abs(result) > _LARGEST_EXACT).any() and (np.nan_to_num(inputs) % 1 == 0).all():
            raise SaekitError(
                f"{self.what} makes whole numbers of over 15 digits, which lose their last digits. "
                "Build a long code as text, as in concat(pad(province, 2), pad(town, 3))."
            )
        return result

    def _truth(self, node: ast.expr, frame: pd.DataFrame) -> np.ndarray:
        values = self._number(node, frame, as_codes=True)
        if ((values != 0) & (values != 1) & ~np.isnan(values)).any():
            raise SaekitError(
                f'{self.what} uses "{ast.unparse(node)}" as a condition, but it has values other '
                "than 0 and 1. Write a comparison, such as answer == 1."
            )
        return values

    def _compare(
        self, left: ast.expr, sign: ast.cmpop, right: ast.expr, frame: pd.DataFrame
    ) -> np.ndarray:
        match sign, right:
            case (ast.In() | ast.NotIn(), ast.List(items) | ast.Tuple(items)) if items:
                found = 1 - _all([1 - self._equal(left, item, frame) for item in items])
            case ast.Eq() | ast.NotEq(), _:
                found = self._equal(left, right, frame)
            case ast.Lt() | ast.LtE() | ast.Gt() | ast.GtE(), _:
                a, b = (self._number(side, frame, as_codes=self.filters) for side in (left, right))
                holds = _OPERATORS[type(sign)](a, b)
                for side in (left, right):
                    if self.filters and isinstance(side, ast.Name):
                        self._number(side, frame[holds])  # age >= 15 must not keep "98 = unknown"
                return np.where(np.isnan(a + b), np.nan, holds)
            case _:
                raise self._not_allowed(ast.Compare(left, [sign], [right]))
        return 1 - found if isinstance(sign, ast.NotIn | ast.NotEq) else found

    def _equal(self, left: ast.expr, right: ast.expr, frame: pd.DataFrame) -> np.ndarray:
        match (right, left) if isinstance(left, ast.Constant) else (left, right):
            case _, ast.Constant(""):
                raise SaekitError(f"{self.what} compares with a blank. Write missing(column).")
            case ast.Name(name), ast.Constant(str() | int() | float() as value):
                return self._has_value(frame, self._stored[name], value)
        if self._is_text(left, frame) or self._is_text(right, frame):
            a, b = (_each(loose_key, self._code(side, frame)) for side in (left, right))
            return np.where((a == "") | (b == ""), np.nan, a == b)
        a, b = (self._number(side, frame, as_codes=True) for side in (left, right))
        return np.where(np.isnan(a + b), np.nan, a == b)

    def _has_value(self, frame: pd.DataFrame, name: str, value: str | float) -> np.ndarray:
        text, column, labels = code_text(value), frame[name], value_labels(frame, name)
        equal = position_among(frame, name, [text], self.source) == 0
        # A word that is misspelt, or a number among words, would quietly be false in every row.
        if isinstance(value, str) or not (is_numeric(column) or labels):
            self._met[name, text] |= equal.any() or loose_key(text) in map(
                loose_key, labels.values()
            )
            if not self._met[name, text]:
                self._known[name].update(held_codes(frame[:1000], name, self.source)[1][:50])
        blank = column.isna().to_numpy() if is_numeric(column) else as_text(column) == ""
        return np.where(blank, np.nan, equal)

    def _is_text(self, node: ast.expr, frame: pd.DataFrame) -> bool:
        match node:
            case ast.Name(name):
                return not is_numeric(frame[self._stored[name]])
            case ast.Constant(str() as text):
                return bool(text)
            case ast.Call(ast.Name("concat" | "pad")):
                return True
            case ast.IfExp(_, body, other):
                return self._is_text(body, frame) or self._is_text(other, frame)
        return False

    def _text(self, node: ast.expr, frame: pd.DataFrame) -> np.ndarray:
        """Text for each row; a blank is empty."""
        match node:
            case ast.Name(name):
                return as_text(frame[self._stored[name]])
            case ast.Constant(str() as text):
                return np.full(len(frame), text, dtype=object)
            case ast.IfExp(test, body, other):
                holds, result = self._truth(test, frame), np.full(len(frame), "", dtype=object)
                for rows, branch in ((holds == 1, body), (holds == 0, other)):
                    result[rows] = self._text(branch, frame[rows])
                return result
            case ast.Call(ast.Name("pad"), [part, ast.Constant(int() as width)], []) if width < 50:
                return self._padded(part, width, frame)
            case ast.Call(ast.Name("concat"), [_, *_] as parts, []):
                return self._joined(parts, frame)
        return as_text(pd.Series(self._number(node, frame, as_codes=True)))

    def _code(self, node: ast.expr, frame: pd.DataFrame) -> np.ndarray:
        """As `_text`, but a labelled column gives its numbers: a label is only a name."""
        texts = self._text(node, frame)
        if not isinstance(node, ast.Name) or is_numeric(frame[self._stored[node.id]]):
            return texts
        labels = value_labels(frame, self._stored[node.id])
        number_of = {label: code_text(number) for number, label in labels.items()}
        return _each(lambda text: number_of.get(text, text), texts)

    def _padded(self, node: ast.expr, width: int, frame: pd.DataFrame) -> np.ndarray:
        def pad(code: str) -> str:
            if len(code.lstrip("0")) > width:
                raise SaekitError(
                    f"{self.what} pads '{ast.unparse(node)}' to {counted(width, 'digit')}, but "
                    f"{self.source} has the longer code '{code}'. Give a larger width."
                )
            return code and code.lstrip("0").zfill(width)

        return _each(pad, self._code(node, frame))

    def _joined(self, nodes: list[ast.expr], frame: pd.DataFrame) -> np.ndarray:
        parts, uneven = [self._code(node, frame) for node in nodes], list[str]()
        for node, part in zip(nodes, parts, strict=True):
            widths = self._widths[id(node)]
            widths.update(len(code) for code in pd.unique(part) if code.isdigit())
            if isinstance(node, ast.Constant) and not widths:
                uneven = []
            elif len(widths) > 1:
                uneven.append(ast.unparse(node))
            if len(uneven) > 1:
                raise SaekitError(
                    f"{self.what} joins {listing(uneven)}, whose codes vary in length, so 1 with "
                    f"11 and 11 with 1 would be one code. Write pad({uneven[1]}, 3), with enough "
                    "digits, or put '-' between them."
                )
        return np.where(np.any([part == "" for part in parts], axis=0), "", reduce(np.add, parts))

    def _not_allowed(self, node: ast.expr) -> SaekitError:
        functions = [*_FUNCTIONS, *_EXTREMES, "missing", "concat", "pad"]
        return SaekitError(
            f'{self.what} has "{ast.unparse(node)}", which is not allowed there. An expression '
            "may have columns, numbers, + - * / // % ^, comparisons, and, or, not, in [...], "
            f"'a if condition else b', and {listing(functions[1:], 20)}. Text can only be "
            "compared, chosen or joined with concat."
        )


def _all(conditions: list[np.ndarray]) -> np.ndarray:
    """False if any is false, even where another is not known."""
    return np.where((np.array(conditions) == 0).any(axis=0), 0.0, np.prod(conditions, axis=0))


def _each(function: Any, texts: np.ndarray) -> np.ndarray:
    index, values = pd.factorize(texts)
    return np.array([function(value) for value in values], dtype=object)[index]
