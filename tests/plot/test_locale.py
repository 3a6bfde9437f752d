import warnings

import numpy as np
import pandas as pd
import pytest

from saekit import SaekitError, SaekitWarning
from saekit.core.locale import PHRASE_FILE, Locale, decimals_for


def translated(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "phrases.toml"
    path.write_text(text, encoding=encoding)
    return Locale(path)


@pytest.mark.parametrize(
    ("value", "kind", "text"),
    [
        (0.1234, "rate", "12.3%"),
        (0.00012, "rate", "0.012%"),
        (0.4567, "index", "0.457"),
        (12345.6, "count", "12,346"),
        (-1234567.8, "total", "-1,234,568"),
        (1.2345, "value", "1.23"),
        (np.nan, "rate", "–"),
        (pd.NA, "count", "–"),
    ],
)
def test_a_value_is_written_as_its_kind_needs(value, kind, text):
    assert Locale().value(value, kind) == text


def test_number_marks(tmp_path):
    assert Locale(decimal_mark=",").number(1234567.891, 2) == "1.234.567,89"
    assert Locale(decimal_mark=",", thousands_mark=" ").number(1234.5, 1) == "1\xa0234,5"
    assert Locale(thousands_mark="").number(1234) == "1234"
    assert translated(tmp_path, '[number]\ngrouping = "lakh"').number(12345678) == "1,23,45,678"
    assert Locale().number(-0.004, 2) == "0.00"
    with pytest.raises(SaekitError, match="ambiguous"):
        Locale(decimal_mark=",", thousands_mark=",")


def test_a_column_shares_one_precision():
    assert decimals_for([8.5, 12.25, 14, np.nan], "value") == 1
    assert Locale().interval(0.05, 0.123, "rate") == "5.0% to 12.3%"


def test_labels():
    words = Locale(labels={"headcount": "Stunting", "lga": "Council"})
    assert words.indicator("headcount_severe") == "Stunting (severe)"
    assert words.indicator("milk_spending") == "Milk spending"
    assert words.indicator("PctPov") == "PctPov"
    assert words.level("lga") == "Council"


def test_a_full_copy_saved_by_notepad_is_accepted_without_a_notice(tmp_path):
    text = PHRASE_FILE.read_text(encoding="utf-8").replace('"No data"', '"ไม่มีข้อมูล"')
    with warnings.catch_warnings(action="error"):
        assert translated(tmp_path, text, "utf-8-sig").say("map.no_data") == "ไม่มีข้อมูล"


def test_missing_phrases_fall_back_with_a_notice(tmp_path):
    with pytest.warns(SaekitWarning, match="English is used"):
        words = translated(tmp_path, '[level]\ncommune = "Xã"')
    assert (words.level("commune"), words.say("map.no_data")) == ("Xã", "No data")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[map]\nno_date = "x"', "Did you mean 'map.no_data'"),
        ('[map]\nsubtitle = "{niveau}"', "can hold '{level}'"),
        ('[map]\nsubtitle = "{level.__class__}"', "cannot fill"),
        ('[map]\nsubtitle = "{level:>9}"', "cannot fill"),
        ("[map]\nno_data = 3", "between quotes"),
        ("[map]\nno_data = x", "line 2"),
    ],
)
def test_mistakes_in_a_phrase_file_are_explained(tmp_path, text, message):
    with pytest.raises(SaekitError, match=message):
        translated(tmp_path, text)


def test_unreadable_files_are_explained(tmp_path):
    with pytest.raises(SaekitError, match="UTF-8"):
        translated(tmp_path, '[map]\nno_data = "é"', "cp1252")
    with pytest.raises(SaekitError, match="copy"):
        Locale(tmp_path / "absent.toml")
    with pytest.raises(SaekitError, match="font folder"):
        Locale(font_folder=tmp_path / "absent")


def test_what_fills_a_phrase_is_not_filled_again():
    text = Locale().say("map.subtitle_within", level="{place}", place="\\1")
    assert text == "{place} level, \\1"
