"""Raw samples, TPM files, spectra and arrays."""

import json
import pickle
import tracemalloc
import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from conftest import assert_survives_damage

import uavlab
from uavlab.campaign.schema import Campaign, Flight
from uavlab.formats.receivers import sigmf, tpm
from uavlab.formats.receivers.format import Request
from uavlab.samples.recordings import read_recording, request_of

RATE = 50_000.0
T = 1_700_000_000.25


def read(path, channels=("a", "b", "c"), frequency_hz=160e6, may_drift=True, **keys):
    flight = Flight.model_validate({"name": "f", "pose": "log.csv", "rf": path, "channels": list(channels)} | keys)
    probe = {"name": "p", "kind": "hertzian", "axis": [1, 0, 0]}
    tables = {"antenna": {"ground": "none"}, "probe": [probe], "flight": [flight]}
    campaign = Campaign.model_validate({"format": 1, "frequency_hz": frequency_hz} | tables)
    return read_recording(path, flight, request_of(campaign, flight), may_drift=may_drift)


def envelopes(times):
    """Three channels as a drone would vary them. The last passes through a null."""
    return np.column_stack([0.2 + 0.05 * np.sin(times), 0.1 * np.exp(2j * times), 0.06j * (times - 1.7)])


def raw(seconds=4.0, noise=1e-3, rate=RATE, offset_hz=3000.0, drift_hz=400.0):
    times, rng = np.arange(round(seconds * rate)) / rate, np.random.default_rng(0)
    carrier = np.exp(2j * np.pi * (offset_hz * times + drift_hz * np.sin(times)))
    return envelopes(times) * carrier[:, None] + noise * rng.standard_normal((len(times), 3, 2)).view(complex)[..., 0]


def as_sigmf(folder, samples):
    parts = np.clip(np.round(32768 * samples.view(float)), -32768, 32767).astype("<i2")
    parts.tofile(folder / "r.sigmf-data")
    header = {"core:datatype": "ci16_le", "core:sample_rate": RATE, "core:num_channels": samples.shape[1]}
    (folder / "r.sigmf-meta").write_text(json.dumps({"global": header, "captures": [{"core:sample_start": 0}]}))
    return folder / "r.sigmf-meta"


def worst_error(recording, start_s=0.0):
    """Against the true envelopes, with the phase of the first channel taken out, over the unflagged frames."""
    got = recording.values * np.exp(-1j * np.angle(recording.values[:, :1]))
    return np.abs(got - envelopes(recording.times_s - start_s))[~recording.flags.any(1)].max()


def test_a_drifting_tone_is_followed_past_leakage_and_a_burst(tmp_path):
    samples = raw() + 0.3
    samples[100_000:120_000] += 0.4 * np.exp(-0.9j * np.arange(20_000))[:, None]
    recording = read(as_sigmf(tmp_path, samples))
    assert len(recording.values) == 400
    assert not recording.flags.any()
    assert worst_error(recording) < 1e-3
    assert recording.offsets_hz == pytest.approx(3000 + 400 * np.cos(recording.times_s), abs=3)
    assert np.median(recording.noise) == pytest.approx(1e-3 * np.sqrt(2 * 1.5 / 500), rel=0.1)


def test_a_locked_tone_keeps_its_phase(tmp_path):
    path = as_sigmf(tmp_path, raw(drift_hz=0, offset_hz=1234.5))
    recording = read(path, tone_offset_hz=1234.5, may_drift=False)
    assert recording.values == pytest.approx(envelopes(recording.times_s), abs=5e-4)
    with pytest.warns(uavlab.UavlabWarning, match="give the flight's tone_offset_hz"):
        read(path, may_drift=False)


def test_a_fast_stream_that_already_holds_the_tone_keeps_every_sample(tmp_path):
    samples = raw(drift_hz=0, offset_hz=0)
    assert np.abs(read(as_sigmf(tmp_path, samples), may_drift=False).values - samples).max() < 1e-4
    assert len(read(as_sigmf(tmp_path, samples), frame_s=0.01).values) == 400
    assert len(read(as_sigmf(tmp_path, raw(drift_hz=0, offset_hz=0, noise=0.05))).values) == 400
    samples[70_000:] *= 0.5
    with pytest.warns(uavlab.UavlabWarning, match="gain step"):
        assert len(read(as_sigmf(tmp_path, samples)).values) == 400


