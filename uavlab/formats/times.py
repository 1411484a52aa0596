"""Time columns, as seconds. UTC times count from 1970."""

import numpy as np
import pandas as pd

from .table import Table

TIME_COLUMNS = ("time_utc", "time_s")
_EPOCH = pd.Timestamp(0, unit="s", tz="UTC")


def parse_utc(texts: np.ndarray) -> np.ndarray:
    """Seconds of ISO 8601 times, in UTC unless they state an offset; NaN for anything else."""
    text = pd.Series(texts, dtype=str).str.upper().str.removesuffix("UTC").str.strip().str.replace(",", ".")
    has_time_of_day = text.str.match(r"\d{4}.*[T ]\d")
    moments = pd.to_datetime(text.where(has_time_of_day), format="ISO8601", utc=True, errors="coerce")
    return (moments - _EPOCH).dt.total_seconds().to_numpy(float)


def format_utc(seconds: np.ndarray) -> np.ndarray:
    """ISO 8601 times, to the millisecond."""
    return np.datetime_as_string(np.round(seconds * 1e3).astype("datetime64[ms]"), timezone="UTC")


def read_times(table: Table) -> np.ndarray:
    """A table's `time_utc` or `time_s` column."""
    if table.choose("Time", ["time_utc"], ["time_s"]) == ["time_s"]:
        return table.numbers(["time_s"])[:, 0]
    texts = table.text("time_utc")
    seconds = parse_utc(texts)
    if len(bad := np.flatnonzero(np.isnan(seconds))):
        raise table.error(
            bad[0], f"{texts[bad[0]][:40]!r} in column time_utc is not an ISO 8601 time such as 2024-06-11T09:30:00.1Z"
        )
    return seconds


def describe_span(seconds: np.ndarray) -> str:
    """The first and last of some times, for a message. Large ones are taken for UTC."""
    ends = np.array([seconds.min(), seconds.max()])
    if ends[0] > 1e8 and ends[1] < 1e11:
        return " to ".join(format_utc(ends))
    return f"{ends[0]:g} s to {ends[1]:g} s"
