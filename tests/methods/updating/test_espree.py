from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import saekit as sae


def part(result, name, level="area"):
    return result.details[name].query("level == @level")


def test_both_parts_of_the_variance_on_a_small_table(census_table, joint):
    counts = census_table["count"].to_numpy().reshape(3, 2, 2)
    moved = np.array([[6, 2], [-10, 1], [3, -5]])
    cells = census_table.query("poor == 0")[["area", "roof"]].reset_index(drop=True)
    cells["population"] = counts.sum(axis=1).ravel()
    poor = np.array([(counts[:, 1] + sign * moved).ravel() for sign in (1, -1)])
    step = np.array([10, -20, -8, 5])
    rows = joint.assign(
        income=2 - joint["poor"], r1=joint["total"] + step, r2=joint["total"] - step
    )
    survey = sae.Survey(rows, weight="total", replicate_weights=["r1", "r2"], variance="brr")
    stored = sae.PseudoCensus("area", (), ("roof",), cells, poor)
    result = sae.espree(stored, survey, "income", poverty_line=1.5, margins=["poor:roof"])
    parts = part(result, "variance")
    expected = [0.311125, 0.283630, 0.143729]
    np.testing.assert_allclose(result.select()["estimate"], expected, atol=1e-6)
    np.testing.assert_allclose(parts["survey"] ** 0.5, [0.000362, 0.009846, 0.007243], atol=1e-6)
    expected = [0.035933, 0.026716, 0.003590]
    np.testing.assert_allclose(parts["pseudo_census"] ** 0.5, expected, atol=1e-6)
    np.testing.assert_allclose(result.select()["se"] ** 2, parts["survey"] + parts["pseudo_census"])


@pytest.mark.parametrize("variance", ["linearised", "jackknife", "bootstrap"])
@pytest.mark.parametrize("by", [None, "region"])
def test_an_area_whose_margin_is_met_has_its_direct_estimate_and_error(country, by, variance):
    survey, level = country.survey(variance=variance), by or "national"
    result = country.update(survey, by=by, drift=True, indicators=["headcount", "poor"])
    direct = sae.direct(survey, "income", area=by, poverty_line=100, indicators=result.indicators)
    for indicator in result.indicators:
        ours, theirs = (
            each.select(indicator, level)[["estimate", "se"]] for each in (result, direct)
        )
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)
    assert part(result, "drift", level)["verdict"].tolist() == ["fixed by the margins"]


def test_equals_full_table_fits_of_the_mean_and_of_each_pseudo_census(country):
    few = replace(country.pseudo_census, poor=country.pseudo_census.poor[:4])
    data, survey = country.sample(), country.survey()
    data = data.assign(total=data["weight"] * data["members"], poor=(data["income"] < 100) * 1)
    margins = [
        data.groupby(["region", name])["total"].sum().reset_index() for name in ("poor", "roof")
    ]

    def by_province(poor):
        table = country.table().assign(count=np.append(few.cells["population"] - poor, poor))
        fitted = sae.ipf(table, margins).astype({"province": int})
        sums = fitted.groupby(["poor", "province"])["count"].sum()
        return (sums[1] / (sums[0] + sums[1])).to_numpy()

    result = sae.espree(few, survey, "income", poverty_line=100, by="region")
    estimates = result.select(level="province")["estimate"]
    np.testing.assert_allclose(estimates, by_province(few.poor.mean(axis=0)), rtol=1e-9)
    spread = np.var([by_province(poor) for poor in few.poor], axis=0, ddof=1)
    np.testing.assert_allclose(part(result, "variance", "province")["pseudo_census"], spread, 1e-6)


@pytest.mark.parametrize("variance", ["brr", "fay", "paired_jackknife", "delete_a_group"])
def test_replicate_schemes_agree_with_linearisation(country, variance):
    data = country.sample(clusters=60)
    surveys = [
        country.survey(data=data, strata="pair", variance=name) for name in ("linearised", variance)
    ]
    linearised, replicated = (part(country.update(each), "variance")["survey"] for each in surveys)
    # Thirty groups mix the strata at random, so that scheme agrees only on average.
    np.testing.assert_allclose(
        replicated, linearised, 0.6 if variance == "delete_a_group" else 0.05
    )


