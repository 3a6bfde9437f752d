"""The EBLUP of area means, its MSE, and hierarchical Bayes."""

import numpy as np
import pandas as pd
import pytest
from methods.nested.nested_cases import dense_covariance, dummies, fit, households

import saekit as sae
from saekit.methods.nested.model import NestedErrorModel

DATA = households(1)


def table_for(data, areas=14):
    """Means for the sampled areas and a few more."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"area": range(areas), "N": rng.integers(50, 90, areas), "K": 6})
    table[["x", "z"]] = rng.normal(0, 0.3, (areas, 2))
    return table.eval("region = area % 3")


MEANS = table_for(DATA)


def corn_model(peers, name, method):
    data = peers("bhf_cornsoybean/survey.csv")
    data = data.drop(index=32) if name == "corn_without_row_33" else data
    formula = ("SoyBeansHec" if name == "soybeans" else "CornHec") + " ~ CornPix + SoyBeansPix"
    model = sae.nested_error(formula, sae.Survey(data), area="area", method=method)
    query = f"model == '{name}' and method == '{method.upper()}'"
    return model, peers("bhf_cornsoybean/expected.csv").query(query), query


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("name", ["corn", "soybeans", "corn_without_row_33"])
def test_sae_corn_and_soybeans(peers, name, method):
    model, expected, query = corn_model(peers, name, method)
    values = peers("bhf_cornsoybean/expected_fit.csv").query(query).set_index("parameter")["value"]
    np.testing.assert_allclose(model.fit.beta, values.filter(like="beta:"), rtol=1e-5)
    np.testing.assert_allclose(model.coefficients["se"], values.filter(like="se:"), rtol=1e-5)
    np.testing.assert_allclose(
        list(model.variances.values()), values.filter(like="sigma"), rtol=1e-5
    )
    np.testing.assert_allclose(model.details["area_effects"]["effect"], expected["u"], atol=1e-4)
    means = peers("bhf_cornsoybean/population.csv")
    for column, fraction in [("eblup", True), ("eblup_no_fpc", False)]:
        found = sae.eblup(model, means, population="N", sampling_fraction=fraction).select()
        np.testing.assert_allclose(found["estimate"], expected[column], rtol=1e-5)


def test_sae_bootstrap(peers):
    model, expected, _ = corn_model(peers, "corn", "reml")
    means = peers("bhf_cornsoybean/population.csv")
    found = sae.eblup(model, means, population="N", n_bootstrap=1500, progress=False)
    error = found.select()["se"].to_numpy() ** 2 - expected["mse_boot"]
    assert (error.abs() <= 5 * expected["mse_boot_mc_se"] * np.sqrt(1 + 3000 / 1500)).all()
    assert found.model.statistics["failed_refits"] == 0


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_analytic_mse_is_prasad_rao_and_datta_lahiri(method):
    model = fit(DATA, cluster=None, method=method)
    (a, _, e), x = model.fit.components, model.sample.x
    n = np.r_[np.bincount(DATA["area"]), 0, 0]
    alpha, gamma = e + n * a, n * a / (e + n * a)
    z = dummies(DATA["area"])
    inverse = np.linalg.inv(dense_covariance(model))
    slopes = [inverse @ z @ z.T, inverse]
    c = np.linalg.inv([[np.trace(p @ q) / 2 for p in slopes] for q in slopes])
    d = np.c_[np.ones(14), MEANS[["x", "z"]]]
    d[:12] -= (gamma[:12] / n[:12])[:, None] * (z.T @ x)
    g3 = n / alpha**3 * (e**2 * c[0, 0] + a**2 * c[1, 1] - 2 * a * e * c[0, 1])
    mse = a * (1 - gamma) + np.diag(d @ model.fit.beta_cov @ d.T) + 2 * g3
    if method == "ml":
        bias = -c @ [np.trace(model.fit.beta_cov @ x.T @ p @ inverse @ x) for p in slopes] / 2
        mse -= bias[0] * (e / alpha) ** 2 + bias[1] * n * (a / alpha) ** 2
    np.testing.assert_allclose(sae.eblup(model, MEANS).table["se"] ** 2, mse, rtol=1e-7)


def test_two_fold_finite_population_is_the_dense_blup():
    population = households(2, areas=8, clusters=(5, 5), rows=(6, 6))
    rng = np.random.default_rng(0)
    drawn = (rng.random(40) < 0.6)[population["cluster"]] & (rng.random(240) < 0.6)
    drawn &= population["area"].to_numpy() > 0
    model = fit(population[drawn])
    means = population.groupby("area", as_index=False)[["x", "z"]].mean().assign(N=30, K=5)
    found = sae.eblup(model, means, population="N", clusters="K")

    (a, c, e), x = model.fit.components, np.c_[np.ones(240), population[["x", "z"]]]
    assert min(a, c) > 0
    areas, clusters = dummies(population["area"]), dummies(population["cluster"])
    v = a * areas @ areas.T + c * clusters @ clusters.T + e * np.eye(240)
    target = np.r_[areas.T / 30, np.ones((1, 240)) / 240]
    gain = target @ v[:, drawn] @ np.linalg.inv(v[np.ix_(drawn, drawn)])
    slope = target @ x - gain @ x[drawn]
    np.testing.assert_allclose(
        found.table["estimate"], slope @ model.fit.beta + gain @ model.sample.y
    )
    parts = found.details["mse"]
    np.testing.assert_allclose(parts["g1"], np.diag((target @ v - gain @ v[drawn]) @ target.T))
    np.testing.assert_allclose(parts["g2"], np.diag(slope @ model.fit.beta_cov @ slope.T))


def test_two_fold_information_is_its_matrix_formula():
    from saekit.methods.nested.component_error import information

    model = fit(DATA)
    inverse = np.linalg.inv(dense_covariance(model))
    slopes = [inverse @ z @ z.T for z in (dummies(DATA["area"]), dummies(DATA["cluster"]))]
    slopes.append(inverse)
    expected = [[np.trace(p @ q) / 2 for p in slopes] for q in slopes]
    np.testing.assert_allclose(information(model.sample, model.fit.components), expected)


@pytest.mark.parametrize("variance_model", ["constant", "alpha"])
def test_weighted_two_fold_analytic_mse_is_near_the_bootstrap(variance_model):
    data = households(3, areas=60, clusters=(2, 4))
    model = fit(data, weight="weight", variance_model=variance_model)
    options = {"population": "N", "clusters": "K", "levels": "region", "progress": False}
    analytic = sae.eblup(model, table_for(data, 66), **options).table
    bootstrap = sae.eblup(model, table_for(data, 66), n_bootstrap=250, **options)
    ratio = (bootstrap.table["se"] / analytic["se"]).groupby(analytic["level"]).mean()
    assert ratio["area"] == pytest.approx(1, abs=0.04)
    assert ratio[["region", "national"]].tolist() == pytest.approx([1, 1], abs=0.13)
    assert bootstrap.replicates.shape == (70, 250)


def test_intervals_cover_the_means_of_real_populations():
    covered = []
    for seed in range(25):
        population = households(seed, areas=40, clusters=(6, 6), rows=(12, 12))
        population["members"] = 1 + population.index % 5
        sampled = (population["cluster"] % 6 < 3) & (population.index % 3 == 0)
        survey = sae.Survey(
            population[sampled & (population["area"] < 34)],
            weight="weight",
            cluster="cluster",
            size="members",
        )
        sums = population[["x", "z", "y"]].assign(N=1).mul(population["members"], axis=0)
        sums = sums.groupby(population["area"]).sum()
        means = sums.div(sums["N"], axis=0).assign(N=sums["N"], K=6).reset_index()
        model = sae.nested_error("y ~ x + z", survey, area="area")
        rows = sae.eblup(model, means, population="N", clusters="K").select().reset_index()
        covered.append(means["y"].between(rows["lower"], rows["upper"]))
    assert 0.93 < np.mean(covered) < 0.97


def test_pseudo_eblup_adds_up_to_the_regression_estimate():
    model = fit(DATA, weight="weight", cluster=None)
    means = MEANS[:12].assign(N=DATA.groupby("area")["weight"].sum())
    found = sae.eblup(model, means, population="N", sampling_fraction=False, indicators="total")
    w, x = DATA["weight"], np.c_[np.ones(12), means[["x", "z"]]]
    expected = w @ DATA["y"] + (means["N"] @ x - w @ model.sample.x) @ model.fit.beta
    assert found.select(level="national")["estimate"].item() == pytest.approx(expected)
    assert set(found.table["method"]) == {"pseudo_eblup"}


def test_unsampled_and_fully_counted_areas():
    model, means = fit(DATA), MEANS.copy()
    means.loc[0, "N"] = (DATA["area"] == 0).sum()
    found = sae.eblup(model, means, population="N", clusters="K", indicators=["mean", "total"])
    rows = found.select("mean")
    assert rows.loc["0", "estimate"] == pytest.approx(DATA.loc[DATA["area"] == 0, "y"].mean())
    assert rows.loc["0", "se"] == 0
    assert rows.loc["13", "n"] == 0
    synthetic = np.r_[1, means.loc[13, ["x", "z"]]] @ model.fit.beta
    assert rows.loc["13", "estimate"] == pytest.approx(synthetic)
    totals = found.select("total")["estimate"]
    assert totals.sum() == pytest.approx(found.select("total", "national")["estimate"].item())


@pytest.mark.parametrize(
    "options", [{}, {"n_bootstrap": 10}, {"method": "pseudo_hb", "n_simulations": 100}]
)
def test_row_order_and_units_change_nothing(options):
    options = {"population": "N", "clusters": "K", "levels": ["region"], **options}
    first = sae.eblup(fit(DATA, weight="weight"), MEANS, **options).table
    other = DATA.sample(frac=1, random_state=0).eval("y = y * 1e6")
    second = sae.eblup(fit(other, weight="weight"), MEANS[::-1], **options).table
    assert list(first["area"]) == list(second["area"])
    columns = ["estimate", "se"]
    np.testing.assert_allclose(second[columns] / 1e6, first[columns], rtol=1e-6)


def test_hierarchical_bayes_is_the_posterior_found_by_integration():
    model = fit(DATA, cluster=None)
    found = sae.eblup(model, MEANS, method="hb", progress=False)
    x, y, z = model.sample.x, model.sample.y, dummies(DATA["area"])
    values, vectors = np.linalg.eigh(z @ z.T)
    x, y, z = vectors.T @ x, vectors.T @ y, vectors.T @ np.c_[z, np.zeros((len(y), 2))]
    means, rate = np.c_[np.ones(14), MEANS[["x", "z"]]], 0.001 * model.fit.household_variance
    logs, moments = [], []
    for a in np.geomspace(1e-4, 30, 50):
        for e in np.geomspace(0.5, 3, 25):
            inverse = 1 / (a * values + e)
            covariance = np.linalg.inv((x.T * inverse) @ x)
            beta = covariance @ (x.T * inverse) @ y
            deviance = inverse @ (y - x @ beta) ** 2 - np.log(inverse).sum()
            deviance -= np.linalg.slogdet(covariance)[1]
            logs.append(-deviance / 2 - 0.001 * np.log(a * e) - rate / a - rate / e)
            gain = a * z.T * inverse
            slope = means - gain @ x
            variance = a - a * np.diag(gain @ z) + np.diag(slope @ covariance @ slope.T)
            moments.append([mean := slope @ beta + gain @ y, mean**2 + variance])
    mean, square = np.average(moments, axis=0, weights=np.exp(logs - np.max(logs)))
    np.testing.assert_allclose(found.table["estimate"], mean, atol=0.02)
    np.testing.assert_allclose(found.table["se"], np.sqrt(square - mean**2), rtol=0.05)
    assert found.model.statistics["r_hat"] < 1.05


def test_two_fold_pseudo_hb_is_near_the_pseudo_eblup_in_a_large_sample():
    data = households(4, areas=150, clusters=(3, 5), rows=(6, 10))
    model, options = fit(data, weight="weight"), {"population": "N", "clusters": "K"}
    plain = sae.eblup(model, table_for(data, 155), **options).table
    bayes = sae.eblup(model, table_for(data, 155), method="pseudo_hb", n_simulations=400, **options)
    assert bayes.model.variances == pytest.approx(model.variances, rel=0.04)
    np.testing.assert_allclose(bayes.table["estimate"], plain["estimate"], atol=0.02)
    np.testing.assert_allclose(bayes.table["se"], plain["se"], rtol=0.03)
    assert (bayes.replicates.std(axis=1) / plain["se"]).mean() == pytest.approx(1, abs=0.03)


def test_categories_come_as_shares_and_area_variables_as_they_are():
    def describe(frame):
        return frame.assign(
            zone=np.where(frame["area"] % 2, "hill", "plain"), size=frame["area"] + 1
        )

    data = describe(DATA).assign(roof=np.where(DATA["x"] > 0, "tile", "metal"))
    means = describe(MEANS).assign(roof_tile=0.4)
    found = sae.eblup(fit(data, "y ~ roof + zone + log(size)"), means).details["covariate_means"]
    expected = np.c_[np.full(14, 0.4), means["zone"] == "plain", np.log(means["size"])]
    np.testing.assert_allclose(found.iloc[:, -3:], expected)


def test_failed_refits_are_counted(monkeypatch):
    refit = NestedErrorModel.refit

    def fragile(self, y):
        if y[0] > self.sample.x[0] @ self.fit.beta + 1:
            raise sae.SaekitError("It broke.")
        return refit(self, y)

    monkeypatch.setattr(NestedErrorModel, "refit", fragile)
    found = sae.eblup(fit(DATA), MEANS, clusters="K", n_bootstrap=30)
    failed = found.model.statistics["failed_refits"]
    assert failed == 30 - found.replicates.shape[1] > 0
    assert f"{failed} of 30 bootstrap refits failed" in " ".join(found.notes)


@pytest.mark.parametrize(
    ("means", "options", "words"),
    [(MEANS, {}, "clusters="), (MEANS.eval("x = x * 100"), {"clusters": "K"}, "outside the range")],
)
def test_warnings(means, options, words):
    model = fit(DATA)
    with pytest.warns(sae.SaekitWarning, match=words):
        sae.eblup(model, means, **options)


@pytest.mark.parametrize(
    ("model", "means", "options", "words"),
    [
        ({"transform": "log"}, MEANS, {}, "census_eb"),
        ({"formula": "y ~ x + I(x**2)"}, MEANS, {}, "no column for 'I"),
        ({}, MEANS[1:], {}, "cannot be found"),
        ({}, pd.concat([MEANS, MEANS[:1]]), {}, "repeats"),
        ({}, MEANS.assign(x=MEANS["x"][1:]), {}, "blank in 1 area"),
        ({}, MEANS.assign(N=5), {"population": "N"}, "more units"),
        ({}, MEANS.assign(K=1), {"clusters": "K"}, "more clusters"),
        ({"effects": "area"}, MEANS, {"clusters": "K"}, "this one has none"),
        ({}, MEANS, {"levels": "region"}, "population="),
        ({}, MEANS, {"indicators": "headcount"}, "census_eb"),
        ({"weight": "weight"}, MEANS, {"method": "hb"}, "pseudo_hb"),
        ({"variance_model": "alpha"}, MEANS, {"method": "hb"}, "one household variance"),
        ({}, MEANS, {"method": "hb", "n_bootstrap": 9}, "does not apply"),
        ({}, MEANS, {"n_simulations": 500}, "applies to"),
    ],
)
def test_refusals(model, means, options, words):
    with pytest.raises(sae.SaekitError, match=words):
        sae.eblup(fit(DATA, **model), means, **options)


def test_anything_but_a_model_is_refused():
    with pytest.raises(sae.SaekitError, match="nested_error"):
        sae.eblup(DATA, MEANS)


@pytest.mark.parametrize(("formula", "biased"), [("y ~ x", True), ("y ~ x + members", False)])
def test_a_model_that_misses_the_mean_over_people_is_questioned(formula, biased):
    data = households(2, areas=14, rows=(10, 20))
    data["members"] = np.random.default_rng(0).integers(1, 9, len(data))
    data["y"] -= 0.5 * data["members"]
    survey = sae.Survey(data, weight="weight", cluster="cluster", size="members")
    model = sae.nested_error(formula, survey, area="area")
    found = sae.eblup(model, MEANS.assign(members=5.7))
    assert any("too high by" in text for text in found.notes) == biased


@pytest.mark.parametrize(("shift", "warned"), [(0.001, False), (0.5, True)])
def test_a_cluster_variable_does_not_pass_for_the_areas_own(shift, warned):
    data = households(1, areas=14, clusters=(1, 1))
    means = MEANS.assign(z=data.groupby("area")["z"].first() + shift)
    found = sae.eblup(fit(data, "y ~ x + I(z**2)"), means)
    assert any("as if each area had one value" in text for text in found.notes) == warned