def test_gain_steps_are_removed_in_level_and_phase(tmp_path):
    samples = raw()
    samples[40_130:, 1] *= 0.5 * np.exp(1j)
    samples[150_000:] *= 1.4 * np.exp(1j * np.array([0.3, -2, 1]))
    with pytest.warns(uavlab.UavlabWarning, match=r"2 gain step.*-6.0 dB in 1 channel.* at 0.8.*\+2.9 dB in 3"):
        recording = read(as_sigmf(tmp_path, samples))
    assert worst_error(recording) < 2e-3
    assert worst_error(read(tmp_path / "r.sigmf-meta", gain_steps=False)) > 0.05


def test_clipping_lost_packets_and_silence_are_flagged(tmp_path):
    samples = raw()
    samples[5000:5500, 0] *= 9
    samples[10_100:10_120, 1] = 0
    samples[15_000:16_000] = raw(noise=1e-3)[15_000:16_000] - raw(noise=0)[15_000:16_000]
    flags = read(as_sigmf(tmp_path, samples)).flags
    want = np.zeros_like(flags)
    want[10, 0], want[20, 1], want[30:32] = uavlab.Flag.CLIPPED, uavlab.Flag.MISSING, uavlab.Flag.LOW_SIGNAL
    assert np.array_equal(flags, want)


@pytest.mark.slow
def test_memory_does_not_follow_the_recordings_length(tmp_path, monkeypatch):
    monkeypatch.setattr("uavlab.samples.tone._CHUNK_VALUES", 2**18)
    peaks = []
    for seconds in (4, 16):
        path = as_sigmf(
            tmp_path,
            np.tile(raw(1, drift_hz=0)[:, :1] / np.abs(envelopes(np.arange(RATE) / RATE)[:, :1]) / 5, (seconds, 3)),
        )
        tracemalloc.start()
        read(path)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.15 * peaks[0]


def test_the_public_sigmf_samples(shared):
    folder = shared / "formats/sigmf"
    logo = sigmf.describe_sigmf(folder / "sigmf_logo.sigmf-meta")
    facts = uavlab.inspect(folder / "sigmf_logo.sigmf-data")
    assert [facts[key] for key in ("type", "channels", "rate", "samples", "frequency")] == [
        "ri16_le",
        "2",
        "48000 Hz",
        "288,000",
        "not stated",
    ]
    assert logo.starts_s == pytest.approx([pd.Timestamp("2021-06-18T23:17:51.163959Z").timestamp()], abs=1e-6)
    assert logo.read(0, 0, 3)[..., 0].tolist() == [[-1, 0], [2, 0], [-2, 0]]
    plain = sigmf.describe_sigmf(folder / "sample.sigmf-meta")
    assert (plain.counts.sum(), plain.read(0, 0, 3).ravel().tolist(), plain.starts_s) == (16, [0, 1, 2], [])
    with pytest.raises(uavlab.UavlabError, match=r"realistic_recording\.sigmf-data: the file does not exist"):
        uavlab.inspect(folder / "realistic_recording.sigmf-meta")
    with pytest.raises(uavlab.UavlabError, match="a complex type"):
        read(folder / "sigmf_logo.sigmf-meta", "ab")


def from_the_real_writer(shared, name, frequency_hz):
    path = shared / f"formats/aavs_hdf5/synthetic_from_real_writer/channel_{name}_20231114_80000_0.hdf5"
    return tpm.read_tpm(path, Request([str(index) for index in range(32)], frequency_hz))


def test_continuous_tpm_files_over_a_roll_over(shared):
    with pytest.warns(uavlab.UavlabWarning, match=r"shifted the times of 1 partition\(s\) by up to 1\.0003 s"):
        recording = from_the_real_writer(shared, "cont_0", 204 * 781_250.0).whole()
    assert np.array_equal(128 * recording.values, np.arange(32) + 1j * (np.arange(1024)[:, None] % 100 - 50))
    assert recording.times_s - T == pytest.approx(
        np.add.outer([0, 0.5, 1, 1.5], 1.08e-6 * np.arange(256)).ravel(), abs=1e-6
    )


def test_burst_and_integrated_tpm_files(shared):
    burst = from_the_real_writer(shared, "burst_1", 5 * 781_250.0).whole()
    assert np.array_equal(128 * burst.values, np.tile(np.arange(32) + 5j, (32, 1)))
    assert burst.times_s[0] == T
    powers = from_the_real_writer(shared, "integ_0", 3 * 781_250.0)
    assert not powers.has_phase
    assert powers.values.real**2 == pytest.approx(10_000 * np.arange(3)[:, None] + 300 + np.arange(32) + 1)
    assert powers.times_s - T == pytest.approx(1.1325 * np.arange(3), abs=1e-6)
    with pytest.raises(uavlab.UavlabError, match=r"covers 0 to 5\.85938 MHz, but the campaign says 160"):
        from_the_real_writer(shared, "burst_1", 160e6)


