"""Flight logs: public samples against their known values, and logs written here for the forms that have no sample."""

import functools
import re
import struct
import tomllib

import numpy as np
import pandas as pd
import pymap3d
import pytest
import tomli_w
from conftest import assert_survives_damage
from pymavlink.dialects.v20.common import MAVLink
from scipy.spatial.transform import Rotation

import uavlab
from uavlab.formats.isolation import parse_apart
from uavlab.formats.logs.log import LogOptions
from uavlab.formats.logs.reading import log_format
from uavlab.formats.times import utc_from_gps
from uavlab.geometry.frames import euler_from_attitude
from uavlab.samples.flight import read_flight

pytestmark = pytest.mark.filterwarnings("ignore:.*cut short:uavlab.UavlabWarning")


def read_native_log(path):
    """A log as it was stamped, with the receiver's delay left in."""
    return log_format(path).read(path, LogOptions())


sample = functools.cache(read_native_log)


def seconds(text):
    return pd.Timestamp(text, tz="UTC").timestamp()


def first_fix(log, source="gnss"):
    track = log.positions[source]
    row = np.argmax(track.fixes > 0)
    return track.times_s[row], track.coordinates[row]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rows", "fixes", "utc", "place", "datum", "attitudes"),
    [
        (
            "px4_ulog/sample_log_small.ulg",
            32,
            32,
            "2021-04-21T06:30:58.600345",
            (63.4170622, 10.4082151, 106.766),
            "ellipsoid",
            1298,
        ),
        (
            "px4_ulog/sample_px4_events.ulg",
            583,
            423,
            "2024-03-18T14:49:19.526",
            (47.3977418, 8.5455939, 488.005),
            "either",
            622,
        ),
        (
            "px4_ulog/sample_logging_tagged_and_default_params.ulg",
            190,
            30,
            "2022-04-29T08:45:36.482",
            (47.3977419, 8.5455939, 488.010),
            "either",
            1730,
        ),
        (
            "ardupilot_bin/log171.bin",
            1199,
            1038,
            "2015-11-21T23:44:25.400",
            (-35.3623714, 149.1658533, 590.08),
            "amsl",
            2383,
        ),
        ("ardupilot_bin/test.BIN", 5, 5, "2017-10-29T01:47:10", (-35.3626277, 149.1653034, 588.82), "amsl", 24),
        ("mavlink_tlog/flight.tlog", 2858, 2710, None, (-35.3623315, 149.1657479, 600.74), "amsl", 2829),
        ("mavlink_tlog/vtol.tlog", 799, 799, None, (-35.3629847, 149.1649392, 587.85), "amsl", 888),
    ],
)
def test_autopilots_logs(shared, name, rows, fixes, utc, place, datum, attitudes):
    log = sample(shared / "formats" / name)
    track, (time_s, coordinates) = log.positions["gnss"], first_fix(log)
    assert (len(track.fixes), np.count_nonzero(track.fixes), track.datum, len(log.attitudes.known)) == (
        rows,
        fixes,
        datum,
        attitudes,
    )
    assert np.all(np.abs(coordinates - place) < [1e-7, 1e-7, 1e-3])
    assert utc is None or time_s == pytest.approx(seconds(utc), abs=1e-3)
    # The attitudes, which are stamped from boot, come to the same clock.
    assert np.nanmax(log.attitudes.times_s) == pytest.approx(np.nanmax(track.times_s[track.fixes > 0]), abs=1.5)


