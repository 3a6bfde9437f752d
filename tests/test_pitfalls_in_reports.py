"""Faults that maps and reports of small area estimates are known for."""

import re

import openpyxl
import pandas as pd
import pytest
from bs4 import BeautifulSoup
from nbformat import v4
from reports.report_kit import (
    boundaries,
    estimates_of,
    executed,
    pdf_text,
    to_html,
    to_pdf,
    towns,
    visible_text,
    with_embedded_files,
)
from small_country import LINE, area_table, population, sample

import saekit as sae


def notebook_showing(bundle):
    output = v4.new_output("display_data", data=bundle)
    return v4.new_notebook(cells=[v4.new_code_cell("shown", outputs=[output])])


def bulletin(estimates):
    return to_html(executed(sae.Report(estimates, boundaries=boundaries()), "bulletin"))


@pytest.fixture(scope="module")
def released():
    return towns().release(withhold=True)


@pytest.fixture(scope="module")
def page(released):
    return bulletin(released)


def test_missing_and_withheld_areas_are_not_drawn_as_values():
    estimates = estimates_of([0.1, 0.2, 0.3, 0.4], [0.01, 0.01, 0.01, 0.3]).release(withhold=True)
    figure = sae.plot.map(estimates, boundaries().head(5))
    legend = (figure.legends or [figure.axes[0].get_legend()])[0]
    labels = [" ".join(text.get_text().split()) for text in legend.get_texts()]
    assert labels[-2:] == ["Withheld (1)", "No data (1)"]
    *classes, withheld, missing = (patch.get_hatch() for patch in legend.get_patches())
    assert not any(classes)
    assert withheld and missing and withheld != missing


def test_maps_and_reports_fetch_nothing_from_the_network(released, page):
    web_map = sae.plot.web_map(released, boundaries()).get_root().render()
    frames = [frame["srcdoc"] for frame in BeautifulSoup(page, "html.parser").select("[srcdoc]")]
    for html in (page, web_map, *frames):
        soup = BeautifulSoup(html, "html.parser")
        fetched = [tag.get("src") or tag["href"] for tag in soup.select("[src], link[href]")]
        assert all(address.startswith("data:") for address in fetched)
        assert not re.search(r"""(url\(|@import\s|tileLayer\()\s*["']?(https?:)?//""", html)
    assert len(web_map) > 100_000  # the map library travels inside the page


def test_a_pdf_needs_no_tex_and_keeps_accents_and_wide_tables(monkeypatch):
    monkeypatch.setenv("PATH", "")
    wide = pd.DataFrame({f"column{n}": [n * 1001] for n in range(30)}, index=["Ñuñoa ≥ Đà Nẵng"])
    text = pdf_text(to_pdf(notebook_showing({"text/html": wide.to_html()})))
    assert "Ñuñoa ≥ Đà Nẵng" in text
    assert all(f"column{n}" in text for n in range(30))
    with pytest.raises(sae.SaekitError, match=r"U\+10FFF0.*font_folder"):
        to_pdf(notebook_showing({"text/plain": "\U0010fff0"}))


def test_an_exported_widget_leaves_its_figure():
    bundle = sae.explore.shrinkage()._repr_mimebundle_()
    assert "application/vnd.jupyter.widget-view+json" in bundle
    exported = BeautifulSoup(to_html(notebook_showing(bundle)), "html.parser")
    assert any(picture["alt"] for picture in exported.select("img[src^='data:image/png']"))


def test_a_withheld_value_is_in_no_table_tooltip_ranking_or_file(released, page, tmp_path):
    def traces(estimates, folder):
        files = sae.report(estimates, out=tmp_path / folder, parts=["data"])
        book = openpyxl.load_workbook(files["estimates.xlsx"])
        figure = sae.plot.intervals(estimates)
        shown = {
            "map": sae.plot.web_map(estimates, boundaries()).get_root().render(),
            "ranking": str([label.get_text() for label in figure.axes[0].get_yticklabels()]),
            "csv": files["estimates.csv"].read_text("utf-8"),
            "workbook": "".join(
                f",{value}" for sheet in book for row in sheet.values for value in row
            ),
            "saved": sae.load(estimates.save(tmp_path / folder / "result.saekit")).table.to_csv(),
        }
        return {name for name, text in shown.items() if re.search(r"87\.6%|,0\.876\b|'029", text)}

    assert traces(towns(), "open") == {"map", "ranking", "csv", "workbook", "saved"}
    assert traces(released, "withheld") == set()
    assert not re.search(r"87\.6%|,0\.876\b", with_embedded_files(page))


def test_noise_is_not_reported_as_a_difference():
    alike = estimates_of([0.30, 0.31, 0.32, 0.33], [0.04] * 4, national=(0.315, 0.02))
    ranks = sae.diagnostics.ranks(alike)
    assert (ranks["rank_lower"] == 1).all() and (ranks["rank_upper"] == 4).all()
    ranking = sae.Report(alike).ranking()
    assert "interval" in visible_text(ranking)
    assert "correlation between estimates" in visible_text(sae.Report(alike).errors())


def test_agreement_with_direct_estimates_is_said_to_be_partly_built_in():
    census = population(households=12)
    survey = sae.Survey(sample(census))
    direct = sae.direct(survey, "income", area="district", poverty_line=LINE)
    modelled = sae.fay_herriot("headcount ~ x", area_table(census), direct=direct)
    details = sae.validate(modelled, direct).table.set_index("check")["detail"]
    assert "contain the direct" in details["coverage"]


def test_the_comparison_with_direct_estimates_shows_no_lone_household():
    people = population(areas=12)
    rows = sample(people)
    rows = rows[(rows.district != 1) | (rows.id == 0)]
    rows = rows.assign(income=rows.income.mask(rows.id == 0, 987.0))
    survey = sae.Survey(rows, cluster="ea")
    direct = sae.direct(survey, "income", area="district")
    model = sae.nested_error("income ~ x", survey, area="district", transform="log")
    result = sae.census_eb(model, sae.Census(people, cluster="ea"), n_bootstrap=5)
    assert direct.select().estimate["1"] == 987
    dots = sae.plot.against_direct(result, direct).axes[0].collections[0].get_offsets()
    assert len(dots) == 9 and 987 not in dots
    section = sae.Report(result, direct=direct).against_direct("mean").html
    assert f">{direct.select().estimate['2']:,.0f}<" in section and ">987<" not in section
