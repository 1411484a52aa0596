"""The dry run and the informed route, with a log that is as wrong as a real one."""

import json
import warnings

import numpy as np
import pytest
from closed_form import write_campaign
from flying_day import fields_of, worst_rms_db
from flying_site import SCAN, campaign

import uavlab
from uavlab import UavlabError, UavlabWarning
from uavlab.jobs.array_plan import next_step
from uavlab.jobs.plan_summary import plan_facts

TRACKED_AS = {
    "rtk": {"rtk_m": 0.02, "attitude_deg": 1.0, "wind_m": 0.1, "wobble_deg": 2.0},
    "tracker": {"rtk_m": 0.0026, "attitude_deg": 0.3, "wind_m": 0.02, "wobble_deg": 1.5},  # 1.5 times as much in height
}


def levels_db(pattern):
    return 10 * np.log10(np.abs(pattern["e_theta"].values) ** 2 + np.abs(pattern["e_phi"].values) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tracking", "reference"), [("rtk", {"position_m": [3, 0, 0]}), ("tracker", {"polarisations": []})]
)
def test_the_dry_run_agrees_with_a_full_simulation(tmp_path, tracking, reference):
    recipe = {
        "frequency_hz": 350e6,
        "array": {"elements": 3, "diameter_m": 2.0, "min_spacing_m": 0.8},
        "reference": reference,
        "scan": {"size_m": 10, "height_m": 3.5, "line_spacing_m": 0.5, "rf_rate_hz": 30},
        "errors": TRACKED_AS[tracking] | {"noise_db": -50.0},
    }
    path = uavlab.simulate(tmp_path / "full", recipe)
    plan = uavlab.plan(path, method="raster", height_m=3.15, size_m=10, spacing_m=0.5)  # the probe hangs 0.35 m lower
    truth = uavlab.load(path.parent / "truth.csv")
    truth = truth.isel(direction=truth["theta_deg"].values <= plan.attrs["angle_deg"])
    directions = np.column_stack([truth["theta_deg"], truth["phi_deg"]])
    with warnings.catch_warnings(action="ignore", category=UavlabWarning):
        result = uavlab.transform(path, directions=directions)
    result = result.sel(port=truth["port"].values)
    errors = np.abs(levels_db(result) - levels_db(truth)).mean(0)
    full_db = np.average(errors, weights=np.sin(np.radians(directions[:, 0])))
    run = uavlab.dry_run(plan, path, tracking=tracking).attrs
    assert 20 * np.log10(run["error_db"] / full_db) == pytest.approx(0, abs=6)  # single draws scatter by 3 dB
    assert run["rms_error_db"] == pytest.approx(worst_rms_db(fields_of(result), fields_of(truth)), abs=6)
    assert run["elements"] == 3


@pytest.mark.slow
def test_the_dry_run_assumes_rtk_and_feels_the_attitude_and_the_turns(tmp_path):
    probe = {"name": "p", "kind": "hertzian", "axis": [1, 0, 0], "lever_arm_m": [0, 0, 0.5]}
    path = campaign(tmp_path, probe=[probe])
    plan = uavlab.plan(path, threshold=0.01, **SCAN)

    def run(**conditions):
        return uavlab.dry_run(plan, path, **conditions).attrs

    usual, exact = run(), run(tracking="exact")
    assert (usual["tracking"], usual["height_error_m"]) == ("rtk", 0.03)
    assert usual["error_db"] > 28 * exact["error_db"]
    assert run(tracking="exact", attitude_error_deg=1)["error_db"] > 8 * exact["error_db"]
    assert run(streamed=True, acceleration_m_s2=3)["turning_share"] > 0.1 > run(streamed=True)["turning_share"]
    with pytest.raises(UavlabError, match="choose from rtk, tracker, exact"):
        run(tracking="sextant")


@pytest.mark.slow
def test_informed_plans_for_pose_errors_or_says_that_no_route_will_do(tmp_path):
    path = campaign(tmp_path)
    with pytest.warns(UavlabWarning, match="No route on this surface reaches the target of -25 dB .* leave -18 dB"):
        for_noise = uavlab.plan(path, method="informed", target_db=-25, **SCAN)
    for_poses = uavlab.plan(path, method="informed", target_db=-17, **SCAN)
    assert for_poses.attrs["predicted_error_db"] == pytest.approx(-17, abs=1)
    assert for_poses.attrs["length_m"] > 1.9 * for_noise.attrs["length_m"]
    errors = [uavlab.dry_run(each, path).attrs["error_db"] for each in (for_poses, for_noise)]
    assert errors[0] < 0.8 * errors[1]


@pytest.mark.slow
def test_the_innermost_elements_of_a_layout_stand_in_for_all(tmp_path, monkeypatch):
    rows = [f"e{east}{north},{100 + 1.6 * east},{1.6 * north},0,x" for east in range(-2, 3) for north in range(-2, 3)]
    (tmp_path / "layout.csv").write_text("\n".join(["port,x_m,y_m,z_m,polarisation", *rows]))
    enclosure = {"shape": "cylinder", "centre_m": [100, 0, 1.1], "radius_m": 5.3, "height_m": 2.2}
    antenna = {"ground": "pec", "layout": "layout.csv", "enclosure": enclosure}
    path = write_campaign(tmp_path, antenna=antenna, coherent=False)
    plan = uavlab.plan(path, method="raster", frequency_hz=110e6, height_m=7, size_m=24, spacing_m=2)
    monkeypatch.setattr("uavlab.jobs.dry_site._MOST_TALL_ELEMENTS", 5)
    run = uavlab.dry_run(plan, path)
    assert run.sizes["antenna"] == run.attrs["elements"] == 5
    assert run.attrs["model_share"] < 0.5
    assert np.abs(run["difference_db"]).mean() < 0.14
    assert run.attrs["error_db"] > 1.2 * np.abs(run["difference_db"]).mean()
    assert "for the worst port of 5 self-calibrated elements" in "".join(plan_facts(plan, [], run))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The level at the scan")
