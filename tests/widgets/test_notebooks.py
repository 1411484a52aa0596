from pathlib import Path

import nbformat
import pytest
import uavlab_notebooks
from nbclient import NotebookClient

from uavlab_widgets.jupyter import copy_notebooks

NOTEBOOKS = sorted(Path(uavlab_notebooks.__file__).parent.glob("*.ipynb"))
pytestmark = pytest.mark.slow


def test_edited_notebooks_are_never_overwritten(tmp_path):
    (tmp_path / NOTEBOOKS[0].name).write_text("mine")
    copy_notebooks(tmp_path)
    assert (tmp_path / NOTEBOOKS[0].name).read_text() == "mine"
    assert (tmp_path / NOTEBOOKS[1].name).read_bytes() == NOTEBOOKS[1].read_bytes()


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_clean(path):
    assert not any(cell.get("outputs") for cell in nbformat.read(path, 4).cells)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs(path, tmp_path):
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("imulated" in data.get("text/html", "") for data in shown)
