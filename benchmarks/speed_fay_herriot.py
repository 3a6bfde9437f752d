"""Time Fay-Herriot REML with its MSE, through the public function, on synthetic areas.

Run: python benchmarks/speed_fay_herriot.py
"""

import time

import numpy as np
import pandas as pd

import saekit as sae

COVARIATES = [f"x{j}" for j in range(10)]
FORMULA = "y ~ " + " + ".join(COVARIATES)
REPEATS = 7


def synthetic_areas(count: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x, variance = rng.normal(size=(count, len(COVARIATES))), rng.uniform(0.3, 3, count)
    y = 50 + x.sum(axis=1) + rng.normal(0, np.sqrt(1 + variance))
    return pd.DataFrame(x, columns=COVARIATES).assign(area=range(count), y=y, variance=variance)


def median_seconds(areas: pd.DataFrame, **options: object) -> np.ndarray:
    """CPU time and elapsed time."""
    times = []
    for _ in range(1 + REPEATS):  # the first call also imports libraries
        cpu, clock = time.process_time(), time.perf_counter()
        sae.fay_herriot(FORMULA, areas, area="area", variance="variance", **options)
        times.append([time.process_time() - cpu, time.perf_counter() - clock])
    return np.median(times[1:], axis=0)


def main() -> None:
    print(f"Median of {REPEATS} calls, {len(COVARIATES)} covariates. Seconds of CPU (elapsed).")
    print(f"{'areas':>7} {'default':>17} {'n_simulations=0':>17}")
    for count in (3_000, 10_000, 30_000):
        areas = synthetic_areas(count)
        both = median_seconds(areas), median_seconds(areas, n_simulations=0)
        print(f"{count:7,}", *(f"{cpu:9.3f} ({clock:.3f})" for cpu, clock in both))


if __name__ == "__main__":
    main()
