import os
import subprocess
import sys

import pandas as pd
import pytest
from flying_day import fields_of, worst_rms_db

import uavlab

QUICKLY = "--no-self-calibration", "--step-deg", 30
"""For the tests of a command that do not depend on the quality of its transform."""


def replace(name, old, new):
    def edit(folder):
        text = (folder / name).read_text()
        assert old in text
        (folder / name).write_text(text.replace(old, new))

    return edit


def truncate(name, size):
    return lambda folder: (folder / name).write_bytes((folder / name).read_bytes()[:size])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("damage", "file", "cause"),
    [
        (lambda folder: (folder / "campaign.toml").unlink(), "campaign.toml", "does not exist"),
        (lambda folder: (folder / "raster_x.sigmf-data").unlink(), "raster_x.sigmf-data", "does not exist"),
        (lambda folder: (folder / "layout.csv").unlink(), "layout.csv", "does not exist"),
        (truncate("raster_y.pose.csv", 0), "raster_y.pose.csv", "is empty"),
        (truncate("raster_y.sigmf-data", 0), "raster_y.sigmf-data", "is empty"),
        (truncate("raster_y.sigmf-meta", 50), "raster_y.sigmf-meta", "not usable SigMF"),
        (truncate("ref_y.ffe", 100_000), "ref_y.ffe", "cut off"),
        (replace("raster_x.pose.csv", "yaw_deg", "course"), "raster_x.pose.csv", "missing column yaw_deg"),
        (replace("raster_x.sigmf-meta", "2025-", "2024-"), "raster_x.sigmf-meta", "clocks do not overlap"),
        (
            replace("campaign.toml", '"e03",', ""),
            "raster_y.sigmf-meta",
            "has 5 channels, but the campaign file lists 4",
        ),
        (replace("campaign.toml", "latitude_deg = 52", "latitude_deg = -52"), "raster_y.pose.csv", "km from"),
        (replace("campaign.toml", "height_m = 0.857", "height_m = 20"), "raster_y.pose.csv", "inside the enclosure"),
        (replace("campaign.toml", "height_m = 65.0", "height_m = 110"), "raster_y.pose.csv", "below the ground"),
        (replace("campaign.toml", "radius_m = 2.178", "radius_m = 21780"), "campaign.toml", "GB of memory"),
    ],
)
def test_bad_input_gets_one_error_and_leaves_the_output_whole(run, editable, tmp_path, damage, file, cause):
    damage(editable)
    (tmp_path / "out.nc").write_text("precious")
    status, output, _ = run("transform", editable, "--out", tmp_path / "out.nc")
    assert status.startswith("error: ")
    assert file in status
    assert cause in status
    assert "\n" not in status
    assert not output
    assert (tmp_path / "out.nc").read_text() == "precious"


@pytest.mark.slow
def test_a_solve_states_its_memory_and_refuses_what_does_not_fit(run, small, tmp_path, monkeypatch):
    assert "GB of memory" in run("transform", small, *QUICKLY, "--out", tmp_path / "a.nc")[2]
    monkeypatch.setenv("UAVLAB_MEMORY_GB", "0.05")
    status = run("transform", small, "--out", tmp_path / "b.nc", "--points-per-wavelength", 10)[0]
    assert "unknowns needs about" in status
    assert "0.05 GB are available" in status


