"""What a real beam-mapping flight brings: receiver noise, a narrow beam, and a drone that waits on the ground."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from closed_form import FREQUENCY, write_campaign
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import uavlab
from uavlab import Flag, UavlabWarning
from uavlab.samples.flags import motion_flags
from uavlab.samples.outliers import outlier_flags

FLOOR_DBM = -90.0
EAST = np.linspace(-60, 60, 241)
BEAM_DB = 20 * np.log10(np.abs(np.sinc(EAST / 7)) * np.exp(-np.abs(EAST) / 25) + 1e-9)


def pass_over(folder, columns, **keys):
    """One cut at 100 m, along the probe's broadside. `columns` makes the recording from the tone's milliwatts."""
    times = np.arange(len(EAST)) / 2
    pd.DataFrame({"time_s": times, "x_m": EAST, "y_m": 0, "z_m": 100}).to_csv(folder / "pose.csv", index=False)
    tone = 10 ** ((FLOOR_DBM + 28 + BEAM_DB) / 10) * 100**2 / (100**2 + EAST**2)
    pd.DataFrame({"time_s": times} | columns(tone)).to_csv(folder / "rf.csv", index=False)
    (folder / "layout.csv").write_text("port,x_m,y_m,z_m,polarisation\na,0,0,0,y\n")
    flight = {"name": "cut", "pose": "pose.csv", "rf": "rf.csv", "heading_deg": 0, "channels": ["a"]} | keys
    probe = {"name": "p", "kind": "hertzian", "axis": [1, 0, 0]}
    return write_campaign(folder, antenna={"ground": "none", "layout": "layout.csv"}, probe=[probe], flight=[flight])


def noise_mw(shape, averages):
    return 10 ** (FLOOR_DBM / 10) * np.random.default_rng(0).gamma(averages, 1 / averages, shape)


def mapped(path):
    with pytest.warns(UavlabWarning, match="lost in the receiver's noise"):
        patterns = uavlab.element_patterns(path)
    assert not patterns["flagged"].any()
    levels = pd.Series(patterns["level_db"].values[:, 0], patterns["row"].values).dropna()
    return levels - levels[120]


@pytest.mark.parametrize(("averages", "weakest_db", "tolerance_db"), [(400, -29, 1.5), (1, -14, 2)])
def test_the_noise_in_spectra_is_neither_mapped_nor_added(tmp_path, averages, weakest_db, tolerance_db):
    def spectra(tone):
        powers = noise_mw((len(tone), 41), averages)
        powers[:, 19:22] += np.outer(tone, [0.15, 0.7, 0.15])
        return {f"{FREQUENCY + 1e3 * (index - 20):.0f}": 10 * np.log10(each) for index, each in enumerate(powers.T)}

    levels = mapped(pass_over(tmp_path, spectra))
    assert set(np.flatnonzero(weakest_db < BEAM_DB)) <= set(levels.index)
    assert np.sum(BEAM_DB[levels.index] < -34) <= 1
    strong = levels[BEAM_DB[levels.index] > weakest_db]
    assert strong.to_numpy() == pytest.approx(BEAM_DB[strong.index], abs=tolerance_db)


def test_the_noise_in_a_table_of_levels_is_suspected_and_once_stated_taken_off(tmp_path):
    def levels(tone):
        return {"a_dbm": 10 * np.log10(tone + noise_mw(len(tone), 2000))}

    with pytest.warns(UavlabWarning, match=r"pile up at -90\.\d dB, as on a noise floor"):
        uavlab.read_samples(pass_over(tmp_path, levels))
    got = mapped(pass_over(tmp_path, levels, noise_floor_db=FLOOR_DBM))
    assert got.to_numpy() == pytest.approx(BEAM_DB[got.index], abs=0.2)
    uavlab.read_samples(pass_over(tmp_path, lambda tone: {"a_dbm": 10 * np.log10(tone)}))  # nulls are no floor


def spikes_in(signal):
    labels = {name: ("sample", np.full(len(signal), "f")) for name in ("flight", "probe")}
    flags = ("sample", "port"), np.zeros((len(signal), 1), np.uint16)
    samples = xr.Dataset({"flags": flags}, labels | {"time_s": ("sample", np.arange(len(signal)) * 1.0)})
    return np.flatnonzero(outlier_flags(samples, signal[:, None], np.ones((len(signal), 1), bool))).tolist()


@given(st.floats(1.5, 20), st.floats(0, 1), st.integers(0, 99))
def test_a_narrow_beam_is_no_spike_but_a_spike_beside_it_is(width, shift, seed):
    signal = 0.05 + np.exp(-0.5 * ((np.arange(300) - 150 - shift) / width) ** 2)
    signal += 0.002 * np.random.default_rng(seed).standard_normal(300)
    assert spikes_in(signal) == []
    signal[[40, 250, 251]] += 0.5
    assert spikes_in(signal) == [40, 250, 251]


@pytest.mark.parametrize("seed", range(5))
def test_strong_fringes_as_fine_as_the_sampling_are_no_spikes(seed):
    rng = np.random.default_rng(seed)
    lobe = 0.05 + np.exp(-0.5 * ((np.arange(2000) % 400 - 200) / 30) ** 2)
    signal = lobe * (1 + 0.15 * rng.standard_normal(2000))
    assert len(spikes_in(signal)) <= 2
    signal[[400, 1000]] += 3
    assert {400, 1000} <= set(spikes_in(signal))


def flown(*legs):
    """The track and its flags, for legs of (seconds, x, y, z) at which the drone arrives."""
    arrivals, *corners = np.array(legs, float).T
    times = np.arange(0, arrivals.sum(), 0.5)
    track = np.column_stack([np.interp(times, np.cumsum(arrivals), each) for each in corners])
    jitter = 0.02 * np.random.default_rng(0).standard_normal(track.shape)
    return track, motion_flags(times, track + jitter, Rotation.identity(len(times))) & (Flag.TAKEOFF | Flag.LANDING) > 0


@pytest.mark.parametrize("ground_m", [0, -1.2, 6])
def test_the_ground_between_sorties_is_flagged(ground_m):
    legs = [(0, 0, 0, ground_m)]
    for height, drift in ((30, 0.4), (45, -0.5), (20, 0)):
        legs += [(25, *legs[-1][1:]), (15, 5, 0, height), (40, 90, 0, height), (40, 5, 8, height)]
        legs += [(15, 0, 1, ground_m + drift)]
    track, is_flagged = flown(*legs, (20, *legs[-1][1:]))
    assert is_flagged[track[:, 2] < ground_m + 10].all()
    assert not is_flagged[track[:, 0] > 8].any()


def test_a_wall_scan_that_stops_at_every_point_never_lands():
    points = [(x, 0, z) for x in range(6) for z in np.arange(0, 8.0)[:: (-1) ** x]]
    assert not flown(*((seconds, *point) for point in points for seconds in (1, 4)))[1].any()
