"""Fay-Herriot against R's sae, emdi and metafor, published tables and direct calculation."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import saekit as sae
from saekit.methods.area_level.model import fit_fay_herriot, predict_fay_herriot
from saekit.methods.area_level.transforms import slud_maiti

# s2, beta and the EBLUPs are metafor's; the MSEs follow Rao and Molina (2015, chapter 6).
WORKED = {
    "prasad_rao": [40.32738, 9.36920, 4.60280, 12.17795, 4.04398, 41.93314, 19.80448, 71.73375],
    "fh": [41.23143, 9.37033, 4.60511, 12.17470, 4.02767, 41.98066, 19.71945, 72.99297],
    "ml": [28.50620, 9.34872, 4.56291, 12.23523, 4.20699, 41.13419, 19.91116, 62.23023],
    "reml": [41.75893, 9.37097, 4.60642, 12.17285, 4.02487, 42.00771, 19.76342, 74.04896],
}


@pytest.mark.parametrize("method", WORKED)
def test_worked_example(eight, method):
    result = sae.fay_herriot("y ~ t", eight, area="area", variance="psi", method=method)
    estimate, mse = result.table["estimate"], result.table["se"] ** 2
    found = [result.model.variances["area"], *result.model.coefficients["estimate"]]
    found += [estimate[0], mse[0], estimate[5], mse[5], mse[8]]
    assert_allclose(found, WORKED[method], atol=6e-6)


def test_rivest_vandal_term(eight):
    result = sae.fay_herriot(
        "y ~ t", eight, area="area", variance="psi", df="df", method="prasad_rao"
    )
    assert_allclose(result.details["areas"]["g4"][[0, 5, 8]], [0.0597494, 0.7291625, 0], rtol=1e-6)
    assert_allclose(result.table["se"][[0, 5]] ** 2, [4.163476, 21.262810], rtol=1e-6)


@pytest.mark.parametrize("method", ["REML", "ML", "FH"])
def test_milk(peers, method):
    result = sae.fay_herriot(
        "y ~ major2 + major3 + major4",
        peers("fh_milk/areas.csv"),
        area="area",
        se="sd",
        method=method.lower(),
    )
    expected = peers("fh_milk/expected.csv").query("method == @method")
    assert_allclose(result.table["estimate"], expected["eblup"], rtol=1e-6)
    assert_allclose(result.table["se"] ** 2, expected["mse"], rtol=1e-6)
    model = result.model
    found = [*model.coefficients["estimate"], *model.coefficients["se"], model.variances["area"]]
    found += [model.statistics[name] for name in ("loglik", "aic", "bic")]
    fit = peers("fh_milk/expected_fit.csv").query("method == @method")
    assert_allclose(found, fit["value"], rtol=1e-6)


@pytest.mark.parametrize("method", ["REML", "ML"])
def test_grapes(peers, method):
    result = sae.fay_herriot(
        "grapehect ~ 0 + surface + workdays",
        peers("sfh_grapes/areas.csv"),
        area="area",
        variance="vardir",
        method=method.lower(),
        spatial=True,
        neighbours=peers("sfh_grapes/proximity.csv"),
    )
    expected = peers("sfh_grapes/expected.csv").query("method == @method")
    assert_allclose(result.table["estimate"], expected["eblup"], rtol=1e-5)
    assert_allclose(result.table["se"] ** 2, expected["mse"], rtol=1e-5)
    model = result.model
    found = [*model.coefficients["estimate"], *model.coefficients["se"], model.variances["area"]]
    found += [model.statistics["rho"], model.statistics["loglik"]]
    fit = peers("sfh_grapes/expected_fit.csv").query("method == @method")
    assert_allclose(found, fit["value"], rtol=1e-5)


def austria(peers, model, sample, response, **options):
    areas = peers("fh_eusilca/areas.csv")
    if sample == "held_out":
        areas[response] = areas[response].where(areas["held_out"] == 0)
    result = sae.fay_herriot(f"{response} ~ cash + self_empl", areas, area="district", **options)
    chosen = "model == @model and sample == @sample"
    fit = peers("fh_eusilca/expected_fit.csv").query(chosen).set_index("parameter")["value"]
    assert result.model.variances["area"] == pytest.approx(fit["sigma2_u"], rel=1e-5)
    assert_allclose(result.model.coefficients["estimate"], fit.filter(like="beta:"), rtol=1e-5)
    expected = peers("fh_eusilca/expected.csv").query(chosen).set_index("district")
    return result.select().loc[expected.index], expected


@pytest.mark.parametrize("sample", ["all", "held_out"])
@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("reml", {"method": "reml"}),
        ("ml", {"method": "ml"}),
        ("amrl", {"method": "adjusted"}),
        ("ampl", {"method": "adjusted_ml"}),
        ("log_crude", {"transform": "log", "method": "reml"}),
    ],
)
def test_austrian_incomes(peers, model, options, sample):
    ours, theirs = austria(peers, model, sample, "mean", variance="var_mean", **options)
    assert_allclose(ours["estimate"], theirs["estimate"], rtol=1e-5)
    # Under ML, emdi adds the bias of the area variance in unsampled areas instead of removing it.
    comparable = theirs["mse"].notna() & ((model != "ml") | (theirs["out_of_sample"] == 0))
    assert_allclose(ours["se"][comparable] ** 2, theirs["mse"][comparable], rtol=1e-5)


@pytest.mark.parametrize("sample", ["all", "held_out"])
def test_slud_maiti_estimates(peers, sample):
    options = {"method": "ml", "transform": "log", "back_transform": "slud_maiti"}
    ours, theirs = austria(peers, "log_sm", sample, "mean", variance="var_mean", **options)
    known = theirs["estimate"].notna()
    assert_allclose(ours["estimate"][known], theirs["estimate"][known], rtol=1e-5)
    assert_allclose(ours["se"][known] ** 2, theirs["mse"][known], rtol=0.045)


def test_emdi_differs_from_slud_maiti_only_by_doubling_the_bias_of_ml(peers):
    areas = peers("fh_eusilca/areas.csv")
    y, psi = np.log(areas["mean"].to_numpy()), (areas["var_mean"] / areas["mean"] ** 2).to_numpy()
    x = np.column_stack([np.ones(len(y)), areas["cash"], areas["self_empl"]])
    fit = fit_fay_herriot(y, psi, x, "ml")
    doubled = replace(fit, s2_bias=2 * fit.s2_bias)
    mse = slud_maiti(predict_fay_herriot(fit, y, psi, x), doubled, y, psi, x).mse
    theirs = peers("fh_eusilca/expected.csv").query("model == 'log_sm' and sample == 'all'")
    assert_allclose(mse, theirs["mse"], rtol=1e-5)


def test_slud_maiti_reduces_to_the_linear_mse_when_errors_are_small(draw_areas):
    areas = draw_areas(0).assign(y=lambda a: a["y"] + 1e5)
    options = {"area": "area", "variance": "psi", "method": "ml"}
    linear = sae.fay_herriot("y ~ x", areas, **options)
    logs = sae.fay_herriot("y ~ x", areas, transform="log", back_transform="slud_maiti", **options)
    assert_allclose(logs.table["se"], linear.table["se"], rtol=1e-3)


@pytest.mark.parametrize("sample", ["all", "held_out"])
def test_austrian_rates(peers, sample):
    options = {"transform": "arcsine", "n_effective": "n_eff"}
    ours, theirs = austria(peers, "arcsin_bc", sample, "mtmed", **options)
    sampled = theirs["out_of_sample"] == 0
    assert_allclose(ours["estimate"][sampled], theirs["closed_form"][sampled], rtol=1e-5)
    if sample == "held_out":  # emdi leaves unsampled areas uncorrected; their variance is s2
        mean = (1 - np.cos(2 * theirs["model_scale"]) * np.exp(-2 * 0.0025346283)) / 2
        assert_allclose(ours["estimate"][~sampled], mean[~sampled], rtol=1e-5)
    ours, theirs = austria(
        peers, "arcsin_naive", sample, "mtmed", back_transform="naive", **options
    )
    assert_allclose(ours["estimate"], theirs["estimate"], rtol=1e-5)


def test_austrian_bootstrap(peers):
    options = {"transform": "arcsine", "n_effective": "n_eff", "back_transform": "naive"}
    options["method"] = "reml"
    ours, theirs = austria(peers, "arcsin_naive", "held_out", "mtmed", n_bootstrap=500, **options)
    allowed = 5 * theirs["mse_mc_se"] * np.sqrt(1 + 1000 / 500)
    # Beyond a rate of 1, emdi's bootstrap folds the estimates back, unlike its own predictor.
    inside = theirs["model_scale"] < np.pi / 2
    assert (abs(ours["se"] ** 2 - theirs["mse"]) <= allowed)[inside].all()


def test_hierarchical_bayes_against_adaptive_quadrature(eight):
    y, psi = eight["y"].to_numpy()[:8], eight["psi"].to_numpy()[:8]
    x = np.column_stack([np.ones(9), eight["t"]])

    def moments(log_s2):
        s2 = np.exp(log_s2)
        precision = np.diag(1 / (s2 + psi))
        q = np.linalg.inv(x[:8].T @ precision @ x[:8])
        fitted = x @ q @ x[:8].T @ precision @ y
        residuals, gamma = y - fitted[:8], np.r_[s2 / (s2 + psi), 0]
        density = s2 * np.sqrt(np.linalg.det(precision) * np.linalg.det(q))
        density *= 1e9 * np.exp(-residuals @ precision @ residuals / 2)
        mean = fitted + gamma * np.r_[residuals, 0]
        variance = s2 * (1 - gamma) + (1 - gamma) ** 2 * np.diag(x @ q @ x.T)
        return density * np.array([np.ones(9), mean, variance + mean**2])

    mass, first, second = integrate.quad_vec(moments, -20, 30, epsrel=1e-10)[0]
    table = sae.fay_herriot("y ~ t", eight, area="area", variance="psi", method="hb").table
    assert_allclose(table["estimate"], first / mass, rtol=1e-6)
    assert_allclose(table["se"] ** 2, second / mass - (first / mass) ** 2, rtol=1e-5)
