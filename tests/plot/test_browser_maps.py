import re

import pytest

import saekit as sae
from saekit.core.locale import Locale
from saekit.reports.interactive_map import interactive_map

HEAD = '<!doctype html><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
AREAS = ".sae-map-areas path:visible"


def tip(page):
    return page.locator(".sae-map-tip").inner_text().split("\n")


def test_pointing_shows_each_name_as_typed_with_its_interval(open_page, estimates, boundaries):
    words = Locale(labels={"headcount": "<i>{{7*7}}"})
    page = open_page(HEAD + interactive_map(estimates, boundaries, locale=words))
    tips = {}
    for area in page.locator(AREAS).all():
        area.hover()
        tips[tip(page)[0]] = tip(page)[1:]
    assert set(tips) == set(boundaries["name"])
    assert tips["Eleven"][:4] == ["<i>{{7*7}}", "55.0%", "95% interval", "53.0% to 57.0%"]
    assert page.locator("b, i, img").count() == 0


def test_the_switches_change_shapes_legend_and_tooltip(open_page, estimates, boundaries):
    page = open_page(HEAD + interactive_map(estimates, boundaries))
    page.get_by_label("Find an area").select_option(label="Eleven")
    rate_fills = [area.get_attribute("fill") for area in page.locator(AREAS).all()]
    page.select_option("[name=indicator]", label="Mean")
    assert tip(page)[:3] == ["Eleven", "Mean", "7,995"]
    assert [area.get_attribute("fill") for area in page.locator(AREAS).all()] != rate_fills
    page.select_option("[name=level]", label="Province")
    assert page.locator(AREAS).count() == 3
    page.select_option("[name=show]", label="Reliability")
    assert "Reliable (3)" in page.locator(".sae-map-key").inner_text()


def test_the_keyboard_moves_and_zooms(open_page, estimates, boundaries):
    page = open_page(HEAD + interactive_map(estimates, boundaries))
    page.select_option("[name=area]", label="Eleven")
    page.focus("[name=area]")
    page.keyboard.press("Tab")
    page.keyboard.press("ArrowRight")
    assert tip(page)[0] == "Twelve"
    page.keyboard.press("ArrowDown")
    assert tip(page)[0] == "ភ្នំពេញ"
    for key in ("+", "+", "-"):
        page.keyboard.press(key)
        bar = page.locator(".sae-map-scale")
        distance, unit = bar.inner_text().split()
        metres = float(distance) * {"km": 1000, "m": 1}[unit]
        district = page.locator(AREAS).first.bounding_box()["width"]
        assert bar.bounding_box()["width"] / district == pytest.approx(metres / 11_132, rel=0.03)
    page.keyboard.press("Escape")
    assert tip(page) == [""]


def test_a_phone_can_tap_and_needs_no_sideways_scrolling(open_page, estimates, boundaries):
    screen = {"viewport": {"width": 340, "height": 700}, "has_touch": True}
    page = open_page(HEAD + interactive_map(estimates, boundaries), **screen)
    page.locator(AREAS).last.tap()
    assert "95% interval" in tip(page)
    assert page.evaluate("document.documentElement.scrollWidth") <= 340


def test_withheld_values_are_not_in_the_page(open_page, estimates, boundaries):
    def pages(result):
        return interactive_map(result, boundaries), sae.plot.web_map(
            result, boundaries
        )._repr_html_()

    withheld = pages(estimates.release(withhold=True))
    assert all("77.8%" in html for html in pages(estimates))
    assert not any(text in html for html in withheld for text in ("77.8%", "0.7777", "40.3%"))
    page = open_page(HEAD + withheld[0])
    page.select_option("[name=area]", label="Twelve")
    assert tip(page) == ["Twelve", "Withheld"]
    assert page.locator(f"{AREAS}[fill*=stripes]").count() == 1


def test_geometry_is_embedded_once_for_each_level(estimates, boundaries):
    html = interactive_map(estimates, boundaries)
    groups = re.findall(r'<g class="sae-map-areas">(.*?)</g>', html)
    assert [group.count("<path") for group in groups] == [12, 3]


@pytest.mark.parametrize("has_crs", [True, False])
def test_the_web_map_works_offline_and_keeps_text(open_page, estimates, boundaries, has_crs):
    if not has_crs:
        boundaries = boundaries.to_crs(32647).set_crs(None, allow_override=True)
    boundaries.loc[10, "name"] = "`${7*7}` {% \\"
    web_map = sae.plot.web_map(estimates, boundaries, title="<b>{{7*7}}")
    # The first is the saved file, the second what a notebook shows.
    page = open_page(web_map.get_root().render() if has_crs else HEAD + web_map._repr_html_())
    frame = page.frames[-1]
    tips = {}
    for area in frame.locator("path.leaflet-interactive").all():
        area.dispatch_event("mouseover")
        name, _, figures = frame.locator(".leaflet-tooltip").last.inner_text().partition("\n")
        tips[name] = figures
        assert area.bounding_box()["width"] > 100
    assert set(tips) == set(boundaries["name"])
    assert "53.0% to 57.0%" in tips["`${7*7}` {% \\"]
    assert frame.locator(".saekit-legend strong").inner_text() == "<b>{{7*7}}"
    assert frame.locator(".leaflet-control-scale").count() == has_crs
