"""Which survey and census columns correspond, and what keeps a pair from being a covariate.

The pairs are proposals for the user to judge, so here names and wording count too.
"""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from saekit.core.codes import as_text, loose_key, natural_order
from saekit.core.columns import find_column, fold, has_column, numbers, value_labels
from saekit.core.expressions import plain_column
from saekit.core.formula import Design, parse_formula
from saekit.core.messages import SaekitError, counted, listing, silently
from saekit.core.no_answer import means_no_answer

READY = "Ready"
MOST_CATEGORIES = 15  # that are shown one by one
_WORTH_PROPOSING = 0.45
_LARGE_GAP = 0.25  # between two means, in standard deviations
_SURVEY, _CENSUS = "the survey", "the census"


@dataclass(frozen=True, eq=False)
class Side:
    """One file's rows, how many households each stands for, and what its columns mean."""

    rows: pd.DataFrame
    weights: np.ndarray
    questions: Mapping[str, str]


def shares(column: pd.Series, weights: np.ndarray) -> pd.Series | None:
    """The share of each category, or None for an amount or a long list of codes."""
    if column.nunique() > MOST_CATEGORIES:
        return None
    totals = pd.Series(weights).groupby(as_text(column)).sum().drop("", errors="ignore")
    return totals.iloc[natural_order(list(totals.index))] / max(totals.sum(), 1e-300)


def propose_pairs(survey: Side, census: Side) -> dict[str, str]:
    """For each survey column that has one, the census column most like it."""
    pairs = {
        name: find_column(census.rows.columns, name, _CENSUS)
        for name in survey.rows
        if has_column(census.rows.columns, name)
    }
    ours = _portraits(survey, [name for name in survey.rows if name not in pairs])
    theirs = _portraits(census, [name for name in census.rows if name not in pairs.values()])
    scored = [(a.likeness(b), one, other) for one, a in ours.items() for other, b in theirs.items()]
    for score, one, other in sorted(scored, reverse=True):
        if score >= _WORTH_PROPOSING and one not in pairs and other not in pairs.values():
            pairs[one] = other
    return {name: pairs[name] for name in survey.rows if name in pairs}


def propose_categories(ours: Iterable[str], theirs: Iterable[str]) -> dict[str, str]:
    """For each census category, the survey's that is worded most like it, if one clearly is."""
    ours, proposed = list(ours), {}
    for category in theirs:
        scores = {
            own: 2 * (loose_key(own) == loose_key(category))
            + _overlap(_words(own), _words(category))
            for own in ours
        }
        best = [own for own in ours if scores[own] == max(scores.values()) >= 0.5]
        if len(best) == 1:
            proposed[category] = best[0]
    return proposed


@dataclass(frozen=True)
class _Portrait:
    """What can be compared of a column."""

    words: frozenset[str]  # of its name and its question
    categories: frozenset[str]  # the words of its categories
    profile: np.ndarray  # the largest shares in order, or the quartiles of an amount
    is_amount: bool

    def likeness(self, other: "_Portrait") -> float:
        wording = max(
            _overlap(self.words, other.words), _overlap(self.categories, other.categories)
        )
        if self.is_amount != other.is_amount:
            return 0.5 * wording
        scale = np.abs(self.profile).sum() + np.abs(other.profile).sum()
        gap = np.abs(self.profile - other.profile).sum() / scale if scale else 1
        # Data alone can suggest a pair only where they are all but the same.
        return 0.7 * wording + 0.5 * max(1 - 4 * gap, 0)


def _portraits(side: Side, names: list[str]) -> dict[str, _Portrait]:
    wording = {name: _words(f"{name} {side.questions.get(name, '')}") for name in names}
    categories, profiles = {}, {}
    for name in names:
        column = side.rows[name]
        if (found := shares(column, side.weights)) is not None:
            if len(found) > 1:
                profiles[name] = np.pad(np.sort(found)[::-1], (0, MOST_CATEGORIES - len(found)))
                answers = (category for category in found.index if not means_no_answer(category))
                categories[name] = _words(" ".join(answers))
        elif pd.api.types.is_numeric_dtype(column):
            profiles[name] = column.astype(float).quantile([0.25, 0.5, 0.75]).to_numpy()
    # A word that many columns have, such as "household" or "yes", tells none apart.
    counts = Counter(w for n in profiles for w in wording[n] | categories.get(n, frozenset()))
    common = {word for word, count in counts.items() if count > max(2, len(names) / 10)}
    return {
        name: _Portrait(
            wording[name] - common,
            categories.get(name, frozenset()) - common - {"yes"},
            profile,
            is_amount=name not in categories,
        )
        for name, profile in profiles.items()
    }


