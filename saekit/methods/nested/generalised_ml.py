"""Plain maximum likelihood for a logistic or Poisson mixed model.

With an area effect alone the likelihood is integrated by adaptive Gauss-Hermite quadrature, and
with more levels by Laplace's approximation. The search runs over the coefficients and the standard
deviations, so that a variance of zero is an ordinary point.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from saekit.methods.nested.generalised_fit import Rows
from saekit.methods.nested.posterior import Posterior, hermite
from saekit.methods.nested.tree import Conditional, Sums

_QUADRATURE_NODES = 25
_START_SD = 0.5
_NO_SD = 1e-4
_AREA = 1


def fit_likelihood(rows: Rows) -> Posterior:
    """The maximum, with the covariance that the observed information gives."""
    from scipy.optimize import minimize

    likelihood = _Likelihood(rows)
    exact = rows.present.tolist() == [False, True, False]
    count, scale = rows.x.shape[1], rows.weights.sum()

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = (likelihood.quadrature if exact else likelihood.laplace)(point)
        return -value / scale, -gradient / scale

    beta = np.linalg.lstsq(rows.x, rows.start - rows.offset, rcond=None)[0]
    start = np.r_[beta, np.full(rows.present.sum(), _START_SD)]
    point = minimize(loss, start, jac=True, method="BFGS", options={"gtol": 1e-9}).x
    point[count:] = np.where(np.abs(point[count:]) < _NO_SD, 0.0, np.abs(point[count:]))
    covariance = np.linalg.pinv(_jacobian(lambda at: loss(at)[1], point) * scale, hermitian=True)
    value, gradient = loss(point)
    beta, variances = likelihood.split(point)
    return Posterior(
        rows.family,
        rows.tree,
        likelihood.working_sums(),
        rows.present,
        variances,
        0.0,
        rows.back,
        beta,
        covariance[:count, :count],
        converged=bool(scale**2 * abs(gradient @ covariance @ gradient) < 1e-3),
        loglik=-value * scale,
        area_law=likelihood.area_law(point)[:2] if exact else None,
    )


def _jacobian(gradient: Callable[[np.ndarray], np.ndarray], point: np.ndarray) -> np.ndarray:
    steps = 1e-4 * np.eye(len(point))
    changes = np.array([gradient(point + step) - gradient(point - step) for step in steps])
    return (changes + changes.T) / 4e-4


class _Likelihood:
    """The log-likelihood and its gradient. Each search for the modes starts from the last."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self.effects = np.zeros(len(rows.tree.parents[-1]))  # summed, in each cluster

    def split(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count, variances = self.rows.x.shape[1], np.zeros(3)
        variances[self.rows.present] = point[count:] ** 2
        return point[:count], variances

    def _smooth(
        self, variances: np.ndarray, curvature: np.ndarray, scores: np.ndarray
    ) -> tuple[Conditional, np.ndarray]:
        """The summed effects that these weighted responses would give."""
        tree = self.rows.tree
        sums = Sums(
            np.zeros((1, 1)), tree.by_cluster @ scores[:, None], tree.by_cluster @ curvature
        )
        given = Conditional(tree, sums, variances)
        return given, tree.in_clusters(given.modes(np.zeros(0)))

    def _find_modes(self, point: np.ndarray) -> Conditional:
        rows, (beta, variances) = self.rows, self.split(point)
        self.index = rows.offset + rows.x @ beta
        for _ in range(200):
            effects = self.effects[rows.tree.cluster]
            self.mean = rows.family.mean(self.index + effects)
            self.curvature = rows.weights * rows.family.variance(self.mean)
            self.scores = rows.weights * (rows.y - self.mean)
            given, target = self._smooth(
                variances, self.curvature, self.scores + self.curvature * effects
            )
            if (longest := np.abs(target - self.effects).max()) < 1e-11:
                break
            self.effects += (target - self.effects) / max(longest, 1.0)
        return given

    def laplace(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        rows, tree, given = self.rows, self.rows.tree, self._find_modes(point)
        pulls = tree.add_up(self.scores)  # each effect over its variance
        value = rows.weights @ rows.family.loglik(rows.y, self.index + self.effects[tree.cluster])
        value -= (given.variances @ [pull @ pull for pull in pulls] + given.log_volume) / 2

        # The volume also moves with each row's curvature, directly and through the modes.
        doubt = given.uncertainty()[1][-1][tree.cluster]
        tilt = -doubt * self.curvature * rows.family.variance_slope(self.mean) / 2
        tilt -= (
            self.curvature * self._smooth(given.variances, self.curvature, tilt)[1][tree.cluster]
        )
        falls, growth = given.slopes(np.zeros(0))
        through_modes = [own @ pull for own, pull in zip(tree.add_up(tilt), pulls, strict=True)]
        by_variance = (falls - growth) / 2 + through_modes
        by_sd = 2 * point[rows.x.shape[1] :] * by_variance[rows.present]
        return value, np.r_[(self.scores + tilt) @ rows.x, by_sd]

    def area_law(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """Each area's nodes, their weights, the nodes over the sd, and the log-likelihood."""
        rows, tree, given = self.rows, self.rows.tree, self._find_modes(point)
        sd, area = point[-1], tree.parents[2][tree.cluster]
        nodes, weights = hermite(_QUADRATURE_NODES)
        spread = np.sqrt(given.levels[_AREA].kept)[:, None]
        standard = sd * tree.add_up(self.scores)[_AREA][:, None] + spread * nodes
        each = rows.family.loglik(rows.y[:, None], self.index[:, None] + sd * standard[area])
        logs = tree.add_up(rows.weights[:, None] * each)[_AREA]
        logs += (nodes**2 - standard**2) / 2 + np.log(weights * spread)
        totals = logsumexp(logs, axis=1, keepdims=True)
        return sd * standard, np.exp(logs - totals), standard, float(totals.sum())

    def quadrature(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        rows, area = self.rows, self.rows.tree.parents[2][self.rows.tree.cluster]
        values, weights, standard, value = self.area_law(point)
        residuals = rows.y[:, None] - rows.family.mean(self.index[:, None] + values[area])
        scores = rows.weights[:, None] * weights[area] * residuals
        return value, np.r_[scores.sum(axis=1) @ rows.x, (scores * standard[area]).sum()]

    def working_sums(self) -> Sums:
        """The normal response that stands for the outcome at the last modes."""
        rows, curvature = self.rows, np.maximum(self.curvature, 1e-12)
        eta = self.index - rows.offset + self.effects[rows.tree.cluster]
        return rows.tree.sums(np.column_stack([rows.x, eta + self.scores / curvature]), curvature)
