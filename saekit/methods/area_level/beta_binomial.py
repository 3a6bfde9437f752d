"""The beta-binomial cluster model with BYM2 area effects, on arrays.

    events_c ~ BetaBinomial(trials_c, p_c, d),    logit p_c = x_c'beta + b_i,
    b ~ N(0, sd^2 ((1 - phi) I + phi K))

For given (sd, phi, d) Laplace's method integrates out beta and b. Those three are then averaged
over on a lattice: their best values are often on a boundary, and give intervals that are too short.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from saekit.core.linalg import summing_matrix
from saekit.core.messages import SaekitError
from saekit.core.runtime import progress_bar

PHI_EDGES = np.linspace(0, 1, 5)
# The prior of logit d is normal about 0 with this precision, as in R's surveyPrev.
D_PRECISION = 0.4
LARGEST_SD = 5.0
# The lattice ends where the log posterior is this far below its peak.
NEGLIGIBLE = 5.0
_LEAST_CURVATURE, _BINOMIAL_BELOW, _LARGEST_PREDICTOR = 1e-3, 1e-6, 30


class Variances(NamedTuple):
    sd: float
    phi: float
    d: float


class Mode(NamedTuple):
    """The most likely coefficients, then area effects; and the log marginal likelihood."""

    values: np.ndarray
    log_likelihood: float


@dataclass(eq=False)
class ClusterModel:
    """The survey's clusters, and the map's structure K."""

    events: np.ndarray
    trials: np.ndarray
    x: np.ndarray
    area: np.ndarray
    structure: np.ndarray
    offset: np.ndarray | float = 0.0
    _precisions: dict[float, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        eigenvalues, self.eigenvectors = np.linalg.eigh(self.structure)
        self.eigenvalues = np.where(eigenvalues > 1e-9, eigenvalues, 0)
        self.by_area = summing_matrix(self.area, len(self.structure))

    def fit(self, at: Variances, start: np.ndarray | None = None) -> Mode:
        """Newton's method for the mode, and Laplace's approximation around it."""
        count, precision = self.x.shape[1], self._precision(at)

        def objective(values: np.ndarray) -> float:
            effects = values[count:]
            return self._log_density(values, at.d) - effects @ precision @ effects / 2

        values = np.zeros(count + len(precision)) if start is None else start
        height = objective(values)
        for _ in range(100):
            score, curvature = self._derivatives(values, at.d)
            gradient = np.r_[self.x.T @ score, self.by_area @ score - precision @ values[count:]]
            root = self._root(curvature, precision)
            step = linalg.cho_solve((root, False), gradient, check_finite=False)
            if np.abs(step).max() < 1e-7:
                spread = at.sd**2 * (1 - at.phi + at.phi * self.eigenvalues)
                volume = count * np.log(2 * np.pi) / 2 - np.log(np.diag(root)).sum()
                return Mode(values + step, height + volume - np.log(spread).sum() / 2)
            while (
                not (higher := objective(values + step)) >= height - 1e-9
                and np.abs(step).max() > 1e-9
            ):
                step /= 2
            values, height = values + step, higher
            if np.abs(self.x @ values[:count]).max(initial=0) > _LARGEST_PREDICTOR:
                break
        raise SaekitError(
            "The model has no best fit, because a covariate or the urban stratum separates the "
            "clusters with events from those without. Take it out, or merge its categories."
        )

    def draw(self, at: Variances, mode: Mode, count: int, rng: np.random.Generator) -> np.ndarray:
        """Columns of coefficients and effects, from the normal law around the mode."""
        root = self._root(self._derivatives(mode.values, at.d)[1], self._precision(at))
        noise = rng.standard_normal((len(root), count))
        return mode.values[:, None] + linalg.solve_triangular(root, noise, check_finite=False)

    def _precision(self, at: Variances) -> np.ndarray:
        if at.phi not in self._precisions:
            if len(self._precisions) > len(PHI_EDGES):
                self._precisions.clear()
            scaled = self.eigenvectors / (1 - at.phi + at.phi * self.eigenvalues)
            self._precisions[at.phi] = scaled @ self.eigenvectors.T
        return self._precisions[at.phi] / at.sd**2

    def _rate(self, values: np.ndarray) -> np.ndarray:
        beta, effects = np.split(values, [self.x.shape[1]])
        return special.expit(np.clip(self.offset + self.x @ beta + effects[self.area], -35, 35))

    def _log_density(self, values: np.ndarray, d: float) -> float:
        y, rest, p = self.events, self.trials - self.events, self._rate(values)
        ways = -np.log1p(self.trials) - special.betaln(y + 1, rest + 1)
        if d < _BINOMIAL_BELOW:
            return float((ways + y * np.log(p) + rest * np.log1p(-p)).sum())
        a, c = p * (1 - d) / d, (1 - p) * (1 - d) / d
        return float((ways + special.betaln(y + a, rest + c) - special.betaln(a, c)).sum())

    def _derivatives(self, values: np.ndarray, d: float) -> tuple[np.ndarray, np.ndarray]:
        """Each cluster's slope and negative curvature, along its linear predictor."""
        y, rest, p = self.events, self.trials - self.events, self._rate(values)
        if d < _BINOMIAL_BELOW:
            return y - self.trials * p, self.trials * p * (1 - p)
        a, c = p * (1 - d) / d, (1 - p) * (1 - d) / d
        points = np.array([y + a, a, rest + c, c])
        first = np.array([1, -1, -1, 1]) @ special.digamma(points)
        second = np.array([1, -1, 1, -1]) @ special.zeta(2, points)
        v = a * (1 - p)
        return v * first, -(v**2) * second - v * (1 - 2 * p) * first

    def _root(self, curvature: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """The Hessian's Cholesky factor. A cluster's curvature can be negative, hence the floor."""
        for w in (curvature, np.maximum(curvature, _LEAST_CURVATURE)):
            weighted = w[:, None] * self.x
            cross = self.by_area @ weighted
            effects = precision + np.diag(self.by_area @ w)
            hessian = np.block([[self.x.T @ weighted, cross.T], [cross, effects]])
            root, failed = linalg.lapack.dpotrf(hessian, clean=True)
            if not failed:
                break
        return root


def posterior_draws(
    model: ClusterModel, count: int, rng: np.random.Generator, progress: bool = False
) -> tuple[np.ndarray, Variances]:
    """Draws of the coefficients and effects, a column each; and the mean of the variances."""
    points, modes, heights = zip(*_lattice(model, progress), strict=True)
    weights = special.softmax(heights)
    shares = np.diff(np.floor(np.r_[0, count * weights.cumsum()] + rng.uniform(1e-6, 1 - 1e-6)))
    draws = [
        model.draw(at, mode, int(share), rng)
        for at, mode, share in zip(points, modes, shares, strict=True)
        if share
    ]
    return rng.permutation(np.hstack(draws), axis=1), Variances(*weights @ np.array(points))


def _lattice(model: ClusterModel, progress: bool) -> Iterator[tuple[Variances, Mode, float]]:
    """Spread out from the peak until the posterior is negligible. The prior of sd is flat."""
    phis, phi_masses = _phi_prior(model.eigenvalues)
    has_d = bool((model.trials > 1).any())  # one unit in a cluster shows no correlation
    last: list[np.ndarray | None] = [None]

    def visit(sd: float, phi: float, logit_d: float) -> tuple[Variances, Mode, float]:
        at = Variances(max(abs(sd), 1e-3), phi, float(special.expit(logit_d)) * has_d)
        mode = model.fit(at, last[0])
        last[0] = mode.values
        return at, mode, mode.log_likelihood - D_PRECISION * logit_d**2 / 2

    def depth(point: np.ndarray) -> float:
        return -visit(min(point[0], LARGEST_SD), phis[len(phis) // 2], point[1])[2]

    simplex = [[0.5, -3], [0.3, -3], [0.5, -2]]
    options = {"initial_simplex": simplex, "xatol": 0.05, "fatol": 0.1}
    found = optimize.minimize(depth, simplex[0], method="Nelder-Mead", options=options)
    peak, steps = np.array([min(abs(found.x[0]), LARGEST_SD - 0.2), found.x[1]]), []
    for nudge, widest in (([0.03, 0], 0.15), ([0, 0.2], 1.5)):
        bend = (depth(peak + nudge) + depth(peak - nudge) - 2 * depth(peak)) / sum(nudge) ** 2
        steps.append(min(1.3 / np.sqrt(max(bend, 1e-9)), widest))

    waiting = [(int(peak[0] / steps[0]), phi, 0) for phi in range(len(phis))]
    seen, highest = set(waiting), np.full(len(phis), -np.inf)
    with progress_bar(None, "Averaging over the variances", progress) as bar:
        while waiting:
            i, j, k = waiting.pop()
            at, mode, height = visit((i + 0.5) * steps[0], phis[j], peak[1] + k * steps[1])
            highest[j] = max(highest[j], height)  # each phi has its own peak
            yield at, mode, height + np.log(phi_masses[j])
            bar.update()
            around = {(i - 1, j, k), (i + 1, j, k), (i, j, k - has_d), (i, j, k + has_d)} - seen
            if height > highest[j] - NEGLIGIBLE:
                waiting += sorted(n for n in around if 0 <= n[0] < LARGEST_SD / steps[0])
                seen |= around


def _phi_prior(eigenvalues: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values of phi with their prior masses, which put it under a half with chance two thirds.

    The distance from independent effects is exponential (Riebler and others 2016).
    """
    excess = np.outer(PHI_EDGES, eigenvalues[eigenvalues > 0] - 1)
    distance = np.sqrt(np.maximum((excess - np.log1p(excess)).sum(axis=1), 0))
    if distance[-1] < 1e-6:
        return np.zeros(1), np.ones(1)

    def chance_below(rate: float) -> np.ndarray:
        relative = distance / distance[-1]
        return relative * special.exprel(-rate * relative) / special.exprel(-rate)

    rate = optimize.brentq(lambda r: chance_below(r)[len(PHI_EDGES) // 2] - 2 / 3, -50, 50)
    return (PHI_EDGES[:-1] + PHI_EDGES[1:]) / 2, np.diff(chance_below(rate))
