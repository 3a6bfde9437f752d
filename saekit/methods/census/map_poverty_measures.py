"""From the models of each line to poverty measures that agree, and their errors."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from saekit.core.indicators import FGT_ORDER, Indicator, Line
from saekit.core.linalg import summing_matrix
from saekit.core.resampling import random_stream
from saekit.methods.census.country import Country
from saekit.methods.census.map_poverty_fit import LineFit, Outcomes, fit_line
from saekit.methods.census.map_poverty_inputs import Candidates, Inputs
from saekit.methods.census.rates import Rates, expected_rates
from saekit.methods.nested.families import BINOMIAL
from saekit.methods.nested.posterior import Posterior

# A surveyed household may have changed, or be missing from the census. So only this much of its
# own luck is taken to be known, and no area ever gets an error of zero.
LUCK_KNOWN = 0.5
_TINY = 1e-12

ByName = dict[str, np.ndarray]


class Found(NamedTuple):
    """Each indicator in every group. Errors and replicates have a column for each replicate."""

    estimate: ByName
    errors: ByName
    replicates: ByName
    sampling: ByName  # the variance that comes from the census being a sample

    def joined(self, other: "Found") -> "Found":
        """Both sets of indicators. If refits failed, one has fewer replicates, which repeat."""
        count = max((rows.shape[1] for rows in self.errors.values()), default=0)

        def filled(values: ByName) -> ByName:
            return {
                name: rows[:, np.arange(count) % rows.shape[1]] for name, rows in values.items()
            }

        return Found(
            self.estimate | other.estimate,
            self.errors | filled(other.errors),
            self.replicates | filled(other.replicates),
            self.sampling | other.sampling,
        )


class Poverty(NamedTuple):
    """The poverty measures, and the models that gave them."""

    found: Found
    fits: dict[Line, LineFit]
    pseudo_census: np.ndarray | None


def predict_poverty(
    country: Country, inputs: Inputs, candidates: Candidates, count: int, pseudo_censuses: int
) -> Poverty:
    """Fit each line, predict every census household in one pass, and add up."""
    wanted = [one for one in inputs.indicators if one.line is not None]
    deep = {one.line for one in wanted if FGT_ORDER[one.base]}
    fits = {
        line: fit_line(inputs, candidates, line, with_depth=line in deep) for line in inputs.lines
    }
    # The rows of every array below: each line's headcount and, if wanted, its gap and severity.
    measures = [(line, power) for line in fits for power in range(3 if line in deep else 1)]
    posteriors = [posterior for fit in fits.values() for posterior in fit.posteriors]
    purposes = [
        part for fit in fits.values() for part in ("chance", "depth")[: len(fit.posteriors)]
    ]
    outcomes = Outcomes(tuple(fit.depth for fit in fits.values()))

    def one_pass(count: int) -> tuple[np.ndarray, np.ndarray, Rates]:
        """By class: the rates in the estimate and then in each draw, and their luck's variance."""
        rates = expected_rates(country, posteriors, outcomes, count, candidates.area_x, purposes)
        return *_with_surveyed(country, inputs, candidates, posteriors, measures, rates), rates

    by_class, noise, rates = one_pass(count)
    rows = {one: measures.index((one.line, FGT_ORDER[one.base])) for one in wanted if one.line}
    agreeing = partial(_in_agreement, measures=measures, inputs=inputs)
    found = _added_up(country, by_class, noise, rows, agreeing)
    found.sampling.update(rates.sampling_variance(rows) or {})

    poor = None
    if pseudo_censuses:
        if count < pseudo_censuses:
            by_class, noise, _ = one_pass(pseudo_censuses)
        poor = _count_poor(country, by_class[0][:, : 1 + pseudo_censuses], noise[0])
    return Poverty(found, fits, poor)


def _added_up(
    country: Country,
    by_class: np.ndarray,
    noise: np.ndarray,
    rows: Mapping[Indicator, int],
    agreeing: Callable[[np.ndarray], np.ndarray],
) -> Found:
    """Each indicator in every group. The rates are made to agree by cell, so all levels do."""
    class_people, people = country.census.class_people[:, None], country.census.cell_people[:, None]
    to_cells = summing_matrix(country.census.cell_of_class)
    by_cell = np.array([to_cells @ (class_people * own) / people for own in by_class])
    point, draws = agreeing(by_cell[..., :1]), by_cell[..., 1:]
    estimate = {one.name: country.from_sums(one, people * point[at]) for one, at in rows.items()}
    if not draws.size:
        return Found(estimate, {}, {}, {})

    noise = np.array([to_cells @ own for own in noise])
    luck = random_stream(country.seed, "luck").standard_normal(draws.shape[1:])
    missed = draws - draws.mean(axis=2, keepdims=True) + np.sqrt(noise)[..., None] / people * luck
    plausible, errors, replicates = agreeing(point + missed), {}, {}
    for one, at in rows.items():
        # Luck's variance is known, so the errors are scaled to be free of the noise of drawing it.
        variance = country.levels.sum(people * draws[at]).var(axis=1, ddof=1)
        variance += country.levels.sum(noise[at])
        drawn = (country.levels.sum(people * missed[at]) ** 2).mean(axis=1)
        scale = np.sqrt(variance / np.maximum(drawn, _TINY**2))[:, None]
        errors[one.name] = -scale * country.from_sums(one, people * missed[at])
        replicates[one.name] = country.from_sums(one, people * plausible[at])
    return Found(estimate, errors, replicates, {})


