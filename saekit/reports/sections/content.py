"""The results as a report sees them: released rows, with names and number formats.

Which differences the errors support.

Two estimates from one model share their errors. With replicates the correlation is measured.
Without them the worst case is assumed, in which the errors add up: the familiar rule that two
intervals must not overlap.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from saekit.core.codes import NATIONAL
from saekit.core.estimates import KEYS, SUMMED, Estimates, with_count
from saekit.core.locale import Locale, decimals_for
from saekit.core.options import choose, is_number
from saekit.diagnostics._input_checks import line_of
from saekit.diagnostics._results import is_direct, origin, place_direct
from saekit.diagnostics._validate import Validation, validate
from saekit.plot._choropleth import Colors
from saekit.plot._names import Names, area_names, codes_of, levels_above, released_table
from saekit.plot._shapes import mappable_levels
from saekit.reports.sections.blocks import in_sentence, plural

USABLE = ("reliable", "caution")
TONES = {"caution": "sae-warn", "unreliable": "sae-bad"}
SIGNIFICANCE = 0.05


@dataclass(frozen=True, eq=False)
class Content:
    """Everything that the sections draw on. All figures pass through `rows`."""

    given: Estimates
    direct: Estimates | None
    boundaries: Any
    names: Names
    name: str | None
    locale: Locale
    lead: str
    map_colors: Colors
    given_validation: Validation | None = None
    reason_to_publish: str = ""
    _names_by_level: dict[str, pd.Series] = field(default_factory=dict)

    def say(self, key: str, /, **fields: object) -> str:
        """A phrase in the report's language."""
        return self.locale.say(key, **fields)

    @cached_property
    def estimates(self) -> Estimates:
        """The estimates as given, with the number of poor if it follows from the leading rate."""
        return with_number_of_poor(self.given, self.lead)

    @cached_property
    def validation(self) -> Validation:
        """The validation that was given, or else one of the estimates as they are released."""
        if self.given_validation is not None:
            return self.given_validation
        boundaries = self.boundaries if self.area in self.mapped_levels else None
        return validate(self.given, self.direct, boundaries=boundaries, indicator=self.lead)

    @property
    def failed(self) -> bool:
        """Whether the estimates fail a check of their validation."""
        return bool((self.validation.table["verdict"] == "fail").any())

    @property
    def area(self) -> str:
        """The finest level."""
        return self.estimates.area

    @cached_property
    def levels(self) -> list[str]:
        """The levels below the nation, finest first."""
        return [level for level in self.estimates.levels if level != NATIONAL]

    @cached_property
    def top_level(self) -> str | None:
        """The coarsest estimated level that nests the areas, if there is one."""
        above = levels_above(self.estimates, self.area)
        return next((level for level in above[::-1] if level in self.levels), None)

    @cached_property
    def mapped_levels(self) -> list[str]:
        """The levels that the boundaries can show, finest first."""
        return [] if self.boundaries is None else mappable_levels(self.estimates, self.boundaries)

    @cached_property
    def _released(self) -> pd.DataFrame:
        return released_table(self.estimates)

    def pick(self, indicator: str | None, level: str | None = None) -> tuple[str, str]:
        """A section's options, checked; by default the leading indicator at the finest level."""
        return (
            choose("indicator", indicator or self.lead, self.estimates.indicators),
            choose("level", level or self.area, self.estimates.levels),
        )

    def rows(self, indicator: str, level: str) -> pd.DataFrame:
        """Released rows by code, with each area's ``name`` and its ``position`` in the table."""
        table = self._released
        rows = table[(table["indicator"] == indicator) & (table["level"] == level)]
        rows = rows.reset_index(names="position").set_index("area")
        return rows.assign(name=self.area_names(level).reindex(rows.index))

    def area_names(self, level: str) -> pd.Series:
        """What to call each area of a level."""
        if level == NATIONAL:
            return pd.Series({NATIONAL: self.locale.level(NATIONAL)})
        if level not in self._names_by_level:
            found = area_names(self.estimates, self.names, level, name=self.name)
            if self.boundaries is not None and (found == found.index).all():
                found = area_names(self.estimates, self.boundaries, level)
            self._names_by_level[level] = found
        return self._names_by_level[level]

    @cached_property
    def name_table(self) -> pd.DataFrame | None:
        """Every level's codes and names, so that the data files call areas as the report does."""
        if self.names is None:
            return None
        levels = dict.fromkeys([*self.estimates.levels, *self.estimates.hierarchy.columns])
        named = (self.area_names(level).rename(f"{level}_name") for level in levels)
        tables = [
            names.rename_axis(level).reset_index()
            for level, names in zip(levels, named, strict=True)
        ]
        return pd.concat(tables, ignore_index=True)

    def parent_level(self, level: str) -> str | None:
        """The nearest level that nests this one, below the nation."""
        return next(iter(levels_above(self.estimates, level)), None)

    def parents(self, level: str, above: str) -> pd.Series:
        """The code at the level ``above`` of each area."""
        return self.estimates.hierarchy.drop_duplicates(level).set_index(level)[above]

    def direct_rows(self, indicator: str, level: str) -> pd.DataFrame:
        """The direct estimates by code, under the same release rule; it may have no rows."""
        if self.direct is None:
            return self.rows(indicator, level).iloc[:0]
        table = released_table(self.direct)
        rows = table[(table["indicator"] == indicator) & (table["level"] == level)]
        rule = replace(self.estimates.rule, min_population=None)  # a survey only estimates that
        rows = rows.assign(position=-1, quality=rule.grade(rows, self.direct.kinds))
        if rule.withhold:
            rows = rows[rows["quality"].isin(USABLE)]
        rows = rows.set_index("area")
        codes = codes_of(self.estimates, level)
        positions = place_direct(rows.index, codes, level, self.direct)
        spelling = zip(rows.index, positions, strict=True)
        return rows.rename(index={code: codes[at] for code, at in spelling if at >= 0})

    def has_other_line(self, indicator: str) -> bool:
        """Whether the direct estimates are known to count the poor by another poverty line."""
        if self.direct is None:
            return False
        ours, theirs = (line_of(each, indicator) for each in (self.estimates, self.direct))
        return is_number(ours) and is_number(theirs) and ours != theirs

    def national(self, indicator: str) -> pd.Series | None:
        """The country's row, from the direct estimates if the others have none; else None."""
        rows = self.rows(indicator, NATIONAL)
        if rows.empty and not self.has_other_line(indicator):
            rows = self.direct_rows(indicator, NATIONAL)
        rows = rows.dropna(subset="estimate")
        return None if rows.empty else rows.iloc[0]

    def kind(self, indicator: str) -> str:
        """Whether an indicator is a rate, an index, a count, a total or a value."""
        return self.estimates.kinds[indicator]

    def is_summed(self, indicator: str) -> bool:
        """Whether larger areas have larger values, so that comparing with the nation is idle."""
        return self.kind(indicator) in SUMMED

    def count_of(self, indicator: str) -> str | None:
        """The indicator that counts the people behind a rate, if there is one."""
        base, mark, line = indicator.partition("_")
        count = {"headcount": "poor", "share": "count"}.get(base, "") + mark + line
        return count if self.estimates.kinds.get(count) == "count" else None

    @cached_property
    def _decimals(self) -> dict[str, int]:
        """Set by the finest level that has a figure to show."""
        known = self._released.dropna(subset="estimate")
        decimals = {}
        for name, kind in self.estimates.kinds.items():
            rows = known[known["indicator"] == name]
            levels = (rows.loc[rows["level"] == each, "estimate"] for each in self.estimates.levels)
            decimals[name] = decimals_for(next((each for each in levels if each.any()), []), kind)
        return decimals

    def value(self, value: float, indicator: str) -> str:
        """A value, to the precision that this indicator has throughout the report."""
        return self.locale.value(value, self.kind(indicator), self._decimals[indicator])

    def interval(self, lower: float, upper: float, indicator: str) -> str:
        """Two limits, to the same precision."""
        return self.locale.interval(lower, upper, self.kind(indicator), self._decimals[indicator])

    def difference(self, value: float, indicator: str) -> str:
        """A change with its sign; for a rate, in percentage points."""
        scale = 100 if self.kind(indicator) == "rate" else 1
        text = self.locale.number(scale * value, self._decimals[indicator])
        return "+" + text if value > 0 and any(digit in text for digit in "123456789") else text

    def grade(self, row: Any) -> str:
        """A row's grade under the release rule, in words."""
        if row.withheld:
            return self.locale.quality("withheld")
        return (
            self.say("map.no_data") if pd.isna(row.estimate) else self.locale.quality(row.quality)
        )

    def omissions(self) -> str:
        """A sentence on what the errors leave out; empty if the estimator does not say."""
        omitted = str(self.estimates.provenance.get("se_omits") or "").rstrip(".")
        return omitted and self.say("reading.limits", omitted=in_sentence(omitted, self.locale))

    def words(self, indicator: str, level: str) -> dict[str, str]:
        """The fields that sentences about this indicator and level have in common."""
        return {
            "indicator": in_sentence(self.locale.indicator(indicator), self.locale),
            "Indicator": self.locale.indicator(indicator),
            "area": in_sentence(self.locale.level(level), self.locale),
            "areas": plural(level, self.locale),
        }


