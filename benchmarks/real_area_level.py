"""Score Fay-Herriot's poverty rates against the truth of real populations.

SAEKIT_POPULATIONS names the folder of the populations and of their sampling.py.

Run: python benchmarks/real_area_level.py [number of samples] [population ...]
"""

import importlib
import os
import sys
import warnings

import numpy as np
import pandas as pd

import saekit as sae

VARIANTS = {"default": {}, "reml": {"method": "reml"}, "hb": {"method": "hb"}}


def table_of_areas(population: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """A row for each area, and a formula of the area means that come with the population."""
    covariates = [name for name in population if name.startswith("area_")]
    groups = population.groupby("area")
    areas = groups[["region", *covariates]].first().assign(population=groups["members"].sum())
    return areas.reset_index(), "headcount ~ " + " + ".join(covariates)


def scores(tables: list[pd.DataFrame], truth: pd.Series) -> dict[str, float]:
    rows = pd.concat(tables).join(truth, on=truth.index.names)
    rows["covered"] = rows["truth"].between(rows["lower"] - 1e-12, rows["upper"] + 1e-12)
    sampled = np.where(rows["n"] > 0, "sampled", "unsampled")
    rows["level"] = rows["level"].where(rows["level"] != "area", sampled)
    coverage, own = rows.groupby("level")["covered"].mean(), rows[rows["level"] == "sampled"]
    return {
        "rmse": 100 * np.sqrt(((own["estimate"] - own["truth"]) ** 2).mean()),
        "stated": 100 * np.sqrt((own["se"] ** 2).mean()),
        **{level: 100 * coverage[level] for level in ("sampled", "unsampled", "region")},
        "out_of_range": (~rows["estimate"].between(0, 1)).sum(),
    }


def main(count: int, names: list[str]) -> None:
    sys.path.insert(0, os.environ["SAEKIT_POPULATIONS"])
    sampling = importlib.import_module("sampling")
    warnings.simplefilter("ignore", sae.SaekitWarning)
    print(f"{count} samples. Error and stated error of sampled areas in points; coverage in %.")
    for name in names or sampling.DESIGNS:
        population = sampling.load(name)[0]
        areas, formula = table_of_areas(population)
        tables: dict[str, list[pd.DataFrame]] = {}
        earlier = None
        for seed in range(count):
            sample = sampling.draw(population, sampling.DESIGNS[name], seed)
            direct = sae.direct(
                sae.Survey(sample, **sampling.SURVEY),
                "y",
                area="area",
                levels="region",
                indicators="headcount",
                poverty_line="line",
            )
            given = {"direct": direct, "levels": "region", "population": "population"}
            results = {
                label: sae.fay_herriot(formula, areas, n_simulations=0, **given, **options)
                for label, options in VARIANTS.items()
            }
            results["benchmarked"] = sae.benchmark(results["default"], direct, level="region")
            for label, result in results.items():
                tables.setdefault(label, []).append(result.table)
            if earlier is not None:
                given |= {"direct": {1: earlier, 2: direct}, "time": "round"}
                rows = sae.fay_herriot(formula, areas, sampling_correlation=0, **given).table
                last = rows[rows["indicator"] == "headcount_2"].assign(indicator="headcount")
                tables.setdefault("with the sample before", []).append(last)
            earlier = direct
        truth = sampling.truth(population)
        found = pd.DataFrame({label: scores(each, truth) for label, each in tables.items()})
        print(f"\n{name}\n{found.T.round(1).to_string()}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 20, sys.argv[2:])