def test_identical_pseudo_censuses_add_no_variance(country):
    same = replace(country.pseudo_census, poor=np.tile(country.pseudo_census.poor[0], (50, 1)))
    result = sae.espree(same, country.survey(), "income", poverty_line=100)
    assert result.details["variance"]["pseudo_census"].max() < 1e-25


def test_raking_factors_rebuild_the_update(country):
    result = country.update()
    margins = result.details["margins"].set_index(["margin", "category"])
    table = country.table()
    status = table["poor"].map({0: "not poor", 1: "poor"})
    table["count"] *= status.map(margins["factor"]["poor"]) * table["roof"].map(
        margins["factor"]["roof"]
    )
    sums = table.astype({"area": int}).groupby(["poor", "area"])["count"].sum()
    np.testing.assert_allclose(result.select()["estimate"], sums[1] / (sums[0] + sums[1]), 1e-7)
    assert margins.loc[("roof", "tile"), "census_share"] == pytest.approx(country.tiled.mean())
    national = result.select(level="national")[["estimate", "se"]].to_numpy()[0]
    np.testing.assert_allclose(
        margins.loc[("poor", "poor"), ["survey_share", "survey_se"]].astype(float), national, 1e-6
    )


def test_the_change_shares_its_pseudo_census(country):
    change = part(country.update(), "change")
    poor = country.pseudo_census.poor.reshape(-1, 2, 60).sum(axis=1) / 10_000
    np.testing.assert_allclose(change["before"], poor.mean(axis=0))
    np.testing.assert_allclose(change["before_se"], poor.std(axis=0, ddof=1))
    np.testing.assert_allclose(change["change"], change["after"] - change["before"])
    unrelated = np.hypot(change["before_se"], change["after_se"])
    assert (change["se_without_drift"] < 0.5 * unrelated).all()
    assert change["distinguishable"].equals((change["lower"] > 0) | (change["upper"] < 0))


def test_the_error_of_the_change_always_includes_drift(country):
    result = country.update()
    change, parts = part(result, "change"), part(result, "variance")
    expected = change["se_without_drift"] ** 2 + parts["drift"] + parts["pseudo_census"]
    np.testing.assert_allclose(change["se"] ** 2, expected)
    assert part(country.update(drift=True), "change")["se"].equals(change["se"])


def test_a_saved_file_is_all_that_is_needed(country, tmp_path):
    path = country.pseudo_census.save(tmp_path / "2020.zip")
    from_file = sae.espree(str(path), country.survey(), "income", poverty_line=100)
    pd.testing.assert_frame_equal(from_file.table, country.update().table, rtol=1e-5)
    assert str(tmp_path) not in str(from_file.provenance)
    assert "pseudo_census" in from_file.provenance["inputs"]
    reopened = sae.load(from_file.save(tmp_path / "2025.zip"))
    pd.testing.assert_frame_equal(reopened.details["change"], from_file.details["change"])


def test_row_order_does_not_matter(country):
    stored, order = country.pseudo_census, np.random.default_rng(0).permutation(120)
    shuffled = replace(stored, cells=stored.cells.iloc[order], poor=stored.poor[:, order])
    survey = country.survey(data=country.sample().sample(frac=1, random_state=0))
    result = sae.espree(shuffled, survey, "income", poverty_line=100, drift=True)
    pd.testing.assert_frame_equal(result.table, country.update(drift=True).table, rtol=1e-6)


def test_current_populations_are_met_within_each_region(country):
    areas = country.places.assign(now=np.linspace(9500, 10_500, 60))
    result = country.update(areas=areas, population="now", by="region")
    ratio = (result.select()["population"].to_numpy() / areas["now"]).groupby(areas["region"])
    assert (ratio.max() - ratio.min()).max() < 1e-9
    assert not any("by-product" in text for text in result.notes)


