"""Models of the household variance, and transformations of the response."""

from typing import get_args

import numpy as np
import pytest
from methods.nested.nested_cases import fit, households

import saekit as sae
from saekit.methods.nested.transforms import Transform
from saekit.methods.nested.variance_models import Smoother, kernel_variances, stratified_variances

VARIANCE_MODELS = [
    {"variance_formula": "x"},
    {"variance_model": "stratified"},
    *({"variance_model": "kernel", "smoother": smoother} for smoother in get_args(Smoother)),
]


@pytest.fixture(scope="module")
def large():
    return households(0, areas=150, clusters=(2, 4), rows=(10, 14))


@pytest.mark.parametrize("options", VARIANCE_MODELS)
def test_each_model_finds_the_true_variances(large, options):
    model = fit(large, "spread ~ x", **options)
    found = model.fit.household_variances(model.sample.x @ model.fit.beta, model.sample.z)
    assert found.mean() == pytest.approx(model.fit.household_variance)
    errors = np.abs(np.log(found) - 0.8 * large["x"])
    assert errors.mean() < 0.2  # a constant variance is out by 0.7
    constant = fit(large, "spread ~ x")
    assert model.coefficients.loc["x", "se"] < constant.coefficients.loc["x", "se"]
    assert {"alpha", "household_variance"} & set(model.details)


@pytest.mark.parametrize("options", VARIANCE_MODELS)
def test_variances_stay_positive_and_finite_far_outside_the_survey(large, options):
    found = fit(large, "spread ~ x", **options).fit
    extreme = np.array([-1e12, 1e12])
    variances = found.household_variances(extreme, np.c_[[1, 1], extreme])
    assert np.isfinite(variances).all() and (variances > 0).all()


def test_alpha_is_least_squares_and_is_redrawn_from_its_law(large):
    import statsmodels.api as sm

    model = fit(large, "spread ~ x", variance_model="alpha", rescale_variances=False)
    residuals = sm.OLS(large["spread"], model.sample.x).fit().resid
    squares = (residuals - residuals.groupby(large["cluster"]).transform("mean")) ** 2
    logits = np.log(squares / (1.05 * squares.max() - squares)).clip(lower=-15)
    peer = sm.OLS(logits, model.sample.z).fit()
    np.testing.assert_allclose(
        model.details["alpha"][["estimate", "se"]].T, [peer.params, peer.bse]
    )
    assert model.summary.statistics["alpha_r_squared"] == pytest.approx(peer.rsquared)
    rng = np.random.default_rng(0)
    draws = np.array([model.fit.variance_model.redraw(rng).alpha for _ in range(2000)])
    np.testing.assert_allclose(draws.std(axis=0), peer.bse, rtol=0.07)


def test_one_stratum_is_the_constant_variance(large):
    one, constant = fit(large, variance_model="stratified", n_variance_strata=1), fit(large)
    np.testing.assert_allclose(one.coefficients, constant.coefficients)


def test_strata_are_right_closed_deciles():
    index, squares = np.random.default_rng(0).exponential(size=(2, 1001))
    stratum = np.searchsorted(np.quantile(index, np.arange(1, 10) / 10), index)
    expected = np.bincount(stratum, squares) / np.bincount(stratum)
    found = stratified_variances(index, squares, np.ones(1001), 10)
    np.testing.assert_allclose(found.variances(index), expected[stratum])


def test_tied_and_small_strata_are_merged():
    index = np.repeat([0.0, 1.0, 2.0], [500, 480, 20]) + 1e-15 * np.arange(1000)
    found = stratified_variances(index, 1 + np.round(index), np.ones(1000), 100)
    assert found.cuts == pytest.approx([0.5])
    assert found.levels == pytest.approx([1, 2.04])


@pytest.mark.parametrize("smoother", get_args(Smoother))
def test_binned_smoothers_agree_with_their_definitions(smoother):
    rng = np.random.default_rng(0)
    index = rng.uniform(0, 1, 6000)
    squares = (1 + 3 * index) * rng.chisquare(4, 6000)
    found = kernel_variances(index, squares, np.ones(6000), smoother, 0.3)
    for at in (0.05, 0.5, 0.9):
        kernel = np.exp(-(((index - at) / (0.3 * index.std())) ** 2) / 2)
        expected = {
            "nadaraya_watson": np.average(squares, weights=kernel),
            "local_linear": np.polyfit(index - at, squares, 1, w=np.sqrt(kernel))[1],
            "nearest_neighbours": squares[np.argsort(np.abs(index - at))[:1800]].mean(),
        }
        assert found.variances(at) == pytest.approx(expected[smoother], rel=0.01)


@pytest.mark.parametrize("kind", ["alpha", "stratified", "kernel"])
def test_no_covariates_give_a_constant_variance(kind):
    data = households(1, areas=30)
    model = fit(data, "y ~ 1", variance_model=kind)
    np.testing.assert_allclose(model.coefficients, fit(data, "y ~ 1").coefficients)


@pytest.mark.parametrize("power", [-0.4, 0.3, 1.0])
def test_box_cox_power_is_recovered_in_any_currency(large, power):
    data = large.assign(income=(1 + power * (large["y"] - 10) / 8) ** (1 / power))
    model = fit(data, "income ~ x + z", transform="box_cox")
    assert model.transform.power == pytest.approx(power, abs=0.12)
    rich = fit(data.eval("income = income * 1e8"), "income ~ x + z", transform="box_cox")
    assert rich.transform.power == pytest.approx(model.transform.power, abs=1e-4)
    back = rich.transform.inverse(rich.sample.y.astype(np.float32))
    np.testing.assert_allclose(back, data["income"] * 1e8, rtol=1e-4)


def test_log_shift_is_recovered_in_any_currency(large):
    data = large.assign(income=1000 * np.exp(large["y"] / 3 - 3) - 500)
    assert data["income"].min() < 0
    model = fit(data, "income ~ x + z", transform="log_shift")
    assert model.transform.shift == pytest.approx(500, abs=54)  # 3 sd over repeated samples
    assert abs(model.summary.statistics["household_skewness"]) < 0.1
    small = fit(data.eval("income = income / 1e6"), "income ~ x + z", transform="log_shift")
    assert small.transform.shift * 1e6 == pytest.approx(model.transform.shift, rel=1e-4)


def test_a_shift_at_the_end_of_its_range_is_reported(large):
    zeros = large.assign(y=np.exp(large["y"]).where(large.index % 5 > 0, 0))
    with pytest.warns(sae.SaekitWarning, match="share the lowest value"):
        fit(zeros, transform="log_shift")
    with pytest.warns(sae.SaekitWarning, match="needs no log"):
        fit(large.eval("y = 1000 - y ** 2"), transform="log_shift")


def test_power_zero_is_the_log():
    data = households()
    model = fit(data, transform="box_cox", power=0)
    assert model.transform == fit(data, transform="log").transform
    assert model.transform.describe() == "log"


@pytest.mark.parametrize("power", [-1.0, -0.01, 0.01, 0.5, 2.0])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_box_cox_turns_any_value_back_into_finite_welfare(power, dtype):
    transform = Transform("box_cox", 5.0, power)
    y = np.array([-1e30, -1e3, -1 / power, 0, 0.3, 1e3, 1e30], dtype=dtype)
    welfare = transform.inverse(np.sort(y))
    assert welfare.dtype == dtype and np.isfinite(welfare).all()
    assert (np.diff(welfare) >= 0).all() and welfare.min() >= -5
    assert transform.inverse(transform.forward([7.0])) == pytest.approx([7.0])
