"""LaTeX formulas as MathML, which browsers draw without scripts or a network."""

import html
import re
import unicodedata
from xml.etree.ElementTree import Element, tostring

from latex2mathml.converter import convert_to_element

from saekit.errors import warn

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
    warn(f"The formula {latex.strip()} is shown as typed, because {reason}.")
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
