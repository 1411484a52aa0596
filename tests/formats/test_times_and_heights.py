"""Clocks that step, stand still or tick coarsely, and heights that are not what their field says. All is simulated."""

import gzip
import json
import re

import format_samples as sample
import h5py
import numpy as np
import pandas as pd
import pytest
from format_samples import BINS_HZ, GEOID_M, HEARD_S, LOG_S, START_S, TONE_HZ
from hypothesis import given
from hypothesis import strategies as st
from test_formats import assert_on_track
from test_misreads import levels_db, read, table

import uavlab
from uavlab.formats.isolation import parse_apart
from uavlab.formats.logs.log import LogOptions
from uavlab.formats.logs.reading import read_log
from uavlab.formats.receivers import tpm
from uavlab.formats.receivers.format import Request
from uavlab.formats.stamps import finer_times
from uavlab.geometry.frames import attitude_from_quaternion, euler_from_attitude, local_from_geodetic
from uavlab.reporting import collect_findings

pytestmark = pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning")


def read_with_findings(folder, **keys):
    """The samples, and each finding's code and severity."""
    with collect_findings() as findings:
        return read(folder, **keys), [(each.code, each.severity) for each in findings]


CORRECTED, DOUBTFUL = ("times_corrected", "note"), ("times_doubtful", "caution")


def track(times_s=LOG_S, **others):
    return {"time_s": START_S + times_s} | dict(zip(("x_m", "y_m", "z_m"), sample.place(LOG_S).T, strict=True)) | others


# Logs.


@pytest.mark.parametrize(
    ("write", "utc", "finding"),
    [
        (sample.ulog, lambda t: t + 2 * (t < 11), CORRECTED),  # leap seconds, learned after most of the flight
        (sample.ulog, lambda t: t + 0.6 * (4 < t < 9), DOUBTFUL),
        (sample.ulog, lambda t: 5 if 5 < t < 12 else t, CORRECTED),
        (sample.ulog, np.floor, CORRECTED),
        (sample.dataflash, lambda t: t - 3 * (t < 5), DOUBTFUL),
        (sample.dataflash, lambda t: min(t, 6), CORRECTED),
        (sample.tlog, lambda t: t + 3 * (t < 10), CORRECTED),
        (
            lambda folder, utc: sample.tlog(folder, utc=utc, dated=("SYSTEM_TIME", "GPS_RAW_INT")),
            lambda t: t + (t < 6),
            CORRECTED,
        ),
        (sample.nmea, lambda t: t + 2 * (t < 11), CORRECTED),
    ],
)
def test_utc_that_steps_or_stands_still(tmp_path, write, utc, finding):
    samples, findings = read_with_findings(tmp_path, **write(tmp_path, utc=utc))
    assert_on_track(samples, turning=write is not sample.nmea)
    assert findings == [finding]


@pytest.mark.parametrize("dated", [("GPS_RAW_INT",), ("GPS_RAW_INT", "SYSTEM_TIME")])
def test_a_tlog_whose_system_time_is_absent_or_stale_goes_by_its_fixes(tmp_path, dated):
    samples = read(tmp_path, **sample.tlog(tmp_path, dated=dated, stale_s=2))
    assert samples["position_m"].values == pytest.approx(sample.place(HEARD_S), abs=0.02)
    yaws = euler_from_attitude(attitude_from_quaternion(samples["attitude"].values))[:, 2]
    assert yaws == pytest.approx(sample.yaw(HEARD_S), abs=sample.yaw(LOG_S[1] / 2) - sample.yaw(0))


def test_a_tlog_without_any_date_goes_by_the_ground_station(tmp_path):
    samples, findings = read_with_findings(tmp_path, **sample.tlog(tmp_path, dated=()), clock_offset_s=3)
    assert samples["position_m"].values == pytest.approx(sample.place(HEARD_S), abs=0.02)
    assert findings == [DOUBTFUL]


@pytest.mark.parametrize("step_s", [-1.3, 2.0])
def test_a_table_of_poses_whose_clock_steps_is_named(tmp_path, step_s):
    pose = table(tmp_path, track(LOG_S + step_s * (LOG_S > 10)))
    with pytest.warns(uavlab.UavlabWarning, match=re.escape(f"t.csv: its clock steps by {step_s:+.2f} s, 10 s after")):
        read(tmp_path, pose=pose)


