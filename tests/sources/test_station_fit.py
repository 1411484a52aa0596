"""The local solve of a station, on simulated ones that are just too wide for a fit of every source to every port."""

import numpy as np
import pytest
from flying_day import fields_of, worst_rms_db

import uavlab
from uavlab.geometry.dipoles import wavenumber_of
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
