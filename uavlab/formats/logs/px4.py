"""PX4's ULog, with each generation of its GNSS topics."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ...geometry.frames import attitude_from_ned_quaternion
from ...reporting import UavlabError
from ..assumptions import assume
from ..isolation import parse_apart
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
from .log import UNSTATED_DELAY, Attitudes, Datum, Delay, Log, LogFormat, LogOptions, Positions, heights_of

GNSS_TOPICS = ("vehicle_gnss", "vehicle_gps_position", "sensor_gnss", "sensor_gps")
"""The first two hold the receiver that the autopilot chose, and the others each receiver's own reports."""
FUSED, ATTITUDE = "vehicle_global_position", "vehicle_attitude"
EXTRAPOLATED = 8
"""PX4's fix type for dead reckoning. In MAVLink the same number means PPP."""
_GNSS_FIELDS = {
    ("latitude", "longitude", "altitude_ellipsoid", "altitude_msl"): (1.0, 1.0, 1.0),
    ("latitude_deg", "longitude_deg", "altitude_ellipsoid_m", "altitude_msl_m"): (1.0, 1.0, 1.0),
    ("lat", "lon", "alt_ellipsoid", "alt"): (1e-7, 1e-7, 1e-3),
}
"""From the newest to that of releases up to 1.14, with the factors to degrees and metres."""
_DELAYS = ("SENS_GNSS0_DELAY", "SENS_GPS0_DELAY", "EKF2_GPS_DELAY")
_ROVER_MODES = (1, 3)
"""The values of GPS_UBX_MODE that make the main receiver the rover of a moving baseline."""


def _read_ulog(path: Path, options: LogOptions) -> Log:
    names = [*GNSS_TOPICS, FUSED, ATTITUDE]
    arrays = parse_apart("ulog", path, "PX4 log", names)
    warn_if_damaged(path, arrays)
    topics, parameters = {name: Message(path, arrays, f"{name}/0") for name in names}, parameters_in(arrays)
    receivers = [topics[name].flattened("receiver") for name in GNSS_TOPICS]
    receivers += [Message(path, arrays, f"{name}/1") for name in GNSS_TOPICS]
    with_fix = [each for each in receivers if each and _fixes(each).any()] or list(filter(None, receivers))
    is_rover = False
    if parameters.get("GPS_UBX_MODE") in _ROVER_MODES:  # only the rover knows the heading
        bases = [each for each in with_fix if "heading" in each and not each.or_zero("heading").any()]
        with_fix, is_rover = bases or with_fix, not bases
    gnss = with_fix[0] if with_fix else None
    counts = {name: len(topic) for name, topic in topics.items() if topic}
    if gnss and len(np.unique(gnss.or_zero("device_id")[_fixes(gnss) > 0])) > 1:
        warn_of_two_antennas(path, "the autopilot switches between two receivers")
    elif len(with_fix) > 1 and _is_blend(with_fix[0], receivers[len(GNSS_TOPICS) :], parameters):
        warn_of_two_antennas(path, "the autopilot blends two receivers, as SENS_GPS_MASK says")
    positions, attitudes, delay = read_topics(
        path, clock_of(path, gnss), gnss, topics[FUSED], topics[ATTITUDE], parameters, is_rover=is_rover
    )
    return Log(path, "PX4 log", positions, attitudes, counts, delay)


def _is_blend(chosen: Message, seconds: list[Message], parameters: Mapping[str, float]) -> bool:
    """A blend is no device's own report. `seconds` are the topics of the second receiver."""
    has_second = any(each and _fixes(each).any() for each in seconds)
    return bool(has_second and parameters.get("SENS_GPS_MASK") and not chosen.or_zero("device_id").any())


def clock_of(path: Path, gnss: Message | None) -> BootClock:
    """Without a receiver to tie it to UTC, it counts from boot."""
    if not gnss:
        return BootClock(path, np.zeros(0), np.zeros(0))
    return BootClock(path, _arrivals_s(gnss), gnss.or_zero("time_utc_usec") / 1e6 * (_fixes(gnss) > 0))