def test_gaps_copies_and_sorties_out_of_order_are_no_steps(tmp_path):
    rows = np.r_[40:65, 0:18, 12:22, 25:40]
    samples, findings = read_with_findings(tmp_path, pose=table(tmp_path, pd.DataFrame(track()).iloc[rows]))
    assert samples["position_m"].values == pytest.approx(sample.place(HEARD_S), abs=0.05)
    assert findings == []


@pytest.mark.parametrize(("north_m", "findings"), [(0.0, []), (lambda t: 0.3 * np.sin(np.pi * t), ["two_receivers"])])
def test_a_blend_of_two_receivers_has_their_delay(tmp_path, north_m, findings):
    receivers = [(0, 6, 0, 0.3), (1, 6, 0, -0.3), (2, 6, 1, north_m)]
    keys = sample.dataflash(
        tmp_path, parameters={"GPS1_DELAY_MS": 140, "GPS2_DELAY_MS": 180}, late_s=0.16, receivers=receivers
    )
    samples, found = read_with_findings(tmp_path, **keys)
    assert_on_track(samples)
    assert [code for code, _ in found] == findings
    facts = uavlab.inspect(tmp_path / keys["pose"])
    assert "the blend of 2 receivers" in facts["frame"]
    assert "0.160 s late, as GPS1_DELAY_MS says" in facts["clock"]


def test_attitudes_without_times_lie_between_their_fixes(tmp_path):
    lines = ["FMT, 128, 89, FMT, BBnNZ, Type,Length,Name,Format", "FMT, 1, 9, ATT, ccC, Roll,Pitch,Yaw"]
    lines += ["FMT, 130, 30, GPS, BIHLLeI, Status,TimeMS,Week,Lat,Lng,Alt,T"]
    for t, place in zip(LOG_S, sample.geodetic(LOG_S) - [0, 0, GEOID_M], strict=True):
        week, of_week = divmod(sample.GPS_START_S + t, 604_800)
        lines.append(f"GPS, 6, {of_week * 1e3:.0f}, {week:.0f}, {', '.join(map(str, place))}, {9e3 + 1e3 * t:.0f}")
        lines += [f"ATT, 0, 0, {sample.yaw(t + later_s)}" for later_s in (0.25 / 3, 0.5 / 3)]
    (tmp_path / "a.log").write_text("\n".join([*lines, ""]))
    assert_on_track(read(tmp_path, pose="a.log", heading_deg=None))


