import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import saekit as sae
from saekit.diagnostics import select_model
from saekit.diagnostics._select_model import group_lasso

ALL = "y ~ a + b + c + d + e"
METHODS = ["forward", "backward", "stepwise", "lasso"]


@pytest.mark.parametrize("method", ["forward", "backward"])
@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_steps_match_statsmodels(table, method, criterion):
    steps = select_model(ALL, table, method=method, criterion=criterion)
    fits = [smf.ols(formula, table).fit() for formula in steps["formula"]]
    assert len(fits) > 2
    assert np.allclose(steps["change"][1:], np.diff([getattr(fit, criterion) for fit in fits]))
    assert np.allclose(steps["r_squared"], [fit.rsquared for fit in fits])
    small, big = sorted(fits[:2], key=lambda fit: fit.df_model)
    assert np.allclose(steps.loc[1, ["f", "p_value", "df"]].tolist(), big.compare_f_test(small))


def test_f_levels_decide(table):
    chosen = select_model(ALL, table, method="forward", criterion="f").attrs["formula"]
    assert (smf.ols(chosen, table).fit().pvalues < 0.05).all()
    left_out = set("abcde") - set(chosen)
    assert min(smf.ols(f"{chosen} + {x}", table).fit().pvalues[x] for x in left_out) > 0.05
    assert select_model(ALL, table, method="forward", criterion="f", enter=0.9999).shape[0] == 6


def test_stepwise_drops_what_later_terms_make_needless(table):
    rng = np.random.default_rng(0)
    data = table.assign(y=table.c + table.d + rng.normal(0, 0.2, 80))
    data["proxy"] = table.c + table.d + 0.5 * table.e
    steps = select_model("y ~ proxy + c + d", data)
    assert (steps["added"][1], steps["dropped"].iloc[-1]) == ("proxy", "proxy")


def test_area_table_goes_by_the_fay_herriot_likelihood(table):
    options = {"area": "area", "variance": "psi"}
    steps = select_model(ALL, table.sample(frac=1, random_state=0), criterion="aic", **options)
    fits = [sae.fay_herriot(text, table, method="ml", **options) for text in steps["formula"]]
    assert np.allclose(steps["change"][1:], np.diff([f.model.statistics["aic"] for f in fits]))
    assert {"a", "c"} <= set(steps["added"])


@pytest.mark.parametrize("method", METHODS)
def test_every_method_finds_the_true_model(households, declare, draws, method):
    survey = declare(households(0))
    steps = select_model("y ~ noise + x + local + kind", survey, area="area", method=method)
    assert steps.attrs["formula"] == "y ~ x + kind"
    assert "chosen" in draws("select_model", steps)


def test_area_level_noise_is_not_chosen_on_household_p_values(households, declare):
    options = {"method": "forward", "criterion": "f", "keep": "x"}
    frames = [households(seed) for seed in range(120)]
    careful = [select_model("y ~ x + local", declare(f), area="area", **options) for f in frames]
    naive = [select_model("y ~ x + local", frame, **options) for frame in frames]
    assert 0.01 < np.mean([len(steps) > 1 for steps in careful]) < 0.1
    assert np.mean([len(steps) > 1 for steps in naive]) > 0.25


def test_a_dummy_for_one_cluster_is_not_evidence(households, declare):
    frame = households(0).assign(one=lambda t: (t["ea"] == 0) * 1.0)
    frame["y"] += frame["one"]
    assert select_model("y ~ x + one", declare(frame)).attrs["formula"] == "y ~ x"


def test_weights_count(households, declare):
    frame = households(2, area_sd=0)
    heavy = frame.index % 4 == 0
    frame["y"] += frame["noise"] * np.where(heavy, 0.9, -0.3)
    weighted = declare(frame.assign(weight=np.where(heavy, 50, 1)))
    assert "noise" in select_model("y ~ x + noise", weighted).attrs["formula"]
    assert "noise" not in select_model("y ~ x + noise", declare(frame)).attrs["formula"]


