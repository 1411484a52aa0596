"""Simulated files in every format that uavlab reads, written from the formats' descriptions with none of its code.

The drone flies `place(t)` and turns as `yaw(t)`, and the receiver reads `level_db(t)`, for t from 0 to 16 s.
"""

import functools
import io
import json
import operator
import struct
import tarfile

import h5py
import numpy as np
import pandas as pd
import pymap3d
import tomli_w
from pymavlink.dialects.v20.common import MAVLink
from scipy.spatial.transform import Rotation

START = pd.Timestamp("2023-09-30 23:59:52", tz="UTC")  # the flight runs through midnight
START_S, BOOT_S, GEOID_M = START.timestamp(), 45.0, -31.0
SITE = (-33.25, -70.5, 610.0)
GPS_START_S = START_S - pd.Timestamp("1980-01-06", tz="UTC").timestamp() + 18
LOG_S, HEARD_S = np.arange(0, 16.1, 0.25), np.arange(2.0, 15)
TONE_HZ = 433e6


def place(t):
    return np.stack([9 * np.sin(0.6 * t), 5 - 0.7 * t, 22 + 0 * t], -1)


def yaw(t):
    return 40 + 6 * t


def level_db(t):
    return -35 - 0.3 * (t - 8) ** 2


def geodetic(t, north_m=0.0):
    return np.stack(pymap3d.enu2geodetic(*(place(t) + np.array([0, north_m, 0])).T, *SITE), -1)


def clock(t, form, ahead_s=0):
    return (START + pd.Timedelta(seconds=t + ahead_s)).strftime(form)


def campaign(folder, **flight):
    """A campaign with a plain log and recording, unless `flight` names others. A key that is None is left out."""
    pd.DataFrame({"time_s": START_S + LOG_S} | dict(zip(("x_m", "y_m", "z_m"), place(LOG_S).T, strict=True))).to_csv(
        folder / "plain_log.csv", index=False
    )
    pd.DataFrame({"time_s": START_S + HEARD_S, "a_dbm": level_db(HEARD_S)}).to_csv(folder / "plain_rf.csv", index=False)
    keys = {"name": "f", "pose": "plain_log.csv", "rf": "plain_rf.csv", "channels": ["a"], "heading_deg": 0} | flight
    content = {
        "format": 1,
        "origin": "simulated",
        "frequency_hz": TONE_HZ,
        "site": dict(zip(("latitude_deg", "longitude_deg", "height_m"), SITE, strict=True))
        | {"amsl_m": SITE[2] - GEOID_M},
        "antenna": {"ground": "none", "enclosure": {"shape": "box", "centre_m": [0, 0, 0], "size_m": [0.5, 0.5, 0.5]}},
        "probe": [{"name": "p", "kind": "hertzian", "axis": [1, 0, 0]}],
        "flight": [{key: value for key, value in keys.items() if value is not None}],
    }
    (folder / "campaign.toml").write_text(tomli_w.dumps(content))
    return folder


# Logs. Each writer takes a folder, and returns the flight's keys.


def dataflash(folder, *, text=False, parameters=(), late_s=0.0, receivers=((0, 6, 1, 0.0),), utc=lambda t: t):
    """`receivers` lists an instance, its status, whether it is in use, and how far north its antenna is."""
    layouts = {
        "PARM": (129, "QNf", "<Q16sf", "TimeUS,Name,Value"),
        "GPS": (130, "QBBIHLLeB", "<QBBIHiiiB", "TimeUS,I,Status,GMS,GWk,Lat,Lng,Alt,U"),
        "ATT": (131, "Qfff", "<Qfff", "TimeUS,Roll,Pitch,Yaw"),
        "POS": (132, "QLLf", "<Qiif", "TimeUS,Lat,Lng,Alt"),
    }
    records = [("PARM", 1, name, value) for name, value in dict(parameters).items()]
    for t in LOG_S:
        boot_us, (week, of_week) = round((BOOT_S + t) * 1e6), divmod(GPS_START_S + utc(t), 604_800)
        records += [("ATT", boot_us, 0, 0, yaw(t)), ("POS", boot_us, *(geodetic(t) - [0, 0, GEOID_M]))]
        for instance, status, in_use, north_m in receivers:
            stamps = boot_us + round(late_s * 1e6), instance, status, round(of_week * 1e3), int(week)
            records.append(
                ("GPS", *stamps, *(geodetic(t, north_m(t) if callable(north_m) else north_m) - [0, 0, GEOID_M]), in_use)
            )
    if text:
        lines = ["FMT, 128, 89, FMT, BBnNZ, Type,Length,Name,Format,Columns"]
        lines += [f"FMT, {number}, 0, {name}, {codes}, {names}" for name, (number, codes, _, names) in layouts.items()]
        (folder / "a.log").write_text("\n".join([*lines, *(", ".join(map(str, each)) for each in records), ""]))
        return {"pose": "a.log", "heading_deg": None}
    data = b""
    for name, (number, codes, layout, names) in layouts.items():
        described = number, 3 + struct.calcsize(layout), name.encode(), codes.encode(), names.encode()
        data += b"\xa3\x95\x80" + struct.pack("<BB4s16s64s", *described)
    stored = {"L": lambda value: round(value * 1e7), "e": lambda value: round(value * 100), "N": str.encode}
    for name, *values in records:
        number, codes, layout, _ = layouts[name]
        values = [stored[code](value) if code in stored else value for code, value in zip(codes, values, strict=True)]
        data += b"\xa3\x95" + bytes([number]) + struct.pack(layout, *values)
    (folder / "a.bin").write_bytes(data)
    return {"pose": "a.bin", "heading_deg": None}


