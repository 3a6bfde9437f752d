"""The words and the number format of everything that saekit prints for a reader."""

import copy
import datetime
import math
import re
from collections.abc import Iterable, Mapping
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

import babel
import babel.dates
import numpy as np
import pandas as pd

from saekit.core.about import AboutLike, as_about
from saekit.core.estimates import Estimates
from saekit.core.grammar import Word, fill
from saekit.core.messages import SaekitError
from saekit.core.options import choose
from saekit.core.phrases import LANGUAGES, built_in, translation
from saekit.core.phrases import PHRASE_FILE as PHRASE_FILE
from saekit.core.phrases import Language as Language

_GROUP_STARTS = {"thousands": r"\B(?=(\d{3})+$)", "lakh": r"\B(?=(\d{2})*\d{3}$)"}


class Locale:
    """An office's phrases, labels, number format and extra fonts.

    Parameters
    ----------
    phrases
        A translated copy of ``phrases.toml``. English by default.
    language
        A built-in language. It supplies whatever ``phrases`` leaves out.
    about
        The period, sources and meaning of the figures.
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
        language: Language | None = None,
        about: AboutLike = None,
        decimal_mark: str | None = None,
        thousands_mark: str | None = None,
        labels: Mapping[str, str] | None = None,
        font_folder: str | PathLike[str] | None = None,
    ) -> None:
        if language is not None:
            choose("language", language, LANGUAGES)
        if phrases is None:
            self._phrases = built_in(language or "en")
        else:
            self._phrases = translation(Path(phrases), language)
        self.language = self._phrases["locale.language"]
        self.about = as_about(about)
        self.confidence = 0.95
        self.lead: str | None = None
        pairs = (pair.partition("=") for pair in self._phrases["grammar.elisions"].split(","))
        self._elisions = {word.strip(): short.strip() for word, _, short in pairs if short}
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

    def describing(self, estimates: Estimates, lead: str | None = None) -> "Locale":
        """A copy that knows the level of these estimates' intervals, and which indicator leads."""
        bound = copy.copy(self)
        bound.confidence = estimates.rule.confidence
        bound.lead = lead or estimates.main_indicator
        return bound

    def say(self, key: str, /, **fields: object) -> str:
        """The phrase ``section.name`` with its placeholders filled, as unescaped text.

        Whole numbers among the fields take the office's format.
        """
        phrase = self._phrases[key]
        if "{confidence}" in phrase:
            fields["confidence"] = f"{100 * self.confidence:g}".replace(".", self.decimal_mark)
        for name, value in fields.items():
            if pd.api.types.is_integer(value):
                plural = _conventions(self.language).plural_form(int(value)) != "one"
                fields[name] = Word(self.number(value), plural)
        return fill(phrase, fields, self._elisions)

    def date(self, day: datetime.date | str) -> str:
        """A date in words. Text is left as it was typed."""
        if not isinstance(day, datetime.date):
            return str(day)
        return babel.dates.format_date(day, "long", _conventions(self.language))

    def note(self, message: str) -> str:
        """A note or a warning, in this language."""
        return str(message)

    def footnote(self, indicator: str | None = None, *, on_map: bool = False) -> str:
        """The period, unit and sources, for the foot of a table or a map. It may be empty."""
        about = self.about
        entries = {
            "period": about.period,
            "unit": about.unit if indicator in (None, self.lead) else "",
            "sources": self.say("grammar.source_separator").join(about.sources),
        }
        labelled = [
            self.say("about.entry", label=self._about_label(name), text=text)
            for name, text in entries.items()
            if text
        ]
        sentences = filter(None, [*labelled, about.boundary_disclaimer if on_map else ""])
        return " ".join(
            text if text.endswith((".", "。", "।")) else text + "." for text in sentences
        )

    def imprint(self) -> list[tuple[str, str]]:
        """All that is said about the figures, as labels and their texts."""
        about = self.about
        entries = vars(about) | {
            "sources": self.say("grammar.source_separator").join(about.sources),
            "high_is_good": "",
        }
        if about.high_is_good is not None:
            entries["high_is_good"] = self.say("about.good" if about.high_is_good else "about.bad")
        if not isinstance(about.poverty_line, str):
            entries["poverty_line"] = self.exact(about.poverty_line)
        return [(self._about_label(name), text) for name, text in entries.items() if text]

    def _about_label(self, name: str) -> str:
        if name == "sources":
            return self.say("about.sources", count=len(self.about.sources))
        return self.say(f"about.{name}")

    def exact(self, value: float) -> str:
        """A number that someone chose, such as a poverty line, with the decimals that it has."""
        return self.number(value, len(f"{value:.6f}".rstrip("0").partition(".")[2]))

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


def as_locale(
    locale: LocaleLike,
    estimates: Estimates | None = None,
    *,
    language: Language | None = None,
    about: AboutLike = None,
) -> Locale:
    """Accept a `Locale`, the path of a phrase file, or None for a built-in language."""
    if locale is not None and not isinstance(locale, Locale | str | PathLike):
        raise SaekitError(f"phrases must be the path of a phrase file; it is {locale!r}.")
    if not isinstance(locale, Locale):
        locale = Locale(locale, language=language, about=about)
    if estimates is None or locale.lead is not None:
        return locale
    return locale.describing(estimates)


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
def _conventions(language: str) -> babel.Locale:
    """A language's plural rule and dates. English dates put the day first."""
    try:
        return babel.Locale.parse("en_GB" if language == "en" else language.replace("-", "_"))
    except (ValueError, babel.UnknownLocaleError):
        return babel.Locale("en", "GB")
