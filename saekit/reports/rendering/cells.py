"""Notebook cells as HTML: Markdown, formulas, outputs and pictures."""

import base64
import html
import io
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from html import escape
from pathlib import Path
from typing import Any
from urllib.parse import unquote_to_bytes
from xml.etree.ElementTree import Element, tostring

from latex2mathml.converter import convert_to_element
from markdown_it import MarkdownIt
from mdit_py_plugins.amsmath import amsmath_plugin
from mdit_py_plugins.dollarmath import dollarmath_plugin
from nbconvert.filters import strip_ansi
from nbformat import NotebookNode
from PIL import Image

from saekit.core.messages import warn
from saekit.reports.rendering.footnotes import read_footnotes

WIDGET = "application/vnd.jupyter.widget-view+json"
#: An output of this type describes the document (title, office, colours) and is not itself shown.
SETTINGS = "application/vnd.saekit.document+json"
#: HTML to use on paper instead of the output's ``text/html``.
PRINT_HTML = "text/vnd.saekit.print+html"
#: An attribute of a picture that stands in for a heavy drawing: the SVG, gzipped, in base 64.
VECTOR = "data-vector"
IMAGE_TYPES = {
    ".svg": "image/svg+xml",
    ".png": "image/png",
    ".jpg": "image/jpeg",
    ".jpeg": "image/jpeg",
    ".gif": "image/gif",
    ".webp": "image/webp",
}
POINTS_PER_PIXEL = 0.75
ARITY = {"msub": 2, "msup": 2, "msubsup": 3}
UNICODE_STYLES = {
    "bold": "BOLD",
    "bold-italic": "BOLD ITALIC",
    "double-struck": "DOUBLE-STRUCK",
    "fraktur": "FRAKTUR",
    "monospace": "MONOSPACE",
    "sans-serif": "SANS-SERIF",
    "script": "SCRIPT",
}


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


def markdown_html(source: str) -> str:
    """Render Markdown much as JupyterLab does: with tables, HTML and formulas."""
    return _parser().render(source)


def code_html(source: str, language: str) -> str:
    """A block of code. Each format colours it in its own way."""
    return f'<pre class="sae-code" data-language="{escape(language)}">{escape(source)}</pre>'


@cache
def _parser() -> MarkdownIt:
    parser = MarkdownIt("commonmark").enable(["table", "strikethrough"])
    # Without spaces or digits beside the dollars, "$5 or $10" stays text.
    parser.use(dollarmath_plugin, allow_space=False, allow_digits=False, double_inline=True)
    parser.use(amsmath_plugin)
    read_footnotes(parser)
    parser.add_render_rule("math_inline", _inline_formula)
    for rule in ("math_inline_double", "math_block", "math_block_label", "amsmath"):
        parser.add_render_rule(rule, _displayed_formula)
    parser.add_render_rule("fence", _fence)
    return parser


def _inline_formula(renderer: Any, tokens: Any, index: int, *context: Any) -> str:
    return to_mathml(tokens[index].content, display=False)


def _displayed_formula(renderer: Any, tokens: Any, index: int, *context: Any) -> str:
    return to_mathml(tokens[index].content, display=True)


def _fence(renderer: Any, tokens: Any, index: int, *context: Any) -> str:
    language = (tokens[index].info.split() or [""])[0]
    return code_html(tokens[index].content.rstrip("\n"), language)


def data_address(content: bytes, mime: str) -> str:
    """The ``data:`` address of some bytes."""
    return f"data:{mime};base64,{base64.b64encode(content).decode('ascii')}"


def file_address(path: Path) -> str | None:
    """The ``data:`` address of a picture file, or None if there is no such picture."""
    mime = IMAGE_TYPES.get(path.suffix.lower())
    try:
        return data_address(path.read_bytes(), mime) if mime else None
    except OSError:
        return None


def decode(address: str) -> tuple[bytes, str] | None:
    """The bytes and file suffix behind a ``data:`` address, or None if it is not a picture."""
    header, _, payload = address.partition(",")
    mime = header.removeprefix("data:").split(";")[0]
    suffix = next((suffix for suffix, known in IMAGE_TYPES.items() if known == mime), None)
    if suffix is None:
        return None
    try:
        content = unquote_to_bytes(payload)
        content = base64.b64decode(content) if header.endswith(";base64") else content
        if suffix != ".svg":
            suffix = "." + str(Image.open(io.BytesIO(content)).format).lower()
    except (ValueError, OSError):
        return None
    return content, suffix


