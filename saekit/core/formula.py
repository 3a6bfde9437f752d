"""Formulas to design matrices, with one encoding for the survey and the census.

formulaic parses the text. It does not build the matrices, because it runs arbitrary code, drops
rows with blanks and gives an unseen category the reference level.
"""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import pandas as pd

from saekit.core.codes import code_text, distinct_codes, factorize, label_aliases, loose_key
from saekit.core.columns import find_column, numbers, value_labels
from saekit.core.expressions import Expression, parse_expression, plain_column
from saekit.core.limits import MAX_CATEGORIES, MAX_DESIGN_COLUMNS
from saekit.core.messages import SaekitError, counted, listing, warn

INTERCEPT = "Intercept"
# Stata's interactions, and R's dot for all other columns.
_OTHER_SYNTAX = re.compile(r"#|(?<![\w.])\.(?![\w.])")

Term = tuple[Expression, ...]


def _term_text(term: Term) -> str:
    return ":".join(factor.text for factor in term)


@dataclass(frozen=True)
class Formula:
    """A checked formula. ``response`` is a column's name, or empty for a one-sided formula."""

    text: str
    response: str
    intercept: bool
    factors: tuple[Term, ...]

    @property
    def terms(self) -> list[str]:
        """The terms as text, without the intercept."""
        return [_term_text(term) for term in self.factors]

    @property
    def columns(self) -> list[str]:
        """The data columns that the right-hand side needs."""
        names = (name for term in self.factors for factor in term for name in factor.columns)
        return list(dict.fromkeys(names))

    def with_terms(self, terms: Iterable[str]) -> "Formula":
        """The same response and intercept with other terms."""
        right = " + ".join([*([] if self.intercept else ["0"]), *terms]) or "1"
        if not self.response:
            return parse_formula(right, response=False)
        return parse_formula(f"{plain_column(self.response).text} ~ {right}")


def parse_formula(text: str, *, response: bool = True) -> Formula:
    """Read ``"income ~ schooling + roof"``, or with ``response=False`` its right-hand side."""
    if not isinstance(text, str):
        raise SaekitError('Give the formula as text, such as "income ~ schooling + roof".')
    return _parse_formula(text.strip(), response)


@lru_cache(maxsize=512)
def _parse_formula(text: str, response: bool) -> Formula:
    left, tilde, right = text.rpartition("~")
    if response and not (tilde and left.strip()):
        raise SaekitError(
            f"The formula '{text}' has no response. Write it as 'income ~ schooling + roof'."
        )
    if not response and left.strip():
        raise SaekitError(f"The formula '{text}' should list covariates only, with no response.")
    name = left.strip()
    if name.startswith("`") and name.endswith("`"):
        name = name[1:-1]
    elif set(name) & set("()~+*/"):
        raise SaekitError(
            f"The response '{name}' must be one column. For a log, write the column alone and "
            "pass transform='log', so that estimates come back on the original scale."
        )
    terms = _parse_terms(right, text)
    formula = Formula(text, name, () in terms, tuple(term for term in terms if term))
    if name in formula.columns:
        raise SaekitError(f"The response '{name}' is also among the covariates. Remove it there.")
    if not terms:
        raise SaekitError(f"The formula '{text}' has no terms. Use '~ 1' for an intercept alone.")
    return formula


def _parse_terms(right: str, text: str) -> list[Term]:
    from formulaic import Formula as Parser
    from formulaic.errors import FormulaicError

    if _OTHER_SYNTAX.search(re.sub(r"`[^`]*`", "column", right)):
        raise SaekitError(
            f"The formula '{text}' cannot be read. Name each covariate, joined with +. Stata's "
            "i.roof is written C(roof), a#b is a:b, and a##b is a*b."
        )
    try:
        parsed: Any = Parser(right, _ordering="none")
        factors = [[(f.expr, f.eval_method.value) for f in term.factors] for term in parsed]
    except (FormulaicError, SyntaxError, AttributeError, ValueError, RecursionError) as error:
        raise SaekitError(
            f"The formula '{text}' cannot be read: {str(error).splitlines()[0].rstrip('.')}. Join "
            "the terms with +, and put a column name that has spaces in `back ticks`."
        ) from None
    _refuse_bare_powers(right, text)
    return [
        tuple(
            plain_column(expr) if method == "lookup" else parse_expression(expr)
            for expr, method in term
            if (expr, method) != ("1", "literal")
        )
        for term in factors
    ]


def _refuse_bare_powers(right: str, text: str) -> None:
    """In the algebra of formulas ``x^2`` and ``x*x`` are just ``x``: the square would vanish."""
    from formulaic.parser.algos.tokenize import tokenize

    tokens = [token.token for token in tokenize(right)]
    for base, operator, other in zip(tokens, tokens[1:], tokens[2:], strict=False):
        is_power = operator in ("^", "**") and base != ")"
        if is_power or (operator in ("*", ":") and other == base):
            raise SaekitError(
                f"In the formula '{text}', {base}{operator}{other} would be read as plain {base}. "
                f"Write a power as I({base}^{other if is_power else 2})."
            )


