"""A new method or file format is one file and one line in a registry."""

import closed_form as exact
import numpy as np
import pandas as pd
import pytest
import toy_log
import toy_method

import uavlab
from uavlab.formats.logs import reading
from uavlab.methods.registry import METHODS

pytestmark = pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning")


def test_a_toy_method_and_a_toy_log_are_reached_from_the_command_line(tmp_path, monkeypatch, run):
    monkeypatch.setitem(METHODS, "one-dipole", toy_method.METHOD)
    monkeypatch.setattr(reading, "LOG_FORMATS", [toy_log.FORMAT, *reading.LOG_FORMATS])

    antenna, times = exact.Antenna(([0, 0, 0.4], [1, 0.5j, 0.2])), np.arange(200.0)
    points = np.column_stack([3 * np.cos(times / 10), 3 * np.sin(times / 10), 1 + times / 100])
    np.savetxt(tmp_path / "flight.toy", np.column_stack([times, points]), header="TOY LOG", comments="")
    signal = antenna.received(points, np.tile([0.0, 1, 0], (200, 1)))
    pd.DataFrame({"time_s": times, "a_re": signal.real, "a_im": signal.imag}).to_csv(tmp_path / "rf.csv", index=False)
    exact.write_campaign(
        tmp_path,
        antenna={"ground": "none", "enclosure": {"shape": "box", "centre_m": [0, 0, 0.4], "size_m": [0.4, 0.4, 0.4]}},
        probe=[{"name": "p", "kind": "hertzian", "axis": [1, 0, 0]}],
        flight=[{"name": "f", "pose": "flight.toy", "rf": "rf.csv", "heading_deg": 0, "channels": ["a"]}],
    )

    assert "toy log" in run("inspect", tmp_path / "flight.toy")[1]
    command = "transform", tmp_path, "--method", "one-dipole", "--step-deg", 30, "--out", tmp_path / "r.nc"
    assert not run(*command, "--no-self-calibration")[0]
    assert exact.pattern_error_db(uavlab.load(tmp_path / "r.nc").isel(port=0), antenna) < -115
    assert "basis belongs to the method inverse-source and phaseless" in run(*command, "--basis", "rwg")[0]
