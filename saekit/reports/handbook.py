"""The whole course, executed, as one book for the screen and one for print."""

import re
import shutil
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path

import nbformat
from nbformat import NotebookNode, v4

from saekit import __version__
from saekit.core.messages import SaekitError
from saekit.core.runtime import bundled, progress_bar
from saekit.reports.exporters import HTMLExporter, PDFExporter
from saekit.reports.kernel import running
from saekit.reports.staging import blaming_temporary_folder, staged, temporary_folder

_COVER = {
    "title": "Small area estimation",
    "subtitle": "A course for statistics offices",
    "office": f"saekit {__version__}",
    "notice": "Kelamora is a fictional country, and its data are synthetic.",
    "chapters": True,
    "contents_depth": 1,
}
_FOR_LEARNERS = ("glossary.md", "stata_and_r.md")  # these come before the trainer's pages

# The lessons discuss their warnings, so the book prints them, without this computer's paths.
_PRINT_WARNINGS = """\
def _print_warnings():
    import sys, warnings

    def show(message, category, *where):
        print(f"{category.__name__}: {message}", file=sys.stderr)

    warnings.showwarning = show

_print_warnings()
"""


def write_handbook(
    out: str | PathLike[str], *, lessons: Sequence[Path] | None = None
) -> list[Path]:
    """Run the lessons, by default all, and write ``handbook.html`` and ``handbook.pdf``."""
    course, folder = bundled("lessons"), Path(out)
    lessons = sorted(course.glob("[0-9][0-9]_*.ipynb")) if lessons is None else lessons
    if not lessons:
        raise SaekitError(f"There are no lessons in {course}. Install saekit again.")
    others = [page for page in course.glob("trainer/*.md") if page.name not in _FOR_LEARNERS]
    pages = [*(course / "trainer" / name for name in _FOR_LEARNERS), *sorted(others)]

    with staged(folder) as stage:
        chapters = _executed(lessons, course)
        for page in pages:
            chapters[page.name] = [v4.new_markdown_cell(page.read_text(encoding="utf-8"))]
        book = _bind(chapters)
        (stage / "handbook.html").write_text(
            HTMLExporter().from_notebook_node(book)[0], encoding="utf-8"
        )
        (stage / "handbook.pdf").write_bytes(PDFExporter().from_notebook_node(book)[0])
    return [folder / "handbook.html", folder / "handbook.pdf"]


def _executed(lessons: Sequence[Path], course: Path) -> dict[str, list[NotebookNode]]:
    """Each lesson's cells with their outputs. Lessons write files, so they run in a copy."""
    chapters = {}
    with temporary_folder({}) as scratch:
        desk = scratch / "lessons"
        with blaming_temporary_folder():
            shutil.copytree(course / "exercises", desk / "exercises")
        with running(None) as execute, progress_bar(len(lessons), "Lessons", True) as bar:
            for path in lessons:
                notebook = nbformat.read(path, as_version=4)
                notebook.cells.insert(0, v4.new_code_cell(_PRINT_WARNINGS))
                execute(notebook, desk / path.name)
                chapters[path.name] = notebook.cells[1:]
                bar.update()
    return chapters


def _bind(chapters: Mapping[str, list[NotebookNode]]) -> NotebookNode:
    """One notebook, in which links between files lead to chapters."""
    anchors = {
        name: cells[0].source.partition("\n")[0].removeprefix("# ").replace(" ", "-")
        for name, cells in chapters.items()
    }

    def relink(found: re.Match[str]) -> str:
        anchor = anchors.get(found[2].rpartition("/")[2])
        return f"[{found[1]}](<#{anchor}>)" if anchor else found[1]

    cells = [cell for chapter in chapters.values() for cell in chapter]
    for number, cell in enumerate(cells):
        cell.id = f"cell-{number}"
        if cell.cell_type == "markdown":
            cell.source = re.sub(r"\[([^\]]+)\]\(([\w./-]+\.(?:ipynb|md))\)", relink, cell.source)
        elif re.search(r"^check\(", cell.source, re.MULTILINE):
            cell.outputs = []  # it only asks for an answer
    return v4.new_notebook(cells=cells, metadata={"saekit": _COVER})
