"""CSV files as people and spreadsheets save them."""

import gzip
import unicodedata

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import saekit as sae

HEADER = "municipality,name,income,members,roof type,rate\n"
BODY = (
    "0101,São José,1234.5,3,tin,0.125\n"
    '0102,"Peñas, Alta",23456.75,4,tile,0.5\n'
    "0201,Nan,980.25,1200,tin,\n"
    "0202,Côte,1234567.5,5,thatch,0.25\n"
    "0203,Ost,-12.5,2,tile,0.3\n"
)
TEXT = HEADER + BODY
SEMICOLONS = TEXT.replace(",", ";").replace("; Alta", ", Alta")

SAME = {
    "plain": TEXT,
    "mark": TEXT.encode("utf-8-sig"),
    "utf16": TEXT.encode("utf-16"),
    "utf16 without mark": TEXT.encode("utf-16-le"),
    "decomposed accents": unicodedata.normalize("NFD", TEXT),
    "windows line ends": TEXT.replace("\n", "\r\n"),
    "old mac line ends": TEXT.replace("\n", "\r"),
    "doubled line ends": TEXT.replace("\n", "\r\r\n"),
    "no last line end": TEXT.rstrip(),
    "blank rows": TEXT.replace("0201", ",,,,,\n   \n\n0201") + ",,,,,\n\n",
    "spaces": TEXT.replace(",", ", ").replace(",  Alta", ", Alta").replace("tin", "tin\xa0"),
    "trailing separator": TEXT.replace("\n", ",\n"),
    "trailing separator in rows": HEADER + BODY.replace("\n", ",\n"),
    "semicolons": SEMICOLONS,
    "tabs": SEMICOLONS.replace(";", "\t"),
    "separator line": "sep=;\n" + SEMICOLONS,
    "decimal commas": SEMICOLONS.replace(".", ","),
    "thousands points": SEMICOLONS.replace(".", ",").replace("1234567", "1.234.567"),
    "thousands spaces": SEMICOLONS.replace(".", ",").replace("23456,", "23\u202f456,"),
    "thousands commas": TEXT.replace("1234567.5", '"1,234,567.5"'),
    "lakhs": TEXT.replace("1234567.5", '"12,34,567.5"'),
    "typographic minus": TEXT.replace("-12", "−12"),
    "codes as formulas": TEXT.replace("0101", '="0101"'),
    **{f"missing as {m}": TEXT.replace("tin,\n", f"tin,{m}\n") for m in (".", "NA", "n/a", ".b")},
}
SAME_WITH_NOTICE = {
    "Table 1\n\n" + TEXT: "header_row=",
    "Source:,NSO,,,,\nYear:,2020,,,,\n" + TEXT: "row 3",
    "Place,,Money,Size,Dwelling,\n" + TEXT: "row 2",
    HEADER + ",,(pesos),persons,,%\n" + BODY: "describes the columns",
    HEADER + "1,2,3,4,5,6\n" + BODY: "describes the columns",
    TEXT + "Total,,1260226.5,1214,,\n": "'Total'",
    TEXT + ",,1260226.5,1214,,\n": "footer_rows=",
    TEXT + "00,Country,1260226.5,1214,,\n": "footer_rows=",
    TEXT + "TOTAL,,1,2,,\n\nSource: Census, 2020\n* provisional,,,,,\n": "3 rows",
    TEXT.replace("1200", '"1,200"'): "decimal=','",
    TEXT.encode("cp1252"): "encoding=",
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_gives_the_clean_table_without_a_word(content, clean, save):
    found = sae.read_table(save(content))
    assert_frame_equal(found, clean)
    assert found.attrs["notes"] == []


@pytest.mark.parametrize("case", range(len(SAME_WITH_NOTICE)))
def test_gives_the_clean_table_and_says_what_it_did(case, clean, save):
    content, expected = list(SAME_WITH_NOTICE.items())[case]
    with pytest.warns(sae.SaekitWarning, match=expected):
        found = sae.read_table(save(content))
    assert_frame_equal(found, clean)
    assert len(found.attrs["notes"]) == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows of data"),
        (BODY, "should name the columns"),
        (TEXT.replace("Côte,", ""), "Line 5 .* 5 values where 6"),
        (TEXT.replace("980.25,", "980,25,"), "Line 4 .* 7 values where 6"),
        ("area,income\na,1,5\nb,2,25\nc,3,5\n", "2 column names, but the rows below have 3"),
        (TEXT[:-14], "middle of line 6"),
        (TEXT.replace("0.25\n", '"0.25\n'), "Line 5 .* quotation mark"),
        ("area;income\na;1.234\nb;2.500\n", "decimal='.'.*decimal=','"),
        ('area,income\na,"1,234"\nb,"2,500"\n', "decimals or thousands"),
        ("area,income,rate\na,1.200,0.5\nb,980,0.1\n", "'1.200'"),
        ("area,n\nТверь,1\n".encode("cp1251"), "'cp1251' .Cyrillic. gives 'Тверь'"),
        (TEXT.encode().replace("ô".encode(), b"\xf4"), "mixes UTF-8"),
        (b"PK\x03\x04 and so on", "is a workbook"),
    ],
    ids=lambda value: ascii(value)[-20:],
)
def test_refuses_what_it_cannot_be_sure_of(content, message, save):
    with pytest.raises(sae.SaekitError, match=message):
        sae.read_table(save(content))


