"""Every interval follows from the final error at every level, and the default one is honest."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saekit as sae
from saekit.core.messages import coded

FIGURES = ["estimate", "se", "lower", "upper"]
COLUMNS = {"area": "area", "variance": "psi"}


@pytest.fixture(scope="module")
def nested(draw_areas):
    """Provinces that depart together. Region 0 is one province, and province 20 is one area."""
    areas = draw_areas(1, 201).assign(province=lambda a: a["area"] // 10)
    areas["region"] = (areas["province"] + 3) // 4
    areas["y"] += 1.5 * np.random.default_rng(0).normal(size=21)[areas["province"]]
    return areas.assign(rate=areas["y"] / 100, rate_psi=areas["psi"] / 1e4)


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (sae.fay_herriot, {}),
        (sae.fay_herriot, {"transform": "log"}),
        (sae.fay_herriot, {"transform": "arcsine", "n_bootstrap": 5}),
        (sae.regression_synthetic, {}),
        (sae.regression_synthetic, {"family": "binomial"}),
        (sae.regression_synthetic, {"family": "poisson"}),
    ],
)
def test_one_place_has_one_interval(nested, estimator, options):
    where = {"area": "area", "levels": ["province", "region"], "population": "people"}
    result = estimator("rate ~ x", nested, variance="rate_psi", **where, **options)
    assert coded(result.notes, "areas_depart_together")
    rows = result.table.set_index(["level", "area"])[FIGURES]
    assert_allclose(rows.loc["region", "0"], rows.loc["province", "0"])
    assert_allclose(rows.loc["province", "20"], rows.loc["area", "200"])


def test_a_smoothed_area_and_its_province_of_one_have_one_interval():
    data = sae.datasets.survey()
    alone = data["municipality"].iloc[0]
    data["group"] = np.where(data["municipality"] == alone, "alone", "rest")
    survey = sae.Survey(data, **sae.datasets.DESIGN)
    result = sae.smooth_variances(sae.direct(survey, "income", area="municipality", levels="group"))
    area, group = result.select().loc[alone], result.select(level="group").loc["alone"]
    assert area[FIGURES].tolist() == group[FIGURES].tolist()
    assert area["upper"] - area["estimate"] == pytest.approx(1.96 * area["se"], rel=1e-4)


def test_poisson_regions_are_covered_when_their_areas_depart_together():
    rng, covered = np.random.default_rng(0), []
    areas = pd.DataFrame({"area": range(200), "region": np.arange(200) // 20, "people": 1e4})
    for _ in range(10):
        effects = rng.normal(0, 0.3, 10)[areas["region"]] + rng.normal(0, 0.1, 200)
        areas["cases"] = rng.poisson(500 * np.exp(effects))
        options = {"area": "area", "levels": "region", "population": "people"}
        result = sae.regression_synthetic("cases ~ 1", areas, family="poisson", **options)
        rows, truth = result.select(level="region"), areas.groupby("region")["cases"].sum()
        covered += list((rows["lower"].to_numpy() < truth) & (truth < rows["upper"].to_numpy()))
    assert np.mean(covered) > 0.88


@pytest.mark.parametrize("transform", ["log", "arcsine"])
def test_the_bootstrap_moves_intervals_with_errors(draw_areas, transform):
    areas = draw_areas(0).assign(y=lambda a: a["y"] / 100, psi=lambda a: a["psi"] / 1e4)
    formula, bootstrap = (
        sae.fay_herriot("y ~ x", areas, transform=transform, n_bootstrap=count, **COLUMNS).table
        for count in (0, 5)
    )
    stretch = bootstrap.eval("upper - lower") / formula.eval("upper - lower")
    assert stretch.std() > 0.1
    assert_allclose(stretch, bootstrap["se"] / formula["se"], rtol=0.01)


@pytest.mark.parametrize("name", ["gap_ratio", "decile_ratio", "mean_of_top"])
def test_a_users_function_is_never_averaged_whatever_its_name(municipalities, name):
    def spread(welfare, weights):
        return np.sqrt(np.cov(np.log(welfare), aweights=weights, ddof=0))

    data = sae.datasets.survey().query("region == '01'")
    survey = sae.Survey(data, variance="bootstrap", n_replicates=10, **sae.datasets.DESIGN)
    direct = sae.direct(survey, "income", area="municipality", indicators={name: spread})
    options = {"direct": direct, "population": "population"}
    assert sae.fay_herriot(f"{name} ~ 1", municipalities, **options).levels == ["municipality"]


@pytest.mark.parametrize("transform", ["none", "log", "arcsine"])
def test_the_default_keeps_the_estimates_of_reml(draw_areas, transform):
    areas = draw_areas(0).assign(y=lambda a: a["y"] / 100, psi=lambda a: a["psi"] / 1e4)
    default, reml, bayes = (
        sae.fay_herriot("y ~ x", areas, method=method, transform=transform, **COLUMNS).table
        for method in (None, "reml", "hb")
    )
    assert default["estimate"].equals(reml["estimate"])
    if transform == "none":
        offset = default["estimate"] - bayes["estimate"]
        assert_allclose(default["se"] ** 2, bayes["se"] ** 2 + offset**2)


def test_the_default_covers_where_the_area_variance_is_faint(draw_areas):
    covered = {None: [], "reml": []}
    for seed in range(40):
        areas = draw_areas(seed, s2=0.4).assign(psi=2.0)
        noise = np.random.default_rng(seed + 99).normal(0, 2**0.5, 40)
        areas["y"] = (areas["truth"] + noise).where(areas["y"].notna())
        for method, hits in covered.items():
            rows = sae.fay_herriot("y ~ x", areas, method=method, n_simulations=0, **COLUMNS).table
            hits.append(areas["truth"].between(rows["lower"], rows["upper"])[areas["y"].isna()])
    assert np.mean(covered[None]) > 0.93 > 0.88 > np.mean(covered["reml"])


def small_areas(seed, clusters_in_area, cluster_sd):
    """Areas of 10 households a cluster, each cluster taken with a chance of a half."""
    rng = np.random.default_rng(seed)
    ea = np.repeat(np.arange(150 * clusters_in_area), 10)
    people = pd.DataFrame({"ea": ea, "area": ea // clusters_in_area, "weight": 2})
    effects = rng.normal(0, 0.2, 150)[people["area"]] + rng.normal(0, cluster_sd, ea[-1] + 1)[ea]
    people["y"] = 10 + effects + rng.normal(size=len(ea))
    people["poor"] = (people["y"] < 9.7).astype(int)
    sample = people[(rng.random(ea[-1] + 1) < 0.5)[ea]]
    return people.groupby("area")[["y", "poor"]].mean(), sae.Survey(
        sample, weight="weight", cluster="ea"
    )


def test_areas_of_few_households_are_covered():
    covered = {None: [], "reml": []}
    for seed in range(6):
        truth, survey = small_areas(seed, 3, 0.3)
        direct, areas = sae.direct(survey, "y", area="area"), pd.DataFrame({"area": truth.index})
        for method, hits in covered.items():
            rows = sae.fay_herriot("mean ~ 1", areas, direct=direct, method=method).table
            hits.append(truth["y"].between(rows["lower"], rows["upper"]))
    assert 0.99 > np.mean(covered[None]) > 0.92 > 0.88 > np.mean(covered["reml"])


@pytest.mark.parametrize("outcome", ["y", "poor"])
@pytest.mark.parametrize("smooth_first", [False, True])
def test_areas_of_one_cluster_each_do_not_stop_it(outcome, smooth_first):
    truth, survey = small_areas(0, 1, 0.5)
    direct, areas = sae.direct(survey, outcome, area="area"), pd.DataFrame({"area": truth.index})
    assert direct.select()["se"].isna().all()
    result = sae.fay_herriot(
        "mean ~ 1", areas, direct=sae.smooth_variances(direct) if smooth_first else direct
    )
    assert coded(result.notes, "one_cluster_each")
    assert truth[outcome].between(result.table["lower"], result.table["upper"]).mean() > 0.9
    assert result.details["areas"].query("sampled")["gamma"].between(0.4, 0.95).all()
