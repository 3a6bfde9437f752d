"""The phrase files: the built-in languages, and an office's own translation."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, Literal, get_args

from saekit.core.grammar import placeholders
from saekit.core.messages import SaekitError, counted, listing, suggest, warn

Language = Literal["en", "es", "fr"]
LANGUAGES = get_args(Language)
PHRASE_FILE = Path(__file__).parents[1] / "phrases.toml"

_OPEN_SECTIONS = ("indicator.", "level.")
_OPTIONAL_SECTIONS = ("number.", "grammar.", *_OPEN_SECTIONS)


def phrase_file(language: str) -> Path:
    """Where the phrases of a built-in language are kept."""
    return PHRASE_FILE if language == "en" else PHRASE_FILE.with_suffix(f".{language}.toml")


@cache
def built_in(language: str) -> dict[str, str]:
    """The phrases of a built-in language, by ``section.name``."""
    return _read(PHRASE_FILE) | _read(phrase_file(language))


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


def translation(path: Path, language: Language | None) -> dict[str, str]:
    """An office's own phrases, completed from the built-in language that they are in."""
    english, phrases = built_in("en"), _read(path)
    stated = re.split("[-_]", phrases.get("locale.language", language or "en").lower())[0]
    if language not in (None, stated):
        raise SaekitError(
            f"language is '{language}', but the phrase file {path.name} says that it is in "
            f"'{stated}'. Leave one of them out, or start from a copy of {phrase_file(language)}."
        )
    base = built_in(stated if stated in LANGUAGES else "en")
    fixed = {key: text for key, text in phrases.items() if not key.startswith(_OPEN_SECTIONS)}
    if unknown := [key for key in fixed if key not in english]:
        raise SaekitError(
            f"The phrase file {path} has {counted(len(unknown), 'name')} that saekit does not "
            f"use: {listing(unknown)}.{suggest(unknown[0], english)} "
            "Translate only the text between the quotes."
        )
    for key, text in fixed.items():
        allowed = placeholders(english[key])
        if "confidence" in allowed:  # older files spell the level out
            phrases[key] = re.sub(r"(?<!\d)95(?!\d)", "{confidence}", text)
        if strange := [name for name in placeholders(text) if name not in allowed]:
            choices = listing([f"{{{name}}}" for name in dict.fromkeys(allowed)], limit=20)
            raise SaekitError(
                f"In {path}, the phrase '{key}' has the placeholder {{{strange[0]}}}, which "
                f"saekit cannot fill. This phrase can hold {choices or 'no placeholder'}."
            )
    missing = [k for k in english if k not in phrases and not k.startswith(_OPTIONAL_SECTIONS)]
    if missing and language is None:
        warn(
            f"The phrase file {path.name} lacks {counted(len(missing), 'phrase')}, for which "
            f"{'English' if base is english else 'the built-in translation'} is used: "
            f"{listing(missing)}.",
            code="phrases_missing",
            count=len(missing),
        )
    return base | phrases


def phrase_name(term: str) -> str:
    """The name in a phrase file of one of saekit's terms, such as a check or a variance."""
    return re.sub(r"\W+", "_", term.lower())


def clauses(codes: Iterable[str], phrases: Mapping[str, str]) -> str:
    """What an error includes or leaves out, from the names of phrases in the section [error]."""
    text = ""
    for code in codes:
        clause = phrases[f"error.{code}"]
        joint = " " if clause.startswith("(") else phrases["grammar.source_separator"]
        text += joint + clause if text else clause
    return text