def test_options_settle_what_was_ambiguous(save):
    path = save("area;income\na;1.234\nb;2.500\n")
    assert sae.read_table(path, decimal=".")["income"].tolist() == [1.234, 2.5]
    assert sae.read_table(path, decimal=",")["income"].tolist() == [1234, 2500]
    path = save("area,n\nТверь,1\n", encoding="cp1251")
    assert sae.read_table(path, encoding="cp1251")["area"].tolist() == ["Тверь"]
    path = save("a b\nc d\n1 2\nTotal 2\n")
    found = sae.read_table(path, separator=" ", header_row=2, footer_rows=0, types={"c": "text"})
    assert found.to_dict("list") == {"c": ["1", "Total"], "d": [2, 2]}
    assert found.attrs["notes"] == []


def test_a_decimal_option_that_the_file_contradicts_changes_no_number(save):
    with pytest.warns(sae.SaekitWarning, match="does not fit decimal=','"):
        assert sae.read_table(save("a,b\nx,1.5\n"), decimal=",")["b"].tolist() == ["1.5"]


def test_an_area_coded_na_stays_an_area(save):
    found = sae.read_table(save("area,code,income\nNA,01,NA\nZA,NA,2\nn/a,03,3\n"))
    assert found["area"].fillna("gap").tolist() == ["NA", "ZA", "gap"]
    assert found["code"].isna().tolist() == [False, True, False]
    assert found["income"].isna().tolist() == [True, False, False]
    assert found.attrs["notes"] == []


def test_na_among_words_is_kept_and_pointed_out(save):
    path = save("roof,n\ntin,1\nNA,2\n")
    with pytest.warns(sae.SaekitWarning, match="missing_values"):
        assert sae.read_table(path)["roof"].tolist() == ["tin", "NA"]
    assert sae.read_table(path, missing_values="NA")["roof"].isna().tolist() == [False, True]


def test_long_codes_keep_every_digit(save):
    found = sae.read_table(save("a,b\n101010010001,12345678901234567891\n101010010002,\n"))
    assert found["a"].tolist() == [101010010001, 101010010002]
    assert found["b"][0] == "12345678901234567891"


def test_codes_with_points_that_differ_as_text_stay_distinct(save):
    found = sae.read_table(save("area,n\n1.1,5\n1.2,6\n1.10,7\n"))
    assert found["area"].tolist() == ["1.1", "1.2", "1.10"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("ea,n\n1.01011E+11,1\n1.01011E+11,2\n", "how Excel rounds"),
        ("a,n\nx,1\ny,2\nz,refused\n", "'refused'.*missing_values"),
        ("a,n\nx,12%\ny,15%\n", "'12%'"),
        ("a,n\nx,1\nTotal,1\ny,2\nTotal,2\n", "counted twice"),
        ("a,n\nLand,100\nb,10\nc,20\nd,30\ne,40\n", "sum of all the others"),
        ("a,n,n\nx,1,2\n", r"n \(column 2\)"),
        ("a,income\nx,120\ny,9999\nz,45000\n", "9999 in 1 row"),
        ("a,income\nx,120\ny,-99\n", "-99 in 1 row"),
        ("a,schooling\nx,12\ny,99\nz,98\n", "98 and 99 in 2 rows"),
        ("roof,n\ntin,1\ntin.,2\n", "'tin' and 'tin.'"),
    ],
)
def test_points_out_without_dropping(content, message, save):
    with pytest.warns(sae.SaekitWarning, match=message):
        assert len(sae.read_table(save(content))) == content.count("\n") - 1


