import numpy as np
import pandas as pd
import pytest
from closed_form import Antenna, error_db, write_campaign
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import uavlab
from uavlab import Flag, UavlabWarning
from uavlab.samples.averaging import average_along_track
from uavlab.samples.flags import motion_flags, signal_flags


def read(folder, pose, rf, lever_arm=(0, 0, 0), **flight):
    pd.DataFrame(pose).to_csv(folder / "pose.csv", index=False)
    pd.DataFrame({"a_re": 1 + 0.5 * np.sin(rf["time_s"]), "a_im": 0} | rf).to_csv(folder / "rf.csv", index=False)
    write_campaign(
        folder,
        antenna={"ground": "none"},
        probe=[{"name": "p", "kind": "hertzian", "axis": [1, 0, 0], "lever_arm_m": lever_arm}],
        flight=[{"name": "f", "pose": "pose.csv", "rf": "rf.csv", "channels": ["a"]} | flight],
    )
    return uavlab.read_samples(folder)


def straight(times):
    return {"time_s": times, "x_m": times, "y_m": 0, "z_m": 5, "roll_deg": 0, "pitch_deg": 0, "yaw_deg": 90}


def flagged(flags, flag):
    return np.asarray(flags).ravel() & np.uint16(flag) > 0


def test_yaw_passes_through_north_and_turns_the_lever_arm(tmp_path):
    pose = straight(np.array([0.0, 1])) | {"yaw_deg": [350, 10]}
    samples = read(tmp_path, pose, {"time_s": np.array([0.5, 0.75])}, lever_arm=[2, 0, 0.5])
    turned = np.radians(5)
    expected = [[0.5, 2, 4.5], [0.75 + 2 * np.sin(turned), 2 * np.cos(turned), 4.5]]
    assert samples["position_m"].values == pytest.approx(np.array(expected))


def test_a_quaternion_may_flip_its_sign_between_rows(tmp_path):
    pose = {"time_s": [0, 1], "x_m": 0, "y_m": 0, "z_m": 0, "qw": [1, -(0.5**0.5)], "qx": 0, "qy": 0}
    samples = read(tmp_path, pose | {"qz": [0, -(0.5**0.5)]}, {"time_s": np.array([1 / 3])}, lever_arm=[1, 0, 0])
    assert samples["position_m"].values[0] == pytest.approx([0.75**0.5, 0.5, 0])


def test_nothing_is_interpolated_across_a_gap_or_beyond_the_log(tmp_path):
    ticks = np.r_[np.arange(0, 41), np.arange(60, 101)] / 10
    times = np.arange(-0.53, 10.6, 0.25)
    shuffled = np.random.default_rng(0).permutation(np.r_[ticks, ticks[:5]])
    with pytest.warns(UavlabWarning, match="have no pose"):
        samples = read(tmp_path, straight(shuffled), {"time_s": times})
    lost = (times < 0) | (times > 10) | ((times > 4) & (times < 6))
    assert np.array_equal(flagged(samples["flags"], Flag.NO_POSE), lost)
    assert samples["position_m"].values[:, 0] == pytest.approx(np.where(lost, np.nan, times), nan_ok=True)


def test_channels_are_divided_by_the_through_readings(tmp_path):
    def drift(times):
        return (1 + 0.01 * times) * np.exp(0.9j * times)

    ticks, times = np.arange(11.0), np.arange(0.3, 10, 0.7)
    pd.DataFrame({"time_s": ticks, "a_re": drift(ticks).real, "a_im": drift(ticks).imag}).to_csv(tmp_path / "t.csv")
    signal = (2 + times) * drift(times)
    samples = read(
        tmp_path, straight(ticks), {"time_s": times, "a_re": signal.real, "a_im": signal.imag}, through="t.csv"
    )
    assert samples["value"].values[:, 0] == pytest.approx(2 + times, rel=1e-5)


def fly(*corners, speed=3.0):
    corners = np.array(corners, float)
    arrivals = np.r_[0, np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1))] / speed
    times = np.arange(0, arrivals[-1], 0.1)
    track = np.column_stack([np.interp(times, arrivals, axis) for axis in corners.T])
    jitter = 0.02 * np.random.default_rng(0).standard_normal(track.shape)
    return track, motion_flags(times, track + jitter, Rotation.identity(len(times)))


def test_takeoff_turns_and_landing_are_told_from_the_scan():
    track, flags = fly((0, 0, 0), (0, 0, 20), (90, 0, 20), (90, 1, 20), (0, 1, 20), (0, 1, 0))
    x, y, z = track.T
    assert flagged(flags, Flag.TAKEOFF)[(y == 0) & (z < 18)].all()
    assert flagged(flags, Flag.LANDING)[(y == 1) & (z < 18)].all()
    assert flagged(flags, Flag.TURN)[x > 89].all()
    assert not flags[(x > 4) & (x < 86)].any()