def _words(text: str) -> frozenset[str]:
    """The beginnings of the words, so that "tile" is "Tiles" and "prov" is "Province"."""
    found = re.findall(r"[^\W\d_]{3,}", fold(text))
    return frozenset(word[:4] for word in found if word not in ("the", "has", "and", "for"))


def _overlap(one: frozenset[str], other: frozenset[str]) -> float:
    return len(one & other) / min(len(one), len(other)) if one and other else 0.0


def readiness(name: str, other: str, survey: Side, census: Side) -> str:
    """`READY`, perhaps with a reservation; or why the pair cannot be a covariate yet."""
    ours, theirs = survey.rows[name], census.rows[other]
    reasons = [] if fold(name) == fold(other) else ["The two columns have different names."]
    for source, side, column in ((_SURVEY, survey, name), (_CENSUS, census, other)):
        if side.rows[column].nunique() < 2:
            return f"It does not vary in {source}."
        if blanks := int((as_text(side.rows[column]) == "").sum()):
            reasons.append(f"It is blank in {counted(blanks, 'row')} of {source}.")
    own, known = shares(ours, survey.weights), shares(theirs, census.weights)
    if own is None and not pd.api.types.is_numeric_dtype(ours):
        return f"It has {ours.nunique():,} codes, which is many for a covariate."
    fault, doubt = _judged_by_the_model(name, other, survey, census)
    if fault and own is not None and known is not None:
        alone = [c for c in known.index if loose_key(c) not in map(loose_key, own.index)]
        fault = f"Only the census has {listing(alone, 3)}." if alone else fault
    if reasons := [*reasons, *filter(None, [fault])]:
        return " ".join(reasons)
    doubt = doubt or _gap(name, other, survey, census, own, known)
    return f"{READY}, but look first. {doubt}" if doubt else READY


def _judged_by_the_model(name: str, other: str, survey: Side, census: Side) -> tuple[str, str]:
    """The first sentence of a model's refusal of the pair, and of its warning."""
    frames = []
    for side, column in ((survey, name), (census, other)):
        frame = pd.DataFrame({name: side.rows[column].dropna()})
        frame.attrs["value_labels"] = {name: value_labels(side.rows, column)}
        frames.append(frame)
    try:
        with silently() as said:
            formula = parse_formula(f"`{name} (response)` ~ {plain_column(name).text}")
            design = Design.learn(formula, frames[0], _SURVEY)
            design.matrix(frames[0], _SURVEY)
            design.matrix(frames[1], _CENSUS)
    except SaekitError as error:
        return _first_sentence(str(error)), ""
    return "", _first_sentence(said[0]) if said else ""


def _first_sentence(text: str) -> str:
    return re.split(r"(?<=[.]) (?=[A-Z])", text, maxsplit=1)[0]


def _gap(
    name: str,
    other: str,
    survey: Side,
    census: Side,
    own: pd.Series | None,
    known: pd.Series | None,
) -> str:
    """A difference so large that the two questions may not be the same."""
    if own is not None and known is not None:
        spelling = {loose_key(category): category for category in [*known.index, *own.index]}
        own, known = (s.groupby(lambda c: spelling[loose_key(c)]).sum() for s in (own, known))
        if alone := [c for c in own.index if means_no_answer(c) and c not in known]:
            return f"Only the survey has {listing(alone)}, which would be a category of its own."
        gaps = own.sub(known, fill_value=0).abs()
        if gaps.max() > 0.1 and not own.index.intersection(known.index).empty:
            worst = gaps.idxmax()
            return (
                f"'{worst}' is {own.get(worst, 0):.0%} of the survey and "
                f"{known.get(worst, 0):.0%} of the census."
            )
    elif pd.api.types.is_numeric_dtype(survey.rows[name]):
        (a, spread), (b, _) = moments(survey, name), moments(census, other)
        if abs(a - b) > _LARGE_GAP * spread:
            return f"Its mean is {a:,.4g} in the survey and {b:,.4g} in the census."
    return ""


def moments(side: Side, name: str) -> tuple[float, float]:
    """The mean and the standard deviation of an amount."""
    values = numbers(side.rows, name, "the file", allow_missing=True, as_codes=True)
    known = ~np.isnan(values)
    mean = np.average(values[known], weights=side.weights[known])
    return float(mean), float(
        np.average((values[known] - mean) ** 2, weights=side.weights[known]) ** 0.5
    )