@dataclass(frozen=True)
class Categories:
    """The levels of a categorical factor, reference first, and any value labels."""

    levels: tuple[str, ...]
    labels: Mapping[Any, str]
    source: str

    @classmethod
    def learn(cls, factor: Expression, frame: pd.DataFrame, source: str) -> "Categories":
        name = factor.columns[0]
        by_key: dict[str, str] = {}
        for level in factorize(frame, name, source)[1]:
            if (kept := by_key.setdefault(loose_key(level), level)) != level:
                warn(f"In column '{name}' of {source}, '{level}' is taken to be '{kept}'.")
        levels = list(by_key.values())
        if not factor.categorical:
            _refuse_numbers_as_text(levels, name, source)
        if len(levels) > MAX_CATEGORIES:
            raise SaekitError(
                f"Column '{name}' of {source} has {len(levels):,} categories; the limit for a "
                f"covariate is {MAX_CATEGORIES:,}. Merge categories, or remove it from the formula."
            )
        if factor.reference is not None:
            reference = by_key.get(loose_key(code_text(factor.reference)))
            if reference is None:
                raise SaekitError(
                    f"{factor.text} names a reference category that {source} lacks. "
                    f"Choose from {listing(levels, 10)}."
                )
            levels.sort(key=lambda level: level != reference)
        if len(levels) < 2:
            raise SaekitError(
                f"Column '{name}' has the one category {listing(levels)} in {source}, so it can "
                "explain nothing. Remove it from the formula."
            )
        return cls(tuple(levels), value_labels(frame, name), source)

    def positions(self, frame: pd.DataFrame, name: str, source: str) -> np.ndarray:
        """Each row's level. A category that the fit never saw is refused."""
        index, texts = distinct_codes(frame, name, source)
        known = {loose_key(level): i for i, level in enumerate(self.levels)}
        aliases = label_aliases({**value_labels(frame, name), **self.labels})
        keys = [loose_key(text) for text in texts]
        found = np.array([known.get(k, known.get(aliases.get(k, k), -1)) for k in keys], dtype=int)
        if (found < 0).any():
            unseen = sorted(text for text, at in zip(texts, found, strict=True) if at < 0)
            raise SaekitError(
                f"Column '{name}' of {source} has {counted(len(unseen), 'category', 'categories')}"
                f" that {self.source} lacks: {listing(unseen)} (at least "
                f"{counted((found[index] < 0).sum(), 'row')}). The model knows "
                f"{listing(self.levels, 10)}. Code the column in the same way in both files, "
                "merging each unknown category into a similar one."
            )
        if any(key not in known for key in keys):
            warn(
                f"Column '{name}' holds labels in one of {self.source} and {source}, and numbers "
                "in the other. They were matched through the file's value labels."
            )
        return found[index]


def _refuse_numbers_as_text(levels: list[str], name: str, source: str) -> None:
    """A measurement with a stray word in it must not turn into hundreds of dummies."""
    words = pd.to_numeric(pd.Series(levels), errors="coerce").isna().to_numpy()
    if len(levels) > 10 and words.mean() < 0.25:
        stray = listing(itertools.compress(levels, words))
        raise SaekitError(
            f"Column '{name}' of {source} looks like numbers but is stored as text"
            + (f", with the values {stray}" if stray else "")
            + f". Make it numeric, or write C({name}) if it is a category."
        )


# A matrix column is a product of factors, each a number (level None) or one level's dummy.
Product = tuple[tuple[Expression, int | None], ...]