def is_poverty(indicator: str) -> bool:
    """Whether a higher value means a poorer area."""
    return indicator.partition("_")[0] in ("headcount", "gap", "severity")


def from_survey_alone(estimates: Estimates) -> bool:
    """Whether these are direct estimates, even if smoothed or benchmarked since."""
    return is_direct(estimates) or bool((estimates.table["method"] == "direct").all())


def with_number_of_poor(estimates: Estimates, rate: str) -> Estimates:
    """Add the rate times the population, graded and withheld as the rate is.

    That is exact only for a known population, which direct estimates do not have.
    """
    table, count = estimates.table, rate.replace("headcount", "poor", 1)
    mine = (table["indicator"] == rate).to_numpy()
    people = table.loc[mine, "population"]
    known = people.notna().all() and not from_survey_alone(estimates)
    # A headcount that was given in percent is a plain value, not a rate.
    is_headcount = rate.partition("_")[0] == "headcount" and estimates.kinds[rate] == "rate"
    if not is_headcount or count in estimates.indicators or not known:
        return estimates
    return with_count(estimates, rate)


def p_values(estimates: Estimates, rows: pd.DataFrame, other: pd.Series) -> np.ndarray:
    """Two-sided p-values for each row's difference from ``other``; NaN where errors are unknown.

    Rows carry their ``position`` in the table of estimates, or -1 if they come from elsewhere.
    """
    difference = rows["estimate"].to_numpy(float) - other["estimate"]
    own_df, other_df = _degrees_of_freedom(estimates, rows["position"], other["position"])
    df = np.minimum(own_df, other_df)
    # The halves of the two intervals that face each other.
    own_arm = np.where(difference > 0, rows["lower"], rows["upper"]) - rows["estimate"].to_numpy()
    other_arm = np.where(difference > 0, other["upper"], other["lower"]) - other["estimate"]
    se = (abs(own_arm) + abs(other_arm)) / special.stdtrit(df, 1 - SIGNIFICANCE / 2)

    replicates = estimates.replicates
    with np.errstate(all="ignore"):
        if replicates is not None and replicates.shape[1] > 2 and other["position"] >= 0:
            errors = replicates.to_numpy() - estimates.table[["estimate"]].to_numpy()
            own, others = errors[rows["position"]], errors[other["position"]]
            correlation = own @ others / np.sqrt((own**2).sum(axis=1) * (others @ others))
            a, b = rows["se"].to_numpy(float), other["se"]
            measured = np.sqrt(np.maximum(a**2 + b**2 - 2 * correlation * a * b, 0))
            known = np.isfinite(measured)
            se = np.where(known, measured, se)
            df = np.where(known, np.minimum(df, replicates.shape[1] - 1), df)
        drift = omitted_drift(estimates)
        others_drift = drift[other["position"]] if other["position"] >= 0 else 0
        se = np.sqrt(se**2 + drift[rows["position"]] + others_drift)
        # An area that is the whole of its parent differs from it only by rounding.
        same = np.isclose(difference, 0, atol=1e-9 * abs(other["estimate"]))
        p = 2 * special.stdtr(df, -abs(difference) / se)
    return np.where(same & np.isfinite(se), 1.0, p)


