import contextlib
import json
import os
import re
import shutil
import subprocess
import sys
import textwrap
import tomllib
from pathlib import Path

import holoviews as hv
import nbformat
import pandas as pd
import panel as pn
import psutil
import pytest
import tomli_w
import uavlab_notebooks
from jupyter_client import AsyncKernelManager
from jupyter_core.utils import run_sync
from measured_mirror import PLANES, mirrored
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell, new_notebook

import uavlab
from uavlab_widgets import CampaignPicker
from uavlab_widgets.jupyter import copy_notebooks
from uavlab_widgets.notebook_display import as_panel

LESSONS = Path(uavlab_notebooks.__file__).parent
MEASURED = LESSONS / "measured_data.ipynb"
"""It downloads its data, so only its own test may run it."""
NOTEBOOKS = sorted(set(LESSONS.glob("*.ipynb")) - {MEASURED})
PLOT = "application/vnd.holoviews_exec.v0+json"
pytestmark = pytest.mark.slow

CLAIMS = {
    "phase_reconstruction": """
        assert coherent["chain_phase_deg"].sel(reference="ref_y") == approx(70, abs=0.1)
        turned_deg = np.angle(change["value"].sel(port=port).where(change["flight"] == flight), deg=True)
        assert np.nanmax(turned_deg) - np.nanmin(turned_deg) == approx(40, abs=4)
    """,
    "element_review": """
        assert (gain_db - gain_db.median()).min() == approx(-18, abs=0.5)
        assert discrepancy_db.to_series().nlargest(2).index.tolist() == ["c0e14", "c1e06"]
        assert findings.groupby("port").size().tolist() == [5] * 5
    """,
    "cluster_offsets": """
        found_m = offsets[["dx_m", "dy_m", "dz_m"]].to_dataframe()[["dx_m", "dy_m", "dz_m"]].values
        assert found_m[1] == approx([0.02, 0, -0.62], abs=0.003)
        assert abs(found_m[[0, 2]]).max() < 0.01
        assert 1.5 < np.linalg.norm([drone[name].item() for name in columns[:3]]) < 2
    """,
    "near_to_far_field": """
        assert result.attrs["validity_angle_deg"] == approx(29, abs=0.5)
        assert metrics.loc[["beamwidth_e_deg", "beamwidth_h_deg", "sidelobe_db"], "beam"].tolist() == approx(
            [12, 14, -11], abs=0.6
        )
        cuts = [uavlab.pattern_cut(each, 45, range(-29, 30)) for each in (beam, alone)]
        with_both, with_one = (float(abs(cut["cross"]).max() / abs(cut["co"]).max()) for cut in cuts)
        assert with_both < 10 ** (-40 / 20)
        assert with_one == approx(10 ** (-34 / 20), rel=0.2)
    """,
    "flying_day": """
        assert uavlab.corrections(result)["clock_offset_s"].values == approx(0.25, abs=0.003)
        assert {"clock_offset", "heading_bias", "position_jump"} <= set(uavlab.findings(result)["code"])
        assert -46 < compared["rms_error_db"].min() < compared["rms_error_db"].max() < -36.5
        assert 0.9 < compared["within_two_sigma"].mean() < 0.99
        budget_db = uavlab.error_budget(result).median()
        assert set(budget_db.nlargest(2).index) == {"tracking", "reference"}
        assert budget_db.max() == approx(-45, abs=2)
        assert budget_db["signal"] < budget_db.max() - 9
    """,
    "wideband": """
        assert uavlab.corrections(result)["clock_offset_s"].values == approx(0.2, abs=0.01)
        assert abs(factors["delay_ns"]).max() == approx(12.6, abs=0.5)
        assert len(files) == 5 * bool(find_spec("pyuvdata"))
    """,
    "path_design": """
        assert raster.attrs["length_m"] == approx(4560, abs=1)
        assert plan.sizes["waypoint"] == approx(360, abs=10)
        assert plan.attrs["length_m"] == approx(456, rel=0.1)
        assert calm_run.attrs["error_db"] < 0.06
        assert dry_run.attrs["error_db"] == approx(1.1, abs=0.25)
        assert [each.attrs["duration_s"] / 60 for each in sorties] == approx([14], abs=1)
    """,
    "choosing_a_method": """
        assert [each.attrs["method"] for each in results] == ["inverse-source"]
        stray_db = [uavlab.compare_patterns(*pair)["peak_stray_signal_db"].item() for pair in fits.values()]
        assert stray_db[0] == min(stray_db)
        pulses, *others = (result["condition_number"].item() for result, _ in fits.values())
        assert pulses > 1e8 * max(others)
    """,
    "your_own_campaign": """
        assert checked["clock_offset_s"].values == approx(-18, abs=0.02)
        assert checked["decision"].values.tolist() == ["keep", "keep"]
        assert uavlab.compare_patterns(result, known["simulated"])["rms_error_db"].max() < -35
        assert "simulated, co" in Path("pattern.svg").read_text()
    """,
}
"""The figures that each lesson's text states, as code to run after its last cell."""


