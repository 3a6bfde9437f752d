"""Repeated surveys, the built-in sampler, and `compare`."""

import numpy as np
import pandas as pd
import pytest

import saekit as sae
from saekit.core.indicators import KINDS, resolve_indicators
from saekit.diagnostics._against_truth import TwoStageSampler, true_values

against_truth = sae.diagnostics.against_truth
TRUTH = pd.DataFrame(
    {"level": "area", "area": [1, 2, 3, 4], "indicator": "y", "value": [1, 2, 3, 4]}
)
DESIGN = {"cluster": "ea", "strata": "zone", "n_clusters": 30, "households_per_cluster": 6}


@pytest.fixture(scope="module")
def population():
    rng = np.random.default_rng(0)
    ea = np.repeat(np.arange(200), np.r_[900, rng.integers(4, 60, 199)])
    income = 100 + 10 * rng.normal(size=200)[ea] + 20 * rng.normal(size=len(ea))
    members = rng.integers(1, 7, len(ea))
    table = pd.DataFrame({"zone": ea % 2, "ea": ea // 2, "income": income, "members": members})
    return table.assign(weight="a column of the user's").sample(frac=1, random_state=0)


def test_the_sampler_has_the_chances_that_its_weights_claim(population):
    sampler = TwoStageSampler(population, size=None, **DESIGN)
    assert sampler.chance.sum() == pytest.approx(30)
    assert sampler.chance.max() == 1
    surveys = [sampler(seed) for seed in range(80)]
    assert all(survey.cluster_index.max() == 29 for survey in surveys)
    assert surveys[0].weights.sum() == pytest.approx(len(population))
    totals = [survey.weights @ survey.data["income"] for survey in surveys]
    assert abs(np.mean(totals) - population["income"].sum()) < 3 * np.std(totals) / 80**0.5
    assert sampler(0).data.equals(surveys[0].data)
    assert set(surveys[0].data["weight"]) == {"a column of the user's"}


def test_the_truth_is_that_of_the_synthetic_country():
    people = sae.datasets.population().query("region == '02'")
    wanted = resolve_indicators(list(KINDS), "poverty_line")
    found = true_values(people, "income", "province", wanted, "members")
    both = found.merge(sae.datasets.truth(), on=["level", "area", "indicator"])
    assert len(both) == len(found) > 8
    np.testing.assert_allclose(both["value_x"], both["value_y"], rtol=1e-6)


def test_direct_estimates_are_unbiased_and_their_intervals_hold(population):
    def direct(survey):
        return sae.direct(survey, "income", area="zone")

    options = {"outcome": "income", "size": "members", "n_surveys": 25, "progress": False}
    row = against_truth({"direct": direct}, population, **options, **DESIGN).iloc[0]
    assert row[["level", "sample", "surveys", "areas"]].tolist() == ["zone", "sampled", 25, 2]
    assert abs(row["bias"]) < 3 * row["bias_se"]
    assert row["stated_rmse"] == pytest.approx(row["rmse"], rel=0.3)
    assert row["coverage"] > 0.87


def test_scores_by_hand(result):
    def estimator(seed):
        errors = np.array([0.1, -0.1, 1, 3]) * (1 + seed)
        return result(TRUTH["value"] + errors, [1, np.nan, 1, 1], n=[5, 5, 0, 0])

    options = {"truth": TRUTH, "draw": lambda seed: seed, "n_surveys": 2}
    table = against_truth({"a": estimator}, **options).set_index("sample")
    columns = ["bias", "rmse", "coverage", "with_interval", "bias_se", "coverage_se"]
    expected = [[0, 0.025**0.5, 1, 0.5, 0, 0], [3, 12.5**0.5, 0.25, 1, 1, 0.25]]
    np.testing.assert_allclose(table.loc[["sampled", "unsampled"], columns], expected, atol=1e-12)
    by_area = against_truth({"a": estimator}, by_area=True, **options)
    np.testing.assert_allclose(by_area["bias"], [0.15, -0.15, 1.5, 4.5])


def test_a_new_truth_with_every_survey(result):
    def draw(seed):
        return seed, TRUTH.assign(value=TRUTH["value"] + seed)

    def estimator(seed):
        return result(TRUTH["value"] + seed, 1)

    row = against_truth({"a": estimator}, draw=draw, n_surveys=3, seed=10).iloc[0]
    assert row[["sample", "rmse", "truth", "spearman"]].tolist() == ["unknown", 0, 13.5, 1]


def test_refusals_are_counted(result):
    def fussy(seed):
        if seed % 2 == 0:
            raise sae.SaekitError("Too few areas.")
        return result(TRUTH["value"], 1)

    options = {"truth": TRUTH, "draw": lambda seed: seed}
    with pytest.warns(sae.SaekitWarning, match="refused 2 of 4 surveys.*Too few areas"):
        assert against_truth({"a": fussy}, n_surveys=4, **options).loc[0, "surveys"] == 2
    with pytest.raises(sae.SaekitError, match="refused every survey"):
        against_truth({"a": fussy}, n_surveys=1, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truth": TRUTH}, "To draw surveys, give 'population', 'cluster'"),
        ({"draw": int}, "no truth to score against"),
        ({"draw": int, "truth": TRUTH, "strata": "zone"}, "Leave out 'strata'"),
        ({"draw": int, "truth": TRUTH, "poverty_line": 3}, "from an outcome"),
        ({"draw": int, "truth": TRUTH.head(3)}, "cannot be found in the table of true values"),
        ({"draw": int, "truth": TRUTH.assign(area=1)}, "repeats 3 rows"),
        ({"draw": int, "truth": TRUTH.assign(indicator="x")}, "same indicators and levels"),
    ],
)
def test_bad_options(result, options, message):
    with pytest.raises(sae.SaekitError, match=message):
        against_truth({"a": lambda _: result(TRUTH["value"], 1)}, n_surveys=1, **options)


def test_too_many_clusters(population):
    with pytest.raises(sae.SaekitError, match="only 200 clusters"):
        TwoStageSampler(population, size=None, **DESIGN | {"n_clusters": 201})


def test_compare_by_hand(result):
    full = result([1, 2, 3, 5], [0.1, 0.5, 0.1, 0.5])
    part = result([3.5, 1, 2], 1, "direct", areas=["03", "01", "02"])
    with pytest.warns(sae.SaekitWarning, match="written differently"):
        table = sae.compare(part, full, truth=TRUTH).set_index("method")
        common = sae.compare([part, full], truth=TRUTH, common_areas=True).set_index("method")
        wide = sae.compare({"a": part, "b": full}, truth=TRUTH, by_area=True)
    columns = ["areas", "median_se", "reliable", "mean_gap", "rank_correlation", "rmse", "coverage"]
    np.testing.assert_allclose(
        table.loc["model", columns].astype(float), [4, 0.3, 0.75, 0.5 / 3, 1, 0.5, 0.75]
    )
    assert common.loc["model", ["areas", "rmse"]].tolist() == [3, 0]
    assert wide["area"].tolist() == ["1", "2", "3", "4"]
    np.testing.assert_array_equal(
        wide[["a", "b", "truth"]].T, [[1, 2, 3.5, np.nan], [1, 2, 3, 5], [1, 2, 3, 4]]
    )
    assert sae.compare(full, full)["method"].tolist() == ["model 1", "model 2"]


def test_compare_on_the_demo(demo, result):
    table = sae.compare(demo.direct, demo.poverty, truth=sae.datasets.truth(), common_areas=True)
    assert table.loc[0, ["level", "indicator"]].tolist() == ["municipality", "headcount"]
    assert table.loc[1, "rmse"] < 0.7 * table.loc[0, "rmse"]
    with pytest.warns(sae.SaekitWarning, match="different poverty lines"):
        sae.compare(demo.poverty, demo.direct_of(demo.survey, 9_000))
    with pytest.raises(sae.SaekitError, match="at least two"):
        sae.compare(demo.poverty)
    with pytest.raises(sae.SaekitError, match="share no indicator"):
        sae.compare(demo.poverty, result([1, 2], 1))
