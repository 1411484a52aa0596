"""Times, as seconds. UTC times count from 1970."""

import calendar
import re
from typing import Literal

import numpy as np
import pandas as pd

from ..reporting import UavlabError, warn
from .assumptions import assume
from .table import Table

DateOrder = Literal["dmy", "mdy"] | None

_SECONDS = {"time_s": 1.0, "time_ms": 1e-3, "time_us": 1e-6}
TIME_COLUMNS = ("time_utc", *_SECONDS, "time")
_EPOCH = pd.Timestamp(0, unit="s", tz="UTC")
GPS_EPOCH_S, WEEK_S, DAY_S = 315_964_800, 604_800, 86_400
_LEAP_MONTHS = """1981-07 1982-07 1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07
    1994-07 1996-01 1997-07 1999-01 2006-01 2009-01 2012-07 2015-07 2017-01"""
_LEAPS = np.array(_LEAP_MONTHS.split(), "datetime64[s]").astype(float)
"""When GPS time gained each second on UTC, from the IERS's Bulletin C."""
_MONTHS = [name.lower() for name in calendar.month_abbr[1:]]
_DATE_AND_CLOCK = r"^(.*?)[ T_,]+(\d{1,2}):(\d\d:\d\d(?:[.,]\d+)?|\d\d) ?([AP]M)? ?(Z|UTC|GMT|[-+]\d\d:?\d\d)?$"
_SPREADSHEET_DAYS = (25_569, 80_000)
"""From 1970 to 2119."""


def utc_from_gps(seconds: np.ndarray) -> np.ndarray:
    """UTC of GPS times that count from 1970, as a calendar date in GPS time does."""
    return seconds - np.searchsorted(_LEAPS + np.arange(1, len(_LEAPS) + 1), seconds, "right")


