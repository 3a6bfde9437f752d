import dataclasses

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import saekit as sae
from saekit.core.assembly import assemble
from saekit.core.estimates import COLUMNS
from saekit.core.indicators import Indicator
from saekit.core.messages import warn
from saekit.core.origin import recorded


@recorded
def rates(rows, seed=3):
    warn("Mind the <b>gap</b>.")
    rows = rows.assign(level="district", area=list("abcdef")[: len(rows)], indicator="headcount")
    return assemble(
        rows,
        method="made_up",
        area="district",
        indicators=[Indicator("headcount", "headcount")],
        se_includes="this",
        se_omits="that",
        details={"parts": rows[["level", "area", "indicator", "estimate"]]},
        replicates=np.outer(rows["estimate"], [0.9, 1.1]),
    )


ROWS = pd.DataFrame(
    {
        "estimate": [0.5, 0.2, 0.01, 0.3, np.nan],
        "se": [0.02, 0.05, 0.005, 0.0, np.nan],
        "population": [50, 5000, 5000, 5000, 5000],
    }
)


def test_table_is_graded_and_a_zero_error_is_blank():
    table = rates(ROWS).table
    assert list(table.columns) == COLUMNS
    assert list(table.quality) == ["reliable", "caution", "unreliable", *["not estimable"] * 2]
    assert table.loc[3, ["se", "cv", "lower", "upper"]].isna().all()


@given(st.floats(0, 1), st.floats(1e-6, 1))
def test_interval_of_a_rate_holds_the_estimate_and_stays_in_range(estimate, se):
    table = rates(pd.DataFrame({"estimate": [estimate], "se": [se]})).table
    lower, upper = table["lower"], table["upper"]
    assert 0 <= lower[0] <= estimate <= upper[0] <= 1


def test_impossible_rate_is_flagged_not_clipped():
    with pytest.warns(sae.SaekitWarning) as caught:
        table = rates(pd.DataFrame({"estimate": [1.05], "se": [0.01]})).table
    assert any("outside its possible range" in str(w.message) for w in caught)
    assert (table.estimate[0], table.quality[0]) == (1.05, "unreliable")


def test_result_cannot_be_changed():
    result = rates(ROWS)
    table = result.table
    table["estimate"] = 0.0
    result.notes.clear()
    result.provenance.clear()
    assert result.table.estimate[0] == 0.5 and result.notes and result.provenance
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.table = table


def test_notes_options_and_inputs_are_recorded():
    with pytest.warns(sae.SaekitWarning) as caught:
        result = rates(ROWS)
    assert caught[0].filename == __file__
    assert result.notes == ["Mind the <b>gap</b>."]
    assert "<b>" not in result._repr_html_() and "50.0%" in repr(result)
    assert result.provenance["seed"] == 3 and result.provenance["se_omits"] == "that"
    assert result.provenance["inputs"] != rates(ROWS.assign(se=0.1)).provenance["inputs"]


def test_rule_can_use_width_and_population():
    graded = rates(ROWS).release(reliable_width=0.05, min_population=100)
    assert list(graded.table.quality[:3]) == ["unreliable", "caution", "reliable"]
    assert "5 percentage points" in graded.rule.describe()


def test_withheld_values_leave_table_details_and_replicates():
    released = rates(ROWS).release(withhold=True)
    assert list(released.withheld) == [False, False, True, True, False]
    assert released.table.estimate.notna().tolist() == [True, True, False, False, False]
    assert released.replicates[2:].isna().all(axis=None)
    assert list(released.details["parts"].area) == ["a", "b", "e"]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"caution_cv": 16.5}, "write 0.165"), ({"caution_cv": 0.5}, "above unreliable_cv")],
)
def test_bad_rule_is_explained(options, message):
    with pytest.raises(sae.SaekitError, match=message):
        rates(ROWS).release(**options)
