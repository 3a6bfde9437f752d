"""The Fay-Herriot model for several responses of each area, on arrays: dates, or indicators.

    y_i = X_i beta + u_i + e_i        Var(u_i) = G,  Var(e_i) = R_i (known),  areas independent
    W_i = (G + R_i)^-1                B_i = G W_i
    estimate_i = X_i beta + B_i (y_i - X_i beta)

The form of G makes it the model of Rao and Yu (1994) or the multivariate one (Rao and Molina
2015, chapter 8). Arrays have a block for each area, so the work is linear in the areas.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import optimize, special

from saekit.methods.area_level.model import weighted_least_squares

Effects = Literal["autoregressive", "random_walk", "unstructured", "independent"]
Bounds = list[tuple[float | None, float | None]]

HIGHEST_RHO = 0.98
# A variance within this many standard errors of zero cannot be told from it.
FAINT = 2.0


@dataclass(frozen=True)
class Form:
    """How G depends on its parameters. ``times`` count steps from the first date."""

    effects: Effects
    times: np.ndarray

    def covariance(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """G, and its derivative in each parameter."""
        if self.effects == "autoregressive":
            slopes = self.directions(parameters) * np.array([1, 1, parameters[1]])[:, None, None]
            return np.tensordot(parameters[:2], slopes[:2], 1), slopes
        if self.effects == "unstructured":
            # G = C C' for a triangular C, which reaches correlations of 1 and cannot pass them.
            units = self._triangle_units()
            factor = np.tensordot(parameters, units, 1)
            half = units @ factor.T
            return factor @ factor.T, half + half.mT
        slopes = self.directions(parameters)
        return np.tensordot(parameters, slopes, 1), slopes

    def directions(self, parameters: np.ndarray) -> np.ndarray:
        """The ways in which G could differ. Unlike derivatives, none vanishes on a boundary."""
        lags, count = np.abs(self.times[:, None] - self.times), len(self.times)
        if self.effects == "autoregressive":
            rho = parameters[2]
            return np.array([lags**0, rho**lags, lags * rho ** np.maximum(lags - 1, 0)])
        if self.effects == "random_walk":
            return np.array([lags**0, np.minimum.outer(self.times, self.times)])
        if self.effects == "independent":
            return np.eye(count)[:, None, :] * np.eye(count)
        units = self._triangle_units()
        return np.maximum(units, units.mT)

    def search_space(self) -> tuple[list[np.ndarray], Bounds]:
        """Starting points and bounds, for responses whose residuals are of size one."""
        count = len(self.times)
        if self.effects == "autoregressive":
            starts = [np.array([0.25, 0.25, rho]) for rho in (0.2, 0.8)]
            return starts, [(0, None), (0, None), (0, HIGHEST_RHO)]
        if self.effects == "unstructured":
            guesses = (0.5 * (alike + (1 - alike) * np.eye(count)) for alike in (0, 0.8))
            starts = [np.linalg.cholesky(guess)[np.tril_indices(count)] for guess in guesses]
            return starts, [(None, None)] * len(starts[0])
        start = np.full(count, 0.5)
        if self.effects == "random_walk":
            start = np.array([0.3, 0.3 / self.times[-1]])
        return [start], [(0, None)] * len(start)

    def _triangle_units(self) -> np.ndarray:
        count = len(self.times)
        rows, columns = np.tril_indices(count)
        return np.eye(count)[rows, :, None] * np.eye(count)[columns, None, :]


@dataclass(frozen=True)
class Weighted:
    """Generalised least squares for one G. Missing cells have zeros in y and in W."""

    w: np.ndarray
    beta: np.ndarray
    beta_root: np.ndarray
    scaled_x: np.ndarray  # W X times the root of the covariance of beta
    pull: np.ndarray  # W times the residuals
    loglik: float  # the ordinary likelihood, without its constant

    @classmethod
    def at(
        cls, g: np.ndarray, y: np.ndarray, sampling: np.ndarray, x: np.ndarray, paired: np.ndarray
    ) -> "Weighted":
        total = np.where(paired, g + sampling, np.eye(len(g)))
        w = np.linalg.inv(total) * paired
        weighted = (w @ x).reshape(-1, x.shape[2])
        root = np.linalg.inv(np.linalg.cholesky(x.reshape(weighted.shape).T @ weighted)).T
        beta = root @ (root.T @ (weighted.T @ y.ravel()))
        residuals = y - x @ beta
        pull = (w @ residuals[..., None])[..., 0]
        loglik = -(np.linalg.slogdet(total)[1].sum() + (residuals * pull).sum()) / 2
        return cls(w, beta, root, (weighted @ root).reshape(x.shape), pull, float(loglik))

    @property
    def restricted_loglik(self) -> float:
        return self.loglik + float(np.log(np.diag(self.beta_root)).sum())

    @property
    def score(self) -> np.ndarray:
        """The derivative of the restricted likelihood in each entry of G."""
        spent = np.tensordot(self.scaled_x, self.scaled_x, axes=([0, 2], [0, 2]))
        return (self.pull.T @ self.pull + spent - self.w.sum(axis=0)) / 2

    def standard_errors(self, directions: np.ndarray) -> np.ndarray:
        """Independent ways in which the estimate of G errs, each one standard error long."""
        left = self.w - 2 * self.scaled_x @ self.scaled_x.mT
        moved = np.array([(left @ each @ self.w).sum(axis=0) for each in directions])
        on_beta = np.array(
            [
                np.tensordot(self.scaled_x, each @ self.scaled_x, ([0, 1], [0, 1]))
                for each in directions
            ]
        )
        information = (_inner(moved, directions) + _inner(on_beta, on_beta)) / 2
        size = np.sqrt(np.maximum(np.diag(information), 1e-300))
        values, vectors = np.linalg.eigh(information / np.outer(size, size))
        kept = values > 1e-10
        return np.tensordot((vectors[:, kept] / np.sqrt(values[kept])).T / size, directions, 1)


def _inner(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.tensordot(first, second, axes=([1, 2], [1, 2]))


@dataclass(frozen=True)
class JointFit:
    """The fit and its predictions. Arrays have a row for each area, then an axis of responses."""

    parameters: np.ndarray  # in units of ``unit``
    unit: np.ndarray
    covariance: np.ndarray  # G
    unseen: np.ndarray  # how much larger G may be, where it cannot be told from zero
    beta: np.ndarray
    beta_se: np.ndarray
    loglik: float
    converged: bool
    synthetic: np.ndarray
    estimate: np.ndarray
    gain: np.ndarray  # B
    surprise: np.ndarray  # each standardised residual, given the area's other responses
    terms: dict[str, np.ndarray]  # g1, g3, g4 and added_variance, a block for each area
    shared: np.ndarray  # the error of beta: g2 is this times its transpose

    @property
    def own(self) -> np.ndarray:
        """The part of each area's MSE matrix that is independent of other areas."""
        terms = self.terms
        return terms["g1"] + 2 * (terms["g3"] + terms["g4"]) + terms["added_variance"]


