"""Time Fay-Herriot with its MSE, at one date and at eight, on synthetic areas.

Run: python benchmarks/speed_fay_herriot.py
"""

import time

import numpy as np
import pandas as pd

import saekit as sae

COVARIATES = [f"x{j}" for j in range(10)]
FORMULA = "y ~ " + " + ".join(COVARIATES)
REPEATS = 3


def synthetic_areas(count: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x, variance = rng.normal(size=(count, len(COVARIATES))), rng.uniform(0.3, 3, count)
    y = 50 + x.sum(axis=1) + rng.normal(0, np.sqrt(1 + variance))
    return pd.DataFrame(x, columns=COVARIATES).assign(area=range(count), y=y, variance=variance)


def synthetic_series(count: int, dates: int = 8) -> pd.DataFrame:
    lags = np.abs(np.subtract.outer(range(dates), range(dates)))
    effects = np.random.default_rng(1).multivariate_normal(np.zeros(dates), 1 + 0.6**lags, count)
    table, (area, date) = synthetic_areas(count * dates), np.indices(effects.shape)
    return table.assign(area=area.ravel(), date=date.ravel(), y=table["y"] + effects.ravel())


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
    print(f"{'areas':>7} {'default':>17} {'method=reml':>17}")
    for count in (3_000, 10_000, 30_000):
        areas = synthetic_areas(count)
        both = median_seconds(areas), median_seconds(areas, method="reml")
        print(f"{count:7,}", *(f"{cpu:9.3f} ({clock:.3f})" for cpu, clock in both))
    print("Rao-Yu, 8 dates:")
    for count in (400, 1_600, 6_400):
        options = {"time": "date", "sampling_correlation": [0.3, 0.1]}
        cpu, clock = median_seconds(synthetic_series(count), **options)
        print(f"{count:7,} {cpu:9.3f} ({clock:.3f})")


if __name__ == "__main__":
    main()
