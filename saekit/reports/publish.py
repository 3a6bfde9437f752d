"""`report`: from estimates to a folder that is ready to publish."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from os import PathLike
from pathlib import Path
from typing import Any

from nbformat import NotebookNode

from saekit.core.about import AboutLike
from saekit.core.columns import as_list
from saekit.core.estimates import Estimates
from saekit.core.locale import Language
from saekit.core.messages import SaekitError, collect_notes, listing, warn
from saekit.core.options import choose
from saekit.core.runtime import progress_bar
from saekit.diagnostics._validate import Validation
from saekit.plot._choropleth import Colors
from saekit.plot._names import Names
from saekit.reports import data_release
from saekit.reports.exporters import HTMLExporter, PDFExporter
from saekit.reports.kernel import running
from saekit.reports.notebooks import NOTEBOOKS, bundled_notebook, read_notebook
from saekit.reports.report import Report
from saekit.reports.sections.profiles import profile_level as level_of_profiles
from saekit.reports.sections.update import is_update
from saekit.reports.staging import staged
from saekit.reports.workbook import write_workbook

FILES = {
    "bulletin": ("report.html", "report.pdf"),
    "annex": ("annex.html", "annex.pdf"),
    "profiles": ("profiles.html", "profiles.pdf"),
    "data": ("estimates.csv", "estimates.xlsx", "estimates.gpkg"),
}


def report(
    estimates: Estimates,
    *,
    out: str | PathLike[str],
    boundaries: Any = None,
    direct: Estimates | None = None,
    validation: Validation | None = None,
    title: str | None = None,
    subtitle: str | None = None,
    names: Names = None,
    name: str | None = None,
    labels: Mapping[str, str] | None = None,
    indicator: str | None = None,
    notice: str | None = None,
    office: str | None = None,
    logo: str | PathLike[str] | None = None,
    date: str | None = None,
    color: str | None = None,
    map_colors: Colors = None,
    paper: str = "a4",
    decimal_mark: str | None = None,
    thousands_mark: str | None = None,
    phrases: str | PathLike[str] | None = None,
    font_folder: str | PathLike[str] | None = None,
    profile_level: str | None = None,
    language: Language | None = None,
    about: AboutLike = None,
    reason_to_publish: str | None = None,
    parts: str | Sequence[str] | None = None,
    notebooks: Mapping[str, str | PathLike[str]] | None = None,
    progress: bool = True,
) -> dict[str, Path]:
    """Write a release: a bulletin, a technical annex, area profiles and the data.

    Each report is written as one offline HTML file and as a PDF. Nothing in ``out`` changes
    unless everything succeeds. The release rule is that of the estimates: to change it, or to
    withhold unreliable values, pass ``estimates.release(...)``.

    Parameters
    ----------
    estimates
        The result of any estimator.
    out
        The folder to write to.
    boundaries
        Shapes from `read_boundaries`. Without them there are no maps.
    direct
        Direct estimates, which the annex checks the estimates against.
    validation
        A result of `validate` for the annex. Make it before withholding, so that it covers every
        area. By default the report validates what it is given.
    title, subtitle, office, date
        Text for the covers.
    names, name
        The areas' names: a table with their codes, or ``{code: name}``; by default the
        boundaries. ``name`` is its column of names, if that is not "name". A higher level's
        names are in a column such as "province_name".
    labels
        What to call indicators and levels, such as ``{"mean": "Mean income"}``.
    indicator
        The indicator that leads. By default the first rate, or else the first of all.
    notice
        A line for every page, such as "Synthetic data" or "Provisional".
    logo
        A PNG, JPEG or SVG file.
    color
        The office's colour, such as ``"#17405f"``. It is darkened if text would be hard to read.
    map_colors
        A matplotlib colour map's name, one colour to make shades of, or a list of colours.
    paper
        "a4", "letter" or "legal".
    decimal_mark, thousands_mark
        The number format, such as "," and ".".
    phrases
        A translated copy of saekit's phrase file.
    font_folder
        A folder of fonts, for scripts that the built-in fonts lack.
    profile_level
        The level whose areas get a profile. By default the one just above the finest.
    language
        "en", "es" or "fr". The Spanish and the French are model-translated: have them reviewed.
    about
        What the figures are, such as ``{"period": "2025", "sources": ["Census 2020"]}``. It also
        takes ``definition``, ``unit``, ``poverty_line``, ``high_is_good``, ``contact``,
        ``licence``, ``citation``, ``boundary_disclaimer`` and ``earlier_period``.
    reason_to_publish
        Why the estimates are published although they fail validation. The annex prints it.
    parts
        Any of "bulletin", "annex", "profiles" and "data". By default all that apply.
    notebooks
        Your own edited notebooks, such as ``{"bulletin": "my_bulletin.ipynb"}``.
    progress
        Whether to show a progress bar.

    Returns
    -------
    dict
        The path of each file that was written, by its name.
    """
    arguments = locals()
    with collect_notes():  # so that each warning is given once, not once per report
        sections = Report(**{f.name: arguments[f.name] for f in fields(Report) if f.init})
        chosen = chosen_parts(sections, parts)
        paths = notebook_paths(sections, chosen, notebooks or {})
        sources = {part: read_notebook(path) for part, path in paths.items()}
        folder = Path(out)
        with staged(folder) as stage, progress_bar(len(chosen), "Reports", progress) as bar:
            if sources:
                with running(sections) as execute:
                    for part, notebook in sources.items():
                        execute(notebook, paths[part])
                        _export(notebook, paths[part], [stage / file for file in FILES[part]])
                        bar.update()
            if "data" in chosen:
                _write_data(sections, stage)
            written = [file for part in chosen for file in FILES[part] if (stage / file).exists()]
        warn_of_leftovers(folder, written)
    return {file: folder / file for file in written}


def chosen_parts(sections: Report, parts: str | Sequence[str] | None) -> list[str]:
    """The parts to write, checked, in the order of `FILES`."""
    content = sections._content
    if parts is None:
        nested = content.parent_level(content.area) is not None
        return [part for part in FILES if part != "profiles" or nested]
    wanted = [choose("parts", part, FILES) for part in as_list(parts)]
    if not wanted:
        raise SaekitError(f"parts is empty. Choose among {listing(FILES)}.")
    if "profiles" in wanted:
        level_of_profiles(content, sections.profile_level)
    elif sections.profile_level is not None:
        raise SaekitError("profile_level applies to the profiles, which are not among the parts.")
    return [part for part in FILES if part in wanted]


def notebook_paths(
    sections: Report, parts: list[str], own: Mapping[str, str | PathLike[str]]
) -> dict[str, Path]:
    """The notebook of each part. An update's notebook stands in for the bulletin's."""
    if not isinstance(own, Mapping):
        raise SaekitError('notebooks must be like {"bulletin": "my_bulletin.ipynb"}.')
    used = {part: part for part in parts if part != "data"}
    if "bulletin" in used and is_update(sections._content) and "bulletin" not in own:
        used["bulletin"] = "update"
    for name in own:
        if choose("notebooks", name, NOTEBOOKS) not in used.values():
            raise SaekitError(
                f"The notebook for '{name}' would not be used: this release runs "
                f"{listing(used.values()) or 'no notebook'}. Leave it out, or change parts."
            )
    return {part: Path(own.get(name) or bundled_notebook(name)) for part, name in used.items()}


def _export(notebook: NotebookNode, source: Path, targets: list[Path]) -> None:
    for exporter, target in zip((HTMLExporter(), PDFExporter()), targets, strict=True):
        about = {"metadata": {"name": source.stem, "path": str(source.parent)}}
        document, _ = exporter.from_notebook_node(notebook, about)
        target.write_bytes(document.encode() if isinstance(document, str) else document)


def _write_data(sections: Report, stage: Path) -> None:
    content, settings = sections._content, sections._settings
    csv, workbook, geopackage = (stage / file for file in FILES["data"])
    data_release.write_csv(content.given, csv, names=content.name_table, locale=content.locale)
    write_workbook(
        content.given,
        workbook,
        names=content.name_table,
        title=settings.title,
        office=settings.office,
        color=settings.accent,
        notes=[text for text in (settings.notice, settings.subtitle, settings.date) if text],
        locale=content.locale,
    )
    if content.mapped_levels:
        data_release.write_geopackage(content.given, content.boundaries, geopackage)


def warn_of_leftovers(folder: Path, written: list[str]) -> None:
    """An earlier run's file could show values that this one withholds."""
    known = [file for files in FILES.values() for file in files]
    if stale := [file for file in known if file not in written and (folder / file).exists()]:
        warn(
            f"{folder} still holds {listing(stale, limit=len(stale))} from an earlier run, which "
            "may disagree with this one. Remove them, or write all parts again, before publishing."
        )
