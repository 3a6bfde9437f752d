"""Workbooks, Stata, SPSS, SAS and Parquet; paths, options and limits."""

import decimal
import gzip

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import xlwt
from pandas.testing import assert_frame_equal

import saekit as sae
from saekit.core import limits
from saekit.data.tables import as_frame


def write_xls(frame, path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for r, row in enumerate([list(frame), *frame.to_numpy().tolist()]):
        for c, value in enumerate(row):
            if not pd.isna(value):
                sheet.write(r, c, value)
    book.save(path)


WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "ods": lambda frame, path: frame.to_excel(path, index=False, engine="odf"),
    "xls": write_xls,
    "dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "old.dta": lambda frame, path: frame.to_stata(path, write_index=False, version=114),
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "xpt": pyreadstat.write_xport,
    "parquet": lambda frame, path: frame.set_axis([3, 1, 4, 15, 9]).to_parquet(path),
}


@pytest.fixture
def workbook(tmp_path):
    def write(merge=None, **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        if merge:
            sheet.merge_cells(merge)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write


@pytest.mark.parametrize("ending", WRITERS)
def test_every_format_gives_the_same_table(ending, clean, tmp_path):
    clean = clean.rename(columns={"roof type": "roof"})
    folder = tmp_path / "données (2) 数据"
    folder.mkdir()
    WRITERS[ending](clean, folder / f"data.{ending}")
    found = sae.read_table(folder / f"data.{ending}")
    assert_frame_equal(found, clean)
    guesses = ["encoding_guessed"] if ending == "old.dta" else []  # it states no encoding
    assert [note.code for note in found.attrs["notes"]] == guesses


@pytest.mark.parametrize("ending", [*WRITERS, "csv.gz"])
def test_a_damaged_file_gets_a_plain_message(ending, save):
    with pytest.raises(sae.SaekitError, match="damaged"):
        sae.read_table(save(b"something else" * 9, f"data.{ending}"))


def test_a_sheet_with_titles_merged_names_and_typed_numbers(workbook):
    rows = [
        ["Table 3"],
        [],
        [None, "province", "area ", "weight", "rate"],
        [None, "North", "001", 1.234, 0.5],
        [None, None, "002", "2,5", "."],
        [],
        [None, "South", "003", 1e-5, 1.234],
        [None, "Total", None, 3.734],
        [None, "Source: synthetic"],
    ]
    found = sae.read_table(workbook(merge="B4:B5", data=rows))
    assert found.fillna(-1).to_dict("list") == {
        "province": ["North", "North", "South"],
        "area": ["001", "002", "003"],
        "weight": [1.234, 2.5, 1e-5],
        "rate": [0.5, -1, 1.234],
    }
    assert len(found.attrs["notes"]) == 2


def test_the_sheet_is_chosen_only_when_one_holds_a_table(workbook):
    first, second = [["a", "b"], ["x", 1], ["y", 2]], [["a", "b"], ["x", 3], ["y", 4]]
    with pytest.warns(sae.SaekitWarning, match="sheet 'data'"):
        assert len(sae.read_table(workbook(notes=[["Read me"], ["first"]], data=first))) == 2
    path = workbook(north=first, south=second)
    with pytest.raises(sae.SaekitError, match="sheet='north'"):
        sae.read_table(path)
    assert sae.read_table(path, sheet="South")["b"].tolist() == [3, 4]
    assert sae.read_table(path, sheet=1)["b"].tolist() == [1, 2]
    with pytest.raises(sae.SaekitError, match="Did you mean 'south'"):
        sae.read_table(path, sheet="suth")


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    frame = pd.DataFrame({"roof": [1, 2, np.nan], "income": [10.5, 9999, 30], "town": [1, 2, 3]})
    labels = {
        "roof": {1: "tin", 2: "tile ", 3: "thatch"},
        "income": {9999: "refused"},
        "town": {1: "San Jose", 2: "San Jose", 3: "Ost"},
    }
    path = tmp_path / f"survey.{request.param}"
    getattr(pyreadstat, f"write_{request.param}")(frame, path, variable_value_labels=labels)
    return path


def test_value_labels(labelled):
    found = sae.read_table(labelled)
    assert found["roof"].fillna("").tolist() == ["tin", "tile", ""]
    assert found["income"].tolist() == [10.5, 9999, 30]
    assert found["town"].tolist() == [1, 2, 3]  # its labels would merge two towns
    assert found.attrs["value_labels"]["roof"] == {1: "tin", 2: "tile", 3: "thatch"}
    notes = " ".join(found.attrs["notes"])
    assert "9999 = refused" in notes


def test_labels_can_be_declined_and_labelled_values_declared_missing(labelled):
    found = sae.read_table(labelled, labels=False, missing_values={"income": [9999]})
    assert found["roof"][:2].tolist() == [1, 2]
    assert found["income"].isna().tolist() == [False, True, False]
    assert found.attrs["value_labels"]["income"] == {9999: "refused"}
    assert found.attrs["notes"] == []


def test_a_label_can_name_a_missing_value(labelled):
    found = sae.read_table(labelled, missing_values=["refused", "tile"])
    assert found["income"].isna().tolist() == [False, True, False]
    assert found["roof"].isna().tolist() == [False, True, True]


def test_user_defined_missing_values(tmp_path):
    frame = pd.DataFrame({"income": [5, -1, 9998], "roof": ["tin", "X", "tile"]})
    ranges = {"income": [-1, {"lo": 9990, "hi": 9999}], "roof": ["X"]}
    pyreadstat.write_sav(frame, tmp_path / "a.sav", missing_ranges=ranges)
    assert sae.read_table(tmp_path / "a.sav").isna().sum().tolist() == [2, 1]
    frame = pd.DataFrame({"income": [5.5, "a"], "roof": ["tin", "tile"]})
    pyreadstat.write_dta(frame, tmp_path / "a.dta", missing_user_values={"income": ["a"]})
    for columns in (None, ["income"]):
        found = sae.read_table(tmp_path / "a.dta", columns=columns)
        assert found["income"].fillna(0).tolist() == [5.5, 0]


def test_codes_that_stata_stored_as_float_are_pointed_out(tmp_path):
    pd.DataFrame({"ea": np.float32([101010011, 101010012])}).to_stata(tmp_path / "a.dta")
    with pytest.warns(sae.SaekitWarning, match="seven digits"):
        sae.read_table(tmp_path / "a.dta")


def test_parquet_types(tmp_path):
    table = {
        "code": [2**60 + 1, None],
        "count": pa.array([3, None], pa.int8()),
        "money": [decimal.Decimal("1.25"), decimal.Decimal("2.50")],
        "flag": [True, None],
        "day": pd.to_datetime(["2020-01-02", "2020-01-03"]),
        "nothing": [None, None],
        "roof": [" tin", "tin "],
    }
    pq.write_table(pa.table(table), tmp_path / "a.parquet")
    found = sae.read_table(tmp_path / "a.parquet")
    assert found.iloc[0, :5].tolist() == [str(2**60 + 1), 3, 1.25, 1, pd.Timestamp("2020-01-02")]
    assert found.isna().sum().tolist() == [1, 1, 0, 1, 0, 2, 0]
    assert found["roof"].tolist() == ["tin", "tin"]


def test_codes_that_restart(save):
    path = save("province,municipality,ea\n01,003,1\n02,003,1\n02,,2\n")
    within = {"ea": "municipality", "municipality": "province"}
    found = sae.read_table(path, within=within)
    assert found["municipality"].fillna("").tolist() == ["01-003", "02-003", ""]
    assert found["ea"].fillna("").tolist() == ["01-003-1", "02-003-1", ""]
    assert_frame_equal(sae.read_table(path, within=within, columns="ea"), found[["ea"]])
    assert_frame_equal(as_frame(found, within=within), found)
    plain = sae.read_table(path)
    assert_frame_equal(as_frame(plain, within=within), found)
    assert plain["ea"].tolist() == [1, 1, 2]
    assert "within" not in plain.attrs


def test_a_dataframe_under_missing_values_is_not_modified():
    frame = pd.DataFrame({"a": [1, -99], "b": ["x", "refused"]})
    assert as_frame(frame, missing_values=[-99, "refused"]).isna().sum().tolist() == [1, 1]
    assert frame.notna().all(axis=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sheet": "a"}, "applies to workbooks"),
        ({"labels": False}, "applies to Stata"),
        ({"sep": ";"}, "no option 'sep'"),
        ({"encoding": "ansi-ish"}, "not known"),
        ({"decimal": ";"}, "not available"),
        ({"separator": "tab"}, "one character"),
        ({"header_row": 0}, "1 or more"),
        ({"header_row": 9}, "is empty"),
        ({"footer_rows": 5}, "too many"),
        ({"columns": []}, "at least one"),
        ({"types": {"a": "float"}}, "not available"),
        ({"types": {"c": "text"}}, "no column 'c'"),
        ({"within": "a"}, "by column"),
        ({"within": {"a": "a"}}, "within itself"),
        ({"missing_values": [None]}, "numbers and text"),
    ],
)
def test_an_option_that_cannot_apply_raises(options, message, save):
    with pytest.raises(sae.SaekitError, match=message):
        as_frame(save("a,b\n1,2\n"), **options)


