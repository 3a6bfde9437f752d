"""Regression coefficients of a nested error model whose variances are given."""

from typing import NamedTuple

import numpy as np

from saekit.models.effects import shrinkage
from saekit.models.nesting import Components, Nesting, Ols


class Coefficients(NamedTuple):
    """Coefficients on the orthonormal basis."""

    values: np.ndarray
    covariance: np.ndarray


class Regression:
    """Weighted sums of the covariates, from which each estimator of beta follows.

    A household's error variance is ``components.household * relative``. Each estimator is linear
    and unbiased, so it is applied to the least squares residuals and added to that fit.
    """

    def __init__(
        self, nesting: Nesting, weights: np.ndarray, relative: np.ndarray | float = 1.0
    ) -> None:
        basis, by_group = nesting.basis, nesting.by_group
        self.nesting = nesting
        self.weights = weights / weights.mean()
        self.relative = relative
        self.precision = self.weights / relative
        self.totals = by_group @ self.precision
        weighted = basis * self.precision[:, None]
        self.gram = basis.T @ weighted
        self.sums = by_group @ weighted
        self.means = self.sums / self.totals[:, None]
        # The same sums with the weights squared give the variance of the weighted errors.
        weighted *= self.weights[:, None]
        self.error_totals = by_group @ (self.precision * self.weights)
        self.error_gram = basis.T @ weighted
        self.error_sums = by_group @ weighted
        self.noise = self.error_totals / self.totals**2

    def response_sums(self, ols: Ols) -> tuple[np.ndarray, np.ndarray]:
        """The weighted residuals' products with the covariates, and their sums by group."""
        weighted = self.precision * ols.residuals
        return weighted @ self.nesting.basis, self.nesting.by_group @ weighted

    def least_squares(self, ols: Ols) -> np.ndarray:
        """Weighted least squares, blind to the groups."""
        return ols.coefficients + np.linalg.solve(self.gram, self.response_sums(ols)[0])

    def locations(self, components: Components) -> np.ndarray:
        """What the predicted effects would be in each group if a covariate were the residual."""
        parent = self.nesting.parent
        noise = components.household * self.noise
        gamma = shrinkage(self.totals, noise, parent, components.outer, components.inner)
        locations = gamma.cluster[:, None] * self.means
        if components.outer:
            shares = gamma.share * gamma.area[parent]
            parents = self.nesting.by_parent @ (shares[:, None] * self.means)
            locations += (1 - gamma.cluster)[:, None] * parents[parent]
        return locations

    def gls(self, ols: Ols, components: Components) -> Coefficients:
        """Solve sum (w / s2e) x (y - x'beta - predicted effects) = 0.

        This is GLS under equal weights, and You and Rao's (2002) estimator with one effect.
        """
        products, sums = self.response_sums(ols)
        locations = self.locations(components)
        bread = np.linalg.inv(self.gram - locations.T @ self.sums)
        cross = locations.T @ (self.error_sums - locations * (self.error_totals / 2)[:, None])
        groups = self.sums - self.totals[:, None] * locations
        parents = self.nesting.by_parent @ groups
        meat = components.household * (self.error_gram - cross - cross.T)
        meat += components.inner * (groups.T @ groups) + components.outer * (parents.T @ parents)
        values = ols.coefficients + bread @ (products - sums @ locations)
        return Coefficients(values, bread @ meat @ bread.T)

    def ell(self, ols: Ols, components: Components, *, povmap: bool = False) -> Coefficients:
        """ELL's weighted GLS, with W V^-1 in place of V^-1 (Isidro 2010, 2.11 and 2.12).

        PovMap leaves the sandwich's last factor untransposed. The fitter then makes it symmetric.
        """
        basis, by_group = self.nesting.basis, self.nesting.by_group
        inverse = np.ones(len(basis)) / self.relative
        ratio = components.inner / components.household
        pulled = self.sums.T * (ratio / (1 + ratio * (by_group @ inverse)))
        # Not symmetric when weights vary within a group.
        bread = np.linalg.inv(self.gram - pulled @ (by_group @ (basis * inverse[:, None])))
        products = self.response_sums(ols)[0] - pulled @ (by_group @ (ols.residuals * inverse))
        meat = components.household * (self.error_gram - pulled @ self.sums)
        covariance = bread @ meat @ (bread if povmap else bread.T)
        return Coefficients(ols.coefficients + bread @ products, covariance)
