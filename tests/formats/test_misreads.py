"""Simulated files that could be misread in silence, or refused for the wrong reason."""

import re
import tomllib

import format_samples as sample
import h5py
import numpy as np
import pandas as pd
import pymap3d
import pytest
import scipy.io
from conftest import assert_survives_damage
from format_samples import HEARD_S, LOG_S, START_S
from test_formats import assert_on_track
from test_logs import read_native_log

import uavlab
from uavlab.formats.limits import LIMITS
from uavlab.samples.flags import Flag


def read(folder, **keys):
    return uavlab.read_samples(sample.campaign(folder, **keys))


def table(folder, columns, **options):
    pd.DataFrame(columns).to_csv(folder / "t.csv", index=False, **options)
    return "t.csv"


def levels_db(samples):
    return 20 * np.log10(np.abs(samples["value"].values[:, 0]))


# Logs.


@pytest.mark.parametrize(
    ("write", "options", "keys"),
    [
        (sample.dataflash, {"parameters": {"GPS1_DELAY_MS": 180}}, {"position": "fused"}),
        (sample.dataflash, {"parameters": {"GPS_TYPE": 2, "GPS_DELAY_MS": 0}}, {}),  # the fused track shows it
        (sample.ulog, {"parameters": {"EKF2_GPS_DELAY": 180}, "topic": "sensor_gnss"}, {}),
        (sample.ulog, {"has_sample_time": True}, {}),
        (sample.ulog, {}, {"gnss_delay_s": 0.18}),
        (sample.tlog, {}, {}),
    ],
)
def test_a_fix_that_is_logged_late_does_not_move_the_attitude(tmp_path, write, options, keys):
    assert_on_track(read(tmp_path, **write(tmp_path, late_s=0.18, **options) | keys))


@pytest.mark.parametrize(
    ("parameters", "receivers"),
    [
        ({"GPS1_TYPE": 23, "GPS2_TYPE": 22}, [(0, 6, 1, 0.6), (1, 4, 0, 0.0)]),
        ({}, [(0, 3, 1, 0.0), (1, 6, 0, 0.6)]),
    ],
)
def test_a_moving_baselines_rover_is_not_the_position(tmp_path, parameters, receivers):
    with pytest.warns(uavlab.UavlabWarning, match="100% of the positions are not RTK fixed"):
        assert_on_track(read(tmp_path, **sample.dataflash(tmp_path, parameters=parameters, receivers=receivers)))


def test_a_rover_alone_does_not_count_as_fixed(tmp_path):
    sample.ulog(tmp_path, parameters={"GPS_UBX_MODE": 1})
    with pytest.warns(uavlab.UavlabWarning, match="rover of a moving baseline"):
        assert uavlab.inspect(tmp_path / "a.ulg")["fixes"] == "65 3d"


@pytest.mark.filterwarnings("ignore:.*have no pose")
@pytest.mark.parametrize(
    "write",
    [
        lambda folder, lost: sample.ulog(folder, fix_type=lambda t: 8 if lost(t) else 6),
        lambda folder, lost: sample.tlog(folder, autopilot=12, fix_type=lambda t: 8 if lost(t) else 6),
        lambda folder, lost: sample.nmea(folder, quality=lambda t: 6 if lost(t) else 4),
    ],
)
def test_dead_reckoning_is_no_fix(tmp_path, write):
    samples = read(tmp_path, **write(tmp_path, lambda t: 4.5 < t < 7.5), min_fix="dgps")
    assert HEARD_S[samples["flags"].values[:, 0] & Flag.NO_POSE > 0].tolist() == [5, 6, 7]


@pytest.mark.parametrize("kinds", [("ZDA", "GGA"), ("GGA",)])
def test_nmea_takes_its_date_from_elsewhere(tmp_path, kinds):
    assert_on_track(read(tmp_path, **sample.nmea(tmp_path, kinds=kinds)), turning=False)


