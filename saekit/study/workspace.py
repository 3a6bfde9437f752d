"""Setting up a user's folder, for the course or for a study, and opening JupyterLab in it."""

import os
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from saekit.core.messages import SaekitError
from saekit.core.runtime import bundled, replacing

SECONDS_TO_STOP = 10


def copy_missing(sources: Mapping[Path, Path]) -> list[Path]:
    """Copy each source to its target unless something is there already; return the new files."""
    fresh = [target for target in sources if not os.path.lexists(target)]
    for target in fresh:
        with replacing(target) as scratch:
            # Not copy2: an installed package's files may be read-only.
            shutil.copyfile(sources[target], scratch)
    return fresh


def course_files(folder: Path) -> dict[Path, Path]:
    """Where each of the lessons and data files goes, and where it comes from."""
    files = {}
    for name in ("lessons", "data"):
        for source in sorted(bundled(name).rglob("*")):
            relative = source.relative_to(bundled(name))
            is_litter = any(part.startswith((".", "__pycache__")) for part in relative.parts)
            if source.is_file() and not is_litter:
                files[folder / name / relative] = source
    return files


def study_files(folder: Path) -> dict[Path, Path]:
    """The same for a new study: the study file, the bulletin's notebook and the phrases."""
    from saekit.core.locale import PHRASE_FILE
    from saekit.reports.notebooks import bundled_notebook

    return {
        folder / "study.toml": Path(__file__).with_name("template.toml"),
        folder / "bulletin.ipynb": bundled_notebook("bulletin"),
        folder / "phrases.toml": Path(PHRASE_FILE),
    }


def lab_command(folder: Path, port: int | None, browser: bool, further: Sequence[str]) -> list[str]:
    """JupyterLab for this computer alone, with everything off that would call the internet."""
    settings = {
        "--ServerApp.ip": "127.0.0.1",
        "--ServerApp.root_dir": folder.resolve(),
        "--ServerApp.port": port,
        "--ServerApp.answer_yes": True,  # one Ctrl-C is enough
        "--LabApp.open_browser": None if browser else False,
        "--LabApp.default_url": "/lab/tree/lessons",
        "--LabApp.news_url": "None",
        "--LabApp.check_for_updates_class": "jupyterlab.NeverCheckForUpdate",
        "--LabApp.extension_manager": "readonly",
        # Or the page would open with an offer to fetch news.
        "--LabApp.app_settings_dir": Path(__file__).with_name("lab_settings"),
    }
    overridden = {option.partition("=")[0] for option in further}
    options = [
        f"{name}={value}"
        for name, value in settings.items()
        if value is not None and name not in overridden
    ]
    return [sys.executable, "-P", "-m", "jupyterlab", *options, *further]


def run_lab(command: list[str]) -> None:
    """Run JupyterLab until it is shut down or Ctrl-C is pressed."""
    # Another Python's kernel, installed for the user, would not have saekit.
    server = subprocess.Popen(command, env={**os.environ, "JUPYTER_PREFER_ENV_PATH": "1"})
    try:
        status = server.wait()
    except KeyboardInterrupt:
        _stop(server)
        return
    if status:
        raise SaekitError(
            f"JupyterLab stopped with status {status}; its own message is above. If the port is "
            "taken or blocked, choose another with --port."
        )


def _stop(server: "subprocess.Popen[bytes]") -> None:
    """A console's Ctrl-C reaches the server too; a signal sent to saekit alone does not."""
    patience = SECONDS_TO_STOP if sys.platform == "win32" else 1
    for seconds, insist in ((patience, server.terminate), (SECONDS_TO_STOP, server.kill)):
        try:
            server.wait(seconds)
            return
        except (subprocess.TimeoutExpired, KeyboardInterrupt):
            insist()
