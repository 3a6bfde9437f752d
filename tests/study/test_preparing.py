"""The keys that prepare [survey] and [census]."""

import numpy as np
import pandas as pd
import pytest

import saekit as sae
from saekit.study.rehearsal import rehearse

RAW = """
[survey]
file = "raw_survey.parquet"
weight = "weight"
strata = "stratum"
cluster = "ea"
size = "members"
rename = { WGT = "weight" }
derive = { income = "spending / members" }
where = "result == 'complete'"

[[survey.join]]
file = "persons.parquet"
on = "household"
summarise = { members = "count()" }

[census]
file = "raw_census.parquet"
cluster = "ea"
size = "members"
crosswalk = "changes.csv"

[census.recode]
urban = { 2 = 0 }

[areas]
area = "municipality"
levels = ["province", "region"]

[estimate]
method = "census_eb"
formula = "income ~ schooling + roof + urban"
transform = "log"
poverty_line = 12000
n_bootstrap = 0
"""


@pytest.fixture
def raw(office, frames):
    survey, census = frames["survey"], frames["census"].copy()
    persons = survey.loc[survey.index.repeat(survey["members"]), ["household"]]
    homes = survey.assign(spending=survey["income"] * survey["members"], result="complete")
    homes = pd.concat([homes, homes[:1].assign(household="none", result="refused", weight=np.nan)])
    homes = homes.drop(columns=["income", "members"]).rename(columns={"weight": "WGT"})
    homes["household"] = homes["household"].astype("str")
    census["urban"] = census["urban"].astype(int).replace(0, 2)
    first = census["municipality"].iloc[0]
    census.loc[census["ea"] == census["ea"].iloc[0], "municipality"] = "0199"
    for name, frame in (("persons", persons), ("raw_survey", homes), ("raw_census", census)):
        frame.to_parquet(office.folder / f"{name}.parquet", index=False)
    (office.folder / "changes.csv").write_text(f"old,new\n199,{int(first)}\n", encoding="utf-8")

    def study(*changes):
        text = RAW
        for old, new in changes:
            text = text.replace(old, new)
        (office.folder / "raw.toml").write_text(text, encoding="utf-8")
        return office.folder / "raw.toml"

    return study


def test_raw_files_give_the_clean_files_estimates(office, raw):
    got = rehearse(raw())
    assert got.study.problems == []
    clean = rehearse(office.study(estimate={"n_bootstrap": 0})).outcome.estimates
    pd.testing.assert_frame_equal(got.outcome.estimates.table, clean.table)
    record = got.outcome.estimates.provenance["preparation"]
    assert [step["step"] for step in record["census"]] == ["recode", "crosswalk"]
    assert [step["step"] for step in record["survey"]][:3] == ["rename", "join", "summarise"]
    assert {"persons.parquet", "changes.csv"} <= {path.name for path in got.files}


def test_check_lists_each_fault_under_its_key(raw):
    problems = sae.check_study(
        raw(("WGT =", "WG ="), ("spending /", "spendng /"), ("changes.csv", "change.csv"))
    )
    places = sorted(problem.partition(":")[0] for problem in problems)
    assert places == [
        "[census] crosswalk, line 21",
        "[survey] derive, line 9",
        "[survey] rename, line 8",
    ]


def test_a_table_of_areas_is_put_on_the_new_boundaries(office, frames):
    areas = frames["areas"].set_index("municipality")
    a, b, c = areas.index[:3]
    rows = f"old,new,share\n{b},{a},\n{c},0198,0.25\n{c},0199,0.75\n"
    (office.folder / "changes.csv").write_text(rows, encoding="utf-8")
    estimate = {"method": "vital_rates", "population": "people", "current_population": 1e6}
    census = {
        "file": "areas.parquet",
        "crosswalk": "changes.csv",
        "rename": {"population": "people"},
    }
    settings = {
        "census": census | {"where": f"municipality != '{areas.index[-1]}'"},
        "areas": {"area": "municipality"},
        "estimate": estimate | {"births": ["births_then", "births_now"]},
    }
    got = rehearse(office.write(settings))
    assert got.study.problems == []
    table, both = got.inputs.table.set_index("municipality"), areas.loc[[a, b]]
    assert len(table) == len(areas) - 1
    assert table.loc[a, "births_now"] == both["births_now"].sum()
    mean = np.average(both["schooling"], weights=both["population"])
    assert table.loc[a, "schooling"] == pytest.approx(mean)
    assert table.loc["0198", "people"] == 0.25 * areas.loc[c, "population"]
    assert table.loc["0198", "schooling"] == areas.loc[c, "schooling"]
