"""Each mistake is mended or named, and is never put down to something else."""

import numpy as np
import pandas as pd
import pytest
from flying_day import fields_of, worst_rms_db
from mistakes import Copy
from seeded_sites import ALWAYS, recipe_of

import uavlab
from uavlab.screening.mending import screened

pytestmark = pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning")

SITE = {
    "seed": 21,
    "array": {"elements": 4, "diameter_m": 4},
    "reference": {"position_m": [-2, 5.5, 0]},
    "scan": {"size_m": 12, "height_m": 6, "line_spacing_m": 0.9, "rf_rate_hz": 10},
    "errors": {"rtk_m": 0.015, "attitude_deg": 0.7},
}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return uavlab.simulate(tmp_path_factory.mktemp("site") / "site", SITE).parent


@pytest.fixture(scope="module")
def far_site(tmp_path_factory):
    scan = {"size_m": 26, "height_m": 20, "line_spacing_m": 2, "rf_rate_hz": 6}
    recipe = SITE | {"scan": scan, "reference": {"position_m": [-4, 10, 0]}}
    return uavlab.simulate(tmp_path_factory.mktemp("far") / "site", recipe).parent


@pytest.fixture
def copy(site, tmp_path):
    return Copy(site, tmp_path / "conjugate-match")  # a name that must not sway the verdict


def faults_of(result):
    return uavlab.findings(result).query("severity != 'note'")


def transformed(copy, **options):
    """The result, and its worst port's true error within 22 degrees."""
    truth = uavlab.load(copy.folder / "truth.csv")
    truth = truth.isel(direction=np.flatnonzero(truth["theta_deg"] <= 22)[::7])
    result = uavlab.transform(copy.path, directions=np.column_stack([truth["theta_deg"], truth["phi_deg"]]), **options)
    return result, worst_rms_db(fields_of(result), fields_of(truth.sel(port=result["port"])))


@pytest.mark.slow
def test_a_sound_scan_is_good_and_kept(copy):
    result, error_db = transformed(copy)
    assert error_db < -40
    assert uavlab.verdict(result).grade == "good"
    assert "edge_level" in uavlab.findings(result)["code"].values
    checked = uavlab.check(copy.path)
    assert checked["decision"].values.tolist() == ["keep", "keep"]
    assert uavlab.findings(checked).empty


