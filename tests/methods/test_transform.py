"""The inverse-source method on closed-form fields, compared in volts with no fitted constant."""

import numpy as np
import pandas as pd
import pytest
import trimesh
from closed_form import ETA, Antenna, K, pattern_error_db, plane, scan_campaign, sphere, write_ffe, write_samples
from scipy.spatial.transform import Rotation

import uavlab
from uavlab import UavlabError, UavlabWarning
from uavlab.geometry.dipoles import Dipoles
from uavlab.geometry.surface import Surface

DIPOLES = (([0.15, -0.1, 0.3], [1, 0.4j, 0]), ([-0.2, 0.1, 0.45], [0, -0.5, 0.8]))
CYLINDER = {"shape": "cylinder", "centre_m": [0, 0, 0.4], "radius_m": 0.6, "height_m": 0.8}
BOX = {"shape": "box", "centre_m": [0, 0, 0.4], "size_m": [1.1, 1, 0.8]}
MESH = {"shape": "mesh", "files": ["ball.obj"]}


def scan(folder, enclosure=CYLINDER, *, ground=False, radius=3, **options):
    ball = trimesh.creation.icosphere(2, 0.6)
    ball.apply_translation([0, 0, 0.61 if ground else 0.4]).export(folder / "ball.obj")
    antenna = Antenna(*DIPOLES, ground=ground)
    points = sphere(1200, radius, 0.02 if ground else -1)
    return antenna, scan_campaign(folder, {"a": antenna}, points, enclosure, ground=ground, **options)


@pytest.mark.slow
@pytest.mark.parametrize("basis", ["dipoles", "rwg"])
@pytest.mark.parametrize("ground", [False, True])
@pytest.mark.parametrize("enclosure", [CYLINDER, BOX, MESH], ids=lambda each: each["shape"])
def test_every_closed_enclosure_gives_the_far_field(tmp_path, enclosure, ground, basis):
    antenna, path = scan(tmp_path, enclosure, ground=ground)
    result = uavlab.transform(path, basis=basis, step_deg=10)
    assert result.attrs["love"] == (basis == "rwg")
    assert pattern_error_db(result.isel(port=0), antenna) < -70


@pytest.mark.slow
@pytest.mark.parametrize("basis", ["dipoles", "rwg"])
def test_an_aperture_gives_the_field_ahead_of_it(tmp_path, basis):
    antenna = Antenna(*(([x, y, -0.1], [1, 0.2j, 0]) for x in (-0.25, 0.25) for y in (-0.25, 0.25)))
    aperture = {"shape": "aperture", "centre_m": [0, 0, 0], "normal": [0, 0, 2], "radius_m": 1.2}
    path = scan_campaign(tmp_path, {"a": antenna}, sphere(1500, 4, 0.1), aperture)
    with pytest.warns(UavlabWarning, match="scan's edge"):
        result = uavlab.transform(path, basis=basis, step_deg=10)
    assert pattern_error_db(result.isel(port=0), antenna, within_deg=60) < -45


def test_an_open_mesh_takes_currents_but_not_loves_condition(tmp_path):
    (tmp_path / "plate.obj").write_text("v -.6 -.6 0\nv .6 -.6 0\nv .6 .6 0\nv -.6 .6 0\nf 1 2 3 4\n")
    antenna = Antenna(([0.1, 0.2, 0], [1, 1j, 0]))
    path = scan_campaign(tmp_path, {"a": antenna}, sphere(800, 3), {"shape": "mesh", "files": ["plate.obj"]})
    with pytest.warns(UavlabWarning, match="an open mesh has no inside"):
        assert pattern_error_db(uavlab.transform(path, basis="rwg", step_deg=10).isel(port=0), antenna) < -50


@pytest.mark.slow
@pytest.mark.parametrize("ground", [False, True])
def test_loves_currents_are_the_tangential_fields_and_leave_the_inside_dark(tmp_path, ground):
    box = {"shape": "box", "centre_m": [0, 0, 0.5 if ground else 0.4], "size_m": [1.4, 1.3, 1 if ground else 1.3]}
    antenna, path = scan(tmp_path, box, ground=ground)

    def judge(love):
        result = uavlab.transform(path, basis="rwg", love=love, points_per_wavelength=6, step_deg=30).isel(port=0)
        surface = Surface(result["vertex_m"].values, result["triangle_vertices"].values)
        e, h = antenna.fields(surface.centroids)
        want = np.hstack([ETA * np.cross(surface.normals, h), np.cross(e, surface.normals)])
        got = np.hstack([ETA * result["electric_current"].values, result["magnetic_current"].values])
        sources = Dipoles(result["source_position_m"].values, result["source_moment"].values)
        inside = (sources.with_images() if ground else sources).near_field(sphere(30, 0.25) + np.array([0, 0, 0.4]), K)
        return np.linalg.norm(got - want) / np.linalg.norm(want), np.abs(inside).max() / np.abs(e).max()

    (current_error, inside), (free_error, free_inside) = judge(True), judge(False)
    assert current_error < 0.15 < 0.6 < free_error
    assert inside < 0.005 < 0.2 < free_inside