@pytest.mark.parametrize("method", METHODS)
def test_hierarchy_keep_and_units(table, method):
    data = table.assign(y=table.y + 3 * table.d * table.e)
    formula = "y ~ a + b + c + d*e"
    chosen = select_model(formula, data, method=method, keep=["b", "d:e"]).attrs["formula"]
    assert "b + c + d + e + d:e" in chosen
    steps = select_model(formula, data, method=method)
    assert all("d + e + d:e" in text for text in steps["formula"] if "d:e" in text)
    rescaled = data.assign(a=data.a * 1e7 + 1e9, y=data.y * 1e-5)
    assert select_model(formula, rescaled, method=method)["formula"].equals(steps["formula"])


@pytest.mark.parametrize("method", METHODS)
def test_rounded_shares_are_never_all_chosen(table, method):
    shares = np.random.default_rng(0).dirichlet([1, 1, 1], 80).round(6)
    data = table.assign(p=shares[:, 0], q=shares[:, 1], r=shares[:, 2])
    data["y"] += 9 * data.p - 9 * data.q
    steps = select_model("y ~ p + q + r", data, method=method)
    assert steps.loc[steps["chosen"], "n_terms"].item() == 2


@pytest.mark.parametrize("method", ["stepwise", "lasso"])
def test_more_candidates_than_areas(method):
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.normal(size=(25, 30))).add_prefix("x")
    formula = "y ~ " + " + ".join(data.columns)
    data["y"] = 4 * data["x7"] + rng.normal(size=25)
    steps = select_model(formula, data, method=method)
    assert steps["added"][1] == "x7"
    assert steps.loc[steps["chosen"], "n_terms"].item() <= 12


def test_lasso_solver_matches_statsmodels(table):
    x, y = table[list("abcde")].to_numpy(), table["y"].to_numpy()
    ours = group_lasso(x.T @ x / 80, y @ x / 80, np.arange(5), np.array([0.3]))[:, 0]
    model = smf.ols("y ~ 0 + a + b + c + d + e", table)
    theirs = model.fit_regularized(alpha=0.3, L1_wt=1, cnvrg_tol=1e-12, maxiter=500).params
    assert np.allclose(ours, theirs, atol=1e-5)
    assert (ours == 0).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "lasso", "criterion": "aic"}, "cross-validation"),
        ({"n_folds": 5}, "lasso"),
        ({"enter": 0.1}, "criterion='f'"),
        ({"criterion": "f", "enter": 0.2}, "for ever"),
        ({"criterion": "f", "remove": 5}, "between 0 and 1"),
        ({"keep": "z"}, "keep"),
        ({"transform": "log"}, "positive"),
        ({"variance": "psi"}, "area codes"),
    ],
)
def test_bad_options_are_refused(table, options, message):
    with pytest.raises(sae.SaekitError, match=message):
        select_model(ALL, table.assign(y=table.y - 3), **options)


def test_unsampled_rows_are_reported(table):
    table.loc[:4, "y"] = np.nan
    with pytest.warns(sae.SaekitWarning, match="5 rows"):
        assert "a" in select_model(ALL, table).attrs["formula"]


def test_a_category_that_only_the_left_out_area_has(households, declare):
    frame = households(3)
    frame = frame.assign(y=frame["y"] + 100, island=1 * (frame["area"] == 7))
    survey, options = declare(frame), {"area": "area", "n_folds": 60}
    table = sae.diagnostics.cross_validation(["y ~ x", "y ~ x + island"], survey, **options)
    plain, marked = table.loc[table["level"] == "household", "rmse"]
    assert marked == pytest.approx(plain, rel=0.01)

    # The island is left out with all that marks it, so it gets the others' chance, under a half.
    frame["event"] = 1 * (frame["y"] > frame["y"].quantile(0.9))
    table = sae.diagnostics.classification(
        "event ~ island", declare(frame), area="area", cutoff=0.3
    )
    assert table["specificity"][0] == 1


def test_the_scale_that_transforms_calls_none(households, declare):
    survey = declare(households(3))
    pd.testing.assert_frame_equal(
        sae.diagnostics.select_model("y ~ x + noise", survey, transform="none"),
        sae.diagnostics.select_model("y ~ x + noise", survey),
    )
