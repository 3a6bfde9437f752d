"""Running report notebooks in one kernel of this very Python.

A study's folder may come from anyone. So the kernel starts in an empty folder, without the user's
start-up files, and only a notebook that the user names can import from the folders around it.
"""

import json
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from jupyter_client.kernelspec import KernelSpec, KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from jupyter_core.utils import run_sync
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, DeadKernelError
from nbformat import NotebookNode, v4

from saekit.core.messages import SaekitError, warn
from saekit.reports.staging import blaming_temporary_folder, temporary_folder

STARTUP_SECONDS = 180
PACKAGE = Path(__file__).resolve().parents[1]
# Each notebook starts afresh in its own folder, with `sae` and `report` defined. Warnings go to
# a file, to be raised for whoever is publishing rather than printed for the reader.
OPENING = """\
get_ipython().run_line_magic("reset", "-f")

def _open(paths, inputs, log, folder):
    import json, os, pickle, sys, warnings

    def keep(message, category, *where):
        if not issubclass(category, (DeprecationWarning, ResourceWarning)):
            with open(log, "a", encoding="utf-8") as file:
                print(json.dumps(str(message)), file=file)

    warnings.showwarning = keep
    sys.path[:] = paths
    with open(inputs, "rb") as file:
        report = pickle.load(file)
    os.chdir(folder)
    return report

report = _open({paths!r}, {inputs!r}, {log!r}, {folder!r})
import saekit as sae
"""


class _ThisPython(KernelSpecManager):
    """The installed kernel named python3 may be missing, or belong to another environment."""

    def get_kernel_spec(self, kernel_name: str) -> KernelSpec:
        command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
        argv = [*command, "--HistoryManager.enabled=False"]
        return KernelSpec(argv=argv, language="python", display_name="saekit")


@contextmanager
def running(report: object) -> Iterator[Callable[[NotebookNode, Path], None]]:
    """Yield a function that executes a notebook, given with its path, in place."""
    with temporary_folder({"report.pickle": pickle.dumps(report)}) as private:
        inputs, log = private / "report.pickle", private / "warnings.jsonl"
        manager = AsyncKernelManager(
            kernel_name="saekit",
            kernel_spec_manager=_ThisPython(),
            connection_file=str(private / "kernel.json"),
        )
        client = NotebookClient(v4.new_notebook(), km=manager, startup_timeout=STARTUP_SECONDS)

        def execute(notebook: NotebookNode, path: Path) -> None:
            folder = path.resolve().parent
            opening = OPENING.format(
                paths=_import_paths(folder), inputs=str(inputs), log=str(log), folder=str(folder)
            )
            with blaming_temporary_folder():
                log.write_text("", encoding="utf-8")
            _execute(client, notebook, opening, path.name)
            for line in dict.fromkeys(log.read_text(encoding="utf-8").splitlines()):
                warn(json.loads(line))

        try:
            _start(client, private)
            yield execute
        finally:
            if client.kc is not None:
                client.kc.stop_channels()
            if manager.has_kernel:
                run_sync(manager.shutdown_kernel)(now=True)


def _import_paths(notebook_folder: Path) -> list[str]:
    """This Python's paths, so that the kernel imports this saekit."""
    here = Path.cwd().resolve()
    paths = [path for entry in sys.path if (path := Path(entry).resolve()) != here]
    own = [] if notebook_folder.is_relative_to(PACKAGE) else [notebook_folder, here]
    if PACKAGE.parent not in paths:  # a checkout, which must come before any installed copy
        paths.insert(0, PACKAGE.parent)
    return [str(path) for path in (*paths, *own)]


def _start(client: NotebookClient, folder: Path) -> None:
    environment = os.environ | {"IPYTHONDIR": str(folder)}
    environment.pop("PYTHONSTARTUP", None)
    environment.pop("MPLBACKEND", None)  # so that a user's own plots appear, as in JupyterLab
    try:
        client.start_new_kernel(
            cwd=str(folder), env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        client.start_new_kernel_client()
    except (OSError, RuntimeError) as error:
        raise SaekitError(
            f"Python could not be started to run the report notebooks ({error}). Check that "
            "JupyterLab can run a notebook on this computer; a firewall may be in the way."
        ) from error


def _execute(client: NotebookClient, notebook: NotebookNode, opening: str, name: str) -> None:
    async def attempt(cell: NotebookNode, number: int) -> Exception | None:
        # Returned, not raised: after an interrupt, asyncio would print a traceback for it.
        try:
            await client.async_execute_cell(cell, number)
        except (CellExecutionError, DeadKernelError) as error:
            return error
        return None

    notebook.cells.insert(0, v4.new_code_cell(opening))
    client.nb = notebook
    client.reset_execution_trackers()
    for number, cell in enumerate(notebook.cells):
        if failure := run_sync(attempt)(cell, number):
            doing = cell.source.strip().partition("\n")[0] if number else "receiving the results"
            raise SaekitError(
                f"{name} stopped at cell {number} ({doing}). {_cause(failure)}. "
                "No output was changed."
            ) from failure
    del notebook.cells[0]


def _cause(failure: Exception) -> str:
    if not isinstance(failure, CellExecutionError):
        return "Python itself stopped, perhaps for lack of memory"
    kind = "" if failure.ename == "SaekitError" else f"{failure.ename}: "
    return kind + failure.evalue.rstrip(".")
