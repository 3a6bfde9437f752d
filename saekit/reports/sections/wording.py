"""Labels and numbers as they read inside a sentence."""

import math
import re
from collections.abc import Sequence

from saekit.locale import Locale


def in_sentence(label: str, locale: Locale) -> str:
    """A label without the capital that it has at the head of a column."""
    first = label.partition(" ")[0]
    ordinary = first.isalpha() and first.istitle() and (len(first) > 1 or first == "A")
    if locale.say("grammar.lower_case_labels") != "yes" or not ordinary:
        return label
    if first in locale.say("grammar.always_capitalised").split():
        return label
    return label[0].lower() + label[1:]


def plural(level: str, locale: Locale) -> str:
    """Several areas of a level: the label ``<level>_plural`` if there is one, or else a guess."""
    key = f"{level}_plural"
    if locale.level(key) != Locale().level(key):
        return in_sentence(locale.level(key), locale)
    word = in_sentence(locale.level(level), locale)
    english = locale.say("locale.language").lower().startswith("en")
    if not english or not re.fullmatch(r"[a-z ]{3,}[a-rt-z]", word):
        return locale.say("grammar.areas", level=word)
    if re.search(r"[^aeiou]y$", word):
        return word[:-1] + "ies"
    return word + ("es" if word.endswith(("x", "z", "ch", "sh")) else "s")


def several(items: Sequence[str], locale: Locale) -> str:
    """``a, b and c``."""
    if len(items) < 2:
        return "".join(items)
    first = locale.say("grammar.list_separator").join(items[:-1])
    return locale.say("grammar.list_end", first=first, last=items[-1])


def rounded(count: float, locale: Locale) -> str:
    """A count to three significant figures, which is all that an estimate can bear."""
    digits = math.floor(math.log10(abs(count))) if count else 0
    return locale.number(round(count, min(0, 2 - digits)))


def significant(value: float, locale: Locale, figures: int = 4) -> str:
    """Any number, to a few significant figures."""
    if not math.isfinite(value) or value == 0:
        return locale.number(value)
    return locale.number(value, min(12, max(0, figures - 1 - math.floor(math.log10(abs(value))))))
