"""The last touches that a document needs in a browser."""

import re

from bs4 import BeautifulSoup
from pygments import highlight
from pygments.formatters import HtmlFormatter
from pygments.lexers import get_lexer_by_name
from pygments.util import ClassNotFound

from saekit.plot.fonts import FAMILIES, font_folders
from saekit.reports.rendering.document import Document
from saekit.reports.rendering.images import data_address

# Built-in fonts that a reader's computer may lack, with the first and last code point of each.
SCRIPTS = {
    "Noto Sans Thai": (0x0E00, 0x0E7F),
    "Noto Sans Khmer": (0x1780, 0x17FF),
    "Noto Sans Devanagari": (0x0900, 0x097F),
}


def font_faces(text: str) -> str:
    """Style rules that carry a font for each of these scripts that ``text`` uses."""
    rules = []
    for family, (first, last) in SCRIPTS.items():
        if re.search(f"[{chr(first)}-{chr(last)}]", text):
            file = next(font_folders()[FAMILIES.index(family)].glob("*.ttf"))
            rules.append(
                '@font-face { font-family: "saekit scripts"; font-weight: 100 900; '
                f"unicode-range: U+{first:X}-{last:X}, U+200C-200D; "
                f"src: url({data_address(file.read_bytes(), 'font/ttf')}); }}"
            )
    return "\n".join(rules)


def screen_html(document: Document) -> str:
    """The body with coloured code, and wide tables that scroll, also by keyboard."""
    body = document.body
    for block in body.find_all("pre"):
        block["tabindex"] = "0"
        try:
            lexer = get_lexer_by_name(str(block.get("data-language")))
        except ClassNotFound:
            continue
        coloured = highlight(block.get_text(), lexer, HtmlFormatter(nowrap=True)).rstrip("\n")
        parsed = BeautifulSoup(f"<pre>{coloured}</pre>", "html.parser")
        block.clear()
        block.extend(list(parsed.find_all("pre")[0].contents))
    for table in body.find_all("table"):
        table.wrap(body.new_tag("div", attrs={"class": "sae-scroll", "tabindex": "0"}))
    for frame in body.find_all("iframe", title=False):
        frame["title"] = document.settings.words["embedded"]
    return body.decode()
