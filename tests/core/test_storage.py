import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import small_country

import saekit as sae
from saekit.core.estimates import indicator_of, partner_of
from saekit.core.storage import FORMAT_VERSIONS

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture(scope="module")
def poverty():
    fitted = small_country.model_and_census(small_country.population(areas=12))
    options = {"levels": "province", "n_bootstrap": 5, "n_simulations": 5, "pseudo_census": "roof"}
    return sae.census_eb(*fitted, poverty_line="line", **options)


@pytest.mark.parametrize("withhold", [False, True])
def test_saved_estimates_come_back_whole(poverty, withhold, tmp_path):
    saved = poverty.release(unreliable_cv=0.2, withhold=withhold)
    loaded = sae.load(saved.save(tmp_path / "new folder" / "poverty.saekit"))
    for name in ("table", "hierarchy", "replicates"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(saved, name))
    for name in ("notes", "provenance", "kinds", "area", "rule"):
        assert getattr(loaded, name) == getattr(saved, name)
    assert loaded.withheld.equals(saved.withheld) and loaded.withheld.any() == withhold
    assert repr(loaded.model) == repr(saved.model)
    assert loaded.model.statistics == saved.model.statistics
    assert list(loaded.details) == list(saved.details)
    for name, table in saved.details.items():
        pd.testing.assert_frame_equal(loaded.details[name], table)


def test_saved_pseudo_census_comes_back_whole_in_open_formats(poverty, tmp_path):
    saved = poverty.pseudo_census
    loaded = sae.load(path := saved.save(tmp_path / "2020.saekit"))
    pd.testing.assert_frame_equal(loaded.cells, saved.cells)
    np.testing.assert_array_equal(loaded.poor, saved.poor)
    assert (loaded.levels, loaded.covariates) == (("province",), ("roof",))
    assert loaded.provenance == saved.provenance and loaded.provenance["method"] == "census_eb"
    with zipfile.ZipFile(path) as archive:
        assert {Path(name).suffix for name in archive.namelist()} == {".json", ".parquet"}


@pytest.mark.parametrize("version", range(1, FORMAT_VERSIONS["estimates"] + 1))
def test_files_of_every_format_version_open(version):
    """The fixtures hold synthetic data, and are never written again."""
    estimates = sae.load(FIXTURES / f"estimates-v{version}.saekit")
    assert estimates.levels == ["district", "province", "national"]
    assert estimates.select(level="national").estimate.item() == pytest.approx(0.36903541)
    assert estimates.replicates.shape == (60, 5) and estimates.rule.caution_cv == 0.1
    assert list(estimates.model.variances) == ["area", "cluster", "household"]
    assert "covariate_means" in estimates.details and estimates.provenance["seed"] == 0
    kept = sae.load(FIXTURES / "pseudo-census-v1.saekit")
    np.testing.assert_array_equal(kept.poor, estimates.pseudo_census.poor)
    assert kept.poor.shape == (5, 36) and kept.poor.sum() == 12849


def test_version_1_gains_what_its_names_meant():
    poverty = sae.load(FIXTURES / "estimates-v1.saekit")
    assert indicator_of(poverty, "headcount").is_poverty and indicator_of(poverty, "headcount").line
    narrower = poverty.release(confidence=0.9).select(level="national").iloc[0]
    assert narrower["upper"] - narrower["estimate"] == pytest.approx(1.644854 * narrower["se"])
    own = sae.load(FIXTURES / "direct-v1.saekit")
    assert [indicator_of(own, name).additive for name in own.indicators] == [True, True, False]
    assert partner_of(own, "headcount_food") == "poor_food"
    assert partner_of(sae.load(FIXTURES / "spree-v1.saekit"), "job_yes") == "job_yes_count"


def test_a_note_keeps_its_code(poverty, tmp_path):
    reopened = sae.load(poverty.save(tmp_path / "poverty.saekit"))
    assert [note.values["count"] for note in reopened.notes if note.code == "draft"] == [5]


def test_newer_damaged_and_missing_files_are_explained(tmp_path):
    path = tmp_path / "later.saekit"
    with pytest.raises(sae.SaekitError, match="no file"):
        sae.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("manifest.json", json.dumps({"format_version": 99, "saekit_version": "9"}))
    with pytest.raises(sae.SaekitError, match="saved by saekit 9"):
        sae.load(path)
    path.write_bytes((FIXTURES / "estimates-v1.saekit").read_bytes()[:5000])
    with pytest.raises(sae.SaekitError, match="damaged"):
        sae.load(path)


def test_a_failed_save_leaves_the_earlier_file(poverty, tmp_path, monkeypatch):
    path = poverty.save(tmp_path / "poverty.saekit")
    before = path.read_bytes()

    def full(*arguments, **options):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(pd.DataFrame, "to_parquet", full)
    with pytest.raises(sae.SaekitError, match="No space left"):
        poverty.save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]
