"""SigMF recordings of interleaved complex channels.

The `sigmf` package takes longer to import than a campaign takes to read, and it neither times each
capture nor tells which integers were at full scale. The tests compare this reader with it.
"""

import hashlib
import json
import re
from pathlib import Path

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ..memory import require_memory
from ..reporting import UavlabError, warn
from .files import atomic_write, read_text, require_file
from .recording import Recording
from .times import format_utc, parse_utc

SUFFIXES = (".sigmf-meta", ".sigmf-data")


class _Core(BaseModel):
    model_config = ConfigDict(alias_generator=lambda name: f"core:{name}", allow_inf_nan=False)


class _Global(_Core):
    datatype: str
    sample_rate: float = Field(gt=0)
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


def read_sigmf(path: Path, channel_count: int) -> Recording:
    """Read a recording that should hold `channel_count` channels. Integers are scaled to +-1."""
    path = path.with_suffix(".sigmf-meta")
    metadata = _read_metadata(path)
    header, captures = metadata.header, metadata.captures or [_Capture()]
    if header.num_channels != channel_count:
        raise UavlabError(
            f"{path}: the recording has {header.num_channels} channels, "
            f"but the campaign file lists {channel_count} for this flight"
        )
    dtype = _component_type(path, header.datatype)
    data_path = path.with_name(Path(header.dataset).name) if header.dataset else path.with_suffix(SUFFIXES[1])
    size = require_file(data_path) - header.trailing_bytes - sum(each.header_bytes for each in captures)
    rows, left_over = divmod(size, 2 * channel_count * dtype.itemsize)
    starts = [each.sample_start - header.offset for each in captures]
    if starts != sorted(starts) or starts[0] < 0:
        raise UavlabError(f"{path}: core:sample_start must rise from capture to capture, from core:offset on")
    if rows <= starts[-1]:
        raise UavlabError(f"{data_path}: the file is cut off before its last capture begins")
    if left_over:
        warn(
            f"{data_path}: the last {left_over} bytes do not fill a sample of {channel_count} channels, and are "
            "left out. The file was cut short, or its channel count or data type is wrong"
        )
    require_memory(
        size + 60 * rows * channel_count,
        f"{data_path}: reading {rows:,} samples",
        "Average the recording down first.",
        announce=False,
    )
    raw = data_path.read_bytes()
    if header.sha512 and hashlib.sha512(raw).hexdigest() != header.sha512.lower():
        raise UavlabError(f"{data_path}: the data do not match core:sha512 in {path.name}")

    counts = np.diff([*starts, rows])
    skipped = np.cumsum([each.header_bytes for each in captures])
    row_bytes = 2 * channel_count * dtype.itemsize
    parts = np.concatenate(
        [
            np.frombuffer(raw, dtype, 2 * channel_count * count, start * row_bytes + skip)
            for start, count, skip in zip(starts, counts, skipped, strict=True)
        ]
    ).reshape(-1, channel_count, 2)
    values, at_full_scale = _to_complex(parts)
    frequencies = tuple({each.frequency for each in captures if each.frequency})
    times = _sample_times(path, captures, counts, header.sample_rate)
    return Recording((path, data_path), times, values, True, at_full_scale, frequencies)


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
    match = re.fullmatch(r"c(f32|f64|[iu]16|[iu]32)_([lb])e|c([iu]8)", datatype)
    if not match:
        raise UavlabError(f"{path}: core:datatype is {datatype!r}; a complex type such as cf32_le is needed")
    name = match[1] or match[3]
    return np.dtype(f"{'>' if match[2] == 'b' else '<'}{name[0]}{int(name[1:]) // 8}")


def _to_complex(parts: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    with np.errstate(over="ignore", invalid="ignore"):
        values = parts.astype(np.float32)
    if parts.dtype.kind == "f":
        return values.view(np.complex64)[..., 0], None
    limits = np.iinfo(parts.dtype)
    half_range = (limits.max - limits.min + 1) / 2
    values = (values - np.float32(limits.min + half_range)) / np.float32(half_range)
    return values.view(np.complex64)[..., 0], ((parts == limits.max) | (parts <= limits.min + 1)).any(-1)


def _sample_times(path: Path, captures: list[_Capture], counts: np.ndarray, rate_hz: float) -> np.ndarray:
    """A capture without a time continues from the one before, past any samples that were dropped."""
    times = []
    start_s, previous = 0.0, captures[0]
    for capture, count in zip(captures, counts, strict=True):
        if capture.datetime is not None:
            start_s = parse_utc(np.array([capture.datetime]))[0]
            if np.isnan(start_s):
                raise UavlabError(f"{path}: core:datetime {capture.datetime!r} is not an ISO 8601 time")
        else:
            start_s += (_stream_index(capture) - _stream_index(previous)) / rate_hz
        times.append(start_s + np.arange(count) / rate_hz)
        previous = capture
    return np.concatenate(times)


def _stream_index(capture: _Capture) -> int:
    return capture.sample_start if capture.global_index is None else capture.global_index
