import numpy as np
import pandas as pd
import pytest

import saekit as sae


class Country:
    """A synthetic population of 60 areas in 4 provinces, whose rates differ, and its surveys."""

    def __init__(self):
        rng = np.random.default_rng(5)
        area = np.repeat(np.arange(60), 400)
        old = (rng.random(len(area)) < rng.uniform(0.2, 0.8, 60)[area]).astype(int)
        land = rng.gamma(4, 1, len(area)) + rng.uniform(0, 1, 60)[area]
        y = 10 + 3 * old + land + rng.normal(0, 1.5, 60)[area] + rng.normal(0, 2, len(area))
        self.people = pd.DataFrame(
            {"area": area, "province": area // 15, "old": old, "land": land, "y": y}
        )
        self.areas = self.people.groupby("area", as_index=False).agg(
            province=("province", "first"),
            population=("y", "size"),
            n_old=("old", "sum"),
            old=("old", "mean"),
            land=("land", "mean"),
            truth=("y", "mean"),
        )
        self.areas["n_young"] = self.areas["population"] - self.areas["n_old"]
        self.areas["district"] = self.areas["area"] // 5

    def sample(self, seed=0):
        """About 10 people in each area, but none in area 0."""
        rows = self.people.query("area > 0").sample(600, random_state=seed)
        weights = np.random.default_rng(seed).uniform(30, 50, len(rows))
        return rows.assign(w=weights, members=np.where(rows.index % 5, 1, 2))

    def survey(self, seed=0, **options):
        return sae.Survey(self.sample(seed), weight="w", strata="province", **options)


@pytest.fixture(scope="session")
def country():
    return Country()
