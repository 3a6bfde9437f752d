"""The words around a map: names, subtitle, the insets' captions and the small print."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from saekit.core.codes import NATIONAL
from saekit.core.estimates import Estimates
from saekit.core.locale import Locale
from saekit.plot._insets import Inset, page_of
from saekit.plot._names import Selection, distinct_names, levels_above
from saekit.plot._shapes import BaseMap


@dataclass(frozen=True, eq=False)
class MapText:
    """``names`` follow the base map's codes, and are empty for shapes that have no estimate."""

    subtitle: str
    names: list[str]
    inset_names: list[str]
    arrangement: list[str]  # sentences on the insets and circles
    not_drawn: str

    def small_print(self, locale: Locale, indicator: str) -> list[str]:
        """The lines under a printed map."""
        lines = [" ".join(self.arrangement), self.not_drawn]
        return list(filter(None, [*lines, locale.footnote(indicator, on_map=True)]))


def map_text(
    estimates: Estimates,
    boundaries: Any,
    selection: Selection,
    base: BaseMap,
    locale: Locale,
    name: str | None = None,
) -> MapText:
    def called(level: str) -> pd.Series:
        return distinct_names(estimates, boundaries, level, name=name, locale=locale)

    level, page = selection.level, page_of(base)
    label, known = locale.level(level), called(level)
    subtitle = label if level == NATIONAL else locale.say("map.subtitle", level=label)
    if selection.within is not None:
        parent, code = selection.within
        subtitle = locale.say("map.subtitle_within", level=label, place=called(parent)[code])

    def place_of(inset: Inset) -> str:
        """Its one area; or the larger area that it is most of; or one area and its neighbours."""
        codes = base.codes[inset.areas]
        first = known.get(codes[0], codes[0])
        if len(codes) == 1:
            return first
        for upper in levels_above(estimates, level):
            parents = estimates.hierarchy.drop_duplicates(level).set_index(level)[upper]
            held = parents.reindex(codes).unique()
            is_most = len(held) == 1 and 0 < (parents == held[0]).sum() < 2 * len(codes)
            if is_most and (whole := called(upper)[held[0]]) != held[0]:
                return whole
        return locale.say("map.inset_around", name=first)

    places = [place_of(inset) for inset in page.insets]
    sentences = [
        locale.say(
            "map.inset_remote" if inset.source is None else "map.inset_enlarged",
            letter=inset.letter,
            place=place,
        )
        for inset, place in zip(page.insets, places, strict=True)
    ]
    sentences += [locale.say("map.circles")] if len(page.circled) else []
    missing = len(base.without_shape)
    not_drawn = locale.say("map.not_drawn", count=missing) if missing else ""
    return MapText(
        subtitle, [known.get(code, "") for code in base.codes], places, sentences, not_drawn
    )
