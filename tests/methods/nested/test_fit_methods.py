"""Each fitting method against worked examples, full matrices and its identities."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from methods.nested.nested_cases import dense_covariance, dummies, fit, households, parameters
from scipy.optimize import minimize

import saekit as sae
from saekit.methods.nested.components import _Deviance, moments
from saekit.methods.nested.effects import predict_effects, residual_pools
from saekit.methods.nested.fit import METHOD_NAMES
from saekit.methods.nested.sample import Components

# Worked out independently from the formulas of Isidro (2010), chapter 2.
EXAMPLE = pd.DataFrame(
    {
        "area": [1, 1, 1, 2, 2, 3, 3, 3, 3, 4, 4, 4],
        "x": [1, 2, 4, 0, 3, 1, 2, 3, 5, 2, 4, 6],
        "y": [2.1, 2.2, 3.5, 0.4, 1.9, 1.9, 2.0, 2.9, 3.4, 1.3, 2.6, 2.9],
        "w": [10, 20, 10, 30, 15, 5, 10, 10, 20, 25, 10, 15],
    }
)


def example(cluster=None, **options):
    return fit(EXAMPLE, "y ~ x", weight="w", cluster=cluster, **options)


@pytest.mark.parametrize("cluster", [None, "area"])
@pytest.mark.parametrize(
    ("method", "variances", "beta", "se"),
    [
        ("ell", [0.299274, 0.003010], [-12.413632, 0.434706], [1.731156, 0.011443]),
        ("pseudo_eblup", [0.296305, 0.062103], [0.824999, 0.446159], [0.325686, 0.051185]),
        ("iwee", [0.217247, 0.049720], [0.824646, 0.446496], [0.282167, 0.045766]),
        ("survey_regression", [0.299274, 0.003010], [0.827648, 0.468135], [0.344417, 0.089463]),
    ],
)
def test_worked_example(cluster, method, variances, beta, se):
    model = example(cluster, method=method)
    assert list(model.variances.values()) == pytest.approx(variances, abs=1e-6)
    np.testing.assert_allclose(model.coefficients.T, [beta, se], atol=1e-6)


def test_worked_example_of_ell_with_given_components():
    fitter = example(method="ell").fitter
    back, ols = fitter.nesting.back, fitter.nesting.ols(EXAMPLE["y"].to_numpy())
    values, covariance = fitter.regression.ell(ols, Components(0.0, 0.3, 0.06))
    assert back @ values == pytest.approx([0.168512, 0.438582], abs=1e-6)
    se = np.sqrt(np.diag(back @ covariance @ back.T))
    assert se == pytest.approx([0.531369, 0.050613], abs=1e-6)


def test_worked_example_of_the_alpha_model():
    model = example(method="ell", variance_model="alpha")
    alpha = model.fit.variance_model
    assert [alpha.bound, alpha.residual_variance] == pytest.approx([0.116667, 3.995027], abs=1e-6)
    found = alpha.variances(None, model.sample.z)[:3]
    assert found == pytest.approx([0.015666, 0.028554, 0.056369], abs=1e-6)


def dense_loglik(model, variances, restricted):
    names = ("area_variance", "cluster_variance", "household_variance")
    v = dense_covariance(model, replace(model.fit, **dict(zip(names, variances, strict=True))))
    x, y, inverse = model.sample.x, model.sample.y, np.linalg.inv(v)
    gram = x.T @ inverse @ x
    residuals = y - x @ np.linalg.solve(gram, x.T @ inverse @ y)
    total = np.linalg.slogdet(v)[1] + residuals @ inverse @ residuals + len(y) * np.log(2 * np.pi)
    return -(total + restricted * (np.linalg.slogdet(gram)[1] - len(gram) * np.log(2 * np.pi))) / 2


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize(
    "variances", [(0.3, 0.2, 1), (0, 0.3, 1), (0.3, 0, 1), (0, 0, 1), (90, 9, 1)]
)
def test_the_likelihood_is_at_its_maximum(method, variances):
    model = fit(households(3, areas=8, variances=variances), method=method)
    restricted = method == "reml"
    assert model.converged
    assert model.fit.loglik == pytest.approx(dense_loglik(model, model.fit.components, restricted))
    rival = minimize(
        lambda values: -dense_loglik(model, values, restricted),
        np.array(variances) + 0.1,
        bounds=[(0, None), (0, None), (0.01, None)],
    )
    assert model.fit.loglik >= -rival.fun - 1e-8


@pytest.mark.parametrize("restricted", [True, False])
def test_derivatives_of_the_deviance(restricted):
    model = fit(households())
    nesting = model.fitter.nesting
    deviance, at = _Deviance(nesting, nesting.ols(model.sample.y), restricted), np.array([0.2, 0.5])
    gradient, hessian = deviance.derivatives(deviance.at(at))
    for i, step in enumerate(1e-5 * np.eye(2)):
        up, down = deviance.at(at + step), deviance.at(at - step)
        assert gradient[i] == pytest.approx((up.deviance - down.deviance) / 2e-5, rel=1e-6)
        change = deviance.derivatives(up)[0] - deviance.derivatives(down)[0]
        assert hessian[i] == pytest.approx(change / 2e-5, rel=1e-6)


@pytest.mark.parametrize("variance_model", ["constant", "alpha"])
@pytest.mark.parametrize("effects", ["area", "cluster", "area_cluster"])
def test_unweighted_fit_is_gls_and_normal_conditioning(effects, variance_model):
    model = fit(households(1), effects=effects, variance_model=variance_model)
    sample, found = model.sample, model.fit
    inverse = np.linalg.inv(dense_covariance(model))
    covariance = np.linalg.inv(sample.x.T @ inverse @ sample.x)
    np.testing.assert_allclose(found.beta_cov, covariance, rtol=1e-9)
    np.testing.assert_allclose(found.beta, covariance @ sample.x.T @ inverse @ sample.y, rtol=1e-10)

    predicted, solved = predict_effects(sample, found), inverse @ (sample.y - sample.x @ found.beta)
    areas = found.area_variance * dummies(sample.area)
    np.testing.assert_allclose(predicted.area_mean, solved @ areas, atol=1e-12)
    conditional = found.area_variance - np.diag(areas.T @ inverse @ areas)
    np.testing.assert_allclose(predicted.area_variance, conditional, atol=1e-12)
    clusters = found.cluster_variance * solved @ dummies(sample.cluster)
    np.testing.assert_allclose(predicted.cluster_mean(sample.cluster_area), clusters, atol=1e-12)


@pytest.mark.parametrize("variance_model", ["constant", "alpha"])
@pytest.mark.parametrize("effects", ["area", "cluster", "area_cluster"])
def test_weighted_beta_solves_its_equation_with_the_sandwich_covariance(effects, variance_model):
    model = fit(households(1), weight="weight", effects=effects, variance_model=variance_model)
    sample, found = model.sample, model.fit
    zero = replace(found, beta=0 * found.beta)

    def unexplained(residuals):
        predicted = predict_effects(sample, zero, residuals)
        clusters = predicted.cluster_mean(sample.cluster_area)
        return residuals - predicted.area_mean[sample.area] - clusters[sample.cluster]

    precision = sample.weights / found.household_variances(sample.y, sample.z)
    k = (sample.x.T * precision) @ np.column_stack([unexplained(e) for e in np.eye(len(sample.y))])
    linear = np.linalg.solve(k @ sample.x, k)
    np.testing.assert_allclose(found.beta, linear @ sample.y, rtol=1e-10)
    np.testing.assert_allclose(
        found.beta_cov, linear @ dense_covariance(model) @ linear.T, rtol=1e-9
    )


def test_ell_is_its_matrix_formula_under_the_alpha_model():
    model = fit(households(1), weight="weight", method="ell", variance_model="alpha")
    x, v = model.sample.x, dense_covariance(model)
    k = (x.T * model.sample.weights) @ np.linalg.inv(v)
    linear = np.linalg.solve(k @ x, k)
    np.testing.assert_allclose(model.fit.beta, linear @ model.sample.y, rtol=1e-9)
    np.testing.assert_allclose(model.fit.beta_cov, linear @ v @ linear.T, rtol=1e-8)


def test_povmap_covariance_is_the_untransposed_sandwich_made_symmetric():
    options = {"weight": "weight", "method": "ell"}
    usual, povmap = (
        fit(households(1), **options),
        fit(households(1), **options, povmap_covariance=True),
    )
    x, v = usual.sample.x, dense_covariance(usual)
    k = (x.T * usual.sample.weights) @ np.linalg.inv(v)
    d = np.linalg.inv(k @ x)
    sandwich = d @ k @ v @ k.T @ d
    np.testing.assert_allclose(povmap.fit.beta_cov, (sandwich + sandwich.T) / 2, rtol=1e-8)
    np.testing.assert_array_equal(povmap.fit.beta, usual.fit.beta)
    assert not np.allclose(povmap.fit.beta_cov, usual.fit.beta_cov, rtol=1e-3, atol=0)
    assert povmap.options == usual.options | {"povmap_covariance": True}
    assert any("PovMap" in text for text in povmap.notes)
    with pytest.raises(sae.SaekitError, match="method='ell' only"):
        fit(households(1), povmap_covariance=True)


def test_ell_is_pseudo_eblup_when_weights_are_constant_in_clusters():
    data = households(2)
    data["weight"] = data.groupby("cluster")["weight"].transform("first")
    fitter = fit(data, weight="weight", method="ell").fitter
    arguments = fitter.nesting.ols(data["y"].to_numpy()), Components(0.0, 0.4, 1.1)
    pairs = zip(fitter.regression.ell(*arguments), fitter.regression.gls(*arguments), strict=True)
    for ell, pseudo in pairs:
        np.testing.assert_allclose(ell, pseudo, rtol=1e-9)


def test_survey_regression_is_statsmodels_with_clustered_errors():
    import statsmodels.api as sm

    model = fit(households(2), weight="weight", method="survey_regression")
    sample, count = model.sample, len(model.sample.cluster_area)
    options = {"groups": sample.cluster, "use_correction": False}
    peer = sm.WLS(sample.y, sample.x, sample.weights).fit(cov_type="cluster", cov_kwds=options)
    np.testing.assert_allclose(model.fit.beta, peer.params)
    np.testing.assert_allclose(model.fit.beta_cov, peer.cov_params() * count / (count - 1))


def test_survey_regression_follows_the_strata():
    data = households(2).eval("stratum = area % 3")
    survey = sae.Survey(data, weight="weight", strata="stratum", cluster="cluster")
    model = sae.nested_error("y ~ x", survey, area="area", method="survey_regression")
    x, w = model.sample.x, model.sample.weights
    scores = pd.DataFrame(x * (w * (model.sample.y - x @ model.fit.beta))[:, None])
    totals = scores.groupby([data["stratum"], data["cluster"]]).sum()
    meat = sum(len(part) * part.cov().to_numpy() for _, part in totals.groupby("stratum"))
    bread = np.linalg.inv((x.T * w) @ x)
    np.testing.assert_allclose(model.fit.beta_cov, bread @ meat @ bread)


def test_iwee_with_equal_weights_is_near_ml():
    data = households(4, areas=150, clusters=(1, 1), rows=(8, 14))
    iwee, ml = (fit(data, cluster=None, method=method) for method in ("iwee", "ml"))
    np.testing.assert_allclose(iwee.fit.components, ml.fit.components, rtol=0.005)


def test_henderson_is_its_matrix_formula():
    model = fit(households(1), method="henderson")
    x, y = model.sample.x, model.sample.y
    areas, clusters = dummies(model.sample.area), dummies(model.sample.cluster)
    system, squares = [], []
    for columns in (x, np.c_[x, areas], np.c_[x, clusters]):
        m = np.eye(len(y)) - columns @ np.linalg.pinv(columns, rcond=1e-10)
        system.append(
            [np.trace(areas.T @ m @ areas), np.trace(clusters.T @ m @ clusters), m.trace()]
        )
        squares.append(y @ m @ y)
    assert model.fit.components.min() > 0
    np.testing.assert_allclose(model.fit.components, np.linalg.solve(system, squares))


@pytest.mark.parametrize("heteroskedastic", [False, True])
def test_two_level_moments_are_three_level_ones_combined(heteroskedastic):
    data = households(1, areas=30, rows=(1, 7))
    found = {}
    for effects in ("cluster", "area_cluster"):
        nesting = fit(data, effects=effects).fitter.nesting
        residuals = nesting.ols(data["y"].to_numpy()).residuals
        found[effects] = moments(nesting, residuals, heteroskedastic=heteroskedastic)
    n = len(data)
    n2, n3 = ((data[level].value_counts() ** 2).sum() / n for level in ("cluster", "area"))
    three = found["area_cluster"]
    assert min(three.outer, three.inner) > 0
    assert found["cluster"].inner == pytest.approx(three.inner + three.outer * (n - n3) / (n - n2))


@pytest.mark.parametrize("method", ["moments", "henderson", "reml"])
def test_balanced_data_give_the_nested_analysis_of_variance(method):
    data = households(5, areas=20, clusters=(3, 3), rows=(5, 5))
    y = data["y"].to_numpy().reshape(20, 3, 5)
    within, clusters = y.var(axis=2, ddof=1).mean(), y.mean(axis=2).var(axis=1, ddof=1).mean()
    expected = [y.mean(axis=(1, 2)).var(ddof=1) - clusters / 3, clusters - within / 5, within]
    np.testing.assert_allclose(
        fit(data, "y ~ 1", method=method).fit.components, expected, rtol=1e-7
    )


@pytest.mark.parametrize("method", METHOD_NAMES)
def test_each_method_recovers_the_truth_and_its_own_sampling_variance(method):
    data = households(6, areas=120, clusters=(1, 1), rows=(6, 12))
    model = fit(data, weight="weight", cluster=None, method=method)
    sample, rng, fits = model.sample, np.random.default_rng(1), []
    for _ in range(150):
        noise = rng.normal(0, 0.05**0.5, 120)[sample.area] + rng.normal(0, 0.18**0.5, len(data))
        fits.append(model.refit(sample.x @ [1, 2, 3] + noise))
    mean = np.mean([found.components for found in fits], axis=0)
    np.testing.assert_allclose(mean, [0.05, 0, 0.18], rtol=0.07)
    betas = np.array([found.beta for found in fits])
    np.testing.assert_allclose(betas.mean(axis=0), [1, 2, 3], atol=0.01)
    claimed = np.mean([np.diag(found.beta_cov) for found in fits], axis=0)
    np.testing.assert_allclose(claimed / betas.var(axis=0), 1, atol=0.35)


@given(
    seed=st.integers(0, 10_000),
    method=st.sampled_from(list(METHOD_NAMES)),
    variance_model=st.sampled_from(["constant", "alpha", "stratified", "kernel"]),
    unit=st.sampled_from([1e-6, 1e7]),
)
def test_row_order_and_units_change_nothing(seed, method, variance_model, unit):
    data = households(seed, areas=15)
    other = data.sample(frac=1, random_state=seed)
    other = other.assign(y=other["y"] * unit, x=other["x"] * 1e9, weight=other["weight"] * 1e-3)
    options = {"weight": "weight", "method": method, "variance_model": variance_model}
    first, second = fit(data, **options), fit(other, **options)
    rescaled = second.coefficients.mul([1, 1e9, 1], axis=0) / unit
    np.testing.assert_allclose(rescaled, first.coefficients, rtol=1e-6)
    np.testing.assert_allclose(second.fit.components / unit**2, first.fit.components, rtol=1e-6)


@pytest.mark.parametrize("variance_model", ["constant", "alpha", "stratified", "kernel"])
@pytest.mark.parametrize("method", ["reml", "moments", "survey_regression"])
def test_refit_is_a_fresh_fit_even_in_threads_and_after_pickling(method, variance_model):
    data = households(7, areas=20)
    options = {"weight": "weight", "method": method, "variance_model": variance_model}
    model = pickle.loads(pickle.dumps(fit(data, **options)))
    expected = parameters(fit(data, "spread ~ x + z", **options).fit)
    with ThreadPoolExecutor(2) as pool:
        for found in pool.map(model.refit, [data["spread"].to_numpy()] * 3):
            np.testing.assert_allclose(parameters(found), expected, rtol=1e-4)


def test_variant_on_some_rows_zeroes_the_columns_they_make_redundant():
    data = households(8, areas=30)
    data["urban"] = data["cluster"] % 2
    options = {"weight": "weight", "variance_formula": "urban + x"}
    model, rows = fit(data, "y ~ urban + x", **options), data["urban"].to_numpy() == 1
    part = model.variant("cluster", rows)
    alone = fit(data[rows], "y ~ x", weight="weight", effects="cluster", variance_formula="x")
    np.testing.assert_allclose(part.coefficients.drop("urban"), alone.coefficients)
    assert part.fit.beta[1] == 0 and not part.fit.beta_cov[1].any()
    assert part.variances == pytest.approx(alone.variances)
    np.testing.assert_array_equal(part.survey.data["y"], part.sample.y)
    assert part.summary.statistics["n"] == rows.sum()
    assert part.fingerprint != model.fingerprint


def test_variant_with_two_effects_of_a_one_effect_method():
    data = households(1)
    variant = fit(data, method="ell").variant("area_cluster")
    assert variant.variances == fit(data, method="moments").variances
    assert "moment estimators" in variant.notes[0]


@pytest.mark.parametrize("source", ["ols", "gls"])
@pytest.mark.parametrize("effects", ["area", "cluster", "area_cluster"])
def test_scaled_pools_have_the_fitted_variances(effects, source):
    model = fit(households(1, rows=(1, 6)), effects=effects, variance_model="alpha")
    pools = residual_pools(model.sample, model.fit, effects, source=source)
    each = (pools.area, pools.cluster, pools.household)
    assert [pool.mean() for pool in each] == pytest.approx([0, 0, 0], abs=1e-12)
    assert [pool.var() for pool in each] == pytest.approx([*model.fit.components[:2], 1])


def test_raw_pools_leave_out_what_has_no_spread():
    data = households(1, rows=(1, 6))
    model = fit(data, "y ~ 1")
    pools = residual_pools(model.sample, model.fit, "area_cluster", scale=False)
    by_cluster, by_area = data.groupby("cluster")["y"], data.groupby("area")
    shared = by_cluster.transform("size") > 1
    within = (data["y"] - by_cluster.transform("mean"))[shared]
    np.testing.assert_allclose(pools.household * model.fit.household_variance**0.5, within)

    several = by_area["cluster"].transform("nunique") > 1
    assert not shared.all() and not several.all()
    np.testing.assert_array_equal(pools.household_cluster >= 0, several[shared])
    own = (by_cluster.transform("mean") - by_area["y"].transform("mean"))[shared & several]
    donors = pools.cluster[pools.household_cluster[pools.household_cluster >= 0]]
    assert np.ptp(donors - own.to_numpy()) < 1e-12
