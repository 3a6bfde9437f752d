"""BARE, synthetic and composite estimates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saekit as sae
from saekit.methods.direct.variance import total_covariance

KEYS = {"area": "area", "population": "population"}
BROAD = KEYS | {"broad_area": "province"}
AGES = {"classes": "old", "class_counts": {0: "n_young", 1: "n_old"}}
FIGURES = ["estimate", "se"]


def test_adb_table_4_1():
    table = sae.datasets.published("adb-table4-1-bare")
    rate = table["province_rate"].iloc[0]
    weights = np.array([rate, rate, 1 - rate, 1 - rate]) / 2 * table["population"].sum()
    survey = sae.Survey(pd.DataFrame({"poor": [1, 1, 0, 0], "w": weights}), weight="w")
    with pytest.warns(sae.SaekitWarning, match="excludes bias"):
        result = sae.bare(
            survey, "poor", table, area="municipality", population="population", indicators="total"
        )
    assert list(result.select()["estimate"].round()) == list(table["poor_published"])
    assert_allclose(result.table["cv"], sae.direct(survey, "poor").table["cv"].item())
    assert result.provenance["se_omits"].startswith("bias")


def test_worked_example_in_wide_and_long_form():
    data = pd.DataFrame({"g": list("aabb"), "y": [1.0, 2, 1, 3], "w": [20, 20, 70, 70]})
    wide = pd.DataFrame({"area": [1, 2], "a": [100, 200], "b": [300, 400]})
    long = wide.melt("area", var_name="g", value_name="population")
    options = KEYS | {"classes": "g", "divide_by": "known", "indicators": "total"}
    for areas, counts in [
        (long, None),
        (wide.assign(population=[400, 600]), {"a": "a", "b": "b"}),
    ]:
        result = sae.synthetic(
            sae.Survey(data, weight="w"), "y", areas, class_counts=counts, **options
        )
        assert_allclose(result.table["estimate"], [140, 200, 340])


@pytest.mark.parametrize("outcome", ["income", "poor"])
def test_r_sae_pssynt_and_ssd(peers, outcome):
    survey = sae.Survey(peers("direct_income/survey.csv"), weight="weight")
    inputs = survey, outcome, peers("direct_income/population.csv")
    expected = peers("direct_income/expected.csv").query("y == @outcome")
    options = {"area": "prov", "population": "N", "classes": "educ", "divide_by": "known"}
    options["class_counts"] = {k: f"educ{k}" for k in range(4)}
    result = sae.synthetic(*inputs, **options)
    assert_allclose(result.select()["estimate"], expected["ps_synthetic"], rtol=1e-10)
    for delta, column in [(1, "ssd"), (2 / 3, "ssd_two_thirds")]:
        result = sae.composite(*inputs, weighting="sample_size", delta=delta, **options)
        assert_allclose(result.select()["estimate"], expected[column], rtol=1e-10)
        weights = result.details["composite"]["direct_weight"]
        assert_allclose(weights, expected[f"{column}_weight"], rtol=1e-10)


@pytest.mark.parametrize("variance", ["linearised", "delete_a_group"])
def test_bare_is_the_direct_estimate_of_the_broad_area(country, variance):
    survey = country.survey(variance=variance)
    result = sae.bare(survey, "y", country.areas, **BROAD, levels="province")
    direct = sae.direct(survey, "y", area="province").select()
    columns = [*FIGURES, "lower", "upper"]
    assert_allclose(result.select(level="province")[columns], direct[columns])
    assert_allclose(result.select()["estimate"], np.repeat(direct["estimate"], 15))
    assert result.select().loc["0", "n"] == 0


def test_mse_is_markers(country):
    survey, areas = country.survey(), country.areas
    data, w = survey.data, survey.weights

    def mean_and_influence(member):
        mean = np.average(data["y"], weights=w * member)
        return mean, member * (data["y"] - mean) / (w @ member)

    variances, gaps = [], []
    for row in areas.itertuples():
        (young, z0), (old, z1) = (
            mean_and_influence((data["province"] == row.province) & (data["old"] == age))
            for age in (0, 1)
        )
        mean, z = (1 - row.old) * young + row.old * old, (1 - row.old) * z0 + row.old * z1
        variances.append(total_covariance(survey, z).item())
        if (data["area"] == row.area).sum() > 1:
            direct, own = mean_and_influence(data["area"] == row.area)
            gaps.append((mean - direct) ** 2 - total_covariance(survey, z - own).item())
    result = sae.synthetic(survey, "y", areas, **BROAD, **AGES)
    assert_allclose(result.select()["se"] ** 2, np.array(variances) + np.mean(gaps))


def test_known_denominators_add_up_to_the_direct_total(country):
    survey, options = country.survey(), {"indicators": ["total", "poor"], "poverty_line": 14}
    result = sae.bare(survey, "y", country.areas, **BROAD, **AGES, divide_by="known", **options)
    national = result.table.query("level == 'national'")
    assert_allclose(national[FIGURES], sae.direct(survey, "y", **options).table[FIGURES])
    assert result.select("poor")["estimate"].sum() == pytest.approx(national["estimate"].iloc[1])


def test_measure_shares_out_the_ratio(country):
    survey, areas = country.survey(), country.areas.assign(land=lambda a: a["land"] * 400)
    result = sae.synthetic(survey, "y", areas, **KEYS, measure="land", indicators="total")
    ratio = sae.direct(survey, "y", denominator="land").table["estimate"].item()
    assert_allclose(result.select()["estimate"], ratio * areas["land"])


@pytest.mark.parametrize("estimator", [sae.bare, sae.composite, sae.reallocate])
def test_an_empty_area_has_no_rate_and_row_order_is_irrelevant(country, estimator):
    areas = country.areas.assign(population=lambda a: a["population"] * (a["area"] > 0))
    survey = country.survey(variance="delete_a_group", n_replicates=5)
    one, two = (
        estimator(survey, "y", table, **KEYS, indicators=["mean", "total"])
        for table in (areas, areas.iloc[::-1])
    )
    assert np.isnan(one.select("mean").loc["0", "estimate"])
    assert one.select("total").loc["0", "estimate"] == 0
    assert one.table["se"].isna().sum() == 2
    pd.testing.assert_frame_equal(one.table, two.table)


def test_a_broad_area_with_one_cluster_gets_no_error(country):
    data = country.sample().assign(psu=lambda d: np.where(d["province"] == 0, -1, d.index))
    with pytest.warns(sae.SaekitWarning, match="province 0' rests on one cluster"):
        result = sae.bare(sae.Survey(data, weight="w", cluster="psu"), "y", country.areas, **BROAD)
    assert list(result.select()["se"].isna()) == [True] * 15 + [False] * 45


def test_composite_runs_from_the_direct_to_the_synthetic_estimate(country):
    survey = country.survey()
    inputs = survey, "y", country.areas
    direct = sae.direct(survey, "y", area="area").select()
    synthetic = sae.synthetic(*inputs, **BROAD, **AGES).select()
    own, lent = (
        sae.composite(*inputs, **BROAD, **AGES, weighting="sample_size", delta=delta).select()
        for delta in (1e-9, 1e12)
    )
    columns = [*FIGURES, "lower", "upper"]
    assert_allclose(own[columns].iloc[1:], direct[columns])
    assert_allclose(lent[FIGURES], synthetic[FIGURES])
    blend = sae.composite(*inputs, **BROAD, **AGES).select()["estimate"]
    assert blend["0"] == pytest.approx(synthetic.loc["0", "estimate"])
    assert ((blend - direct["estimate"]) * (blend - synthetic["estimate"])).max() < 0


def test_composite_does_not_take_one_cluster_as_exact(country):
    data = country.sample().assign(psu=lambda d: np.where(d["area"] == 1, -1, d.index))
    survey = sae.Survey(data, weight="w", cluster="psu")
    result = sae.composite(survey, "y", country.areas, **BROAD)
    weights = result.details["composite"]["direct_weight"]
    assert 0 < weights[1] < weights[2:].min()
    result = sae.composite(survey, "y", country.areas, **BROAD, weighting="sample_size", delta=0.01)
    assert result.select()["se"].idxmax() == "1"


@pytest.mark.parametrize("estimator", [sae.synthetic, sae.composite])
def test_stated_mse_is_the_true_mse_on_average(country, estimator):
    areas, tables = country.areas, []
    truth = {level: areas.groupby(level)["truth"].mean() for level in ("area", "district")}
    for seed in range(15):
        result = estimator(country.survey(seed), "y", areas, **BROAD, **AGES, levels="district")
        for level, values in truth.items():
            rows = result.select(level=level)
            tables.append(rows.assign(at=level, error=rows["estimate"] - values.to_numpy()))
    for _, rows in pd.concat(tables).groupby("at"):
        assert (rows["se"] ** 2).mean() == pytest.approx((rows["error"] ** 2).mean(), rel=0.3)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda a: a.query("area != 7"), {}, "'7'"),
        (lambda a: pd.concat([a, a.tail(1)]), {}, "repeats 1 code"),
        (lambda a: a.assign(population=0.4), {}, "more rows than 'population' counts"),
        (lambda a: a.assign(province=a["area"] > 0), {}, "no sample in 'province False'"),
        (lambda a: a.assign(n_old=a["old"]), AGES, "do not add up to 'population'"),
        (lambda a: a.drop(columns="old"), {"classes": "old"}, "class_counts"),
        (lambda a: a, {"class_counts": {0: "n_young"}}, "goes with one column"),
        (lambda a: a, {"indicators": "gini"}, "Use reallocate"),
        (lambda a: a, {"delta": 2}, "delta applies only"),
        (lambda a: a, {"divide_by": "census"}, "not available"),
    ],
)
def test_refusals(country, change, options, message):
    with pytest.raises(sae.SaekitError, match=message):
        sae.composite(country.survey(), "y", change(country.areas), **BROAD, **options)


def test_a_class_with_no_sample_is_named(country):
    survey = sae.Survey(country.sample().query("province != 2 | old == 0"), weight="w")
    with pytest.raises(sae.SaekitError, match="no sample in '1 in province 2'"):
        sae.synthetic(survey, "y", country.areas, **BROAD, **AGES)


@pytest.mark.parametrize("estimator", [sae.bare, sae.composite, sae.reallocate])
def test_a_jackknife_of_few_clusters_does_not_hide_the_bias(country, estimator):
    data = country.sample().assign(psu=lambda d: 2 * d["area"] + d.index % 2)
    design = {"weight": "w", "strata": "province", "cluster": "psu"}
    linearised = sae.composite if estimator is sae.composite else sae.bare
    expected = linearised(sae.Survey(data, **design), "y", country.areas, **KEYS)
    result = estimator(sae.Survey(data, **design, variance="jackknife"), "y", country.areas, **KEYS)
    assert_allclose(result.table["se"], expected.table["se"], rtol=0.02)


@pytest.mark.parametrize("estimator", [sae.bare, sae.reallocate])
def test_areas_with_a_rate_of_0_or_1_count_towards_the_bias(estimator):
    rng = np.random.default_rng(0)
    truth, area = rng.beta(0.2, 0.2, 80), np.repeat(np.arange(80), 24)
    data = pd.DataFrame({"area": area, "y": 1.0 * (rng.random(len(area)) < truth[area])})
    survey = sae.Survey(data, variance="delete_a_group", n_replicates=10)
    areas = pd.DataFrame({"area": range(80), "population": 1000})
    rows = estimator(survey, "y", areas, **KEYS).select()
    true_mse = np.mean((rows["estimate"] - truth) ** 2)
    assert np.mean(rows["se"] ** 2) == pytest.approx(true_mse, rel=0.1)


def test_a_measure_given_as_a_mean_is_pointed_out(country):
    survey, areas = country.survey(), country.areas
    with pytest.warns(sae.SaekitWarning, match="table holds totals"):
        sae.synthetic(survey, "y", areas, measure="land", **KEYS)
    totals = areas.assign(land=areas["land"] * areas["population"])
    assert not sae.synthetic(survey, "y", totals, measure="land", **KEYS).notes


def test_known_denominators_warn_that_dropped_rows_lower_the_rates(country):
    data = country.sample().assign(w=40.0)
    data.iloc[::4, data.columns.get_loc("y")] = np.nan
    survey = sae.Survey(data, weight="w", missing="drop")
    with pytest.warns(sae.SaekitWarning, match=r"low, by about 25\.0%"):
        sae.bare(survey, "y", country.areas, divide_by="known", **KEYS)


@pytest.mark.filterwarnings("ignore::saekit.SaekitWarning")
@pytest.mark.parametrize("estimator", [sae.bare, sae.composite, sae.reallocate])
def test_a_region_of_one_district_has_its_interval(country, estimator):
    areas = country.areas.assign(region=np.minimum(country.areas["district"], 1))
    survey = country.survey(variance="delete_a_group", n_replicates=8)
    options = {"area": "area", "population": "population", "levels": ["region", "district"]}
    result = estimator(survey, "y", areas, **options)
    district, region = (
        result.select(level=level).loc["0", ["estimate", "se", "lower", "upper"]].astype(float)
        for level in ("district", "region")
    )
    np.testing.assert_allclose(region, district)
