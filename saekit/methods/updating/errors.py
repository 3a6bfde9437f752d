"""The errors of an update: rake again to other survey totals, and from other pseudo-censuses.

With replicate weights the other totals are the replicates'. Under linearisation they lie a small
step either side of the estimate, along each independent direction in which the totals can err,
which gives the derivatives of the delta method.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from saekit.core.levels import Levels
from saekit.core.messages import SaekitError
from saekit.core.runtime import progress_bar
from saekit.methods.direct.variance import Errors, Sampling
from saekit.methods.updating.raking import Fit, scaling

STEP = 1e-3  # in standard errors
NEGLIGIBLE_EIGENVALUE = 1e-8
BATCH_CELLS = 2_000_000
# One pseudo-census may leave a rare category empty. This share of their mean keeps it fillable.
TRACE = 1e-9

# From class counts and survey totals, each with a column per table, to fitted class counts.
Fitter = Callable[[np.ndarray, np.ndarray], Fit]


class SurveyTotals:
    """The weighted totals of some columns, and the ``others`` on which to repeat the work."""

    def __init__(self, sampling: Sampling, values: sparse.csr_array) -> None:
        self.sampling = sampling
        self.estimate, self._errors = sampling.totals(values)
        if sampling.replicated:
            if (sampling.replicates.weights < 0).any():
                raise SaekitError(
                    "Some replicate weights are negative, and a table cannot be scaled to a "
                    "negative total. Declare the survey's strata and clusters instead."
                )
            self.others = values.T @ sampling.replicates.weights
            return
        spread = np.sqrt(self._errors.variance())
        inverse = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
        correlation = _dense(self._errors.covariance_matrix()) * np.outer(inverse, inverse)
        sizes, directions = np.linalg.eigh(correlation)
        kept = sizes > NEGLIGIBLE_EIGENVALUE
        directions, lengths = directions[:, kept], np.sqrt(sizes[kept])
        self._standardise = (inverse[:, None] * directions / lengths).T
        steps = STEP * spread[:, None] * directions * lengths
        self.others = self.estimate[:, None] + np.hstack([steps, -steps])

    def loadings(self, estimate: np.ndarray, repeats: np.ndarray) -> np.ndarray:
        """Each figure's error, a column, as a sum of independent errors of variance 1.

        ``repeats`` has a row of the figures for each column of `others`.
        """
        if self.sampling.replicated:
            errors = self.sampling.from_replicates(repeats, estimate)
            return np.sqrt(errors.form) @ errors.terms
        forward, backward = np.split(repeats, 2)
        return (forward - backward) / (2 * STEP)

    def covariance(self, loadings: np.ndarray, direct: Errors) -> np.ndarray:
        """The covariance of each figure with its counterpart among some direct estimates."""
        if self.sampling.replicated:
            theirs = np.sqrt(direct.form) @ direct.terms
        else:
            theirs = self._standardise @ _dense(self._errors.covariance_matrix(direct))
        return (loadings * theirs).sum(axis=0)


class Refitter:
    """Rakes one census table many times, at the size of a country.

    Cells that share a category in every margin are scaled alike, so they are merged into classes
    before any fitting. With national margins a table of a million cells has a few hundred classes,
    whose factors are then spread back over the areas by one sparse product.

    Each cell has a class, an outcome category and a unit of ``levels``. Counts come out with the
    shape (tables, groups of ``levels``, categories).
    """

    def __init__(
        self,
        counts: np.ndarray,
        classes: np.ndarray,
        category: np.ndarray,
        unit: np.ndarray,
        levels: Levels,
        fitter: Fitter,
    ) -> None:
        self._counts, self._classes, self._levels, self._fitter = counts, classes, levels, fitter
        self._units, self._categories = levels.membership.shape[1], int(category.max()) + 1
        self._seed = np.bincount(classes, counts)[:, None]
        self._spread = sparse.coo_array(
            (counts, (unit * self._categories + category, classes)),
            shape=(self._units * self._categories, len(self._seed)),
        )

    def fit(self, totals: np.ndarray) -> Fit:
        """The classes' counts, raked to each column of the survey's totals."""
        return self._fitter(self._seed, totals)

    def add_up(self, fitted: np.ndarray | None = None) -> np.ndarray:
        """The groups' counts, if the classes have these; by default the census's own."""
        fitted = self._seed if fitted is None else fitted
        return self._scaled(self._counts, scaling(fitted, self._seed))

    def to_each(self, totals: np.ndarray, progress: bool) -> np.ndarray:
        """The census raked to each column of ``totals``."""
        counts = np.empty((totals.shape[1], len(self._levels), self._categories))
        for batch in self._batches(len(counts), progress):
            counts[batch] = self.add_up(self.fit(totals[:, batch]).tables)
        return counts

    def from_each(
        self, census: Callable[[int], np.ndarray], count: int, totals: np.ndarray, progress: bool
    ) -> np.ndarray:
        """Each of ``count`` other censuses, before and after it is raked to the same totals."""
        before, after = both = np.empty((2, count, len(self._levels), self._categories))
        for batch in self._batches(count, progress):
            seeds = np.column_stack([np.bincount(self._classes, census(draw)) for draw in batch])
            seeds = seeds + TRACE * self._seed
            factors = scaling(self._fitter(seeds, totals).tables, seeds)
            for draw, factor in zip(batch, factors.T, strict=True):
                pair = np.column_stack([np.ones_like(factor), factor])
                before[draw], after[draw] = self._scaled(census(draw), pair)
            after[batch] += TRACE * self._scaled(self._counts, factors)
        return both

    def _scaled(self, counts: np.ndarray, factors: np.ndarray) -> np.ndarray:
        self._spread.data = counts
        units = (self._spread @ np.ascontiguousarray(factors)).reshape(self._units, -1)
        groups = self._levels.sum(units).reshape(-1, self._categories, factors.shape[1])
        return np.moveaxis(groups, 2, 0)

    def _batches(self, count: int, progress: bool) -> Iterator[np.ndarray]:
        size = max(1, BATCH_CELLS // len(self._seed))
        with progress_bar(count, "Updating", progress) as bar:
            for start in range(0, count, size):
                yield (batch := np.arange(start, min(start + size, count)))
                bar.update(len(batch))


def _dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix
