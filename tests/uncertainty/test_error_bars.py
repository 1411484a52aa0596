"""Error bars against the true errors of closed forms, and the budget of simulations with one cause each."""

import closed_form as exact
import numpy as np
import pandas as pd
import pytest
import scans
import xarray as xr
from conftest import SMALL
from error_bars import honesty

import uavlab

pytestmark = pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning")

LINE = exact.Antenna(*(([x, 0, 0.25], [0, 1, 0]) for x in (-0.75, -0.25, 0.25, 0.75)), ground=True)
BOX = {"shape": "box", "centre_m": [0, 0, 0.25], "size_m": [2, 0.5, 0.5]}
DIRECTIONS = [[theta, phi] for theta in (0, 15, 30, 45) for phi in range(0, 360, 45)]


def truth_of(antenna, result):
    field = antenna.far_field(result["theta_deg"].values, result["phi_deg"].values)
    field = np.broadcast_to(field, (result.sizes["port"], *field.shape))
    return xr.Dataset(
        {"e_theta": (("port", "direction"), field[..., 0]), "e_phi": (("port", "direction"), field[..., 1])}
    )


def rms_db(values):
    return 10 * np.log10(np.mean(np.abs(np.asarray(values)) ** 2))


def measured(folder, ports, noise, **options):
    path = exact.scan_campaign(folder, ports, exact.sphere(700, 4, 0), BOX, ground=True, noise=noise)
    return uavlab.transform(path, directions=DIRECTIONS, self_calibration=False, **options)


@pytest.fixture(scope="module")
def repeats(tmp_path_factory):
    """One antenna on 24 ports, each with noise of its own: the ports' scatter is the true error."""
    return measured(tmp_path_factory.mktemp("repeats"), {f"e{n}": LINE for n in range(24)}, 0.01, uncertainty=True)


@pytest.fixture(scope="module")
def noiseless(tmp_path_factory):
    return measured(tmp_path_factory.mktemp("noiseless"), {"e0": LINE}, 0)


def test_the_sigmas_of_noise_are_its_errors(repeats):
    share, ratio_db = honesty(repeats, truth_of(LINE, repeats))
    assert share >= 0.95
    assert 0 < ratio_db < 3.5
    assert uavlab.error_budget(repeats).median().idxmax() == "signal"


@pytest.mark.slow
def test_the_sigmas_of_a_beams_figures_are_their_errors(repeats, noiseless):
    figures, true = uavlab.beam_metrics(repeats), uavlab.beam_metrics(noiseless).isel(port=0, drop=True)
    for name in ("directivity_dbi", "beamwidth_e_deg", "beamwidth_h_deg", "sidelobe_db"):
        assert abs(rms_db(figures[f"{name}_sigma"]) - rms_db(figures[name] - true[name])) < 4, name
    at_zenith = uavlab.directivity(repeats.isel(port=[0, 1]), 0, 0)["directivity_dbi_sigma"]
    assert at_zenith.values.ravel() == pytest.approx(figures["directivity_dbi_sigma"][:2].values, rel=0.05)


def test_the_sigmas_of_the_calibration_are_its_errors(repeats):
    factors = uavlab.calibration(repeats)  # the ports are alike, so each true factor is one
    assert abs(rms_db(factors["calibration_sigma_db"]) - rms_db(20 * np.log10(abs(factors)))) < 4
    # Each phase is against the first port's, whose one error is in them all.
    assert abs(rms_db(factors["calibration_sigma_deg"]) - rms_db(2**0.5 * np.angle(factors, deg=True).std())) < 4


def test_a_beam_averages_the_noise_of_its_ports(repeats):
    beam = uavlab.array_beam(repeats)
    assert beam["e_theta_sigma"].dims == beam["e_theta"].dims
    share, ratio_db = honesty(beam, truth_of(LINE, beam))
    assert share >= 0.9
    assert abs(ratio_db) < 4
    against_peak_db = [rms_db(each["e_phi_sigma"]) - rms_db(each["e_phi"]) for each in (beam, repeats)]
    assert against_peak_db[0] - against_peak_db[1] < -6


def test_the_sigma_of_a_gain_is_its_error(repeats, noiseless):
    with_budget = repeats.isel(port=slice(12)).assign(gain_factor=("port", np.full(12, 0.01)))
    figures = uavlab.beam_metrics(with_budget)
    true_dbi = 20 * np.log10(0.01 * np.linalg.norm(LINE.far_field(0, 0)))
    assert abs(rms_db(figures["realised_gain_dbi_sigma"]) - rms_db(figures["realised_gain_dbi"] - true_dbi)) < 4
    scaled = uavlab.gain_normalised(with_budget)
    assert scaled["e_phi_sigma"].values == pytest.approx(0.01 * with_budget["e_phi_sigma"].values, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["inverse-source", "plane-wave"])