@pytest.mark.parametrize("read", ["read_table", "read_boundaries", "Census"])
def test_paths_that_lead_nowhere(read, save, tmp_path):
    save("a,b\n1,2\n", "survey.csv")
    for path, message in {
        "https://example.invalid/a.csv": "web address",
        "C:\new\table.csv": "forward slashes",
        tmp_path / "survy.csv": "Did you mean 'survey.csv'",
        save("text", "a.docx"): "that saekit reads",
    }.items():
        with pytest.raises(sae.SaekitError, match=message):
            getattr(sae, read)(path)


@pytest.mark.parametrize(
    ("limit", "name", "message"),
    [
        ("MAX_ROWS_READ_WHOLE", "a.csv", "Give it to Census"),
        ("MAX_CELLS_READ_WHOLE", "a.parquet", "Give it to Census"),
        ("MAX_COLUMNS", "a.csv", "6 columns; the limit is 4"),
        ("MAX_COLUMNS", "a.parquet", "6 columns; the limit is 4"),
        ("MAX_UNPACKED_BYTES", "a.xlsx", "unpacks to more"),
        ("MAX_UNPACKED_BYTES", "a.csv.gz", "unpacks to more"),
    ],
)
def test_limits(limit, name, message, clean, tmp_path, monkeypatch):
    write = {"parquet": clean.to_parquet, "xlsx": clean.to_excel}.get(name[2:], clean.to_csv)
    write(tmp_path / name, index=False)
    monkeypatch.setattr(limits, limit, 4)
    with pytest.raises(sae.SaekitError, match=message):
        sae.read_table(tmp_path / name)


