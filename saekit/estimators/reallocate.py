"""Survey weight reallocation: every area borrows the sample of its statistical neighbours."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from saekit.errors import SaekitError, choose, note, warn
from saekit.estimates import Estimates
from saekit.estimators.borrowing import Inputs
from saekit.indicators import IndicatorNames, PovertyLines, resolve_indicators
from saekit.inputs.columns import as_list
from saekit.inputs.donors import Controls, Donors
from saekit.inputs.neighbours import Neighbours
from saekit.inputs.sample_design import Floats, Ints
from saekit.inputs.survey import Survey
from saekit.inputs.variance_scheme import JACKKNIVES
from saekit.models.design_variance import Sampling, by_group, quotient
from saekit.models.domains import contributions, statistic_of
from saekit.models.reallocation import Reallocation, Solution, Unreachable
from saekit.models.replicates import replicate_scheme, replicate_weights
from saekit.models.synthetic import average_squared_bias, explain_bias, level_bias
from saekit.progress import progress_bar
from saekit.provenance import recorded


@recorded
def reallocate(
    survey: Survey,
    outcome: str,
    areas: pd.DataFrame,
    *,
    area: str,
    population: str,
    controls: str | Sequence[str] | None = None,
    control_values: str = "means",
    neighbours: str | Neighbours | None = None,
    boundaries: Any = None,
    levels: str | Sequence[str] | None = None,
    indicators: IndicatorNames = None,
    poverty_line: PovertyLines = None,
    progress: bool = True,
) -> Estimates:
    """Share each row's weight among similar areas, so that each area matches its known profile.

    Parameters
    ----------
    survey, outcome, areas, area, population
        As for `bare`. The survey must record the area.
    controls : list of str, optional
        Columns, in both the survey and ``areas``, that each area's weights must reproduce along
        with its population. For a column of text such as "roof", ``areas`` needs one column per
        category: "roof_metal", "roof_tile" and so on.
    control_values : {"means", "totals", "survey"}
        Whether ``areas`` holds each control's mean per head or its total. "survey" takes the
        totals from each area's own sample instead, as the example of ADB (2020) does.
    neighbours : str, dict or DataFrame, optional
        Whose sample an area may borrow: those with the same value in this column of ``areas``;
        or ``{area: [its neighbours]}``; or a table of pairs, with the area column and
        "neighbour". The default is every area.
    boundaries : GeoDataFrame, optional
        Instead of ``neighbours``: an area borrows from those that it touches.
    levels, indicators, poverty_line
        As for `direct`; every indicator is available.
    progress : bool
        Show a progress bar in long runs.

    Returns
    -------
    Estimates
        The error is the variance over the survey's replicates (200 bootstrap samples if it
        declares none) plus the squared bias averaged over areas. ``.details["weights"]`` has each
        area's donor rows, their effective number and the share of weight from its own sample.

    Examples
    --------
    >>> sae.reallocate(survey, "income", areas, area="municipality", population="population",
    ...                controls=["schooling", "urban"], neighbours="region", poverty_line=12_000)
    """
    choose("control_values", control_values, ("means", "totals", "survey"))
    wanted, controls = resolve_indicators(indicators, poverty_line), as_list(controls)
    inputs = Inputs.read(survey, outcome, areas, area, population, levels, wanted, columns=controls)
    survey, counts = inputs.survey, inputs.counts
    home = counts.require_sample_areas("reallocate")
    donors = Donors.link(counts, home, neighbours, boundaries, len(controls) + 1)
    targets = Controls.read(survey, counts, donors, controls, control_values)
    if survey.scheme.method in JACKKNIVES and any(each.base == "median" for each in wanted):
        warn(
            "A jackknife gives a reallocated median an erratic error, often far too small or too "
            "large. Give the Survey variance='bootstrap', 'brr' or 'fay'."
        )

    # Halving each perturbation keeps every donor in every replicate, so the controls stay in reach.
    replicates, coefficients = replicate_weights(survey, damping=0.5)
    weight_sets = [survey.weights, *replicates.T]
    try:
        solution, draws = _solve_each(inputs, donors, targets, weight_sets, True, progress)
        pools = donors.pool
    except SaekitError:
        if not donors.overlapping:
            raise
        solution, draws = _solve_each(inputs, donors, targets, weight_sets, False, progress)
        pools = np.zeros_like(donors.pool)
        warn(
            "These neighbourhoods overlap, and their sample weights cannot be shared out to meet "
            "every area's totals. Each area's donors were raked to its totals separately, so a "
            "row's shares do not add up to its weight."
        )
    direct = _direct_draws(inputs, home, weight_sets)
    blocks = _error_rows(inputs, donors, pools, draws, direct, coefficients)
    details = _describe_weights(inputs, donors, home, solution)
    return inputs.finish(blocks, "reallocate", details, replicate_scheme(survey).describe())


class _Summary:
    """Every indicator, per head, for every group of every level, from weights on pairs."""

    def __init__(self, inputs: Inputs, row: Ints, area: Ints) -> None:
        survey, levels = inputs.survey, inputs.counts.levels
        self.indicators, self.welfare, self.area = inputs.indicators, inputs.welfare[row], area
        self.count = len(inputs.counts.codes)
        self.groups = sparse.vstack(
            [by_group(np.ones(self.count), x.of_area, len(x.codes)).T for x in levels], format="csr"
        )
        self.values = {
            each.name: (contributions(survey, each, inputs.welfare) / survey.sizes)[row]
            for each in self.indicators
            if each.additive
        }
        self.members: list[Ints] = []
        if len(self.values) < len(self.indicators):
            for level in levels:
                group = level.of_area[area]
                ends = np.cumsum(np.bincount(group, minlength=len(level.codes)))
                self.members += np.split(np.lexsort((self.welfare, group)), ends[:-1])

    def totals(self, values: Floats) -> Floats:
        return self.groups @ np.bincount(self.area, values, self.count)

    def of(self, weights: Floats) -> Floats:
        """Indicators by groups."""
        sizes, results = self.totals(weights), []
        for each in self.indicators:
            if each.additive:
                results.append(quotient(self.totals(weights * self.values[each.name]), sizes))
            else:
                values = [statistic_of(each, self.welfare[i], weights[i]) for i in self.members]
                results.append(np.array(values))
        return np.array(results)


def _direct_draws(inputs: Inputs, home: Ints, weight_sets: list[Floats]) -> Floats:
    """Direct estimates under each set of weights, to first order as in `Sampling.ratios`."""
    summary, sizes = _Summary(inputs, np.arange(len(home)), home), inputs.survey.sizes
    draws = np.array([summary.of(weights * sizes) for weights in weight_sets])
    people = np.array([summary.totals(weights * sizes) for weights in weight_sets])
    return draws[0] + (draws - draws[0]) * quotient(people, people[0])[:, None, :]


def _solve_each(
    inputs: Inputs,
    donors: Donors,
    targets: Controls,
    weight_sets: list[Floats],
    shared: bool,
    progress: bool,
) -> tuple[Solution, Floats]:
    """The full sample's solution, and the estimates under each set of weights."""
    counts, summary = inputs.counts, _Summary(inputs, donors.row, donors.area)
    solver = Reallocation(targets.x, donors.row, donors.area, donors.pool, shared=shared)

    def solve(weights: Floats, start: Solution | None) -> Solution:
        people = weights * inputs.survey.sizes
        try:
            return solver.solve(people, targets.totals(people), start)
        except Unreachable as failure:
            raise SaekitError(
                f"No weights give area '{counts.codes[failure.area]}' its control totals; "
                f"'{targets.names[failure.control]}' is furthest off. The rows that it may borrow "
                "hold no such mix. Use fewer controls or more neighbours."
            ) from None

    full, results = solve(weight_sets[0], None), []
    with progress_bar(len(weight_sets), "Reallocating", progress) as bar:
        for weights in weight_sets:
            paired = solve(weights, full).weights
            reached = np.bincount(donors.area, paired, len(counts.codes))
            results.append(summary.of(paired * quotient(counts.population, reached)[donors.area]))
            bar.update(1)
    return full, np.array(results)


