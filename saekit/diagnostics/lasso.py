"""The group lasso, as a way to choose terms that are then refitted without a penalty."""

from typing import Any

import numpy as np

from saekit.diagnostics.regression_data import (
    Regression,
    least_squares,
    mean_and_error,
    parts_of,
    standardised,
)
from saekit.diagnostics.term_tests import REDUNDANT
from saekit.inputs.formula import INTERCEPT

_PENALTIES = np.geomspace(1.001, 1e-3, 60)  # as shares of the least that keeps every term out
_MOST_STEPS = 5_000


def group_lasso(
    gram: np.ndarray, moments: np.ndarray, group: np.ndarray, penalties: np.ndarray
) -> np.ndarray:
    """Minimise ``b'Gb/2 - m'b + penalty * sum(sqrt(size) * |b_group|)``; a column per penalty.

    Accelerated proximal gradient steps, restarted whenever they turn uphill.
    """
    member = (group == np.arange(group.max() + 1)[:, None]).astype(float)
    step = 1 / np.linalg.eigvalsh(gram)[-1]
    limits = step * np.sqrt(member.sum(axis=1))[:, None] * penalties
    beta = ahead = np.zeros((len(moments), len(penalties)))
    run = np.zeros(len(penalties))
    for _ in range(_MOST_STEPS):
        free = ahead - step * (gram @ ahead - moments[:, None])
        lengths = np.sqrt(member @ free**2)
        new = free * (1 - limits / np.maximum(lengths, limits))[group]
        if np.abs(new - ahead).max() <= 1e-9 * np.abs(moments).max():
            return new
        run = np.where(((ahead - new) * (new - beta)).sum(axis=0) > 0, 0, run + 1)
        beta, ahead = new, new + run / (run + 3) * (new - beta)
    return beta


class _Path:
    """The terms that the lasso picks from some of the rows, at each penalty."""

    def __init__(self, data: Regression, x: np.ndarray, kept: set[str], rows: np.ndarray) -> None:
        self.kept, self.parts = kept, parts_of(data.design.formula)
        roots = np.sqrt(data.weights[rows] / data.weights[rows].sum())
        both = np.column_stack([x[rows], data.y[rows]]) * roots[:, None]
        fixed = both[:, data.columns({INTERCEPT, *kept})]
        both = both - fixed @ np.linalg.lstsq(fixed, both, rcond=None)[0]
        # With orthonormal blocks neither units nor the reference category affect the choice.
        blocks = {}
        for term in self.parts:
            basis, lengths, _ = np.linalg.svd(both[:, data.columns({term})], full_matrices=False)
            if (lengths > 1e-6).any():
                blocks[term] = basis[:, lengths > 1e-6]
        self.terms = list(blocks)
        sizes = np.array([block.shape[1] for block in blocks.values()], dtype=int)
        self.group = np.arange(len(blocks)).repeat(sizes)
        z = np.column_stack([np.empty((len(both), 0)), *blocks.values()])
        self.gram, self.moments = z.T @ z, both[:, -1] @ z
        self.largest = np.sqrt(np.bincount(self.group, self.moments**2) / sizes).max(initial=0)

    def models(self, penalties: np.ndarray) -> list[frozenset[str]]:
        if not self.largest:
            return [frozenset(self.kept)] * len(penalties)
        beta = group_lasso(self.gram, self.moments, self.group, penalties)
        active = [{self.terms[g] for g in self.group[column != 0]} for column in beta.T]
        return [frozenset(self.kept.union(on, *(self.parts[t] for t in on))) for on in active]


def lasso_path(data: Regression, kept: set[str], folds: np.ndarray) -> list[dict[str, Any]]:
    """Each model on the path with its cross-validated error, and whether it is the choice.

    The choice is the first whose error is within one standard error of the least.
    """
    x = standardised(data.x, data.weights)
    whole = _Path(data, x, kept, np.ones(len(x), dtype=bool))
    penalties = whole.largest * _PENALTIES
    squares = np.empty((len(penalties), len(x)))
    for fold in np.unique(folds):
        out = folds == fold
        errors: dict[frozenset[str], np.ndarray] = {}
        for row, terms in zip(squares, _Path(data, x, kept, ~out).models(penalties), strict=True):
            if terms not in errors:
                used = x[:, data.columns({INTERCEPT, *terms})]
                beta = least_squares(used, data.y, data.weights * ~out)
                errors[terms] = data.y[out] - used[out] @ beta
            row[out] = errors[terms] ** 2
    means = np.average(squares, axis=1, weights=data.weights)

    models = whole.models(penalties)
    steps: list[tuple[frozenset[str], int]] = []
    for terms in dict.fromkeys(models):
        used = x[:, data.columns({INTERCEPT, *terms})]
        least = np.linalg.eigvalsh((used.T * data.weights) @ used)[0] / data.weights.sum()
        if not steps or (used.shape[1] < len(x) and least > REDUNDANT):
            at = min((i for i, each in enumerate(models) if each == terms), key=means.__getitem__)
            steps.append((terms, at))
    best = min((at for _, at in steps), key=means.__getitem__)
    gaps = [
        mean_and_error(squares[at] - squares[best], data.weights, data.units) for _, at in steps
    ]
    chosen = next(i for i, (gap, error) in enumerate(gaps) if gap <= error)
    return [
        {
            "terms": terms,
            "penalty": penalties[at],
            "cv_rmse": means[at] ** 0.5,
            "chosen": i == chosen,
        }
        for i, (terms, at) in enumerate(steps)
    ]