def test_a_fused_track_that_lags_does_not_replace_the_default_delay(tmp_path):
    keys = sample.dataflash(tmp_path, parameters={"GPS1_TYPE": 2, "GPS1_DELAY_MS": 0}, late_s=0.085)
    log = read_log(tmp_path / keys["pose"], LogOptions())
    assert log.attitudes.times_s - START_S == pytest.approx(LOG_S - 0.085 + 0.12, abs=1e-3)
    assert log.positions["fused"].times_s - START_S == pytest.approx(LOG_S, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cpqr", "raster", "raster-stream", "wall"])
def test_attitudes_from_arducopters_simulator_are_on_time(shared, tmp_path, name):
    """The simulator logs its truth beside each attitude. On the attitudes' clock, its track must meet the fixes."""
    (path := tmp_path / "a.bin").write_bytes(gzip.decompress((shared / f"autopilots/ap-{name}.bin.gz").read_bytes()))
    log, raw = read_log(path, LogOptions()), parse_apart("dataflash", path, "log", False, ["SIM", "ATT"])
    fixes, true_s = log.positions["gnss"], np.interp(raw["SIM.TimeUS"], raw["ATT.TimeUS"], log.attitudes.times_s)
    truth = np.column_stack([raw[f"SIM.{each}"] for each in ("Lat", "Lng", "Alt")])
    true_m, fixes_m = (local_from_geodetic(each, tuple(truth[0])).T[:2] for each in (truth, fixes.coordinates))
    lags_s = np.arange(-0.06, 0.06, 0.001)
    misfits = [
        sum(
            np.var(np.interp(fixes.times_s + lag_s, true_s, true) - fix)
            for true, fix in zip(true_m, fixes_m, strict=True)
        )
        for lag_s in lags_s
    ]
    assert -0.005 < lags_s[np.argmin(misfits)] < 0.02  # the true delays are 0.103 to 0.119 s, and the default 0.12


# Heights.


@pytest.mark.parametrize(
    ("write", "keys", "z_m", "findings"),
    [
        (lambda folder: sample.ulog(folder, ellipsoid_m=-GEOID_M), {}, 22, ["caution"]),
        (lambda folder: sample.nmea(folder, geoid_m=0.0), {}, 22, ["caution"]),
        (lambda folder: sample.ulog(folder, amsl_m=0), {}, 22, ["note"]),  # above sea level it would be underground
        (lambda folder: sample.ulog(folder, amsl_m=0), {"height_datum": "ellipsoid"}, 22, []),
    ],
)
def test_one_height_in_both_fields(tmp_path, write, keys, z_m, findings):
    samples, found = read_with_findings(tmp_path, **write(tmp_path) | keys)
    assert samples["position_m"].values[:, 2] == pytest.approx(z_m, abs=0.01)
    assert found == [("height_source", severity) for severity in findings]


def test_one_height_in_both_fields_of_a_site_without_its_sea_level(tmp_path):
    path = sample.campaign(tmp_path, **sample.ulog(tmp_path, amsl_m=0)) / "campaign.toml"
    path.write_text(re.sub("amsl_m.*", "", path.read_text()))
    with pytest.warns(uavlab.UavlabWarning, match=r"same heights.*give \[site\] amsl_m"):
        assert_on_track(uavlab.read_samples(path))


def test_heights_above_sea_level_in_a_column_for_the_ellipsoid(tmp_path):
    latitude, longitude, _ = sample.geodetic(LOG_S).T
    columns = {"time_s": START_S + LOG_S, "latitude_deg": latitude, "longitude_deg": longitude}
    pose = table(tmp_path, columns | {"height_m": sample.SITE[2] - GEOID_M + 2 * np.clip(LOG_S - 1, 0, 9)})
    with pytest.warns(uavlab.UavlabWarning, match=r"z = 31\.0 and 49\.0 m\. Above sea level it would be -?0\.0 and 18"):
        read(tmp_path, pose=pose)


# Recordings.


def write_partitions(folder, numbers, *, is_shifted=True, lost=()):
    """Integrated powers, four rows to a file. The writer adds the end of the file before, as stored, less the start."""
    pad_s, true_s = 0.0, START_S + 1.25 * np.arange(20)
    for number, rows in enumerate(np.split(np.arange(20), 5)):
        stored_s = true_s[np.setdiff1d(rows, lost)] + pad_s * is_shifted
        pad_s = stored_s[-1] + 1.1325 - START_S
        if number in numbers:
            with h5py.File(path := folder / f"channel_integ_0_20230930_86392_{number}.hdf5", "w") as file:
                sizes = {"n_chans": 1, "n_antennas": 1, "n_pols": 1, "n_samples": 1, "n_blocks": len(stored_s)}
                about = {"tile_id": 0, "channel_id": 554, "type": 2, "timestamp": START_S, "tsamp": 1.1325}
                file.create_dataset("root", (1,), "f2").attrs.update(sizes | about)
                file["chan_/data"] = np.setdiff1d(rows, lost)[:, None].astype("u4") ** 2
                file["sample_timestamps/data"] = stored_s[:, None]
    return path


@pytest.fixture
def _outlined_here(monkeypatch):
    """These files are sound, so they need no process each."""
    from uavlab.formats import foreign, hdf5

    monkeypatch.setattr(hdf5, "outline", lambda path: json.loads(foreign.hdf5_outline(str(path))["json"]))


@pytest.mark.usefixtures("_outlined_here")
@pytest.mark.parametrize(
    ("numbers", "options", "severities"),
    [
        (range(5), {}, ["note"]),
        (range(5), {"is_shifted": False}, []),
        (range(5), {"lost": [8]}, ["caution", "note"]),
        ([2, 3, 4], {}, ["caution", "note"]),
        ([0, 1, 3, 4], {}, ["caution", "note"]),
    ],
)
def test_every_partition_of_a_tpm_recording_is_on_time(tmp_path, numbers, options, severities):
    with collect_findings() as findings:
        recording = tpm.read_tpm(write_partitions(tmp_path, numbers, **options), Request(["a"], 554 * tpm.CHANNEL_HZ))
    assert recording.times_s - START_S == pytest.approx(1.25 * recording.values[:, 0].real, abs=1e-5)
    assert len(recording.values) == 4 * len(numbers) - len(options.get("lost", ()))
    assert [each.severity for each in findings] == severities


@pytest.mark.usefixtures("_outlined_here")
def test_a_lone_later_partition_cannot_be_placed(tmp_path):
    with pytest.warns(uavlab.UavlabWarning, match="partition before it is missing.*may be minutes late"):
        tpm.describe_files(write_partitions(tmp_path, [3]))


def sweeps(folder, stamps_s, middles_s, form="%H:%M:%S", lowest_hz=BINS_HZ[0] - 120e3):
    """(sweep, hop): each line's stamp, and when it was measured. The tone is in the fourth hop of 40 kHz."""
    lines = []
    for (_, hop), stamp_s, middle_s in zip(np.ndindex(stamps_s.shape), stamps_s.flat, middles_s.flat, strict=True):
        bins = (BINS_HZ[0] - 120e3 + 40e3 * hop if hop else lowest_hz) + 5e3 * np.arange(8)
        levels = np.where(bins == TONE_HZ, sample.level_db(middle_s), -120 + 0.1 * np.sin(bins))
        cells = [sample.clock(stamp_s, f"%Y-%m-%d, {form}"), f"{bins[0]:.0f}", f"{bins[0] + 40e3:.0f}", "5000.00", "20"]
        lines.append(", ".join([*cells, *(f"{each:.2f}" for each in levels)]) + "\n")
    (folder / "sweeps.csv").write_text("".join(lines))
    return "sweeps.csv"


def assert_heard_at(samples, times_s, within_s=1e-3):
    assert samples["time_s"].values - START_S == pytest.approx(times_s, abs=within_s)
    assert levels_db(samples) == pytest.approx(sample.level_db(times_s), abs=0.02)


@pytest.mark.parametrize(("interval_s", "findings"), [(1, []), (3, [("long_average", "caution")])])
def test_rtl_power_stamps_the_end_of_its_average(tmp_path, interval_s, findings):
    ends_s = np.arange(3.0, 16, interval_s)[:, None] + np.zeros(5)
    samples, found = read_with_findings(tmp_path, rf=sweeps(tmp_path, ends_s, ends_s - interval_s / 2))
    assert_heard_at(samples, ends_s[:, 3] - interval_s / 2)
    assert found == findings


def test_hackrf_sweep_stamps_each_hop_and_starts_at_zero_hertz(tmp_path):
    stamps_s = 1 + 0.17 * np.arange(75).reshape(15, 5)
    assert_heard_at(read(tmp_path, rf=sweeps(tmp_path, stamps_s, stamps_s, "%H:%M:%S.%f", 0)), stamps_s[:, 3])


@pytest.mark.parametrize("hop_s", [0.013, 0.07, 0.31])
def test_soapy_power_cuts_its_stamps_to_whole_seconds(tmp_path, hop_s):
    ends_s = 1.4 + hop_s * np.arange(5 * int(2.6 / hop_s)).reshape(-1, 5)
    samples = read(tmp_path, rf=sweeps(tmp_path, ends_s, ends_s - hop_s / 2))
    assert_heard_at(samples, ends_s[:, 3] - hop_s / 2, within_s=0.03)


@given(st.floats(0.01, 0.9), st.floats(0, 1), st.sampled_from([0, 7.3]))
def test_coarse_stamps_give_times_to_within_a_row(pace_s, phase_s, pause_s):
    rows = np.arange(int(40 / pace_s))
    true_s = phase_s + pace_s * rows + pause_s * (rows > len(rows) / 3)
    assert np.abs(finer_times(np.floor(true_s), 1.0) - true_s).max() < pace_s


def test_a_table_whose_rows_share_their_stamps(tmp_path):
    true_s = 1.37 + 0.083 * np.arange(150)
    rf = table(tmp_path, {"time_s": START_S + np.floor(true_s), "a_dbm": sample.level_db(true_s)})
    samples, findings = read_with_findings(tmp_path, rf=rf)
    assert_heard_at(samples, true_s, within_s=0.083 / 2)
    assert findings == [DOUBTFUL]


def test_a_recording_whose_clock_steps_back_is_named(tmp_path):
    rf = table(tmp_path, {"time_s": START_S + LOG_S - 2 * (LOG_S > 6), "a_dbm": sample.level_db(LOG_S)})
    assert read_with_findings(tmp_path, rf=rf)[1] == [("times_doubtful", "poor")]


def test_a_table_that_was_retuned_keeps_the_rows_at_the_flights_frequency(tmp_path):
    tuned_hz = np.where(LOG_S % 1 == 0, TONE_HZ + 40 * LOG_S, TONE_HZ + 1e6)
    rf = table(tmp_path, {"time_s": START_S + LOG_S, "frequency_hz": tuned_hz, "a_dbm": sample.level_db(LOG_S)})
    assert_heard_at(read(tmp_path, rf=rf), np.arange(17.0))


def test_through_readings_at_another_frequency_are_not_used(tmp_path):
    columns = {"time_s": START_S + np.array([0, 0, 16, 16]), "frequency_hz": [1e8, TONE_HZ] * 2, "a_db": [9, 0] * 2}
    assert_heard_at(read(tmp_path, through=table(tmp_path, columns)), HEARD_S)


def captures(folder, starts_s, stated, **header):
    """Three samples a second apart from each of `starts_s`. `stated` adds to each capture's keys, or removes them."""
    listed = []
    for index, (start_s, own) in enumerate(zip(starts_s, stated, strict=True)):
        keys = {"sample_start": 3 * index, "frequency": TONE_HZ, "datetime": sample.clock(start_s, "%FT%T.%fZ")} | own
        listed.append({f"core:{key}": value for key, value in keys.items() if value is not None})
    files = sample.sigmf_files("r", **header)
    files["r.sigmf-meta"] = json.dumps(json.loads(files["r.sigmf-meta"]) | {"captures": listed}).encode()
    files["r.sigmf-data"] = (10 ** (sample.level_db(np.add.outer(starts_s, [0, 1, 2])) / 20)).astype("<c8").tobytes()
    sample.write_files(folder, files)
    return "r.sigmf-meta"


UNDATED, RETUNED = {"datetime": None}, {"frequency": TONE_HZ + 2e5}


@pytest.mark.parametrize(
    ("starts_s", "stated", "header", "kept", "findings"),
    [
        ([1, 5, 9], [{}, {}, {}], {"offset": 700}, [0, 1, 2], []),
        ([1, 4, 7, 10], [RETUNED, {}, RETUNED, {"frequency": None}], {}, [1], [("other_frequency", "note")]),
        ([1, 4, 7], [UNDATED, {}, {}], {}, [0, 1, 2], []),
        ([1, 4, 7], [{}, UNDATED, {}], {}, [0, 1, 2], []),
        ([1, 6, 12], [{}, UNDATED, {}], {}, [0, 2], [DOUBTFUL]),
        ([1, 6, 9], [{}, UNDATED | {"global_index": 5}, UNDATED], {}, [0, 1, 2], [DOUBTFUL]),
    ],
)
def test_sigmf_captures_at_another_frequency_or_without_a_time(tmp_path, starts_s, stated, header, kept, findings):
    samples, found = read_with_findings(tmp_path, rf=captures(tmp_path, starts_s, stated, **header))
    assert_heard_at(samples, np.add.outer(np.array(starts_s)[kept], [0, 1, 2]).ravel())
    assert found == findings


# What is in another unit, empty, or not needed.


def attitudes(yaw_deg, scale=1.0, unit="deg"):
    angles = {"roll": 3 * np.sin(LOG_S), "pitch": -4 + np.cos(LOG_S), "yaw": yaw_deg + 0 * LOG_S}
    return {f"{name}_{unit}": scale * each for name, each in angles.items()}


@pytest.mark.parametrize("yaw_deg", [lambda t: 92 + np.sin(t), lambda t: (300 + 9 * t) % 360])
def test_radians_under_headings_of_degrees_are_converted(tmp_path, yaw_deg):
    pose = table(tmp_path, track(**attitudes(yaw_deg(LOG_S), np.pi / 180)))
    with pytest.warns(uavlab.UavlabWarning, match="They are read as radians"):
        log = read_log(tmp_path / pose, LogOptions())
    assert euler_from_attitude(log.attitudes.rotations)[:, 2] % 360 == pytest.approx(yaw_deg(LOG_S))


@pytest.mark.parametrize("heading_deg", [0, 33])
def test_a_drones_lean_shows_radians_at_any_heading(tmp_path, heading_deg):
    east = -9 * 0.6**2 * np.sin(0.6 * LOG_S) / 9.81  # the acceleration along `place`, as a lean
    heading = np.radians(heading_deg)
    angles = {"roll_deg": east * np.cos(heading), "pitch_deg": 0.05 - east * np.sin(heading), "yaw_deg": heading}
    samples, findings = read_with_findings(tmp_path, pose=table(tmp_path, track(**angles)), heading_deg=None)
    yaws = euler_from_attitude(attitude_from_quaternion(samples["attitude"].values))[:, 2]
    assert (yaws, findings) == (pytest.approx(heading_deg, abs=1e-3), [("unit_assumed", "note")])


def test_what_may_be_radians_is_named_and_true_degrees_are_not(tmp_path):
    with pytest.warns(uavlab.UavlabWarning, match="If they are radians"):
        read(tmp_path, pose=table(tmp_path, track(**attitudes(33, np.pi / 180))), heading_deg=None)
    assert read_with_findings(tmp_path, pose=table(tmp_path, track(**attitudes(1.57))), heading_deg=None)[1] == []


def geodetic_columns(change):
    columns = zip(("latitude_deg", "longitude_deg"), change(sample.geodetic(LOG_S).T[:2]), strict=True)
    return {"time_s": START_S + LOG_S, "height_m": 632.0} | dict(columns) | attitudes(5)


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        (track(**attitudes(np.nan)), "column yaw_deg is empty in every row.*heading_deg"),
        (track(qw=1, qx=0, qy=np.nan, qz=0), "column qy is empty"),
        (track(z_m=np.nan, **attitudes(5)), "column z_m is empty"),
        (track(**attitudes(90, unit="rad")), "headed as radians, but look like degrees"),
        (geodetic_columns(np.radians), "latitude and longitude are in radians"),
        (geodetic_columns(np.flipud), "latitude and longitude are swapped"),
        (geodetic_columns(np.abs), "latitude and longitude lack a sign"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_slip_in_a_table_of_poses_is_refused_by_its_name(tmp_path, columns, cause):
    with pytest.raises(uavlab.UavlabError, match=rf"t\.csv: .*{cause}"):
        read(tmp_path, pose=table(tmp_path, columns), heading_deg=None)


@pytest.mark.parametrize(
    "unusable", [attitudes(np.nan), {"roll": 0, "pitch": 0, "yaw": 1}, dict.fromkeys(["qw", "qx", "qy", "qz"], 0)]
)
def test_an_attitude_that_the_flight_gives_is_not_demanded(tmp_path, unusable):
    assert_on_track(read(tmp_path, pose=table(tmp_path, track(**unusable))), turning=False)


def test_a_litchi_log_without_attitudes_and_a_table_with_a_logs_ending(tmp_path):
    keys = sample.litchi(tmp_path) | {"heading_deg": 0}
    pd.read_csv(tmp_path / "a.csv").iloc[:, :5].to_csv(tmp_path / "a.csv", index=False)
    assert_on_track(read(tmp_path, **keys), turning=False)
    (tmp_path / table(tmp_path, track())).rename(tmp_path / "t.pos")
    assert_on_track(read(tmp_path, pose="t.pos"), turning=False)


def test_echos_accumulated_file(tmp_path):
    keys = sample.echo(tmp_path)
    _, _, megahertz, *rows = (tmp_path / "beam.txt").read_text().splitlines()
    header = "# Column Format: 1 Time [GPS s], 2 Lat [deg], 3 Lon [deg], 4 Rel Alt [m], 5: Radio Spectrum"
    lines = ["# simulated", header, f"# Freqs: {megahertz}", *(row.partition(",")[2] for row in rows)]
    (tmp_path / "beam.txt").write_text("\n".join([*lines, ""]))
    samples = read(tmp_path, **keys)
    assert_heard_at(samples, HEARD_S)
    assert_on_track(samples, turning=False)
