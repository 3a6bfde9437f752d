"""Which areas border on which, from boundaries or from the user's own list."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from saekit.core.codes import factorize, match_codes
from saekit.core.columns import find_column, has_column, numbers, value_labels
from saekit.core.messages import SaekitError, counted, listing, note, warn

# Digitised borders leave slivers. A gap under this share of a typical area's width is no gap.
GAP_TOLERANCE = 1e-3

Neighbours: TypeAlias = pd.DataFrame | Mapping[Any, Sequence[Any]]


def neighbour_matrix(
    codes: Sequence[str] | np.ndarray,
    *,
    area: str,
    boundaries: Any = None,
    neighbours: Neighbours | None = None,
    standardise: bool = True,
) -> sparse.csr_array:
    """A sparse matrix, in the order of ``codes``, whose row i marks the neighbours of area i.

    From ``boundaries``, areas are neighbours when they share an edge or a corner, and an island
    is paired with the nearest area. ``neighbours`` is instead a table of pairs (the area column,
    ``neighbour`` and optionally ``weight``) or ``{area: [neighbours]}``, and is used as given.
    With ``standardise``, each row that has a neighbour sums to one.
    """
    if (boundaries is None) == (neighbours is None):
        raise SaekitError(
            "Say which areas are neighbours with either boundaries= (a map from read_boundaries) "
            "or neighbours= (a table of pairs); one of them, not both."
        )
    labels = np.asarray(codes, dtype=object)
    if neighbours is None:
        matrix = _from_boundaries(boundaries, area, labels)
    else:
        matrix = _from_pairs(neighbours, area, labels)
    if standardise:
        totals = matrix.sum(axis=1)
        matrix = sparse.diags_array(1 / np.where(totals > 0, totals, 1)) @ matrix
    return sparse.csr_array(matrix)


def _positions(
    frame: pd.DataFrame, column: str, source: str, codes: np.ndarray, *, allow_unmatched: bool
) -> np.ndarray:
    index, labels = factorize(frame, column, source)
    return match_codes(
        labels,
        codes,
        column=column,
        source=source,
        reference_source="the table of areas",
        allow_unmatched=allow_unmatched,
        labels=value_labels(frame, column),
    )[index]


def _from_boundaries(boundaries: Any, area: str, codes: np.ndarray) -> sparse.csr_array:
    import shapely

    if not hasattr(boundaries, "crs"):
        raise SaekitError("boundaries= must be a map of the areas; read one with read_boundaries.")
    owner = _positions(boundaries, area, "the boundaries", codes, allow_unmatched=True)
    shapes = np.asarray(boundaries.geometry.array, dtype=object)
    drawn = (owner >= 0) & ~shapely.is_missing(shapes) & ~shapely.is_empty(shapes)
    owner, shapes = owner[drawn], shapes[drawn]
    absent = np.setdiff1d(np.arange(len(codes)), owner)
    if len(absent):
        raise SaekitError(
            f"The boundaries have no shape for {counted(len(absent), 'area')} of '{area}': "
            f"{listing(codes[absent])}. Add the shapes, or list the pairs with neighbours=."
        )
    if boundaries.crs is not None and boundaries.crs.is_geographic:
        # A degree of longitude shortens away from the equator, and nearness is about distance.
        _, south, _, north = shapely.total_bounds(shapes)
        squeeze = np.array([np.cos(np.radians((south + north) / 2)), 1])
        shapes = shapely.transform(shapes, lambda points: points * squeeze)

    tolerance = GAP_TOLERANCE * np.sqrt(np.median(shapely.area(shapes)))
    first, second = owner[shapely.STRtree(shapes).query(shapes, "dwithin", distance=tolerance)]
    first, second = first[first != second], second[first != second]
    islands = np.setdiff1d(np.arange(len(codes)), first) if len(codes) > 1 else first
    nearest = np.array([_nearest(island, owner, shapes, codes) for island in islands], dtype=int)
    if len(islands):
        pairs = [f"{codes[i]} with {codes[j]}" for i, j in zip(islands, nearest, strict=True)]
        note(
            f"The boundaries show {counted(len(islands), 'area')} touching no other. Each was "
            f"paired with the nearest area as its neighbour: {listing(pairs)}.",
            code="islands_paired",
            count=len(islands),
        )
    rows, columns = np.r_[first, islands, nearest], np.r_[second, nearest, islands]
    counts = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(codes),) * 2)
    return (counts > 0).astype(float)


def _nearest(island: int, owner: np.ndarray, shapes: np.ndarray, codes: np.ndarray) -> int:
    import shapely

    others = owner != island
    (_, found), distances = shapely.STRtree(shapes[others]).query_nearest(
        shapes[~others], return_distance=True
    )
    # Ties go to the lowest code, so that the order of the rows changes nothing.
    return int(min(owner[others][found[distances == distances.min()]], key=lambda i: codes[i]))


def _from_pairs(neighbours: Neighbours, area: str, codes: np.ndarray) -> sparse.csr_array:
    source = "the table of neighbours"
    if isinstance(neighbours, Mapping):
        table = pd.DataFrame({area: list(neighbours), "neighbour": list(neighbours.values())})
        table = table.explode("neighbour").dropna()
    elif isinstance(neighbours, pd.DataFrame):
        table = neighbours
    else:
        raise SaekitError(
            f"neighbours= must be a table with the columns '{area}' and 'neighbour', or a "
            "dictionary that gives each area's list of neighbours."
        )
    column = "area" if "area" in table and area not in table else area
    rows = _positions(table, column, source, codes, allow_unmatched=False)
    other = find_column(table.columns, "neighbor" if "neighbor" in table else "neighbour", source)
    columns = _positions(table, other, source, codes, allow_unmatched=False)
    faulty = (rows == columns) | pd.Series(rows * len(codes) + columns).duplicated().to_numpy()
    if faulty.any():
        raise SaekitError(
            f"In {source}, {counted(faulty.sum(), 'row')} repeat a pair or make an area its own "
            f"neighbour: see {listing(pd.unique(codes[rows[faulty]]))}. Remove those rows."
        )
    weights = np.ones(len(rows))
    if has_column(table.columns, "weight"):
        weights = numbers(table, "weight", source, sign="positive")
    alone = np.setdiff1d(np.arange(len(codes)), rows)
    if len(alone):
        warn(
            f"No neighbour is listed for {counted(len(alone), 'area')}: {listing(codes[alone])}. "
            "If each pair is listed once, list it the other way round too.",
            code="no_neighbours",
            count=len(alone),
        )
    return sparse.csr_array((weights, (rows, columns)), shape=(len(codes),) * 2)
