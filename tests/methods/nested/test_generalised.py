"""Logistic and Poisson mixed models, against lme4, dense algebra and simulation."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from methods.nested.nested_cases import dummies, fit, households, with_regions
from scipy.optimize import minimize
from scipy.special import expit

import saekit as sae
from saekit.core.messages import coded
from saekit.methods.nested.tree import Conditional

REFERENCE = Path(__file__).parent / "reference"
pytestmark = pytest.mark.filterwarnings("ignore::saekit.SaekitWarning")


def case(name, table):
    return pd.read_csv(REFERENCE / name / f"{table}.csv")


def assert_same_fit(model, name, label):
    expected = case(name, "expected_fit").set_index(["model", "parameter"])["value"][label]
    for column, prefix, tolerance in [
        ("estimate", "beta", {"abs": 1e-4}),
        ("se", "se", {"rel": 1e-2}),
    ]:
        wanted = [expected[f"{prefix}:{term.lower()}"] for term in model.coefficients.index]
        assert model.coefficients[column].tolist() == pytest.approx(wanted, **tolerance)
    for level, variance in model.variances.items():
        assert variance == pytest.approx(expected[f"sigma2_{level}"], rel=1e-4)
    assert model.summary.statistics["loglik"] == pytest.approx(expected["loglik"], abs=1e-4)
    assert model.converged


@pytest.mark.parametrize(
    ("family", "response", "exposure"), [("binomial", "y", None), ("poisson", "events", "exposure")]
)
def test_an_area_effect_by_quadrature_matches_lme4(family, response, exposure):
    options = {"family": family, "exposure": exposure, "method": "ml", "cluster": None}
    model = fit(case("glmm_area", "survey"), f"{response} ~ female + age + z", **options)
    assert_same_fit(model, "glmm_area", f"{family}_quadrature")

    expected = case("glmm_area", "expected").query(f"model == '{family}_quadrature'")
    modes = model.details["area_effects"]["effect"]
    assert modes.tolist() == pytest.approx(expected.query("n > 0")["mode"].tolist(), abs=1e-4)
    cells, posterior = case("glmm_area", "population"), model.posterior
    area = pd.Index(model.sample.area_codes).get_indexer(cells["area"].astype(str))
    values, weights = posterior.nodes(0 * area, area, 0 * area - 1)
    rates = posterior.family.mean(
        (model.design.matrix(cells, "") @ posterior.beta)[:, None] + values
    )
    shares = cells["count"] / cells.groupby("area")["count"].transform("sum")
    rates = pd.DataFrame(rates).mul(shares, axis=0).groupby(cells["area"]).sum().to_numpy()
    weights = pd.DataFrame(weights).groupby(cells["area"]).first().to_numpy()
    best = (rates * weights).sum(axis=1)
    assert best == pytest.approx(expected["ebp"].to_numpy(), rel=1e-4)
    assert (rates**2 * weights).sum(axis=1) - best**2 == pytest.approx(
        expected["g1"].to_numpy(), rel=1e-3
    )


def test_area_and_cluster_effects_by_laplace_match_lme4():
    model = fit(case("logit_twofold", "survey"), "y ~ x + urban", family="binomial", method="ml")
    assert_same_fit(model, "logit_twofold", "laplace")
    modes = case("logit_twofold", "expected").set_index(["level", "code"])["mode"]
    for level in ("area", "cluster"):
        table = model.details[f"{level}_effects"]
        wanted = modes[level][table[level].astype(int)]
        assert table["effect"].tolist() == pytest.approx(wanted.tolist(), abs=1e-4)


@pytest.fixture(scope="module")
def data():
    return with_regions(households(3, areas=24, rows=(5, 10), variances=(0.5, 0.4, 1.0)))


def three_levels(data, response="yes", family="binomial", **options):
    return fit(data, f"{response} ~ x + z", family=family, broad_area="region", **options)


def effect_columns(data):
    return [dummies(data[level]) for level in ("region", "area", "cluster")]


def test_three_levels_maximise_the_dense_laplace_likelihood(data):
    model = three_levels(data, method="ml")
    x, y, blocks = model.sample.x, model.sample.y, effect_columns(data)

    def loss(point):
        z = np.hstack([block * sd for block, sd in zip(blocks, point[3:], strict=True)])
        u = np.zeros(z.shape[1])
        for _ in range(8):
            mean = expit(eta := x @ point[:3] + z @ u)
            information = np.eye(len(u)) + (z.T * mean * (1 - mean)) @ z
            u += np.linalg.solve(information, (y - mean) @ z - u)
        return (np.logaddexp(0, eta) - y * eta).sum() + (
            u @ u + np.linalg.slogdet(information)[1]
        ) / 2

    ours = np.r_[model.posterior.beta, np.sqrt(list(model.variances.values()))]
    assert ours[3:].min() > 0.1
    assert model.summary.statistics["loglik"] == pytest.approx(-loss(ours), abs=1e-7)
    assert minimize(loss, ours, options={"maxiter": 3}).x == pytest.approx(ours, abs=1e-4)


def test_the_tree_gives_the_dense_posterior(data, monkeypatch):
    posterior = three_levels(data).posterior
    given, (_, sums, totals) = posterior.conditional, posterior.sums
    blocks = effect_columns(data.drop_duplicates("cluster"))
    z, sizes = np.hstack(blocks), [block.shape[1] for block in blocks]
    information = np.block(
        [[posterior.sums.gram[:3, :3], sums[:, :3].T @ z], [z.T @ sums[:, :3], (z.T * totals) @ z]]
    )
    information += np.diag(np.r_[posterior.precision, np.repeat(1 / posterior.variances, sizes)])
    covariance = np.linalg.inv(information)
    mean = covariance @ np.r_[posterior.sums.gram[:3, 3], z.T @ sums[:, 3]]
    assert np.r_[given.beta, *posterior.modes] == pytest.approx(mean)
    assert posterior.scaled_cov == pytest.approx(covariance[:3, :3])
    assert np.concatenate(given.own_variances()) == pytest.approx(covariance.diagonal()[3:])
    summed = (z @ np.linalg.inv(information[3:, 3:]) * z).sum(axis=1)
    assert given.uncertainty()[1][-1] == pytest.approx(summed)

    known = posterior.variances[None], np.zeros(4000, dtype=int)
    monkeypatch.setattr(type(posterior), "_draw_variances", lambda *_: known)
    draws = posterior.draw(4000, np.random.default_rng(0))
    summed = z @ np.vstack(draws[1:4]) + (np.linalg.inv(posterior.back) @ draws.beta)[0]
    both = np.column_stack([np.ones(len(z)), np.zeros((len(z), 2)), z])
    assert summed.mean(axis=1) == pytest.approx(both @ mean, abs=0.06)
    assert summed.var(axis=1) == pytest.approx((both @ covariance * both).sum(axis=1), rel=0.1)


def test_drawn_variances_follow_their_posterior(data):
    posterior = fit(data, "yes ~ x + z", family="binomial", cluster=None).posterior
    grid = np.linspace(0.01, 4, 200)
    logs = [
        Conditional(posterior.tree, posterior.sums, np.r_[0, sd**2, 0]).loglik + np.log(sd) - 2 * sd
        for sd in grid
    ]
    density = np.exp(logs - np.max(logs))
    mean = np.average(grid, weights=density)
    drawn = np.sqrt(posterior.draw(400, np.random.default_rng(1)).variances[1])
    assert drawn.mean() == pytest.approx(mean, rel=0.04)
    assert drawn.var() == pytest.approx(np.average((grid - mean) ** 2, weights=density), rel=0.3)


@pytest.mark.parametrize(("response", "family"), [("yes", "binomial"), ("count", "poisson")])
def test_predictions_add_up_to_the_surveys_total(data, response, family):
    model = three_levels(data, response, family)
    expected = model.posterior.expected(model.sample.x @ model.posterior.beta, model.sample.cluster)
    assert expected.sum() == pytest.approx(data[response].sum(), rel=1e-3)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_row_order_units_and_the_choice_of_yes_do_not_matter(data, method):
    model = three_levels(data, weight="weight", method=method)
    other = data.assign(yes=1 - data["yes"], x=1e4 * data["x"], weight=1e3 * data["weight"])
    other = three_levels(other.sample(frac=1, random_state=0), weight="weight", method=method)
    assert other.posterior.beta * [-1, -1e4, -1] == pytest.approx(model.posterior.beta, rel=1e-5)
    assert other.variances == pytest.approx(model.variances, rel=1e-5)


def test_the_default_fit_recovers_a_known_model_from_an_informative_sample():
    rng = np.random.default_rng(0)
    cluster = np.arange(1800).repeat(14)
    effects = rng.normal(0, 0.5, 1800)[cluster] + rng.normal(0, 0.6, 300)[cluster // 6]
    x = rng.normal(size=len(cluster))
    yes = rng.random(len(x)) < expit(-1 + 0.8 * x + effects - effects.mean())
    data = pd.DataFrame({"area": cluster // 6, "cluster": cluster, "x": x, "yes": yes})
    data = data.assign(weight=np.where(yes, 1, 1.5))[yes | (rng.random(len(x)) < 2 / 3)]
    model = fit(data, "yes ~ x", family="binomial", weight="weight")
    assert model.posterior.beta == pytest.approx([-1, 0.8], abs=0.05)
    assert model.variances == pytest.approx({"area": 0.36, "cluster": 0.25}, abs=0.08)
    plain = fit(data, "yes ~ x", family="binomial", weight="weight", weighted=False)
    assert plain.posterior.beta[0] > -0.7


def test_areas_that_do_not_differ_keep_a_variance_by_default(data):
    same = pd.concat([data.head(30).assign(area=area) for area in range(12)])
    default, plain = (
        fit(same, "yes ~ x", family="binomial", cluster=None, method=m) for m in ("reml", "ml")
    )
    assert default.variances["area"] > 0.005
    assert plain.variances["area"] == 0
    assert plain.converged
    assert coded(plain.notes, "zero_area_variance")


def test_overdispersed_counts_widen_the_default_and_warn_under_ml(data):
    model, fivefold = (
        three_levels(data.assign(n=k * data["count"]), "n", "poisson") for k in (1, 5)
    )
    assert fivefold.coefficients["se"]["x"] == pytest.approx(
        model.coefficients["se"]["x"], rel=0.05
    )
    plain = three_levels(data.assign(n=5 * data["count"]), "n", "poisson", method="ml")
    assert coded(plain.notes, "overdispersed")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(yes=d.yes + 1), {}, "has '2' in .* coded 1/2"),
        (lambda d: d.assign(yes=d.yes.mask(d.index < 3, 9)), {}, "has '9' in 3 rows"),
        (lambda d: d.assign(yes=d.y), {}, "other values .* map_poverty"),
        (lambda d: d.assign(yes=0), {}, "is 0 in every row"),
        (lambda d: d.assign(z=d.y), {}, "separation: 'z' foretells 'yes'"),
        (lambda d: d.assign(z=(d.yes == 0) & (d.index < 40)), {}, "separation: 'z'"),
        (
            lambda d: d.assign(
                z=np.where((d.yes == 1) & (d.x > 0), "a", np.where(d.z > 0, "b", "c"))
            ),
            {},
            r"separation: 'z' .* \(all those of 'z\[a\]'\)",
        ),
        (
            lambda d: d.assign(z=(d.yes == 0) & (d.index < 40)),
            {"family": "poisson"},
            "separation: 'z'",
        ),
        (lambda d: d.assign(yes=d.yes / 2), {"family": "poisson"}, "needs counts"),
        (lambda d: d, {"family": "poisson", "exposure": "x"}, "'x' of the survey must be positive"),
        (lambda d: d, {"family": "logit"}, "family='logit' is not available"),
        (lambda d: d, {"transform": "log"}, "transform is for the normal model"),
        (lambda d: d, {"variance_model": "alpha"}, "variance_model is for the normal model"),
        (lambda d: d, {"method": "henderson"}, "must be 'reml' or 'ml'"),
        (lambda d: d, {"exposure": "weight"}, "family='poisson' only"),
    ],
)
def test_refusals(data, change, options, message):
    with pytest.raises(sae.SaekitError, match=message):
        fit(change(data), "yes ~ x + z", **{"family": "binomial"} | options)


def test_remarks(data):
    assert three_levels(data).notes == ()
    assert coded(fit(data, "yes ~ x").notes, "yes_no_outcome")
    assert not coded(fit(data, "count ~ x").notes, "yes_no_outcome")
    assert coded(three_levels(data.assign(yes=data.index % 40 == 0)).notes, "few_events")


def test_diagnostics_of_coefficients_take_the_new_models(data):
    model = three_levels(data)
    assert sae.diagnostics.influence(model)["coefficient"].isin(model.posterior.beta).all()
    assert set(sae.diagnostics.importance(model)["term"]) == {"x", "z"}
    assert not sae.diagnostics.coefficient_change(model, model)["z"].any()
    with pytest.raises(sae.SaekitError, match="different families"):
        sae.diagnostics.coefficient_change(model, fit(data))


def test_what_needs_a_normal_model_says_so(data):
    model, census = three_levels(data), sae.Census(data, cluster="cluster")
    assert "Logistic mixed model with broad-area, area and cluster effects" in repr(model)
    calls = [
        lambda: sae.eblup(model, data.groupby("area", as_index=False).mean()),
        lambda: sae.ebp(model, census, add_survey=True),
        lambda: sae.ell(model, census),
        lambda: sae.m_quantile(model, census),
        lambda: sae.diagnostics.residuals(model),
        lambda: sae.diagnostics.assumptions(model),
        lambda: sae.diagnostics.reduction(model, census),
    ]
    for call in calls:
        with pytest.raises(sae.SaekitError, match=r"family='binomial'.* census_eb"):
            call()
