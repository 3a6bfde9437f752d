"""The HTML in a real browser. Any outside request or script error fails the test."""

import numpy as np
import pandas as pd
import pytest
from reports.report_kit import AWKWARD, boundaries, estimates_of, executed, to_html, towns
from reports.sample_notebook import sample

import saekit as sae
from saekit.reports.sections.differences import p_values

NAMES = [*AWKWARD, "Đà Nẵng", "</script><!--"]


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    report = sae.Report(towns().release(withhold=True), boundaries=boundaries(NAMES))
    notebooks = {name: executed(report, name) for name in ("bulletin", "annex", "profiles")}
    for name, notebook in {**notebooks, "sample": sample()}.items():
        (folder / f"{name}.html").write_text(to_html(notebook), "utf-8")
    return folder


@pytest.fixture
def visit(browser, pages):
    context, faults = browser.new_context(), []

    def guard(route):
        if route.request.url.startswith(pages.as_uri()):
            route.continue_()
        else:
            faults.append(route.request.url)
            route.abort()

    def open_page(name, width=1200):
        page = context.new_page()
        page.set_viewport_size({"width": width, "height": 800})
        page.on("pageerror", lambda error: faults.append(error))
        # A request that the page's own policy blocks shows only here.
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.goto((pages / f"{name}.html").as_uri())
        return page

    context.route("**/*", guard)
    yield open_page
    context.close()
    assert faults == []


def names_in(table):
    return table.locator("tbody th").all_inner_texts()


def test_the_table_pages_searches_and_shows_names_as_typed(visit):
    table = visit("bulletin").locator(".sae-explorer")
    assert names_in(table)[: len(NAMES)] == NAMES
    assert table.get_by_role("status").inner_text() == "Showing 25 of 30"
    table.get_by_role("button", name="Show all rows").click()
    assert len(names_in(table)) == 30
    for typed, found in [("da nang", ["Đà Nẵng"]), ("017", ["Town 17"]), ("nowhere", [])]:
        table.get_by_label("Search").fill(typed)
        assert names_in(table) == found


def test_the_table_sorts_by_keyboard_with_withheld_rows_last(visit):
    table = visit("bulletin").locator(".sae-explorer")
    table.get_by_role("button", name="Show all rows").press("Enter")
    for order, first in [("descending", "Town 28"), ("ascending", "<b>")]:
        table.get_by_role("button", name="Poverty rate").press("Enter")
        assert table.locator(f"[aria-sort={order}]").inner_text() == "Poverty rate"
        assert (names_in(table)[0], names_in(table)[-1]) == (first, "Town 29")
    assert "Withheld" in table.locator("tbody tr").last.inner_text()


def test_the_table_switches_indicator_and_level(visit):
    table = visit("bulletin").locator(".sae-explorer")
    table.get_by_label("Indicator").select_option(label="Number of poor")
    assert table.locator("caption").inner_text() == "Table 3. Number of poor by town"
    table.get_by_label("Level").select_option(label="Whole country")
    assert names_in(table) == ["Whole country"]
    assert "7,500" in table.locator("tbody").inner_text()


def test_the_map_works_inside_the_bulletin(visit):
    chart = visit("bulletin").locator(".sae-map")
    chart.get_by_label("Find an area").select_option(label="{{7*7}}")
    tip = chart.locator(".sae-map-tip").inner_text()
    assert "{{7*7}}" in tip and "11.0%" in tip


def test_the_csv_downloads(visit):
    page = visit("bulletin")
    with page.expect_download() as started:
        page.get_by_role("link", name="Download").click()
    table = pd.read_csv(started.value.path())
    assert started.value.suggested_filename == "estimates.csv"
    assert len(table) == 31 and table["estimate"].isna().sum() == 1
    assert "'=1+1" in set(table["name"])


def test_a_page_carries_fonts_only_for_the_scripts_that_it_uses(visit):
    loaded = "document.fonts.ready.then(fonts => [...fonts].map(font => font.status))"
    assert visit("sample").evaluate(loaded) == ["loaded"] * 3
    assert visit("annex").evaluate(loaded) == []


def test_the_keyboard_skips_to_the_text_and_unfolds_a_solution(visit):
    page = visit("sample")
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    assert page.url.endswith("#sae-main")
    assert not page.get_by_text("Fold this away.").is_visible()
    page.get_by_text("Solution").press("Enter")
    assert page.get_by_text("Fold this away.").is_visible()


@pytest.mark.parametrize("name", ["bulletin", "annex", "profiles", "sample"])
def test_a_phone_needs_no_sideways_scrolling_and_pictures_have_alt_text(visit, name):
    page = visit(name, width=360)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    pictures = page.evaluate(
        "[...document.querySelectorAll('main img:not(.sae-legend img)')]"
        ".map(image => image.naturalWidth > 0 && image.alt.length > 5)"
    )
    assert pictures and all(pictures)


@pytest.mark.parametrize("with_replicates", [True, False])
def test_the_form_tells_whether_two_areas_differ_as_the_findings_do(visit, pages, with_replicates):
    rng = np.random.default_rng(0)
    values = np.linspace(0.2, 0.3, 12)
    errors = 0.008 * rng.normal(size=200) + 0.006 * rng.normal(size=(12, 200))
    draws = values[:, None] + errors if with_replicates else None
    report = sae.Report(estimates_of(values, 0.01, replicates=draws))
    (pages / "pairs.html").write_text(to_html(executed(report, "bulletin")), "utf-8")
    rows = report._content.rows("headcount", "town")
    expected = p_values(report.estimates, rows, rows.iloc[0])[1:] <= 0.05
    form = visit("pairs", width=375).locator(".sae-comparer")
    form.get_by_label("First area").select_option(label="000")
    answers = []
    for code in rows.index[1:]:
        form.get_by_label("Second area").select_option(label=code)
        answers.append(f"clearly higher in town {code}" in form.get_by_role("status").inner_text())
    assert answers == expected.tolist()
    assert answers.index(True) == (1 if with_replicates else 4)