@pytest.mark.parametrize(
    ("name", "angles", "counts"),
    [
        ("px4_ulog/sample_log_small.ulg", (1.080, -0.110, 13.879), {"vehicle_global_position": None}),
        ("px4_ulog/sample_px4_events.ulg", None, {"vehicle_global_position": 109}),
        ("ardupilot_bin/log171.bin", (-0.38, -0.27, 359.05 - 360), {"AHR2": 2359, "POS": None}),
        ("ardupilot_bin/test.BIN", (-7.18, 2.58, 337.1 - 360), {"POS": 23}),
        ("mavlink_tlog/flight.tlog", None, {"GLOBAL_POSITION_INT": 2833, "BAD_DATA": 1314}),
        ("mavlink_tlog/vtol.tlog", None, {"GLOBAL_POSITION_INT": 807}),
    ],
)
def test_their_attitudes_and_other_messages(shared, name, angles, counts):
    log = sample(shared / "formats" / name)
    assert angles is None or euler_from_attitude(log.attitudes.rotations[0]) == pytest.approx(angles, abs=1e-3)
    assert {key: log.counts.get(key) for key in counts} == counts


def test_fused_positions_and_heights_above_sea_level(shared):
    fused = sample(shared / "formats/ardupilot_bin/test.BIN").positions["fused"]
    assert fused.coordinates[0] == pytest.approx([-35.3626298, 149.1653055, 584.38], rel=1e-7)
    assert np.sum(sample(shared / "formats/mavlink_tlog/flight.tlog").positions["fused"].coordinates[:, 0] == 0) == 149
    arrays = parse_apart("ulog", shared / "formats/px4_ulog/sample_log_small.ulg", "log", ["vehicle_gps_position"])
    assert arrays["vehicle_gps_position/0.alt"][0] == 66_814


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "stamp", "clock", "lead_s"),
    [
        ("flight", "2015-07-05T00:27:49.601648", "2015-07-05T00:27:51.260", -1.43),
        ("vtol", "2018-08-08T14:06:01.909", "2018-08-08T14:05:45.465009", 15.9),
    ],
)
def test_a_tlog_keeps_the_vehicles_time_and_not_the_ground_stations(shared, name, stamp, clock, lead_s):
    path = shared / f"formats/mavlink_tlog/{name}.tlog"
    arrays, log = parse_apart("tlog", path, "log", ["GPS_RAW_INT", "ATTITUDE", "SYSTEM_TIME"]), sample(path)
    assert arrays["GPS_RAW_INT.stamp"][np.argmax(log.positions["gnss"].fixes > 0)] == pytest.approx(
        seconds(stamp), abs=1e-3
    )
    assert next(filter(None, arrays["SYSTEM_TIME.time_unix_usec"])) / 1e6 == pytest.approx(seconds(clock), abs=1e-3)
    assert np.nanmedian(arrays["ATTITUDE.stamp"] - log.attitudes.times_s) == pytest.approx(lead_s, abs=0.1)


def test_a_log_without_a_position_is_refused_by_name(shared):
    path = shared / "formats/px4_ulog/sample_appended_multiple.ulg"
    assert len(sample(path).attitudes.known) == 306
    with pytest.raises(uavlab.UavlabError, match=r"sample_appended_multiple\.ulg: this PX4 log has no position"):
        uavlab.inspect(path)


@pytest.mark.parametrize(
    ("name", "fixed", "floating", "utc", "place"),
    [
        ("demo5_b34f_f", 4449, 72, "2020-12-24T21:28:24", (40.097025378, -105.147247371, 1578.8456)),
        ("py_0315f", 1649, 2872, "2020-12-24T21:28:24", (40.097024946, -105.147249402, 1578.7073)),
        ("rover_1Hz_rtk", 142, 389, "2023-07-11T06:04:14", (35.165360854, 136.881409534, 41.4069)),
        ("Valid", 0, 9, "2020-07-29T14:28:56", (56.862639993, 24.112549411, 26.9923)),
        ("ValidEmlidGpst", 0, 9, "2023-06-24T20:22:32.402", (61.078688979, -139.139222332, 1889.6183)),
        ("ValidEmlidUtc", 0, 9, "2023-08-29T10:42:44", (56.178430148, 13.021313264, 42.4682)),
    ],
)
def test_rtklib_solutions(shared, name, fixed, floating, utc, place):
    track = sample(shared / f"formats/rtklib_pos/{name}.pos").positions["gnss"]
    assert np.bincount(track.fixes, minlength=5).tolist() == [0, 0, 0, floating, fixed]
    assert (track.times_s[0], *track.coordinates[0]) == pytest.approx((seconds(utc), *place), rel=1e-13)
    assert track.datum == (None if name == "py_0315f" else "ellipsoid")
    if name == "py_0315f":
        assert track.times_s == pytest.approx(
            sample(shared / "formats/rtklib_pos/demo5_b34f_f.pos").positions["gnss"].times_s, abs=1e-6
        )


