"""The cover cell, which tells the exporters how the document presents itself."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from markupsafe import Markup

from saekit.reports.rendering.cells import SETTINGS
from saekit.reports.rendering.settings import Settings
from saekit.reports.sections.blocks import Section, join, paragraph, tag

STYLES = Path(__file__).parents[1] / "templates" / "saekit_html" / "sections.css"


@dataclass(frozen=True)
class Cover:
    """The exporters turn this into a cover. JupyterLab shows a heading, and gains the styles."""

    settings: Settings

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        settings = self.settings
        styles = f".mathjax_ignore {{ --accent: {settings.accent}; }}" + STYLES.read_text("utf-8")
        preview = join(
            tag("style", Markup(styles)),
            paragraph(settings.series),
            tag("h1", settings.title),
            paragraph(settings.subtitle, kind="sae-lead"),
            *map(paragraph, (settings.office, settings.date, settings.notice)),
        )
        # What the notebook's own metadata says about its layout still holds.
        layout = ("show_code", "chapters", "contents_depth")
        told = {key: value for key, value in asdict(settings).items() if key not in layout}
        return {**Section(preview)._repr_mimebundle_(), SETTINGS: told}
