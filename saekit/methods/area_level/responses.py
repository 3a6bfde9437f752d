"""Reading several responses for one model: an indicator at several dates, or several indicators."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from saekit.core.codes import match_codes
from saekit.core.columns import as_list
from saekit.core.estimates import Estimates
from saekit.core.fingerprints import fingerprint
from saekit.core.formula import Formula, redundant_columns
from saekit.core.messages import SaekitError, listing, note, warn
from saekit.data.areas import AREAS, AreaTable, areas_frame, read_areas
from saekit.methods.area_level.correlations import between_indicators, by_lag
from saekit.methods.area_level.dates import Dates, Panel, at_every_date
from saekit.methods.area_level.table import (
    DirectValues,
    check_direct,
    check_fit_is_possible,
    covariate_matrix,
    read_direct,
)

Directs: TypeAlias = Estimates | Mapping[Any, Estimates] | None
Where: TypeAlias = tuple[str | None, Any, str | None]  # the area, the levels and the population
Columns: TypeAlias = Mapping[str, Any]
Correlation: TypeAlias = float | str | Sequence[float] | Sequence[Sequence[float]]

# Between two dates, an area that grows this much more than the typical one may be other land.
SUSPECT_GROWTH = 1.75


@dataclass(frozen=True)
class Responses:
    """A table and direct values for each response, and the design of all of them together."""

    tables: list[AreaTable]
    values: list[DirectValues]
    x: np.ndarray  # areas by responses by coefficients
    names: list[str]
    correlation: np.ndarray  # of the sampling errors: one matrix, or one for each area
    unknown: np.ndarray  # areas by responses: cells that cannot be predicted
    dates: Dates | None = None

    def own_design(self, at: int) -> np.ndarray:
        """One response's covariates, as far as its own sampled areas can carry them."""
        x, used = self.x[:, at], self.values[at].sampled
        x = np.delete(x, list(redundant_columns(x[used])), axis=1)
        return x[:, : max(1, used.sum() - 2)]


def read_responses(
    formulas: Sequence[Formula],
    areas: Any,
    where: Where,
    direct: Directs,
    columns: Columns,
    time: str | None,
    correlation: Correlation | None,
) -> Responses:
    """Read the dates if there is a ``time``, and otherwise the indicators."""
    if time is None:
        return _read_indicators(formulas, areas, where, direct, columns, correlation)
    if len(formulas) > 1:
        raise SaekitError("Model several dates or several indicators, not both. Give one formula.")
    columns = columns_of(columns, 0, 1)
    return _read_series(formulas[0], areas, where, direct, columns, time, correlation)


def _read_series(
    formula: Formula,
    areas: Any,
    where: Where,
    direct: Directs,
    columns: Columns,
    time: str,
    correlation: Correlation | None,
) -> Responses:
    """One indicator at each date."""
    if direct is not None and not (isinstance(direct, Mapping) and direct):
        raise SaekitError(
            "With time=, give the direct estimates of each date, as in "
            "direct={2020: first, 2025: second}."
        )
    rounds = {date: check_direct(each) for date, each in (direct or {}).items()}
    area = where[0] or next((each.area for each in rounds.values()), None)
    frame = areas_frame(areas, area)
    assert area is not None
    named = [column for option, column in columns.items() if column and option != "kind"]
    panel = Panel.read(
        at_every_date(frame, time, list(rounds)) if rounds else frame,
        area,
        time,
        [*formula.columns, *as_list(where[2])],
        [] if rounds else [formula.response, *named],
    )
    dates, (count, size) = panel.dates, panel.unknown.shape
    rows = [slice(at * size, (at + 1) * size) for at in range(count)]
    tables = [read_areas(panel.frame.iloc[each], area, *where[1:]) for each in rows]
    _check_same_land(tables, dates)
    cells = [f"{code} at {date}" for date in dates.labels for code in tables[0].codes]
    whole = replace(tables[0], codes=np.array(cells, dtype=object), frame=panel.frame)

    if rounds:
        values = _read_rounds(formula.response, tables, rounds, dates, time, columns)
    else:
        together = read_direct(whole, formula.response, None, **columns)
        values = [_part(together, each) for each in rows]
    values = [
        replace(each, indicator=each.indicator.at(date))
        for each, date in zip(values, dates.labels, strict=True)
    ]
    x, names = _with_date_intercepts(*covariate_matrix(whole, formula), dates, values, time)
    check_fit_is_possible(x, names, np.concatenate([each.sampled for each in values]), 3)
    x = x.reshape(count, size, -1).swapaxes(0, 1)
    return Responses(tables, values, x, names, by_lag(correlation, dates), panel.unknown.T, dates)


