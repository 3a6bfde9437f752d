"""The arithmetic allowed inside a formula, worked out without running any other code."""

import ast
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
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
_OPERATORS: dict[type, Callable[..., Any]] = {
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
_BACKTICKS = re.compile(r"`([^`]*)`")


@dataclass(frozen=True)
class Expression:
    """One factor of a formula: a column, ``C(column)``, or arithmetic on columns."""

    text: str
    columns: tuple[str, ...]
    tree: ast.expr | None = None  # None for a plain or categorical column
    categorical: bool = False
    reference: Any = None

    def evaluate(self, column: Callable[[str], np.ndarray]) -> np.ndarray:
        """The factor's numbers, given a way to get a column's."""
        if self.tree is None:
            return column(self.columns[0])
        with np.errstate(all="ignore"):
            return _evaluate(self.tree, column)


def plain_column(name: str) -> Expression:
    """The factor that is a column as it stands."""
    return Expression(name if name.isidentifier() else f"`{name}`", (name,))


def parse_expression(text: str) -> Expression:
    """Check a function call in a formula against the short list of what is allowed."""
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        quoted[alias := f"_quoted_{len(quoted)}"] = match[1]
        return alias

    try:
        # R and Stata write powers with ^, which in Python binds too loosely to reuse.
        source = _BACKTICKS.sub(stand_in, text).replace("^", "**")
        tree = ast.parse(source.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        raise _not_allowed(text) from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id, node.id)
    match tree:
        case ast.Call(ast.Name("C"), [ast.Name(name)], []):
            return Expression(text, (name,), categorical=True)
        case ast.Call(ast.Name("C"), [ast.Name(name), ast.Constant(reference)], []):
            return Expression(text, (name,), categorical=True, reference=reference)

    columns: list[str] = []

    def record(name: str) -> np.ndarray:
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


def _evaluate(node: ast.expr, column: Callable[[str], np.ndarray]) -> Any:
    """Raise KeyError for anything outside the allowed list."""
    match node:
        case ast.Name(name):
            return column(name)
        case ast.Constant(int() | float() as value):
            return np.float64(value)
        case ast.Call(ast.Name(name), [argument], []):
            return FUNCTIONS[name](_evaluate(argument, column))
        case ast.UnaryOp(op, operand):
            return _OPERATORS[type(op)](_evaluate(operand, column))
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
            result = _OPERATORS[type(op)](_evaluate(left, column), _evaluate(right, column))
            return np.asarray(result, dtype=np.float64)
    raise KeyError(node)


def _not_allowed(text: str) -> SaekitError:
    return SaekitError(
        f"'{text}' is not allowed in a formula. A formula may name columns (in `back ticks` if "
        f"the name has spaces), mark a category with C(column) or C(column, 'reference'), and use "
        f"{listing(FUNCTIONS, 9)} with numbers and + - * / ** < > ==. Make any other variable a "
        "column of its own."
    )
