"""Fonts that print area names in the office's own script."""

import unicodedata
from collections.abc import Iterator
from functools import cache
from importlib import import_module
from pathlib import Path

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

from saekit.errors import SaekitError, listing, warn

FAMILIES = ("Noto Sans", "Noto Sans Thai", "Noto Sans Khmer", "Noto Sans Devanagari")


def font_folders(extra: Path | None = None) -> list[Path]:
    """The folders of the built-in fonts, then the user's own."""
    packages = ["fontpkg_" + family.lower().replace(" ", "_") for family in FAMILIES]
    folders = [import_module(package).ROOT / "files" for package in packages]
    return folders if extra is None else [*folders, Path(extra)]


def families_for(text: str, extra: Path | None = None) -> list[str]:
    """The font families that together print ``text``. Warns of characters that none has."""
    wanted = {ord(c) for c in text if unicodedata.category(c) not in ("Cc", "Cf")}
    families = [FAMILIES[0]]
    for name, file in _candidates(extra):
        if not wanted:
            break
        # Last Resort claims every character, and draws a box for each.
        if not name.startswith("Last Resort") and (found := wanted & _characters(file)):
            families.append(name)
            wanted -= found
    if wanted:
        names = [f"U+{c:04X} {unicodedata.name(chr(c), '')}".strip() for c in sorted(wanted)]
        warn(
            f"No font has {listing(names)}, so a box is printed instead. Install a font for "
            "this script, such as one of the free Noto fonts, or put it in a folder and give "
            "that as font_folder."
        )
    return list(dict.fromkeys(families))


def _candidates(extra: Path | None) -> Iterator[tuple[str, str]]:
    """Family and file of the built-in fonts, the user's, and then the computer's."""
    yield from [font for folder in font_folders(extra) for font in _register(folder)]
    for font in sorted(font_manager.fontManager.ttflist, key=_fallback_order):
        yield font.name, font.fname


def _fallback_order(font: font_manager.FontEntry) -> tuple[bool, bool, str]:
    regular = font.style == "normal" and font.weight in (400, "normal")
    return not regular, font.name != "DejaVu Sans", font.fname


def _register(folder: Path) -> list[tuple[str, str]]:
    files = [file for file in folder.rglob("*") if file.suffix.lower() in (".ttf", ".otf", ".ttc")]
    return [(_add_font(str(file)), str(file)) for file in sorted(files, reverse=True)]


@cache
def _add_font(file: str) -> str:
    try:
        font_manager.fontManager.addfont(file)
        return FT2Font(file).family_name
    except (OSError, RuntimeError) as error:
        raise SaekitError(f"{file} is not a readable font. Remove or replace it.") from error


@cache
def _characters(file: str) -> frozenset[int]:
    try:
        return frozenset(FT2Font(file).get_charmap())
    except (OSError, RuntimeError):  # Uninstalled since matplotlib listed it.
        return frozenset()
