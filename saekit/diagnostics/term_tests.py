"""Does a term improve a regression? One test for each kind of data."""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from saekit.diagnostics.regression_data import Regression, standardised
from saekit.inputs.formula import INTERCEPT
from saekit.models.fay_herriot import fit_fay_herriot
from saekit.models.nesting import summing_matrix

# Loose enough to catch shares that add up to 1 but for rounding.
REDUNDANT = 1e-8


class Evidence(NamedTuple):
    """``gain`` is twice the rise in log-likelihood, or its counterpart for a clustered sample."""

    f: float
    df: int
    p_value: float
    gain: float


def score_test(scores: np.ndarray) -> Evidence:
    """Hotelling's test that the units' scores, a row each, have mean zero.

    The scores come from the model without the term. A covariate that marks a few clusters then
    counts as those few, where a Wald test would fit them exactly and find no error at all.
    """
    units, df = scores.shape
    ones = np.ones(units)
    left = float(((ones - scores @ np.linalg.lstsq(scores, ones, rcond=None)[0]) ** 2).sum())
    return _from_ratio(units / max(left, 1e-300), df, units - df, units)


def _from_ratio(ratio: float, df: int, spare: int, units: int) -> Evidence:
    f = max(ratio - 1, 0.0) * spare / df
    return Evidence(f, df, float(fdtrc(df, spare, f)), units * float(np.log(ratio)))


class TermTests:
    """Tests of one more term, given a set of others."""

    def __init__(self, data: Regression) -> None:
        self.data = data
        roots = np.sqrt(data.weights / data.weights.sum())
        self.plain = standardised(data.x, data.weights)
        self.x = self.plain * roots[:, None]
        self.y = (data.y - np.average(data.y, weights=data.weights)) * roots
        self.gram, self.moments = self.x.T @ self.x, self.y @ self.x
        self.by_unit = summing_matrix(data.units)
        self.units = int(data.units.max()) + 1
        self._logliks: dict[frozenset[str], float] = {}

    def r_squared(self, terms: frozenset[str]) -> float:
        """The weighted share of the variance that these terms explain."""
        if not terms:
            return 0.0
        at = self.data.columns({INTERCEPT, *terms})
        beta = np.linalg.solve(self.gram[np.ix_(at, at)], self.moments[at])
        return float(self.moments[at] @ beta / (self.y @ self.y))

    def test(self, term: str, given: frozenset[str]) -> Evidence | None:
        """None if the term repeats the others, or if too few rows are left to test it."""
        old, new = self.data.columns({INTERCEPT, *given}), self.data.columns({term})
        spare = len(self.y) - len(old) - len(new)
        if spare < 1 or self.units <= len(new):
            return None
        targets = np.column_stack([self.gram[np.ix_(old, new)], self.moments[old]])
        beta = np.zeros((len(self.gram), len(new) + 1))
        beta[old] = np.linalg.solve(self.gram[np.ix_(old, old)], targets)
        left = np.column_stack([self.x[:, new], self.y]) - self.x @ beta
        added, residuals = left[:, :-1], left[:, -1]
        squares = residuals @ residuals
        if np.linalg.eigvalsh(added.T @ added)[0] < REDUNDANT:
            return None
        if squares < 1e-20 * (self.y @ self.y):
            return Evidence(0.0, len(new), 1.0, 0.0)
        if self.data.psi is not None:
            return self._fay_herriot(term, given, spare)
        if not self.data.is_simple:
            return score_test(self.by_unit @ (added * residuals[:, None]))
        after = residuals - added @ np.linalg.lstsq(added, residuals, rcond=None)[0]
        ratio = squares / max(after @ after, 1e-30 * squares)
        return _from_ratio(ratio, len(new), spare, self.units)

    def _fay_herriot(self, term: str, given: frozenset[str], spare: int) -> Evidence:
        """The likelihood ratio, read as an F so that few areas do not flatter it."""
        gain = max(2 * (self._loglik(given | {term}) - self._loglik(given)), 0.0)
        ratio = float(np.exp(min(gain / self.units, 500)))
        found = _from_ratio(ratio, len(self.data.columns({term})), spare, self.units)
        return found._replace(gain=gain)

    def _loglik(self, terms: frozenset[str]) -> float:
        if terms not in self._logliks:
            assert self.data.psi is not None
            x = self.plain[:, self.data.columns({INTERCEPT, *terms})]
            self._logliks[terms] = fit_fay_herriot(self.data.y, self.data.psi, x, "ml").loglik
        return self._logliks[terms]
