"""The smallest pieces of a Word file, as XML. Text always goes in escaped."""

import re
from dataclasses import dataclass
from html import escape

from docx.oxml import parse_xml
from docx.oxml.ns import nsdecls
from docx.oxml.xmlchemy import BaseOxmlElement

TWIPS_PER_POINT = 20
NAMESPACES = nsdecls("w", "r", "m") + ' xmlns:v="urn:schemas-microsoft-com:vml"'
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
# In the order that Word's schema asks for.
_EFFECTS = {
    "bold": "<w:b/>",
    "italic": "<w:i/>",
    "strike": "<w:strike/>",
    "highlight": '<w:highlight w:val="yellow"/>',
    "underline": '<w:u w:val="single"/>',
    "subscript": '<w:vertAlign w:val="subscript"/>',
    "superscript": '<w:vertAlign w:val="superscript"/>',
}


@dataclass(frozen=True)
class Look:
    """A character style, and the effects that are laid over it."""

    style: str = ""
    effects: frozenset[str] = frozenset()

    def xml(self) -> str:
        named = f'<w:rStyle w:val="{self.style}"/>' if self.style else ""
        inner = named + "".join(xml for name, xml in _EFFECTS.items() if name in self.effects)
        return f"<w:rPr>{inner}</w:rPr>" if inner else ""


PLAIN = Look()


def escaped(text: object) -> str:
    """Text for an element or an attribute."""
    return escape(_NOT_IN_XML.sub("", str(text)))


def run(text: str, look: Look = PLAIN) -> str:
    """Some text in one look. A new line in it is kept."""
    lines = (f'<w:t xml:space="preserve">{line}</w:t>' for line in escaped(text).split("\n"))
    return f"<w:r>{look.xml()}{'<w:br/>'.join(lines)}</w:r>" if text else ""


def paragraph(runs: str, style: str, properties: str = "") -> str:
    """A paragraph in a named style."""
    return f'<w:p><w:pPr><w:pStyle w:val="{style}"/>{properties}</w:pPr>{runs}</w:p>'


def field_mark(kind: str) -> str:
    """One of the three marks of a field: ``begin``, ``separate`` or ``end``."""
    return f'<w:r><w:fldChar w:fldCharType="{kind}"/></w:r>'


def field_opening(instruction: str) -> str:
    """All that comes before a field's text."""
    code = f'<w:r><w:instrText xml:space="preserve"> {escaped(instruction)} </w:instrText></w:r>'
    return field_mark("begin") + code + field_mark("separate")


def field(instruction: str, runs: str) -> str:
    """Text that Word can work out again, such as a table's number."""
    return field_opening(instruction) + runs + field_mark("end")


def elements(xml: str) -> list[BaseOxmlElement]:
    """Parse a sequence of elements."""
    return list(parse_xml(f"<w:body {NAMESPACES}>{xml}</w:body>"))
