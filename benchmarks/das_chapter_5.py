"""Das (2016), chapter 5: ELL and Chambers-Dunstan estimators when household variances differ.

Usage: python benchmarks/das_chapter_5.py [populations] [simulations]

The defaults are Das's own, 500 of each, and take an hour of one core. Fewer populations leave
too much noise for the verdicts, and fewer simulations lengthen the intervals.

RB and RRMSE describe the point estimate, relative to the mean true value, and BCR is the coverage
of the percentile interval; all are in percent, averaged over areas. A figure agrees if RB is within
3 points of the published one, RRMSE within 10% and BCR within 2 points.

BCR takes the percentiles as Das's program does, by R's default rule, which leaves 2.7% of further
draws on each side. ell_cover is for the interval that ell itself returns, which leaves 2.5%.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from das_common import COVARIATES, draw_covariates, lines_and_truth, published, wide
from scipy import optimize, stats

import saekit as sae

RAW = {"scale_residuals": False}
# The variance model under unequal variances, and the options of ell.
ESTIMATORS = {
    "pell_homoskedastic": ("constant", {}),
    "pell": ("alpha", {}),
    "spell": ("alpha", {"draws": "semi_parametric", **RAW}),
    "cdmc": ("stratified", {"chambers_dunstan": "monte_carlo", **RAW}),
    "cdsm": ("stratified", {"chambers_dunstan": "smearing", **RAW}),
    "scdmc": ("stratified", {"chambers_dunstan": "monte_carlo"}),
}
STUDIES = {
    ("I", 1): ["pell", "scdmc"],
    ("I", 2): ["pell"],
    ("I", 3): list(ESTIMATORS),
    ("I", 4): ["pell"],
    ("I", 5): ["pell", "cdmc", "scdmc"],
    ("II", 3): ["pell", "cdmc", "scdmc"],
}

fixed = np.random.default_rng(5)
CLUSTER = np.arange(500).repeat(fixed.integers(100, 121, 500))
SAMPLE_SIZE = np.where(np.arange(500) % 10 < 2, fixed.integers(10, 21, 500), 0)
MIXTURE = fixed.uniform(0.2, 0.4, 500)


def linear_variances(x):
    return [94.05, 90 + (0.75 * np.exp(0.05 * x)) ** 2, 90 + 0.5 * x**2]


def bias_with_the_exact_law():
    """In scenario 5, the RB of any method that learns the sampled households' law exactly."""
    x = stats.chi2(20).ppf((np.arange(20_000) + 0.5) / 20_000)

    def share_below(line, variance):
        return stats.norm.cdf(line, 500 + 1.5 * x, np.sqrt(23.5 + variance)).mean()

    _, mild, strong = linear_variances(x)
    line = optimize.brentq(
        lambda t: 0.3 * share_below(t, mild) + 0.7 * share_below(t, strong) - 0.1, 400, 600
    )
    return 100 * (share_below(line, strong) / 0.1 - 1)


def draw_population(kind, scenario, rng):
    if kind == "I":
        x = rng.chisquare(20, len(CLUSTER))
        covariates, index, cluster_variance = {"x": x}, 500 + 1.5 * x, 23.5
        forms = linear_variances(x)
    else:
        (covariates, index), cluster_variance = draw_covariates(rng, len(CLUSTER)), 0.05
        standard = (index - index.mean()) / index.std()
        forms = [0.2, 0.19 + 0.005 * np.exp(0.05 * index**2), 0.2 + 0.015 * standard**2]
    mild = rng.random(len(CLUSTER)) < MIXTURE[CLUSTER]
    variance = forms[scenario - 1] if scenario <= 3 else np.where(mild, forms[1], forms[2])
    y = rng.normal(index, np.sqrt(variance)) + rng.normal(0, cluster_variance**0.5, 500)[CLUSTER]
    frame = pd.DataFrame({"area": CLUSTER // 10, "cluster": CLUSTER, **covariates})
    frame["y"] = y if kind == "I" else np.exp(y)
    eligible = frame[~mild] if scenario == 5 else frame
    return frame, eligible[eligible.groupby("cluster").cumcount() < SAMPLE_SIZE[eligible.cluster]]


def one_population(kind, scenario, seed, simulations):
    frame, sample = draw_population(kind, scenario, np.random.default_rng(seed))
    indicators = ["headcount"] if kind == "I" else ["headcount", "severity"]
    lines, truth = lines_and_truth(frame, indicators, [10])
    survey, census = sae.Survey(sample, cluster="cluster"), sae.Census(frame, cluster="cluster")
    results = {}
    for name in STUDIES[kind, scenario]:
        variance_model, options = ESTIMATORS[name]
        model = sae.nested_error(
            "y ~ x" if kind == "I" else f"y ~ {COVARIATES}",
            survey,
            area="area",
            transform=None if kind == "I" else "log",
            method="moments",
            effects="cluster",
            variance_model="constant" if scenario == 1 else variance_model,
        )
        results[name] = sae.ell(
            model,
            census,
            poverty_line=lines,
            indicators=indicators,
            n_simulations=simulations,
            interval="percentile",
            seed=seed,
            progress=False,
            **options,
        )
    return wide({name: with_das_interval(result) for name, result in results.items()}, truth)


def with_das_interval(result):
    low, high = np.quantile(result.replicates, [0.025, 0.975], axis=1)
    return result.table.assign(das_lower=low, das_upper=high)


def main(populations=500, simulations=500):
    warnings.simplefilter("ignore", sae.SaekitWarning)
    theirs = published("das-ch5-heteroskedasticity", ["simulation_type", "scenario"])
    for kind, scenario in STUDIES:
        rows = pd.concat(one_population(kind, scenario, s, simulations) for s in range(populations))
        error = rows.estimate - rows.truth
        rows = rows.assign(
            error=error,
            square=error**2,
            bcr=rows.truth.between(rows.das_lower, rows.das_upper),
            ell_cover=rows.truth.between(rows.lower, rows.upper),
        )
        keys = ["indicator", "estimator"]
        areas = rows.groupby([*keys, "area"], sort=False).mean(numeric_only=True)
        areas = areas.assign(rb=areas.error / areas.truth, rrmse=areas.square**0.5 / areas.truth)
        compared = ["rb", "rrmse", "bcr"]
        table = 100 * areas[[*compared, "ell_cover"]].groupby(keys, sort=False).mean()
        table = table.join(theirs.loc[kind, scenario][compared].add_prefix("published_"))
        table["agrees"] = (
            ((table.rb - table.published_rb).abs() <= 3)
            & (table.rrmse / table.published_rrmse).between(0.9, 1.1)
            & ((table.bcr - table.published_bcr).abs() <= 2)
        )
        print(f"\nType {kind}, scenario {scenario}: {populations} synthetic populations")
        print(table.round(1).to_string(), flush=True)
    print(
        f"\nRB in scenario 5, by integration under the exact law: {bias_with_the_exact_law():.1f}"
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