def test_edited_notebooks_are_never_overwritten(tmp_path):
    (tmp_path / NOTEBOOKS[0].name).write_text("mine")
    copy_notebooks(tmp_path)
    assert (tmp_path / NOTEBOOKS[0].name).read_text() == "mine"
    assert (tmp_path / NOTEBOOKS[1].name).read_bytes() == NOTEBOOKS[1].read_bytes()


@pytest.mark.parametrize("path", [*NOTEBOOKS, MEASURED], ids=lambda path: path.stem)
def test_a_notebook_is_stored_clean(path):
    assert not any(cell.get("outputs") for cell in nbformat.read(path, 4).cells)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_a_lesson(path):
    cells = nbformat.read(path, 4).cells
    text = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    assert "**simulated**" in cells[0].source
    # The choice is text in a cell, and not a widget's state, so Run All keeps it.
    assert re.fullmatch(r'(CAMPAIGN|FOLDER) = "[^"]*"  # .*', cells[1].source)
    steps = re.split(r"^## ", text, flags=re.MULTILINE)[1:-1]
    assert len(steps) >= 5
    assert all("**What to see.**" in step for step in steps)
    assert "**Change it.**" in text
    assert "Viewer(" in cells[-1].source


@pytest.fixture(scope="module")
def kernel():
    """One for all lessons, since to import the plots and load the compiled loops takes as long as a small lesson."""
    manager = AsyncKernelManager()
    yield manager
    if manager.has_kernel:
        run_sync(manager.shutdown_kernel)(now=True)


def run_lesson(kernel, cells, folder, check):
    """Run `cells` in `folder` with no names defined, and then the code `check`. Give the plots shown, as JSON."""
    # Bokeh makes so many objects that the collector's usual pace is costly.
    start = new_code_cell(f"import gc, os\ngc.set_threshold(200_000)\nos.chdir({str(folder)!r})\n%reset -f")
    end = new_code_cell(f"from pytest import approx\n{textwrap.dedent(check)}")
    client = NotebookClient(new_notebook(cells=[start, *cells, end]), km=kernel, timeout=600)
    try:
        client.execute()
    finally:
        client.kc.stop_channels()
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    assert not [output.text for output in outputs if output.get("name") == "stderr"]
    return [json.dumps(output.data) for output in outputs if PLOT in output.get("data", {})]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_lesson_shows_what_it_says(path, kernel, tmp_path):
    cells = nbformat.read(path, 4).cells
    plots = run_lesson(kernel, cells, tmp_path, CLAIMS[path.stem])
    assert PLOT in cells[-1].outputs[-1].data
    assert len(plots) >= 3
    assert "imulated" in plots[-1]
    assert not any("cdn.holoviz.org" in plot for plot in plots)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_lesson_runs_on_a_users_campaign(path, kernel, small, cuts, tmp_path):
    source = cuts if path.stem in ("element_review", "cluster_offsets") else small
    if path.stem == "wideband":
        array = {"elements": 2, "diameter_m": 3, "polarisations": ["x", "y"]}
        scan = {"size_m": 8, "height_m": 4, "line_spacing_m": 1.2, "rf_rate_hz": 4}
        recipe = {"frequency_hz": [100e6, 120e6], "comb": True, "array": array, "scan": scan}
        source = uavlab.simulate(tmp_path / "comb", recipe | {"reference": {"polarisations": []}}).parent
    folder = shutil.copytree(source, tmp_path / "my flights", ignore=shutil.ignore_patterns("truth.csv"))
    stated = tomllib.loads((folder / "campaign.toml").read_text())
    del stated["origin"], stated["description"]
    (folder / "campaign.toml").write_text(tomli_w.dumps(stated))
    before = {each: each.stat().st_mtime_ns for each in folder.rglob("*")}

    # Those comparisons of choosing_a_method are on the catalog, whatever the campaign.
    cells = [cell for cell in nbformat.read(path, 4).cells if not re.search(r"^compare\(", cell.source, re.MULTILINE)]
    cells[1].source = re.sub(r'"[^"]*"', '"my flights"', cells[1].source)
    del cells[-1]  # test_viewers.py has the apps on these campaigns
    for cell in cells:
        cell.source += "\npass"  # each plot is made, but not sent to the page
    check = """
        assert campaign.path.parent.name == "my flights"
        assert not campaign.is_simulated
    """
    run_lesson(kernel, cells, tmp_path, check)
    assert before == {each: each.stat().st_mtime_ns for each in folder.rglob("*")}


