import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import saekit as sae
from saekit.core.assembly import assemble
from saekit.core.indicators import Indicator

METHODS = ["ratio", "difference", "mse_weighted"]


def plain_estimates(codes, estimate, se, population, kind="value"):
    columns = {"area": codes, "estimate": estimate, "se": se, "population": population}
    rows = pd.DataFrame(columns).assign(level="area", indicator="mean")
    return assemble(
        rows,
        method="test",
        area="area",
        indicators=[Indicator("mean", "mean", kind=kind)],
        se_includes="all",
        se_omits="none",
    )


def fit(areas, **options):
    return sae.fay_herriot("y ~ x", areas, area="area", variance="psi", **options)


@pytest.fixture(scope="module")
def poverty():
    a_twentieth = {"weight": "weight / 20"}  # as the census is
    survey = sae.Survey(sae.datasets.survey(), **sae.datasets.DESIGN, derive=a_twentieth)
    model = sae.nested_error("income ~ schooling", survey, area="municipality", transform="log")
    census = sae.Census(sae.datasets.census().iloc[::20], cluster="ea", size="members")
    options = {"poverty_line": "poverty_line", "levels": ["province", "region"]}
    options["indicators"] = ["headcount", "poor", "gap"]
    direct = sae.direct(survey, "income", area="municipality", **options)
    return sae.ell(model, census, n_simulations=20, **options), direct


@pytest.mark.parametrize("method", METHODS)
def test_emdi(peers, method):
    areas = peers("benchmark_eusilca/areas.csv")
    estimates = plain_estimates(areas.district, areas.estimate, areas.mse**0.5, areas.share)
    result = sae.benchmark(estimates, areas["target"][0], method=method)
    expected = peers("benchmark_eusilca/expected.csv")[method]
    assert_allclose(result.table["estimate"], expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("method", "expected"),
    [("ratio", [12, 24]), ("difference", [13.5, 23.5]), ("mse_weighted", [18, 22])],
)
def test_by_hand(method, expected):
    result = sae.benchmark(plain_estimates(["a", "b"], [10, 20], [2, 1], [1, 3]), 21, method=method)
    assert_allclose(result.table["estimate"], expected)
    assert_allclose(result.table["se"] ** 2, [4, 1] + (np.array(expected) - [10, 20]) ** 2)
    assert "error in the benchmarks" in result.provenance["se_omits"]


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from(METHODS), st.sampled_from(["value", "total"]))
def test_targets_are_met_and_levels_add_up(draw_areas, seed, method, kind):
    areas = draw_areas(seed)
    before = fit(areas, levels="region", population="people", kind=kind)
    targets = before.select(level="region")["estimate"] * [0.9, 1, 1.05, 1.1]
    after = sae.benchmark(before, targets.to_dict(), level="region", method=method)
    assert_allclose(after.select(level="region")["estimate"], targets)
    weights = areas["people"] / areas["people"].sum() if kind == "value" else np.ones(40)
    nation = after.table["estimate"].iloc[-1]
    assert nation == pytest.approx(np.dot(weights, after.select()["estimate"]))
    assert (after.table["se"] >= before.table["se"]).all()
    assert after.table["estimate"].between(after.table["lower"], after.table["upper"]).all()
    again = sae.benchmark(after, targets.to_dict(), level="region", method=method)
    assert_allclose(again.table[["estimate", "se"]], after.table[["estimate", "se"]])


@pytest.mark.parametrize("method", METHODS)
def test_the_poor_follow_the_headcount(poverty, method):
    estimates, direct = poverty
    result = sae.benchmark(estimates, direct, level="region", method=method)
    for name in ("headcount", "gap"):
        ours, target = result.select(name, "region"), direct.select(name, "region")
        assert_allclose(ours["estimate"], target["estimate"])
        assert (ours["se"] >= target["se"] * (1 - 1e-12)).all()
    rates, counts = (result.table.query("indicator == @name") for name in ("headcount", "poor"))
    for column in ("estimate", "se"):
        assert_allclose(counts[column], rates[column] * rates["population"])
    centres = result.replicates.mean(axis=1)
    assert_allclose(centres, result.table["estimate"], rtol=1e-6)


def test_the_headcount_follows_the_poor_and_the_rest_is_left(poverty):
    estimates = poverty[0].release(caution_cv=0.1)
    result = sae.benchmark(estimates, pd.DataFrame({"poor": [17_000]}))
    nation = result.select("headcount", "national").iloc[0]
    assert nation["estimate"] * nation["population"] == pytest.approx(17_000)
    pd.testing.assert_frame_equal(result.select("gap"), estimates.select("gap"))
    assert result.rule.caution_cv == 0.1 and any(
        "unchanged: 'gap'" in text for text in result.notes
    )


def test_levels_and_populations_from_a_table_with_a_target_missing(draw_areas):
    areas = draw_areas(0)
    before = fit(areas)
    targets = pd.DataFrame({"region": [2, 0, 1], "target": [21, 19, 20], "se": 0.1})
    after = sae.benchmark(before, targets, areas=areas, population="people")
    areas["new"] = after.table["estimate"] * areas["people"]
    sums = areas.groupby("region")[["new", "people"]].sum()
    assert_allclose((sums["new"] / sums["people"])[:3], [19, 20, 21])
    left = areas["region"] == 3
    assert after.table["estimate"][left].equals(before.table["estimate"][left])
    assert any("no target" in text for text in after.notes)


