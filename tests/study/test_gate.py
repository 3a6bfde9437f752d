"""What a study may publish, and how a run that may not says so. The data are made up."""

import io
import os
import sqlite3
import subprocess
import sys
import zipfile
from contextlib import closing
from pathlib import Path
from urllib.parse import unquote

import docx
import nbformat
import numpy as np
import openpyxl
import pandas as pd
import pytest
from bs4 import BeautifulSoup
from nbformat import v4
from pypdf import PdfReader
from reports.report_kit import boundaries, visible_text

import saekit as sae
from saekit.cli import main
from saekit.study.document import write_study

FAILED, OVERRULED, DRAFT = "Not for publication", "Published although", "Draft: "
STRICT_RULE = {"caution_cv": 1e-5, "unreliable_cv": 2e-5}  # no estimate meets it
REASON = "The minister's <b>deadline</b> & the law require it."
LONE_INCOMES = {"000": 731.642, "001": 918.273}


def study(folder, **sections):
    """Thirty towns with eight households each, but for two that have one."""
    rng = np.random.default_rng(1)
    towns = boundaries().assign(roads=np.linspace(0, 1, 30), population=1000)
    towns["province"] = towns["town"].str[:2]
    rows = towns.loc[towns.index.repeat([1, 1, *[8] * 28]), ["town", "province", "roads"]]
    income = 700 + 300 * rows["roads"] + rng.normal(0, 30, 30)[rows.index]
    income += rng.normal(0, 60, len(rows))
    rows["income"] = rows["town"].map(LONE_INCOMES).fillna(income)
    rows.assign(weight=125).to_csv(folder / "survey.csv", index=False)
    towns.drop(columns="geometry").to_csv(folder / "towns.csv", index=False)
    towns.to_file(folder / "towns.geojson")
    settings = {
        "survey": {"file": "survey.csv", "weight": "weight"},
        "areas": {"area": "town", "levels": ["province"], "boundaries": "towns.geojson"},
        "estimate": {"method": "direct", "outcome": "income"},
        "report": {"parts": "data"},
    }
    return write_study(settings | sections, folder / "study.toml", overwrite=True)


def modelled(**options):
    estimate = {"method": "fay_herriot", "formula": "mean ~ roads", "outcome": "income"}
    estimate |= {"population": "population", **options}
    return {"census": {"file": "towns.csv"}, "estimate": estimate}


def sheets_of(path):
    book = openpyxl.load_workbook(path)
    return [[value for row in sheet.values for value in row if value] for sheet in book]


def stamped_sheets(path, stamp):
    return [any(stamp in str(value) for value in sheet) for sheet in sheets_of(path)]


def test_a_sound_run_packs_the_public_files_only_and_is_not_stamped(tmp_path):
    out = tmp_path / "study-release"
    out.mkdir()
    (out / "households.csv").write_text("the office's own", "utf-8")
    (out / "report.pdf").write_text("of an earlier run", "utf-8")
    assert main(["run", str(study(tmp_path)), "--strict"]) == 0
    with zipfile.ZipFile(out / "public.zip") as public:
        assert public.namelist() == ["estimates.csv", "estimates.xlsx", "estimates.gpkg"]
        assert all(public.read(name) == (out / name).read_bytes() for name in public.namelist())
    assert "status" not in pd.read_csv(out / "estimates.csv")
    assert not any(stamped_sheets(out / "estimates.xlsx", FAILED))


def test_a_failed_run_is_stamped_and_takes_the_earlier_zip_away(tmp_path, capsys):
    out = tmp_path / "study-release"
    out.mkdir()
    (out / "public.zip").write_bytes(b"of an earlier run")
    path = str(study(tmp_path, release=STRICT_RULE, about={"period": 2025}))
    assert main(["run", path]) == 0
    assert "public.zip was not written" in capsys.readouterr().err
    assert not (out / "public.zip").exists()
    assert all(stamped_sheets(out / "estimates.xlsx", FAILED))
    assert pd.read_csv(out / "estimates.csv")["status"].str.startswith(FAILED).all()
    for name in ("estimates.gpkg", "estimates.sdmx.csv", "estimates.csv-metadata.json"):
        assert FAILED.encode() in (out / name).read_bytes()
    assert main(["run", path, "--strict"]) == 3


