"""Notebook cells and their outputs as HTML, for the screen or for print."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from html import escape
from typing import Any

from nbconvert.filters import strip_ansi
from nbformat import NotebookNode

from saekit.reports.rendering.images import IMAGE_TYPES, data_address
from saekit.reports.rendering.markdown import code_html, markdown_html

WIDGET = "application/vnd.jupyter.widget-view+json"
#: An output of this type describes the document (title, office, colours) and is not itself shown.
SETTINGS = "application/vnd.saekit.document+json"
#: HTML to use on paper instead of the output's ``text/html``.
PRINT_HTML = "text/vnd.saekit.print+html"


@dataclass(frozen=True)
class CellRenderer:
    """Turns cells into HTML. ``include`` says which kinds of cell, and parts of one, show."""

    printed: bool
    include: Mapping[str, bool]
    language: str
    interactive_notice: str

    def render(self, cell: NotebookNode) -> str:
        """The HTML of one cell; empty if it is hidden."""
        tags = {tag.replace("_", "-") for tag in cell.metadata.get("tags", [])}
        if "remove-cell" in tags or not self.include.get(cell.cell_type, True):
            return ""
        if cell.cell_type == "markdown":
            return markdown_html(cell.source)
        if cell.cell_type == "raw":
            declared = cell.metadata.get("raw_mimetype", cell.metadata.get("format", ""))
            if declared == "text/html":
                return cell.source
            return "" if declared else _plain(cell.source)
        pieces = []
        hidden = "remove-input" in tags or cell.metadata.get("transient", {}).get("remove_source")
        if self.include["input"] and not hidden and cell.source.strip():
            pieces.append(code_html(cell.source.strip("\n"), self.language))
        if self.include["output"] and "remove-output" not in tags:
            pieces += [self._output(output) for output in _join_streams(cell.outputs)]
        return "\n".join(filter(None, pieces))

    def _output(self, output: Mapping[str, Any]) -> str:
        if output["output_type"] == "stream":
            kind = "sae-stderr" if output["name"] == "stderr" else "sae-text"
            return _plain(_as_left_on_screen(output["text"]), kind)
        if output["output_type"] == "error":
            lines = output["traceback"] or [f"{output['ename']}: {output['evalue']}"]
            return _plain("\n".join(lines), "sae-error")
        shown = self._richest(output["data"], output.get("metadata", {}))
        return f'<div class="sae-output">{shown}</div>' if shown else ""

    def _richest(self, data: Mapping[str, Any], metadata: Mapping[str, Any]) -> str:
        if SETTINGS in data:
            return ""
        if self.printed and PRINT_HTML in data:
            return data[PRINT_HTML]
        image = next((mime for mime in IMAGE_TYPES.values() if mime in data), None)
        if "text/html" in data:
            needs_browser = re.search(r"<(iframe|script|canvas)\b", data["text/html"])
            if not (self.printed and image and needs_browser):
                return data["text/html"]
        if image:
            return _image(image, data, {**metadata, **metadata.get(image, {})})
        for mime in ("text/markdown", "text/latex"):
            if mime in data:
                return markdown_html(data[mime])
        if WIDGET in data:
            return f'<p class="sae-note">{escape(self.interactive_notice)}</p>'
        return _plain(data.get("text/plain", ""))


def _plain(text: str, kind: str = "sae-text") -> str:
    text = strip_ansi(text).strip("\n")
    return f'<pre class="{kind}">{escape(text)}</pre>' if text.strip() else ""


def _image(mime: str, data: Mapping[str, Any], metadata: Mapping[str, Any]) -> str:
    if mime == "image/svg+xml":
        address = data_address(data[mime].encode(), mime)
    else:
        address = f"data:{mime};base64,{''.join(data[mime].split())}"
    alt = escape(str(metadata.get("alt") or data.get("text/plain", "")))
    width = f' width="{escape(str(metadata["width"]))}"' if "width" in metadata else ""
    return f'<img src="{escape(address)}" alt="{alt}"{width}>'


def _join_streams(outputs: list[NotebookNode]) -> list[dict[str, Any]]:
    joined: list[dict[str, Any]] = []
    for output in outputs:
        if output.output_type == "stream" and joined and joined[-1].get("name") == output.name:
            joined[-1]["text"] += output.text
        else:
            joined.append(dict(output))
    return joined


def _as_left_on_screen(text: str) -> str:
    """A progress bar overwrites its line many times; keep the last state."""
    lines = text.replace("\r\n", "\n").split("\n")
    return "\n".join(line.rstrip("\r").rpartition("\r")[2] for line in lines)
