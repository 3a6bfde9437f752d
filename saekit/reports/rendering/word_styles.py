"""The named styles of a Word report. They hold all its look, which an editor can change."""

from docx.document import Document as WordFile
from docx.oxml.ns import qn
from PIL import ImageColor

from saekit.reports.rendering.document import Settings
from saekit.reports.rendering.word_xml import TWIPS_PER_POINT, elements, escaped

FONT, MONOSPACE = "Arial", "Courier New"
GREY, LINE, RED = "566270", "D5DBE1", "A82A1E"
TABLE_SIZE = 8.5
_KEEP = "<w:keepNext/><w:keepLines/>"


def style_id(name: str) -> str:
    """How the XML refers to a style: ``heading 1`` is ``Heading1``."""
    return "".join(word[0].upper() + word[1:] for word in name.split())


def tint(settings: Settings) -> str:
    """The pale shade of the office's colour."""
    channels = ImageColor.getrgb(settings.color)[:3]
    return "".join(f"{round(0.07 * channel + 0.93 * 255):02X}" for channel in channels)


def add_styles(file: WordFile, settings: Settings) -> None:
    """Put our styles in the place of those of python-docx's blank document."""
    styles = file.styles.element
    for old in [*styles.findall(qn("w:style")), *styles.findall(qn("w:docDefaults"))]:
        styles.remove(old)
    language = escaped(settings.words["language"])
    defaults = (
        f"<w:docDefaults><w:rPrDefault><w:rPr>{_type(10, font=FONT)}"
        f'<w:lang w:val="{language}"/></w:rPr></w:rPrDefault><w:pPrDefault/></w:docDefaults>'
    )
    styles.insert(0, elements(defaults)[0])
    styles.extend(elements(_paragraph_styles(settings) + _text_styles(settings)))
    styles.extend(elements(_table_styles(settings)))


def _type(size: float = 0, color: str = "", bold: bool = False, font: str = "") -> str:
    half_points = round(2 * size)
    return (
        (f'<w:rFonts w:ascii="{font}" w:hAnsi="{font}"/>' if font else "")
        + ("<w:b/><w:bCs/>" if bold else "")
        + (f'<w:color w:val="{color}"/>' if color else "")
        + (f'<w:sz w:val="{half_points}"/><w:szCs w:val="{half_points}"/>' if size else "")
    )


def _space(before: float, after: float, lines: float = 1.0) -> str:
    above, below = (round(points * TWIPS_PER_POINT) for points in (before, after))
    return (
        f'<w:spacing w:before="{above}" w:after="{below}" w:line="{round(240 * lines)}" '
        'w:lineRule="auto"/>'
    )


def _line(side: str, color: str, points: float, gap: int = 0) -> str:
    return (
        f'<w:{side} w:val="single" w:sz="{round(8 * points)}" w:space="{gap}" w:color="{color}"/>'
    )


def _shade(color: str) -> str:
    return f'<w:shd w:val="clear" w:color="auto" w:fill="{color}"/>'


def _style(kind: str, name: str, inner: str, parent: str = "", following: str = "") -> str:
    is_default = name in ("Normal", "Normal Table", "Default Paragraph Font")
    identity = f'w:type="{kind}" w:default="{int(is_default)}" w:styleId="{style_id(name)}"'
    links = f'<w:basedOn w:val="{parent}"/>' if parent else ""
    links += f'<w:next w:val="{following}"/>' if following else ""
    return f'<w:style {identity}><w:name w:val="{name}"/>{links}<w:qFormat/>{inner}</w:style>'


