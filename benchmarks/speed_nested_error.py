"""Time nested error fits on synthetic surveys.

Run: python benchmarks/speed_nested_error.py
"""

import time
import warnings

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import saekit as sae


def synthetic_model(rows, columns, clusters, areas, *, weighted, **options):
    rng = np.random.default_rng(0)
    cluster = np.arange(rows) % (clusters or areas)
    area = rng.permutation(np.r_[:areas, rng.integers(0, areas, max(clusters - areas, 0))])[cluster]
    data = pd.DataFrame(rng.normal(size=(rows, columns - 1))).add_prefix("x")
    formula = "y ~ " + " + ".join(data)
    effects = rng.normal(0, 0.12, areas)[area] + rng.normal(0, 0.18, rows)[cluster]
    data["y"] = 0.1 * data.sum(axis=1) + effects + rng.normal(0, 0.43, rows)
    data = data.assign(area=area, cluster=cluster, weight=rng.uniform(50, 150, rows))
    survey = sae.Survey(
        data, weight="weight" if weighted else None, cluster="cluster" if clusters else None
    )
    return sae.nested_error(formula, survey, area="area", **options)


def milliseconds(task, arguments):
    """The median processor time of one call."""
    times = []
    for argument in arguments:
        start = time.process_time()
        task(argument)
        times.append(time.process_time() - start)
    return 1000 * np.median(times)


def bootstrap_responses(model, count=50):
    rng, sample, sd = np.random.default_rng(1), model.sample, np.sqrt(model.fit.components)
    for _ in range(count):
        y = sample.x @ model.fit.beta + rng.normal(0, sd[2], len(sample.y))
        y += rng.normal(0, sd[0], len(sample.area_codes))[sample.area]
        yield y + rng.normal(0, sd[1], len(sample.cluster_area))[sample.cluster]


def main():
    cases = [
        ((6_000, 20, 500, 180), {"weighted": True}),
        ((10_000, 11, 0, 200), {"weighted": False}),
        ((40_000, 31, 4_000, 1_600), {"weighted": True}),
        *(
            ((6_000, 20, 500, 180), {"weighted": True, "variance_model": kind})
            for kind in ("alpha", "stratified", "kernel")
        ),
    ]
    print("One REML refit (rows, columns, clusters, areas)")
    for sizes, options in cases:
        model = synthetic_model(*sizes, **options)
        print(f"{milliseconds(model.refit, bootstrap_responses(model)):8.1f} ms", sizes, options)

    survey = sae.Survey(sae.datasets.survey(), **sae.datasets.DESIGN)

    def whole_fit(transform):
        sae.nested_error(sae.datasets.FORMULA, survey, area="municipality", transform=transform)

    print("nested_error on the demo survey")
    for transform in ("log", "log_shift", "box_cox"):
        print(f"{milliseconds(whole_fit, [transform] * 5):8.1f} ms", transform)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sae.SaekitWarning)
    with threadpool_limits(1):
        main()
