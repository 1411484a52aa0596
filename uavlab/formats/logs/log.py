"""What a flight log holds."""

import copy
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np
from scipy.spatial.transform import Rotation

from ...geometry.frames import attitude_from_euler
from ...reporting import UavlabError, warn
from ..assumptions import assume
from ..files import Head
from ..times import DateOrder, utc_from_gps

FIXES = ("none", "3d", "dgps", "float", "fixed")
"""Qualities of a position, the worst first. The last two are RTK's."""

_TYPICAL_ACCURACY_M = np.array([[np.nan, np.nan], [1.5, 3.0], [0.7, 1.4], [0.2, 0.4], [0.015, 0.03]])
"""For each of `FIXES`, the usual standard deviation along a horizontal axis and vertically."""

Datum = Literal["ellipsoid", "amsl", "takeoff", "local", "base"]
FRAMES: dict[Datum | None, str] = {
    "ellipsoid": "WGS84, with heights above the ellipsoid",
    "amsl": "WGS84, with heights above sea level",
    "takeoff": "WGS84, with heights above the take-off point",
    None: "WGS84, with heights above an unstated datum",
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


@dataclass(frozen=True)
class LogFormat:
    """One kind of log. A file that has one of its `suffixes`, and that no format `recognises`, is refused."""

    name: str
    recognises: Callable[[Path, Head], bool]
    read: Callable[[Path, LogOptions], Log]
    suffixes: tuple[str, ...] = ()


class Message:
    """The rows of one kind of message among a parser's arrays."""

    def __init__(self, path: Path, arrays: dict[str, np.ndarray], name: str) -> None:
        self._path, self._name = path, name
        with np.errstate(invalid="ignore"):  # damaged floats may be signalling NaNs
            self._fields = {
                key[len(name) + 1 :]: values.astype(float)
                for key, values in arrays.items()
                if key.startswith(f"{name}.")
            }

    def __len__(self) -> int:
        return len(next(iter(self._fields.values()), ()))

    def __contains__(self, name: str) -> bool:
        return name in self._fields

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._fields:
            raise UavlabError(f"{self._path}: the message {self._name} has no field {name}")
        return np.where(np.abs(self._fields[name]) < 1e19, self._fields[name], np.nan)

    def or_zero(self, name: str) -> np.ndarray:
        """A field that some releases lack, or leave empty."""
        return np.nan_to_num(self[name]) if name in self else np.zeros(len(self))

    def columns(self, *names: str) -> np.ndarray:
        return np.column_stack([self[name] for name in names])

    def where(self, rows: np.ndarray) -> "Message":
        """Some of its rows."""
        return self._with({name: values[rows] for name, values in self._fields.items()})

    def flattened(self, nested: str) -> "Message":
        """With the fields of the message that it holds under the name `nested` in place of its own."""
        inner = {name.removeprefix(f"{nested}."): each for name, each in self._fields.items() if "." in name}
        if "timestamp_sample" in self:  # the outer one is corrected for the receiver's delay
            inner.pop("timestamp_sample", None)
        return self._with(self._fields | inner)

    def _with(self, fields: dict[str, np.ndarray]) -> "Message":
        other = copy.copy(self)
        other._fields = fields
        return other


def parameters_in(arrays: dict[str, np.ndarray]) -> dict[str, float]:
    """The autopilot's parameters that a parser found, with the last value of each."""
    return {name: value for name, value in json.loads(str(arrays["parameters"])).items() if np.isfinite(value)}


def on_stated_clock(path: Path, times_s: np.ndarray, options: LogOptions) -> np.ndarray:
    """UTC, from the times of a file that leaves its time system to the flight."""
    if options.time_system:
        assume(path, clock=f"{'GPS time' if options.time_system == 'gps' else 'UTC'}, as time_system says")
    return utc_from_gps(times_s) if options.time_system == "gps" else times_s


def rover_fixes(path: Path, fixes: np.ndarray) -> np.ndarray:
    """The fixes of a moving baseline's rover, in a log that lacks those of its base."""
    warn(
        f"{path}: the only receiver with a fix is the rover of a moving baseline. It is fixed only against the "
        "other antenna on the drone, whose own fix is not logged, so its positions count as plain 3-D fixes"
    )
    return np.minimum(fixes, FIXES.index("3d"))


def autopilot_fixes(fix_types: np.ndarray) -> np.ndarray:
    """MAVLink's GPS_FIX_TYPE as indices of `FIXES`. A static or a PPP solution counts as a differential one."""
    return np.select([fix_types == 3, fix_types == 5, fix_types == 6, np.isin(fix_types, (4, 7, 8))], [1, 3, 4, 2], 0)


def utc_from_boot(boot_s: np.ndarray, known_boot_s: np.ndarray, known_utc_s: np.ndarray) -> np.ndarray:
    """UTC at `boot_s`. The offset jitters and the crystal drifts, so it is the median of each minute, joined up."""
    good = np.isfinite(known_boot_s) & (known_utc_s > 5e8) & (known_utc_s < 5e9)
    if not good.any():
        return boot_s
    boot, offsets = known_boot_s[good], (known_utc_s - known_boot_s)[good]
    # A receiver may start with the wrong leap seconds.
    steady = np.abs(offsets - np.sort(offsets)[len(offsets) // 2]) < 0.9
    order = np.argsort(boot[steady])
    boot, offsets = boot[steady][order], offsets[steady][order]
    minutes = np.array_split(np.arange(len(boot)), max(1, min(round(np.ptp(boot) / 60), len(boot) // 20)))
    return boot_s + np.interp(
        boot_s, [np.median(boot[rows]) for rows in minutes], [np.median(offsets[rows]) for rows in minutes]
    )


def receiver_accuracy(horizontal_m: np.ndarray, vertical_m: np.ndarray) -> np.ndarray:
    """A receiver's two figures as `stated_accuracy_m`. Its horizontal one covers both axes together."""
    return np.column_stack([horizontal_m / np.sqrt(2), vertical_m])


def nearest_rows(known_s: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """For each of `times_s`, the row of `known_s` that is nearest to it."""
    order = np.argsort(known_s)[: max(1, np.isfinite(known_s).sum())]
    midpoints_s = (known_s[order][:-1] + known_s[order][1:]) / 2
    return order[np.searchsorted(midpoints_s, times_s)]


def fused_positions(times_s: np.ndarray, coordinates: np.ndarray, datum: Datum | None, gnss: Positions) -> Positions:
    """An autopilot's own estimate, with the fix and the accuracy that its receiver had at those times."""
    assert gnss.fixes is not None
    order = np.argsort(gnss.times_s)
    rows = order[np.minimum(np.searchsorted(gnss.times_s[order], times_s), len(order) - 1)]
    return Positions(times_s, coordinates, datum, gnss.fixes[rows], gnss.accuracy_m[rows])


def warn_if_damaged(path: Path, arrays: dict[str, np.ndarray]) -> None:
    if arrays["damaged"]:
        warn(f"{path}: the log is cut short or damaged, as by a loss of power. What it holds is used")
