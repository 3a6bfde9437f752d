"""Real data and published tables."""

import numpy as np
import pytest

from saekit import datasets


def test_milk_has_43_areas_with_consistent_errors():
    milk = datasets.milk()
    assert milk.groupby("major_area").size().to_dict() == {"1": 7, "2": 7, "3": 11, "4": 18}
    np.testing.assert_allclose(milk["se"] / milk["estimate"], milk["cv"], atol=0.001)


def test_corn_soy_segments_match_their_counties():
    segments, counties = datasets.corn_soy(), datasets.corn_soy("counties").set_index("county")
    assert len(segments) == 37
    assert segments["county"].value_counts().to_dict() == counties["n"].to_dict()


def test_milk_and_corn_soy_are_the_data_that_r_has(peers):
    pairs = [
        (datasets.milk()[["n", "estimate", "se"]], peers("fh_milk/areas.csv")[["n", "y", "sd"]]),
        (datasets.corn_soy().astype(float), peers("bhf_cornsoybean/survey.csv")),
        (
            datasets.corn_soy("counties")[["segments", "corn_pixels", "soybeans_pixels"]],
            peers("bhf_cornsoybean/population.csv")[["N", "CornPix", "SoyBeansPix"]],
        ),
    ]
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)


def test_georgia_is_complete_and_in_its_place():
    georgia = datasets.georgia()
    assert georgia["name"].nunique() == 159 and georgia.is_valid.all()
    assert georgia["population"].sum() == 6_478_216
    atlanta = georgia.cx[-84.39:-84.38, 33.74:33.75]
    assert atlanta[["county", "name"]].to_numpy().tolist() == [["13121", "Fulton"]]


def test_every_published_table_loads_and_is_credited():
    readme = datasets.path("README.md")
    names = [file.stem for file in (readme.parent / "published").glob("*.csv")]
    assert len(names) == 19
    for name in names:
        assert len(datasets.published(name)) > 10
        assert f"`{name}`" in readme.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "column", "code"),
    [
        ("milla-tableA1-provinces", "region", "1"),
        ("livingston-table6-2-roofs", "ilaka", "901"),
        ("das-ch4-mse-estimators", "table", "4.1"),
        ("adb-table4-1-bare", "municipality", "1"),
    ],
)
def test_published_codes_are_text(name, column, code):
    assert datasets.published(name).loc[0, column] == code


def test_millas_provinces_were_copied_without_error():
    """The paper's own summaries of its table A1 come out of our copy. No estimator is involved."""
    provinces = datasets.published("milla-tableA1-provinces")
    for row in datasets.published("milla-tables2-3-distributions").itertuples():
        values = provinces[f"cv_pct_m{row.method}"]
        if row.quantity == "incidence_pct":
            values = 100 * provinces[f"incidence_m{row.method}"]
        assert values.between(row.lower_exclusive, row.upper_inclusive, "right").sum() == row.count
    means = provinces[["incidence_m1", "incidence_m2", "cv_pct_m1", "cv_pct_m2"]].mean()
    np.testing.assert_allclose(means * [100, 100, 1, 1], [41.93, 41.07, 9.69, 9.84], atol=0.005)
