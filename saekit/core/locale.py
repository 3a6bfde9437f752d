"""The words and the number format of everything that saekit prints for a reader."""

import math
import re
import tomllib
from collections.abc import Iterable, Mapping
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from saekit.core.messages import SaekitError, counted, listing, suggest, warn
from saekit.core.options import choose

PHRASE_FILE = Path(__file__).with_name("phrases.toml")

# Not str.format, which would let a phrase reach into the attributes of what fills it.
_PLACEHOLDER = re.compile(r"\{([^{}]*)\}")
_OPEN_SECTIONS = ("indicator.", "level.")
_OPTIONAL_SECTIONS = ("number.", *_OPEN_SECTIONS)
_GROUP_STARTS = {"thousands": r"\B(?=(\d{3})+$)", "lakh": r"\B(?=(\d{2})*\d{3}$)"}


class Locale:
    """An office's phrases, labels, number format and extra fonts.

    Parameters
    ----------
    phrases
        A translated copy of ``phrases.toml``. English by default.
    decimal_mark, thousands_mark
        These take the place of the marks in the phrase file.
    labels
        What to call indicators and levels, such as ``{"mean": "Mean income"}``.
    font_folder
        A folder of fonts, for scripts that the built-in fonts lack.
    """

    def __init__(
        self,
        phrases: str | PathLike[str] | None = None,
        *,
        decimal_mark: str | None = None,
        thousands_mark: str | None = None,
        labels: Mapping[str, str] | None = None,
        font_folder: str | PathLike[str] | None = None,
    ) -> None:
        self._phrases = _english() | ({} if phrases is None else _translation(Path(phrases)))
        self._labels = {name: str(label) for name, label in (labels or {}).items()}
        self.decimal_mark, self.thousands_mark = self._marks(decimal_mark, thousands_mark)
        grouping = choose("number.grouping", self._phrases["number.grouping"], _GROUP_STARTS)
        self._group_starts = re.compile(_GROUP_STARTS[grouping])
        self.font_folder = None if font_folder is None else Path(font_folder)
        if self.font_folder is not None and not self.font_folder.is_dir():
            raise SaekitError(
                f"The font folder {self.font_folder} does not exist. "
                "Give a folder that holds .ttf or .otf files."
            )

    def _marks(self, decimal: str | None, thousands: str | None) -> tuple[str, str]:
        if decimal is None:
            decimal = self._phrases["number.decimal_mark"]
        if thousands is None:
            thousands = self._phrases["number.thousands_mark"]
            if thousands == decimal == ",":
                thousands = "."
        marks = (decimal, thousands)
        usable = all(isinstance(m, str) and len(m) <= 1 and not m.isalnum() for m in marks)
        if not usable or not decimal.strip() or decimal == thousands:
            raise SaekitError(
                f"decimal_mark={decimal!r} with thousands_mark={thousands!r} would make numbers "
                "ambiguous. Use two different signs, such as ',' and '.'; "
                "the thousands mark may also be a space or empty."
            )
        # An ordinary space would let a number break across lines.
        return decimal, thousands.replace(" ", "\N{NO-BREAK SPACE}")

    def say(self, key: str, /, **fields: object) -> str:
        """The phrase ``section.name`` with its placeholders filled, as unescaped text."""
        return _PLACEHOLDER.sub(lambda match: str(fields[match[1]]), self._phrases[key])

    def number(self, value: Any, decimals: int = 0) -> str:
        """A number with this locale's marks; a dash if it is missing."""
        if _is_blank(value):
            return self.say("number.blank")
        whole, _, fraction = f"{abs(value):.{decimals}f}".partition(".")
        sign = "-" if value < 0 and (whole + fraction).strip("0") else ""
        grouped = self._group_starts.sub(lambda _: self.thousands_mark, whole)
        return sign + grouped + (self.decimal_mark + fraction if fraction else "")

    def percent(self, fraction: Any, decimals: int = 1) -> str:
        """A fraction as a percentage."""
        if _is_blank(fraction):
            return self.say("number.blank")
        return self.say("number.percent", number=self.number(100 * fraction, decimals))

    def value(self, value: Any, kind: str, decimals: int | None = None) -> str:
        """A value of an indicator of this kind: rates in percent, counts whole."""
        if decimals is None:
            decimals = decimals_for([value], kind)
        return self.percent(value, decimals) if kind == "rate" else self.number(value, decimals)

    def interval(self, lower: Any, upper: Any, kind: str, decimals: int | None = None) -> str:
        """Two limits, to the same precision."""
        if _is_blank(lower) or _is_blank(upper):
            return self.say("number.blank")
        if decimals is None:
            decimals = decimals_for([lower, upper], kind)
        return self.say(
            "number.interval",
            lower=self.value(lower, kind, decimals),
            upper=self.value(upper, kind, decimals),
        )

    def indicator(self, name: str) -> str:
        """An indicator's label; ``headcount_food`` becomes "Poverty rate (food)"."""
        if label := self._label("indicator", name):
            return label
        base, _, line = name.partition("_")
        if line and base in ("headcount", "gap", "severity", "poor"):
            return self.say("figure.variant", indicator=self.indicator(base), variant=line)
        return _as_words(name)

    def level(self, name: str) -> str:
        """A level's label."""
        return self._label("level", name) or _as_words(name)

    def quality(self, grade: str) -> str:
        """The label of a grade of the release rule, or of ``"withheld"``."""
        return self.say("quality." + grade.replace(" ", "_"))

    def _label(self, section: str, name: str) -> str | None:
        return self._labels.get(name) or self._phrases.get(f"{section}.{name}")


