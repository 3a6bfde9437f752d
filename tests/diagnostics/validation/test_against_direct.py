"""Z scores, Brown's tests, precision, Moran's I and ranks, against derivations and other code."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import saekit as sae

diagnostics = sae.diagnostics


@pytest.fixture(scope="module")
def arrays():
    rng = np.random.default_rng(0)
    model, se = rng.normal(5, 1, 60), rng.uniform(0.2, 0.4, 60)
    direct_se = rng.uniform(0.3, 0.9, 60)
    return model, se, model + 1.2 * rng.normal(0, np.hypot(se, direct_se)), direct_se


def test_browns_tests_by_their_textbook_formulas(result, arrays):
    model, se, direct, direct_se = arrays
    both = result(model, se), result(direct, direct_se, "direct")
    table = diagnostics.brown(*both).set_index("check")
    fit = sm.OLS(direct, sm.add_constant(model)).fit(cov_type="HC3")
    p_value = fit.f_test((np.eye(2), [0, 1])).pvalue
    found = table.loc["bias", ["value", "se", "p_value"]].astype(float)
    np.testing.assert_allclose(found, [fit.params[1], fit.bse[1], p_value])
    z = (model - direct) / np.hypot(se, direct_se)
    np.testing.assert_allclose(diagnostics.z_scores(*both)["z"], z)
    assert table.loc["goodness_of_fit", "p_value"] == pytest.approx(stats.chi2.sf(z @ z, 60))
    reach = 1.96 * np.hypot(se, direct_se) / (se + direct_se)
    apart = (model + reach * se < direct - reach * direct_se) | (
        direct + reach * direct_se < model - reach * se
    )
    assert table.loc["coverage", "value"] == pytest.approx(1 - apart.mean())
    assert table.loc["coverage", "p_value"] == pytest.approx(
        stats.binom.sf(apart.sum() - 1, 60, 0.05)
    )
    np.testing.assert_allclose(diagnostics.precision_gain(*both)["gain"], (direct_se / se) ** 2)


def test_identical_estimates_agree_perfectly(result, arrays):
    model, se = arrays[:2]
    table = diagnostics.brown(result(model, se), result(model, se, "direct"))
    np.testing.assert_allclose(table["value"], [1, 0, 1], atol=1e-12)
    np.testing.assert_allclose(table["p_value"], 1)


def test_counts_are_regressed_on_the_square_root_scale(result, arrays):
    model, se, direct, direct_se = arrays
    both = result(model**2, se, kind="count"), result(direct**2, direct_se, "direct", kind="count")
    assert diagnostics.brown(*both).loc[0, "value"] == pytest.approx(
        np.polyfit(model, direct, 1)[0]
    )


def test_the_bias_test_holds_its_level_for_a_best_predictor(result):
    rng, rejected = np.random.default_rng(4), {"fay_herriot": 0, "model": 0}
    for _ in range(20):
        synthetic = rng.normal(size=200)
        direct = synthetic + rng.normal(size=200) + rng.normal(size=200)
        for method in rejected:
            both = result((synthetic + direct) / 2, 0.5**0.5, method), result(direct, 1, "direct")
            rejected[method] += diagnostics.brown(*both).loc[0, "p_value"] < 0.05
    assert rejected["fay_herriot"] <= 3
    assert rejected["model"] == 20


def test_areas_are_joined_by_code(result, arrays):
    model, se, direct, direct_se = arrays
    codes = [f"{code:03d}" for code in range(61, 1, -1)]
    reversed_direct = result(
        np.r_[0, direct[:0:-1]], np.r_[1, direct_se[:0:-1]], "direct", areas=codes
    )
    with pytest.warns(sae.SaekitWarning) as caught:
        table = diagnostics.z_scores(result(model, se), reversed_direct)
    assert "only the direct estimates have: '061'" in str(caught[-1].message)
    np.testing.assert_array_equal(table["direct"], direct[table["area"].astype(int) - 1])


def test_the_reliable_level_and_calibration_in_the_demo(demo):
    table = diagnostics.z_scores(demo.poverty, demo.direct)
    assert set(table["level"]) == {"province"}
    assert (table["p_value"] >= 2 * stats.norm.sf(table["z"].abs())).all()
    tests = diagnostics.brown(demo.poverty, demo.direct).set_index("level")
    nation = [
        each.select(level="national")["estimate"].item() for each in (demo.poverty, demo.direct)
    ]
    assert tests.loc["national", "value"] == pytest.approx(nation[0] / nation[1])
    with pytest.raises(sae.SaekitError, match="same indicator"):
        diagnostics.brown(demo.poverty, sae.direct(demo.survey, "income"))


def test_morans_i_on_a_ring(result):
    ring = {str(i + 1): [str(i or 40), str((i + 1) % 40 + 1)] for i in range(40)}
    model = result(np.zeros(40), 1)

    def moran(residuals, **options):
        direct = result(residuals, 1, "direct")
        return diagnostics.spatial_pattern(model, direct, neighbours=ring, **options).iloc[0]

    wave = moran(np.sin(2 * np.pi * np.arange(40) / 40))
    assert wave["moran_i"] == pytest.approx(np.cos(2 * np.pi / 40))
    assert wave["p_value"] == 0.001
    assert moran((-1.0) ** np.arange(40))["moran_i"] == pytest.approx(-1)
    rng = np.random.default_rng(0)
    p_values = [moran(rng.normal(size=40), seed=seed)["p_value"] for seed in range(25)]
    assert stats.kstest(p_values, "uniform").pvalue > 0.01
    with pytest.raises(sae.SaekitError, match="needs 10"):
        moran(np.ones(5))


def test_chances_of_two_normal_estimates(result):
    two = result([0.30, 0.36], [0.03, 0.04], "direct", kind="rate")
    table = diagnostics.ranks(two, highest=1, threshold=0.33)
    assert table["area"].tolist() == ["2", "1"]
    np.testing.assert_allclose(table["chance_among"], stats.norm.cdf([1.2, -1.2]), atol=0.025)
    np.testing.assert_allclose(table["chance_above"], stats.norm.cdf([0.75, -1]), atol=0.025)
    lowest = diagnostics.ranks(two, lowest=1)
    assert lowest["area"].tolist() == ["1", "2"]
    np.testing.assert_allclose(lowest["chance_among"], table["chance_among"])


def test_shared_errors_do_not_blur_ranks_and_ties_share_places(result):
    values = np.array([3.0, 2, 2, 1])
    draws = values[:, None] + np.random.default_rng(0).normal(0, 9, 50)
    table = diagnostics.ranks(result(values, 9, replicates=draws), highest=2)
    assert table[["rank", "rank_lower", "rank_upper", "chance_among"]].to_numpy().tolist() == [
        [1, 1, 1, 1],
        [2.5, 2, 3, 0.5],
        [2.5, 2, 3, 0.5],
        [4, 4, 4, 0],
    ]


def test_rank_intervals_cover_the_true_ranks(result):
    rng = np.random.default_rng(5)
    estimate = rng.normal(size=400)
    truth = pd.Series(estimate + 0.5 * rng.normal(size=400)).rank(ascending=False)
    with pytest.warns(sae.SaekitWarning, match="independent"):
        table = diagnostics.ranks(result(estimate, 0.5), highest=40)
    actual = truth[table["area"].astype(int) - 1].to_numpy()
    inside = (table["rank_lower"] <= actual) & (actual <= table["rank_upper"])
    assert inside.mean() == pytest.approx(0.95, abs=0.03)
    assert table["chance_among"].sum() == pytest.approx(40)


def test_ranks_leave_out_withheld_areas_and_refuse_bad_options(demo):
    released = demo.poverty.release(withhold=True)
    with pytest.warns(sae.SaekitWarning, match="leaves out"):
        table = diagnostics.ranks(released)
    assert set(table["area"]) == set(released.select().dropna(subset="estimate").index)
    for options, message in [
        ({"threshold": 40}, "fraction"),
        ({"threshold": "0.4"}, "number"),
        ({"highest": 301}, "300 areas"),
        ({"highest": 3, "lowest": 3}, "not both"),
        ({"level": "national"}, "two areas"),
    ]:
        with pytest.raises(sae.SaekitError, match=message):
            diagnostics.ranks(demo.poverty, **options)


def test_ranks_of_direct_estimates_allow_for_few_clusters():
    rng = np.random.default_rng(2)
    truth, cluster = rng.normal(size=200), np.arange(400).repeat(3)
    values = truth[cluster // 2] + rng.normal(size=400)[cluster] + rng.normal(0, 0.1, 1200)
    data = pd.DataFrame({"area": cluster // 2, "ea": cluster, "weight": 10.0, "y": values})
    survey = sae.Survey(data, weight="weight", cluster="ea")
    with pytest.warns(sae.SaekitWarning, match="200 areas have under 4 degrees"):
        table = diagnostics.ranks(sae.direct(survey, "y", area="area"), threshold=0)
    # With two clusters the usual error is |difference| / 2, and its t has one degree of freedom.
    means = data.groupby("ea")["y"].mean().to_numpy().reshape(-1, 2)[table["area"].astype(int)]
    expected = stats.t.cdf(means.mean(axis=1) / (np.ptp(means, axis=1) / 2), 1)
    np.testing.assert_allclose(table["chance_above"], expected, atol=0.04)


def test_compare_says_which_areas_have_no_true_value(result):
    truth = pd.DataFrame(
        {"level": "area", "area": ["1", "2", "3"], "indicator": "y", "value": [1, np.nan, 3]}
    )
    with pytest.warns(sae.SaekitWarning, match="blank for 1 area.*'2'"):
        table = sae.compare(result([1, 2, 3], 1), result([2, 9, 4], 1), truth=truth)
    assert table["bias"].tolist() == [0, 1]
