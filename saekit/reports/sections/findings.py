"""Key findings: sentences computed from the results, claiming only what the errors support."""

import pandas as pd
from markupsafe import Markup

from saekit.reports.sections import blocks
from saekit.reports.sections.blocks import in_sentence, rounded, several
from saekit.reports.sections.content import USABLE, Content, apart_from, standing

MOST_NAMED = 3


def headline_card(content: Content, row: pd.Series, indicator: str) -> Markup:
    """One area's estimate in large type, with its interval and any warning."""
    label = content.locale.indicator(indicator)
    if pd.isna(row["estimate"]):
        return blocks.card(content.say("number.blank"), label, content.grade(row))
    value = content.value(row["estimate"], indicator)
    limits = content.interval(row["lower"], row["upper"], indicator)
    if content.kind(indicator) == "count":
        value = rounded(row["estimate"], content.locale)
        if pd.notna(row["lower"]):
            lower, upper = (rounded(row[limit], content.locale) for limit in ("lower", "upper"))
            limits = content.say("number.interval", lower=lower, upper=upper)
    details = [content.say("findings.interval", interval=limits)] if pd.notna(row["se"]) else []
    if row["quality"] != "reliable":
        details.append(content.grade(row))
    return blocks.card(value, label, " · ".join(details))


def cards(content: Content, indicator: str) -> Markup:
    """The country's figures, and how many areas have an estimate fit to use."""
    shown = []
    for name in filter(None, [indicator, content.count_of(indicator)]):
        if (national := content.national(name)) is not None:
            shown.append(headline_card(content, national, name))
    rows = content.rows(indicator, content.area)
    if content.levels:
        words = content.words(indicator, content.area)
        reliable = int((rows["quality"] == "reliable").sum())
        detail = content.say("findings.card_reliable", count=reliable)
        shown.append(
            blocks.card(
                content.locale.number(rows["estimate"].notna().sum()),
                content.say("findings.card_areas", **words),
                detail if rows["se"].notna().any() else "",
            )
        )
    return blocks.side_by_side(*shown)


def sentences(content: Content, indicator: str) -> list[str]:
    """The findings, from the whole country down to the finest level."""
    found = [_national(content, indicator)]
    if content.levels:
        if content.top_level:
            found.append(_spread(content, indicator, content.top_level))
        found += [
            _spread(content, indicator, content.area),
            _against_nation(content, indicator, content.area),
            _concentration(content, indicator),
            _reliability(content, indicator),
        ]
    return [sentence for sentence in found if sentence]


def with_interval(content: Content, row: pd.Series, indicator: str) -> str:
    """A value as a sentence quotes it: never without its uncertainty."""
    value = content.value(row["estimate"], indicator)
    if pd.isna(row["se"]):
        return value
    interval = content.interval(row["lower"], row["upper"], indicator)
    if row["quality"] == "reliable":
        return content.say("findings.value", value=value, interval=interval)
    grade = in_sentence(content.grade(row), content.locale)
    return content.say("findings.value_graded", value=value, interval=interval, grade=grade)


def _national(content: Content, indicator: str) -> str:
    row = content.national(indicator)
    if row is None:
        return ""
    key = "findings.national" if row["position"] >= 0 else "findings.national_direct"
    words = content.words(indicator, content.area)
    return blocks.finding(content.say(key, value=with_interval(content, row, indicator), **words))


def _named(content: Content, level: str, code: str) -> str:
    """An area's name, with its parent's where the name is only a code or is shared."""
    names = content.area_names(level)
    if names[code] == code:
        word = in_sentence(content.locale.level(level), content.locale)
        return content.say("findings.unnamed", area=word, code=code)
    if (names == names[code]).sum() == 1:
        return names[code]
    above = content.parent_level(level)
    where = content.area_names(above)[content.parents(level, above)[code]] if above else code
    return content.say("findings.namesake", name=names[code], where=where)