def _part(values: DirectValues, rows: slice) -> DirectValues:
    found = {each.name: getattr(values, each.name) for each in fields(values)}
    parts: dict[str, Any] = {n: v[rows] for n, v in found.items() if isinstance(v, np.ndarray)}
    return replace(values, **parts)


def _read_rounds(
    response: str,
    tables: list[AreaTable],
    rounds: Mapping[Any, Estimates],
    dates: Dates,
    time: str,
    columns: Columns,
) -> list[DirectValues]:
    given, order = Dates.read(pd.DataFrame({time: list(rounds)}), time)
    places = match_codes(
        given.labels[order], dates.labels, column=time, source="direct=", reference_source=AREAS
    )
    if len({fingerprint(each.table) for each in rounds.values()}) < len(rounds):
        raise SaekitError("direct= has the same estimates at two dates. Give each date its own.")
    found = {
        at: read_direct(tables[at], response, each, **columns)
        for at, each in zip(places, rounds.values(), strict=True)
    }
    last = found[max(found)]
    if len({(each.kind, each.indicator.base) for each in found.values()}) > 1:
        raise SaekitError(
            f"'{response}' is not the same kind of figure at every date: it is a {last.kind} at "
            f"{dates.labels[max(found)]}, but not at all the others. Code the outcome in the "
            "same way in every round."
        )
    blank = np.full(len(last.estimate), np.nan)
    no_survey = replace(
        last,
        estimate=blank,
        variance=blank,
        n=np.zeros(len(blank)),
        exact=~np.isnan(blank),
        source=None,
    )
    return [found.get(at, no_survey) for at in range(len(tables))]


def _check_same_land(tables: list[AreaTable], dates: Dates) -> None:
    for earlier, later, date in zip(tables, tables[1:], dates.labels[1:], strict=False):
        if not earlier.hierarchy.equals(later.hierarchy):
            moved = (earlier.hierarchy != later.hierarchy).any(axis=1).to_numpy()
            raise SaekitError(
                f"At {date}, {later.some(moved)} moved to another larger area, whose figures "
                "would not compare over time. Use the latest date's grouping for all dates."
            )
        if earlier.population is not None and later.population is not None:
            growth = np.log1p(later.population) - np.log1p(earlier.population)
            if (odd := np.abs(growth - np.median(growth)) > np.log(SUSPECT_GROWTH)).any():
                warn(
                    f"The population of {later.some(odd)} jumps at {date}. If they were split, "
                    "merged or renumbered, their changes mean nothing: a code must stand for the "
                    "same land at every date.",
                    code="population_jumps",
                    count=int(odd.sum()),
                    date=date,
                )