LocaleLike = Locale | str | PathLike[str] | None


def as_locale(locale: LocaleLike) -> Locale:
    """Accept a `Locale`, the path of a phrase file, or None for English."""
    if isinstance(locale, Locale):
        return locale
    if locale is not None and not isinstance(locale, str | PathLike):
        raise SaekitError(f"phrases must be the path of a phrase file; it is {locale!r}.")
    return Locale(locale)


def decimals_for(values: Iterable[Any], kind: str) -> int:
    """One number of decimals for a column of values; for rates, decimals of a percent."""
    sizes = [abs(value) for value in values if not _is_blank(value) and value != 0]
    if kind == "index":
        return 3
    if kind == "count" or not sizes:
        return 1 if kind == "rate" else 0
    magnitude = math.floor(math.log10(np.median(sizes)))
    if kind == "rate":
        return min(max(1, -1 - magnitude), 4)
    return min(max(0, 2 - magnitude), 12)


def _is_blank(value: Any) -> bool:
    return bool(pd.isna(value)) or math.isinf(value)


def _as_words(name: str) -> str:
    """Tidy a plain column name such as ``child_poverty``; leave any other text as typed."""
    return name.replace("_", " ").capitalize() if re.fullmatch(r"[a-z][a-z0-9_]*", name) else name


@cache
def _english() -> dict[str, str]:
    return _read(PHRASE_FILE)


def _read(path: Path) -> dict[str, str]:
    try:
        document = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise SaekitError(
            f"Could not read the phrase file {path}: {error.strerror}. "
            f"To make one, copy {PHRASE_FILE} and translate it."
        ) from error
    except UnicodeDecodeError as error:
        raise SaekitError(
            f"The phrase file {path} is not in UTF-8. Save it again with that encoding."
        ) from error
    except tomllib.TOMLDecodeError as error:
        raise SaekitError(
            f'The phrase file {path} has a mistake: {error}. A line reads: name = "text"'
        ) from error
    phrases = _flatten(document)
    if unquoted := [key for key, text in phrases.items() if not isinstance(text, str)]:
        raise SaekitError(f"In {path}, {listing(unquoted)} must be text between quotes.")
    return phrases


def _flatten(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for name, entry in table.items():
        key = prefix + name
        flat.update(_flatten(entry, key + ".") if isinstance(entry, dict) else {key: entry})
    return flat


def _translation(path: Path) -> dict[str, str]:
    english, phrases = _english(), _read(path)
    fixed = {key: text for key, text in phrases.items() if not key.startswith(_OPEN_SECTIONS)}
    if unknown := [key for key in fixed if key not in english]:
        raise SaekitError(
            f"The phrase file {path} has {counted(len(unknown), 'name')} that saekit does not "
            f"use: {listing(unknown)}.{suggest(unknown[0], english)} "
            "Translate only the text between the quotes."
        )
    for key, text in fixed.items():
        allowed = _PLACEHOLDER.findall(english[key])
        if strange := [name for name in _PLACEHOLDER.findall(text) if name not in allowed]:
            choices = listing([f"{{{name}}}" for name in dict.fromkeys(allowed)], limit=20)
            raise SaekitError(
                f"In {path}, the phrase '{key}' has the placeholder {{{strange[0]}}}, which "
                f"saekit cannot fill. This phrase can hold {choices or 'no placeholder'}."
            )
    missing = [k for k in english if k not in phrases and not k.startswith(_OPTIONAL_SECTIONS)]
    if missing:
        warn(
            f"The phrase file {path.name} lacks {counted(len(missing), 'phrase')}, for which "
            f"English is used: {listing(missing)}."
        )
    return phrases
