"""Declaring a survey: its design, its replicates, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saekit as sae
from saekit.methods.direct.replicates import hadamard
from saekit.methods.direct.variance import replicate_weights, total_covariance

DESIGN = {"weight": "w", "strata": "stratum", "cluster": "psu"}


def variance_of_total(data, **options):
    return total_covariance(sae.Survey(data, **DESIGN | options), data["y"]).item()


@pytest.mark.parametrize("fpc", [None, "count"])
@pytest.mark.parametrize("variance", ["jackknife", "paired_jackknife", "brr", "fay"])
def test_balanced_replicates_give_the_exact_variance_of_a_total(draw, variance, fpc):
    data = draw(strata=11, psus=2).assign(count=lambda d: 2 + d["stratum"])
    expected = variance_of_total(data, fpc=fpc)
    assert variance_of_total(data, fpc=fpc, variance=variance) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("variance", "count"), [("bootstrap", 200), ("delete_a_group", 6), ("delete_a_group", 20)]
)
def test_random_replicates_are_right_on_average(draw, variance, count):
    data = draw().assign(count=20)
    options = {"fpc": "count", "variance": variance, "n_replicates": count}
    draws = [variance_of_total(data, seed=seed, **options) for seed in range(40)]
    assert draws[0] == variance_of_total(data, **options) != draws[1]
    gap = np.mean(draws) - variance_of_total(data, fpc="count")
    assert abs(gap) < 3.5 * np.std(draws) / np.sqrt(len(draws))


@pytest.mark.parametrize("order", [2, 4, 12, 16, 40, 104])
def test_hadamard(order):
    matrix = hadamard(order)
    assert_allclose(matrix @ matrix.T, order * np.eye(order))
    assert (matrix[0] == 1).all()


def test_supplied_replicates_reveal_their_clusters_despite_rounding(draw):
    data = draw(strata=7, psus=2)
    data.loc[data["psu"] == 0, "area"] = 9
    data["w"] *= np.linspace(1, 2, len(data))
    own = sae.Survey(data, **DESIGN, variance="fay")
    weights = pd.DataFrame(replicate_weights(own).weights.round(2)).add_prefix("rep")
    supplied = sae.Survey(
        data.join(weights), weight="w", replicate_weights="rep*", variance="fay", fay_factor=0.5
    )
    ours, theirs = (sae.direct(survey, "y", area="area").select() for survey in (own, supplied))
    assert_allclose(ours["se"], theirs["se"], rtol=1e-2)
    assert np.isnan(theirs.loc["9", "se"])


def test_lonely_psu_stops_by_name_and_the_choice_is_recorded(worked):
    data = worked[worked["psu"] != 5]
    with pytest.raises(sae.SaekitError, match=r"1 stratum with a single PSU \('2'\).*collapse"):
        sae.direct(sae.Survey(data, **DESIGN), "y")
    first = variance_of_total(data[data["stratum"] == 1])
    assert variance_of_total(data, lonely_psu="certainty") == pytest.approx(first)
    assert variance_of_total(data, lonely_psu="average") == pytest.approx(2 * first)
    assert variance_of_total(data, lonely_psu="adjust") == pytest.approx(first + 20**2)
    merged = variance_of_total(data, strata=None)
    for variance in ("linearised", "jackknife"):
        collapsed = variance_of_total(data, lonely_psu="collapse", variance=variance)
        assert collapsed == pytest.approx(merged)
    notes = sae.direct(sae.Survey(data, **DESIGN, lonely_psu="adjust"), "y").notes
    assert any("lonely_psu='adjust'" in text for text in notes)


def test_a_certain_cluster_keeps_its_second_stage_variance(draw):
    data = draw(strata=1, psus=1, rows=12).assign(psus=1, units=48)
    survey = sae.Survey(data, cluster="psu", fpc=["psus", "units"])
    row = sae.direct(survey, "y").table.iloc[0]
    assert row["se"] == pytest.approx(data["y"].sem() * np.sqrt(1 - 12 / 48))
    assert row["population"] == pytest.approx(48)


def test_cluster_codes_may_restart_in_each_stratum(draw):
    data = draw()
    restarting = data.assign(psu=data["psu"] % 8)
    assert variance_of_total(restarting) == pytest.approx(variance_of_total(data))


def test_missing_values_stop_or_are_dropped_without_changing_the_design(worked):
    data = worked.assign(y=worked["y"].where(worked["psu"] != 5))
    with pytest.raises(sae.SaekitError, match=r"2 rows of 10 .*'y'.*area 'B'.*missing='drop'"):
        sae.direct(sae.Survey(data, **DESIGN), "y", area="area")
    with pytest.warns(sae.SaekitWarning, match="left out"):
        result = sae.direct(sae.Survey(data, **DESIGN, missing="drop"), "y", indicators="total")
    assert result.table["se"].item() ** 2 == pytest.approx(836)
    assert result.table["n"].item() == 8


def test_survey_and_the_users_table_stay_apart(worked):
    before = worked.copy()
    survey = sae.Survey(worked, **DESIGN)
    mark = survey.fingerprint
    sae.calibrate(survey, {"area": {"A": 60, "B": 90}})
    pd.testing.assert_frame_equal(worked, before)
    worked.loc[0, "w"] = 99
    assert survey.weights[0] == 10
    assert mark == survey.fingerprint != sae.Survey(before, weight="w").fingerprint


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight": "wt"}, "no column 'wt'"),
        ({"weight": "negative"}, "non-negative"),
        ({"weight": "y"}, "6 rows of 10 with a weight of 0"),
        ({"fpc": "w"}, "one value per stratum"),
        ({"fpc": "two"}, "fewer units in the population"),
        ({"variance": "brr"}, "exactly two PSUs"),
        ({"variance": "jacknife"}, "Did you mean 'jackknife'"),
        ({"n_replicates": 50}, "does not apply"),
        ({"variance": "jackknife", "seed": 1}, "does not apply"),
        ({"variance": "fay", "fay_factor": 1}, "below 1"),
        ({"variance": "bootstrap", "lonely_psu": "adjust"}, "needs variance='linearised'"),
        ({"variance": "poisson"}, "takes no strata"),
        ({"cluster": ["psu", "area"]}, "fpc for both stages"),
        ({"replicate_weights": "rep*"}, "matches none"),
        ({"replicate_weights": ["w", "two"]}, "how the replicate weights were made"),
        ({"replicate_weights": ["y", "two"], "variance": "brr"}, "multipliers"),
        ({"replicate_weights": ["w", "two"], "replicate_coefficients": [1, 2, 3]}, "each of the 2"),
    ],
)
def test_refusals(worked, options, message):
    data = worked.assign(negative=-worked["w"], two=2)
    with pytest.raises(sae.SaekitError, match=message):
        sae.direct(sae.Survey(data, **DESIGN | options), "y")


@pytest.mark.parametrize("variance", ["brr", "paired_jackknife"])
def test_supplied_replicates_named_like_the_weight_match_the_design(draw, variance):
    data = draw(strata=7, psus=2)
    declared = sae.Survey(data, **DESIGN, variance=variance)
    data = data.join(pd.DataFrame(replicate_weights(declared).weights).add_prefix("w"))
    supplied = sae.Survey(data, weight="w", replicate_weights="w*", variance=variance)
    ours, theirs = (sae.direct(each, "y", area="area") for each in (supplied, declared))
    assert_allclose(ours.table["se"], theirs.table["se"])
    assert_allclose(ours.details["design"]["clusters"], theirs.details["design"]["clusters"])


def test_one_fpc_that_hides_a_second_stage_is_pointed_out(draw):
    data = draw().assign(count=10)
    with pytest.warns(sae.SaekitWarning, match="About 80% of the variance"):
        sae.Survey(data, **DESIGN, fpc="count")
    assert not sae.Survey(data.assign(w=10 / 8), **DESIGN, fpc="count").notes
    assert not sae.Survey(data.assign(count=100), **DESIGN, fpc="count").notes
