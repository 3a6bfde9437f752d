"""The slips of a newcomer, which must not end in a believable number or a traceback."""

import warnings

import geopandas
import numpy as np
import pyreadstat
import pytest
import shapely
from small_country import FORMULA, LINE, area_table, population, sample

import saekit as sae
from saekit import SaekitError, SaekitWarning

CENSUS = population(households=12)
SAMPLE = sample(CENSUS)
AREAS = area_table(CENSUS)
COUNTS = {"area": "district", "population": "households"}

# A sound call must be silent, or the warnings below would prove nothing.
pytestmark = pytest.mark.filterwarnings("error::saekit.core.messages.SaekitWarning")


def fit(data=SAMPLE, formula=FORMULA, **options):
    options = {"area": "district", "transform": "log"} | options
    return sae.nested_error(formula, sae.Survey(data), **options)


def poverty(model, census=CENSUS, **options):
    return sae.census_eb(model, census, **{"poverty_line": LINE, "n_bootstrap": 0} | options)


@pytest.mark.parametrize("term", ["x^2", "x**3", "x*x", "x:x", "abs(x)^2"])
def test_a_power_outside_i_is_refused(term):
    with pytest.raises(SaekitError, match=r"read as plain.*Write a power as I\("):
        fit(formula=f"income ~ x + {term}")


def test_powers_inside_i_and_of_a_sum_keep_their_meaning():
    terms = fit(formula="income ~ (x + urban)^2 + I(x^2)").coefficients.index
    assert set(terms) == {"Intercept", "x", "urban", "x:urban", "I(x ^ 2)"}


@pytest.mark.parametrize(
    "estimate",
    [
        lambda line: sae.direct(sae.Survey(SAMPLE), "income", poverty_line=line),
        lambda line: sae.bare(sae.Survey(SAMPLE), "income", AREAS, poverty_line=line, **COUNTS),
        lambda line: poverty(fit(), poverty_line=line),
    ],
)
def test_a_poverty_line_in_the_wrong_unit_is_queried(estimate):
    estimate({"fixed": LINE, "local": "line"})
    for line, who in [(LINE / 12, "nobody"), (LINE * 12, "everybody"), ("members", "nobody")]:
        with pytest.warns(SaekitWarning) as caught:
            estimate(line)
        assert f"Almost {who} in the survey" in str(caught[0].message)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"urban": 2 - CENSUS.urban}, "'urban' runs from 0 to 1 in the survey but from 1 to 2"),
        ({"x": CENSUS.x.where(CENSUS.id != 9, 90)}, "'x' runs .* to 90 in the census"),
        ({"x": CENSUS.x * 12}, "1 covariate: 'x'"),
        ({"x": CENSUS.x / 12}, "1 covariate: 'x'"),
    ],
)
def test_a_covariate_coded_otherwise_in_the_census_is_queried(change, message):
    with pytest.warns(SaekitWarning, match=message):
        poverty(
            fit(formula="income ~ x + urban"), sae.Census(CENSUS.assign(**change), chunk_size=500)
        )


def test_a_badly_chosen_scale_is_queried_unless_only_a_plain_mean_is_wanted():
    zeros_as_ones = SAMPLE.assign(income=SAMPLE.income.where(SAMPLE.id % 60 > 0, 1))
    with pytest.warns(SaekitWarning, match="very skewed.*set to 1"):
        poverty(fit(zeros_as_ones))
    unlogged = fit(SAMPLE.assign(income=SAMPLE.income**1.5 / 20), transform=None)
    with pytest.warns(SaekitWarning, match="very skewed.*transform='log'"):
        poverty(unlogged, indicators="headcount")
    poverty(unlogged, poverty_line=None)


def test_area_codes_that_restart_are_queried_even_without_levels():
    restarting = SAMPLE.assign(district=(SAMPLE.district - 1) % 6)
    for run in (fit, lambda data: sae.direct(sae.Survey(data), "income", area="district")):
        with pytest.warns(SaekitWarning) as caught:
            run(restarting)
        assert "within={'district': 'province'}" in str(caught[0].message)
    sae.direct(sae.Survey(restarting, within={"district": "province"}), "income", area="district")
    migrants = SAMPLE.assign(province_of_birth=SAMPLE.id % 4)
    for area in ("district", "province", "roof"):
        sae.direct(sae.Survey(migrants, cluster="ea"), "income", area=area)


def test_cluster_codes_that_restart_are_queried():
    restarting = SAMPLE.assign(ea=(SAMPLE.ea - 1) % 6)
    with pytest.warns(SaekitWarning, match="clusters lie in more than one 'district'"):
        sae.direct(sae.Survey(restarting, cluster="ea"), "income", area="district")
    mended, sound = (
        sae.direct(survey, "income", area="district").table["se"]
        for survey in (
            sae.Survey(restarting, cluster="ea", within={"ea": "district"}),
            sae.Survey(SAMPLE, cluster="ea"),
        )
    )
    np.testing.assert_allclose(mended, sound)