def read_topics(
    path: Path,
    clock: BootClock,
    gnss: Message | None,
    fused: Message | None,
    attitude: Message | None,
    parameters: Mapping[str, float],
    *,
    is_rover: bool = False,
) -> tuple[dict[str, Positions], Attitudes | None, Delay | None]:
    """The parts of a `Log`."""
    positions, attitudes, delay = {}, None, None
    if gnss:
        coordinates, datum = _gnss_coordinates(path, gnss)
        fixes, times_s = _fixes(gnss), clock.times_of_fixes(coordinates)
        stated_m = receiver_accuracy(gnss.or_zero("eph"), gnss.or_zero("epv"))
        if is_rover:
            fixes, stated_m = rover_fixes(path, fixes), np.zeros_like(stated_m)
        positions["gnss"], delay = Positions(times_s, coordinates, datum, fixes, stated_m), _delay(gnss, parameters)
        if fused:
            positions["fused"] = fused_positions(times_of(fused, clock), *fused_coordinates(fused), positions["gnss"])
    if attitude:
        quaternions = attitude.columns("q[0]", "q[1]", "q[2]", "q[3]")
        known = np.abs(np.linalg.norm(quaternions, axis=1) - 1) < 0.02
        rotations = attitude_from_ned_quaternion(np.where(known[:, None], quaternions, 1))
        attitudes = Attitudes(times_of(attitude, clock), rotations, known)
        assume(path, frame="quaternions turn the body into north-east-down")
    assume(path, units="degrees and metres", clock="the receiver's UTC" if clock.has_utc else "microseconds since boot")
    return positions, attitudes, delay


def times_of(topic: Message, clock: BootClock) -> np.ndarray:
    """When a topic's values were sampled."""
    sampled = topic.or_zero("timestamp_sample")
    return clock.utc(np.where(sampled > 0, sampled, topic["timestamp"]) / 1e6)


def fused_coordinates(topic: Message) -> tuple[np.ndarray, Datum]:
    return _coordinates(topic, ("lat", "lon", "alt_ellipsoid", "alt"))


def _fixes(gnss: Message) -> np.ndarray:
    return autopilot_fixes(gnss["fix_type"]) * (gnss["fix_type"] != EXTRAPOLATED)


def _arrivals_s(gnss: Message) -> np.ndarray:
    return (gnss["timestamp"] + gnss.or_zero("timestamp_time_relative")) / 1e6


def _delay(gnss: Message, parameters: Mapping[str, float]) -> Delay:
    """Recent releases log the time of the measurement itself. Older ones have only a parameter."""
    sampled_s = gnss.or_zero("timestamp_sample") / 1e6
    delays_s = (_arrivals_s(gnss) - sampled_s)[sampled_s > 0]
    if len(delays_s) and 0.02 < np.median(delays_s) < 1:
        return Delay(float(np.median(delays_s)), "as timestamp_sample says", is_stated=True)
    return stated_delay(parameters)


def stated_delay(parameters: Mapping[str, float]) -> Delay:
    """From whichever parameter the release has. Over MAVLink an integer arrives as a tiny float, and is passed over."""
    for name in _DELAYS:
        if parameters.get(name) == 0 or 1 <= parameters.get(name, 0) <= 1000:
            return Delay(parameters[name] / 1e3, f"as {name} says", is_stated=True)
    return UNSTATED_DELAY


def _gnss_coordinates(path: Path, gnss: Message) -> tuple[np.ndarray, Datum]:
    for names, scale in _GNSS_FIELDS.items():
        if names[0] in gnss:
            coordinates, datum = _coordinates(gnss, names)
            return coordinates * scale, datum
    raise UavlabError(f"{path}: the GNSS topic has none of the fields latitude, latitude_deg and lat")


def _coordinates(topic: Message, names: tuple[str, ...]) -> tuple[np.ndarray, Datum]:
    latitude, longitude, ellipsoid, amsl = names
    heights, datum = heights_of(topic.or_zero(ellipsoid), topic[amsl] if amsl in topic else np.full(len(topic), np.nan))
    return np.column_stack([topic.columns(latitude, longitude), heights]), datum


ULOG = LogFormat("PX4 log", lambda path, head: head.raw.startswith(b"ULog"), _read_ulog, (".ulg",))