def test_ordinary_nines_raise_no_alarm(save):
    rows = np.arange(10_500)
    frame = pd.DataFrame({"household": rows, "age": rows % 100, "change": rows % 200 - 100})
    assert sae.read_table(save(frame.to_csv(index=False))).attrs["notes"] == []


def test_a_last_area_with_blank_figures_is_not_a_note(save):
    found = sae.read_table(save("area,rate\nNorth,0.1\nSouth,0.2\nSan Jose del Monte,\nEast,\n"))
    assert len(found) == 4
    assert found.attrs["notes"] == []


def test_years_can_name_columns_and_the_first_name_can_be_blank(save):
    found = sae.read_table(save(",name,2019,2020\n0,a,1,2\n1,b,3,4\n"))
    assert list(found) == ["column 1", "name", "2019", "2020"]


def test_declared_missing_values_in_any_spelling(save):
    path = save("a,b,c\n-99,-99.0,x\n refused ,1.5,refused\n3,2,y\n")
    found = sae.read_table(path, missing_values=[-99, "refused"])
    assert found.isna().sum().tolist() == [2, 1, 1]
    assert found["a"][2] == 3
    assert sae.read_table(path, missing_values={"B": -99}).isna().sum().tolist() == [0, 1, 0]


def test_declared_types(save):
    path = save("age,ea,roof\n08,101,tin\n12,102,tile\n")
    found = sae.read_table(path, types={"age": "number", "ea": "text"}, columns=["EA", "age"])
    assert found.to_dict("list") == {"ea": ["101", "102"], "age": [8, 12]}
    with pytest.raises(sae.SaekitError, match="should hold numbers but has text in 2 rows"):
        sae.read_table(path, types={"roof": "number"})


def test_compressed_and_upper_case_names(clean, save):
    assert_frame_equal(sae.read_table(save(gzip.compress(TEXT.encode()), "DATA.CSV.GZ")), clean)


def test_the_result_can_be_edited(save):
    found = sae.read_table(save(TEXT))
    found.loc[0, "members"] = 7
    assert found["members"][0] == 7


@pytest.mark.parametrize(
    "top",
    [
        "code,people\n#adm2+code,#population\n",
        "Synthetic towns\n\ncode,people\n,#population +total\n",
        "code,people\n(id),(persons)\n#adm2+code,#population\n",
    ],
)
def test_a_row_of_hxl_tags_is_left_out(top, save):
    with pytest.warns(sae.SaekitWarning) as said:
        found = sae.read_table(save(top + "XX01,120\nXX02,80\nXX03,7\n"))
    assert any("HXL tags" in str(each.message) for each in said)
    assert found.to_dict("list") == {"code": ["XX01", "XX02", "XX03"], "people": [120, 80, 7]}


@pytest.mark.parametrize("row", [0, 30, 59])
def test_a_long_cell_is_read_up_to_the_limit_of_a_line(row, save):
    def with_outline(points):
        cells = ["POINT (1 2)"] * 60
        cells[row] = "LINESTRING (" + "121.5 14.5, " * points + "0 0)"
        return save("code,wkt\n" + "".join(f'{i},"{cell}"\n' for i, cell in enumerate(cells)))

    found = sae.read_table(with_outline(75_000))
    assert (len(found), len(found["wkt"][row])) == (60, 900_016)
    with pytest.raises(sae.SaekitError, match="line of over 1,000,000"):
        sae.read_table(with_outline(90_000))
