"""UVBeams and UVCals, read and written with the extra `uvbeam`.

pyuvdata needs an older numba than the other tests use, so pytest collects this file only when it is named, as
`.ci/check-lowest` does. Each reading starts a process that imports pyuvdata, so there are few of them.
"""

import closed_form as exact
import feeds
import matvis
import numpy as np
import pattern_samples as sample
import pytest
import pyuvdata
import xarray as xr
from astropy import units
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers
from conftest import assert_survives_damage
from test_formats import assert_is_limited
from test_pattern_contract import pattern_error_db

import uavlab

iers.conf.auto_download = False
BAND = feeds.exact_result()
LOCATION, TIME = EarthLocation.from_geodetic(116.7, -26.7, 350), Time([2458000.25], format="jd")
THETA_DEG, PHI_DEG = 33.0, 61.0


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


def simulated_visibilities(paths, frequencies_hz):
    """By matvis, (frequency, antenna 1, antenna 2, feed 1, feed 2), of an unpolarised source of two janskys."""
    sky = AltAz(alt=(90 - THETA_DEG) * units.deg, az=(90 - PHI_DEG) * units.deg, obstime=TIME[0], location=LOCATION)
    source = SkyCoord(sky).icrs
    visibilities = matvis.simulate_vis(
        dict(enumerate(feeds.PLACES_M.values())),
        np.full((1, len(frequencies_hz)), 2.0),
        np.array([source.ra.rad]),
        np.array([source.dec.rad]),
        np.array(frequencies_hz),
        TIME,
        [pyuvdata.UVBeam.from_file(str(path)) for path in paths],
        LOCATION,
        polarized=True,
        precision=2,
        beam_spline_opts={"order": 3},
    )
    return visibilities.reshape(-1, 2, 2, 2, 2).swapaxes(-1, -2)


def true_visibilities(frequency_hz):
    """With uvw as antenna 2 less antenna 1, the voltages of antenna 1 are the conjugated ones."""
    fields = np.reshape([feeds.true_field(port, frequency_hz, THETA_DEG, PHI_DEG) for port in feeds.PORTS], (2, 2, 2))
    return np.einsum("afc,bgc->abfg", fields.conj(), fields)


def test_matvis_gives_the_true_visibilities_within_the_error_bars(tmp_path):
    result = feeds.measured_result(tmp_path)
    paths = uavlab.export(result, tmp_path / "{antenna}.beamfits")
    assert [path.name for path in paths] == ["north.beamfits", "south.beamfits"]
    truth = true_visibilities(exact.FREQUENCY)
    errors = np.abs(simulated_visibilities(paths, [exact.FREQUENCY])[0] - truth)
    matrices = uavlab.jones(result, THETA_DEG, PHI_DEG)
    variances = np.einsum("afc,bgc->abfg", abs(matrices["jones"]) ** 2, matrices["jones_sigma"] ** 2)
    sigmas = np.sqrt(variances + variances.transpose(1, 0, 3, 2))
    assert sigmas.max() < 0.02 * np.abs(truth).max()
    assert np.all(errors < 2 * sigmas)


@pytest.mark.parametrize("suffix", [".calh5", ".calfits"])
def test_the_gains_take_the_true_visibilities_to_those_of_the_calibrated_beams(tmp_path, run, suffix):
    saved = uavlab.save(BAND, tmp_path / "a.nc")
    assert not run("export", saved, "--out", tmp_path / "{antenna}.beamfits", "--calibrated")[0]
    assert not run("export", saved, "--out", tmp_path / f"gains{suffix}")[0]
    gains = pyuvdata.UVCal.from_file(str(tmp_path / f"gains{suffix}"))
    assert gains.telescope.get_enu_antpos() == pytest.approx(np.array([*feeds.PLACES_M.values()]), abs=1e-3)
    data = pyuvdata.UVData.new(
        freq_array=np.array(feeds.TONES_HZ),
        polarization_array=np.array([-5, -6, -7, -8]),
        times=TIME.jd,
        integration_time=1.0,
        antpairs=[(0, 1)],
        do_blt_outer=True,
        telescope=gains.telescope,
        empty=True,
    )
    in_order = slice(None), 0, 1, [0, 1, 0, 1], [0, 1, 1, 0]
    data.data_array[0] = np.array([true_visibilities(each) for each in feeds.TONES_HZ])[in_order]
    pyuvdata.utils.uvcalibrate(data, gains, time_check=False, uvc_pol_convention="avg", uvd_pol_convention="avg")
    modelled = simulated_visibilities([tmp_path / f"{name}.beamfits" for name in feeds.PLACES_M], feeds.TONES_HZ)
    assert exact.error_db(data.data_array[0], modelled[in_order]) < -60


def test_a_uvbeam_states_its_conventions(tmp_path):
    plain = uavlab.to_uvbeam(BAND, "south", step_deg=10)
    (path,) = uavlab.export(BAND.sel(port=["sy", "sx"]), tmp_path / "a.beamfits", step_deg=10, conjugate=True)
    conjugated = pyuvdata.UVBeam.from_file(str(path))
    assert conjugated.data_array == pytest.approx(plain.data_array.conj())
    assert (conjugated.extra_keywords["PHASE_E"], conjugated.extra_keywords["VALIDDEG"]) == (-0.6, 50)
    for words in ("simulated", "exp(-iwt)", "feed y is port sy", "are included", "extrapolation"):
        assert words in " ".join(conjugated.history.split())
    read = uavlab.read_pattern(path, 230e6)
    assert read["phase_origin_m"].values == pytest.approx(feeds.PLACES_M["south"])
    truth = feeds.true_field("sy", 230e6, 30, 60, feeds.PLACES_M["south"])
    assert read["e_theta"].sel(port="y").isel(theta_deg=3, phi_deg=6).item() == pytest.approx(truth[0])
    for apart in (
        uavlab.to_uvbeam(BAND.sel(port=["sy", "nx"])),
        uavlab.to_uvbeam(BAND, "south", phase_centre="origin"),
    ):
        assert "referred to the site's origin" in apart.history
        got = apart.data_array[::-1, list(apart.feed_array).index("y"), 1, 15, 30]
        assert got == pytest.approx(feeds.true_field("sy", 230e6, 30, 60))


def test_tones_that_are_not_evenly_spaced(tmp_path):
    band = BAND.sel(frequency_hz=[200e6, 230e6, 290e6], port=["nx", "ny", "sx"])
    with pytest.warns(uavlab.UavlabWarning, match="each gets a file"):
        paths = uavlab.export(band, tmp_path / "a.beamfits", step_deg=10)
    assert paths[2].name == "a_north_290MHz.beamfits"
    assert pyuvdata.UVBeam.from_file([str(path) for path in paths[:3]]).freq_array.tolist() == [200e6, 230e6, 290e6]
    with pytest.raises(uavlab.UavlabError, match=r"Write a \.calh5"):
        uavlab.export(band, tmp_path / "a.calfits")
    flags = pyuvdata.UVCal.from_file(str(uavlab.export(band, tmp_path / "a.calh5")[0])).flag_array
    assert flags[:, 0, 0].tolist() == [[False, False], [False, True]]  # the feed that is missing
