"""Fay-Herriot at several dates: against R's sae2, by identities, and with bad input."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saekit as sae
from saekit.core.messages import coded

LAGS = [0.45**lag for lag in range(1, 6)]
FIGURES = ["estimate", "se"]


def fit(panel, formula="y ~ x", **options):
    usual = {"area": "area", "variance": "psi", "time": "time", "sampling_correlation": LAGS}
    return sae.fay_herriot(formula, panel, **(usual | {"n_simulations": 0} | options))


def cells(result):
    return result.table.query("level == 'area'").set_index(["indicator", "area"])[FIGURES]


@pytest.fixture
def panel(case):
    table = case("rao_yu/panel").rename(columns={"y_panel": "y"})
    return table.assign(region=table["area"] % 4, people=100 + table["area"] * table["time"] / 9)


@pytest.mark.parametrize("method", [None, "reml"])
@pytest.mark.parametrize(("model", "correlation"), [("independent", 0), ("panel", LAGS)])
def test_sae2(case, model, correlation, method):
    options = {"sampling_correlation": correlation, "method": method}
    result = fit(case("rao_yu/panel"), f"y_{model} ~ x + time", **options)
    summary, chosen = result.model, "model == @model"
    found = [*summary.coefficients["estimate"], summary.variances["area"]]
    found += [summary.statistics["innovation_variance"], summary.statistics["rho"]]
    assert_allclose(found, case("rao_yu/expected_fit").query(chosen)["value"], rtol=1e-5)
    expected = case("rao_yu/expected").query(chosen).sort_values(["time", "area"])
    assert_allclose(result.table["estimate"], expected["eblup"], rtol=1e-5)
    assert_allclose(result.table["se"] ** 2, expected["mse"], rtol=1e-5)
    terms = ["g1", "g2", "g3"]
    assert_allclose(result.details["areas"][terms], expected[terms], rtol=1e-5)
    assert result.main_indicator == f"y_{model}_6"
    change = result.details["change"].query("indicator == @result.main_indicator")
    expected = case("rao_yu/expected_change").query(chosen)
    assert_allclose(change["change"], expected["change"], atol=1e-5)
    assert_allclose(change["se"] ** 2, expected["mse"], rtol=1e-5)


def test_one_date_is_fay_herriot(panel):
    last = panel.query("time == 6").assign(df=8)
    options = {"method": "reml", "df": "df", "levels": "region", "population": "people"}
    alone = sae.fay_herriot("y ~ x", last, area="area", variance="psi", **options)
    series = fit(last, sampling_correlation=None, **options)
    assert_allclose(series.table["estimate"], alone.table["estimate"], rtol=1e-6)
    # The joint model takes the restricted information for g3, and the single one the ordinary.
    assert_allclose(series.table["se"], alone.table["se"], rtol=0.005)


@pytest.mark.parametrize("effects", ["autoregressive", "random_walk", "unstructured"])
def test_dense_algebra_with_gaps_and_higher_levels(panel, effects):
    panel = panel.query("time in [1, 2, 4]").sort_values(["time", "area"], ignore_index=True)
    panel.loc[(panel.index % 7 == 0) | (panel["area"] == 3), "y"] = np.nan
    result = fit(panel, effects=effects, population="people", method="reml", n_simulations=4000)
    count, seen = len(panel) // 3, panel["y"].notna().to_numpy()
    g = np.kron(result.details["effects"]["covariance"].to_numpy().reshape(3, 3), np.eye(count))
    lags, se = np.abs(np.subtract.outer([1, 2, 4], [1, 2, 4])), np.sqrt(panel["psi"].to_numpy())
    sampling = (np.kron(0.45**lags, np.eye(count)) * np.outer(se, se))[seen][:, seen]
    x = np.column_stack([panel["x"], pd.get_dummies(panel["time"])]).astype(float)
    y = panel["y"].to_numpy()[seen]

    def solve(g):
        w = np.linalg.inv(g[seen][:, seen] + sampling)
        q = np.linalg.inv(x[seen].T @ w @ x[seen])
        beta = q @ x[seen].T @ w @ y
        loglik = np.linalg.slogdet(w)[1] + np.linalg.slogdet(q)[1] - y @ w @ (y - x[seen] @ beta)
        return g[:, seen] @ w, q, beta, loglik

    gain, q, beta, loglik = solve(g)
    lasting = np.kron(np.ones((3, 3)), np.eye(count))
    assert all(solve(other)[3] < loglik for other in (0.99 * g, 1.01 * g, g + 0.01 * lasting))
    assert_allclose(cells(result)["estimate"], x @ beta + gain @ (y - x[seen] @ beta))
    left = x - gain @ x[seen]
    mse = g - gain @ g[seen] + left @ q @ left.T
    assert_allclose(result.details["areas"].eval("g1 + g2"), np.diag(mse))

    shares = (panel["people"] / panel.groupby("time")["people"].transform("sum")).to_numpy()
    now, then = (shares * (panel["time"] == date).to_numpy() for date in (4, 2))
    nation = result.details["change"].iloc[-1]
    assert (nation["level"], nation["before_date"], nation["after_date"]) == ("national", "2", "4")
    g3 = now**2 @ result.details["areas"]["g3"]
    assert nation["after_se"] ** 2 == pytest.approx(now @ mse @ now + 2 * g3)
    draws = result.replicates[result.table["level"] == "national"].to_numpy()
    assert nation["se"] == pytest.approx(np.std(draws[2] - draws[1]), rel=0.05)
    assert 1 < nation["se"] ** 2 / ((now - then) @ mse @ (now - then)) < 1.15


def test_order_direction_and_units_change_nothing(panel):
    first = fit(panel)
    other = panel.assign(time=2030 - 5 * panel["time"], y=1e4 * panel["y"], psi=1e8 * panel["psi"])
    turned = fit(other.sample(frac=1, random_state=0))
    assert_allclose(turned.select("y_2000")[FIGURES], 1e4 * first.select()[FIGURES], rtol=1e-5)


def test_a_gap_is_a_huge_variance_or_a_missing_row(panel):
    gap = panel.index % 11 == 0
    blank = fit(panel.assign(y=panel["y"].mask(gap)), population="people")
    vague = fit(panel.assign(psi=panel["psi"].mask(gap, 1e9)), sampling_correlation=0)
    fresh = fit(panel.assign(y=panel["y"].mask(gap)), sampling_correlation=0)
    assert_allclose(cells(vague), cells(fresh), rtol=1e-4)

    with pytest.warns(sae.SaekitWarning, match="Without .*'x' there is no estimate"):
        absent = fit(panel[~gap], population="people")
    known = cells(absent)["estimate"].notna()
    assert (~known).sum() == gap.sum()
    assert_allclose(cells(absent)[known], cells(blank)[known], rtol=1e-6)
    assert absent.table.query("level == 'national'")["estimate"].isna().all()
    changes = absent.details["change"]
    assert changes["se"].isna().equals(changes["change"].isna())

    steady = panel.assign(x=panel.groupby("area")["x"].transform("first"))
    filled = fit(steady[~gap])
    assert coded(filled.notes, "dates_without_rows")
    assert_allclose(cells(filled), cells(fit(steady.assign(y=panel["y"].mask(gap)))), rtol=1e-6)


@pytest.mark.parametrize(
    "dates",
    [
        ["2023Q3", "2023Q4", "2024Q1", "2024Q2", "2024Q3", "2024Q4"],
        ["2023-9", "2023-10", "2023-11", "2023-12", "2024-1", "2024-2"],
        ["2018/19", "2019/20", "2020/21", "2021/22", "2022/23", "2023/24"],
        ["2022 H1", "2022 H2", "2023 H1", "2023 H2", "2024 H1", "2024 H2"],
        pd.date_range("2023-10-01", periods=6, freq="MS"),
        [2023.5, 2023.75, 2024, 2024.25, 2024.5, 2024.75],
    ],
)
def test_dates_in_any_usual_form(panel, dates):
    dated = panel.assign(time=pd.Index(dates)[panel["time"] - 1]).iloc[::-1]
    assert_allclose(cells(fit(dated)), cells(fit(panel)), rtol=1e-6)


@pytest.mark.parametrize("transform", ["log", "arcsine"])
def test_the_error_of_a_change_is_carried_back(panel, transform):
    rates = panel.assign(y=(panel["y"] - 2).clip(lower=1) / 25, psi=panel["psi"] / 25**2)
    result = fit(rates, transform=transform, n_simulations=4000)
    assert result.table["lower"].min() > 0
    draws = result.replicates.to_numpy().reshape(6, -1, 4000)
    drawn = np.diff(draws, axis=0).std(axis=2).ravel()
    assert_allclose(result.details["change"]["se"], drawn, rtol=0.09)


def test_changes_are_covered_where_they_are_too_faint_to_measure():
    rng, count, covered = np.random.default_rng(0), 600, {None: [], "reml": []}
    table = pd.DataFrame({"area": np.tile(range(count), 2), "time": np.repeat([1, 2], count)})
    for _ in range(10):
        truth = np.tile(rng.normal(9, 1, count), 2) + rng.normal(0, 0.33, 2 * count)
        table = table.assign(y=rng.normal(truth, 2**0.5), psi=2)
        for method, hits in covered.items():
            change = fit(table, "y ~ 1", sampling_correlation=0, method=method).details["change"]
            hits.append(
                abs(change["change"] - (truth[count:] - truth[:count])) < 1.96 * change["se"]
            )
    worst = {method: np.mean(hits, axis=1).min() for method, hits in covered.items()}
    assert np.mean(covered[None]) > 0.93 and worst[None] > 0.85 > worst["reml"]


def test_a_date_without_a_survey_needs_a_trend(panel):
    panel.loc[panel["time"] == 6, "y"] = np.nan
    with pytest.raises(sae.SaekitError, match="No area has a direct estimate at '6'"):
        fit(panel)
    result = fit(panel, "y ~ x + time")
    assert coded(result.notes, "date_without_survey")
    assert (result.select("y_6")["se"] > result.select("y_5")["se"]).all()


def test_doubtful_series_are_questioned_and_sound_ones_are_not(panel):
    def warned(table):
        notes = fit(table, population="people").notes
        return {each.code for each in notes if each.is_warning}

    last = (panel["area"] == 5) & (panel["time"] == 6)
    assert not warned(panel)
    assert warned(panel.assign(y=panel["y"] + 9 * last)) == {"unusual_last_date"}
    assert warned(panel.assign(people=panel["people"] * (1 + last))) == {"population_jumps"}
    coded_months = np.array([202310, 202311, 202312, 202401, 202402, 202403])[panel["time"] - 1]
    assert "long_gap_in_dates" in warned(panel.assign(time=coded_months))


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (None, {"sampling_correlation": None}, "Say how the sampling errors"),
        (None, {"sampling_correlation": 0.4}, "a value for each lag"),
        (None, {"sampling_correlation": [1, 0.4]}, "leave out lag 0"),
        (None, {"sampling_correlation": "psi"}, "must list correlations"),
        (None, {"sampling_correlation": [0.9]}, "not positive definite"),
        (None, {"time": None}, "Name the dates with time="),
        (None, {"time": "yaer"}, "yaer"),
        (None, {"method": "hb"}, "cannot take method='hb'"),
        (None, {"spatial": True}, "cannot take spatial"),
        (None, {"n_bootstrap": 100, "n_simulations": None}, "cannot take n_bootstrap"),
        (None, {"formula": ["y ~ x", "psi ~ x"]}, "not both"),
        (lambda p: p.query("time < 3"), {"effects": "autoregressive"}, "3 or more dates"),
        (lambda p: p.assign(time=p["time"].clip(upper=5)), {}, "one row for each area and date"),
        (lambda p: p.assign(time="Q" + p["time"].astype(str)), {}, "order of the dates"),
        (lambda p: p.assign(x=p["x"].mask(p.index == 7)), {}, "'x' .* blank in 1 area"),
        (lambda p: p.assign(psi=p["psi"].mask(p.index == 7, 0)), {}, "'y_2' is zero or blank"),
        (lambda p: p.assign(area=p["area"] + 100 * p["time"]), {}, "area codes are the same"),
        (lambda p: p.assign(region=p["time"] // 6), {"levels": "region"}, "another larger area"),
    ],
)
def test_bad_input(panel, change, options, words):
    with pytest.raises(sae.SaekitError, match=words):
        fit(change(panel) if change else panel, **options)


@pytest.fixture(scope="module")
def rounds(demo_direct, direct):
    return {2020: direct, 2025: demo_direct(2)}


@pytest.fixture(scope="module")
def series(rounds, municipalities):
    options = {"time": "year", "sampling_correlation": 0, "population": "population"}
    formula = "headcount ~ schooling + urban"
    return sae.fay_herriot(formula, municipalities, direct=rounds, levels="region", **options)


def test_one_step_from_rounds_of_direct(series, rounds, tmp_path):
    """Both surveys come from one population, so no change is real."""
    assert series.indicators == ["headcount_2020", "headcount_2025"]
    assert series.model.statistics["transform"] == "arcsine"
    assert series.table["estimate"].between(0, 1).all()
    change = series.details["change"].query("level == 'municipality'")
    assert change["distinguishable"].mean() < 0.05
    assert (change["se"] / np.hypot(change["before_se"], change["after_se"])).median() < 0.7
    assert {"direct_2020", "direct_2025"} <= set(series.provenance["inputs"])
    reopened = sae.load(series.save(tmp_path / "series.saekit"))
    assert reopened.main_indicator == "headcount_2025" and "change" in reopened.details


def test_each_round_serves_to_check_and_to_benchmark_its_own_date(series, rounds):
    assert sae.validate(series, rounds[2025]).table["verdict"].eq("pass").sum() > 5
    final = sae.benchmark(series, rounds[2020], level="region")
    target = rounds[2020].select("headcount", "region")["estimate"]
    assert_allclose(final.select("headcount_2020", "region")["estimate"], target)
    assert final.select("headcount_2025").equals(series.select("headcount_2025"))
    old, new = (each.details["change"].query("level == 'region'") for each in (series, final))
    assert_allclose(new["change"], old["after"] - target.to_numpy())
    assert (new["se"] > old["se"]).all()


def test_misuse_of_rounds(rounds, municipalities):
    dated = pd.concat([municipalities.assign(year=year) for year in (2020, 2024)])
    for words, (areas, direct) in {
        "direct estimates of each date": (municipalities, rounds[2020]),
        "same estimates at two dates": (municipalities, dict.fromkeys(rounds, rounds[2020])),
        "2025": (dated, rounds),
    }.items():
        with pytest.raises(sae.SaekitError, match=words):
            sae.fay_herriot(
                "headcount ~ 1", areas, direct=direct, time="year", sampling_correlation=0
            )
