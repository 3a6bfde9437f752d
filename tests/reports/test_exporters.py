"""The exporters, on notebooks that are not reports."""

import nbformat
import pytest
from bs4 import BeautifulSoup
from nbconvert import get_exporter
from nbconvert.nbconvertapp import NbConvertApp
from pypdf import PdfReader
from reports.report_kit import AWKWARD, SCRIPTS, pdf_text, to_html, to_pdf, visible_text
from reports.sample_notebook import code, notebook, sample, shown

from saekit import SaekitError, SaekitWarning
from saekit.reports.exporters import HTMLExporter, PDFExporter
from saekit.reports.rendering.cells import to_mathml
from saekit.reports.rendering.document import Settings


@pytest.fixture(scope="module")
def html():
    return to_html(sample())


@pytest.fixture(scope="module")
def pdf():
    return to_pdf(sample())


@pytest.fixture(params=["html", "pdf"])
def text(request, html, pdf):
    return visible_text(html) if request.param == "html" else pdf_text(pdf)


def test_nbconvert_finds_both_and_writes_a_pdf(tmp_path):
    assert get_exporter("saekit_html") is HTMLExporter
    assert get_exporter("saekit_pdf") is PDFExporter
    nbformat.write(notebook("Some prose", code("hidden_input")), tmp_path / "mine.ipynb")
    app = NbConvertApp()
    app.initialize(["--to", "saekit_pdf", "--no-input", str(tmp_path / "mine.ipynb")])
    app.start()
    text = pdf_text(PdfReader(tmp_path / "mine.pdf"))
    assert "mine" in text and "Some prose" in text and "hidden_input" not in text


def test_everything_in_the_notebook_is_shown(text):
    for expected in (
        *("A sample notebook", "it costs $5 or $10", "a nested point", "A quotation."),
        *("Solution", "Fold this away.", "# a comment", "finished", "a warning"),
        *("ZeroDivisionError: by 0", "Static fallback", "This part is interactive"),
        *("column_23", "2023.25", "row 119", "kept output", "Đà Nẵng"),
    ):
        assert expected in text


def test_hidden_and_overwritten_things_are_not(text):
    for unwanted in ("secret_cell", "secret_input", "50%", "VBox", "[31m", "\\gamma"):
        assert unwanted not in text


def test_html_embeds_pictures_and_formulas(html):
    page = BeautifulSoup(html, "html.parser")
    assert [image["alt"] for image in page.find_all("img")] == ["A red square", "Also red"]
    assert all(image["src"].startswith("data:image/png") for image in page.find_all("img"))
    assert len(page.find_all("math")) == 4
    assert len(page.find_all("h1")) == 1
    assert [link["href"] for link in page.nav.find_all("a")] == ["#Lists", "#Formulas", "#Tables"]


def test_pdf_has_contents_page_numbers_and_repeated_headers(pdf):
    pages = [page.extract_text() for page in pdf.pages]
    assert pdf.metadata.title == "A sample notebook"
    assert "Contents" in pages[0]
    assert [entry.title for entry in pdf.outline] == ["Lists", "Formulas", "Tables"]
    assert all(page.rstrip().endswith(str(n)) for n, page in enumerate(pages[1:], start=2))
    with_rows = [page for page in pages if "row " in page]
    assert len(with_rows) > 2 and all("label" in page for page in with_rows)
    assert pdf.pages[1].images


def test_a_wide_table_is_split_with_its_row_names_and_stays_on_the_page(pdf):
    assert pdf_text(pdf).count("down") >= 2
    starts = []
    for page in pdf.pages:
        page.extract_text(visitor_text=lambda text, cm, tm, *_: starts.append(cm[4] + tm[4]))
    assert 400 < max(starts) < pdf.pages[0].mediabox.width - 56


@pytest.mark.parametrize("convert", [to_html, to_pdf])
def test_titles_and_outputs_stay_text(convert):
    typed = " ".join([*AWKWARD, '"quoted" back\\slash', "*a* _b_ @c // d ]"])
    result = convert(notebook(code("", shown({"text/plain": typed})), title=typed, office=typed))
    text = visible_text(result) if convert is to_html else pdf_text(result)
    assert text.count(typed) >= 3


