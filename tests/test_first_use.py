"""The slips of a newcomer, which must not end in a believable number or a traceback."""

import numpy as np
import pytest
from small_country import FORMULA, LINE, area_table, population, sample

import saekit as sae
from saekit import SaekitError, SaekitWarning

CENSUS = population(households=12)
SAMPLE = sample(CENSUS)
AREAS = area_table(CENSUS)
COUNTS = {"area": "district", "population": "households"}

# A sound call must be silent, or the warnings below would prove nothing.
pytestmark = pytest.mark.filterwarnings("error::saekit.errors.SaekitWarning")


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
        ({"x": CENSUS.x.where(CENSUS.id != 9, 99)}, "'x' runs .* to 99 in the census"),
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
