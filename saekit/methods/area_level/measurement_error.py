"""The Fay-Herriot model with covariates that are themselves estimates (Ybarra and Lohr 2008).

With C the error variances of an area's covariates, and q = beta' C beta:

    beta  = [sum w (x x' - C)]^-1 sum w x y        w = 1 / (s2 + psi + q)
    s2    = sum [(y - x'beta)^2 - psi - q] / (m - p)
    gamma = (s2 + q) w

So an area whose covariates are poorly known leans more on its own sample. The MSE is a jackknife.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from saekit.core.columns import fold
from saekit.core.formula import Formula
from saekit.core.linalg import square_root
from saekit.core.messages import SaekitError, listing, suggest, warn
from saekit.data.areas import AreaTable
from saekit.methods.area_level.model import FayHerriotFit
from saekit.methods.area_level.prediction import AreaPrediction, JointError

# With more areas than this, the jackknife leaves them out in groups.
MOST_REFITS = 400
MOST_ROUNDS = 200
# The share of a covariate's variation that must be real for its slope to be steady.
LOWEST_RELIABILITY = 0.5


@dataclass(frozen=True)
class Moments:
    """The estimates of beta and s2."""

    beta: np.ndarray
    s2: float
    converged: bool = True

    def predict(
        self, y: np.ndarray, psi: np.ndarray, x: np.ndarray, doubt: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Every area's estimate, its gamma, and its MSE if beta and s2 were known."""
        unexplained = self.s2 + doubt @ self.beta**2
        gamma = np.where(psi == 0, 1.0, 0.0)
        np.divide(unexplained, unexplained + psi, out=gamma, where=psi > 0)
        gamma[np.isnan(y)] = 0
        estimate = gamma * np.nan_to_num(y) + (1 - gamma) * (x @ self.beta)
        return estimate, gamma, unexplained * (1 - gamma)


def ybarra_lohr(
    y: np.ndarray, psi: np.ndarray, x: np.ndarray, doubt: np.ndarray
) -> tuple[FayHerriotFit, AreaPrediction]:
    """Fit and predict. ``doubt`` is the error variance of each entry of x."""
    used = np.flatnonzero(~np.isnan(y) & (psi > 0))

    def fit(rows: np.ndarray, start: Moments | None = None) -> Moments:
        return _moments(y[rows], psi[rows], x[rows], doubt[rows], start)

    whole = fit(used)
    estimate, gamma, g1 = whole.predict(y, psi, x, doubt)
    count = min(len(used), MOST_REFITS)
    refits = [fit(np.delete(used, np.s_[group::count]), whole) for group in range(count)]
    factor, bias, scatter = (count - 1) / count, np.zeros(len(y)), np.zeros(len(y))
    for refit in refits:
        other, _, other_g1 = refit.predict(y, psi, x, doubt)
        bias += factor * (other_g1 - g1)
        scatter += factor * (other - estimate) ** 2
    # Near s2 = 0 the estimate of the bias is erratic, and could exceed g1 itself.
    mse = np.maximum(g1 - bias, g1 / 2) + scatter

    moves = np.array([refit.beta - whole.beta for refit in refits])
    root = square_root(factor * moves.T @ moves)
    s2_variance = factor * sum((refit.s2 - whole.s2) ** 2 for refit in refits)
    synthetic, from_covariates = x @ whole.beta, doubt @ whole.beta**2
    total = (whole.s2 + from_covariates + psi)[used]
    loglik = -(np.log(2 * np.pi * total) + (y - synthetic)[used] ** 2 / total).sum() / 2
    terms = {
        "synthetic": synthetic,
        "gamma": gamma,
        "effect_variance": whole.s2 + from_covariates,
        "covariate_error": from_covariates,
        "g1": g1,
    }
    error = JointError.with_variance(mse, (1 - gamma)[:, None] * (x @ root))
    fitted = FayHerriotFit(whole.beta, root, whole.s2, s2_variance, 0, loglik, whole.converged)
    return fitted, AreaPrediction(estimate, mse, error, terms)


