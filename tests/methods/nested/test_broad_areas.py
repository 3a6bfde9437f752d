"""The normal model with an effect above the area, against dense algebra."""

from dataclasses import replace

import numpy as np
import pandas as pd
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
        fit(other, broad_area="region").fit.beta, rel=2e-3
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


def area_table():
    """The sampled areas, a new one in a sampled region, and two in a new region."""
    table = DATA.groupby("area", as_index=False)[["region", "x", "z"]].mean()
    more = pd.DataFrame({"area": [50, 51, 52], "region": [2, -1, -1], "x": 0.1, "z": -0.2})
    return pd.concat([table, more], ignore_index=True).assign(people=lambda t: 100 + t["area"])


def test_eblup_is_the_dense_best_predictor_at_every_level():
    model, table = fit(DATA, broad_area="region"), area_table()
    found = sae.eblup(model, table, population="people", levels="region", sampling_fraction=False)
    both = pd.concat([table, DATA])
    areas, regions = dummies(both["area"]), dummies(both["region"])
    prior = (
        model.fit.area_variance * areas @ areas.T + model.fit.broad_variance * regions @ regions.T
    )
    people = table["people"].to_numpy()
    sums = np.vstack([dummies(table["region"]).T * people, people])
    shares = np.vstack([np.eye(len(table)), sums / sums.sum(axis=1, keepdims=True)])
    link = shares @ prior[: len(table), len(table) :]
    weights = link @ np.linalg.inv(dense_covariance(model))
    slope = shares @ model.design.matrix(table, "") - weights @ model.sample.x
    g1 = (shares @ prior[: len(table), : len(table)] @ shares.T - weights @ link.T).diagonal()
    order = pd.MultiIndex.from_arrays(
        [
            ["area"] * len(table) + ["region"] * (len(sums) - 1) + ["national"],
            [
                *map(str, table["area"]),
                *(f"{code:g}" for code in np.unique(table["region"])),
                "national",
            ],
        ]
    )
    parts = (
        found.details["mse"]
        .assign(estimate=found.table["estimate"])
        .set_index(["level", "area"])
        .loc[order]
    )
    assert parts["estimate"].to_numpy() == pytest.approx(
        weights @ model.sample.y + slope @ model.fit.beta
    )
    assert parts["g1"].to_numpy() == pytest.approx(g1)
    assert parts["g2"].to_numpy() == pytest.approx((slope @ model.fit.beta_cov * slope).sum(axis=1))

    options = {"population": "people", "levels": "region", "sampling_fraction": False}
    boot = sae.eblup(model, table, n_bootstrap=150, progress=False, **options)
    assert boot.table["se"].to_numpy() == pytest.approx(found.table["se"].to_numpy(), rel=0.25)


def test_eblup_refuses_other_broad_areas_the_gibbs_sampler_and_one_replicate():
    model, table = fit(DATA, broad_area="region"), area_table()
    with pytest.raises(sae.SaekitError, match=r"another 'region' to 1 area \('0'\)"):
        sae.eblup(model, table.assign(region=table["region"].mask(table["area"] == 0, 3)))
    with pytest.raises(sae.SaekitError, match="no broad-area effect"):
        sae.eblup(model, table, method="hb")
    with pytest.raises(sae.SaekitError, match="n_bootstrap=1 cannot measure an error"):
        sae.eblup(model, table, n_bootstrap=1)
