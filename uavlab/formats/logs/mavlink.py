"""A ground station's MAVLink telemetry log. Its own stamps are seconds off, so the vehicle's clock is used."""

from pathlib import Path

import numpy as np

from ...reporting import UavlabError, short_path, warn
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
    warn_if_damaged,
)
from .boot_clock import BootClock
from .log import Attitudes, Log, LogFormat, LogOptions, Positions, heights_of, nearest_rows

_MESSAGES = ("GPS_RAW_INT", "GPS2_RAW", "GLOBAL_POSITION_INT", "ATTITUDE", "SYSTEM_TIME", "HEARTBEAT")
_PX4 = 12
"""Its number among the autopilots of a HEARTBEAT."""
_SCALE = np.array([1e-7, 1e-7, 1e-3])
_DISAGREEING_S = 0.8
"""Under one leap second, by which a clock that was set once may be stale, and over any delay of a message."""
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
    paced = max((attitude, fused, clock), key=len)
    stated_s = gps["time_usec"] / 1e6  # since 1970 or since boot, as the autopilot pleases
    pace = (paced["order"], paced["time_boot_ms"] / 1e3) if paced else (gps["order"], stated_s)
    arrivals_s = np.where(stated_s > 5e8, np.interp(gps["order"], *pace), stated_s)
    clocks = _Clocks(path, pace, *_ties(path, clock, gps.where(fixes > 0), arrivals_s[fixes > 0]))
    times_s = clocks.utc(gps, arrivals_s)
    if clocks.has_stepped:  # then the fixes' own UTC has too, as a rule by whole seconds
        stated_s = np.where(stated_s > 5e8, stated_s - np.round(stated_s - times_s), 0)
    heights, datum = heights_of(gps.or_zero("alt_ellipsoid") / 1e3, gps["alt"] / 1e3)
    own_datum = ardupilot.datum_of_alt(parameters)
    gnss = Positions(
        np.where(stated_s > 5e8, stated_s, times_s),
        np.column_stack([gps.columns("lat", "lon") * _SCALE[:2], heights]),
        own_datum if own_datum == "ellipsoid" else datum,
        fixes,
        stated_m,
    )
    positions, attitudes = {"gnss": gnss}, None
    if fused:
        times_s = clocks.utc(fused, fused["time_boot_ms"] / 1e3)
        positions["fused"] = fused_positions(times_s, fused.columns("lat", "lon", "alt") * _SCALE, own_datum, gnss)
    if attitude:
        angles = np.degrees(attitude.columns("roll", "pitch", "yaw"))
        attitudes = Attitudes.from_euler(clocks.utc(attitude, attitude["time_boot_ms"] / 1e3), angles)
    assume(path, units="degrees and metres")
    delay = px4.stated_delay(parameters) if is_px4 else ardupilot.receiver_delay(parameters, receiver)
    return Log(path, "MAVLink log", positions, attitudes, counts, delay)


def _ties(
    path: Path, clock: Message, fixed: Message, arrivals_s: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Places in the file with their times since boot and in UTC, from the best source that the log has."""
    is_dated = fixed["time_usec"] > 5e14
    by_fixes = fixed["order"][is_dated], arrivals_s[is_dated], fixed["time_usec"][is_dated] / 1e6
    if clock := clock.where(clock.or_zero("time_unix_usec") > 0):
        since_fix = clock["order"] > fixed["order"].min(initial=np.inf)  # before that, a ground station may set it
        clock = clock.where(since_fix) if since_fix.any() else clock
        orders, boot_s, utc_s = clock["order"], clock["time_boot_ms"] / 1e3, clock["time_unix_usec"] / 1e6
        ahead_s = (utc_s - boot_s)[nearest_rows(orders, by_fixes[0])] - (by_fixes[2] - by_fixes[1])
        if not is_dated.any() or abs(np.median(ahead_s)) < _DISAGREEING_S:
            assume(path, clock="the vehicle's, brought to UTC by SYSTEM_TIME")
            return orders, boot_s, utc_s
        warn(
            "times_corrected",
            f"{short_path(path)}: SYSTEM_TIME is {np.median(ahead_s):+.1f} s from the UTC of the fixes, which is used",
            "note",
        )
    if is_dated.any():
        assume(path, clock="the vehicle's, brought to UTC by GPS_RAW_INT")
        return by_fixes
    warn(
        "times_doubtful",
        f"{short_path(path)}: the log has no SYSTEM_TIME with a date, so the ground station's clock is used, which is "
        "often seconds off. Run uavlab check for the clock_offset_s",
    )
    return fixed["order"], arrivals_s, fixed["stamp"]


class _Clocks:
    """The vehicle's clock between each two restarts. `pace` has the places and boot times of a frequent message."""

    def __init__(
        self, path: Path, pace: tuple[np.ndarray, np.ndarray], orders: np.ndarray, boot_s: np.ndarray, utc_s: np.ndarray
    ) -> None:
        # A restart happened somewhere between two of those messages. What lies in between cannot be placed.
        steps = np.flatnonzero(np.diff(pace[1]) < -_REBOOT_S)
        self._restarts = np.column_stack([pace[0][steps] + 0.5, pace[0][steps + 1] - 0.5]).ravel()
        runs = np.searchsorted(self._restarts, orders)
        self._clocks = {
            run: BootClock(path, boot_s[runs == run], utc_s[runs == run])
            for run in np.unique(runs[(utc_s > 0) & (runs % 2 == 0)])
        }
        self.has_stepped = any(each.has_stepped for each in self._clocks.values())

    def utc(self, message: Message, boot_s: np.ndarray) -> np.ndarray:
        times_s, runs = np.full(len(boot_s), np.nan), np.searchsorted(self._restarts, message["order"])
        for run, clock in self._clocks.items():
            times_s[runs == run] = clock.utc(boot_s[runs == run])
        return times_s


TLOG = LogFormat("MAVLink log", lambda path, head: path.suffix.lower() == ".tlog", _read)
