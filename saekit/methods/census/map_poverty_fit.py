"""The two models behind `map_poverty`: the chance of being poor, and how poor the poor are.

With ``s`` a household's shortfall as a share of the line::

    logit P(poor)    = x'beta + effects
    logit E(s | poor) = slope * logit P(poor) + x'gamma + effects of its own

Given that it is poor, ``s`` has the beta law with this mean and one dispersion. Each poverty
measure is a moment of that one law, so the measures cannot contradict one another.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from saekit.core.indicators import Line
from saekit.methods.census.map_poverty_inputs import Candidates, Inputs, Kind
from saekit.methods.nested.families import BINOMIAL
from saekit.methods.nested.generalised_fit import (
    FLAT,
    Pools,
    Rows,
    fit_posterior,
    likelihood_weights,
)
from saekit.methods.nested.posterior import Posterior
from saekit.methods.nested.tree import Tree

_EXPECTED_SD, _EXPECTED_SD_OF_CORRECTIONS = 1.0, 0.1
_ROUGHLY = 0.03
_DEPTH_DISPERSION = (1e-3, 0.999)
_DEEPEST = 0.999  # if all the poor had nothing, a depth of 1 would need an infinite coefficient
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
    survey, sample, shortfall = inputs.survey, inputs.sample, inputs.shortfall(line)
    poor, weights = shortfall > 0, likelihood_weights(survey, sample, sample.weights)

    def everyone(basis: _Basis) -> Rows:
        x = candidates.x @ basis.back
        return Rows(BINOMIAL, Tree(sample), inputs.present, x, basis.back, 1.0 * poor, weights)

    other_lines = [column for name, column in inputs.line_columns.items() if name != line]
    basis = _Basis.of(candidates, without=other_lines)
    if (candidates.kinds == Kind.AREA_MEAN).any():
        rough = fit_posterior(everyone(basis), basis.pools, tolerance=_ROUGHLY)
        basis = basis.with_neighbours(candidates, rough.beta)
    rows = everyone(basis)
    chance = fit_posterior(rows, basis.pools)
    if not with_depth:
        return LineFit((chance,), None)

    # A census household's chance knows nothing of its own fate, so neither may a surveyed one's.
    index = rows.x @ chance.scaled_beta
    mean = chance.expected(index, sample.cluster)
    pull = weights * chance.conditional.uncertainty()[1][-1][sample.cluster]
    logit = _logit(mean) - pull * (poor - mean) / np.maximum(1 - pull * mean * (1 - mean), 0.25)

    # The slope is found first and then held. The index stays in, to carry the doubt about it.
    the_poor = Rows(
        BINOMIAL,
        Tree(sample, poor),
        inputs.present,
        np.column_stack([rows.x, logit])[poor],
        np.column_stack([basis.back, chance.beta]),
        np.minimum(shortfall[poor], _DEEPEST),
        likelihood_weights(survey, sample, sample.weights, poor),
    )
    pools = basis.pools.adding(1, 1.0)
    rough = fit_posterior(the_poor, pools, _DEPTH_DISPERSION, _ROUGHLY)
    slope = float(np.clip(rough.scaled_beta[-1], 0, 1))
    x, offset = np.column_stack([rows.x, index])[poor], slope * logit[poor]
    depth = fit_posterior(replace(the_poor, x=x, offset=offset), pools, _DEPTH_DISPERSION)
    return LineFit((chance, depth), Depth(slope, depth.dispersion))


class _Basis(NamedTuple):
    """The columns of a fit are the candidates times ``back``: centred, scaled, and in pools."""

    back: np.ndarray
    pools: Pools

    @classmethod
    def of(cls, candidates: Candidates, without: Sequence[int]) -> "_Basis":
        """The intercept, the formula's covariates and the effects of further levels."""
        columns = np.eye(len(candidates.kinds))
        basis = cls(columns[:, :1], Pools(np.array([FLAT])))
        kinds = candidates.kinds.copy()
        kinds[[0, *without]] = -1
        for kind in (Kind.HOUSEHOLD, Kind.AREA):
            basis = basis._adding(candidates, columns[:, kinds == kind], _EXPECTED_SD)
        for level in range(Kind.LEVEL, kinds.max() + 1):
            # Effects share their unit, and an unsampled group has one too.
            marks = columns[:, kinds == level]
            basis = cls(np.hstack([basis.back, marks]), basis.pools.adding(marks.shape[1], 1.0))
        return basis

    def with_neighbours(self, candidates: Candidates, beta: np.ndarray) -> "_Basis":
        """Add the census's means.

        What makes a household poor mostly makes its neighbours poor too. So the mean of x'beta is
        a covariate, and the single means need only correct it.
        """
        basis, kinds = self, candidates.kinds
        for kind in (Kind.AREA_MEAN, Kind.BROAD_AREA_MEAN):
            mean_index = np.where(kinds == kind, beta[candidates.source], 0.0)
            basis = basis._adding(candidates, mean_index[:, None], _EXPECTED_SD)
        singles = np.eye(len(kinds))[:, kinds == Kind.AREA_MEAN]
        return basis._adding(candidates, singles, _EXPECTED_SD_OF_CORRECTIONS)

    def _adding(
        self, candidates: Candidates, combinations: np.ndarray, total_sd: float
    ) -> "_Basis":
        """A pool of those combinations that vary, expected to move the logit by ``total_sd``."""
        x = candidates.x @ combinations
        reach = np.ptp(x, axis=0)
        varying = reach > 1e-6 * np.abs(x).max(axis=0, initial=0)
        if not (count := int(varying.sum())):
            return self
        # By its own tiny deviation, a rare category would be allowed an enormous coefficient.
        two_valued = ((x == x.min(axis=0)) | (x == x.max(axis=0))).all(axis=0)
        unit = np.maximum(x.std(axis=0), two_valued * reach / 4)[varying]
        back = combinations[:, varying] / unit
        back[0] = -x.mean(axis=0)[varying] / unit
        return _Basis(np.hstack([self.back, back]), self.pools.adding(count, total_sd / count**0.5))


def _logit(mean: np.ndarray) -> np.ndarray:
    mean = np.clip(mean, _EDGE, 1 - _EDGE)
    return np.log(mean / (1 - mean))
