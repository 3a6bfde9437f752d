"""Remote islands, tiny cities, marks, and the words around a map."""

import geopandas
import island_country
import numpy as np
import pytest
import shapely
from matplotlib.text import Text

import saekit as sae
from saekit.core.locale import Locale
from saekit.plot._choropleth import classify
from saekit.plot._insets import page_of
from saekit.plot._names import distinct_names, select
from saekit.plot._shapes import base_map
from saekit.reports.interactive_map import interactive_map

HEAD = '<!doctype html><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
ABOUT = {"period": "2025", "sources": "Made-up survey", "unit": "Adults", "high_is_good": True}


@pytest.fixture(scope="module")
def towns():
    return island_country.shapes(240)


@pytest.fixture(scope="module")
def literacy(towns):
    return island_country.literacy(towns).release(caution_cv=0.1, unreliable_cv=0.2, confidence=0.9)


def arranged(estimates, boundaries, level=None):
    base = base_map(estimates, boundaries, select(estimates, level=level))
    return base, page_of(base)


def texts(figure):
    return " ".join(" ".join(text.get_text() for text in figure.findobj(Text)).split())


@pytest.mark.parametrize("plane", ["degrees", "unknown", "across 180"])
def test_islands_are_brought_near_and_the_capital_is_enlarged(towns, literacy, plane):
    if plane == "unknown":
        towns = towns.to_crs(32719).set_crs(None, allow_override=True)
    elif plane == "across 180":
        east = shapely.transform(towns.geometry.array, lambda xy: xy + [256, 0])
        wrapped = shapely.transform(east, lambda xy: xy - np.outer(xy[:, 0] > 180, [360, 0]))
        towns = towns.set_geometry(wrapped, crs=4326)
    base, page = arranged(literacy, towns)
    held = {
        ("".join({code[:2] for code in base.codes[inset.areas]}), inset.source is None)
        for inset in page.insets
    }
    assert held == {("90", False), ("91", True), ("92", True)}
    west, south, east, north = page.ink.bounds
    assert max(east - west, north - south) < 1.3 * page.side
    assert np.sqrt(shapely.area(page.homes).min()) > page.side / 140
    for inset in page.insets:
        inside = np.flatnonzero(shapely.intersects(page.homes, shapely.box(*inset.frame)))
        assert inside.tolist() == inset.areas.tolist()
        # Each inset's scale bar rests on this.
        sizes = shapely.area(page.homes[inset.areas]) / inset.zoom**2
        if plane != "unknown":
            true = towns.set_index("town").to_crs(6933).area[base.codes[inset.areas]]
            np.testing.assert_allclose(sizes, true, rtol=0.02)


def test_a_compact_country_and_one_in_two_halves_get_no_inset(estimates, boundaries):
    assert not arranged(estimates, boundaries)[1].insets
    boundaries.loc[6:, "geometry"] = boundaries.geometry[6:].translate(3, 0)
    page = arranged(estimates, boundaries)[1]
    assert not page.insets and not len(page.circled)


def test_an_outlying_rock_is_moved_without_its_district(estimates, boundaries):
    rock = shapely.box(104, 2, 104.01, 2.01)
    boundaries.loc[0, "geometry"] = shapely.union(boundaries.geometry[0], rock)
    base, page = arranged(estimates, boundaries)
    (inset,) = page.insets
    assert list(base.codes[inset.areas]) == ["001"]
    assert shapely.get_num_geometries(page.shapes[inset.areas[0]]) == 2


def test_scattered_atolls_are_drawn_as_circles(estimates, boundaries):
    spots = shapely.points(np.random.default_rng(0).uniform(0, 20, (12, 2)))
    atolls = geopandas.GeoDataFrame(
        boundaries.drop(columns="geometry"), geometry=shapely.buffer(spots, 0.01), crs=4326
    )
    page = arranged(estimates, atolls)[1]
    assert np.sqrt(shapely.area(page.shapes).min()) > page.side / 140
    assert "A circle stands for" in texts(sae.plot.map(estimates, atolls))


