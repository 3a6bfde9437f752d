"""What nested_error chooses by default, refuses, and warns about."""

import json

import numpy as np
import pandas as pd
import pytest
from methods.nested.nested_cases import FORMULA, fit, households, parameters

import saekit as sae
from saekit.methods.nested import components

DATA = households(1, areas=20)


def said(model, words):
    return any(words in text for text in model.notes)


def test_defaults_use_the_design_and_say_so():
    before = DATA.copy()
    model = fit(DATA, weight="weight")
    assert (model.effects, model.weighted, model.notes) == ("area_cluster", True, ())
    assert "with survey weights" in repr(model)
    assert "with survey weights" in model.summary.method
    assert fit(DATA, weight="weight", effects=["cluster", "area"]).fingerprint == model.fingerprint
    json.dumps([model.options, model.summary.statistics], allow_nan=False)
    pd.testing.assert_frame_equal(DATA, before)


def test_weights_are_ignored_only_on_request():
    model = fit(DATA, weight="weight", weighted=False)
    assert "without survey weights" in repr(model) and said(model, "without the survey's weights")
    np.testing.assert_allclose(parameters(model.fit), parameters(fit(DATA).fit))
    equal = fit(DATA.assign(weight=7.0), weight="weight")
    np.testing.assert_allclose(parameters(equal.fit), parameters(model.fit))


@pytest.mark.parametrize("restart", ["area", "stratum"])
def test_cluster_codes_may_restart(restart):
    data = DATA.eval("stratum = cluster % 2")
    data["ea"] = data.groupby(restart)["cluster"].rank(method="dense")
    survey = sae.Survey(data, cluster="ea", strata="stratum" if restart == "stratum" else None)
    model = sae.nested_error(FORMULA, survey, area="area")
    np.testing.assert_allclose(parameters(model.fit), parameters(fit(DATA).fit))
    assert list(model.sample.cluster_codes[model.sample.cluster]) == [f"{c:g}" for c in data["ea"]]
    assert said(model, "more than one 'area'") == (restart == "area")


def test_one_cluster_per_area_falls_back_to_area_effects():
    data = households(areas=30, clusters=(1, 1))
    model = fit(data)
    assert model.effects == "area" and said(model, "cannot be told apart")
    assert "area_effect_p_value" not in model.summary.statistics
    with pytest.raises(sae.SaekitError, match="no 'area' has two or more sampled clusters"):
        fit(data, effects="area_cluster")


def test_area_effect_p_value_without_clusters():
    strong = fit(households(areas=30, variances=(1, 0, 1)), cluster=None)
    assert strong.summary.statistics["area_effect_p_value"] < 1e-6
    flat = DATA.assign(y=DATA["y"] - DATA.groupby("area")["y"].transform("mean"))
    model = fit(flat, "y ~ 1", cluster=None)
    assert model.summary.statistics["area_effect_p_value"] == 0.5
    assert model.variances["area"] == 0 and said(model, "area variance is estimated as zero")


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (DATA, {"effects": "cluster"}, "none for 'area'"),
        (DATA, {"method": "ell"}, "none for 'area'"),
        (DATA, {"effects": "area"}, "no cluster effect"),
        (DATA, {"formula": "y ~ z"}, "same for all households of a cluster"),
        (DATA, {"method": "ell", "weight": "weight"}, "weights vary within clusters"),
        (DATA[DATA["area"] < 4], {}, "poorly known"),
    ],
)
def test_misuse_is_warned_about(data, options, words):
    with pytest.warns(sae.SaekitWarning) as caught:
        model = fit(data, **options)
    assert said(model, words) and any(words in str(item.message) for item in caught)


def test_no_convergence_is_said_and_stops_a_refit(monkeypatch):
    monkeypatch.setattr(components, "_MAX_STEPS", 1)
    model = fit(DATA)
    assert not model.summary.converged and said(model, "did not converge")
    with pytest.raises(sae.SaekitError, match="did not converge"):
        model.refit(DATA["spread"].to_numpy())


