"""A census with weights: a sample of it, a large survey, or a table of cells."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import small_country
from small_country import LINE, by_area, model_and_census

import saekit as sae
from saekit.core.messages import coded

CASE = Path(__file__).parent / "reference" / "survey_eb"
OPTIONS = {"poverty_line": LINE, "indicators": ["headcount", "poor"], "levels": "urban"}
ESTIMATORS = {
    "census_eb": lambda *fitted, **more: sae.census_eb(*fitted, n_bootstrap=30, **more),
    "ell": lambda *fitted, **more: sae.ell(*fitted, n_simulations=30, **more),
    "m_quantile": lambda *fitted, **more: sae.m_quantile(*fitted, n_bootstrap=2, **more),
}


def weighted(rows, **options):
    return sae.Census(rows, **{"cluster": "ea", "size": "members", "weight": "w"} | options)


def every_fifth(people):
    return people.iloc[::5].assign(w=5.0)


def test_estimates_and_design_variances_equal_those_of_lme4_and_survey():
    line = (
        pd.read_csv(CASE / "expected_fit.csv").query("parameter.str.contains('line')").value.item()
    )
    small = sae.Survey(pd.read_csv(CASE / "small_survey.csv"))
    model = sae.nested_error("income ~ x1 + x2", small, area="area", transform="log")
    large = sae.Census(CASE / "large_survey.csv", weight="weight", cluster="cluster", strata="area")
    result = sae.census_eb(model, large, poverty_line=line, n_bootstrap=20)
    expected, parts = pd.read_csv(CASE / "expected.csv"), result.details["census_sampling"]
    for name in ("headcount", "mean"):
        rows, own = result.select(name), parts.query("indicator == @name and level == 'area'")
        np.testing.assert_allclose(rows.estimate, expected[name], rtol=1e-5)
        np.testing.assert_allclose(own.census_se**2, expected[f"{name}_design_variance"], rtol=1e-5)
        np.testing.assert_allclose(rows.se**2, own.model_se**2 + own.census_se**2)


@pytest.mark.parametrize("design", [{"strata": "province"}, {"strata": "ea"}, {"cluster": None}])
def test_sampling_variance_of_higher_levels_is_the_direct_estimators(people, design):
    model, _ = model_and_census(people, transform=None, effects="area")
    rows = every_fifth(people).assign(w=lambda t: 4 + t.ea % 3)
    options = {"indicators": ["mean", "total"], "levels": ["province", "roof"]}
    result = sae.census_eb(model, weighted(rows, **design), n_bootstrap=0, **options)
    effects = model.details["area_effects"].astype({"area": int}).set_index("area").effect
    predicted = model.design.matrix(rows, "the census") @ model.fit.beta
    rows = rows.assign(h=predicted + rows.district.map(effects).fillna(0))
    strata = design.get("strata", "district")
    units = {"cluster": "ea"} if strata == "province" else {"fpc": "households"}
    rows["households"] = rows.groupby(strata).w.transform("sum")
    survey = sae.Survey(rows, weight="w", size="members", strata=strata, **units)
    plain = sae.direct(survey, "h", area="district", **options).table
    plain = result.table[["level", "area", "indicator"]].merge(plain, how="left")
    found = result.details["census_sampling"]
    above = (found.level != "district").to_numpy()
    np.testing.assert_allclose(result.table.estimate, plain.estimate, rtol=1e-6)
    np.testing.assert_allclose(found.census_se[above], plain.se[above], rtol=1e-5)


@pytest.mark.parametrize("method", ESTIMATORS.values(), ids=ESTIMATORS)
def test_a_sample_counts_everybody_and_pays_for_being_one(people, fitted, method):
    result = method(fitted[0], weighted(every_fifth(people)), **OPTIONS)
    whole = method(*fitted, **OPTIONS).select("poor", "national").estimate.item()
    assert result.select("poor", "national").estimate.item() == pytest.approx(whole, rel=0.1)
    assert (result.details["census_sampling"].census_se > 0.01).any()
    assert "census sample" in result.provenance["se_includes"]
    shuffled = weighted(every_fifth(people).sample(frac=1, random_state=0), chunk_size=99)
    pd.testing.assert_frame_equal(method(fitted[0], shuffled, **OPTIONS).table, result.table)


def test_weights_of_one_are_a_whole_census(people, fitted):
    found = sae.census_eb(fitted[0], weighted(people.assign(w=1)), n_bootstrap=30, **OPTIONS)
    pd.testing.assert_frame_equal(
        found.table, sae.census_eb(*fitted, n_bootstrap=30, **OPTIONS).table
    )


def test_scaling_the_weights_changes_no_rate(people, fitted):
    rates = [
        sae.census_eb(
            fitted[0], weighted(every_fifth(people).assign(w=w)), n_bootstrap=0, **OPTIONS
        )
        for w in (5.0, 5e6)
    ]
    np.testing.assert_allclose(*(each.select("headcount").estimate for each in rates), rtol=1e-6)


def test_a_table_of_cells_gives_what_its_rows_give(people):
    people = people.assign(x=people.x.round())
    model, _ = model_and_census(people, effects="area")
    cells = people.groupby(["district", "urban", "x", "roof"]).size().reset_index(name="count")
    options = {"poverty_line": LINE, "indicators": ["gap", "gini"], "levels": "urban"}
    rows = sae.census_eb(model, sae.Census(people), n_bootstrap=40, **options)
    table = sae.census_eb(model, sae.Census(cells, weight="count"), n_bootstrap=40, **options)
    assert coded(table.notes, "census_table") and "census_sampling" not in table.details
    np.testing.assert_allclose(table.select("gap").estimate, rows.select("gap").estimate, rtol=1e-6)
    np.testing.assert_allclose(table.table.estimate, rows.table.estimate, atol=0.02)
    assert (table.table.se / rows.table.se).mean() == pytest.approx(1, abs=0.05)
    # Rows drawn at random repeat one another, and are no table.
    drawn = sae.Census(people.assign(count=2 + people.id % 3), weight="count")
    assert "census_sampling" in sae.census_eb(model, drawn, n_bootstrap=0).details
    told = sae.Census(cells, weight="count", sampled=True)
    assert "census_sampling" in sae.census_eb(model, told, n_bootstrap=0).details


@pytest.mark.parametrize("by_cluster", [False, True])
def test_stated_errors_are_the_true_ones(by_cluster):
    scores = []
    for seed in range(2):
        people = small_country.population(seed, areas=60, clusters=24, households=20)
        model, _ = model_and_census(people)
        rng = np.random.default_rng(seed)
        if by_cluster:
            chosen = people.drop_duplicates("ea").groupby("district").sample(4, random_state=rng).ea
            census = weighted(people[people.ea.isin(chosen)].assign(w=6), strata="district")
        else:
            census = weighted(people.groupby("ea").sample(2, random_state=rng).assign(w=10))
        size = {"households_per_cluster": 20} if by_cluster else {}
        options = {"poverty_line": LINE, "indicators": "headcount", "n_bootstrap": 30}
        rows = sae.census_eb(model, census, **options, **size).select()
        scores.append([rows.estimate - by_area(people, people.income < LINE), rows.se])
    actual, stated = np.sqrt(np.mean(np.square(scores), axis=(0, 2)))
    assert stated / actual == pytest.approx(1, abs=0.14)


def test_a_medians_error_grows_when_the_census_is_a_sample(people, fitted):
    options = {"indicators": "median", "n_bootstrap": 30, "n_simulations": 20}
    tenth = weighted(people.iloc[::10].assign(w=10.0))
    errors = [sae.census_eb(fitted[0], c, **options).select().se for c in (tenth, fitted[1])]
    assert (errors[0] / errors[1]).mean() > 1.25


def test_an_area_with_one_sampled_cluster_borrows_its_sampling_error(people, fitted):
    rows = people[(people.ea % 2 == 0) & ((people.district != 6) | (people.ea % 6 == 0))]
    census = weighted(rows.assign(w=2.0), strata="district")
    result = sae.census_eb(fitted[0], census, n_bootstrap=0)
    errors = result.details["census_sampling"].set_index("area").census_se
    assert "'6'" in coded(result.notes, "census_lonely_unit")[0] and errors["6"] > errors.median()


def test_a_sample_may_miss_a_few_of_the_surveys_areas(people, fitted):
    rows = every_fifth(people)
    result = sae.census_eb(fitted[0], weighted(rows[rows.district > 1]), n_bootstrap=0)
    assert "'1'" in coded(result.notes, "survey_only_areas")[0] and len(result.select()) == 23
    with pytest.raises(sae.SaekitError, match="survey_only_areas='fit'"):
        sae.census_eb(fitted[0], weighted(rows[rows.district > 4]), n_bootstrap=0)


def test_a_linked_household_stands_for_itself_alone(people, fitted):
    model, options = fitted[0], {"poverty_line": LINE, "link": "id", "n_bootstrap": 0}
    others = people[~people.id.isin(model.survey.data.id)]
    twice = pd.concat([people, people.assign(id=-1 - people.id)])
    expected = sae.ebp(model, sae.Census(twice, cluster="ea", size="members"), **options).table
    found = sae.ebp(model, weighted(people.assign(w=2), sampled=False), **options).table
    np.testing.assert_allclose(found.estimate, expected.estimate, rtol=1e-6)
    with pytest.raises(sae.SaekitError, match="has weights"):
        sae.ebp(model, weighted(others.assign(w=2)), add_survey=True)


class Pickling(ThreadPoolExecutor):
    """Sends each task as another machine would get it."""

    def submit(self, task):
        return super().submit(pickle.loads(pickle.dumps(task)))


def test_rates_from_a_sample_have_its_error_too(people):
    people = people.assign(poor=1 * (people.income < LINE))
    survey = sae.Survey(small_country.sample(people), cluster="ea", size="members")
    model = sae.nested_error("poor ~ x", survey, area="district", family="binomial")
    whole = sae.census_eb(model, sae.Census(people, cluster="ea", size="members")).select()
    with Pickling(1) as executor:
        result = sae.census_eb(model, weighted(every_fifth(people)), executor=executor)
    parts = result.details["census_sampling"].query("level == 'district'")
    assert (parts.model_se.to_numpy() / whole.se).mean() == pytest.approx(1, abs=0.08)
    departures = (result.select().estimate - whole.estimate) / parts.census_se.to_numpy()
    assert np.sqrt(np.mean(departures**2)) == pytest.approx(1, abs=0.35)


def test_comparability_uses_the_weights_and_the_error_of_a_census_sample(people, fitted):
    rows = people[people.ea % 2 == 0].assign(w=lambda t: np.where(t.x > 0, 3.0, 1.0))
    found = sae.diagnostics.comparability(fitted[0].survey, weighted(rows), ["x", "roof"])
    survey = sae.Survey(
        rows.assign(tile=1 * (rows.roof == "tile")), weight="w", size="members", cluster="ea"
    )
    plain = pd.concat(sae.direct(survey, name).table for name in ("x", "tile"))
    np.testing.assert_allclose(found.census.iloc[[0, -1]], plain.estimate)
    np.testing.assert_allclose(found.census_se.iloc[[0, -1]], plain.se, rtol=0.2)
    np.testing.assert_allclose(
        found.z, (found.census - found.survey) / np.hypot(found.survey_se, found.census_se)
    )
