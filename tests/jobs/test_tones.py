"""A comb from its campaign file to its files, with one transform for most of it."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from flying_day import fields_of, worst_rms_db

import uavlab
import uavlab_widgets
from uavlab.band import tone
from uavlab.metadata import about

pytestmark = [pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning"), pytest.mark.slow]
TONES = [90e6, 110e6, 130e6, 150e6]
COMB = {
    "seed": 5,
    "frequency_hz": TONES,
    "comb": True,
    "array": {"elements": 3, "diameter_m": 3.5},
    "reference": {"position_m": [5, 0, 0]},
    "scan": {"size_m": 12, "height_m": 5, "line_spacing_m": 1.2, "rf_rate_hz": 8},
    "day": {"clock_s": 0.15},
}


@pytest.fixture(scope="module")
def comb(tmp_path_factory):
    return uavlab.simulate(tmp_path_factory.mktemp("tones") / "comb", COMB).parent


@pytest.fixture(scope="module")
def band(comb):
    with pytest.warns(uavlab.UavlabWarning):
        return uavlab.transform(comb, step_deg=10, uncertainty=True)


def errors_db(result, truth_path, within_deg):
    """By tone, the worst port's RMS error against its peak."""
    truth = uavlab.load(truth_path)
    truth = truth.isel(direction=truth["theta_deg"].values <= within_deg)
    found = uavlab.far_field(result, truth["theta_deg"].values, truth["phi_deg"].values)
    return np.array(
        [worst_rms_db(fields_of(tone(found, hz)), fields_of(tone(truth, hz))) for hz in about(result).frequencies_hz]
    )


def test_the_tones_share_one_clock_and_are_right_within_their_error_bars(comb, band):
    assert band["e_theta"].dims == ("frequency_hz", "port", "theta_deg", "phi_deg")
    assert uavlab.corrections(band)["clock_offset_s"].values == pytest.approx([0.15, 0.15], abs=0.01)
    assert np.ptp(band["clock_offset_s"].values, axis=0).max() == 0
    assert uavlab.findings(band)["code"].value_counts()["clock_offset"] == 2  # one for each flight
    assert errors_db(band, comb / "truth.csv", 30).max() < -32
    compared = uavlab.compare_patterns(band, uavlab.load(comb / "truth.csv"))
    assert compared["within_two_sigma"].mean("port").min() > 0.85


def test_a_selected_tone_is_a_whole_result_and_every_function_takes_the_band(band, tmp_path):
    stored = uavlab.load(uavlab.save(band, tmp_path / "band.nc")).isel(port=[0, 1])
    one = stored.sel(frequency_hz=TONES[0])
    for function in (
        uavlab.beam_metrics,
        lambda result: uavlab.directivity(result, 0, 0),
        lambda result: uavlab.circular(uavlab.ludwig3(uavlab.far_field(result, 10, 20))),
        lambda result: uavlab.pattern_cut(result, 0),
        lambda result: uavlab.field_on_plane(result, [0, 0, 3], [0, 0, 1], 2.0, 3),
        lambda result: uavlab.mask_currents(result, [0, 0, 0], 2.0),
    ):
        xr.testing.assert_allclose(tone(function(stored), TONES[0]), function(one))
    pd.testing.assert_frame_equal(uavlab.error_budget(stored).loc[TONES[0]], uavlab.error_budget(one))
    assert "the worst of 4 tones" in uavlab.verdict(stored).text
    assert "90 MHz" in uavlab_widgets.plot_cuts(one).opts.get().kwargs["title"]
    assert "150 MHz" in uavlab_widgets.plot_currents(stored).opts.get().kwargs["title"]
    table = uavlab.load(path := uavlab.save(stored, tmp_path / "band.csv"))
    assert path.read_text().startswith("frequency_hz,port,theta_deg")
    assert table["e_phi"].values.ravel() == pytest.approx(stored["e_phi"].values.ravel(), rel=1e-5, abs=1e-9)


def test_the_app_changes_the_tone_without_a_new_run(comb, band):
    viewer = uavlab_widgets.TransformViewer(comb, band.drop_dims("draw"))
    assert viewer.result.attrs["frequency_hz"] == TONES[-1]
    viewer.tone = "110 MHz"
    assert viewer.result.attrs["frequency_hz"] == 110e6
    assert "result = band.sel(frequency_hz=110000000.0)" in viewer.python()
    assert viewer.param.frequencies.objects == ["90 MHz", "130 MHz", "150 MHz"]


def test_check_and_the_commands_take_a_comb(comb, run, tmp_path):
    checked = uavlab.check(comb, flights="raster_y", reach_s=1)
    assert checked["clock_offset_s"].item() == pytest.approx(0.15, abs=0.05)
    quick = "--no-self-calibration", "--out", tmp_path / "out.csv"
    assert not run("transform", comb, "--frequency", "90e6", "--step-deg", 30, *quick)[0]
    assert (tmp_path / "out.csv").read_text().startswith("port,")
    assert "no tone at 95 MHz; the flights hold 90, 110" in run("transform", comb, "--frequency", "95e6", *quick)[0]
    assert run("crosscheck", comb, "--fit", "raster_x", "--on", "raster_y", *quick)[1].count("Error on") == 4
    assert (tmp_path / "out.csv").read_text().startswith("frequency_hz,e01_re")


def test_a_pattern_file_that_lacks_a_tone_is_refused_before_any_fit(comb, tmp_path):
    folder, stages = shutil.copytree(comb, tmp_path / "copy"), []
    (folder / "ref_y.ffe").write_text((folder / "ref_y.ffe").read_text().replace("9.00000000E+07", "8.00000000E+07"))
    with pytest.raises(uavlab.UavlabError, match=r"ref_y\.ffe: no pattern at 90 MHz; the file holds 80, 110"):
        uavlab.transform(folder, progress=lambda stage, _: stages.append(stage))
    assert not stages


def test_visibilities_are_recognised_even_if_the_campaign_does_not_say_so(comb, band, tmp_path):
    folder = shutil.copytree(comb, tmp_path / "copy")
    for path, common in (folder / "raster_x.npz", 3), (folder / "raster_y.npz", 4):
        arrays = dict(np.load(path))
        np.savez(path, **arrays | {"values": arrays["values"] * arrays["values"][..., [common]].conj()})
    result = uavlab.transform(folder, frequency_hz=TONES[0], step_deg=90)
    assert uavlab.findings(result)["code"].value_counts()["visibilities"] == 2
    assert errors_db(result, comb / "truth.csv", 30) < -32


def test_the_comb_of_nec2(shared):
    folder = shared / "cases/band4"
    result = uavlab.transform(folder, step_deg=90)
    assert np.all(errors_db(result, folder / "truth.csv", 45) < [-47.5, -47, -47, -43.5, -40])
    delays_ns = pd.read_csv(folder / "truth_ports.csv")["delay_ns"].to_numpy()
    assert uavlab.calibration(result)["delay_ns"].values == pytest.approx(delays_ns - delays_ns[0], abs=0.3)
