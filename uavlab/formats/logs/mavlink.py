"""A ground station's MAVLink telemetry log. Its own stamps are seconds off, so the vehicle's clock is used."""

from pathlib import Path

import numpy as np

from ...reporting import UavlabError
from ..assumptions import assume
from ..isolation import parse_apart
from . import ardupilot, px4
from .autopilot import (
    Message,
    autopilot_fixes,
    fused_positions,
    parameters_in,
    receiver_accuracy,
    rover_fixes,
    utc_from_boot,
    warn_if_damaged,
)
from .log import Attitudes, Log, LogFormat, LogOptions, Positions

_MESSAGES = ("GPS_RAW_INT", "GPS2_RAW", "GLOBAL_POSITION_INT", "ATTITUDE", "SYSTEM_TIME", "HEARTBEAT")
_PX4 = 12
"""Its number among the autopilots of a HEARTBEAT."""
_SCALE = np.array([1e-7, 1e-7, 1e-3])
_REBOOT_S = 5.0
"""A step back of the boot time beyond this is a restart, and not a late packet."""


def _read(path: Path, options: LogOptions) -> Log:
    """Of several vehicles, the one with the most positions is read."""
    arrays = parse_apart("tlog", path, "MAVLink log", _MESSAGES)
    if not arrays["good"]:
        raise UavlabError(f"{path}: despite its ending, this is no MAVLink log: it holds no MAVLink message")
    warn_if_damaged(path, arrays)
    messages = {name: Message(path, arrays, name) for name in _MESSAGES}
    gps, parameters = messages["GPS_RAW_INT"], parameters_in(arrays)
    counts = {name: len(message) for name, message in messages.items() if message} | {"BAD_DATA": int(arrays["bad"])}
    if not gps:
        return Log(path, "MAVLink log", {}, None, counts)
    system = np.bincount(gps["system"].astype(int)).argmax()
    gps, second, fused, attitude, clock, heartbeat = (
        each.where(each.or_zero("system") == system) for each in messages.values()
    )
    is_px4 = _PX4 in heartbeat.or_zero("autopilot")
    receiver = int(ardupilot.is_rover(parameters, 0) and autopilot_fixes(second.or_zero("fix_type")).any())
    gps = second if receiver else gps
    fixes = autopilot_fixes(gps["fix_type"]) * ~(is_px4 & (gps["fix_type"] == px4.EXTRAPOLATED))
    stated_m = receiver_accuracy(gps.or_zero("h_acc") / 1e3, gps.or_zero("v_acc") / 1e3)
    if ardupilot.is_rover(parameters, receiver):
        fixes, stated_m = rover_fixes(path, fixes), np.zeros_like(stated_m)
    if not (clock and clock["time_unix_usec"].any()):
        raise UavlabError(f"{path}: the log has no SYSTEM_TIME with a date, so its times cannot be brought to UTC")

    paced = max(filter(None, (attitude, fused, clock)), key=len)
    # A restart happened somewhere between two of the most frequent messages. Those in between cannot be placed.
    steps = np.flatnonzero(np.diff(paced["time_boot_ms"]) < -1e3 * _REBOOT_S)
    restarts = np.column_stack([paced["order"][steps] + 0.5, paced["order"][steps + 1] - 0.5]).ravel()

    def times_of(message: Message, boot_s: np.ndarray) -> np.ndarray:
        times_s = np.full(len(boot_s), np.nan)
        runs, clock_runs = (np.searchsorted(restarts, each["order"]) for each in (message, clock))
        for run in np.unique(clock_runs[(clock["time_unix_usec"] > 0) & (clock_runs % 2 == 0)]):
            known = (
                clock[name][clock_runs == run] / unit for name, unit in (("time_boot_ms", 1e3), ("time_unix_usec", 1e6))
            )
            times_s[runs == run] = utc_from_boot(boot_s[runs == run], *known)
        return times_s

    stated_s = gps["time_usec"] / 1e6  # since 1970 or since boot, as the autopilot pleases
    has_ellipsoid = gps.or_zero("alt_ellipsoid").any()
    gnss = Positions(
        np.where(stated_s > 5e8, stated_s, times_of(gps, stated_s)),
        gps.columns("lat", "lon", "alt_ellipsoid" if has_ellipsoid else "alt") * _SCALE,
        "ellipsoid" if has_ellipsoid else "amsl",
        fixes,
        stated_m,
    )
    positions, attitudes = {"gnss": gnss}, None
    if fused:
        times_s = times_of(fused, fused["time_boot_ms"] / 1e3)
        positions["fused"] = fused_positions(times_s, fused.columns("lat", "lon", "alt") * _SCALE, "amsl", gnss)
    if attitude:
        angles = np.degrees(attitude.columns("roll", "pitch", "yaw"))
        attitudes = Attitudes.from_euler(times_of(attitude, attitude["time_boot_ms"] / 1e3), angles)
    assume(path, units="degrees and metres", clock="the vehicle's, brought to UTC by SYSTEM_TIME")
    delay = px4.stated_delay(parameters) if is_px4 else ardupilot.receiver_delay(parameters, receiver)
    return Log(path, "MAVLink log", positions, attitudes, counts, delay)


TLOG = LogFormat("MAVLink log", lambda path, head: path.suffix.lower() == ".tlog", _read)
