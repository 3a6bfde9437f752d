"""Writing a study file from a dictionary."""

import json
import re
from collections.abc import Mapping
from os import PathLike
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from saekit.errors import SaekitError
from saekit.files import replacing


def study_text(settings: Mapping[str, Any]) -> str:
    """The settings as TOML. Each dictionary is a section, and whatever is None is left out."""
    top = {name: value for name, value in settings.items() if not isinstance(value, Mapping)}
    blocks = [_entries(top)] + [
        [f"[{_key(name)}]", *_entries(section)]
        for name, section in settings.items()
        if isinstance(section, Mapping)
    ]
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
    if isinstance(value, int | float):
        return repr(value)
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_entries(value))} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    raise SaekitError(
        f"A study file holds text, numbers, lists and tables, not a {type(value).__name__}."
    )
