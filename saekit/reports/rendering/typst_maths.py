"""MathML as Typst maths, so that a formula has one reading in HTML and in the PDF."""

import re

from bs4 import Tag

from saekit.reports.rendering.pdf import literal

ACCENTS = {
    "^": "hat",
    "~": "tilde",
    "¯": "macron",
    "―": "overline",
    "˙": "dot",
    "¨": "dot.double",
    "ˇ": "caron",
    "˘": "breve",
    "→": "arrow",
    "⏞": "overbrace",
    "⏟": "underbrace",
}
ATTACHMENTS = {
    "msub": ("b",),
    "msup": ("t",),
    "msubsup": ("b", "t"),
    "munder": ("b",),
    "mover": ("t",),
    "munderover": ("b", "t"),
}
PRIMES = {"′": 1, "″": 2, "‴": 3}


def equation(math: Tag) -> str:
    """Typst markup for a ``<math>`` element."""
    block = "true" if math.get("display") == "block" else "false"
    return f"#formula(${_row(math)}$, {block}, {literal(math.get('alttext', ''))});"


def _children(node: Tag) -> list[Tag]:
    return [child for child in node.children if isinstance(child, Tag)]


def _row(node: Tag) -> str:
    children = _children(node)
    # A space beside quoted text would be printed; the empty comment only separates tokens.
    body = "/**/".join(_convert(child) for child in children) or '""'
    fenced = len(children) > 1 and children[0].name == "mo" and _stretches(children)
    return f"lr({body})" if fenced else body


def _stretches(children: list[Tag]) -> bool:
    return children[0].get("fence") == "true" or children[1].name == "mtable"


def _convert(node: Tag) -> str:
    parts = _children(node)
    match node.name, len(parts):
        case "mi" | "mn" | "mo" | "mtext", 0:
            return _token(node)
        case "mspace", _:
            width = re.fullmatch(r"-?\d*\.?\d+(em|pt|mm|cm)", str(node.get("width")))
            return "\\ " if node.get("linebreak") else f"#h({width[0] if width else '0pt'});"
        case "mfrac", 2 if node.get("linethickness") == "0":
            return f"vec(delim: #none, {_convert(parts[0])}, {_convert(parts[1])})"
        case "mfrac", 2:
            return f"frac({_convert(parts[0])}, {_convert(parts[1])})"
        case "msqrt", _:
            return f"sqrt({_row(node)})"
        case "mroot", 2:
            return f"root({_convert(parts[1])}, {_convert(parts[0])})"
        case "mtable", _:
            return _matrix(node)
        case "mphantom", _:
            return f"#hide(${_row(node)}$);"
        case "annotation", _:
            return '""'
        case name, count if name in ATTACHMENTS and count == len(ATTACHMENTS[name]) + 1:
            return _attach(name, parts[0], parts[1:])
    return _row(node)


def _token(node: Tag) -> str:
    text = node.get_text()
    if node.name == "mtext" or not text:
        return literal(text)
    if len(text) > 1:
        return literal(text) if text.isalpha() else f"#{literal(text)};"
    if text == "%":
        return '"%"'
    symbol = f"\\u{{{ord(text):x}}}"
    if size := re.fullmatch(r"\d*\.?\d+em", str(node.get("minsize"))):
        return f"stretch({symbol}, size: #{size[0]})"
    if text in "|‖":
        return f'class("normal", {symbol})'
    return f"upright({symbol})" if node.get("mathvariant") == "normal" else symbol


def _attach(name: str, base: Tag, scripts: list[Tag]) -> str:
    nucleus, mark = _convert(base), scripts[0].get_text()
    if name == "munder" and mark == "―":
        return f"underline({nucleus})"
    if name in ("mover", "munder") and mark in ACCENTS:
        return f"{ACCENTS[mark]}({nucleus})"
    placed = [
        f"tr: primes(#{PRIMES[script.get_text()]})"
        if script.get_text() in PRIMES
        else f"{place}: {_convert(script)}"
        for place, script in zip(ATTACHMENTS[name], scripts, strict=True)
    ]
    side = "scripts" if name.startswith("msu") else "limits"
    return f"attach({side}({nucleus}), {', '.join(placed)})"


def _matrix(table: Tag) -> str:
    rows = [[_row(cell) for cell in _children(row)] for row in _children(table)]
    if table.get("displaystyle") == "true":
        return " \\ ".join(" & ".join(row) for row in rows)
    align = "left" if table.find("mtd", columnalign="left") else "center"
    body = " ; ".join(" , ".join(row) for row in rows)
    return f"mat(delim: #none, align: #{align}, column-gap: #1em, {body})"
