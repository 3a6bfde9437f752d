"""Das (2016), chapter 4: how well ELL and its adjustments estimate their own MSE.

Usage: python benchmarks/das_chapter_4.py [populations] [simulations]

RB is the relative bias of the MSE estimate against the variance of the true value, and CR the
coverage of estimate +- 1.96 se; both are in percent, averaged over areas. A figure agrees if CR is
within 2 points of the published one and 1 + RB / 100 within 15%.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from das_common import COVARIATES, draw_covariates, lines_and_truth, published, wide

import saekit as sae

# Variances of the area effect, cluster effect and household error; percentiles for the lines.
POPULATIONS = {
    "linear_3l": ((0.05, 0.15, 0.80), ["mean", "headcount"], [10]),
    "linear_2l": ((0.0, 0.20, 0.80), ["mean"], []),
    "lognormal_3l": ((0.015, 0.035, 0.20), ["headcount", "severity"], [10, 25]),
}
ADJUSTMENTS = ("conservative", "optimistic", "mell1", "mell2", "mell3")


def frame_and_sample():
    """Effects are drawn afresh for each population, so any fixed sample is a random one."""
    design = sae.datasets.published("das-ch4-design")
    clusters = design.loc[design.index.repeat(design.clusters)]
    chosen = clusters.groupby(level=0).cumcount() < clusters.sampled_clusters
    sizes = clusters.households_per_cluster.to_numpy()
    frame = pd.DataFrame(
        {"area": clusters.index.repeat(sizes), "cluster": np.arange(len(sizes)).repeat(sizes)}
    )
    return frame, chosen.to_numpy().repeat(sizes) & (frame.groupby("cluster").cumcount() < 10)


def one_population(name, frame, sampled, seed, simulations):
    variances, indicators, percentiles = POPULATIONS[name]
    rng, lognormal = np.random.default_rng(seed), name.startswith("log")
    units = (frame.area, frame.cluster, frame.index)
    errors = sum(
        rng.normal(0, v**0.5, u.max() + 1)[u] for v, u in zip(variances, units, strict=True)
    )
    if lognormal:
        x, index = draw_covariates(rng, len(frame))
        frame = frame.assign(**x, y=np.exp(index + errors))
    else:
        frame = frame.assign(y=20 + errors)
    lines, truth = lines_and_truth(frame, indicators, percentiles)
    model = sae.nested_error(
        f"y ~ {COVARIATES if lognormal else 1}",
        sae.Survey(frame[sampled], cluster="cluster"),
        area="area",
        transform="log" if lognormal else None,
    )
    census = sae.Census(frame, cluster="cluster")
    common = {"poverty_line": lines, "indicators": indicators, "n_simulations": simulations}
    common |= {"seed": seed, "progress": False}
    results = {
        "ell_3l": sae.ell(model, census, **common),
        "ell_2l": sae.ell(model.variant("cluster"), census, **common),
        **{kind: sae.ell(model, census, adjustment=kind, **common) for kind in ADJUSTMENTS},
    }
    return wide({name: result.table for name, result in results.items()}, truth)


def main(populations=100, simulations=100):
    warnings.simplefilter("ignore", sae.SaekitWarning)
    frame, sampled = frame_and_sample()
    theirs = published("das-ch4-mse-estimators", ["population"])
    for name in POPULATIONS:
        runs = [one_population(name, frame, sampled, s, simulations) for s in range(populations)]
        rows = pd.concat(runs)
        rows = rows.assign(
            mse=rows.se**2, covered=(rows.estimate - rows.truth).abs() <= 1.96 * rows.se
        )
        areas = rows.groupby(["indicator", "estimator", "area"], sort=False)
        ours = pd.DataFrame(
            {"rb": areas.mse.mean() / areas.truth.var() - 1, "cr": areas.covered.mean()}
        )
        table = 100 * ours.groupby(level=["indicator", "estimator"], sort=False).mean()
        table = table.join(theirs.loc[name, ["rb", "cr"]].add_prefix("published_"))
        ratio = (100 + table.rb) / (100 + table.published_rb)
        table["agrees"] = ((table.cr - table.published_cr).abs() <= 2) & ratio.between(0.85, 1.15)
        print(f"\n{name}: {populations} synthetic populations, {simulations} simulations")
        print(table.round(1).to_string(), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
