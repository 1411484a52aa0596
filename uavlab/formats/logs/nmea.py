"""A GNSS receiver's NMEA 0183 sentences: GGA for the position, RMC or ZDA for the date, and GST for the accuracy."""

import datetime
import functools
import operator
import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ...memory import require_memory
from ...reporting import UavlabError, short_path, warn
from ..assumptions import assume
from ..files import Head, read_text, require_file
from ..stamps import is_leap_step, steps_back
from ..times import DAY_S
from .log import Log, LogFormat, LogOptions, Positions, heights_of, nearest_rows

_SENTENCE = re.compile(r"\$([A-Z]{2}(GGA|RMC|ZDA|GST),[^$*\r\n]{0,200})(?:\*([0-9A-Fa-f]{2}))?")
_FIXES = {1: 1, 2: 2, 3: 1, 4: 4, 5: 3, 9: 2}
"""GGA's quality as indices of `FIXES`. Dead reckoning, manual input and simulation, 6 to 8, are no fix."""


def _read(path: Path, options: LogOptions) -> Log:
    rows, counts = _parsed(path)
    if not len(gga := rows["GGA"]):
        raise UavlabError(f"{path}: this NMEA log has no whole GGA sentence, which alone gives the height")
    orders, of_day_s, quality, latitude, longitude, altitude, separation = gga.T
    fixes = np.array([_FIXES.get(each, 0) for each in quality])
    times_s = _dated(orders, of_day_s, np.vstack([rows["RMC"], rows["ZDA"]]))
    has_date = bool(len(rows["RMC"]) + len(rows["ZDA"]))
    heights, datum = heights_of(np.where(fixes > 0, altitude + separation, np.nan), altitude)
    coordinates = np.column_stack([latitude, longitude, heights])
    for row, step_s in steps_back(times_s, coordinates):
        if is_leap_step(step_s):
            times_s[:row] += round(step_s)
            warn(
                "times_corrected",
                f"{short_path(path)}: UTC steps by {step_s:+.0f} s, as when a receiver learns the leap seconds. The "
                "later time is taken for the whole log",
                "note",
            )
    stated_m = None
    if len(gst := rows["GST"]):
        nearest = gst[nearest_rows(gst[:, 1], of_day_s)]
        stated_m = np.column_stack([np.hypot(nearest[:, 2], nearest[:, 3]) / np.sqrt(2), nearest[:, 4]])
    clock = "UTC" if has_date else "UTC time of day, with no date: the recording's is taken"
    assume(path, units="degrees and minutes, and metres", clock=clock)
    positions = {"gnss": Positions(times_s, coordinates, datum, fixes, stated_m)}
    return Log(path, SENTENCES.name, positions, None, counts, has_date=has_date)


def _parsed(path: Path) -> tuple[dict[str, np.ndarray], dict[str, int]]:
    """For each kind of sentence, rows that start with its place in the file and its time of day. Also their counts."""
    require_memory(20 * require_file(path), f"{path}: reading it", "Split the file.", announce=False)
    # A receiver's own binary messages may lie between the sentences.
    sentences = _SENTENCE.findall(path.read_bytes().decode("latin-1")) or _SENTENCE.findall(read_text(path))
    has_checksums = sum(bool(checksum) for _, _, checksum in sentences) > len(sentences) / 2
    rows: dict[str, list[list[float]]] = {kind: [] for kind in _PARSERS}
    damaged = 0
    for order, (body, kind, checksum) in enumerate(sentences):
        cells = body.split(",")
        try:
            if has_checksums and functools.reduce(operator.xor, map(ord, body)) != int(checksum, 16):
                raise ValueError
            if cells[1] and (values := _PARSERS[kind][0](cells)):  # all is empty until the receiver has a fix
                rows[kind].append([order, _time_of_day(cells[1]), *values])
        except (ValueError, IndexError, KeyError, OverflowError):
            damaged += 1
    if damaged:
        warn(
            "row_left_out",
            f"{short_path(path)}: {damaged:,} sentence(s) are cut short or damaged, and are left out",
            "note",
        )
    arrays = {kind: np.array(rows[kind], float).reshape(-1, 2 + width) for kind, (_, width) in _PARSERS.items()}
    return arrays, dict(Counter(kind for _, kind, _ in sentences))


def _dated(orders: np.ndarray, of_day_s: np.ndarray, dates: np.ndarray) -> np.ndarray:
    """Each time of day on the date of the nearest sentence that has one, or the day before or after at midnight."""
    if not len(dates):
        return np.unwrap(of_day_s, period=DAY_S)
    _, stated_of_day_s, midnight_s = dates[nearest_rows(dates[:, 0], orders)].T
    return midnight_s + of_day_s + DAY_S * np.round((stated_of_day_s - of_day_s) / DAY_S)


def _time_of_day(cell: str) -> float:
    if not re.fullmatch(r"[0-2]\d[0-5]\d[0-6]\d(\.\d*)?", cell):
        raise ValueError
    return 3600 * int(cell[:2]) + 60 * int(cell[2:4]) + float(cell[4:])


def _number(cell: str) -> float:
    value = float(cell or "nan")
    return value if abs(value) < 1e7 else np.nan


def _degrees(cell: str, hemisphere: str) -> float:
    """From degrees and minutes that are written as one number."""
    degrees, minutes = divmod(_number(cell), 100)
    return (degrees + minutes / 60) * {"N": 1, "E": 1, "S": -1, "W": -1, "": np.nan}[hemisphere]


def _midnight(year: int, month: int, day: int) -> list[float]:
    return [datetime.datetime(year, month, day, tzinfo=datetime.UTC).timestamp()]


def _gga(cells: list[str]) -> list[float]:
    if {cells[10], cells[12]} - {"M", ""}:
        raise ValueError
    return [_number(cells[6]), _degrees(*cells[2:4]), _degrees(*cells[4:6]), _number(cells[9]), _number(cells[11])]


def _rmc(cells: list[str]) -> list[float]:
    """Without a fix, the date may be a receiver's factory setting."""
    if cells[2] != "A" or not cells[9]:
        return []
    day, month, year = (int(cells[9][start : start + 2]) for start in (0, 2, 4))
    return _midnight(year + (1900 if year >= 80 else 2000), month, day)


def _zda(cells: list[str]) -> list[float]:
    return _midnight(int(cells[4]), int(cells[3]), int(cells[2])) if cells[4] else []


def _gst(cells: list[str]) -> list[float]:
    return [_number(cells[index]) for index in (6, 7, 8)]


_PARSERS: dict[str, tuple[Callable[[list[str]], list[float]], int]] = {
    "GGA": (_gga, 5),
    "RMC": (_rmc, 1),
    "ZDA": (_zda, 1),
    "GST": (_gst, 3),
}
"""For each kind of sentence, what gives its numbers after the time, and how many they are."""


def _recognises(path: Path, head: Head) -> bool:
    return len(re.findall(r"\$[A-Z]{2}(?:GGA|RMC|GSA|GSV|GLL),", head.text or head.raw.decode("latin-1"))) > 1


SENTENCES = LogFormat("NMEA log", _recognises, _read)
