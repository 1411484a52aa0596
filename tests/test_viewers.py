import asyncio
from pathlib import Path

import nbformat
import numpy as np
import pytest
import uavlab_notebooks
from nbclient import NotebookClient

import uavlab
from uavlab_widgets import CampaignPicker, PhaseViewer, TransformViewer
from uavlab_widgets.launch import copy_notebooks

pytestmark = pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning")
NOTEBOOKS = sorted(Path(uavlab_notebooks.__file__).parent.glob("*.ipynb"))


def test_the_phase_viewer_plots_the_chosen_port_and_flight(small):
    viewer = PhaseViewer(small, uavlab.read_samples(small))
    viewer.param.update(flight="raster_x", port="ref_x")
    coherent = uavlab.reconstruct_phase(small)
    want = np.angle(coherent["value"].sel(port="ref_x").values[coherent["flight"].values == "raster_x"], deg=True)
    assert viewer._panes[1].object.renderers[0].data_source.data["after"] == pytest.approx(want, nan_ok=True)


def test_the_transform_viewer_shows_every_tab_of_a_stored_result():
    viewer = TransformViewer(result=uavlab.load(Path(__file__).parent / "data/result-format-1.nc"))
    titles = []
    for tab in viewer._tabs.options:
        viewer._tabs.value = tab
        titles.append(viewer._plots[0].object.title.text.split()[0])
    assert titles == ["Cut", "Co-polar", "Electric", "Electric", "Choice"]


def test_an_error_appears_in_the_page_with_names_escaped(editable):
    path = editable / "campaign.toml"
    path.write_text(path.read_text().replace("raster_x.pose.csv", "<b>gone.csv"))
    viewer = TransformViewer(editable)
    asyncio.run(viewer.run())
    assert "&lt;b&gt;gone.csv: the file does not exist" in viewer._problem.object
    assert not viewer.busy


def test_work_can_be_cancelled(small):
    viewer = TransformViewer(small)

    async def start_and_cancel():
        running = asyncio.ensure_future(viewer.run())
        await asyncio.sleep(0)
        viewer.cancel()
        await running

    asyncio.run(start_and_cancel())
    assert viewer._status.object == "Cancelled"
    assert not viewer._results.visible


def test_the_picker_prefers_a_typed_path():
    picker = CampaignPicker()
    assert picker.value == "array16"
    picker._path.value = " mine/campaign.toml "
    assert picker.value == "mine/campaign.toml"


def test_edited_notebooks_are_never_overwritten(tmp_path):
    (tmp_path / NOTEBOOKS[0].name).write_text("mine")
    copy_notebooks(tmp_path)
    assert (tmp_path / NOTEBOOKS[0].name).read_text() == "mine"
    assert (tmp_path / NOTEBOOKS[1].name).read_bytes() == NOTEBOOKS[1].read_bytes()


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_clean_and_runs(path, tmp_path):
    notebook = nbformat.read(path, 4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("imulated" in data.get("text/html", "") for data in shown)
