"""What every transform method must do, and then what each must do alone. The fields are closed forms."""

import json

import closed_form as exact
import numpy as np
import pandas as pd
import pytest
from scans import TWO_PROBES, on_sphere, write_flight
from scipy.spatial.transform import Rotation

import uavlab
from uavlab.methods.registry import METHODS
from uavlab.samples.dataset import align_flights
from uavlab.samples.trigger import triggered

pytestmark = pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning")

FEET = {"a": [-0.5, 0.1, 0], "b": [0.5, -0.2, 0]}
PARTS = {
    "a": exact.Antenna(([-0.5, 0.1, 0.3], [1, 0.3j, 0]), ground=True),
    "b": exact.Antenna(([0.5, -0.2, 0.25], [0.2, 1, 0.4]), ground=True),
}
FACTORS = {"a": [1, 0.3j], "b": [-0.5, 2j]}
PORTS = {
    port: exact.Antenna(
        *(
            (at, factor * moment)
            for part, factor in zip(PARTS.values(), row, strict=True)
            for at, moment in part.dipoles
        )
    )
    for port, row in FACTORS.items()
}
CYLINDER = {"shape": "cylinder", "centre_m": [0, 0, 0.3], "radius_m": 0.9, "height_m": 0.6}


@pytest.fixture(scope="module")
def domes(tmp_path_factory):
    """Two elements over ground on three hemispheres, with each element's pattern as the model."""
    folder = tmp_path_factory.mktemp("domes")
    flights = [
        on_sphere(folder, name, PORTS, 400, radius, 0)
        for name, radius in (("near", 1.7), ("middle", 3.0), ("far", 6.0))
    ]
    pd.DataFrame([[name, *foot] for name, foot in FEET.items()], columns=["port", "x_m", "y_m", "z_m"]).to_csv(
        folder / "layout.csv", index=False
    )
    for name, part in PARTS.items():
        exact.write_ffe(folder / f"{name}.ffe", part, about=np.array(FEET[name]), theta=range(0, 91, 5))
    antenna = {"ground": "pec", "enclosure": CYLINDER, "layout": "layout.csv", "partials": "{antenna}.ffe"}
    return exact.write_campaign(folder, antenna=antenna, probe=TWO_PROBES, flight=flights)


def suited(method):
    return "near,middle" if method == "phaseless" else "middle"


@pytest.fixture(scope="module", params=METHODS)
def fitted(request, domes):
    return request.param, uavlab.transform(domes, method=request.param, flights=suited(request.param), step_deg=10)


@pytest.mark.slow
def test_a_method_gives_the_true_field_in_volts(fitted):
    method, result = fitted
    assert result.attrs["method"] == method
    for port, antenna in PORTS.items():
        one = result.sel(port=port)
        if method == "phaseless":  # it cannot know a port's overall phase
            turn = np.angle(antenna.far_field(20, 0)[0] / one["e_theta"].sel(theta_deg=20, phi_deg=0).item())
            one = one.assign({name: one[name] * np.exp(1j * turn) for name in ("e_theta", "e_phi")})
        assert exact.pattern_error_db(one, antenna, 60) < -40


def test_a_methods_result_serves_every_later_step(fitted, tmp_path):
    result = uavlab.load(uavlab.save(fitted[1], tmp_path / "r.nc"))
    assert result.equals(fitted[1])
    again = uavlab.far_field(result, 30, 40)["e_theta"]
    assert again.values == pytest.approx(result["e_theta"].sel(theta_deg=30, phi_deg=40).values)
    assert uavlab.summary(uavlab.array_beam(result))["directivity_dbi"].between(3, 12).all()
    assert uavlab.love_currents(result).attrs["projection_error_db"] < -38
    plane = uavlab.field_on_plane(result, [0, 0, 2.5], [0, 0, 1], 2, 5).sel(port="a")
    assert (
        exact.error_db(np.abs(plane["e_field"].values), np.abs(PORTS["a"].fields(plane["position_m"].values)[0])) < -35
    )
    assert "middle.csv" in json.loads(result.attrs["checksums"])


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_method_predicts_another_flight_despite_flagged_samples(domes, method, monkeypatch):
    def spoilt(campaign, flights):
        samples = align_flights(campaign, flights)
        samples["value"][::23, 0], samples["flags"][::23, 0] = 1e4, int(uavlab.Flag.CLIPPED)
        return samples

    monkeypatch.setattr("uavlab.jobs.tones.align_flights", spoilt)
    check = uavlab.crosscheck(domes, fit=suited(method), on="far", method=method)
    for name in check["channel"].values:
        got, want = (check[kind].sel(channel=name).values for kind in ("predicted", "measured"))
        assert exact.error_db(np.abs(got), np.abs(want)) < -30


