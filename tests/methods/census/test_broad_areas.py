"""The census methods with a normal model that has an effect above the area."""

import numpy as np
import pandas as pd
import pytest
import small_country

import saekit as sae

OPTIONS = {"indicators": "mean", "levels": "province"}


@pytest.fixture(scope="module")
def country():
    """The last province has no sample."""
    people = small_country.population(areas=48, clusters=4, households=10)
    shared = np.random.default_rng(3).normal(0, 0.3, 9)[people.province]
    people = people.assign(income=np.log(people.income) + shared)
    survey = sae.Survey(small_country.sample(people).query("province < 8"), cluster="ea")
    model = sae.nested_error("income ~ x", survey, area="district", broad_area="province")
    return people, model, sae.Census(people, cluster="ea", size="members")


def covariance(model, a, b):
    variances = {
        "province": "broad_variance",
        "district": "area_variance",
        "ea": "cluster_variance",
    }
    return sum(
        getattr(model.fit, name) * (a[column].to_numpy()[:, None] == b[column].to_numpy())
        for column, name in variances.items()
    )


def dense(people, model, level):
    """Each group's BLUP, its MSE, and its variance with no use of the sample's effects."""
    survey, fit = model.survey.data, model.fit
    shares = pd.get_dummies(people[level]).to_numpy().T * people.members.to_numpy()
    shares = shares / shares.sum(axis=1, keepdims=True)
    among = covariance(model, survey, survey) + fit.household_variance * np.eye(len(survey))
    between = shares @ covariance(model, people, survey)
    gain, x = np.linalg.solve(among, between.T).T, shares @ model.design.matrix(people, "census")
    prior = np.vecdot(shares @ covariance(model, people, people), shares)
    prior += fit.household_variance * np.vecdot(shares, shares)
    lean = x - gain @ model.sample.x
    mse = prior - np.vecdot(gain, between) + np.vecdot(lean @ fit.beta_cov, lean)
    blup = x @ fit.beta + gain @ (model.sample.y - model.sample.x @ fit.beta)
    return blup, mse, prior + np.vecdot(x @ fit.beta_cov, x)


def test_census_eb_equals_dense_conditioning_in_estimate_and_error(country):
    people, model, census = country
    result = sae.census_eb(model, census, n_bootstrap=100, draws="parametric", **OPTIONS)
    for level in ("district", "province"):
        blup, mse, _ = dense(people, model, level)
        np.testing.assert_allclose(result.select(level=level).estimate, blup, rtol=1e-6)
        np.testing.assert_allclose(result.select(level=level).se, np.sqrt(mse), rtol=0.3)


def test_ell_draws_one_effect_for_a_whole_broad_area(country):
    people, model, census = country
    result = sae.ell(model, census, n_simulations=2000, **OPTIONS)
    variance = dense(people, model, "province")[2]
    np.testing.assert_allclose(result.select(level="province").se, np.sqrt(variance), rtol=0.06)
    budget = result.details["variance_budget"].query("level == 'province'")
    np.testing.assert_allclose(budget.iloc[:, 2:].sum(axis=1), variance, rtol=1e-5)


def test_a_pseudo_census_shares_what_is_unknown_of_a_broad_area(country):
    people, model, census = country
    options = {"poverty_line": 6, "indicators": "headcount", "levels": "province"}
    result = sae.census_eb(
        model, census, n_bootstrap=0, pseudo_census=[], n_simulations=400, **options
    )
    kept, rows = result.pseudo_census, result.select(level="province")
    poor = pd.DataFrame(kept.poor.T).groupby(kept.cells.province).sum().div(rows.population, axis=0)
    np.testing.assert_allclose(poor.mean(axis=1), rows.estimate, atol=0.04)
    assert poor.std(axis=1).iloc[-1] > 0.12
