"""The sections of an update: two dates, and which changes stand out from the noise."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
from markupsafe import Markup
from scipy import special

from saekit.core.amendments import without_counts
from saekit.core.changes import KEYS, clear, earlier_grades
from saekit.core.codes import NATIONAL
from saekit.core.estimates import Detail, Estimates, detail, indicator_of
from saekit.core.locale import Locale
from saekit.core.messages import SaekitError, listing, warn
from saekit.core.origin import Origin
from saekit.core.release import QUALITIES
from saekit.methods.updating.drift import FOUND, NOT_FOUND
from saekit.plot._choropleth import Choropleth, Fill
from saekit.plot._map import draw_map
from saekit.plot._map_text import map_text
from saekit.plot._names import select
from saekit.plot._shapes import base_map
from saekit.reports.sections import blocks, tables
from saekit.reports.sections.blocks import NOTHING, Column, Section, join, paragraph, tag
from saekit.reports.sections.content import Content
from saekit.reports.sections.differences import omitted_drift

EARLIER = ["before", "before_se", "change", "se", "lower", "upper"]
PUBLISHED = [
    *(*KEYS, "before_date", "after_date", "before", "before_se", "after", "after_se"),
    *("change", "se", "lower", "upper", "verdict", "quality", "withheld", "name"),
]
VERDICTS = ("fell", "unclear", "rose")
# Better, no clear change, worse. Light and dark as well as blue and orange, to differ in grey.
SHADES = ("#2c6ca3", "#f1efe9", "#e8963a")
MOST_IN_OVERVIEW = 40


def without_by_products(estimates: Estimates) -> Estimates:
    """The estimates to print: no population or count that only the raking has made."""
    origin = Origin.of(estimates)
    raked = [level for level in estimates.levels if not origin.knows_population(level)]
    counts = [name for name in estimates.indicators if indicator_of(estimates, name).summed]
    if raked and counts:
        warn(
            f"The report leaves out {listing(counts)} for {listing(raked)}, whose populations are "
            "only a by-product of the raking. To publish counts, give the update the areas' "
            "current populations: areas and population for espree, area_totals for spree.",
            code="raked_counts_left_out",
            indicators=counts,
            levels=raked,
        )
    return without_counts(estimates, raked) if raked else estimates


def is_update(content: Content, indicator: str | None = None) -> bool:
    """Whether an indicator, by default the leading one, has an earlier date to compare with."""
    table = detail(content.given, Detail.CHANGE)
    if table is None or "before_indicator" not in table:
        return table is not None
    return bool((table["indicator"] == (indicator or content.lead)).any())


def _own_changes(content: Content, indicator: str) -> pd.DataFrame:
    table = detail(content.given, Detail.CHANGE)
    if table is None or not is_update(content, indicator):
        raise SaekitError(
            f"This section compares two dates, and '{indicator}' has no earlier one. It needs the "
            "result of sae.espree, or a later date of sae.fay_herriot with time=; otherwise use "
            "the bulletin's notebook."
        )
    return table[table["indicator"] == indicator]


def _known_dates(content: Content, indicator: str) -> tuple[str, str]:
    """A series has its own dates. Those of an update come from the office; either may be empty."""
    table, about = _own_changes(content, indicator), content.locale.about
    if "before_date" in table:
        return str(table["before_date"].iloc[0]), str(table["after_date"].iloc[0])
    sources = Origin.of(content.given).own_steps[0].get("input_options", {})
    return about.earlier_period or sources.get("pseudo_census", {}).get("period", ""), about.period


def dates(content: Content, indicator: str) -> tuple[str, str]:
    """What to call the two dates."""
    earlier, later = _known_dates(content, indicator)
    return earlier or content.say("update.before"), later or content.say("update.after")


def warn_if_undated(content: Content) -> None:
    if is_update(content) and not all(_known_dates(content, content.lead)):
        warn(
            "The report cannot name the two years that it compares. Give them in about, as "
            "earlier_period (the census year) and period (the new survey's).",
            code="update_without_years",
        )


def changes(content: Content, indicator: str, level: str) -> pd.DataFrame:
    """Each area's change and ``verdict``. The release rule applies to both dates.

    A change is clear by the same rule as any difference in a report: allowing for the number of
    areas at its level, whatever the level of the printed intervals.
    """
    estimates, now = content.estimates, content.rows(indicator, level)
    table = _own_changes(content, indicator)
    table = table[table["level"] == level]
    grades = earlier_grades(table, estimates.table, estimates.rule, estimates.kinds)
    rows = table.assign(earlier=grades).set_index("area").reindex(now.index)
    hidden = now["withheld"] | (
        rows["level"].isna() & now["estimate"].notna() & estimates.rule.withhold
    )
    if "before_withheld" in rows:
        hidden |= rows["before_withheld"].eq(True)
    rows.loc[hidden, EARLIER] = np.nan
    is_clear = clear(2 * special.ndtr(-(rows["change"] / rows["se"]).abs().to_numpy(float)))
    cases = [hidden, rows["se"].isna(), is_clear & (rows["change"] < 0), is_clear]
    # With the earlier value withheld, the grade speaks for the one that is printed.
    both = zip(rows["earlier"].mask(hidden).fillna(now["quality"]), now["quality"], strict=True)
    return rows.assign(
        level=level,
        indicator=indicator,
        name=now["name"],
        estimate=now["estimate"],
        after=now["estimate"],
        after_se=now["se"],
        verdict=np.select(cases, ["withheld", "unknown", "fell", "rose"], "unclear"),
        quality=[max(pair, key=QUALITIES.index) for pair in both],
        withheld=hidden,
    )


def change_rows(content: Content) -> pd.DataFrame:
    """Every change, for the data files."""
    parts = []
    for indicator in (name for name in content.given.indicators if is_update(content, name)):
        earlier, later = _known_dates(content, indicator)
        for level in content.given.levels:
            rows = changes(content, indicator, level)
            if (rows["after"].notna() | rows["withheld"]).any():
                parts.append(rows.reset_index().assign(before_date=earlier, after_date=later))
    return (
        pd.concat(parts, ignore_index=True)[PUBLISHED] if parts else pd.DataFrame(columns=PUBLISHED)
    )


def in_words(content: Content, rows: pd.DataFrame) -> pd.DataFrame | None:
    """`change_rows` for people to read."""
    if rows.empty:
        return None
    return rows.assign(
        before_date=rows["before_date"].replace("", content.say("update.before")),
        after_date=rows["after_date"].replace("", content.say("update.after")),
        verdict=[verdict_words(content, verdict) for verdict in rows["verdict"]],
    )


def verdict_words(content: Content, verdict: str) -> str:
    return content.say("quality.withheld" if verdict == "withheld" else f"update.{verdict}")


def sentences(content: Content, indicator: str) -> list[str]:
    """The change in the whole country, and a count of the clear changes in its areas."""
    found: list[str] = []
    words = _words(content, indicator, content.area)
    earlier, later = _known_dates(content, indicator)
    for row in changes(content, indicator, NATIONAL).itertuples():
        if row.verdict in VERDICTS:
            amount = content.say(
                "update.points" if content.kind(indicator) == "rate" else "update.amount",
                change=content.difference(row.change, indicator),
                interval=_limits(content, row.lower, row.upper, indicator),
            )
            figures = content.say(
                "update.national_dated" if earlier and later else "update.national",
                before=content.value(row.before, indicator),
                after=content.value(row.after, indicator),
                **{"amount": amount, "earlier": earlier, "later": later},
            )
            claim = content.say(f"update.national_{row.verdict}", **words)
            found.append(blocks.finding(claim, figures))
    if content.levels:
        telling = _finest_with_clear_change(content, indicator, content.levels)
        # "It rose in no province" must not stand alone where it clearly rose in a region.
        told = _directions(content, indicator, telling)
        untold = [x for x in content.levels if _directions(content, indicator, x) - told]
        levels = [*untold[:1], telling, content.area]
        found += [_count(content, indicator, level) for level in dict.fromkeys(levels)]
    return found


def _directions(content: Content, indicator: str, level: str) -> set[str]:
    """The ways in which some area of a level has clearly changed."""
    return set(changes(content, indicator, level)["verdict"]) & {"fell", "rose"}


def _count(content: Content, indicator: str, level: str) -> str:
    verdicts, words = (
        changes(content, indicator, level)["verdict"],
        _words(content, indicator, level),
    )
    counts = {verdict: int((verdicts == verdict).sum()) for verdict in VERDICTS}
    total = sum(counts.values())
    if not total:
        return ""
    others = len(verdicts) - total
    left_out = content.say("update.counts_left_out", count=others) if others else ""
    if total == counts["unclear"]:
        return blocks.finding(content.say("update.counts_none", total=total, **words), left_out)
    unclear = content.say("update.counts_unclear", **counts) if counts["unclear"] else ""
    return blocks.finding(
        content.say("update.counts", total=total, **counts, **words),
        " ".join(filter(None, [unclear, left_out])),
    )


def caveats(content: Content) -> list[str]:
    """What a reader must know of any raked estimates, even where there is no table of changes."""
    given = content.given
    found: list[str] = []
    if (omitted_drift(given) != 0)[given.table["se"].notna()].any():
        found.append(blocks.finding(content.say("update.narrow"), content.say("update.narrow_why")))
    has_counts = any(map(content.is_summed, given.indicators))
    if has_counts and not Origin.of(given).knows_population(content.area):
        found.append(content.say("update.no_populations"))
    return found


def _limits(content: Content, lower: float, upper: float, indicator: str) -> str:
    if pd.isna(lower):
        return content.say("number.blank")
    low, high = (content.difference(limit, indicator) for limit in (lower, upper))
    return content.say("number.interval", lower=low, upper=high)


def change(content: Content, indicator: str) -> Section:
    short = [
        level
        for level in content.levels[::-1]
        if len(content.rows(indicator, level)) <= MOST_IN_OVERVIEW
    ]
    if _is_series(content, indicator):
        about = content.say("update.about_series")
        caution = [content.say("update.series_heading"), content.say("update.series")]
    else:
        about = content.say("update.about")
        caution = [content.say("update.caution_heading"), content.say("update.caution")]
        caution.append(_drift(content))
        if not Origin.of(content.given).knows_population(content.area):
            caution.append(content.say("update.no_populations"))
    opening = join(
        tag("h2", content.say("update.heading")),
        paragraph(about, content.say("update.clearly")),
        blocks.callout(*caution),
    )
    overview = (_table(content, indicator, level) for level in short[:1])
    return Section(join(blocks.together(opening), *overview, _map(content, indicator)))


def _is_series(content: Content, indicator: str) -> bool:
    return "before_indicator" in _own_changes(content, indicator)


def _drift(content: Content) -> str:
    """Whether the new survey's own figures contradict the update."""
    drift = detail(content.given, Detail.DRIFT)
    verdicts = set() if drift is None else set(drift["verdict"])
    if FOUND in verdicts:
        return content.say("update.drift")
    return content.say("update.no_drift") if NOT_FOUND in verdicts else ""


