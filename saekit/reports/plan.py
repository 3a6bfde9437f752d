"""Which files a release has, settled and checked before any of them is made."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Literal, get_args

from saekit.core.about import About
from saekit.core.columns import as_list
from saekit.core.messages import SaekitError, listing, warn
from saekit.core.options import choose
from saekit.reports.notebooks import NOTEBOOKS, bundled_notebook
from saekit.reports.sections.content import Content
from saekit.reports.sections.profiles import profile_level
from saekit.reports.sections.update import is_update

Part = Literal["bulletin", "annex", "profiles", "data"]
Format = Literal["html", "pdf", "docx"]
PARTS, FORMATS = get_args(Part), get_args(Format)
USUAL_FORMATS = ("html", "pdf")
STEMS = {"bulletin": "report", "annex": "annex", "profiles": "profiles"}
FIGURES = "figures"
CSV, WORKBOOK, GEOPACKAGE = "estimates.csv", "estimates.xlsx", "estimates.gpkg"
SDMX, METADATA, CHANGES = "estimates.sdmx.csv", "estimates.csv-metadata.json", "changes.csv"
PUBLIC = "public.zip"
_DATA = (CSV, WORKBOOK, GEOPACKAGE, SDMX, METADATA, CHANGES)


@dataclass(frozen=True)
class Plan:
    """The files of each part, without the figures, and the notebook of each report."""

    files: dict[str, list[str]]
    formats: list[str]
    notebooks: dict[str, Path]

    @property
    def names(self) -> list[str]:
        return [name for names in self.files.values() for name in names]


def plan(
    content: Content,
    parts: str | Sequence[str] | None,
    formats: str | Sequence[str] | None,
    notebooks: Mapping[str, str | PathLike[str]] | None,
    level_of_profiles: str | None,
) -> Plan:
    """Check the options of `saekit.report` that choose among its files."""
    chosen = _chosen_parts(content, parts, level_of_profiles)
    kinds = list(USUAL_FORMATS) if formats is None else _chosen("formats", formats, FORMATS)
    files = {part: [f"{STEMS[part]}.{kind}" for kind in kinds] for part in chosen if part in STEMS}
    if formats is not None and not files:
        warn("formats has no effect, because parts names no report.", code="formats_unused")
    if content.reason_to_publish and "annex" not in chosen:
        raise SaekitError(
            "Readers find reason_to_publish in the annex, which is not among the parts. Add it.",
            option="reason_to_publish",
        )
    if "data" in chosen:
        is_described = content.locale.about != About()
        applies = {
            GEOPACKAGE: bool(content.mapped_levels),
            SDMX: is_described,
            METADATA: is_described,
            CHANGES: any(is_update(content, name) for name in content.given.indicators),
        }
        files["data"] = [name for name in _DATA if applies.get(name, True)]
    return Plan(files, kinds, _notebook_paths(content, chosen, notebooks or {}))


def _chosen(option: str, given: str | Sequence[str], known: Sequence[str]) -> list[str]:
    wanted = [choose(option, each, known) for each in as_list(given)]
    if not wanted:
        raise SaekitError(f"{option} is empty. Choose among {listing(known)}.", option=option)
    return [each for each in known if each in wanted]


def _chosen_parts(
    content: Content, parts: str | Sequence[str] | None, level_of_profiles: str | None
) -> list[str]:
    if parts is None:
        nested = content.parent_level(content.area) is not None
        return [part for part in PARTS if part != "profiles" or nested]
    chosen = _chosen("parts", parts, PARTS)
    if "profiles" in chosen:
        profile_level(content, level_of_profiles)
    elif level_of_profiles is not None:
        raise SaekitError(
            "profile_level applies to the profiles, which are not among the parts.",
            option="profile_level",
        )
    return chosen


def _notebook_paths(
    content: Content, parts: list[str], own: Mapping[str, str | PathLike[str]]
) -> dict[str, Path]:
    """The notebook of each part. An update's notebook stands in for the bulletin's."""
    if not isinstance(own, Mapping):
        raise SaekitError('notebooks must be like {"bulletin": "my_bulletin.ipynb"}.')
    used = {part: part for part in parts if part in STEMS}
    if "bulletin" in used and is_update(content) and "bulletin" not in own:
        used["bulletin"] = "update"
    for name in own:
        if choose("notebooks", name, NOTEBOOKS) not in used.values():
            raise SaekitError(
                f"The notebook for '{name}' would not be used: this release runs "
                f"{listing(used.values()) or 'no notebook'}. Leave it out, or change parts.",
                option="notebooks",
            )
    return {part: Path(own.get(name) or bundled_notebook(name)) for part, name in used.items()}


def figure_name(part: str, number: int, kind: str) -> str:
    """The file of a report's figure."""
    return f"{FIGURES}/{STEMS[part]}-{number}.{kind}"


def earlier_figures(folder: Path, parts: Collection[str] = PARTS) -> list[str]:
    """The figure files that an earlier run wrote for these parts."""
    stems = [STEMS[part] for part in parts if part in STEMS]
    found = (re.fullmatch(r"(\w+)-\d+\.(svg|png)", f.name) for f in (folder / FIGURES).glob("*"))
    return sorted(f"{FIGURES}/{name[0]}" for name in found if name and name[1] in stems)


def warn_of_leftovers(folder: Path, written: Collection[str]) -> None:
    """An earlier run's file could show values that this one withholds."""
    reports = [f"{stem}.{kind}" for stem in STEMS.values() for kind in FORMATS]
    known = [*reports, *_DATA, PUBLIC, *earlier_figures(folder)]
    if stale := [file for file in known if file not in written and (folder / file).exists()]:
        warn(
            f"{folder} still holds {listing(stale, limit=len(stale))} from an earlier run, which "
            "may disagree with this one. Remove them, or write all parts again, before publishing.",
            code="leftover_files",
        )
