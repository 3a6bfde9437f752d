"""Filling a phrase so that its words agree with the counts and labels that go into it.

``{name}`` is replaced by a field. ``{name|a|b}`` is replaced by ``a`` or ``b``: singular or plural
if the field is a count, masculine or feminine if it is a label.
"""

import re
import unicodedata
from collections.abc import Mapping

# Not str.format, which would let a phrase reach into the attributes of what fills it.
PLACEHOLDER = re.compile(r"\{([^{}]*)\}")
_CHOICE = re.compile(r"\{([^{}|]*)\|([^{}|]*)\|([^{}|]*)\}")
_WORD_AND_FIELD = re.compile(r"(?:(\w+) )?\{([^{}]*)\}")


class Word(str):
    """Text that others agree with. ``second`` marks a plural count or a feminine label."""

    second: bool

    def __new__(cls, text: str, second: bool = False) -> "Word":
        word = super().__new__(cls, text)
        word.second = second
        return word


def placeholders(phrase: str) -> list[str]:
    """The fields that a phrase prints or agrees with."""
    return list(dict.fromkeys(PLACEHOLDER.findall(_CHOICE.sub(r"{\1}", phrase))))


def fill(phrase: str, fields: Mapping[str, object], elisions: Mapping[str, str]) -> str:
    """The phrase with its choices made and its fields in place.

    ``elisions`` gives the form that a word takes before a field that starts with a vowel.
    """

    def choose_form(match: re.Match[str]) -> str:
        return match[3] if getattr(fields[match[1]], "second", False) else match[2]

    def insert(match: re.Match[str]) -> str:
        before, text = match[1], str(fields[match[2]])
        if before is None:
            return text
        short = elisions.get(before.lower())
        if short is None or not _starts_with_vowel(text):
            return f"{before} {text}"
        return (capitalised(short) if before.istitle() else short) + text

    if "{" not in phrase:
        return phrase
    return _WORD_AND_FIELD.sub(insert, _CHOICE.sub(choose_form, phrase))


def capitalised(text: str) -> str:
    """Text with a capital first letter, and the rest as it was."""
    return text[:1].upper() + text[1:]


def _starts_with_vowel(text: str) -> bool:
    return unicodedata.normalize("NFD", text)[:1].lower() in tuple("aeiou")
