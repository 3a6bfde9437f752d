"""How people write numbers, blanks and words in a cell.

The patterns are valid both for Python and for Arrow, and apply to tidied text.
"""

import re
import unicodedata
from collections.abc import Iterable

import pyarrow as pa
import pyarrow.compute as pc

_POWER = r"(?:[eE][+-]?[0-9]{1,3})?"
_LEAD = r"[1-9][0-9]{0,2}"


def _number(decimal: str, thousands: str) -> str:
    in_threes = rf"{_LEAD}(?:{thousands}[0-9]{{3}})+|{_LEAD}(?:[ '’][0-9]{{3}})+"
    in_lakhs = rf"[1-9][0-9]?(?:{thousands}[0-9]{{2}})+{thousands}[0-9]{{3}}"
    whole = rf"[0-9]+|{in_threes}" + (f"|{in_lakhs}" if thousands == "," else "")
    digits = rf"(?:{whole})(?:{decimal}[0-9]*)?|{decimal}[0-9]+"
    return rf"^[+−-]?(?:(?:{digits}){_POWER}|[Ii]nf|[Ii]nfinity)$"


NUMBER = {".": _number(r"\.", ","), ",": _number(",", r"\.")}  # by decimal mark
PADDED = r"^0[0-9]"
FLAG = r"^(?:true|false|True|False|TRUE|FALSE)$"
DECORATED = r"^[(<>$€£¥₱₹]? ?[+−-]?[0-9][0-9., ]*(?:[%)$€£*-]|[.,][0-9]+ [A-Za-z]{2,3})?$"
TOTAL = (
    r"(?i)^(?:(?:grand|sub|national)[ -]?)?(?:totals?|totale|totaal|total g[eé]n[eé]ral|"
    r"total nacional|sum|gesamt|insgesamt|jumlah|toplam|tổng(?: số| cộng)?|итого|всего|合计|"
    r"المجموع):?$"
)
# Missing in any column.
BLANK = r"^(?:|\.{1,3}|…|\.[a-z]|[Nn]/[Aa]|[Nn]\.[Aa]\.|#N/A|#[A-Z/0]+[!?])$"
# Missing among numbers; among words they may be a place or a category (Nan is a Thai province).
BLANK_AMONG_NUMBERS = r"^(?:[Nn][Aa][Nn]?|null|Null|NULL|<NA>)$"

_INVISIBLE = re.compile("[\x00-\x08\x0e-\x1f\x7f\u200b\u200e\u200f\ufeff]")
_ODD_SPACE = re.compile("[\u00a0\u2007\u2009\u202f]")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_EXCEL_TEXT = re.compile(r'^="(.*)"$')  # how exports keep Excel from dropping leading zeros
_ANY_NUMBER = re.compile("|".join(NUMBER.values()))


def tidy(text: str) -> str:
    """Drop outer spaces and invisible characters, and compose accents."""
    if text.isascii() and text.isprintable() and "=" not in text:
        return text.strip()
    text = _ODD_SPACE.sub(" ", _INVISIBLE.sub("", text)).strip()
    if not text.isascii():
        narrow = text.translate(_FULL_WIDTH)
        text = narrow if narrow.isascii() else unicodedata.normalize("NFC", text)
    return _EXCEL_TEXT.sub(r"\1", text)


def is_number(text: str) -> bool:
    """Whether tidied text is a number, with either decimal mark."""
    return bool(_ANY_NUMBER.match(text))


def is_word(text: str) -> bool:
    """Whether tidied text is neither a number nor a way to write a missing one."""
    return not (is_number(text) or re.match(BLANK, text) or re.match(BLANK_AMONG_NUMBERS, text))


def decimal_shown(cells: Iterable[str]) -> str | None:
    """The decimal mark that these cells put beyond doubt, if they agree on one."""
    point, comma = re.compile(NUMBER["."]), re.compile(NUMBER[","])
    fits = {(bool(point.match(cell)), bool(comma.match(cell))) for cell in set(cells)}
    if ((True, False) in fits) == ((False, True) in fits):
        return None
    return "." if (True, False) in fits else ","


def matches(texts: pa.Array, pattern: str) -> pa.Array:
    """Which texts fit the pattern; a null does not."""
    return pc.match_substring_regex(texts, pattern).fill_null(False)


def blank_where(values: pa.Array, mask: pa.Array) -> pa.Array:
    """The values, with nulls where the mask is true."""
    return pc.if_else(mask, pa.scalar(None, values.type), values) if mask.true_count else values


def tidy_all(texts: pa.Array) -> pa.Array:
    """`tidy` for an array; Python sees only the texts that are not plain ASCII."""
    texts = pc.utf8_trim_whitespace(texts.cast(pa.string()))
    unusual = matches(texts, r"[^ -<>-~]")
    if not unusual.true_count:
        return texts
    tidied = pa.array([tidy(text) for text in texts.filter(unusual).to_pylist()], pa.string())
    return pc.replace_with_mask(texts, unusual, tidied)


def parse_numbers(texts: pa.Array, decimal: str, to: pa.DataType) -> pa.Array:
    """Numbers from tidied texts that fit ``NUMBER[decimal]`` or `FLAG`."""
    thousands = "," if decimal == "." else "."
    texts = pc.replace_substring_regex(pc.utf8_lower(texts), f"^\\+|[ '’{thousands}]", "")
    for written, plain in ((",", "."), ("−", "-"), ("true", "1"), ("false", "0")):
        texts = pc.replace_substring(texts, written, plain)
    return texts.cast(to)