def fit_jointly(
    y: np.ndarray,
    sampling: np.ndarray,
    x: np.ndarray,
    form: Form,
    noise: np.ndarray | float = 0.0,
    *,
    cautious: bool = False,
) -> JointFit:
    """Fit by REML. y is NaN where there is no sample; ``noise`` is the variance of each psi.

    With ``cautious``, the MSE allows for variances that the data cannot tell from zero.
    """
    seen, count = ~np.isnan(y), y.shape[1]
    paired = seen[:, :, None] & seen[:, None, :]
    unit = _units(y, sampling, x, form)
    square = np.outer(unit, unit)
    # An orthonormal basis and the residuals from it keep the search well conditioned.
    y, sampling, x = np.nan_to_num(y) / unit, np.nan_to_num(sampling) / square, x / unit[:, None]
    to_beta = np.linalg.inv(np.linalg.qr(x[seen], mode="r"))
    x = x @ to_beta
    offset = x[seen].T @ y[seen]
    y = (y - x @ offset) * seen

    def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        g, slopes = form.covariance(parameters)
        fit = Weighted.at(g, y, sampling, x, paired)
        return -fit.restricted_loglik / len(y), -np.tensordot(slopes, fit.score, 2) / len(y)

    def search(start: np.ndarray, tolerance: float) -> optimize.OptimizeResult:
        options = {"ftol": 1e-15, "gtol": tolerance, "maxiter": 1000}
        return optimize.minimize(
            loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )

    starts, bounds = form.search_space()
    found = search(min((search(start, 1e-4) for start in starts), key=lambda r: r.fun).x, 1e-8)
    parameters = np.where(np.abs(found.x) < 1e-6, 0, found.x)
    if form.effects == "autoregressive" and parameters[1] == 0:
        parameters[2] = 0  # there is nothing left to be correlated
    low, high = np.array(bounds, dtype=float).T
    step_left = np.fmin(np.fmax(found.x - found.jac, low), high) - found.x

    g = form.covariance(parameters)[0]
    fit = Weighted.at(g, y, sampling, x, paired)
    gain = g @ fit.w
    missed, errors = np.eye(count) - gain, fit.standard_errors(form.directions(parameters))
    unseen = _unseen_variance(g, errors)
    precision = np.diagonal(fit.w, axis1=1, axis2=2)
    wobble = precision * np.nan_to_num(noise) / unit**4
    terms = {
        "g1": missed @ g,
        "g3": missed @ sum(each @ fit.w @ each for each in errors) @ missed.mT,
        "g4": gain * wobble[:, None, :] @ gain.mT,
        "added_variance": missed @ (unseen * cautious) @ missed.mT,
    }
    synthetic = x @ (fit.beta + offset)
    return JointFit(
        parameters,
        unit,
        g * square,
        unseen * square,
        to_beta @ (fit.beta + offset),
        np.linalg.norm(to_beta @ fit.beta_root, axis=1),
        fit.loglik - float((seen * np.log(2 * np.pi * unit**2)).sum()) / 2,
        bool(np.abs(step_left).max() < 1e-4),
        synthetic * unit,
        (synthetic + fit.pull @ g) * unit,
        gain * unit[:, None] / unit,
        fit.pull / np.sqrt(np.where(seen, precision, np.nan)),
        {name: blocks * square for name, blocks in terms.items()},
        missed @ x @ fit.beta_root * unit[:, None],
    )


