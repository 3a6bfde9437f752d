"""The two models behind `map_poverty`: the chance of being poor, and how poor the poor are.

With ``s`` a household's shortfall as a share of the line::

    logit P(poor)    = x'beta + effects
    logit E(s | poor) = slope * logit P(poor) + x'gamma + effects of its own

Given that it is poor, ``s`` has the beta law with this mean and one dispersion. Each poverty
measure is a moment of that one law, so the measures cannot contradict one another.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from saekit.core.indicators import Line
from saekit.methods.census.map_poverty_inputs import Candidates, Inputs, Pool
from saekit.methods.nested.families import BINOMIAL
from saekit.methods.nested.generalised_fit import FLAT, Rows, fit_posterior, likelihood_weights
from saekit.methods.nested.posterior import Posterior
from saekit.methods.nested.tree import Tree

_DEPTH_DISPERSION = (1e-3, 0.999)
_EDGE = 1e-7  # keeps a logit finite in single precision


class Depth(NamedTuple):
    """What turns the two models' means into the moments of a household's shortfall."""

    slope: float
    dispersion: float

    def moments(self, chance: np.ndarray, rest: np.ndarray, highest: int) -> list[np.ndarray]:
        """The expected powers 0 to ``highest``. ``rest`` is the second model without its slope."""
        depth = BINOMIAL.mean(self.slope * _logit(chance) + _logit(rest))
        found, spread = [chance], self.dispersion
        for power in range(highest):
            ratio = (depth * (1 - spread) + power * spread) / (1 - spread + power * spread)
            found.append(found[-1] * ratio)
        return found


class LineFit(NamedTuple):
    """The models of one poverty line. The headcount alone needs only the first."""

    posteriors: tuple[Posterior, ...]
    depth: Depth | None


@dataclass(frozen=True)
class Outcomes:
    """Each line's headcount and, with a depth, its gap and severity; line after line."""

    depths: tuple[Depth | None, ...]

    def means(self, mus: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [moment for line in self._moments(mus, 2) for moment in line]

    def variances(self, mus: Sequence[np.ndarray]) -> list[np.ndarray]:
        lines = self._moments(mus, 4)
        return [own[2 * k] - own[k] ** 2 for own in lines for k in range((len(own) + 1) // 2)]

    def _moments(self, mus: Sequence[np.ndarray], highest: int) -> list[list[np.ndarray]]:
        each = iter(mus)
        return [
            depth.moments(next(each), next(each), highest) if depth else [next(each)]
            for depth in self.depths
        ]


def fit_line(inputs: Inputs, candidates: Candidates, line: Line, *, with_depth: bool) -> LineFit:
    """Fit the chance of being poor to all households, then the depth of poverty to the poor."""
    survey, sample, present = inputs.survey, inputs.sample, inputs.present
    others = [column for name, column in inputs.line_columns.items() if name != line]
    back, pools = _scaling(candidates, without=others)
    x, shortfall = candidates.x @ back, inputs.shortfall(line)
    poor, weights = shortfall > 0, likelihood_weights(survey, sample, sample.weights)
    everyone = Rows(BINOMIAL, Tree(sample), present, x, back, poor.astype(float), weights)
    chance = fit_posterior(everyone, pools)
    if not with_depth:
        return LineFit((chance,), None)

    # A census household's chance knows nothing of its own fate, so neither may a surveyed one's.
    index = x @ chance.scaled_beta
    mean = chance.expected(index, sample.cluster)
    pull = weights * chance.conditional.uncertainty()[1][-1][sample.cluster]
    logit = _logit(mean) - pull * (poor - mean) / np.maximum(1 - pull * mean * (1 - mean), 0.25)

    def fit_depth(column: np.ndarray, back: np.ndarray, offset: np.ndarray | float) -> Posterior:
        rows = Rows(
            BINOMIAL,
            Tree(sample, poor),
            present,
            np.column_stack([x, column])[poor],
            back,
            shortfall[poor],
            likelihood_weights(survey, sample, sample.weights, poor),
            offset,
        )
        return fit_posterior(rows, np.r_[pools, pools.max() + 1], _DEPTH_DISPERSION)

    # The slope is found first and then held. The index stays in, to carry the doubt about it.
    with_index = np.column_stack([back, chance.beta])
    slope = float(np.clip(fit_depth(logit, with_index, 0.0).scaled_beta[-1], 0, 1))
    depth = fit_depth(index, with_index, slope * logit[poor])
    return LineFit((chance, depth), Depth(slope, depth.dispersion))


def _scaling(candidates: Candidates, without: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The matrix that centres and scales the columns that vary, and the pool of each."""
    x, reach = candidates.x, np.ptp(candidates.x, axis=0)
    is_effect = candidates.pools >= Pool.LEVEL  # these share a unit, and count even if unsampled
    kept = np.setdiff1d(np.flatnonzero(is_effect | (reach > 1e-6 * np.abs(x).max(axis=0))), without)
    # By its own tiny deviation, a rare category would be allowed an enormous coefficient.
    two_valued = ((x == x.min(axis=0)) | (x == x.max(axis=0))).all(axis=0)
    unit = np.where(is_effect, 1.0, np.maximum(x.std(axis=0), two_valued * reach / 4))[kept]
    back = np.zeros((x.shape[1], 1 + len(kept)))
    back[kept, 1 + np.arange(len(kept))] = 1 / unit
    back[0] = np.r_[1, -x.mean(axis=0)[kept] / unit]
    return back, np.r_[FLAT, 1 + np.unique(candidates.pools[kept], return_inverse=True)[1]]


def _logit(mean: np.ndarray) -> np.ndarray:
    mean = np.clip(mean, _EDGE, 1 - _EDGE)
    return np.log(mean / (1 - mean))
