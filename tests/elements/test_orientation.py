"""Vertical, turned and tilted antennas, flown in the far field of closed-form dipoles with 0.1 dB of noise."""

import numpy as np
import pandas as pd
import pytest
from closed_form import ETA, Antenna, K, angles_to_basis, write_campaign, write_ffe, write_samples
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

import uavlab
from uavlab import UavlabError, UavlabWarning

RANGE_M = 300.0
SWEEP = np.linspace(-1, 1, 361)
BUDGET = [{"reference_db": 20 * np.log10(4 * np.pi / 1.5**0.5 * 2 * np.pi / K)}]
"""With a short dipole as the probe, this makes the gain in dBi that of the far field in volts."""


def arc(theta_deg, phi_deg):
    return RANGE_M * angles_to_basis(theta_deg, phi_deg)[0]


def fly(folder, antenna, tracks, axis, *, wobble_deg=2.0, simulated=False, enclosure=None, **layout):
    """Power alone, with the probe along the local `axis` but for a slow wobble."""
    rng, flights = np.random.default_rng(1), []
    for name, points in tracks.items():
        slow = np.sin(np.outer(SWEEP, rng.uniform(15, 40, 3)) + rng.uniform(0, 6, 3))
        attitudes = Rotation.from_rotvec(wobble_deg * 2**0.5 * slow, degrees=True)
        values = antenna.received(points, attitudes.apply(np.array(axis) / np.linalg.norm(axis)))
        levels = 20 * np.log10(np.abs(values)) + 0.1 * rng.standard_normal(len(points))
        write_samples(folder / f"{name}.csv", points, attitudes, {}, a_dbm=levels)
        flights.append({"name": name, "samples": f"{name}.csv", "channels": ["a"]})
    pd.DataFrame([{"port": "a", "x_m": 0, "y_m": 0, "z_m": 0} | layout]).to_csv(folder / "layout.csv", index=False)
    keys = {"ground": "none", "layout": "layout.csv"} | ({"enclosure": enclosure} if enclosure else {})
    if simulated:
        write_ffe(folder / "a.ffe", antenna, theta=range(0, 181, 3), phi=range(0, 361, 5))
        keys["simulated"] = "{port}.ffe"
    probe = {"name": "p", "kind": "hertzian", "axis": list(axis)}
    return write_campaign(folder, antenna=keys, probe=[probe], flight=flights, budget=BUDGET)


def true_db(antenna, theta_deg, phi_deg):
    return 20 * np.log10(np.linalg.norm(antenna.far_field(theta_deg, phi_deg), axis=-1))


def errors_db(patterns, antenna):
    """Of each sample within 15 dB of the peak, against the total field."""
    port = patterns.isel(port=0)
    want = true_db(antenna, port["theta_deg"].values.astype(float), port["phi_deg"].values.astype(float))
    return (port["gain_dbi"].values - want)[want > want.max() - 15]


def assert_is_right(patterns, antenna):
    errors = errors_db(patterns, antenna)
    assert abs(errors.mean()) < 0.05
    assert errors.std() < 0.15


def mast(moment, azimuth_deg=250.0):
    """Four bays that are tilted down by 6 degrees, each with a reflector."""
    back = -0.25 * angles_to_basis(90, azimuth_deg)[0]
    bays = [
        ([0, 0, z], np.array(moment) * np.exp(1j * K * z * np.sin(np.radians(6)))) for z in 0.7 * (np.arange(4) - 1.5)
    ]
    return Antenna(*bays, *((at + back, 0.5j * each) for at, each in bays))


MAST_TRACKS = {"ring": arc(96, 180 + 179.5 * SWEEP), "up": arc(90 + 40 * SWEEP, 250)}


@pytest.mark.parametrize(
    ("keys", "source"),
    [({}, "the probe's"), ({"polarisation": "z"}, "the layout"), ({"simulated": True}, "the simulation")],
)
def test_a_vertical_antenna_on_a_mast(tmp_path, keys, source):
    antenna = mast([0, 0, 1])
    path = fly(tmp_path, antenna, MAST_TRACKS, [0, 0, 1], **keys)
    patterns = uavlab.element_patterns(path)
    assert patterns["orientation"].item().startswith(f"co-polar is E_theta, from {source}")
    assert_is_right(patterns, antenna)

    theta = np.arange(80, 150, 0.01)
    cut_db = true_db(antenna, theta, 250)
    peak_deg, top_db = theta[cut_db.argmax()], cut_db.max()
    half_deg = brentq(lambda phi: true_db(antenna, 96, 250 + phi) - top_db + 3.01, 0, 170)
    figures = uavlab.beam_metrics(patterns).isel(port=0)
    assert figures["realised_gain_dbi"] == pytest.approx(top_db, abs=0.05)
    assert figures["tilt_deg"] == pytest.approx(peak_deg - 90, abs=0.2)
    assert figures["beamwidth_e_deg"] == pytest.approx(np.ptp(theta[cut_db > top_db - 3.01]), abs=0.2)
    assert figures["beamwidth_h_deg"] == pytest.approx(2 * half_deg, abs=3)
    lobe_db = true_db(antenna, np.arange(50, 72, 0.1), 250).max()
    assert figures["sidelobe_db"] == pytest.approx(lobe_db - top_db, abs=0.2)

    cells = uavlab.beam_map(patterns)
    assert cells["count"].sum() == patterns["level_db"].count()
    if "simulated" in keys:
        assert uavlab.review(path)["gain_dbi"].item() == pytest.approx(top_db, abs=0.05)


