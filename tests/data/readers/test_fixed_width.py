"""Fixed-width files, by a layout table, a CSPro dictionary or an IPUMS codebook. All synthetic."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import saekit as sae

# Record, home (3), then town (2), roof, weight (5, two decimals) or age (2), name (6).
LINES = """\
H00101101250
P00134José
P001 7Ana
H00212212000
P00299
H00312 00075
P00361Wei
"""
HOMES = {
    "HOME": [1, 2, 3],
    "TOWN": [1, 12, 12],
    "ROOF": ["Tin", "Tile", ""],
    "WEIGHT": [12.5, 120, 0.75],
}
TABLE = """\
name,start,width,decimals,type,record,labels
KIND,1,1,,record,,
HOME,2,3,,,,
TOWN,5,2,,,H,
ROOF,7,1,,,H,1=Tin; 2=Tile
WEIGHT,8,5,2,,H,
AGE,5,2,,,P,99=Not stated
NAME,7,6,,,P,
"""
OLD_CSPRO = """\ufeff[Dictionary]
Version=CSPro 7.7
Name=CENSUS_DICT
RecordTypeStart=1
RecordTypeLen=1

[Level]
Name=QUEST

[IdItems]

[Item]
Name=HOME
Start=2
Len=3

[Record]
Label=Household record|Ménage
Name=HH_REC
RecordTypeValue='H'

[Item]
Name=TOWN
Start=5
Len=2

[Item]
Name=ROOF
Start=7

[ValueSet]
Name=ROOF_VS1
Value=1;Tin|Tôle
Value=2;Tile|Tuile
Value=' ';Not applicable
Name=NOTAPPL,Special

[ValueSet]
Value=1:2;Any

[Item]
Name=WEIGHT
Start=8
Len=5
Decimal=2

[Record]
Label=Person record
Name=POP_REC
RecordTypeValue='P'
MaxRecords=30

[Item]
Name=AGE
Start=5
Len=2

[ValueSet]
Value=0:98
Value=99;Not stated
Name=MISSING,Special

[Item]
Name=NAME
Start=7
Len=6
DataType=Alpha
""".replace("\n", "\r\n")


def item(name, length, *values, **more):
    return {"name": name, "length": length, "valueSets": [{"values": list(values)}], **more}


def value(code, label, **more):
    return {"labels": [{"text": label}], "pairs": [{"value": code}], **more}


def new_cspro(**records):
    """As CSPro 8 writes it: only the ids state where they start."""
    level = {
        "ids": {"items": [item("HOME", 3, start=2)]},
        "records": [
            {"name": name, "recordType": name[0], "items": items} for name, items in records.items()
        ],
    }
    place = {"start": 1, "length": 1}
    return json.dumps({"recordType": place, "relativePositions": True, "levels": [level]})


NEW_CSPRO = new_cspro(
    HOUSEHOLD_REC=[
        item("TOWN", 2),
        item("ROOF", 1, value("1", "Tin"), value("2", "Tile")),
        item("WEIGHT", 5, decimals=2, decimalMark=False),
    ],
    PERSON_REC=[
        item("AGE", 2, value("99", "Not stated", special="MISSING")),
        item("NAME", 6, contentType="alpha"),
    ],
)


def variable(name, records, start, end, inside="", decimals=0, kind="numeric"):
    return (
        f'<var name="{name}" dcml="{decimals}" rectype="{records}">'
        f'<location StartPos="{start}" EndPos="{end}"/>{inside}<varFormat type="{kind}"/></var>'
    )


def category(code, label):
    return f"<catgry><catValu>{code}</catValu><labl>{label}</labl></catgry>"


DDI = f"""<codeBook xmlns="ddi:codebook:2_5"><fileDscr><fileTxt><fileStrc type="hierarchical">
<recGrp keyvar="HOME" recidvar="RECTYPE" rectype="P"><labl>Person Record</labl></recGrp>
<recGrp recidvar="RECTYPE" rectype="H"><labl>Household Record</labl></recGrp>
</fileStrc><fileType charset="ISO-8859-1"/></fileTxt></fileDscr><dataDscr>
{variable("RECTYPE", "H P", 1, 1, kind="character")}
{variable("HOME", "H P", 2, 4)}
{variable("TOWN", "H", 5, 6, category("01", "1") + category("12", "12"))}
{variable("ROOF", "H", 7, 7, category(1, "Tin") + category(2, "Tile"))}
{variable("WEIGHT", "H", 8, 12, decimals=2)}
{variable("AGE", "P", 5, 6, "<codInstr>Codes99 = N.I.U.</codInstr>")}
{variable("NAME", "P", 7, 12, kind="character")}
</dataDscr></codeBook>"""
LAYOUTS = {"table.csv": TABLE, "old.dcf": OLD_CSPRO, "new.dcf": NEW_CSPRO, "ipums.xml": DDI}


@pytest.fixture(params=LAYOUTS)
def described(request, save):
    """Writes lines as this layout's program would; gives the file and the layout."""

    def write(lines=LINES):
        encoding = "utf-8-sig"
        if request.param == "ipums.xml":
            lines, encoding = "".join(f"{line:12}\n" for line in lines.splitlines()), "latin-1"
        return save(lines, "census.dat", encoding), save(LAYOUTS[request.param], request.param)

    return write


