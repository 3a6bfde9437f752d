"""Text as Typst literals, never as markup, and compiling Typst to an archival PDF."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Final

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
    with _typesetting(source, files, fonts) as typeset:
        try:
            return typeset(pdf_standards=STANDARD, ignore_system_fonts=True)
        except typst.TypstError as error:
            if not _missing_characters(error):
                raise
        # Only as a last resort, since the result then depends on the computer.
        return typeset(pdf_standards=STANDARD)


def compile_pictures(
    source: str, files: Mapping[str, bytes], fonts: str, kind: str, dots_per_inch: int
) -> list[bytes]:
    """Each page as a picture of this ``kind``: "png" or "svg"."""
    with _typesetting(source, files, fonts) as typeset:
        pages = typeset(format=kind, ppi=dots_per_inch)
    return [pages] if isinstance(pages, bytes) else pages


def as_pngs(svgs: Sequence[tuple[bytes, float]], fonts: str, dots_per_inch: int) -> list[bytes]:
    """Drawings, each given with its width in points, as PNG files."""
    if not svgs:
        return []
    files = {f"{number}.svg": svg for number, (svg, _) in enumerate(svgs)}
    pages = (f'#image("{n}.svg", width: {width:.1f}pt)' for n, (_, width) in enumerate(svgs))
    source = "#set page(width: auto, height: auto, margin: 0pt)\n" + "#pagebreak()".join(pages)
    return compile_pictures(source, files, fonts, "png", dots_per_inch)


@contextmanager
def _typesetting(
    source: str, files: Mapping[str, bytes], fonts: str
) -> Iterator[Callable[..., Any]]:
    folders = [str(folder) for folder in font_folders(Path(fonts) if fonts else None)]
    with temporary_folder({**files, "main.typ": source.encode()}) as root:
        try:
            yield partial(typst.compile, str(root / "main.typ"), root=str(root), font_paths=folders)
        except typst.TypstError as error:
            raise SaekitError(_explain(error)) from error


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
