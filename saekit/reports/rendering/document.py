"""A whole notebook as one self-contained tree of HTML, with a title and contents."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

from bs4 import BeautifulSoup, Tag
from nbformat import NotebookNode

from saekit.errors import warn
from saekit.locale import Locale
from saekit.reports.rendering.cells import CellRenderer
from saekit.reports.rendering.images import data_address, file_address
from saekit.reports.rendering.settings import Settings, document_words

HEADINGS = ["h1", "h2", "h3", "h4", "h5", "h6"]


class Entry(NamedTuple):
    """A line of the table of contents."""

    depth: int
    text: str
    anchor: str


@dataclass(frozen=True)
class Document:
    """What both templates draw on. The body's highest headings are ``<h2>``."""

    settings: Settings
    body: BeautifulSoup
    contents: list[Entry]


def read_notebook(
    notebook: NotebookNode, about: Mapping[str, Any], include: Mapping[str, bool], printed: bool
) -> Document:
    """Render every cell. ``about`` is nbconvert's record of the notebook's name and folder."""
    settings = Settings.of(notebook)
    settings.words = {**document_words(Locale()), **settings.words}
    include = {**include, "input": include["input"] and settings.show_code}
    language = notebook.metadata.get("language_info", {}).get("name", "python")
    renderer = CellRenderer(printed, include, language, settings.words["interactive"])
    folder = Path(about.get("path") or ".")

    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    if (
        code
        and not include["input"]
        and not any(cell.outputs or cell.execution_count for cell in code)
    ):
        warn(
            "This notebook has not been run, so its export has no results. Run all cells and "
            "save it first, or give nbconvert the option --execute."
        )
    body = BeautifulSoup("", "html.parser")
    for cell in notebook.cells:
        html = renderer.render(cell)
        if html.strip():
            body.append(_parse_cell(html, cell, folder, printed))
    settings.logo = settings.logo and _picture(settings.logo, {}, folder)
    settings.font_folder = settings.font_folder and str(folder / settings.font_folder)
    settings.title = settings.title or notebook.metadata.get("title", "")
    _take_title(body, settings, fallback=about.get("name") or "Notebook")
    return Document(settings, body, _number_headings(body, settings.contents_depth))


def _parse_cell(html: str, cell: NotebookNode, folder: Path, printed: bool) -> Tag:
    """Parse a cell alone, so that a tag left open cannot swallow the cells after it."""
    if printed:
        html = re.sub(r"<svg\b.*?</svg>", _svg_as_image, html, flags=re.DOTALL)
    tree = BeautifulSoup(html, "html.parser")
    for image in tree.find_all("img"):
        source = str(image.get("src", ""))
        if address := _picture(source, cell.get("attachments", {}), folder):
            image["src"] = address
        else:
            image.replace_with(f"[{image.get('alt') or source}]")
    if cell.cell_type == "markdown":
        for script in tree.find_all("script"):  # JupyterLab does not run these either
            script.decompose()
    wrapper = tree.new_tag("div", attrs={"class": "sae-cell"})
    wrapper.extend(list(tree.contents))
    return wrapper


def _svg_as_image(found: re.Match[str]) -> str:
    """The HTML parser lowers the case of attributes, which a drawing does not survive."""
    svg = found[0]
    if "xmlns=" not in svg:
        svg = svg.replace("<svg", '<svg xmlns="http://www.w3.org/2000/svg"', 1)
    return f'<img src="{data_address(svg.encode(), "image/svg+xml")}">'


def _picture(source: str, attachments: Mapping[str, Any], folder: Path) -> str:
    """A picture's content as a data address; empty, with a warning, if it is out of reach."""
    if source.startswith("data:"):
        return source
    name = unquote(source)
    for mime, content in attachments.get(name.removeprefix("attachment:"), {}).items():
        if mime == "image/svg+xml" and content.lstrip().startswith("<"):
            return data_address(content.encode(), mime)
        return f"data:{mime};base64,{''.join(content.split())}"
    remote = re.match(r"([a-z][a-z0-9+.-]+:)?[/\\]{2}", name, flags=re.IGNORECASE)
    if not remote and (address := file_address(folder / name)):
        return address
    reason = "exports never use the network" if remote else "no such picture was found"
    warn(
        f"The picture {source} is left out, because {reason}. Save it beside the notebook as "
        "PNG, JPEG or SVG, or paste it into the cell."
    )
    return ""


def _take_title(body: BeautifulSoup, settings: Settings, fallback: str) -> None:
    """Move the notebook's opening heading to the cover, unless it is one chapter of several."""
    top = body.find_all("h1")
    if len(top) == 1 and top[0] is body.find(HEADINGS):
        text = top[0].get_text().strip()
        if settings.title in ("", text):
            settings.title = text
            top[0].decompose()
    settings.title = settings.title or fallback


def _number_headings(body: BeautifulSoup, depth: int) -> list[Entry]:
    """Give headings ranks below the title's and JupyterLab's anchors; list the contents."""
    headings = body.find_all(HEADINGS)
    highest = min((int(heading.name[1]) for heading in headings), default=1)
    taken: set[str] = set()
    contents = []
    for heading in headings:
        rank = int(heading.name[1]) - highest + 1
        heading.name = f"h{min(rank + 1, 6)}"
        text = " ".join(heading.get_text().split())
        anchor = stem = str(heading.get("id") or text.replace(" ", "-"))
        while anchor in taken:
            anchor = f"{stem}-{len(taken)}" if anchor == stem else anchor + "-"
        taken.add(anchor)
        heading["id"] = anchor
        if rank <= depth and not heading.find_parent("details"):
            contents.append(Entry(rank, text, anchor))
    return contents
