"""Fay-Herriot with BYM2 effects, and averaging over the parameters of a spatial model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import saekit as sae
from saekit.data.neighbours import neighbour_matrix
from saekit.methods.area_level.spatial import bym2_structure


@pytest.fixture(scope="module")
def fit(case):
    def run(areas=None, **options):
        options = {"spatial": "bym2", "neighbours": case("fh_bym2/neighbours")} | options
        areas = case("fh_bym2/areas") if areas is None else areas
        return sae.fay_herriot("y ~ x", areas, area="area", variance="psi", **options)

    return run


@pytest.mark.parametrize("method", [None, "reml"])
def test_metafor(case, fit, method):
    result, expected = fit(method=method), case("fh_bym2/expected")
    model = result.model
    found = [*model.coefficients["estimate"], model.variances["area"], model.statistics["phi"]]
    assert_allclose(found, case("fh_bym2/expected_fit")["value"], rtol=1e-4)
    assert_allclose(result.table["estimate"], expected["eblup"], atol=1e-5)
    assert_allclose(result.details["areas"][["g1", "g2"]], expected[["g1", "g2"]], rtol=1e-4)


def test_each_part_of_the_map_is_scaled_by_itself():
    pairs = np.array([[0, 1], [1, 2], [2, 3], [4, 5]]).T  # listed one way; area 6 is an island
    structure = bym2_structure(sparse.csr_array((np.ones(4), tuple(pairs)), shape=(7, 7)))
    chain = np.linalg.pinv([[1, -1, 0, 0], [-1, 2, -1, 0], [0, -1, 2, -1], [0, 0, -1, 1]])
    assert_allclose(structure[:4, :4], chain / np.prod(np.diag(chain)) ** 0.25)
    assert_allclose(structure[4:, 4:], [[1, -1, 0], [-1, 1, 0], [0, 0, 1]], atol=1e-12)
    assert not structure[:4, 4:].any()


@pytest.mark.parametrize("spatial", ["bym2", "sar"])
def test_the_posterior_against_a_fine_dense_grid(case, fit, spatial):
    areas = case("fh_bym2/areas")
    options = {"neighbours": case("fh_bym2/neighbours"), "standardise": spatial == "sar"}
    links = neighbour_matrix(areas["area"].astype(str).to_numpy(), area="area", **options)
    used, eye = areas["y"].notna().to_numpy(), np.eye(len(areas))
    x, y = np.column_stack([np.ones(len(areas)), areas["x"]]), areas["y"][used].to_numpy()
    strengths = (np.arange(30) + 0.5) / 30
    if spatial == "bym2":
        structure = bym2_structure(links)
        shapes = [(1 - phi) * eye + phi * structure for phi in strengths]
    else:
        roots = [eye - rho * links.toarray() for rho in 0.99 * (2 * strengths - 1)]
        shapes = [np.linalg.inv(root.T @ root) for root in roots]
    moments = 0
    for shape in shapes:
        for s2 in np.geomspace(0.02, 5, 30):
            g = s2 * shape
            w = np.linalg.inv(g[used][:, used] + np.diag(areas["psi"][used]))
            q = np.linalg.inv(x[used].T @ w @ x[used])
            beta, gain = q @ x[used].T @ w @ y, g[:, used] @ w
            residuals, left = y - x[used] @ beta, x - gain @ x[used]
            density = s2 * np.sqrt(np.linalg.det(w) * np.linalg.det(q))
            density *= np.exp(-residuals @ w @ residuals / 2)
            mean, variance = x @ beta + gain @ residuals, g - gain @ g[used] + left @ q @ left.T
            moments += density * np.array([mean**0, mean, np.diag(variance) + mean**2])
    mean, square = moments[1:] / moments[0]
    bayes, default = fit(spatial=spatial, method="hb").table, fit(spatial=spatial).table
    assert_allclose(bayes["estimate"], mean, atol=0.01)
    assert_allclose(bayes["se"] ** 2, square - mean**2, rtol=0.01)
    expected = square - 2 * mean * default["estimate"] + default["estimate"] ** 2
    assert_allclose(default["se"] ** 2, expected, rtol=0.02)


def test_no_area_variance_still_gives_errors_that_allow_for_one(case, fit):
    areas = case("fh_bym2/areas").assign(y=lambda a: a["x"].where(a["y"].notna()), people=1)
    default = fit(areas, population="people", n_bootstrap=3)
    assert default.model.variances["area"] == 0 and (default.table["se"] > 0).all()
    unsampled = areas["y"].isna()
    assert (fit(areas).table["se"] > fit(areas, method="reml").table["se"])[unsampled].all()
