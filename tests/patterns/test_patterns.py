import numpy as np
import pytest
import xarray as xr
from closed_form import Antenna, plane, scan_campaign, sphere, write_samples
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

import uavlab
from uavlab import UavlabError, UavlabWarning

BOX = {"shape": "box", "centre_m": [0, 0, 0], "size_m": [3.2, 0.6, 0.6]}
XS = np.arange(-1.25, 1.3, 0.5)
GAINS = np.array([1, 2j, -0.5, 0.7 - 1j, 1.3, 0.9j])


@pytest.fixture(scope="module")
def line(tmp_path_factory):
    """Six y dipoles half a wavelength apart along x, each with a gain of its own, and one x dipole."""
    ports = {f"y{n}": Antenna(([x, 0, 0], [0, gain, 0])) for n, (x, gain) in enumerate(zip(XS, GAINS, strict=True))}
    ports["x"] = Antenna(([0, 0, 0], [1, 0, 0]))
    return uavlab.transform(scan_campaign(tmp_path_factory.mktemp("line"), ports, sphere(2500, 5), BOX), step_deg=10)


def test_the_thesis_validity_angles():
    assert uavlab.validity_angle(36, 24, 9.2) == pytest.approx(29.18, abs=0.01)
    assert uavlab.validity_angle(36, 24, 16) == pytest.approx(22.62, abs=0.01)
    assert uavlab.validity_angle(5, 24, 16) == 0


@pytest.mark.parametrize(("shift", "expected_size"), [(0, 10), (1.5, 7)])
def test_a_scans_validity_angle_and_edge_level(tmp_path, shift, expected_size):
    cylinder = {"shape": "cylinder", "centre_m": [0, 0, 0.3], "radius_m": 1, "height_m": 0.6}
    antenna = Antenna(([0, 0, 0.25], [1, 1j, 0]), ground=True)
    points = plane(10, 5, 0.25) + np.array([shift, 0, 0])
    path = scan_campaign(tmp_path, {"a": antenna}, points, cylinder, ground=True)
    with pytest.warns(UavlabWarning, match="scan's edge"), pytest.warns(UavlabWarning, match="1 of the 2 directions"):
        result = uavlab.transform(path, directions=[[20, 0], [60, 0]])
    assert result.attrs["validity_angle_deg"] == pytest.approx(uavlab.validity_angle(expected_size, 5, 2), abs=0.3)
    assert result["valid"].values.tolist() == [True, False]
    levels = np.abs(uavlab.read_samples(path)["value"].values[:, 0])
    on_rim = np.abs(points[:, :2] - [shift, 0]).max(1) == 5
    assert result["edge_level_db"].item() == pytest.approx(20 * np.log10(levels[on_rim].max() / levels.max()), abs=0.5)


def test_a_probe_that_always_follows_theta_is_one_polarisation(tmp_path):
    antenna, points = Antenna(([0, 0, 0], [1, 0, 1])), sphere(2000, 5)
    path = scan_campaign(tmp_path, {"a": antenna}, points, BOX)
    angles = np.column_stack([np.arctan2(points[:, 1], points[:, 0]), np.arccos(points[:, 2] / 5)])
    attitudes = Rotation.from_euler("ZY", angles)
    write_samples(tmp_path / "scan.csv", points, attitudes, {"a": antenna.received(points, attitudes.apply([1, 0, 0]))})
    with pytest.warns(UavlabWarning, match="cross-polar pattern cannot be trusted"):
        uavlab.transform(path, step_deg=30)


@pytest.mark.slow
def test_ludwig3_of_a_short_dipole(line):
    assert line["co_polar_deg"].values.tolist() == [90] * 6 + [0]
    pattern = uavlab.ludwig3(uavlab.far_field(line.sel(port="x"), [0, 50, 50, 50], [123, 0, 90, 45]))
    cos = np.cos(np.radians(50))
    on_axis = pattern["co"].values[0]
    assert pattern["co"].values / on_axis == pytest.approx([1, cos, 1, (1 + cos) / 2], abs=1e-3)
    assert pattern["cross"].values / on_axis == pytest.approx([0, 0, 0, (cos - 1) / 2], abs=1e-3)
    cut = uavlab.pattern_cut(line.sel(port="x"), 0, [-50, 50])
    assert cut["co"].values / on_axis == pytest.approx([cos, cos], abs=1e-3)
    row = uavlab.pattern_map(line.sel(port="x"), 5)["co"].sel(v=0).values
    assert row / on_axis == pytest.approx([0, 0.75**0.5, 1, 0.75**0.5, 0], abs=1e-3)


