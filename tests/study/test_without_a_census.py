"""One study file takes a health survey and two rasters to a release."""

from reports.report_kit import visible_text

import saekit as sae

STUDY = """
title = "Stunting (synthetic data)"
[survey]
file = "children.csv"
weight = "weight"
cluster = "ea"
derive = {{ stunted = "haz < -2" }}
[census]
file = "areas.csv"
[areas]
area = "municipality"
levels = "province"
boundaries = '{boundaries}'
[zonal]
rasters = {{ lights = '{lights}' }}
population = '{people}'
[estimate]
method = "prevalence"
formula = "stunted ~ log(1 + lights)"
urban = "urban"
population = "population"
[report]
parts = ["data"]
"""


def write_study(folder):
    data, columns = sae.datasets, ["municipality", "province", "urban"]
    data.children().query("region == '01'").to_csv(folder / "children.csv", index=False)
    data.areas().query("region == '01'")[columns].to_csv(folder / "areas.csv", index=False)
    files = {
        "boundaries": "municipalities.geojson",
        "lights": "lights.tif",
        "people": "population.tif",
    }
    text = STUDY.format(**{key: data.path(name) for key, name in files.items()})
    (folder / "study.toml").write_text(text, encoding="utf-8")
    return folder / "study.toml"


def test_prevalence_with_covariates_from_rasters(tmp_path):
    sae.run_study(write_study(tmp_path), out=tmp_path / "out")
    result = sae.load(tmp_path / "out" / "estimates.saekit")
    areas = sae.datasets.areas().query("region == '01'")
    assert result.indicators == ["stunted"] and list(result.select().index) == list(
        areas["municipality"]
    )
    assert 0 < result.model.statistics["phi"] < 1
    assert "the stunted rate is" in visible_text(sae.Report(result).key_findings())
    assert abs(result.select()["population"].sum() / areas["population"].sum() - 1) < 0.02
    assert any("lights.tif (SHA-256" in note for note in result.notes)


def test_possible_methods_leads_there():
    found = sae.diagnostics.possible_methods(survey=True, yes_or_no=True, rasters=True)
    assert list(found["method"][:2]) == ["prevalence", "fay_herriot"] and found["possible"][1]
    assert "ignores the weights" in found["advice"][0] and "sae.zonal" in found["advice"][1]