@pytest.mark.slow
def test_one_raster_warns_about_the_cross_polar_pattern(run, small, tmp_path):
    for flights, warned in [("raster_y", True), ("raster_y,raster_x", False)]:
        status, _, messages = run("transform", small, "--flights", flights, *QUICKLY, "--out", tmp_path / "r.csv")
        assert status == 0
        assert ("cross-polar pattern cannot be trusted" in messages) == warned


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The directivity of port beam is uncertain")
def test_from_a_campaign_to_coefficients_and_a_beam(run, small, tmp_path):
    result = tmp_path / "new" / "r.nc"
    assert "small (simulated) at 175 MHz" in run("transform", small, *QUICKLY, "--out", result)[1]
    assert "directivity_dbi" in run("summary", result)[1]
    assert run("calibrate", result, "--theta", 10, "--out", tmp_path / "c.csv")[0] == 0
    table = pd.read_csv(tmp_path / "c.csv")
    want = uavlab.calibration(uavlab.load(result), 10).values
    assert (table["calibration_re"] + 1j * table["calibration_im"]).to_numpy() == pytest.approx(want)
    assert run("beam", result, "--theta", 10, "--phi", 90, "--out", tmp_path / "b.nc")[0] == 0
    assert uavlab.beam_metrics(uavlab.load(tmp_path / "b.nc"))["peak_theta_deg"].item() == pytest.approx(10, abs=3)
    assert "this is the input" in run("beam", result, "--out", result)[0]
    assert "must end in .nc or .csv" in run("transform", small, "--out", tmp_path / "r.xlsx")[0]


@pytest.mark.slow
def test_crosscheck_writes_a_row_for_each_sample(run, small, tmp_path):
    status, output, messages = run(
        "crosscheck", small, "--fit", "raster_x,raster_y", "--on", "raster_y", "--out", tmp_path / "p.csv"
    )
    assert status == 0
    assert "a residual and not a test" in messages
    assert float(output.split(": ")[1].split(" dB")[0]) < -22
    table = pd.read_csv(tmp_path / "p.csv")
    assert list(table) == [f"e0{n}_{part}" for n in (1, 2, 3) for part in ("re", "im")]
    assert len(table) == uavlab.read_samples(small, "raster_y").sizes["sample"]


