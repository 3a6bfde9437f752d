"""The annex's table of validation: each check's verdict, in the report's language."""

from typing import Any

from saekit.core.grammar import capitalised
from saekit.core.messages import listing, warn
from saekit.core.phrases import phrase_name
from saekit.diagnostics._validate import findings_of
from saekit.diagnostics._verdicts import Finding
from saekit.reports import gate
from saekit.reports.sections import blocks
from saekit.reports.sections.blocks import Column, Section, paragraph, tag
from saekit.reports.sections.content import Content

VERDICT_TONES = {"fail": "sae-bad", "warn": "sae-warn", "pass": "sae-good", "skipped": "sae-muted"}
SMALLEST_P = 0.001
#: The decimals of a finding's figures, where three significant ones would claim too much.
DECIMALS = {"z": 1, "furthest": 1, "limit": 1, "kurtosis": 1}
DECIMALS |= dict.fromkeys(("value", "expected", "skewness", "moran_i", "kappa", "spearman"), 2)


def checks(content: Content) -> Section:
    order = list(VERDICT_TONES)
    findings = findings_of(content.validation)
    if (
        content.indicator(content.lead).line is None
        and findings["poverty line"].verdict == "skipped"
    ):
        del findings["poverty line"]  # it would only suggest that the report is about poverty
    found = sorted(findings.items(), key=lambda pair: order.index(pair[1].verdict))
    verdicts = [finding.verdict for _, finding in found]
    if failed := [check for check, finding in found if finding.verdict == "fail"]:
        warn(
            f"The estimates fail validation on {listing(failed)}. "
            "Read the annex before publishing.",
            code="failed_validation",
            count=len(failed),
        )
    columns = [
        Column(content.say("annex.check"), [_title(content, check) for check, _ in found]),
        Column(
            content.say("annex.verdict"),
            [content.say(f"annex.{verdict}") for verdict in verdicts],
            tones=[VERDICT_TONES[verdict] for verdict in verdicts],
        ),
        Column(content.say("annex.detail"), [worded(content, *pair) for pair in found]),
    ]
    counts = {verdict: verdicts.count(verdict) for verdict in order}
    is_partial = content.unscreened[0].withheld.any() and not content.given_validation
    return Section(
        blocks.together(
            tag("h2", content.say("annex.checks")),
            gate.reason_box(content),
            paragraph(
                content.say("annex.checks_about", **counts),
                content.say("annex.without_withheld") if is_partial else "",
            ),
            blocks.table(columns, content.say("annex.checks_caption")),
        )
    )


def _title(content: Content, check: str) -> str:
    key = f"check.{phrase_name(check)}"
    return content.say(key) if content.locale.has(key) else capitalised(check)


def worded(content: Content, check: str, finding: Finding) -> str:
    """A finding's sentence: by its cause if that has a phrase, and else by its verdict."""
    name, locale = phrase_name(check), content.locale
    endings = [f"{finding.code}_{finding.verdict}", finding.code, finding.verdict]
    values = _in_words(content, finding.values)
    for ending in endings:
        if text := locale.retold(f"finding.{name}_{ending}", values):
            is_weak = finding.verdict == "pass" and finding.values.get("weak")
            return f"{text} {content.say('finding.weak')}" if is_weak else text
    return content.say(f"finding.{finding.verdict}") if locale.is_translated else finding.detail


def _in_words(content: Content, values: dict[str, Any]) -> dict[str, Any]:
    """A finding's figures and codes, as the rest of the report prints them."""
    locale, indicator = content.locale, content.validation.indicator
    level = values.get("level", content.area)

    def name_of(code: str) -> str:
        return content.distinct_names(level).get(code, code)

    def shown(key: str, value: Any) -> Any:
        match key:
            case "estimate" | "direct" if indicator in content.estimates.indicators:
                return content.value(value, indicator)
            case "difference" | "size":
                return ("+" if value > 0 else "") + locale.number(100 * value, 1)
            case "p_value":
                sign = "<" if value < SMALLEST_P else "="
                return f"p\N{NO-BREAK SPACE}{sign}\N{NO-BREAK SPACE}" + locale.number(
                    max(value, SMALLEST_P), 3
                )
            case "line" | "other":
                is_column = isinstance(value, str)
                return (
                    content.say("finding.column", column=value)
                    if is_column
                    else locale.exact(value)
                )
            case "level":
                return locale.level(value)
            case "levels":
                return list(map(locale.level, value))
            case "indicators":
                return list(map(locale.indicator, value))
            case "area":
                return name_of(value)
            case "codes":
                return list(map(name_of, value))
        return locale.number(value, DECIMALS[key]) if key in DECIMALS else value

    return {key: shown(key, value) for key, value in values.items()}