def _spread(content: Content, indicator: str, level: str) -> str:
    every = content.rows(indicator, level)
    words = content.words(indicator, level)
    known = every.dropna(subset="estimate")
    if len(known) > 1 and known["se"].isna().all():
        low, high = (content.value(v, indicator) for v in known["estimate"].agg(["min", "max"]))
        return content.say("findings.spread_no_errors", low=low, high=high, **words)
    rows = known[known["quality"].isin(USABLE)]
    if len(rows) < 2:
        return ""
    lowest, highest = rows["estimate"].idxmin(), rows["estimate"].idxmax()
    spread = content.say(
        "findings.spread" if len(rows) == len(every) else "findings.spread_usable",
        count=len(rows),
        low=with_interval(content, rows.loc[lowest], indicator),
        lowest=_named(content, level, lowest),
        high=with_interval(content, rows.loc[highest], indicator),
        highest=_named(content, level, highest),
        **words,
    )
    apart = apart_from(content.estimates, known, known.loc[highest])
    if not apart[lowest]:
        # The extremes are often the noisiest areas, and say nothing of the others.
        sides = set(_standings(content, indicator, level)) - {0}
        if len(sides) == 1:
            return spread
        verdict = "findings.spread_clear" if sides else "findings.spread_unclear"
    elif apart.drop(highest).all() and len(known) == len(every) == len(rows):
        verdict = "findings.spread_clear_top"
    else:
        verdict = "findings.spread_clear"
    claim = content.say(verdict, highest=_named(content, level, highest), **words)
    return blocks.finding(claim, spread)


def _standings(content: Content, indicator: str, level: str) -> pd.Series:
    """The `standing` against the nation of each area that can be compared with it."""
    national = content.national(indicator)
    if national is None or content.is_summed(indicator):
        return pd.Series(dtype=float)
    return standing(content.estimates, content.rows(indicator, level), national).dropna()


def _against_nation(content: Content, indicator: str, level: str) -> str:
    side = _standings(content, indicator, level)
    if len(side) < 2:
        return ""
    counts = {"above": int((side > 0).sum()), "below": int((side < 0).sum())}
    words = content.words(indicator, level)
    if not any(counts.values()):
        return content.say("findings.against_nation_none", total=len(side), **words)
    return blocks.finding(
        content.say("findings.above_nation", total=len(side), **counts, **words),
        content.say("findings.below_nation", unclear=int((side == 0).sum()), **counts),
    )


def _concentration(content: Content, indicator: str) -> str:
    """Where most of the poor live, which need not be where the rate is highest."""
    count = content.count_of(indicator)
    if count is None:
        return ""
    rows, national = content.rows(count, content.area), content.national(count)
    if national is None or national["estimate"] <= 0 or len(rows) < 3 * MOST_NAMED:
        return ""
    running = rows["estimate"].dropna().sort_values(ascending=False).cumsum()
    needed = int((running < national["estimate"] / 2).sum()) + 1
    if needed > len(running) or running.iloc[needed - 1] > 0.55 * national["estimate"]:
        return ""
    words = content.words(count, content.area)
    claim = content.say("findings.half", count=needed, total=len(rows), **words)
    largest = running.index[:MOST_NAMED]
    if rows["withheld"].any() or not rows.loc[largest, "quality"].isin(USABLE).all():
        return blocks.finding(claim)
    names = several([_named(content, content.area, code) for code in largest], content.locale)
    return blocks.finding(claim, content.say("findings.largest", names=names))


def _reliability(content: Content, indicator: str) -> str:
    rows, detail = content.rows(indicator, content.area), reliability_sentence(content, indicator)
    usable = rows["quality"].isin(USABLE)
    if not usable.any() or (rows["quality"] == "reliable").all():
        return blocks.finding(detail)
    key = "all_usable" if usable.all() else "most_usable" if usable.mean() > 0.5 else "few_usable"
    return blocks.finding(content.say(f"findings.{key}"), detail)


def reliability_sentence(content: Content, indicator: str) -> str:
    """How the finest level's estimates fare under the release rule."""
    rows = content.rows(indicator, content.area)
    if rows["se"].isna().all() and not rows["withheld"].any():
        return content.say("findings.no_errors")
    grades = rows["quality"].where(rows["estimate"].notna(), "absent")
    counts = grades.where(~rows["withheld"], "withheld").str.replace(" ", "_").value_counts()
    order = ("reliable", "caution", "unreliable", "not_estimable", "withheld", "absent")
    parts = [
        content.say(f"findings.graded_{grade}", count=counts[grade])
        for grade in order
        if grade in counts
    ]
    words = content.words(indicator, content.area)
    listed = several(parts, content.locale)
    return content.say("findings.reliability", total=len(rows), grades=listed, **words)
