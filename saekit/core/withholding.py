"""Which further values must go when some are withheld, or rest on a handful of households."""

from collections.abc import Collection, Iterator, Mapping
from itertools import permutations

import numpy as np
import pandas as pd

from saekit.core.codes import NATIONAL
from saekit.core.indicators import COUNTS, KEYS, Indicator


def with_secondary(
    hidden: np.ndarray,
    table: pd.DataFrame,
    hierarchy: pd.DataFrame,
    indicators: Mapping[str, Indicator],
) -> np.ndarray:
    """Hide more rows, until no hidden value is the only unknown of a sum.

    The least precise of the other parts goes, so that a province keeps its own figure if it can.
    """
    hidden, absent = hidden.copy(), table["estimate"].isna().to_numpy() & ~hidden
    doubt = table["cv"].fillna(np.inf).to_numpy()
    sums = list(_sums(table.reset_index(drop=True), hierarchy, indicators))
    while True:
        before = hidden.sum()
        for whole, parts in sums:
            rows = np.r_[whole, parts].astype(int)
            if hidden[rows].sum() == 1 and not absent[rows].any():
                shown = parts[~hidden[parts]]
                hidden[shown[doubt[shown].argmax()] if len(shown) else whole] = True
        if hidden.sum() == before:
            return hidden


def _sums(
    table: pd.DataFrame, hierarchy: pd.DataFrame, indicators: Mapping[str, Indicator]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each identity that a reader knows: the row of the whole, if any, and those of its parts."""
    rows = table[KEYS].assign(row=np.arange(len(table)))
    additive = rows[rows["indicator"].map(lambda name: indicators[name].additive)]
    wholes = additive.set_index(KEYS)["row"].to_dict()
    for level, above, parent in _nestings(hierarchy, table["level"].unique()):
        parts = additive[additive["level"] == level]
        parents = parts["area"].map(parent) if parent else np.full(len(parts), NATIONAL)
        for (code, name), members in parts.groupby([parents, "indicator"])["row"]:
            if (above, code, name) in wholes:
                yield np.array([wholes[above, code, name]]), members.to_numpy()
    # A mean and its total fix each other through the population, and shares add up to one.
    families = [
        [mean.name, total.name]
        for mean, total in permutations(indicators.values(), 2)
        if COUNTS.get(mean.base) == total.base and mean.variant == total.variant
    ]
    for base in ("share", "count"):
        families.append([name for name, each in indicators.items() if each.base == base])
    for names in families:
        if len(names) > 1:
            for _, members in rows[rows["indicator"].isin(names)].groupby(["level", "area"])["row"]:
                yield np.array([], dtype=int), members.to_numpy()


def _nestings(
    hierarchy: pd.DataFrame, levels: Collection[str]
) -> Iterator[tuple[str, str, dict[str, str]]]:
    """Each level with a level that it adds up to, and its groups' parents; the finest first."""
    pairs = [
        (len(links), links[above].nunique(), level, above, dict(links.to_numpy().tolist()))
        for level, above in permutations(hierarchy.columns, 2)
        if (links := hierarchy[[level, above]].drop_duplicates())[level].is_unique
    ]
    for *_, level, above, parent in sorted(pairs, key=lambda pair: (-pair[1], -pair[0])):
        yield level, above, parent
    yield from ((level, NATIONAL, {}) for level in levels if level != NATIONAL)


def without_rows(details: pd.DataFrame, hidden: pd.DataFrame) -> pd.DataFrame:
    """Leave out the rows of a detail table from which a hidden value could be worked out."""
    keys = [key for key in KEYS if key in details]
    # A synthetic estimate is the rate of its broad area, so those rates go with it.
    if hidden.empty or not {"area", "broad_area"} & set(details):
        return details
    rows = pd.MultiIndex.from_frame(details[keys])
    return details[~rows.isin(pd.MultiIndex.from_frame(hidden[keys]))].reset_index(drop=True)