def test_a_stray_value_in_a_far_corner_is_refused_before_loading(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1000000"] = "area", 1
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(sae.SaekitError, match="stray values"):
        sae.read_table(tmp_path / "a.xlsx")


def test_a_file_without_line_ends_is_refused(save):
    with pytest.raises(sae.SaekitError, match="has a line of over"):
        sae.Census(save(gzip.compress(b"a" * 3_000_000), "a.csv.gz"))


def test_a_label_shared_with_an_absent_town_keeps_the_numbers(tmp_path):
    labels = {"town": {1: "San Jose", 2: "Ost", 3: "SAN JOSE"}, "age": {95: "95+"}}
    frame = pd.DataFrame({"town": [1, 2, 2], "age": [30, 61, 95]})
    pyreadstat.write_dta(frame, tmp_path / "a.dta", variable_value_labels=labels)
    found = sae.read_table(tmp_path / "a.dta")
    assert found["town"].tolist() == [1, 2, 2]
    assert found.attrs == {"notes": [], "value_labels": labels}


def test_nested_codes_are_numbers_and_keep_their_labels(tmp_path):
    labels = {"province": {1: "North", 2: "South"}, "town": {1: "Aba", 2: "Ost"}}
    frame = pd.DataFrame({"province": [1, 2], "town": [2, 1], "ea": [7, 7]})
    pyreadstat.write_dta(frame, path := tmp_path / "a.dta", variable_value_labels=labels)
    within = {"town": "province", "ea": "town"}
    for found in sae.read_table(path, within=within), as_frame(sae.read_table(path), within=within):
        assert found["ea"].tolist() == ["1-2-7", "2-1-7"]
        assert found.attrs["value_labels"]["town"] == {"1-2": "North / Ost", "2-1": "South / Aba"}
        assert found.attrs["value_labels"]["ea"]["1-2-7"] == "North / Ost / 7"
