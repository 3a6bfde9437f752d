"""What the reader needs from a file, whatever its format."""

import zipfile
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa

from saekit.errors import SaekitError, counted, listing, note, warn
from saekit.inputs import limits
from saekit.inputs.reading.cells import tidy
from saekit.inputs.reading.options import ReadOptions

Block = dict[str, pa.Array]


class Notices(list[str]):
    """Remarks about one input. Each is shown once, and kept by every result that reads it."""

    def add(self, text: str) -> None:
        if text in self:
            note(text)
        else:
            self.append(text)
            warn(text)

    def add_by_column(self, texts: dict[str, str], common: str) -> None:
        """Remarks of one sort. A survey has hundreds of columns, so many are told as one."""
        if len(texts) <= 3:
            for text in texts.values():
                self.add(text)
        else:
            self.add(
                f"{len(texts):,} columns {common}: {listing(texts, 40)}. For example: "
                f"{next(iter(texts.values()))} With columns=, only those you use are read."
            )


class Source(ABC):
    """One file, delivered in blocks of columns as they are stored. It holds no open handle."""

    usable_options = frozenset({"decimal", "types"})
    stores_types = True  # False where text may stand for numbers
    columns: list[str]
    rows: int | None = None

    def __init__(self, path: Path, options: ReadOptions, notices: Notices, whole: bool) -> None:
        self.path, self.options, self.notices = path, options, notices
        self.whole = whole  # all rows will be held in memory
        self.name = path.name
        self.value_labels: dict[str, dict[float, str]] = {}
        self.decimal_shown: str | None = None  # the mark that the first rows put beyond doubt
        self.decimal_usual: str | None = None  # the mark that the format implies
        self.point_columns: set[str] = set()  # numbers that we ourselves wrote as text
        with readable(path):
            self.open()
        check_width(len(self.columns), self.name)

    @abstractmethod
    def open(self) -> None:
        """Learn the columns, and the number of rows where the format stores it."""

    @abstractmethod
    def blocks(self, columns: Sequence[str], rows: int) -> Iterator[Block]:
        """These columns, about so many rows at a time."""

    def certain_kind(self, column: str) -> str | None:
        """The column's kind (see `Rule.kind`), if it is known without reading the rows."""
        return None


def column_names(stored: Sequence[object], source: str, notices: Notices) -> list[str]:
    """Names without stray spaces. Blank and repeated ones are told apart by their position."""
    names = [" ".join(tidy(str(name)).split()) for name in stored]
    repeated = [name for name, count in Counter(names).items() if name and count > 1]
    if repeated:
        notices.add(
            f"{source} has several columns named {listing(repeated)}. Each now carries its "
            f"position, as in '{repeated[0]} (column {names.index(repeated[0]) + 1})'."
        )
    return [
        f"{name} (column {place})" if name in repeated else name or f"column {place}"
        for place, name in enumerate(names, start=1)
    ]


@contextmanager
def readable(path: Path) -> Iterator[None]:
    """Turn the failures of the format libraries, which share no base class, into one message."""
    try:
        yield
    except (SaekitError, MemoryError, Warning):
        raise
    except PermissionError as error:
        raise SaekitError(
            f"Could not open {path}. Close it if it is open in another program, and check that "
            "you may read it."
        ) from error
    except Exception as error:
        raise SaekitError(
            f"Could not read {path} ({str(error).strip() or type(error).__name__}). It may be "
            f"damaged, incomplete, protected by a password, or not a {path.suffix} file. "
            "Open it in the program that made it and save it again."
        ) from error


def check_width(columns: int, source: str) -> None:
    """Refuse a table with too many columns."""
    if columns > limits.MAX_COLUMNS:
        raise SaekitError(
            f"{source} has {counted(columns, 'column')}; the limit is {limits.MAX_COLUMNS:,}. "
            "Save a copy with only the columns that you need."
        )


def check_unpacked(size: int, source: str) -> None:
    """Refuse a compressed file that unpacks to too much."""
    if size > limits.MAX_UNPACKED_BYTES:
        raise SaekitError(
            f"{source} unpacks to more than {limits.MAX_UNPACKED_BYTES / 2**30:g} GiB, the limit "
            "for a compressed file that is read whole. Save a smaller copy. A census of any size "
            "can go to Census as CSV, CSV.gz or Parquet."
        )


def check_archive(archive: zipfile.ZipFile, source: str) -> None:
    """Refuse a zip file, or a workbook, that unpacks to too much."""
    check_unpacked(sum(member.file_size for member in archive.infolist()), source)
