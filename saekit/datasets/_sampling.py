"""The fictional office's survey: stratified, in two stages, with nonresponse."""

import numpy as np
import pandas as pd

from saekit.errors import SaekitError

CLUSTERS, HOUSEHOLDS_PER_CLUSTER = 500, 14
SURVEY_SEEDS = {2020: 2020, 2025: 2025}
FEWEST_PER_STRATUM = 2


class SamplingFrame:
    """A population, sorted by enumeration area, from which samples are drawn."""

    def __init__(self, population: pd.DataFrame) -> None:
        self.population = population
        ea = pd.factorize(population["ea"])[0]
        self.households = np.bincount(ea)
        self.first_row = self.households.cumsum() - self.households
        self.people = np.bincount(ea, population["members"])
        eas = population.iloc[self.first_row]
        labels = eas["region"] + eas["urban"].map({0: "-rural", 1: "-urban"})
        self.stratum, self.stratum_labels = pd.factorize(labels, sort=True)

    def draw(self, seed: int, clusters: int, households: int) -> pd.DataFrame:
        """The responding households of one sample, with ``stratum`` and ``weight``."""
        rng = np.random.default_rng(seed)
        eas, ea_chance = self._first_stage(rng, clusters)
        listed = self.households[eas]
        visited = listed.clip(max=households)
        picks = [
            rng.permutation(total)[:count] for total, count in zip(listed, visited, strict=True)
        ]
        rows = self.first_row[eas].repeat(visited) + np.concatenate([np.sort(p) for p in picks])

        sample = self.population.take(rows)
        response = _response_chance(sample)
        chance = (ea_chance * visited / listed).repeat(visited) * response
        position = sample.columns.get_loc("ea") + 1
        sample.insert(position, "stratum", self.stratum_labels[self.stratum[eas].repeat(visited)])
        sample.insert(position + 1, "weight", (1 / chance).round(4))
        return sample[rng.random(len(sample)) < response].reset_index(drop=True)

    def _first_stage(
        self, rng: np.random.Generator, clusters: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Systematic sampling, proportional to people, from each stratum's shuffled list."""
        chance, chosen = np.zeros(len(self.people)), []
        for stratum, count in enumerate(self._allocate(clusters)):
            eas = rng.permutation(np.flatnonzero(self.stratum == stratum))
            chance[eas] = _proportional(self.people[eas], count, ceiling=1)
            hits = np.searchsorted(chance[eas].cumsum()[:-1], rng.random() + np.arange(count))
            chosen.append(eas[hits])
        eas = np.sort(np.concatenate(chosen))
        return eas, chance[eas]

    def _allocate(self, clusters: int) -> np.ndarray:
        """Share out clusters by the square root of population, doubled in rural strata."""
        available = np.bincount(self.stratum)
        fewest = FEWEST_PER_STRATUM * len(available)
        if not fewest <= clusters <= available.sum():
            raise SaekitError(
                f"n_clusters must be between {fewest} ({FEWEST_PER_STRATUM} in each stratum) and "
                f"{available.sum():,} (every enumeration area); it is {clusters:,}."
            )
        size = np.sqrt(np.bincount(self.stratum, self.people))
        size[self.stratum_labels.str.endswith("rural")] *= 2
        share = _proportional(size, clusters - fewest, ceiling=available - FEWEST_PER_STRATUM)
        return FEWEST_PER_STRATUM + np.diff(share.cumsum().round(), prepend=0).astype(int)


def _proportional(size: np.ndarray, total: int, ceiling: np.ndarray | int) -> np.ndarray:
    """Divide ``total`` in proportion to ``size``, passing on whatever exceeds the ceiling."""
    share, full = np.zeros(len(size)), np.zeros(len(size), dtype=bool)
    while not full.all():
        share[~full] = size[~full] * (total - share[full].sum()) / size[~full].sum()
        over = share > ceiling
        if not over.any():
            break
        share, full = np.minimum(share, ceiling), full | over
    return share


def _response_chance(homes: pd.DataFrame) -> np.ndarray:
    """Town dwellers, small households and the well housed are harder to interview."""
    lost = 0.07 * homes["urban"] + 0.14 * (homes["members"] <= 2)
    return (0.94 - lost - 0.16 * (homes["roof"] == "concrete")).to_numpy()
