"""The fictional country's raw files lead to the clean estimates, and no trap is silent."""

import pandas as pd
import pytest

import saekit as sae
from saekit.study.rehearsal import rehearse

REGION = "05"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return sae.datasets.write_raw(tmp_path_factory.mktemp("raw"), regions=REGION)


def test_the_raw_study_gives_the_clean_estimates(study, tmp_path, recwarn):
    raw = rehearse(study)
    assert raw.study.problems == []
    assert [str(each.message) for each in recwarn if each.category is sae.SaekitWarning] == []
    for name in "survey.csv", "areas.csv", "census.parquet":
        table = sae.read_table(sae.datasets.path(name))
        write = "to_csv" if name.endswith(".csv") else "to_parquet"
        getattr(table[table["region"] == REGION], write)(tmp_path / name, index=False)
    for file in sae.datasets.path("study.toml"), study.with_name("municipalities.geojson"):
        (tmp_path / file.name).write_bytes(file.read_bytes())
    clean = rehearse(tmp_path / "study.toml").outcome.estimates
    pd.testing.assert_frame_equal(raw.outcome.estimates.table, clean.table, rtol=1e-9)
    assert clean.table["se"].notna().all()


@pytest.mark.parametrize(
    ("right", "wrong", "cause"),
    [
        ("missing_values = { spending = [99999998] }", "", "99999998 = 'Refused'"),
        (', "Don\'t know" = 0', "", "8 = 'Don't know'"),
        ('"wt / 10000"', '"wt"', "weights stand for .* but the census counts"),
        ('on = ["town", "psu", "hh"]', 'on = ["psu", "hh"]', "numbers restart"),
        ('crosswalk = { ea = "boundary_changes.csv" }', "", "cannot be found .* by 'ea'"),
    ],
)
def test_a_step_that_is_left_out_is_told_by_its_cause(right, wrong, cause, study, recwarn):
    text = study.read_text(encoding="utf-8")
    assert right in text
    study.with_name("naive.toml").write_text(text.replace(right, wrong, 1), encoding="utf-8")
    said = [*sae.check_study(study.with_name("naive.toml")), *(str(w.message) for w in recwarn)]
    assert pd.Series(said).str.contains(cause).any()


def test_towns_that_share_a_name_keep_their_numbers(study):
    homes = sae.read_table(study.with_name("survey_households.dta"), columns=["town"])
    names = homes.attrs["value_labels"]["town"]
    unsampled = {names[town] for town in names.keys() - set(homes["town"])}
    assert unsampled & set(homes["town"].map(names))


def test_files_are_never_written_over(study):
    written = study.stat().st_mtime_ns
    assert sae.datasets.write_raw(study.parent, regions=[REGION]) == study
    assert study.stat().st_mtime_ns == written
    with pytest.raises(sae.SaekitError, match="Choose an empty folder"):
        sae.datasets.write_raw(study.parent, regions="02")
