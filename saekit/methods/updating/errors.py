"""Carry the sampling error of survey totals through any calculation made from them.

The calculation is repeated on other totals. With replicate weights those are the replicates'.
Under linearisation they lie a small step either side of the estimate, along each independent
direction in which the totals can err, which gives the derivatives of the delta method.
"""

from typing import Any

import numpy as np
from scipy import sparse

from saekit.core.messages import SaekitError
from saekit.methods.direct.variance import Errors, Sampling

STEP = 1e-3  # in standard errors
NEGLIGIBLE_EIGENVALUE = 1e-8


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


def _dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix
