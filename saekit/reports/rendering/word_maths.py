"""MathML as a Word equation, which an editor can change like any other."""

from bs4 import Tag

from saekit.reports.rendering.word_xml import escaped

# Word's element for each of MathML's, and its names for their parts in MathML's order.
_LAYOUTS = {
    "mfrac": ("f", ("num", "den")),
    "msub": ("sSub", ("e", "sub")),
    "msup": ("sSup", ("e", "sup")),
    "msubsup": ("sSubSup", ("e", "sub", "sup")),
    "munderover": ("sSubSup", ("e", "sub", "sup")),
    "munder": ("limLow", ("e", "lim")),
    "mover": ("limUpp", ("e", "lim")),
}
_ACCENTS = dict(
    zip("^~¯―˙¨ˇ˘→", "\u0302\u0303\u0305\u0305\u0307\u0308\u030c\u0306\u20d7", strict=True)
)


def equation(math: Tag) -> str:
    """The XML of a ``<math>`` element."""
    return _element("oMath", _convert(math))


def _element(name: str, *inner: str) -> str:
    return f"<m:{name}>{''.join(inner)}</m:{name}>"


def _convert(node: Tag) -> str:
    children = node.find_all(recursive=False)
    if not children:
        return _symbol(node)
    parts = [_convert(child) for child in children]
    accent = _ACCENTS.get(children[-1].get_text())
    if node.name == "mover" and accent:
        return _element(
            "acc", f'<m:accPr><m:chr m:val="{accent}"/></m:accPr>', _element("e", parts[0])
        )
    layout, names = _LAYOUTS.get(node.name, ("", ()))
    if len(names) == len(parts):
        no_bar = (
            '<m:fPr><m:type m:val="noBar"/></m:fPr>' if node.get("linethickness") == "0" else ""
        )
        return _element(layout, no_bar, *map(_element, names, parts))
    match node.name:
        case "msqrt":
            hidden = '<m:radPr><m:degHide m:val="1"/></m:radPr><m:deg/>'
            return _element("rad", hidden, _element("e", *parts))
        case "mroot":
            return _element("rad", _element("deg", parts[-1]), _element("e", parts[0]))
        case "mtable":
            return _element("m", *parts)
        case "mtr":
            return _element("mr", *(_element("e", part) for part in parts))
    return "".join(parts)


def _symbol(node: Tag) -> str:
    text = " " if node.name == "mspace" else node.get_text()
    is_word = node.name == "mtext" or (node.name == "mi" and len(text) > 1)
    # As ordinary text, a bar or a bracket needs no partner.
    upright = "<m:rPr><m:nor/></m:rPr>" if is_word or text in tuple("|∣[] ") else ""
    return (
        _element("r", upright, f'<m:t xml:space="preserve">{escaped(text)}</m:t>') if text else ""
    )