def test_a_ring_alone_shows_no_tilt_and_its_noise_is_no_lobe(tmp_path):
    antenna = Antenna(([0, 0, 0], [0, 0, 1]))
    patterns = uavlab.element_patterns(fly(tmp_path, antenna, {"ring": MAST_TRACKS["ring"]}, [0, 0, 1]))
    assert_is_right(patterns, antenna)
    figures = uavlab.beam_metrics(patterns).isel(port=0)
    assert figures["realised_gain_dbi"] == pytest.approx(true_db(antenna, 96, 0), abs=0.05)
    assert figures[["tilt_deg", "beamwidth_e_deg", "beamwidth_h_deg", "sidelobe_db"]].to_array().isnull().all()


def test_a_horizontal_antenna_on_a_mast(tmp_path):
    across = angles_to_basis(90, 250)[2]
    antenna, tracks = mast(across), MAST_TRACKS | {"ring": arc(96, 250 + 55 * SWEEP)}
    patterns = uavlab.element_patterns(fly(tmp_path, antenna, tracks, across))
    assert patterns["orientation"].item().startswith("co-polar is E_phi")
    assert_is_right(patterns, antenna)
    assert uavlab.beam_metrics(patterns)["beamwidth_h_deg"].item() == pytest.approx(18.7, abs=0.5)


def turned(angle_deg):
    axis = angles_to_basis(90, angle_deg)[0]
    return Antenna(([0, 0, 0.25], axis), ground=True), axis, {"cut": arc(45 * SWEEP, angle_deg)}


@pytest.mark.parametrize("rotation_deg", [44.2, 251.3, 8.0])
@pytest.mark.parametrize("simulated", [False, True])
def test_a_turned_dipole_takes_the_layouts_rotation(tmp_path, rotation_deg, simulated):
    antenna, axis, tracks = turned(-rotation_deg)
    path = fly(tmp_path, antenna, tracks, axis, simulated=simulated, polarisation="x", rotation_deg=rotation_deg)
    patterns = uavlab.element_patterns(path)
    assert (patterns["co_polar_deg"].item() + rotation_deg + 90) % 180 == pytest.approx(90)
    assert "from the layout and its rotation" in patterns["orientation"].item()
    assert_is_right(patterns, antenna)


def test_a_simulation_that_was_not_turned_with_its_antenna_is_warned_of(tmp_path):
    antenna, axis, tracks = turned(0)
    path = fly(tmp_path, antenna, tracks, axis, simulated=True, polarisation="x", rotation_deg=45)
    with pytest.warns(UavlabWarning, match="Port a: The layout's rotation .* must be in the local axes"):
        uavlab.element_patterns(path)


@pytest.mark.parametrize("angle_deg", [45, -30, 60])
def test_the_wobble_shows_a_turn_that_the_layout_leaves_out(tmp_path, angle_deg):
    antenna, axis, tracks = turned(angle_deg)
    with pytest.warns(UavlabWarning, match="taken from the samples.*rotation_deg"):
        assert_is_right(uavlab.element_patterns(fly(tmp_path, antenna, tracks, axis, polarisation="x")), antenna)
    with pytest.warns(UavlabWarning, match=f"about {abs(angle_deg)} degrees from the layout's polarisation x"):
        steady = uavlab.element_patterns(fly(tmp_path, antenna, tracks, axis, wobble_deg=0, polarisation="x"))
    assert steady["co_polar_deg"] == 0


def test_the_wobble_confirms_a_label_that_is_right(tmp_path):
    antenna, _, tracks = turned(0)
    patterns = uavlab.element_patterns(fly(tmp_path, antenna, tracks, [1, 1, 0], polarisation="x"))
    assert "from the layout" in patterns["orientation"].item()
    assert_is_right(patterns, antenna)


