"""`census_eb(errors="empirical")`, and lines below zero."""

import numpy as np
import pandas as pd
import pytest
import small_country
from scipy.special import ndtr
from small_country import LINE, by_area, model_and_census

import saekit as sae
from saekit.methods.census import empirical

EMPIRICAL = {"poverty_line": LINE, "errors": "empirical"}


@pytest.fixture(scope="module")
def skewed():
    """Errors with a long lower tail, which is longer for poorer households."""
    people = small_country.population(areas=120, clusters=4, households=10, cluster_sd=0.05)
    tail = 1 - np.random.default_rng(1).exponential(size=len(people)) ** 1.5 / 1.33
    return people.assign(income=people.income * np.exp(tail * np.where(people.x < 0, 0.8, 0.4)))


@pytest.mark.parametrize("transform", ["log", "box_cox"])
def test_slices_agree_with_a_plain_average_over_all_the_residuals(skewed, transform, monkeypatch):
    monkeypatch.setattr(empirical, "MOST_BANDS", 2)
    model, _ = model_and_census(skewed, weight="weight", effects="area", transform=transform)
    part = skewed[skewed.district <= 6]
    census = sae.Census(part, size="members")
    result = sae.census_eb(model, census, n_bootstrap=0, survey_only_areas="fit", **EMPIRICAL)
    rows, fit = model.survey.data, model.fit
    effects = model.details["area_effects"].astype({"area": int}).set_index("area")
    index, people = model.sample.x @ fit.beta, (rows.weight * rows.members).to_numpy()
    errors = model.sample.y - index - rows.district.map(effects.effect).to_numpy()
    left = 1 - rows.district.map(effects.sd).to_numpy() ** 2 / fit.household_variance
    own = model.design.matrix(part, "the census") @ fit.beta
    room = model.transform.forward(LINE) - own - part.district.map(effects.effect).fillna(0)
    sd = part.district.map(effects.sd).fillna(np.sqrt(fit.area_variance)).to_numpy()
    chances = []
    for band in (index < np.median(index), index > np.median(index)):
        mean = np.average(errors[band], weights=people[band])
        pool = mean + (errors[band] - mean) / np.sqrt(left[band])
        below = ndtr((room.to_numpy()[:, None] - pool) / sd[:, None])
        chances.append(np.average(below, axis=1, weights=people[band]))
    plain = by_area(part, np.where(own < np.median(index), *chances))
    np.testing.assert_allclose(result.select("headcount").estimate, plain, atol=1e-3)


def test_it_removes_the_national_bias_of_normal_errors(skewed):
    everybody = sae.Survey(skewed, cluster="ea", size="members")  # so that no error is by chance
    model = sae.nested_error(small_country.FORMULA, everybody, area="district", transform="log")
    fitted = model, sae.Census(skewed, cluster="ea", size="members")
    shortfall = (1 - skewed.income / LINE).clip(lower=0)
    truth = np.average(np.c_[skewed.income, shortfall > 0, shortfall], 0, skewed.members)
    misses = {}
    for errors in ("normal", "empirical"):
        result = sae.census_eb(*fitted, poverty_line=LINE, errors=errors, n_bootstrap=0)
        misses[errors] = np.abs(result.table.estimate.to_numpy()[-4:-1] / truth - 1)
    assert (misses["empirical"] < 0.015).all() and (misses["normal"] > 0.06).all()


def test_errors_gini_and_pseudo_census_follow_the_same_law(skewed):
    def share_poor(welfare, weights):
        return weights[welfare < LINE].sum() / weights.sum()

    options = {"indicators": ["headcount", share_poor], "pseudo_census": [], "n_simulations": 40}
    result = sae.census_eb(*model_and_census(skewed), n_bootstrap=30, **options, **EMPIRICAL)
    exact, simulated = result.table.estimate.iloc[-2:]
    kept = result.pseudo_census.poor.sum(axis=1).mean() / skewed.members.sum()
    np.testing.assert_allclose([simulated, kept], exact, atol=0.006)
    rows = result.select("headcount")
    misses = rows.estimate - by_area(skewed, skewed.income < LINE)
    assert np.sqrt(np.mean(rows.se**2) / np.mean(misses**2)) == pytest.approx(1, abs=0.2)


def test_one_answer_whatever_the_order_of_the_census(people, fitted):
    shuffled = sae.Census(people[::-1], cluster="ea", size="members", chunk_size=701)
    found, expected = (
        sae.census_eb(fitted[0], census, n_bootstrap=5, **EMPIRICAL).table
        for census in (shuffled, fitted[1])
    )
    pd.testing.assert_frame_equal(found, expected, check_exact=True)


@pytest.mark.parametrize("errors", ["normal", "empirical"])
def test_a_negative_line_is_a_positive_one_moved(people, errors):
    scores = people.assign(income=3 * np.log(people.income / LINE) - 2)
    options = {"errors": errors, "n_bootstrap": 5}
    result = sae.census_eb(*model_and_census(scores, transform=None), poverty_line=-2, **options)
    usual = sae.census_eb(*model_and_census(people), poverty_line=LINE, **options)
    assert result.indicators == ["mean", "headcount"]
    columns = ["estimate", "se"]
    np.testing.assert_allclose(result.select()[columns], usual.select()[columns], atol=2e-3)


def test_a_map_of_z_scores_can_be_validated(people):
    model, census = model_and_census(
        people.assign(income=np.log(people.income) - 8), transform=None
    )
    result = sae.census_eb(model, census, poverty_line=-2, errors="empirical", n_bootstrap=10)
    direct = sae.direct(model.survey, "income", area="district", poverty_line=-2)
    below = np.average(model.sample.y < -2, weights=model.sample.sizes)
    assert direct.select(level="national").estimate.item() == pytest.approx(below)
    assert sae.validate(result, direct).verdict != "fail"


def test_a_negative_line_has_no_gap_and_needs_values_below_it(people, fitted):
    with pytest.raises(sae.SaekitError, match="'gap' is a share of the poverty line"):
        sae.census_eb(*fitted, poverty_line=-2, indicators="gap")
    with pytest.raises(sae.SaekitError, match="no value in the survey is below it"):
        sae.census_eb(*model_and_census(people, transform=None), poverty_line=-2)