def test_a_vertical_meander_and_rising_rings_have_no_takeoff():
    meander = [(x, 0, z) for x in range(12) for z in [(2, 8), (8, 2)][x % 2]]
    helix = [(15 * np.cos(a), 15 * np.sin(a), 1 + a / 5) for a in np.arange(0, 60, 0.02)]
    assert not flagged(fly(*meander, speed=0.5)[1], Flag.TAKEOFF | Flag.LANDING).any()
    assert not fly(*helix)[1].any()


def detect(values, **limits):
    return signal_flags(values[:, None], **{"is_stream": True, "full_scale": None, "noise_floor_db": None} | limits)


@given(st.integers(50, 50_000), st.sampled_from([0, 1e-4, 1e-2]), st.integers(0, 99))
def test_a_smooth_peak_is_not_clipping_but_a_flat_one_is(count, noise, seed):
    t = np.linspace(-1, 1, count)
    level = np.exp(-2 * t**2) + noise * np.random.default_rng(seed).standard_normal(count)
    assert not detect(level * np.exp(50j * t)).any()
    assert np.array_equal(flagged(detect(np.minimum(level, 0.7) * np.exp(50j * t)), Flag.CLIPPED), level > 0.6993)


@given(st.sampled_from([0.1, 0.5, 1.0]), st.sampled_from([0, 0.2, 0.5, 2]), st.floats(0, 1), st.integers(0, 99))
def test_rounded_decibels_are_not_clipping_unless_they_are_cut_off(step_db, noise_steps, shift_db, seed):
    def clipped(levels_db, limit_db=0):
        noisy_db = levels_db - 40 + shift_db + noise_steps * step_db * np.random.default_rng(seed).normal(size=len(t))
        reported_db = np.minimum(step_db * np.round(noisy_db / step_db), limit_db)
        return flagged(detect((10 ** (reported_db / 20)).astype("c8")), Flag.CLIPPED), reported_db == limit_db

    t = np.linspace(-1, 1, 720)
    for sound_db in (0 * t, -20 * t**2, -12 * np.exp(-((t / 0.04) ** 2))):  # all round, a beam, and a mast's shadow
        assert not clipped(sound_db)[0].any()
    assert np.array_equal(*clipped(-30 * t**2, limit_db=-50))


def test_lost_packets_a_silent_source_and_stated_limits():
    values = np.linspace(1, 2, 100) + 0j
    values[[10, 11, 20]] = 0, np.nan, 1e-3
    assert np.flatnonzero(flagged(detect(values), Flag.MISSING)).tolist() == [10, 11]
    assert np.flatnonzero(flagged(detect(values), Flag.LOW_SIGNAL)).tolist() == [20]
    assert np.flatnonzero(flagged(detect(values, full_scale=1.99), Flag.CLIPPED)).tolist() == [98, 99]
    assert np.flatnonzero(flagged(detect(values, noise_floor_db=-5.9), Flag.LOW_SIGNAL)).tolist() == [0, 1, 20]


def test_binning_keeps_the_operator_exact_and_averages_the_noise(tmp_path):
    antenna = Antenna(([2, 0, 1], [1, 0, 0]), ([-2, 0.5, 0], [1j, 1, 0]))
    ticks, times = np.arange(0, 30.1, 0.1), np.arange(0, 30, 0.002)
    pose = straight(ticks) | {
        "x_m": ticks - 15,
        "y_m": 0.3 * np.sin(ticks),
        "z_m": 12,
        "yaw_deg": 90 + 4 * np.cos(ticks),
    }
    samples = read(tmp_path, pose, {"time_s": times})
    axes = Rotation.from_quat(samples["attitude"].values, scalar_first=True).apply([1, 0, 0])
    clean = antenna.received(samples["position_m"].values, axes)
    rng = np.random.default_rng(0)
    noisy = clean + 0.1 * np.abs(clean).max() * rng.standard_normal(len(clean))
    samples = samples.drop_dims("port").assign(value=(("sample", "port"), np.column_stack([clean, noisy, clean])))
    valid = rng.random((len(clean), 3)) < [1, 1, 0.9]

    binned = average_along_track(samples, valid, np.zeros(3), 2.3, 0.0)
    nodes = binned.poses
    model = sum(
        nodes.gains[:, n] * antenna.received(nodes.positions_m[:, n], nodes.rotations[:, n, :, 0]) for n in (0, 1)
    )
    assert len(nodes) < len(clean) / 200
    assert error_db(binned.values[:, 0], model) < -75.5
    assert error_db(binned.values[:, 1], model) < -38
    assert error_db(binned.values[:, 2], model) < -68.5
