"""The last touches that a document needs in a browser."""

from bs4 import BeautifulSoup
from pygments import highlight
from pygments.formatters import HtmlFormatter
from pygments.lexers import get_lexer_by_name
from pygments.util import ClassNotFound

from saekit.reports.rendering.document import Document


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
