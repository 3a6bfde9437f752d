"""The dates of a series, and a table of areas with a row for each area and date."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saekit.core.codes import factorize
from saekit.core.columns import find_column, has_column
from saekit.core.messages import SaekitError, counted, listing, note, warn
from saekit.data.areas import AREAS

MOST_DATES = 120
# A gap this many times the shortest suggests codes, such as 202312 and then 202401.
LONG_GAP = 6
_YEAR_FIRST = re.compile(r"\d{4}(?!\d)")
_QUARTER, _MONTH = (
    re.compile(r"(\d{4})\W?[QqTt]([1-4])"),
    re.compile(r"(\d{4})[-/Mm](0?[1-9]|1[0-2])"),
)


@dataclass(frozen=True)
class Dates:
    """The dates in order, as text; and each one's distance from the first, in shortest gaps."""

    labels: np.ndarray
    steps: np.ndarray

    @classmethod
    def read(
        cls, frame: pd.DataFrame, time: str, source: str = AREAS
    ) -> tuple["Dates", np.ndarray]:
        """The dates of a column, and each row's position among them."""
        column = frame[find_column(frame.columns, time, source)]
        if pd.api.types.is_datetime64_any_dtype(column):
            column = column.dt.strftime("%Y-%m-%d")
        index, labels = factorize(pd.DataFrame({time: column}), time, source)
        if len(labels) > MOST_DATES:
            raise SaekitError(
                f"Column '{time}' of {source} has {len(labels):,} different dates; the limit is "
                f"{MOST_DATES}. Give time= the column of survey rounds, such as the year."
            )
        moments = _moments(labels, time)
        order = np.argsort(moments, kind="stable")
        labels, gaps = labels[order], np.diff(moments[order])
        if not gaps.all():
            twins = labels[np.flatnonzero(gaps == 0)[0] + np.arange(2)]
            raise SaekitError(
                f"In column '{time}', {listing(twins)} are one date. Write it one way."
            )
        steps = np.r_[0, np.cumsum(gaps / gaps.min(initial=np.inf))]
        if (long := np.flatnonzero(np.diff(steps) > LONG_GAP)).size:
            warn(
                f"In column '{time}', the gap between {listing(labels[long[0] : long[0] + 2])} is "
                f"{np.diff(steps)[long[0]]:.0f} times the shortest. If the dates are codes for "
                "months or quarters, write them as '2024-01' or '2024Q1'.",
                code="long_gap_in_dates",
                column=time,
            )
        return cls(labels, steps), np.argsort(order)[index]

    def lags(self) -> np.ndarray:
        """Rounds between each pair of dates. In a regular series, a skipped round counts."""
        rounds = np.round(self.steps)
        if np.abs(self.steps - rounds).max() > 0.1:
            rounds = np.arange(len(rounds))
        return np.abs(rounds[:, None] - rounds).astype(int)


def _moments(labels: np.ndarray, time: str) -> np.ndarray:
    """Each date as a number, in any unit."""
    numbers = pd.to_numeric(pd.Series(labels), errors="coerce").to_numpy(float)
    if np.isfinite(numbers).all():
        return numbers
    for pattern, parts in ((_QUARTER, 4), (_MONTH, 12)):
        found = [match for label in labels if (match := pattern.fullmatch(label))]
        if len(found) == len(labels):
            return np.array([int(match[1]) * parts + int(match[2]) for match in found], float)
    if not all(_YEAR_FIRST.match(label) for label in labels):
        raise SaekitError(
            f"The order of the dates in column '{time}' is not clear: {listing(labels)}. Write "
            "them as numbers, or with the year first, as in '2024Q1' or '2024-03'."
        )
    days = pd.to_datetime(pd.Series(labels), format="%Y-%m-%d", errors="coerce")
    if days.notna().all():
        months = (12 * days.dt.year + days.dt.month).to_numpy(float)
        return (
            months
            if len(set(months)) == len(months)
            else (days - days.min()).dt.days.to_numpy(float)
        )
    years = np.array([float(label[:4]) for label in labels])
    if len(set(years)) == len(years):  # such as 2019/20
        return years
    note(
        f"The dates were taken to be evenly spaced, in the order {listing(labels, 12)}.",
        code="dates_evenly_spaced",
        column=time,
    )
    return np.arange(len(labels), dtype=float)


@dataclass(frozen=True)
class Panel:
    """A table with every area at every date: date by date, with the areas in natural order."""

    frame: pd.DataFrame
    dates: Dates
    unknown: np.ndarray  # dates by areas: cells that had no row, and cannot be predicted

    @classmethod
    def read(
        cls, frame: pd.DataFrame, area: str, time: str, facts: Sequence[str], figures: Sequence[str]
    ) -> "Panel":
        """``facts`` are the columns that a prediction needs; ``figures`` come from the survey."""
        dates, date = Dates.read(frame, time)
        index, codes = factorize(frame, area, AREAS)
        row_of = np.full((len(dates.labels), len(codes)), -1)
        row_of[date, index] = np.arange(len(frame))
        if (repeated := row_of[date, index] != np.arange(len(frame))).any():
            first = np.flatnonzero(repeated)[0]
            raise SaekitError(
                f"There must be one row for each area and date in {AREAS}, but "
                f"{counted(repeated.sum(), 'row')} repeat a pair, such as '{codes[index[first]]}' "
                f"at {dates.labels[date[first]]}. Remove the repeats."
            )
        absent = row_of < 0
        whole = frame.take(np.where(absent, row_of.max(axis=0), row_of).ravel())
        whole = whole.reset_index(drop=True)
        if not absent.any():
            return cls(whole, dates, absent)

        name = find_column(frame.columns, time, AREAS)
        whole[name] = frame[name].array.take(np.repeat(row_of.max(axis=1), len(codes)))
        for column in {find_column(frame.columns, each, AREAS) for each in figures}:
            whole[column] = whole[column].mask(absent.ravel())
        columns = {find_column(frame.columns, each, AREAS) for each in facts} - {name}
        varying = sorted(each for each in columns if frame[each].groupby(index).nunique().max() > 1)
        areas = codes[absent.any(axis=0)]
        warn(
            f"In {AREAS}, {counted(len(areas), 'area')} ({listing(areas)}) lack a row at some "
            f"dates, {counted(absent.sum(), 'row')} in all. "
            + (
                f"Without {listing(varying)} there is no estimate for them at those dates, nor for "
                "the larger areas that hold them. Add the rows, with a blank response. "
                if varying
                else "They count as unsampled there. "
            )
            + "If areas were split, merged or renumbered, first give all dates the same areas.",
            code="dates_without_covariates" if varying else "dates_without_rows",
            count=len(areas),
        )
        return cls(whole, dates, absent & bool(varying))


def at_every_date(frame: pd.DataFrame, time: str, dates: Sequence[Any]) -> pd.DataFrame:
    """A table that has no column of dates serves for each of them."""
    if has_column(frame.columns, time):
        return frame
    repeated = frame.take(np.tile(np.arange(len(frame)), len(dates)))
    return repeated.assign(**{time: pd.Index(list(dates)).repeat(len(frame))})
