"""SigMF recordings of interleaved complex channels.

The `sigmf` package takes longer to import than a campaign takes to read, and it neither times each
capture nor tells which integers were at full scale. The tests compare this reader with it.
"""

import hashlib
import json
import math
import re
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ...reporting import UavlabError, warn
from ..files import atomic_write, read_text, require_file
from ..limits import require_within
from ..times import format_utc, parse_utc
from .stream import Run, Stream

SUFFIXES = (".sigmf-meta", ".sigmf-data")


class _Core(BaseModel):
    model_config = ConfigDict(alias_generator=lambda name: f"core:{name}", allow_inf_nan=False)


class _Global(_Core):
    datatype: str
    sample_rate: float | None = Field(default=None, ge=1e-6, le=1e12)
    num_channels: int = Field(default=1, ge=1)
    offset: int = Field(default=0, ge=0, lt=2**62)
    trailing_bytes: int = Field(default=0, ge=0)
    dataset: str | None = None
    sha512: str | None = None


class _Capture(_Core):
    sample_start: int = Field(default=0, ge=0, lt=2**62)
    header_bytes: int = Field(default=0, ge=0)
    global_index: int | None = Field(default=None, ge=0, lt=2**62)
    frequency: float | None = None
    datetime: str | None = None


class _Metadata(BaseModel):
    header: _Global = Field(alias="global")
    captures: list[_Capture] = []


@dataclass(frozen=True)
class Contents:
    """What a recording's metadata and the size of its data say. Where it has no rate, `starts_s` is empty."""

    metadata: _Metadata
    path: Path
    data_path: Path
    dtype: np.dtype
    counts: np.ndarray
    starts_s: list[float]

    def read(self, capture: int, start: int, stop: int) -> np.ndarray:
        """Parts (sample, channel, 2) of one capture, or (sample, channel, 1) of a real recording."""
        header, captures = self.metadata.header, self.metadata.captures
        shape = stop - start, header.num_channels, 1 + header.datatype.startswith("c")
        skipped = sum(each.header_bytes for each in captures[: capture + 1]) if self._has_headers else 0
        offset = (captures[capture].sample_start - header.offset + start) * shape[1] * shape[2] * self.dtype.itemsize
        return np.fromfile(self.data_path, self.dtype, math.prod(shape), offset=offset + skipped).reshape(shape)

    @cached_property
    def _has_headers(self) -> bool:
        return any(each.header_bytes for each in self.metadata.captures)


def describe_sigmf(path: Path, channel_count: int | None = None) -> Contents:
    path = path.with_suffix(".sigmf-meta")
    metadata = _read_metadata(path)
    header, captures = metadata.header, metadata.captures
    if not captures:
        captures.append(_Capture.model_validate({"core:sample_start": header.offset}))
    require_within(path, header.num_channels, "channels")
    if channel_count not in (None, header.num_channels):
        raise UavlabError(
            f"{path}: the recording has {header.num_channels} channels, "
            f"but the campaign file lists {channel_count} for this flight"
        )
    dtype = _component_type(path, header.datatype)
    data_path = path.with_name(Path(header.dataset).name) if header.dataset else path.with_suffix(SUFFIXES[1])
    size = require_file(data_path) - header.trailing_bytes - sum(each.header_bytes for each in captures)
    rows, left_over = divmod(size, (1 + header.datatype.startswith("c")) * header.num_channels * dtype.itemsize)
    starts = [each.sample_start - header.offset for each in captures]
    if starts != sorted(starts) or starts[0] < 0:
        raise UavlabError(f"{path}: core:sample_start must rise from capture to capture, from core:offset on")
    if rows <= starts[0]:
        raise UavlabError(f"{data_path}: the file is cut off before its first capture begins")
    if rows <= starts[-1]:
        warn(f"{data_path}: the file is cut off before its last capture begins. What it holds is used")
    elif left_over:
        warn(
            f"{data_path}: the last {left_over} bytes do not fill a sample of {header.num_channels} channels, and are "
            "left out. The file was cut short, or its channel count or data type is wrong"
        )
    starts_s = _capture_times(path, captures, header.sample_rate) if header.sample_rate else []
    return Contents(metadata, path, data_path, dtype, np.diff(np.minimum([*starts, rows], rows)), starts_s)


def open_sigmf(path: Path, channel_count: int) -> Stream:
    """A complex recording that should hold `channel_count` channels."""
    found = describe_sigmf(path, channel_count)
    path, header = found.path, found.metadata.header
    if not header.datatype.startswith("c"):
        raise UavlabError(f"{path}: core:datatype is {header.datatype!r}; a complex type such as cf32_le is needed")
    if not header.sample_rate:
        raise UavlabError(f"{path}: there is no core:sample_rate, so the samples have no times")
    if header.sha512:
        with found.data_path.open("rb") as file:
            if hashlib.file_digest(file, "sha512").hexdigest() != header.sha512.lower():
                raise UavlabError(f"{found.data_path}: the data do not match core:sha512 in {path.name}")
    runs = [
        Run(found.starts_s[index], int(count), partial(found.read, index))
        for index, count in enumerate(found.counts)
        if count
    ]
    frequencies = tuple({each.frequency for each in found.metadata.captures if each.frequency})
    return Stream((path, found.data_path), header.sample_rate, channel_count, runs.__iter__, frequencies)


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
    with atomic_write(path.with_suffix(".sigmf-data")) as scratch:
        values.astype("<c8").tofile(scratch)
    with atomic_write(path.with_suffix(".sigmf-meta")) as scratch:
        scratch.write_text(json.dumps(metadata, indent=1), encoding="utf-8")


def _read_metadata(path: Path) -> _Metadata:
    try:
        return _Metadata.model_validate_json(read_text(path))
    except ValidationError as error:
        first = error.errors()[0]
        where = "".join(f"{part}: " for part in first["loc"])
        raise UavlabError(f"{path}: this is not usable SigMF metadata ({where}{first['msg']})") from None


def _component_type(path: Path, datatype: str) -> np.dtype:
    match = re.fullmatch(r"[cr](f32|f64|[iu]16|[iu]32)_([lb])e|[cr]([iu]8)", datatype)
    if not match:
        raise UavlabError(f"{path}: core:datatype is {datatype!r}; a complex type such as cf32_le is needed")
    name = match[1] or match[3]
    return np.dtype(f"{'>' if match[2] == 'b' else '<'}{name[0]}{int(name[1:]) // 8}")


def _capture_times(path: Path, captures: list[_Capture], rate_hz: float) -> list[float]:
    """A capture without a time continues from the one before, past any samples that were dropped."""
    times = []
    start_s, previous = 0.0, captures[0]
    for capture in captures:
        if capture.datetime is not None:
            start_s = parse_utc(np.array([capture.datetime]))[0]
            if np.isnan(start_s):
                raise UavlabError(f"{path}: core:datetime {capture.datetime!r} is not an ISO 8601 time")
        else:
            start_s += (_stream_index(capture) - _stream_index(previous)) / rate_hz
        times.append(start_s)
        previous = capture
    return times


def _stream_index(capture: _Capture) -> int:
    return capture.sample_start if capture.global_index is None else capture.global_index
