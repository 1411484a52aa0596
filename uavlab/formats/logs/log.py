"""What a flight log holds."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np
from scipy.spatial.transform import Rotation

from ...geometry.frames import attitude_from_euler
from ...reporting import UavlabError
from ..assumptions import assume
from ..files import Head
from ..times import DateOrder, utc_from_gps

FIXES = ("none", "3d", "dgps", "float", "fixed")
"""Qualities of a position, the worst first. The last two are RTK's."""
_TYPICAL_ACCURACY_M = np.array([[np.nan, np.nan], [1.5, 3.0], [0.7, 1.4], [0.2, 0.4], [0.015, 0.03]])
"""For each of `FIXES`, the usual standard deviation along a horizontal axis and vertically."""
Datum = Literal["ellipsoid", "amsl", "either", "takeoff", "local", "base"]
"""The third is for a receiver that reports one height as both that above the ellipsoid and that above sea level."""
ABOVE: dict[Datum | None, str] = {
    "ellipsoid": "the ellipsoid",
    "amsl": "sea level",
    "either": "either sea level or the ellipsoid",
    "takeoff": "the take-off point",
    None: "an unstated datum",
}
FRAMES: dict[Datum | None, str] = {datum: f"WGS84, with heights above {words}" for datum, words in ABOVE.items()} | {
    "local": "x east, y north and z up, from the site's origin",
    "base": "east, north and up, from a base whose position is not stated",
}


@dataclass(frozen=True)
class Positions:
    """Latitude, longitude and height above the `datum`, or x, y and z if that is "local" or "base".

    The coordinates are NaN where a row has none.
    `datum` is None where the file does not say, and `fixes`, which index `FIXES`, where it does not tell them.
    `stated_accuracy_m` (row, 2) is the file's own figure for `accuracy_m`, and zero or NaN where it has none.
    """

    times_s: np.ndarray
    coordinates: np.ndarray
    datum: Datum | None
    fixes: np.ndarray | None = None
    stated_accuracy_m: np.ndarray | None = None

    @property
    def accuracy_m(self) -> np.ndarray:
        """One standard deviation along each horizontal axis, and vertically (row, 2).

        It is the file's own figure, or else one that is typical of the fix, or else NaN.
        """
        typical = _TYPICAL_ACCURACY_M[np.zeros(len(self.coordinates), int) if self.fixes is None else self.fixes]
        if (stated := self.stated_accuracy_m) is None:
            return typical
        return np.where((stated > 0) & (stated < 1e4), stated, typical)

    @property
    def known(self) -> np.ndarray:
        """Which rows have coordinates, and a fix if the file tells it."""
        return np.isfinite(self.coordinates).all(1) & (True if self.fixes is None else self.fixes > 0)


@dataclass(frozen=True)
class Attitudes:
    """Rotations from body axes to the local frame, and which of them are `known`."""

    times_s: np.ndarray
    rotations: Rotation
    known: np.ndarray

    @classmethod
    def from_euler(cls, times_s: np.ndarray, roll_pitch_yaw_deg: np.ndarray) -> "Attitudes":
        known = np.all(np.abs(roll_pitch_yaw_deg) < 1e7, axis=1)
        return cls(times_s, attitude_from_euler(np.where(known[:, None], roll_pitch_yaw_deg, 0)), known)


@dataclass(frozen=True)
class Delay:
    """How late the receiver's fixes reach the autopilot, and on what grounds. Unless it `is_stated`, it is a guess."""

    seconds: float
    source: str
    is_stated: bool = False


UNSTATED_DELAY = Delay(0.0, "for want of a figure: gnss_delay_s sets one")


@dataclass(frozen=True)
class Log:
    """`positions` by their source, "gnss" or "fused", and `attitudes`. Times are UTC, unless the log has no fix.

    Attributes
    ----------
    counts
        Of each kind of message.
    delay
        In an autopilot's log, the receiver's delay until `latency` has taken it out.
    files
        All that were read, if the log is spread over several.
    own_position
        The source of positions that `path` itself holds, in such a log.
    has_date, has_time_system
        False if the times count from midnight, or if they may be either GPS time or UTC.
    """

    path: Path
    format: str
    positions: dict[str, Positions]
    attitudes: Attitudes | None
    counts: dict[str, int] = field(default_factory=dict)
    delay: Delay | None = None
    files: tuple[Path, ...] = ()
    own_position: str | None = "gnss"
    has_date: bool = True
    has_time_system: bool = True

    def require_positions(self, source: str | None = None) -> Positions:
        """Those from `source`, or by default the file's own."""
        source = source or self.own_position or "gnss"
        if not self.positions:
            raise UavlabError(f"{self.path}: this {self.format} has no position: it holds no GNSS message")
        if source not in self.positions:
            raise UavlabError(f"{self.path}: the log has no {source} position, only {' and '.join(self.positions)}")
        if not (found := self.positions[source]).known.any():
            cause = "all its coordinates are empty" if found.fixes is None else "it never logged a 3-D fix"
            raise UavlabError(f"{self.path}: this {self.format} has no position: {cause}")
        return found


@dataclass(frozen=True)
class LogOptions:
    """What a flight says of its log, and needs from it. `companions` are the flight's other logs."""

    columns: Mapping[str, str] = field(default_factory=dict)
    date_order: DateOrder = None
    time_system: Literal["utc", "gps"] | None = None
    gnss_delay_s: float | None = None
    companions: tuple[Path, ...] = ()
    need_position: bool = False
    need_attitude: bool = False

    @property
    def wants_attitude(self) -> bool:
        """Unless the flight takes it from elsewhere."""
        return self.need_attitude or not self.need_position


@dataclass(frozen=True)
class LogFormat:
    """One kind of log. A file that has one of its `suffixes`, and that no format `recognises`, is refused."""

    name: str
    recognises: Callable[[Path, Head], bool]
    read: Callable[[Path, LogOptions], Log]
    suffixes: tuple[str, ...] = ()


def on_stated_clock(path: Path, times_s: np.ndarray, options: LogOptions) -> np.ndarray:
    """UTC, from the times of a file that leaves its time system to the flight."""
    if options.time_system:
        assume(path, clock=f"{'GPS time' if options.time_system == 'gps' else 'UTC'}, as time_system says")
    return utc_from_gps(times_s) if options.time_system == "gps" else times_s


def heights_of(ellipsoid_m: np.ndarray, amsl_m: np.ndarray) -> tuple[np.ndarray, Datum]:
    """From a receiver's two heights, in which zero or NaN stands for none. That above the ellipsoid comes first."""
    is_given = np.nan_to_num(ellipsoid_m) != 0
    if not is_given.any():
        return amsl_m, "amsl"
    geoid_m = np.median((ellipsoid_m - np.nan_to_num(amsl_m))[is_given])
    return np.where(is_given, ellipsoid_m, amsl_m + geoid_m), "ellipsoid" if abs(geoid_m) > 1e-3 else "either"


def nearest_rows(known_s: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """For each of `times_s`, the row of `known_s` that is nearest to it."""
    order = np.argsort(known_s)[: max(1, np.isfinite(known_s).sum())]
    midpoints_s = (known_s[order][:-1] + known_s[order][1:]) / 2
    return order[np.searchsorted(midpoints_s, times_s)]
