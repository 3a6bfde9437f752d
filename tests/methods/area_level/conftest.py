from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import saekit as sae


@pytest.fixture
def eight():
    """Eight sampled areas on a line, and a ninth with no sample."""
    return pd.DataFrame(
        {
            "area": range(1, 10),
            "t": range(1, 10),
            "y": [12, 25, 17, 34, 28, 45, 33, 52, np.nan],
            "psi": [4, 9, 4, 16, 9, 25, 4, 16, np.nan],
            "df": 10,
        }
    )


@pytest.fixture(scope="session")
def draw_areas():
    """Synthetic areas that follow the Fay-Herriot model; every tenth has no sample."""

    def draw(seed, count=40, s2=1.0):
        rng = np.random.default_rng(seed)
        position = np.arange(count)
        x, psi = np.sin(position), 0.3 + 2.7 * (position % 5) / 4
        truth = 20 + 2 * x + rng.normal(0, np.sqrt(s2), count)
        y = np.where(position % 10 == 9, np.nan, rng.normal(truth, np.sqrt(psi)))
        columns = {"area": position, "region": position % 4, "people": 100 + 10 * position}
        return pd.DataFrame(columns | {"x": x, "psi": psi, "truth": truth, "y": y})

    return draw


@pytest.fixture(scope="session")
def demo_direct():
    def estimate(seed):
        return sae.direct(
            sae.Survey(sae.datasets.draw_survey(seed), **sae.datasets.DESIGN),
            "income",
            area="municipality",
            levels=["province", "region"],
            poverty_line="poverty_line",
            indicators=["mean", "headcount", "poor"],
        )

    return estimate


@pytest.fixture(scope="session")
def direct(demo_direct):
    return demo_direct(1)


@pytest.fixture(scope="session")
def municipalities():
    return sae.datasets.areas()


@pytest.fixture(scope="session")
def case():
    return lambda name: pd.read_csv(Path(__file__).parent / "cases" / f"{name}.csv")
