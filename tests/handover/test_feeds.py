"""Jones matrices, gains, delays and weighted beams."""

import closed_form as exact
import feeds
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from feeds import DELAYS_NS, PLACES_M, PORTS, TONES_HZ, chain, true_field
from hypothesis import given
from hypothesis import strategies as st

import uavlab
import uavlab_widgets
from uavlab import UavlabError, UavlabWarning
from uavlab.band import stack, tones
from uavlab.patterns.delays import fitted_delays

BAND, ONE = feeds.exact_result(), feeds.exact_result([260e6])
THETA, PHI = np.array([0.0, 20, 45]), np.array([30.0, 250, 110])


def true_jones(name, frequency_hz, theta_deg=THETA, phi_deg=PHI, about=(0, 0, 0)):
    return np.stack([true_field(name[0] + feed, frequency_hz, theta_deg, phi_deg, about) for feed in "xy"], -2)


def true_ixr_db(matrices):
    condition = np.linalg.cond(matrices)
    return 20 * np.log10((condition + 1) / (condition - 1))


def test_jones_matrices_and_their_ixr():
    about_origin = uavlab.jones(BAND, THETA, PHI)
    about_antenna = uavlab.jones(BAND.isel(port=[3, 0, 2, 1]), THETA, PHI, phase_centre="antenna")
    ratios = uavlab.ixr(BAND, THETA, PHI)
    assert about_origin["jones"].dims == ("frequency_hz", "antenna", "direction", "feed", "component")
    for name, place_m in PLACES_M.items():
        at = {"antenna": name, "frequency_hz": 230e6}
        assert about_origin["jones"].sel(at).values == pytest.approx(true_jones(name, 230e6))
        assert about_antenna["jones"].sel(at).values == pytest.approx(true_jones(name, 230e6, about=place_m))
        assert ratios["ixr_db"].sel(at).values == pytest.approx(true_ixr_db(true_jones(name, 230e6)))


def test_which_ports_are_one_antenna():
    def antennas(result):
        found = uavlab.jones(result, 0)
        return dict(zip(found["antenna"].values, found["port"].values.tolist(), strict=True))

    assert antennas(ONE.drop_vars("antenna")) == {"n": ["nx", "ny"], "s": ["sx", "sy"]}  # by their places
    assert antennas(ONE.assign_coords(antenna=("port", [*"abba"]))) == {"a": ["nx", "sy"], "b": ["sx", "ny"]}
    assert antennas(ONE.assign_coords(polarisation=("port", [*"YXxy"])))["north"] == ["ny", "nx"]
    assert antennas(uavlab.array_beam(ONE)) == {"beam": ["beam_x", "beam_y"]}
    with pytest.warns(UavlabWarning, match="south has not two feeds"):
        assert list(antennas(ONE.isel(port=[0, 1, 2]))) == ["north"]
    with pytest.raises(UavlabError, match="needs an antenna with two feeds"):
        uavlab.ixr(ONE.isel(port=[0, 3]))


@pytest.mark.slow
def test_the_error_bars_of_a_measured_jones_matrix(tmp_path, run):
    result = uavlab.load(uavlab.save(feeds.measured_result(tmp_path), tmp_path / "result.nc"))
    found = uavlab.jones(result).sel(theta_deg=slice(10, 60))
    for name in PLACES_M:
        own = found.sel(antenna=name)
        truth = true_jones(name, exact.FREQUENCY, own["theta_deg"].values[:, None], own["phi_deg"].values)
        assert exact.error_db(own["jones"].values, truth) < -30
        ratios = [
            np.abs(own["jones"].values - truth) / own["jones_sigma"].values,
            np.abs(own["ixr_db"].values - true_ixr_db(truth)) / own["ixr_sigma_db"].values,
        ]
        assert all(0.4 < np.sqrt(np.mean(each**2)) < 1.3 for each in ratios)
    assert not run("jones", tmp_path / "result.nc", "--out", tmp_path / "jones.csv")[0]
    row = pd.read_csv(tmp_path / "jones.csv").query("antenna == 'south' and theta_deg == 30 and phi_deg == 45").iloc[0]
    entry = found.sel(antenna="south", theta_deg=30, phi_deg=45, feed="y", component="theta")
    assert row["y_theta_re"] + 1j * row["y_theta_im"] == pytest.approx(entry["jones"].item())
    assert row["y_theta_sigma"] == pytest.approx(entry["jones_sigma"].item())


