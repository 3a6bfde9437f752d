"""Variance components that need no likelihood: Henderson III, moments, ELL and IWEE."""

import numpy as np

from saekit.errors import SaekitError
from saekit.models.nested_gls import Regression
from saekit.models.nesting import Components, Nesting, Ols


class _Dummies:
    """The regression on the covariates and a dummy for each group."""

    def __init__(self, sums: np.ndarray, counts: np.ndarray) -> None:
        self.counts = counts
        self.means = sums / counts[:, None]
        values, vectors = np.linalg.eigh(np.eye(sums.shape[1]) - sums.T @ self.means)
        varying = values > 1e-10  # the dummies absorb whatever is constant within groups
        self.whiten = vectors[:, varying] / np.sqrt(values[varying])
        self.df = round(counts.sum()) - len(counts) - int(varying.sum())

    def residual_squares(self, squares: float, sums: np.ndarray) -> float:
        explained = sums @ self.means @ self.whiten
        return float(squares - sums**2 @ (1 / self.counts) - explained @ explained)


class Henderson:
    """Henderson's method III. Its degrees of freedom also tell which variances are identified."""

    def __init__(self, nesting: Nesting) -> None:
        self.nesting = nesting
        self.groups = _Dummies(nesting.sums, nesting.counts)
        self.df = nesting.rows - nesting.rank
        self.household_df = self.groups.df
        self.inner_df = self.df - self.groups.df
        self.inner_trace = nesting.rows - (nesting.sums**2).sum()
        if nesting.two_fold:
            parent_sums = nesting.by_parent @ nesting.sums
            self.parents = _Dummies(parent_sums, nesting.parent_counts)
            self.outer_df = self.df - self.parents.df
            self.inner_df = self.parents.df - self.groups.df
            self.outer_trace = nesting.rows - (parent_sums**2).sum()
            centred = nesting.sums - nesting.counts[:, None] * self.parents.means[nesting.parent]
            self.nested_trace = (
                nesting.rows
                - (nesting.counts**2 / nesting.parent_counts[nesting.parent]).sum()
                - ((centred @ self.parents.whiten) ** 2).sum()
            )

    def household_variance(self, ols: Ols) -> float:
        squares = self.groups.residual_squares(ols.squares, ols.sums)
        if squares <= 1e-11 * ols.squares:
            raise SaekitError(
                "The response does not vary between the households of one area or cluster, once "
                "the covariates are allowed for. A response that is measured on whole areas "
                "belongs in fay_herriot."
            )
        return squares / self.household_df

    def __call__(self, ols: Ols) -> Components:
        household = self.household_variance(ols)
        between = ols.squares - self.df * household
        alone = between / self.inner_trace
        if not self.nesting.two_fold:
            return _truncated(0.0, alone, alone, household)
        squares = self.parents.residual_squares(ols.squares, self.nesting.by_parent @ ols.sums)
        inner = (squares - self.parents.df * household) / self.nested_trace
        outer = (between - self.inner_trace * inner) / self.outer_trace
        return _truncated(outer, inner, alone, household)


def _truncated(outer: float, inner: float, alone: float, household: float) -> Components:
    """Negative estimates become 0. Without an outer effect, the one-effect estimate stands."""
    if outer <= 0:
        outer, inner = 0.0, alone
    return Components(float(outer), max(float(inner), 0.0), float(household))


def _within_variances(nesting: Nesting, residuals: np.ndarray) -> tuple[np.ndarray, float]:
    """Each group's variance and the pooled one, which stands in for groups of one household."""
    squares = nesting.by_group @ nesting.centred(residuals) ** 2
    df = nesting.counts - 1
    pooled = float(squares.sum() / df.sum())
    return np.divide(squares, df, out=np.full(len(df), pooled), where=df > 0), pooled


def _remainder(mean_square: float, effects: float) -> float:
    if mean_square - effects <= 1e-10 * mean_square:
        raise SaekitError(
            f"This method finds the household variance by subtraction, and nothing is left: the "
            f"residual variance is {mean_square:.4g} and the effects take {effects:.4g}. Use "
            "method='reml' or method='pseudo_eblup'."
        )
    return float(mean_square - effects)


