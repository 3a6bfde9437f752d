"""The arithmetic allowed inside a formula, worked out without running any other code."""

import ast
import operator
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from saekit.core.messages import SaekitError, listing

FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "I": np.asarray,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
}
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
# A name runs up to a space or an ASCII sign, so it may hold the vowel marks of any script.
_LETTER = r"[^\s!-/:-@\[-^`{-~]"
_PIECE = (
    r"`(?P<quoted>(?:[^`]|``)*)`"
    r"""|(?P<text>'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
    rf"|(?P<number>(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)(?!{_LETTER})"
)
_PIECES = {
    dotted: re.compile(rf"{_PIECE}|(?P<name>{_LETTER}{rest})(?P<call>\s*\()?|(?P<sign>%in%|\S)")
    for dotted, rest in ((False, "+"), (True, rf"(?:{_LETTER}|\.)*"))
}
# Gives a column's numbers, and is told whether they are only to be compared, as codes.
ColumnReader = Callable[[str, bool], np.ndarray]
_LOGIC = re.compile(r"&&?|\|\|?|!(?!=)")
_CONSTANTS = ("True", "False")


class StandIns:
    """Some text with a plain stand-in for each name, which any parser leaves as it is.

    Python would refuse a column named ``class``, and would respell a Thai one.
    """

    def __init__(self, text: str, *, dotted: bool = False, keywords: Collection[str] = ()) -> None:
        self.columns: dict[str, str] = {}
        self.texts: dict[str, str] = {}  # as written, in their quotes
        self.signs: set[str] = set()
        self._keywords = {*keywords, *_CONSTANTS}
        self._known: dict[str, str] = {}
        self._written: dict[str, str] = {}
        self.text = _PIECES[dotted].sub(self._stand_in, text)

    def restored(self, text: str) -> str:
        """A part of `text` with the names back in it."""
        return re.sub(r"_[0-9]+_", lambda match: self._written.get(match[0], match[0]), text)

    def _stand_in(self, match: re.Match[str]) -> str:
        if match["sign"]:
            self.signs.add(match["sign"])
        if match["sign"] or match["number"] or match["call"] or match["name"] in self._keywords:
            return match[0]
        name = match["text"] or match["name"] or match["quoted"].replace("``", "`")
        alias = self._known.setdefault(match[0], f"_{len(self._known)}_")
        (self.texts if match["text"] else self.columns)[alias] = name
        if match["text"]:
            self._written[alias] = f"'{name[1:-1]}'" if "'" not in name[1:-1] else name
        else:
            self._written[alias] = match["name"] or quoted(name)
        return f" {alias} "


def quoted(name: str) -> str:
    """A column's name as a formula must write it."""
    is_plain = name.isidentifier() and name not in _CONSTANTS
    return name if is_plain else "`" + name.replace("`", "``") + "`"


def syntax_tree(text: str, keywords: Collection[str] = ()) -> ast.expr | None:
    """The text as Python's parser reads it, or None if it cannot. Nothing is run."""
    names = StandIns(text, keywords=keywords)

    class Restore(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.expr:
            if node.id in names.texts:
                return ast.Constant(ast.literal_eval(names.texts[node.id]))
            return ast.Name(names.columns.get(node.id, node.id))

    # R and Stata write powers with ^, which in Python binds too loosely to reuse.
    source = names.text.replace("^", "**")
    if keywords:  # and so too their & | and !, which bind too tightly
        source = _LOGIC.sub(
            lambda sign: {"&": " and ", "|": " or ", "!": " not "}[sign[0][0]], source
        )
    source = " ".join(source.split())
    try:
        return None if "#" in source else Restore().visit(ast.parse(source, mode="eval").body)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None


@dataclass(frozen=True)
class Expression:
    """One factor of a formula: a column, ``C(column)``, or arithmetic on columns."""

    text: str
    columns: tuple[str, ...]
    tree: ast.expr | None = field(
        default=None, compare=False
    )  # None for a plain or categorical column
    categorical: bool = False
    reference: Any = None

    def evaluate(self, column: ColumnReader) -> np.ndarray:
        """The factor's numbers, given a way to get a column's."""
        if self.tree is None:
            return column(self.columns[0], False)
        with np.errstate(all="ignore"):
            return _evaluate(self.tree, column)


def plain_column(name: str) -> Expression:
    """The factor that is a column as it stands."""
    return Expression(quoted(name), (name,))


def parse_expression(text: str) -> Expression:
    """Check a function call in a formula against the short list of what is allowed."""
    if (tree := syntax_tree(text)) is None:
        raise _not_allowed(text)
    match tree:
        case ast.Call(ast.Name("C"), [ast.Name(name)], []):
            return Expression(text, (name,), categorical=True)
        case ast.Call(ast.Name("C"), [ast.Name(name), ast.Constant(reference)], []):
            return Expression(text, (name,), categorical=True, reference=reference)

    columns: list[str] = []

    def record(name: str, _as_codes: bool) -> np.ndarray:
        columns.append(name)
        return np.ones(1)

    try:
        with np.errstate(all="ignore"):
            _evaluate(tree, record)
    except (KeyError, OverflowError, RecursionError):
        raise _not_allowed(text) from None
    if not columns:
        raise _not_allowed(text)
    return Expression(text, tuple(dict.fromkeys(columns)), tree)


def _evaluate(node: ast.expr, column: ColumnReader) -> Any:
    """Raise KeyError for anything outside the allowed list."""
    match node:
        case ast.Name(name):
            return column(name, False)
        case ast.Compare(ast.Name(name), [ast.Eq() | ast.NotEq() as op], [right]):
            result = OPERATORS[type(op)](column(name, True), _evaluate(right, column))
            return np.asarray(result, dtype=np.float64)
        case ast.Constant(int() | float() as value):
            return np.float64(value)
        case ast.Call(ast.Name(name), [argument], []):
            return FUNCTIONS[name](_evaluate(argument, column))
        case ast.UnaryOp(op, operand):
            return OPERATORS[type(op)](_evaluate(operand, column))
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
            result = OPERATORS[type(op)](_evaluate(left, column), _evaluate(right, column))
            return np.asarray(result, dtype=np.float64)
    raise KeyError(node)


def _not_allowed(text: str) -> SaekitError:
    return SaekitError(
        f"'{text}' is not allowed in a formula. A formula may name columns (in `back ticks` if "
        "the name has spaces or signs), mark a category with C(column) or C(column, 'reference'), "
        f"and use {listing(FUNCTIONS, 9)} with numbers and + - * / ** < > ==. Make any other "
        "variable a column of its own, with derive=."
    )
