"""How a document presents itself: its cover, colour, paper and fixed words."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from nbformat import NotebookNode
from PIL import ImageColor

from saekit.errors import SaekitError, choose, listing, suggest, whole_number
from saekit.locale import Locale
from saekit.reports.rendering.cells import SETTINGS

#: Typst's name for each paper size, and its width in points.
PAPERS = {
    "a4": ("a4", 595.3),
    "letter": ("us-letter", 612.0),
    "legal": ("us-legal", 612.0),
}
MARGIN = 56.0
DEFAULT_COLOR = "#17405f"


@dataclass
class Settings:
    """The keys of a notebook's ``saekit`` metadata. A report's cover cell sets them too."""

    title: str = ""
    subtitle: str = ""
    series: str = ""
    office: str = ""
    date: str = ""
    notice: str = ""
    logo: str = ""
    artwork: str = ""
    color: str = DEFAULT_COLOR
    paper: str = "a4"
    font_folder: str = ""
    show_code: bool = True
    chapters: bool = False
    contents_depth: int = 2
    words: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.paper = choose("paper", str(self.paper).lower(), PAPERS)
        self.color = hex_color(self.color)
        whole_number("contents_depth", self.contents_depth)

    @classmethod
    def of(cls, notebook: NotebookNode) -> "Settings":
        """Read the notebook's metadata, then what its cover cell displayed."""
        given: dict[str, Any] = dict(notebook.metadata.get("saekit", {}))
        for cell in notebook.cells:
            for output in cell.get("outputs", []):
                given.update(output.get("data", {}).get(SETTINGS, {}))
        _refuse_unknown(given, [item.name for item in fields(cls)])
        return cls(**given)

    @property
    def language(self) -> str:
        """The language's code, such as ``en``."""
        found = re.match(r"[A-Za-z]{2,3}\b", self.words.get("language", ""))
        return found[0].lower() if found else "en"

    @property
    def text_width(self) -> float:
        """The width between the margins, in points."""
        return PAPERS[self.paper][1] - 2 * MARGIN

    @property
    def accent(self) -> str:
        """The office's colour, darkened until it can be read on white and can carry white text."""
        channels = [float(channel) for channel in ImageColor.getrgb(self.color)[:3]]
        while _contrast_with_white(channels) < 5:
            channels = [channel * 0.95 for channel in channels]
        return "#" + "".join(f"{round(channel):02x}" for channel in channels)


def document_words(locale: Locale) -> dict[str, str]:
    """The fixed phrases that the templates print."""
    keys = ("contents", "skip", "interactive", "embedded", "made_with")
    words = {key: locale.say(f"document.{key}") for key in keys}
    return {"language": locale.say("locale.language"), **words}


def hex_color(color: object) -> str:
    """A colour's name or code as ``#rrggbb``."""
    try:
        return "#" + "".join(f"{channel:02x}" for channel in ImageColor.getrgb(str(color))[:3])
    except ValueError:
        raise SaekitError(
            f"color={color!r} is not a colour. Give a name such as 'navy' or a code such as "
            f"'{DEFAULT_COLOR}'."
        ) from None


def _contrast_with_white(channels: list[float]) -> float:
    red, green, blue = (((channel / 255 + 0.055) / 1.055) ** 2.4 for channel in channels)
    return 1.05 / (0.2126 * red + 0.7152 * green + 0.0722 * blue + 0.05)


def _refuse_unknown(given: Mapping[str, Any], known: list[str]) -> None:
    for key in given:
        if key not in known:
            raise SaekitError(
                f"The notebook's 'saekit' metadata has the unknown key '{key}'."
                f"{suggest(key, known)} The keys are {listing(known, limit=len(known))}."
            )
