"""The right-hand side of a formula, expanded into its terms.

formulaic knows the grammar. It sees only stand-ins for the names, some of which it would change,
and the products are multiplied out here, so that the work stops as soon as they are too many.
"""

import itertools
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from saekit.core.expressions import Expression, StandIns, parse_expression, plain_column
from saekit.core.limits import MAX_DESIGN_COLUMNS
from saekit.core.messages import SaekitError

Term = tuple[Expression, ...]
# The terms in order, each under the set of its factors. The intercept has none.
_Terms = dict[frozenset[Expression], Term]


def expand_terms(right: str, formula: str) -> list[Term]:
    """The terms of ``right``, which is a part of ``formula``."""
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    names = StandIns(right, dotted=True)
    # Stata's interactions, and R's dot for all other columns.
    if "#" in names.text or "." in names.signs:
        raise SaekitError(
            f"The formula '{formula}' cannot be read. Name each covariate, joined with +. Stata's "
            "i.roof is written C(roof), a#b is a:b, and a##b is a*b."
        )
    try:
        tree = DefaultFormulaParser().get_ast(names.text)
        return list(_Expansion(names, formula).terms(tree).values())
    except SaekitError:
        raise
    except (FormulaicError, SyntaxError, AttributeError, ValueError, RecursionError) as error:
        cause = names.restored(str(error).splitlines()[0].rstrip("."))
        raise SaekitError(
            f"The formula '{formula}' cannot be read: {cause}. Join the terms with +, and put a "
            "column name that has spaces in `back ticks`."
        ) from None


class _Expansion:
    def __init__(self, names: StandIns, formula: str) -> None:
        self.names, self.formula = names, formula
        self._factor = lru_cache(maxsize=None)(self._read_factor)

    def terms(self, node: Any) -> _Terms:
        # A sum of a thousand terms is a tree a thousand deep, so its left edge is a loop.
        steps = []
        while len(getattr(node, "args", ())) == 2:
            steps.append(node)
            node = node.args[0]
        terms = self._single(node)
        for step in reversed(steps):
            self._refuse_bare_power(step)
            terms = self._combine(terms, step.operator.symbol, step.args[1])
        return terms

    def _single(self, node: Any) -> _Terms:
        if hasattr(node, "operator"):
            if node.operator.symbol not in "+-":
                raise ValueError(f"{node.operator.symbol} is out of place")
            return self.terms(node.args[0]) if node.operator.symbol == "+" else {}
        term = () if node.token == "1" else (self._factor(node.token, node.kind.value),)
        return {frozenset(term): term}

    def _read_factor(self, token: str, kind: str) -> Expression:
        if token in self.names.columns:
            return plain_column(self.names.columns[token])
        if kind != "python":
            raise ValueError(f"{token} is no column")
        return parse_expression(self.names.restored(token))

    def _combine(self, left: _Terms, operator: str, node: Any) -> _Terms:
        if operator in ("^", "**"):
            if not getattr(node, "token", "").isdigit():
                raise ValueError(f"{operator} must be followed by a whole number")
            terms = left
            for _ in range(min(int(node.token), len(left)) - 1):
                terms = self._limited({}, _products(terms.values(), left.values()))
            return terms
        right = self.terms(node)
        if operator == "in":
            left, right, operator = right, left, "/"
        match operator:
            case "+":
                return self._limited(left, right.values())
            case "-":
                return {key: term for key, term in left.items() if key not in right}
            case ":":
                return self._limited({}, _products(left.values(), right.values()))
            case "*":
                return self._limited(left | right, _products(left.values(), right.values()))
            case "/":
                together = tuple(itertools.chain(*left.values()))
                return self._limited(left, _products([together], right.values()))
        raise ValueError(f"{operator} is out of place")

    def _limited(self, terms: _Terms, more: Iterable[Term]) -> _Terms:
        for term in more:
            terms.setdefault(frozenset(term), term)
            if len(terms) > MAX_DESIGN_COLUMNS:
                raise SaekitError(
                    f"The formula expands to more than {MAX_DESIGN_COLUMNS:,} terms, the limit for "
                    "the columns of a model. a*b*c stands for every interaction of a, b and c. "
                    "Join covariates with +, and write the few interactions that you need as a:b."
                )
        return terms

    def _refuse_bare_power(self, node: Any) -> None:
        """In the algebra of formulas ``x^2`` and ``x*x`` are just ``x``: the square is lost."""
        left, operator, right = node.args[0], node.operator.symbol, node.args[1]
        is_power = operator in ("^", "**")
        while not is_power and getattr(getattr(left, "operator", ""), "symbol", "") in ("*", ":"):
            left = left.args[1]
        base, other = (getattr(each, "token", None) for each in (left, right))
        if base and other and (is_power or (operator in ("*", ":") and other == base)):
            base, other = self.names.restored(base), self.names.restored(other)
            raise SaekitError(
                f"In the formula '{self.formula}', {base}{operator}{other} would be read as plain "
                f"{base}. Write a power as I({base}^{other if is_power else 2})."
            )


def _products(left: Iterable[Term], right: Iterable[Term]) -> Iterable[Term]:
    return (tuple(dict.fromkeys(a + b)) for a, b in itertools.product(left, right))
