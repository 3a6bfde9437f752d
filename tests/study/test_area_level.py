"""Several dates, several indicators and noisy covariates, from a study file to a release."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saekit as sae

WHERE = {"area": "municipality", "levels": ["region"]}
SERIES = {
    "formula": "headcount ~ schooling",
    "outcome": "income",
    "poverty_line": "poverty_line",
    "population": "population",
    "time": "year",
    "sampling_correlation": 0,
}


def study(office, options, survey="rounds.parquet", table="areas.parquet", **more):
    sections = {
        "survey": survey and {"file": survey, **sae.datasets.DESIGN},
        "census": {"file": table},
        "areas": WHERE if survey else {"area": "area"},
        "estimate": {"method": "fay_herriot", **options},
        "report": {"parts": "data"},
    }
    return office.write(sections | more)


@pytest.fixture
def rounds(office, frames):
    surveys = {2025: frames["survey_2025"], 2020: frames["survey"]}
    stacked = [
        each.assign(year=year, stratum=each["stratum"].astype(str) + f"-{year}")
        for year, each in surveys.items()
    ]
    pd.concat(stacked).to_parquet(office.folder / "rounds.parquet", index=False)
    options = {"indicators": "headcount", "poverty_line": "poverty_line", **WHERE}
    return {
        year: sae.direct(sae.Survey(each, **sae.datasets.DESIGN), "income", **options)
        for year, each in surveys.items()
    }


def test_rounds_in_one_survey_file_are_each_benchmarked(office, frames, rounds):
    files = sae.run_study(study(office, SERIES, benchmark={"level": "region"}))
    options = {name: SERIES[name] for name in ("time", "sampling_correlation", "population")}
    expected = sae.fay_herriot(
        SERIES["formula"], frames["areas"], direct=rounds, **WHERE, **options
    )
    for direct in rounds.values():
        expected = sae.benchmark(expected, direct, level="region")
    found = sae.load(files["estimates.saekit"])
    assert_allclose(found.table[["estimate", "se"]], expected.table[["estimate", "se"]], rtol=1e-5)
    assert len(pd.read_csv(files["changes.csv"])) == len(expected.details["change"])


def test_faults_of_a_series_are_listed(office, rounds):
    unasked = {name: value for name, value in SERIES.items() if name != "sampling_correlation"}
    for words, path in {
        "Say how the sampling errors": study(office, unasked),
        "Did you mean 'year'": study(office, SERIES | {"time": "yaer"}),
        "each round's weights": study(office, SERIES, calibrate={"totals": {"urban": {"0": 1}}}),
    }.items():
        (problem,) = sae.check_study(path)
        assert words in problem


def test_two_indicators_of_one_survey(office):
    options = {name: SERIES[name] for name in ("outcome", "poverty_line", "population")}
    options["formula"] = ["headcount ~ schooling", "mean ~ schooling"]
    assert office.run(study(office, options, "survey.parquet")).indicators == ["headcount", "mean"]


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "y ~ x", "se": "se", "covariate_se": {"x": "x_se"}},
        {"formula": ["y ~ 1", "x ~ 1"], "se": ["se", "x_se"], "sampling_correlation": 0},
    ],
)
def test_a_table_alone(office, frames, options):
    milk = frames["milk"].rename(columns={"estimate": "y"})
    table = milk.assign(x=2 * milk["y"] + milk.index % 3 / 4, x_se=0.1)
    table.to_parquet(office.folder / "table.parquet")
    found = office.run(study(office, options, None, "table.parquet"))
    expected = sae.fay_herriot(areas=table, area="area", **options)
    assert_allclose(found.table[["estimate", "se"]], expected.table[["estimate", "se"]])
    wrong = options | {"se": "error" if "covariate_se" in options else ["se", "error"]}
    assert "'error'" in sae.check_study(study(office, wrong, None, "table.parquet"))[0]
