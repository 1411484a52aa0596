"""SigMF recordings of interleaved complex channels.

The `sigmf` package takes longer to import than a campaign takes to read, and it neither times each
capture nor tells which integers were at full scale. The tests compare this reader with it.
"""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from ...reporting import UavlabError, short_path, warn
from ..frequencies import megahertz
from ..readings import Readings
from ..times import describe_span, format_utc, span_of
from ..writing import atomic_write
from .format import ReceiverFormat, Request, Summary
from .sigmf_metadata import SUFFIXES, StoredRecording, describe_sigmf, require_channels
from .stream import Run, Stream

_TUNING_STEP = 1e-7
"""As a share of the frequency. A receiver that is tuned to it again reports the same to within this."""


def open_sigmf(path: Path, channel_count: int, request: Request | None = None) -> Stream:
    """A complex recording that should hold `channel_count` channels."""
    found = describe_sigmf(path, channel_count)
    return stream_of(found.path, [found], channel_count, request)


def stream_of(path: Path, recordings: list[StoredRecording], channel_count: int, request: Request | None) -> Stream:
    """The channels of recordings that were made together, in their order. Each capture ends with the shortest."""
    require_channels(path, sum(each.metadata.header.num_channels for each in recordings), channel_count)
    first, rate_hz = recordings[0], recordings[0].metadata.header.sample_rate
    for each in recordings:
        (request.once if request else Readings().once)((each.path, each.name), partial(_require_usable, each))
        assert rate_hz
        is_alike = (each.metadata.header.sample_rate, each.dtype, len(each.counts)) == (
            rate_hz,
            first.dtype,
            len(first.counts),
        )
        if not is_alike or not np.allclose(each.starts_s, first.starts_s, 0, 0.5 / rate_hz, equal_nan=True):
            raise UavlabError(
                f"{path}: the recordings {first.name} and {each.name} differ in rate, type or time, so they are "
                "not channels of one stream. Give each a flight of its own"
            )
    assert rate_hz
    counts = np.array([each.counts for each in recordings])
    if np.ptp(counts, axis=0).any():
        warn("file_cut_short", f"{short_path(path)}: its recordings differ in length, and are all cut to the shortest")

    def read(capture: int, start: int, stop: int) -> np.ndarray:
        parts = [each.read(capture, start, stop) for each in recordings]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    tunings_hz = np.array([_tunings(each) for each in recordings])
    kept = np.isfinite(first.starts_s) & _tuned_to(path, tunings_hz[0], request, rate_hz) & (counts.min(0) > 0)
    if not kept.any():
        raise UavlabError(f"{path}: no capture at the flight's frequency has both samples and a time")
    runs = [
        Run(first.starts_s[index], int(count), partial(read, index), np.nan_to_num(tunings_hz[0, index]) or None)
        for index, count in enumerate(counts.min(0))
        if kept[index]
    ]
    files = dict.fromkeys([path, *(file for each in recordings for file in (each.path, each.data.path))])
    return Stream(tuple(files), rate_hz, channel_count, runs.__iter__, _distinct(tunings_hz[:, kept]))


def _tuned_to(path: Path, tunings_hz: np.ndarray, request: Request | None, rate_hz: float) -> np.ndarray:
    """The captures whose band holds the frequency, or if none does the nearest. One that states none is kept."""
    if request is None or np.isnan(tunings_hz).all():
        return np.ones(len(tunings_hz), bool)
    away_hz = np.abs(tunings_hz - request.frequency_hz)
    is_other = away_hz > max(rate_hz / 2, np.nanmin(away_hz) + _TUNING_STEP * request.frequency_hz)
    if is_other.any() and not request.tones_hz:
        warn(
            "other_frequency",
            f"{short_path(path)}: {is_other.sum()} of {len(is_other)} captures are tuned to "
            f"{megahertz(_distinct(tunings_hz[is_other]))}, and are left out",
            "note",
        )
    return ~is_other


def summary_of(recordings: list[StoredRecording]) -> Summary:
    first, frequencies = recordings[0], _distinct(np.concatenate([_tunings(each) for each in recordings]))
    header, span_s = first.metadata.header, None
    if header.sample_rate:
        span_s = span_of(np.r_[first.starts_s, first.starts_s + first.counts / header.sample_rate])
    channels = [f"ch{index}" for index in range(sum(each.metadata.header.num_channels for each in recordings))]
    facts = {
        "type": header.datatype,
        "channels": str(len(channels)),
        "samples": f"{first.counts.sum():,}",
        "rate": f"{header.sample_rate:g} Hz" if header.sample_rate else "not stated",
        "time": describe_span(np.array(span_s)) if span_s else "not stated",
        "frequency": megahertz(frequencies) if frequencies else "not stated",
    }
    return Summary(facts, span_s, channels, frequencies[0] if frequencies else None)


def _tunings(recording: StoredRecording) -> np.ndarray:
    """Each capture's frequency. One that states none stays at that of the one before."""
    return pd.Series([each.frequency or np.nan for each in recording.metadata.captures]).ffill().to_numpy(float)


def _distinct(tunings_hz: np.ndarray) -> tuple[float, ...]:
    return tuple(dict.fromkeys(tunings_hz[np.isfinite(tunings_hz)].tolist()))


def _require_usable(found: StoredRecording) -> None:
    path, header = found.path, found.metadata.header
    if not header.datatype.startswith("c"):
        raise UavlabError(f"{path}: core:datatype is {header.datatype!r}; a complex type such as cf32_le is needed")
    if not header.sample_rate:
        raise UavlabError(f"{path}: there is no core:sample_rate, so the samples have no times")
    if header.sha512 and found.data.sha512() != header.sha512.lower():
        raise UavlabError(f"{found.data.path}: the data do not match core:sha512 in {path.name}")


def write_sigmf(
    path: Path, values: np.ndarray, *, start_s: float, rate_hz: float, frequency_hz: float, description: str
) -> None:
    """Write complex `values` (row, channel) as one capture that starts at the UTC time `start_s`."""
    header = {
        "datatype": "cf32_le",
        "version": "1.2.0",
        "sample_rate": rate_hz,
        "num_channels": values.shape[1],
        "description": description,
    }
    capture = {"sample_start": 0, "frequency": frequency_hz, "datetime": format_utc(np.array([start_s]))[0]}
    metadata = {
        "global": {f"core:{key}": value for key, value in header.items()},
        "captures": [{f"core:{key}": value for key, value in capture.items()}],
        "annotations": [],
    }
    with atomic_write(path.with_suffix(".sigmf-meta")) as meta, atomic_write(path.with_suffix(".sigmf-data")) as data:
        values.astype("<c8").tofile(data)
        meta.write_text(json.dumps(metadata, indent=1), encoding="utf-8")


RECORDING = ReceiverFormat(
    "SigMF",
    lambda path: path.suffix.lower() in SUFFIXES,
    lambda path, request: open_sigmf(path, len(request.channels), request),
    lambda path: summary_of([describe_sigmf(path)]),
)