def test_larger_areas_follow_from_the_smallest_one_in_the_survey(country):
    data = country.sample().rename(columns={"region": "stratum"}).drop(columns="province")
    result = country.update(country.survey(data=data, strata="stratum"), by="region")
    pd.testing.assert_frame_equal(result.table, country.update(by="region").table)


def test_a_covariate_can_be_reported_as_a_group(country):
    result = country.update(levels=["roof"], margins=[])
    assert result.levels == ["area", "roof", "national"]
    assert part(result, "comparison", "roof")["z"].notna().all()


def test_replicates_have_the_reported_spread(country):
    result = country.update(drift=True)
    ratio = result.replicates.std(axis=1) / result.table["se"]
    assert ratio.mean() == pytest.approx(1, abs=0.05)


def test_a_category_that_one_pseudo_census_lacks_does_not_stop_the_run(country):
    poor = country.pseudo_census.poor.copy()
    poor[0, 60:] = 0
    stored = replace(country.pseudo_census, poor=poor)
    result = sae.espree(stored, country.survey(), "income", poverty_line=100, margins="poor:roof")
    assert result.table["se"].notna().all()


def test_a_cell_that_is_never_poor_stays_so_unless_filled(country):
    poor = country.pseudo_census.poor.copy()
    poor[:, [0, 60]] = 0
    arguments = (replace(country.pseudo_census, poor=poor), country.survey(), "income")
    first = sae.espree(*arguments, poverty_line=100, drift=True).table.iloc[0]
    assert (first["estimate"], first["quality"]) == (0, "not estimable")
    assert sae.espree(*arguments, poverty_line=100, fill_zeros=0.01).table["estimate"].iloc[0] > 0


def test_a_category_in_one_source_only_is_named(country):
    data = country.sample()
    with pytest.raises(sae.SaekitError, match="'roof'.*in the survey.*'slate'"):
        country.update(country.survey(data=data.replace({"roof": {"tile": "slate"}})))
    with pytest.raises(sae.SaekitError, match="'roof' has 'tile' in the pseudo-census but not"):
        country.update(country.survey(data=data.assign(roof="thatch")))
    with pytest.raises(sae.SaekitError, match="'region' has '3' in the pseudo-census but not"):
        country.update(country.survey(data=data.query("region != '3'")), by="region")
    rich = data.assign(income=data["income"].mask(data["region"] == "2", 500))
    with pytest.raises(sae.SaekitError, match="'region:poor' has '2, poor'"):
        country.update(country.survey(data=rich), by="region")


def test_warnings_about_doubtful_margins(country):
    data = country.sample()
    with pytest.warns(sae.SaekitWarning, match="people or households"):
        country.update(country.survey(size=None))
    recoded = data.assign(roof=data["roof"].where(data["cluster"] % 10 == 0, "thatch"))
    with pytest.warns(sae.SaekitWarning, match="raking factor.*roof = tile"):
        country.update(country.survey(data=recoded))
    untiled = data.assign(roof=data["roof"].mask(data["region"] == "1", "thatch"))
    with pytest.warns(sae.SaekitWarning, match="nobody in '1, tile' of the margin 'region:roof'"):
        country.update(country.survey(data=untiled), by="region")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"margins": ["wall"]}, "no column 'wall' in the pseudo-census"),
        ({"by": "district"}, "no column 'district'"),
        ({"population": "now"}, "need both"),
        ({"indicators": "gap"}, "not available"),
        ({"drift": "yes"}, "not available"),
        ({"poverty_line": [100, 200]}, "one poverty_line"),
        ({"poverty_line": 0.001}, "Nobody in the survey"),
    ],
)
def test_bad_options(country, options, message):
    with pytest.raises(sae.SaekitError, match=message):
        sae.espree(
            country.pseudo_census, country.survey(), "income", **{"poverty_line": 100} | options
        )


def test_estimates_without_a_pseudo_census_are_refused(country):
    with pytest.raises(sae.SaekitError, match=r"pseudo_census=\["):
        sae.espree(country.update(), country.survey(), "income", poverty_line=100)