def _moments(
    y: np.ndarray, psi: np.ndarray, x: np.ndarray, doubt: np.ndarray, start: Moments | None
) -> Moments:
    norms = np.linalg.norm(x, axis=0)
    norms[norms == 0] = 1
    scaled, scaled_doubt = x / norms, doubt / norms**2
    w = np.ones(len(y)) if start is None else 1 / (start.s2 + psi + doubt @ start.beta**2)
    for _ in range(MOST_ROUNDS):
        weighted = scaled.T * w
        gram = weighted @ scaled - np.diag(w @ scaled_doubt)
        # A refit may lose the only area of a category; its coefficient then stays as it was.
        previous = np.zeros(len(norms)) if start is None else start.beta * norms
        step = np.linalg.lstsq(gram, weighted @ y - gram @ previous, rcond=1e-13)[0]
        beta = (previous + step) / norms
        known = psi + doubt @ beta**2
        s2 = max(0.0, float(((y - x @ beta) ** 2 - known).sum()) / (len(y) - len(beta)))
        w, earlier = 1 / (s2 + known), w
        if np.abs(earlier / w - 1).max() < 1e-9:
            return Moments(beta, s2)
    return Moments(beta, s2, converged=False)


def covariate_doubt(
    table: AreaTable,
    formula: Formula,
    names: list[str],
    variances: Mapping[str, str] | None,
    errors: Mapping[str, str] | None,
) -> np.ndarray | None:
    """The error variance of each entry of the design matrix; None if no covariate has one."""
    doubt, seen = np.zeros((len(table.codes), len(names))), set()
    positions = {fold(name): j for j, name in enumerate(names)}
    for option, given, power in (("covariate_variance", variances, 1), ("covariate_se", errors, 2)):
        if given is not None and not (isinstance(given, Mapping) and given):
            raise SaekitError(
                f"{option} pairs each covariate with the column of its errors, as in "
                f"{option}={{'schooling': 'schooling_{option.rpartition('_')[2]}'}}."
            )
        for covariate, column in (given or {}).items():
            _check_plain_term(formula, covariate, fold(covariate) in positions)
            if fold(covariate) in seen:
                raise SaekitError(f"Give '{covariate}' a variance or a standard error, not both.")
            seen.add(fold(covariate))
            values = table.column(column, sign="non-negative")
            table.require(column, np.isnan(values), "Fill it in; 0 means known exactly.")
            doubt[:, positions[fold(covariate)]] = values**power
    return doubt if seen else None


def _check_plain_term(formula: Formula, covariate: str, is_column: bool) -> None:
    terms = [
        term
        for term in formula.factors
        if any(fold(name) == fold(covariate) for factor in term for name in factor.columns)
    ]
    if not terms:
        raise SaekitError(
            f"'{covariate}' is given an error, but is not in the formula."
            f"{suggest(covariate, formula.columns)} Add it there, or leave its error out."
        )
    if len(terms) > 1 or not is_column:
        raise SaekitError(
            f"'{covariate}' is measured with error, so it must enter the formula once, as a plain "
            "number. For its logarithm or a product, make that a column, with its own error."
        )


def check_reliability(x: np.ndarray, doubt: np.ndarray, names: list[str]) -> None:
    """Refuse covariates whose differences between the sampled areas could all be error."""
    norms = np.linalg.norm(x, axis=0)
    inverse = np.linalg.inv(np.linalg.qr(x / norms, mode="r"))
    noise = doubt.sum(axis=0) / norms**2
    # For the worst combination of covariates, the share of its variation that is error.
    worst = np.linalg.eigvalsh(inverse.T * noise @ inverse)[-1]
    alone = noise * (inverse**2).sum(axis=1)
    culprits = listing(
        name for name, share in zip(names, alone, strict=True) if share >= alone.max() / 2
    )
    if worst >= 0.95:
        raise SaekitError(
            f"The errors of {culprits} account for all that it varies between the sampled areas, "
            "beyond what the other covariates explain, so it has no slope to estimate. Check that "
            "variances and standard errors are not mixed up; if not, remove it from the formula."
        )
    if worst > 1 - LOWEST_RELIABILITY:
        warn(
            f"About {worst:.0%} of the variation in {culprits} is error, so its slope is unsteady "
            "and the estimates may be worse than without it. Compare with a model that leaves it "
            "out, or make it a second response by giving a list of formulas.",
            code="noisy_covariate",
        )