@pytest.mark.slow
def test_review_offsets_and_patterns(run, cuts, tmp_path):
    status, output, _ = run("review", cuts, "--out", tmp_path / "r.csv", "--report", tmp_path / "r.html")
    assert status == 0
    assert "c2e03 at 320 MHz: low_gain" in output
    assert (tmp_path / "r.csv").read_text().startswith("port,frequency_hz,rms_db,relative_gain_db,fault,")
    assert "cuts (simulated)" in (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "relative to the reference c0e01" in run("offsets", cuts, "--out", tmp_path / "o.csv")[1]
    assert (tmp_path / "o.csv").read_text().startswith("cluster,dx_m,dy_m,dz_m,sigma_x_m,sigma_y_m,sigma_z_m,")
    assert run("patterns", cuts, "--out", tmp_path / "p.csv")[0] == 0
    assert pd.read_csv(tmp_path / "p.csv")["port"].nunique() == 15


@pytest.mark.slow
def test_plan_writes_routes_missions_and_setpoints(run, small, tmp_path):
    scan = ["plan", small, "--height", 5, "--size", 12]
    status, output, _ = run(*scan, "--out", tmp_path / "p.csv", "--setpoints", tmp_path / "s.csv")
    assert status == 0
    assert "Simulated dry run: mean error" in output
    assert list(pd.read_csv(tmp_path / "p.csv")) == ["x_m", "y_m", "z_m"]
    assert list(pd.read_csv(tmp_path / "s.csv"))[::10] == ["time_s", "yaw_deg"]
    assert run(*scan, "--method", "spiral", "--no-dry-run", "--out", tmp_path / "m.plan")[0] == 0
    before = (tmp_path / "m.plan").read_text()
    assert "of the enclosure" in run("plan", small, "--height", 1.2, "--size", 12, "--out", tmp_path / "m.plan")[0]
    assert (tmp_path / "m.plan").read_text() == before


@pytest.mark.slow
def test_the_demo_and_the_catalog(run, tmp_path):
    assert "array16" in run("catalog")[1]
    assert run("demo", "--out", tmp_path)[0] == 0
    result = uavlab.load(tmp_path / "patterns.nc")
    assert result.sizes["port"] == 16
    truth = uavlab.load(uavlab.load_campaign("array16").path.with_name("truth.csv"))
    truth = truth.isel(direction=truth["theta_deg"] <= 22)
    found = uavlab.far_field(result, truth["theta_deg"], truth["phi_deg"])
    assert worst_rms_db(fields_of(found), fields_of(truth)) < -39.5
    assert (tmp_path / "overview.png").read_bytes().startswith(b"\x89PNG")


def python(code, **environment):
    return subprocess.run([sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True)


@pytest.mark.slow
@pytest.mark.parametrize("before", ["", "import xarray"])
def test_a_program_may_call_the_command_between_its_own_work_and_never_imports_panel(small, tmp_path, before):
    code = f"""
import sys, uavlab.cli
{before}
sys.argv = ["uavlab", "transform", {str(small)!r}, *{list(map(str, QUICKLY))}, "--out", {str(tmp_path / "r.nc")!r}]
try:
    uavlab.cli.main()
except SystemExit as stop:
    assert not stop.code
import dask.distributed
result = uavlab.transform({str(small)!r}, step_deg=30, self_calibration=False)
assert result.equals(uavlab.load({str(tmp_path / "r.nc")!r}))
from uavlab import *
assert "panel" not in sys.modules
"""
    done = python(code)
    assert not done.returncode, done.stderr


@pytest.mark.slow
def test_threads_transform_together_under_the_workqueue_layer(small):
    code = f"""
import uavlab
from concurrent.futures import ThreadPoolExecutor
results = list(ThreadPoolExecutor(3).map(uavlab.transform, [{str(small)!r}] * 3))
print([float(abs(each.e_phi - results[0].e_phi).max()) < 1e-9 for each in results])
print([each.attrs["warnings"].count("scan's edge") for each in results])
"""
    assert python(code, NUMBA_THREADING_LAYER="workqueue").stdout.splitlines() == ["[True, True, True]", "[1, 1, 1]"]


@pytest.mark.slow
def test_a_method_and_the_diagnostics_from_the_command_line(run, tmp_path):
    result, other = tmp_path / "r.nc", tmp_path / "other.nc"
    solver = "--solver", "gmres", "--no-love", "--gain"
    status, output, _ = run("transform", "panel-tethered", "--flights", "first", *solver, *QUICKLY, "--out", result)
    assert not status
    assert "Method inverse-source" in output
    assert "convergence_db" in uavlab.load(result)

    def last_number(*command):
        return float(run(*command)[1].split()[-1])

    assert not run("mask", result, "--centre", 0, 0.05, 2, "--radius", 0.1, "--out", other)[0]
    assert last_number("compare", result, other) == pytest.approx(-18, abs=2)
    assert not run("love", result, "--out", other)[0]
    assert last_number("compare", result, other) < -61
    plane = "--centre", 0, 1, 2, "--normal", 0, 1, 0, "--size", 1, "--points", 3
    assert not run("field", result, *plane, "--out", tmp_path / "f.csv")[0]
    assert pd.read_csv(tmp_path / "f.csv")["y_m"].tolist() == [1] * 9
    flights = "--first", "first", "--second", "second", "--trigger-m", 0.05
    assert last_number("repeatability", "panel-tethered", *flights, "--basis", "volume", "--no-self-calibration") < -36


@pytest.mark.slow
def test_from_a_folder_to_a_checked_campaign(run, editable, tmp_path):
    status, output, _ = run("check", editable, "--plot", tmp_path / "clock.png", "--out", tmp_path / "check.csv")
    assert not status
    assert "Nothing suspect" in output
    assert (tmp_path / "clock.png").read_bytes().startswith(b"\x89PNG")
    assert pd.read_csv(tmp_path / "check.csv")["clock_offset_s"].abs().max() < 0.01
    assert not run("convert", editable / "ref_x.ffe", "--out", tmp_path / "ref.cut")[0]
    assert "GRASP cuts" in run("inspect", tmp_path / "ref.cut")[1]
    assert "not overwritten" in run("init", editable)[0]
    (editable / "campaign.toml").unlink()
    assert "antenna.enclosure" in run("init", editable)[1]
