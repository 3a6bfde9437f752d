"""The ``within`` option: make codes that restart in every province unique."""

from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter

import numpy as np
import pandas as pd
import pyarrow as pa

from saekit.errors import SaekitError
from saekit.inputs.codes import code_text
from saekit.inputs.columns import as_list, find_column
from saekit.inputs.reading.conversion import categorical

Nesting = dict[str, list[str]]


def resolve_nesting(
    within: Mapping[str, str | Sequence[str]] | None, columns: Sequence[str], source: str
) -> Nesting:
    """Each restarting column with those it lies within, outermost first."""
    parents = {
        find_column(columns, child, source): [find_column(columns, p, source) for p in as_list(up)]
        for child, up in (within or {}).items()
    }
    try:
        order = list(TopologicalSorter(parents).static_order())
    except CycleError:
        raise SaekitError(
            f"within={dict(within or {})} puts a column within itself. Name the larger area for "
            "each, as in within={'municipality': 'province'}."
        ) from None
    return {child: parents[child] for child in order if parents.get(child)}


def with_parents(columns: Sequence[str], nesting: Nesting) -> list[str]:
    """The columns, and those that their codes are built from."""
    needed = dict.fromkeys(columns)
    for child in reversed(nesting):
        if child in needed:
            needed |= dict.fromkeys(nesting[child])
    return list(needed)


def nest_codes(frame: pd.DataFrame, nesting: Nesting) -> pd.DataFrame:
    """Write each restarting code after its parent's, as in ``01-003``."""
    frame = frame.copy(deep=False)
    for child, parents in nesting.items():
        if child in frame:
            for parent in reversed(parents):
                frame[child] = _join(frame[parent], frame[child])
    return frame


def _join(outer: pd.Series, inner: pd.Series) -> pd.Categorical:
    (outer_index, outer_codes), (inner_index, inner_codes) = map(_codes, (outer, inner))
    width = len(inner_codes)
    index, pairs = pd.factorize(outer_index * width + inner_index)
    parts = [(outer_codes[pair // width], inner_codes[pair % width]) for pair in pairs.tolist()]
    texts = ["-".join(part) if all(part) else None for part in parts]
    return categorical(index, pa.array(texts, pa.string()))


def _codes(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Positions in a list of codes whose first is the blank."""
    index, values = pd.factorize(column)
    return index + 1, ["", *map(code_text, values.tolist())]
