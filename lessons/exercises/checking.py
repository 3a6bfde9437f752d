"""Compare a learner's answer with the right one, and with the usual wrong ones."""

import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from html import escape
from importlib import import_module
from typing import Any

import numpy as np

from saekit import SaekitWarning

COLORS = {"Correct": "#009e73", "Not yet": "#d9730d", "Waiting": "#8a949e"}


@dataclass(frozen=True)
class Exercise:
    """An exercise whose answer is a number, a list of numbers, a word or a set of words.

    ``answer`` and each of ``mistakes`` (explanation -> answer) is a value, or a function that
    computes it. ``tolerance`` is relative; an answer rounded to two figures or more is right too.
    ``lesson`` is said after a right answer, and ``otherwise`` after a wrong one that is not among
    the mistakes.
    """

    answer: Any
    lesson: str
    mistakes: Mapping[str, Any] = field(default_factory=dict)
    tolerance: float = 0.01
    otherwise: str = "Open the hint below, and try again."


@dataclass(frozen=True)
class Feedback:
    """A verdict, which a notebook shows as a coloured line."""

    verdict: str
    text: str

    def __repr__(self) -> str:
        return f"{self.verdict}. {self.text}"

    def _repr_html_(self) -> str:
        style = f"border-left:5px solid {COLORS[self.verdict]};padding:6px 10px;margin:2px 0"
        return f'<p style="{style}"><strong>{self.verdict}.</strong> {escape(self.text)}</p>'


def check(number: str, answer: Any) -> Feedback:
    """Say whether ``answer`` is right for the exercise with this number, such as ``"1.2"``."""
    exercise = find(str(number))
    if exercise is None:
        return Feedback("Not yet", f"There is no exercise {number}. Use the number in its title.")
    if _blank(answer):
        return Feedback("Waiting", "Put your answer in place of the three dots, and run the cell.")
    right = value_of(exercise.answer)
    try:
        if _same(answer, right, tolerance=0):
            return Feedback("Correct", exercise.lesson)
    except (TypeError, ValueError):
        return Feedback("Not yet", f"The answer must be {_form(right)}. {_what_is(answer)}")
    known = [(right, Feedback("Correct", exercise.lesson))]
    known += [(value_of(wrong), Feedback("Not yet", t)) for t, wrong in exercise.mistakes.items()]
    near = [(value, said) for value, said in known if _same(answer, value, exercise.tolerance)]
    if near:  # a mistake may lie within the tolerance of the right answer, so the nearest wins
        return min(near, key=lambda pair: _distance(answer, pair[0]))[1]
    if _numeric(right) and _same(answer, np.multiply(right, 100), exercise.tolerance):
        return Feedback("Not yet", "That is 100 times too large. Write 25% as 0.25.")
    return Feedback("Not yet", exercise.otherwise)


def find(number: str) -> Exercise | None:
    """The exercise with this number; ``"1.2"`` is in ``lesson01.py``."""
    lesson = number.partition(".")[0]
    module = f"{__package__}.lesson{lesson.zfill(2)}"
    try:
        return import_module(module).EXERCISES.get(number)
    except ModuleNotFoundError as error:
        if error.name != module:
            raise
        return None


def value_of(answer: Any | Callable[[], Any]) -> Any:
    """An answer's value. Warnings from computing it would only puzzle the learner."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SaekitWarning)
        return answer() if callable(answer) else answer


def _blank(answer: Any) -> bool:
    parts = answer if isinstance(answer, list | tuple | set) else [answer]
    return any(part is ... for part in parts)


def _numeric(right: Any) -> bool:
    return not isinstance(right, str | set | frozenset | bool)


def _same(answer: Any, right: Any, tolerance: float) -> bool:
    """Raises `TypeError` or `ValueError` if the answer has the wrong form."""
    if isinstance(right, bool):
        if not isinstance(answer, bool | np.bool_):
            raise TypeError
        return bool(answer) == right
    if isinstance(right, str):
        return _word(answer) == _word(right)
    if isinstance(right, set | frozenset):
        given = [answer] if isinstance(answer, str) else answer
        return {_word(item) for item in given} == {_word(item) for item in right}
    numbers, wanted = (np.asarray(value, dtype=float).ravel() for value in (answer, right))
    if answer is None or numbers.shape != wanted.shape:
        raise ValueError
    # Counts are right or wrong; there is nothing to round.
    if np.issubdtype(np.asarray(right).dtype, np.integer):
        return bool(np.allclose(numbers, wanted, rtol=0, atol=1e-9))
    rounded = [[float(f"{value:.{figures}g}") for value in wanted] for figures in range(2, 9)]
    close = np.isclose(numbers, wanted, rtol=tolerance, atol=1e-9)
    return bool((close | np.isclose(numbers, rounded, rtol=0, atol=1e-9).any(axis=0)).all())


def _distance(answer: Any, value: Any) -> float:
    if not _numeric(value):
        return 0.0
    given, wanted = (np.asarray(each, dtype=float).ravel() for each in (answer, value))
    return float(np.abs(given - wanted).max())


def _word(answer: Any) -> str:
    """One spelling for "Fay Herriot", "fay-herriot" and "sae.fay_herriot()"."""
    if not isinstance(answer, str):
        raise TypeError
    return re.sub(r"[\W_]", "", answer.strip().casefold().removeprefix("sae."))


def _form(right: Any) -> str:
    if isinstance(right, bool):
        return "True or False"
    if isinstance(right, str):
        return 'text in quotation marks, like "this"'
    if isinstance(right, set | frozenset):
        return 'a list of names, like ["this", "that"]'
    return "one number" if np.size(right) == 1 else f"a list of {np.size(right)} numbers"


def _what_is(answer: Any) -> str:
    kinds = {"DataFrame": "a table", "Series": "a column", "Estimates": "a whole result"}
    kind = "a function: add () after its name" if callable(answer) else None
    kind = kind or kinds.get(type(answer).__name__)
    return f"Yours is {kind}." if kind else ""
