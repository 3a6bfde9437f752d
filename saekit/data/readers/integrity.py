"""Signs that a file was cut off or damaged, where its format's library would read on."""

import gzip
import mmap
import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from saekit.core import limits
from saekit.core.messages import SaekitError
from saekit.data.readers.source import check_unpacked

_STATA_WIDTHS = {251: 1, 252: 2, 253: 4, 254: 4, 255: 8}  # a smaller type is a text's width
_CARD = 80  # SAS transport files are made of lines of this length
_BEST_DEFLATE_RATIO = 1032
_DISK_BLOCK = 4096


def damaged(name: str, sign: str) -> SaekitError:
    """The refusal of a file that is not whole."""
    return SaekitError(
        f"{name} is cut off or damaged: {sign}. Copy it again from the original, or export it "
        "again from the program that made it."
    )


@contextmanager
def mapped(path: Path) -> Iterator[mmap.mmap]:
    """A file's bytes, without loading them."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        yield content


def ends_in_zeros(path: Path) -> bool:
    """An interrupted copy can leave a file of the full size whose end was never written."""
    with mapped(path) as content:
        return content[-_DISK_BLOCK:] == bytes(_DISK_BLOCK)


def check_gzip_size(path: Path) -> None:
    """Count the unpacked bytes. The size that gzip stores is random in a cut-off file."""
    if path.stat().st_size * _BEST_DEFLATE_RATIO > limits.MAX_UNPACKED_BYTES:
        with gzip.open(path) as stream:
            while stream.read(1 << 22):
                check_unpacked(stream.tell(), path.name)


def check_stata(path: Path) -> None:
    """Value labels come last in a Stata file, so a cut loses them before it loses a row."""
    with mapped(path) as content:
        if content[:11] == b"<stata_dta>":
            if b"</stata_dta>" not in content[-_DISK_BLOCK:]:
                raise damaged(path.name, "the mark that ends a Stata file is missing")
        elif content[0] in (113, 114, 115) and not _old_stata_is_whole(content):
            raise damaged(path.name, "it does not end where its rows and value labels should")


def _old_stata_is_whole(content: mmap.mmap) -> bool:
    """Step over the parts of a file of Stata 8 to 12."""
    order = "<" if content[1] == 2 else ">"
    columns, rows = struct.unpack_from(f"{order}HI", content, 4)
    width = sum(_STATA_WIDTHS.get(kind, kind) for kind in content[109 : 109 + columns])
    # For each column: its type, name, place in the sort order, format, label set and label.
    at = 109 + columns * (1 + 33 + 2 + (12 if content[0] == 113 else 49) + 33 + 81) + 2
    more = True
    while more:  # notes and other characteristics
        more, length = struct.unpack_from(f"{order}BI", content, at)
        at += 5 + length
    at += rows * width
    while at + 40 <= len(content):  # tables of value labels
        (length,) = struct.unpack_from(f"{order}I", content, at)
        if length < 8:
            return False
        at += 40 + length
    return at == len(content)


def check_transport(path: Path, row_width: int) -> None:
    """A SAS transport file fills its last line with blanks; newer ones also count their rows."""
    with mapped(path) as content:
        header = content.find(b"HEADER RECORD*******OBS")
        if header < 0 or len(content) % _CARD:
            raise damaged(path.name, f"its size is not a multiple of {_CARD} bytes")
        if content.find(b"HEADER RECORD*******MEMB", header) >= 0:
            raise SaekitError(f"{path.name} holds several tables. Export each to its own file.")
        rows, rest = divmod(len(content) - header - _CARD, row_width)
        stated = content[header + 48 : header + 63].strip()
        if stated.isdigit() and int(stated) > rows:
            raise damaged(path.name, f"it has {rows:,} of its {int(stated):,} rows")
        if rest >= _CARD or content[len(content) - rest :].strip(b" \0"):
            raise damaged(path.name, "it ends in the middle of a row")


def check_sas(path: Path) -> None:
    """The header of a SAS data set gives its own size, and the size and number of its pages."""
    with mapped(path) as content:
        order, wide = "<" if content[37] == 1 else ">", content[32] == 0x33
        at = 200 if content[35] == 0x33 else 196
        header, page, pages = struct.unpack_from(f"{order}II{'Q' if wide else 'I'}", content, at)
        _check_length(path.name, len(content), header + page * pages)


def check_shapefile(parts: Mapping[str, Path]) -> None:
    """The outlines, their index and their table must each be whole, and agree."""
    shp, shx, dbf = (parts[suffix] for suffix in (".shp", ".shx", ".dbf"))
    with mapped(shp) as outlines, mapped(shx) as index, mapped(dbf) as table:
        # Lengths and positions are in words of two bytes.
        sizes = [2 * struct.unpack_from(">I", content, 24)[0] for content in (outlines, index)]
        _check_length(shp.name, len(outlines), sizes[0])
        _check_length(shx.name, len(index), sizes[1])
        entries = np.frombuffer(index[100 : sizes[1]], ">u4").reshape(-1, 2).tolist()
        rows, start, width = struct.unpack_from("<IHH", table, 4)
        _check_length(dbf.name, len(table), start + rows * width)
        if table[start : start + rows * width : width].strip(b" *"):
            raise damaged(dbf.name, "some of its rows were overwritten")
        if any(outlines[2 * at + 4 : 2 * at + 8] != n.to_bytes(4) or at < 50 for at, n in entries):
            raise damaged(shp.name, f"its outlines are not where {shx.name} says")
    if rows != len(entries):
        raise damaged(
            shp.name, f"it has {len(entries):,} outlines but {dbf.name} has {rows:,} rows"
        )


def _check_length(name: str, length: int, stated: int) -> None:
    if length < stated:
        raise damaged(name, f"it has {length:,} of its {stated:,} bytes")
