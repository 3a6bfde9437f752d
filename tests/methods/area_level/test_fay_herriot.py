"""Fay-Herriot: identities, simulations against known truth, and bad input."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import saekit as sae
from saekit.methods.area_level import model as arrays

METHODS = ["reml", "ml", "fh", "prasad_rao", "adjusted", "adjusted_ml", "hb"]
SEEDS = st.integers(0, 10_000)
RATE_MODEL = "headcount ~ schooling + urban + electricity + night_lights + remoteness"


def fit(areas, formula="y ~ x", **options):
    return sae.fay_herriot(formula, areas, **({"area": "area", "variance": "psi"} | options))


def said(result, words):
    return any(words in text for text in result.notes)


@given(SEEDS, st.sampled_from(METHODS[:-1]))
def test_estimate_is_a_weighted_average_with_orthogonal_residuals(draw_areas, seed, method):
    areas = draw_areas(seed)
    result = fit(areas, method=method)
    parts, s2 = result.details["areas"], result.model.variances["area"]
    mixed = parts["gamma"] * areas["y"].fillna(0) + (1 - parts["gamma"]) * parts["synthetic"]
    assert_allclose(result.table["estimate"], mixed)
    assert parts["gamma"].between(0, 1).all()
    assert (parts["g1"] <= np.fmin(parts["sampling_variance"], s2) + 1e-12).all()
    weighted = (areas["y"] - parts["synthetic"]) / (s2 + areas["psi"])
    assert_allclose([weighted.sum(), (weighted * areas["x"]).sum()], 0, atol=1e-9)


@given(SEEDS, st.sampled_from(METHODS), st.sampled_from([1e-6, 3.0, 1e9]))
def test_units_and_row_order_change_nothing(draw_areas, seed, method, unit):
    areas = draw_areas(seed)
    moved = areas.assign(y=unit * (areas["y"] + 5 * areas["x"]), psi=unit**2 * areas["psi"])
    moved = moved.assign(x=1e7 * moved["x"]).sample(frac=1, random_state=seed)
    before, after = fit(areas, method=method), fit(moved, method=method, kind="value")
    assert_allclose(after.table["estimate"], unit * (before.table["estimate"] + 5 * areas["x"]))
    assert_allclose(after.table["se"], unit * before.table["se"], rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_unsampled_areas_are_the_limit_of_a_huge_variance(draw_areas, method):
    areas = draw_areas(1)
    whole, sampled = fit(areas, method=method), fit(areas.dropna(), method=method)
    columns = ["estimate", "se"]
    assert_allclose(whole.select().loc[sampled.select().index, columns], sampled.table[columns])
    assert (whole.table["n"][areas["y"].isna()] == 0).all()
    if method in ("reml", "ml", "hb"):
        vague = areas.assign(y=areas["y"].fillna(0), psi=areas["psi"].mask(areas["y"].isna(), 1e12))
        assert_allclose(fit(vague, method=method).table[columns], whole.table[columns], rtol=1e-5)


@pytest.mark.parametrize("method", METHODS[:4])
def test_equal_variances_give_least_squares(draw_areas, method):
    areas = draw_areas(2).dropna().assign(psi=0.5)
    coefficients, (rss,), *_ = np.polyfit(areas["x"], areas["y"], 1, full=True)
    model = fit(areas, method=method).model
    assert_allclose(model.coefficients["estimate"], coefficients[::-1])
    divisor = len(areas) - (0 if method == "ml" else 2)
    assert model.variances["area"] == pytest.approx(rss / divisor - 0.5)


@given(SEEDS, st.sampled_from(["reml", "ml"]))
def test_the_highest_of_several_peaks_is_found(seed, method):
    rng = np.random.default_rng(seed)
    psi = 10 ** rng.uniform(-4, 3, 7)
    y = rng.normal(0, np.sqrt(psi * rng.choice([0.1, 10], 7)))
    likelihood = arrays.Likelihood(y, psi, np.ones((7, 1)))
    best = max(likelihood.value(s2, method) for s2 in [0, *np.geomspace(1e-9, 100, 200)])
    assert likelihood.value(likelihood.estimate(method)[0], method) >= best - 1e-9


@pytest.mark.parametrize("method", ["reml", "ml", "fh"])
def test_mse_is_nearly_unbiased(method):
    rng = np.random.default_rng(0)
    x, psi = np.column_stack([np.ones(33), np.sin(np.arange(33))]), np.linspace(0.3, 3, 33)
    squared, stated = [], []
    for _ in range(300):
        truth = rng.normal(size=33)
        y = np.r_[np.full(3, np.nan), rng.normal(truth, np.sqrt(psi))[3:]]
        fitted = arrays.fit_fay_herriot(y[3:], psi[3:], x[3:], method)
        prediction = arrays.predict_fay_herriot(fitted, y, psi, x)
        squared.append((prediction.estimate - truth) ** 2)
        stated.append(prediction.mse)
    assert np.mean(stated) == pytest.approx(np.mean(squared), rel=0.08)


def test_higher_levels_allow_for_the_shared_coefficients(draw_areas):
    areas = draw_areas(3)
    result = fit(areas, levels="region", population="people", n_simulations=20_000, method="reml")
    parts, s2 = result.details["areas"], result.model.variances["area"]
    x, sampled = np.column_stack([np.ones(40), areas["x"]]), areas["y"].notna()
    q = np.linalg.inv(x[sampled].T / (s2 + areas["psi"][sampled].to_numpy()) @ x[sampled])
    shrunk = (1 - parts["gamma"].to_numpy())[:, None] * x
    covariance = np.diag(parts["g1"] + 2 * parts["g3"]) + shrunk @ q @ shrunk.T
    share = areas["people"].to_numpy() / areas["people"].sum()
    nation = result.select(level="national").iloc[0]
    assert nation["estimate"] == pytest.approx(share @ result.select()["estimate"])
    assert nation["se"] ** 2 == pytest.approx(share @ covariance @ share)
    assert_allclose(result.replicates.std(axis=1), result.table["se"], rtol=0.03)
    totals = fit(areas, kind="total")
    assert totals.table["estimate"].iloc[-1] == pytest.approx(totals.select()["estimate"].sum())


def test_regions_that_depart_together_get_wider_errors(draw_areas):
    covered = []
    for seed in range(15):
        areas = draw_areas(seed, 200).assign(region=lambda a: a["area"] // 20, people=1)
        shift = np.random.default_rng(seed + 99).normal(size=10)[areas["region"]]
        areas[["y", "truth"]] += shift[:, None]
        result = fit(areas, levels="region", population="people")
        rows, truth = result.select(level="region"), areas.groupby("region")["truth"].mean()
        covered += list((rows["lower"].to_numpy() < truth) & (truth < rows["upper"].to_numpy()))
    assert said(result, "depart from the model in the same direction")
    assert np.mean(covered) > 0.88


def test_bootstrap_is_seeded_and_near_the_formula(draw_areas):
    areas = draw_areas(4, 100)
    formula, bootstrap = (fit(areas, population="people", n_bootstrap=b) for b in (0, 200))
    assert (bootstrap.table["se"] / formula.table["se"]).between(0.75, 1.2).all()
    first, again, other = (fit(areas, n_bootstrap=5, seed=seed) for seed in (1, 1, 2))
    assert first.table.equals(again.table) and not first.table.equals(other.table)
    assert said(first, "draft")


def test_spatial_model_helps_unsampled_areas(draw_areas):
    count, rng = 120, np.random.default_rng(0)
    ring = {i: [(i - 1) % count, (i + 1) % count] for i in range(count)}
    proximity = (np.roll(np.eye(count), 1, 0) + np.roll(np.eye(count), -1, 0)) / 2
    spatial, plain, z = [], [], []
    for seed in range(5):
        areas = draw_areas(seed, count, s2=0)
        effects = np.linalg.solve(np.eye(count) - 0.8 * proximity, rng.normal(size=count))
        areas[["y", "truth"]] += effects[:, None]
        table = fit(areas, spatial=True, neighbours=ring).table
        spatial += list((table["estimate"] - areas["truth"])[areas["y"].isna()])
        plain += list((fit(areas).table["estimate"] - areas["truth"])[areas["y"].isna()])
        z += list((table["estimate"] - areas["truth"]) / table["se"])
    assert np.std(spatial) < 0.75 * np.std(plain)
    assert np.std(z) == pytest.approx(1, abs=0.12)


def test_one_step_from_direct_beats_it_and_covers(demo_direct, municipalities):
    truth = sae.datasets.truth().query("level == 'municipality' and indicator == 'headcount'")
    truth, scores = truth.set_index("area")["value"], []
    for seed in range(4):
        direct = demo_direct(seed)
        rows, own = (
            sae.fay_herriot(RATE_MODEL, municipalities, direct=direct).select(),
            direct.select(),
        )
        assert len(rows) == len(municipalities) and rows["estimate"].between(0, 1).all()
        error = (rows["estimate"] - truth)[own.index].std() / (own["estimate"] - truth).std()
        scores.append([error, truth[rows.index].between(rows["lower"], rows["upper"]).mean()])
    relative_error, coverage = np.mean(scores, axis=0)
    assert relative_error < 0.7
    assert 0.92 < coverage < 0.98


def test_one_cluster_is_never_taken_for_certain(direct, municipalities):
    result = sae.fay_herriot(RATE_MODEL, municipalities, direct=direct)
    alone = direct.select().query("se.isna()").index
    assert result.details["areas"].set_index("area").loc[alone, "gamma"].between(0.05, 0.6).all()
    assert said(result, "were not taken for certain") and said(result, "arcsine scale")
    with pytest.raises(sae.SaekitError, match="zero or blank"):
        sae.fay_herriot(RATE_MODEL, municipalities, direct=direct, smooth=False)


def test_unsmoothed_direct_equals_a_merge_by_hand(direct, municipalities):
    df = direct.details["design"].query("indicator == 'headcount' and level == 'municipality'")
    own = direct.select()[["estimate", "se"]].join(df.set_index("area")["df"])
    merged = municipalities.join(own.rename(columns={"estimate": "headcount"}), on="municipality")
    options = {"area": "municipality", "zero_variance": "unsampled"}
    by_hand = sae.fay_herriot(RATE_MODEL, merged, se="se", df="df", **options)
    one_step = sae.fay_herriot(RATE_MODEL, municipalities, direct=direct, **options)
    assert_allclose(by_hand.table[["estimate", "se"]], one_step.table[["estimate", "se"]])
    assert said(one_step, "under 5 degrees of freedom")


def test_misuse_of_direct_is_caught(direct, municipalities):
    def run(formula=RATE_MODEL, areas=municipalities, **options):
        return sae.fay_herriot(formula, areas, **({"direct": direct} | options))

    assert said(run("poor ~ population"), "Model the rate")
    for words, options in {
        "not among the indicators": {"formula": "income ~ urban"},
        "cannot be found in the table of areas": {"areas": municipalities.iloc[20:]},
        "withheld": {"direct": direct.release(withhold=True)},
        "made by fay_herriot": {"direct": run()},
        "already supplies": {"variance": "urban"},
        "no level 'name'": {"area": "name"},
    }.items():
        with pytest.raises(sae.SaekitError, match=words):
            run(**options)


def test_a_median_is_not_added_up(municipalities):
    survey = sae.Survey(sae.datasets.survey(), **sae.datasets.DESIGN)
    direct = sae.direct(survey, "income", area="municipality", indicators=["median"])
    options = {"direct": direct, "population": "population"}
    assert sae.fay_herriot("median ~ urban", municipalities, **options).levels == ["municipality"]
    with pytest.raises(sae.SaekitError, match="does not follow from"):
        sae.fay_herriot("median ~ urban", municipalities, levels="region", **options)


@pytest.mark.parametrize("method", METHODS)
def test_no_variation_between_areas(draw_areas, method):
    areas = draw_areas(5).assign(y=lambda a: 20 + 2 * a["x"])
    result = fit(areas, method=method)
    can_be_zero = method in METHODS[:4]
    assert (result.model.variances["area"] == 0) == can_be_zero
    assert said(result, "estimated as zero") == can_be_zero
    assert (result.table["se"] > 0).all()


def test_failure_to_converge_is_said(draw_areas, monkeypatch):
    monkeypatch.setattr(arrays.Likelihood, "_root", lambda self, low, high, method: (high, False))
    result = fit(draw_areas(0))
    assert not result.model.converged and said(result, "did not converge")


@pytest.mark.parametrize("method", [None, "reml", "hb"])
def test_zero_variance_choices(draw_areas, method):
    areas = draw_areas(6).assign(n=20)
    areas.loc[0, "psi"] = 0
    with pytest.raises(sae.SaekitError, match=r"zero or blank in 1 area \('0'\)"):
        fit(areas, method=method)
    exact = fit(areas, method=method, zero_variance="exact").table.iloc[0]
    assert exact["estimate"] == pytest.approx(areas["y"][0]) and exact["se"] == 0
    aside = fit(areas, method=method, zero_variance="unsampled")
    blank = fit(areas.assign(y=areas["y"].mask(areas["psi"] == 0)), method=method)
    assert_allclose(aside.table[["estimate", "se"]], blank.table[["estimate", "se"]])
    assert 0 < fit(areas, method=method, smooth=True, n="n").details["areas"]["gamma"][0] < 0.9


def test_rates_out_of_range_are_flagged_and_the_arcsine_prevents_them():
    x = np.r_[np.linspace(0, 1, 20), -1, -3]
    y = np.r_[0.02 + 0.5 * x[:20] + 0.01 * np.cos(7 * np.arange(20)), np.nan, np.nan]
    areas = pd.DataFrame({"area": range(22), "x": x, "y": y, "psi": 1e-3})
    linear, arcsine = fit(areas), fit(areas, transform="arcsine").table
    assert linear.table["estimate"].min() < 0 and said(linear, "outside its possible range")
    assert said(linear, "extrapolations")
    assert arcsine["estimate"][20:].between(0, 0.005).all()
    assert arcsine["estimate"].between(arcsine["lower"], arcsine["upper"]).all()


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({}, {"variance": None}, "Say how precise"),
        ({}, {"se": "psi"}, "not both"),
        ({}, {"area": None}, "column of area codes"),
        ({"psi": -1.0}, {}, "non-negative"),
        ({"area": 1}, {}, "repeats 1 code"),
        ({"x": np.nan}, {}, r"'x' .* blank in 1 area \('0'\)"),
        ({"people": np.nan}, {"population": "people"}, "needs its population"),
        ({"y": -1.0}, {"transform": "log"}, "no logarithm"),
        ({}, {"transform": "arcsine"}, "rates from 0 to 1"),
        ({}, {"kind": "rate"}, "percentages as fractions"),
        ({}, {"formula": "y ~ x + I(2 * x)"}, "collinear"),
        ({}, {"formula": "y ~ C(area)"}, "Use fewer covariates"),
        ({}, {"method": "remel"}, "Did you mean 'reml'"),
        ({}, {"levels": "region"}, "population="),
        ({}, {"spatial": True}, "either boundaries"),
        ({}, {"neighbours": {0: [1]}}, "only with spatial=True"),
        ({}, {"spatial": True, "neighbours": {0: [1]}, "method": "fh"}, "spatial model is fitted"),
        ({}, {"back_transform": "naive"}, "only together with transform"),
        ({}, {"n_effective": "people"}, "only with transform='arcsine'"),
        ({}, {"smooth": True}, "sample sizes"),
        ({}, {"method": "hb", "n_bootstrap": 100}, "posterior variances"),
    ],
)
def test_bad_input(draw_areas, change, options, words):
    areas = draw_areas(0)
    for column, value in change.items():
        areas[column] = areas[column].mask(areas.index == 0, value)
    with pytest.raises(sae.SaekitError, match=words):
        fit(areas, **options)


def test_result_saves_and_leaves_the_input_alone(draw_areas, tmp_path):
    areas = draw_areas(0).iloc[::-1]
    copy = areas.copy()
    result = fit(areas, levels="region", population="people")
    assert areas.equals(copy)
    reopened = sae.load(result.save(tmp_path / "result.zip"))
    pd.testing.assert_frame_equal(reopened.table, result.table)
    assert list(reopened.details["covariate_means"]) == ["area", "population", "Intercept", "x"]


@pytest.mark.parametrize(("variance", "faint"), [(1.2, True), (3.0, False)])
def test_a_variance_that_cannot_be_told_from_zero_is_said(variance, faint):
    y = np.tile([-1.0, 1.0], 15) * np.sqrt(variance)
    areas = pd.DataFrame({"area": range(30), "y": 50 + y, "v": 1.0})
    result = sae.fay_herriot("y ~ 1", areas, area="area", variance="v", method="reml")
    assert result.model.variances["area"] > 0
    assert any("cannot tell it from zero" in text for text in result.notes) == faint


def test_errors_in_another_unit_than_the_estimates_are_noticed():
    milk = sae.datasets.milk()

    def doubted(table, **errors):
        result = sae.fay_herriot("estimate ~ C(major_area)", table, area="area", **errors)
        return said(result, "in one unit")

    assert not doubted(milk, se="se")
    assert doubted(milk.assign(estimate=100 * milk["estimate"]), se="se")
    assert doubted(milk.assign(se=100 * milk["se"]), se="se")
    assert doubted(milk.assign(cv=100 * milk["se"] / milk["estimate"]), se="cv")
    assert doubted(milk.assign(estimate=1e4 * milk["estimate"], se=1e4 * milk["se"]), variance="se")


@given(SEEDS, st.sampled_from([0.0, 1.0, 100.0]), st.sampled_from([10, 40]))
def test_sound_errors_are_not_doubted(draw_areas, seed, s2, count):
    assert not said(fit(draw_areas(seed, count, s2), method="prasad_rao"), "in one unit")


@pytest.mark.parametrize(("s2", "faint"), [(0.3, True), (4, False)])
def test_faint_spatial_effects_are_questioned(draw_areas, s2, faint):
    ring = {i: [(i - 1) % 40, (i + 1) % 40] for i in range(40)}
    result = fit(draw_areas(0, s2=s2), spatial=True, neighbours=ring, method="reml")
    assert result.model.variances["area"] > 0
    assert said(result, "cannot tell it from zero") == faint
