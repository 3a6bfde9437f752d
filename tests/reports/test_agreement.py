"""Every output calls an area, and grades a figure, as the others do."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from bs4 import BeautifulSoup
from reports.report_kit import boundaries, estimates_of, towns, visible_text

import saekit as sae
from saekit.core.assembly import assemble
from saekit.core.indicators import Indicator
from saekit.core.messages import SaekitWarning
from saekit.core.origin import with_provenance


def from_rows(rows, area="town", names=("headcount",), **options):
    table = pd.DataFrame(rows, columns=["level", "area", "indicator", "estimate", "se"])
    about = {"method": "direct", "se_includes": "", "se_omits": ""}
    return assemble(table, area=area, indicators=map(Indicator.named, names), **about, **options)


def with_provinces():
    codes = {"town": towns().hierarchy["town"], "province": ["00", "01", "02"]}
    rows = [(level, code, "headcount", 0.2, 0.01) for level in codes for code in codes[level]]
    rows.append(("national", "national", "headcount", 0.2, 0.01))
    return from_rows(rows, hierarchy=towns().hierarchy)


def shapes():
    return boundaries().assign(province=lambda table: table["town"].str[:2])


def test_a_province_does_not_take_the_name_of_its_first_town():
    rows = [("province", code, "headcount", 0.2, 0.01) for code in ("00", "01", "02")]
    with pytest.warns(SaekitWarning, match="seems to name smaller areas"):
        report = sae.Report(from_rows(rows, "province"), boundaries=shapes())
    assert "Town" not in visible_text(report.ranking())


@pytest.mark.parametrize(
    "names", [{"x": "Elsewhere"}, pd.DataFrame({"town": ["000"], "NAME_2": ["Unseen"]})]
)
def test_names_that_name_nothing_are_reported(names):
    with pytest.warns(SaekitWarning, match="names gives no area a name"):
        sae.Report(towns(), names=names)


def test_the_data_files_have_the_names_of_the_report(tmp_path):
    files = sae.report(
        with_provinces(),
        out=tmp_path,
        boundaries=shapes().assign(province_name=lambda table: "P" + table["province"]),
        names={"000": "Renamed"},
        labels={"national": "Georgia"},
        parts="data",
        progress=False,
    )
    workbook = pd.read_excel(files["estimates.xlsx"], engine="openpyxl")
    for table in (pd.read_csv(files["estimates.csv"]), workbook):
        assert table.drop_duplicates("level")["name"].tolist() == ["Renamed", "P00", "Georgia"]


def test_the_interactive_map_opens_at_the_level_that_the_text_describes():
    section = sae.Report(with_provinces(), boundaries=shapes()).maps(level="province")
    page = BeautifulSoup(section.html, "html.parser")
    assert page.select_one("select[name=level] option[selected]").text == "Province"


def test_an_unreliable_count_does_not_pass_for_as_reliable_as_its_rate():
    rows = [("town", code, "headcount", 0.2, 0.01) for code in "ab"]
    rows += [("town", "a", "poor", 700, 400), ("town", "b", "poor", 900, 50)]
    estimates = from_rows(rows, names=["headcount", "poor"])
    text = visible_text(sae.Report(estimates).ranking())
    assert "700 (Unreliable) Reliable" in text and "900 Reliable" in text


def test_the_curve_of_many_areas_marks_the_unreliable():
    figure = sae.plot.intervals(estimates_of([*np.full(50, 0.2), 0.876], [*np.full(50, 0.01), 0.4]))
    drawn = {line.get_label(): list(line.get_ydata()) for line in figure.axes[0].lines}
    assert drawn["Unreliable"] == [0.876] and 0.876 not in drawn["Estimate"]
    assert "87.6% (Unreliable)" in figure.alt


def test_direct_estimates_are_matched_whatever_the_padding_of_their_codes():
    estimates = estimates_of([0.2, 0.3], 0.01)
    table = estimates.table.assign(area=["0", "1"], estimate=[0.234, 0.345])
    direct = with_provenance(replace(estimates, _table=table), method="direct")
    with pytest.warns(SaekitWarning, match="written differently"):
        text = visible_text(sae.Report(estimates, direct=direct).against_direct())
    assert "23.4%" in text and "34.5%" in text
