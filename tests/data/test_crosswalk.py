import pandas as pd
import pytest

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
