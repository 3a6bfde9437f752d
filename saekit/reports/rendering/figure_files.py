"""Each figure of a report as an SVG and a PNG file, with its legend, its notes and any stamp."""

import base64
import copy
import gzip
import re
from html import escape
from pathlib import Path

from bs4 import Tag

from saekit.reports.rendering.cells import VECTOR, data_address
from saekit.reports.rendering.document import Document
from saekit.reports.rendering.pdf import compile_pictures
from saekit.reports.rendering.typst_markup import Typesetter

DOTS_PER_INCH = 300
_ELEMENTS = Path(__file__).parents[1] / "templates" / "saekit_pdf" / "elements.typ"
_PAGE = """
#set page(width: {width}pt + 20pt, height: auto, margin: 10pt, header: none, footer: none)
#let stamp = if setup.stamp != "" {{
  set text(size: 9pt, weight: "bold", fill: white)
  block(width: 100%, fill: rgb("#a82a1e"), inset: 6pt, align(center, setup.stamp))
}}
"""
_INNER_DRAWING = re.compile(
    r'<image ([^>]*?)xlink:href="data:image/svg\+xml;base64,([^"]*)"([^>]*)/>'
)


def figure_files(document: Document) -> list[tuple[bytes, bytes]]:
    """The SVG and the PNG of each figure of a printed document, in order."""
    pictures = document.body.select("figure:has(img), .sae-output:not(:has(figure)) > img")
    if not pictures:
        return []
    settings, typesetter = document.settings, Typesetter(document)
    pages = [f"#stamp;{typesetter.markup(_as_drawn(picture))}" for picture in pictures]
    source = f"#let setup = {typesetter.setup()}\n{_ELEMENTS.read_text('utf-8')}"
    source += _PAGE.format(width=settings.text_width) + "#pagebreak();".join(pages)
    svgs, pngs = (
        compile_pictures(source, typesetter.files, settings.font_folder, kind, DOTS_PER_INCH)
        for kind in ("svg", "png")
    )
    texts = ([settings.stamp, _description(picture)] for picture in pictures)
    titles = (" · ".join(filter(None, text)) for text in texts)
    return list(zip(map(_editable, svgs, titles), pngs, strict=True))


def _as_drawn(picture: Tag) -> Tag:
    """A copy with the drawing itself, where the report shows a lighter picture of it."""
    holder = Tag(name="div")
    holder.extend(list(copy.copy(picture).contents) if picture.contents else [copy.copy(picture)])
    for image in holder.select(f"img[{VECTOR}]"):
        svg = gzip.decompress(base64.b64decode(str(image[VECTOR])))
        image["src"] = data_address(svg, "image/svg+xml")
    return holder


def _description(picture: Tag) -> str:
    return str((picture.img or picture).get("alt", ""))


def _editable(svg: bytes, title: str) -> bytes:
    """Typst packs each drawing into the page as a picture, which drawing programs cannot open."""

    def unpacked(found: re.Match[str]) -> str:
        drawing = base64.b64decode(found[2]).decode()
        opening = re.search(r"<svg\b[^>]*>", drawing)
        if opening is None or "viewBox" not in opening[0]:
            return found[0]
        place = dict(re.findall(r'(\w+)="([^"]*)"', found[1] + found[3]))
        size = f'<svg width="{place["width"]}" height="{place["height"]}"'
        rest = re.sub(r'\s(width|height)="[^"]*"', "", opening[0]).removeprefix("<svg")
        moved = f' transform="{place["transform"]}"' if "transform" in place else ""
        return f"<g{moved}>{size}{rest}{drawing[opening.end() :]}</g>"

    text = _INNER_DRAWING.sub(unpacked, svg.decode())
    end = text.index(">", text.index("<svg")) + 1
    readable = "".join(filter(str.isprintable, " ".join(title.split())))
    return f"{text[:end]}<title>{escape(readable)}</title>{text[end:]}".encode()