def test_an_unweighted_total_is_not_divided_by_the_known_population():
    with pytest.raises(SaekitError, match="stands for 480 against 1,728"):
        sae.bare(sae.Survey(SAMPLE), "income", AREAS, divide_by="known", **COUNTS)


def test_a_stata_survey_with_labelled_areas_works_with_files_of_numbers(tmp_path):
    warnings.simplefilter("ignore", SaekitWarning)  # each match by label gives one
    labels = {
        "district": {code: f"Town {25 - code}" for code in range(1, 25)},
        "province": dict(enumerate(["North", "South", "East", "West"], start=1)),
    }
    for name, frame in {"survey": SAMPLE, "census": CENSUS}.items():
        pyreadstat.write_dta(frame, tmp_path / f"{name}.dta", variable_value_labels=labels)
    squares = [shapely.box(n % 6, n // 6, n % 6 + 1, n // 6 + 1) for n in range(24)]
    shapes = geopandas.GeoDataFrame(AREAS, geometry=squares, crs=4326)

    def figures(data):
        survey = sae.Survey(data)
        direct = sae.direct(survey, "income", area="district", levels="province")
        direct = sae.load(direct.save(tmp_path / "direct.saekit"))
        mapped = poverty(fit(data), poverty_line=None, levels="province")
        results = [
            sae.fay_herriot("mean ~ x", AREAS, direct=direct),
            sae.smooth_variances(direct, AREAS, predictors="x"),
            sae.eblup(fit(data, "income ~ x", transform=None), AREAS),
            sae.benchmark(mapped, direct, level="province"),
        ]
        assert "no estimate for 4 areas" in drawn(direct)
        assert sae.plot.against_direct(mapped, direct).axes
        return [
            *(np.sort(result.select()[["estimate", "se"]], axis=0) for result in results),
            np.sort(sae.diagnostics.z_scores(results[0], direct, level="district")["direct"]),
            sae.compare(mapped, direct)["rank_correlation"],
        ]

    def drawn(estimates):
        with pytest.warns(SaekitWarning) as caught:
            sae.plot.map(estimates, shapes)
        return " ".join(str(warning.message) for warning in caught)

    for labelled, numbered in zip(figures(tmp_path / "survey.dta"), figures(SAMPLE), strict=True):
        np.testing.assert_allclose(labelled, numbered, rtol=1e-6)
    assert "24 codes matched" in drawn(poverty(fit(), tmp_path / "census.dta"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sae.Survey(SAMPLE, weights="weight"), "in Survey. Did you mean 'weight'"),
        (lambda: sae.Census(CENSUS, clusters="ea"), "in Census. Did you mean 'cluster'"),
        (lambda: sae.direct(SAMPLE, "income", weight="weight"), r"declared once, in sae\.Survey"),
        (lambda: sae.direct(SAMPLE, "income", "district"), r"sae\.direct\(survey, outcome\)"),
        (lambda: sae.nested_error(FORMULA, SAMPLE), r"\(formula, survey, area=\.\.\.\)"),
        (lambda: sae.espree("2020.zip", SAMPLE, "income", line=1), "no option 'line' in espree"),
        (lambda: fit(formula="income ~ c.x##i.roof"), r"a##b is a\*b"),
        (lambda: fit(formula="income ~ ."), "Name each covariate"),
        (lambda: fit(SAMPLE[SAMPLE.district == 1]), "only one 'district'.*the whole survey"),
    ],
)
def test_a_mistaken_call_is_told_what_to_write(call, message):
    with pytest.raises(SaekitError, match=message):
        call()


def test_area_codes_may_stand_in_the_index_where_groupby_leaves_them():
    plain, indexed = (
        sae.bare(sae.Survey(SAMPLE), "income", areas, broad_area="province", **COUNTS).table
        for areas in (AREAS, AREAS.set_index(["province", "district"]))
    )
    assert indexed.equals(plain)


def test_save_does_not_write_a_zip_under_the_name_of_a_data_file(tmp_path):
    survey = tmp_path / "survey.CSV"
    survey.write_text("income\n1\n", "utf-8")
    with pytest.raises(SaekitError, match=r"'survey\.saekit'.*to_csv"):
        sae.direct(sae.Survey(SAMPLE), "income").save(survey)
    assert survey.read_text("utf-8") == "income\n1\n"


def test_an_area_model_is_not_benchmarked_to_another_poverty_line_in_silence():
    low, high = (
        sae.direct(sae.Survey(SAMPLE), "income", area="district", poverty_line=line)
        for line in (350, 380)
    )
    modelled = sae.fay_herriot("headcount ~ x", AREAS, direct=low, population="households")
    sae.benchmark(modelled, low)
    with pytest.warns(SaekitWarning, match="poverty line 350 and the targets 380"):
        sae.benchmark(modelled, high)
