"""`check` advises only what it can tell from chance and from the next-best answer. All flights are simulated."""

import re

import format_samples as sample
import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter1d

import uavlab
from uavlab.methods.flight_checks import check_flight
from uavlab.methods.phase_sign import is_sign_in_doubt

pytestmark = pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning")
WAVENUMBER = 2 * np.pi * sample.TONE_HZ / 299_792_458
LINE_S, LINES = 13.0, 9
LOG_S = np.arange(0, LINES * LINE_S + 0.1, 0.25)


def raster(t):
    """Lines along x, half a metre apart, with a second for each step sideways."""
    corners_s = (LINE_S * np.arange(-3, LINES + 3)[:, None] + [0.5, LINE_S - 0.5]).ravel()
    index = np.arange(len(corners_s))
    x, y = np.where((index + 1) // 2 % 2, -6.0, 6.0), 0.5 * (index // 2 - 3 - LINES // 2)
    return np.column_stack([np.interp(t, corners_s, x), np.interp(t, corners_s, y), np.full(len(t), 5.0)])


def signal(t):
    ranges = np.linalg.norm(raster(t), axis=1)
    return (1 + 0.4 * np.sin(raster(t)[:, 0] + 0.7)) * np.exp(-1j * WAVENUMBER * ranges) / ranges**2


def flight(folder, times_s, values):
    """`values` that are real are powers."""
    log = {"time_s": LOG_S} | dict(zip(("x_m", "y_m", "z_m"), raster(LOG_S).T, strict=True))
    pd.DataFrame(log).to_csv(folder / "log.csv", index=False)
    columns = {"a_re": values.real, "a_im": values.imag} if np.iscomplexobj(values) else {"a_mw": values}
    pd.DataFrame({"time_s": times_s} | columns).to_csv(folder / "rf.csv", index=False)
    return sample.campaign(folder, pose="log.csv", rf="rf.csv")


@pytest.mark.slow
def test_a_hundred_recordings_of_noise_get_no_advice(tmp_path):
    """White and slowly varying, with phase and without."""
    campaign = uavlab.load_campaign(flight(tmp_path, LOG_S, signal(LOG_S)))
    samples = uavlab.read_samples(campaign)
    for seed in range(100):
        noise = np.random.default_rng(seed).standard_normal((len(LOG_S), 2))
        noise = gaussian_filter1d(noise, [0.1, 0.1, 2, 8, 30][seed % 5], axis=0).view(complex)
        noisy = samples.assign(value=(("sample", "port"), noise if seed % 2 else np.abs(noise) + 0j))
        noisy = noisy.assign_attrs(phase="coherent" if seed % 2 else "none")
        found, findings = check_flight(campaign, campaign.flights[0], noisy, 7)
        assert np.isnan(found["clock_offset_s"]), seed
        assert not found["conjugate"], seed
        assert "Set " not in "".join(each.text for each in findings), seed
        assert seed % 5 > 1 or "no_signal" in [each.code for each in findings], seed


def test_power_alone_cannot_tell_one_raster_line_from_the_next(tmp_path, run):
    heard_s = np.arange(-9, LINES * LINE_S + 21, 0.2)
    checked = uavlab.check(flight(tmp_path, heard_s + 11.5, np.abs(signal(heard_s)) ** 2))
    assert np.isnan(checked["clock_offset_s"]).all()
    assert "ambiguous" in checked.attrs["warnings"]
    assert "Set " not in checked.attrs["warnings"]
    listed = [float(word.strip(",")) for word in checked["clock_note"].item().split() if "." in word]
    assert [min(abs(each - wanted) for each in listed) for wanted in (-11.5, 1.5)] == pytest.approx([0, 0], abs=0.1)
    output = run("check", tmp_path)[1]
    assert "Cannot tell its clock offset" in output
    assert "log.csv, frame: x east, y north and z up" in output


@pytest.mark.parametrize("is_power", [False, True])
def test_the_phase_or_the_recordings_ends_tell_the_line(tmp_path, is_power):
    heard_s = np.arange(0, LINES * LINE_S + 0.1, 0.1) if is_power else np.arange(-9, LINES * LINE_S + 21, 0.1)
    values = np.abs(signal(heard_s)) ** 2 if is_power else signal(heard_s)
    assert uavlab.check(flight(tmp_path, heard_s + 11.5, values))["clock_offset_s"].item() == pytest.approx(
        -11.5, abs=0.05
    )


def test_an_offset_beyond_the_reach_is_not_replaced_by_another_line(tmp_path):
    heard_s = np.arange(-9, LINES * LINE_S + 21, 0.1)
    checked = uavlab.check(flight(tmp_path, heard_s + 15, signal(heard_s)), reach_s=5)
    assert np.isnan(checked["clock_offset_s"]).all()
    assert "beyond the 5 s" in checked.attrs["warnings"]


def test_noise_between_slow_samples_does_not_pull_the_clock(tmp_path):
    heard_s = np.arange(0, LINES * LINE_S, 0.5)
    powers = (np.abs(signal(heard_s)) + np.random.default_rng(1).normal(0, 0.003, len(heard_s))) ** 2
    checked = uavlab.check(flight(tmp_path, heard_s, powers))
    assert "Set " not in checked.attrs["warnings"]


@pytest.mark.parametrize("is_conjugate", [False, True])
def test_a_sample_without_a_reference_does_not_hide_the_sign(tmp_path, is_conjugate):
    values = signal(LOG_S).conj() if is_conjugate else signal(LOG_S)
    campaign = uavlab.load_campaign(flight(tmp_path, LOG_S, values))
    samples = uavlab.read_samples(campaign)
    samples["value"][100], samples["flags"][100] = np.nan, uavlab.Flag.NO_REFERENCE
    assert is_sign_in_doubt(campaign, samples) == is_conjugate


@pytest.mark.parametrize("is_conjugate", [False, True])
def test_the_sign_of_the_phase_in_a_collimated_beam(tmp_path, is_conjugate):
    """A Gaussian beam, within its Rayleigh range: its wavefronts are nothing like spheres."""
    wavelength = 2 * np.pi / WAVENUMBER
    x, y = (each.ravel() * wavelength for each in np.meshgrid(*[np.arange(-7, 7.1, 0.5)] * 2))
    ranges = np.sqrt(x**2 + y**2 + ((8 + 9j) * wavelength) ** 2)
    values = np.exp(-1j * WAVENUMBER * (ranges - 9j * wavelength)) / ranges
    scan = {"x_m": x, "y_m": y, "z_m": 8 * wavelength, "a_re": values.real, "a_im": values.imag}
    pd.DataFrame(scan).to_csv(tmp_path / "scan.csv", index=False)
    path = sample.campaign(tmp_path, samples="scan.csv", pose=None, rf=None, conjugate=is_conjugate) / "campaign.toml"
    disc = f'shape = "aperture"\nnormal = [0, 0, 1]\nradius_m = {3.5 * wavelength}'
    path.write_text(re.sub(r"size_m = \[[^\]]*\]", "", path.read_text()).replace('shape = "box"', disc))
    checked = uavlab.check(path)
    assert not checked["conjugate"].item()
    assert ("Set conjugate = false" in checked.attrs["warnings"]) == is_conjugate


@pytest.mark.parametrize("is_conjugate", [False, True])
@pytest.mark.slow
def test_a_wrong_clock_does_not_hide_the_sign_in_a_collimated_beam(tmp_path, is_conjugate):
    heard_s, rayleigh_m = np.arange(0, LINES * LINE_S, 0.1), 12.0
    ranges = np.sqrt(np.sum((raster(heard_s) + np.array([0, 0, 1j * rayleigh_m])) ** 2, axis=1))
    values = np.exp(-1j * WAVENUMBER * (ranges - 1j * rayleigh_m)) / ranges
    path = flight(tmp_path, heard_s - 4, values.conj() if is_conjugate else values) / "campaign.toml"
    disc = 'shape = "aperture"\nnormal = [0, 0, 1]\nradius_m = 3.3'
    path.write_text(re.sub(r"size_m = \[[^\]]*\]", "", path.read_text()).replace('shape = "box"', disc))
    checked = uavlab.check(path)
    assert checked["clock_offset_s"].item() == pytest.approx(4, abs=0.02)
    assert checked["conjugate"].item() == is_conjugate
