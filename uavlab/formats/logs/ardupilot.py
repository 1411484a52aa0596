"""ArduPilot's DataFlash logs, binary and text, with all three generations of GPS record."""

from pathlib import Path

import numpy as np

from ..isolation import parse_apart
from ..times import utc_from_gps_week
from .log import (
    Attitudes,
    Log,
    Message,
    Positions,
    autopilot_fixes,
    fused_positions,
    nearest_rows,
    receiver_accuracy,
    utc_from_boot,
    warn_if_damaged,
)

_MESSAGES = ("GPS", "GPA", "POS", "ATT", "AHR2")
_ELLIPSOID_OPTION = 16
"""The bit of GPS_DRV_OPTIONS that puts the ellipsoidal height where that above sea level belongs."""


def read_dataflash(path: Path, *, is_text: bool) -> Log:
    """Of two receivers, the one with the better fixes is used."""
    arrays = parse_apart("dataflash", path, "ArduPilot log", is_text, _MESSAGES)
    warn_if_damaged(path, arrays)
    messages = {name: Message(path, arrays, name) for name in _MESSAGES}
    gps, fused, attitude = messages["GPS"], messages["POS"], messages["ATT"]
    counts = {name: len(message) for name, message in messages.items() if message}
    positions, boot_s, utc_s = {}, np.zeros(0), np.zeros(0)

    def times_of(message: Message) -> np.ndarray:
        return utc_from_boot(message["TimeUS"] / 1e6 if "TimeUS" in message else message["TimeMS"] / 1e3, boot_s, utc_s)

    if gps:
        accuracy = messages["GPA"]
        if "I" in gps:
            instances = np.nan_to_num(gps["I"]).clip(0, 255).astype(int)
            chosen = np.bincount(instances, autopilot_fixes(gps["Status"])).argmax()
            gps.keep(instances == chosen)
            accuracy.keep(accuracy.or_zero("I") == chosen)
        is_old = "GWk" not in gps  # then TimeMS is the time of week, and T the time since boot
        weeks, week_ms = gps.columns(*(("Week", "TimeMS") if is_old else ("GWk", "GMS"))).T
        stamps_s = gps["T"] / 1e3 if is_old else gps["TimeUS"] / 1e6
        fixes, times_s = autopilot_fixes(gps["Status"]) * (weeks > 0), utc_from_gps_week(weeks, week_ms / 1e3)
        boot_s, utc_s = stamps_s[fixes > 0], times_s[fixes > 0]
        times_s = np.where(fixes > 0, times_s, utc_from_boot(stamps_s, boot_s, utc_s))
        is_ellipsoid = np.nan_to_num(arrays.get("gps_options", 0)) // _ELLIPSOID_OPTION % 2 == 1
        stated_m = None
        if accuracy and "TimeUS" in accuracy:
            rows = nearest_rows(accuracy["TimeUS"] / 1e6, stamps_s)
            stated_m = receiver_accuracy(accuracy.or_zero("HAcc"), accuracy.or_zero("VAcc"))[rows]
        positions["gnss"] = gnss = Positions(
            times_s, gps.columns("Lat", "Lng", "Alt"), "ellipsoid" if is_ellipsoid else "amsl", fixes, stated_m
        )
        if fused:
            positions["fused"] = fused_positions(times_of(fused), fused.columns("Lat", "Lng", "Alt"), gnss.datum, gnss)
    attitudes = Attitudes.from_euler(times_of(attitude), attitude.columns("Roll", "Pitch", "Yaw")) if attitude else None
    return Log(path, "ArduPilot log", positions, attitudes, counts)
