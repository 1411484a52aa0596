import contextlib
import os
import subprocess
import sys
from pathlib import Path

import nbformat
import psutil
import pytest
import uavlab_notebooks
from nbclient import NotebookClient

from uavlab_widgets import CampaignPicker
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


def test_a_picker_that_is_made_again_keeps_its_choice_and_its_path(monkeypatch):
    monkeypatch.setattr(CampaignPicker, "_latest", {})
    name, path = CampaignPicker("array16", job="phase").children[0].children
    name.value, path.value = "array8-day", "flights/june"
    again = CampaignPicker("array16", job="phase")
    assert again.value == "flights/june"
    again.children[0].children[1].value = ""
    assert CampaignPicker("array16", job="phase").value == "array8-day"
    assert CampaignPicker("pair750", job="plan").value == "pair750"


@pytest.mark.skipif(os.name == "nt", reason="Windows has no SIGTERM")
def test_sigterm_stops_jupyter_too(tmp_path):
    command = [sys.executable, "-m", "uavlab", "lab", "--folder", tmp_path, "--no-browser", "--port=0"]
    environment = os.environ | {name: str(tmp_path) for name in ("JUPYTER_CONFIG_DIR", "JUPYTER_RUNTIME_DIR")}
    with psutil.Popen(command, env=environment, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as lab:
        assert any("is running at" in line for line in lab.stderr)
        started = lab.children(recursive=True)
        lab.terminate()
        try:
            assert started
            assert lab.wait(60) == 0
            assert not any(each.is_running() for each in started)
        finally:
            for each in [*started, lab]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    each.kill()
