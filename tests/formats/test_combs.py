"""Recordings of several tones, and of a correlator."""

import json

import h5py
import numpy as np
import pytest

import uavlab
from uavlab.campaign.schema import Campaign
from uavlab.formats.receivers import tpm
from uavlab.formats.table import write_table
from uavlab.samples import recordings
from uavlab.samples.recordings import read_recording, request_of

CENTRE, RATE = 150e6, 32_000.0
TONES = [100e6, 120e6, 140e6]
TIMES = np.arange(400) / 10


def read(path, frequency_hz, channels="abc", may_drift=True, **keys):
    """Each tone's recording, as one job reads them."""
    flight = {"name": "f", "pose": "log.csv", "rf": path, "channels": list(channels)} | keys
    probe = {"name": "p", "kind": "hertzian", "axis": [1, 0, 0]}
    tables = {"antenna": {"ground": "none"}, "probe": [probe], "flight": [flight]}
    whole = Campaign.model_validate({"format": 1, "frequency_hz": frequency_hz} | tables).for_one_job()
    return [
        read_recording(path, each.flights[0], request_of(each, each.flights[0]), may_drift=may_drift)
        for each in map(whole.at_frequency, whole.frequencies_hz())
    ]


def signals(count=3, times_s=TIMES):
    """(time, tone, channel), each with a level and a phase of its own. The first channel passes through nulls."""
    tone, channel, time = np.arange(count)[:, None], np.arange(3), times_s[:, None, None]
    levels = np.where(channel, 1 + 0.3 * np.sin(time + channel), np.cos(0.7 * time)) * (1 + 0.4 * tone)
    return levels * np.exp(1j * (time * (2 + channel) + tone * channel))


def cube(folder, **arrays):
    np.savez(folder / "cube.npz", **{"time_s": TIMES, "frequency_hz": TONES, "values": signals()} | arrays)
    return folder / "cube.npz"


def against_second(values):
    """Without the phase that all channels share."""
    return values * np.exp(-1j * np.angle(values[..., 1:2]))