def test_the_probes_length_is_corrected(tmp_path):
    antenna, path = scan(tmp_path, length=0.9)
    assert pattern_error_db(uavlab.transform(path, step_deg=10).isel(port=0), antenna) < -55
    path.write_text(path.read_text().replace("length_m = 0.9", "length_m = 0.01"))
    assert pattern_error_db(uavlab.transform(path, step_deg=10).isel(port=0), antenna) > -25


def test_a_pattern_probe_is_corrected_close_to_the_antenna(tmp_path):
    probe = Antenna(([0.15, 0, 0], [0, 1, 0.1j]), ([-0.15, 0.1, 0], [0, 1j, 0]))
    write_ffe(tmp_path / "probe.ffe", probe)
    antenna, path = scan(tmp_path, probe={"kind": "pattern", "pattern": "probe.ffe"})
    points, attitudes = sphere(1200, 2.2), Rotation.random(1200, np.random.default_rng(1))
    signal = sum(
        np.sum(antenna.fields(points + attitudes.apply(at))[0] * (attitudes.as_matrix() @ moment), 1)
        for at, moment in probe.dipoles
    )
    write_samples(tmp_path / "scan.csv", points, attitudes, {"a": signal})
    assert pattern_error_db(uavlab.transform(path, step_deg=10).isel(port=0), antenna) < -50


def test_the_regularisation_follows_the_noise(tmp_path):
    antenna, levels = Antenna(*DIPOLES), []
    for noise, limit_db in [(0, -60), (1e-4, -45), (2e-2, -23)]:
        path = scan_campaign(tmp_path, {"a": antenna}, plane(8, 3, 0.25), CYLINDER, noise=noise)
        with pytest.warns(UavlabWarning, match="scan's edge"):
            result = uavlab.transform(path, step_deg=10).isel(port=0)
        assert pattern_error_db(result, antenna, within_deg=40) < limit_db
        levels.append(result.attrs["regularisation"])
    assert levels[0] < levels[1] < levels[2]
    assert levels[2] > 1e4 * levels[0]


def test_weights_shut_out_bad_samples(tmp_path):
    antenna, path = scan(tmp_path)
    samples = uavlab.read_samples(path)
    samples["value"][::10] *= 0.5
    assert pattern_error_db(uavlab.transform(path, samples=samples, step_deg=10).isel(port=0), antenna) > -30
    samples["weight"][::10] = 1e-6
    assert pattern_error_db(uavlab.transform(path, samples=samples, step_deg=10).isel(port=0), antenna) < -60


def test_ports_keep_their_gains_and_a_bad_one_does_not_spoil_the_rest(tmp_path):
    ports = {"a": Antenna(DIPOLES[0]), "b": Antenna(([0, 0, 0.4], [0, 1e-4j, 0])), "dead": Antenna(DIPOLES[1])}
    path = scan_campaign(tmp_path, ports, sphere(1200, 3), CYLINDER)
    table = pd.read_csv(tmp_path / "scan.csv").assign(dead_re=0, dead_im=0)
    table.loc[::7, "b_re"] = np.nan
    table.to_csv(tmp_path / "scan.csv", index=False)
    with pytest.warns(UavlabWarning, match="Port dead has no usable signal"):
        result = uavlab.transform(path, step_deg=10)
    assert list(result["port"].values) == ["a", "b"]
    assert max(pattern_error_db(result.sel(port=name), ports[name]) for name in "ab") < -70


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"basis": "pulse"}, "basis"),
        ({"regularization": 1e-3}, "did you mean regularisation"),
        ({"keep": ["no_pose"]}, "cannot keep"),
        ({"method": "magic"}, "no transform method 'magic'"),
        ({"flights": "scan,other"}, "no flight is named other"),
        ({"directions": [1, 2, 3]}, "rows of theta_deg and phi_deg"),
    ],
)
def test_bad_settings_are_named(tmp_path, options, cause):
    with pytest.raises(UavlabError, match=cause):
        uavlab.transform(scan(tmp_path)[1], **options)


def test_a_sample_inside_a_closed_mesh_is_refused(tmp_path):
    with pytest.raises(UavlabError, match=r"scan\.csv: .* inside the enclosure"):
        uavlab.transform(scan(tmp_path, MESH, radius=0.8)[1])


def test_crosscheck_predicts_every_row_of_the_other_flight_in_order(tmp_path):
    antenna, path = scan(tmp_path)
    points = np.random.default_rng(0).permutation(sphere(50, 7))
    truth = antenna.received(points, np.tile([1.0, 0, 0], (50, 1)))
    points[3] = np.nan
    write_samples(tmp_path / "far.csv", points, Rotation.identity(50), {"x": 2j * truth})
    other = '[[flight]]\nname = "far"\nsamples = "far.csv"\nchannels = [{ name = "x", port = "a" }]\n'
    text = path.read_text()
    assert "[[flight]]" in text
    path.write_text(text + other)
    check = uavlab.crosscheck(path, fit="scan", on="far")
    truth[3] = np.nan
    assert check["predicted"].sel(channel="x").values == pytest.approx(truth, abs=1e-2, nan_ok=True)
    assert check["scale"].item() == pytest.approx(2j, abs=1e-3)
    assert check.attrs["error_db"] < -70
