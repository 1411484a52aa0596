"""UVBeams, read and written with the extra `uvbeam`.

pyuvdata needs an older numba than the other tests use, so pytest collects this file only when it is named, as
`.ci/check-lowest` does. Each reading starts a process that imports pyuvdata, so there are few of them.
"""

import closed_form as exact
import numpy as np
import pattern_samples as sample
import pytest
import pyuvdata
import xarray as xr
from conftest import assert_survives_damage
from test_formats import assert_is_limited
from test_pattern_contract import pattern_error_db

import uavlab


@pytest.fixture
def pattern(tmp_path):
    (tmp_path / "a.ffe").write_text(sample.feko())
    return uavlab.read_pattern(tmp_path / "a.ffe")


def test_pyuvdata_finds_the_field_that_was_saved(pattern, tmp_path):
    beam = pyuvdata.UVBeam.from_file(
        uavlab.save(pattern.assign_coords(co_polar_deg=("port", [90.0])), tmp_path / "a.beamfits")
    )
    got = beam.interp(az_array=np.radians([33.0]), za_array=np.radians([51.0]))[0][:, 0, 0, 0]
    assert exact.error_db(got[::-1], sample.ANTENNA.far_field(51, 33)) < -80
    assert beam.feed_angle == pytest.approx([0])  # towards north


def test_each_feed_is_read_as_a_port(pattern, tmp_path):
    both = xr.concat([pattern, 2j * pattern], "port").assign_coords(port=["a", "b"], co_polar_deg=("port", [0.0, 90.0]))
    uavlab.to_uvbeam(both).write_beamfits(str(tmp_path / "a.beamfits"))
    read = uavlab.read_pattern(tmp_path / "a.beamfits", exact.FREQUENCY)
    assert (read["port"].values.tolist(), read["co_polar_deg"].values.tolist()) == (["x", "y"], [0, 90])
    assert pattern_error_db(read) < -120
    assert pattern_error_db(read.isel(port=[1]) / 2j) < -120


def test_a_uvbeam_is_drafted_and_limited_and_survives_damage(pattern, tmp_path, monkeypatch):
    path = uavlab.save(pattern, tmp_path / "a.beamfits")
    uavlab.draft_campaign(tmp_path)
    assert '# pattern = "a.beamfits"' in (tmp_path / "campaign.toml").read_text()
    whole = path.read_bytes()
    assert_survives_damage(path, whole, uavlab.inspect, 3)
    path.write_bytes(whole)
    assert_is_limited(path, monkeypatch)


def test_a_file_from_pyuvdata_itself(shared):
    read = uavlab.read_pattern(shared / "cases/beamfits/dipole.beamfits", 150e6)
    at = read.isel(port=0).sel(theta_deg=60, phi_deg=30)
    assert [at["e_theta"].item(), at["e_phi"].item()] == pytest.approx([0.306 + 0.306j, -0.354 - 0.354j], abs=1e-3)


def test_a_bandpass_of_zero_leaves_the_level_unknown(pattern, tmp_path):
    beam = uavlab.to_uvbeam(pattern)
    beam.data_normalization, beam.bandpass_array = "peak", np.zeros(1)
    beam.write_beamfits(str(tmp_path / "a.beamfits"))
    with pytest.warns(uavlab.UavlabWarning, match="bandpass is zero.*level is unknown"):
        assert pattern_error_db(uavlab.read_pattern(tmp_path / "a.beamfits")) < -120
