"""Small tables with known answers, and a synthetic country with a known amount of drift."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import special

import saekit as sae


def long_table(counts, **axes):
    cells = pd.DataFrame(product(*axes.values()), columns=list(axes))
    return cells.assign(count=np.ravel(counts).astype(float))


@pytest.fixture
def census_table():
    counts = [[[60, 140], [90, 30]], [[200, 50], [120, 10]], [[30, 300], [20, 50]]]
    return long_table(counts, area=["a", "b", "c"], poor=[0, 1], roof=["thatch", "tile"])


@pytest.fixture
def joint():
    table = long_table([[330, 600], [200, 90]], poor=[0, 1], roof=["thatch", "tile"])
    return table.rename(columns={"count": "total"})


@pytest.fixture
def area_totals():
    return pd.DataFrame({"area": ["a", "b", "c"], "total": [340.0, 400.0, 480.0]})


class Country:
    """Areas in provinces in regions. Poverty is a probit of roof, area, cluster and drift."""

    def __init__(self, seed=0, drift=0.0, areas=60, simulations=60):
        rng = np.random.default_rng(seed)
        number = np.arange(areas)
        self.places = pd.DataFrame(
            {"area": number + 1, "province": number // 5 + 1, "region": number // 20 + 1}
        ).astype(str)
        self.tiled = rng.uniform(0.3, 0.7, areas)
        known = rng.normal(-0.3, 0.3, areas)
        self.effect = known + rng.normal(0, 0.1, areas) - 0.1 + rng.normal(0, drift, areas)
        cells = pd.concat([self.places.assign(roof=roof) for roof in ("thatch", "tile")])
        cells["population"] = 10_000 * np.concatenate([1 - self.tiled, self.tiled])
        effects = known + rng.normal(0, 0.1, (simulations, areas))
        rates = special.ndtr(np.hstack([effects, effects - 0.6]))
        self.pseudo_census = sae.PseudoCensus(
            "area",
            ("province", "region"),
            ("roof",),
            cells.reset_index(drop=True),
            rates * cells["population"].to_numpy(),
        )
        rates = special.ndtr([self.effect, self.effect - 0.6])
        self.truth = (1 - self.tiled) * rates[0] + self.tiled * rates[1]

    def sample(self, seed=0, clusters=240):
        rng = np.random.default_rng(seed)
        per_region = clusters // (len(self.places) // 20)
        home = np.repeat(np.arange(0, len(self.places), 20), per_region)
        cluster = np.repeat(np.arange(len(home)), 10)
        area = (home + rng.integers(0, 20, len(home)))[cluster]
        tiled = rng.random(len(area)) < self.tiled[area]
        luck = 0.28 * rng.normal(size=len(home))[cluster] + 0.96 * rng.normal(size=len(area))
        members = rng.integers(1, 6, len(area))
        return (
            self.places.iloc[area]
            .reset_index(drop=True)
            .assign(
                cluster=cluster,
                pair=cluster // 2,
                roof=np.where(tiled, "tile", "thatch"),
                members=members,
                weight=10_000 * len(self.places) / (3 * len(area)),
                income=100 * np.exp(0.6 * tiled - self.effect[area] + luck),
            )
        )

    def survey(self, seed=0, data=None, **options):
        design = {"weight": "weight", "strata": "region", "cluster": "cluster", "size": "members"}
        return sae.Survey(self.sample(seed) if data is None else data, **design | options)

    def update(self, survey=None, **options):
        survey = survey or self.survey()
        return sae.espree(self.pseudo_census, survey, "income", poverty_line=100, **options)

    def table(self):
        """The mean pseudo-census, as SPREE and IPF take it."""
        cells, poor = self.pseudo_census.cells, self.pseudo_census.poor.mean(axis=0)
        parts = [cells.assign(poor=0, count=cells["population"] - poor)]
        parts.append(cells.assign(poor=1, count=poor))
        return pd.concat(parts, ignore_index=True).drop(columns="population")


@pytest.fixture(scope="session")
def make_country():
    return Country


@pytest.fixture(scope="session")
def country():
    return Country()