@pytest.mark.parametrize("method", METHODS)
def test_a_method_can_be_cancelled_and_states_its_memory(domes, method, caplog):
    def cancel(stage, fraction):
        if "GB of memory" in caplog.text:
            raise KeyboardInterrupt

    with caplog.at_level("INFO", "uavlab"), pytest.raises(KeyboardInterrupt):
        uavlab.transform(domes, method=method, flights=suited(method), progress=cancel)


@pytest.mark.parametrize("method", ["inverse-source", "plane-wave", "model"])
def test_power_alone_is_refused_by_a_coherent_method(method):
    with pytest.raises(uavlab.UavlabError, match=r"power alone.*Use the method phaseless"):
        uavlab.transform("dish-phaseless", method=method)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("campaign", "settings", "cause"),
    [
        ("panel-tethered", {"method": "plane-wave"}, "from the nearest plane.*inverse-source"),
        ("panel-tethered", {"method": "model"}, "antenna.wires or antenna.partials"),
        ("panel-tethered", {"method": "phaseless", "basis": "db4"}, "need an aperture"),
        ("panel-tethered", {"fraction": 0.5}, "belongs to the method phaseless"),
        ("panel-tethered", {"solver": "raf"}, "is direct or blocked or gmres"),
        ("panel-tethered", {"trigger_m": 50}, "leaves fewer than"),
        ("dish-phaseless", {"basis": "rwg"}, "is pulse or fourier or db4"),
    ],
)
def test_what_does_not_suit_is_refused(campaign, settings, cause):
    with pytest.raises(uavlab.UavlabError, match=cause):
        uavlab.transform(campaign, self_calibration=False, **settings)


@pytest.mark.parametrize("solver", ["gmres", "blocked"])
def test_the_other_solvers_agree_with_the_closed_form(domes, solver):
    samples = uavlab.read_samples(domes)
    samples["value"][100:140, 1], samples["flags"][100:140, 1] = 1e4, int(uavlab.Flag.CLIPPED)
    result = uavlab.transform(domes, samples=samples, solver=solver, step_deg=10)
    for port, antenna in PORTS.items():
        assert exact.pattern_error_db(result.sel(port=port), antenna) < -45


def test_gmres_stops_at_the_noise(tmp_path):
    campaign = exact.scan_campaign(tmp_path, PORTS, exact.sphere(1500, 3, 0), CYLINDER, ground=True, noise=3e-3)
    result, direct = (uavlab.transform(campaign, solver=solver, step_deg=10) for solver in ("gmres", "direct"))
    assert result.sizes["iteration"] < 60
    assert result["residual_db"].values == pytest.approx(direct["residual_db"].values, abs=1)
    assert exact.pattern_error_db(result.sel(port="a"), PORTS["a"]) < -35


@pytest.mark.slow
def test_a_distance_trigger_keeps_evenly_spaced_samples():
    samples = uavlab.read_samples("panel-tethered", "first")
    samples = samples.isel(sample=samples["probe"].values == "h")
    steps = np.linalg.norm(np.diff(samples["position_m"].values[triggered(samples, 0.05)], axis=0), axis=1)
    assert 0.05 <= steps.min() < steps.max() < 0.075
    result = uavlab.transform("panel-tethered", flights="first", trigger_m=0.05, step_deg=30, self_calibration=False)
    assert result["samples_used"].item() == pytest.approx(2 * len(steps), rel=0.05)