def _with_date_intercepts(
    x: np.ndarray, names: list[str], dates: Dates, values: list[DirectValues], time: str
) -> tuple[np.ndarray, list[str]]:
    """Give each date a level of its own, unless the formula says how the level moves."""
    count = len(dates.labels)
    dummies = np.repeat(np.eye(count), len(x) // count, axis=0)
    ones, known = np.ones((len(x), 1)), x.shape[1] - len(redundant_columns(x))

    def adds(columns: np.ndarray) -> int:
        both = np.column_stack([x, columns])
        return both.shape[1] - len(redundant_columns(both)) - known

    first, unsurveyed = 1 - adds(ones), [not each.sampled.any() for each in values]
    if adds(dummies) < count - first:
        if adds(dummies):
            note(
                "The formula says how the level of all areas moves over time, so the dates got no "
                "intercepts of their own. If the country departs from that path, all areas are "
                f"wrong together; C({time}) in its place avoids that.",
                code="trend_from_formula",
                column=time,
            )
        added = np.zeros(count, dtype=bool)
    else:
        added = np.arange(count) >= first
    if any(unsurveyed):
        lacking = listing(dates.labels[unsurveyed])
        if added.any() or not adds(dummies):
            raise SaekitError(
                f"No area has a direct estimate at {lacking}, so the level there is unknown. Leave "
                f"that date out, or assume a straight trend by adding {time}, as a number, to the "
                "formula."
            )
        warn(
            f"No area has a direct estimate at {lacking}. The figures there follow the formula's "
            "trend, and their errors leave out any departure of the whole country from it.",
            code="date_without_survey",
            dates=list(dates.labels[unsurveyed]),
        )
    new = [f"{time}[{label}]" for label in dates.labels[added]]
    return np.column_stack([x, dummies[:, added]]), [*names, *new]


def _read_indicators(
    formulas: Sequence[Formula],
    areas: Any,
    where: Where,
    direct: Directs,
    columns: Columns,
    correlation: Correlation | None,
) -> Responses:
    """Several indicators, each with its own formula."""
    responses = [formula.response for formula in formulas]
    if len(set(responses)) < len(responses):
        raise SaekitError(
            f"Each formula needs its own response, but they are {listing(responses)}."
        )
    sources = _sources(responses, direct)
    area = where[0] or next((each.area for each, _ in sources if each is not None), None)
    table = read_areas(areas, area, *where[1:])
    values, blocks, names = [], [], []
    for at, (formula, (source, name)) in enumerate(zip(formulas, sources, strict=True)):
        read = read_direct(table, name, source, **columns_of(columns, at, len(formulas)))
        values.append(replace(read, indicator=replace(read.indicator, name=formula.response)))
        x, terms = covariate_matrix(table, formula)
        check_fit_is_possible(x, terms, read.sampled, 3)
        blocks.append(x[:, None, :] * (np.arange(len(formulas)) == at)[:, None])
        names += [f"{formula.response}: {term}" for term in terms]
    unknown = np.zeros((len(table.codes), len(formulas)), dtype=bool)
    one_survey = direct if isinstance(direct, Estimates) else None
    between = between_indicators(correlation, table, values, one_survey)
    return Responses([table] * len(values), values, np.dstack(blocks), names, between, unknown)


def _sources(responses: list[str], direct: Directs) -> list[tuple[Estimates | None, str]]:
    """Each response's direct estimates, and its name in them."""
    if not isinstance(direct, Mapping):
        return [(None if direct is None else check_direct(direct), name) for name in responses]
    if set(direct) != set(responses):
        raise SaekitError(
            f"direct= must give estimates for each response, {listing(responses)}; its keys are "
            f"{listing(direct)}."
        )
    found = [check_direct(direct[name]) for name in responses]
    return [
        (each, each.indicators[0] if len(each.indicators) == 1 else name)
        for each, name in zip(found, responses, strict=True)
    ]


def columns_of(columns: Columns, at: int, count: int) -> dict[str, Any]:
    """One formula's entry of each option. Sample sizes and kinds may serve for all."""
    own = dict(columns)
    for option, given in columns.items():
        if isinstance(given, list | tuple) or (
            given and count > 1 and option in ("variance", "se")
        ):
            if len(listed := as_list(given)) != count:
                raise SaekitError(f"{option}= needs one entry for each formula, so {count} in all.")
            own[option] = listed[at]
    return own