def change_table(content: Content, indicator: str, level: str) -> Section:
    heading = tag("h2", content.say("update.table_heading", **content.words(indicator, level)))
    table = _table(content, indicator, level)
    folded = tag("details", tag("summary", content.say("table.show_all")), table, kind="sae-fold")
    return Section(join(heading, folded), tag("div", heading, table, kind="sae-page"))


def _words(content: Content, indicator: str, level: str) -> dict[str, str]:
    """What changes is the rate, not "the rate (2025)": in a series the label loses its date."""
    own = content.indicator(indicator)
    # An office's own label for this very date has none to lose.
    is_dated = own.date and own.date in content.locale.indicator(indicator)
    return content.words(own.undated.name if is_dated else indicator, level)


def _titled(content: Content, indicator: str, level: str) -> tuple[str, Locale]:
    """The title of a table or map of changes, and a locale whose footnotes give both dates."""
    locale, (earlier, later) = copy.copy(content.locale), _known_dates(content, indicator)
    title = content.say("update.caption", **_words(content, indicator, level))
    if not (earlier and later):
        return title, locale
    locale.about = replace(
        locale.about, period=content.say("update.span", earlier=earlier, later=later)
    )
    return content.say("update.dated", title=title, span=locale.about.period), locale


def _table(content: Content, indicator: str, level: str) -> Markup:
    rows, groups = tables.grouped(content, changes(content, indicator, level), level)
    # Where only the earlier value is withheld, the later one is printed, and needs its grade.
    printed = rows.assign(withheld=rows["withheld"] & rows["after"].isna())
    of = tables.Columns(content, printed, indicator, level)
    values = [
        Column(label, [content.value(value, indicator) for value in rows[column]], number=True)
        for label, column in zip(dates(content, indicator), ("before", "after"), strict=True)
    ]
    limits = zip(rows["lower"], rows["upper"], strict=True)
    in_points = content.kind(indicator) == "rate"
    columns = [
        of.name(placed=groups is not None),
        *values,
        Column(
            content.say("update.change_points" if in_points else "update.change"),
            [content.difference(value, indicator) for value in rows["change"]],
            number=True,
        ),
        Column(
            content.say("column.interval"),
            [_limits(content, lower, upper, indicator) for lower, upper in limits],
            number=True,
        ),
        Column("", blocks.range_bars(rows, 0.0, "change"), minor=True),
        Column(
            content.say("update.verdict"),
            [verdict_words(content, verdict) for verdict in rows["verdict"]],
            tones=["" if each in ("fell", "rose") else "sae-muted" for each in rows["verdict"]],
        ),
        None if (rows["quality"] == "reliable").all() else of.grade(),
    ]
    title, locale = _titled(content, indicator, level)
    notes = [
        tag("span", content.say("update.bars"), kind="sae-minor"),
        "" if _is_series(content, indicator) else content.say("update.as_stored"),
        content.say("update.graded") if columns[-1] else "",
    ]
    return blocks.table(columns, title, groups=groups) + blocks.note(
        *notes, locale.footnote(indicator)
    )


