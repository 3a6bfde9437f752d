"""Reading the figures that estimates are benchmarked to, in any of the forms users have them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saekit.core.codes import NATIONAL, match_codes, unique_codes
from saekit.core.columns import as_list, has_column, numbers, value_labels
from saekit.core.estimates import (
    COLUMNS,
    Estimates,
    indicator_of,
    labels_of,
    partner_of,
)
from saekit.core.indicators import RANGES, SUMMED
from saekit.core.messages import SaekitError, counted, listing, note, warn
from saekit.core.options import choose, is_number
from saekit.core.origin import Origin, in_terms_of
from saekit.data.tables import as_frame

SOURCE = "the targets"


@dataclass(frozen=True)
class Targets:
    """For each indicator, a table of ``estimate`` and ``se`` indexed by the codes of one level."""

    level: str
    figures: dict[str, pd.DataFrame]
    labels: dict[Any, str]  # the value labels of the targets' codes
    estimates_labels: dict[str, str]
    are_direct: bool

    @property
    def have_errors(self) -> bool:
        return all(table["se"].notna().any() for table in self.figures.values())

    def for_groups(self, indicator: str, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The targets (NaN where there is none) and their errors (0), in the order of ``codes``."""
        table = self.figures[indicator]
        at = self._positions(table, codes)
        target, se = np.full(len(codes), np.nan), np.zeros(len(codes))
        target[at], se[at] = table["estimate"], table["se"].fillna(0)
        if np.isnan(target).all():
            raise SaekitError(f"Every target for '{indicator}' is blank. Fill them in.")
        if (absent := np.isnan(target)).any():
            warn(
                f"There is no target for '{indicator}' in {counted(absent.sum(), 'area')} of "
                f"'{self.level}' ({listing(codes[absent])}). They were left as they are.",
                code="no_target",
                indicator=indicator,
                count=int(absent.sum()),
                level=self.level,
            )
        return target, se

    def samples(self, indicator: str, codes: np.ndarray) -> np.ndarray:
        """The sampled rows behind each target that is the survey's own figure; else infinity."""
        sizes, table = np.full(len(codes), np.inf), self.figures[indicator]
        if self.are_direct:
            known = table["n"].astype(float).where(table["estimate"].notna())
            sizes[self._positions(table, codes)] = known.fillna(np.inf)
        return sizes

    def _positions(self, table: pd.DataFrame, codes: np.ndarray) -> np.ndarray:
        return match_codes(
            table.index,
            codes,
            column=self.level,
            source=SOURCE,
            reference_source="the estimates",
            labels=self.labels,
            reference_labels=self.estimates_labels,
        )


def follower_of(estimates: Estimates, name: str) -> str | None:
    """What must move with an indicator: a rate's count, a mean's total, or the reverse."""
    own = indicator_of(estimates, name)
    for other in (indicator_of(estimates, each) for each in estimates.indicators):
        if {own.base, other.base} == {"mean", "total"} and own.variant == other.variant:
            return other.name
    return partner_of(estimates, name)


def read_targets(
    estimates: Estimates,
    targets: Any,
    level: str | None,
    indicators: str | Sequence[str] | None,
    areas: pd.DataFrame | None,
) -> Targets:
    """Settle the level and the indicators, and check the figures."""
    asked = [choose("indicators", name, estimates.indicators) for name in as_list(indicators)]
    if isinstance(targets, Estimates):
        targets = in_terms_of(targets, estimates)
        level, figures = _from_estimates(estimates, targets, level)
    else:
        level, figures = _from_table(estimates, targets, level, asked, areas)
    if level == estimates.area:
        raise SaekitError(f"Benchmark to a level above '{level}', such as a region or the nation.")
    for name in asked:
        if name not in figures:
            raise SaekitError(f"There is no target for '{name}', only for {listing(figures)}.")
        if not indicator_of(estimates, name).additive:
            raise SaekitError(f"'{name}' cannot be added up over areas, so not benchmarked either.")
    names = asked or [name for name in estimates.indicators if name in figures]
    names = [name for name in names if indicator_of(estimates, name).additive]
    for name in list(names):
        if estimates.kinds[name] in SUMMED and follower_of(estimates, name) in names:
            names.remove(name)
            note(
                f"'{name}' follows the benchmarked '{follower_of(estimates, name)}', not a target.",
                code="follows_benchmarked",
                indicator=name,
            )
    if not names:
        raise SaekitError(
            f"The targets have none of the estimates' indicators ({listing(estimates.indicators)})"
            " that can be added up over areas. Give the targets the same names."
        )
    for name in names:
        _check_figures(name, estimates.kinds[name], level, figures[name])
    labels = labels_of(level, targets) if isinstance(targets, Estimates) else {}
    if isinstance(targets, pd.DataFrame):
        labels = value_labels(targets, level)
    chosen = {name: figures[name] for name in names}
    are_direct = isinstance(targets, Estimates) and Origin.of(targets).traits.direct
    return Targets(level, chosen, labels, labels_of(level, estimates), are_direct)


