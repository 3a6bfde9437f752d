"""Changing several files of a folder together, or none of them, and leaving no drafts behind.

A run works in folders of its own, and holds a lock in each. The system frees the lock however the
run ends, so a later run can tell what a killed one left, and clears it away.
"""

import os
import shutil
import sys
import tempfile
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from saekit.core.messages import SaekitError
from saekit.core.runtime import write_failure

_LOCK, _NEW, _OLD = "lock", "new", "old"
_STAGE, _TEMPORARY = ".saekit-new-", "saekit-work-"
_SECONDS_TO_TAKE_LOCK = 60


@contextmanager
def staged(folder: Path, outdated: Iterable[str] = ()) -> Iterator[Path]:
    """Yield an empty folder, whose files move into ``folder`` once the block has succeeded.

    The files that ``outdated`` names by then are removed in the same step.
    """
    if folder.exists() and not folder.is_dir():
        raise SaekitError(f"out must be a folder, and {folder} is a file. Choose another name.")
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    # Inside the folder, so that the moves stay on one disk and need no room. Not mkdtemp, whose
    # private permissions would follow the files on Windows.
    work = folder / f"{_STAGE}{uuid.uuid4().hex[:8]}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for abandoned in _abandoned(folder, _STAGE):
            _put_back(abandoned / _OLD, folder)
            shutil.rmtree(abandoned, ignore_errors=True)
        work.mkdir()
        with _claim(work):
            (work / _NEW).mkdir()
            yield work / _NEW
            _swap(work, folder, outdated)
    except OSError as error:
        raise write_failure(folder, error) from error
    finally:
        # Earlier files that could not be put back must stay.
        shutil.rmtree(work / _NEW if _files(work / _OLD) else work, ignore_errors=True)
        for path in created:
            with suppress(OSError):  # it goes only if it is still empty
                path.rmdir()


@contextmanager
def temporary_folder(files: dict[str, bytes]) -> Iterator[Path]:
    """Yield a private folder that holds these files."""
    with blaming_temporary_folder():
        for abandoned in _abandoned(Path(tempfile.gettempdir()), _TEMPORARY):
            shutil.rmtree(abandoned, ignore_errors=True)
        work = Path(tempfile.mkdtemp(prefix=_TEMPORARY)).resolve()
    try:
        with blaming_temporary_folder():
            lock = _claim(work)
        with lock:
            with blaming_temporary_folder():
                for name, content in files.items():
                    (work / name).write_bytes(content)
            yield work
    finally:
        shutil.rmtree(work, ignore_errors=True)


@contextmanager
def blaming_temporary_folder() -> Iterator[None]:
    """The temporary folder is often on another disk than the release, and fills up by itself."""
    try:
        yield
    except OSError as error:
        raise SaekitError(
            f"Could not write to the temporary folder {tempfile.tempdir or ''}: "
            f"{error.strerror or error}. Make room on its disk, or name another folder in the "
            "environment variable TMPDIR. Earlier files are unchanged."
        ) from error


def _claim(work: Path) -> IO[bytes]:
    file = (work / _LOCK).open("wb")
    with suppress(OSError):  # some network drives have no locks
        _lock(file)
    return file


def _lock(file: IO[bytes]) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _abandoned(parent: Path, prefix: str) -> list[Path]:
    """The working folders in ``parent`` whose run has ended."""
    found = []
    for work in parent.glob(f"{prefix}*"):
        with suppress(OSError):  # it is in use, or is another user's
            is_used = any(entry.name != _LOCK for entry in work.iterdir())
            is_starting = not is_used and time.time() - work.stat().st_mtime < _SECONDS_TO_TAKE_LOCK
            if work.is_symlink() or is_starting:
                continue
            with suppress(FileNotFoundError), (work / _LOCK).open("r+b") as file:
                _lock(file)
            found.append(work)
    return found


def _files(folder: Path) -> list[Path]:
    """Every file under a folder, by its path from there."""
    if folder.is_symlink():
        return []
    return sorted(
        Path(root, name).relative_to(folder) for root, _, names in os.walk(folder) for name in names
    )


def _swap(work: Path, folder: Path, outdated: Iterable[str]) -> None:
    """Set every old file aside, which shows up any that is locked; then move the new ones in."""
    new, backup = _files(work / _NEW), work / _OLD
    for name in new:
        if (folder / name).is_dir():
            raise SaekitError(f"{folder / name} is a folder, where a file must go. Move it away.")
    names = dict.fromkeys([*map(Path, outdated), *new])
    earlier = [name for name in names if (folder / name).is_file()]
    backup.mkdir()
    try:
        for name in earlier:
            _move(folder / name, backup / name, folder / name)
        for name in new:
            _move(work / _NEW / name, folder / name, folder / name)
        backup.rename(work / "replaced")  # from here on, nothing is put back
    except BaseException:
        for name in set(new).difference(earlier):
            with suppress(OSError):
                (folder / name).unlink()
        _put_back(backup, folder)
        raise
    finally:
        for inner in {name.parent for name in names if name.parent.name}:
            with suppress(OSError):  # it goes only if it is empty
                (folder / inner).rmdir()


def _move(source: Path, destination: Path, known_as: Path) -> None:
    try:
        destination.parent.mkdir(exist_ok=True)
        source.replace(destination)
    except OSError as error:
        raise write_failure(known_as, error) from error


def _put_back(backup: Path, folder: Path) -> None:
    for name in _files(backup):
        with suppress(OSError):
            (backup / name).replace(folder / name)
    if _files(backup):
        raise SaekitError(
            f"The release could not be written, and some earlier files could not be put back. "
            f"They are whole, in {backup}: move them to {folder} by hand."
        )
