"""A study file as text and as tables, and the problems that have been found in it."""

import codecs
import datetime
import json
import locale
import re
import sys
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path, PurePath, PureWindowsPath
from typing import Any

import numpy as np

from saekit.core.messages import SaekitError, suggest, warn
from saekit.core.runtime import replacing

# The library's remedies are worded for Python. Each pair rewords one for a study file.
_STUDY_WORDS = (
    (r"\bread each file with within=", "add to [areas] within="),
    (r"\bgive the Survey\b", "add to [survey]"),
    (r"\bgive Census its size", "add size to [census]"),
    (r"\bSurvey and Census\b", "[survey] and [census]"),
    (r"\bCensus\(\.\.\., (cluster='ea')\)", r"\1 under [census]"),
    (r"\.rename\(columns=\{'([^']*)': '[^']*'\}\)", r"boundaries = { file = '...', area = '\1' }"),
    (r"=\{('[^']*'): ('[^']*'|\[[^\]]*\])\}", r"={ \1 = \2 }"),
    (r"(?<=\w=)(True|False)\b", lambda found: found[0].lower()),
    (r"The choices are None, (.*)\.$", r"The choices are \1; or leave the key out."),
)
MAX_BYTES = 5_000_000
MOST_SYNTAX_ERRORS = 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_PATH_KEYS = "file|crosswalk|boundaries|names|pseudo_census|logo|phrases|font_folder"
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


@dataclass
class Study:
    """The sections of a study file. Keys that are at fault are taken out as they are found."""

    path: Path
    sections: dict[str, dict[str, Any]] = field(default_factory=dict)
    lines: dict[tuple[str, str], int] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    faulty: set[tuple[str, str]] = field(default_factory=set)
    #: False once something is lacking without which the estimator cannot even be called.
    complete: bool = True

    def __getitem__(self, section: str) -> dict[str, Any]:
        return self.sections.get(section, {})

    def __contains__(self, section: str) -> bool:
        return section in self.sections

    def fault(self, section: str, key: str, message: str) -> None:
        """Record a problem, with the place in the file that it belongs to."""
        self.faulty.add((section, key))
        message = in_study_words(message)
        if section == "estimate" and key != "method":
            message = re.sub(r"\bmethod=", "fit_method=", message)
        place = " ".join(filter(None, [section and f"[{section}]", key]))
        if line := self.lines.get((section, key)):
            place += f", line {line}"
        problem = f"{place}: {message}" if place else message
        if problem not in self.problems:
            self.problems.append(problem)

    @contextmanager
    def noting(self, section: str, key: str = "") -> Iterator[None]:
        """Record the block's refusal, if there is one, and go on."""
        try:
            yield
        except SaekitError as error:
            self.fault(section, key or self.key_of(section, error), str(error))

    def key_of(self, section: str, error: SaekitError) -> str:
        """The key to cite for a refusal: its option, or else a key that it begins with."""
        name = error.option or re.split(r"[= ]", str(error), maxsplit=1)[0]
        name = "fit_method" if (section, name) == ("estimate", "method") else name
        return name if name in self[section] else ""

    def locate(self, written: str) -> Path:
        """The existing file or folder that a path in the study stands for."""
        if not written.strip():
            raise SaekitError("The path is empty. Give the name of a file.")
        if re.search(r"[\x00-\x1f]", written):
            raise SaekitError(
                f"The path {written!r} has a tab or a line break in it. Write it with / in place "
                "of each backslash."
            )
        plain = written.strip().replace("\\", "/")
        if re.match(r"[a-zA-Z][\w+]+://", plain):
            raise SaekitError("saekit reads only files on this computer. Download it first.")
        path = Path(plain).expanduser() if plain.startswith("~/") else Path(plain)
        if path.is_absolute() or PureWindowsPath(plain).drive:
            return require_file(path)
        return require_file(self.path.parent / path, " Paths start from the study file's folder.")


def require_file(path: Path, remedy: str = "") -> Path:
    """The path, if something is there; otherwise a refusal that offers the nearest name."""
    try:
        if path.exists():
            return path
        missing = next((p for p in [path, *path.parents] if p.parent.is_dir()), path)
        nearby = [entry.name for entry in missing.parent.iterdir()]
    except OSError:
        missing, nearby = path, []
    if PureWindowsPath(path).drive and not path.is_absolute():
        raise SaekitError(f"There is no file {path} on this computer.")
    kind = "file" if missing == path else "folder"
    raise SaekitError(
        f"There is no {kind} '{missing.name}' in {missing.parent.absolute()}."
        f"{suggest(missing.name, nearby)}{remedy}"
    )


def in_study_words(message: str) -> str:
    """A message of the library, with its remedies spelt as a study file spells them."""
    for pattern, replacement in _STUDY_WORDS:
        message = re.sub(pattern, replacement, message)  # type: ignore[call-overload]
    return message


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
        "If its letters are wrong, use Save As and choose the encoding UTF-8.",
        code="study_not_utf8",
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
            f"thousands, write {whole}{part}.",
            code="point_in_poverty_line",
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


def study_text(settings: Mapping[str, Any]) -> str:
    """The settings as TOML. Each dictionary is a section, and whatever is None is left out."""
    top = {name: value for name, value in settings.items() if not isinstance(value, Mapping)}
    blocks = [_entries(top)]
    for name, section in settings.items():
        if isinstance(section, Mapping):
            blocks += _blocks(_key(name), section)
    return "\n\n".join("\n".join(block) for block in blocks if block) + "\n"


def write_study(
    settings: Mapping[str, Any], path: str | PathLike[str], *, overwrite: bool = False
) -> Path:
    """Write the settings as a study file."""
    target, text = Path(path), study_text(settings)
    if target.exists() and not overwrite:
        raise SaekitError(f"{target} already exists, and may hold your edits. Choose a new name.")
    with replacing(target) as scratch:
        scratch.write_text(text, encoding="utf-8")
    return target


def _blocks(path: str, section: Mapping[Any, Any]) -> list[list[str]]:
    """A section, and after it each of its tables that is too long to be read on one line."""
    own, later = {}, []
    for name, value in section.items():
        tables, inner = value if isinstance(value, list) else [value], f"{path}.{_key(name)}"
        if all(isinstance(table, Mapping) for table in tables) and len(_value(value)) > 90:
            title = f"[[{inner}]]" if isinstance(value, list) else f"[{inner}]"
            later += [[title, *_entries(table)] for table in tables]
        else:
            own[name] = value
    return [[f"[{path}]", *_entries(own)], *later]


def _entries(table: Mapping[Any, Any]) -> list[str]:
    return [f"{_key(name)} = {_value(value)}" for name, value in table.items() if value is not None]


def _key(name: Any) -> str:
    return str(name) if re.fullmatch(r"[A-Za-z0-9_-]+", str(name)) else _value(str(name))


def _value(value: Any) -> str:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, PurePath):
        value = value.as_posix()
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, int | float):
        return repr(value)
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_entries(value))} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    raise SaekitError(
        f"A study file holds text, numbers, lists and tables, not a {type(value).__name__}."
    )