def test_the_lesson_on_measured_data_shows_what_it_says(shared, kernel, tmp_path):
    planes = {number: pd.read_csv(shared / f"campaigns/lens-horn/plane{number}.csv") for number in PLANES}
    check = """
        figures = result.uavlab.figures().loc["horn"]
        assert figures["directivity_dbi"] == approx(22, abs=0.5)
        assert figures[["beamwidth_e_deg", "beamwidth_h_deg"]].tolist() == approx([13, 11], abs=0.5)
        assert figures[["edge_level_db", "residual_db"]].tolist() == approx([-26, -39], abs=1)
        assert errors_db[["plane05", "plane19"]].tolist() == approx([-33, -27], abs=1)
        assert abs(np.angle(checks["plane19"]["scale"].item(), deg=True)) < 10  # 15.79 mm a plane would leave 180
        assert 0.4 < uavlab.count_flags(flown).sel(reason="low_signal").item() / flown.sizes["sample"] < 0.5
        assert pattern["theta_deg"].values.ravel()[np.nanargmax(pattern["level_db"])] < 10
    """
    cells = nbformat.read(MEASURED, 4).cells
    with mirrored(
        tmp_path, planes, (shared / "cases/echo-tile/06_01_16_combined_cuts.txt").read_bytes()
    ) as environment:
        cells.insert(
            0,
            new_code_cell(
                f"import os\nimport numpy as np\nbefore = dict(os.environ)\nos.environ.update({environment!r})"
            ),
        )
        cells.append(new_code_cell("os.environ.clear()\nos.environ.update(before)"))
        plots = run_lesson(kernel, cells, tmp_path, check)
    assert len(plots) >= 5
    assert not any("(simulated)" in plot for plot in plots)


def test_five_lines_lead_from_a_folder_to_a_saved_figure():
    cells = nbformat.read(LESSONS / "your_own_campaign.ipynb", 4).cells
    (lines,) = [cell.source.splitlines() for cell in cells if "save_figure(" in cell.source]
    assert len(lines) <= 5
    assert "uavlab.transform(folder" in lines[0]


def test_a_layout_is_shown_as_plots_that_wrap():
    first, second = hv.Curve([1, 2]), hv.Curve([2, 1])
    shown = as_panel(first + second)
    assert isinstance(shown, pn.FlexBox)
    assert [pane.object for pane in shown.select(pn.pane.HoloViews)] == [first, second]
    titled = (first + second).opts(title="Both", backend="bokeh")
    assert [pane.object for pane in as_panel(titled).select(pn.pane.HoloViews)] == [titled]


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
