"""Faults that small area software is known for, each tried through the public interface."""

import numpy as np
import pandas as pd
import pytest
from small_country import FORMULA, LINE, area_table, population, sample

import saekit as sae
from saekit import SaekitError, SaekitWarning

CENSUS = population(households=12)
SAMPLE = sample(CENSUS)
AREAS = area_table(CENSUS)
UNSAMPLED = ["6", "12", "18", "24"]


def declare(data=SAMPLE, **options):
    return sae.Survey(data, **{"weight": "weight", "cluster": "ea"} | options)


def fit(data=SAMPLE, formula=FORMULA, **options):
    survey = data if isinstance(data, sae.Survey) else declare(data)
    return sae.nested_error(formula, survey, **{"area": "district", "transform": "log"} | options)


def poverty(model, census=CENSUS, **options):
    census = census if isinstance(census, sae.Census) else sae.Census(census, cluster="ea")
    return sae.census_eb(model, census, **{"poverty_line": LINE, "n_bootstrap": 0} | options)


def direct(survey=None, **options):
    options = {"area": "district", "poverty_line": LINE} | options
    return sae.direct(survey or declare(), "income", **options)


def rates(estimates):
    return estimates.select("headcount")["estimate"]


def noisy_areas(count=30, area_sd=1.0):
    rng = np.random.default_rng(1)
    x = rng.normal(size=count)
    y = 10 + x + rng.normal(0, area_sd, count) + rng.normal(0, 0.5, count)
    return pd.DataFrame({"code": np.arange(count), "x": x, "y": y, "se": 0.5, "variance": 0.25})


def area_model(areas, **options):
    return sae.fay_herriot("y ~ x", areas, area="code", **{"se": "se"} | options)


@pytest.fixture(scope="module")
def model():
    return fit()


@pytest.fixture(scope="module")
def expected(model):
    return rates(poverty(model))


# Area codes and joins


def test_codes_of_another_type_or_padding_are_never_matched_in_silence(model, expected):
    with pytest.warns(SaekitWarning, match="written differently.*'1' with '001'"):
        padded = poverty(model, CENSUS.assign(district=CENSUS.district.map("{:03d}".format)))
    assert rates(padded)["001"] == pytest.approx(expected["1"])
    with pytest.raises(
        SaekitError, match=r"'district' has 20 codes.*'1'.*Only in the census: 'D1'"
    ):
        poverty(model, CENSUS.assign(district=CENSUS.district.map("D{}".format)))


def test_survey_only_areas_stop_the_run_and_census_only_areas_are_estimated(model):
    with pytest.raises(SaekitError, match="cannot be found in the census: '7'"):
        poverty(model, CENSUS[CENSUS.district != 7])
    rows = poverty(model).select("headcount")
    assert list(rows.index[rows["n"] == 0]) == UNSAMPLED
    assert rows["estimate"].between(0.01, 0.99).all()


def test_blank_codes_are_counted_and_repeated_ones_refused():
    with pytest.raises(SaekitError, match=r"district.*\b3\b|\b3\b.*district"):
        direct(declare(SAMPLE.assign(district=SAMPLE.district.where(SAMPLE.id > 2))))
    with pytest.raises(SaekitError, match="repeats 1 code: '1'"):
        sae.fay_herriot("headcount ~ x", pd.concat([AREAS, AREAS.head(1)]), direct=direct())


def test_the_order_of_rows_and_categories_changes_no_answer(expected):
    def shuffled(frame, roofs):
        frame = frame.sample(frac=1, random_state=1)
        return frame.assign(
            roof=pd.Categorical(frame.roof, roofs),
            district=pd.Categorical(frame.district, range(24, 0, -1)),
        )

    model = fit(shuffled(SAMPLE, ["tile", "iron", "straw"]))
    again = poverty(model, shuffled(CENSUS, ["straw", "tile", "iron"]))
    pd.testing.assert_series_equal(rates(again), expected, rtol=1e-6)
    forwards, backwards = (
        rates(sae.fay_herriot("headcount ~ x", areas, direct=direct()))
        for areas in (AREAS, AREAS[::-1])
    )
    pd.testing.assert_series_equal(backwards[forwards.index], forwards, rtol=1e-6)


