import pandas as pd
import pytest

import saekit as sae
from saekit.core.codes import factorize, match_codes, unique_codes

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


def held(labels, as_labels):
    return [label if as_labels else str(number) for number, label in labels.items()]


@pytest.mark.filterwarnings("ignore::saekit.SaekitWarning")
@pytest.mark.parametrize("own_as_labels", [False, True])
@pytest.mark.parametrize("other_as_labels", [False, True])
def test_files_that_number_their_labels_differently_match_by_label(own_as_labels, other_as_labels):
    own, other = {1: "Bo", 2: "Cay"}, {1: "Aba", 2: "Bo", 3: "CAY"}
    codes = held(own, own_as_labels), held(other, other_as_labels)
    assert list(match_codes(*codes, labels=own, reference_labels=other, **WHERE)) == [1, 2]


@pytest.mark.filterwarnings("ignore::saekit.SaekitWarning")
def test_a_shared_label_stays_with_its_own_number():
    other = {101: "Aba", 102: "San Jose", 301: "San Jose"}
    codes = ["San Jose"], held(other, False)
    assert list(match_codes(*codes, labels={102: "San Jose"}, reference_labels=other, **WHERE)) == [
        1
    ]
    for labels in ({"labels": other}, {"reference_labels": other}):
        with pytest.raises(sae.SaekitError, match="label of several codes"):
            match_codes(*codes, **labels, **WHERE)
    with pytest.raises(sae.SaekitError, match="cannot settle"):
        match_codes(
            ["1", "2"], codes[1], labels={1: "Aba", 2: "San Jose"}, reference_labels=other, **WHERE
        )


def test_one_number_with_two_labels_is_never_silent():
    own, other = {1: "Thatch", 2: "Tin"}, {1: "Concrete", 2: "Straw"}
    labels = {"labels": own, "reference_labels": other}
    with pytest.raises(sae.SaekitError, match="'Thatch' against 'Concrete'"):
        match_codes(held(own, True), held(other, True), **labels, **WHERE)
    with pytest.warns(sae.SaekitWarning, match="matched by number"):
        match_codes(held(own, False), held(other, False), **labels, **WHERE)


def test_labels_that_differ_in_accents_alone_are_the_same():
    own, other = {1: "São  Tomé", 2: "0-4"}, {1: "SAO TOME", 2: "0-4"}
    codes = held(own, True), held(other, True)
    assert list(match_codes(*codes, labels=own, reference_labels=other, **WHERE)) == [0, 1]


def test_nested_labels_are_compared_where_both_files_have_them():
    own = {"1-1": "North / Bo", "2-1": "South / Bo"}
    other = {"1-1": "1 / Aba", "1-2": "1 / Bo", "2-1": "2 / Aba", "2-2": "2 / Bo"}
    with pytest.warns(sae.SaekitWarning, match="matched by their labels"):
        assert list(match_codes(own, other, labels=own, reference_labels=other, **WHERE)) == [1, 3]
