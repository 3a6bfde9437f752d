"""The estimates for data portals: SDMX-CSV, and a description of the plain CSV file."""

import json
import re

import numpy as np
import pandas as pd

from saekit.core.estimates import Detail, detail
from saekit.core.origin import Origin
from saekit.plot._names import named_table
from saekit.reports.data_release import defused
from saekit.reports.rendering.document import Settings
from saekit.reports.sections.content import Content

DATAFLOW = "SAEKIT:DF_SMALL_AREA(1.0)"
_UNITS = {"rate": "FRACTION", "count": "NUMBER", "index": "INDEX"}
_YEAR = r"(?<!\d)[12]\d{3}(?!\d)"
_PERIOD = re.compile(rf"{_YEAR}(-Q[1-4]|-S[12]|-(0[1-9]|1[0-2])(-[0-3]\d)?)?")


def sdmx_text(content: Content, stamp: str) -> str:
    """An SDMX-CSV 2 data message, with a row for each row of the table."""
    estimates, locale = content.given, content.locale
    table = named_table(estimates, content.name_table, None, locale)
    indicator, dates = table["indicator"], _dates(content)
    units = {
        name: _UNITS.get(kind) or (locale.about.unit if name == content.lead else "")
        for name, kind in estimates.kinds.items()
    }
    status = np.select(
        [estimates.withheld, table["estimate"].isna(), table["quality"] == "unreliable"],
        ["Q", "O", "U"],
        "A" if Origin.of(estimates).traits.direct else "E",
    )
    columns = {
        "STRUCTURE": "dataflow",
        "STRUCTURE_ID": DATAFLOW,
        # Merging would keep an earlier value of an attribute that is now left out.
        "ACTION": "R",
        "GEO_LEVEL": table["level"],
        "REF_AREA": table["area"],
        "INDICATOR": indicator,
        "TIME_PERIOD": indicator.map({name: time_period(date) for name, date in dates.items()}),
        "OBS_VALUE": table["estimate"],
        "OBS_STATUS": status,
        "UNIT_MEASURE": indicator.map(units),
        "STD_ERROR": table["se"],
        "LOWER_BOUND": table["lower"],
        "UPPER_BOUND": table["upper"],
        "CONFIDENCE_LEVEL": estimates.rule.confidence,
        "RELIABILITY": table["quality"].str.upper().str.replace(" ", "_"),
        "REF_AREA_NAME": table.get("name", ""),
        "INDICATOR_NAME": indicator.map({name: locale.indicator(name) for name in units}),
        "TIME_DETAIL": indicator.map(dates),
        "DATA_SOURCE": "; ".join(locale.about.sources),
        "COMMENT_TS": np.where(indicator == content.lead, locale.about.definition, ""),
        "COMMENT_OBS": stamp,
    }
    message = pd.DataFrame(columns)
    if (message["TIME_PERIOD"] == "").any():  # a dimension may be absent, but never blank
        del message["TIME_PERIOD"]
    return defused(message).to_csv(index=False, lineterminator="\r\n", na_rep="NaN")


def _dates(content: Content) -> dict[str, str]:
    """Each indicator's period. Those of a time series have their own."""
    dates = dict.fromkeys(content.given.indicators, content.locale.about.period)
    changes = detail(content.given, Detail.CHANGE)
    if changes is not None and "before_indicator" in changes:
        for names, when in (("before_indicator", "before_date"), ("indicator", "after_date")):
            dates |= dict(zip(changes[names], map(str, changes[when]), strict=True))
    return dates


def time_period(period: str) -> str:
    """A period in SDMX's own notation: as typed if it is in it, or else its first year."""
    # In "2011-12" a survey office means two years, not December.
    is_two_years = re.fullmatch(r"\d{4}-\d\d", period) and int(period[5:]) == int(period[2:4]) + 1
    if _PERIOD.fullmatch(period) and not is_two_years:
        return period
    return next(iter(re.findall(_YEAR, period)), "")


def metadata_text(content: Content, settings: Settings, stamp: str, csv_name: str) -> str:
    """What the figures of a CSV file are, in the W3C's vocabulary for CSV on the Web."""
    about = content.locale.about
    entries = {
        "dc:title": settings.title,
        "dc:publisher": settings.office,
        "dc:temporal": about.period,
        "dc:source": list(about.sources),
        "dc:description": about.definition,
        "dc:license": about.licence,
        "dc:bibliographicCitation": about.citation,
        "dcat:contactPoint": about.contact,
        "rdfs:comment": [
            *filter(None, [stamp, settings.notice]),
            *(content.say("about.entry", label=k, text=v) for k, v in content.locale.imprint()),
        ],
    }
    context = ["http://www.w3.org/ns/csvw", {"@language": content.locale.language}]
    stated = {name: value for name, value in entries.items() if value}
    return json.dumps(
        {"@context": context, "url": csv_name, **stated}, ensure_ascii=False, indent=2
    )
