"""Fay-Herriot with covariates that are estimates themselves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import saekit as sae
from saekit.core.messages import coded
from saekit.methods.area_level import measurement_error


def fit(areas, formula="y ~ x", **options):
    options = {"covariate_variance": {"x": "x_variance"}} | options
    return sae.fay_herriot(formula, areas, area="area", variance="psi", **options)


@pytest.fixture
def areas(case):
    return case("fh_measurement_error/areas")


def test_emdi(case, areas):
    result = fit(areas.eval("z_se = z_variance ** 0.5"), "y ~ x + z", covariate_se={"z": "z_se"})
    found = [*result.model.coefficients["estimate"], result.model.variances["area"]]
    assert_allclose(found, case("fh_measurement_error/expected_fit")["value"], rtol=1e-6)
    expected = case("fh_measurement_error/expected")
    assert_allclose(result.table["estimate"], expected["estimate"], rtol=1e-6)
    assert_allclose(result.table["se"] ** 2, expected["mse_jackknife"], rtol=1e-6)


def test_units_change_nothing(areas):
    moved = areas.assign(x=1e6 * areas["x"], x_variance=1e12 * areas["x_variance"])
    moved = moved.assign(y=1e3 * areas["y"], psi=1e6 * areas["psi"]).iloc[::-1]
    columns = ["estimate", "se"]
    assert_allclose(fit(moved).table[columns], 1e3 * fit(areas).table[columns], rtol=1e-6)


def test_it_beats_ignoring_the_errors_and_covers(draw_areas):
    errors, ignored, covered = [], [], []
    for seed in range(8):
        areas = draw_areas(seed, 80, s2=0.5)
        areas["x_variance"] = np.where(areas["area"] % 3 == 0, 0.8, 0.0)
        areas["x"] += np.random.default_rng(seed + 99).normal(0, areas["x_variance"] ** 0.5)
        rows, plain = fit(areas).table, fit(areas, covariate_variance=None, method="reml").table
        errors.append(rows["estimate"] - areas["truth"])
        ignored.append(plain["estimate"] - areas["truth"])
        covered.append(areas["truth"].between(rows["lower"], rows["upper"]))
    assert np.std(errors) < np.std(ignored)
    assert 0.9 < np.mean(covered) < 0.99


def test_a_jackknife_of_groups_gives_much_the_same(areas, monkeypatch):
    whole = fit(areas).table["se"]
    monkeypatch.setattr(measurement_error, "MOST_REFITS", len(areas) // 2)
    assert_allclose(fit(areas).table["se"], whole, rtol=0.06)


def test_a_category_of_one_area_does_not_break_the_jackknife(areas):
    rows = fit(areas.assign(capital=areas["area"] == 1), "y ~ x + C(capital)").table
    assert (rows["se"] < 1.3 * areas["psi"] ** 0.5).all()


def test_a_covariate_that_is_mostly_error_is_questioned(areas):
    assert not coded(fit(areas).notes, "noisy_covariate")
    assert coded(fit(areas.assign(x_variance=0.6 * areas["x"].var())).notes, "noisy_covariate")
    with pytest.raises(sae.SaekitError, match=r"errors of 'x' account for all"):
        fit(areas.assign(x_variance=2 * areas["x"].var()))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"formula": "y ~ z"}, "not in the formula"),
        ({"formula": "y ~ x + I(x^2)"}, "as a plain number"),
        ({"formula": "y ~ x:z"}, "as a plain number"),
        ({"covariate_variance": "x_variance"}, "pairs each covariate"),
        ({"covariate_variance": {"x": "z"}}, "non-negative"),
        ({"covariate_se": {"x": "x_variance"}}, "not both"),
        ({"method": "ml"}, "their own method"),
        ({"n_bootstrap": 100}, "jackknife"),
    ],
)
def test_bad_input(areas, options, words):
    with pytest.raises(sae.SaekitError, match=words):
        fit(areas, **options)
