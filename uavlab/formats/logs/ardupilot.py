"""ArduPilot's DataFlash logs, binary and text, with all three generations of GPS record."""

import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np

from ...geometry.frames import local_from_geodetic
from ...geometry.paths import interpolate_rows
from ...reporting import UavlabError, short_path, warn
from ..assumptions import assume
from ..files import Head, read_head
from ..isolation import parse_apart
from ..times import utc_from_gps_week
from .autopilot import (
    Message,
    autopilot_fixes,
    fused_positions,
    parameters_in,
    receiver_accuracy,
    rover_fixes,
    warn_if_damaged,
    warn_of_two_antennas,
)
from .boot_clock import BootClock
from .log import UNSTATED_DELAY, Attitudes, Datum, Delay, Log, LogFormat, LogOptions, Positions, nearest_rows

_MESSAGES = ("GPS", "GPS2", "GPA", "GPA2", "POS", "ATT", "AHR2")
_ELLIPSOID_OPTION = 16
"""The bit of GPS_DRV_OPTIONS that puts the ellipsoidal height where that above sea level belongs."""
_ROVER_TYPES = (18, 23)
"""The values of GPS_TYPE for the rover of a moving baseline, on a serial port and on DroneCAN."""
_BLEND = 2
"""The instance under which the blend of the two receivers is logged."""
_STEADY_M = 0.1
"""A blend that keeps its place between the antennas to within this is as good as one antenna."""
_U_BLOX_TYPES = (1, 2, 17, 18)
_RECORD = r"[A-Z][A-Z0-9]{1,3}, ?-?\d[^\n]*\n"
_GPS_RECORD = re.compile(r"^GPS, ?\d+(,[^,\n]*){9}", re.M)


def _read(path: Path, options: LogOptions, *, is_text: bool) -> Log:
    if is_text and not re.search(r"^FMT, ?\d", read_head(path).text, re.M):
        raise _lacks_formats(path)
    arrays = parse_apart("dataflash", path, "ArduPilot log", is_text, _MESSAGES)
    messages, parameters = {name: Message(path, arrays, name) for name in _MESSAGES}, parameters_in(arrays)
    if is_text and not messages["GPS"] and _GPS_RECORD.search(read_head(path).text):
        raise _lacks_formats(path)
    warn_if_damaged(path, arrays)
    counts = {name: len(message) for name, message in messages.items() if message}
    fused, attitude = messages["POS"], messages["ATT"]
    positions, delay, clock = {}, None, BootClock(path, np.zeros(0), np.zeros(0))
    if receivers := _receivers(messages):
        chosen = _absolute_receiver(receivers, parameters)
        gps, accuracy = receivers[chosen]
        is_old = "GWk" not in gps  # then TimeMS is the time of week, and T the time since boot
        weeks, week_ms = gps.columns(*(("Week", "TimeMS") if is_old else ("GWk", "GMS"))).T
        fixes, stated_s = autopilot_fixes(gps["Status"]) * (weeks > 0), utc_from_gps_week(weeks, week_ms / 1e3)
        stamps_s = gps["TimeUS"] / 1e6 if not is_old else gps["T"] / 1e3 if "T" in gps else stated_s
        clock, coordinates = BootClock(path, stamps_s, stated_s * (fixes > 0)), gps.columns("Lat", "Lng", "Alt")
        times_s = clock.times_of_fixes(coordinates)
        stated_m = None
        if accuracy and "TimeUS" in accuracy:
            rows = nearest_rows(accuracy["TimeUS"] / 1e6, stamps_s)
            stated_m = receiver_accuracy(accuracy.or_zero("HAcc"), accuracy.or_zero("VAcc"))[rows]
        if is_rover(parameters, chosen):
            fixes, stated_m = rover_fixes(path, fixes), None
        positions["gnss"] = gnss = Positions(times_s, coordinates, datum_of_alt(parameters), fixes, stated_m)
        if fused:
            fused_s = clock.utc(_boot_s(fused))
            positions["fused"] = fused_positions(fused_s, fused.columns("Lat", "Lng", "Alt"), gnss.datum, gnss)
        delay = receiver_delay(parameters, chosen)
        assume(path, clock="GPS week and time, brought to UTC")
        _describe_choice(path, receivers, chosen)
    assume(path, units="degrees and metres")
    attitudes = None
    if attitude and options.wants_attitude:
        is_timed = "TimeUS" in attitude or "TimeMS" in attitude
        if receivers and not (is_timed and ("TimeUS" in gps or "T" in gps)):
            boot_s = _between_fixes(path, attitude, gps, stamps_s)
        else:
            boot_s = _boot_s(attitude) if is_timed else np.full(len(attitude), np.nan)
        attitudes = Attitudes.from_euler(clock.utc(boot_s), attitude.columns("Roll", "Pitch", "Yaw"))
    return Log(path, "ArduPilot log", positions, attitudes, counts, delay)


def datum_of_alt(parameters: Mapping[str, float]) -> Datum:
    return "ellipsoid" if parameters.get("GPS_DRV_OPTIONS", 0) // _ELLIPSOID_OPTION % 2 == 1 else "amsl"


def _boot_s(message: Message) -> np.ndarray:
    return message["TimeUS"] / 1e6 if "TimeUS" in message else message["TimeMS"] / 1e3


def _between_fixes(path: Path, attitude: Message, gps: Message, stamps_s: np.ndarray) -> np.ndarray:
    """Up to release 3.0 an attitude has no time, but only its place among the fixes."""
    warn(
        "times_corrected",
        f"{short_path(path)}: the attitudes have no times, and get them from their places among the fixes",
        "note",
    )
    return np.interp(attitude["order"], gps["order"], stamps_s, np.nan, np.nan)


