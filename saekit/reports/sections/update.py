"""The sections of an update: then, now, and which changes stand out from the noise."""

from dataclasses import replace

import numpy as np
import pandas as pd
from markupsafe import Markup

from saekit.core.codes import NATIONAL
from saekit.core.estimates import KEYS, Estimates, interval
from saekit.core.messages import SaekitError
from saekit.plot._choropleth import Choropleth, Fill
from saekit.plot._names import select
from saekit.plot._shapes import base_map
from saekit.reports.sections import blocks, sketches, tables
from saekit.reports.sections.blocks import NOTHING, Column, Section, join, paragraph, tag
from saekit.reports.sections.content import USABLE, Content
from saekit.reports.sections.differences import SIGNIFICANCE, omitted_drift

CHANGE = ["change", "se", "lower", "upper"]
# Light and dark as well as orange and blue, so that they differ in grey.
VERDICT_FILLS = {"fell": "#2c6ca3", "unclear": "#f1efe9", "rose": "#e8963a"}
MOST_IN_OVERVIEW = 40


def is_update(content: Content) -> bool:
    """Whether the estimates bring an earlier date forward."""
    return "change" in content.estimates.details


def changes(content: Content, indicator: str, level: str) -> pd.DataFrame:
    """Each area's change and ``verdict``. The release rule applies to both dates.

    Its interval allows for local drift, whether or not the estimates' own errors do.
    """
    now = content.rows(indicator, level)
    table = content.estimates.details["change"]
    table = table[(table["indicator"] == indicator) & (table["level"] == level)]
    rows = table.set_index("area").reindex(now.index)
    rows = rows.assign(name=now["name"], after=now["estimate"])
    earlier_quality = _earlier_quality(content, now, rows, indicator)
    hidden = now["withheld"].copy()
    if content.estimates.rule.withhold:
        hidden |= ~now.index.isin(table["area"])
    rows.loc[hidden, ["before", "before_se", *CHANGE]] = np.nan
    clear = (rows["lower"] > 0) | (rows["upper"] < 0)
    cases = [hidden, rows["se"].isna(), clear & (rows["change"] < 0), clear & (rows["change"] > 0)]
    rows["verdict"] = np.select(cases, ["withheld", "unknown", "fell", "rose"], "unclear")
    order = [*USABLE, "unreliable", "not estimable"]
    pairs = zip(earlier_quality, now["quality"], strict=True)
    return rows.assign(
        quality=[max(pair, key=order.index) for pair in pairs],
        withheld=hidden,
        estimate=rows["after"],
    )


def without_withheld_changes(content: Content) -> Estimates:
    """The estimates to save: without the changes that are withheld for their earlier date."""
    given = content.given
    if not (is_update(content) and given.rule.withhold):
        return given
    hidden = [
        (level, area, indicator)
        for level in given.levels
        for indicator in given.indicators
        for area, is_hidden in changes(content, indicator, level)["withheld"].items()
        if is_hidden
    ]
    table = given.details["change"]
    kept = table[~pd.MultiIndex.from_frame(table[KEYS]).isin(hidden)].reset_index(drop=True)
    return replace(given, _details=given.details | {"change": kept})


def _earlier_quality(
    content: Content, now: pd.DataFrame, rows: pd.DataFrame, indicator: str
) -> np.ndarray:
    if now.empty:
        return np.array([], dtype=object)
    estimate, se = rows["before"].to_numpy(float), rows["before_se"].to_numpy(float)
    lower, upper = interval(estimate, se, content.kind(indicator))
    cv = se / np.where(estimate == 0, np.nan, abs(estimate))
    then = now.assign(estimate=estimate, se=se, cv=cv, lower=lower, upper=upper)
    return content.estimates.rule.grade(then, content.estimates.kinds)


def sentences(content: Content, indicator: str) -> list[str]:
    """The change in the whole country, and a count of the clear changes at the finest level."""
    found: list[str] = []
    words = content.words(indicator, content.area)
    for row in changes(content, indicator, NATIONAL).itertuples():
        if row.verdict in VERDICT_FILLS:
            unit = "update.points" if content.kind(indicator) == "rate" else "update.amount"
            amount = content.say(
                unit,
                change=content.difference(row.change, indicator),
                interval=_limits(content, row.lower, row.upper, indicator),
            )
            before, after = (content.value(value, indicator) for value in (row.before, row.after))
            found.append(
                blocks.finding(
                    content.say(f"update.national_{row.verdict}", **words),
                    content.say("update.national", before=before, after=after, amount=amount),
                )
            )
    verdicts = changes(content, indicator, content.area)["verdict"]
    counts = {verdict: int((verdicts == verdict).sum()) for verdict in VERDICT_FILLS}
    total = sum(counts.values())
    if total and total == counts["unclear"]:
        found.append(blocks.finding(content.say("update.counts_none", total=total, **words)))
    elif total:
        chance = round(SIGNIFICANCE * total)
        found.append(
            blocks.finding(
                content.say("update.counts", total=total, **counts, **words),
                content.say("update.counts_unclear", **counts) if counts["unclear"] else "",
                content.say("update.by_chance", count=chance) if chance else "",
            )
        )
    return found


