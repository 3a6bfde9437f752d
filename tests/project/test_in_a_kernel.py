import nbformat
import pytest
from nbclient import NotebookClient

from saekit.reports.exporters import HTMLExporter

LONG_RUN = """\
import time
from saekit.core.runtime import progress_bar

with progress_bar(2, "Sim" + "ulating") as bar:
    time.sleep(1.6)
    bar.update()
"""


@pytest.fixture(scope="module")
def notebook():
    cells = [LONG_RUN, "import saekit as sae; sae.load('absent')"]
    book = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code) for code in cells])
    return NotebookClient(book, allow_errors=True).execute()


def test_progress_shows_in_a_notebook_but_not_in_its_export(notebook):
    outputs = notebook.cells[0].outputs
    assert {output.name for output in outputs} == {"stdout"}
    assert "Simulating:  50%" in "".join(output.text for output in outputs)
    assert "Simulating" not in HTMLExporter().from_notebook_node(notebook)[0]


def test_an_input_error_is_one_line(notebook):
    (line,) = notebook.cells[1].outputs[0].traceback
    assert line.startswith("SaekitError: There is no file")