def test_calibration_keeps_the_gain_and_phase_between_feeds():
    equalised = uavlab.calibration(ONE).values * [chain(port, 260e6) for port in PORTS]
    assert equalised == pytest.approx(equalised[0])
    zenith = uavlab.jones(uavlab.apply_calibration(BAND), 0)["jones"].sel(frequency_hz=290e6).values
    for matrix in zenith:
        assert matrix / matrix[0, 0] == pytest.approx(np.array([each[:2] for each in feeds.MOMENTS.values()]))


def test_gains_and_delays_leave_out_the_path_to_each_port():
    level = BAND.assign(port_position_m=BAND["port_position_m"] * [1, 1, 0])
    factors = uavlab.calibration(level)
    assert factors["delay_ns"].values == pytest.approx(np.array([*DELAYS_NS.values()]) - 2, abs=1e-6)
    assert uavlab.calibration(level, 40, 0)["delay_ns"].sel(port="sx") == pytest.approx(-9.5)
    gains_db = factors["gain_db"].values
    assert gains_db[2] - gains_db[2, 0] == pytest.approx(20 * np.log10(np.abs([*feeds.GAINS.values()])))
    assert factors.attrs["delay_ambiguity_ns"] == pytest.approx(100 / 3)


def test_the_command_gives_the_delays(tmp_path, run):
    status, output, _ = run("calibrate", uavlab.save(BAND, tmp_path / "a.nc"), "--out", tmp_path / "a.csv")
    assert not status
    assert "against port nx" in output
    table = pd.read_csv(tmp_path / "a.csv")
    assert list(table)[:4] == ["frequency_hz", "port", "calibration_re", "calibration_im"]
    assert table.query("port == 'ny'")["delay_ns"].tolist() == pytest.approx([3] * 4)


@given(st.floats(-45, 45), st.floats(-np.pi, np.pi))
def test_a_delay_is_found_across_gaps_in_the_comb(delay_ns, phase):
    frequencies_hz = np.array([50, 60, 110, 160, 230, 350]) * 1e6
    gains = np.exp(1j * np.outer(phase - 2e-9 * np.pi * frequencies_hz * delay_ns, [0, 1]))
    gains[3, 1] = np.nan
    band = xr.DataArray(gains, {"frequency_hz": frequencies_hz, "port": ["a", "b"]})
    assert fitted_delays(band, None)["delay_ns"].values == pytest.approx([0, delay_ns], abs=1e-6)


def test_a_phase_that_is_no_delay_and_a_dead_tone():
    parts = dict(zip(TONES_HZ, tones(BAND.copy(deep=True)), strict=True))
    parts[230e6]["source_moment"][0] *= 1e-4
    parts[230e6]["source_moment"][3] *= 1j
    with (
        pytest.warns(UavlabWarning, match="Port nx has almost no"),
        pytest.warns(UavlabWarning, match="port sy scatters"),
    ):
        factors = uavlab.calibration(stack(parts))
    assert factors.attrs["delay_against"] == "ny"
    assert factors["delay_ns"].values[0] == pytest.approx(-3)


