import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import saekit as sae
from saekit.core.indicators import gini, resolve_indicators, weighted_median

incomes = st.lists(st.integers(1, 1000), min_size=1, max_size=30).map(np.array)


def test_fgt_by_hand():
    welfare = np.array([50.0, 100, 150, 200])
    found = [i.values(welfare, 150).mean() for i in resolve_indicators(None, 150)]
    assert found == pytest.approx([125, 1 / 2, 1 / 4, 5 / 36])


@given(incomes)
def test_whole_weights_act_as_repeated_rows(welfare):
    weights = 1 + np.arange(len(welfare)) % 3
    people = np.repeat(welfare, weights)
    mean_difference = np.abs(people[:, None] - people).mean()
    assert gini(welfare, weights) == pytest.approx(mean_difference / 2 / people.mean(), abs=1e-12)
    assert weighted_median(welfare, weights * 0.1) == np.median(people)


def test_several_lines_name_their_indicators():
    named = resolve_indicators(["mean", "gap"], {"food": 10, "upper": "line"})
    assert [(i.name, i.line) for i in named] == [
        ("mean", None),
        ("gap_food", 10),
        ("gap_upper", "line"),
    ]
    assert [i.name for i in resolve_indicators("poor", [10, 20.5])] == ["poor_10", "poor_20.5"]


@pytest.mark.parametrize(
    ("indicators", "line", "message"),
    [
        ("headcount", None, "needs a poverty line"),
        ("mean", 10, "would not use it"),
        ("head_count", 10, "Did you mean 'headcount'"),
        (None, -1, "positive number"),
        (["gap", "gap"], 10, "once"),
        (np.mean, None, "function of two arrays"),
    ],
)
def test_bad_indicators_are_explained(indicators, line, message):
    with pytest.raises(sae.SaekitError, match=message):
        resolve_indicators(indicators, line)
