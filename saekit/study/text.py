"""From a study file's bytes to TOML tables, however a text editor saved them."""

import codecs
import locale
import re
import sys
import tomllib
from pathlib import Path
from typing import Any

from saekit.errors import SaekitError, warn

MAX_BYTES = 5_000_000
MOST_SYNTAX_ERRORS = 20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_PATH_KEYS = "file|boundaries|names|pseudo_census|logo|phrases|font_folder"
_NOTEBOOK_KEYS = "bulletin|update|annex|profiles"
_QUOTED_PATH = re.compile(rf'(\b(?:{_PATH_KEYS}|{_NOTEBOOK_KEYS})"?[ \t]*=[ \t]*)"([^"\n]*)"')
_DELIBERATE_ESCAPE = re.compile(r"\\\\|\\u[0-9a-fA-F]{4}")
_HEADING = re.compile(r"\s*\[+\s*([^\].\s]+)(?:\.([^\].\s]+))?[^\],]*\]+\s*(#.*)?$")
_ASSIGNMENT = re.compile(r"""\s*["']?([\w-]+)["']?[\w."'-]*\s*=(.*)""")
_DOTTED_THOUSANDS = re.compile(r"^\s*poverty_line\s*=\s*([1-9]\d{0,2})\.(\d{2}0)\s*(#.*)?$", re.M)

# What a line looks like, and what to do about it. The first match is the advice.
_ADVICE = (
    (r"[\u201c\u201d\u201e\u2018\u2019\u00ab\u00bb]", 'Retype the curly quotes as straight: ".'),
    (r"[\u00a0\u202f\u200b\ufeff]", "It has a no-break or invisible space: retype the spaces."),
    (r"=\s*(True|False|TRUE|FALSE|[Yy]es|[Nn]o)\s*$", "Write true or false, in small letters."),
    (r"=\s*(None|NULL|null|NA)?\s*$", "Give a value, or put # before the line to leave it out."),
    (r"=\s*-?[\d.]+\s*%\s*$", "Write a percentage as a fraction, such as 0.2 for 20%."),
    (r"=\s*-?\.\d+\s*$", "Put a 0 before the decimal point."),
    (r"=\s*0\d+\s*$", "A code with leading zeros is text: put it in quotes."),
    (r"=\s*-?\d[\d,. ']*$", "Write numbers like 12000 or 0.25: no thousands mark, and a point."),
    (r'=\s*"[^"]*$', 'Close the text with a second ".'),
    (r'=.*"[^"]*\\', "Put text that has a backslash in single quotes, as in 'data\\survey.csv'."),
    (r"""=\s*["'][^"']*["']\s*,""", 'Put a list in square brackets: ["province", "region"].'),
    (r"=\s*\{.*:", 'Write a table with = signs: { municipality = "province" }.'),
    (r"=\s*\{[^}]*$", "Keep a table in { } on one line."),
    (r"=\s*\[", 'Write a list with quotes, commas and both brackets: ["province", "region"].'),
    (r"""=\s*[^\s"'\[{]""", 'Put text in straight double quotes: weight = "weight".'),
    (r"^\s*\[", "A section's name stands alone in square brackets, such as [survey]."),
    (r"^[^=]*$", 'A line reads key = "value". Put # before a remark.'),
    (r"^\s*\w+\s+\w[^=]*=", "A key has no spaces: join its words with _."),
)


def read_text(path: Path) -> str:
    """The file's text, with plain line ends."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise SaekitError(f"Could not read the study file {path}: {error.strerror}.") from error
    text = _decode(raw, path.name) if len(raw) <= MAX_BYTES else "\0"
    if "\0" in text or text.startswith("{\\rtf"):
        raise SaekitError(
            f"{path} is not a study file, which is a short, plain text such as Notepad saves. "
            "`saekit new FOLDER` writes one to fill in."
        )
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _decode(raw: bytes, name: str) -> str:
    encoding = next((encoding for mark, encoding in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        if not encoding.startswith("utf-8") or b"\0" in raw:
            return "\0"
        number = raw.count(b"\n", 0, error.start) + 1
    # Notepad's "ANSI" is the code page of the computer that it runs on.
    page = locale.getencoding() if sys.platform == "win32" else "cp1252"
    text = raw.decode(page, errors="replace")
    line = text.split("\n")[number - 1].strip()
    warn(
        f"{name} is not saved as UTF-8, so it was read as {page}. Line {number} reads: {line}. "
        "If its letters are wrong, use Save As and choose the encoding UTF-8."
    )
    return text


def parse(text: str) -> tuple[dict[str, Any], list[str]]:
    """The tables, and a message for each line that is not TOML."""
    typed = text.split("\n")
    lines = _QUOTED_PATH.sub(_literal_backslashes, text).split("\n")
    mistakes: list[str] = []
    for found in _DOTTED_THOUSANDS.finditer(text):
        whole, part = found.group(1, 2)
        warn(
            f"poverty_line = {whole}.{part} is read with a decimal point. If the point parts "
            f"thousands, write {whole}{part}."
        )
    while len(mistakes) < MOST_SYNTAX_ERRORS:
        try:
            return tomllib.loads("\n".join([*lines, ""])), mistakes
        except tomllib.TOMLDecodeError as error:
            index = _faulty_line(lines, str(error))
            mistakes.append(_explain(index + 1, typed[index], str(error)))
        # Past a broken heading or a value of several lines, later messages would mislead.
        if not _ASSIGNMENT.match(lines[index]) or _may_continue(lines[index]):
            break
        lines[index] = ""
    return {}, mistakes


def _literal_backslashes(found: re.Match[str]) -> str:
    r"""In "data\new\table.csv" nobody means a new line and a tab."""
    key, path = found.groups()
    if "\\" in _DELIBERATE_ESCAPE.sub("", path):
        path = path.replace("\\", "/")
    return f'{key}"{path}"'


def _faulty_line(lines: list[str], message: str) -> int:
    """Where the faulty statement starts: the parser notices an unclosed one only further on."""
    position = re.search(r"at line (\d+)", message)
    index = min(int(position[1]) if position else len(lines), len(lines)) - 1
    for start in range(index, max(index - 100, 0), -1):
        try:
            tomllib.loads("\n".join(lines[:start]))
        except tomllib.TOMLDecodeError:
            continue
        return start
    return 0 if index <= 100 else index


def _may_continue(line: str) -> bool:
    unclosed = line.count("[") > line.count("]") or line.count("{") > line.count("}")
    return unclosed or '"""' in line or "'''" in line


def _explain(number: int, line: str, message: str) -> str:
    code = re.sub(r"\s+#[^\"']*$", "", line)
    if re.search("overwrite|twice|Duplicate", message):
        advice = "This is given twice. Keep one."
    elif '"""' in code:
        advice = 'Close the text with """, and use a backslash only at the end of a line.'
    else:
        matches = (advice for pattern, advice in _ADVICE if re.search(pattern, code))
        advice = next(matches, f"{message.partition(' (at ')[0]}.")
    return f"Line {number} cannot be read: {line.strip()[:120]}\n{advice}"


def key_lines(text: str) -> dict[tuple[str, str], int]:
    """The line of each (section, key). The top of the file and a heading's key are ``""``."""
    section, inner = "", False
    found: dict[tuple[str, str], int] = {}
    for number, line in enumerate(text.split("\n"), start=1):
        if heading := _HEADING.match(line):
            section, inner = heading[1], bool(heading[2])
            found.setdefault((section, heading[2] or ""), number)
        elif not inner and (assignment := _ASSIGNMENT.match(line)):
            found.setdefault((section, assignment[1]), number)
    return found