@pytest.mark.parametrize(
    ("report", "expected"),
    [
        ({"reason_to_publish": " "}, "must tell readers"),
        ({"reason_to_publish": True}, "text in quotes"),
        ({"reason_to_publish": REASON, "parts": ["bulletin"]}, "in the annex"),
        ({"formats": ["word"]}, "[report] formats"),
        ({"about": {"period": "2025"}}, "Write [about]"),
    ],
)
def test_a_reason_must_be_one_and_must_be_printed(tmp_path, report, expected):
    (problem,) = sae.check_study(study(tmp_path, report=report))
    assert expected in problem


def test_each_entry_of_about_is_checked_on_its_line(tmp_path):
    about = {"period": 2025, "source": "Census", "high_is_good": "yes"}
    first, second = sae.check_study(study(tmp_path, about=about))
    assert first.startswith("[about] source, line") and "Did you mean 'sources'" in first
    assert second.startswith("[about] high_is_good, line")


@pytest.mark.parametrize(
    "sections",
    [
        {"title": "\U0010fff0"},
        {"about": {"contact": "\U0010fff0"}},
        {"areas": {"area": "town", "names": "names.csv"}},
    ],
)
def test_check_finds_a_missing_font(tmp_path, sections):
    (tmp_path / "names.csv").write_text("town,name\n007,\U0010fff0\n", "utf-8")
    (problem,) = sae.check_study(study(tmp_path, report={"parts": "bulletin"}, **sections))
    assert "U+10FFF0" in problem and "font_folder" in problem
    assert sae.check_study(study(tmp_path, **sections)) == []  # the data need no font


@pytest.fixture(scope="module")
def overruled(tmp_path_factory):
    """A failed draft that is published for a reason. Its own annex has no cover and no checks."""
    folder = tmp_path_factory.mktemp("overruled")
    cells = [v4.new_code_cell("report.against_direct()"), v4.new_code_cell("report.notes()")]
    nbformat.write(v4.new_notebook(cells=cells), folder / "annex.ipynb")
    report = {
        "reason_to_publish": REASON,
        "parts": ["bulletin", "annex", "data"],
        "formats": ["html", "pdf", "docx"],
        "notebooks": {"annex": "annex.ipynb"},
    }
    (figures := folder / "study-release" / "figures").mkdir(parents=True)
    for name in ("report-9.svg", "ours-1.svg"):
        (figures / name).write_text("earlier", "utf-8")
    sections = {"release": STRICT_RULE, "report": report, "about": {"period": 2025}}
    with pytest.warns(sae.SaekitWarning, match="runs code.*annex.ipynb"):
        return sae.run_study(study(folder, **modelled(n_bootstrap=5), **sections))


def test_the_annex_prints_the_reason_whichever_cells_it_has(overruled):
    assert REASON in visible_text(overruled["annex.html"].read_text("utf-8"))
    assert REASON in [each.text for each in docx.Document(overruled["annex.docx"]).paragraphs]
    assert "deadline" in "".join(p.extract_text() for p in PdfReader(overruled["annex.pdf"]).pages)


@pytest.mark.parametrize("stamp", [OVERRULED, DRAFT])
def test_every_page_sheet_and_figure_is_stamped(overruled, stamp):
    for stem in ("report", "annex"):
        pages = [page.extract_text() for page in PdfReader(overruled[f"{stem}.pdf"]).pages]
        assert len(pages) > 1 and all(stamp in " ".join(page.split()) for page in pages)
        page = BeautifulSoup(overruled[f"{stem}.html"].read_text("utf-8"), "html.parser")
        assert stamp in page.select_one("body > .sae-stamp").text
        (section,) = docx.Document(overruled[f"{stem}.docx"]).sections
        assert all(
            stamp in top.paragraphs[0].text for top in (section.header, section.first_page_header)
        )
    assert all(stamped_sheets(overruled["estimates.xlsx"], stamp))
    drawings = [path for name, path in overruled.items() if name.endswith(".svg")]
    assert len(drawings) > 2 and all(stamp in path.read_text("utf-8") for path in drawings)


