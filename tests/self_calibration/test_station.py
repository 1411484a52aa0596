"""The sparse back end, which serves whole stations. Small arrays stand in for them here."""

import numpy as np
import pytest
from flying_day import fields_of, worst_rms_db

import uavlab
from uavlab import Flag

pytestmark = [pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning"), pytest.mark.slow]
STATION = {
    "seed": 2,
    "array": {"elements": 18, "diameter_m": 9, "min_spacing_m": 1.6},
    "reference": {"polarisations": []},
    "scan": {"size_m": 18, "height_m": 5, "line_spacing_m": 0.75, "rf_rate_hz": 8},
    "errors": {"wind_m": 0.1, "rtk_m": 0.05, "noise_db": -55},
}


@pytest.fixture(autouse=True)
def too_large(monkeypatch):
    monkeypatch.setattr("uavlab.sources.prior._LARGEST_FOOTPRINT", 0)


def error_db(path, within_deg, samples, without=()):
    truth = uavlab.load(path / "truth.csv").drop_sel(port=list(without))
    truth = truth.isel(direction=truth["theta_deg"].values <= within_deg)
    result = uavlab.transform(path, samples=samples, directions=np.column_stack([truth["theta_deg"], truth["phi_deg"]]))
    return worst_rms_db(fields_of(result.sel(port=truth["port"])), fields_of(truth))


def test_the_elements_locate_the_drone_although_one_is_misplaced_and_one_dead(tmp_path):
    faults = [{"port": "e03", "kind": "moved", "offset_m": [0.7, -0.4, 0]}, {"port": "e09", "kind": "dead"}]
    day = {"clock_s": 0.06, "float_episodes": 1}
    path = uavlab.simulate(tmp_path / "station", STATION | {"faults": faults, "day": day}).parent
    samples = uavlab.self_calibrate(path)
    assert error_db(path, 35, samples, without=["e09"]) < -22  # -11.7 dB as logged
    assert samples["clock_offset_s"].values == pytest.approx(0.06, abs=0.005)


def test_the_error_bars_allow_for_a_distortion_that_the_sources_take_up(tmp_path):
    path = uavlab.simulate(tmp_path / "station", STATION | {"seed": 11})
    truth = uavlab.load(path.parent / "truth.csv")
    truth = truth.isel(direction=truth["theta_deg"].values <= 35)
    angles = np.column_stack([truth["theta_deg"], truth["phi_deg"]])
    result = uavlab.transform(path, uncertainty=True, directions=angles).sel(port=truth["port"])
    found, true = fields_of(result), fields_of(truth)
    gains = np.sum(true.conj() * found, axis=(1, 2)) / np.sum(np.abs(true) ** 2, axis=(1, 2))
    squared_error = np.mean(np.abs(found - gains[:, None, None] * true) ** 2)
    variance = np.mean(result["e_theta_sigma"].values ** 2 + result["e_phi_sigma"].values ** 2) / 2
    assert -3 < 10 * np.log10(variance / squared_error) < 5


def test_a_good_log_stays_good_and_no_interference_is_seen_in_a_low_flight(tmp_path, monkeypatch):
    recipe = STATION | {"errors": STATION["errors"] | {"rtk_m": 0.001, "attitude_deg": 0.1}}
    recipe["scan"] = recipe["scan"] | {"height_m": 3.5, "rasters": ["y"], "rf_rate_hz": 5}
    logged = uavlab.read_samples(path := uavlab.simulate(tmp_path / "station", recipe))
    samples = uavlab.self_calibrate(path, logged)
    assert np.sqrt(((samples["position_m"] - logged["position_m"]) ** 2).mean()) < 0.002
    assert not np.any(samples["flags"].values & (Flag.INTERFERENCE | Flag.SPIKE))

    path.write_text(path.read_text().replace('layout = "layout.csv"\n', ""))
    monkeypatch.setattr("uavlab.self_calibration.building._MOST_SOURCES", 100)
    assert "has no layout of elements" in uavlab.self_calibrate(path).attrs["self_calibration"]


def test_crosscheck_corrects_the_clock_of_a_stations_other_flight(tmp_path):
    scan = STATION["scan"] | {"rasters": ["y"], "size_m": 10, "rf_rate_hz": 5}
    recipe = STATION | {"array": {"elements": 6, "diameter_m": 5}, "scan": scan, "errors": {"rtk_m": 0.003}}
    campaign = uavlab.load_campaign(uavlab.simulate(tmp_path / "station", recipe))
    late = campaign.flights[0].model_copy(update={"name": "late", "clock_offset_s": 0.2})
    check = uavlab.crosscheck(
        campaign.model_copy(update={"flights": [*campaign.flights, late]}), fit="raster_y", on="late"
    )
    assert "late: the receiver's clock is 0.20" in check.attrs["self_calibration"]
    assert check.attrs["error_db"] < -30


def test_coupled_antennas_of_nec2_with_a_drifting_transmitter(shared):
    path = shared / "campaigns/station16"
    assert error_db(path, 22, uavlab.self_calibrate(path)) < -36  # -29.9 dB as logged


@pytest.mark.parametrize("restart_deg", [0, 90])
def test_tall_antennas_without_a_reference_show_a_restart_between_crossed_flights(tmp_path, monkeypatch, restart_deg):
    """Few rows are left over above each element, so a step must beat chance, however little else is asked of it."""
    monkeypatch.setattr("uavlab.self_calibration.estimator._LATE_SHARE", 0)
    recipe = {
        "seed": 6,
        "frequency_hz": 110e6,
        "array": {"elements": 20, "diameter_m": 10.5, "polarisations": ["x", "y"], "log_periodic": True},
        "reference": {"polarisations": [], "coherent": False},
        "scan": {"size_m": 24, "height_m": 7, "line_spacing_m": 2, "rf_rate_hz": 5},
        "errors": {"rtk_m": 0.027, "attitude_deg": 1, "noise_db": -55, "placement_m": 0.03},
        "day": {"restart_deg": restart_deg},
    }
    logged = uavlab.read_samples(path := uavlab.simulate(tmp_path / "station", recipe))
    samples = uavlab.self_calibrate(path, logged)
    assert ("gain_step" in uavlab.findings(samples)["code"].values) == bool(restart_deg)
    assert abs((samples["position_m"] - logged["position_m"])[:, 2].mean()) < 0.03  # the wander holds no height offset