def test_directivity_and_beamwidth_of_a_short_dipole(line):
    assert uavlab.directivity(line, 0, 0).values == pytest.approx(10 * np.log10(1.5), abs=0.005)
    figures = uavlab.beam_metrics(line.sel(port="x")).isel(port=0)
    assert figures["directivity_dbi"] == pytest.approx(1.761, abs=0.005)
    assert np.isnan(figures["sidelobe_db"])


def test_calibration_undoes_gains_and_positions(line):
    factors = uavlab.calibration(line, 30, 0).values[:6]
    equalised = factors * GAINS * np.exp(2j * np.pi * XS * 0.5)
    assert equalised == pytest.approx(equalised[0], rel=1e-3)
    assert np.median(np.abs(factors)) == pytest.approx(1)


def test_a_steered_beam_is_the_uniform_arrays(line):
    def array_factor(u):
        return np.abs(np.exp(2j * np.pi * np.multiply.outer(u, XS)).mean(-1))

    beams = uavlab.array_beam(line, 20, 0)
    assert list(beams["port"].values) == ["beam_x", "beam_y"]
    angles = np.arange(-90.0, 91)
    cut = np.abs(uavlab.pattern_cut(beams.sel(port="beam_y"), 0, angles)["co"].values)
    assert cut / cut.max() == pytest.approx(array_factor(np.sin(np.radians(angles)) - np.sin(np.radians(20))), abs=2e-3)
    again = uavlab.far_field(beams, *(xr.DataArray(beams[name].values, dims=name) for name in ("theta_deg", "phi_deg")))
    assert np.allclose(beams["e_phi"], again["e_phi"])

    overhead = uavlab.array_beam(line).assign_attrs(validity_angle_deg=70)
    figures = uavlab.beam_metrics(overhead).sel(port="beam_y")
    half_power = brentq(lambda u: array_factor(u) - 0.5**0.5, 0, 0.3)
    assert figures["peak_theta_deg"] < 0.1
    assert figures["beamwidth_h_deg"] == pytest.approx(2 * np.degrees(np.arcsin(half_power)), abs=0.1)
    assert figures["beamwidth_e_deg"] == pytest.approx(90, abs=0.1)
    assert figures["sidelobe_db"] == pytest.approx(
        20 * np.log10(array_factor(np.linspace(0.34, 0.66, 999)).max()), abs=0.05
    )


def test_figures_beyond_the_validity_angle_are_not_made_up(small_result):
    with pytest.warns(UavlabWarning, match="directivity of port e01, e02, e03 is uncertain"):
        figures = uavlab.beam_metrics(small_result.assign_attrs(validity_angle_deg=10))
    assert np.isnan(figures["beamwidth_e_deg"]).all()
    with pytest.warns(UavlabWarning, match="beyond the validity angle"):
        uavlab.array_beam(small_result, 70, 0)
    assert not uavlab.far_field(small_result, 120, 0)["e_theta"].any()
    with pytest.raises(UavlabError, match="lists of one length"):
        uavlab.far_field(small_result, [0, 1], [0, 1, 2])


def test_a_calibration_in_a_null_is_not_trusted(tmp_path):
    path = scan_campaign(tmp_path, {"a": Antenna(([0, 0, 0], [0, 0, 1]))}, sphere(2000, 5), BOX)
    with pytest.warns(UavlabWarning, match="have a null at theta 0"):
        result = uavlab.transform(path, step_deg=30)
    assert abs(uavlab.calibration(result, 60).item()) == pytest.approx(1)


def test_a_far_field_on_two_axes(line):
    theta, phi = np.array([0.0, 20, 50]), np.array([10.0, 200])
    want = Antenna(([0, 0, 0], [1, 0, 0])).far_field(theta[:, None], phi)[..., 0]
    port = line.sel(port="x")
    grids = [uavlab.far_field(port, theta, phi, grid=True), uavlab.far_field(port, theta[:, None], phi)]
    grids += [uavlab.far_field(port, *np.meshgrid(theta, phi, indexing=order)) for order in ("ij", "xy")]
    for pattern in grids:
        assert pattern["e_theta"].dims == ("theta_deg", "phi_deg")
        assert pattern["e_theta"].values == pytest.approx(want, rel=2e-3)
    assert uavlab.far_field(port, [[0, 1], [2, 3]], 10)["e_theta"].dims == ("row", "column")
