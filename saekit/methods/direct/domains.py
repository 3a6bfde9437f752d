"""Direct estimates for the domains of one level, and how much sample stands behind each."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from saekit.core.estimates import interval
from saekit.core.indicators import Indicator
from saekit.core.messages import note
from saekit.data.design import JACKKNIVES, Floats, Ints, nest
from saekit.data.survey import SOURCE, Survey
from saekit.methods.direct.variance import Errors, Sampling, by_group, quotient


@dataclass(frozen=True, eq=False)
class Domains:
    """A division of the survey's rows, with the sample that each part holds."""

    index: Ints
    n: Ints
    size: Floats  # estimated people or units
    clusters: Ints
    concentration: Floats  # sum of the clusters' squared shares of the weight
    df_mean: Floats
    df_total: Floats
    linearised_share: Floats  # of a mean's true variance that linearisation is expected to find
    variance_share: Floats  # the same for the survey's own scheme

    @classmethod
    def of(cls, survey: Survey, index: Ints, count: int) -> "Domains":
        """Measure each domain, in time proportional to the rows."""
        stage = survey.design.first
        weights = survey.weights * survey.sizes
        size = np.bincount(index, weights, count).astype(np.float64)
        # A piece is the part of a PSU that lies in a domain; a block is that of a stratum.
        piece_of_row, domain = nest(index, stage.unit_of_row[survey.design_rows])
        share = np.bincount(piece_of_row, weights) / size[domain]
        stratum = np.empty_like(domain)
        stratum[piece_of_row] = stage.group_of_row[survey.design_rows]
        block, block_domain = nest(domain, stratum)
        sampled, random = np.zeros(len(block_domain)), np.zeros(len(block_domain))
        sampled[block] = stage.sampled[stratum]
        random[block] = ((stage.sampled > 1) & (stage.fraction < 1))[stratum]

        def per_domain(values: np.ndarray) -> Floats:
            return np.bincount(block_domain, values * random, count).astype(np.float64)

        pieces, s1, s2, s3 = (np.bincount(block, share**power) for power in range(4))
        draws, whole_strata = per_domain(pieces), per_domain(pieces == sampled)
        # The formula's expectation when cluster means are independent with variance 1.
        true = per_domain(s2)
        squares = s2 * (1 + true[block_domain]) - 2 * s3
        centring = (s2 - 2 * s1 * s2 + s1**2 * true[block_domain]) / sampled
        expected = per_domain((squares - centring) * sampled / np.maximum(sampled - 1, 1))
        found = np.clip(np.nan_to_num(quotient(expected, true), nan=1.0), 0, 1)
        clusters = np.bincount(domain, minlength=count)
        generous = survey.scheme.method in JACKKNIVES  # dropping a PSU errs on the large side
        most = _replicate_df(survey)
        return cls(
            index,
            np.bincount(index, minlength=count),
            size,
            clusters,
            np.bincount(domain, share**2, count).astype(np.float64),
            np.where(clusters > 1, np.clip(draws - np.maximum(whole_strata, 1), 1, most), 0),
            np.where(clusters > 0, np.clip(draws - whole_strata, 1, most), 0),
            found,
            np.where(generous & (clusters > 1), 1.0, found),
        )

    def __len__(self) -> int:
        return len(self.n)

    def members(self, order: Floats) -> Iterator[tuple[int, Ints]]:
        """Each sampled domain with its rows, sorted by ``order``."""
        rows = np.split(np.lexsort((order, self.index)), np.cumsum(self.n)[:-1])
        return ((domain, mine) for domain, mine in enumerate(rows) if len(mine))


def _replicate_df(survey: Survey) -> float:
    """The most degrees of freedom that the survey's replicates can give."""
    scheme = survey.scheme
    if survey.supplied_weights is not None:
        changes = survey.supplied_weights / survey.design.weights[:, None] - 1
        eigenvalues = np.linalg.eigvalsh(changes.T @ changes)
        return float(np.clip((eigenvalues > 1e-9 * eigenvalues[-1]).sum(), 1, changes.shape[1]))
    usual = {"bootstrap": 200, "delete_a_group": 30}.get(scheme.method, np.inf)
    return (scheme.n_replicates or usual) - 1


@dataclass(frozen=True, eq=False)
class DirectFit:
    """One indicator in each domain."""

    estimate: Floats
    errors: Errors
    simple_variance: Floats  # under simple random sampling of as many rows, with replacement


def contributions(survey: Survey, indicator: Indicator, welfare: Floats) -> Floats:
    """What each row adds to an additive indicator, counting all its members."""
    return indicator.values(welfare, indicator.lines(survey.data, SOURCE)) * survey.sizes


def kind_of(indicator: Indicator, welfare: Floats) -> str:
    """The indicator's kind; the mean of a 0/1 outcome is a rate, and its total a count."""
    if indicator.base in ("mean", "total") and ((welfare == 0) | (welfare == 1)).all():
        return "count" if indicator.summed else "rate"
    return indicator.kind


def fit_ratio(sampling: Sampling, domains: Domains, top: Floats, bottom: Floats) -> DirectFit:
    """The ratio of the weighted totals of two values, each given for the whole row."""
    estimate, errors = sampling.ratios(top, bottom, domains.index, len(domains))
    return DirectFit(estimate, errors, _simple_variance(sampling.survey, domains, top, bottom))


