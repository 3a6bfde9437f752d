"""What the data files say about themselves, and in which language."""

import json
import shutil

import openpyxl
import pandas as pd
import pyogrio
import pytest
from reports.report_kit import boundaries, towns

import saekit as sae
from saekit.core.locale import built_in
from saekit.reports.exchange import time_period

ABOUT = {"period": "2019/20", "sources": ["=Encuesta", "Censo"], "licence": "CC BY 4.0"}


def texts_of(path):
    book = openpyxl.load_workbook(path)
    values = {value for sheet in book for row in sheet.values for value in row}
    return {value for value in values if isinstance(value, str)} | set(book.sheetnames)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    estimates = towns().release(withhold=True, confidence=0.9)
    out = tmp_path_factory.mktemp("v!2;a")  # pyogrio reads such a path as a URL
    return sae.report(estimates, out=out, boundaries=boundaries(), parts="data", about=ABOUT)


def test_sdmx_has_the_table_in_the_standards_columns(files):
    assert files["estimates.sdmx.csv"].read_bytes().startswith(b"STRUCTURE,STRUCTURE_ID,ACTION,")
    message = pd.read_csv(files["estimates.sdmx.csv"], dtype=str, keep_default_na=False)
    table = pd.read_csv(files["estimates.csv"], dtype=str).fillna("NaN")
    ours = message[["REF_AREA", "OBS_VALUE", "STD_ERROR", "LOWER_BOUND", "UPPER_BOUND"]]
    assert (
        ours.values.tolist() == table[["area", "estimate", "se", "lower", "upper"]].values.tolist()
    )
    assert message.loc[message["OBS_STATUS"] == "Q", "REF_AREA"].tolist() == ["029"]
    first = message.iloc[0]
    assert (first["TIME_PERIOD"], first["TIME_DETAIL"]) == ("2019", "2019/20")
    assert (first["CONFIDENCE_LEVEL"], first["DATA_SOURCE"]) == ("0.9", "'=Encuesta; Censo")


@pytest.mark.parametrize(
    ("typed", "period"),
    [("2025", "2025"), ("2025-Q2", "2025-Q2"), ("2025-03", "2025-03"), ("2011-12", "2011")]
    + [("marzo de 2024", "2024"), ("the last round", "")],
)
def test_a_period_takes_the_notation_of_sdmx(typed, period):
    assert time_period(typed) == period


def test_every_data_file_says_what_its_figures_are(files, tmp_path):
    assert "CC BY 4.0" in texts_of(files["estimates.xlsx"])
    described = json.loads(files["estimates.csv-metadata.json"].read_bytes())
    assert (described["url"], described["dc:source"]) == ("estimates.csv", ABOUT["sources"])
    layer = pyogrio.read_info(shutil.copy(files["estimates.gpkg"], tmp_path), layer="town")
    assert layer["layer_metadata"]["Licence"] == "CC BY 4.0"


@pytest.mark.parametrize("language", ["es", "fr"])
def test_no_english_is_left_in_the_workbook(tmp_path, language):
    survey = sae.Survey(sae.datasets.survey(), **sae.datasets.DESIGN)
    direct = sae.direct(survey, "income", area="region", poverty_line=12_000)
    estimates = direct.release(withhold=True, caution_cv=0.05, unreliable_cv=0.1)
    found = [
        texts_of(sae.report(estimates, out=tmp_path, parts="data", language=each)["estimates.xlsx"])
        for each in ("en", language)
    ]
    shared = {text for text in found[0] & found[1] if any(map(str.isalpha, text))}
    assert shared - set(built_in(language).values()) == {f"saekit {sae.__version__}"}
