"""`zonal` against exactextract's own statistics on a synthetic case, and by identities."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely

import saekit as sae
from saekit.data import rasters, zonal

CASE = Path(__file__).parent / "cases" / "zonal"
ZONES = pd.read_csv(CASE / "zones.csv")
ZONES = gpd.GeoDataFrame(ZONES, geometry=shapely.from_wkt(ZONES["wkt"]), crs="EPSG:32736")
LIGHTS, PEOPLE = {"lights": CASE / "lights.tif"}, CASE / "population.tif"


@pytest.fixture
def tif(tmp_path):
    def write(values, size=1.0, corner=(0, 8), crs="EPSG:32736", scale=1.0, **profile):
        path, values = tmp_path / f"{len(list(tmp_path.iterdir()))}.tif", np.asarray(values, float)
        grid = rasterio.Affine(size, 0, corner[0], 0, -size, corner[1])
        with rasterio.open(
            path, "w", "GTiff", *values.shape[::-1], 1, crs, grid, "float64", **profile
        ) as file:
            file.write(values, 1)
            file.scales = [scale]
        return path

    return write


def boxes(*bounds, crs="EPSG:32736"):
    return gpd.GeoDataFrame(
        {"zone": range(len(bounds))}, geometry=[shapely.box(*b) for b in bounds], crs=crs
    )


@pytest.mark.parametrize("tile", [1024, 7])
def test_the_case_matches_whatever_the_size_of_a_tile(tile, monkeypatch):
    monkeypatch.setattr(rasters, "TILE", tile)
    expected = pd.read_csv(CASE / "expected.csv")
    with pytest.warns(sae.SaekitWarning, match="blank for 2 areas.*'14' and '15'"):
        plain = sae.zonal(ZONES, LIGHTS, area="zone")
    weighted = sae.zonal(ZONES, LIGHTS, area="zone", population=PEOPLE)
    np.testing.assert_allclose(plain["lights"], expected["lights_mean"], rtol=1e-6)
    cells = plain["lights_covered"] * ZONES.area / 100**2
    np.testing.assert_allclose(cells, expected["valid_cells"], rtol=1e-6)
    np.testing.assert_allclose(weighted["lights"], expected["lights_mean_by_population"], rtol=1e-6)
    people = expected["population_sum"].where(expected["zone"] != 15)
    np.testing.assert_allclose(weighted["population"], people, rtol=1e-6)


def test_another_coordinate_system_and_rows_that_share_a_code():
    tiles = ZONES.query("kind == 'tile'")
    own = sae.zonal(tiles, LIGHTS, area="zone", population=PEOPLE)
    moved = sae.zonal(tiles.to_crs(4326), LIGHTS, area="zone", population=PEOPLE)
    pd.testing.assert_frame_equal(moved, own, rtol=1e-4)
    whole = sae.zonal(tiles, {}, area="kind", population=PEOPLE)
    assert whole["population"].item() == pytest.approx(own["population"].sum())


def test_a_coast_loses_no_people_and_a_border_gains_none(tif):
    island, zones = np.pad(np.full((4, 4), 10.0), 2), boxes((2.5, 2.5, 4, 5.5), (4, 2.5, 5.5, 5.5))

    def people(values, **options):
        return list(
            sae.zonal(zones, {}, area="zone", population=tif(values), **options)["population"]
        )

    assert people(island) == pytest.approx([80, 80])
    assert people(island, coast=False) == people(np.full((8, 8), 10)) == pytest.approx([45, 45])


def test_classes_counts_and_rasters_on_other_grids(tif):
    halves, zone = np.tile(np.repeat([10, 40], 4), (8, 1)), boxes((0, 0, 8, 8))
    files = {
        "cover": tif(halves),
        "homes": tif(halves, scale=0.5),
        "coarse": tif([[1, 5]], 4, (0, 8)),
    }
    options = {"area": "zone", "kinds": {"cover": "class", "homes": "count"}}
    for people in (tif([[1, 3], [1, 3]], 4), tif(np.tile(np.repeat([1, 3], 8), (16, 1)), 0.5)):
        row = sae.zonal(zone, files, population=people, **options).iloc[0]
        assert list(row[["cover_10", "cover_40", "homes", "coarse"]]) == pytest.approx(
            [0.25, 0.75, 800, 4]
        )
        assert row["coarse_covered"] == pytest.approx(0.5)


def test_longitude_and_latitude(tif):
    degrees = {"crs": "EPSG:4326", "size": 30, "corner": (-180, 60)}
    file = tif([[0] * 12, [1] * 11 + [3]], **degrees)
    across = shapely.Polygon([(170, 0), (-170, 0), (-170, 30), (170, 30)])
    zones = boxes((0, 0, 30, 60), (0, 0, 1, 1), crs="EPSG:4326")
    zones.loc[1, "geometry"] = across
    south, north = np.cos(np.radians([15, 45]))
    found = sae.zonal(zones, {"v": file}, area="zone")["v"]
    assert list(found) == pytest.approx([south / (south + north), 2])


def test_no_data_that_the_file_does_not_declare(tif):
    files, zone = {"v": tif([[2, -9999]] * 2, 4)}, boxes((0, 0, 7, 8))
    with pytest.warns(sae.SaekitWarning, match="no_data={'v': -9999}"):
        sae.zonal(zone, files, area="zone")
    assert sae.zonal(zone, files, area="zone", no_data={"v": -9999})["v"].item() == 2
    with pytest.raises(sae.SaekitError, match="is a count, but has the value -9999"):
        sae.zonal(zone, files, area="zone", kinds={"v": "count"})


def test_bad_files_and_a_missing_extra(tif, monkeypatch):
    cut = tif(np.ones((80, 80)), 0.1)
    cut.write_bytes(cut.read_bytes()[:2000])
    faults = {
        "no coordinate system": tif([[1]], crs=None),
        "as a GeoTIFF": CASE / "zones.csv",
        "cut off": cut,
        "no data, or no people, in any area": tif([[1]], corner=(50, 50)),
        "web address": "https://example.org/lights.tif",
    }
    for words, file in faults.items():
        with pytest.raises(sae.SaekitError, match=words):
            sae.zonal(boxes((0, 0, 8, 8)), {"v": file}, area="zone")
    monkeypatch.setattr(zonal, "find_spec", lambda name: None)
    with pytest.raises(sae.SaekitError, match=r"pip install \".\[raster\]\""):
        sae.zonal(ZONES, LIGHTS, area="zone")


def test_the_demo_rasters_give_back_the_demo_table():
    path, areas = sae.datasets.path, sae.datasets.areas()
    found = sae.zonal(
        sae.datasets.boundaries(),
        {"lights": path("lights.tif")},
        area="municipality",
        population=path("population.tif"),
    )
    assert found["population"].sum() == pytest.approx(areas["population"].sum(), rel=0.002)
    # A town's edge cells also light its neighbours, so a few areas differ.
    assert (found["lights"] / areas["night_lights"] - 1).abs().median() < 0.05