@pytest.mark.slow
def test_a_sphere_off_the_origin_with_and_without_its_underside(tmp_path):
    antenna = exact.Antenna(*(([3 + x, 0.1, 5 + z], [0, (-1j) ** (4 * z), 0]) for x in (-0.3, 0.3) for z in (0, 0.25)))
    flights = [
        on_sphere(tmp_path, name, {"a": antenna}, count, 4, low, [3, 0, 5])
        for name, count, low in (("whole", 900, -1), ("cap", 600, -0.3), ("sparse", 60, -1))
    ]
    box = {"shape": "box", "centre_m": [3, 0, 5.1], "size_m": [1, 0.6, 0.6]}
    campaign = exact.write_campaign(
        tmp_path, antenna={"ground": "none", "enclosure": box}, probe=TWO_PROBES, flight=flights
    )
    whole, cap, sparse = (
        uavlab.transform(campaign, method="plane-wave", flights=each["name"], step_deg=10).isel(port=0)
        for each in flights
    )
    assert exact.pattern_error_db(whole, antenna) < -50
    assert 60 < cap.attrs["validity_angle_deg"] < 80
    assert exact.pattern_error_db(cap, antenna, 45) < -35
    assert "too sparse" in sparse.attrs["warnings"]
    assert "too sparse" not in whole.attrs["warnings"] + cap.attrs["warnings"]


@pytest.mark.slow
def test_a_rough_plane_with_a_directive_probe_is_compensated(tmp_path):
    ticks = np.arange(-1.5, 1.6, 0.5)
    antenna = exact.Antenna(
        *(([x, y, 0], np.exp(-(x * x + y * y) / 0.8 - 1j * x) * np.array([1, 0.5j, 0])) for x in ticks for y in ticks)
    )
    points = exact.plane(12, 3, 0.4) + np.random.default_rng(0).normal(0, 0.07, (31**2, 3))
    attitudes, offsets = Rotation.identity(len(points)), np.array([[0.35, 0, 0], [-0.35, 0, 0]])
    probes = [{"name": name, "kind": "pattern", "pattern": f"{name}.ffe"} for name in "uv"]
    for name, axis in zip("uv", np.eye(3), strict=False):
        exact.write_ffe(tmp_path / f"{name}.ffe", exact.Antenna(*((offset, axis) for offset in offsets)))

    def signal(source, probe):
        return sum(source.fields(points + offset)[0][:, "uv".index(probe["name"])] for offset in offsets)

    flight = write_flight(tmp_path, "plane", {"a": antenna}, points, attitudes, probes, signal)
    disc = {"shape": "aperture", "centre_m": [0, 0, 0], "normal": [0, 0, 1], "radius_m": 2.2}
    errors = []
    for listed in (probes, TWO_PROBES):
        campaign = exact.write_campaign(
            tmp_path, antenna={"ground": "none", "enclosure": disc}, probe=listed, flight=[flight]
        )
        result = uavlab.transform(campaign, method="plane-wave", step_deg=5).isel(port=0)
        halved = {name: result[name] / (1 if listed is probes else 2) for name in ("e_theta", "e_phi")}
        errors.append(exact.pattern_error_db(result.assign(halved), antenna, 30))
    assert errors[0] < -40 < -25 < errors[1]


def test_the_model_finds_each_antennas_factor(domes):
    result = uavlab.transform(domes, method="model", flights="near", step_deg=30)
    assert result["coefficient"].values == pytest.approx(np.array(list(FACTORS.values())), abs=3e-3)
    near, far = (
        uavlab.transform(domes, method="model", flights=name, approximation="far-field", step_deg=30)
        for name in ("near", "far")
    )
    assert result["residual_db"].max() + 20 < far["residual_db"].max() < near["residual_db"].max() - 8


def against_truth(campaign, **settings):
    result = uavlab.transform(campaign, step_deg=30, **settings)
    truth = uavlab.load(uavlab.load_campaign(campaign).path.parent / "truth.csv")
    return result, uavlab.compare_patterns(result, truth)


