"""The handbook, on two lessons."""

import re
from urllib.parse import unquote

import pytest
from bs4 import BeautifulSoup
from lessons.lesson_kit import LESSONS
from pypdf import PdfReader

import saekit as sae
from saekit.reports.handbook import write_handbook


def test_handbook_holds_the_lessons_with_their_results(tmp_path):
    html, pdf = write_handbook(tmp_path / "book", lessons=LESSONS[:2])
    assert sorted((tmp_path / "book").iterdir()) == [html, pdf]

    page = BeautifulSoup(html.read_text(encoding="utf-8"), "html.parser")
    anchors = {tag["id"] for tag in page.select("[id]")}
    links = [tag["href"] for tag in page.select("a[href]")]
    assert "#Glossary" in links
    assert [link for link in links if unquote(link[1:]) not in anchors] == []
    assert all(tag["src"].startswith("data:") for tag in page.select("[src]"))
    assert page.select("math") and page.select("details")
    assert page.select_one("img[alt^='Direct estimates of poverty']")  # the explorer's figure

    printed = " ".join(sheet.extract_text() for sheet in PdfReader(pdf).pages)
    for text in (page.get_text(" "), printed):
        text = " ".join(text.split())
        for words in ("Lesson 1: Direct estimates", "Correct choices:", "SaekitWarning:", "svyset"):
            assert words in text
        assert not re.search(r"ipykernel|Traceback|Waiting\.", text)


def test_a_file_in_place_of_the_folder_is_refused_before_any_work(tmp_path):
    (tmp_path / "book").write_text("mine", encoding="utf-8")
    with pytest.raises(sae.SaekitError, match="must be a folder"):
        write_handbook(tmp_path / "book")
