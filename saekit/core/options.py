"""Checking the options of a call."""

import functools
import inspect
import math
import numbers
from collections.abc import Callable, Collection, Iterable
from typing import Any, ParamSpec, TypeGuard, TypeVar, get_args

from saekit.core.messages import SaekitError, listing, suggest

P = ParamSpec("P")
T = TypeVar("T")
_DESIGN_OPTIONS = ("weight", "weights", "strata", "cluster", "psu", "size", "fpc")


def choose(option: str, value: T, allowed: Any) -> T:
    """Return ``value`` if it is among the ``allowed``: a `Literal` type, or a collection."""
    allowed = get_args(allowed) or allowed
    if not any(isinstance(value, type(choice)) and value == choice for choice in allowed):
        raise SaekitError(
            f"{option}={value!r} is not available.{suggest(value, allowed)} "
            f"The choices are {listing(allowed, limit=len(allowed))}.",
            option=option,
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
        raise SaekitError(
            f"{option} must be a whole number, {minimum} or more; it is {value!r}.", option=option
        )
    return int(value)