def panel(theta_deg, phi_deg, along_theta, along_phi):
    """Three by three dipoles with reflectors, the cuts through their beam, and their moment and aperture."""
    normal, down, level = angles_to_basis(theta_deg, phi_deg)
    places = [0.6 * (i * down + j * level) for i in (-1, 0, 1) for j in (-1, 0, 1)]
    moment = along_theta * down + along_phi * level
    antenna = Antenna(*((at, moment) for at in places), *((at - normal / 4, 1j * moment) for at in places))
    angles = np.radians(45 * SWEEP)[:, None]
    tracks = {
        name: RANGE_M * (np.cos(angles) * normal + np.sin(angles) * way) for name, way in (("a", down), ("b", level))
    }
    disc = {"shape": "aperture", "centre_m": [0, 0, 0], "normal": normal.tolist(), "radius_m": 1}
    return antenna, tracks, moment.real, disc


PANEL_DB = 20 * np.log10(18 * K * ETA / (4 * np.pi))


@pytest.mark.parametrize("source", ["enclosure", "simulation", "samples"])
@pytest.mark.parametrize("polarisation", [(1, 0), (0, 1)], ids=["theta", "phi"])
def test_a_tilted_panel(tmp_path, source, polarisation):
    antenna, tracks, moment, disc = panel(40, 115, *polarisation)
    normal = disc["normal"]
    keys = {"enclosure": {"enclosure": disc}, "simulation": {"simulated": True}, "samples": {}}[source]
    path = fly(tmp_path, antenna, tracks, moment, **keys)
    patterns = uavlab.element_patterns(path)
    assert patterns["orientation"].item().endswith(f"from the {source}")
    assert patterns["port_boresight"].values[0] @ normal > np.cos(np.radians(2))
    assert_is_right(patterns, antenna)
    figures, top_db = uavlab.beam_metrics(patterns).isel(port=0), PANEL_DB
    assert figures["realised_gain_dbi"] == pytest.approx(top_db, abs=0.05)
    assert [figures["tilt_deg"], figures["peak_phi_deg"]] == pytest.approx([40, 115], abs=0.3)
    assert figures["beamwidth_e_deg"] < figures["beamwidth_h_deg"] < 31
    if source == "simulation":
        assert uavlab.review(path)["gain_dbi"].item() == pytest.approx(top_db, abs=0.05)


@pytest.mark.parametrize("simulated", [False, True])
@pytest.mark.parametrize("towards", [(6, 200), (90, 135), (180, 0)], ids=["nearly up", "level", "down"])
def test_a_slant_polarised_panel_that_looks_any_way(tmp_path, towards, simulated):
    antenna, tracks, moment, _ = panel(*towards, 0.8, -0.6)
    path = fly(tmp_path, antenna, tracks, moment, simulated=simulated)
    patterns = uavlab.element_patterns(path)
    assert_is_right(patterns, antenna)
    assert uavlab.beam_metrics(patterns)["realised_gain_dbi"].item() == pytest.approx(PANEL_DB, abs=0.1)
    if simulated:
        assert uavlab.review(path)["gain_dbi"].item() == pytest.approx(PANEL_DB, abs=0.1)


def test_a_circular_antennas_gain_is_said_to_be_that_of_a_linear_component(tmp_path):
    antenna, tracks, moment, _ = panel(0, 0, 1, 1j)
    with pytest.warns(UavlabWarning, match="circularly polarised.*Ludwig-3.*3 dB more"):
        reviewed = uavlab.review(fly(tmp_path, antenna, tracks, moment, simulated=True))
    assert reviewed["gain_dbi"].item() == pytest.approx(PANEL_DB, abs=0.1)


def test_theta_and_phi_components(tmp_path, run):
    antenna, axis, _ = turned(0)
    path = fly(tmp_path, antenna, {"cut": arc(45 * SWEEP, 30)}, axis, polarisation="x")
    for index, component in enumerate(("theta", "phi")):
        status, output, _ = run("patterns", path, "--component", component, "--out", tmp_path / "p.csv")
        assert (status, f"Port a: co-polar is E_{component}, from the setting" in output) == (0, True)
        table = pd.read_csv(tmp_path / "p.csv")
        want = antenna.far_field(table["theta_deg"].values, table["phi_deg"].values)[:, index]
        assert len(table) > 350
        assert table["gain_dbi"].values == pytest.approx(20 * np.log10(np.abs(want)), abs=0.4)
    with pytest.raises(UavlabError, match="co, theta or phi"):
        uavlab.element_patterns(path, component="left")


def test_a_probe_that_is_crossed_with_every_port_is_warned_of(tmp_path):
    antenna, axis, tracks = turned(0)
    with pytest.warns(UavlabWarning, match="no sample gives the co component"):
        uavlab.element_patterns(fly(tmp_path, antenna, tracks, axis, polarisation="y"))
