"""`prevalence` against R's glmmTMB on a synthetic case, by identities, and against known truth."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import saekit as sae
from saekit.data.neighbours import neighbour_matrix
from saekit.methods.area_level.beta_binomial import ClusterModel, Variances
from saekit.methods.area_level.spatial import bym2_structure

CASE = Path(__file__).parent / "cases" / "betabinomial_bym2"
AREAS, CLUSTERS, PAIRS = (
    pd.read_csv(CASE / f"{n}.csv") for n in ("areas", "clusters", "neighbours")
)
AREAS = AREAS.assign(people=100 + AREAS["area"], region=AREAS["area"] // 10)
FITS = pd.read_csv(CASE / "expected_fit.csv").set_index(["model", "parameter"])["value"]
PLACE = CLUSTERS["area"].to_numpy() - 1
X = np.column_stack([np.ones(len(PLACE)), AREAS["x"][PLACE], CLUSTERS["urban"]])


def arrays(x=X, offset=0.0):
    codes = AREAS["area"].astype(str).to_numpy()
    links = neighbour_matrix(codes, area="area", neighbours=PAIRS, standardise=False)
    counts = CLUSTERS[["y", "n"]].to_numpy(float).T
    return ClusterModel(*counts, x, PLACE, bym2_structure(links), offset)


def estimate(clusters=CLUSTERS, areas=AREAS, formula="y ~ x", **options):
    given = {"urban": "urban", "urban_share": "urban_share", "trials": "n", "neighbours": PAIRS}
    survey = sae.Survey(clusters, cluster="cluster")
    return sae.prevalence(formula, survey, areas, area="area", progress=False, **given | options)


@pytest.fixture(scope="module")
def result():
    return estimate(levels="region", population="people", n_simulations=4000)


@pytest.mark.parametrize("name", ["iid_ml", "iid_reml", "bym2_ml", "bym2_reml"])
def test_likelihood_and_modes_match_r(name):
    fit, expected = FITS[name], pd.read_csv(CASE / "expected.csv").query("model == @name")
    beta = fit.iloc[:3].to_numpy()
    model = arrays() if name.endswith("reml") else arrays(X[:, :0], X @ beta)
    mode = model.fit(Variances(np.sqrt(fit["sigma2"]), fit["phi"], fit["d"]))
    assert mode.log_likelihood == pytest.approx(fit["loglik"], abs=1e-6)
    np.testing.assert_allclose(mode.values[-len(AREAS) :], expected["mode"], atol=1e-6)
    diagonal = pd.read_csv(CASE / "expected_structure.csv")["k_diagonal"]
    np.testing.assert_allclose(np.diag(model.structure), diagonal, rtol=1e-8)


def test_the_best_variances_are_those_of_r():
    model, fit = arrays(), FITS["bym2_reml"]
    best = optimize.minimize(
        lambda v: -model.fit(Variances(*v)).log_likelihood,
        [0.7, 0.6, 0.1],
        method="Nelder-Mead",
        options={"xatol": 1e-5, "fatol": 1e-8},
    ).x
    assert [best[0] ** 2, *best[1:]] == pytest.approx(fit[["sigma2", "phi", "d"]], rel=1e-3)
    np.testing.assert_allclose(model.fit(Variances(*best)).values[:3], fit.iloc[:3], atol=1e-3)


def test_estimates_lie_near_the_plug_in_and_add_up(result):
    rows, plug_in = (
        result.select(),
        pd.read_csv(CASE / "expected.csv").query("model == 'bym2_reml'"),
    )
    assert (np.abs(rows["estimate"] - plug_in["plug_in"].to_numpy()) < rows["se"] / 2).all()
    assert (rows["n"] == 0).sum() == 5 and (rows["lower"] > 0).all() and (rows["upper"] < 1).all()
    assert rows.loc[rows["n"] == 0, "se"].min() > rows["se"].median()
    nation = np.average(rows["estimate"], weights=rows["population"])
    assert result.select(level="national")["estimate"].item() == pytest.approx(nation)


def test_rows_for_each_unit_in_any_order_and_the_opposite_outcome(result):
    units = CLUSTERS.loc[CLUSTERS.index.repeat(CLUSTERS["n"])]
    units = units.assign(y=1 * (units.groupby("cluster").cumcount() < units["y"]))
    shuffled = estimate(
        units.sample(frac=1, random_state=0), AREAS[::-1], trials=None, n_simulations=4000
    )
    np.testing.assert_allclose(shuffled.select()["estimate"], result.select()["estimate"])
    opposite = estimate(CLUSTERS.assign(y=CLUSTERS["n"] - CLUSTERS["y"]), n_simulations=4000)
    np.testing.assert_allclose(
        1 - opposite.select()["estimate"], result.select()["estimate"], atol=0.012
    )


def test_intervals_cover_the_truth_when_towns_are_oversampled():
    rng, errors, covered = np.random.default_rng(0), [], []
    root = np.linalg.cholesky(0.3 * (np.eye(len(AREAS)) + arrays().structure) / 2)
    for _ in range(4):
        rural = -1 + 0.4 * AREAS["x"].to_numpy() + root @ rng.standard_normal(len(AREAS))
        town, share = rng.random(len(PLACE)) < 0.7, AREAS["urban_share"].to_numpy()
        p = special.expit(rural[PLACE] + town)
        events = rng.binomial(CLUSTERS["n"], rng.beta(12 * p, 12 * (1 - p)))
        rows = estimate(CLUSTERS.assign(y=events, urban=1 * town)).select()
        truth = share * special.expit(rural + 1) + (1 - share) * special.expit(rural)
        errors.append(rows["estimate"] - truth)
        covered.append((rows["lower"] < truth) & (truth < rows["upper"]))
    assert abs(np.mean(errors)) < 0.015 and 0.9 < np.mean(covered) < 0.99


def test_an_area_of_few_clusters_adds_their_chance_variation(result):
    small = estimate(population="people", cluster_size=50, n_simulations=4000)
    rows, d = result.select(), result.model.statistics["cluster_correlation"]
    p, mse = rows["estimate"], rows["se"] ** 2
    added = (p * (1 - p) - mse) * (d + (1 - d) / 50) * 50 / rows["population"]
    np.testing.assert_allclose(small.select()["se"] ** 2, mse + added, rtol=0.1)


def test_with_no_map_the_areas_of_a_region_lean_on_each_other():
    events = np.where(CLUSTERS["area"] // 10 % 2, 0.8, 0.2) * CLUSTERS["n"]
    options = {"neighbours": None, "levels": "region", "population": "people"}
    rows = estimate(CLUSTERS.assign(y=events.round()), **options).select().query("n == 0")
    expected = np.where(rows.index.astype(int) // 10 % 2, 0.8, 0.2)
    np.testing.assert_allclose(rows["estimate"], expected, atol=0.12)


def test_islands_no_map_and_single_units():
    lone = PAIRS[(PAIRS["area"] != 1) & (PAIRS["neighbour"] != 1)]
    one_each = CLUSTERS.assign(n=1, y=1 * (CLUSTERS["y"] > 0.6 * CLUSTERS["n"]))
    results = estimate(neighbours=lone), estimate(neighbours=None), estimate(one_each)
    assert all((each.select()["se"] > 0).all() for each in results)
    assert "phi" not in results[1].model.statistics
    assert results[2].model.statistics["cluster_correlation"] == 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"urban_share": None}, "urban share of its target population"),
        ({"areas": AREAS.assign(urban_share=100 * AREAS["urban_share"])}, "Divide a percentage"),
        ({"clusters": CLUSTERS.assign(urban=2 - CLUSTERS["urban"])}, "rural as 2"),
        ({"clusters": CLUSTERS.assign(y=CLUSTERS["y"] * CLUSTERS["urban"])}, "separates"),
        ({"clusters": CLUSTERS.assign(y=0)}, "same for everyone"),
        ({"trials": None}, "must be 0 or 1"),
        ({"areas": AREAS[1:], "neighbours": None}, "cannot be found"),
        ({"levels": "region"}, "population="),
        ({"clusters": CLUSTERS[CLUSTERS["area"] < 5]}, "needs 7 or more"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(sae.SaekitError, match=words):
        estimate(**options)