def _levels_above(estimates: Estimates, areas: pd.DataFrame | None) -> list[str]:
    known = [*estimates.hierarchy.columns, *([] if areas is None else areas.columns)]
    return [str(name) for name in dict.fromkeys(known) if name != estimates.area]


def _from_estimates(
    estimates: Estimates, targets: Estimates, level: str | None
) -> tuple[str, dict[str, pd.DataFrame]]:
    if level is None:
        finer = estimates.area in targets.levels
        level = NATIONAL if finer else targets.area
    choose("level", level, targets.levels)
    lines = [Origin.of(result).option("poverty_line") for result in (estimates, targets)]
    if None not in lines and lines[0] != lines[1]:
        warn(
            f"The estimates use the poverty line {lines[0]!r} and the targets {lines[1]!r}. "
            "Check that they are the same line.",
            code="other_line_in_targets",
        )
    return level, {name: targets.select(name, level) for name in targets.indicators}


def _from_table(
    estimates: Estimates,
    targets: Any,
    level: str | None,
    asked: list[str],
    areas: pd.DataFrame | None,
) -> tuple[str, dict[str, pd.DataFrame]]:
    if is_number(targets):
        if level not in (None, NATIONAL):
            raise SaekitError(f"One number is a national target. Give one for each '{level}'.")
        table = pd.DataFrame({"target": [targets]})
    elif isinstance(targets, Mapping | pd.Series):
        if level is None:
            raise SaekitError('Say what the targets\' codes are, such as level="region".')
        table = pd.DataFrame(list(targets.items()), columns=[level, "target"])
    else:
        table = as_frame(targets)
    if level is None:
        found = [name for name in _levels_above(estimates, areas) if has_column(table, name)]
        found = [name for name in found if name not in (*estimates.indicators, *COLUMNS, "target")]
        level = found[0] if len(found) == 1 else NATIONAL
    if level == NATIONAL and len(table) != 1:
        raise SaekitError(
            f"The targets have {counted(len(table), 'row')}. Name the column of their codes with "
            "level=, or give one row for the nation."
        )
    codes = [NATIONAL] if level == NATIONAL else unique_codes(table, level, SOURCE)

    columns = {name: name for name in estimates.indicators if has_column(table, name)}
    plain = next((name for name in ("target", "estimate") if has_column(table, name)), None)
    if plain is not None and not columns:
        only = [name for name in estimates.indicators if estimates.kinds[name] not in SUMMED]
        candidates = _as_the_table_says(table, asked or only or estimates.indicators)
        if len(candidates) > 1:
            raise SaekitError(
                f"Say which one of {listing(candidates, 12)} the target is for, with indicators=."
            )
        columns = {candidates[0]: plain}
    se: Any = np.nan
    if has_column(table, "se"):
        if len(columns) > 1:
            raise SaekitError(
                "One column 'se' cannot serve several indicators. Take one at a time."
            )
        se = numbers(table, "se", SOURCE, allow_missing=True, sign="non-negative")
    return level, {
        name: pd.DataFrame(
            {"estimate": numbers(table, column, SOURCE, allow_missing=True), "se": se}, index=codes
        )
        for name, column in columns.items()
    }


def _as_the_table_says(table: pd.DataFrame, candidates: list[str]) -> list[str]:
    """Rows taken from a table of estimates say which indicator they are of."""
    if "indicator" not in table:
        return candidates
    named = table["indicator"].unique().tolist()
    if len(named) == 1 and named[0] in candidates:
        return named
    if len(candidates) == 1:
        warn(
            f"By their column 'indicator' the targets are for {listing(named)}, but they were "
            f"applied to '{candidates[0]}'. Check that they measure the same thing.",
            code="other_indicator_in_targets",
            indicator=candidates[0],
        )
    return candidates


def _check_figures(name: str, kind: str, level: str, figures: pd.DataFrame) -> None:
    low, high = RANGES[kind]
    outside = (figures["estimate"] < low) | (figures["estimate"] > high)
    if outside.any():
        raise SaekitError(
            f"The target for '{name}' lies outside {low:g} to {high:g} in "
            f"{listing(figures.index[outside])}. Write percentages as fractions."
        )
    if "quality" in figures:
        weak = (figures["quality"] != "reliable") & figures["estimate"].notna()
        if weak.any():
            warn(
                f"The target for '{name}' is not graded reliable in {counted(weak.sum(), 'area')} "
                f"of '{level}' ({listing(figures.index[weak])}), so benchmarking adds noise "
                "there. A higher level is safer.",
                code="weak_target",
                indicator=name,
                count=int(weak.sum()),
                level=level,
            )