def moments(nesting: Nesting, residuals: np.ndarray, *, heteroskedastic: bool) -> Components:
    """The moment estimators of Das (2016), equations 4.2, 5.2 and 5.9."""
    rows, counts, parent_counts = nesting.rows, nesting.counts, nesting.parent_counts
    sums = nesting.by_group @ (residuals - residuals.mean())
    variances, pooled = _within_variances(nesting, residuals)
    errors = counts * (variances if heteroskedastic else pooled)

    def between(sums: np.ndarray, errors: np.ndarray, counts: np.ndarray) -> float:
        """The sum of squares between groups, less what household errors put into it."""
        return float(sums**2 @ (1 / counts) - errors @ (1 / counts - 1 / rows))

    groups, group_size = between(sums, errors, counts), counts @ counts / rows
    outer, inner = 0.0, groups / (rows - group_size)
    alone = inner
    if nesting.two_fold:
        parents = between(nesting.by_parent @ sums, nesting.by_parent @ errors, parent_counts)
        nested = (counts**2 / parent_counts[nesting.parent]).sum()
        inner = (groups - parents) / (rows - nested)
        parent_size = parent_counts @ parent_counts / rows
        outer = (parents - (nested - group_size) * inner) / (rows - parent_size)
    found = _truncated(outer, inner, alone, pooled)
    if not heteroskedastic:
        return found
    mean_square = residuals @ residuals / (rows - nesting.rank)
    return found._replace(household=_remainder(mean_square, found.outer + found.inner))


def ell_components(nesting: Nesting, residuals: np.ndarray, weights: np.ndarray) -> Components:
    """ELL's components, from weighted least squares residuals (Isidro 2010, equation 2.6)."""
    shares = nesting.by_group @ weights / weights.sum()
    means = nesting.by_group @ residuals / nesting.counts
    noise = _within_variances(nesting, residuals)[0] / nesting.counts
    spread = shares * (1 - shares)
    inner = max((shares @ (means - shares @ means) ** 2 - spread @ noise) / spread.sum(), 0.0)
    mean_square = weights @ residuals**2 / weights.mean() / (nesting.rows - nesting.rank)
    return Components(0.0, float(inner), _remainder(mean_square, inner))


def iwee(regression: Regression, ols: Ols) -> Components:
    """The fixed point of the iterative weighted estimating equations (You, Rao, Kovacevic 2003).

    Given the variance ratio, beta and the household variance have closed forms. So the fixed point
    is the root of one equation, which is found directly: the iteration itself crawls near zero.
    """
    from scipy.optimize import brentq

    products, sums = regression.response_sums(ols)
    squares = regression.precision @ ols.residuals**2
    totals, noise = regression.totals, regression.noise

    def fit(ratio: float) -> tuple[np.ndarray, float]:
        locations = regression.locations(Components(0.0, ratio, 1.0))
        gram = regression.gram - locations.T @ regression.sums
        change = np.linalg.solve(gram, products - sums @ locations)
        means = sums / totals - regression.means @ change
        within = squares - change @ (2 * products - regression.gram @ change) - totals @ means**2
        return means, float(within / (totals @ (1 - noise)))

    def excess(ratio: float) -> float:
        means, household = fit(ratio)
        precision = 1 / (ratio + noise)
        return float(((precision * means) ** 2).sum() / (household * precision.sum()) - 1)

    lower, upper = 0.0, 0.1
    if excess(lower) <= 0:
        return Components(0.0, 0.0, fit(0.0)[1])
    while (unbounded := excess(upper) > 0) and upper < 1e9:
        lower, upper = upper, 4 * upper
    ratio = upper if unbounded else brentq(excess, lower, upper, xtol=1e-14, rtol=1e-11)
    household = fit(ratio)[1]
    return Components(0.0, ratio * household, household, converged=not unbounded)