AREA_MEANS = DATA.groupby("area")["y"].transform("mean")


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({"y": DATA["y"].where(DATA.index > 2, 0)}, {"transform": "log"}, "negative in 3 rows"),
        ({"y": -DATA["y"]}, {"transform": "box_cox", "shift": 1}, "plus the shift of 1"),
        ({"x": DATA["x"].where(DATA.index > 1)}, {}, "2 rows"),
        ({"area": DATA["area"].where(DATA.index > 1)}, {}, "2 rows"),
        ({"z": 2 * DATA["x"]}, {}, "'z' follows from 'x'"),
        ({"y": 3.0}, {}, "reproduce the response exactly"),
        ({"y": 3.0}, {"transform": "log_shift"}, "reproduce the response exactly"),
        ({"y": AREA_MEANS}, {}, "belongs in fay_herriot"),
        ({"area": 1}, {}, "only one 'area'"),
        ({"area": DATA.index}, {"cluster": None}, "household identifier"),
        ({}, {"formula": "y ~ x + C(area)"}, "Remove area dummies"),
        ({}, {"formula": "log(y) ~ x"}, "transform='log'"),
        ({}, {"effects": "cluster", "cluster": None}, "needs clusters"),
        ({}, {"effects": "both"}, "not available"),
        ({}, {"effects": "area_cluster", "method": "iwee"}, "defined for one effect"),
        ({}, {"method": "REML"}, "Did you mean 'reml'"),
        ({}, {"weighted": True}, "no weights"),
        ({}, {"weighted": "no"}, "not available"),
        ({}, {"shift": 1}, "needs a transform"),
        ({}, {"transform": "log", "shift": "1"}, "must be a number"),
        ({}, {"transform": "log", "power": 1}, "box_cox"),
        ({}, {"variance_model": "kernel", "variance_formula": "x"}, "applies to"),
        ({}, {"variance_model": "kernel", "bandwidth": 0}, "above 0"),
        ({}, {"variance_model": "stratified", "n_variance_strata": 0}, "whole number"),
        ({}, {"rescale_variances": True}, "applies to"),
        ({}, {"variance_formula": "y"}, "uses the response"),
    ],
)
def test_refusals(change, options, words):
    with pytest.raises(sae.SaekitError, match=words):
        fit(DATA.assign(**change), **options)


def test_a_subtraction_that_leaves_nothing_is_refused():
    data = households(areas=4, clusters=(1, 1), rows=(20, 20), variances=(100, 0, 0.01))
    with pytest.raises(sae.SaekitError, match="pseudo_eblup"):
        fit(data, "y ~ x", method="ell")


@pytest.mark.parametrize("y", [np.full(len(DATA), np.nan), np.ones(3), np.ones(len(DATA))])
def test_a_hopeless_refit_raises_our_error(y):
    with pytest.raises(sae.SaekitError):
        fit(DATA).refit(y)


def test_dropped_rows_are_reported():
    data = DATA.assign(x=DATA["x"].where(DATA.index > 4))
    survey = sae.Survey(data, weight="weight", cluster="cluster", missing="drop")
    model = sae.nested_error(FORMULA, survey, area="area")
    assert said(model, "5 rows") and len(model.survey.data) == len(DATA) - 5
    expected = fit(data.dropna(), weight="weight")
    np.testing.assert_allclose(parameters(model.fit), parameters(expected.fit))


def test_survey_covariates_are_direct_estimates_over_people():
    data = DATA.eval("members = 1 + cluster % 4")
    survey = sae.Survey(data, weight="weight", cluster="cluster", size="members")
    found = sae.nested_error(FORMULA, survey, area="area").details["survey_covariates"]
    direct = sae.direct(survey, "x", area="area").select(level="national").iloc[0]
    assert list(found["term"]) == ["x", "z"]
    assert list(found.loc[0, ["mean", "se"]]) == pytest.approx([direct["estimate"], direct["se"]])


def test_a_lonely_psu_does_not_stop_a_model():
    survey = sae.Survey(DATA.eval("stratum = cluster == 0"), strata="stratum", cluster="cluster")
    table = sae.nested_error(FORMULA, survey, area="area").details["survey_covariates"]
    assert table["se"].isna().all() and table["mean"].notna().all()


def test_display_keeps_users_text_as_text():
    model = fit(DATA.assign(kind=np.where(DATA["x"] > 0, "<b>", "&")), "y ~ kind")
    assert "kind[&lt;b&gt;]" in model._repr_html_() and "<b>" not in model._repr_html_()
