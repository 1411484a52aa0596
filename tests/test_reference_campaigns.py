"""Default settings on campaigns that were made without uavlab, scored by their own script."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import uavlab

pytestmark = pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning")


def score(shared, name, folder):
    campaign = shared / "campaigns" / name
    result = uavlab.transform(campaign, directions=campaign / "directions.csv")
    command = [sys.executable, shared / "score.py", uavlab.save(result, folder / "r.csv"), campaign / "truth.csv"]
    return result, json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def test_station16(shared, tmp_path):
    result, figures = score(shared, "station16", tmp_path)
    assert figures["rms_db"] <= -28
    assert figures["logdiff_rms_db"] <= 0.3
    assert figures["gain_error_db"] <= 0.2
    assert figures["phase_error_deg"] <= 2
    assert result["chain_phase_deg"].sel(reference="ref_y") == pytest.approx(70, abs=1)
    assert "cross-polar" not in result.attrs["warnings"]


def test_station16_from_one_raster(shared):
    result = uavlab.transform(shared / "campaigns/station16", flights="raster_y", step_deg=30)
    assert "cross-polar pattern cannot be trusted" in result.attrs["warnings"]


def test_hemisphere(shared, tmp_path):
    result, figures = score(shared, "hemisphere", tmp_path)
    assert figures["peak_db"] <= -55
    assert not result.attrs["warnings"]


@pytest.mark.parametrize("basis", ["dipoles", "rwg"])
def test_the_measured_lens_horn(shared, tmp_path, basis):
    folder = shared / "campaigns/lens-horn"
    check = uavlab.crosscheck(folder, fit="plane00", on="plane10", basis=basis)
    tables = pd.read_csv(uavlab.save(check, tmp_path / "p.csv")), pd.read_csv(folder / "plane10.csv")
    got, want = ((table["co_re"] + 1j * table["co_im"]).to_numpy() for table in tables)
    error_db = 20 * np.log10(np.linalg.norm(got * np.vdot(got, want) / np.vdot(got, got) - want) / np.linalg.norm(want))
    assert error_db <= -29
    assert check.attrs["error_db"] == pytest.approx(error_db, abs=0.01)


def test_clusters24(shared, tmp_path):
    folder = shared / "campaigns/clusters24"
    got = pd.read_csv(uavlab.save(uavlab.review(folder), tmp_path / "r.csv")).fillna({"fault": ""})
    want = pd.read_csv(folder / "truth_review.csv").fillna({"fault": ""})
    assert got[["port", "fault"]].equals(want[["port", "fault"]])
    assert got["relative_gain_db"].to_numpy() == pytest.approx(want["relative_gain_db"], abs=0.2)
    got, want = (
        pd.read_csv(uavlab.save(uavlab.offsets(folder), tmp_path / "o.csv")),
        pd.read_csv(folder / "truth_offsets.csv"),
    )
    assert got.iloc[:, :4].to_numpy() == pytest.approx(want.to_numpy(), abs=0.02)