def test_the_built_in_fonts_print_four_scripts():
    fonts = to_pdf(notebook(" ".join(SCRIPTS))).pages[1]["/Resources"]["/Font"]
    used = " ".join(font.get_object()["/BaseFont"] for font in fonts.values())
    assert all(script in used for script in ("Thai", "Khmer"))  # Noto Sans has the others


def test_a_missing_glyph_is_named_with_the_remedy():
    with pytest.raises(SaekitError, match=r"U\+10FFF0.*font_folder"):
        to_pdf(notebook("A private character: \U0010fff0"))


@pytest.mark.parametrize("latex", [r"\nosuchcommand{x}", r"\frac{1}{", r"x^"])
def test_a_bad_formula_is_shown_as_typed(latex):
    with pytest.warns(SaekitWarning, match="shown as typed"):
        assert to_mathml(latex, display=True) == f"<code>{latex}</code>"


def test_formulas_keep_their_structure():
    def parsed(latex):
        return BeautifulSoup(to_mathml(latex, display=True), "html.parser")

    scripts = parsed("x_{ch}'").msubsup.find_all(recursive=False)
    assert [part.get_text() for part in scripts] == ["x", "ch", "′"]
    assert len(parsed(r"\begin{aligned} a &= b \\ c &= d \end{aligned}").find_all("mtr")) == 2
    assert parsed(r"\boldsymbol\beta").get_text() == "𝜷"
    assert parsed(r"\text{a<b>c}").mtext.get_text() == "a<b>c"


def test_awkward_formulas_and_html_still_typeset():
    formulas = [r"\# \$ \& ; , \_", r"a \left. b \right|_0", r"\binom{n}{k}^{} \sqrt[3]{x}", '"']
    formulas += [r"\begin{array}{ll} a & b \\ c \end{array}", r"{}^2 \overset{iid}{\sim} \|x\|"]
    odd = (
        "<table></table><table><tr><td>lone<td></table><ul></ul><b>open<h2></h2><div class=sae-row>"
    )
    svg = '<svg viewBox="0 0 9 9" width="20" height="20"><circle r="4"/></svg>'
    cells = [f"$${formula}$$" for formula in formulas]
    text = pdf_text(to_pdf(notebook(*cells, odd, code("", shown({"text/html": svg})), "The end")))
    assert "lone" in text and "The end" in text


def test_picture_files_are_embedded_and_web_pictures_left_out(tmp_path):
    (tmp_path / "a dot.svg").write_text('<svg xmlns="http://www.w3.org/2000/svg"/>', "utf-8")
    source = "![here](a%20dot.svg) ![away](https://example.org/a.png)"
    with pytest.warns(SaekitWarning, match="never use the network"):
        html = to_html(notebook(source), tmp_path)
    assert "data:image/svg+xml" in html and "[away]" in html and "example.org" not in html


def test_chapters_open_pages_and_paper_is_honoured():
    pdf = to_pdf(
        notebook("# One\ntext", "# Two\ntext", title="Book", chapters=True, paper="letter")
    )
    assert len(pdf.pages) == 3
    assert pdf.pages[0].mediabox.width == 612


def test_an_office_template_can_extend_ours(tmp_path):
    (tmp_path / "ours.html.j2").write_text(
        '{% extends "saekit_html/index.html.j2" %}{% block cover %}Our cover{% endblock %}', "utf-8"
    )
    exporter = HTMLExporter(template_file=str(tmp_path / "ours.html.j2"))
    assert "Our cover Some prose" in visible_text(
        exporter.from_notebook_node(notebook("Some prose"))[0]
    )


def test_a_report_that_was_never_run_says_so():
    with pytest.warns(SaekitWarning, match="--execute"):
        to_html(notebook(code("report.maps()"), show_code=False))


def test_a_mistyped_setting_is_refused():
    with pytest.raises(SaekitError, match="Did you mean 'paper'"):
        to_html(notebook("text", papre="a4"))


def test_a_pale_colour_is_darkened_and_a_dark_one_kept():
    assert Settings(color="navy").accent == "#000080"
    assert int(Settings(color="yellow").accent[1:3], 16) < 0x78