@pytest.mark.parametrize("name", ["20211113_14653", "20240107_19437"])
def test_a_correlator_file_is_refused_by_name(shared, name):
    path = shared / f"formats/aavs_hdf5/correlation_burst_204_{name}_0.hdf5"
    for attempt in (read, uavlab.inspect):
        with pytest.raises(uavlab.UavlabError, match=f"{name}_0.hdf5: the file holds a correlator's visibilities"):
            attempt(path)


def write_tpm(path, tile, blocks, starts_s, **attributes):
    """`blocks` is (block, row, antenna, polarisation)."""
    data = np.zeros((blocks.shape[0] * blocks.shape[1], blocks[0, 0].size), [("real", "i1"), ("imag", "i1")])
    data["real"], data["imag"] = (np.round(128 * part).reshape(data.shape) for part in (blocks.real, blocks.imag))
    with h5py.File(path, "w") as file:
        about = dict(zip(("n_blocks", "n_samples", "n_antennas", "n_pols"), blocks.shape, strict=True))
        file.create_dataset("root", (1,), "f2").attrs.update(
            about | {"type": 2, "tile_id": tile, "channel_id": 205, "n_chans": 1} | attributes
        )
        file["chan_/data"] = data
        file["sample_timestamps/data"] = np.add.outer(starts_s, np.arange(blocks.shape[1]) / tpm.RATE_HZ).reshape(-1, 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*lost packets")
def test_tiles_and_partitions_are_joined_through_a_port_map(tmp_path):
    starts = 0.1 * np.arange(12)
    blocks = raw(1.2, 0.02, tpm.RATE_HZ, 40e3)[np.round(starts * tpm.RATE_HZ).astype(int)[:, None] + np.arange(4096)]
    tiles = np.zeros((2, 12, 4096, 2, 2), complex)
    tiles[1, ..., 1, 0], tiles[0, ..., 0, 1], tiles[1, ..., 0, 0] = np.moveaxis(blocks, 2, 0)
    kept = np.arange(12) != 3  # a block that one tile lost
    write_tpm(tmp_path / "channel_cont_0_20231114_80000_0.hdf5", 0, tiles[0, kept], T + starts[kept])
    for partition, rows in enumerate((slice(7), slice(7, None))):
        write_tpm(tmp_path / f"channel_cont_1_20231114_80000_{partition}.hdf5", 1, tiles[1, rows], T + starts[rows])
    (tmp_path / "map.csv").write_text("port,tile,antenna,polarisation\nc,1,0,x\na,1,1,X\nb,0,0,y\nspare,0,1,y\n")
    recording = read(tmp_path / "channel_cont_*.hdf5", port_map=tmp_path / "map.csv")
    assert np.argwhere(recording.flags).tolist() == [[3, 1]]
    assert worst_error(recording, T) < 2e-3
    with pytest.raises(uavlab.UavlabError, match="have 8 inputs and the flight 3 channels"):
        read(tmp_path / "channel_cont_*.hdf5")


@pytest.mark.slow
def test_a_tpm_header_is_not_believed(tmp_path):
    write_tpm(tmp_path / "a.hdf5", 0, np.ones((2, 64, 2, 2)) / 2, T + np.arange(2), n_antennas=10**9)
    with pytest.raises(uavlab.UavlabError, match="channels are more than the limit"):
        read(tmp_path / "a.hdf5")
    write_tpm(tmp_path / "a.hdf5", 0, np.ones((2, 64, 2, 2)) / 2, T + np.arange(2))
    assert_survives_damage(tmp_path / "a.hdf5", (tmp_path / "a.hdf5").read_bytes(), lambda path: read(path, "abcd"), 5)


TIMES = np.arange(20) / 10
VALUES = envelopes(TIMES)
MAP = {"time_s": "t", "a": "data[:, 0]", "b": "data[:,1]", "c": "data[:, -1]"}


def as_hdf5(path):
    with h5py.File(path, "w") as file:
        file["t"], file["data"] = TIMES, VALUES


def as_matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["t"], file["data"] = TIMES[None], VALUES.T.copy().view([("real", "f8"), ("imag", "f8")])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "write", "columns"),
    [
        (
            "a.npy",
            lambda path: np.save(path, np.column_stack([TIMES, VALUES.view(float)])),
            dict(
                zip(
                    ["time_s", "a_re", "a_im", "b_re", "b_im", "c_re", "c_im"],
                    (f"[:, {n}]" for n in range(7)),
                    strict=True,
                )
            ),
        ),
        ("a.npy", lambda path: np.save(path, np.rec.fromarrays([TIMES, *VALUES.T], names="time_s,a,b,c")), {}),
        ("a.npz", lambda path: np.savez_compressed(path, t=TIMES, data=VALUES), MAP),
        (
            "a.mat",
            lambda path: scipy.io.savemat(path, {"t": TIMES, "s": {"data": VALUES}}),
            {key: text.replace("data", "s.data") for key, text in MAP.items()},
        ),
        ("a.mat", as_matlab_73, MAP),
        ("a.h5", as_hdf5, MAP),
        (
            "a.csv",
            lambda path: pd.DataFrame(
                {"clock": TIMES}
                | {
                    f"{name} ({unit})": part
                    for name, each in zip("abc", VALUES.T, strict=True)
                    for unit, part in (("dB", 20 * np.log10(np.abs(each) + 1e-20)), ("deg", np.angle(each, deg=True)))
                }
            ).to_csv(path),
            {"time_s": "clock"},
        ),
    ],
)
def test_arrays_through_a_column_map(tmp_path, name, write, columns):
    write(tmp_path / name)
    recording = read(tmp_path / name, columns=columns)
    assert recording.times_s == pytest.approx(TIMES)
    assert recording.values == pytest.approx(VALUES, abs=1e-7)
    assert_survives_damage(
        tmp_path / name,
        (tmp_path / name).read_bytes(),
        lambda path: read(path, columns=columns),
        3 if name[2] in "mh" else 30,
    )