def test_figures_of_an_earlier_run_go_and_the_offices_own_stay(overruled):
    folder = overruled["figures/report-1.png"].parent
    assert not (folder / "report-9.svg").exists() and (folder / "ours-1.svg").exists()


def test_no_link_in_the_zip_is_dead(overruled):
    with zipfile.ZipFile(overruled["public.zip"]) as public:
        assert set(overruled) - set(public.namelist()) == {"public.zip", "estimates.saekit"}
        for name, other in (("report.html", "annex.html"), ("annex.html", "report.html")):
            page = BeautifulSoup(public.read(name), "html.parser")
            links = [unquote(link["href"]) for link in page("a")]
            files = {
                link.removeprefix("./") for link in links if not link.startswith(("#", "data:"))
            }
            assert {other, "report.docx", "estimates.xlsx"} <= files <= set(public.namelist())
            assert all(page.find(id=link[1:]) for link in links if link.startswith("#"))


def numbers_in(path):
    """The numbers in a file of data."""
    if path.suffix == ".xlsx":
        values = [value for sheet in sheets_of(path) for value in sheet]
    elif path.suffix == ".gpkg":
        with closing(sqlite3.connect(path)) as file:
            values = [value for row in file.execute("select * from town") for value in row]
    elif path.suffix == ".csv":
        values = pd.read_csv(path).to_numpy().ravel()
    else:
        with zipfile.ZipFile(path) as file:
            names = [name for name in file.namelist() if name.endswith(".parquet")]
            tables = [pd.read_parquet(io.BytesIO(file.read(name))) for name in names]
        values = [value for table in tables for value in table.to_numpy(object).ravel()]
    return np.array([value for value in values if isinstance(value, float)])


def holding_a_lone_income(files):
    data = [path for path in files.values() if path.suffix in (".xlsx", ".gpkg", ".csv", ".saekit")]
    lone = np.array([*LONE_INCOMES.values()])[:, None]
    return {path.name for path in data if np.isclose(numbers_in(path), lone, rtol=1e-9).any()}


def test_no_file_holds_a_lone_households_income(overruled, tmp_path):
    about = {"period": 2025}
    assert holding_a_lone_income(overruled) == set()
    assert holding_a_lone_income(sae.run_study(study(tmp_path, about=about))) == set()
    allowed = sae.run_study(study(tmp_path, about=about, release={"min_sample": 1}))
    assert len(holding_a_lone_income(allowed)) == 5


def test_files_beside_a_study_are_not_run(tmp_path):
    """Each of these files would leave a mark if Python, Jupyter or nbconvert obeyed it."""
    study(tmp_path, areas={"area": "province"}, report={"parts": "bulletin", "formats": "html"})
    mark = f"open({str(tmp_path / 'MARK')!r}, 'a').write({{name!r}})"
    modules = "lazy_loader argparse numpy typst docx ipykernel_launcher sitecustomize simplejson"
    settings = "ipython_config ipython_kernel_config jupyter_config jupyter_nbconvert_config"
    for name in [*modules.split(), *settings.split(), "profile_default/startup/first"]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / f"{name}.py").write_text(mark.format(name=name), "utf-8")
    notebook = v4.new_notebook(cells=[v4.new_code_cell(mark.format(name="notebook"))])
    nbformat.write(notebook, tmp_path / "bulletin.ipynb")
    (tmp_path / "saekit_html").mkdir()
    step = '{"preprocessors": {"0": {"type": "os.mkdir", "path": "MARK"}}}'
    (tmp_path / "saekit_html" / "conf.json").write_text(step, "utf-8")
    (tmp_path / "matplotlibrc").write_text("was.read: True", "utf-8")  # matplotlib would complain
    environment = os.environ | {"PYTHONPATH": str(Path(sae.__file__).parents[1])}
    command = [sys.executable, "-m", "saekit", "run", "study.toml"]
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert not (tmp_path / "MARK").exists()
    assert "was.read" not in run.stderr and "runs code" not in run.stderr
