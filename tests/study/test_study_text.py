"""Study files as people type and save them."""

import shutil
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import pytest
from hypothesis import given
from hypothesis import strategies as st

import saekit as sae
from saekit.study.document import study_text, write_study
from saekit.study.keys import open_study, type_fault

TEXT = """\
title = "Pobreza en la región"

[survey]
file = "survey.parquet"

[areas]
area = "municipality"

[estimate]
method = "direct"
outcome = "income"
"""


def opened(office, content):
    path = office.folder / "typed.toml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return open_study(path)


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "cp1252"])
def test_any_encoding_of_notepad(office, encoding, line_end):
    study = opened(office, TEXT.replace("\n", line_end).encode(encoding))
    assert study.problems == []
    assert study.sections == opened(office, TEXT).sections


def test_ansi_is_read_with_a_warning_that_shows_the_line(office):
    with pytest.warns(sae.SaekitWarning, match="Line 1 reads: title = .*región.*UTF-8"):
        opened(office, TEXT.encode("cp1252"))


@pytest.mark.parametrize(
    "written",
    [
        r'"data\new\table.parquet"',
        r'"data\\new\\table.parquet"',
        r"'data\new\table.parquet'",
        r'".\data\Users\..\new\table.parquet"',
        r'"data/new/t\u0061ble.parquet"',
    ],
)
def test_windows_paths(office, written):
    target = office.folder / "data" / "new" / "table.parquet"
    target.parent.mkdir(parents=True)
    (office.folder / "data" / "Users").mkdir()
    shutil.copy(office.folder / "survey.parquet", target)
    study = opened(office, TEXT.replace('"survey.parquet"', written))
    assert study.problems == []
    assert study["survey"]["file"].samefile(target)


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("weight = \u201cweight\u201d", "curly quotes"),
        ('weight\u00a0= "weight"', "no-break"),
        ("weight = weight", "double quotes"),
        ('weight = "weight', "Close the text"),
        ('weight = """weight', "Close the text"),
        ("labels = False", "small letters"),
        ("seed = 12,000", "thousands mark"),
        ("fay_factor = 50%", "fraction"),
        ("fay_factor = .5", "a 0 before"),
        ("weight =", "Give a value"),
        ('fpc = "a", "b"', "square brackets"),
        ('fpc = ["a", "b"', "both brackets"),
        ('within = {"a": "b"}', "= signs"),
        ('weight: "weight"', 'key = "value"'),
        ('lonely psu = "adjust"', "no spaces"),
        ('file = "other.csv"', "twice"),
        ("[census", "square brackets"),
        (r'sheet = "a\data"', "single quotes"),
    ],
)
def test_a_syntax_error_gives_its_line_and_remedy(office, line, advice):
    (problem,) = opened(office, TEXT.replace("\n\n[areas]", f"\n{line}\n[areas]")).problems
    assert problem.startswith(f"Line 5 cannot be read: {line}")
    assert advice in problem


def test_several_syntax_errors_are_listed_together(office):
    problems = opened(office, TEXT.replace('"', "\u201d")).problems
    assert [problem.split()[1] for problem in problems] == ["1", "4", "7", "10", "11"]


def test_a_point_that_may_part_thousands_is_pointed_out(office):
    with pytest.warns(sae.SaekitWarning, match="write 12000"):
        opened(office, TEXT + "poverty_line = 12.000\n")


@pytest.mark.parametrize(
    ("annotation", "value", "fault"),
    [
        (Literal["reml", "ml"] | None, "ml", None),
        (Literal["reml", "ml"], "rml", None),  # the estimator refuses it, and offers the nearest
        (Literal["reml", "ml"], 1, "It must be text in quotes; it is 1."),
        (Literal[2, 3], True, "It must be a whole number; it is true."),
        (Literal["auto"] | float, 0.5, None),
        (Sequence[Literal["html", "pdf"]], ["pdf"], None),
        (Sequence[Literal["html"]], [1], "It must be a list of texts in quotes; it is [1]."),
    ],
)
def test_a_choice_is_checked_by_the_type_of_its_values(annotation, value, fault):
    assert type_fault(annotation, value) == fault


def test_other_files_are_not_taken_for_a_study(office):
    assert "not a study file" in sae.check_study(office.folder / "survey.parquet")[0]
    assert "section is missing" in opened(office, "").problems[0]
    (office.folder / "study.toml.txt").write_text(TEXT, encoding="utf-8")
    assert "Did you mean 'study.toml.txt'?" in sae.check_study(office.folder)[0]


def test_a_newer_format_is_refused_with_no_other_complaint(office):
    (problem,) = opened(office, f"format = 2\nnovelty = 1\n{TEXT}").problems
    assert "newer saekit" in problem


def test_format_1_still_runs(office):
    path = shutil.copy(Path(__file__).with_name("format_1.toml"), office.folder)
    estimates = office.run(path)
    assert estimates.rule.withhold
    assert estimates.rule.caution_cv == 0.2
    assert "01-0101" in estimates.select().index


scalars = st.text() | st.booleans() | st.integers(-(2**62), 2**62) | st.floats(allow_nan=False)
values = st.recursive(scalars, lambda v: st.lists(v) | st.dictionaries(st.text(), v), max_leaves=5)


@given(st.dictionaries(st.text(), values, max_size=4))
def test_written_settings_read_back_the_same(settings):
    assert tomllib.loads(study_text(settings)) == settings


def test_writing_keeps_an_existing_file(tmp_path):
    path = write_study({"title": "mine", "census": None}, tmp_path / "study.toml")
    with pytest.raises(sae.SaekitError, match="already exists"):
        write_study({"title": "other"}, path)
    assert path.read_text(encoding="utf-8") == 'title = "mine"\n'


def test_the_manuals_example_works_as_printed(office, frames):
    manual = Path(__file__).parents[2] / "docs" / "study-file.md"
    example = manual.read_text(encoding="utf-8").split("```toml\n")[1].partition("```")[0]
    needed = ["municipality", "income", "schooling", "roof", "urban", *sae.datasets.DESIGN.values()]
    frames["survey"][needed].to_excel(office.folder / "survey.xlsx", index=False)
    (office.folder / "study.toml").write_text(example, encoding="utf-8")
    assert sae.check_study(office.folder) == []
