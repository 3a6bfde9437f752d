"""Files that were cut off or overwritten, and the encodings of old Stata and SPSS files."""

import struct
import tempfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pyreadstat
import pytest
import shapely

import saekit as sae
from saekit.data.readers.integrity import check_sas

LABELS = {"roof": {1: "tin", 2: "tile", 3: "thatch"}}
WRITERS = {
    "csv.gz": lambda frame, path: frame.to_csv(path, index=False),
    "parquet": pd.DataFrame.to_parquet,
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "dta": lambda frame, path: frame.to_stata(path, version=118, value_labels=LABELS),
    "old.dta": lambda frame, path: frame.to_stata(path, version=114, value_labels=LABELS),
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "xpt": pyreadstat.write_xport,
}


@pytest.fixture
def homes():
    rng = np.random.default_rng(0)
    return pd.DataFrame({"income": rng.normal(size=600), "roof": rng.integers(1, 4, 600)})


@pytest.mark.parametrize("ending", WRITERS)
def test_a_cut_off_file_is_refused(ending, homes, tmp_path):
    WRITERS[ending](homes, path := tmp_path / f"a.{ending}")
    assert sae.read_table(path).attrs["notes"] == []
    whole = path.read_bytes()
    for length in len(whole) - 9, len(whole) - 80, len(whole) // 160 * 80, len(whole) // 2 + 37:
        path.write_bytes(whole[:length])
        with pytest.raises(sae.SaekitError, match="damaged"):
            sae.read_table(path)
        with pytest.raises(sae.SaekitError, match="damaged"):
            list(sae.Census(path).chunks(["income"]))


def test_an_old_transport_file_that_ends_within_a_row(homes, tmp_path):
    pyreadstat.write_xport(homes.assign(x=1.5), path := tmp_path / "a.xpt", file_format_version=5)
    path.write_bytes(path.read_bytes()[:-160])
    with pytest.raises(sae.SaekitError, match="middle of a row"):
        sae.read_table(path)


def test_a_sas_data_set_must_have_the_pages_that_its_header_counts(save):
    header = bytearray(1024)
    header[37] = 1
    struct.pack_into("<III", header, 196, 1024, 4096, 2)
    check_sas(save(bytes(header) + bytes(8192), "a.sas7bdat"))
    with pytest.raises(sae.SaekitError, match="5,120 of its 9,216 bytes"):
        check_sas(save(bytes(header) + bytes(4096), "a.sas7bdat"))


def test_the_zeros_of_an_interrupted_copy(homes, save, tmp_path):
    with pytest.raises(sae.SaekitError, match="zero bytes"):
        sae.read_table(save(b"a,b\n1,2\n" * 200 + bytes(500)))
    pyreadstat.write_sav(homes, path := tmp_path / "a.sav")
    path.write_bytes(path.read_bytes()[:-4800] + bytes(4800))
    with pytest.warns(sae.SaekitWarning, match="interrupted copy"):
        sae.read_table(path)


def test_a_text_file_that_ends_within_a_row(save):
    with pytest.raises(sae.SaekitError, match="middle of line 3"):
        sae.read_table(save("a,b,c\n1,2,3\n4,5"))


def squares(count):
    shapes = [shapely.box(x, 0, x + 1, 1) for x in range(count)]
    return gpd.GeoDataFrame({"area": range(count)}, geometry=shapes, crs=4326)


@pytest.mark.parametrize("part", ["shp", "shx", "dbf"])
@pytest.mark.parametrize("filler", [b"", b"\0"])
def test_a_shapefile_with_a_cut_off_part(part, filler, tmp_path):
    squares(40).to_file(tmp_path / "a.shp")
    whole = (tmp_path / f"a.{part}").read_bytes()
    lost = len(whole) // 4
    (tmp_path / f"a.{part}").write_bytes(whole[:-lost] + filler * lost)
    with pytest.raises(sae.SaekitError, match="cut off or damaged"):
        sae.read_boundaries(tmp_path / "a.shp")


def test_a_shapefile_whose_table_lost_a_row(tmp_path):
    squares(5).to_file(tmp_path / "a.shp")
    squares(4).to_file(tmp_path / "b.shp")
    (tmp_path / "b.dbf").replace(tmp_path / "a.dbf")
    with pytest.raises(sae.SaekitError, match="5 outlines but a.dbf has 4 rows"):
        sae.read_boundaries(tmp_path / "a.shp")


@pytest.mark.parametrize("name", ["a.shp", "a.gpkg"])
@pytest.mark.filterwarnings("error")
def test_boundaries_in_an_oddly_named_folder(name, tmp_path, monkeypatch):
    (tmp_path / "plain").mkdir()
    squares(3).to_file(tmp_path / "plain" / name)
    folder = (tmp_path / "plain").rename(tmp_path / "v!2;b #1")
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    assert sae.read_boundaries(folder / name)["area"].tolist() == [0, 1, 2]


@pytest.fixture(params=["dta", "sav", "xpt"])
def stored_as(request, tmp_path):
    """A file that does not state its encoding, with a word as a value and, if it can, a label."""

    def write(word, encoding):
        raw, path = word.encode(encoding), tmp_path / f"a.{request.param}"
        stand_in = "Q" * len(raw)
        frame = pd.DataFrame({"town": [stand_in, "Ost"], "roof": [1, 2]})
        labels = {"roof": {1: stand_in, 2: "tile"}}
        if request.param == "dta":
            frame.to_stata(path, version=117, write_index=False, value_labels=labels)
        elif request.param == "sav":
            pyreadstat.write_sav(frame, path, variable_value_labels=labels)
        else:
            pyreadstat.write_xport(frame.assign(roof=frame["town"]), path)
        content = path.read_bytes().replace(stand_in.encode(), raw)
        content = content.replace(struct.pack("<i", 65001), struct.pack("<i", 2))
        name = struct.pack("<4i", 7, 20, 1, 5) + b"UTF-8"
        path.write_bytes(content.replace(name, b""))
        return path

    return write


def test_old_files_in_utf8_are_read_quietly(stored_as):
    found = sae.read_table(stored_as("Peñablanca", "utf-8"))
    assert found.iloc[0].tolist() == ["Peñablanca"] * 2
    assert found.attrs["notes"] == []


@pytest.mark.parametrize(("word", "encoding"), [("São Tomé", "cp1252"), ("Нарын", "cp1251")])
def test_old_files_in_a_code_page_ask_for_it(word, encoding, stored_as):
    path = stored_as(word, encoding)
    with pytest.warns(sae.SaekitWarning, match=f"gives '{word.split()[0]}'"):
        sae.read_table(path)
    found = sae.read_table(path, encoding=encoding)
    assert found.iloc[0].tolist() == [word] * 2
    assert found.attrs["notes"] == []
    with pytest.raises(sae.SaekitError, match="not all in the encoding 'utf-8'"):
        sae.read_table(path, encoding="utf-8")


def test_the_encoding_has_pythons_names_and_covers_column_names(tmp_path):
    pd.DataFrame({"abcd": [1.5]}).to_stata(path := tmp_path / "a.dta", write_index=False)
    assert sae.read_table(path, encoding="latin-1")["abcd"].tolist() == [1.5]
    path.write_bytes(path.read_bytes().replace(b"abcd", "вес1".encode("cp1251")))
    assert sae.read_table(path, encoding="cp1251")["вес1"].tolist() == [1.5]
