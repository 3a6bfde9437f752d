"""Writing files without risk to earlier ones, and finding those that saekit ships."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path

from saekit.errors import SaekitError


@contextmanager
def replacing(path: str | PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path that takes the place of ``path`` only once it is complete."""
    target = Path(path)
    if not target.name:
        raise SaekitError(f"'{path}' is a folder. Give the name of a file to write.")
    scratch = target.with_name(f".{target.stem}-{uuid.uuid4().hex[:8]}{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        scratch.replace(target)
    except OSError as error:
        raise write_failure(target, error) from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_failure(path: Path, error: OSError) -> SaekitError:
    """Explain why a file could not be written."""
    return SaekitError(
        f"Could not write {path}: {error.strerror or error}. Close it if it is open in another "
        "program, and check that the disk has room and that you may write there. "
        "Earlier files are unchanged."
    )


def bundled(folder: str) -> Path:
    """The ``data`` or ``lessons`` folder, inside an installed wheel or beside a checkout."""
    package = Path(__file__).resolve().parent
    installed = package / "_bundled" / folder
    return installed if installed.is_dir() else package.parent / folder
