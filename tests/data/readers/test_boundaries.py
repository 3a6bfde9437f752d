"""Boundary files as mapping programs leave them."""

import json
import zipfile

import geopandas as gpd
import pytest
import shapely

import saekit as sae
from saekit.core import limits

NAMES = ["São José", "Peñas", "NA"]


@pytest.fixture
def shapes():
    table = {"province": ["01", "01", "02"], "code": ["001", "002", "001"], "name": NAMES}
    return gpd.GeoDataFrame(
        table, geometry=[shapely.box(i, 0, i + 1, 1) for i in range(3)], crs=4326
    )


def zipped(folder):
    files = list(folder.iterdir())
    with zipfile.ZipFile(folder / "maps.zip", "w") as archive:
        for file in files:
            archive.write(file, f"inner folder/{file.name}")
            archive.writestr(f"__MACOSX/._{file.name}", "")
    return folder / "maps.zip"


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("ending", ["shp", "gpkg", "geojson"])
@pytest.mark.parametrize("crs", [4326, 32631])
def test_every_format_gives_the_same_shapes(ending, packed, crs, shapes, tmp_path):
    shapes = shapes.to_crs(crs)
    (tmp_path / "a").mkdir()
    shapes.to_file(tmp_path / "a" / f"areas.v2.{ending}")
    folder = (tmp_path / "a").rename(tmp_path / "données (2)! 数据")
    found = sae.read_boundaries(zipped(folder) if packed else folder / f"areas.v2.{ending}")
    assert found["code"].tolist() == ["001", "002", "001"]
    assert found["name"].tolist() == NAMES
    assert found.crs.to_epsg() == crs
    assert found.normalize().geom_equals_exact(shapes.normalize(), 1e-6).all()
    assert found.attrs["notes"] == []


@pytest.mark.parametrize("ending", ["shp", "gpkg"])
def test_several_layers_need_a_choice(ending, shapes, tmp_path):
    for name, rows in ("towns", 3), ("provinces", 2):
        shapes[:rows].to_file(tmp_path / f"{name if ending == 'shp' else 'a'}.{ending}", layer=name)
    path = zipped(tmp_path)
    with pytest.raises(sae.SaekitError, match="2 layers.*layer="):
        sae.read_boundaries(path)
    assert len(sae.read_boundaries(path, layer="Provinces")) == 2


def test_a_missing_coordinate_system(shapes, tmp_path):
    path = tmp_path / "a.shp"
    for crs, assumed in (4326, "EPSG:4326"), (32631, None):
        shapes.to_crs(crs).to_file(path)
        path.with_suffix(".prj").unlink()
        with pytest.warns(sae.SaekitWarning, match="crs="):
            assert sae.read_boundaries(path).crs == assumed
    assert sae.read_boundaries(path, crs=32631).to_crs(4326).total_bounds[2] == pytest.approx(3)
    with pytest.raises(sae.SaekitError, match="said to be in degrees"):
        sae.read_boundaries(path, crs=4326)
    with pytest.raises(sae.SaekitError, match="not a known coordinate system"):
        sae.read_boundaries(path, crs="utm")


@pytest.mark.parametrize(("encoding", "notices"), [("utf-8", 0), ("cp1252", 1)])
def test_a_shapefile_that_does_not_state_its_encoding(encoding, notices, shapes, tmp_path):
    shapes.to_file(tmp_path / "a.shp", encoding=encoding)
    (tmp_path / "a.cpg").unlink()
    found = sae.read_boundaries(tmp_path / "a.shp")
    assert found["name"].tolist() == NAMES
    assert len(found.attrs["notes"]) == notices


def test_cyrillic_names_need_the_encoding(shapes, tmp_path):
    shapes.assign(name="Тверь").to_file(tmp_path / "a.shp", encoding="cp1251")
    (tmp_path / "a.cpg").unlink()
    with pytest.raises(sae.SaekitError, match="gives 'Тверь'"):
        sae.read_boundaries(tmp_path / "a.shp")
    assert sae.read_boundaries(tmp_path / "a.shp", encoding="cp1251")["name"][0] == "Тверь"


def test_invalid_outlines_are_repaired_and_empty_ones_kept(shapes, save):
    shapes.loc[0, "geometry"] = shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])
    shapes.loc[1, "geometry"] = None
    found = sae.read_boundaries(save(shapes.to_json(drop_id=True), "a.geojson", "utf-16"))
    assert found.geometry[0].is_valid
    assert found.geometry[0].area == pytest.approx(0.5)
    assert found.geometry[1] is None
    repaired, blank = found.attrs["notes"]
    assert "São José" in repaired
    assert "Peñas" in blank


def test_codes_that_restart(shapes, save):
    found = sae.read_boundaries(save(shapes.to_json(), "a.json"), within={"code": "province"})
    assert isinstance(found, gpd.GeoDataFrame)
    assert found["code"].tolist() == ["01-001", "01-002", "02-001"]


def test_a_linked_coordinate_system_is_not_followed(shapes, save):
    target = save(shapes.to_crs(32631).crs.to_wkt(), "system.wkt")
    link = {"type": "link", "properties": {"href": target.as_uri(), "type": "ogcwkt"}}
    content = json.loads(shapes.to_json()) | {"crs": link}
    assert sae.read_boundaries(save(json.dumps(content), "a.geojson")).crs == "EPSG:4326"


def test_files_that_are_not_boundaries(shapes, save, tmp_path, monkeypatch):
    shapes.to_file(tmp_path / "lone.shp")
    (tmp_path / "lone.dbf").unlink()
    points = shapes.set_geometry(shapes.representative_point())
    for path, message in {
        tmp_path / "lone.shp": "lacks 'lone.dbf'",
        save(points.to_json(), "points.geojson"): "only points",
        save('{"type": "Topology"}', "a.json"): "TopoJSON",
        save(shapes.to_json()[:-9], "cut.geojson"): "not valid GeoJSON",
        save(shapes.to_json(), "renamed.gpkg"): "not a .gpkg file",
        save("text", "a.zip"): "damaged",
    }.items():
        with pytest.raises(sae.SaekitError, match=message):
            sae.read_boundaries(path)
    monkeypatch.setattr(limits, "MAX_SHAPES", 2)
    with pytest.raises(sae.SaekitError, match="3 shapes; the limit is 2"):
        sae.read_boundaries(save(shapes.to_json(), "many.geojson"))
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 100)
    with pytest.raises(sae.SaekitError, match="unpacks to more"):
        sae.read_boundaries(zipped(tmp_path))
