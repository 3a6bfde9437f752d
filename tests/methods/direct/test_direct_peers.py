"""Agreement with R's survey 4.1-1 and sae 1.3."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import saekit as sae

DESIGNS = {
    "strat_fpc": ("apistrat", {"strata": "stype", "fpc": "fpc"}),
    "strat_wr": ("apistrat", {"strata": "stype"}),
    "strat_cluster_wr": ("apistrat", {"strata": "stype", "cluster": "dnum"}),
    "cluster_fpc": ("apiclus1", {"cluster": "dnum", "fpc": "fpc"}),
    "cluster_wr": ("apiclus1", {"cluster": "dnum"}),
    "twostage_fpc": ("apiclus2", {"cluster": ["dnum", "snum"], "fpc": ["fpc1", "fpc2"]}),
    "twostage_first_fpc": ("apiclus2", {"cluster": "dnum", "fpc": "fpc1"}),
    "twostage_wr": ("apiclus2", {"cluster": "dnum"}),
}
PAIRS = {"strata": "brr_stratum", "cluster": "brr_psu"}
REPLICATED = {
    "jk1_fpc": DESIGNS["cluster_fpc"],
    "jk1_wr": DESIGNS["cluster_wr"],
    "jkn_fpc": DESIGNS["strat_fpc"],
    "jkn_paired": ("apistrat", PAIRS),
    "brr": ("apistrat", {"variance": "brr"}),
    "fay": ("apistrat", {"variance": "fay", "fay_factor": 0.3}),
}


def assert_matches(survey, expected, rtol=1e-9):
    assert len(expected)
    for (statistic, y, x, by), rows in expected.fillna("").groupby(["statistic", "y", "x", "by"]):
        options = {"denominator": x} if x else {"indicators": statistic}
        result = sae.direct(survey, y, area=by or None, **options)
        codes = rows["domain"].replace("all", "national")
        ours = result.table.set_index("area").loc[codes]
        design = result.details["design"].set_index("area").loc[codes]
        assert_allclose(ours["estimate"], rows["estimate"], rtol=rtol)
        assert_allclose(np.sqrt(design["variance"]), rows["se"], rtol=rtol, atol=1e-8)
        several = (design["clusters"] > 1) | (statistic == "total")
        shown = several.to_numpy() & (rows["se"] > 1e-8).to_numpy()
        assert_allclose(ours["se"], np.where(shown, rows["se"], np.nan), rtol=rtol, atol=1e-8)
        assert list(ours["n"]) == list(rows["n"])


@pytest.mark.parametrize("name", DESIGNS)
def test_linearised_designs(peers, name):
    file, design = DESIGNS[name]
    survey = sae.Survey(peers(f"survey_designs/{file}.csv"), weight="pw", missing="drop", **design)
    assert_matches(survey, peers("survey_designs/expected.csv").query("design == @name"))
    expected = peers("survey_designs/expected_design.csv").set_index("design").loc[name]
    ours = sae.direct(survey, "api00").details["design"].iloc[0]
    assert ours["df"] == expected["df"]
    assert ours["deff"] == pytest.approx(expected["deff_replace_mean_api00"], rel=1e-9)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [("remove", "certainty"), *[(name, name) for name in ("certainty", "adjust", "average")]],
)
def test_lonely_psu(peers, theirs, ours):
    data = peers("survey_lonely_psu/apistrat.csv")
    survey = sae.Survey(data, weight="pw", strata="cnum", cluster="dnum", lonely_psu=ours)
    assert_matches(survey, peers("survey_lonely_psu/expected.csv").query("lonely_psu == @theirs"))


@pytest.mark.parametrize("name", REPLICATED)
@pytest.mark.parametrize(
    ("theirs", "centre"), [("replicate_mean", "mean"), ("full_sample", "estimate")]
)
def test_replicates(peers, name, theirs, centre):
    file, design = REPLICATED[name]
    data = peers(f"survey_replicates/{file}.csv")
    supplied = data.merge(peers(f"survey_replicates/weights_{name}.csv"), on="snum")
    expected = peers("survey_replicates/expected.csv").query("design == @name & centre == @theirs")
    listed = peers("survey_replicates/replicate_coefficients.csv").query("design == @name")
    common = {"weight": "pw", "replicate_centre": centre}
    if name.startswith("jk"):
        assert_matches(sae.Survey(data, variance="jackknife", **common, **design), expected)
        design = {"replicate_coefficients": list(listed["coefficient"])}
    survey = sae.Survey(supplied, replicate_weights="rep*", **common, **design)
    assert_matches(survey, expected)
    assert sae.direct(survey, "api00").details["design"]["df"].item() == listed["df"].iloc[0]


@pytest.mark.parametrize(
    ("name", "columns", "options"),
    [
        ("poststratify", ["stype"], {}),
        ("linear", ["stype", "api99"], {"method": "linear"}),
        ("linear_bounded", ["stype", "api99"], {"method": "linear", "bounds": (0.6, 1.6)}),
        ("logit", ["stype", "api99"], {"method": "logit", "bounds": (0.6, 1.7)}),
        ("raking", ["stype", "met"], {}),
        ("rake_ipf", ["stype", "met"], {}),
    ],
)
def test_calibration(peers, name, columns, options):
    known = {
        column: rows["total"].item() if len(rows) == 1 else rows.set_index("level")["total"]
        for column, rows in peers("survey_calibration/population_totals.csv").groupby("variable")
    }
    data = peers("survey_calibration/apiclus1.csv")
    survey = sae.Survey(data, weight="pw", cluster="dnum", fpc="fpc")
    survey = sae.calibrate(survey, {column: known[column] for column in columns}, **options)
    weights = peers("survey_calibration/expected_weights.csv")[name]
    assert_allclose(survey.weights, weights, rtol=1e-8)
    expected = peers("survey_calibration/expected.csv").query("method == @name")
    assert_matches(survey, expected, rtol=1e-5 if name == "rake_ipf" else 1e-8)


@pytest.mark.parametrize("outcome", ["income", "poor"])
def test_horvitz_thompson_and_simple_random_sampling(peers, outcome):
    data = peers("direct_income/survey.csv").merge(peers("direct_income/population.csv"))
    expected = peers("direct_income/expected.csv").query("y == @outcome")
    sizes = peers("direct_income/population.csv")["N"]

    def estimate(indicator, **design):
        survey = sae.Survey(data, **design)
        return sae.direct(survey, outcome, area="prov", indicators=indicator).select()

    totals = estimate("total", weight="weight", variance="poisson")
    assert_allclose(totals["estimate"] / sizes.to_numpy(), expected["ht"], rtol=1e-10)
    assert_allclose(totals["se"] / sizes.to_numpy(), expected["ht_se"], rtol=1e-10)
    means = estimate("mean", strata="prov", fpc="N")
    assert_allclose(means["estimate"], expected["srs"], rtol=1e-10)
    assert_allclose(means["se"], expected["srs_se"], rtol=1e-10)
    assert_allclose(estimate("mean", strata="prov")["se"], expected["srs_wr_se"], rtol=1e-10)
