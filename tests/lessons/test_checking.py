"""How the exercise checks treat a learner's answer."""

import importlib

import pandas as pd
import pytest

from saekit.core.runtime import bundled


@pytest.fixture
def check(monkeypatch):
    monkeypatch.syspath_prepend(bundled("lessons"))
    return importlib.import_module("exercises").check


@pytest.mark.parametrize(
    ("number", "answer", "verdict", "words"),
    [
        ("2.1", 0.3, "Correct", ""),
        (2.1, pd.Series([0.3]), "Correct", ""),
        ("2.1", ..., "Waiting", "three dots"),
        ("2.1", 30, "Not yet", "100 times"),
        ("2.1", 0.31, "Not yet", "hint"),
        ("2.1", float("nan"), "Not yet", "hint"),
        ("2.1", pd.DataFrame({"a": [0.3, 0.3]}), "Not yet", "one number. Yours is a table"),
        ("2.1", pd.Series([0.3]).mean, "Not yet", "add ()"),
        ("1.4", " C", "Correct", ""),
        ("1.4", 3, "Not yet", "quotation marks"),
        ("3.3", ("C", "a"), "Correct", ""),
        ("3.3", ["a", ...], "Waiting", ""),
        ("6.1", 0.14, "Correct", ""),
        ("6.1", 0.143, "Correct", ""),
        ("6.1", 0.1, "Not yet", "hint"),
        ("6.1", 0.02**0.5, "Not yet", "cluster term"),
        ("6.1", 0.141, "Not yet", "cluster term"),
        ("0.3", "Fay Herriot", "Correct", ""),
        ("0.3", "sae.fay_herriot()", "Correct", ""),
        ("0.3", "Census EB", "Not yet", "census records"),
        ("2.9", 1, "Not yet", "no exercise 2.9"),
        ("77.1", 1, "Not yet", "no exercise 77.1"),
    ],
)
def test_feedback(check, number, answer, verdict, words):
    feedback = check(number, answer)
    assert feedback.verdict == verdict
    assert words in feedback.text
