"""Copies of a result with a count added, counts taken out, or its levels respelt."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from saekit.core.columns import fold
from saekit.core.estimates import VALUES, Estimates, at_confidence, indicator_of, labels_of
from saekit.core.indicators import COUNTS
from saekit.core.intervals import CONFIDENCE, stated_arms
from saekit.core.release import QUALITIES
from saekit.core.withholding import without_rows


def with_count(estimates: Estimates, rate: str) -> Estimates:
    """Add a headcount's number of poor: the rate times the population, graded as the rate is."""
    own = indicator_of(estimates, rate)
    base = COUNTS[own.base]
    count = replace(own, name="_".join(filter(None, [base, own.variant])), base=base, kind="count")
    mine = (estimates._table["indicator"] == rate).to_numpy()
    rows, rules, draws = estimates._table[mine], estimates._intervals[mine], estimates._replicates
    people = rows["population"].to_numpy()
    scaled = {name: rows[name] * people for name in ("estimate", "se", "lower", "upper")}
    # A rate's own scale does not suit a count, so the count states the rate's arms.
    standard = at_confidence(estimates, CONFIDENCE)._table[mine]
    rules = rules.assign(scale="stated", ceiling=people, **stated_arms(standard))
    withheld = estimates.withheld.to_numpy()
    return replace(
        estimates,
        _table=pd.concat(
            [estimates._table, rows.assign(indicator=count.name, **scaled)], ignore_index=True
        ),
        _indicators=estimates._indicators | {count.name: count},
        _intervals=pd.concat([estimates._intervals, rules], ignore_index=True),
        _replicates=None if draws is None else np.vstack([draws, draws[mine] * people[:, None]]),
        _withheld=np.concatenate([withheld, withheld[mine]]),
    )


def without_counts(estimates: Estimates, levels: Iterable[str]) -> Estimates:
    """A copy in which these levels have no population, and no indicator that is a sum."""
    table = estimates.table
    at_level = table["level"].isin(list(levels))
    sums = [name for name, indicator in estimates._indicators.items() if indicator.summed]
    blank = (at_level & table["indicator"].isin(sums)).to_numpy()
    table.loc[at_level, "population"] = np.nan
    table.loc[blank, VALUES] = np.nan
    table.loc[blank, "quality"] = QUALITIES[-1]
    draws = estimates._replicates
    return replace(
        estimates,
        _table=table,
        _replicates=None if draws is None else np.where(blank[:, None], np.nan, draws),
        _details={
            name: without_rows(rows, table[blank]) if "indicator" in rows else rows
            for name, rows in estimates._details.items()
        },
        _withheld=estimates.withheld.to_numpy() & ~blank,
    )


def spelt_like(result: Estimates, levels: Iterable[str]) -> Estimates:
    """The result with its levels named as these are, where only letter case or spaces differ.

    One file's 'Province' is another's 'province', and results from both must still be compared.
    """
    spelling = {fold(level): level for level in levels}
    names = {own: new for own in result.levels if (new := spelling.get(fold(own), own)) != own}
    if not names:
        return result

    def renamed(table: pd.DataFrame) -> pd.DataFrame:
        return table.replace({"level": names})

    labels = {names.get(own, own): labels_of(own, result) for own in result.levels}
    return replace(
        result,
        _table=renamed(result._table),
        _area=names.get(result.area, result.area),
        _hierarchy=result.hierarchy.rename(columns=names),
        _details={name: renamed(table) for name, table in result.details.items()},
        _provenance=result.provenance | {"value_labels": labels},
    )