@dataclass(frozen=True)
class Design:
    """An encoding of a formula, learned from one table and applied to any other."""

    formula: Formula
    names: tuple[str, ...]
    term_of: tuple[str, ...]
    products: tuple[Product, ...]
    categories: Mapping[str, Categories]

    @property
    def columns(self) -> list[str]:
        """The data columns that `matrix` needs."""
        return self.formula.columns

    @classmethod
    def learn(cls, formula: Formula, frame: pd.DataFrame, source: str) -> "Design":
        """Find which factors are categories, and their levels."""
        categories = {}
        for factor in {f.text: f for term in formula.factors for f in term}.values():
            column = frame[find_column(frame.columns, factor.columns[0], source)]
            is_text = factor.tree is None and not pd.api.types.is_numeric_dtype(column.dtype)
            if factor.categorical or is_text:
                categories[factor.text] = Categories.learn(factor, frame, source)
        products: list[Product] = [()] if formula.intercept else []
        term_of = [INTERCEPT] * len(products)
        spanned = {frozenset(f.text for f in term) for term in formula.factors}
        spanned |= {frozenset()} if formula.intercept else set()
        for term in formula.factors:
            choices = [_levels_in_term(factor, term, categories, spanned) for factor in term]
            if len(products) + np.prod([len(c) for c in choices], dtype=float) > MAX_DESIGN_COLUMNS:
                raise SaekitError(
                    f"With the term '{_term_text(term)}' the model would have more than "
                    f"{MAX_DESIGN_COLUMNS:,} columns. Merge rare categories, or remove the term."
                )
            new = [tuple(zip(term, levels, strict=True)) for levels in itertools.product(*choices)]
            products += new
            term_of += [_term_text(term)] * len(new)
        names = [_column_name(product, categories) for product in products]
        return cls(formula, tuple(names), tuple(term_of), tuple(products), categories)

    def matrix(self, frame: pd.DataFrame, source: str) -> np.ndarray:
        """A row for every row of ``frame``, and a column for each of `names`."""
        matrix = np.empty((len(frame), len(self.products)), order="F")
        for column, values in zip(matrix.T, self.each_column(frame, source), strict=True):
            column[:] = values
        return matrix

    def each_column(self, frame: pd.DataFrame, source: str) -> Iterator[np.ndarray | float]:
        """The columns of `matrix` in turn, for a table so long that copying them is slow."""
        values = {
            factor.text: self._factor_values(factor, frame, source)
            for factor in {f.text: f for term in self.formula.factors for f in term}.values()
        }
        for product in self.products:
            parts = [values[f.text] if at is None else values[f.text] == at for f, at in product]
            yield reduce(np.multiply, parts) if parts else 1.0

    def _factor_values(self, factor: Expression, frame: pd.DataFrame, source: str) -> np.ndarray:
        if factor.text in self.categories:
            return self.categories[factor.text].positions(frame, factor.columns[0], source)
        values = factor.evaluate(lambda name: numbers(frame, name, source))
        if factor.tree is not None and (undefined := (~np.isfinite(values)).sum()):
            raise SaekitError(
                f"{factor.text} is undefined in {counted(undefined, 'row')} of {source}, as with "
                "the log of zero or a division by zero. Correct the values or change the term."
            )
        return values


def _levels_in_term(
    factor: Expression,
    term: Term,
    categories: Mapping[str, Categories],
    spanned: set[frozenset[str]],
) -> Sequence[int | None]:
    """Leave out the reference level when the rest of the term is already in the model."""
    if factor.text not in categories:
        return [None]
    rest = frozenset(other.text for other in term) - {factor.text}
    first = 1 if rest in spanned else 0
    spanned.add(rest)
    return range(first, len(categories[factor.text].levels))


def _column_name(product: Product, categories: Mapping[str, Categories]) -> str:
    parts = [
        factor.text.strip("`")
        if level is None
        else f"{factor.columns[0]}[{categories[factor.text].levels[level]}]"
        for factor, level in product
    ]
    return ":".join(parts) or INTERCEPT


def redundant_columns(matrix: np.ndarray) -> dict[int, list[int]]:
    """Each column that earlier ones determine, with the positions of those earlier ones."""
    norms = np.linalg.norm(matrix, axis=0)
    triangle: Any = np.linalg.qr(matrix / np.where(norms > 0, norms, 1.0), mode="r")
    if len(triangle) == len(norms) and (np.abs(np.diag(triangle)) > 1e-7).all():
        return {}
    kept: list[int] = []
    redundant = {}
    for j, column in enumerate(triangle.T):
        weights = np.linalg.lstsq(triangle[:, kept], column, rcond=None)[0]
        if np.linalg.norm(column - triangle[:, kept] @ weights) > 1e-7:
            kept.append(j)
        else:
            redundant[j] = list(itertools.compress(kept, np.abs(weights) > 1e-6))
    return redundant


def check_rank(matrix: np.ndarray, names: Sequence[str], source: str) -> None:
    """Refuse a design whose coefficients cannot all be estimated, naming the cause."""
    rows, columns = matrix.shape
    if rows <= columns:
        raise SaekitError(
            f"The model has {counted(columns, 'coefficient')} but {source} has only "
            f"{counted(rows, 'usable row')}. Use fewer covariates or merge categories."
        )
    causes = [
        f"'{names[j]}' is constant"
        if {names[k] for k in others} <= {INTERCEPT}
        else f"'{names[j]}' follows from {listing(names[k] for k in others)}"
        for j, others in redundant_columns(matrix).items()
    ]
    if causes:
        raise SaekitError(
            f"The covariates are collinear in {source}: {'; '.join(causes[:5])}. "
            "Remove each redundant covariate from the formula, or merge categories."
        )
