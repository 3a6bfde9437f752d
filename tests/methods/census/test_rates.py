"""`census_eb` for yes/no outcomes and counts."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import small_country
from scipy.special import expit
from small_country import by_area

import saekit as sae
from saekit.methods.census import rates

CASE = Path(__file__).parents[1] / "nested" / "reference" / "glmm_area"


def with_outcomes(seed=0, base=-0.8, **shape):
    people, rng = small_country.population(**shape), np.random.default_rng(seed)
    eta = base + 0.6 * people.x
    for column, sd in {"province": 0.3, "district": 0.4, "ea": 0.4}.items():
        eta += rng.normal(0, sd, people[column].max() + 1)[people[column]]
    visits = rng.poisson(people.members * np.exp(eta))
    return people.assign(idle=1 * (rng.random(len(people)) < expit(eta)), visits=visits)


def fit(people, response="idle", **options):
    survey = sae.Survey(small_country.sample(people), cluster="ea", size="members")
    family = {"family": "binomial"} if response == "idle" else {"family": "poisson"}
    model = sae.nested_error(f"{response} ~ x", survey, area="district", **family | options)
    return model, sae.Census(people, cluster="ea", size="members")


@pytest.fixture(scope="module")
def people():
    return with_outcomes()


@pytest.fixture(scope="module")
def fitted(people):
    return fit(people, broad_area="province")


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_estimates_equal_numerical_integration_at_lme4s_fit(family):
    options = {"exposure": "exposure"} if family == "poisson" else {}
    response = "events" if options else "y"
    survey = sae.Survey(pd.read_csv(CASE / "survey.csv"))
    model = sae.nested_error(
        f"{response} ~ female + age + z", survey, area="area", family=family, method="ml", **options
    )
    cells = sae.Census(pd.read_csv(CASE / "population.csv"), weight="count")
    result = sae.census_eb(model, cells, n_bootstrap=400)
    expected = pd.read_csv(CASE / "expected.csv").query(f"model == '{family}_quadrature'")
    assert result.indicators == [response] and "census_sampling" not in result.details
    np.testing.assert_allclose(result.select().estimate, expected.ebp, rtol=1e-4)
    # The MSE adds the error of the coefficients and variance to the reference's first term.
    ratios = result.select().se ** 2 / expected.g1.to_numpy()
    assert ratios.min() > 0.8 and 1 < ratios.median() < 2.5


@pytest.mark.parametrize(
    ("response", "options"), [("idle", {}), ("visits", {"exposure": "members"})]
)
def test_intervals_cover_the_truth_and_stay_in_range(response, options):
    covered, ratios = [], []
    for seed in range(4):
        people = with_outcomes(seed, areas=36)
        result = sae.census_eb(*fit(people, response, broad_area="province", **options))
        rows, truth = result.select(), by_area(people, people[response])
        covered.append((rows.lower <= truth) & (truth <= rows.upper))
        ratios.append((rows.estimate - truth) / rows.se)
        assert rows.lower.min() >= 0 and (response == "visits" or rows.upper.max() <= 1)
    assert np.mean(covered) > 0.9 and np.sqrt(np.mean(np.square(ratios))) == pytest.approx(
        1, abs=0.15
    )


def test_swapping_yes_and_no_gives_the_complement(people, fitted):
    swapped = sae.census_eb(*fit(people.assign(idle=1 - people.idle), broad_area="province"))
    usual = sae.census_eb(*fitted)
    np.testing.assert_allclose(1 - swapped.table.estimate, usual.table.estimate, atol=1e-6)
    assert (swapped.table.se / usual.table.se).mean() == pytest.approx(1, abs=0.05)


def test_the_total_is_the_rate_times_the_people_at_every_level(fitted):
    result = sae.census_eb(*fitted, indicators=["mean", "total"], levels=["province", "urban"])
    assert result.kinds == {"idle": "rate", "idle_total": "count"}
    for level in result.levels:
        rate, total = result.select("idle", level), result.select("idle_total", level)
        columns = ["estimate", "se", "lower", "upper"]
        np.testing.assert_allclose(rate[columns].mul(rate.population, axis=0), total[columns])
        assert total.estimate.sum() == pytest.approx(result.table.estimate.iloc[-1])


def test_one_answer_whatever_the_chunks_order_or_workers(people, fitted):
    expected = sae.census_eb(*fitted, levels="urban", n_bootstrap=20).table
    rows = people.sample(frac=1, random_state=1)
    shuffled = sae.Census(rows, cluster="ea", size="members", chunk_size=701)
    found = sae.census_eb(fitted[0], shuffled, levels="urban", n_bootstrap=20, executor=1).table
    pd.testing.assert_frame_equal(found, expected, check_exact=True)
    point = sae.census_eb(*fitted, levels="urban", n_bootstrap=0).table
    assert point.estimate.equals(expected.estimate) and point.se.isna().all()


def test_bins_change_the_errors_by_under_two_percent(fitted, monkeypatch):
    binned = sae.census_eb(*fitted).table.se
    monkeypatch.setattr(rates, "INDEX_WIDTH", 1e-6)
    np.testing.assert_allclose(binned, sae.census_eb(*fitted).table.se, rtol=0.02)


def test_validate_compare_and_benchmark_set_it_against_the_direct_mean(fitted):
    result = sae.census_eb(*fitted, levels="province")
    direct = sae.direct(fitted[0].survey, "idle", area="district", levels="province")
    assert sae.validate(result, direct).verdict != "fail"
    assert list(sae.compare({"direct": direct, "model": result}).indicator) == ["idle"] * 2
    met = sae.benchmark(result, direct, level="province").select(level="province")
    np.testing.assert_allclose(met.estimate, direct.select(level="province").estimate)


@pytest.mark.parametrize(
    "option",
    [{"poverty_line": 1}, {"errors": "empirical"}, {"draws": "parametric"}, {"indicators": "gini"}],
)
def test_options_of_a_welfare_model_are_refused(fitted, option):
    with pytest.raises(sae.SaekitError, match="family='binomial'"):
        sae.census_eb(*fitted, **option)


@pytest.mark.parametrize("estimator", [sae.ebp, sae.ell, sae.m_quantile])
def test_the_other_estimators_send_such_a_model_to_census_eb(fitted, estimator):
    with pytest.raises(sae.SaekitError, match="family='binomial'.*census_eb"):
        estimator(*fitted)


def test_an_area_under_another_broad_area_in_the_census_is_named(people, fitted):
    moved = people.assign(province=people.province.mask(people.district == 2, 3))
    with pytest.raises(sae.SaekitError, match="'province'.*'2'|'2'.*'province'"):
        sae.census_eb(fitted[0], sae.Census(moved, cluster="ea", size="members"))
