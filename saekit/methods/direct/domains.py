"""How much sample stands behind each domain of a level, and what each row contributes."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from saekit.core.indicators import Indicator
from saekit.data.design import JACKKNIVES, Floats, Ints, nest
from saekit.data.survey import SOURCE, Survey
from saekit.methods.direct.variance import quotient


@dataclass(frozen=True, eq=False)
class Domains:
    """A division of the survey's rows, with the sample that each part holds."""

    index: Ints
    n: Ints
    size: Floats  # estimated people or units
    units: Floats  # estimated rows, such as households
    fraction: Floats  # of the population's PSUs that was sampled; 0 without an fpc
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
        units = np.bincount(index, survey.weights, count).astype(np.float64)
        fraction = stage.fraction[stage.group_of_row[survey.design_rows]]
        return cls(
            index,
            np.bincount(index, minlength=count),
            size,
            units,
            quotient(np.bincount(index, survey.weights * fraction, count), units),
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


def contributions(survey: Survey, indicator: Indicator, welfare: Floats) -> Floats:
    """What each row adds to an additive indicator, counting all its members."""
    return indicator.values(welfare, indicator.lines(survey.data, SOURCE)) * survey.sizes


def kind_of(indicator: Indicator, welfare: Floats) -> str:
    """The indicator's kind; the mean of a 0/1 outcome is a rate, and its total a count."""
    if indicator.base in ("mean", "total") and ((welfare == 0) | (welfare == 1)).all():
        return "count" if indicator.summed else "rate"
    return indicator.kind


def statistic_of(indicator: Indicator, welfare: Floats, weights: Floats) -> float:
    """An indicator that is not additive, from the rows that have any weight."""
    present = weights != 0
    return indicator.statistic(welfare[present], weights[present]) if present.any() else np.nan


def floor_of(indicator: Indicator, welfare: Floats) -> float:
    """The least value that an interval may reach: 0 if nothing is negative, and else blank."""
    return 0.0 if indicator.base != "custom" and welfare.min() >= 0 else np.nan
