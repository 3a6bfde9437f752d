"""Direct estimates: worked values, identities, and honesty with little sample."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import saekit as sae

DESIGN = {"weight": "w", "strata": "stratum", "cluster": "psu"}
EVERYTHING = ["mean", "total", "headcount", "gap", "severity", "poor", "median", "gini"]


def test_worked_example(worked):
    result = sae.direct(sae.Survey(worked, **DESIGN), "y", area="area", indicators=EVERYTHING[:2])
    means, totals = result.select("mean"), result.select("total")
    assert_allclose(means["estimate"], [0.80769231, 0.12244898], rtol=1e-7)
    assert_allclose(means["se"] ** 2, [0.026697244, 0.015499581], rtol=1e-7)
    assert_allclose(totals["estimate"], [42, 12])
    assert_allclose(totals["se"] ** 2, [524, 144])
    assert result.select("total", "national")["se"].item() ** 2 == pytest.approx(836)
    assert result.kinds == {"mean": "rate", "total": "count"}


def test_simple_random_sample_gives_the_t_interval(draw):
    y = draw()["y"]
    result = sae.direct(sae.Survey(y.to_frame()), "y")
    row, design = result.table.iloc[0], result.details["design"].iloc[0]
    assert row["se"] == pytest.approx(y.sem())
    assert_allclose([row["lower"], row["upper"]], stats.ttest_1samp(y, 0).confidence_interval())
    assert_allclose([design["deff"], design["n_effective"]], [1, len(y)])


@settings(max_examples=8)
@given(seed=st.integers(0, 1000), scale=st.sampled_from([1e-6, 7.0, 1e9]))
def test_row_order_and_scale_of_weights_do_not_matter(draw, seed, scale):
    data = draw(seed, strata=2)
    other = data.sample(frac=1, random_state=seed).assign(w=lambda d: d["w"] * scale)
    one, two = (
        sae.direct(sae.Survey(d, **DESIGN), "y", area="area", indicators=["mean", "gini"]).table
        for d in (data, other)
    )
    columns = ["estimate", "se", "lower", "upper"]
    assert_allclose(one[columns], two[columns], rtol=1e-8)


def test_size_is_the_same_as_a_row_per_person(draw):
    data = draw()
    people = data.loc[data.index.repeat(data["members"])]
    options = {"area": "area", "indicators": EVERYTHING, "poverty_line": 0.8}
    one = sae.direct(sae.Survey(data, **DESIGN, size="members"), "y", **options).table
    two = sae.direct(sae.Survey(people, **DESIGN), "y", **options).table
    assert_allclose(one["estimate"], two["estimate"])
    exact = one["indicator"] != "median"
    assert_allclose(one["se"][exact], two["se"][exact])


def test_levels_may_cut_across_areas_and_totals_add_up(draw):
    survey = sae.Survey(draw(), **DESIGN)
    result = sae.direct(survey, "y", area="area", levels="urban", indicators="total")
    sums = result.table.groupby("level")["estimate"].sum()
    assert_allclose(sums, survey.weights @ survey.data["y"])
    assert list(result.hierarchy.columns) == ["area"]
    town = sae.direct(survey.subset(survey.data["urban"] == 1), "y", indicators="total").table
    assert town["se"].item() == pytest.approx(result.select(level="urban").loc["1", "se"])


def test_ratio(draw):
    data = draw().assign(part=lambda d: d["urban"] * d["y"])
    data.loc[data["area"] == 0, ["y", "part"]] = 0.0
    result = sae.direct(sae.Survey(data, **DESIGN), "part", area="area", denominator="y")
    assert result.kinds == {"ratio": "rate"}
    assert result.table["estimate"].iloc[-1] == pytest.approx(
        data["w"] @ data["part"] / (data["w"] @ data["y"])
    )
    assert result.select().loc["0", "quality"] == "not estimable"
    assert any("'y' adds up to 0" in text for text in result.notes)
    with pytest.raises(sae.SaekitError, match="do not apply"):
        sae.direct(sae.Survey(data), "part", denominator="y", poverty_line=1)


def test_gini_is_linearised_by_its_derivative(draw):
    data = draw(strata=1, psus=30, rows=1)
    y, w = data["y"].to_numpy(), data["w"].to_numpy()

    def gini(w):
        return w @ np.abs(y[:, None] - y) @ w / (2 * w.sum() * (w @ y))

    z = np.array([(gini(w + 1e-6 * row) - gini(w - 1e-6 * row)) / 2e-6 for row in np.diag(w)])
    row = sae.direct(sae.Survey(data, weight="w"), "y", indicators="gini").table.iloc[0]
    assert row["estimate"] == pytest.approx(gini(w))
    assert row["se"] == pytest.approx(np.sqrt(len(z) * z.var(ddof=1)), rel=1e-6)


@pytest.mark.parametrize("variance", ["linearised", "delete_a_group"])
def test_median_error_is_the_large_sample_one(variance):
    data = pd.DataFrame({"y": np.random.default_rng(1).normal(10, 2, 20_000)})
    row = sae.direct(sae.Survey(data, variance=variance), "y", indicators="median").table.iloc[0]
    assert row["estimate"] == pytest.approx(data["y"].median())
    assert row["se"] == pytest.approx(2 * np.sqrt(np.pi / 2 / len(data)), rel=0.25)


def test_own_function_gets_a_bootstrap_error(draw):
    def average(welfare, weights):
        return np.average(welfare, weights=weights)

    result = sae.direct(sae.Survey(draw(), **DESIGN), "y", indicators=["mean", average])
    assert_allclose(result.table["estimate"], result.table["estimate"][0])
    assert_allclose(result.table["se"], result.table["se"][0], rtol=0.15)
    assert any("bootstrap" in text for text in result.notes)


@pytest.mark.parametrize("variance", ["linearised", "jackknife", "bootstrap", "delete_a_group"])
def test_one_cluster_or_a_rate_of_0_or_1_is_never_certain(draw, variance):
    data = draw()
    data.loc[data["psu"] == 0, "area"] = 9
    data.loc[data["area"] == 1, "y"] += 5
    data.loc[data["area"] == 2, "y"] /= 100
    options = {"poverty_line": 1, "indicators": ["headcount", "median", "gini"]}
    with pytest.warns(sae.SaekitWarning):
        result = sae.direct(
            sae.Survey(data, **DESIGN, variance=variance), "y", area="area", **options
        )
    rates = result.select("headcount")
    assert list(rates.loc[["1", "2"], "estimate"]) == [0, 1]
    blank = pd.concat([rates.loc[["1", "2"]], result.table.query("area == '9'")])
    assert blank[["se", "cv", "lower", "upper"]].isna().all(axis=None)
    assert set(blank["quality"]) == {"not estimable"}
    assert any("single cluster" in text and "'9'" in text for text in result.notes)


def test_two_clusters_get_an_interval_that_covers():
    rng = np.random.default_rng(3)
    psu = np.arange(6000)
    data = pd.DataFrame({"area": psu // 2, "stratum": psu % 7, "psu": psu})
    data = data.assign(w=rng.uniform(1, 4, len(psu)), y=rng.normal(size=len(psu)))
    areas = sae.direct(sae.Survey(data, **DESIGN), "y", area="area").select()
    assert ((areas["lower"] < 0) & (areas["upper"] > 0)).mean() == pytest.approx(0.95, abs=0.012)
    assert (areas["estimate"].abs() < 1.96 * areas["se"]).mean() < 0.65


def test_variance_is_that_of_repeated_sampling(draw):
    rows = pd.concat(
        sae.direct(sae.Survey(draw(seed), **DESIGN), "y", indicators=["mean", "gini"]).table
        for seed in range(60)
    )
    for _, mine in rows.groupby("indicator"):
        assert np.sqrt((mine["se"] ** 2).mean()) == pytest.approx(mine["estimate"].std(), rel=0.2)


def test_a_median_of_rounded_values_gets_an_interval_that_covers():
    rounded = np.round(np.random.default_rng(0).lognormal(np.log(124), 0.5, 20_000) / 50) * 50
    data = pd.DataFrame({"area": np.repeat(np.arange(200), 100), "y": rounded})
    rows = sae.direct(sae.Survey(data), "y", area="area", indicators="median").select()
    rows = rows.dropna(subset="se")
    assert len(rows) > 180
    assert ((rows["lower"] <= 100) & (rows["upper"] >= 100)).mean() > 0.9


def test_clusters_with_nothing_in_a_ratio_do_not_narrow_its_interval(draw):
    data = draw().assign(land=lambda d: 1.0 * (d["psu"] < 2), crop=lambda d: d["y"] * d["land"])
    survey = sae.Survey(data, **DESIGN)
    ratio = sae.direct(survey, "crop", denominator="land").table
    mean = sae.direct(survey.subset(survey.data["land"] == 1), "crop").table
    figures = ["estimate", "se", "lower", "upper"]
    assert_allclose(ratio[figures], mean[figures])
    assert ratio["n"].item() == len(data)