def _simple_variance(survey: Survey, domains: Domains, top: Floats, bottom: Floats) -> Floats:
    def total(values: Floats) -> Floats:
        return np.bincount(domains.index, survey.weights * values, len(domains)).astype(float)

    whole = total(bottom)
    residual = top - quotient(total(top), whole)[domains.index] * bottom
    squares = total(residual**2 / survey.sizes)
    return quotient(squares * domains.size, whole**2 * (domains.n - 1))


def fit_direct(
    sampling: Sampling, domains: Domains, indicator: Indicator, welfare: Floats
) -> DirectFit:
    """Any indicator, from each domain's own rows."""
    survey = sampling.survey
    if indicator.additive:
        values = contributions(survey, indicator, welfare)
        if not indicator.summed:
            return fit_ratio(sampling, domains, values, survey.sizes)
        estimate, errors = sampling.totals(by_group(values, domains.index, len(domains)))
        simple = _simple_variance(survey, domains, values, survey.sizes) * domains.size**2
        return DirectFit(estimate, errors, simple)

    weights = survey.weights * survey.sizes
    estimate = np.full(len(domains), np.nan)
    for domain, rows in domains.members(welfare):
        estimate[domain] = indicator.statistic(welfare[rows], weights[rows])
    if indicator.base == "median":
        errors = _median_errors(sampling, domains, welfare, estimate)
    elif indicator.base == "gini" and not sampling.replicated:
        errors = _gini_errors(sampling, domains, welfare, estimate)
    else:
        if not sampling.replicated:
            note(f"The error of '{indicator.name}' comes from 200 bootstrap samples of PSUs.")
        replicates = sampling.replicates.weights
        draws = np.full((replicates.shape[1], len(domains)), np.nan)
        for domain, rows in domains.members(welfare):
            people = replicates[rows].T * survey.sizes[rows]
            draws[:, domain] = [statistic_of(indicator, welfare[rows], each) for each in people]
        errors = sampling.from_replicates(draws, estimate)
    return DirectFit(estimate, errors, np.full(len(domains), np.nan))


def statistic_of(indicator: Indicator, welfare: Floats, weights: Floats) -> float:
    """An indicator that is not additive, from the rows that have any weight."""
    present = weights != 0
    return indicator.statistic(welfare[present], weights[present]) if present.any() else np.nan


def _median_errors(sampling: Sampling, domains: Domains, welfare: Floats, median: Floats) -> Errors:
    """Woodruff's method: the error of the share below the median, over the density there.

    It serves replicates too, because the jackknife applied to a median itself is inconsistent.
    """
    survey = sampling.survey
    below = (welfare <= median[domains.index]) * survey.sizes
    errors = sampling.ratios(below, survey.sizes, domains.index, len(domains))[1]
    reach = np.minimum(1.96 * np.sqrt(errors.variance()), 0.5)
    weights, slope = survey.weights * survey.sizes, np.zeros(len(domains))
    cluster = survey.design.first.unit_of_row[survey.design_rows]
    for domain, rows in domains.members(welfare):
        if reach[domain] > 0:
            ranks = (np.cumsum(weights[rows]) - weights[rows] / 2) / domains.size[domain]
            low, high = np.interp([0.5 - reach[domain], 0.5 + reach[domain]], ranks, welfare[rows])
            half_width = (high - low) / 2
            tied = rows[welfare[rows] == median[domain]]
            heap = weights[tied].sum() / domains.size[domain]
            if heap > reach[domain] / 2 and len(np.unique(cluster[tied])) > 1:
                # On a heap of equal values the limits are lopsided, and the median errs by a
                # whole step or not at all. The error must reach the further limit.
                half_width = max(high - median[domain], median[domain] - low)
            slope[domain] = half_width / reach[domain]
    return errors.scaled(-slope)


def _gini_errors(sampling: Sampling, domains: Domains, welfare: Floats, gini: Floats) -> Errors:
    """Linearise by the derivative of the Gini coefficient with respect to each weight."""
    survey = sampling.survey
    weights, influence = survey.weights * survey.sizes, np.zeros(len(welfare))
    for domain, rows in domains.members(welfare):
        y, w = welfare[rows], weights[rows]
        people, income = np.cumsum(w), np.cumsum(w * y)
        if income[-1] != 0 and y[0] != y[-1]:
            distances = y * (2 * people - people[-1]) - (2 * income - income[-1])
            change = distances - gini[domain] * (income[-1] + people[-1] * y)
            influence[rows] = change / (people[-1] * income[-1])
    return sampling.totals(by_group(influence * survey.sizes, domains.index, len(domains)))[1]


def limits(
    estimate: Floats, variance: Floats, df: Floats, kind: str, *, never_negative: bool
) -> dict[str, Floats]:
    """The ``lower`` and ``upper`` columns of a 95% t interval."""
    lower, upper = interval(estimate, np.sqrt(variance), kind, np.where(df > 0, df, np.nan))
    return {"lower": np.maximum(lower, 0) if never_negative else lower, "upper": upper}