def omitted_drift(estimates: Estimates) -> np.ndarray:
    """For each row of an update, the variance of local drift that its ``se`` leaves out.

    Without it, a fall in the national rate would seem a proven fall in every area. It is NaN where
    the survey could not measure it, and 0 for estimates that are not an update.
    """
    table, parts = estimates.table, estimates.details.get("variance")
    # The size of the se cannot tell whether it has the drift, because benchmarking widens it too.
    if parts is None or "drift" not in parts or origin(estimates).get("options", {}).get("drift"):
        return np.zeros(len(table))
    return table.merge(parts[[*KEYS, "drift"]], how="left", on=KEYS)["drift"].to_numpy(float)


def _degrees_of_freedom(
    estimates: Estimates, positions: pd.Series, other: int
) -> tuple[np.ndarray, float]:
    """Direct estimates from a few clusters have heavy tails; all others count as normal."""
    df = np.full(len(estimates.table), np.inf)
    design = estimates.details.get("design")
    if design is not None and "df" in design:
        table = estimates.table.merge(design[[*KEYS, "df"]], how="left", on=KEYS)
        stated = table["df"].to_numpy(dtype=float, na_value=np.nan)
        df = np.where((stated > 0) & (table["method"] == "direct"), stated, np.inf)
    return df[positions], df[other] if other >= 0 else np.inf


def standing(estimates: Estimates, rows: pd.DataFrame, reference: pd.Series) -> pd.Series:
    """1 for areas clearly above the reference, -1 below, 0 unclear, NaN without an error.

    Among hundreds of areas some would pass a 5% test by chance, so the share of false claims is
    held to 5% by the rule of Benjamini and Hochberg (1995).
    """
    p = p_values(estimates, rows, reference)
    ordered = np.sort(p[np.isfinite(p)])
    passing = ordered[ordered <= SIGNIFICANCE * np.arange(1, len(ordered) + 1) / len(ordered)]
    clear = p <= passing.max(initial=-1)
    sign = np.sign(rows["estimate"] - reference["estimate"])
    return sign.where(clear, 0).where(np.isfinite(p))


def apart_from(estimates: Estimates, rows: pd.DataFrame, chosen: pd.Series) -> pd.Series:
    """Which rows clearly differ from one that was picked for being the highest or the lowest.

    Picking an extreme is a search among all pairs, so each pair has its share of the 5%.
    """
    pairs = max(len(rows) * (len(rows) - 1) / 2, 1)
    return pd.Series(p_values(estimates, rows, chosen) <= SIGNIFICANCE / pairs, index=rows.index)
