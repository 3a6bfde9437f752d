"""Codes for "no answer" are not counted as quantities, and ordinary numbers raise no alarm."""

import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import saekit as sae
from saekit.core.columns import numbers
from saekit.core.messages import coded
from saekit.core.no_answer import means_no_answer, standing_apart

RNG = np.random.default_rng(0)
INCOME = RNG.lognormal(9, 0.8, 2000).round()
COLUMNS = {
    "income": INCOME,
    "rounded income": INCOME.round(-2),
    "schooling": RNG.integers(0, 19, 2000),
    "age": RNG.exponential(22, 2000).round().clip(0, 95),
    "yes or no": RNG.integers(0, 2, 2000),
    "scale": RNG.integers(1, 6, 2000),
    "z-score": RNG.normal(-1, 1.2, 2000).round(2),
}


@pytest.mark.parametrize(
    ("kind", "codes"),
    [
        *[("income", [c]) for c in (9999, 999999, 9999998, 99999998, -999999999, -99, -9, -1)],
        ("income", [8888, 9998, 9999]),
        ("rounded income", [9999]),
        *[("schooling", [code]) for code in (97, 98, 99, 88, -8)],
        ("schooling", [98, 999]),
        ("age", [98]),
        ("yes or no", [8]),
        ("yes or no", [7, 9]),
        ("scale", [8, 9]),
        ("z-score", [99.97, 99.99]),
        ("z-score", [-99]),
        ("z-score", [9996, 9998]),
    ],
)
def test_conventional_codes_are_found(kind, codes):
    values = COLUMNS[kind].astype(float)
    assert standing_apart(values, {}, short=True) == {}
    for offset, code in enumerate(codes):
        values[offset::100] = code
    assert standing_apart(values, {}, short=True) == dict.fromkeys(codes, 20)


def test_sound_columns_seldom_raise_an_alarm():
    rng, alarms, tried = np.random.default_rng(1), 0, 0
    for rows in (12, 300, 5000):
        for _ in range(40):
            scale = 10 ** rng.uniform(0.5, 5)
            for values in (
                rng.lognormal(np.log(scale), 1, rows).round(),
                rng.lognormal(np.log(scale), 0.5, rows // 12).round().repeat(12),  # weights
                rng.poisson(rng.uniform(0.2, 6), rows),
                (100 * rng.beta(rng.uniform(0.5, 9), 1, rows)).round(),
                rng.normal(0, scale, rows).round(),
            ):
                alarms += bool(standing_apart(values, {}, short=True))
                tried += 1
    assert alarms <= 0.005 * tried


@pytest.mark.parametrize(
    "label",
    ["Don't know", "DK", "8. DON’T KNOW", "NIU (not in universe)", "Unknown/missing", "Refused",
     "No sabe", "NS/NR", "Não sabe", "Ne sait pas", "Non déclaré", "NO RESPONSE", "Не знаю"],
)  # fmt: skip
def test_labels_that_mean_no_answer(label):
    assert means_no_answer(label)


@pytest.mark.parametrize("label", ["No", "None", "95+", "Nan", "No education", "Known", "Na Hang"])
def test_labels_that_are_answers(label):
    assert not means_no_answer(label)


@pytest.fixture
def homes():
    rng = np.random.default_rng(2)
    table = pd.DataFrame({"area": np.arange(200) % 10 + 1, "x": rng.integers(0, 12, 200)})
    return table.assign(
        y=rng.integers(10, 30, 200), w=rng.integers(10, 30, 200), m=rng.integers(1, 7, 200), line=20
    )


def estimate(data):
    survey = sae.Survey(data, weight="w", size="m")
    direct = sae.direct(survey, "y", poverty_line="line")
    return [*direct.notes, *sae.nested_error("y ~ x", survey, area="area").notes]


@pytest.mark.parametrize("column", ["y", "x", "w", "m", "line"])
def test_every_role_is_guarded(column, homes, tmp_path):
    assert not coded(estimate(homes), "no_answer_counted")
    homes.loc[::40, column] = 98
    assert coded(estimate(homes), "no_answer_counted")[0].values == {"column": column}
    labels = {column: {98: "Don't know"}}
    pyreadstat.write_dta(homes, tmp_path / "a.dta", variable_value_labels=labels)
    with pytest.raises(sae.SaekitError, match=f"'{column}'.* 98 = 'Don't know' in 5 rows"):
        estimate(tmp_path / "a.dta")


def test_the_remedy_gives_the_share_among_those_who_answered(tmp_path):
    labels = {"insured": {0: "No", 1: "Yes", 8: "Don't know"}}
    table = pd.DataFrame({"insured": [1, 0, 0, 0, 8] * 10})
    pyreadstat.write_sav(table, tmp_path / "a.sav", variable_value_labels=labels)
    for data in tmp_path / "a.sav", sae.read_table(tmp_path / "a.sav"):
        with pytest.raises(sae.SaekitError, match=r"missing_values=\{'insured': \[8\]\}"):
            sae.direct(sae.Survey(data), "insured")
        survey = sae.Survey(data, missing_values={"insured": [8]}, missing="drop")
        assert sae.direct(survey, "insured").table["estimate"].item() == pytest.approx(0.25)


def labelled(values, labels):
    frame = pd.DataFrame({"v": values})
    frame.attrs["value_labels"] = {"v": labels}
    return frame


def test_yes_as_1_and_no_as_2_is_not_a_share():
    with pytest.warns(sae.SaekitWarning, match="holds categories"):
        numbers(labelled(["Yes", "No"], {1: "Yes", 2: "No"}), "v", "the survey")


def test_top_codes_and_comparisons_are_quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        numbers(labelled([1, 2, 30, 99, 99], {99: "99 or more"}), "v", "the survey")
        numbers(labelled(["1 room", "2 rooms"], {1: "1 room", 2: "2 rooms"}), "v", "the survey")
        numbers(labelled([1, 8], {8: "Don't know"}), "v", "the survey", as_codes=True)


def test_a_census_in_memory_is_warned_of_once(homes):
    model = sae.nested_error("y ~ x", sae.Survey(homes), area="area")
    census = pd.concat([homes] * 5, ignore_index=True)
    census.loc[::30, "x"] = 99
    result = sae.census_eb(model, sae.Census(census, chunk_size=250), n_bootstrap=0, progress=False)
    assert len(coded(result.notes, "no_answer_counted")) == 1


def test_a_code_may_be_calculated_from_labelled_columns():
    names = dict(enumerate(["North", "East", "South", "West"], start=1))
    survey = sae.Survey(labelled(["West", "East"], names), derive={"code": "v * 100 + 1"})
    assert (survey.data["code"].tolist(), survey.notes) == ([401, 201], ())
