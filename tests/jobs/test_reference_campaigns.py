"""Default settings on campaigns that were made without uavlab, scored by their own script."""

import re
import runpy
import shutil

import numpy as np
import pandas as pd
import pytest
from error_bars import honesty

import uavlab

pytestmark = [pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning"), pytest.mark.slow]


def scored(shared, result, truth, folder, cone_deg=180, *, shared_phase=False):
    script = runpy.run_path(str(shared / "score.py"))
    return script["score"](uavlab.save(result, folder / "r.csv"), truth, cone_deg, None, shared_phase)


def score(shared, name, folder, edited=None, **settings):
    campaign = shared / "campaigns" / name
    result = uavlab.transform(edited or campaign, directions=campaign / "directions.csv", **settings)
    return result, scored(shared, result, campaign / "truth.csv", folder)


def honesty_on(truth, result):
    truth = uavlab.load(truth)
    return honesty(uavlab.far_field(result.sel(port=truth["port"].values), truth["theta_deg"], truth["phi_deg"]), truth)


def assert_honest(truth, result, least_share, ratio_db):
    found = honesty_on(truth, result)
    assert found[0] >= least_share
    assert found[1] == pytest.approx(ratio_db, abs=2.5)


def faults_in(result):
    """Of the findings that are applied, all but the log's slow errors."""
    usual = "The log's position", "The log's yaw", "Correcting this", "Not applied", "Not determined"
    return [line for line in result.attrs["self_calibration"].splitlines() if not line.startswith(usual)]


def test_station16(shared, tmp_path):
    result, figures = score(shared, "station16", tmp_path, uncertainty=True)
    folder = shared / "campaigns/station16"
    assert_honest(folder / "truth.csv", result, 0.95, 2.6)
    assert figures["rms_db"] <= -41
    assert figures["logdiff_rms_db"] <= 0.025
    assert figures["gain_error_db"] <= 0.012
    assert figures["phase_error_deg"] <= 0.65
    assert len(result.attrs["warnings"].splitlines()) == 1  # of the scan's edge
    assert result["chain_phase_deg"].sel(reference="ref_y") == pytest.approx(70, abs=1)
    assert "cross-polar" not in result.attrs["warnings"]
    wide = uavlab.far_field(result, *pd.read_csv(folder / "directions_wide.csv")[["theta_deg", "phi_deg"]].to_numpy().T)
    assert scored(shared, wide, folder / "truth_wide.csv", tmp_path)["rms_db"] <= -30
    assert_honest(folder / "truth_wide.csv", result, 0.9, -1)


def test_station16_as_logged(shared, tmp_path):
    assert score(shared, "station16", tmp_path, self_calibration=False)[1]["rms_db"] == pytest.approx(-34.9, abs=0.5)


def test_station16_without_its_references(shared, tmp_path):
    folder = shared / "campaigns/station16"
    campaign = uavlab.load_campaign(folder).model_copy(update={"references": [], "coherent": False})
    result = uavlab.transform(campaign, directions=folder / "directions.csv")
    assert scored(shared, result, folder / "truth.csv", tmp_path, shared_phase=True)["rms_db"] <= -30.5
    assert not faults_in(result)


def test_soil16(shared, tmp_path):
    result, figures = score(shared, "soil16", tmp_path, uncertainty=True)
    assert figures["rms_db"] <= -38
    assert not faults_in(result)
    assert_honest(shared / "campaigns/soil16/truth.csv", result, 0.9, 7.2)


def test_pair_rtk(shared, tmp_path):
    result, figures = score(shared, "pair-rtk", tmp_path, uncertainty=True)
    assert figures["logdiff_mean_db"] <= 0.05
    assert not faults_in(result)
    assert_honest(shared / "campaigns/pair-rtk/truth.csv", result, 0.9, 3.9)


@pytest.mark.parametrize(
    ("case", "rms_db", "faults"), [("two-days/halves.toml", -42.5, 2), ("own-reference/selfiso.toml", -42.5, 0)]
)
def test_new_gains_on_a_second_day_and_a_reference_within_the_array(shared, tmp_path, case, rms_db, faults):
    path = shared / "cases" / case
    result = uavlab.transform(path, directions=path.with_name("directions.csv"), uncertainty=True)
    assert scored(shared, result, path.with_name("truth.csv"), tmp_path, 40)["rms_db"] <= rms_db
    assert ["as after a restart" in line for line in faults_in(result)] == [True] * faults
    assert honesty_on(path.with_name("truth.csv"), result)[0] >= 0.9


def test_field16(shared, tmp_path):
    result, figures = score(shared, "field16", tmp_path, uncertainty=True)
    assert_honest(shared / "campaigns/field16/truth.csv", result, 0.9, -2.4)
    assert figures["rms_db"] <= -35.5
    assert figures["logdiff_rms_db"] <= 0.04
    assert figures["gain_error_db"] <= 0.11
    assert figures["phase_error_deg"] <= 1.25
    truth = pd.read_csv(shared / "campaigns/field16/truth_flights.csv")
    assert list(result["flight"].values) == list(truth["flight"])
    assert result["clock_offset_s"].values == pytest.approx(truth["clock_offset_s"], abs=0.003)
    assert result["yaw_offset_deg"].values == pytest.approx(truth["logged_minus_true_yaw_deg"], abs=0.5)


def test_the_measured_satimo_patch(shared, tmp_path):
    result, figures = score(shared, "satimo-patch", tmp_path, uncertainty=True)
    assert figures["rms_db"] <= -25
    share, ratio_db = honesty_on(shared / "campaigns/satimo-patch/truth.csv", result)
    assert share == pytest.approx(0.48, abs=0.1)
    assert ratio_db == pytest.approx(-10.6, abs=2)


def test_the_sparse_satimo_sphere_by_plane_waves(shared, tmp_path):
    result, figures = score(shared, "satimo-patch", tmp_path, method="plane-wave")
    assert figures["rms_db"] <= -28
    assert "too sparse for the enclosure" in result.attrs["warnings"]


def test_the_echo_flights_beam_map(shared):
    samples = uavlab.read_samples(folder := shared / "cases/echo-tile", "reshaped")
    flags, table = samples["flags"].values[np.argsort(samples["row"].values), 0], pd.read_csv(folder / "spectra.csv")
    assert np.all(flags[table["height_m"] < 1] & (uavlab.Flag.TAKEOFF | uavlab.Flag.LANDING))
    patterns = uavlab.element_patterns(folder, flights="reshaped")
    levels = pd.Series(patterns["level_db"].values[:, 0], patterns["row"].values).dropna()
    assert (levels.loc[231:236] - levels[233]).to_numpy() == pytest.approx([-2.4, -0.6, 0, -0.5, -1.6, -3.2], abs=0.15)
    assert levels[226] - levels[233] == pytest.approx(-25, abs=1)
    in_noise = table["137.5 MHz"] - table.iloc[:, 4:].median(axis=1) < 1
    assert not in_noise[levels.index].any()
    assert "lost in the receiver's noise" in patterns.attrs["warnings"]
    assert "spikes" not in patterns.attrs["warnings"]
    assert uavlab.beam_map(patterns)["count"].sum() == len(levels)


def test_station16_from_one_raster(shared):
    result = uavlab.transform(shared / "campaigns/station16", flights="raster_y", step_deg=30, self_calibration=False)
    assert "cross-polar pattern cannot be trusted" in result.attrs["warnings"]


def test_hemisphere(shared, tmp_path):
    result, figures = score(shared, "hemisphere", tmp_path)
    assert figures["peak_db"] <= -87.5
    assert not result.attrs["warnings"]


@pytest.mark.parametrize("options", [{}, {"basis": "rwg", "points_per_wavelength": 3}], ids=["default", "rwg"])
def test_the_measured_lens_horn(shared, tmp_path, options):
    folder = shared / "campaigns/lens-horn"
    check = uavlab.crosscheck(folder, fit="plane00", on="plane10", **options)
    tables = pd.read_csv(uavlab.save(check, tmp_path / "p.csv")), pd.read_csv(folder / "plane10.csv")
    got, want = ((table["co_re"] + 1j * table["co_im"]).to_numpy() for table in tables)
    error_db = 20 * np.log10(np.linalg.norm(got * np.vdot(got, want) / np.vdot(got, got) - want) / np.linalg.norm(want))
    assert error_db <= -29
    assert check.attrs["error_db"] == pytest.approx(error_db, abs=0.01)


def test_the_error_bars_of_the_measured_lens_horn(shared):
    check = uavlab.crosscheck(shared / "campaigns/lens-horn", fit="plane00", on="plane10", uncertainty=True)
    assert check.attrs["within_two_sigma"] == pytest.approx(0.88, abs=0.05)
    assert check.attrs["sigma_over_error_db"] == pytest.approx(-3.4, abs=2)


def test_the_k_band_horns_magnitudes_do_not_fix_its_phase(shared):
    folder = shared / "campaigns/lens-horn-k"
    check = uavlab.crosscheck(folder, fit="plane00,plane19", on="plane10", method="phaseless")
    assert "The magnitudes do not fix the phase" in check.attrs["warnings"]


def test_hemisphere_by_plane_waves(shared, tmp_path):
    result, figures = score(shared, "hemisphere", tmp_path, method="plane-wave")
    assert figures["peak_db"] <= -51
    assert not result.attrs["warnings"]


def test_tethered(shared, tmp_path):
    result, figures = score(shared, "tethered", tmp_path, uncertainty=True)
    assert_honest(shared / "campaigns/tethered/truth.csv", result, 0.95, 1.6)
    assert uavlab.error_budget(result).median().idxmax() == "scan_size"
    assert figures["magnitude_peak_db"] <= -42
    assert figures["peak_db"] <= -41.5
    # The unfed element leaves a hole, with strong currents on every side of it, in the face towards the scan.
    love = uavlab.love_currents(result)
    centres = love["vertex_m"].values[love["triangle_vertices"].values].mean(1)
    front = (centres[:, 0] < 2.08) & (np.abs(centres[:, 1:] - [0.05, 1.82]).max(1) < 0.17)
    levels = np.linalg.norm(love["electric_current"].values[0], axis=1)[front]
    distances = np.linalg.norm(centres[front] - centres[front][levels.argmin()], axis=1)
    assert levels[distances < 0.03].mean() < 0.5 * levels[(distances > 0.08) & (distances < 0.12)].mean()


@pytest.mark.parametrize(
    "edits",
    [
        {"through = .*": ""},
        {
            '"pattern"\npattern = "probe_h.ffe"': '"hertzian"\naxis = [0, 1, 0]',
            '"pattern"\npattern = "probe_v.ffe"': '"hertzian"\naxis = [0, 0, 1]',
        },
    ],
    ids=["through calibration", "probe correction"],
)
def test_tethered_is_worse_without(shared, tmp_path, edits):
    path = (
        shutil.copytree(shared / "campaigns/tethered", tmp_path / "copy", copy_function=shutil.copyfile)
        / "campaign.toml"
    )
    for old, new in edits.items():
        text, count = re.subn(old, new, path.read_text())
        assert count == 1
        path.write_text(text)
    assert -35 < score(shared, "tethered", tmp_path, path)[1]["peak_db"] < -15


def test_phaseless(shared, tmp_path):
    result, figures = score(shared, "phaseless", tmp_path)
    assert figures["magnitude_peak_db"] <= -38.5
    assert "disagree" not in result.attrs["warnings"]
    assert "too alike" not in result.attrs["warnings"]


def test_the_lens_horn_from_magnitudes(shared):
    check = uavlab.crosscheck(shared / "campaigns/lens-horn", fit="plane00,plane19", on="plane10", method="phaseless")
    assert check.attrs["error_db"] <= -21


def test_the_measured_reflector(shared):
    assert uavlab.crosscheck(shared / "campaigns/reflector", fit="sparse", on="grid").attrs["error_db"] <= -21


def test_clusters24(shared, tmp_path):
    folder = shared / "campaigns/clusters24"
    got = pd.read_csv(uavlab.save(uavlab.review(folder), tmp_path / "r.csv")).fillna({"fault": ""})
    want = pd.read_csv(folder / "truth_review.csv").fillna({"fault": ""})
    assert got[["port", "fault"]].equals(want[["port", "fault"]])
    assert got["relative_gain_db"].to_numpy() == pytest.approx(want["relative_gain_db"], abs=0.2)
    got = pd.read_csv(uavlab.save(uavlab.offsets(folder), tmp_path / "o.csv"))
    want = pd.read_csv(folder / "truth_offsets.csv")
    assert got.iloc[:, :4].to_numpy() == pytest.approx(want.to_numpy(), abs=0.01)
