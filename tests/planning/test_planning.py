import itertools

import numpy as np
import pytest
import scipy.linalg
from closed_form import Antenna, K, angles_to_basis, plane, sphere, write_samples
from flying_site import SCAN, TOWER, along, campaign, route
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

import uavlab
from uavlab import UavlabError, UavlabWarning
from uavlab.geometry import meshing
from uavlab.planning import informed
from uavlab.planning.cpqr import precision_for, radiation_rows, select_in_blocks, select_rows
from uavlab.planning.mirrored import is_mirrored, select_mirrored
from uavlab.planning.payload import Payload
from uavlab.sources.basis import dipole_basis

pytestmark = pytest.mark.filterwarnings("ignore:No route on this surface")  # RTK cannot give the default target


def turns_deg(path):
    legs = np.diff(path, axis=0)
    legs /= np.linalg.norm(legs, axis=1, keepdims=True)
    return np.degrees(np.arccos(np.clip(np.vecdot(legs[1:], legs[:-1]), -1, 1)))


@pytest.mark.parametrize("threshold", [0.1, 1e-3, pytest.param(1e-7, marks=pytest.mark.slow)])
def test_rank_and_residual_agree_with_lapack(threshold):
    rng = np.random.default_rng(0)
    candidates, sources = plane(16, 4, 0.4) + 0.01 * rng.standard_normal((41**2, 3)), sphere(400, 1.5)
    distances = cdist(sources, candidates)
    matrix = np.exp(-1j * K * distances) / distances
    triangle, order = scipy.linalg.qr(matrix, pivoting=True, mode="r")
    diagonal = np.abs(triangle.diagonal() / triangle[0, 0])
    rank = np.sum(diagonal >= threshold)

    def residual(columns):
        basis = np.linalg.qr(matrix[:, columns])[0]
        return np.linalg.norm(matrix - basis @ (basis.conj().T @ matrix))

    pivots, ratios = select_rows(
        radiation_rows(candidates, sources, K, precision_for(threshold), ground=False), threshold
    )
    assert len(pivots) == rank < len(sources)
    assert ratios == pytest.approx(diagonal[:rank], rel=0.01)
    assert residual(pivots) == pytest.approx(residual(order[:rank]), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "longest_m", "bound_db"), [("cpqr", 456, 0.042), ("informed", 290, 0.05)])
def test_the_papers_case(tmp_path, method, longest_m, bound_db):
    plan = uavlab.plan("pair750", method=method, height_m=4, size_m=30)
    path = route(plan)
    assert np.linalg.norm(np.diff(path, axis=0), axis=1).sum() <= longest_m
    assert np.all(path[:, 2] == 4)
    assert np.abs(path[:, :2]).max() <= 15
    if method == "cpqr":
        assert 300 <= len(path) <= 400
    else:
        assert np.percentile(turns_deg(path), 99) < 90

    # The closed forms have a wavelength of one metre, so the whole case is scaled to that.
    rng, scale = np.random.default_rng(1), 750e6 / 299_792_458
    size, points = scale * np.array([0.9, 3.264, 1.115]), scale * along(path, 0.1)
    antennas, channels = [], {}
    for port, count in enumerate([3, 10, 10, 30]):
        places = (rng.random((count, 3)) - [0.5, 0.5, 0]) * size
        antennas.append(
            Antenna(*zip(places, rng.standard_normal((count, 3, 2)).view(complex)[..., 0], strict=True), ground=True)
        )
        field = antennas[-1].fields(points)[0][:, :2]
        field += (
            np.abs(field).max()
            * 10 ** (-50 / 20)
            / 2**0.5
            * rng.standard_normal((*field.shape, 2)).view(complex)[..., 0]
        )
        channels |= {f"{port}x": field[:, 0], f"{port}y": field[:, 1]}
    write_samples(tmp_path / "s.csv", points, Rotation.identity(len(points)), channels)
    path = campaign(
        tmp_path,
        {"shape": "box", "centre_m": [0, 0, size[2] / 2], "size_m": size.tolist()},
        probe=[
            {"name": "x", "kind": "hertzian", "axis": [1, 0, 0]},
            {"name": "y", "kind": "hertzian", "axis": [0, 1, 0]},
        ],
        flight=[
            {
                "name": "f",
                "samples": "s.csv",
                "channels": [{"name": each, "port": each[0], "probe": each[1]} for each in channels],
            }
        ],
    )
    theta, phi = (grid.ravel() for grid in np.meshgrid(np.linspace(0, 65, 27), np.arange(0, 360, 5)))
    with pytest.warns(UavlabWarning):
        result = uavlab.transform(path, directions=np.column_stack([theta, phi]))
    got = np.hypot(np.abs(result["e_theta"].values), np.abs(result["e_phi"].values))
    errors = np.abs(
        20 * np.log10(got / [np.linalg.norm(each.far_field(theta, phi), axis=1) for each in antennas])
    ).mean(1)
    assert errors.max() <= bound_db


