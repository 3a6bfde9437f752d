"""Time ESPREE on 1,600 synthetic areas of 512 cells, with 100 pseudo-censuses.

The survey has 40,000 households and 128 replicate weights. The time is that of the whole call,
with the comparison against direct estimates. Memory counts the inputs too.

Run: python benchmarks/speed_espree.py
"""

import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from scipy import special

import saekit as sae

AREAS, SIMULATIONS, REPLICATES, CLUSTERS = 1600, 100, 128, 2800
COVARIATES = {"wall": 4, "roof": 4, "urban": 2, "male_head": 2, "high_school": 2, "help": 2}


def with_places(area: np.ndarray, classes: np.ndarray) -> pd.DataFrame:
    codes = {"municipality": area, "province": area // 20, "region": area // 100}
    codes |= dict(zip(COVARIATES, classes.T, strict=True))
    return pd.DataFrame(codes).astype("str")


def make_inputs() -> tuple[sae.PseudoCensus, pd.DataFrame]:
    rng = np.random.default_rng(0)
    grid = np.argwhere(np.ones(tuple(COVARIATES.values())))
    area, classes = np.repeat(np.arange(AREAS), len(grid)), np.tile(grid, (AREAS, 1))
    people = rng.gamma(2, 100, len(area))
    logit = 0.5 - 0.3 * classes.sum(axis=1) + rng.normal(0, 0.5, AREAS)[area]
    poor = np.empty((SIMULATIONS, len(area)))
    for row in poor:
        row[:] = people * special.expit(logit + rng.normal(0, 0.2, AREAS)[area])
    cells = with_places(area, classes).assign(population=people)
    stored = sae.PseudoCensus("municipality", ("province", "region"), (*COVARIATES,), cells, poor)

    cluster = np.arange(40_000) % CLUSTERS
    cell = rng.integers(0, AREAS, CLUSTERS)[cluster] * len(grid) + rng.integers(
        0, len(grid), 40_000
    )
    households = with_places(area[cell], classes[cell]).assign(
        cluster=cluster,
        weight=people.sum() / 40_000,
        income=np.exp(rng.logistic(0.2 - logit[cell])),
    )
    factors = np.where(rng.random((CLUSTERS, REPLICATES)) < 0.5, 0.5, 1.5)[cluster]
    replicates = pd.DataFrame(factors * people.sum() / 40_000).add_prefix("replicate_")
    return stored, households.join(replicates)


def main() -> None:
    warnings.simplefilter("ignore", sae.SaekitWarning)
    stored, households = make_inputs()
    design = {"weight": "weight", "cluster": "cluster"}
    replicated = sae.Survey(
        households, **design, replicate_weights="replicate_*", variance="fay", fay_factor=0.5
    )
    linearised = sae.Survey(households, **design)
    inputs = stored.poor.nbytes + 40_000 * REPLICATES * 8
    inputs += sum(frame.memory_usage(deep=True).sum() for frame in (stored.cells, households))
    cases = {
        "national margins, 128 replicates": (replicated, None),
        "national margins, linearised": (linearised, None),
        "margins by 16 regions, 128 replicates": (replicated, "region"),
    }
    print(f"{'':40}{'CPU s':>8}{'wall s':>8}{'MiB':>8}")
    for label, (survey, by) in cases.items():
        options = {"poverty_line": 1, "by": by, "drift": True, "progress": False}
        tracemalloc.start()
        sae.espree(stored, survey, "income", **options)
        peak = (inputs + tracemalloc.get_traced_memory()[1]) / 2**20
        tracemalloc.stop()
        cpu, wall = time.process_time(), time.perf_counter()
        sae.espree(stored, survey, "income", **options)
        cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
        print(f"{label:40}{cpu:8.2f}{wall:8.2f}{peak:8.0f}")


if __name__ == "__main__":
    main()