def utc_from_gps_week(weeks: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    return utc_from_gps(GPS_EPOCH_S + WEEK_S * weeks + seconds)


def parse_utc(texts: np.ndarray) -> np.ndarray:
    """Seconds of ISO 8601 times, in UTC unless they state an offset; NaN for anything else."""
    text = pd.Series(texts, dtype=str).str.upper().str.removesuffix("UTC").str.strip().str.replace(",", ".")
    has_time_of_day = text.str.match(r"\d{4}.*[T ]\d")
    moments = pd.to_datetime(text.where(has_time_of_day), format="ISO8601", utc=True, errors="coerce")
    return (moments - _EPOCH).dt.total_seconds().to_numpy(float)


def format_utc(seconds: np.ndarray) -> np.ndarray:
    """ISO 8601 times, to the millisecond."""
    return np.datetime_as_string(np.round(seconds * 1e3).astype("datetime64[ms]"), timezone="UTC")


def optional_times(table: Table, date_order: DateOrder = None) -> np.ndarray | None:
    """`read_times` for a table that needs none. A column that is just headed "time" may mean anything."""
    if any(table.has(name) for name in TIME_COLUMNS if name != "time"):
        return read_times(table, date_order)
    try:
        return read_times(table, date_order) if table.has("time") else None
    except UavlabError as error:
        warn("times_doubtful", f"{error}. The table is read without times")
        return None


def read_times(table: Table, date_order: DateOrder = None) -> np.ndarray:
    """A table's times: dates in any common spelling, or numbers whose unit the heading or their size tells."""
    name = next((name for name in TIME_COLUMNS if table.has(name)), None)
    name = name or table.choose("Time", ["time_utc"], ["time_s"])[0]
    if name in _SECONDS:
        assume(table.path, clock=f"column {name}, which meets a UTC clock as time since 1970")
        seconds = table.numbers([name])[:, 0] * _SECONDS[name]
        if np.median(seconds) > 1e11:
            raise table.error(
                0, f"the times in column {name} lie thousands of years ahead. Name it time_ms or time_us, as they are"
            )
        return seconds
    if table.is_numeric(name):
        assume(table.path, clock=f"column {name}, in the unit that the size of its numbers suggests")
        return _counted(table, name)
    assume(table.path, clock="dates, in UTC unless they state an offset")
    texts = table.text(name)
    if table.has("date") and re.match(r"\d{1,2}:", texts[0]):
        texts = table.text("date") + " " + texts
    return read_dates(table, name, texts, date_order)


def read_dates(table: Table, name: str, texts: np.ndarray, date_order: DateOrder = None) -> np.ndarray:
    """Seconds of the dates `texts`, which come from the column `name`."""
    seconds = parse_utc(texts)
    if np.isnan(seconds).any():
        parts = pd.Series(texts, dtype=str).str.upper().str.extract(_DATE_AND_CLOCK).fillna("")
        dates = parts[0].map(_iso_dates(table, name, parts[0], date_order))
        hours = pd.to_numeric(parts[1]).fillna(99).astype(int)
        hours = hours.where(parts[3] == "", hours % 12 + 12 * (parts[3] == "PM")).astype(str).str.zfill(2)
        spelt = parse_utc((dates + "T" + hours + ":" + parts[2] + parts[4].replace("GMT", "")).to_numpy())
        seconds = np.where(np.isnan(seconds), spelt, seconds)
    if len(bad := np.flatnonzero(np.isnan(seconds))):
        raise table.error(
            bad[0], f"{texts[bad[0]][:40]!r} in column {name} is not a date and time such as 2024-06-11T09:30:00.1Z"
        )
    return seconds


def _counted(table: Table, name: str) -> np.ndarray:
    """Times since 1970, whose size tells their unit, or a spreadsheet's days since 1900."""
    numbers = table.numbers([name])[:, 0]
    for unit in (1.0, 1e-3, 1e-6, 1e-9):
        if 5e8 < np.median(numbers) * unit < 5e9:
            return numbers * unit
    if (
        name == "time_utc"
        and _SPREADSHEET_DAYS[0] < numbers.min()
        and numbers.max() < min(numbers.min() + 1, _SPREADSHEET_DAYS[1])
    ):
        return (numbers - _SPREADSHEET_DAYS[0]) * DAY_S
    raise table.error(
        0, f"the unit of {numbers[0]:g} in column {name} is not stated. Name the column time_s, time_ms or time_us"
    )


def _iso_dates(table: Table, name: str, dates: pd.Series, order: DateOrder) -> dict[str, str]:
    """Each distinct date as YYYY-MM-DD, or empty. One whose day and month could be swapped is refused."""
    spelt, open_ones = dict.fromkeys(dates.unique(), ""), {}
    for date in spelt:
        numbers = re.findall(r"\d+", date)
        months = [_MONTHS.index(word[:3]) + 1 for word in re.findall("[a-z]+", date.lower()) if word[:3] in _MONTHS]
        if len(months) == 1 and sorted(map(len, numbers)) in ([1, 4], [2, 4]):
            day, year = sorted(numbers, key=len)
            spelt[date] = f"{year}-{months[0]:02d}-{day:0>2}"
        elif len(numbers) == 3 and len(numbers[0]) == 4:
            spelt[date] = "{}-{:0>2}-{:0>2}".format(*numbers)
        elif len(numbers) == 3 and len(numbers[2]) == 4 and max(map(len, numbers[:2])) <= 2:
            open_ones[date] = [int(each) for each in numbers]
    for date, (first, second, _) in open_ones.items():
        order = order or ("dmy" if first > 12 or "." in date else "mdy" if second > 12 else None)
    for date, (first, second, full_year) in open_ones.items():
        if order is None and first != second:
            raise table.error(
                (dates == date).to_numpy().argmax(),
                f"the date {date} in column {name} may start with its day or its month. "
                'Set the flight\'s date_order to "dmy" or "mdy"',
            )
        spelt[date] = (
            f"{full_year}-{first:02d}-{second:02d}" if order == "mdy" else f"{full_year}-{second:02d}-{first:02d}"
        )
    return spelt


def span_of(times_s: np.ndarray) -> tuple[float, float] | None:
    """The first and the last of the times that are real ones."""
    times_s = times_s[np.abs(times_s) < 1e11]
    return (float(times_s.min()), float(times_s.max())) if len(times_s) else None


def describe_span(seconds: np.ndarray) -> str:
    """The first and last of some times, for a message. Large ones are taken for UTC."""
    ends = np.array([seconds.min(), seconds.max()])
    if ends[0] > 1e8 and ends[1] < 1e11:
        return " to ".join(format_utc(ends))
    return f"{ends[0]:g} s to {ends[1]:g} s"
