"""Changing several files of a folder together, or none of them."""

import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from saekit.core.messages import SaekitError
from saekit.core.runtime import write_failure


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Yield an empty folder, whose files move into ``folder`` once the block has succeeded."""
    if folder.exists() and not folder.is_dir():
        raise SaekitError(f"out must be a folder, and {folder} is a file. Choose another name.")
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    stage = None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Inside the folder, so that the moves stay on one disk and need no room. Not mkdtemp,
        # whose private permissions would follow the files on Windows.
        stage = folder / f".saekit-new-{uuid.uuid4().hex[:8]}"
        stage.mkdir()
        yield stage
        _swap(sorted(stage.iterdir()), folder, stage.with_name(stage.name.replace("new", "old")))
    except OSError as error:
        raise write_failure(folder, error) from error
    finally:
        if stage is not None:
            shutil.rmtree(stage, ignore_errors=True)
        for path in created:
            with suppress(OSError):  # it goes only if it is still empty
                path.rmdir()


def _swap(files: list[Path], folder: Path, backup: Path) -> None:
    """Set every old file aside, which shows up any that is locked; then move the new ones in."""
    targets = [folder / file.name for file in files]
    for target in targets:
        if target.is_dir():
            raise SaekitError(f"{target} is a folder, where a file must go. Move it away.")
    fresh = [target for target in targets if not target.exists()]
    backup.mkdir()
    try:
        for target in targets:
            if target not in fresh:
                _move(target, backup / target.name, target)
        for file, target in zip(files, targets, strict=True):
            _move(file, target, target)
    except BaseException:
        _restore(backup, folder, fresh)
        raise
    shutil.rmtree(backup, ignore_errors=True)


def _move(source: Path, destination: Path, known_as: Path) -> None:
    try:
        source.replace(destination)
    except OSError as error:
        raise write_failure(known_as, error) from error


def _restore(backup: Path, folder: Path, fresh: Iterable[Path]) -> None:
    for target in fresh:
        with suppress(OSError):
            target.unlink()
    for old in list(backup.iterdir()):
        with suppress(OSError):
            old.replace(folder / old.name)
    if any(backup.iterdir()):
        raise SaekitError(
            f"The release could not be written, and some earlier files could not be put back. "
            f"They are whole, in {backup}: move them to {folder} by hand."
        )
    backup.rmdir()
