"""Each step against the same work done by hand, in memory and streaming."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import saekit as sae
from saekit.core.messages import coded
from saekit.data.preparation import keyed, table

HOMES = pd.DataFrame(
    {
        "prov": [1, 1, 1, 2, 2, 2],
        "mun": [1, 1, 2, 1, 1, 11],
        "ea": [1, 1, 2, 3, 3, 4],
        "hh": [1, 2, 1, 1, 2, 1],
        "roof": [1, 2, 3, 1, 2, 3],
        "spending": [10.0, 40, 30, 80, 50, 60],
        "w": [2.0, 2, 3, 4, 4, 5],
    }
)
PEOPLE = pd.DataFrame(
    [
        *[(1, 1, 1, 40), (1, 2, 2, 9), (1, 2, 1, 31), (2, 1, 1, 70), (3, 1, 3, 2), (3, 1, 1, 25)],
        *[(3, 2, 1, 55), (4, 1, 1, 48), (3, 1, 3, 4), (3, 1, 2, 24)],
    ],
    columns=["ea", "hh", "relation", "age"],
)
ROOFS = {1: "Thatch", 2: "Tin", 3: "Tile"}
SUMMARIES = {"members": "count()", "young": "mean(age < 15)", "head": "value(age, relation == 1)"}
PERSONS = {"file": PEOPLE, "on": ["ea", "hh"], "summarise": SUMMARIES}


def labelled(as_labels, frame=HOMES):
    frame = frame.assign(roof=frame["roof"].map(ROOFS)) if as_labels else frame.copy()
    frame.attrs["value_labels"] = {"roof": ROOFS}
    return frame


@pytest.fixture(params=["survey", "census", "on disk"])
def prepare(request, monkeypatch):
    """The prepared rows in the order of their spending, by each route."""
    if request.param != "survey":
        monkeypatch.setattr(table, "BLOCK_ROWS", 4)
    if request.param == "on disk":
        monkeypatch.setattr(keyed, "MEMORY_BYTES", 0)
        monkeypatch.setattr(keyed, "BUCKETS", 3)

    def rows(data=HOMES, **options):
        if request.param == "survey":
            frame = sae.Survey(data, **options).data
        else:
            census = sae.Census(data, **options)
            frame = table.stacked(census.blocks(census.columns))
        return frame.sort_values("spending", ignore_index=True)

    return rows


def test_every_step_in_its_order(prepare):
    prices = pd.DataFrame({"town": ["0101", "0201", "0211", "0999"], "index": [1, 2, 4, 8]})
    rows = prepare(
        rename={"PROV": "province"},
        recode={"roof": {1: "Poor", 2: "Good", 3: "Good"}, "members": {4: 3}},
        join=[{"file": prices, "on": "town"}, PERSONS],
        derive={
            "real": "spending / index",
            "town": "concat(pad(province, 2), pad(mun, 2))",
            "income": "real / members",
        },
        crosswalk={"town": pd.DataFrame({"old": [102], "new": [101]})},
        where="head < 70 or roof == 'good'",
    )
    assert rows["town"].tolist() == ["0101", "0101", "0101", "0201", "0211", "0201"]
    assert rows["income"].tolist() == [10, 30, 20, 25, 15, 40 / 3]
    assert rows["young"].tolist() == [0, 0, 0.5, 0, 0, 0.5]
    assert rows["head"].tolist() == [40, 70, 31, 55, 48, 25]
    assert rows["roof"].tolist() == ["Poor", "Good", "Good", "Good", "Good", "Poor"]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("a + b * 2 ^ 2", [5, np.nan, 3]),
        ("a > 1 and b == 1", [0, np.nan, 0]),
        ("a == 1 and b == 1", [1, 0, 0]),
        ("a == 2 or b == 1", [1, 1, 0]),
        ("a == 3 | a != 2 & !(b == 0)", [1, 0, 1]),
        ("not a in [1, 3]", [0, 1, 0]),
        ("1 < a <= 2", [0, 1, 0]),
        ("0 if missing(b) else b", [1, 0, 0]),
        ("a / b", [1, np.nan, np.nan]),
        ("max(a, 2) % 2 + round(a / 2) + a // 2", [1, 2, 4]),
        ("`a b` == 'X'", [1, 0, np.nan]),
        ("`a b` != 'x'", [0, 1, np.nan]),
        ("a if a < 3 else ''", [1, 2, np.nan]),
    ],
)
def test_expressions_keep_blanks_blank(expression, expected):
    frame = pd.DataFrame({"a": [1, 2, 3], "b": [1, np.nan, 0], "a b": ["x", "y", None]})
    np.testing.assert_array_equal(sae.Survey(frame, derive={"c": expression}).data["c"], expected)


@pytest.mark.parametrize(
    "expression",
    [
        "__import__('os')",
        "w.sum()",
        "w[0]",
        "lambda: 1",
        "[w for w in w]",
        "w @ w",
        "f'{w}'",
        "w = 1",
    ],
)
def test_an_expression_runs_no_other_code(expression):
    with pytest.raises(sae.SaekitError, match="not allowed|cannot be read"):
        sae.Census(HOMES, derive={"c": expression})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"derive": {"c": "concat(spending / 10 + 5, mun)"}}, "vary in length"),
        ({"derive": {"c": "pad(mun, 1)"}}, "longer code '11'"),
        ({"derive": {"c": "prov * 10^17 + mun"}}, "lose their last digits"),
        ({"where": "roof"}, "other than 0 and 1"),
        ({"where": "roof == 7"}, "No row"),
        ({"rename": {"mun": "Prov"}}, "several columns"),
        ({"recode": {"rof": {1: 2}}}, "Did you mean 'roof'"),
        ({"summarise": SUMMARIES}, "needs summarise_by"),
        ({"join": {"file": PEOPLE, "on": ["ea", "hh"]}}, "repeats 2 keys"),
        ({"join": PERSONS | {"file": PEOPLE[1:]}}, "1 row of .* cannot be found .* '1, 1'"),
        ({"join": PERSONS | {"on": "hh"}}, "finds several rows in 2 households"),
        ({"join": PERSONS | {"how": "left"}}, "no option 'how'"),
        ({"join": {"file": HOMES.assign(w=2, x=1), "on": ["ea", "hh"]}}, r"'w' \(4 rows\)"),
    ],
)
def test_faults_are_refused(prepare, options, message):
    with pytest.raises(sae.SaekitError, match=message):
        prepare(**options)


def test_all_faults_are_told_at_once_and_none_twice():
    with pytest.raises(sae.SaekitError) as refusal:
        sae.Survey(HOMES, rename={"x": "y"}, derive={"a": "y +", "b": "a * y", "c": "z"})
    assert [fault.option for fault in refusal.value.faults] == ["rename", "derive", "derive"]


@pytest.mark.parametrize("as_labels", [False, True])
@pytest.mark.parametrize("changes", [{3: 2}, {"Tile": "tin"}, {"3": 2}, {(2, 3): 2}])
def test_categories_merge_by_number_or_label_and_keep_their_labels(prepare, as_labels, changes):
    rows = prepare(labelled(as_labels), recode={"roof": changes}, rename={"hh": "number"})
    expected = [1, 2, 2, 2, 2, 1]
    assert rows["roof"].tolist() == ([ROOFS[n] for n in expected] if as_labels else expected)
    assert rows.attrs["value_labels"] == {"roof": {1: "Thatch", 2: "Tin"}}


@pytest.mark.parametrize("as_labels", [False, True])
def test_labels_follow_their_values(prepare, as_labels):
    frame = labelled(as_labels)
    rows = prepare(frame, rename={"roof": "top"}, recode={"top": {1: 3, "Tile": 1, 2: None}})
    np.testing.assert_array_equal(rows["top"], [3, 1, np.nan, np.nan, 1, 3])
    assert rows.attrs["value_labels"] == {"top": {3: "Thatch", 1: "Tile"}}
    rows = prepare(frame, recode={"roof": {1: "Straw"}}, derive={"hard": "roof in [2, 'Tile']"})
    assert rows["roof"].tolist() == ["Straw", "Tile", "Tin", "Tin", "Tile", "Straw"]
    assert rows["hard"].tolist() == [0, 1, 1, 1, 1, 0]


@pytest.mark.parametrize(
    "options", [{"derive": {"c": "roof == 'Thach'"}}, {"recode": {"roof": {"Thach": "Straw"}}}]
)
def test_a_misspelt_value_is_noticed(prepare, options):
    with pytest.warns(sae.SaekitWarning, match="'Thach'"):
        prepare(labelled(True), **options)


def test_a_person_file_becomes_households(prepare):
    persons = PEOPLE.merge(HOMES).sample(frac=1, random_state=0)
    rows = prepare(
        persons.drop(columns="relation"),
        summarise_by=["ea", "hh"],
        summarise={"age": "max(age)", "n": "count(age > 9)"},
    )
    assert rows["age"].tolist() == [40, 70, 31, 55, 48, 25]
    assert rows["n"].tolist() == [1, 1, 1, 1, 1, 2]
    assert rows["w"].tolist() == [2, 3, 2, 4, 5, 4]


def test_a_design_column_must_not_differ_within_a_household():
    persons = PEOPLE.merge(HOMES)
    assert "age" not in sae.Survey(persons, summarise_by=["ea", "hh"]).data
    with pytest.raises(sae.SaekitError, match="'w' differs between the members"):
        sae.Survey(persons, weight="w", summarise_by="hh")


def test_household_numbers_that_restart_are_noticed_and_areas_are_not():
    persons = pd.DataFrame({"ea": np.arange(600) // 60, "hh": np.arange(600) // 4 % 15})
    homes, join = persons.drop_duplicates(), {"file": persons, "summarise": {"n": "count()"}}
    assert coded(sae.Survey(homes, join=join | {"on": "hh"}).notes, "household_key_restarts")
    for on in ("ea", ["ea", "hh"]):
        assert not coded(sae.Survey(homes, join=join | {"on": on}).notes, "household_key_restarts")


def test_one_unknown_answer_makes_a_summary_unknown(prepare):
    people = PEOPLE.assign(age=PEOPLE["age"].mask(PEOPLE["age"] == 9))
    summaries = {
        "all": "sum(age)",
        "known": "sum(age, not missing(age))",
        "young": "count(age < 9)",
    }
    row = prepare(join=PERSONS | {"file": people, "summarise": summaries}).iloc[2]
    np.testing.assert_array_equal(row[list(summaries)].tolist(), [np.nan, 31, np.nan])


def test_rows_that_where_leaves_out_need_no_match(prepare):
    join = PERSONS | {"file": PEOPLE[1:]}
    assert len(prepare(join=join, where="spending > 10")) == 5
    assert prepare(join=join | {"unmatched": "keep"})["members"].isna().sum() == 1


def test_household_files_are_to_list_the_same_households_once():
    many = pd.DataFrame({"id": range(40), "x": 1})
    join = {"file": many.rename(columns={"x": "y"}), "on": "id"}
    with pytest.warns(sae.SaekitWarning, match="2 of the 40 keys"):
        sae.Survey(many[2:], join=join)
    with pytest.raises(sae.SaekitError, match="1 key can be found in several rows"):
        sae.Survey(many.replace({"id": {3: 4}}), join=join)


def test_a_join_matches_codes_as_everything_else_does(prepare, tmp_path):
    prices = pd.DataFrame({"roof": [1, 2, 3], "price": [30, 10, 20]})
    labels = {"roof": {1: "Tile", 2: "Thatch", 3: "Tin"}}
    pyreadstat.write_dta(prices, tmp_path / "prices.dta", variable_value_labels=labels)
    rows = prepare(labelled(True), join={"file": tmp_path / "prices.dta", "on": "roof"})
    assert (rows["price"] == rows["roof"].map({"Thatch": 10, "Tin": 20, "Tile": 30})).all()
    towns = pd.DataFrame({"prov": ["01", "01", "02", "02"], "mun": [1, 2, 1, 11], "x": range(4)})
    rows = prepare(within={"mun": "prov"}, join={"file": towns, "on": "mun"})
    assert rows["x"].tolist() == [0, 1, 0, 2, 3, 2]


def test_where_keeps_the_design_and_is_recorded():
    design = {"weight": "w", "cluster": "ea"}
    refused = pd.concat([HOMES, pd.DataFrame({"ea": [9], "roof": [3]})], ignore_index=True)
    got = sae.direct(sae.Survey(refused, where="roof != 3", **design), "spending")
    whole = sae.Survey(HOMES, **design)
    right = sae.direct(whole.subset(whole.data["roof"] != 3), "spending")
    pd.testing.assert_frame_equal(got.table, right.table)
    step = {"step": "where", "column": "", "detail": "roof != 3"}
    assert got.provenance["preparation"] == {"survey": [step]}
    assert coded(got.notes, "where_kept")[0].values == {"kept": 4, "rows": 7}


def test_a_condition_that_cannot_be_decided_follows_missing(prepare):
    frame = HOMES.assign(roof=HOMES["roof"].mask(HOMES["hh"] == 2))
    with pytest.raises(sae.SaekitError, match="cannot be decided in 2 rows"):
        prepare(frame, where="roof < 3")
    with pytest.warns(sae.SaekitWarning, match="left out"):
        assert len(prepare(frame, where="roof < 3", missing="drop")) == 2


def test_vacant_dwellings_are_left_out_only_on_purpose():
    frame = HOMES.assign(members=[0, 1, 2, 3, 4, 5])
    with pytest.raises(sae.SaekitError, match="vacant dwelling.*missing='drop'"):
        list(sae.Census(frame, size="members").chunks(["members"]))
    with pytest.warns(sae.SaekitWarning, match="Left out 1 of 6"):
        chunks = list(sae.Census(frame, size="members", missing="drop").chunks(["members"]))
    assert len(chunks[0]) == 5
    with pytest.warns(sae.SaekitWarning, match="a size of 0"):
        assert len(sae.Survey(frame, size="members", missing="drop").data) == 5


def test_a_step_changes_the_fingerprint():
    marks = {sae.Census(HOMES, derive={"c": text}).fingerprint for text in ("w", "w", "2 * w")}
    assert len(marks | {sae.Census(HOMES).fingerprint}) == 3


@pytest.mark.parametrize("name", ["roof", "top"])
def test_read_options_take_a_columns_old_name_or_its_new_one(prepare, name):
    assert prepare(rename={"roof": "top"}, missing_values={name: [3]})["top"].isna().sum() == 2