def natural_size(content: bytes, suffix: str) -> tuple[float, float]:
    """Width and height in points, as a browser would show the picture."""
    if suffix != ".svg":
        width, height = Image.open(io.BytesIO(content)).size
        return width * POINTS_PER_PIXEL, height * POINTS_PER_PIXEL
    opening = re.search(rb"<svg[^>]*>", content)
    sides = []
    for side in (b"width", b"height"):
        found = re.search(rb"\s%s=[\"']([\d.]+)(pt)?" % side, opening[0] if opening else b"")
        sides.append(float(found[1]) * (1 if found[2] else POINTS_PER_PIXEL) if found else 400.0)
    return sides[0], sides[1]


def shown_width(stated: str, size: tuple[float, float], room: float, tallest: float) -> float:
    """A picture's width on paper, in points, from its ``width`` attribute and its natural size."""
    wanted, (width, height) = size[0], size
    if found := re.fullmatch(r"(\d+\.?\d*)(px|%)?", stated):
        wanted = float(found[1]) * (room / 100 if found[2] == "%" else POINTS_PER_PIXEL)
    return min(wanted, room, tallest * width / max(height, 1))


def to_mathml(latex: str, display: bool) -> str:
    """One formula as HTML. A formula that cannot be read is shown as typed, with a warning."""
    try:
        root = convert_to_element(_supported(latex), display="block" if display else "inline")
    except Exception:  # the parser raises many unrelated types
        return _as_typed(latex, "it is not valid LaTeX")
    for element in root.iter():
        element.text = html.unescape(element.text or "")
        if element.tag != "mtext" and re.match(r"\\[A-Za-z]", element.text):
            return _as_typed(latex, f"the command {element.text} is not known")
        _suit_browsers(element)
    for row in [*root.iter("mrow"), *root.iter("mtd")]:
        _space_function_names(row)
    root.set("alttext", latex.strip())
    return tostring(root, encoding="unicode", short_empty_elements=False)


def _as_typed(latex: str, reason: str) -> str:
    warn(
        f"The formula {latex.strip()} is shown as typed, because {reason}.", code="formula_as_typed"
    )
    return f"<code>{html.escape(latex.strip())}</code>"


def _supported(latex: str) -> str:
    """Respell what JupyterLab accepts and the converter does not."""
    latex = re.sub(r"\\(begin|end)\{equation\*?\}|\\label\{[^}]*\}|\\nonumber\b", "", latex)
    latex = re.sub(r"\\(begin|end)\{(aligned|align|gather\*?|gathered)\}", r"\\\1{align*}", latex)
    latex = re.sub(r"(?<=\d)\{,\}(?=\d)", r"\\text{,}", latex)
    latex = re.sub(r"\\sim(?![A-Za-z])", "\N{TILDE OPERATOR}", latex)
    latex = re.sub(r"\\tag\{([^}]*)\}", r"\\qquad\\text{(\1)}", latex)
    return re.sub(r"\\mathrm\{([A-Za-z]{2,})\}", r"\\operatorname{\1}", latex).strip()


def _suit_browsers(element: Element) -> None:
    """Browsers implement only the core of MathML, and are strict about it."""
    text = element.text or ""
    if element.tag == "mtext":
        element.text = re.sub(r"\\([&%$#_{}])", r"\1", text)
    if text == "\N{TILDE OPERATOR}":
        element.tag = "mo"
    if element.tag == "mo" and len(text) > 1 and text.isalpha():
        element.tag = "mi"
    if style := UNICODE_STYLES.get(element.get("mathvariant", "")):
        element.text = "".join(_styled(character, style) for character in text)
        del element.attrib["mathvariant"]
    if element.tag == "mover" and element[-1].text in tuple("^~¯―˙¨ˇ˘→"):
        element.set("accent", "true")
    surplus = len(element) - ARITY.get(element.tag, len(element))
    if surplus > 0:  # a bracketed matrix with an exponent arrives without its enclosing row
        base = Element("mrow")
        base.extend(element[: surplus + 1])
        element[: surplus + 1] = [base]


def _styled(character: str, style: str) -> str:
    plain = re.sub(r"LATIN |GREEK |LETTER |LUNATE ", "", unicodedata.name(character, ""))
    for name in (f"MATHEMATICAL {style} {plain}", f"{style} {plain}"):
        try:
            return unicodedata.lookup(name)
        except KeyError:
            continue
    return character


def _space_function_names(row: Element) -> None:
    """Keep ``log y`` from reading as ``logy``."""
    for position in range(len(row) - 1, 0, -1):
        pair = row[position - 1], row[position]
        if any(map(_is_word, pair)) and not any(item.tag in ("mo", "mspace") for item in pair):
            row.insert(position, Element("mspace", width="0.167em"))


def _is_word(element: Element) -> bool:
    nucleus = element[0] if element.tag in ARITY and len(element) else element
    return nucleus.tag == "mi" and len(nucleus.text or "") > 1
