"""Airdata's and Litchi's CSV exports of DJI flights. Their heights are barometric, and above the take-off point."""

import re
from pathlib import Path

import numpy as np

from ...reporting import UavlabError
from ..assumptions import assume
from ..files import Head
from ..table import read_table
from ..times import read_dates
from .log import Attitudes, Log, LogFormat, LogOptions, Positions

_COLUMNS = ("time_ms", "time_utc", "latitude", "longitude")
_OWN_HEADINGS = (r"time\W{1,2}millisecond\W", r"datetime\W{1,2}utc\W")
_FEWEST_SATELLITES = 4


def _read(path: Path, options: LogOptions) -> Log:
    table = read_table(path, _COLUMNS)
    is_airdata = any(heading.casefold().startswith("height_above_takeoff") for heading in table.header)
    height, yaw = ("height_above_takeoff", "compass_heading") if is_airdata else ("height", "yaw")
    counted_s = table.numbers(["time_ms"])[:, 0] / 1e3
    dated_s = read_dates(table, "datetime(utc)", table.text("time_utc"), options.date_order)
    # Airdata's dates are whole seconds, so each is true just where it changes.
    ticks = np.flatnonzero(np.diff(dated_s) > 0) + 1
    anchors = ticks if len(ticks) and not np.any(dated_s % 1) else np.arange(len(table))
    times_s = counted_s + np.median((dated_s - counted_s)[anchors])

    places = table.numbers(["latitude", "longitude"], allow_missing=True)
    coordinates = np.column_stack([places, table.measure(height, "m")])
    if table.has("satellites"):
        coordinates[table.numbers(["satellites"], allow_missing=True)[:, 0] < _FEWEST_SATELLITES] = np.nan
    names, attitudes = ("roll", "pitch", yaw), None
    if options.wants_attitude and all(table.unit_of(name, "deg") is not None for name in names):
        attitudes = Attitudes.from_euler(times_s, np.column_stack([table.measure(name, "deg") for name in names]))
    assume(
        path,
        units=f"degrees, and heights in {table.unit_of(height, 'm') or 'm'}",
        clock="milliseconds, tied to UTC by the column datetime(utc)",
    )
    positions = Positions(times_s, coordinates, "takeoff", np.ones(len(table), int))
    return Log(path, "Airdata log" if is_airdata else "Litchi log", {"gnss": positions}, attitudes)


def refuse_flight_record(path: Path, head: Head) -> None:
    if re.match(r"DJI.*FlightRecord", path.name) and path.suffix.lower() == ".txt" and not head.text:
        raise UavlabError(f"{path}: DJI's own flight records are encrypted. Export a CSV with Airdata or Litchi")


def _recognises(path: Path, head: Head) -> bool:
    """A retyped header counts too: as a plain table, its heights would be taken as above the ellipsoid."""
    return all(re.search(heading, head.text, re.I) for heading in _OWN_HEADINGS)


EXPORT = LogFormat("Airdata or Litchi log", _recognises, _read)
