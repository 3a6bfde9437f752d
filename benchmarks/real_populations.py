"""Poverty maps against the truth in real populations.

    SAEKIT_POPULATIONS=folder python benchmarks/real_populations.py [options] [population ...]

The folder holds the populations and their sampler, `sampling.py`. They are not ours to pass on, so
they are not in the repository; docs/methods/map-poverty.md names their sources.
"""

import argparse
import importlib.util
import os
import time
import warnings
from pathlib import Path
from types import ModuleType

import numpy as np
import pandas as pd

import saekit as sae

MEASURES = ["headcount", "gap", "severity"]
OVERSAMPLING = 1.5


def load_sampler() -> ModuleType:
    path = Path(os.environ.get("SAEKIT_POPULATIONS", "")) / "sampling.py"
    spec = importlib.util.spec_from_file_location("sampling", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise SystemExit("Set SAEKIT_POPULATIONS to the folder of the populations and sampling.py.")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def map_poverty(formula: str, survey: sae.Survey, census: sae.Census, **options) -> sae.Estimates:
    return sae.map_poverty(formula, survey, census, area="area", **options)


def census_eb(formula: str, survey: sae.Survey, census: sae.Census, **options) -> sae.Estimates:
    """As the manual has it: choose the covariates, fit on the log scale, predict."""
    fitting = {"area": "area", "transform": "log_shift"}
    formula = sae.diagnostics.select_model(formula, survey, **fitting).attrs["formula"]
    return sae.census_eb(sae.nested_error(formula, survey, **fitting), census, **options)


ESTIMATORS = {"map_poverty": map_poverty, "census_eb": census_eb}


def true_values(population: pd.DataFrame) -> pd.Series:
    shortfall = (1 - population["y"] / population["line"]).clip(lower=0)
    values = {"mean": population["y"], "headcount": shortfall > 0, "gap": shortfall}
    values = pd.DataFrame(values | {"severity": shortfall**2}, dtype=float)
    people, parts = population["members"], {}
    for level in ("area", "region", "national"):
        key = population.get(level, pd.Series(level, population.index)).astype(str)
        sums = values.mul(people, axis=0).groupby(key).sum()
        parts[level] = sums.div(people.groupby(key).sum(), axis=0).stack()
    return pd.concat(parts).rename_axis(["level", "area", "indicator"]).rename("truth")


def oversample_the_poor(sample: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Keep every poor household and two in three of the others, with weights to match."""
    poor = sample["y"] < sample["line"]
    kept = poor | (np.random.default_rng(seed).random(len(sample)) < 1 / OVERSAMPLING)
    return sample.assign(weight=sample["weight"] * np.where(poor, 1, OVERSAMPLING))[kept]


def score(sampling: ModuleType, name: str, options: argparse.Namespace) -> pd.DataFrame:
    """Bias, RMSE and stated error in points, and coverage in percent. No interval is a miss."""
    population, formula = sampling.load(name)
    if options.rate:
        population["line"] *= (population["y"] / population["line"]).quantile(options.rate)
    noise = np.random.default_rng(0).normal(size=(len(population), options.noise))
    noise = pd.DataFrame(noise, population.index).add_prefix("noise_")
    population, formula = population.join(noise), " + ".join([formula, *noise])
    census = sae.Census(population.drop(columns="y"), cluster="ea", size="members")
    tables = []
    for seed in range(options.first, options.first + options.samples):
        sample = sampling.draw(population, sampling.DESIGNS[name], seed)
        sample = oversample_the_poor(sample, seed) if options.informative else sample
        estimates = ESTIMATORS[options.estimator](
            formula,
            sae.Survey(sample, **sampling.SURVEY),
            census,
            poverty_line="line",
            indicators=options.indicators,
            levels="region",
            n_bootstrap=options.replicates,
            seed=seed,
            progress=False,
        )
        tables.append(estimates.table)
    truth = true_values(population)
    rows = pd.concat(tables, ignore_index=True).join(truth, on=truth.index.names)
    # A mean is scored in percent of the national mean.
    unit = np.where(rows["indicator"] == "mean", 100 / truth["national", "national", "mean"], 100)
    error, sampled = unit * (rows["estimate"] - rows["truth"]), np.where(rows["n"], "", "un")
    figures = {
        "bias": error,
        "rmse": error**2,
        "stated": (unit * rows["se"]) ** 2,
        "coverage": 100.0 * rows["truth"].between(rows["lower"] - 1e-12, rows["upper"] + 1e-12),
    }
    level = rows["level"].mask(rows["level"] == "area", sampled + "sampled")
    table = pd.DataFrame(figures).groupby([rows["indicator"], level]).mean()
    table[["rmse", "stated"]] **= 0.5
    return table


def summary(table: pd.DataFrame) -> pd.DataFrame:
    """A row per indicator. Figures with slashes are for sampled areas / unsampled / regions."""
    wide, levels = table.unstack(), ["sampled", "unsampled", "region"]

    def joined(figure: str, decimals: int) -> pd.Series:
        shown = wide[figure].reindex(columns=levels).map(f"{{:.{decimals}f}}".format)
        return shown.agg(" / ".join, axis=1)

    return pd.DataFrame(
        {
            "rmse": joined("rmse", 2),
            "coverage": joined("coverage", 1),
            "stated/rmse": (wide["stated"] / wide["rmse"])["sampled"].round(2),
            "national bias": wide["bias", "national"].round(2),
        }
    )


def main() -> None:
    sampling = load_sampler()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("populations", nargs="*", default=list(sampling.DESIGNS))
    parser.add_argument("--estimator", choices=ESTIMATORS, default="map_poverty")
    parser.add_argument("--indicators", nargs="+", default=MEASURES)
    parser.add_argument("--samples", type=int, default=20)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first sample")
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--informative", action="store_true", help="oversample the poor")
    parser.add_argument("--rate", type=float, help="move the line to make this share poor")
    parser.add_argument("--noise", type=int, default=0, help="add this many useless covariates")
    options = parser.parse_args()
    warnings.simplefilter("ignore", sae.SaekitWarning)
    tables = {name: summary(score(sampling, name, options)) for name in options.populations}
    print(pd.concat(tables).swaplevel().sort_index(level=0, sort_remaining=False).to_string())
    print(f"{time.process_time():.0f} s of processor time")


if __name__ == "__main__":
    main()