@pytest.mark.parametrize(
    ("name", "rows", "utc", "place", "top_ft"),
    [
        ("Jan-4th-2024-02-19PM", 5490, "2024-01-04 22:19:40.9", (38.719605502, -121.167900841, 0), 363.845),
        ("Dec-22nd-2023-11-56AM", 6074, "2023-12-22 19:56:32.1", (38.721525850, -121.169326009, 0), 390.420),
    ],
)
def test_airdata_exports(shared, name, rows, utc, place, top_ft):
    track = sample(shared / f"formats/dji_csv/{name}-Flight-Airdata.csv").positions["gnss"]
    assert (len(track.times_s), track.datum) == (rows, "takeoff")
    assert track.times_s[0] == pytest.approx(seconds(utc), abs=0.05)
    assert track.coordinates[0] == pytest.approx(place, abs=1e-9)
    assert np.nanmax(track.coordinates[:, 2]) / 0.3048 == pytest.approx(top_ft, abs=1e-3)


def test_leap_seconds():
    dates = np.array(
        [seconds(each) for each in ("2014-01-01", "2015-07-01 00:00:15", "2015-07-01 00:00:17", "2026-01-01")]
    )
    assert (dates - utc_from_gps(dates)).tolist() == [16, 16, 17, 18]


# The small campaign's log, written again in each format. It must give the same poses.

GEOID_M = 46.0
RADIAL_M = 0.03 * 2**0.5
GPS_ZERO_S = seconds("1980-01-06") - 18


