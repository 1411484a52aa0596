"""Batches on dask clusters that the tests start on this machine."""

import json
import logging
import os
import shutil
import signal
import subprocess
import sys
import time
from unittest import mock

import numpy as np
import psutil
import pytest
from conftest import SMALL
from distributed import LocalCluster
from flying_day import fields_of, worst_rms_db

import uavlab
from uavlab import memory
from uavlab.samples import poses

pytestmark = [pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning"), pytest.mark.slow]
LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
LOCAL |= {"threads_per_worker": 1, "memory_limit": None}


@pytest.fixture
def stations(tmp_path):
    """Three tiny stations, of which the second is flown at two frequencies, and the third is a copy of the first."""
    recipe = {
        "array": {"elements": 1, "diameter_m": 1},
        "reference": {"polarisations": []},
        "scan": {"size_m": 6, "height_m": 3, "line_spacing_m": 1, "rf_rate_hz": 4, "speed_m_s": 1},
    }
    one = uavlab.simulate(tmp_path / "one", recipe)
    one.write_text(one.read_text().replace('name = "one"\n', ""))
    two = uavlab.simulate(tmp_path / "two", recipe | {"frequency_hz": [120e6, 175e6]})
    return [one.parent, two.parent, shutil.copytree(one.parent, tmp_path / "three")]


def assert_equal_to_serial(parts, stations, **options):
    for part in parts.itertuples():
        serial = uavlab.transform(stations[0].parent / part.campaign, flights=part.flights, step_deg=15, **options)
        assert uavlab.load(part.file)["e_phi"].values == pytest.approx(serial["e_phi"].values, rel=1e-6, abs=1e-9)


def test_a_killed_worker_loses_nothing(stations, tmp_path):
    killed, environment = [], dict(os.environ)

    def kill_the_worker(stage, fraction):
        if stage == "Transforming" and fraction == 0.25:
            killed.extend(each for each in psutil.Process().children() if "spawn_main" in " ".join(each.cmdline()))
            for worker in killed:
                worker.kill()

    parts = uavlab.batch(stations, tmp_path / "out", workers=1, step_deg=15, progress=kill_the_worker)
    assert len(killed) == 1
    assert parts["status"].tolist() == ["done"] * 4
    assert [path.name for path in parts["file"]] == [
        "one_175MHz.nc",
        "two_120MHz.nc",
        "two_175MHz.nc",
        "three_175MHz.nc",
    ]
    merged = uavlab.load(parts["merged"][1])
    assert parts["merged"].isna().tolist() == [True, False, False, True]
    assert merged["e_phi"].dims == ("frequency_hz", "port", "theta_deg", "phi_deg")
    assert dict(os.environ) == environment
    assert_equal_to_serial(parts[:3], stations)  # the fourth is a copy of the first
    assert uavlab.load(parts["file"][3])["e_phi"].values == pytest.approx(uavlab.load(parts["file"][0])["e_phi"].values)


def test_an_interrupted_run_resumes_on_a_named_scheduler(stations, tmp_path):
    out, options = tmp_path / "out", {"each_flight": True, "step_deg": 15, "self_calibration": False}
    command = [sys.executable, "-m", "uavlab", "batch", *stations, "--out", out, "--each-flight", "--step-deg", "15"]
    command.append("--no-self-calibration")  # the test above has it on
    with subprocess.Popen(command, start_new_session=True, stderr=subprocess.DEVNULL) as process:
        while not list(out.glob("[!.]*.nc")) and process.poll() is None:
            time.sleep(0.02)
        os.killpg(process.pid, signal.SIGKILL)
    finished = {path: path.stat().st_mtime_ns for path in out.glob("[!.]*.nc")}
    assert 0 < len(finished) < 8

    with LocalCluster(n_workers=1, **LOCAL) as cluster:
        options["scheduler"] = cluster.scheduler_address
        parts = uavlab.batch(stations, out, **options)
        assert parts["status"].tolist() == ["kept" if path in finished else "done" for path in parts["file"]]
        assert finished == {path: path.stat().st_mtime_ns for path in finished}
        assert_equal_to_serial(parts, stations, self_calibration=False)

        # A changed input makes its part anew, and a broken one fails alone.
        with (stations[0] / "raster_x.pose.csv").open("a") as log:
            log.write("# a note\n")
        (stations[2] / "raster_y.sigmf-data").unlink()
        parts = uavlab.batch(stations, out, **options)
        assert parts["status"].tolist() == ["kept", "done", *["kept"] * 4, "failed", "kept"]
        assert "raster_y.sigmf-data: the file does not exist" in parts["error"][6]
        assert uavlab.batch(stations[0], out, **options | {"step_deg": 30})["status"].tolist() == ["done"] * 2


@pytest.fixture
def two_tones(tmp_path):
    """One pair of flights recorded at 120 and 175 MHz, and the true patterns at 120 MHz."""
    recipe = SMALL | {"array": SMALL["array"] | {"design_hz": 150e6}, "reference": {"polarisations": []}}
    low, high = (uavlab.simulate(tmp_path / f"{f:.0f}", recipe | {"frequency_hz": f * 1e6}) for f in (120, 175))
    text = high.read_text()
    for flight in uavlab.load_campaign(low).flights:
        assert flight.pose.read_bytes() == (high.parent / flight.pose.name).read_bytes()
        own = {"name": f"low_{flight.name}", "pose": flight.pose.name, "rf": str(flight.rf), "frequency_hz": 120e6}
        own["channels"] = ["e01", "e02", "e03"]
        text += "\n[[flight]]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in own.items())
    high.write_text(text)
    return high, uavlab.load(low.parent / "truth.csv")


def test_frequencies_share_their_logs_and_pose_errors_and_are_merged(two_tones, tmp_path, monkeypatch, caplog):
    (campaign, truth), stages = two_tones, []
    truth = truth.isel(direction=truth["theta_deg"].values <= 25)
    options = {"directions": (angles := np.column_stack([truth["theta_deg"], truth["phi_deg"]]))}
    monkeypatch.setattr(poses, "read_log", read_log := mock.Mock(wraps=poses.read_log))
    monkeypatch.setattr(memory, "_LONG_S", 0.0)
    caplog.set_level(logging.INFO, "uavlab")
    with LocalCluster(n_workers=1, processes=False, protocol="tcp://", **LOCAL) as cluster:
        options |= {"scheduler": cluster.scheduler_address, "progress": lambda stage, _: stages.append(stage)}
        parts = uavlab.batch(campaign, tmp_path / "out", **options)
        assert read_log.call_count == 2 + 2  # for the forecast, and for both frequencies
        assert "The batch of 2 part(s), 1 at a time, will take about" in caplog.text
        assert any("120 MHz: Self-calibrating" in stage for stage in stages)

        low, high, merged = map(uavlab.load, [*parts["file"], parts["merged"][0]])
        assert merged["frequency_hz"].values.tolist() == [120e6, 175e6]
        assert np.array_equal(merged["e_phi"].values, [low["e_phi"].values, high["e_phi"].values])
        assert low["position_correction_m"].values == pytest.approx(high["position_correction_m"].values, abs=0.005)
        logged = uavlab.transform(campaign, flights=parts["flights"][0], directions=angles, self_calibration=False)
        shared_db, logged_db = (worst_rms_db(fields_of(each), fields_of(truth)) for each in (low, logged))
        assert shared_db < min(-32, logged_db - 4)

        # A part that fails takes the merged file with it, which would be out of date.
        (tmp_path / "175" / "raster_x.sigmf-data").write_bytes(b"")
        again = uavlab.batch(campaign, tmp_path / "out", **options)
        assert again["status"].tolist() == ["kept", "failed"]
        assert not parts["merged"][0].exists()


def test_a_bad_batch_is_refused_before_it_starts(small, editable, tmp_path):
    with pytest.raises(uavlab.UavlabError, match="would replace that of"):
        uavlab.batch([small, editable], tmp_path / "out")
    with pytest.raises(uavlab.UavlabError, match="unknown key bassis"):
        uavlab.batch(small, tmp_path / "out", bassis="rwg")
