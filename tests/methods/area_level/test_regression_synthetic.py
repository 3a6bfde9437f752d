import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special

import saekit as sae


def regress(areas, formula="y ~ x", **options):
    return sae.regression_synthetic(formula, areas, area="area", **options)


def draw_counts(seed, family):
    """Synthetic areas with area effects on the scale of the link."""
    rng = np.random.default_rng(seed)
    x, n = np.sin(np.arange(80)), 60 + np.arange(80)
    people, eta = 1000.0 + 20 * np.arange(80), -1.5 + 0.5 * x + rng.normal(0, 0.2, 80)
    rate = np.exp(eta) if family == "poisson" else special.expit(eta)
    y, psi = rng.binomial(n, rate) / n, rate * (1 - rate) / n
    unit = people if family == "poisson" else 1
    columns = {"area": range(80), "x": x, "n": n, "people": people}
    return pd.DataFrame(columns | {"y": y * unit, "psi": psi * unit**2, "truth": rate * unit})


def test_linear_is_fay_herriot_with_no_weight_on_the_direct_estimate(eight):
    result = regress(eight, "y ~ t", variance="psi")
    assert_allclose(result.model.coefficients["estimate"], [9.36920, 4.60280], atol=6e-6)
    model = sae.fay_herriot("y ~ t", eight, area="area", variance="psi", method="prasad_rao")
    parts, s2 = model.details["areas"], model.model.variances["area"]
    leverage = parts["g2"] / (1 - parts["gamma"]) ** 2
    assert_allclose(result.table["estimate"], parts["synthetic"])
    assert_allclose(result.table["se"] ** 2, s2 + (1 - 2 * parts["gamma"]) * leverage)


def test_national_error_of_a_balanced_design_is_that_of_the_sample_mean(draw_areas):
    areas = draw_areas(0).dropna().assign(psi=0.5, people=1)
    result = regress(areas, variance="psi", population="people", n_simulations=20_000)
    assert result.table["se"].iloc[-1] ** 2 == pytest.approx(0.5 / len(areas))
    assert_allclose(result.replicates.std(axis=1), result.table["se"], rtol=0.03)


def test_residual_weights_follow_the_guide(draw_areas):
    areas = draw_areas(0).dropna()
    x = sm.add_constant(areas["x"])
    spread = sm.OLS(sm.OLS(areas["y"], x).fit().resid.abs(), x).fit().fittedvalues
    expected = sm.WLS(areas["y"], x, weights=spread**-2).fit().get_prediction()
    result = regress(areas, residual_weights=True)
    assert_allclose(result.table["estimate"], expected.predicted_mean)
    assert_allclose(result.details["areas"]["fit_se"], expected.se_mean)
    assert (result.table["se"] > 2 * expected.se_mean).all()


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_fit_against_statsmodels_and_mse_by_hand(family):
    areas = draw_counts(0, family)
    x, y, psi = sm.add_constant(areas[["x"]].to_numpy()), areas["y"], areas["psi"].to_numpy()
    if family == "poisson":
        a, theirs = np.ones(80), sm.GLM(y, x, sm.families.Poisson(), exposure=areas["people"])
    else:
        a, theirs = areas["n"].to_numpy(), sm.GLM(y, x, sm.families.Binomial(), var_weights=areas.n)
    theirs = theirs.fit(tol=1e-13)
    result = regress(areas, family=family, variance="psi", n="n", population="people")
    mu = theirs.fittedvalues.to_numpy()
    assert_allclose(result.select()["estimate"], mu)
    exposure = areas["people"] if family == "poisson" else None
    fit_se = theirs.get_prediction(x, exposure=exposure).se_mean
    assert_allclose(result.details["areas"]["fit_se"], fit_se, rtol=1e-5)
    assert result.model.statistics["deviance"] == pytest.approx(theirs.deviance)
    assert a @ mu == pytest.approx(a @ y)
    d = mu if family == "poisson" else mu * (1 - mu)
    t2 = (((y - mu) / d) ** 2).sum() / 78 - np.mean(psi / d**2)
    bread = np.linalg.inv(x.T * (a * d) @ x)
    v = bread @ (x.T * (a**2 * (psi + t2 * d**2)) @ x) @ bread
    assert_allclose(result.select()["se"] ** 2, d**2 * (t2 + np.diag(x @ v @ x.T)))


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_intervals_cover(family):
    covered = []
    for seed in range(15):
        areas = draw_counts(seed, family)
        rows = regress(areas, family=family, variance="psi", n="n", population="people").table[:80]
        covered.append(areas["truth"].between(rows["lower"], rows["upper"]))
    assert 0.9 < np.mean(covered) < 0.98


def test_poisson_with_an_intercept_alone_is_the_broad_area_ratio():
    areas = draw_counts(1, "poisson")
    result = regress(areas, "y ~ 1", family="poisson", population="people")
    rate = areas["y"].sum() / areas["people"].sum()
    assert_allclose(result.select()["estimate"], rate * areas["people"])
    assert result.table["estimate"].iloc[-1] == pytest.approx(areas["y"].sum())
    rates = regress(areas.assign(y=areas.y / areas.people), family="poisson", population="people")
    counts = regress(areas, family="poisson", population="people")
    assert_allclose(rates.select()["estimate"] * areas.people.values, counts.select()["estimate"])


def test_status_gives_a_probability_and_separation_is_refused():
    areas = draw_counts(2, "binomial")
    status = areas.assign(y=(areas["y"] > 0.2).astype(int))
    result = regress(status, family="binomial")
    theirs = sm.Logit(status["y"], sm.add_constant(status["x"])).fit(disp=False).get_prediction()
    assert_allclose(result.table[["estimate", "se"]], np.c_[theirs.predicted, theirs.se], rtol=1e-6)
    assert any("probability" in text for text in result.notes)
    with pytest.raises(sae.SaekitError, match="separation"):
        regress(areas.assign(y=(areas["x"] > 0).astype(int)), family="binomial")
    empty_group = areas.assign(group=areas["area"] < 5, y=areas["y"].where(areas["area"] >= 5, 0))
    with pytest.raises(sae.SaekitError, match="separation"):
        regress(empty_group, "y ~ x + group", family="poisson", population="people")


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_from_direct_estimates(direct, municipalities, family):
    options = {"family": family, "levels": "region", "population": "population"}
    result = sae.regression_synthetic(
        "headcount ~ schooling", municipalities, direct=direct, **options
    )
    assert result.table["se"].gt(0).all() and result.levels == [
        "municipality",
        "region",
        "national",
    ]
    nation, survey = (e.select("headcount", "national").iloc[0] for e in (result, direct))
    assert abs(nation["estimate"] - survey["estimate"]) < 2 * survey["se"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"family": "logit"}, "not available"),
        ({"family": "binomial"}, "rates from 0 to 1"),
        ({"family": "poisson", "method": "reml"}, "only to family='gaussian'"),
        ({"n_effective": "people"}, "only to family='binomial'"),
        ({"smooth": True}, "need variance="),
    ],
)
def test_bad_input(draw_areas, options, words):
    with pytest.raises(sae.SaekitError, match=words):
        regress(draw_areas(0), **options)


def test_inflated_totals_are_questioned_without_smoothing_too(direct, municipalities):
    options = {"family": "poisson", "population": "population", "smooth": False}
    result = sae.regression_synthetic("poor ~ urban", municipalities, direct=direct, **options)
    assert any("missed some areas" in text for text in result.notes)
