"""`census_eb`'s options against the truth in real populations.

    SAEKIT_POPULATIONS=folder python benchmarks/real_census_eb.py STUDY [--samples N] [population]

errors   The national bias of normal and of empirical errors, in points.
rates    A logistic model of being poor, predicted into the whole census, into a tenth of its
         households, and into a tenth of its clusters.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from real_populations import load_sampler, true_values

import saekit as sae

ROLES = {"cluster": "ea", "size": "members"}


def errors(population, formula, survey, seed):
    model = sae.nested_error(formula, survey, area="area", transform="log_shift")
    options = {"poverty_line": "line", "indicators": ["headcount", "gap"], "n_bootstrap": 0}
    census = sae.Census(population, **ROLES)
    for law in ("normal", "empirical"):
        yield law, sae.census_eb(model, census, errors=law, progress=False, **options)


def rates(population, formula, survey, seed):
    formula, rng = f"poor ~{formula.partition('~')[2]}", np.random.default_rng(seed)
    model = sae.nested_error(formula, survey, area="area", broad_area="region", family="binomial")
    options = {"levels": "region", "seed": seed, "progress": False}
    yield "whole", sae.census_eb(model, sae.Census(population, **ROLES), **options)
    # A tenth of the units in each area, and at least two.
    for name, units in {"households": population.index, "clusters": population["ea"]}.items():
        frame = pd.DataFrame({"area": population["area"], "unit": units})
        listed = frame.drop_duplicates().sample(frac=1, random_state=rng)
        count = listed.groupby("area")["unit"].transform("size")
        taken = np.minimum(np.maximum(count // 10, 2), count)
        listed = listed.assign(w=count / taken)[listed.groupby("area").cumcount() < taken]
        rows = population.assign(w=frame["unit"].map(listed.set_index("unit")["w"])).dropna()
        strata = {"strata": "area"} if name == "clusters" else {}
        census = sae.Census(rows, weight="w", **ROLES, **strata)
        yield name, sae.census_eb(model, census, **options)


def score(sampling, name, study, count):
    """Bias, RMSE and stated error in points, and coverage in percent."""
    population, formula = sampling.load(name)
    population["poor"] = (population["y"] < population["line"]).astype(int)
    truth, tables = true_values(population), []
    for seed in range(count):
        drawn = sampling.draw(population, sampling.DESIGNS[name], seed)
        results = study(population, formula, sae.Survey(drawn, **sampling.SURVEY), seed)
        tables += [result.table.assign(variant=variant) for variant, result in results]
    rows = pd.concat(tables).replace({"indicator": {"poor": "headcount"}})
    rows = rows.join(truth, on=truth.index.names)
    sampled = np.where(rows["n"] > 0, "sampled", "unsampled")
    rows["level"] = rows["level"].where(rows["level"] != "area", sampled)
    rows["bias"] = 100 * (rows["estimate"] - rows["truth"])
    rows["rmse"], rows["stated"] = rows["bias"] ** 2, (100 * rows["se"]) ** 2
    rows["coverage"] = 100.0 * rows["truth"].between(rows["lower"] - 1e-12, rows["upper"] + 1e-12)
    columns = [
        "bias",
        "rmse",
        *(["stated", "coverage"] if rows["se"].notna().any() else []),
    ]
    means = rows.groupby(["indicator", "variant", "level"])[columns].mean()
    return means.apply(
        lambda column: np.sqrt(column) if column.name in ("rmse", "stated") else column
    )


def main():
    studies = {study.__name__: study for study in (errors, rates)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("populations", nargs="*", default=["newyork", "colombia", "guatemala"])
    parser.add_argument("--samples", type=int, default=20)
    options, sampling = parser.parse_intermixed_args(), load_sampler()
    warnings.simplefilter("ignore", sae.SaekitWarning)
    for name in options.populations:
        table = score(sampling, name, studies[options.study], options.samples)
        print(f"\n{name}\n{table.round(2).to_string()}", flush=True)


if __name__ == "__main__":
    main()