def test_the_information_gradient_is_the_errors_slope(tmp_path):
    payload = Payload.of(uavlab.load_campaign(campaign(tmp_path)), 299_792_458, is_level=True)
    basis = dipole_basis(meshing.box(np.array([-0.5, -0.8, 0]), np.array([0.5, 0.8, 0.8]), 0.45).above_ground(), 0.45)
    cone = np.array([0, 0, 1.0]), 50
    model = informed.ErrorModel.build(basis, payload, K, ground=True, points=plane(12, 3, 1), cone=cone, noise_db=-40)
    turn = np.linspace(0.5, 14, 60)
    path = np.column_stack([0.3 * turn * np.cos(turn), 0.3 * turn * np.sin(turn), 3 + 0 * turn])
    heard = np.ones(60, bool)
    gradient = model.error_and_gradient(path, heard)[1]
    step = 2e-3 * gradient / np.abs(gradient).max()
    rise = model.error_and_gradient(path + step, heard)[0] - model.error_and_gradient(path - step, heard)[0]
    assert rise == pytest.approx(2 * np.sum(gradient * step), rel=0.03)


@pytest.mark.slow
def test_the_informed_route_is_shorter_smoother_and_as_good_as_asked(tmp_path):
    path = campaign(tmp_path)
    tour, usual, loose = (
        uavlab.plan(path, **SCAN, **each)
        for each in ({}, {"method": "informed"}, {"method": "informed", "target_db": -28, "tracking": "exact"})
    )
    assert np.array_equal(route(tour), route(uavlab.plan(path, **SCAN)))
    assert np.median(turns_deg(route(usual))) < 0.52 * np.median(turns_deg(route(tour)))
    assert uavlab.trajectory(usual).attrs["duration_s"] < 0.6 * uavlab.trajectory(tour).attrs["duration_s"]
    assert loose.attrs["length_m"] < 0.9 * usual.attrs["length_m"] < 0.65 * tour.attrs["length_m"]
    errors = [uavlab.dry_run(each, path, position_error_m=0).attrs["error_db"] for each in (usual, loose)]
    assert errors[0] < 0.06 < errors[1] < 0.16


@pytest.mark.slow
def test_the_informed_route_allows_for_noise_and_the_probes_nulls(tmp_path):
    def length(**options):
        plan = uavlab.plan(tmp_path, method="informed", target_db=-35, tracking="exact", **SCAN, **options)
        return plan.attrs["length_m"]

    campaign(tmp_path)
    usual = length()
    assert length(noise_db=-35) > 1.4 * usual
    # A vertical probe has a null straight down, and sees the second polarisation only from the side.
    campaign(
        tmp_path,
        probe=[{"name": name, "kind": "hertzian", "axis": axis} for name, axis in (("z", [0, 0, 1]), ("x", [1, 0, 0]))],
    )
    assert length() > 1.1 * usual


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cpqr", "informed"])
@pytest.mark.parametrize(
    ("options", "off_surface"),
    [
        ({"surface": "hemisphere", "radius_m": 5}, lambda x, y, z: np.sqrt(x**2 + y**2 + z**2) - 5),
        ({"surface": "cylinder", "radius_m": 4, "height_m": 6, "span_deg": 120}, lambda x, y, z: np.hypot(x, y) - 4),
        ({"surface": "wall", "radius_m": 3, "height_m": 8, "size_m": 12, "azimuth_deg": 90}, lambda x, y, z: y - 3),
    ],
    ids=lambda each: each["surface"] if isinstance(each, dict) else "",
)
def test_other_surfaces_give_the_pattern(tmp_path, method, options, off_surface):
    path = campaign(tmp_path)
    plan = uavlab.plan(path, method=method, **options)
    assert np.abs(off_surface(*route(plan).T)).max() < 1e-6
    assert plan["z_m"].min() >= 1.4 - 1e-9
    bounds_db = {
        "cpqr": {"hemisphere": 0.014, "cylinder": 0.023, "wall": 0.015},
        "informed": {"hemisphere": 0.039, "cylinder": 0.032, "wall": 0.042},
    }
    assert uavlab.dry_run(plan, path, position_error_m=0).attrs["error_db"] < bounds_db[method][options["surface"]]


