"""Scale a table of counts to new margins and leave its other interactions as they are.

A table is a column with one row per cell. Several tables are fitted at once, side by side.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from saekit.core.linalg import summing_matrix
from saekit.core.messages import SaekitError, counted, listing
from saekit.core.options import is_number

TOLERANCE = 1e-10
MAX_CYCLES = 2000
MAX_NEWTON_STEPS = 100
# Margins always overlap, if only in the grand total, so their normal equations are singular.
RIDGE = 1e-10
LARGEST_DENSE_SYSTEM = 500


@dataclass(frozen=True, eq=False)
class Margin:
    """One way of adding up a table: ``index`` gives the category of each cell.

    With ``score``, each count is multiplied by its cell's score before it is added.
    """

    name: str
    index: np.ndarray
    labels: Sequence[str]
    score: np.ndarray | None = None

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """Categories by cells, so that ``matrix @ table`` gives the margin's totals."""
        return summing_matrix(self.index, len(self.labels), self.score)


@dataclass(frozen=True)
class Fit:
    """Fitted tables, the iterations that changed them, and the largest relative miss."""

    tables: np.ndarray
    iterations: int
    error: float


def rake(
    seeds: np.ndarray,
    margins: Sequence[Margin],
    targets: Sequence[np.ndarray],
    *,
    tolerance: float = TOLERANCE,
    max_cycles: int = MAX_CYCLES,
) -> Fit:
    """Iterative proportional fitting (Deming and Stephan 1940).

    ``seeds`` is cells by tables, and each target is categories by tables. Either may have a
    single column, which then serves every table.
    """
    tables = _side_by_side(seeds, targets)
    for cycle in range(max_cycles + 1):
        misses = []
        for margin, target in zip(margins, targets, strict=True):
            current = margin.matrix @ tables
            _require_occupied(margin, current, target)
            ratio = np.divide(target, current, out=np.ones_like(current), where=current > 0)
            tables *= ratio[margin.index]
            misses.append(np.abs(ratio - 1).max(axis=1))
        error = max(float(miss.max()) for miss in misses)
        if error <= tolerance:
            return Fit(tables, cycle, error)
    raise _unreachable(margins, misses, counted(max_cycles, "cycle"))


def fit_loglinear(
    seeds: np.ndarray, margins: Sequence[Margin], targets: Sequence[np.ndarray]
) -> Fit:
    """The Poisson model log Y = log seed + X b with X'Y = targets, by Newton's method.

    The answer is `rake`'s wherever that applies, and margins may also carry scores.
    """
    tables = _side_by_side(seeds, targets)
    for margin, target in zip(margins, targets, strict=True):
        if margin.score is None:
            tables *= (target > 0)[margin.index]
    for margin, target in zip(margins, targets, strict=True):
        _require_occupied(margin, abs(margin.matrix) @ tables, np.abs(target))
    wanted = np.broadcast_to(np.vstack(targets), (sum(map(len, targets)), tables.shape[1]))
    steps, error = 0, 0.0
    for column in range(tables.shape[1]):
        tables[:, column], taken, miss = _newton(tables[:, column], margins, wanted[:, column])
        steps, error = max(steps, taken), max(error, miss)
    return Fit(tables, steps, error)


def raking_factors(
    seed: np.ndarray, fitted: np.ndarray, margins: Sequence[Margin], group: np.ndarray
) -> list[np.ndarray]:
    """The multiplier of each category, net of the growth of each ``group`` of cells.

    Many sets of multipliers give the same table. This is the one nearest to 1, which does not
    depend on the order of the margins. A category that was emptied has the multiplier 0.
    """
    alive = (fitted > 0) & (seed > 0)
    weight = np.where(alive, seed, 0.0)
    change = np.log(np.divide(fitted, seed, out=np.ones_like(fitted), where=alive))
    growth = np.bincount(group, weight * change) / np.maximum(np.bincount(group, weight), 1e-300)
    design = _stacked(margins)
    logs = _solve_normal(design, weight, design @ (weight * (change - growth[group])))
    factors = np.where(abs(design) @ weight > 0, np.exp(logs), 0.0)
    return np.split(factors, np.cumsum([len(margin.labels) for margin in margins])[:-1])