MENDED = {
    "two ports swapped": (lambda copy: copy.rewire([0, 2]), {"ports_swapped"}),
    "a port of noise in one flight": (lambda copy: copy.replace(0, 1), {"port_dead", "port_left_out"}),
    "a port of noise throughout": (lambda copy: copy.replace(0, 1).replace(1, 1), {"port_dead", "port_left_out"}),
    "a dead reference": (lambda copy: copy.replace(0, -1).replace(1, -1), {"port_dead"}),
    "a restart": (lambda copy: copy.restart(1), {"gain_step"}),
    "no lever arm": (lambda copy: copy.scale_lever_arm(0), {"lever_arm"}),
    "a negated lever arm": (lambda copy: copy.scale_lever_arm(-1), {"lever_arm"}),
    "heights 2 m off": (lambda copy: copy.set_flights(height_offset_m=2.0), {"height_offset"}),
    "dropped samples": (lambda copy: copy.drop(0, 0.55, 0.5), {"clock_step"}),
    "a wrong sample rate": (lambda copy: copy.record(0, lambda values, _: values, 1.005), {"clock_drift"}),
    "half a raster": (lambda copy: copy.stop_recording(1, 0.5), {"scan_gap"}),
    "an enclosure off centre": (lambda copy: copy.move_enclosure(1.5), {"outside_enclosure"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("mistake", MENDED)
def test_the_transform_names_a_mistake_and_nothing_else(copy, mistake):
    spoil, codes = MENDED[mistake]
    result, error_db = transformed(spoil(copy))
    assert set(faults_of(result)["code"]) == codes
    assert error_db < -36
    assert uavlab.verdict(result).grade != "good"
    assert faults_of(result)["text"].iloc[0] in uavlab.verdict(result).text
    assert str(copy.folder.parent) not in result.attrs["warnings"]


@pytest.mark.slow
@pytest.mark.parametrize("mistake", ["heights 2 m off", "a negated lever arm"])
def test_from_far_above_a_wrong_height_is_not_put_down_to_the_reference(far_site, tmp_path, mistake):
    spoil, codes = MENDED[mistake]
    result, error_db = transformed(spoil(Copy(far_site, tmp_path / "copy")))
    assert set(faults_of(result)["code"]) == codes
    assert result["origin_offset_m"][2].item() == pytest.approx(-2 * ("height_offset" in codes), abs=0.1)
    assert error_db < -35


@pytest.mark.slow
def test_without_self_calibration_dropped_samples_are_only_named(copy):
    result, _ = transformed(copy.drop(0, 0.4, 0.5), self_calibration=False)
    assert uavlab.findings(result).iloc[0, :3].tolist() == ["clock_step", "poor", "raster_y"]
    assert "clock_offset" not in uavlab.findings(result)["code"].values


CHECKED = {
    "three ports in a ring": (lambda copy: copy.rewire([0, 1, 3]), "keep", "ports_swapped", "e01"),
    "a port and a reference swapped": (lambda copy: copy.rewire([1, -1]), "keep", "ports_swapped", "e02"),
    "a port of faint noise": (lambda copy: copy.replace(0, 2, noise=0.003), "fly again", "port_dead", "e03"),
    "a port that is stuck": (lambda copy: copy.replace(0, 2, noise=0.01, offset=1), "fly again", "port_dead", "e03"),
    "a port of zeros": (lambda copy: copy.replace(0, 0, noise=0), "fly again", "port_dead", "e01"),
    "a port that dies": (lambda copy: copy.replace(0, 1, start=0.6, noise=0.02), "fly again", "port_dead", "e02"),
    "a dead reference": (lambda copy: copy.replace(0, -1), "fly again", "port_dead", "ref_y"),
    "a clipped port": (lambda copy: copy.clip(0, 3), "fly again", "saturation", "e04"),
    "a recording that stops": (lambda copy: copy.stop_recording(0, 0.6), "fly again", "scan_gap", ""),
    "a stretch of zeros": (lambda copy: copy.replace(0, start=0.4, stop=0.6, noise=0), "fly again", "scan_gap", ""),
    "a stretch of noise": (lambda copy: copy.replace(0, start=0.4, stop=0.6), "fly again", "scan_gap", ""),
    "a log with a hole": (lambda copy: copy.cut_log(0, 0.38, 0.62), "fly again", "scan_gap", ""),
    "samples dropped early": (lambda copy: copy.drop(0, 0.12, 0.5), "keep", "clock_step", ""),
    "samples dropped late": (lambda copy: copy.drop(0, 0.86, 0.5), "keep", "clock_step", ""),
    "samples dropped twice": (lambda copy: copy.drop(0, 0.7, 0.3).drop(0, 0.3, 0.6), "keep", "clock_step", ""),
    "a clock in GPS time": (lambda copy: copy.set_flights(clock_offset_s=18.0), "keep", "clock_offset", ""),
}


@pytest.mark.parametrize("mistake", CHECKED)
def test_check_says_whether_to_fly_again(copy, mistake):
    spoil, decision, code, port = CHECKED[mistake]
    checked = uavlab.check(spoil(copy).path, flights="raster_y", reach_s=20 if code == "clock_offset" else 2)
    faults = faults_of(checked).query("code != 'no_pose'")  # which is true of a wrong clock and of a hole in the log
    assert set(faults[["code", "flight", "port"]].itertuples(index=False)) == {(code, "raster_y", port)}
    assert checked["decision"].item() == decision
    assert checked["advice"].item()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [113, 118, 134, 306, 408])
def test_bursts_wind_and_a_crossed_reference_in_the_noise_are_no_loss_of_signal(tmp_path, seed):
    checked = uavlab.check(uavlab.simulate(tmp_path / "site", recipe_of(seed)), reach_s=1)
    assert set(checked["decision"].values) == {"keep"}
    assert set(uavlab.findings(checked)["code"]) - set(ALWAYS) == (
        {"clock_offset", "interference"} if recipe_of(seed)["day"] else set()
    )


@pytest.mark.slow
def test_a_cross_polar_field_that_no_sample_checks_stays_weak_and_is_not_good(tmp_path):
    """Under one damping for all currents it is 18 dB below the peak. The true one is 33 dB below."""
    path = uavlab.simulate(tmp_path / "site", recipe_of(859))
    result = uavlab.transform(path, step_deg=10, self_calibration=False)
    pattern = uavlab.ludwig3(result.sel(theta_deg=slice(30)))
    assert (abs(pattern["cross"]) ** 2).mean() < 10 ** (-26 / 10) * (abs(pattern["co"]) ** 2).max()
    assert faults_of(result)["code"].tolist() == ["one_polarisation"]


def test_check_says_what_to_fly_and_takes_a_flight_that_fills_it(site, tmp_path):
    copy = Copy(site, tmp_path / "copy", keeps_plans=True).stop_recording(0, 0.5).cut_log(0, 0.5, 1)
    checked = uavlab.check(copy.path, flights="raster_y", reach_s=1)
    assert "to 6 m and y = -8" in checked["advice"].item()
    again = Copy(site, tmp_path / "again").flights[0]
    copy.flights.append(again | {"name": "again"} | {key: f"../again/{again[key]}" for key in ("pose", "rf")})
    assert set(uavlab.check(copy.path, flights="raster_y,again", reach_s=1)["decision"].values) == {"keep"}


def test_without_a_plan_or_a_log_the_other_heading_shows_a_missing_half(copy):
    checked = uavlab.check(copy.stop_recording(1, 0.5).cut_log(1, 0.5, 1).path, reach_s=1)
    assert checked["decision"].values.tolist() == ["keep", "fly again"]


@pytest.mark.parametrize("keeps_plans", [False, True])
@pytest.mark.parametrize("noise", [None, 0, 0.05])
def test_the_monitor_sees_a_recording_end_while_the_drone_flies_on(site, tmp_path, keeps_plans, noise):
    copy = Copy(site, tmp_path / "copy", keeps_plans=keeps_plans).cut_log(0, 0.75, 1).stop_recording(0, 0.75)
    assert not uavlab.scan_coverage(copy.path, "raster_y").sizes["gap"]
    copy = copy.stop_recording(0, 0.6) if noise is None else copy.replace(0, start=0.6, noise=noise)
    scan = uavlab.scan_coverage(copy.path, "raster_y")
    assert uavlab.findings(scan)["code"].tolist() == ["scan_gap"]
    assert np.ptp(scan["gap_m"].values[:, 0]) == pytest.approx(3, abs=1.2)  # 30 % of the raster, less its first line
    assert (
        0.5 < scan["gap_since_s"].min() / scan["time_s"].max() < scan["gap_since_s"].max() / scan["time_s"].max() <= 1
    )


def test_the_monitor_judges_a_cut_as_a_cut(cuts):
    flight = uavlab.load_campaign(cuts).flights[0].name
    scan = uavlab.scan_coverage(cuts, flight)
    assert not scan.sizes["gap"]
    assert scan.attrs["reach_m"] > 4


def test_the_commands_write_the_findings(copy, run, tmp_path):
    path = copy.replace(0, 1).path
    status, printed, _ = run("check", path, "--reach-s", 1, "--findings", tmp_path / "found.csv")
    assert not status
    assert printed.splitlines()[-2:] == [
        "raster_y: fly again. Fly all of it again, after mending port e02",
        "raster_x: keep",
    ]
    found = pd.read_csv(tmp_path / "found.csv")
    assert list(found) == ["code", "severity", "flight", "port", "text"]
    assert found.iloc[:, :4].values.tolist() == [["port_dead", "caution", "raster_y", "e02"]]


@pytest.mark.slow
def test_a_swap_on_a_hemisphere_is_not_good(tmp_path):
    copy = Copy(uavlab.load_campaign("array6-hemisphere").path.parent, tmp_path / "copy")
    for flight in copy.flights:
        for channel in flight["channels"]:
            channel["port"] = {"e01": "e04", "e04": "e01"}.get(channel["port"], channel["port"])
    result, error_db = transformed(copy)
    assert faults_of(result)["code"].tolist() == ["ports_swapped"]
    assert error_db < -40


@pytest.mark.slow
def test_the_shared_cases(shared, tmp_path):
    checked = uavlab.check(shared / "cases/check-misses/bad.toml")
    named = {("port_dead", "a2y"), ("saturation", "a3y"), ("scan_gap", "")}
    assert set(faults_of(checked)[["code", "port"]].itertuples(index=False)) == named
    assert not uavlab.scan_coverage(shared / "campaigns/clusters24", "e_plane").sizes["gap"]
    copy = Copy(shared / "campaigns/station16", tmp_path / "copy").rewire([3, 10]).replace(1, 6).drop(0, 0.45, 0.5)
    result, error_db = transformed(copy)
    assert set(faults_of(result)["code"]) == {"ports_swapped", "port_dead", "port_left_out", "clock_step"}
    assert error_db < -35


@pytest.mark.parametrize("seed", [89, 101, 127])
def test_lines_far_apart_that_agree_by_chance_show_no_step_of_the_clock(tmp_path, seed):
    recipe = {
        "seed": seed,
        "frequency_hz": 110e6,
        "array": {"elements": 3 + seed % 3, "diameter_m": 9},
        "reference": {"polarisations": [], "coherent": False},
        "scan": {"size_m": 42, "height_m": 7, "line_spacing_m": 3.9, "rf_rate_hz": 10, "speed_m_s": 2},
    }
    campaign = uavlab.load_campaign(uavlab.simulate(tmp_path / "wide", recipe))
    assert "clock_step" not in uavlab.findings(screened(uavlab.read_samples(campaign), campaign))["code"].values
