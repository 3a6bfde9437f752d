"""Time direct estimates for 1,600 areas from a synthetic survey of 200,000 rows."""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd

import saekit as sae

ROWS, CLUSTERS, AREAS, STRATA = 200_000, 20_000, 1_600, 80
DESIGN = {"weight": "weight", "strata": "stratum", "cluster": "cluster", "size": "members"}


def synthetic_survey():
    rng = np.random.default_rng(0)
    cluster = rng.permutation(ROWS) % CLUSTERS
    area = rng.integers(AREAS, size=CLUSTERS)[cluster]
    return pd.DataFrame(
        {
            "cluster": cluster,
            "area": area,
            "stratum": area % STRATA,
            "weight": rng.uniform(50, 150, CLUSTERS)[cluster],
            "members": rng.integers(1, 9, ROWS),
            "income": np.exp(rng.normal(9, 0.3, CLUSTERS)[cluster] + rng.normal(0, 0.5, ROWS)),
        }
    )


def estimate(data, design, options):
    return sae.direct(sae.Survey(data, **DESIGN, **design), "income", area="area", **options)


def best_of_three(task):
    """Elapsed and processor seconds; the second is the one to read on a busy machine."""
    timings = []
    for _ in range(3):
        elapsed, processor = time.perf_counter(), time.process_time()
        task()
        timings.append((time.perf_counter() - elapsed, time.process_time() - processor))
    return np.min(timings, axis=0)


def main():
    warnings.simplefilter("ignore", sae.SaekitWarning)
    data = synthetic_survey()
    print(f"{ROWS:,} rows, {CLUSTERS:,} clusters, {AREAS:,} areas; declaring the survey included")
    for label, design, options in [
        ("mean", {}, {}),
        ("mean and three FGT measures", {}, {"poverty_line": 6_000}),
        ("median and Gini", {}, {"indicators": ["median", "gini"]}),
        ("mean, 30 delete-a-group replicates", {"variance": "delete_a_group"}, {}),
    ]:
        elapsed, processor = best_of_three(partial(estimate, data, design, options))
        print(f"{label:<36} {elapsed:5.2f} s ({processor:.2f} s of processor time)")


if __name__ == "__main__":
    main()
