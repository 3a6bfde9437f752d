"""Sharing survey weights among areas so that each meets its controls (Schirm and Zaslavsky 1997).

A *pair* is a survey row and an area that may borrow it. The pair's weight is proportional to
``exp(beta_area' x_row)``, and Newton's method finds the betas that minimise a convex function
whose gradient is the gap to the controls.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from saekit.inputs.sample_design import Floats, Ints
from saekit.models.design_variance import by_group, quotient

MAX_STEPS = 60
# Makes the Hessian invertible when controls are collinear, or all betas can shift together.
RIDGE = 1e-12


class Unreachable(Exception):
    """The controls cannot be met; ``area`` and ``control`` are the furthest off."""

    def __init__(self, area: int, control: int) -> None:
        super().__init__("the control totals cannot be met")
        self.area, self.control = area, control


@dataclass(frozen=True, eq=False)
class Solution:
    weights: Floats  # of each pair
    reached: Floats
    beta: Floats
    steps: int
    gap: float
    newton_step: Callable[[Floats], Floats] | None


@dataclass(frozen=True, eq=False)
class _Block:
    """Rows that the same areas may borrow, so that their pairs form a dense matrix."""

    rows: Ints
    areas: Ints
    x: Floats
    pairs: Ints  # areas by rows: positions among all the pairs


class Allocation:
    """Weights for the pairs ``(row, area)``, sorted by row, that meet each area's totals of ``x``.

    With ``shared``, each row's pairs add up to its weight. Without, each area is raked alone.
    The first column of ``x`` is ones and the others are standardised.
    """

    def __init__(self, x: Floats, row: Ints, area: Ints, *, shared: bool) -> None:
        self.shared, self.size = shared, len(row)
        starts = np.searchsorted(row, np.arange(len(x)))
        alike: dict[bytes, list[int]] = {}
        for index, areas in enumerate(np.split(area, starts[1:])):
            alike.setdefault(areas.tobytes(), []).append(index)
        self.blocks = []
        for key, rows in alike.items():
            areas = np.frombuffer(key, dtype=area.dtype)
            pairs = starts[rows] + np.arange(len(areas))[:, None]
            self.blocks.append(_Block(np.array(rows), areas, x[rows], pairs))

    def solve(
        self, weights: Floats, totals: Floats, tolerance: float, start: Solution | None = None
    ) -> Solution:
        """Meet ``totals`` (areas by controls). A nearby ``start`` lends its betas and Hessian."""
        scale = np.where(totals[:, :1] > 0, totals[:, :1], 1)
        beta = self._first_guess(weights, totals) if start is None else start.beta
        newton_step = None if start is None else start.newton_step
        shares, reached, objective = self._evaluate(beta, weights, totals)
        previous = np.inf
        for steps in range(MAX_STEPS):
            gaps = np.abs(totals - reached) / scale
            if gaps.max() < tolerance:
                paired = np.empty(self.size)
                for block, share in zip(self.blocks, shares, strict=True):
                    paired[block.pairs] = share
                return Solution(paired, reached, beta, steps, float(gaps.max()), newton_step)
            if newton_step is None or start is None or gaps.max() > 0.8 * previous:
                newton_step = self._factorise(shares, np.broadcast_to(scale, totals.shape))
            previous = gaps.max()
            step = newton_step((totals - reached).ravel()).reshape(totals.shape)
            # Far from the solution a full step could overflow; a shorter one keeps its direction.
            step *= min(1.0, 10 / np.abs(step).max())
            for length in 0.5 ** np.arange(25):
                trial = self._evaluate(beta + length * step, weights, totals)
                if trial[2] <= objective + 1e-13 * (abs(objective) + scale.sum()):
                    break
            else:
                break
            beta, (shares, reached, objective) = beta + length * step, trial
        area = int(gaps.max(axis=1).argmax())
        raise Unreachable(area, int(gaps[area, 1:].argmax()) + 1 if gaps.shape[1] > 1 else 0)

    def _first_guess(self, weights: Floats, totals: Floats) -> Floats:
        """Intercepts that give each area about its size."""
        offered = np.zeros(len(totals))
        for block in self.blocks:
            offered[block.areas] += weights[block.rows].sum()
        beta, active = np.zeros_like(totals), (totals[:, 0] > 0) & (offered > 0)
        beta[active, 0] = np.log(totals[active, 0] / offered[active])
        return beta

    def _evaluate(
        self, beta: Floats, weights: Floats, totals: Floats
    ) -> tuple[list[Floats], Floats, float]:
        """Each block's weights, the totals that they reach, and the function to minimise."""
        shares, reached, objective = [], np.zeros_like(totals), -float((beta * totals).sum())
        for block in self.blocks:
            score, own = beta[block.areas] @ block.x.T, weights[block.rows]
            if self.shared:
                top = score.max(axis=0)
                odds = np.exp(score - top)
                sums = odds.sum(axis=0)
                shares.append(odds * (own / sums))
                objective += own @ (top + np.log(sums))
            else:
                shares.append(own * np.exp(np.minimum(score, 300)))
                objective += shares[-1].sum()
            reached[block.areas] += shares[-1] @ block.x
        return shares, reached, objective

    def _factorise(self, shares: list[Floats], scale: Floats) -> Callable[[Floats], Floats]:
        """A function that applies the inverse of the Hessian."""
        places = np.arange(scale.size).reshape(scale.shape)
        parts: list[tuple[Any, Any, Any]] = [(RIDGE * scale, places, places)]
        for block, share in zip(self.blocks, shares, strict=True):
            mine, weighted = places[block.areas], share[:, None, :] * block.x.T
            parts.append((weighted @ block.x, mine[:, :, None], mine[:, None, :]))
            if self.shared:
                flat = weighted.reshape(mine.size, -1) / np.sqrt(share.sum(axis=0))
                parts.append((-flat @ flat.T, mine.reshape(-1, 1), mine.reshape(1, -1)))
        values, rows, columns = (
            np.concatenate([np.broadcast_to(part[i], part[0].shape).ravel() for part in parts])
            for i in range(3)
        )
        return splu(sparse.csc_array((values, (rows, columns)))).solve


class Reallocation:
    """Calibrate the weights to the controls of each pool of areas, then share them out.

    Sharing cannot change a pool's totals, so known totals are unreachable without the first step.
    Without ``shared``, each area instead rakes its donors' weights on its own.
    """

    def __init__(self, x: Floats, row: Ints, area: Ints, pool: Ints, *, shared: bool) -> None:
        self.shared, self.pool = shared, pool
        self.sharing = Allocation(x, row, area, shared=shared)
        rows = np.arange(len(x))
        self.pooling = Allocation(x, rows, pool[area[np.searchsorted(row, rows)]], shared=False)
        self.adder = by_group(np.ones(len(pool)), pool, pool.max() + 1).T

    def solve(self, weights: Floats, totals: Floats, start: Solution | None = None) -> Solution:
        """The full sample's solution; or, given that as ``start``, a replicate's."""
        if self.shared:
            wanted = self.adder @ totals
            try:
                pooled = self.pooling.solve(weights, wanted, 1e-10)
            except Unreachable as failure:
                area = int(np.flatnonzero(self.pool == failure.area)[0])
                raise Unreachable(area, failure.control) from None
            # No sharing could close what tiny gap remains, so it is spread over the areas.
            part = np.nan_to_num(quotient(totals[:, :1], wanted[self.pool, :1]))
            weights, totals = pooled.weights, totals + part * (pooled.reached - wanted)[self.pool]
        return self.sharing.solve(weights, totals, 1e-8 if start is None else 1e-5, start)