@pytest.mark.slow
@pytest.mark.parametrize(
    "enclosure",
    [
        {"shape": "cylinder", "centre_m": [5, -3, 0.4], "radius_m": 0.8, "height_m": 0.8},
        {"shape": "aperture", "centre_m": [0, 0, 0], "normal": [0, 0, 1], "radius_m": 1},
        {"shape": "mesh", "files": ["roof.obj"]},
    ],
    ids=lambda each: each["shape"],
)
@pytest.mark.parametrize("ground", ["pec", "none"])
def test_any_enclosure_can_be_planned_for(tmp_path, enclosure, ground):
    (tmp_path / "roof.obj").write_text("v -1 -1 .3\nv 1 -1 .3\nv 1 1 .6\nv -1 1 .6\nf 1 2 3 4\n")
    path = campaign(tmp_path, enclosure, ground)
    bounds_db = {
        "pec": {"cylinder": 0.019, "aperture": 0.09, "mesh": 0.046},
        "none": {"cylinder": 0.019, "aperture": 0.025, "mesh": 0.038},
    }
    run = uavlab.dry_run(uavlab.plan(path, **SCAN), path, position_error_m=0)
    assert run.attrs["error_db"] < bounds_db[ground][enclosure["shape"]]


def test_a_users_own_points_are_the_only_waypoints(tmp_path):
    points = sphere(900, 5, 0.3)
    np.savetxt(tmp_path / "mine.csv", points, delimiter=",", header="x_m,y_m,z_m", comments="")
    path = route(uavlab.plan(campaign(tmp_path), points=tmp_path / "mine.csv", threshold=0.01))
    assert 30 < len(path) < 300
    assert cdist(path, points).min(1).max() < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cpqr", "informed", "raster", "spiral"])
def test_legs_respect_keep_out_zones(tmp_path, method):
    wall = {"shape": "box", "centre_m": [-3, -3, 5], "size_m": [0.2, 4, 10]}
    path = campaign(tmp_path, airspace={"clearance_m": 0.5, "keep_out": [TOWER, wall], "home_m": [-9, -3, 0]})
    with pytest.warns(UavlabWarning, match="The airspace closes"):
        plan = uavlab.plan(path, method=method, **SCAN)
    flown = np.concatenate([route(uavlab.trajectory(each)) for each in uavlab.sorties(plan, path)])
    for points in (along(route(plan), 0.01), flown):
        assert np.hypot(*(points[:, :2] - [2.5, 1]).T).min() >= 1.3
        assert np.linalg.norm(np.maximum(np.abs(points[:, :2] + 3) - [0.1, 2], 0), axis=1).min() >= 0.5
    assert np.all(plan["z_m"] == 3)


def test_a_ceiling_cuts_a_hemisphere(tmp_path):
    with pytest.warns(UavlabWarning, match="The airspace closes"):
        plan = uavlab.plan(campaign(tmp_path, airspace={"ceiling_m": 4}), surface="hemisphere", radius_m=5)
    assert 3.5 < plan["z_m"].max() <= 4