# Inputs


def test_rows_with_blanks_are_counted_and_dropped_only_on_request(model):
    gappy = CENSUS.assign(x=CENSUS.x.where(CENSUS.id > 2))
    for run in (lambda: fit(sample(gappy)), lambda: poverty(model, gappy)):
        with pytest.raises(SaekitError, match="missing='drop'") as refusal:
            run()
        assert all(part in str(refusal.value) for part in ("'x'", " 3 ", "district"))
    with pytest.warns(SaekitWarning, match="3 "):
        short = fit(declare(sample(gappy), missing="drop"))
    with pytest.warns(SaekitWarning, match="3 "):
        result = poverty(short, sae.Census(gappy, cluster="ea", missing="drop"))
    assert result.select().loc["1", ["n", "population"]].tolist() == [24 - 3, 72 - 3]


def test_one_encoding_serves_both_files(model, expected):
    # A chunk, or a part of the country, may lack the reference category.
    by_chunk = sae.Census(CENSUS.sort_values("roof"), cluster="ea", chunk_size=500)
    pd.testing.assert_series_equal(rates(poverty(model, by_chunk)), expected, rtol=1e-6)
    squared = CENSUS.assign(square=CENSUS.x**2)
    pd.testing.assert_series_equal(
        rates(poverty(fit(formula="income ~ x + I(x**2)"))),
        rates(poverty(fit(sample(squared), "income ~ x + square"), squared)),
    )
    with pytest.raises(SaekitError, match="the survey lacks: 'canvas'"):
        poverty(model, CENSUS.assign(roof=CENSUS.roof.where(CENSUS.id > 0, "canvas")))


def test_covariates_are_compared_with_design_based_errors():
    table = sae.diagnostics.comparability(declare(), CENSUS.assign(x=CENSUS.x + 1), ["x"])
    row, mean = table.iloc[0], sae.direct(declare(), "x").select().iloc[0]
    assert row["survey"] == pytest.approx(mean["estimate"])
    assert row["survey_se"] == pytest.approx(mean["se"])
    gap = CENSUS.x.mean() + 1 - mean["estimate"]
    assert row["standardised_difference"] == pytest.approx(gap / SAMPLE.x.std(), rel=0.05)
    assert row["finding"] != "similar"


def test_a_sample_larger_than_the_census_is_refused_with_both_counts():
    with pytest.raises(SaekitError, match=r"1: 72 against 24.*swapped.*filtered"):
        poverty(fit(CENSUS[CENSUS.district % 6 > 0].assign(weight=1.0)), SAMPLE)


def test_weight_and_household_size_stay_apart(model):
    poor = SAMPLE.income < LINE
    for size, weights in [(None, SAMPLE.weight), ("members", SAMPLE.weight * SAMPLE.members)]:
        national = direct(declare(size=size)).select("headcount", "national").iloc[0]
        assert national["estimate"] == pytest.approx(np.average(poor, weights=weights))
        assert national["population"] == weights.sum()
    people = poverty(model, sae.Census(CENSUS, cluster="ea", size="members"))
    assert "count people" in " ".join(people.notes)
    assert "count each census row once" in " ".join(poverty(model).notes)
    with pytest.raises(SaekitError, match="weight and size both name 'weight'"):
        declare(size="weight")


def test_impossible_values_are_refused_with_counts():
    with pytest.raises(SaekitError, match=r"'weight'.* 3 rows"):
        declare(SAMPLE.assign(weight=SAMPLE.weight.where(SAMPLE.id > 2, -1)))
    with pytest.raises(SaekitError, match="zero or negative in 3 rows"):
        fit(SAMPLE.assign(income=SAMPLE.income.where(SAMPLE.id > 2, 0)))
    areas = noisy_areas()
    with pytest.raises(SaekitError, match=r"'variance'.* 30 rows"):
        area_model(areas.assign(variance=-1.0), se=None, variance="variance")
    with pytest.raises(SaekitError, match=r"variance=.*se="):
        area_model(areas, se=None)
    by_variance = area_model(areas, se=None, variance="variance")
    pd.testing.assert_frame_equal(by_variance.table, area_model(areas).table)


