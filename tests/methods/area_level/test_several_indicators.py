"""The multivariate Fay-Herriot model: against R, by identities, and with bad input."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saekit as sae
from saekit.core.messages import coded

FORMULAS = ["y1 ~ x1", "y2 ~ x2"]


def fit(areas, formulas=FORMULAS, **options):
    usual = {"area": "area", "variance": ["v1", "v2"], "sampling_correlation": "r"}
    return sae.fay_herriot(formulas, areas, **(usual | options))


@pytest.fixture
def areas(case):
    return case("fh_multivariate/areas").eval("r = v12 / (v1 * v2) ** 0.5")


def expected(case, model):
    rows = case("fh_multivariate/expected").query("model == @model")
    fit = case("fh_multivariate/expected_fit").query("model == @model")["value"]
    return rows.sort_values(["outcome", "area"]), fit


def parameters(result):
    variances = result.details["effects"].query("first == second")["covariance"]
    return [*result.model.coefficients["estimate"], *variances]


def test_metafor(case, areas):
    result, (rows, values) = fit(areas), expected(case, "unstructured")
    assert_allclose([*parameters(result), result.model.statistics["correlation"]], values, 2e-4)
    assert_allclose(result.table["estimate"], rows["eblup"], atol=2e-4)
    assert_allclose(result.details["areas"][["g1", "g2"]], rows[["g1", "g2"]], rtol=2e-4)


def test_msae(case, areas):
    result = fit(areas, effects="independent", method="reml")
    rows, values = expected(case, "diagonal")
    assert_allclose(parameters(result), values, rtol=2e-4)
    assert_allclose(result.table["estimate"], rows["eblup"], atol=2e-4)
    assert_allclose(result.table["se"] ** 2, rows["mse"], rtol=2e-4)


def test_with_nothing_in_common_the_fits_are_separate(areas):
    together = fit(areas, effects="independent", sampling_correlation=0)
    for formula, variance in zip(FORMULAS, ["v1", "v2"], strict=True):
        alone = sae.fay_herriot(formula, areas, area="area", variance=variance)
        found = together.select(alone.main_indicator)["estimate"]
        assert_allclose(found, alone.table["estimate"], rtol=1e-6)


def test_each_indicator_may_have_its_own_units(areas):
    moved = fit(areas.assign(y2=1e6 * areas["y2"], v2=1e12 * areas["v2"]))
    for name, unit in {"y1": 1, "y2": 1e6}.items():
        columns = ["estimate", "se"]
        assert_allclose(moved.select(name)[columns], unit * fit(areas).select(name)[columns], 1e-5)


def test_a_precise_partner_helps_even_at_a_correlation_of_one(draw_areas):
    areas = draw_areas(0, 100).rename(columns={"y": "y1", "psi": "v1"})
    areas = areas.assign(y2=3 * areas["truth"], v2=0.01)
    result = fit(areas, ["y1 ~ x", "y2 ~ x"], sampling_correlation=0)
    alone = sae.fay_herriot("y1 ~ x", areas, area="area", variance="v1").table
    errors = [rows["estimate"].to_numpy() - areas["truth"] for rows in (result.select(), alone)]
    assert result.model.converged and result.model.statistics["correlation"] > 0.95
    assert errors[0].std() < 0.5 * errors[1].std()


def test_indicators_from_direct_estimates(direct, demo_direct, municipalities):
    formulas = ["headcount ~ schooling", "mean ~ schooling + urban"]
    options = {"population": "population", "sampling_correlation": 0}
    surveys = {"headcount": direct, "mean": demo_direct(2)}
    apart = sae.fay_herriot(formulas, municipalities, direct=surveys, **options)
    assert apart.kinds == {"headcount": "rate", "mean": "value"}
    assert apart.model.statistics["correlation"] < -0.5
    assert (apart.table["lower"] >= 0).all()
    same = sae.fay_herriot(formulas, municipalities, direct=direct, **options)
    assert coded(same.notes, "one_survey_uncorrelated")
    assert not coded(apart.notes, "one_survey_uncorrelated")
    measured = sae.fay_herriot(formulas, municipalities, direct=direct)
    assert coded(measured.notes, "sampling_correlation_measured")


def test_direct_measures_the_correlation_of_sampling_errors():
    """For a normal variable, that of its mean and of the share below its median is -sqrt(2/pi)."""
    rows = np.arange(6000)
    data = pd.DataFrame({"y": np.random.default_rng(0).normal(9, 1, 6000), "ea": rows // 10})
    survey = sae.Survey(data.assign(area=rows // 30), cluster="ea")
    direct = sae.direct(survey, "y", area="area", indicators=["mean", "headcount"], poverty_line=9)
    found = direct.details["sampling_correlation"]["correlation"].item()
    assert found == pytest.approx(-np.sqrt(2 / np.pi), abs=0.04)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sampling_correlation": None}, "Say how the indicators' sampling errors"),
        ({"sampling_correlation": "x1"}, "Divide a covariance"),
        ({"sampling_correlation": 1.2}, "not positive definite"),
        ({"sampling_correlation": [[1, 0.2], [0.3, 1]]}, "symmetric matrix"),
        ({"variance": "v1"}, "one entry for each formula"),
        ({"formulas": ["y1 ~ x1", "y1 ~ x2"]}, "its own response"),
        ({"effects": "random_walk"}, "needs time="),
    ],
)
def test_bad_input(areas, options, words):
    with pytest.raises(sae.SaekitError, match=words):
        fit(areas, **options)


def test_indicators_that_never_meet_are_refused(areas):
    odd = np.arange(len(areas)) % 2 == 1
    with pytest.raises(sae.SaekitError, match="both 'y1' and 'y2'"):
        fit(areas.assign(y1=areas["y1"].mask(odd), y2=areas["y2"].where(odd)))