def as_pos(log, path, system="GPST", form="deg", separator="  "):
    times = pd.to_datetime(log["s"] + {"GPST": 18, "UTC": 0, "JST": 9 * 3600}[system], unit="s").dt.round("ms")
    geodetic = log[["latitude_deg", "longitude_deg", "height_m"]].to_numpy()
    heading, numbers = {
        "deg": ("latitude(deg)", geodetic),
        "dms": (
            "latitude(d'\")",
            np.column_stack(
                [each for angle in geodetic.T[:2] for each in (angle // 1, angle * 60 % 60 // 1, angle * 3600 % 60)]
                + [geodetic[:, 2]]
            ),
        ),
        "ecef": ("x-ecef(m)", np.column_stack(pymap3d.geodetic2ecef(*geodetic.T))),
        "enu": ("e-baseline(m)", np.column_stack(pymap3d.geodetic2enu(*geodetic.T, 52.0 + 0.16, 0.05, 60.0))),
    }[form]
    deviations = [0.03, 0.03, 0.07, 0, 0, 0]
    if form == "ecef":
        up = np.array(pymap3d.enu2uvw(0, 0, 1, *geodetic[0, :2]))
        covariance = (0.03**2 * np.eye(3) + (0.07**2 - 0.03**2) * np.outer(up, up))[
            [0, 1, 2, 0, 1, 2], [0, 1, 2, 1, 2, 0]
        ]
        deviations = np.sign(covariance) * np.sqrt(np.abs(covariance))
    rows = [
        separator.join(
            [f"{time:%Y/%m/%d %H:%M:%S.%f}", *(f"{each:.10f}" for each in row), "1", "12", *map(str, deviations)]
        )
        for time, row in zip(times, numbers, strict=True)
    ]
    header = (
        "% ref pos   : 52.160000000 0.050000000 60.0000\n% "
        f"(lat/lon/height=WGS84/ellipsoidal)\n%  {system}{separator}{heading}"
    )
    path.write_text("\n".join([header, *rows, ""]))


def dataflash_records(log):
    """A 4.x log: two receivers, of which the second has the RTK fix."""
    yield "FMT", (130, 0, "GPS", "QBBIHLLe", "TimeUS,I,Status,GMS,GWk,Lat,Lng,Alt")
    yield "FMT", (131, 0, "ATT", "Qffff", "TimeUS,DesRoll,Roll,Pitch,Yaw")
    yield "FMT", (132, 0, "GPA", "QBff", "TimeUS,I,HAcc,VAcc")
    for row in log.itertuples():
        boot_us, (week, of_week) = round((row.s - log["s"][0] + 50) * 1e6), divmod(row.s - GPS_ZERO_S, 604_800)
        for instance, status, error in ((0, 3, 1e-4), (1, 6, 0)):
            yield (
                "GPS",
                (
                    boot_us,
                    instance,
                    status,
                    round(of_week * 1e3),
                    int(week),
                    row.latitude_deg + error,
                    row.longitude_deg,
                    row.height_m - GEOID_M,
                ),
            )
            yield "GPA", (boot_us, instance, *((RADIAL_M, 0.07) if instance else (2.0, 3.0)))
        yield "ATT", (boot_us, 45.0, row.roll_deg, row.pitch_deg, row.yaw_deg)


def as_text_dataflash(log, path):
    lines = ["ArduCopter V4.5", "FMT, 128, 89, FMT, BBnNZ, Type,Length,Name,Format,Columns"]
    path.write_text(
        "\n".join([*lines, *(", ".join([name, *map(str, values)]) for name, values in dataflash_records(log)), ""])
    )


def as_binary_dataflash(log, path):
    layouts = {"FMT": (128, "<BB4s16s64s"), "GPS": (130, "<QBBIHiii"), "ATT": (131, "<Qffff"), "GPA": (132, "<QBff")}
    with path.open("wb") as file:
        for name, values in dataflash_records(log):
            if name == "FMT":
                values = (
                    values[0],
                    3 + struct.calcsize(layouts[values[2]][1]),
                    *(each.encode() for each in values[2:]),
                )
            elif name == "GPS":
                values = (
                    *values[:5],
                    *(round(each * scale) for each, scale in zip(values[5:], (1e7, 1e7, 100), strict=True)),
                )
            file.write(b"\xa3\x95" + bytes([layouts[name][0]]) + struct.pack(layouts[name][1], *values))


def as_tlog(log, path):
    link = MAVLink(None, srcSystem=1)
    with path.open("wb") as file:
        for row in log.itertuples():
            boot_ms = round((row.s - log["s"][0] + 50) * 1e3)
            place = round(row.latitude_deg * 1e7), round(row.longitude_deg * 1e7)
            for message in (
                link.system_time_encode(round(row.s * 1e6), boot_ms),
                link.gps_raw_int_encode(
                    1000 * boot_ms,
                    6,
                    *place,
                    1,
                    0,
                    0,
                    0,
                    0,
                    12,
                    alt_ellipsoid=round(row.height_m * 1e3),
                    h_acc=42,
                    v_acc=70,
                ),
                link.attitude_encode(boot_ms, *np.radians([row.roll_deg, row.pitch_deg, row.yaw_deg]), 0, 0, 0),
            ):
                file.write(struct.pack(">Q", round((row.s + 7) * 1e6)) + message.pack(link))


def as_ulog(log, path):
    def message(kind, body):
        return struct.pack("<HB", len(body), ord(kind)) + body

    parts = [b"ULog\x01\x12\x35\x01" + bytes(8)]
    parts += [
        message(
            "F",
            b"sensor_gps:uint64_t timestamp;uint64_t time_utc_usec;"
            b"double latitude_deg;double longitude_deg;double altitude_ellipsoid_m;uint8_t fix_type;"
            b"float eph;float epv;",
        )
    ]
    parts += [message("F", b"vehicle_attitude:uint64_t timestamp;float[4] q;")]
    parts += [
        message("A", struct.pack("<BH", 0, index) + name)
        for index, name in enumerate([b"sensor_gps", b"vehicle_attitude"])
    ]
    for row in log.itertuples():
        boot_us = round((row.s - log["s"][0] + 50) * 1e6)
        turn = Rotation.from_euler("ZYX", [row.yaw_deg, row.pitch_deg, row.roll_deg], degrees=True).as_quat(
            scalar_first=True
        )
        parts += [
            message(
                "D",
                struct.pack(
                    "<HQQdddBff",
                    0,
                    boot_us,
                    round(row.s * 1e6),
                    row.latitude_deg,
                    row.longitude_deg,
                    row.height_m,
                    6,
                    RADIAL_M,
                    0.07,
                ),
            )
        ]
        parts += [message("D", struct.pack("<HQ4f", 1, boot_us, *turn))]
    path.write_bytes(b"".join(parts))


def as_litchi(log, path):
    columns = {
        "latitude": log["latitude_deg"],
        "longitude": log["longitude_deg"],
        "altitude(m)": log["height_m"] - 66.0,
    }
    columns |= {
        "time(millisecond)": ((log["s"] - log["s"][0]) * 1e3).round(),
        "datetime(utc)": log["time_utc"].str[:-1].str.replace("T", " "),
    }
    pd.DataFrame(columns | {f"{name}(deg)": log[f"{name}_deg"] for name in ("pitch", "roll", "yaw")}).to_csv(
        path, index=False
    )


def with_log(folder, write, name, site=None, **keys):
    log = pd.read_csv(folder / "raster_x.pose.csv")
    write(log.assign(s=log["time_utc"].map(lambda text: pd.Timestamp(text).timestamp())), folder / name)
    campaign = tomllib.loads((folder / "campaign.toml").read_text())
    campaign["site"] |= site or {}
    campaign["flight"] = [campaign["flight"][1] | {"pose": name} | keys]
    (folder / "campaign.toml").write_text(tomli_w.dumps(campaign))
    return folder


OTHER = {"attitude": "raster_x.pose.csv"}
AMSL = {"site": {"amsl_m": 65 - GEOID_M}}


@pytest.mark.parametrize(
    ("write", "name", "keys"),
    [
        (as_pos, "a.pos", OTHER),
        (functools.partial(as_pos, system="JST", form="dms", separator=","), "a.pos", OTHER),
        (functools.partial(as_pos, system="UTC", form="ecef"), "a.txt", OTHER),
        (functools.partial(as_pos, form="enu"), "a.pos", OTHER),
        (as_text_dataflash, "a.log", AMSL),
        (as_binary_dataflash, "a.BIN", AMSL),
        (as_tlog, "a.tlog", {}),
        (as_ulog, "a.ulg", {}),
        (as_litchi, "a.csv", {"takeoff_z_m": 1, "min_fix": "3d"}),
        (
            lambda log, path: log.assign(time_s=log["s"] + 18).drop(columns="time_utc").to_csv(path),
            "a.csv",
            {"time_system": "gps"},
        ),
        (
            lambda log, path: np.save(path, log.iloc[:, 1:].to_numpy()),
            "a.npy",
            {
                "pose_columns": {
                    name: f"[:, {index}]"
                    for index, name in enumerate(
                        ["latitude_deg", "longitude_deg", "height_m", "roll_deg", "pitch_deg", "yaw_deg", "time_s"]
                    )
                }
            },
        ),
    ],
)
def test_every_format_gives_the_same_poses(small, editable, write, name, keys):
    got = uavlab.read_samples(with_log(editable, write, name, **keys))
    want = uavlab.read_samples(small, "raster_x")
    assert got["position_m"].values == pytest.approx(want["position_m"].values, abs=0.012, nan_ok=True)
    assert np.abs(np.vecdot(got["attitude"].values, want["attitude"].values)).min() > 1 - 1e-7


@pytest.mark.parametrize(
    ("write", "name", "keys", "cause"),
    [
        (as_pos, "a.pos", {}, "has no attitude.*heading_deg"),
        (as_binary_dataflash, "a.bin", {}, "above sea level.*amsl_m"),
        (as_litchi, "a.csv", {"min_fix": "3d"}, "above the take-off point.*takeoff_z_m"),
        (as_litchi, "a.csv", {"min_fix": "fixed"}, "no position reaches min_fix fixed"),
        (
            lambda log, path: (as_pos(log, path), path.write_text(re.sub(r"% \(lat.*\n", "", path.read_text()))),
            "a.pos",
            OTHER,
            "height_datum",
        ),
        (as_ulog, "a.ulg", {"position": "fused"}, "no fused position"),
    ],
)
def test_what_a_log_leaves_open_is_asked_for(editable, write, name, keys, cause):
    with pytest.raises(uavlab.UavlabError, match=f"{name}: .*{cause}"):
        uavlab.read_samples(with_log(editable, write, name, **keys))


@pytest.mark.parametrize(
    ("write", "name", "keys", "accuracy_m"),
    [
        (as_pos, "a.pos", OTHER, (0.03, 0.07)),
        (functools.partial(as_pos, form="ecef"), "a.pos", OTHER, (0.03, 0.07)),
        (as_binary_dataflash, "a.bin", AMSL, (0.03, 0.07)),
        (as_tlog, "a.tlog", {}, (0.03, 0.07)),
        (as_ulog, "a.ulg", {}, (0.03, 0.07)),
        (as_litchi, "a.csv", {"takeoff_z_m": 1, "min_fix": "3d"}, (1.5, 3.0)),
        (lambda log, path: log.assign(horizontal_accuracy_cm=3).to_csv(path), "a.csv", {}, (0.03, np.nan)),
    ],
)
def test_a_logs_accuracy_reaches_the_poses(editable, write, name, keys, accuracy_m):
    campaign = uavlab.load_campaign(with_log(editable, write, name, **keys))
    poses = read_flight(campaign, campaign.flights[0]).poses
    wanted = np.tile(accuracy_m, (poses.known.sum(), 1))
    assert poses.accuracy_m[poses.known] == pytest.approx(wanted, rel=0.02, nan_ok=True)


def test_an_assumed_heading_is_a_level_drone(editable):
    samples = uavlab.read_samples(with_log(editable, as_pos, "a.pos", heading_deg=90))
    assert np.abs(samples["attitude"].values) == pytest.approx(
        np.tile([0, 1, 0, 0], (samples.sizes["sample"], 1)), abs=1e-12
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("write", "name"),
    [
        (as_ulog, "a.ulg"),
        (as_binary_dataflash, "a.bin"),
        (as_text_dataflash, "a.log"),
        (as_tlog, "a.tlog"),
        (as_pos, "a.pos"),
    ],
)
def test_a_log_cut_short_gives_what_it_holds_and_a_scrambled_one_no_traceback(editable, write, name):
    path = with_log(editable, write, name) / name
    whole, rows = path.read_bytes(), len(pd.read_csv(editable / "raster_x.pose.csv"))
    path.write_bytes(whole[: len(whole) // 2 + 13])
    with pytest.warns(uavlab.UavlabWarning, match="cut short"):
        assert len(read_native_log(path).positions["gnss"].times_s) == pytest.approx(rows / 2, rel=0.03)
    assert_survives_damage(path, whole[:20_000], uavlab.inspect, 3)