def _describe_choice(path: Path, receivers: dict[int, tuple[Message, Message]], chosen: int) -> None:
    if len(receivers) > 1:
        point = "the blend" if chosen == _BLEND else f"the antenna of GPS {chosen + 1},"
        assume(path, frame=f"{point} of {len(receivers.keys() - {_BLEND})} receivers")
    if chosen != _BLEND or 0 not in receivers:
        return
    blend, first = (each.where(each["Status"] >= 3) for each in (receivers[_BLEND][0], receivers[0][0]))
    if blend and first:
        own, places = (each.columns("Lat", "Lng", "Alt") for each in (first, blend))
        own = interpolate_rows(blend["GMS"], first["GMS"], own)
        apart_m = local_from_geodetic(places, tuple(own[0])) - local_from_geodetic(own, tuple(own[0]))
        if (wander_m := np.ptp(np.quantile(np.linalg.norm(apart_m, axis=1), [0.05, 0.95]))) > _STEADY_M:
            warn_of_two_antennas(path, f"the blend of two receivers wanders by {wander_m:.2f} m against the first")


def _lacks_formats(path: Path) -> UavlabError:
    return UavlabError(
        f"{path}: this ArduPilot text log lacks the FMT lines that name its columns, which differ between releases. "
        "Use the whole log, or the .bin file that it was made from"
    )


def _receivers(messages: dict[str, Message]) -> dict[int, tuple[Message, Message]]:
    """The fixes and the accuracy of each receiver, from 0. Before 4.1 the second had messages of its own."""
    gps, accuracy = messages["GPS"], messages["GPA"]
    if "I" in gps:
        instances = np.unique(gps.or_zero("I"))[:3]
        return {
            int(each): (gps.where(gps.or_zero("I") == each), accuracy.where(accuracy.or_zero("I") == each))
            for each in instances
        }
    pairs = (gps, accuracy), (messages["GPS2"], messages["GPA2"])
    return {index: pair for index, pair in enumerate(pairs) if pair[0]}


def _absolute_receiver(receivers: dict[int, tuple[Message, Message]], parameters: Mapping[str, float]) -> int:
    """The one with the best fixes that is no rover. If the log does not name their types, the one that was in use."""

    def merit(index: int) -> tuple[bool, bool, float, float, float]:
        gps = receivers[index][0]
        fixes, in_use = autopilot_fixes(gps["Status"]), gps.or_zero("U").mean()
        could_be_rover = _receiver_type(parameters, index) is None and in_use < 0.5
        return bool(fixes.any()), not is_rover(parameters, index), not could_be_rover, round(fixes.mean(), 1), in_use

    return max(receivers, key=merit)


def _receiver_parameter(parameters: Mapping[str, float], name: str, index: int) -> tuple[str, float] | None:
    """GPS_NAME and GPS_NAME2 became GPS1_NAME and GPS2_NAME in release 4.6."""
    spellings = f"GPS{index + 1}_{name}", f"GPS_{name}{index + 1 if index else ''}"
    return next(((each, parameters[each]) for each in spellings if each in parameters), None)


def _receiver_type(parameters: Mapping[str, float], index: int) -> float | None:
    return found[1] if (found := _receiver_parameter(parameters, "TYPE", index)) else None


def is_rover(parameters: Mapping[str, float], index: int) -> bool:
    """Whether a receiver's RTK fix is only against the other receiver on the drone."""
    return _receiver_type(parameters, index) in _ROVER_TYPES


def receiver_delay(parameters: Mapping[str, float], index: int) -> Delay:
    """The receiver's own parameter, or that of an older release's filter. Zero stands for the driver's default."""
    if index == _BLEND:
        one, other = (receiver_delay(parameters, each) for each in range(_BLEND))
        source = one.source if one.source == other.source else f"{one.source} and {other.source}"
        return Delay((one.seconds + other.seconds) / 2, source, one.is_stated and other.is_stated)
    own = _receiver_parameter(parameters, "DELAY_MS", index)
    stated = [own] if own else []
    stated += [(name, parameters.get(name, 0)) for name in ("EK2_GPS_DELAY", "EKF_POS_DELAY")]
    for name, milliseconds in stated:
        if 0 < milliseconds <= 1000:
            return Delay(milliseconds / 1e3, f"as {name} says", is_stated=True)
    if own is None:
        return UNSTATED_DELAY
    if _receiver_type(parameters, index) in _U_BLOX_TYPES:
        return Delay(0.12, "as ArduPilot assumes of a recent u-blox receiver")
    return Delay(0.2, "as ArduPilot assumes by default")


def _is_binary(path: Path, head: Head) -> bool:
    """Each message starts with two fixed bytes, and the first ones describe the others."""
    return head.raw.startswith(b"\xa3\x95\x80") or head.raw.count(b"\xa3\x95\x80") > 3


def _is_text(path: Path, head: Head) -> bool:
    if re.search(r"^FMT, ?\d", head.text, re.M):
        return True
    starts_with_records = re.match(rf"\s*(?:{_RECORD}|(?:PARM|MSG), .*\n){{2}}", head.text)
    return bool(starts_with_records and (path.suffix.lower() == ".log" or _GPS_RECORD.search(head.text)))


BINARY = LogFormat("ArduPilot log", _is_binary, partial(_read, is_text=False), (".bin",))
TEXT = LogFormat("ArduPilot text log", _is_text, partial(_read, is_text=True))