def test_every_layout_gives_the_same_households(described):
    path, layout = described()
    found = sae.read_table(path, layout=layout, record="H")
    assert found.fillna({"ROOF": ""}).to_dict("list") == HOMES
    assert found.attrs == {"notes": [], "value_labels": {"ROOF": {1: "Tin", 2: "Tile"}}}
    as_written = sae.read_table(path, layout=layout, record="H", types={"town": "text"})
    assert as_written["TOWN"].tolist() == ["01", "12", "12"]


def test_persons_have_their_households_codes(described):
    path, layout = described()
    found = sae.read_table(path, layout=layout, record="P", missing_values={"AGE": [99]})
    assert found["HOME"].tolist() == [1, 1, 2, 3]
    assert found["AGE"].fillna(-1).tolist() == [34, 7, -1, 61]
    assert found["NAME"].fillna("").tolist() == ["José", "Ana", "", "Wei"]
    if layout.suffix != ".dcf":  # in CSPro a household's lines may come in any order
        assert found["WEIGHT"].tolist() == [12.5, 12.5, 120, 0.75]


def test_a_code_for_no_answer_is_never_averaged(described):
    path, layout = described()
    with pytest.raises(sae.SaekitError, match="no value in 'AGE'|code 99 = "):
        sae.direct(sae.Survey(path, layout=layout, record="P"), "AGE")


@pytest.mark.parametrize("record", ["H", "P"])
def test_streaming_gives_what_reading_whole_does(record, described, monkeypatch):
    path, layout = described(LINES * 30)
    whole = sae.read_table(path, layout=layout, record=record, labels=False)
    monkeypatch.setattr("saekit.data.readers.fixed_width.PIECE_SIZE", 30)
    census = sae.Census(path, layout=layout, record=record)
    columns = [name for name in ("HOME", "TOWN", "WEIGHT") if name in whole]
    chunks = list(census.chunks(columns))
    assert len(chunks) > 20
    assert_frame_equal(pd.concat(chunks), whole[columns])


def test_the_record_must_be_named(described):
    path, layout = described()
    for record in None, "dwelling":
        with pytest.raises(sae.SaekitError, match="Say which one to read"):
            sae.read_table(path, layout=layout, record=record)
    if layout.suffix != ".csv":
        assert len(sae.read_table(path, layout=layout, record="household")) == 3


def test_a_shifted_line_is_refused_by_its_number(described):
    path, layout = described(LINES.replace("H00212212000", "H002122ab000"))
    with pytest.raises(sae.SaekitError, match="Line 4 .* 'ab000' at places 8 to 12"):
        sae.read_table(path, layout=layout, record="H")


@pytest.mark.parametrize("name", ["old.dcf", "new.dcf", "ipums.xml"])
@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("H001011012507\n", "13 characters"),
        ("H00101101250\nH001011012\n", "Line 2 .* 10 characters"),
        ("H00101101250\nM001\n", "Line 2 .* record type 'M'"),
    ],
)
def test_lines_that_do_not_fit_a_dictionary(name, lines, message, save):
    with pytest.raises(sae.SaekitError, match=message):
        sae.read_table(save(lines, "a.dat"), layout=save(LAYOUTS[name], name), record="H")


