"""`validate` passes sound maps, names planted faults, and says why it skips a check."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import saekit as sae

pytestmark = pytest.mark.filterwarnings("ignore::saekit.SaekitWarning")

LEVELS = ["province", "region"]
AREA_OPTIONS = {"levels": LEVELS, "population": "population"}


def checked(*results, **options):
    return sae.validate(*results, **options).table.set_index("check")


def assert_says(table, check, verdict, *words):
    row = table.loc[check]
    assert row["verdict"] == verdict, row["detail"]
    assert all(word in row["detail"] for word in words), row["detail"]


@pytest.fixture(scope="module")
def later(demo):
    survey = sae.Survey(sae.datasets.survey(2025), **sae.datasets.DESIGN)
    return survey, demo.direct_of(survey)


@pytest.fixture(scope="module")
def area_level(demo):
    formula = "headcount ~ schooling + urban + electricity + roof_thatch"
    return sae.fay_herriot(formula, sae.datasets.areas(), direct=demo.direct, **AREA_OPTIONS)


def test_a_sound_map_passes_every_check(demo):
    outcome = sae.validate(demo.poverty, demo.direct, boundaries=demo.boundaries)
    assert list(outcome.table.columns) == ["check", "verdict", "detail"]
    assert set(outcome.table["verdict"]) == {"pass"}
    assert outcome.verdict == "pass"
    assert_says(outcome.table.set_index("check"), "coverage", "pass", "weak evidence")


def test_a_census_covariate_on_another_scale(demo):
    homes = demo.homes.assign(schooling=12 * demo.homes["schooling"])
    table = checked(demo.map_of(demo.model, homes))
    assert_says(table, "survey and census", "fail", "'schooling' seems to be on another scale")


def test_two_categories_swapped_in_one_municipality(demo):
    roof, here = demo.homes["roof"].astype("str"), demo.homes["municipality"] == "0101"
    roof = roof.mask(here, roof.replace({"thatch": "tile", "tile": "thatch"}))
    poverty = demo.map_of(demo.model, demo.homes.assign(roof=roof))
    table = checked(poverty)
    assert_says(table, "unusual areas", "warn", "In 1 area", "'roof' in '0101'")
    assert table.loc["survey and census", "verdict"] == "pass"
    found = sae.diagnostics.influence(poverty, within="province").nlargest(1, "surprise")
    assert found[["area", "term"]].to_numpy().tolist() == [["0101", "roof[tile]"]]


def test_an_omitted_area_effect(demo):
    model = demo.fit(demo.survey, effects="cluster")
    census = sae.Census(demo.homes, cluster="ea", size="members")
    options = {"poverty_line": "poverty_line", "levels": LEVELS, "n_simulations": 20}
    table = checked(sae.ell(model, census, progress=False, **options), demo.direct)
    assert_says(table, "area effect", "fail", "no area effect", "errors are too small")
    assert table.loc["goodness of fit", "verdict"] in ("warn", "fail")
    assert_says(table, "precision", "warn", "n_simulations=20", "draft")
    adjusted = sae.ell(demo.model, census, adjustment="mell3", progress=False, **options)
    assert_says(checked(adjusted), "area effect", "pass", "mell3")


def test_a_wrong_poverty_line_in_the_call(demo):
    poverty = demo.map_of(demo.model, demo.homes, poverty_line=12_500)
    table = checked(poverty, sae.direct(demo.survey, "income", poverty_line=12_000))
    assert_says(table, "poverty line", "fail", "12,500", "12,000")
    assert_says(checked(poverty, demo.direct), "poverty line", "warn", "column 'poverty_line'")


def test_a_wrong_poverty_line_in_the_census(demo):
    homes = demo.homes.assign(poverty_line=1.15 * demo.homes["poverty_line"])
    table = checked(demo.map_of(demo.model, homes), demo.direct)
    assert_says(table, "national figure", "fail", "The mean does agree", "poverty line")
    assert_says(table, "other indicators", "warn", "'gap'")


def test_a_monthly_line_with_yearly_incomes(demo):
    table = checked(demo.map_of(demo.model, demo.homes, poverty_line=1_000))
    assert_says(table, "poverty line", "fail", "almost nobody is poor")


def test_a_stale_census(demo, later):
    survey, direct = later
    table = checked(demo.map_of(demo.fit(survey), demo.homes), direct)
    assert_says(table, "survey and census", "fail", "out of date", "'electricity'", "espree")


def test_point_estimates_and_a_forgotten_transform(demo):
    model = demo.fit(demo.survey, transform=None)
    table = checked(demo.map_of(model, demo.homes), demo.direct)
    assert_says(table, "residuals", "warn", "far from normal")
    assert_says(table, "precision", "fail", "No area has a standard error")
    assert_says(table, "goodness of fit", "skipped", "no standard errors")


def test_a_census_of_one_region_is_not_held_to_national_figures(demo):
    homes = demo.homes[demo.homes["region"] == "02"]
    table = checked(demo.map_of(demo.model, homes, survey_only_areas="fit"), demo.direct)
    assert_says(table, "survey and census", "skipped", "only some of the areas")
    assert_says(table, "national figure", "skipped", "only some of the areas")


def test_an_update_is_asked_about_drift(demo, later):
    survey, direct = later
    base = demo.map_of(demo.model, demo.homes, pseudo_census=["roof"], n_simulations=10)
    options = {"poverty_line": "poverty_line", "progress": False}
    table = checked(sae.espree(base, survey, "income", **options))
    assert_says(table, "area effect", "fail", "drift=True")
    assert table.loc["goodness of fit", "verdict"] != "skipped"
    table = checked(sae.espree(base, survey, "income", drift=True, **options), direct)
    assert table.loc["area effect", "verdict"] == "pass"
    assert_says(table, "national figure", "pass", "forces")


def test_a_direct_mean_is_matched_by_the_name_of_its_column(demo):
    children = sae.datasets.children("survey").assign(stunting=lambda rows: 1 * (rows["haz"] < -2))
    survey = sae.Survey(children, weight="weight", strata="stratum", cluster="ea")
    census = sae.Census(sae.datasets.children("census"), cluster="ea")
    options = {"area": "municipality", "household": "household", "n_simulations": 20}
    rates = sae.undernutrition("haz ~ schooling", survey, census, progress=False, **options)
    table = checked(rates, sae.direct(survey, "stunting", area="municipality"))
    assert_says(table, "national figure", "pass", "'stunting'")
    assert_says(table, "other indicators", "skipped", "no other indicator")


def test_fay_herriot_needs_no_second_argument(demo, area_level):
    alone, together = checked(area_level), checked(area_level, demo.direct)
    assert alone.loc["bias"].equals(together.loc["bias"])
    assert_says(alone, "national figure", "skipped", "direct estimates")
    assert not together["verdict"].isin(["warn", "fail"]).any()


def test_fay_herriot_outliers_zero_variance_and_convergence():
    milk = sae.datasets.milk()

    def fit(table, **options):
        return sae.fay_herriot("estimate ~ C(major_area)", table, area="area", se="se", **options)

    assert checked(fit(milk)).loc["residuals", "verdict"] == "pass"
    slipped = milk.assign(estimate=milk["estimate"].mask(milk.index == 5, 10 * milk["estimate"]))
    assert_says(checked(fit(slipped)), "residuals", "warn", f"'{milk.loc[5, 'area']}'")
    noisy = milk.assign(se=5 * milk["se"])
    assert_says(checked(fit(noisy, method="reml")), "area effect", "warn", "adjusted")
    assert_says(checked(fit(noisy)), "area effect", "pass")
    stuck = replace(fit(milk), _model=replace(fit(milk).model, converged=False))
    assert_says(checked(stuck), "convergence", "fail")


def test_a_broad_area_rate_is_too_weak_to_publish(demo):
    options = {"area": "municipality", "broad_area": "region", "poverty_line": "poverty_line"}
    areas = sae.datasets.areas()
    table = checked(sae.bare(demo.survey, "income", areas, **options, **AREA_OPTIONS), demo.direct)
    assert table.loc["precision", "verdict"] in ("warn", "fail")
    assert_says(table, "discrimination", "warn", "do not rank")
    assert_says(table, "area effect", "pass", "bias")
    unplaced = sae.Survey(demo.survey.data.drop(columns="municipality"), **sae.datasets.DESIGN)
    blind = sae.bare(unplaced, "income", areas, population="population", **options)
    assert_says(checked(blind), "area effect", "warn", "leave out the bias")


def test_direct_estimates_of_small_areas_fail_on_precision(demo):
    table = checked(demo.direct)
    assert_says(table, "precision", "fail", "use a model")
    assert_says(table, "bias", "skipped", "direct estimates themselves")


def test_benchmarking_is_seen_through(demo):
    table = checked(sae.benchmark(demo.poverty, demo.direct, level="region"), demo.direct)
    assert_says(table, "calibration", "pass", "benchmarking forces")
    assert_says(table, "poverty line", "pass", "Both results")
    assert table.loc["bias", "verdict"] == "pass"


@pytest.mark.parametrize(
    ("stretch", "shift", "words"),
    [(1, 0.5, "run higher"), (0.5, 0, "differ too little"), (2, 0, "differ more")],
)
def test_the_kind_of_bias_is_named(result, stretch, shift, words):
    rng = np.random.default_rng(1)
    truth = rng.normal(size=200)
    direct = result(truth + 0.5 * rng.normal(size=200), 0.5, "direct")
    table = checked(result(stretch * truth + shift, 0.1), direct)
    assert_says(table, "bias", "fail", words)
    assert table.loc[["goodness of fit", "coverage"], "verdict"].tolist() == ["fail", "warn"]


def test_a_trifling_bias_among_many_areas_only_warns(result):
    rng = np.random.default_rng(1)
    truth = rng.normal(size=5000)
    direct = result(truth + 0.5 * rng.normal(size=5000), 0.5, "direct")
    assert_says(checked(result(truth + 0.06, 0.1), direct), "bias", "warn", "p < 0.001")


def test_impossible_values_and_no_gain(result):
    rates = np.linspace(-0.01, 0.5, 12)
    table = checked(result(rates, 0.05, kind="rate"), result(rates + 0.01, 0.04, "direct"))
    assert_says(table, "possible values", "fail", "'1'")
    assert_says(table, "gain in precision", "warn", "125%")
    assert_says(checked(result([1, 2, np.nan], 0.1)), "possible values", "warn", "'3'")


def test_a_regional_error_shows_in_calibration_and_on_the_map(demo):
    table, nesting = demo.poverty.table, demo.poverty.hierarchy
    inside = nesting[nesting["region"] == "01"]
    for level in nesting:
        rows = (table["level"] == level) & table["area"].isin(inside[level])
        table.loc[rows & (table["indicator"] == "headcount"), "estimate"] += 0.3
    found = checked(replace(demo.poverty, _table=table), demo.direct, boundaries=demo.boundaries)
    assert_says(found, "calibration", "fail", "region '01'", "C(region)")
    assert_says(found, "spatial pattern", "warn", "same direction")


def test_what_cannot_be_checked_is_skipped_with_a_reason(demo):
    table = checked(demo.poverty)
    assert_says(table, "bias", "skipped", "sae.validate(estimates, direct)")
    assert_says(checked(demo.poverty, demo.direct), "spatial pattern", "skipped", "boundaries=")
    means = sae.direct(demo.survey, "income", area="municipality")
    assert_says(checked(demo.poverty, means), "bias", "skipped", "against 'headcount'")
    table = checked(demo.poverty, means, indicator="mean")
    assert_says(table, "calibration", "skipped", "higher level")
    assert table.loc["bias", "verdict"] == "pass"


def test_saved_and_withheld_results(demo, tmp_path):
    reopened = sae.load(demo.poverty.save(tmp_path / "poverty.zip"))
    assert checked(reopened, demo.direct).equals(checked(demo.poverty, demo.direct))
    outcome = sae.validate(demo.poverty.release(withhold=True), demo.direct)
    assert outcome.verdict == "pass"
    assert "Withheld" in outcome.notes[0]


def test_the_display_puts_the_worst_first_and_escapes_text(result):
    outcome = sae.validate(result([-0.1, 0.2, 0.4], 0.01, kind="rate", areas=["<b>", "x", "y"]))
    assert repr(outcome).splitlines()[0].startswith("Do not publish yet.")
    assert repr(outcome).splitlines()[2].startswith("fail    possible values")
    assert "&lt;b&gt;" in outcome._repr_html_()
    assert "most checks could not be made" in sae.validate(result([1, 2, 4], 0.01)).summary


def test_wrong_arguments(demo):
    with pytest.raises(sae.SaekitError, match="result of an estimator"):
        sae.validate(demo.poverty.table)
    with pytest.raises(sae.SaekitError, match="second argument"):
        sae.validate(demo.direct, demo.poverty)
    with pytest.raises(sae.SaekitError, match="Did you mean 'headcount'"):
        sae.validate(demo.poverty, indicator="head_count")
    with pytest.raises(sae.SaekitError, match="read_boundaries"):
        sae.validate(demo.poverty, boundaries="map.shp")


def test_levels_that_differ_in_letter_case_are_compared_all_the_same(demo):
    options = {"area": "Municipality", "levels": ["PROVINCE", "Region"]}
    direct = sae.direct(demo.survey, "income", poverty_line="poverty_line", **options)
    assert direct.area != demo.poverty.area

    def outcomes(direct):
        return (
            checked(demo.poverty, direct),
            sae.compare(demo.poverty, direct),
            sae.diagnostics.brown(demo.poverty, direct),
            sae.benchmark(demo.poverty, direct, level="region").table,
        )

    for found, expected in zip(outcomes(direct), outcomes(demo.direct), strict=True):
        pd.testing.assert_frame_equal(found, expected)
    assert sae.plot.against_direct(demo.poverty, direct).axes[0].collections


def test_one_area_far_out_is_not_lost_among_the_rest(result):
    truth = np.linspace(0.1, 0.5, 30)
    direct = result(truth + 0.02 * (-1) ** np.arange(30), 0.04, "direct", kind="rate")
    wrong = result(truth + 0.23 * (np.arange(30) == 14), 0.03, kind="rate")
    assert_says(checked(wrong, direct), "goodness of fit", "warn", "In area '15'", "52.3%")
    assert_says(checked(result(truth, 0.03, kind="rate"), direct), "goodness of fit", "pass")


def test_a_pass_does_not_suggest_a_comparison_that_was_not_made(demo):
    assert "nothing was compared" in sae.validate(demo.poverty).summary
    means = sae.direct(demo.survey, "income", area="region")
    table = checked(demo.poverty, means)
    assert_says(table, "national figure", "warn", "could not be used", "against 'headcount'")


def test_a_model_that_is_wrong_on_average(demo):
    formula = sae.datasets.FORMULA.replace(" + members + young_children", "")
    model = sae.nested_error(formula, demo.survey, area="municipality", transform="log")
    table = checked(demo.map_of(model, demo.homes))
    assert_says(table, "residuals", "warn", "too high", "Add 'members'")


def test_unsampled_areas_do_not_make_up_for_a_missing_region(demo):
    rest = sae.Survey(demo.survey.data.query("region != '03'"), **sae.datasets.DESIGN)
    areas = sae.datasets.areas().query("region != '03'")
    part = sae.fay_herriot(
        "headcount ~ schooling", areas, direct=demo.direct_of(rest), **AREA_OPTIONS
    )
    assert len(areas) > len(demo.direct.select())
    assert_says(checked(part, demo.direct), "national figure", "skipped", "only some")


def test_the_true_gini_is_not_called_biased(demo):
    direct = sae.direct(
        demo.survey, "income", area="municipality", levels=LEVELS, indicators="gini"
    )
    keys = ["level", "area", "indicator"]
    truth = direct.table[keys].merge(sae.datasets.truth(), on=keys)["value"]
    perfect = replace(direct, _table=direct.table.assign(estimate=truth), _provenance={})
    assert_says(checked(perfect, direct), "bias", "pass", "By province")
    finest = sae.direct(demo.survey, "income", area="municipality", indicators="gini")
    assert_says(checked(perfect, finest), "bias", "skipped", "too low in small samples")


def raised(estimates, province, by):
    table, inside = estimates.table, estimates.hierarchy.query("province == @province")
    for level in ("municipality", "province"):
        rows = (table["level"] == level) & table["area"].isin(inside[level])
        table.loc[rows & (table["indicator"] == "headcount"), "estimate"] += by
    return replace(estimates, _table=table)


@pytest.mark.parametrize(("province", "by"), [("05", 0.15), ("14", -0.15), ("22", 0.15)])
def test_a_province_that_is_15_points_out(demo, province, by):
    row = checked(raised(demo.poverty, province, by), demo.direct).loc["calibration"]
    assert row["verdict"] in ("warn", "fail") and f"province '{province}'" in row["detail"]


def test_a_census_that_is_miscoded_in_one_province(demo):
    here = demo.homes["province"] == "07"
    homes = demo.homes.assign(poverty_line=demo.homes["poverty_line"] * np.where(here, 1.3, 1))
    row = checked(demo.map_of(demo.model, homes)).loc["calibration"]
    assert row["verdict"] == "fail" and "province '07'" in row["detail"]
    assert "the census and the survey describe different" in row["detail"]


def test_the_paired_check_sees_a_bias_that_the_direct_estimate_hides():
    rng, rows = np.random.default_rng(0), 6000
    people = pd.DataFrame({"town": np.arange(rows) // 100, "ea": np.arange(rows) // 20})
    people["x"] = rng.normal(size=300)[people["ea"]]
    people["income"] = np.exp(people["x"] + 0.8 * rng.standard_t(3, rows) / 1.7)
    survey = sae.Survey(people, cluster="ea")
    model = sae.nested_error("income ~ x", survey, area="town", transform="log")
    own = sae.direct(survey, "income", area="town", poverty_line=0.35)

    def national(**options):
        result = sae.census_eb(model, people, poverty_line=0.35, n_bootstrap=0, **options)
        gap = result.select(level="national")["estimate"] - own.select(level="national")["estimate"]
        assert gap.abs().item() < 2 * own.select(level="national")["se"].item()
        return checked(result, own)

    found = national().loc["national figure"]
    assert found["verdict"] != "pass" and "above what they reported" in found["detail"]
    assert "errors='empirical'" in found["detail"]
    assert_says(national(errors="empirical"), "national figure", "pass")


def test_advice_that_is_already_followed_is_not_given(demo):
    formula = sae.datasets.FORMULA + " + C(region)"
    model = sae.nested_error(formula, demo.survey, area="municipality", transform="log")
    poverty = demo.map_of(model, demo.homes, n_bootstrap=2)
    table = poverty.table
    table.loc[(table["level"] == "region") & (table["area"] == "01"), "estimate"] += 0.3
    off = replace(poverty, _table=table, _details={})
    detail = checked(off, demo.direct).loc["calibration", "detail"]
    assert "region '01'" in detail and "Benchmark" in detail and "C(region)" not in detail
