"""What an office says about its figures: their period, sources, meaning and terms of use."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from saekit.core.messages import SaekitError, listing, suggest
from saekit.core.options import is_number


@dataclass(frozen=True)
class About:
    """The block ``[about]`` of a study. Every entry is optional, and is printed as it is typed.

    ``definition``, ``unit`` and ``high_is_good`` describe the leading indicator. ``poverty_line``
    is a number, or text that also gives the currency and the period. ``earlier_period`` is
    the date that an update starts from.
    """

    period: str = ""
    earlier_period: str = ""
    sources: tuple[str, ...] = ()
    definition: str = ""
    unit: str = ""
    poverty_line: str | float = ""
    high_is_good: bool | None = None
    contact: str = ""
    licence: str = ""
    citation: str = ""
    boundary_disclaimer: str = ""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, _checked(name, value))


AboutLike = About | Mapping[str, Any] | None


def as_about(about: AboutLike) -> About:
    """Accept an `About`, a mapping of its entries, or None for an empty one."""
    if isinstance(about, About):
        return about
    if about is not None and not isinstance(about, Mapping):
        raise SaekitError(f'about must be like {{"period": "2025"}}; it is {about!r}.')
    known = [entry.name for entry in fields(About)]
    for key in about or {}:
        if key not in known:
            raise SaekitError(
                f"about has no entry '{key}'.{suggest(key, known)} "
                f"It takes {listing(known, len(known))}."
            )
    return About(**{key: value for key, value in (about or {}).items() if value is not None})


def _checked(name: str, value: Any) -> Any:
    if name == "high_is_good":
        if value is not None and not isinstance(value, bool):
            raise SaekitError(
                f"In about, high_is_good must be true or false, without quotes; it is {value!r}."
            )
        return value
    if name == "sources":
        several = value if isinstance(value, list | tuple) else [value]
        return tuple(filter(None, (_text(name, source) for source in several)))
    if name == "poverty_line" and is_number(value):
        return float(value)
    if name in ("period", "earlier_period") and type(value) in (int, datetime.date):
        return str(value)
    return _text(name, value)


def _text(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise SaekitError(f"In about, {name} must be text between quotes; it is {value!r}.")
    return " ".join(value.split())
