"""A synthetic country of twelve square districts in three provinces."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

from saekit.core.assembly import assemble
from saekit.core.indicators import Indicator

HOSTILE = ["<b>", "{{7*7}}", "#lorem(5)", "$x$", "=1+1", "</script><img src=x onerror=alert(1)>"]
CODES = [f"{number:03d}" for number in range(1, 13)]
PROVINCES = [f"P{number // 4}" for number in range(12)]


@pytest.fixture
def hostile():
    return list(HOSTILE)


@pytest.fixture
def boundaries():
    """Four districts a row, a tenth of a degree wide; each row is a province."""
    squares = [shapely.box(i % 4, i // 4, i % 4 + 1, i // 4 + 1) for i in range(12)]
    columns = {
        "district": CODES,
        "province": PROVINCES,
        "name": [*HOSTILE, "เชียงใหม่", "ភ្នំពេញ", "काठमाडौं", "Thừa Thiên Huế", "Eleven", "Twelve"],
        "province_name": np.repeat(["South", "Middle", "North"], 4),
    }
    shapes = shapely.transform(squares, lambda xy: xy / 10 + [100, 0])
    return geopandas.GeoDataFrame(columns, geometry=shapes, crs=4326)


@pytest.fixture
def make_estimates():
    """Rates of 5%, 10%, ... 55%, and an unreliable 77.77% in the last district."""

    def make(codes=CODES, method="fay_herriot", **changes):
        rates = pd.DataFrame(
            {
                "level": ["district"] * 12 + ["province"] * 3 + ["national"],
                "area": [*codes, "P0", "P1", "P2", "national"],
                "indicator": "headcount",
                "estimate": [*np.arange(1, 12) / 20, 0.7777, 0.125, 0.325, 0.5, 1 / 3],
                "se": [0.01] * 11 + [0.3131] + [0.005] * 4,
                "n": 30,
                "population": 1000,
            }
        ).assign(**changes)
        means = rates.assign(indicator="mean", estimate=9000 - 100.5 * rates.index, se=300.0)
        return assemble(
            pd.concat([means, rates], ignore_index=True),
            method=method,
            area="district",
            indicators=map(Indicator.named, ["mean", "headcount"]),
            se_includes="sampling error",
            se_omits="model error",
            hierarchy=pd.DataFrame({"district": codes, "province": PROVINCES}),
        )

    return make


@pytest.fixture
def estimates(make_estimates):
    return make_estimates()


@pytest.fixture
def open_page(browser, tmp_path):
    """Open HTML as a file. Any other request, script error or dialog fails the test."""
    faults, pages = [], []

    def open_(html, **options):
        path = tmp_path / f"page{len(pages)}.html"
        path.write_text(html, encoding="utf-8")
        page = browser.new_page(**options)
        pages.append(page)

        def guard(route):
            if route.request.url == path.as_uri():
                return route.continue_()
            faults.append(route.request.url)
            route.abort()

        page.route("**/*", guard)
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.goto(path.as_uri())
        return page

    yield open_
    for page in pages:
        page.close()
    assert faults == []
