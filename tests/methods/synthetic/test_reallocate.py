"""Weight reallocation."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from shapely import box

import saekit as sae
from saekit.methods.synthetic.reallocate import Reallocation

KEYS = {"area": "area", "population": "population"}
QUICK = {"variance": "delete_a_group", "n_replicates": 10}


def share_among_all(x, weights, totals):
    rows, areas = np.divmod(np.arange(len(x) * len(totals)), len(totals))
    solver = Reallocation(x, rows, areas, np.zeros(len(totals), dtype=np.intp), shared=True)
    return solver.solve(weights, totals).weights.reshape(len(x), -1)


def test_worked_example():
    x, weights = np.column_stack([np.ones(4), np.arange(1, 5)]), np.array([10.0, 30, 20, 40])
    shared = share_among_all(x, weights, np.array([[40.0, 100], [60, 190]]))
    assert_allclose(shared[:, 0], [6.83535, 15.98687, 7.52021, 9.65757], atol=1e-5)
    assert_allclose(shared.sum(axis=1), weights)


def test_survey_totals_give_a_multinomial_logit(country):
    data = country.sample()
    x = sm.add_constant(data[["old", "land"]]).to_numpy()
    shared = share_among_all(x, np.ones(len(x)), np.eye(4)[data["province"]].T @ x)
    assert_allclose(shared, sm.MNLogit(data["province"], x).fit(disp=0).predict(), atol=1e-7)


@pytest.mark.parametrize(
    ("controls", "classes"),
    [(None, {}), ("old", {"classes": "old", "class_counts": {0: "n_young", 1: "n_old"}})],
)
def test_special_cases_are_bare_and_synthetic(country, controls, classes):
    inputs = country.survey(size="members", **QUICK), "y", country.areas
    options = KEYS | {"levels": ["district", "province"]}
    ours = sae.reallocate(*inputs, controls=controls, neighbours="province", **options).table
    theirs = sae.synthetic(*inputs, broad_area="province", **classes, **options).table
    assert_allclose(ours["estimate"], theirs["estimate"], rtol=1e-5)
    assert_allclose(ours["se"], theirs["se"], rtol=0.1)


def test_controls_are_met_as_means_or_totals_even_at_zero(country):
    areas = country.areas.assign(old=lambda a: a["old"] * (a["area"] > 0))
    totals = areas.assign(old=areas["old"] * 400, land=areas["land"] * 400)
    for table, given in [(areas, "means"), (totals, "totals")]:
        for outcome in ("old", "land"):
            result = sae.reallocate(
                country.survey(**QUICK),
                outcome,
                table,
                controls=["old", "land"],
                control_values=given,
                neighbours="province",
                **KEYS,
            )
            assert_allclose(result.select()["estimate"], areas[outcome], atol=1e-6)


def test_survey_totals_add_up_to_the_direct_total(country):
    survey = country.survey(**QUICK)
    areas = survey.data.groupby("province", as_index=False).agg(population=("w", "sum"))
    options = {"area": "province", "indicators": ["total", "median", "gini"]}
    result = sae.reallocate(
        survey,
        "y",
        areas,
        population="population",
        controls=["old", "land"],
        control_values="survey",
        **options,
    )
    direct = sae.direct(survey, "y", **options).table.query("level == 'national'")
    assert_allclose(result.table.query("level == 'national'")["estimate"], direct["estimate"])
    assert result.details["solver"]["largest_factor"].item() == pytest.approx(1)


def test_text_and_redundant_controls(country):
    data = country.sample().assign(age=lambda d: np.where(d["old"], "old", "young"))
    areas = country.areas.assign(age_old=lambda a: a["old"], age_young=lambda a: 1 - a["old"])
    inputs = sae.Survey(data, weight="w", **QUICK), "y", areas
    one, two = (
        sae.reallocate(*inputs, controls=controls, neighbours="province", **KEYS)
        for controls in ("old", ["age", "old"])
    )
    assert_allclose(one.table["estimate"], two.table["estimate"])
    assert any("'old' follows from the others" in text for text in two.notes)


def test_neighbours_from_boundaries_or_a_list(country):
    shapes = gpd.GeoDataFrame(
        {"area": range(60)}, geometry=[box(i, 0, i + 1, 1) for i in range(60)]
    )
    listed = {i: [j for j in (i - 1, i + 1) if 0 <= j < 60] for i in range(60)}
    survey = country.survey(**QUICK)
    with pytest.warns(sae.SaekitWarning, match="raked to its totals separately"):
        one = sae.reallocate(survey, "y", country.areas, boundaries=shapes, **KEYS)
    two = sae.reallocate(survey, "y", country.areas, neighbours=listed, **KEYS)
    assert_allclose(one.table["estimate"], two.table["estimate"])
    near = survey.data.query("4 <= area <= 6")
    assert one.select().loc["5", "estimate"] == pytest.approx(
        np.average(near["y"], weights=near["w"])
    )
    row = one.details["weights"].iloc[5]
    assert row["donors"] == len(near)
    assert row["n_effective"] == pytest.approx(near["w"].sum() ** 2 / (near["w"] ** 2).sum())
    assert row["own_share"] == pytest.approx(near.query("area == 5")["w"].sum() / near["w"].sum())

    far = sae.reallocate(
        survey.subset(survey.data["area"] > 2), "y", country.areas, boundaries=shapes, **KEYS
    )
    assert far.details["weights"]["donors"][0] == (survey.data["area"] == 3).sum()


def test_overlapping_neighbours_share_the_weights_when_they_can(country):
    listed = {i: [j for j in range(60) if 0 < abs(i - j) <= 12] for i in range(60)}
    result = sae.reallocate(country.survey(**QUICK), "y", country.areas, neighbours=listed, **KEYS)
    solver = result.details["solver"].iloc[0]
    assert solver["smallest_factor"] == pytest.approx(solver["largest_factor"])


def test_stated_mse_is_the_true_mse_on_average(country):
    options = KEYS | {"controls": ["old", "land"], "neighbours": "province"}
    rows = pd.concat(
        sae.reallocate(country.survey(seed, **QUICK), "y", country.areas, **options).select()
        for seed in range(8)
    )
    errors = rows["estimate"] - np.tile(country.areas["truth"], 8)
    assert (rows["se"] ** 2).mean() == pytest.approx((errors**2).mean(), rel=0.25)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"controls": "old", "control_values": "totals", "population": "tiny"}, "more rows"),
        ({"controls": "land", "control_values": "totals"}, "'land' is out of reach in 60 areas"),
        ({"controls": "old", "control_values": "survey"}, "none in '0'"),
        ({"neighbours": "area"}, "no sample in or around 1 area: '0'"),
        ({"controls": ["land", "square"], "neighbours": "province"}, "No weights give area"),
    ],
)
def test_refusals(country, options, message):
    data = country.sample().assign(square=lambda d: d["land"] ** 2)
    areas = country.areas.assign(tiny=1, square=lambda a: a["land"] ** 2 - 1)
    with pytest.raises(sae.SaekitError, match=message):
        sae.reallocate(sae.Survey(data, weight="w", **QUICK), "y", areas, **KEYS | options)


def test_a_category_that_the_survey_lacks_is_pointed_out(country):
    data = country.sample().assign(age=lambda d: np.where(d["old"] == 1, "old", "young"))
    survey = sae.Survey(data, weight="w", **QUICK)
    areas = country.areas.assign(age_old=lambda d: d["old"], age_young=lambda d: 1 - d["old"])
    assert "not met" not in str(sae.reallocate(survey, "y", areas, controls="age", **KEYS).notes)
    areas = areas.assign(age_young=areas["age_young"] - 0.1, age_infant=0.1)
    with pytest.warns(sae.SaekitWarning, match="'age_young' is not met in 60 areas"):
        sae.reallocate(survey, "y", areas, controls="age", **KEYS)


def test_a_jackknifed_median_gets_a_warning(country):
    with pytest.warns(sae.SaekitWarning, match="jackknife gives a reallocated median"):
        sae.reallocate(country.survey(**QUICK), "y", country.areas, indicators="median", **KEYS)