def test_nmea_among_binary_messages_and_with_a_wrong_checksum(tmp_path):
    path = tmp_path / sample.nmea(tmp_path)["pose"]
    path.write_bytes(path.read_bytes().replace(b"\r\n", b"\r\n\xb5b\x01\x00").replace(b",4,15,", b",5,15,", 1))
    with pytest.warns(uavlab.UavlabWarning, match="1 sentence"):
        track = read_native_log(path).positions["gnss"]
    assert track.times_s == pytest.approx(START_S + LOG_S[1:], abs=1e-3)
    assert track.accuracy_m == pytest.approx(np.tile([0.04, 0.09], (64, 1)))


@pytest.mark.parametrize(
    ("base", "keys"),
    [
        ("-33 15 00.00000  -70 30 00.00000  610.0000", {}),
        (",".join(f"{each:.4f}" for each in pymap3d.geodetic2ecef(*sample.SITE)), {}),
        (None, {"base_m": [1, -2, 3]}),
    ],
)
def test_baselines_from_any_base(tmp_path, base, keys):
    header = f"% ref pos   : {base}\n" * bool(base) + "%  GPST   e-baseline(m)  n-baseline(m)  u-baseline(m)  Q\n"
    rows = sample.rtklib_rows(sample.place(LOG_S) - keys.get("base_m", 0), (4, 4, 4))
    (tmp_path / "a.pos").write_text(header + rows)
    assert_on_track(read(tmp_path, pose="a.pos", **keys), turning=False)
    if keys:
        with pytest.raises(uavlab.UavlabError, match="base_m"):
            read(tmp_path, pose="a.pos")


def test_a_solution_without_a_header_needs_its_time_system(tmp_path):
    with pytest.raises(uavlab.UavlabError, match=r"a\.LLH: .*time_system"):
        read(tmp_path, **sample.emlid(tmp_path) | {"time_system": None})


def test_ulog2csv_files_under_other_names_share_their_clock(tmp_path):
    (tmp_path / sample.ulog2csv(tmp_path)["pose"]).rename(tmp_path / "gps.csv")
    (tmp_path / "a_vehicle_attitude_0.csv").rename(tmp_path / "turns.csv")
    assert_on_track(read(tmp_path, pose="gps.csv", attitude="turns.csv", heading_deg=None))


def test_px4s_local_position_is_north_east_down(tmp_path):
    sample.ulog2csv(tmp_path)
    latitude, longitude, height = sample.geodetic(LOG_S).T
    origin = {"ref_lat": sample.SITE[0], "ref_lon": sample.SITE[1], "ref_alt": sample.SITE[2] - sample.GEOID_M}
    north, east = 6_371_000 * np.radians([latitude - origin["ref_lat"], longitude - origin["ref_lon"]])
    local = {"x": north, "y": east * np.cos(np.radians(latitude)), "z": sample.SITE[2] - height, "xy_valid": 1}
    name = "a_vehicle_local_position_0.csv"
    pd.DataFrame({"timestamp": (sample.BOOT_S + LOG_S) * 1e6} | origin | local).to_csv(tmp_path / name, index=False)
    with pytest.warns(uavlab.UavlabWarning, match="north-east-down"):
        assert_on_track(read(tmp_path, pose=name, heading_deg=None))
    with pytest.raises(uavlab.UavlabError, match="north-east-down"):
        read(tmp_path, pose=name, pose_columns={"time_us": "timestamp", "x_m": "x", "y_m": "y", "z_m": "z"})


def test_columns_north_east_and_down(tmp_path):
    east, north, up = sample.place(LOG_S).T
    pose = table(tmp_path, {"time_s": START_S + LOG_S, "North (m)": north, "East (m)": east, "Down (m)": -up})
    assert_on_track(read(tmp_path, pose=pose), turning=False)
    with pytest.raises(uavlab.UavlabError, match="north-east-down"):
        read(tmp_path, pose=pose, pose_columns={"x_m": "North (m)", "y_m": "East (m)", "z_m": "Down (m)"})