@pytest.mark.parametrize(
    ("airspace", "options", "cause"),
    [
        ({}, SCAN | {"height_m": 1.5}, "within 0.70 m of the enclosure, and airspace.clearance_m is 1"),
        ({"ceiling_m": 2.5}, SCAN, "above the ceiling of 2.5 m"),
        ({"keep_out": [TOWER | {"radius_m": 30}]}, SCAN, "leave no room"),
        ({}, {"method": "rings", "radius_m": 1}, "within the clearance of the ground"),
        ({}, {"height_m": 3}, "needs its size"),
        ({}, SCAN | {"method": "zigzag"}, "no plan method 'zigzag'"),
        ({}, SCAN | {"method": "raster", "surface": "cylinder"}, "flies on a plane"),
        ({}, SCAN | {"threshold": 2}, "threshold"),
        ({}, {"height_m": 3, "size_m": 1e5}, "GB of memory"),
    ],
)
def test_an_impossible_plan_is_refused_with_the_cause(tmp_path, airspace, options, cause):
    with pytest.raises(UavlabError, match=cause):
        uavlab.plan(campaign(tmp_path, airspace=airspace), **options)


def test_the_usual_scans_have_their_textbook_lengths(tmp_path):
    assert uavlab.plan("pair750", method="raster", height_m=4, size_m=30).attrs["length_m"] == pytest.approx(4560)
    path = campaign(tmp_path)

    def length(method, **options):
        return uavlab.plan(path, method=method, **options).attrs["length_m"]

    assert length("spiral", **SCAN) == pytest.approx(np.pi * 6**2 / 0.5 + 2 * np.pi * 6, rel=0.01)
    assert length("meander", radius_m=3, size_m=10, height_m=7) == pytest.approx(21 * 5.6 + 10)
    assert length("meander", surface="cylinder", radius_m=4, height_m=7, span_deg=180) == pytest.approx(
        26 * 5.6 + 4 * np.pi, rel=1e-3
    )
    assert length("rings", radius_m=10) == pytest.approx(2 * np.pi * 10 * 8.6 / 0.5 + np.pi * 10 + 14.3, rel=0.02)
    assert length("cuts", height_m=100, size_m=200) == pytest.approx(400 + 100 * 2**0.5)
    assert length("azimuthal", radius_m=100, angle_deg=60, step_deg=10) == pytest.approx(
        uavlab.flight_cost(50**0.5, 299_792_458, step_deg=10)["length_m"].sel(flight="far field").item(), rel=0.005
    )


@given(st.floats(1, 85), st.floats(0.5, 100), st.floats(0, 50))
def test_scan_size_and_validity_angle_are_inverses(angle, height, size):
    assert uavlab.validity_angle(uavlab.scan_size(angle, height, size), height, size) == pytest.approx(angle)


def test_near_field_flights_win_for_large_arrays():
    near, far = uavlab.flight_cost([2, 40], 350e6)["duration_s"].values
    side = 40 + 2 * 20 * 3**0.5
    assert near[1] == pytest.approx(side**2 / (0.8565 / 2) / 3, rel=0.01)
    assert far[0] < near[0] < near[1] < far[1] / 5


@pytest.mark.slow
def test_the_dry_run_answers_to_the_threshold_and_to_every_error(tmp_path):
    path, calm = campaign(tmp_path), {"wind_m": 0, "position_error_m": 0, "noise_db": -200}
    sweep = uavlab.threshold_sweep(path, [0.5, 0.1, 0.001], conditions=calm, **SCAN)
    assert np.all(np.diff(sweep["length_m"]) > 0)
    assert np.all(np.diff(sweep["error_db"]) < 0)
    plan = uavlab.plan(path, **SCAN)

    def error_db(**conditions):
        return uavlab.dry_run(plan, path, **calm | conditions).attrs["error_db"]

    windy_db = error_db(wind_m=0.1)
    assert windy_db < 0.0019  # logged, so nearly harmless
    assert error_db(noise_db=-30) > max(5 * error_db(noise_db=-50), 4 * windy_db)
    # Rounding decides which of a symmetric tour's equal images is planned, so all of them are flown.
    images = [
        plan.assign(x_m=x * plan["x_m"], y_m=y * plan["y_m"]).isel(waypoint=slice(None, None, way))
        for x, y, way in itertools.product((1, -1), repeat=3)
    ]

    def mean_error_db(**conditions):
        return np.mean([uavlab.dry_run(each, path, **calm | conditions).attrs["error_db"] for each in images])

    assert mean_error_db(noise_db=-30) > 0.1
    tethered = mean_error_db(position_error_m=0.02)
    assert 0.45 < tethered < 0.6
    (tmp_path / "unread.ffe").touch()
    campaign(tmp_path, reference=[{"port": "r", "position_m": [0.5, 0, 0], "pattern": "unread.ffe"}])
    assert mean_error_db(position_error_m=0.02) < 0.14
    directions = angles_to_basis(*(uavlab.dry_run(plan, path)[name].values for name in ("theta_deg", "phi_deg")))[0]
    assert np.degrees(np.arccos(directions[:, 2].min())) == pytest.approx(plan.attrs["angle_deg"], abs=0.1)