def test_a_printed_map_says_what_it_is(towns, literacy):
    said = texts(sae.plot.map(literacy, towns, about=ABOUT))
    unreliable = (literacy.select()["quality"] == "unreliable").sum()
    for words in ["true position: Outer Isles", "that letter: Capital District", "Unit: Adults"]:
        assert words in said
    assert f"Unreliable ({unreliable})" in said and "higher figure is better" in said
    french = texts(sae.plot.map(literacy, towns, language="fr", classes=[0.455]))
    assert "Moins de 45,5 %" in french and "Inset" not in french
    assert "90% intervals" in texts(sae.plot.intervals(literacy, highest=5, about=ABOUT))


def test_the_mark_is_on_the_unfit_areas_that_have_a_colour(make_estimates):
    def marked(estimates):
        selection = select(estimates)
        codes = selection.rows.index.to_numpy()
        return list(codes[classify(estimates, selection, codes, Locale()).marked])

    assert marked(make_estimates()) == ["012"]
    assert marked(make_estimates().release(withhold=True)) == []
    assert marked(make_estimates(se=[np.nan] + [0.001] * 15)) == ["001"]
    assert marked(make_estimates(se=np.nan)) == []


def test_namesakes_get_their_province_or_else_their_code(estimates, boundaries):
    boundaries["name"] = ["San José", "A", "Twin", "Twin", "SAN JOSE", *"BCDEFGH"]
    names = distinct_names(estimates, boundaries)
    expected = ["San José (South)", "A", "Twin (003)", "Twin (004)", "SAN JOSE (Middle)"]
    assert names.tolist()[:5] == expected
    assert "SAN JOSE (Middle)" in texts(sae.plot.map(estimates, boundaries))
    assert "SAN JOSE (Middle)" in sae.plot.web_map(estimates, boundaries).get_root().render()


def test_a_report_keeps_its_classes_on_every_map(estimates, boundaries):
    report = sae.Report(estimates, boundaries=boundaries, map_classes=[0.123, 0.456])
    for page in (report.maps().html, report.maps().printed, report.profiles().html):
        assert "12.3% to under 45.6%" in page
    for wrong, message in [([20, 40], "write 0.4 for 40%"), ({"gap": "equal"}, "'gap'")]:
        with pytest.raises(sae.SaekitError, match=message):
            sae.Report(estimates, boundaries=boundaries, map_classes=wrong)


def test_an_inset_answers_the_pointer_on_a_phone(open_page, towns, literacy):
    html = interactive_map(literacy, towns, locale=Locale(about=ABOUT))
    page = open_page(HEAD + html, viewport={"width": 375, "height": 800}, has_touch=True)
    frame = page.locator(".sae-map-insets:visible text", has_text="B").locator(
        "xpath=preceding-sibling::*[1]"
    )
    box = frame.first.bounding_box()
    page.touchscreen.tap(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    tip = page.locator(".sae-map-tip").inner_text()
    assert tip.startswith(distinct_names(literacy, towns).iloc[-1]) and "90% interval" in tip
    unreliable = (literacy.select()["quality"] == "unreliable").sum()
    assert page.locator(".sae-map-marks").first.get_attribute("d").count("M") >= unreliable > 0
    assert "Made-up survey" in page.locator(".sae-map-footnote").inner_text()
    assert page.evaluate("document.documentElement.scrollWidth") <= 375


def test_the_web_map_opens_on_the_mainland_and_goes_to_an_inset(open_page, towns, literacy):
    page = open_page(sae.plot.web_map(literacy, towns).get_root().render())
    centre = "Object.values(window).find(x => x instanceof L.Map).getCenter().lng"
    assert -73 < page.evaluate(centre) < -66
    page.get_by_title("Outer Isles").click()
    page.wait_for_function(f"{centre} < -82")