def ned_quaternion(t):
    return Rotation.from_euler("z", np.reshape(yaw(t), (-1, 1)), degrees=True).as_quat(scalar_first=True)


def ulog(
    folder,
    *,
    topic="vehicle_gnss",
    fix_type=lambda t: 6,
    late_s=0.0,
    parameters=(),
    has_sample_time=False,
    utc=lambda t: t,
    amsl_m=-GEOID_M,
    ellipsoid_m=0.0,
):
    """`utc` gives the time that the receiver states. Its two heights are that much above the ellipsoidal one."""

    def message(kind, body):
        return struct.pack("<HB", len(body), ord(kind)) + body

    formats = [
        "sensor_gnss:uint64_t timestamp;uint64_t time_utc_usec;double latitude;double longitude;"
        "double altitude_ellipsoid;double altitude_msl;uint8_t fix_type;",
        "vehicle_gnss:uint64_t timestamp;uint64_t timestamp_sample;sensor_gnss receiver;",
        "vehicle_attitude:uint64_t timestamp;float[4] q;",
    ]
    parts = [b"ULog\x01\x12\x35\x01" + bytes(8), *(message("F", each.encode()) for each in formats)]
    for name, value in dict(parameters).items():
        parts.append(message("P", bytes([len(key := f"float {name}".encode())]) + key + struct.pack("<f", value)))
    for index, name in enumerate((topic, "vehicle_attitude")):
        parts.append(message("A", struct.pack("<BH", 0, index) + name.encode()))
    for t in LOG_S:
        boot_us, arrived_us = (round((BOOT_S + t + each) * 1e6) for each in (0, late_s))
        where = geodetic(t)[[0, 1, 2, 2]] + [0, 0, ellipsoid_m, amsl_m]
        report = struct.pack("<QQddddB", arrived_us, round((START_S + utc(t)) * 1e6), *where, fix_type(t))
        outer = struct.pack("<QQ", arrived_us, boot_us * has_sample_time) if topic == "vehicle_gnss" else b""
        parts.append(message("D", struct.pack("<H", 0) + outer + report))
        parts.append(message("D", struct.pack("<HQ4f", 1, boot_us, *ned_quaternion(t)[0])))
    (folder / "a.ulg").write_bytes(b"".join(parts))
    return {"pose": "a.ulg", "heading_deg": None}