def test_no_pickle_is_loaded_and_no_header_believed(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    np.save(tmp_path / "a.npy", np.array([Trap()]), allow_pickle=True)
    (tmp_path / "b.npy").write_bytes(pickle.dumps(Trap()))
    with (tmp_path / "c.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**12, 3)})
    with h5py.File(tmp_path / "d.h5", "w") as file:
        file.create_dataset("t", (10**13,), "f8", chunks=(10,))
        file["data"] = h5py.ExternalLink(tmp_path / "elsewhere.h5", "/")
    for name, cause in (
        ("a.npy", "loads no pickle"),
        ("b.npy", "not a usable NumPy"),
        ("c.npy", "more than the limit"),
        ("d.h5", "more than the limit"),
    ):
        with pytest.raises(uavlab.UavlabError, match=f"{name}: .*{cause}"):
            read(tmp_path / name, columns=MAP)
    with pytest.raises(uavlab.UavlabError, match=r"the file holds t \("):
        read(tmp_path / "d.h5", columns={"a": "data"})
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("form", ["long", "wide", "arrays"])
def test_spectra_give_the_tone_wherever_it_falls_between_bins(tmp_path, form):
    window = np.hanning(65)[:-1]
    tones = (
        np.exp(2j * np.pi * np.outer(np.linspace(5, 9.5, 20), np.arange(64)) / 64)
        * window
        / np.sqrt(64 * np.sum(window**2))
    )
    spectra = VALUES[..., None] * np.fft.fft(tones)[:, None]
    frequencies = 160e6 + 1e3 * np.fft.fftfreq(64, 1 / 64)
    path, keys = tmp_path / "s.csv", {}
    if form == "long":
        cells = {
            f"{name}_{part}": getattr(spectra[:, index], part).ravel()
            for index, name in enumerate("abc")
            for part in ("real", "imag")
        }
        pd.DataFrame({"time_s": TIMES.repeat(64), "Freq (MHz)": np.tile(frequencies / 1e6, 20)} | cells).to_csv(
            path, index=False
        )
    elif form == "wide":
        pd.DataFrame(20 * np.log10(np.abs(spectra[:, 0]) + 1e-12), pd.Index(TIMES, name="time_s"), frequencies).to_csv(
            path
        )
        keys = {"channels": "a"}
    else:
        np.savez(path := tmp_path / "s.npz", t=TIMES, f=frequencies, s=spectra)
        keys = {
            "columns": {"time_s": "t", "frequency_hz": "f"}
            | {name: f"s[:, {index}, :]" for index, name in enumerate("abc")}
        }
    got = read(path, **keys).values
    assert got * np.exp(-1j * np.angle(got[:, :1])) == pytest.approx(VALUES[:, : got.shape[1]], abs=1e-4)
    with pytest.raises(uavlab.UavlabError, match="the tone is expected from"):
        read(path, frequency_hz=100e6, **keys)


def test_a_damaged_raw_recording_gives_a_result_or_an_error(tmp_path):
    path = as_sigmf(tmp_path, raw(0.3))
    for damaged in (path.with_suffix(".sigmf-data"), path):
        whole = damaged.read_bytes()
        with warnings.catch_warnings(action="ignore", category=uavlab.UavlabWarning):
            assert_survives_damage(damaged, whole, read, 20)
        damaged.write_bytes(whole)