@pytest.mark.slow
def test_the_model_needs_few_samples_and_a_right_model(tmp_path):
    assert against_truth("array8-perturbed", method="model", self_calibration=False)[1]["peak_error_db"].max() <= -47
    by_model, by_layout, by_enclosure = (
        against_truth("array8-perturbed", trigger_m=8, self_calibration=False, **settings)[1]["peak_error_db"].max()
        for settings in ({"method": "model"}, {}, {"basis": "dipoles"})
    )
    assert by_model < -39
    assert by_layout < -30
    assert by_enclosure > -10
    recipe = {"array": {"elements": 3, "diameter_m": 3.5}, "scan": {"size_m": 14, "height_m": 7, "line_spacing_m": 2}}
    result, compared = against_truth(
        uavlab.simulate(tmp_path / "wrong", recipe | {"errors": {"model_m": 0.3}}), method="model"
    )
    assert "The model does not explain" in result.attrs["warnings"]
    assert "the currents do not explain" not in result.attrs["warnings"]
    assert compared["peak_error_db"].max() > -15


@pytest.mark.slow
@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda table: table.assign(port=""), "no segment has the port e01"),
        (lambda table: table.assign(radius_m=0), "line 2: the radius must be positive"),
        (lambda table: table.assign(z1_m=table["z1_m"] - 1, z2_m=table["z2_m"] - 1), "join a wire to the ground"),
        (lambda table: pd.concat([table, table[:3]]), "wires meet here"),
        (lambda table: table.iloc[::2], "at least two segments"),
    ],
)
def test_a_wire_table_that_cannot_be_solved_is_refused(editable, edit, cause):
    edit(pd.read_csv(editable / "wires.csv")).to_csv(editable / "wires.csv", index=False)
    with pytest.raises(uavlab.UavlabError, match=f"wires.csv.*{cause}"):
        uavlab.transform(editable, method="model", self_calibration=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"solver": "raf"},
        {"solver": "lm", "starts": 2},
        {"basis": "db4", "fraction": 0.5},
        {"basis": "fourier", "fraction": 0.5},
    ],
    ids=str,
)
def test_phaseless_solvers_and_bases(settings):
    result, compared = against_truth("dish-phaseless", **{"starts": 6} | settings)
    assert compared["peak_deviation_db"].item() < -30
    convergence = result["convergence_db"].values[:, 0]
    assert convergence[-1] < min(-30, convergence[0] - 10)
    assert (result["condition_number"].item() < 1e8) == ("fraction" in settings)


@pytest.mark.slow
def test_one_surface_gives_an_honest_warning():
    samples = uavlab.read_samples("dish-phaseless")
    result = uavlab.transform(
        "dish-phaseless", samples=samples.isel(sample=samples["probe"].values == "back"), step_deg=30
    )
    assert "surfaces are too alike" in result.attrs["warnings"]
    assert "starts for port aut disagree" in result.attrs["warnings"]


def test_a_circular_probe_and_aperture(tmp_path):
    ticks, right = np.arange(-1, 1.1, 0.5), np.array([1, -1j, 0])
    antenna = exact.Antenna(
        *(
            ([x, y, z], np.exp(-x * x - y * y - 1j * x - 1j * exact.K * z) * right)
            for x in ticks
            for y in ticks
            for z in (0, -0.25)
        )
    )
    points = np.vstack([exact.plane(7, 1.5, 0.35), exact.plane(9, 4, 0.45)])
    probe = {"name": "c", "kind": "circular", "axis": [0, 0, -1], "hand": "right"}
    flight = write_flight(
        tmp_path,
        "planes",
        {"a": antenna},
        points,
        Rotation.identity(len(points)),
        [probe],
        lambda source, _: source.fields(points)[0] @ right.conj() / 2**0.5,
    )
    disc = {"shape": "aperture", "centre_m": [0, 0, 0], "normal": [0, 0, 1], "radius_m": 1.9}
    campaign = exact.write_campaign(
        tmp_path, antenna={"ground": "none", "enclosure": disc}, probe=[probe], flight=[flight]
    )
    theta = np.arange(0, 26, 5.0)
    want = np.abs(antenna.far_field(theta, 0) @ [1, 1j]) / 2**0.5
    for components in ("auto", "right"):
        result = uavlab.transform(
            campaign, method="phaseless", components=components, directions=np.c_[theta, 0 * theta]
        )
        pattern = uavlab.circular(result).isel(port=0)
        assert exact.error_db(np.abs(pattern["right"].values), want) < -35
        assert np.abs(pattern["left"]).max() < 0.05 * want.max()