def test_informed_finds_the_lines_that_an_arrays_target_needs(tmp_path):
    recipe = {"seed": 3, "array": {"elements": 4, "diameter_m": 4}, "reference": {"polarisations": []}}
    recipe |= {"scan": {"size_m": 8, "height_m": 6}}
    path = uavlab.simulate(tmp_path / "any", recipe)
    plan = uavlab.plan(path, method="informed", target_db=-30, angle_deg=30, size_m=16)
    spacing_m, height_m = plan.attrs["line_spacing_m"], plan["z_m"].values[0]
    assert spacing_m > 1.6  # a wavelength, where any currents on the enclosure would need half of one
    assert plan.attrs["predicted_error_db"] < -30
    facts = "\n".join(plan_facts(plan, uavlab.sorties(plan, path), None))
    assert f"Fly {height_m:g} m high, over a square of 16 m, with lines {spacing_m:.2g} m apart, on 1 battery" in facts
    assert uavlab.load(uavlab.save(plan, tmp_path / "plan.nc")).attrs["line_spacing_m"] == spacing_m

    scan = {"size_m": 16, "height_m": height_m + 0.35, "line_spacing_m": spacing_m}
    flown = uavlab.simulate(tmp_path / "flown", recipe | {"scan": scan, "errors": {"rtk_m": 0.023, "noise_db": -50}})
    truth = uavlab.load(flown.with_name("truth.csv"))
    truth = truth.isel(direction=truth["theta_deg"].values <= 30)
    result = uavlab.transform(flown, directions=np.column_stack([truth["theta_deg"], truth["phi_deg"]]))
    assert worst_rms_db(fields_of(result), fields_of(truth)) < -30


@pytest.mark.parametrize(
    ("gain_db", "ceiling_m", "target_db", "height_m"),
    [(0, 120, -30, 3.5), (3, 120, -30, 8), (3, 7, -30, 5), (0.5, 120, -60, 8), (-3, 120, -30, 2.5)],
)
@pytest.mark.filterwarnings("ignore:No raster")
def test_informed_flies_higher_or_lower_where_that_is_shorter(
    tmp_path, monkeypatch, gain_db, ceiling_m, target_db, height_m
):
    """The dry run is replaced by a law: 3 dB for twice the lines, and `gain_db` for each metre of height."""

    def law(raster, *_):
        settings = json.loads(raster.attrs["settings"])
        return -30 + 10 * np.log10(settings["spacing_m"]) - gain_db * (settings["height_m"] - 3.5)

    monkeypatch.setattr("uavlab.jobs.array_plan._worst_error_db", law)
    rows = [f"e{east},{3 * east},0,0,x" for east in range(-2, 3)]
    (tmp_path / "layout.csv").write_text("\n".join(["port,x_m,y_m,z_m,polarisation", *rows]))
    enclosure = {"shape": "cylinder", "centre_m": [0, 0, 0.25], "radius_m": 15, "height_m": 0.5}
    antenna = {"ground": "pec", "layout": "layout.csv", "enclosure": enclosure}
    path = write_campaign(tmp_path, antenna=antenna, airspace={"ceiling_m": ceiling_m, "clearance_m": 1})
    plan = uavlab.plan(path, method="informed", frequency_hz=300e6, target_db=target_db)
    assert plan["z_m"].values[0] == height_m
    assert (plan.attrs["predicted_error_db"] <= target_db) != ("target_missed" in uavlab.findings(plan)["code"].values)
    assert f"m apart, {height_m:g} m high" in "".join(plan_facts(plan, [], None))
    del plan.attrs["tried_heights_m"]  # as a stored plan may be
    assert f"m apart, {height_m:g} m high" in "".join(plan_facts(plan, [], None))


@pytest.mark.parametrize("seed", range(30))
def test_the_search_ends_at_the_widest_lines_that_meet_the_aim(seed):
    rng = np.random.default_rng(seed)
    errors_db, aim_db = -45 + np.cumsum(rng.uniform(0.1, 5, rng.integers(1, 9))), rng.uniform(-50, -25)
    tried, step = {}, len(errors_db) - 1
    while step not in tried:
        tried[step] = errors_db[step]
        step = next_step(tried, step, aim_db, len(errors_db) - 1)
    assert step == max(np.flatnonzero(errors_db <= aim_db), default=0)


def test_a_narrower_model_stands_in_for_a_large_array_unless_the_route_was_edited(tmp_path, monkeypatch):
    enclosure = {"shape": "box", "centre_m": [0, 0, 0.3], "size_m": [5, 5, 0.6]}
    path = campaign(tmp_path, enclosure)
    plan = uavlab.plan(path, method="raster", frequency_hz=150e6, height_m=4, size_m=13)
    monkeypatch.setattr("uavlab.jobs.dry_site._MOST_SQUARE_WAVELENGTHS", 4)
    model, whole = (uavlab.dry_run(each, path).attrs for each in (plan, plan.assign(x_m=1.01 * plan["x_m"])))
    assert model["model_share"] < 0.5 < whole["model_share"] == 1
    assert model["allowance_db"] > 1 > whole["allowance_db"] == 0
    assert 0.5 < model["error_db"] / whole["error_db"] < 2
