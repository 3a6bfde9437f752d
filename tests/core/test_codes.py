import pandas as pd
import pytest

import saekit as sae
from saekit.core.codes import factorize, hierarchy, match_codes, unique_codes

WHERE = {"column": "area", "source": "the survey", "reference_source": "the census"}


def test_codes_become_text_in_natural_order():
    index, labels = factorize(pd.DataFrame({"a": [10.0, 2.0, 10.0, 123456789012.0]}), "a", "it")
    assert list(labels) == ["2", "10", "123456789012"]
    assert list(index) == [1, 0, 1, 2]


def test_padding_is_matched_with_a_notice():
    with pytest.warns(sae.SaekitWarning, match="'101' with '0101'"):
        found = match_codes(["101", "102.0", "101"], ["0102", "0101"], **WHERE)
    assert list(found) == [1, 0, 1]


def test_ambiguous_padding_is_not_guessed():
    with pytest.raises(sae.SaekitError, match="could be any of '01' and '001'"):
        match_codes(["1"], ["01", "001"], **WHERE)
    with pytest.raises(sae.SaekitError, match="both '1' and '01'"):
        match_codes(["1", "01"], ["01"], **WHERE)


def test_decimal_codes_stay_apart():
    assert list(match_codes(["1.01"], ["1.1"], allow_unmatched=True, **WHERE)) == [-1]


def test_unmatched_codes_are_listed_on_both_sides():
    with pytest.raises(sae.SaekitError, match="census: 'X'. Only in the census: 'B'"):
        match_codes(["A", "X"], ["A", "B"], **WHERE)


def test_blank_and_repeated_codes_are_refused():
    with pytest.raises(sae.SaekitError, match="blank in 2 rows"):
        factorize(pd.DataFrame({"a": ["x", " ", None]}), "a", "the table")
    with pytest.raises(sae.SaekitError, match="repeats 1 code: 'x'"):
        unique_codes(pd.DataFrame({"a": ["x", "y", "x "]}), "a", "the table")


def test_restarting_codes_are_told_from_a_grouping():
    frame = pd.DataFrame({"area": [1, 2, 1, 2], "province": [1, 1, 2, 2], "urban": [0, 0, 1, 1]})
    with pytest.raises(sae.SaekitError, match="within="):
        hierarchy(frame, "area", ["province"], "the census")
    assert list(hierarchy(frame, "area", ["urban"], "the census")) == ["area"]
