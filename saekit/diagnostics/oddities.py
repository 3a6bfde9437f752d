"""Area means that do not go with the rest of what is known about the area.

Influence alone cannot screen a whole country, because every town is far from its villages. But a
town is far from them on all covariates at once, whereas a coding error moves just one.
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

FEWEST_AREAS = 30
AREAS_PER_PREDICTOR = 4
SMALLEST_GROUP = 5
# The 90th percentile of a normal's absolute value. Unlike the median it widens with heavy tails.
_NORMAL_90 = 1.645

_CATEGORY = re.compile(r"\[[^\]]*\]")


@dataclass(frozen=True)
class Surprises:
    """Robust Z scores by area: for each design column, and the largest of each term.

    ``shifts`` is how far the unexpected part of each term moves the area's linear predictor.
    """

    columns: np.ndarray
    terms: pd.DataFrame
    shifts: pd.DataFrame


def surprises(x: np.ndarray, beta: pd.Series, group: np.ndarray, people: np.ndarray) -> Surprises:
    """Predict each term's area means from the other terms', and scale what is left."""
    term_of = np.array([_CATEGORY.sub("", str(name)) for name in beta.index])
    columns = np.full(x.shape, np.nan)
    if len(x) < FEWEST_AREAS:
        return Surprises(columns, pd.DataFrame(), pd.DataFrame())
    even, terms, shifts = _evened(x), {}, {}
    for term in dict.fromkeys(term_of.tolist()):
        mine = term_of == term
        # An interaction would repeat the error of its main effect, and so explain it away.
        unrelated = [not set(other.split(":")) & set(term.split(":")) for other in term_of]
        basis = _basis(even[:, unrelated])
        own = x[:, mine]
        if "[" in str(beta.index[mine][0]) and ":" not in term:
            own = np.column_stack([own, np.clip(1 - own.sum(axis=1), 0, 1)])  # the reference
        room = np.maximum(1 - (basis**2).sum(axis=1), 0.05)[:, None]
        left = _residuals(_evened(own), basis, group) / np.sqrt(room)
        left = _levelled(left, people)
        scale = np.quantile(np.abs(left), 0.9, axis=0) / _NORMAL_90
        z = left / np.where(scale > 1e-6, scale, np.inf)
        columns[:, mine] = z[:, : mine.sum()]
        terms[term] = np.abs(z).max(axis=1)
        shifts[term] = (_residuals(x[:, mine], basis, group) / room) @ beta[mine].to_numpy()
    return Surprises(columns, pd.DataFrame(terms), pd.DataFrame(shifts))


def _evened(x: np.ndarray) -> np.ndarray:
    """Each column standardised, on a scale where it is roughly symmetric."""
    even = np.empty_like(x)
    for j, column in enumerate(x.T):
        # Rounding can leave the mean of a column of zeros just below zero.
        column = np.where(np.abs(column) < 1e-6 * np.abs(column).max(), 0.0, column)
        if column.min() >= 0 and column.max() <= 1 + 1e-6:
            column = np.arcsin(np.sqrt(column.clip(max=1)))
        elif column.min() >= 0 and column.max() > 0:
            scales = column, np.sqrt(column), np.log(column + 0.1 * np.median(column[column > 0]))
            column = min(scales, key=_lopsidedness)
        even[:, j] = (column - column.mean()) / (column.std() or 1.0)
    return even


def _levelled(left: np.ndarray, people: np.ndarray) -> np.ndarray:
    """Allow for means that scatter more in small areas, by a power of the population."""
    if not (people > 0).all() or not np.ptp(people):
        return left
    size = np.log(people) - np.log(people).mean()
    spread = np.abs(left).clip(*np.quantile(np.abs(left), [0.2, 0.95], axis=0))
    power = size @ np.log(spread + 1e-12) / (size @ size)
    return left / np.exp(np.outer(size, power.clip(-0.5, 0)))


def _lopsidedness(values: np.ndarray) -> float:
    low, middle, high = np.quantile(values, [0.05, 0.5, 0.95])
    return abs(high + low - 2 * middle) / (high - low) if high > low else 0.0


def _basis(predictors: np.ndarray) -> np.ndarray:
    """Orthonormal columns: a constant, the leading components, and a bend in the first."""
    parts = [np.ones(len(predictors))]
    if predictors.any():
        components, sizes, _ = np.linalg.svd(predictors, full_matrices=False)
        kept = components[:, sizes > 1e-8 * sizes[0]][:, : len(predictors) // AREAS_PER_PREDICTOR]
        parts += [*kept.T, len(kept) * kept[:, 0] ** 2]
    basis, sizes, _ = np.linalg.svd(np.column_stack(parts), full_matrices=False)
    return basis[:, sizes > 1e-8 * sizes[0]]


def _residuals(values: np.ndarray, basis: np.ndarray, group: np.ndarray) -> np.ndarray:
    """What the predictors leave, less what is usual in the area's group."""
    left = values - basis @ (basis.T @ values)
    usual = pd.DataFrame(left).groupby(group).transform("median").to_numpy()
    return left - usual * (np.bincount(group)[group] >= SMALLEST_GROUP)[:, None]
