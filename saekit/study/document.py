"""A study as it was written, and the problems that have been found in it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath
from typing import Any

from saekit.errors import SaekitError, suggest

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
            self.fault(section, key or self.key_named(section, str(error)), str(error))

    def key_named(self, section: str, message: str) -> str:
        """The key that a message begins with, or nothing."""
        word = re.split(r"[= ]", message, maxsplit=1)[0]
        word = "fit_method" if (section, word) == ("estimate", "method") else word
        return word if word in self[section] else ""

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
