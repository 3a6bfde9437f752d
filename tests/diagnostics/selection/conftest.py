import numpy as np
import pandas as pd
import pytest

import saekit as sae


def make_households(seed, areas=60, clusters=2, size=8, area_sd=0.5):
    """y depends on x and kind. `noise` and the area-level `local` have no effect."""
    rng = np.random.default_rng(seed)
    cluster = np.arange(areas * clusters).repeat(size)
    area, n = cluster // clusters, len(cluster)
    frame = pd.DataFrame({"area": area, "ea": cluster, "weight": rng.uniform(1, 3, n)})
    frame["x"] = rng.normal(size=n) + rng.normal(0, 0.5, areas)[area]
    frame["noise"], frame["local"] = rng.normal(size=n), rng.normal(size=areas)[area]
    frame["kind"] = rng.choice(["a", "b", "c"], n)
    effects = rng.normal(0, area_sd, areas)[area] + rng.normal(0, 0.3, areas * clusters)[cluster]
    frame["y"] = frame["x"] + 0.8 * (frame["kind"] == "c") + effects + rng.normal(size=n)
    return frame


@pytest.fixture(scope="session")
def households():
    return make_households


@pytest.fixture(scope="session")
def declare():
    return lambda frame: sae.Survey(frame, weight="weight", cluster="ea")


@pytest.fixture
def table():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.normal(size=(80, 5)), columns=list("abcde"))
    frame["b"] += frame["a"]
    frame["area"], frame["psi"] = np.arange(80), rng.uniform(0.2, 1.5, 80)
    noise = rng.normal(0, np.sqrt(0.5 + frame["psi"]))
    return frame.assign(y=3 + frame["a"] + 0.6 * frame["c"] + noise)


@pytest.fixture(scope="session")
def draws():
    """Check that a table's figure of the same name can be drawn and describes itself."""

    def draw(name, table):
        figure = getattr(sae.plot, name)(table)
        assert figure.png(30).startswith(b"\x89PNG")
        return figure.alt

    return draw
