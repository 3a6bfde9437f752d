"""The normal model with an effect above the area, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from methods.nested.nested_cases import dense_covariance, dummies, fit, households, with_regions

import saekit as sae
from saekit.methods.nested.effects import predict_effects

pytestmark = pytest.mark.filterwarnings("ignore::saekit.SaekitWarning")
DATA = with_regions(households(1, areas=21))


def dense_loglik(model, candidate):
    x, y, covariance = model.sample.x, model.sample.y, dense_covariance(model, candidate)
    inverse, restricted = np.linalg.inv(covariance), model.method == "reml"
    residuals = y - x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ y)
    deviance = np.linalg.slogdet(covariance)[1] + residuals @ inverse @ residuals
    deviance += restricted * np.linalg.slogdet(x.T @ inverse @ x)[1]
    return -(deviance + (len(y) - restricted * x.shape[1]) * np.log(2 * np.pi)) / 2


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("effects", ["area_cluster", "area", "cluster"])
def test_the_fit_maximises_the_dense_likelihood(method, effects):
    model = fit(DATA, broad_area="region", method=method, effects=effects)
    best = dense_loglik(model, model.fit)
    assert model.converged
    assert model.fit.loglik == pytest.approx(best)
    for level, value in model.variances.items():
        name = f"{level.removesuffix('_area')}_variance"
        assert value > 0
        for factor in (0.999, 1.001):
            assert dense_loglik(model, replace(model.fit, **{name: value * factor})) < best


@pytest.mark.parametrize("effects", ["area_cluster", "area", "cluster"])
def test_coefficients_and_effects_are_those_of_generalised_least_squares(effects):
    model = fit(DATA, broad_area="region", effects=effects)
    x, y, found, inverse = (
        model.sample.x,
        model.sample.y,
        model.fit,
        np.linalg.inv(dense_covariance(model)),
    )
    assert found.beta_cov == pytest.approx(np.linalg.inv(x.T @ inverse @ x))
    assert found.beta == pytest.approx(found.beta_cov @ x.T @ inverse @ y)
    effects = predict_effects(model.sample, found)
    broad = found.broad_variance * dummies(DATA["region"])
    area = found.area_variance * dummies(DATA["area"]) + broad[:, model.sample.area_broad]
    for link, prior, mean, variance in [
        (broad, found.broad_variance, effects.broad_mean, effects.broad_variance),
        (
            area,
            found.broad_variance + found.area_variance,
            effects.area_mean,
            effects.area_variance,
        ),
    ]:
        assert mean == pytest.approx(link.T @ inverse @ (y - x @ found.beta))
        assert variance == pytest.approx(prior - (link.T @ inverse @ link).diagonal())


def test_weighted_coefficients_solve_their_equation_and_state_their_covariance():
    model = fit(DATA, broad_area="region", weight="weight")
    sample, found, fitter = model.sample, model.fit, model.fitter
    effects = predict_effects(sample, found)
    located = (
        effects.area_mean[sample.area] + effects.cluster_mean(sample.cluster_area)[sample.cluster]
    )
    assert sample.weights * (
        sample.y - sample.x @ found.beta - located
    ) @ sample.x == pytest.approx(0, abs=1e-7)
    components = fitter.components(*found.components)._replace(broad=found.broad_variance)
    linear = np.array(
        [fitter.fit_with(fitter.nesting.ols(y), components).beta for y in np.eye(len(sample.y))]
    )
    assert found.beta_cov == pytest.approx(linear.T @ dense_covariance(model) @ linear)


def test_a_refit_is_a_fit():
    model = fit(DATA, broad_area="region")
    other = with_regions(DATA, seed=5)
    assert model.refit(other["y"]).beta == pytest.approx(
        fit(other, broad_area="region").fit.beta, rel=1e-5
    )


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA.assign(region=DATA.index % 2), {}, "must hold whole areas"),
        (DATA.assign(region=DATA["area"]), {}, "two or more sampled areas"),
        (DATA.assign(region=1), {}, "cannot be estimated from 1 broad area"),
        (DATA, {"formula": "y ~ x + C(region)"}, "Remove 'region' from the formula"),
        (DATA, {"method": "henderson"}, "With broad_area the method"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(sae.SaekitError, match=message):
        fit(data, broad_area="region", **options)
