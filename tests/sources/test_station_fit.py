"""The local solve of a station, on simulated ones that are just too wide for a fit of every source to every port."""

import numpy as np
import pytest
from error_bars import honesty
from flying_day import fields_of, worst_rms_db

import uavlab
from uavlab.geometry.dipoles import wavenumber_of
from uavlab.patterns.far_field import without_shared_phase
from uavlab.sources.dataset import dipoles_of, enclosed_dataset, surface_of

pytestmark = [pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning"), pytest.mark.slow]
SPARSE = {
    "seed": 7,
    "frequency_hz": 350e6,
    "array": {"elements": 15, "diameter_m": 9},
    "reference": {"polarisations": []},
    "scan": {"size_m": 20, "height_m": 4, "line_spacing_m": 1.4, "rf_rate_hz": 10},
    "errors": {"wind_m": 0.1, "rtk_m": 0.001, "attitude_deg": 0.1, "noise_db": -55, "placement_m": 0.03},
}


def transformed(path, **options):
    """The result within 45 degrees, and the truth's fields."""
    truth = uavlab.load(path.parent / "truth.csv")
    truth = truth.isel(direction=np.flatnonzero(truth["theta_deg"].values <= 45)[::7])
    angles = np.column_stack([truth["theta_deg"], truth["phi_deg"]])
    return uavlab.transform(path, directions=angles, self_calibration=False, **options), fields_of(truth)


@pytest.fixture(scope="module")
def sparse(tmp_path_factory):
    path = uavlab.simulate(tmp_path_factory.mktemp("station") / "sparse", SPARSE)
    return path, *transformed(path)


def test_lines_over_three_times_too_wide_for_the_enclosure_suffice(sparse):
    _, result, truth = sparse
    assert worst_rms_db(fields_of(result), truth) < -35  # -2 dB by currents on the enclosure
    assert result["residual_db"].max() < -31
    assert -45 < result["prediction_error_db"].median() < -30


def test_the_enclosure_shows_loves_currents_of_the_sources(sparse):
    port = sparse[1].isel(port=[4])
    love = enclosed_dataset(dipoles_of(port), surface_of(port), wavenumber_of(350e6), port["port"].values, ground=True)
    for name in ("electric_current", "magnetic_current"):
        assert np.linalg.norm(port[name].values - love[name].values) < 0.02 * np.linalg.norm(love[name].values)


def test_flagged_values_are_left_out(sparse):
    path, _, truth = sparse
    samples = uavlab.read_samples(path).copy(deep=True)
    values, rng = samples["value"].values, np.random.default_rng(0)
    is_spoiled = rng.random(values.shape) < 0.02
    is_spoiled[np.abs(values[:, 0]) > 0.8 * np.abs(values[:, 0]).max(), 0] = True
    values[is_spoiled] = 10 * np.abs(values).max()
    samples["flags"].values[is_spoiled] |= np.uint16(uavlab.Flag.SPIKE)
    samples["weight"].values[:] = rng.uniform(0.5, 1, len(values))
    assert worst_rms_db(fields_of(transformed(path, samples=samples)[0]), truth) < -34


def test_error_bars_hold_when_the_ports_are_taken_a_few_at_a_time(sparse, monkeypatch):
    monkeypatch.setattr("uavlab.uncertainty.linear_fit._MOST_VALUES", 12_000)
    truth = uavlab.load(sparse[0].parent / "truth.csv")
    truth = truth.isel(direction=np.flatnonzero(truth["theta_deg"].values <= 45)[::7])
    result = transformed(sparse[0], uncertainty=True)[0]
    share, ratio_db = honesty(result, truth)
    assert share > 0.9
    assert ratio_db < 9
    assert result["error_budget_db"].notnull().all()


def test_the_sources_follow_an_element_that_stands_beside_its_place(tmp_path):
    faults = [{"port": "e04", "kind": "moved", "offset_m": [0.08, -0.05, 0]}]
    recipe = SPARSE | {"faults": faults, "errors": SPARSE["errors"] | {"placement_m": 0}}
    result = transformed(uavlab.simulate(tmp_path / "beside", recipe))[0]
    centres_m = result["source_position_m"].values.reshape(15, -1, 3).mean(1)
    offsets_m = centres_m[np.lexsort(result["port_position_m"].values.T[::-1]).argsort()] - result["port_position_m"]
    offsets_m = (offsets_m - offsets_m.median("port")).values[:, :2]
    assert offsets_m[3] == pytest.approx([0.08, -0.05], abs=0.01)
    assert np.abs(np.delete(offsets_m, 3, axis=0)).max() < 0.01


def test_without_a_reference_a_slow_phase_over_the_scan_does_not_tilt_the_patterns(sparse):
    path, _, truth = sparse
    samples = uavlab.read_samples(path).copy(deep=True)
    east, north, _ = np.nan_to_num(samples["position_m"].values.T)
    samples["value"].values[:] *= np.exp(0.008j * (east**2 + 0.5 * north**2))[:, None]
    unlocked = uavlab.load_campaign(path).model_copy(update={"coherent": False})
    angles = np.column_stack([sparse[1]["theta_deg"], sparse[1]["phi_deg"]])
    found = fields_of(uavlab.transform(unlocked, samples=samples, directions=angles, self_calibration=False))
    assert worst_rms_db(without_shared_phase(found, truth), truth) < -27  # -18.5 dB if the phase stays


def test_a_low_flight_on_wide_lines_names_its_saturated_port_and_nothing_else(tmp_path):
    """No line passes within 15 degrees of the zenith, and each port has few rows on which to judge its receiver."""
    scan = {"size_m": 27.3, "height_m": 4, "line_spacing_m": 2.1, "rf_rate_hz": 10}
    errors = SPARSE["errors"] | {"rtk_m": 0.025, "attitude_deg": 1}
    faults = [{"port": "e07", "kind": "soft_saturation", "level_db": 4}]
    array = {"elements": 30, "diameter_m": 13}
    path = uavlab.simulate(
        tmp_path / "wide", SPARSE | {"array": array, "scan": scan, "errors": errors, "faults": faults}
    )
    result = uavlab.transform(path, directions=[[0, 0]])
    assert result.attrs["validity_angle_deg"] > 55
    assert uavlab.findings(result).query("severity != 'note'")["port"].tolist() == ["e07"]


def test_a_port_with_too_large_a_gap_rules_the_layout_out(sparse, monkeypatch):
    monkeypatch.setattr("uavlab.methods.layout_sources._MOST_LACKING", 100)
    samples = uavlab.read_samples(sparse[0]).copy(deep=True)
    samples["flags"].values[200:500, 3] |= np.uint16(uavlab.Flag.SPIKE)
    with pytest.raises(uavlab.UavlabError, match="lack too many samples"):
        transformed(sparse[0], samples=samples, basis="layout")


def test_an_antenna_far_from_its_place_gets_currents_on_the_enclosure(tmp_path):
    scan = SPARSE["scan"] | {"size_m": 18, "line_spacing_m": 0.4}
    faults = [{"port": "e02", "kind": "moved", "offset_m": [0.9, 0.3, 0]}]
    array = {"elements": 3, "diameter_m": 8.4}
    result, truth = transformed(
        uavlab.simulate(tmp_path / "moved", SPARSE | {"array": array, "scan": scan, "faults": faults})
    )
    assert worst_rms_db(fields_of(result), truth) < -38
    assert result["residual_db"].max() < -27


def test_coupled_antennas_two_metres_tall(tmp_path):
    array = {"elements": 7, "diameter_m": 8.4, "log_periodic": True}
    scan = SPARSE["scan"] | {"height_m": 5, "line_spacing_m": 1}
    result, truth = transformed(uavlab.simulate(tmp_path / "tall", SPARSE | {"array": array, "scan": scan}))
    assert worst_rms_db(fields_of(result), truth) < -30


def test_every_fourth_line_suffices_for_a_small_array(tmp_path):
    """The default recipe with lines 3.6 m apart, on RTK and with a drifting transmitter."""
    path = uavlab.simulate(tmp_path / "small", {"seed": 7, "scan": {"line_spacing_m": 3.6, "rf_rate_hz": 10}})
    truth = uavlab.load(path.parent / "truth.csv")
    truth = truth.isel(direction=truth["theta_deg"].values <= 45)
    result = uavlab.transform(path, directions=np.column_stack([truth["theta_deg"], truth["phi_deg"]]))
    assert worst_rms_db(fields_of(result), fields_of(truth)) < -46