@pytest.mark.slow
def test_pivoting_in_blocks_is_as_good_as_lapacks():
    rng = np.random.default_rng(0)
    candidates = rng.uniform([-9, -9, 3], [9, 9, 3], (2000, 3))
    sources = rng.uniform([-3, -3, 0], [3, 3, 1], (700, 3))
    rows = radiation_rows(candidates, sources, 2 * np.pi, np.float32, ground=True)
    matrix = rows[:, 0] + 1j * rows[:, 1].astype(float)
    triangle = scipy.linalg.qr(matrix.T, mode="r", pivoting=True)[0]
    pivots = select_in_blocks(rows, 1e-3)[0]
    assert len(pivots) == pytest.approx(np.sum(np.abs(triangle.diagonal()) >= 1e-3 * abs(triangle[0, 0])), rel=0.05)
    span = scipy.linalg.orth(matrix[pivots].conj().T)
    assert np.linalg.norm(matrix - matrix @ span @ span.conj().T, axis=1).max() < 1.01e-3 * abs(triangle[0, 0])


@pytest.mark.parametrize(("side", "threshold"), [(24, 1e-3), (25, 1e-2), (25, 1e-5)])
def test_mirror_images_choose_as_well_as_single_candidates(side, threshold):
    ticks = (np.arange(side) - (side - 1) / 2) / 2  # an odd number puts candidates on the mirrors
    candidates = np.stack(np.meshgrid(ticks, 0.9 * ticks, [2.5]), -1).reshape(-1, 3)
    quarter = np.random.default_rng(side).uniform([0, 0, 0.2], [3, 2, 0.8], (90, 3))
    sources = np.vstack([quarter * [x, y, 1] for x in (1, -1) for y in (1, -1)])
    assert is_mirrored(candidates)
    assert not is_mirrored(candidates[1:])
    pivots = select_mirrored(candidates, sources, 2 * np.pi, threshold, lambda *_: None, ground=False)

    distances = cdist(candidates, sources)
    matrix = np.exp(-2j * np.pi * distances) / distances
    diagonal = np.abs(scipy.linalg.qr(matrix.T, mode="r", pivoting=True)[0].diagonal())
    assert len(set(pivots)) == len(pivots) == pytest.approx(np.sum(diagonal >= threshold * diagonal[0]), rel=0.03)
    span = np.linalg.qr(matrix[pivots].conj().T)[0]
    assert np.linalg.norm(matrix - matrix @ span @ span.conj().T, axis=1).max() < 1.01 * threshold * diagonal[0]


def test_a_long_plan_says_so_first_and_a_symmetric_one_is_as_long_a_route(monkeypatch, caplog):
    options = {"height_m": 4, "size_m": 8, "frequency_hz": 500e6}
    usual = uavlab.plan("pair750", **options)
    monkeypatch.setattr("uavlab.planning.cpqr_route.MOST_FOR_THE_KERNEL", 0)
    monkeypatch.setattr("uavlab.planning.cpqr_route.select_rows", None)
    monkeypatch.setattr("uavlab.memory._LONG_S", 0.0)
    caplog.set_level("INFO", "uavlab")
    mirrored = uavlab.plan("pair750", **options)
    assert "ordering the waypoints will take about" in caplog.text
    assert mirrored.sizes["waypoint"] == pytest.approx(usual.sizes["waypoint"], rel=0.05)
    assert mirrored.attrs["length_m"] == pytest.approx(usual.attrs["length_m"], rel=0.05)
