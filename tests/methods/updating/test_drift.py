import warnings

import numpy as np
import pandas as pd
import pytest

import saekit as sae
from saekit.methods.updating.drift import estimate_drift, probit_slope


def covered(result, truth):
    rows = result.select()
    return ((rows["lower"] <= truth) & (truth <= rows["upper"])).mean()


def test_drift_restores_the_coverage_that_the_default_loses(make_country):
    plain, widened, found = [], [], []
    for seed in range(12):
        country = make_country(seed, drift=0.3)
        survey = country.survey(seed)
        default, with_drift = (country.update(survey, drift=drift) for drift in (False, True))
        assert default.table["estimate"].equals(with_drift.table["estimate"])
        plain.append(covered(default, country.truth))
        widened.append(covered(with_drift, country.truth))
        found.append(any("too narrow" in text for text in default.notes))
    assert np.mean(plain) < 0.6
    assert 0.92 < np.mean(widened) < 0.98
    assert np.mean(found) > 0.9


def test_without_drift_the_default_covers_and_seldom_warns(make_country):
    coverage, alarms, z = [], [], []
    for seed in range(30):
        country = make_country(seed)
        result = country.update(country.survey(seed), by="region")
        coverage.append(covered(result, country.truth))
        alarms.append("drift found" in set(result.details["drift"]["verdict"]))
        z += result.details["comparison"].query("level == 'province'")["z"].tolist()
    assert 0.92 < np.mean(coverage) < 0.98
    assert np.mean(alarms) <= 0.15
    # Ignoring the covariance of the update with the direct estimate would give about 0.8.
    assert 0.9 < np.std(z) < 1.15


def test_the_error_is_labelled_and_drift_draws_a_warning(make_country):
    country = make_country(drift=0.4)
    with pytest.warns(sae.SaekitWarning, match="drifted.*points by area.*drift=True"):
        default = country.update()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        widened = country.update(drift=True)
    assert "local drift" in default.provenance["se_omits"]
    assert "local drift" in widened.provenance["se_includes"]
    np.testing.assert_allclose(default.details["variance"]["se_with_drift"], widened.table["se"])


def test_an_area_drifts_at_least_as_much_as_its_province(make_country):
    result = make_country(drift=0.1).update(drift=True)
    scaled = result.details["variance"]["drift"] / probit_slope(result.table["estimate"]) ** 2
    by_level = scaled.groupby(result.table["level"]).mean()
    assert by_level["area"] > by_level["province"] > by_level["region"] > by_level["national"] == 0


def test_the_errors_do_not_depend_on_the_levels_reported(country):
    alone = country.update(drift=True, levels=[])
    assert alone.levels == ["area", "national"]
    assert len(alone.replicates) == len(alone.details["change"]) == 61
    pd.testing.assert_frame_equal(alone.select(), country.update(drift=True).select())


def test_the_pooled_excess_is_unbiased_with_two_clusters_an_area():
    rng = np.random.default_rng(0)
    rate = rng.uniform(0.1, 0.5, 40_000)
    error = rng.normal(0, np.sqrt(0.04 * probit_slope(rate) ** 2 + 0.002))
    clusters = error + rng.normal(0, 0.15, (2, len(rate)))
    sampling = clusters.var(axis=0, ddof=1) / 2
    known, count = np.full(len(rate), 0.002), np.full(len(rate), 2.0)
    drift = estimate_drift(rate, clusters.mean(axis=0), sampling, known, count)
    assert drift.excess == pytest.approx(0.04, abs=0.004)
    assert drift.variance == pytest.approx(drift.excess)


def test_the_philippine_regions_show_drift():
    """Isidro (2010), table 7.9, which prints ESPREE's Z as direct minus model."""
    table = sae.datasets.published("isidro-regional-comparison")
    gap = table["espree"] - table["direct"]
    z = gap / np.hypot(table["espree_se"], table["direct_se"])
    np.testing.assert_allclose(-z, table["espree_z"], atol=0.015)
    rate, gap = table["espree"].to_numpy(), gap.to_numpy()
    sampling, known = (table[name].to_numpy() ** 2 for name in ("direct_se", "espree_se"))
    drift = estimate_drift(rate, gap, sampling, known, np.full(16, 170.0))
    assert drift.p_value < 1e-4
    assert np.sqrt(np.mean(gap**2 - sampling - known)) == pytest.approx(0.037, abs=5e-4)
    assert np.sqrt(drift.at(rate).mean()) == pytest.approx(0.037, abs=0.003)


def test_a_survey_without_area_codes_updates_but_cannot_show_drift(country):
    data = country.sample().rename(columns={"region": "stratum"}).drop(columns=["area", "province"])
    survey = country.survey(data=data, strata="stratum")
    with pytest.warns(sae.SaekitWarning, match="could not be checked"):
        result = country.update(survey)
    assert not result.details["change"].query("level == 'area'")["distinguishable"].any()
    columns = ["estimate", "se"]
    pd.testing.assert_frame_equal(result.table[columns], country.update().table[columns])
    with pytest.raises(sae.SaekitError, match="drift=True needs direct estimates"):
        country.update(survey, drift=True)


def test_a_level_that_the_survey_lacks_gets_no_error_with_drift(country):
    survey = country.survey(data=country.sample().drop(columns="area"))
    with pytest.warns(sae.SaekitWarning, match="areas of 'area', so their errors are blank"):
        result = country.update(survey, drift=True)
    assert result.select()["se"].isna().all()
    assert result.select(level="province")["se"].notna().all()