def _newton(
    table: np.ndarray, margins: Sequence[Margin], wanted: np.ndarray
) -> tuple[np.ndarray, int, float]:
    design = _stacked(margins)
    for step in range(MAX_NEWTON_STEPS):
        gap = wanted - design @ table
        miss = np.abs(gap) / np.maximum(abs(design) @ table, 1e-300)
        if miss.max() <= TOLERANCE:
            return table, step, float(miss.max())
        shift = design.T @ _solve_normal(design, table, gap)
        # The objective is convex, and a step that changes no cell more than e-fold lowers it.
        table = table * np.exp(shift / max(1.0, np.abs(shift[table > 0]).max()))
    ends = np.cumsum([len(margin.labels) for margin in margins])[:-1]
    raise _unreachable(margins, np.split(miss, ends), counted(MAX_NEWTON_STEPS, "step"))


def _solve_normal(design: sparse.csr_array, weight: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The shortest solution of (X W X') b = right, measured with a unit diagonal."""
    normal = design.multiply(weight) @ design.T
    diagonal = normal.diagonal()
    scale = np.divide(1, np.sqrt(diagonal), out=np.zeros_like(diagonal), where=diagonal > 0)
    scaled = sparse.diags_array(scale) @ normal @ sparse.diags_array(scale)
    scaled = scaled + RIDGE * sparse.eye_array(len(scale))
    if len(scale) <= LARGEST_DENSE_SYSTEM:
        return scale * np.linalg.solve(scaled.toarray(), scale * right)
    from scipy.sparse.linalg import spsolve  # slow to import

    return scale * spsolve(scaled.tocsc(), scale * right, permc_spec="COLAMD")


def _stacked(margins: Sequence[Margin]) -> sparse.csr_array:
    return sparse.vstack([margin.matrix for margin in margins], format="csr")


def _side_by_side(seeds: np.ndarray, targets: Sequence[np.ndarray]) -> np.ndarray:
    width = max(array.shape[1] for array in (seeds, *targets))
    return np.array(np.broadcast_to(seeds, (len(seeds), width)), dtype=float, order="C")


def _require_occupied(margin: Margin, current: np.ndarray, target: np.ndarray) -> None:
    empty = np.flatnonzero(((current <= 0) & (target > 0)).any(axis=1)).tolist()
    if empty:
        raise SaekitError(
            f"The margin '{margin.name}' has a positive total for "
            f"{listing(margin.labels[i] for i in empty)}, but every cell there is empty, either "
            "in the table or because another margin sets it to zero. Scaling cannot fill an "
            "empty cell: merge the category with a neighbour, or leave out that margin."
        )


def _unreachable(
    margins: Sequence[Margin], misses: Sequence[np.ndarray], effort: str
) -> SaekitError:
    margin, miss = max(zip(margins, misses, strict=True), key=lambda pair: pair[1].max())
    return SaekitError(
        f"The fit did not converge in {effort}. The margin '{margin.name}' is furthest from its "
        f"total, at '{margin.labels[int(miss.argmax())]}', by {100 * miss.max():.3g}%. Empty "
        "cells can make margins impossible to meet together: merge rare categories, or use "
        "fewer margins."
    )


def scaling(fitted: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """The factor that turns each seed into its fitted count; 0 for an empty cell."""
    return np.divide(fitted, seeds, out=np.zeros_like(fitted), where=seeds > 0)


def fill_empty_cells(counts: np.ndarray, fill_zeros: float) -> np.ndarray:
    """The counts, with the ``fill_zeros`` option in place of each zero."""
    if not (is_number(fill_zeros) and fill_zeros >= 0):
        raise SaekitError(f"fill_zeros must be 0 or a small positive count; it is {fill_zeros!r}.")
    return np.where(counts == 0, fill_zeros, counts)
