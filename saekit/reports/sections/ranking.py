"""The areas in most need: ranked, grouped or only picked out, as far as their errors allow."""

import pandas as pd

from saekit.reports.sections import tables
from saekit.reports.sections.blocks import NOTHING, Section, join, paragraph, tag, together
from saekit.reports.sections.content import USABLE, Content
from saekit.reports.sections.differences import standing
from saekit.reports.sections.tables import Columns

MOST_STANDING_OUT = 60


def ranking(content: Content, indicator: str, level: str, count: int) -> Section:
    every = content.rows(indicator, level).dropna(subset="estimate")
    # Unreliable estimates crowd both ends of a ranking, because they are the noisiest.
    rows = every[every["quality"].isin(USABLE)] if every["se"].notna().any() else every
    if len(rows) < 2:
        return Section(NOTHING)
    words, ordering = content.words(indicator, level), content.ordering(indicator, level)
    if ordering == "none" or (ordering == "groups" and len(rows) <= count):
        return _unranked(content, indicator, level)
    reference = tables.reference_for(content, indicator)
    key = tables.bars_key(content, reference, indicator)
    shown = []
    for end, group in _ends(content, rows, indicator, count).items():
        listed = group if ordering == "ranks" else tables.alphabetical(group)
        of = Columns(content, listed, indicator, level)
        columns = [*of.located(), of.estimate(), of.interval(), of.bars(reference)]
        caption = content.say(f"ranking.{end}", count=len(group), **words)
        columns += [of.count(), of.grade()]
        shown.append(tables.captioned(content, columns, caption, indicator, key))
    left_out = len(content.rows(indicator, level)) - len(rows)
    heading_key = "ranking.heading_good" if content.high_is_good(indicator) else "ranking.heading"
    if content.is_poverty(indicator):
        heading_key = "ranking.heading_poverty"
    about = "ranking.about" if rows["se"].notna().any() else "ranking.no_errors"
    opening = join(
        tag("h2", content.say(heading_key, **words)),
        paragraph(
            content.say("about.good") if content.high_is_good(indicator) else "",
            content.say("ranking.in_groups" if ordering == "groups" else about, **words),
            content.say("ranking.left_out", count=left_out, **words) if left_out else "",
        ),
    )
    return Section(join(together(opening, shown[0]), *map(together, shown[1:])))


def _unranked(content: Content, indicator: str, level: str) -> Section:
    """In place of a ranking: why there is none, and the areas that are clearly worse off."""
    words, reference = content.words(indicator, level), tables.reference_for(content, indicator)
    why = paragraph(content.say("ranking.not_ranked", **words))
    rows, is_good = content.rows(indicator, level), content.high_is_good(indicator)
    worse = rows.iloc[:0]
    if reference is not None and (is_good or content.high_is_bad(indicator)):
        worse = rows[standing(content.estimates, rows, reference) == (-1 if is_good else 1)]
    if not 0 < len(worse) <= MOST_STANDING_OUT:
        return Section(together(tag("h2", content.say("ranking.heading_none", **words)), why))
    of = Columns(content, tables.alphabetical(worse), indicator, level)
    columns = [
        *of.located(),
        of.estimate(),
        of.interval(),
        of.bars(reference),
        of.count(),
        of.grade(),
    ]
    title = content.say("ranking.clearly_below" if is_good else "ranking.clearly_above", **words)
    key = tables.bars_key(content, reference, indicator)
    return Section(
        together(
            tag("h2", content.say("ranking.heading_clear", **words)),
            why,
            paragraph(content.say("ranking.clear")),
            tables.captioned(content, columns, title, indicator, key),
        )
    )


def _ends(
    content: Content, rows: pd.DataFrame, indicator: str, count: int
) -> dict[str, pd.DataFrame]:
    """The areas to list, by the name of their caption. Those in most need come first."""
    rows = rows.sort_values("estimate", ascending=False, kind="stable")
    if len(rows) <= count:
        return {"all": rows}
    if content.is_poverty(indicator) or content.is_summed(indicator):
        return {"highest": rows.head(count)}
    ends = {"highest": rows.head(count - count // 2), "lowest": rows.tail(count // 2)[::-1]}
    return dict(reversed(ends.items())) if content.high_is_good(indicator) else ends
