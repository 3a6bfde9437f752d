"""Errors and 95% intervals of direct and synthetic estimators, against the synthetic country.

Usage: python benchmarks/coverage_direct.py [surveys]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import saekit as sae

HEADCOUNT = {"area": "municipality", "poverty_line": "poverty_line", "indicators": "headcount"}
CLASSES = {
    "broad_area": "region",
    "classes": "roof",
    "class_counts": {x: f"population_{x}" for x in ("thatch", "metal", "tile", "concrete")},
}
METHODS = {
    "bare": (sae.bare, {"broad_area": "province"}),
    "synthetic": (sae.synthetic, CLASSES),
    "composite, mse": (sae.composite, CLASSES),
    "composite, sample_size": (sae.composite, CLASSES | {"weighting": "sample_size"}),
    "reallocate": (
        sae.reallocate,
        {"controls": ["schooling", "urban"], "neighbours": "region", "progress": False},
    ),
}


def scored(table, truth):
    rows = table.merge(truth).query("level == 'municipality'").dropna(subset="se")
    error = rows["estimate"] - rows["value"]
    return rows.assign(
        true_mse=error**2,
        stated_mse=rows["se"] ** 2,
        coverage=rows["value"].between(rows["lower"], rows["upper"]),
        within_1_96_se=error.abs() <= 1.96 * rows["se"],
    )


def main(surveys):
    warnings.simplefilter("ignore", sae.SaekitWarning)
    truth, areas, direct, borrowed = sae.datasets.truth(), sae.datasets.areas(), [], []
    for seed in range(surveys):
        data = sae.datasets.draw_survey(seed)
        survey = sae.Survey(data, **sae.datasets.DESIGN)
        indicators = {"indicators": ["headcount", "mean", "median", "gini"]}
        result = sae.direct(survey, "income", **HEADCOUNT | indicators)
        direct.append(scored(result.table.merge(result.details["design"]), truth))
        grouped = sae.Survey(data, **sae.datasets.DESIGN, variance="delete_a_group", seed=seed)
        for name, (estimator, options) in METHODS.items():
            sample = grouped if name == "reallocate" else survey
            result = estimator(
                sample, "income", areas, population="population", **HEADCOUNT, **options
            )
            parts = result.table.merge(result.details["error"]).assign(method=name)
            borrowed.append(scored(parts, truth))

    rows = pd.concat(direct)
    bands = pd.cut(rows["clusters"], [1, 2, 3, 5, 10, np.inf]).rename("clusters")
    print(f"Direct estimates of municipalities, {surveys} synthetic surveys")
    shares = rows.groupby(["indicator", bands])[["coverage", "within_1_96_se"]].mean()
    print(shares.unstack(0).round(3).to_string())
    print("\nHeadcount of municipalities")
    columns = ["true_mse", "stated_mse", "sampling_variance", "coverage"]
    print(pd.concat(borrowed).groupby("method", sort=False)[columns].mean().round(4).to_string())


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 40)
