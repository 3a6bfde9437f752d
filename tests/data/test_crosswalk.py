import numpy as np
import pandas as pd
import pytest
import small_country

import saekit as sae
from saekit.data.preparation.crosswalk import Crosswalk

CELLS = pd.DataFrame(
    {"town": ["0101", "0102", "0103", "0201"], "province": [1, 1, 1, 2], "people": [10, 20, 30, 40]}
)


def crosswalk(**columns):
    return Crosswalk.read(pd.DataFrame(columns))


def test_merged_split_and_moved_areas():
    changes = crosswalk(
        old=[102, 103, 103, 201],
        new=[101, 103, 104, 105],
        share=[None, 0.25, 0.75, None],
        province=[None, None, None, 1],
    )
    new = changes.apply(CELLS, "town", "the cells", counts=["people"])
    assert new["town"].tolist() == ["0101", "0101", "0103", "0104", "0105"]
    assert new["people"].tolist() == [10, 20, 7.5, 22.5, 40]
    assert new["province"].tolist() == [1] * 5
    assert new.index.tolist() == [0, 1, 2, 2, 3]
    assert changes.split_parts == ["103", "104"]
    assert CELLS["town"].tolist() == ["0101", "0102", "0103", "0201"]


def test_changes_are_made_at_once_and_not_in_a_chain():
    swapped = crosswalk(old=[1, 2], new=[2, 1]).apply(CELLS, "province", "the cells")
    assert swapped["province"].tolist() == [2, 2, 2, 1]


@pytest.mark.parametrize("held", [[1, 2, 3], ["Aba", "Bo", "Cay"]])
@pytest.mark.parametrize("change", [{"old": [2], "new": [1]}, {"old": ["Bo"], "new": ["Aba"]}])
def test_a_labelled_area_goes_by_its_number_or_its_label(held, change):
    frame = pd.DataFrame({"town": held})
    frame.attrs["value_labels"] = {"town": {1: "Aba", 2: "Bo", 3: "Cay"}}
    new = crosswalk(**change).apply(frame, "town", "the cells")
    assert new["town"].tolist() == [held[0], held[0], held[2]]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"old": [1, 1], "new": [2, 3]}, "gives no share"),
        ({"old": [1, 1], "new": [2, 3], "share": [40, 60]}, "add up to 1"),
        ({"old": [1], "new": [2], "share": [0.4]}, "part that keeps the old code"),
        ({"old": [1, 1], "new": [2, 2]}, "twice"),
        ({"from": [1], "new": [2]}, "no column 'old'"),
    ],
)
def test_a_faulty_crosswalk_is_refused(columns, message):
    with pytest.raises(sae.SaekitError, match=message):
        crosswalk(**columns)


@pytest.fixture(scope="module")
def country():
    frame = small_country.population()
    frame["district"] += 700
    return frame, small_country.model_and_census(frame)[0]


def headcount(model, frame, n_bootstrap=0, **options):
    census = sae.Census(frame, cluster="ea", size="members", **options)
    choices = {"indicators": ["headcount", "poor"], "levels": "province", "progress": False}
    return sae.census_eb(model, census, poverty_line=500, n_bootstrap=n_bootstrap, **choices)


def test_a_census_on_old_boundaries_gives_the_estimates_of_the_new(country):
    frame, model = country
    old = frame.copy()
    old.loc[(frame["district"] == 701) & (frame["ea"] > 3), "district"] = 799
    old.loc[frame["district"] == 702, ["district", "province"]] = 798, 4
    changes = pd.DataFrame({"old": [799, 798], "new": [701, 702], "province": [None, 1]})
    got = headcount(model, old, crosswalk=changes)
    pd.testing.assert_frame_equal(got.table, headcount(model, frame).table)
    assert got.provenance["preparation"]["census"][0]["detail"] == "798 → 702; 799 → 701"
    assert (
        sae.Survey(old, cluster="ea", crosswalk=changes).data["district"].equals(frame["district"])
    )


def test_the_parts_of_a_split_share_its_people_and_are_flagged(country, tmp_path):
    frame, model = country
    changes = pd.DataFrame({"old": [708, 708], "new": [731, 732], "share": [0.3, 0.7]})
    with pytest.warns(sae.SaekitWarning, match="came from splitting '708'"):
        got = headcount(model, frame, n_bootstrap=20, crosswalk={"district": changes})
    whole, parts = headcount(model, frame).select("poor").loc["708"], got.select("poor")
    for column in ("estimate", "population"):
        np.testing.assert_allclose(
            parts.loc[["731", "732"], column], whole[column] * changes["share"], rtol=1e-5
        )
    lenient = sae.load(got.save(tmp_path / "e.saekit")).release(caution_cv=0.9, unreliable_cv=1)
    quality = lenient.select("poor")["quality"]
    assert list(quality.index[quality != "reliable"]) == ["731", "732"]


def test_a_survey_is_not_split_and_a_column_is_not_guessed(country):
    split = pd.DataFrame({"old": [701, 701], "new": [731, 732], "share": [0.3, 0.7]})
    with pytest.raises(sae.SaekitError, match="in which part each row of the survey lies"):
        sae.Survey(country[0], crosswalk={"district": split})
    with pytest.raises(sae.SaekitError, match="Say which column"):
        sae.Survey(country[0], crosswalk=pd.DataFrame({"old": [2], "new": [1]}))