def _units(y: np.ndarray, sampling: np.ndarray, x: np.ndarray, form: Form) -> np.ndarray:
    """The size of each response's residuals; the same for all dates of a series."""
    seen, psi = ~np.isnan(y), np.diagonal(sampling, 0, 1, 2)
    axis = None if form.effects in ("autoregressive", "random_walk") else 0
    typical = np.nanmedian(np.where(seen, psi, np.nan), axis=axis)
    # Weights keep a cell with a huge variance from setting the scale.
    w = np.where(seen, 1 / (psi + typical), 0)
    beta = weighted_least_squares(y[seen], w[seen], x[seen])[0]
    squares = (w * np.nan_to_num(y - x @ beta) ** 2).sum(axis=axis) / w.sum(axis=axis)
    return np.sqrt(np.maximum(squares, typical / 4)) * np.ones(y.shape[1])


def _unseen_variance(g: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """By how much G is likely to exceed its estimate, along the axes where that is near zero.

    A variance cannot be negative, so its error there is a normal law that is cut off at zero.
    """
    # Among equal variances, take the axes along which the doubt differs most.
    axes = np.linalg.eigh(g + 1e-6 * (errors @ errors).sum(axis=0))[1]
    variance = np.maximum(np.diag(axes.T @ g @ axes), 0)
    se = np.linalg.norm(np.diagonal(axes.T @ errors @ axes, 0, 1, 2), axis=0)
    z = variance / np.maximum(se, 1e-12)
    excess = se * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) / special.ndtr(z)
    return axes * np.where(z < FAINT, excess, 0) @ axes.T
