import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def worked():
    """Ten rows whose variances can be worked out on paper; R's survey gives the same."""
    psu = np.repeat([1, 2, 3, 4, 5], 2)
    return pd.DataFrame(
        {
            "stratum": [1] * 6 + [2] * 4,
            "psu": psu,
            "w": np.array([10.0, 12, 8, 20, 25])[psu - 1],
            "y": [1, 0, 1, 1, 0, 0, 1, 0, 0, 0],
            "area": list("AAABBBABBB"),
        }
    )


@pytest.fixture(scope="session")
def draw():
    """A synthetic stratified cluster sample, with areas that cut across the strata."""

    def sample(seed=0, strata=6, psus=8, rows=5):
        rng = np.random.default_rng(seed)
        psu = np.repeat(np.arange(strata * psus), rows)
        effect = rng.normal(0, 0.3, strata * psus)[psu]
        return pd.DataFrame(
            {
                "stratum": psu // psus,
                "psu": psu,
                "area": psu % 4,
                "w": rng.uniform(10, 30, strata * psus)[psu],
                "members": rng.integers(1, 7, len(psu)),
                "urban": rng.integers(0, 2, len(psu)),
                "y": np.exp(effect + rng.normal(0, 0.5, len(psu))),
            }
        )

    return sample
