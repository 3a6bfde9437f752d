"""Score the area-level estimators against the truth of the synthetic demo country.

Run: python benchmarks/simulate_area_level.py [number of surveys]
"""

import sys
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import saekit as sae

COVARIATES = "schooling + urban + electricity + night_lights + remoteness"
LEVELS = ["province", "region"]
AREAS = sae.datasets.areas()
TRUTH = sae.datasets.truth().set_index(["level", "area", "indicator"])["value"]
CLUSTERS_IN_STRATUM = sae.datasets.census().groupby(["region", "urban"])["ea"].nunique()

Estimator = Callable[[sae.Estimates, str], sae.Estimates]


def model(function: Callable = sae.fay_herriot, **options: object) -> Estimator:
    options |= {"levels": LEVELS, "population": "population", "n_simulations": 0}
    return lambda direct, name: function(f"{name} ~ {COVARIATES}", AREAS, direct=direct, **options)


def benchmarked(direct: sae.Estimates, name: str) -> sae.Estimates:
    return sae.benchmark(model()(direct, name), direct, level="region")


ESTIMATORS: dict[str, Estimator] = {
    "direct": lambda direct, name: direct,
    "direct, smoothed": lambda direct, name: sae.smooth_variances(direct, indicators=name),
    "Fay-Herriot, default": model(),
    "Fay-Herriot, no transform": model(transform="none"),
    "Fay-Herriot, raw variances": model(zero_variance="unsampled"),
    "Fay-Herriot, hb": model(method="hb"),
    "Fay-Herriot, benchmarked": benchmarked,
    "regression, gaussian": model(sae.regression_synthetic),
}


def direct_estimates(seed: int, with_fpc: bool) -> sae.Estimates:
    data = sae.datasets.draw_survey(seed).join(
        CLUSTERS_IN_STRATUM.rename("clusters"), on=["region", "urban"]
    )
    survey = sae.Survey(data, fpc="clusters" if with_fpc else None, **sae.datasets.DESIGN)
    return sae.direct(
        survey, "income", area="municipality", levels=LEVELS, poverty_line="poverty_line"
    )


def score(estimator: Estimator, surveys: list[sae.Estimates], name: str) -> dict[str, float]:
    rows = pd.concat(estimator(direct, name).table for direct in surveys)
    rows = rows[rows["indicator"] == name].join(TRUTH, on=["level", "area", "indicator"])
    errors = (rows["estimate"] - rows["value"])[(rows["level"] == "municipality") & (rows["n"] > 0)]
    rows = rows.dropna(subset="se")
    covered = rows["value"].between(rows["lower"], rows["upper"]).groupby(rows["level"], sort=False)
    return {"rmse_sampled": np.sqrt((errors**2).mean()), "bias": errors.mean(), **covered.mean()}


def main(count: int) -> None:
    warnings.simplefilter("ignore", sae.SaekitWarning)
    surveys, with_fpc = ([direct_estimates(s, fpc) for s in range(count)] for fpc in (False, True))
    print(f"{count} surveys. The last four columns are the coverage of 95% intervals.")
    for name in ("headcount", "mean"):
        scores = {label: score(function, surveys, name) for label, function in ESTIMATORS.items()}
        scores["Fay-Herriot, survey with fpc"] = score(model(), with_fpc, name)
        print(f"\n{name}\n{pd.DataFrame(scores).T.round(3).to_string()}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 40)
