"""Terms of the Fay-Herriot MSE and fit, derived again with dense matrices and differences."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import saekit as sae

COUNT = 30
RING = {i: [(i - 1) % COUNT, (i + 1) % COUNT, (i + 7) % COUNT] for i in range(COUNT)}
PROXIMITY = sum(np.roll(np.eye(COUNT), step, axis=1) for step in (-1, 1, 7)) / 3


def effects_covariance(s2, rho):
    spread = np.linalg.inv(np.eye(COUNT) - rho * PROXIMITY)
    return s2 * spread @ spread.T


@pytest.fixture(scope="module")
def on_a_ring(draw_areas):
    areas = draw_areas(3, COUNT, s2=0)
    rng = np.random.default_rng(4)
    areas["y"] += rng.multivariate_normal(np.zeros(COUNT), effects_covariance(2, 0.7))
    return areas


def spatial(areas, method="reml"):
    options = {"area": "area", "variance": "psi", "spatial": True, "neighbours": RING}
    return sae.fay_herriot("y ~ x", areas, method=method, **options)


def dense(areas):
    used = areas["y"].notna().to_numpy()
    x = np.column_stack([np.ones(COUNT), areas["x"]])
    return used, x, areas["y"].to_numpy()[used], np.diag(areas["psi"][used])


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_spatial_fit_maximises_its_own_likelihood(on_a_ring, method):
    used, x, y, sampling = dense(on_a_ring)

    def deviance(parameters):
        total = effects_covariance(*parameters)[used][:, used] + sampling
        w = np.linalg.inv(total)
        gram = x[used].T @ w @ x[used]
        residuals = y - x[used] @ np.linalg.solve(gram, x[used].T @ w @ y)
        restriction = np.linalg.slogdet(gram)[1] * (method == "reml")
        return np.linalg.slogdet(total)[1] + restriction + residuals @ w @ residuals

    best = optimize.minimize(deviance, [1, 0.3], method="Nelder-Mead", tol=1e-8).x
    model = spatial(on_a_ring, method).model
    assert_allclose([model.variances["area"], model.statistics["rho"]], best, rtol=1e-4)


def test_spatial_mse_is_the_second_order_expansion(on_a_ring):
    used, x, _, sampling = dense(on_a_ring)
    result = spatial(on_a_ring)
    at = np.array([result.model.variances["area"], result.model.statistics["rho"]])

    def total(point):
        return effects_covariance(*point)[used][:, used] + sampling

    def gain(point):
        return effects_covariance(*point)[:, used] @ np.linalg.inv(total(point))

    def g1(point):
        return np.diag(effects_covariance(*point) - gain(point) @ effects_covariance(*point)[used])

    def derivative(function, j, step=1e-4):
        move = step * np.eye(2)[j]
        return lambda point: (function(point + move) - function(point - move)) / (2 * step)

    w = np.linalg.inv(total(at))
    q = np.linalg.inv(x[used].T @ w @ x[used])
    p = w - w @ x[used] @ q @ x[used].T @ w
    slopes = [p @ derivative(total, j)(at) for j in range(2)]
    doubt = np.linalg.inv([[np.trace(a @ b) / 2 for a in slopes] for b in slopes])
    unexplained = x - gain(at) @ x[used]
    g2, g3, bias = np.diag(unexplained @ q @ unexplained.T), 0, 0
    for j, k in np.ndindex(2, 2):
        moved = derivative(gain, j)(at) @ total(at) @ derivative(gain, k)(at).T
        g3 += doubt[j, k] * np.diag(moved)
        bias += doubt[j, k] * derivative(derivative(g1, j), k)(at) / 2
    assert np.mean(g3 / g1(at)) > 0.02 and at[1] > 0.3  # large enough for a loss to show
    assert_allclose(result.table["se"] ** 2, g1(at) - bias + g2 + g3, rtol=1e-3)


@pytest.mark.parametrize("method", ["adjusted", "adjusted_ml", "ml"])
def test_the_bias_term_undoes_the_shift_in_the_area_variance(method):
    """With equal sampling variances REML is exactly unbiased, so any shift from it is bias."""
    rng = np.random.default_rng(0)
    areas = pd.DataFrame({"area": range(401), "y": np.r_[rng.normal(9, 2, 400), np.nan], "psi": 1})
    reml, other = (
        sae.fay_herriot("y ~ 1", areas, area="area", variance="psi", method=name, n_simulations=0)
        for name in ("reml", method)
    )
    shift = other.model.variances["area"] - reml.model.variances["area"]
    left = (other.table["se"] ** 2 - reml.table["se"] ** 2).iloc[-1]
    assert abs(shift) > 0.005
    assert abs(left) < 0.03 * abs(shift)