def _finest_with_clear_change(content: Content, indicator: str, levels: list[str]) -> str:
    """A map of one colour says nothing, where larger areas might; failing that, the finest."""
    for level in levels:
        if _directions(content, indicator, level):
            return level
    return levels[0]


def _map(content: Content, indicator: str) -> Markup:
    if not content.mapped_levels:
        return NOTHING
    level = _finest_with_clear_change(content, indicator, content.mapped_levels)
    selection = select(content.estimates, indicator, level)
    base = base_map(content.estimates, content.boundaries, selection)
    rows = changes(content, indicator, selection.level).reindex(base.codes)
    verdicts = rows["verdict"].fillna("unknown")
    shades = SHADES[::-1] if content.high_is_good(indicator) else SHADES
    fills = {n: Fill(verdict_words(content, n), s) for n, s in zip(VERDICTS, shades, strict=True)}
    for name, ground, pattern in [
        ("withheld", "#e4e6e9", "stripes"),
        ("unknown", "#ffffff", "dots"),
    ]:
        if (verdicts == name).any():
            fills[name] = Fill(verdict_words(content, name), ground, pattern)
    title, locale = _titled(content, indicator, selection.level)
    index = pd.Index(list(fills)).get_indexer(pd.Index(verdicts))
    layer = Choropleth.with_marks(title, list(fills.values()), index, rows["quality"], locale)
    text = map_text(content.estimates, content.boundaries, selection, base, locale)
    return blocks.figure(draw_map(base, layer, text, selection, locale))
