"""Turn the bytes of a text file into text, in pieces that end with a row."""

import codecs
import gzip
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from saekit.core import limits
from saekit.core.messages import SaekitError, coded
from saekit.data.readers.source import Notices

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook (.xlsx) or a zip file",
    b"\xd0\xcf\x11\xe0": "a workbook (.xls)",
    b"PAR1": "a Parquet file (.parquet)",
    b"<stata_dta>": "a Stata file (.dta)",
    b"$FL": "an SPSS file (.sav)",
    b"\x1f\x8b": "compressed (.csv.gz)",
    b"%PDF": "a PDF",
    b"<!DOCTYPE": "a web page",
    b"<html": "a web page",
}
_CODE_PAGES = {
    "cp1252": "Western",
    "cp1250": "Central European",
    "cp1251": "Cyrillic",
    "cp1256": "Arabic",
    "cp874": "Thai",
    "gb18030": "Chinese",
}
_LONGEST_CELL_IN_LINES = 200


def pieces(path: Path, encoding: str | None, size: int, notices: Notices) -> Iterator[str]:
    """Text with plain line ends, about ``size`` characters at a time."""
    with _open_bytes(path) as stream:
        known = _marked_encoding(stream.read(512), path.name) or encoding
        stream.seek(0)
        errors = "strict" if known else "surrogateescape"
        with io.TextIOWrapper(stream, known or "utf-8", errors) as text:
            try:
                while piece := text.read(size):
                    piece += _rest_of_row(text, piece.count('"'), path.name)
                    yield piece if known or piece.isascii() else _repair(piece, path.name, notices)
            except UnicodeError as error:
                raise SaekitError(
                    f"{path.name} is not all in the encoding '{known}'. Give the right "
                    "encoding=, or save the file as UTF-8."
                ) from error


def whole_text(path: Path, encoding: str | None, notices: Notices) -> str:
    """All the text of a file."""
    return "".join(pieces(path, encoding, -1, notices))


def decode_unmarked(raw: bytes, source: str, notices: Notices) -> str:
    """Read bytes that are not UTF-8 as Western if they look it, and say so; else stop."""
    found = re.search(rb"[A-Za-z]*[\x80-\xff][\w\x80-\xff]*", raw)
    word = found.group()[:30] if found else b""
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", raw):
        if not any(said.values["file"] == source for said in coded(notices, "encoding_guessed")):
            notices.add(
                f"{source} is not in UTF-8 and was read as Western Windows text, which gives "
                f"'{word.decode('cp1252')}'. If that is right, encoding='cp1252' confirms it. If "
                "not, give another encoding=, such as 'cp1250' (Central European).",
                code="encoding_guessed",
                file=source,
            )
        return raw.decode("cp1252")
    readings = "; ".join(
        f"'{name}' ({script}) gives '{word.decode(name, 'replace')}'"
        for name, script in _CODE_PAGES.items()
    )
    raise SaekitError(
        f"{source} is not in UTF-8 and does not say what it is in. Give encoding=: {readings}."
    )


def _open_bytes(path: Path) -> Any:
    return gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb")


def _marked_encoding(start: bytes, source: str) -> str | None:
    """The encoding that the first bytes put beyond doubt."""
    for signature, format_name in _OTHER_FORMATS.items():
        if start.startswith(signature):
            raise SaekitError(f"{source} is named as a text file but is {format_name}.")
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    for zeros, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if zeros.count(0) > 0.6 * len(zeros):
            return encoding
    return None


def _rest_of_row(text: IO[str], quotes: int, source: str) -> str:
    """Read to the end of the line, and on while a quoted cell is open."""
    rest = ""
    for _ in range(_LONGEST_CELL_IN_LINES):
        line = text.readline(limits.MAX_LINE_LENGTH)
        if len(line) == limits.MAX_LINE_LENGTH:
            raise SaekitError(
                f"{source} has a line of over {limits.MAX_LINE_LENGTH:,} characters, so it is "
                "not a table with a row on each line."
            )
        rest += line
        quotes += line.count('"')
        if quotes % 2 == 0:
            break
    return rest


def _repair(piece: str, source: str, notices: Notices) -> str:
    """Deal with bytes that were not UTF-8; they arrive as lone surrogates."""
    try:
        piece.encode()
    except UnicodeEncodeError as error:
        raw = piece.encode(errors="surrogateescape")
        if re.search(rb"\xc3[\x80-\xbf]", raw) and not re.search("[\udc80-\udcff]{3}", piece):
            near = raw.decode(errors="replace")[max(error.start - 8, 0) : error.start + 8]
            raise SaekitError(
                f"{source} mixes UTF-8 with another encoding, near {near!r}. Retype that text "
                "and save the file as UTF-8, or give encoding= if it is all in one."
            ) from None
        return decode_unmarked(raw, source, notices)
    return piece
