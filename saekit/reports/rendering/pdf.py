"""Text as Typst literals, never as markup, and compiling Typst to an archival PDF."""

import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Final

import typst

from saekit.core.messages import SaekitError, listing
from saekit.plot._style import font_folders
from saekit.reports.staging import temporary_folder

# An ordinary PDF would print a missing character as a box in silence; PDF/A refuses to.
STANDARD: Final = "a-2b"
MISSING_GLYPH = re.compile(r'the text `?"(.+?)"`? could not be displayed')
UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufe0f\ufeff]")
ESCAPES = str.maketrans({"\\": "\\\\", '"': '\\"', "\n": "\\n", "\t": "\\t"})


def compile_pdf(source: str, files: Mapping[str, bytes], fonts: str) -> bytes:
    """Compile ``source``, which may name ``files``. ``fonts`` is the user's folder, if any."""
    folders = [str(folder) for folder in font_folders(Path(fonts) if fonts else None)]
    with temporary_folder({**files, "main.typ": source.encode()}) as root:
        main = root / "main.typ"
        try:
            try:
                return _compile(main, folders, system_fonts=False)
            except typst.TypstError as error:
                if not _missing_characters(error):
                    raise
            # Only as a last resort, since the result then depends on the computer.
            return _compile(main, folders, system_fonts=True)
        except typst.TypstError as error:
            raise SaekitError(_explain(error)) from error


def _compile(main: Path, folders: list[str], system_fonts: bool) -> bytes:
    pdf = typst.compile(
        str(main),
        root=str(main.parent),
        font_paths=folders,
        ignore_system_fonts=not system_fonts,
        pdf_standards=STANDARD,
    )
    assert isinstance(pdf, bytes)
    return pdf


def _missing_characters(error: typst.TypstError) -> list[str]:
    quoted = "".join(MISSING_GLYPH.findall(f"{error.message}\n{error.diagnostic}"))
    text = re.sub(r"\\u\{([0-9a-f]+)\}", lambda code: chr(int(code[1], 16)), quoted)
    return list(dict.fromkeys(text))


def _explain(error: typst.TypstError) -> str:
    missing = [
        f"{character} (U+{ord(character):04X} {unicodedata.name(character, 'without a name')})"
        for character in _missing_characters(error)
    ]
    if not missing:
        return (
            f"The PDF could not be typeset: {error.message}. Look for a damaged picture or an "
            "unusual formula in the notebook; the HTML export does not need this step."
        )
    return (
        f"The PDF cannot be made, because no font has {listing(missing)}. Put a font for this "
        "script, such as one of the free Noto fonts, in a folder and give that as font_folder "
        "(an option of sae.report, and a key of a notebook's 'saekit' metadata), or install it."
    )


def literal(text: object) -> str:
    """A quoted Typst string."""
    return '"' + UNPRINTABLE.sub("", str(text)).translate(ESCAPES) + '"'


def array(items: list[str]) -> str:
    """A Typst array of expressions."""
    return "(" + "".join(f"{item}," for item in items) + ")"
