"""Drawing household surveys from a population."""

import numpy as np
import pandas as pd

from saekit.errors import SaekitError, counted, whole_number
from saekit.inputs.codes import factorize
from saekit.inputs.columns import has_column
from saekit.inputs.survey import Survey

SOURCE = "the population"
# A stratum needs two clusters to show a variance.
FEWEST_PER_STRATUM = 2


class TwoStageSampler:
    """Clusters with probability proportional to their households, then households at random."""

    def __init__(
        self,
        population: pd.DataFrame,
        *,
        cluster: str,
        strata: str | None,
        size: str | None,
        n_clusters: int,
        households_per_cluster: int,
    ) -> None:
        self.population = population
        self.design = {"cluster": cluster, "strata": strata, "size": size}
        self.weight = "weight"
        while has_column(population.columns, self.weight):
            self.weight = f"sample_{self.weight}"
        self.take = whole_number("households_per_cluster", households_per_cluster, 1)
        stratum = np.zeros(len(population), dtype=np.intp)
        if strata is not None:
            stratum = factorize(population, strata, SOURCE)[0]
        index, codes = factorize(population, cluster, SOURCE)
        keys, unit = np.unique(stratum * len(codes) + index, return_inverse=True)
        self.rows, self.households = np.argsort(unit, kind="stable"), np.bincount(unit)
        self.ends = self.households.cumsum()
        stratum_of = keys // len(codes)
        self.members = [np.flatnonzero(stratum_of == each) for each in range(stratum.max() + 1)]
        self.counts = _allocate(n_clusters, np.bincount(stratum), np.bincount(stratum_of))
        self.chance = np.concatenate(
            [
                _inclusion(self.households[units], count)
                for units, count in zip(self.members, self.counts, strict=True)
            ]
        )

    def __call__(self, seed: int) -> Survey:
        rng, rows, weights = np.random.default_rng(seed), [], []
        for units, count in zip(self.members, self.counts, strict=True):
            order = rng.permutation(units)
            marks = rng.random() + np.arange(count)
            for unit in np.sort(order[np.searchsorted(self.chance[order].cumsum()[:-1], marks)]):
                listed = self.rows[self.ends[unit] - self.households[unit] : self.ends[unit]]
                chosen = np.sort(rng.permutation(listed)[: self.take])
                rows.append(chosen)
                weights.append(np.full(len(chosen), len(listed) / len(chosen) / self.chance[unit]))
        data = self.population.take(np.concatenate(rows)).reset_index(drop=True)
        data[self.weight] = np.concatenate(weights)
        # A stratum has one sampled cluster only when it has no other.
        lonely = "certainty" if self.counts.min() == 1 else "error"
        return Survey(data, weight=self.weight, lonely_psu=lonely, **self.design)  # type: ignore[arg-type]


def _allocate(total: int, households: np.ndarray, available: np.ndarray) -> np.ndarray:
    """Share the clusters among the strata in proportion to their households."""
    counts = np.minimum(available, FEWEST_PER_STRATUM)
    if not counts.sum() <= whole_number("n_clusters", total, 1) <= available.sum():
        raise SaekitError(
            f"n_clusters is {total:,}. With {counted(len(counts), 'stratum', 'strata')} it must be "
            f"at least {counts.sum():,}, and the population has only {available.sum():,} clusters."
        )
    for _ in range(total - counts.sum()):
        counts[np.argmax(np.where(counts < available, households / (counts + 0.5), -1))] += 1
    return counts


def _inclusion(sizes: np.ndarray, count: int) -> np.ndarray:
    """Chances proportional to size that add up to ``count``, with the largest taken for certain."""
    descending = np.sort(sizes)[::-1]
    remaining = descending[::-1].cumsum()[::-1]
    # The rate per household if the k largest are certain; the true rate is the highest of these.
    rates = (count - np.arange(count)) / remaining[:count]
    return np.minimum(sizes * rates.max(), 1.0)