def _error_rows(
    inputs: Inputs, donors: Donors, pools: Ints, draws: Floats, direct: Floats, coefficients: Floats
) -> list[pd.DataFrame]:
    """The result's rows. ``draws`` and ``direct`` start with the full sample's estimates."""
    survey, levels = inputs.survey, inputs.counts.levels
    sampling, blocks = Sampling(survey), []

    def variance(values: Floats) -> Floats:
        return sampling.from_replicates(values[1:], values[0], coefficients).variance()

    cluster = survey.design.first.unit_of_row[survey.design_rows][donors.row]
    shape = len(pools), cluster.max() + 1
    borrowed = sparse.csr_array((np.ones(len(cluster)), (donors.area, cluster)), shape=shape)
    ends = np.cumsum([len(level.codes) for level in levels])
    for position, indicator in enumerate(inputs.indicators):
        for depth, (level, sample) in enumerate(zip(levels, inputs.samples or [], strict=True)):
            groups = slice(ends[depth] - len(level.codes), ends[depth])
            ours, theirs = draws[:, position, groups], direct[:, position, groups]
            whole = level.holds_whole(pools)
            own, compared = average_squared_bias(
                ours[0] - theirs[0], variance(ours - theirs), variance(theirs), sample, ~whole
            )
            if depth == 0:
                of_areas = own
                if not whole.all():
                    explain_bias(indicator.name, of_areas, compared)
            df = np.minimum((level.shares @ borrowed > 0).sum(axis=1), len(coefficients)) - 1.0
            figures = ours[0], np.where(df > 0, variance(ours), np.nan)
            bias = level_bias(level, whole, own, of_areas)
            blocks.append(inputs.rows(depth, indicator, *figures, bias, df))
    return blocks


def _describe_weights(
    inputs: Inputs, donors: Donors, home: Ints, solution: Solution
) -> dict[str, pd.DataFrame]:
    counts, weights = inputs.counts, solution.weights

    def per_area(values: Floats | None) -> np.ndarray:
        return np.bincount(donors.area, values, len(counts.codes))

    factors = np.bincount(donors.row, weights) / (inputs.survey.weights * inputs.survey.sizes)
    if not np.allclose(factors, 1):
        note(
            "To agree with the areas' totals, the survey's weights were multiplied by "
            f"{factors.min():.3g} to {factors.max():.3g}."
        )
    areas = {
        "area": counts.codes,
        "donors": per_area(None),
        "n_effective": quotient(per_area(weights) ** 2, per_area(weights**2)),
        "own_share": quotient(
            per_area(weights * (home[donors.row] == donors.area)), per_area(weights)
        ),
    }
    solver = {
        "iterations": [solution.steps],
        "largest_gap": solution.gap,
        "smallest_factor": factors.min(),
        "largest_factor": factors.max(),
    }
    return {"weights": pd.DataFrame(areas), "solver": pd.DataFrame(solver)}