@pytest.mark.parametrize("form", ["npz", pytest.param("h5", marks=pytest.mark.slow), "csv"])
def test_each_listed_tone_gets_its_own_values(form, tmp_path):
    path = cube(tmp_path, frequency_hz=TONES[::-1], values=signals()[:, ::-1]).with_suffix(f".{form}")
    if form == "h5":
        with h5py.File(path, "w") as file:
            file.update(np.load(path.with_suffix(".npz")))
    elif form == "csv":  # with five rows or more at each time, a table could pass for spectra
        rows = {"time_s": TIMES.repeat(5), "frequency_hz": np.tile([*TONES, 160e6, 180e6], len(TIMES))}
        write_table(path, rows | dict(zip("abc", signals(5).reshape(-1, 3).T, strict=True)))
    found = read(path, [140e6, 100e6])
    assert np.stack([each.values for each in found], 1) == pytest.approx(signals()[:, ::2], abs=1e-5)
    assert read(path, 120e6)[0].values == pytest.approx(signals()[:, 1], abs=1e-5)


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"frequency_hz": [100e6, 121e6, 140e6]}, "no tone at 120 MHz; frequency_hz holds 100, 121, 140 MHz"),
        ({"values": signals() * [[1], [0], [1]]}, "no tone at 120 MHz: all its values are 0"),
        ({"values": signals().swapaxes(0, 1)}, r"shape \(3, 400, 3\), where its axes must be time, frequency and"),
        ({"values": signals()[..., :2]}, "the flight lists 3 channels"),
        ({"values": signals()[:, 0]}, r"shape \(400, 3\)"),
        ({"time_s": TIMES[1:]}, "time_s has 399 entries"),
        ({"autocorrelations": abs(signals())}, "the flight needs correlator"),
        ({"channel_1": [0, 0, 1]}, "needs the vector channel_2"),
        ({"channel_1": [1, 1, 2], "channel_2": [2, 3, 3]}, "must count the flight's channels, from 0 to 2"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_cube_that_does_not_fit_is_refused(arrays, cause, tmp_path):
    with pytest.raises(uavlab.UavlabError, match=f"cube.npz: .*{cause}"):
        read(cube(tmp_path, **arrays), TONES)


def test_a_table_of_one_tone_does_not_serve_a_list(tmp_path):
    write_table(tmp_path / "rf.csv", {"time_s": TIMES} | dict(zip("abc", signals()[:, 0].T, strict=True)))
    with pytest.raises(uavlab.UavlabError, match="no column frequency_hz, but the flight lists 100, 120, 140 MHz"):
        read(tmp_path / "rf.csv", TONES)


def raw_comb(folder, offsets_hz, off_hz=0.0, leakage=0.3, conjugate=False):
    times_s, rng = np.arange(2 * RATE) / RATE, np.random.default_rng(0)
    carriers = np.exp(2j * np.pi * np.outer(times_s, np.add(offsets_hz, off_hz)))
    samples = np.einsum("tfc,tf->tc", signals(len(offsets_hz), times_s), carriers) + leakage
    samples += 0.01 * rng.standard_normal((*samples.shape, 2)).view(complex)[..., 0]
    (samples.conj() if conjugate else samples).astype("<c8").tofile(folder / "r.sigmf-data")
    header = {"core:datatype": "cf32_le", "core:sample_rate": RATE, "core:num_channels": 3}
    capture = {"core:sample_start": 0, "core:frequency": CENTRE}
    (folder / "r.sigmf-meta").write_text(json.dumps({"global": header, "captures": [capture]}))
    return folder / "r.sigmf-meta"


def assert_is_tone(recording, index, conjugate=False):
    values = recording.values.conj() if conjugate else recording.values
    assert not recording.flags.any()
    assert against_second(values) == pytest.approx(against_second(signals(16, recording.times_s)[:, index]), abs=0.02)


def test_sixteen_raw_tones_are_followed_in_one_pass(tmp_path, monkeypatch):
    offsets_hz, passes, reduce_stream = 2000.0 * np.arange(16) - 15_000, [], recordings.reduce_stream
    monkeypatch.setattr(recordings, "reduce_stream", lambda *given: passes.append(1) or reduce_stream(*given))
    for index, recording in enumerate(read(raw_comb(tmp_path, offsets_hz, off_hz=230), list(CENTRE + offsets_hz))):
        assert_is_tone(recording, index)
    assert len(passes) == 1


@pytest.mark.parametrize("conjugate", [False, True])
@pytest.mark.parametrize(("offsets_hz", "leakage"), [([-9000, -3000, 5000], 0.3), ([0, 4000, 9000], 0)])
def test_a_lone_frequency_gets_its_own_tone_and_not_the_strongest(offsets_hz, leakage, conjugate, tmp_path):
    path = raw_comb(tmp_path, offsets_hz, off_hz=70, leakage=leakage, conjugate=conjugate)
    assert_is_tone(read(path, CENTRE + offsets_hz[0], conjugate=conjugate)[0], 0, conjugate)


def test_a_locked_comb_keeps_its_phases(tmp_path):
    found = read(raw_comb(tmp_path, [-5000, 3000]), [CENTRE - 5000, CENTRE + 3000], may_drift=False)
    assert found[1].values == pytest.approx(signals(2, found[1].times_s)[:, 1], abs=0.01)


def test_no_other_raw_tone_stands_in_for_a_missing_one(tmp_path):
    path = raw_comb(tmp_path, [-9000, -3000, 5000])
    for stated in (CENTRE + 1000, [CENTRE - 3000, CENTRE + 1000]):
        with pytest.raises(uavlab.UavlabError, match=r"no tone at 150.001 MHz; the strong tones are at 149.991, "):
            read(path, stated)
    with pytest.raises(uavlab.UavlabError, match="no tone at 160 MHz: the nearest that it is tuned to is 150 MHz"):
        read(path, [CENTRE + 5000, 160e6])
    with pytest.warns(uavlab.UavlabWarning, match="none at the campaign's frequency. The strongest is followed"):
        assert_is_tone(read(raw_comb(tmp_path, [-4000, 4000, 9000]), CENTRE)[0], 2)


def test_the_tones_of_a_dense_comb_are_told_apart_in_spectra(tmp_path):
    bins_hz, rng = CENTRE + 2e4 * np.arange(-50, 50), np.random.default_rng(0)
    powers = 1e-5 * rng.uniform(0.9, 1.1, (len(TIMES), len(bins_hz)))
    powers[:, [20, 40, 60]] += abs(signals()[..., 1]) ** 2
    np.savez(path := tmp_path / "spectra.npz", t=TIMES, f=bins_hz, p=powers)
    keys = {"channels": "a", "columns": {"time_s": "t", "frequency_hz": "f", "a_mw": "p"}}
    found = [*read(path, list(bins_hz[[20, 40]]), **keys), *read(path, bins_hz[20], **keys)]
    assert np.hstack([each.values for each in found]) == pytest.approx(abs(signals()[:, [0, 1, 0], 1]), abs=1e-3)
    with pytest.raises(uavlab.UavlabError, match=r"no tone at 150\.7 MHz"):
        read(path, list(bins_hz[[60, 85]]), **keys)


@pytest.mark.slow
def test_tpm_tones_come_from_the_files_of_their_channels(tmp_path):
    times_s, rng = np.arange(4 * 9260) / tpm.RATE_HZ, np.random.default_rng(0)
    for index, channel in enumerate((150, 200)):
        values = 20 * signals(2, times_s)[:, index, 1:] * np.exp(2j * np.pi * 1e5 * times_s)[:, None]
        data = np.zeros(values.shape, [("real", "i1"), ("imag", "i1")])
        data["real"], data["imag"] = np.round(np.array([values.real, values.imag]) + rng.normal(size=(2, *data.shape)))
        with h5py.File(tmp_path / f"channel_cont_0_20231114_8000{index}_0.hdf5", "w") as file:
            shape = {"n_blocks": 1, "n_samples": len(data), "n_antennas": 1, "n_pols": 2, "n_chans": 1}
            file.create_dataset("root", (1,), "f2").attrs.update(shape | {"tile_id": 0, "channel_id": channel})
            file["chan_/data"], file["sample_timestamps/data"] = data, 1.7e9 + times_s[:, None]
    found = read(tmp_path / "channel_cont_*.hdf5", [each * tpm.CHANNEL_HZ + 1e5 for each in (150, 200)], "ab")
    assert abs(found[1].values) / abs(found[0].values) == pytest.approx(1.4, abs=0.01)


def visibilities(noise_powers=(0.05, 0.1, 0.2)):
    """(time, tone, channel, channel), as 10,000 noisy voltages would give."""
    noise = np.sqrt(np.divide(noise_powers, 2e4)) * np.random.default_rng(0).standard_normal((400, 3, 6)).view(complex)
    voltages = signals() + noise
    return voltages[..., None] * voltages[..., None, :].conj() + np.diag(noise_powers)


@pytest.mark.parametrize("form", ["against one", "table", "matrix", "triangle", "pairs"])
def test_visibilities_give_the_signals_without_the_receivers_noise_power(form, tmp_path):
    matrix, (first, second) = visibilities(), np.triu_indices(3)
    autos = np.einsum("tfcc->tfc", matrix).real
    arrays = {
        "matrix": {"values": matrix},
        "triangle": {"values": np.tril(matrix)},
        "pairs": {"values": matrix[..., first, second], "channel_1": first, "channel_2": second},
    }.get(form)
    path = cube(tmp_path, **(arrays or {"values": matrix[..., 0], "autocorrelations": autos}))
    if form == "table":
        columns = dict(
            zip(["a", "b", "c", "b_auto", "c_auto"], [*matrix[:, 0, :, 0].T, *autos[:, 0, 1:].T], strict=True)
        )
        write_table(path := tmp_path / "rf.csv", {"time_s": TIMES} | columns)
    (found,) = read(path, TONES[0], **({} if arrays else {"correlator": "a"}))
    errors = against_second(found.values) - against_second(signals()[:, 0])
    assert found.is_correlated
    assert np.sqrt(np.mean(abs(errors[:, 1:]) ** 2)) < 0.012  # dividing by the first autocorrelation leaves 0.4


def test_one_autocorrelation_needs_its_stated_floor_and_its_right_name(tmp_path):
    path = cube(tmp_path, values=visibilities()[..., 1])
    (found,) = read(path, TONES[0], correlator="b", noise_floor_db=-10)
    assert found.values == pytest.approx(against_second(signals()[:, 0]), abs=0.03)
    with pytest.raises(uavlab.UavlabError, match="channel number 3 is not real and positive"):
        read(path, TONES[0], correlator="c")