def test_a_mapped_column_keeps_the_unit_of_its_heading(tmp_path):
    east, north, up = sample.place(LOG_S).T
    columns = {"Clock [ms]": (START_S + LOG_S) * 1e3, "x_m": east, "Y (km)": north / 1e3, "Laser (feet)": up / 0.3048}
    columns |= {"roll_deg": 0, "pitch_deg": 0, "compass_rad": np.radians(sample.yaw(LOG_S))}
    mapped = {"time_s": "Clock [ms]", "y_m": "Y (km)", "z_m": "Laser (feet)", "yaw_deg": "compass_rad"}
    keys = {"pose": table(tmp_path, columns), "pose_columns": mapped, "heading_deg": None}
    assert_on_track(read(tmp_path, **keys))
    with pytest.warns(uavlab.UavlabWarning, match="lacks about"):  # the recording covers only a part of the log
        assert "t.csv, units: 'Clock [ms]' is converted to s" in uavlab.check(tmp_path)["assumed"].item()


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("samples.bin", np.random.default_rng(0).bytes(4000), "is no ArduPilot log"),
        ("a.ulg", b"a note of 3 lines\n" * 3, "is no PX4 log"),
        ("a.tlog", b"a note of 30 lines\n" * 30, "is no MAVLink log"),
        ("a.log", b"ATT, 100, 0.1, 0.2, 0.3\nGPS, 101, 0, 6, 5, 2280, 9, 1, -33.2, -70.5, 9\n" * 9, "lacks the FMT"),
        ("a.txt", b"Wind from the east, later calm.\n", "none of the formats"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_the_true_cause(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(uavlab.UavlabError, match=f"{name}: .*{cause}"):
        uavlab.inspect(tmp_path / name)


@pytest.mark.parametrize(("sep", "decimal"), [(";", ","), ("\t", ","), (" ", ","), (",", ".")])
def test_a_table_without_a_header(tmp_path, sep, decimal):
    pose = table(
        tmp_path, np.column_stack([START_S + LOG_S, sample.place(LOG_S)]), header=False, sep=sep, decimal=decimal
    )
    facts = uavlab.inspect(tmp_path / pose)
    assert (facts["rows"], facts["columns"][:2]) == ("65", "4,")
    with pytest.raises(uavlab.UavlabError, match="the table has no header"):
        read(tmp_path, pose=pose)
    mapped = {name: f"column {index}" for index, name in enumerate(("time_s", "x_m", "y_m", "z_m"), 1)}
    assert_on_track(read(tmp_path, pose=pose, pose_columns=mapped), turning=False)


def test_a_campaign_files_words_in_any_case(tmp_path):
    path = sample.campaign(tmp_path, min_fix="3d", time_system="utc") / "campaign.toml"
    path.write_text(
        path.read_text() + '[[airspace.keep_out]]\nshape = "box"\ncentre_m = [9, 9, 9]\nsize_m = [1, 1, 1]\n'
    )
    want = uavlab.load_campaign(path)
    text = re.sub('"(none|box|hertzian|3d|utc|simulated)"|kind|antenna', lambda word: word[0].upper(), path.read_text())
    path.write_text(text.replace("format = 1", 'format = "1"'))
    assert uavlab.load_campaign(path) == want


# Recordings and scans.


def spectra_table(folder, levels, **others):
    bins = {f"{hertz / 1e6} MHz": column for hertz, column in zip(sample.BINS_HZ, levels.T, strict=True)}
    return table(folder, {"time_s": START_S + HEARD_S} | others | bins)


@pytest.mark.parametrize(("scale", "per_decade", "factor"), [("power", 10, 1), ("amplitude", 20, 1e9)])
def test_linear_spectra_are_not_taken_for_decibels(tmp_path, scale, per_decade, factor):
    rf = spectra_table(tmp_path, factor * 10 ** (sample.spectra_db() / per_decade))
    with pytest.raises(uavlab.UavlabError, match=r"look linear.*spectrum_scale"):
        read(tmp_path, rf=rf)
    got = levels_db(read(tmp_path, rf=rf, spectrum_scale=scale)) - 20 * np.log10(factor)
    assert got == pytest.approx(sample.level_db(HEARD_S), abs=0.01)


def test_spectra_in_positive_decibels_as_samples(tmp_path):
    places = dict(zip(("x_m", "y_m", "z_m"), sample.place(HEARD_S).T, strict=True))
    samples = read(tmp_path, samples=spectra_table(tmp_path, sample.spectra_db() + 140, **places), pose=None, rf=None)
    assert levels_db(samples) == pytest.approx(sample.level_db(HEARD_S) + 140, abs=0.01)
    assert_on_track(samples, turning=False)


def test_samples_with_a_row_for_each_time_and_frequency(tmp_path):
    times, bins = (each.ravel() for each in np.meshgrid(HEARD_S, sample.BINS_HZ, indexing="ij"))
    columns = {"time_s": START_S + times, "frequency_hz": bins, "a_dbm": sample.spectra_db().ravel()}
    columns |= dict(zip(("x_m", "y_m", "z_m"), sample.place(times).T, strict=True))
    samples = read(tmp_path, samples=table(tmp_path, columns), pose=None, rf=None)
    assert levels_db(samples) == pytest.approx(sample.level_db(HEARD_S), abs=0.01)
    assert_on_track(samples, turning=False)


def test_a_network_analysers_sweep_is_no_spectrum(tmp_path):
    times, hertz = (each.ravel() for each in np.meshgrid(HEARD_S, sample.BINS_HZ, indexing="ij"))
    columns = {
        "time_s": START_S + times,
        "frequency_hz": hertz,
        "a_re": times,
        "a_im": 1 + (hertz - sample.TONE_HZ) / 5e3,
    }
    columns |= dict(zip(("x_m", "y_m", "z_m"), sample.place(times).T, strict=True))
    samples = read(tmp_path, samples=table(tmp_path, columns), pose=None, rf=None)
    assert samples["value"].values[:, 0] == pytest.approx(HEARD_S + 1j)


def test_linear_powers_in_a_column(tmp_path):
    powers = 10 ** (sample.level_db(HEARD_S) / 10)
    rf = table(tmp_path, {"time_s": START_S + HEARD_S, "a_dbm": powers, "P (W)": powers / 1e3, "U (V)": powers})
    with pytest.warns(uavlab.UavlabWarning, match="a_dbm is read as decibels, but its values look linear"):
        read(tmp_path, rf=rf)
    assert levels_db(read(tmp_path, rf=rf, columns={"a_dbm": "P (W)"})) == pytest.approx(sample.level_db(HEARD_S))
    with pytest.raises(uavlab.UavlabError, match=r"a_dbm is mapped to 'U \(V\)', which is another kind of level"):
        read(tmp_path, rf=rf, columns={"a_dbm": "U (V)"})


def test_milliseconds_are_not_taken_for_seconds(tmp_path):
    with pytest.raises(uavlab.UavlabError, match="time_s lie thousands of years ahead"):
        read(tmp_path, rf=table(tmp_path, {"time_s": (START_S + HEARD_S) * 1e3, "a_dbm": -50}))


@pytest.mark.parametrize("brackets", [(" (", ")"), ("[", "]"), ("\uff08", "\uff09")])
def test_a_litchi_log_with_a_retyped_header_keeps_its_heights(tmp_path, brackets):
    keys = sample.litchi(tmp_path)
    path = tmp_path / keys["pose"]
    path.write_text(path.read_text().replace("(", brackets[0]).replace(")", brackets[1]), encoding="utf-8")
    assert_on_track(read(tmp_path, **keys))


def test_sweeps_that_a_spreadsheet_has_saved(tmp_path):
    path = tmp_path / sample.rtl_power(tmp_path)["rf"]
    path.write_text(path.read_text().replace(", ", ";").replace(".", ",") + ";;;\n")
    assert levels_db(read(tmp_path, rf=path.name)) == pytest.approx(sample.level_db(HEARD_S), abs=0.01)


def test_sigmf_recordings_side_by_side(tmp_path):
    files = (
        sample.sigmf_files("r/b", 2j)
        | sample.sigmf_files("r/z")
        | {"r.sigmf-collection": sample.collection_file("z", "b")}
    )
    values = read(tmp_path, **sample.sigmf_archive(tmp_path, files), channels=["a", "b"])["value"].values
    assert values[:, 1] == pytest.approx(2j * values[:, 0])
    with pytest.raises(uavlab.UavlabError, match="z and b differ in rate"):
        read(tmp_path, **sample.sigmf_collection(tmp_path, sample_rate=2.0))


def test_single_bytes_have_no_order(tmp_path):
    sample.write_files(tmp_path, sample.sigmf_files("r", datatype="ci8_be") | {"r.sigmf-data": bytes([64, 224] * 4)})
    assert read(tmp_path, rf="r.sigmf-meta")["value"].values[:, 0].tolist() == [0.5 - 0.25j] * 4


def as_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def scan_keys(name, **columns):
    mapped = {"x_m": "x_mm", "y_m": "y", "z_m": "z", "a": "field"} | columns
    return {"samples": name, "pose": None, "rf": None, "columns": mapped}


def assert_is_the_scan(samples, count):
    x, y, z = samples["position_m"].values.T
    assert samples["value"].values[:, 0] == pytest.approx(x + 1j * y, abs=1e-6)
    assert z.tolist() == [0.4] * count


@pytest.mark.parametrize(
    ("name", "write", "transposed"),
    [
        ("a.mat", scipy.io.savemat, False),
        ("a.npz", lambda path, arrays: np.savez(path, **arrays), True),
        ("a.h5", as_hdf5, False),
    ],
)
def test_a_scan_as_axis_vectors_and_a_matrix(tmp_path, name, write, transposed):
    x, y = np.linspace(1, 2, 5), np.linspace(-3, -1, 7)
    field = x + 1j * y[:, None]
    write(tmp_path / name, {"x_mm": 1e3 * x, "y": y, "z": 0.4, "field": field.T if transposed else field})
    uavlab.draft_campaign(tmp_path)
    (flight,) = tomllib.loads((tmp_path / "campaign.toml").read_text())["flight"]
    assert (flight["samples"], flight["columns"]) == (name, {"x_m": "x_mm", "y_m": "y", "z_m": "z", "aut": "field"})
    assert_is_the_scan(read(tmp_path, **scan_keys(name)), 35)


def test_a_square_scan_at_several_frequencies(tmp_path, monkeypatch):
    x, y, hertz = np.linspace(1, 2, 4), np.linspace(-3, -1, 4), sample.TONE_HZ * np.array([0.995, 1, 1.005])
    field = (x + 1j * y[:, None])[..., None] * [5, 1, 7]
    np.savez(path := tmp_path / "a.npz", x_mm=1e3 * x, y=y, f=hertz, field=field, swapped=field.swapaxes(0, 1))
    keys = scan_keys("a.npz", frequency_hz="f", z_m="0.4")
    with pytest.warns(uavlab.UavlabWarning, match="the grid is square.*a row for each y_m"):
        assert_is_the_scan(read(tmp_path, **keys), 16)
    keys["columns"]["a"] = "swapped"
    assert_is_the_scan(read(tmp_path, **keys, grid_axes=["x_m", "y_m", "frequency_hz"]), 16)
    campaign = uavlab.load_campaign(tmp_path)
    with monkeypatch.context() as patch:
        patch.setitem(LIMITS, "rows", field.size - 1)
        with pytest.raises(uavlab.UavlabError, match=r"a\.npz.*more than the limit"):
            uavlab.read_samples(campaign)
    assert_survives_damage(path, path.read_bytes(), lambda _: uavlab.read_samples(campaign), 12)


@pytest.mark.parametrize(
    ("heading", "metres"),
    [("Height (ft MSL)", 0.3048), ("altFeet", 0.3048), ("ft_alt", 0.3048), ("Alt (')", 0.3048), ("h (yd)", 0.9144)],
)
def test_a_unit_counts_wherever_it_stands_in_a_mapped_heading(tmp_path, heading, metres):
    x, y, z = sample.place(LOG_S).T
    name = table(tmp_path, {"timeMs": 1e3 * (START_S + LOG_S), "x_m": x, "y_m": y, heading: z / metres})
    assert_on_track(read(tmp_path, pose=name, pose_columns={"time_s": "timeMs", "z_m": heading}), turning=False)


@pytest.mark.parametrize("headings", ["x_ned y_ned z_ned", "posN posE posD", "N E D", "px py pz"])
def test_north_east_down_is_not_mapped_in_silence(tmp_path, headings):
    x, y, z = sample.place(LOG_S).T
    name = table(tmp_path, {"time_s": START_S + LOG_S} | dict(zip(headings.split(), (y, x, -z), strict=True)))
    with pytest.raises(uavlab.UavlabWarning if "px" in headings else uavlab.UavlabError, match="north-east-down"):
        read(tmp_path, pose=name, pose_columns=dict(zip(("x_m", "y_m", "z_m"), headings.split(), strict=True)))


@pytest.mark.parametrize("line", ["# rtl_power -f 432M:434M:100k", "date, time, Hz low, Hz high, Hz step, samples, dB"])
def test_rtl_powers_sweeps_below_a_remark(tmp_path, line):
    path = tmp_path / sample.rtl_power(tmp_path)["rf"]
    path.write_text(f"{line}\n{path.read_text()}")
    assert levels_db(read(tmp_path, rf=path.name)) == pytest.approx(sample.level_db(HEARD_S), abs=0.01)


@pytest.mark.parametrize(
    "parts",
    [
        {"Ex_re": np.real, "Ex_im": np.imag},
        {"amp_dB": lambda field: 20 * np.log10(np.abs(field)), "phase": lambda field: np.angle(field, deg=True)},
        {"mag": np.abs, "phase_rad": np.angle},
    ],
    ids=" ".join,
)
def test_a_scan_in_two_real_matrices_is_drafted(tmp_path, parts):
    def field(x, y):
        return (2 + y) * np.exp(1j * x)

    xs, ys = np.linspace(-2, 2, 9), np.linspace(-1, 1, 7)
    matrices = {name: part(field(*np.meshgrid(xs, ys))) for name, part in parts.items()}
    np.savez(tmp_path / "scan.npz", xs=xs, y_axis=ys, z0=1.0, **matrices)
    uavlab.draft_campaign(tmp_path)
    path = tmp_path / "campaign.toml"
    path.write_text(re.sub(r"^# (?=\w+ = )", "", path.read_text(), flags=re.M))  # take every example as it stands
    samples = uavlab.read_samples(path)
    assert samples["value"].values[:, 0] == pytest.approx(field(*samples["position_m"].values[:, :2].T), rel=1e-6)


def test_a_linear_magnitude_cannot_be_negative(tmp_path):
    name = table(tmp_path, {"time_s": START_S + HEARD_S, "a_mag": sample.level_db(HEARD_S), "a_deg": 10 * HEARD_S})
    with pytest.raises(uavlab.UavlabError, match=r"a_mag has negative values.*_db"):
        read(tmp_path, rf=name)


@pytest.mark.parametrize(
    ("heading", "metres"), [("ALTFT", 0.3048), ("h (ftUS)", 0.3048), ("z (dm)", 0.1), ("z/µm", 1e-6)]
)
def test_rarer_units_of_a_mapped_length(tmp_path, heading, metres):
    east, north, up = sample.place(LOG_S).T
    pose = table(tmp_path, {"time_s": START_S + LOG_S, "x_m": east, "y_m": north, heading: up / metres})
    assert_on_track(read(tmp_path, pose=pose, pose_columns={"z_m": heading}), turning=False)


@pytest.mark.parametrize(
    ("heading", "zero_m", "keys"),
    [
        ("altitude_above_seaLevel(m)", sample.GEOID_M, {}),
        ("RelAlt", sample.SITE[2] + 2, {"takeoff_z_m": 2}),
        ("alt_msl", 0, {"height_datum": "ellipsoid"}),  # the flight's word is final
        ("Barrel height", 0, {}),
    ],
)
def test_a_mapped_height_keeps_the_datum_of_its_heading(tmp_path, heading, zero_m, keys):
    latitude, longitude, height = sample.geodetic(LOG_S).T
    pose = table(tmp_path, {"time_s": START_S + LOG_S, "lat": latitude, "lon": longitude, heading: height - zero_m})
    assert_on_track(read(tmp_path, pose=pose, pose_columns={"height_m": heading}, **keys), turning=False)


@pytest.mark.parametrize(("heading", "milliwatts"), [("P (µW)", 1e-3), ("P [nW]", 1e-6), ("P, Watts (W)", 1e3)])
def test_a_mapped_power_in_any_unit(tmp_path, heading, milliwatts):
    want_db = sample.level_db(HEARD_S)
    rf = table(tmp_path, {"time_s": START_S + HEARD_S, heading: 10 ** (want_db / 10) / milliwatts})
    assert levels_db(read(tmp_path, rf=rf, columns={"a_dbm": heading})) == pytest.approx(want_db, abs=0.01)


@pytest.mark.parametrize(("name", "heading"), [("a_dbm", "power_linear"), ("a_db", "U (mV)"), ("a_mag", "S21 (dB)")])
def test_a_level_is_not_mapped_to_another_kind(tmp_path, name, heading):
    rf = table(tmp_path, {"time_s": START_S + HEARD_S, heading: 20 + HEARD_S, "a_deg": 0})
    with pytest.raises(uavlab.UavlabError, match="another kind of level"):
        read(tmp_path, rf=rf, columns={name: heading})


@pytest.mark.parametrize(
    ("key", "name", "content", "cause"),
    [
        ("pose", "a.txt", b"Notes of 3 June.\nWe flew, it rained, we left.\nCharge battery 2\n", "none of the formats"),
        ("pose", "a.json", b'[\n{\n"t": 1,\n"v": 2\n},\n{\n"t": 2,\n"v": 3\n}\n]\n', "none of the formats"),
        ("pose", "a.gpx", b'<gpx>\n<trkpt lat="1" lon="2"/>\n</gpx>\n', "none of the formats"),
        ("pose", "a.txt", b"2024-01-02, 10:00:01, 1000000, 1020000, 10000, 8, -90.1, -80.2\n" * 3, "is a recording"),
        ("rf", "a.txt", b"# logger, version 2, of May\n1 -40.5\n2 -41.5\n", "has no header"),
        ("rf", "a.xlsx", b"PK\3\4\0\0" + bytes(range(1, 250)), "Save the sheet as CSV"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_flight_that_names_the_wrong_file_is_told_what_it_is(tmp_path, key, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(uavlab.UavlabError, match=f"{name}: .*{cause}"):
        read(tmp_path, **{key: name})


def test_a_solution_that_starts_within_a_row(tmp_path):
    keys = sample.emlid(tmp_path)
    path = tmp_path / keys["pose"]
    path.write_text(path.read_text()[31:])
    with pytest.warns(uavlab.UavlabWarning, match="line 1: the first row lacks its start"):
        assert_on_track(read(tmp_path, **keys), turning=False)


def test_sweeps_with_a_title_and_local_dates_that_end_within_a_number(tmp_path):
    keys = sample.rtl_power(tmp_path)
    want_db, path = levels_db(read(tmp_path, **keys)), tmp_path / keys["rf"]
    text = re.sub(r"(\d{4})-(\d\d)-(\d\d)", r"\3/\2/\1", path.read_text())
    path.write_text(f"sep=,\nRoof, run 2\n{text}{text.splitlines()[-1][:-4]}")
    with pytest.warns(uavlab.UavlabWarning, match="the last row is cut short"):
        assert levels_db(read(tmp_path, **keys)) == pytest.approx(want_db)


def test_a_table_of_map_coordinates_is_no_sweep(tmp_path):
    rows = "".join(f"2024-01-02,10:00:0{second},465000.1,5238000.2,480.5,12,0.9\n" for second in range(5))
    (tmp_path / "a.csv").write_text(f"date,time,easting,northing,level,satellites,hdop\n{rows}")
    assert uavlab.inspect(tmp_path / "a.csv")["format"] == "table"


def test_a_draft_names_a_table_whose_columns_it_does_not_know(tmp_path):
    sample.sigmf(tmp_path)
    table(tmp_path, {"time_s": START_S + LOG_S, "lat": -33.2, "lon": -70.5, "Baro (ft)": 90})
    assert "no file was recognised as a log" in " ".join(uavlab.draft_campaign(tmp_path))
    assert re.search(r"Not read: t\.csv: .*Baro \(ft\).*pose_columns", (tmp_path / "campaign.toml").read_text())