def _paragraph_styles(settings: Settings) -> str:
    accent = settings.accent[1:]
    edge = round(settings.text_width * TWIPS_PER_POINT)
    to_edge = f'<w:tabs><w:tab w:val="right" w:pos="{edge}"/></w:tabs>'
    centred, right = '<w:jc w:val="center"/>', '<w:jc w:val="right"/>'
    box = f"<w:pBdr>{_line('left', accent, 2.5, 8)}</w:pBdr>{_shade(tint(settings))}"
    rule = f"<w:pBdr>{_line('bottom', accent, 1.5, 10)}</w:pBdr>"
    # Each is its parent, then its paragraph's and its letters' properties.
    looks = {
        "Normal": ("", "<w:widowControl/>" + _space(0, 7, 1.15), ""),
        "Title": ("Normal", _KEEP + rule + _space(6, 14), _type(28, accent, bold=True)),
        "Subtitle": ("Normal", "", _type(14, GREY)),
        "Office": ("Normal", _space(0, 60), _type(13, accent, bold=True)),
        "Series": ("Normal", _space(40, 0), _type(13, accent)),
        "Date": ("Normal", "", _type(12)),
        "TOC Heading": ("Normal", _KEEP + _space(40, 8), _type(13, accent, bold=True)),
        "toc 1": ("Normal", _space(0, 4), ""),
        "toc 2": ("Normal", _space(0, 2) + '<w:ind w:left="284"/>', ""),
        "Lead": ("Normal", "", _type(12)),
        "Note": ("Normal", _space(4, 10), _type(8, GREY)),
        "Term": ("Normal", _KEEP + _space(6, 1), _type(bold=True)),
        "caption": ("Normal", _KEEP + _space(14, 5), _type(bold=True)),
        "Figure": ("Normal", _space(8, 2) + centred, ""),
        "Formula": ("Normal", centred, ""),
        "Callout": ("Normal", "<w:keepLines/>" + box + '<w:ind w:left="200"/>', ""),
        "Callout Title": ("Callout", _KEEP + _space(12, 7), _type(bold=True)),
        "Card": ("Normal", _space(0, 2), _type(9)),
        "Key Figure": (
            "Card",
            f"<w:pBdr>{_line('top', accent, 2, 6)}</w:pBdr>",
            _type(22, accent, True),
        ),
        "Table Text": ("Normal", _space(2, 2), _type(TABLE_SIZE)),
        "Table Number": ("TableText", right, ""),
        "Table Group": ("TableText", _KEEP + _space(7, 2), _type(color=accent, bold=True)),
        "After Table": ("Normal", _space(0, 0), _type(6)),
        "List Bullet": (
            "Normal",
            '<w:numPr><w:numId w:val="1"/></w:numPr>' + _space(0, 5, 1.1),
            "",
        ),
        "List Number": (
            "Normal",
            '<w:numPr><w:numId w:val="2"/></w:numPr>' + _space(0, 5, 1.1),
            "",
        ),
        "Source Code": ("Normal", _shade("F4F6F8") + _space(0, 7), _type(8.5, font=MONOSPACE)),
        "footnote text": ("Normal", _space(0, 2), _type(8.5)),
        "header": ("Normal", to_edge + _space(0, 0), _type(8, GREY)),
        "footer": ("Normal", to_edge + _space(0, 0), _type(8, GREY)),
        "Stamp": ("Normal", _shade(RED) + _space(0, 4) + centred, _type(9.5, "FFFFFF", bold=True)),
    }
    headings = {}
    for rank, size in enumerate((17, 13, 11, 10, 10)):
        layout = _KEEP + _space(size + 4, size / 2) + f'<w:outlineLvl w:val="{rank}"/>'
        headings[f"heading {rank + 1}"] = ("Normal", layout, _type(size, accent, bold=True))
    return "".join(
        _style(
            "paragraph",
            name,
            f"<w:pPr>{layout}</w:pPr><w:rPr>{letters}</w:rPr>",
            parent,
            following="Normal" if name in headings else "",
        )
        for name, (parent, layout, letters) in (looks | headings).items()
    )


def _text_styles(settings: Settings) -> str:
    looks = {
        "Default Paragraph Font": "",
        "Strong": _type(bold=True),
        "Emphasis": "<w:i/><w:iCs/>",
        "Code": _type(font=MONOSPACE),
        "Hyperlink": _type(color=settings.accent[1:]) + '<w:u w:val="single"/>',
        "footnote reference": '<w:vertAlign w:val="superscript"/>',
        "Muted": _type(color=GREY),
        "Good": _type(color="1C6B45", bold=True),
        "Caution": _type(color="8A5300"),
        "Bad": _type(color=RED, bold=True),
    }
    return "".join(
        _style("character", name, f"<w:rPr>{xml}</w:rPr>") for name, xml in looks.items()
    )


def _table_styles(settings: Settings) -> str:
    accent = settings.accent[1:]

    def padding(left: int, right: int) -> str:
        sides = f'<w:left w:w="{left}" w:type="dxa"/><w:right w:w="{right}" w:type="dxa"/>'
        return f"<w:tblCellMar>{sides}</w:tblCellMar>"

    lines = (
        f"<w:tblBorders>{_line('bottom', LINE, 0.5)}{_line('insideH', LINE, 0.5)}</w:tblBorders>"
    )
    head = (
        f'<w:tblStylePr w:type="firstRow"><w:rPr>{_type(color=accent, bold=True)}</w:rPr><w:tcPr>'
        f"<w:tcBorders>{_line('bottom', accent, 1)}</w:tcBorders>{_shade(tint(settings))}"
        '<w:vAlign w:val="bottom"/></w:tcPr></w:tblStylePr>'
    )
    looks = {
        "Statistics Table": f"<w:tblPr>{lines}{padding(80, 80)}</w:tblPr>{head}",
        "Side By Side": f"<w:tblPr>{padding(0, 200)}</w:tblPr>",
    }
    plain = _style("table", "Normal Table", f"<w:tblPr>{padding(108, 108)}</w:tblPr>")
    return plain + "".join(_style("table", name, xml, "NormalTable") for name, xml in looks.items())


def numbering(starts: list[int], settings: Settings) -> str:
    """List 1 has bullets and list 2 numbers; then comes a fresh count for each of ``starts``."""

    def levels(kind: str) -> str:
        return "".join(
            f'<w:lvl w:ilvl="{depth}"><w:start w:val="1"/><w:numFmt w:val="{kind}"/>'
            f'<w:lvlText w:val="{"•" if kind == "bullet" else f"%{depth + 1}."}"/>'
            f'<w:pPr><w:ind w:left="{320 * (depth + 1)}" w:hanging="320"/></w:pPr>'
            f"<w:rPr>{_type(color=settings.accent[1:])}</w:rPr></w:lvl>"
            for depth in range(9)
        )

    def restart(start: int) -> str:
        return "".join(
            f'<w:lvlOverride w:ilvl="{depth}"><w:startOverride w:val="{start}"/></w:lvlOverride>'
            for depth in range(9)
        )

    kinds = "".join(
        f'<w:abstractNum w:abstractNumId="{number}">{levels(kind)}</w:abstractNum>'
        for number, kind in enumerate(("bullet", "decimal"))
    )
    lists = [(0, ""), (1, ""), *((1, restart(start)) for start in starts)]
    return kinds + "".join(
        f'<w:num w:numId="{number}"><w:abstractNumId w:val="{kind}"/>{overrides}</w:num>'
        for number, (kind, overrides) in enumerate(lists, start=1)
    )
