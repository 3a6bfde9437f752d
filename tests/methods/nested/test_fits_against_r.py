"""Nested error fits against lme4, sae and emdi."""

import numpy as np
import pytest

import saekit as sae
from saekit.methods.nested.effects import predict_effects

DUMMIES = "age2 + age3 + age4 + age5 + nat1 + educ1 + educ3 + labor1 + labor2"
LME4 = {
    "api": ("api00 ~ meals + ell + high + middle", "county", "district", {}),
    "income": (f"income ~ {DUMMIES}", "ac", "prov", {"transform": "log", "shift": 3600}),
    "eusilca": (
        "eqIncome ~ eqsize + cash_k + self_empl_k + age_ben_k",
        "state",
        "district",
        {"transform": "log"},
    ),
}


def parameters(table, **keys):
    for key, value in keys.items():
        table = table[table[key] == value]
    return table.set_index("parameter")["value"]


def assert_coefficients(model, expected, rtol):
    terms = [name.replace("Intercept", "intercept") for name in model.coefficients.index]
    for column, prefix in [("estimate", "beta"), ("se", "se")]:
        if prefix == "beta" or "se:intercept" in expected:
            wanted = [expected[f"{prefix}:{term}"] for term in terms]
            np.testing.assert_allclose(model.coefficients[column], wanted, rtol=rtol)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("levels", [2, 3])
@pytest.mark.parametrize("data", LME4)
def test_lme4(peers, data, levels, method):
    formula, upper, lower, options = LME4[data]
    survey = sae.Survey(peers(f"lmm_nested/{data}.csv"), cluster=lower if levels == 3 else None)
    area = upper if levels == 3 else lower
    model = sae.nested_error(formula, survey, area=area, method=method, **options)
    keys = {"data": data, "levels": levels, "method": method.upper()}
    expected = parameters(peers("lmm_nested/expected_fit.csv"), **keys)

    assert_coefficients(model, expected, 1e-5)
    variances = model.variances
    assert variances["household"] == pytest.approx(expected["sigma2_e"], rel=1e-5)
    lowest = "cluster" if levels == 3 else "area"
    assert variances[lowest] == pytest.approx(expected["sigma2_area"], rel=1e-5)
    if levels == 3:
        assert variances["area"] == pytest.approx(expected["sigma2_region"], rel=1e-5, abs=1e-10)
    assert model.summary.statistics["loglik"] == pytest.approx(expected["loglik"], abs=1e-5)

    table = peers("lmm_nested/expected_random_effects.csv", dtype={"id": str})
    table = table.query(" and ".join(f"{key} == {value!r}" for key, value in keys.items()))
    if len(table):
        table, sample = table.set_index(["level", "id"]), model.sample
        tolerance = 1e-4 * np.sqrt(variances["household"])
        wanted = table.loc["region" if levels == 3 else "area"].loc[sample.area_codes]
        found = model.details["area_effects"]
        np.testing.assert_allclose(found["effect"], wanted["u"], atol=tolerance)
        np.testing.assert_allclose(found["sd"], wanted["conditional_sd"], atol=tolerance)
        if levels == 3:
            clusters = predict_effects(sample, model.fit).cluster_mean(sample.cluster_area)
            wanted = table.loc["area"].loc[sample.cluster_codes]
            np.testing.assert_allclose(clusters, wanted["u"], atol=tolerance)


def test_area_effect_test_is_lme4s_likelihood_ratio(peers):
    from scipy.stats import chi2

    table = peers("lmm_nested/expected_fit.csv")
    two, three = (parameters(table, data="api", levels=k, method="REML")["loglik"] for k in (2, 3))
    survey = sae.Survey(peers("lmm_nested/api.csv"), cluster="district")
    for effects in ("area", "cluster", "area_cluster"):
        model = sae.nested_error(LME4["api"][0], survey, area="county", effects=effects)
        found = model.summary.statistics["area_effect_p_value"]
        assert found == pytest.approx(chi2.sf(2 * (three - two), 1) / 2, rel=1e-4, abs=0)


def test_sae_income(peers):
    survey = sae.Survey(peers("eb_income/survey.csv"))
    model = sae.nested_error(
        f"income ~ {DUMMIES}", survey, area="prov", transform="log_shift", shift=3600
    )
    expected = parameters(peers("eb_income/expected_fit.csv"))
    assert_coefficients(model, expected, 1e-5)
    assert list(model.variances.values()) == pytest.approx(
        [expected["sigma2_u"], expected["sigma2_e"]], rel=1e-5
    )
    effects = peers("eb_income/expected_random_effects.csv")
    np.testing.assert_allclose(model.details["area_effects"]["effect"], effects["u"], atol=1e-6)


@pytest.mark.parametrize("name", ["log", "log_weighted", "boxcox"])
def test_emdi(peers, name):
    data = peers("ebp_eusilca/survey.csv")
    formula = "eqIncome ~ " + " + ".join(data.loc[:, "female":"tax_adj"])
    survey = sae.Survey(data, weight="weight")
    expected = parameters(peers("ebp_eusilca/expected_fit.csv"), model=name)
    options = {"area": "district", "transform": "log", "weighted": name == "log_weighted"}
    if name == "boxcox":
        options["transform"] = "box_cox"
        power = sae.nested_error(formula, survey, **options).transform.power
        assert power == pytest.approx(expected["lambda_tight"], abs=1e-5)
        options["power"] = expected["lambda"]
    model = sae.nested_error(formula, survey, **options)
    assert_coefficients(model, expected, 1e-4)
    assert list(model.variances.values()) == pytest.approx(
        [expected["sigma2_u"], expected["sigma2_e"]], rel=1e-4
    )