def tlog(folder, *, late_s=0.0, autopilot=3, fix_type=lambda t: 6, utc=lambda t: t, dated=("SYSTEM_TIME",), stale_s=0):
    link, data = MAVLink(None, srcSystem=1), b""
    messages = [
        link.heartbeat_encode(2, autopilot, 0, 0, 4),
        link.param_value_encode(b"GPS_DELAY_MS", late_s * 1e3, 9, 1, 0),
    ]
    messages = messages if late_s else messages[:1]
    for t in LOG_S:
        boot_ms, arrived_ms = (round((BOOT_S + t + each) * 1e3) for each in (0, late_s))
        latitude, longitude, height = (round(each) for each in geodetic(t) * [1e7, 1e7, 1e3])
        utc_us = round((START_S + utc(t)) * 1e6)
        messages += [
            link.system_time_encode((utc_us + stale_s * 10**6) * ("SYSTEM_TIME" in dated), arrived_ms),
            link.gps_raw_int_encode(
                utc_us if "GPS_RAW_INT" in dated else 1000 * arrived_ms,
                fix_type(t),
                latitude,
                longitude,
                1,
                0,
                0,
                0,
                0,
                9,
                height,
            ),
            link.attitude_encode(boot_ms, 0, 0, np.radians(yaw(t)), 0, 0, 0),
        ]
    for index, each in enumerate(messages):  # the ground station's clock is 3 s ahead
        data += struct.pack(">Q", round((START_S + 3 + (index - 1) // 3 * LOG_S[1]) * 1e6)) + each.pack(link)
    (folder / "a.tlog").write_bytes(data)
    return {"pose": "a.tlog", "heading_deg": None}


def ulog2csv(folder):
    """With the integer fields of releases up to 1.14."""
    boot = {"timestamp": ((BOOT_S + LOG_S) * 1e6).astype(int)}
    latitude, longitude, height = (geodetic(LOG_S) * [1e7, 1e7, 1e3]).round().astype(int).T
    gnss = {"time_utc_usec": ((START_S + LOG_S) * 1e6).astype(int), "lat": latitude, "lon": longitude}
    gnss |= {"alt": height - int(GEOID_M * 1e3), "alt_ellipsoid": height, "fix_type": 6}
    pd.DataFrame(boot | gnss).to_csv(folder / "a_sensor_gps_0.csv", index=False)
    attitude = {f"q[{index}]": part for index, part in enumerate(ned_quaternion(LOG_S).T)}
    pd.DataFrame(boot | attitude).to_csv(folder / "a_vehicle_attitude_0.csv", index=False)
    return {"pose": "a_sensor_gps_0.csv", "heading_deg": None}


def rtklib_rows(coordinates, decimals):
    times = [clock(t, "%Y/%m/%d %H:%M:%S.%f", 18)[:-3] for t in LOG_S]
    cells = ["  ".join(f"{value:.{each}f}" for value, each in zip(row, decimals, strict=True)) for row in coordinates]
    ending = "1  14  0.0120  0.0120  0.0300  0.0000  0.0000  0.0000  0.40  88.1"
    return "".join(f"{time}  {each}  {ending}\n" for time, each in zip(times, cells, strict=True))


def emlid(folder):
    (folder / "a.LLH").write_text(rtklib_rows(geodetic(LOG_S), (9, 9, 4)))
    return {"pose": "a.LLH", "time_system": "gps", "height_datum": "ellipsoid"}


def nmea(folder, *, kinds=("GGA", "RMC", "GST"), quality=lambda t: 4, utc=lambda t: t, geoid_m=GEOID_M):
    lines = []
    for t, (latitude, longitude, height) in zip(LOG_S, geodetic(LOG_S), strict=True):
        south, west = (100 * (-each // 1) + 60 * (-each % 1) for each in (latitude, longitude))
        where = f"{south:012.7f},S,{west:013.7f},W"
        bodies = {
            "GGA": f"{where},{quality(t)},15,0.8,{height - GEOID_M:.3f},M,{geoid_m},M,,",
            "RMC": f"A,{where},1.0,2.0,{clock(utc(t), '%d%m%y')},,,R",
            "ZDA": f"{clock(t, '%d,%m,%Y')},00,00",
            "GST": "0.1,0.1,0.1,0.0,0.04,0.04,0.09",
        }
        for kind in kinds:
            body = f"GP{kind},{clock(utc(t), '%H%M%S.%f')[:-4]},{bodies[kind]}"
            lines.append(f"${body}*{functools.reduce(operator.xor, body.encode()):02X}\r\n")
    (folder / "a.txt").write_bytes("".join(lines).encode())
    return {"pose": "a.txt"}


def litchi(folder):
    latitude, longitude, height = geodetic(LOG_S).T
    columns = {"latitude": latitude, "longitude": longitude, "altitude(feet)": (height - SITE[2]) / 0.3048}
    columns |= {"time(millisecond)": LOG_S * 1e3, "datetime(utc)": [clock(t, "%Y-%m-%d %H:%M:%S.%f") for t in LOG_S]}
    pd.DataFrame(columns | {"pitch(deg)": 0, "roll(deg)": 0, "yaw(deg)": yaw(LOG_S)}).to_csv(
        folder / "a.csv", index=False
    )
    return {"pose": "a.csv", "heading_deg": None, "takeoff_z_m": 0, "min_fix": "3d"}


# Recordings.

BINS_HZ = TONE_HZ + 5e3 * np.arange(-7, 9)


def spectra_db():
    """(time, bin), with the tone in one bin."""
    floor = -120 + np.random.default_rng(0).normal(0, 0.2, (len(HEARD_S), len(BINS_HZ)))
    return np.where(BINS_HZ == TONE_HZ, level_db(HEARD_S)[:, None], floor)


def echo(folder):
    lines = ["# ['one.log'], ['one.txt']", "# Index, Time (GPS s), Lat (deg), Long (deg), Rel Alt (m), Spectrum"]
    lines.append(",".join(map(str, BINS_HZ / 1e6)))
    rows = np.column_stack([GPS_START_S + HEARD_S, geodetic(HEARD_S) - [0, 0, SITE[2]], spectra_db().round(3)])
    lines += [",".join(map(str, [index, *row])) for index, row in enumerate(rows)]
    (folder / "beam.txt").write_text("\n".join([*lines, ""]))
    return {"samples": "beam.txt", "pose": None, "rf": None, "takeoff_z_m": 0}


def rtl_power(folder):
    """In two hops, each with its own stamp and with its last bin printed twice. The tone is in the first."""
    lines = []
    for t, spectrum in zip(HEARD_S, spectra_db(), strict=True):
        for later_s, bins, levels in zip((0, 0.5), np.split(BINS_HZ, 2), np.split(spectrum, 2), strict=True):
            cells = [
                clock(t + later_s, "%Y-%m-%d, %H:%M:%S.%f"),
                f"{bins[0]:.0f}",
                f"{bins[-1] + 5e3:.0f}",
                "5000.00",
                "812",
            ]
            lines.append(", ".join([*cells, *(f"{each:.2f}" for each in (*levels, levels[-1]))]) + "\n")
    (folder / "sweeps.csv").write_text("".join(lines))
    return {"rf": "sweeps.csv"}


def sigmf_files(name, factor=1.0, **header):
    capture = {"core:sample_start": 0, "core:frequency": TONE_HZ, "core:datetime": clock(2, "%Y-%m-%dT%H:%M:%SZ")}
    header = {"datatype": "cf32_le", "version": "1.2.0", "sample_rate": 1.0} | header
    metadata = {"global": {f"core:{key}": value for key, value in header.items()}, "captures": [capture]}
    data = (factor * 10 ** (level_db(HEARD_S) / 20)).astype("<c8").tobytes()
    return {f"{name}.sigmf-meta": json.dumps(metadata).encode(), f"{name}.sigmf-data": data}


def collection_file(*names):
    return json.dumps({"collection": {"core:streams": [{"name": name, "hash": ""} for name in names]}}).encode()


def write_files(folder, files):
    for name, data in files.items():
        (folder / name).write_bytes(data)


def sigmf(folder):
    write_files(folder, sigmf_files("r"))
    return {"rf": "r.sigmf-meta"}


def sigmf_collection(folder, **second):
    files = sigmf_files("z") | sigmf_files("b", 2j, **second) | {"r.sigmf-collection": collection_file("z", "b")}
    write_files(folder, files)
    return {"rf": "r.sigmf-collection", "channels": ["a", "b"]}


def sigmf_archive(folder, files=None):
    with tarfile.open(folder / "r.sigmf", "w", format=tarfile.USTAR_FORMAT) as archive:
        for name, data in (files or sigmf_files("r/r")).items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return {"rf": "r.sigmf"}


def tpm(folder):
    """Integrated powers of one antenna and polarisation, in counts of 1e-9."""
    name, rows = "channel_integ_0_20230930_86394_0.hdf5", len(HEARD_S)
    with h5py.File(folder / name, "w") as file:
        sizes = {"n_chans": 1, "n_antennas": 1, "n_pols": 1, "n_samples": 1, "n_blocks": rows}
        file.create_dataset("root", (1,), "f2").attrs.update(sizes | {"tile_id": 0, "channel_id": 554, "type": 2})
        file["chan_/data"] = (10 ** (level_db(HEARD_S)[:, None] / 10 + 9)).round().astype("u4")
        file["sample_timestamps/data"] = START_S + HEARD_S[:, None]
    return {"rf": name}