def test_weights_multiply_the_steering():
    def x_beam(**options):
        beam = uavlab.array_beam(BAND, 20, 0, **options).sel(frequency_hz=260e6, port="beam_x")
        return uavlab.far_field(tones(beam)[0], THETA, PHI)["e_theta"].values

    steering = uavlab.calibration(ONE, 20, 0)
    north, south = (steering.sel(port=port).item() * true_field(port, 260e6, THETA, PHI)[:, 0] for port in ("nx", "sx"))
    assert x_beam(weights={"nx": 2, "sx": -1j, "ny": 1}) == pytest.approx(2 * north - 1j * south)
    assert x_beam(weights={"sx": 1}) == pytest.approx(south)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": {"nz": 1}}, "no port nz"),
        ({"weights": {}}, "no port that has a field"),
        ({"weights": [1, 2, 3, 4]}, "must map ports"),
        ({"weights": {"nx": np.nan}}, "finite"),
        ({"taper": "han-n"}, "none of SciPy's windows"),
    ],
)
def test_bad_weights(options, message):
    with pytest.raises(UavlabError, match=message):
        uavlab.array_beam(ONE, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning")  # of the directivity
def test_weights_from_a_file(small_result, tmp_path, run):
    table, out = tmp_path / "w.csv", tmp_path / "b.nc"
    command = "beam", uavlab.save(small_result, tmp_path / "a.nc"), "--weights", table, "--out", out
    table.write_text("port,weight_re,weight_im\ne01,2,0\ne03,0,-1\n")
    assert not run(*command)[0]
    assert uavlab.load(out)["beam_weight"].values[0] == pytest.approx(small_result["calibration"].values * [2, 0, -1j])
    table.write_text("port,weight\ne01,2\ne01,1\n")
    assert "line 3: port e01 is listed twice" in run(*command)[0]


def test_a_taper_gives_the_windows_sidelobes():
    count, wavelength_m = 24, 299_792_458 / 260e6
    places_m = np.outer(np.arange(count) * wavelength_m / 2, [1, 0, 0])
    moments = np.eye(count)[..., None] * [0, 1, 0, 0, 0, 0] + 0j
    line = ONE.drop_dims(["port", "source"]).assign(
        source_position_m=(("source", "xyz"), places_m),
        source_moment=(("port", "source", "moment"), moments),
        port_position_m=(("port", "xyz"), places_m),
    )
    line = line.assign_coords(port=[f"e{n}" for n in range(count)], co_polar_deg=("port", [90.0] * count))
    line = line.assign_attrs(ground="none")
    for taper, sidelobe_db, first_null in (("boxcar", -13.2, 2 / count), ("hann", -31.5, 4 / count)):
        sines = np.r_[0, np.linspace(first_null, 1, 500)]
        levels = abs(uavlab.far_field(uavlab.array_beam(line, taper=taper), np.degrees(np.arcsin(sines)), 0)["e_phi"])
        assert 20 * np.log10(levels[0, 1:].max() / levels[0, 0]) == pytest.approx(sidelobe_db, abs=0.1)
    with pytest.raises(UavlabError, match="needs every port's place"):
        uavlab.array_beam(line.drop_vars("port_position_m"), taper="hann")


def test_the_plots_show_the_figures():
    gains, phases, delays = uavlab_widgets.plot_calibration(BAND)
    assert delays.get(0)["delay_ns"][1] == pytest.approx(3)
    assert np.diff(phases.get(2)["phase_deg"]) == pytest.approx(-360 * 30e6 * 3e-9)
    assert gains.get(2)["gain_db"] - gains.get(0)["gain_db"] == pytest.approx(20 * np.log10(0.8))
    at_zenith = true_jones("south", 290e6, 0, 0)
    for source in (BAND, uavlab.ixr(BAND, [0, 10], [0, 90], grid=True), uavlab.ixr(BAND, 0)):
        drawn = uavlab_widgets.plot_ixr(source, "south").values()[0].get(0).dframe()
        assert drawn.query("abs(u) + abs(v) < 1e-6")["ixr_db"].values == pytest.approx(true_ixr_db(at_zenith), abs=1e-3)
    levels = np.array([each.get(0)[0.0, 0.0] for each in uavlab_widgets.plot_jones(BAND, "south")])
    assert levels - levels[0] == pytest.approx(20 * np.log10(np.abs(at_zenith / at_zenith[0, 0])).ravel(), abs=1e-3)
    with pytest.raises(UavlabError, match="two frequencies or more"):
        uavlab_widgets.plot_calibration(ONE)
