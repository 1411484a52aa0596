"""PX4's ULog, with the GNSS fields of releases up to 1.14 and from 1.15."""

from pathlib import Path

import numpy as np

from ...geometry.frames import attitude_from_ned_quaternion
from ..isolation import parse_apart
from .log import (
    Attitudes,
    Datum,
    Log,
    Message,
    Positions,
    autopilot_fixes,
    fused_positions,
    receiver_accuracy,
    utc_from_boot,
    warn_if_damaged,
)

_GNSS = ("vehicle_gps_position", "sensor_gps")
_FUSED, _ATTITUDE = "vehicle_global_position", "vehicle_attitude"


def read_ulog(path: Path) -> Log:
    """Of several receivers, the first is used. `vehicle_gps_position` is the autopilot's own choice among them."""
    arrays = parse_apart("ulog", path, "PX4 log", [*_GNSS, _FUSED, _ATTITUDE])
    warn_if_damaged(path, arrays)
    topics = {name: Message(path, arrays, f"{name}/0") for name in (*_GNSS, _FUSED, _ATTITUDE)}
    gnss = next((topics[name] for name in _GNSS if topics[name]), None)
    fused = topics[_FUSED]
    attitude = topics[_ATTITUDE]
    positions, boot_s, utc_s = {}, np.zeros(0), np.zeros(0)

    def times_of(topic: Message) -> np.ndarray:
        sampled = topic.or_zero("timestamp_sample")
        return utc_from_boot(np.where(sampled > 0, sampled, topic["timestamp"]) / 1e6, boot_s, utc_s)

    if gnss:
        fixes, stated_s = autopilot_fixes(gnss["fix_type"]), gnss["time_utc_usec"] / 1e6
        stamps_s = (gnss["timestamp"] + gnss.or_zero("timestamp_time_relative")) / 1e6
        boot_s, utc_s = stamps_s[fixes > 0], stated_s[fixes > 0]
        times_s = np.where(stated_s > 5e8, stated_s, utc_from_boot(stamps_s, boot_s, utc_s))
        is_new = "latitude_deg" in gnss
        names = (
            ("latitude_deg", "longitude_deg", "altitude_ellipsoid_m", "altitude_msl_m")
            if is_new
            else ("lat", "lon", "alt_ellipsoid", "alt")
        )
        coordinates, datum = _coordinates(gnss, names, np.ones(3) if is_new else np.array([1e-7, 1e-7, 1e-3]))
        stated_m = receiver_accuracy(gnss.or_zero("eph"), gnss.or_zero("epv"))
        positions["gnss"] = Positions(times_s, coordinates, datum, fixes, stated_m)
        if fused:
            coordinates, datum = _coordinates(fused, ("lat", "lon", "alt_ellipsoid", "alt"), np.ones(3))
            positions["fused"] = fused_positions(times_of(fused), coordinates, datum, positions["gnss"])

    attitudes = None
    if attitude:
        quaternions = attitude.columns("q[0]", "q[1]", "q[2]", "q[3]")
        known = np.abs(np.linalg.norm(quaternions, axis=1) - 1) < 0.02
        attitudes = Attitudes(
            times_of(attitude), attitude_from_ned_quaternion(np.where(known[:, None], quaternions, 1)), known
        )
    return Log(path, "PX4 log", positions, attitudes, {name: len(topic) for name, topic in topics.items() if topic})


def _coordinates(topic: Message, names: tuple[str, ...], scale: np.ndarray) -> tuple[np.ndarray, Datum]:
    """Above the ellipsoid where the driver fills that field in, and otherwise above sea level."""
    latitude, longitude, ellipsoid, amsl = names
    has_ellipsoid = topic.or_zero(ellipsoid).any()
    coordinates = topic.columns(latitude, longitude, ellipsoid if has_ellipsoid else amsl) * scale
    return coordinates, "ellipsoid" if has_ellipsoid else "amsl"