def _with_surveyed(
    country: Country,
    inputs: Inputs,
    candidates: Candidates,
    posteriors: Sequence[Posterior],
    measures: Sequence[tuple[Line, int]],
    rates: Rates,
) -> tuple[np.ndarray, np.ndarray]:
    """The surveyed households live in their areas, so what they reported replaces their prediction.

    This needs no link to the census, and matters only where much of an area was surveyed.
    """
    sample, class_people = inputs.sample, country.census.class_people[:, None]
    area = country.areas.in_census[sample.area]
    sizes = sample.sizes if country.source.size else np.ones(len(area))
    # Within a cluster the weights undo any oversampling of the poor.
    weighted = sizes * inputs.survey.weights
    sizes = (
        weighted
        * (np.bincount(sample.cluster, sizes) / np.bincount(sample.cluster, weighted))[
            sample.cluster
        ]
    )
    add = summing_matrix(np.maximum(area, 0), len(country.area_people), sizes * (area >= 0))
    whole = np.maximum(country.area_people, add.sum(axis=1))[:, None]
    seen = add.sum(axis=1)[:, None] / whole

    mus = []
    for posterior, drawn in zip(posteriors, rates.drawn, strict=True):
        effects = posterior.tree.in_clusters([drawn.broad, drawn.area, drawn.cluster])
        expected = posterior.expected(candidates.x @ posterior.beta, sample.cluster)
        plausible = BINOMIAL.mean(
            (candidates.x @ drawn.beta + effects[sample.cluster]).astype(np.float32)
        )
        mus.append(np.column_stack([expected, plausible]))
    class_area = country.levels.group_of(inputs.area)[country.census.cell_of_class]
    to_areas = summing_matrix(class_area)
    sums = np.concatenate([rates.point[..., None], rates.draws], axis=2)
    found = np.clip(sums / class_people, 0, 1)
    for own, predicted, (line, power) in zip(
        found, rates.outcomes.means(mus), measures, strict=True
    ):
        shortfall = inputs.shortfall(line)
        observed = add @ (shortfall**power * (shortfall > 0))[:, None] / whole
        before = to_areas @ (own * class_people) / country.area_people[:, None]
        change = observed + np.clip(before - add @ predicted / whole, 0, 1 - seen) - before
        # Each class moves by a share of the room that it has, and so stays in range.
        room = np.maximum(np.where(change < 0, before, 1 - before), _TINY)
        own += (change / room)[class_area] * np.where(change[class_area] < 0, own, 1 - own)
    return found, np.maximum(rates.noise, 0) * (1 - LUCK_KNOWN * seen[class_area, 0])


def _in_agreement(
    values: np.ndarray, measures: Sequence[tuple[Line, int]], inputs: Inputs
) -> np.ndarray:
    """Rates that some distribution could have. Those that agree already are left as they are.

    Each line has its own models, so two close lines can cross; sorting the rates then moves them
    no further from the truth (Chernozhukov, Fernandez-Val and Galichon 2010).
    """
    by_measure = dict(zip(measures, np.clip(values, 0, 1), strict=True))
    lines = sorted(inputs.lines, key=lambda line: inputs.lines[line].mean())
    for lower, higher in itertools.combinations(lines, 2):
        if (inputs.lines[lower] <= inputs.lines[higher]).all():
            for power in (k for k in range(3) if {(lower, k), (higher, k)} <= set(measures)):
                pair = by_measure[lower, power], by_measure[higher, power]
                by_measure[lower, power], by_measure[higher, power] = np.sort(pair, axis=0)
    for line in (line for line, power in measures if power == 2):
        headcount = by_measure[line, 0]
        gap = by_measure[line, 1] = np.minimum(by_measure[line, 1], headcount)
        by_measure[line, 2] = np.clip(
            by_measure[line, 2], gap**2 / np.maximum(headcount, _TINY), gap
        )
    return np.array(list(by_measure.values()))


def _count_poor(country: Country, rates: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Pseudo-censuses by classes: each draw's rate, with luck from a beta law to stay in range."""
    people, point, draws = country.census.class_people[:, None], rates[:, :1], rates[:, 1:]
    point, draws = np.clip(point, _TINY, 1 - _TINY), np.clip(draws, _TINY, 1 - _TINY)
    mean = draws.mean(axis=1, keepdims=True)
    draws = np.where(mean > point, draws * point / mean, 1 - (1 - draws) * (1 - point) / (1 - mean))
    households = point * (1 - point) * people**2 / np.maximum(noise[:, None], _TINY)
    weight = np.clip(households - 1, 1e-3, 1e12)
    rng = random_stream(country.seed, "pseudo-census")
    return (people * rng.beta(weight * draws, weight * np.maximum(1 - draws, _TINY))).T.astype(
        np.float32
    )
