"""Errors, warnings and the wording that they share."""

import difflib
import functools
import inspect
import math
import numbers
import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeGuard, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

FEWEST_FINAL_REPLICATES = 100
_OUR_FRAMES = ("saekit", "contextlib")
_DESIGN_OPTIONS = ("weight", "weights", "strata", "cluster", "psu", "size", "fpc")


class SaekitError(ValueError):
    """Something in the input stops the work. The message gives the cause and the remedy."""

    def _render_traceback_(self) -> list[str]:
        """What a notebook shows: the message, without the library's frames above it."""
        return [f"SaekitError: {self}"]


class SaekitWarning(UserWarning):
    """The work went on, but the result needs care. Results keep the text in ``.notes``."""


_collectors: ContextVar[tuple[list[str], ...]] = ContextVar("saekit_notes", default=())


@contextmanager
def collect_notes(*, isolated: bool = False) -> Iterator[list[str]]:
    """Gather what `note` and `warn` say inside the block.

    Enclosing blocks hear it too, unless ``isolated``.
    """
    notes: list[str] = []
    token = _collectors.set((notes,) if isolated else (*_collectors.get(), notes))
    try:
        yield notes
    finally:
        _collectors.reset(token)


def note(text: str) -> None:
    """Keep a remark with the result that is being made."""
    for notes in _collectors.get():
        if text not in notes:
            notes.append(text)


def warn(text: str) -> None:
    """Keep a remark with the result, and show it once as a `SaekitWarning`."""
    if not any(text in notes for notes in _collectors.get()):
        warnings.warn(text, SaekitWarning, stacklevel=_user_stack_level())
    note(text)


@contextmanager
def silently() -> Iterator[list[str]]:
    """Keep an inner step's remarks from the user and from the result; yield them instead."""
    with collect_notes(isolated=True) as notes, warnings.catch_warnings():
        warnings.simplefilter("ignore", SaekitWarning)
        yield notes


def _user_stack_level() -> int:
    """How far up the stack the user's own line is, as seen from `warn`."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _OUR_FRAMES:
        level, frame = level + 1, frame.f_back
    return level


def listing(items: Iterable[object], limit: int = 5) -> str:
    """Name a few items: ``'a', 'b' and 4 more``."""
    everything = list(items)
    shown = [f"'{item}'" if isinstance(item, str) else str(item) for item in everything[:limit]]
    if len(everything) > limit:
        shown.append(f"{len(everything) - limit:,} more")
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def counted(count: Any, noun: str, plural: str | None = None) -> str:
    """A count with its noun: ``1 row``, ``1,200 rows``."""
    return f"{int(count):,} {noun if count == 1 else plural or noun + 's'}"


def suggest(name: object, candidates: Iterable[object]) -> str:
    """A sentence, with a leading space, that offers the nearest candidate; or nothing."""
    by_folded = {str(candidate).casefold(): candidate for candidate in candidates}
    close = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    return f" Did you mean '{by_folded[close[0]]}'?" if close else ""


def choose(option: str, value: T, allowed: Collection[object]) -> T:
    """Return ``value`` if it is allowed for this option."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in allowed):
        raise SaekitError(
            f"{option}={value!r} is not available.{suggest(value, allowed)} "
            f"The choices are {listing(allowed, limit=len(allowed))}."
        )
    return value


def refuse_unknown_options(owner: str, given: Iterable[str], known: Collection[str]) -> None:
    """Stop at a keyword that is misspelt, or that belongs to another call."""
    for name in given:
        if name not in known:
            hint = suggest(name, known)
            if name in _DESIGN_OPTIONS and not set(known) & {"weight", "cluster"}:
                hint = " The design is declared once, in sae.Survey(...) and sae.Census(...)."
            raise SaekitError(
                f"There is no option '{name}' in {owner}.{hint} "
                f"It takes {listing(known, limit=len(known))}."
            )


def checks_its_call(function: Callable[P, T]) -> Callable[P, T]:
    """Explain a call that does not fit the function, in place of Python's TypeError."""
    signature, name = inspect.signature(function), function.__name__

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        refuse_unknown_options(name, kwargs, signature.parameters)
        try:
            signature.bind(*args, **kwargs)
        except TypeError as error:
            needed = [
                f"{each.name}=..." if each.kind is each.KEYWORD_ONLY else each.name
                for each in signature.parameters.values()
                if each.default is each.empty
            ]
            raise SaekitError(
                f"The call of {name} does not fit: {error}. Write sae.{name}({', '.join(needed)}) "
                "and give every further option by its name, as name=value."
            ) from None
        return function(*args, **kwargs)

    return checked


def is_number(value: object) -> TypeGuard[float]:
    """Whether an option is one finite number. True and False are not."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def whole_number(option: str, value: object, minimum: int = 0) -> int:
    """Return an option that must be a count or a seed."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise SaekitError(f"{option} must be a whole number, {minimum} or more; it is {value!r}.")
    return int(value)


def warn_if_draft(option: str, count: int) -> None:
    """Call a run with few replicates a draft."""
    if count < FEWEST_FINAL_REPLICATES:
        warn(
            f"This is a draft: with {option}={count} each standard error is itself uncertain by "
            f"about {math.sqrt(0.5 / count):.0%}. Use 200 or more before you publish."
        )