def test_no_poverty_line_is_assumed_and_equal_weights_give_the_plain_median():
    with pytest.raises(SaekitError, match="needs a poverty line"):
        direct(poverty_line=None, indicators="headcount")
    for survey in (declare(weight=None), declare(SAMPLE.assign(weight=0.1))):
        medians = direct(survey, poverty_line=None, indicators="median").select()["estimate"]
        np.testing.assert_allclose(medians, SAMPLE.groupby("district").income.median())


# Direct estimates


def test_a_stratum_with_one_psu_is_named_and_the_remedy_recorded():
    data = SAMPLE.assign(stratum=np.where(SAMPLE.ea == 1, "island", "mainland"))
    with pytest.raises(SaekitError, match=r"'island'.*collapse.*adjust.*average.*certainty"):
        direct(declare(data, strata="stratum"))
    notes = direct(declare(data, strata="stratum", lonely_psu="adjust")).notes
    assert any("island" in text and "adjust" in text for text in notes)


def test_a_variance_of_zero_is_not_taken_for_certainty():
    data = SAMPLE[~SAMPLE.ea.isin([2, 3])]  # district 1 keeps one cluster
    result = direct(declare(data.assign(income=data.income + LINE * (data.district == 2))))
    rows = result.select("headcount").loc[["1", "2"]]
    assert rows.loc["2", "estimate"] == 0
    assert rows[["se", "cv"]].isna().all(axis=None)
    assert (rows["quality"] == "not estimable").all()
    with pytest.raises(SaekitError, match=r"'1' and '2'.*smooth=True"):
        sae.fay_herriot("headcount ~ x", AREAS, direct=result, smooth=False)
    modelled = sae.fay_herriot("headcount ~ x", AREAS, direct=result)
    assert rates(modelled)["2"] > 0.01
    assert (modelled.select().loc[["1", "2"], "se"] > 0.01).all()
    assert "not taken for certain" in " ".join(modelled.notes)


def test_an_area_keeps_the_whole_design_but_its_own_sample_size():
    survey, inside = declare(strata="province"), SAMPLE.district == 1
    result = direct(survey, poverty_line=None, indicators="total")
    totals = (SAMPLE.weight * SAMPLE.income * inside)[SAMPLE.province == 1].groupby(SAMPLE.ea).sum()
    row = result.select().loc["1"]
    assert row["se"] == pytest.approx(np.sqrt(len(totals) * totals.var()))
    assert row["n"] == 24
    assert direct(survey).details["design"].query("area == '1'")["df"].eq(2).all()
    alone = sae.direct(survey.subset(inside.to_numpy()), "income", indicators="total")
    assert alone.select()["se"].item() == pytest.approx(row["se"])


# Models


def test_a_singular_model_names_its_redundant_columns():
    with pytest.raises(SaekitError, match=r"'rural' follows from .*'urban'"):
        fit(SAMPLE.assign(rural=1 - SAMPLE.urban), "income ~ x + urban + rural")
    with pytest.raises(SaekitError, match="2 coefficients and 2 areas"):
        area_model(noisy_areas(2))


def test_many_areas_and_extreme_units_break_no_fit(expected):
    areas = noisy_areas(3000)
    for unit in (1e-9, 1e12):
        result = area_model(areas.assign(y=areas.y * unit, se=areas.se * unit), n_simulations=2)
        assert result.model.variances["area"] / unit**2 == pytest.approx(1, rel=0.1)
        rescaled = poverty(
            fit(SAMPLE.assign(income=SAMPLE.income * unit)), poverty_line=LINE * unit
        )
        pd.testing.assert_series_equal(rates(rescaled), expected, rtol=1e-4)


def test_an_area_variance_of_zero_is_explained_in_the_result_and_the_report():
    areas = noisy_areas(area_sd=0).assign(se=2.0)
    with pytest.warns(SaekitWarning, match=r"estimated as zero.*too small.*method='hb'"):
        result = area_model(areas)
    assert "estimated as zero" in sae.Report(result).notes()._repr_mimebundle_()["text/html"]
    assert area_model(areas, method="hb").model.variances["area"] > 0


