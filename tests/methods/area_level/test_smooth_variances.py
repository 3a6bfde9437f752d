from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import saekit as sae


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    n, y = rng.integers(10, 200, 40), rng.uniform(0.2, 0.6, 40)
    noisy = 2 * y * (1 - y) / n * rng.chisquare(8, 40) / 8
    columns = {"area": range(40), "y": y, "n": n, "v": noisy, "households": 50.0 * n}
    return pd.DataFrame(columns | {"df": n // 10})


def smooth(table, **options):
    columns = {"area": "area", "outcome": "y", "variance": "v", "n": "n"}
    return sae.smooth_variances(table, **(columns | options))


@pytest.mark.parametrize(
    ("curve", "options"),
    [
        ("3 * n ** -0.9", {}),
        ("3 * n ** -0.9", {"df": "df"}),
        ("y**2 * (0.01 + 40 / households)", {"method": "milla", "predictors": "I(1 / households)"}),
        ("y**2 * (0.01 + 0.02 / y)", {"method": "wolter"}),
        ("2 * y * (1 - y) / n", {"method": "design_effect", "synthetic": "y"}),
    ],
)
def test_variances_on_the_curve_come_back(table, curve, options):
    table["v"] = table.eval(curve)
    result = smooth(table, **options)
    assert_allclose(result.table["se"] ** 2, table["v"])
    assert_allclose(result.details["smoothing"]["variance_of_variance"], 0, atol=1e-20)
    assert_allclose(result.table["estimate"], table["y"])


def test_log_linear_against_statsmodels(table):
    z = sm.add_constant(np.log(table["n"]))
    ols = sm.OLS(np.log(table["v"]), z).fit()
    expected = np.exp(ols.fittedvalues) * np.exp(ols.resid).mean()
    found = smooth(table).details["smoothing"]
    assert_allclose(found["variance"], expected)
    assert_allclose(found["variance_of_variance"], (expected * ols.get_prediction().se_mean) ** 2)
    family = sm.families.Gamma(sm.families.links.Log())
    gamma = sm.GLM(table["v"], z, family, var_weights=table["df"]).fit(tol=1e-13)
    found = smooth(table, df="df").details["variance_function"]
    assert_allclose(found[["coefficient", "se"]], np.c_[gamma.params, gamma.bse], rtol=1e-5)


def test_log_linear_identities(table):
    assert_allclose(smooth(table, predictors="1").table["se"] ** 2, table["v"].mean())
    assert (smooth(table, keep_total=True).table["se"] ** 2).sum() == pytest.approx(
        table["v"].sum()
    )
    assert_allclose(
        smooth(table.assign(v=table["v"] / 4)).table["se"], smooth(table).table["se"] / 2
    )
    kept = smooth(table, df="df", keep_df=10).table["se"] ** 2
    assert (np.isclose(kept, table["v"], atol=0) == (table["df"] >= 10)).all()


def test_pooled_design_effect_by_hand(table):
    deff = table.eval("v * n / (y * (1 - y))").mean()
    rate = np.average(table["y"], weights=table["n"])
    found = smooth(table, method="design_effect").table["se"] ** 2
    assert_allclose(found, deff * rate * (1 - rate) / table["n"])


def test_milla_refuses_negative_variances_until_the_outlier_is_excluded(table):
    table["v"] = table.eval("y**2 * (0.01 + 40 / households)")
    table.loc[0, ["households", "v"]] = 200, 5
    options = {"method": "milla", "predictors": "I(1 / households)"}
    with pytest.raises(sae.SaekitError, match="predicts zero or less"):
        smooth(table, **options)
    result = smooth(table, exclude=[0], **options)
    assert result.table["se"][0] ** 2 == pytest.approx(table["y"][0] ** 2 * 0.21)
    assert any("without 1 area ('0')" in text for text in result.notes)


def test_smoothed_direct_has_an_error_everywhere_and_other_levels_unchanged(direct, municipalities):
    result = sae.smooth_variances(direct)
    assert direct.table["se"].isna().any() and result.table["se"].gt(0).all()
    assert result.table["estimate"].equals(direct.table["estimate"])
    higher = direct.table["level"] != "municipality"
    pd.testing.assert_frame_equal(result.table[higher], direct.table[higher])
    model = sae.fay_herriot("headcount ~ urban", municipalities, direct=result, transform="none")
    parts = model.details["areas"].query("sampled")
    assert_allclose(parts["sampling_variance"], result.select()["se"] ** 2)
    assert (parts["g4"] > 0).all()
    with pytest.raises(sae.SaekitError, match="already smoothed"):
        sae.smooth_variances(result)


def test_smoothed_errors_match_the_real_ones(demo_direct, municipalities):
    truth = sae.datasets.truth().query("level == 'municipality' and indicator == 'headcount'")
    options = {"indicators": "headcount", "method": "design_effect", "predictors": ["schooling"]}
    rows = pd.concat(
        sae.smooth_variances(demo_direct(seed), municipalities, **options).select()
        for seed in range(3)
    )
    errors = rows["estimate"] - truth.set_index("area")["value"][rows.index]
    assert (errors / rows["se"]).std() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({}, {"n": None}, "sample sizes"),
        ({}, {"outcome": None}, "name its columns"),
        ({}, {"method": "milla"}, "needs predictors"),
        ({}, {"method": "wolter", "keep_total": True}, "only to method='log_linear'"),
        ({}, {"keep_df": 5}, "df="),
        ({}, {"exclude": ["99"]}, "cannot be found"),
        ({"y": 0.0}, {"method": "wolter"}, "divides by 'y'"),
        ({"y": 7.0}, {"method": "design_effect"}, "is for rates"),
        ({"v": 0.0}, {}, "usable variance"),
    ],
)
def test_bad_input(table, change, options, words):
    with pytest.raises(sae.SaekitError, match=words):
        smooth(table.assign(**change), **options)


@pytest.mark.parametrize("spelling", ["numbers", "capital"])
def test_the_table_may_write_areas_differently(direct, municipalities, spelling):
    def chain(areas, area):
        options = {"indicators": "mean", "predictors": "log(n) + urban"}
        smoothed = sae.smooth_variances(direct, areas, area=area, **options)
        model = sae.fay_herriot("mean ~ schooling", areas, area=area, direct=smoothed)
        return np.r_[smoothed.table["se"], model.table["estimate"], model.table["se"]]

    if spelling == "numbers":
        found = chain(municipalities.astype({"municipality": int}), "municipality")
    else:
        found = chain(municipalities.rename(columns=str.capitalize), "Municipality")
    assert_allclose(found, chain(municipalities, "municipality"))


def test_smoothed_variances_under_other_codes_are_refused(direct, municipalities):
    smoothed = sae.smooth_variances(direct, indicators="mean")
    details = smoothed.details
    details["smoothing"]["area"] = details["smoothing"]["area"].str.lstrip("0")
    with pytest.raises(sae.SaekitError, match="other area codes"):
        sae.fay_herriot("mean ~ urban", municipalities, direct=replace(smoothed, _details=details))