def test_the_bars_grow_beyond_the_validity_angle_and_still_cover(tmp_path, method):
    flight = scans.on_plane(tmp_path, "scan", {"a": LINE}, 8, 3)
    scans.add_noise(tmp_path, flight, -50, np.random.default_rng(1))
    result = uavlab.transform(scans.write(tmp_path, BOX, [flight], ground=True), method=method, uncertainty=True)
    assert result.attrs["validity_angle_deg"] < 50
    phi = np.arange(0, 360, 15)
    inside, outside = (uavlab.far_field(result, np.full(24, theta), phi) for theta in (15, 70))
    assert rms_db(outside["e_theta_sigma"]) > rms_db(inside["e_theta_sigma"]) + 6
    both = xr.concat([inside, outside], inside["e_theta"].dims[-1])
    assert honesty(both, truth_of(LINE, both))[0] >= 0.9


QUIET = {"rtk_m": 0, "attitude_deg": 0, "noise_db": -80}
WIDE = SMALL["scan"] | {"size_m": 20}
ONE_CAUSE = {
    "tracking": {"errors": QUIET | {"rtk_m": 0.03, "attitude_deg": 1.5}},
    "signal": {"errors": QUIET | {"noise_db": -20}},
    "drift": {"day": {"receiver_deg": 10, "receiver_db": 1}},
    "sampling": {"scan": WIDE | {"line_spacing_m": 4}},
    "reference": {"day": {"reference_offset_m": [0.1, -0.15, 0]}},
}


@pytest.mark.slow
@pytest.mark.parametrize("cause", ONE_CAUSE)
def test_the_budget_names_the_one_cause(tmp_path, cause):
    recipe = SMALL | {"seed": 11, "errors": QUIET, "scan": WIDE} | ONE_CAUSE[cause]
    path = uavlab.simulate(tmp_path / "day", recipe)
    basis = "dipoles" if cause == "sampling" else "layout"  # the layout makes up for wide lines
    result = uavlab.transform(path, directions=[[0, 0]], basis=basis, self_calibration=False, uncertainty=True)
    assert uavlab.error_budget(result).median().idxmax() == cause
    assert cause.split("_")[0] in result.attrs["error_advice"].split("(")[0]


def test_the_budget_names_a_small_scan(tmp_path):
    flight = scans.on_plane(tmp_path, "scan", {"a": LINE}, 6, 2)
    scans.add_noise(tmp_path, flight, -100, np.random.default_rng(1))
    box = BOX | {"centre_m": [0, 0, 0.5], "size_m": [2, 2, 1]}
    result = uavlab.transform(scans.write(tmp_path, box, [flight], ground=True), directions=[[0, 0]], uncertainty=True)
    assert uavlab.error_budget(result).median().idxmax() == "scan_size"
    assert "Improve first the scan's size" in result.attrs["error_advice"]


@pytest.mark.slow
def test_the_command_writes_the_sigmas_and_a_result_keeps_them(small, run, tmp_path):
    for name in ("r.csv", "r.nc"):
        status, output, _ = run("transform", small, "--uncertainty", "--step-deg", 30, "--out", tmp_path / name)
        assert not status
        assert "Improve first" in output
    table, result = pd.read_csv(tmp_path / "r.csv"), uavlab.load(tmp_path / "r.nc")
    assert list(table)[-2:] == ["e_theta_sigma", "e_phi_sigma"]
    row = table.query("port == 'e02' and theta_deg == 30 and phi_deg == 60")
    again = uavlab.far_field(result.sel(port=["e02"]), 30, 60)
    assert row["e_phi_sigma"].item() == pytest.approx(again["e_phi_sigma"].item(), rel=1e-3)


def test_error_bars_change_no_pattern(tmp_path, noiseless):
    with_bars = measured(tmp_path, {"e0": LINE}, 0, uncertainty=True)
    assert with_bars["e_phi"].values == pytest.approx(noiseless["e_phi"].values, rel=1e-9)
    with pytest.raises(uavlab.UavlabError, match="uncertainty=True"):
        uavlab.error_budget(noiseless)


def test_a_result_is_kept_when_its_error_bars_do_not_fit_in_memory(tmp_path, noiseless, monkeypatch):
    monkeypatch.setattr("uavlab.uncertainty.linear_fit.memory_need", lambda *_: 1e15)
    result = measured(tmp_path, {"e0": LINE}, 0, uncertainty=True)
    assert "The result has no error bars" in result.attrs["warnings"]
    assert "e_phi_sigma" not in result
    assert result["e_phi"].values == pytest.approx(noiseless["e_phi"].values, rel=1e-9)