def test_a_fit_that_did_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(
        "saekit.methods.nested.components._minimise", lambda _, start, *rest: (start, False)
    )
    with pytest.warns(SaekitWarning, match=r"did not converge.*method='henderson'"):
        result = poverty(fit())
    assert sae.validate(result).table.set_index("check").loc["convergence", "verdict"] == "fail"
    assert "did not converge" in sae.Report(result).notes()._repr_mimebundle_()["text/html"]


def test_a_rate_outside_its_range_is_flagged_and_not_clipped():
    areas = noisy_areas().assign(y=lambda frame: frame.y / 20, se=0.02)
    areas.loc[30] = {"code": 30, "x": -40.0}
    with pytest.warns(SaekitWarning, match=r"outside its possible range.*'30'.*transform"):
        row = area_model(areas).select().loc["30"]
    assert row["estimate"] < 0
    assert row["quality"] == "unreliable"


def test_a_misused_household_model_draws_a_warning():
    with pytest.warns(SaekitWarning, match="same for all households"):
        fit(formula="income ~ urban")
    with pytest.warns(SaekitWarning, match="none for 'district', the level that is reported"):
        fit(effects="cluster")


def test_point_estimates_come_first_and_a_short_run_is_called_a_draft(model, expected):
    assert poverty(model).table["se"].isna().all()
    with pytest.warns(SaekitWarning, match="draft"):
        draft = poverty(model, n_bootstrap=3)
    pd.testing.assert_series_equal(rates(draft), expected)
    assert draft.table["se"].gt(0).all()
    assert "draft" in " ".join(draft.notes)


# Notebooks


def test_a_cell_run_twice_gives_one_answer_and_leaves_its_inputs_alone():
    data, census = SAMPLE.copy(), CENSUS.copy()
    model = fit(data)
    first = poverty(model, census, n_bootstrap=3)
    table = first.table
    table["estimate"] = 0.0
    first.release(withhold=True)
    sae.benchmark(first, 0.4, indicators="headcount")
    pd.testing.assert_frame_equal(poverty(model, census, n_bootstrap=3).table, first.table)
    pd.testing.assert_frame_equal(data, SAMPLE)
    pd.testing.assert_frame_equal(census, CENSUS)


def test_randomness_comes_from_a_recorded_seed_alone(model):
    before = np.random.get_state()  # noqa: NPY002
    one, two = (poverty(model, n_bootstrap=3, seed=seed) for seed in (1, 2))
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002
    assert (one.provenance["seed"], two.provenance["seed"]) == (1, 2)
    assert (one.table["se"] != two.table["se"]).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: direct(indicators="mean"), "would not use it"),
        (lambda: direct(povertyline=LINE), "Did you mean 'poverty_line'"),
        (lambda: fit(power=0.5), "applies to transform='box_cox'"),
        (lambda: fit(formula="income ~ x + x^2"), r"I\(x\^2\)"),
        (lambda: poverty(fit(), n_simulations=10), "no effect"),
        (lambda: declare(sheet="Data"), "applies to workbooks"),
    ],
)
def test_an_option_that_would_do_nothing_is_refused(call, message):
    with pytest.raises(SaekitError, match=message):
        call()


@pytest.mark.parametrize("districts", [[3], [3, 10, 20]])
def test_each_figure_stands_under_its_own_label_for_one_area_or_many(districts):
    data = SAMPLE[SAMPLE.district.isin(districts)]
    table = direct(declare(data, weight=None)).table.set_index(["level", "area", "indicator"])
    for code, income in data.groupby("district").income:
        shortfall = (1 - income / LINE).clip(lower=0)
        own = [income, income < LINE, shortfall, shortfall**2]
        for name, values in zip(["mean", "headcount", "gap", "severity"], own, strict=True):
            assert table.at[("district", str(code), name), "estimate"] == pytest.approx(
                values.mean()
            )
