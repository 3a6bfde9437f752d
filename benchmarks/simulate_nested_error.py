"""Nested error fits and `eblup` against known truth, on synthetic populations.

Run: python benchmarks/simulate_nested_error.py
"""

import warnings

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import saekit as sae

VARIANCES = {"area": 0.05, "cluster": 0.15, "household": 0.80}
AREAS, CLUSTERS, HOUSEHOLDS = 50, 8, 40
SAMPLED_AREAS = 40
AREA_COVARIATES = [f"a{k}" for k in range(8)]


def draw(seed):
    """A population, and a survey of 10 households in each of 1 to 4 clusters of 40 areas."""
    rng, rows = np.random.default_rng(seed), AREAS * CLUSTERS * HOUSEHOLDS
    cluster = np.arange(rows) // HOUSEHOLDS
    area, sd = cluster // CLUSTERS, np.sqrt(list(VARIANCES.values()))
    population = pd.DataFrame(rng.normal(size=(AREAS, 8))[area], columns=AREA_COVARIATES)
    population = population.assign(area=area, cluster=cluster, x=rng.normal(size=rows))
    effects = rng.normal(0, sd[0], AREAS)[area] + rng.normal(0, sd[1], AREAS * CLUSTERS)[cluster]
    population["y"] = 20 + population["x"] + effects + rng.normal(0, sd[2], rows)
    taken = 1 + area % 4
    population["weight"] = CLUSTERS / taken * HOUSEHOLDS / 10
    sampled = (area < SAMPLED_AREAS) & (cluster % CLUSTERS < taken) & (np.arange(rows) % 4 == 0)
    return population, sae.Survey(population[sampled], weight="weight", cluster="cluster")


def components(count=400):
    rows = []
    for seed in range(count):
        survey = draw(seed)[1]
        for covariates in ([], AREA_COVARIATES):
            formula = " + ".join(["y ~ x", *covariates])
            for method in ("reml", "ml", "henderson", "moments"):
                found = sae.nested_error(formula, survey, area="area", method=method).variances
                rows.append({"area covariates": len(covariates), "method": method, **found})
    print(f"Mean variances over {count} surveys; the truth is {VARIANCES}")
    print(pd.DataFrame(rows).groupby(["area covariates", "method"], sort=False).mean().round(3))


def coverage(count=200):
    rows = []
    for seed in range(count):
        population, survey = draw(seed)
        means = population.groupby("area", as_index=False)[["x", "y"]].mean()
        means = means.assign(N=CLUSTERS * HOUSEHOLDS, K=CLUSTERS)
        both = sae.nested_error("y ~ x", survey, area="area")
        cases = {
            "analytic": (both, {"clusters": "K"}),
            "bootstrap": (both, {"clusters": "K", "n_bootstrap": 100}),
            "pseudo-HB": (both, {"clusters": "K", "method": "pseudo_hb", "n_simulations": 200}),
            "analytic, no cluster counts": (both, {}),
            "analytic, area effect only": (both.variant("area"), {}),
        }
        for name, (model, options) in cases.items():
            found = sae.eblup(model, means, population="N", seed=seed, progress=False, **options)
            table = found.select().reset_index()
            figures = {
                "true MSE": (table["estimate"] - means["y"]) ** 2,
                "estimated MSE": table["se"] ** 2,
                "coverage": means["y"].between(table["lower"], table["upper"]),
            }
            rows.append(pd.DataFrame({"case": name, "sampled": table["n"] > 0, **figures}))
    print(f"Area means over {count} populations")
    print(pd.concat(rows).groupby(["case", "sampled"], sort=False).mean().round(3))


if __name__ == "__main__":
    warnings.simplefilter("ignore", sae.SaekitWarning)
    with threadpool_limits(1):
        components()
        coverage()
