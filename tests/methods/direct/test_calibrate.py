"""Calibrated weights, and the variances that follow from them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import saekit as sae

DESIGN = {"weight": "w", "strata": "stratum", "cluster": "psu"}
TOTALS = {"urban": {0: 2300, 1: 2700}, "members": 17_000}


@pytest.mark.parametrize(
    ("method", "bounds"),
    [("raking", None), ("linear", None), ("linear", (0.85, 1.2)), ("logit", (0.8, 1.3))],
)
def test_totals_are_met_within_the_bounds(draw, method, bounds):
    data = draw()
    survey = sae.calibrate(sae.Survey(data, **DESIGN), TOTALS, method=method, bounds=bounds)
    assert_allclose(survey.data.groupby("urban")["w"].sum(), [2300, 2700])
    assert survey.weights @ data["members"] == pytest.approx(17_000)
    low, high = bounds or (0, np.inf)
    assert (survey.weights / data["w"]).between(low - 1e-12, high + 1e-12).all()


def test_post_stratification_counts_people(draw):
    data, known = draw(), np.array([8000, 9000])
    survey = sae.Survey(data, **DESIGN, size="members")
    result = sae.calibrate(survey, {"urban": dict(enumerate(known))})
    factors = known / np.bincount(data["urban"], data["w"] * data["members"])
    assert_allclose(result.weights, data["w"] * factors[data["urban"]])


def test_variance_is_that_of_the_residuals(draw):
    data = draw()
    survey = sae.calibrate(sae.Survey(data, **DESIGN), TOTALS, method="linear")
    x, root = np.column_stack([data[["urban", "members"]], np.ones(len(data))]), data["w"] ** 0.5
    y = data["y"] * (data["area"] == 1)
    slopes = np.linalg.lstsq(x * root.to_numpy()[:, None], y * root)[0]
    residuals = sae.Survey(data.assign(w=survey.weights, e=y - x @ slopes), **DESIGN)
    expected = sae.direct(residuals, "e", indicators="total").table["se"].item()
    ours = sae.direct(survey, "y", area="area", indicators="total")
    assert ours.select().loc["1", "se"] == pytest.approx(expected)
    assert any("calibrated" in text for text in ours.notes)


def test_size_is_the_same_as_a_row_per_person(draw):
    data, known = draw(), {"urban": {0: 8000, 1: 9000}, "psu": 400_000}
    people = data.loc[data.index.repeat(data["members"])]
    for variance in ("linearised", "delete_a_group"):
        surveys = (
            sae.Survey(data, **DESIGN, size="members", variance=variance),
            sae.Survey(people, **DESIGN, variance=variance),
        )
        one, two = (sae.direct(sae.calibrate(s, known), "y", area="area").table for s in surveys)
        assert_allclose(one[["estimate", "se"]], two[["estimate", "se"]])


def test_replicates_are_calibrated_again(draw):
    errors = []
    for variance in ("linearised", "jackknife"):
        survey = sae.calibrate(sae.Survey(draw(), **DESIGN, variance=variance), TOTALS)
        errors.append(sae.direct(survey, "y", indicators="total").table["se"].item())
        control = sae.direct(survey, "members", indicators="total")
        assert control.details["design"]["variance"].item() < 1e-9
    assert errors[1] == pytest.approx(errors[0], rel=0.05)


def test_dropped_rows_leave_the_totals_to_the_others(draw):
    data = draw().assign(urban=lambda d: d["urban"].where(d.index > 7))
    survey = sae.calibrate(sae.Survey(data, **DESIGN, missing="drop"), TOTALS)
    assert survey.weights.sum() == pytest.approx(5000)
    assert sae.direct(survey, "y").table["n"].item() == len(data) - 8


@pytest.mark.parametrize(
    ("totals", "options", "message"),
    [
        ({"urban": {0: 10, 1: 10, 2: 5}}, {}, "'2': a population count but no row"),
        ({"urban": {0: 10}}, {}, "cannot be found"),
        ({"urban": {0: 10, 1: 0}}, {}, "count of 0"),
        ({"urban": {0: 10, 1: 10}, "area": dict.fromkeys(range(4), 6)}, {}, "same population"),
        (TOTALS | {"members": 100}, {}, "No weights meet"),
        (TOTALS | {"members": 7000}, {"method": "linear"}, "zero or negative"),
        (TOTALS, {"method": "logit", "bounds": (0.999, 1.001)}, "widen the bounds"),
        (TOTALS, {"method": "logit"}, "needs bounds"),
        (TOTALS, {"bounds": (0.5, 2)}, "takes no bounds"),
        ([1, 2], {}, "must be a dict"),
    ],
)
def test_refusals(draw, totals, options, message):
    with pytest.raises(sae.SaekitError, match=message):
        sae.calibrate(sae.Survey(draw(), **DESIGN), totals, **options)


def test_a_second_calibration_is_refused(draw):
    with pytest.raises(sae.SaekitError, match="calibrated already"):
        sae.calibrate(sae.calibrate(sae.Survey(draw(), **DESIGN), TOTALS), TOTALS)


@pytest.mark.parametrize("scheme", [{}, {"variance": "fay"}])
def test_a_total_of_a_known_population_is_as_uncertain_as_its_mean(draw, scheme):
    data = draw(strata=10, psus=2).assign(area=lambda d: np.digitize(d["psu"], [1, 3]))
    totals = {"area": {0: 100, 1: 200, 2: 1700}, "urban": {0: 900, 1: 1100}}
    survey = sae.calibrate(sae.Survey(data, **DESIGN, **scheme), totals)
    result = sae.direct(survey, "y", area="area", indicators=["mean", "total"])
    figures = ["estimate", "se", "lower", "upper"]
    means, sums = result.select("mean")[figures], result.select("total")[figures]
    assert sums["se"].isna().tolist() == [True, False, False]
    assert_allclose(sums, means.mul([100, 200, 1700], axis=0), rtol=1e-6)