def test_a_person_whose_household_line_is_missing(save):
    path = save(LINES.replace("H00212212000\n", ""), "a.dat")
    with pytest.raises(sae.SaekitError, match="Line 4 .* another 'HOME'"):
        sae.read_table(path, layout=save(TABLE), record="P")


def test_cspro_repeats_parts_stars_and_deleted_lines(save):
    items = [
        item("PLOT", 4, occurrences={"maximum": 2}),
        item("CROP", 1, subitem=True, subitemOffset=0),
        item("SIZE", 3, subitem=True, subitemOffset=1, decimals=1),
        item("RENT", 5, decimals=2, decimalMark=True),
    ]
    layout = save(new_cspro(FARM=items), "farm.dcf")
    with pytest.warns(sae.SaekitWarning, match="Left out 1 line"):
        found = sae.read_table(save("F0011 252*** 1.25\n~002\nF0033100\n", "a.dat"), layout=layout)
    wanted = ["CROP_1", "SIZE_1", "CROP_2", "SIZE_2", "RENT"]
    expected = [[1, 2.5, 2, np.nan, 1.25], [3, 10, np.nan, np.nan, np.nan]]
    np.testing.assert_array_equal(found[wanted], expected)


@pytest.mark.parametrize("lines", ["Peña  -12\nOst    +7\n", "Peña -12\nOst    +7\n"])
def test_places_may_count_letters_or_bytes(lines, save):
    layout = pd.DataFrame({"name": ["town", "change"], "width": [6, 3]})
    found = sae.read_table(save(lines, "a.txt"), layout=layout)
    assert found.to_dict("list") == {"town": ["Peña", "Ost"], "change": [-12, 7]}


def test_a_folder_of_packed_files_with_its_dictionary(save):
    save(gzip.compress(LINES.encode()), "all/north.dat.gz")
    save("H00412100100\n", "all/south.dat")
    layout = save(NEW_CSPRO, "all/census.dcf")
    found = sae.read_table(layout.parent, layout=layout, record="household")
    assert found["HOME"].tolist() == [1, 2, 3, 4]
    assert found.attrs["notes"] == []


def test_the_layout_enters_the_fingerprint_and_its_path_does_not(save):
    path = save(LINES, "a.dat")
    layouts = save(TABLE, "a.csv"), save(TABLE, "b.csv"), save(TABLE.replace("5,2,,H", "5,1,,H"))
    first, moved, changed = (sae.Census(path, layout=f, record="H").fingerprint for f in layouts)
    assert first == moved != changed


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        ("name,size\na,1\n", "needs the columns name, start"),
        ("name,start,end\na,0,2\n", "first character is at 1"),
        ("name,start,width,end\na,1,2,3\n", "do not fit"),
        ("name,start,width,type\na,1,2,date\n", "number, text or record"),
        ("name,start,width,record\na,1,2,H\n", "one row of type 'record'"),
        ("name,start,width,labels\na,1,2,tin\n", "1=Tin"),
    ],
)
def test_a_faulty_layout_table(layout, message, save):
    with pytest.raises(sae.SaekitError, match=message):
        sae.read_table(save(LINES, "a.dat"), layout=save(layout))


def test_a_cut_off_last_line_and_a_missing_layout(save):
    path = save("1250\n" * 5 + "12", "a.dat")
    with pytest.raises(sae.SaekitError, match="middle of line 6"):
        sae.read_table(path, layout=save("name,start,end\nincome,1,4\n"))
    save(OLD_CSPRO, "a.dcf")
    with pytest.raises(sae.SaekitError, match="give layout=.* has 'a.dcf'"):
        sae.Census(path)


@pytest.mark.parametrize("name", ["table.csv", "old.dcf"])
def test_a_layout_may_share_the_files_code_page(name, save):
    layout = save(LAYOUTS[name].replace("Tin", "Жесть").encode("cp1251", "ignore"), name)
    path = save(LINES.replace("José", "Иван"), "a.dat", "cp1251")
    assert sae.read_table(path, layout=layout, record="H", encoding="cp1251")["ROOF"][0] == "Жесть"