def drift_warning(content: Content) -> list[str]:
    """A finding if the errors leave out local drift, even where there is no table of changes."""
    if not (omitted_drift(content.given) != 0)[content.given.table["se"].notna()].any():
        return []
    return [blocks.finding(content.say("update.narrow"), content.say("update.narrow_why"))]


def _limits(content: Content, lower: float, upper: float, indicator: str) -> str:
    if pd.isna(lower):
        return content.say("number.blank")
    low, high = (content.difference(limit, indicator) for limit in (lower, upper))
    return content.say("number.interval", lower=low, upper=high)


def _require_update(content: Content) -> None:
    if not is_update(content):
        raise SaekitError(
            "This section compares two dates, and these estimates have one. It needs the result "
            "of sae.espree; otherwise use the bulletin's notebook."
        )


def change(content: Content, indicator: str) -> Section:
    _require_update(content)
    short = [
        level
        for level in content.levels[::-1]
        if len(content.rows(indicator, level)) <= MOST_IN_OVERVIEW
    ]
    caution = blocks.callout(
        content.say("update.caution_heading"), content.say("update.caution"), _drift(content)
    )
    return Section(
        join(
            blocks.together(
                tag("h2", content.say("update.heading")),
                paragraph(content.say("update.about")),
                caution,
                _map(content, indicator),
            ),
            *(_table(content, indicator, level) for level in short[:1]),
        )
    )


def _drift(content: Content) -> str:
    """Whether the new survey's own figures contradict the update."""
    drift = content.estimates.details.get("drift")
    if drift is None:
        return ""
    verdicts = set(drift["verdict"])
    if "drift found" in verdicts:
        return content.say("update.drift")
    return content.say("update.no_drift") if "no drift found" in verdicts else ""


def change_table(content: Content, indicator: str, level: str) -> Section:
    _require_update(content)
    heading = tag("h2", content.say("update.table_heading", **content.words(indicator, level)))
    table = _table(content, indicator, level)
    folded = tag("details", tag("summary", content.say("table.show_all")), table, kind="sae-fold")
    return Section(join(heading, folded), tag("div", heading, table, kind="sae-page"))


def _table(content: Content, indicator: str, level: str) -> Markup:
    rows = changes(content, indicator, level)
    of = tables.Columns(content, rows, indicator, level)

    def dated(phrase: str, column: str) -> Column:
        cells = [content.value(value, indicator) for value in rows[column]]
        return Column(content.say(phrase), cells, number=True)

    limits = zip(rows["lower"], rows["upper"], strict=True)
    in_points = content.kind(indicator) == "rate"
    columns = [
        of.name(),
        dated("update.before", "before"),
        dated("update.after", "after"),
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
            [_verdict(content, verdict) for verdict in rows["verdict"]],
            tones=[
                "" if verdict in ("fell", "rose") else "sae-muted" for verdict in rows["verdict"]
            ],
        ),
        None if (rows["quality"] == "reliable").all() else of.grade(),
    ]
    caption = content.say("update.caption", **content.words(indicator, level))
    graded = content.say("update.graded") if columns[-1] else ""
    return join(blocks.table(columns, caption), blocks.note(content.say("update.bars"), graded))


def _verdict(content: Content, verdict: str) -> str:
    return content.say("quality.withheld" if verdict == "withheld" else f"update.{verdict}")


def _map(content: Content, indicator: str) -> Markup:
    if not content.mapped_levels:
        return NOTHING
    level = content.mapped_levels[0]
    base = base_map(
        content.estimates, content.boundaries, select(content.estimates, indicator, level)
    )
    verdicts = changes(content, indicator, level)["verdict"].reindex(base.codes).fillna("unknown")
    fills = {name: Fill(_verdict(content, name), color) for name, color in VERDICT_FILLS.items()}
    for name, pattern in (("withheld", "stripes"), ("unknown", "dots")):
        if (verdicts == name).any():
            fills[name] = Fill(_verdict(content, name), "#ffffff", pattern)
    title = content.say("update.caption", **content.words(indicator, level))
    layer = Choropleth(title, list(fills.values()), pd.Index(list(fills)).get_indexer(verdicts))

    width, height = sketches.fitted_size(base.coast.flat, 350, 330)
    sketch = sketches.Sketch(base.coast.flat, 350, height + 32)
    sketch.scale *= height / (height + 32) if width < 350 else 1
    sketches.paint(sketch, base.shapes.flat, layer.fills, layer.fill_of_area)
    sketch.draw((base.borders or base.coast).flat, "none", sketches.OUTLINE, 0.45)
    if base.shapes.on_earth:
        sketch.add_scale_bar(content.locale)
    alt = layer.describe(content.locale.level(level), content.locale)
    key = join(
        blocks.note(content.say("map.legend_note")), sketches.legend(layer.legend(content.locale))
    )
    row = blocks.side_by_side(
        tag("div", blocks.drawing(sketch.svg(), alt), kind="sae-double"), tag("div", key)
    )
    return tag("figure", tag("figcaption", title), row)
