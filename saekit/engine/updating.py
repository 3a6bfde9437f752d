"""Refit a census table many times, at the size of a country.

Cells that share a category in every margin are scaled alike, so they are merged into classes
before any fitting. With national margins a table of a million cells has a few hundred classes,
and the factor of each class is then spread back over the areas by one sparse product.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from saekit.errors import SaekitError, is_number
from saekit.models.raking import Fit
from saekit.progress import progress_bar

BATCH_CELLS = 2_000_000
# One pseudo-census may leave a rare category empty. This share of their mean keeps it fillable.
TRACE = 1e-9

Fitter = Callable[[np.ndarray, np.ndarray], Fit]
"""Class counts and survey totals, each with a column per table, to fitted class counts."""


@dataclass(frozen=True)
class Totals:
    """Counts by reported area and category; repeated fits have a leading axis."""

    before: np.ndarray
    after: np.ndarray
    after_by_survey: np.ndarray
    before_by_census: np.ndarray
    after_by_census: np.ndarray


class Refitter:
    """The fixed shape of an update.

    Each cell has a class, an outcome category and a unit, the finest piece of any reported
    area. ``rollup`` adds units into the reported areas.
    """

    def __init__(
        self,
        counts: np.ndarray,
        classes: np.ndarray,
        category: np.ndarray,
        unit: np.ndarray,
        rollup: sparse.csr_array,
        fitter: Fitter,
    ) -> None:
        self._counts, self._classes, self._rollup, self._fitter = counts, classes, rollup, fitter
        self._categories = int(category.max()) + 1
        self.seed = self._collapse(counts)
        self._spread = sparse.coo_array(
            (counts, (unit * self._categories + category, classes)),
            shape=(rollup.shape[1] * self._categories, len(self.seed)),
        )

    def run(
        self,
        totals: np.ndarray,
        other_totals: np.ndarray,
        pseudo_census: Callable[[int], np.ndarray] | None,
        n_pseudo_censuses: int,
        progress: bool,
    ) -> tuple[Fit, Totals]:
        """Fit once, once per column of ``other_totals``, and once per pseudo-census."""
        seed, totals = self.seed[:, None], totals[:, None]
        fit = self._fitter(seed, totals)
        factor = scaling(fit.tables, seed)
        before, after = self._add_up(self._counts, np.hstack([np.ones_like(factor), factor]))
        by_survey = np.empty((other_totals.shape[1], *after.shape))
        by_census = np.empty((2, n_pseudo_censuses, *after.shape))
        with progress_bar(len(by_survey) + n_pseudo_censuses, "Updating", progress) as bar:
            for batch in self._batches(len(by_survey)):
                factors = scaling(self._fitter(seed, other_totals[:, batch]).tables, seed)
                by_survey[batch] = self._add_up(self._counts, factors)
                bar.update(len(batch))
            for batch in self._batches(n_pseudo_censuses):
                assert pseudo_census is not None
                by_census[:, batch] = self._refit_censuses(pseudo_census, batch, totals)
                bar.update(len(batch))
        return fit, Totals(before, after, by_survey, *by_census)

    def people_in(self, classes: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        """Each reported area's fitted count in the classes that are marked."""
        factor = scaling(fitted * classes, self.seed)
        return self._add_up(self._counts, factor[:, None])[0].sum(axis=1)

    def _refit_censuses(
        self, pseudo_census: Callable[[int], np.ndarray], batch: np.ndarray, totals: np.ndarray
    ) -> np.ndarray:
        seeds = np.column_stack([self._collapse(pseudo_census(draw)) for draw in batch])
        seeds += TRACE * self.seed[:, None]
        factors = scaling(self._fitter(seeds, totals).tables, seeds)
        ones = np.ones(len(factors))
        results = np.stack(
            [
                self._add_up(pseudo_census(draw), np.column_stack([ones, factor]))
                for draw, factor in zip(batch, factors.T, strict=True)
            ],
            axis=1,
        )
        results[1] += TRACE * self._add_up(self._counts, factors)
        return results

    def _collapse(self, counts: np.ndarray) -> np.ndarray:
        return np.bincount(self._classes, counts)

    def _add_up(self, counts: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Scaled counts as fits x reported areas x categories."""
        self._spread.data = counts
        units = (self._spread @ np.ascontiguousarray(factors)).reshape(self._rollup.shape[1], -1)
        areas = (self._rollup @ units).reshape(-1, self._categories, factors.shape[1])
        return np.moveaxis(areas, 2, 0)

    def _batches(self, count: int) -> Iterator[np.ndarray]:
        size = max(1, BATCH_CELLS // len(self.seed))
        for start in range(0, count, size):
            yield np.arange(start, min(start + size, count))


def scaling(fitted: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """The factor that turns each seed into its fitted count; 0 for an empty cell."""
    return np.divide(fitted, seeds, out=np.zeros_like(fitted), where=seeds > 0)


def fill_empty_cells(counts: np.ndarray, fill_zeros: float) -> np.ndarray:
    """The counts, with the ``fill_zeros`` option in place of each zero."""
    if not (is_number(fill_zeros) and fill_zeros >= 0):
        raise SaekitError(f"fill_zeros must be 0 or a small positive count; it is {fill_zeros!r}.")
    return np.where(counts == 0, fill_zeros, counts)
