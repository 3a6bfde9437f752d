"""Formulas to design matrices, with one encoding for the survey and the census.

formulaic parses the text. It does not build the matrices, because it runs arbitrary code, drops
rows with blanks and gives an unseen category the reference level.
"""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import pandas as pd

from saekit.core.codes import (
    LabelledCodes,
    code_text,
    distinct_codes,
    factorize,
    labelled_codes,
    loose_key,
    match_codes,
    numbered_differently,
)
from saekit.core.columns import find_column, has_namesakes, numbers, value_labels
from saekit.core.expressions import Expression, quoted
from saekit.core.limits import MAX_CATEGORIES, MAX_DESIGN_COLUMNS
from saekit.core.messages import SaekitError, counted, listing, warn
from saekit.core.terms import Term, expand_terms

INTERCEPT = "Intercept"
_QUOTED = re.compile(r"`[^`]*`")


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
        return parse_formula(f"{quoted(self.response)} ~ {right}")


def parse_formula(text: str, *, response: bool = True) -> Formula:
    """Read ``"income ~ schooling + roof"``, or with ``response=False`` its right-hand side."""
    if not isinstance(text, str):
        raise SaekitError('Give the formula as text, such as "income ~ schooling + roof".')
    return _parse_formula(text.strip(), response)


@lru_cache(maxsize=512)
def _parse_formula(text: str, response: bool) -> Formula:
    # A ~ in back ticks is a part of a name.
    at = _QUOTED.sub(lambda name: "_" * len(name[0]), text).rfind("~")
    left, tilde, right = text[: max(at, 0)], at >= 0, text[at + 1 :]
    if response and not (tilde and left.strip()):
        raise SaekitError(
            f"The formula '{text}' has no response. Write it as 'income ~ schooling + roof'."
        )
    if not response and left.strip():
        raise SaekitError(f"The formula '{text}' should list covariates only, with no response.")
    name = left.strip()
    if name.startswith("`") and name.endswith("`"):
        name = name[1:-1].replace("``", "`")
    elif set(name) & set("()~+*/"):
        raise SaekitError(
            f"The response '{name}' must be one column. For a log, write the column alone and "
            "pass transform='log', so that estimates come back on the original scale."
        )
    terms = expand_terms(right, text)
    formula = Formula(text, name, () in terms, tuple(term for term in terms if term))
    if name in formula.columns:
        raise SaekitError(f"The response '{name}' is also among the covariates. Remove it there.")
    if not terms:
        raise SaekitError(f"The formula '{text}' has no terms. Use '~ 1' for an intercept alone.")
    return formula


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
                warn(
                    f"In column '{name}' of {source}, '{level}' is taken to be '{kept}'.",
                    code="category_spellings",
                    column=name,
                )
        levels, labels = list(by_key.values()), value_labels(frame, name)
        if not (factor.categorical or labels):
            _refuse_numbers_as_text(levels, name, source)
        if len(levels) > MAX_CATEGORIES:
            raise SaekitError(
                f"Column '{name}' of {source} has {len(levels):,} categories; the limit for a "
                f"covariate is {MAX_CATEGORIES:,}. Merge categories, or remove it from the formula."
            )
        if factor.reference is not None:
            named = [code_text(factor.reference)]
            at = _match(named, levels, name, "the formula", source, {}, labels)[0]
            if at < 0:
                raise SaekitError(
                    f"{factor.text} names a reference category that {source} lacks. "
                    f"Choose from {listing(levels, 10)}."
                )
            levels.insert(0, levels.pop(at))
        if len(levels) < 2:
            raise SaekitError(
                f"Column '{name}' has the one category {listing(levels)} in {source}, so it can "
                "explain nothing. Remove it from the formula."
            )
        return cls(tuple(levels), labels, source)

    def positions(self, frame: pd.DataFrame, name: str, source: str) -> np.ndarray:
        """Each row's level. A category that the fit never saw is refused."""
        index, texts = distinct_codes(frame, name, source)
        labels = value_labels(frame, name)
        found = _match(texts, self.levels, name, source, self.source, labels, self.labels)
        if (found < 0).any():
            unseen = sorted(text for text, at in zip(texts, found, strict=True) if at < 0)
            raise SaekitError(
                f"Column '{name}' of {source} has {counted(len(unseen), 'category', 'categories')}"
                f" that {self.source} lacks: {listing(unseen)} (at least "
                f"{counted((found[index] < 0).sum(), 'row')}). The model knows "
                f"{listing(self.levels, 10)}. Code the column in the same way in both files, "
                "merging each unknown category into a similar one with recode=."
            )
        pairs = zip(texts, found, strict=True)
        translated = any(loose_key(text) != loose_key(self.levels[at]) for text, at in pairs)
        if translated and not (labels and self.labels):
            warn(
                f"Column '{name}' holds labels in one of {self.source} and {source}, and numbers "
                "in the other. They were matched through the file's value labels.",
                code="matched_through_labels",
                column=name,
            )
        return found[index]


def _match(
    codes: Sequence[str],
    levels: Sequence[str],
    name: str,
    source: str,
    level_source: str,
    labels: Mapping[Any, str],
    level_labels: Mapping[Any, str],
) -> np.ndarray:
    return match_codes(
        codes,
        levels,
        column=name,
        source=source,
        reference_source=level_source,
        allow_unmatched=True,
        labels=labels,
        reference_labels=level_labels,
        any_spelling=True,
    )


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
    labelled: Mapping[str, LabelledCodes] = field(default_factory=dict)  # by column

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
            has_names = factor.tree is None and has_namesakes(frame, factor.columns[0])
            if factor.categorical or is_text or has_names:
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
        labelled = {name: labelled_codes(frame, name, source) for name in formula.columns}
        labelled = {name: codes for name, codes in labelled.items() if codes.labels}
        return cls(formula, tuple(names), tuple(term_of), tuple(products), categories, labelled)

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
        values = factor.evaluate(
            lambda name, as_codes: self._numbers(frame, name, source, as_codes)
        )
        if factor.tree is not None and (undefined := (~np.isfinite(values)).sum()):
            raise SaekitError(
                f"{factor.text} is undefined in {counted(undefined, 'row')} of {source}, as with "
                "the log of zero or a division by zero. Correct the values or change the term."
            )
        return values

    def _numbers(self, frame: pd.DataFrame, name: str, source: str, as_codes: bool) -> np.ndarray:
        if name in self.labelled:
            theirs = labelled_codes(frame, name, source)
            if example := numbered_differently(self.labelled[name], theirs):
                raise SaekitError(
                    f"The formula uses the numbers of column '{name}', but its value labels show "
                    f"that they mean different things: {example}. Recode one file, or write "
                    f"C({quoted(name)}), whose categories are matched by their labels."
                )
        return numbers(frame, name, source, as_codes=as_codes)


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
        (factor.text if factor.tree else factor.columns[0])
        if level is None
        else f"{factor.columns[0]}[{categories[factor.text].levels[level]}]"
        for factor, level in product
    ]
    name = ":".join(parts)
    return f"`{name}`" if name == INTERCEPT else name or INTERCEPT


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