def test_intervals_still_cover(draw_areas):
    covered = []
    for seed in range(20):
        areas = draw_areas(seed, 100).dropna().reset_index()
        share = areas["people"] / areas["people"].sum()
        target = pd.DataFrame({"y": [share @ areas["y"]], "se": [(share**2 @ areas["psi"]) ** 0.5]})
        rows = sae.benchmark(fit(areas, population="people"), target).table[:-1]
        covered.append(areas["truth"].between(rows["lower"], rows["upper"]))
    assert 0.92 < np.mean(covered) < 0.98


def test_doubtful_targets_are_questioned(poverty):
    estimates, direct = poverty
    with pytest.warns(sae.SaekitWarning) as caught:
        sae.benchmark(estimates, direct, level="province")
        sae.benchmark(estimates, 0.8, indicators="headcount")
    for words in ("not graded reliable", "same units", "odds were multiplied"):
        assert any(words in str(warning.message) for warning in caught)


def test_bad_input(poverty, draw_areas):
    estimates, direct = poverty
    for words, (subject, targets, options) in {
        "Say which one": (estimates, 0.3, {}),
        "percentages as fractions": (estimates, 30, {"indicators": "headcount"}),
        "a level above": (estimates, direct, {"level": "municipality"}),
        "national target": (estimates, 0.3, {"level": "region"}),
        "cannot be found": (estimates, {"99": 0.3}, {"level": "region", "indicators": "gap"}),
        "before release": (estimates.release(withhold=True), direct, {}),
        "has no error": (direct, direct, {"method": "mse_weighted"}),
        "needs the areas' populations": (fit(draw_areas(0)), 20, {}),
        "do not say which": (fit(draw_areas(0)), {0: 20}, {"level": "region"}),
        "signs differ": (fit(draw_areas(0), population="people"), -20, {}),
    }.items():
        with pytest.raises(sae.SaekitError, match=words):
            sae.benchmark(subject, targets, **options)


def test_a_column_of_the_areas_is_not_taken_for_a_level_that_cuts_across(municipalities):
    survey = sae.Survey(sae.datasets.survey(), **sae.datasets.DESIGN)
    before = sae.direct(survey, "income", area="municipality", levels="urban")
    areas = municipalities[municipalities["municipality"].isin(before.select().index)]
    after = sae.benchmark(before, {"01": 25_000}, level="region", areas=areas)
    assert after.select("mean", "urban").equals(before.select("mean", "urban"))
    assert any("'urban' cuts across" in text for text in after.notes)
    mostly = areas.assign(urban=(areas["urban"] > 0.5).astype(int))
    with pytest.raises(sae.SaekitError, match="cuts across"):
        sae.benchmark(before, {0: 18_000, 1: 28_000}, level="urban", areas=mostly)


@pytest.mark.parametrize(
    ("first", "method", "warned"),
    [(-2.9, "ratio", True), (-2.9, "difference", False), (-0.1, "ratio", False)],
)
def test_scaling_estimates_that_cancel_is_questioned(first, method, warned):
    before = plain_estimates(list("abc"), [first, 1, 2], 0.5, 100)
    after = sae.benchmark(before, 0.3, method=method)
    assert any("opposite directions" in text for text in after.notes) == warned


def test_rows_of_a_table_of_estimates_say_which_indicator_they_are_for(poverty):
    estimates, direct = poverty
    gaps = direct.select("gap", "region").rename_axis("region").reset_index()
    result = sae.benchmark(estimates, gaps, level="region")
    assert_allclose(result.select("gap", "region")["estimate"], gaps["estimate"])
    with pytest.warns(sae.SaekitWarning, match="are for 'gap', but they were applied to 'head"):
        sae.benchmark(estimates, gaps, level="region", indicators="headcount")


@settings(max_examples=25)
@given(st.integers(0, 1000), st.sampled_from(METHODS), st.sampled_from([0, 0.02, 0.5, 0.97, 1]))
def test_benchmarked_rates_stay_in_range(seed, method, target):
    rng = np.random.default_rng(seed)
    rates, people = np.r_[0, 1, rng.beta(0.5, 0.5, 6)], rng.integers(1, 100, 8)
    before = plain_estimates(list("abcdefgh"), rates, rng.uniform(0.02, 0.2, 8), people, "rate")
    rows = sae.benchmark(before, target, method=method).table
    assert rows["estimate"].between(-1e-12, 1 + 1e-12).all()
    assert np.average(rows["estimate"], weights=people) == pytest.approx(target, abs=1e-9)


def test_odds_are_scaled_only_where_a_rate_would_leave_its_range():
    before = plain_estimates(list("abc"), [0.2, 0.5, 0.9], 0.1, 1, "rate")
    odds = sae.benchmark(before, 0.7).table.eval("estimate / (1 - estimate)") / [0.25, 1, 9]
    assert_allclose(odds, odds[0])
    assert_allclose(sae.benchmark(before, 0.56).table["estimate"], [0.21, 0.525, 0.945])


def test_the_poor_never_outnumber_the_people(poverty):
    people = poverty[0].select("poor", "national")["population"].iloc[0]
    result = sae.benchmark(poverty[0], pd.DataFrame({"poor": [0.9 * people]}))
    assert result.select("headcount")["estimate"].between(0, 1).all()
    assert result.select("headcount", "national")["estimate"].iloc[0] == pytest.approx(0.9)
    with pytest.raises(sae.SaekitError, match="more than its population"):
        sae.benchmark(poverty[0], pd.DataFrame({"poor": [1.1 * people]}))
