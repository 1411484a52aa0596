"""What a SigMF recording's metadata says, and where its samples lie."""

import hashlib
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ...reporting import UavlabError, short_path, warn
from ..assumptions import assume
from ..files import read_text, require_file
from ..limits import require_within
from ..times import parse_utc

SUFFIXES = (".sigmf-meta", ".sigmf-data")
_STAMP_JITTER_S = 0.02
"""A computer's stamps differ by this much from a count of samples, without any pause."""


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
class DataFile:
    """Where a recording's samples lie: in a file of their own, or in `size` bytes from `start` within an archive."""

    path: Path
    start: int
    size: int

    def sha512(self) -> str:
        digest = hashlib.sha512()
        with self.path.open("rb") as file:
            file.seek(self.start)
            for done in range(0, self.size, 2**20):
                digest.update(file.read(min(2**20, self.size - done)))
        return digest.hexdigest()


@dataclass(frozen=True)
class StoredRecording:
    """What a recording's metadata and the size of its data say. Where it has no rate, `starts_s` is empty.

    A capture that cannot be placed in time starts at NaN.
    """

    metadata: _Metadata
    path: Path
    name: str
    data: DataFile
    dtype: np.dtype
    counts: np.ndarray
    starts_s: list[float]

    def read(self, capture: int, start: int, stop: int) -> np.ndarray:
        """Parts (sample, channel, 2) of one capture, or (sample, channel, 1) of a real recording."""
        header, captures = self.metadata.header, self.metadata.captures
        shape = stop - start, header.num_channels, 1 + header.datatype.startswith("c")
        skipped = sum(each.header_bytes for each in captures[: capture + 1]) if self._has_headers else 0
        offset = (captures[capture].sample_start - header.offset + start) * shape[1] * shape[2] * self.dtype.itemsize
        return np.fromfile(
            self.data.path, self.dtype, math.prod(shape), offset=self.data.start + offset + skipped
        ).reshape(shape)

    @cached_property
    def _has_headers(self) -> bool:
        return any(each.header_bytes for each in self.metadata.captures)


def describe_sigmf(path: Path, channel_count: int | None = None) -> StoredRecording:
    """A recording that is a pair of files, of which `path` is either."""
    path = path.with_suffix(".sigmf-meta")

    def data_of(dataset: str | None) -> DataFile:
        name = Path(dataset or "").name
        data_path = path.with_name(name) if name and name.isprintable() else path.with_suffix(SUFFIXES[1])
        return DataFile(data_path, 0, require_file(data_path))

    return describe_stored(path, read_text(path), data_of, path.stem, channel_count)


def describe_stored(
    path: Path, text: str, data_of: Callable[[str | None], DataFile], name: str, channel_count: int | None = None
) -> StoredRecording:
    """The recording whose metadata is `text`. `data_of` finds its samples, given its `core:dataset`."""
    metadata = _parsed_metadata(path, text)
    header, captures = metadata.header, metadata.captures
    if not captures:
        captures.append(_Capture.model_validate({"core:sample_start": header.offset}))
    require_within(path, header.num_channels, "channels")
    if channel_count is not None:  # before the size of the data is blamed
        require_channels(path, header.num_channels, channel_count)
    dtype, data = _component_type(path, header.datatype), data_of(header.dataset)
    data_path, size = data.path, data.size - header.trailing_bytes - sum(each.header_bytes for each in captures)
    rows, left_over = divmod(size, (1 + header.datatype.startswith("c")) * header.num_channels * dtype.itemsize)
    if captures[0].sample_start < header.offset:  # some writers count from the file's own start
        for each in captures:
            each.sample_start += header.offset
    starts = [each.sample_start - header.offset for each in captures]
    if starts != sorted(starts):
        raise UavlabError(f"{path}: core:sample_start must rise from capture to capture")
    if rows <= starts[0]:
        raise UavlabError(f"{data_path}: the file is cut off before its first capture begins")
    if rows <= starts[-1]:
        warn(
            "file_cut_short",
            f"{short_path(data_path)}: the file is cut off before its last capture begins. What it holds is used",
        )
    elif left_over:
        warn(
            "file_cut_short",
            f"{short_path(data_path)}: the last {left_over} bytes do not fill a sample of {header.num_channels} "
            "channels, and are left out. The file was cut short, or its channel count or data type is wrong",
        )
    starts_s = _capture_times(path, captures, header.sample_rate) if header.sample_rate else []
    assume(
        path,
        units="floats as they are" if dtype.kind == "f" else "integers, scaled so that full scale is 1",
        clock="UTC" if any(each.datetime for each in captures) else "not stated, so it starts at 0 s",
    )
    return StoredRecording(metadata, path, name, data, dtype, np.diff(np.minimum([*starts, rows], rows)), starts_s)


def require_channels(path: Path, held: int, listed: int) -> None:
    if held != listed:
        raise UavlabError(
            f"{path}: the recording has {held} channels, but the campaign file lists {listed} for this flight"
        )


def _parsed_metadata(path: Path, text: str) -> _Metadata:
    try:
        return _Metadata.model_validate_json(text)
    except ValidationError as error:
        first = error.errors()[0]
        where = "".join(f"{part}: " for part in first["loc"])
        raise UavlabError(f"{path}: this is not usable SigMF metadata ({where}{first['msg']})") from None


def _component_type(path: Path, datatype: str) -> np.dtype:
    match = re.fullmatch(r"[cr](f32|f64|[iu]16|[iu]32)_([lb])e|[cr]([iu]8)(?:_[lb]e)?", datatype)
    if re.fullmatch(r"[cr](f32|f64|[iu]16|[iu]32)", datatype):
        raise UavlabError(f"{path}: core:datatype is {datatype!r}, which lacks its byte order, _le or _be")
    if not match:
        raise UavlabError(f"{path}: core:datatype is {datatype!r}, which is none of SigMF's types, such as cf32_le")
    name = match[1] or match[3]
    return np.dtype(f"{'>' if match[2] == 'b' else '<'}{name[0]}{int(name[1:]) // 8}")


def _capture_times(path: Path, captures: list[_Capture], rate_hz: float) -> list[float]:
    """A capture without a time is counted from the nearest that has one, past any samples that were dropped.

    That holds only if the stream ran on. Where the captures with times show that it did not, it is left out.
    """
    stated_s = parse_utc(np.array([each.datetime or "" for each in captures]))
    dated = np.flatnonzero([each.datetime is not None for each in captures])
    if len(bad := dated[np.isnan(stated_s[dated])]):
        raise UavlabError(f"{path}: core:datetime {captures[bad[0]].datetime!r} is not an ISO 8601 time")
    indices, dropped = [], 0
    for each in captures:
        dropped = dropped if each.global_index is None else each.global_index - each.sample_start
        indices.append(each.sample_start + dropped)
    counted_s = (np.array(indices) - indices[0]) / rate_hz
    if not len(dated):
        return counted_s.tolist()
    origins_s, rows = stated_s[dated] - counted_s[dated], np.arange(len(captures))
    before = np.maximum(np.searchsorted(dated, rows, "right") - 1, 0)
    times_s = np.where(np.isnan(stated_s), origins_s[before] + counted_s, stated_s)
    breaks = np.abs(np.diff(origins_s)) > max(0.5 / rate_hz, _STAMP_JITTER_S)
    is_outside = (rows < dated[0]) | (rows > dated[-1])
    is_open = np.isnan(stated_s) & np.array([each.global_index is None for each in captures])
    is_lost = is_open & np.where(is_outside, breaks.any(), np.r_[breaks, False][before])
    if is_lost.any():
        warn(
            "times_doubtful",
            f"{short_path(path)}: {is_lost.sum()} capture(s) have no core:datetime, in a recording with pauses, and "
            "are left out",
        )
    elif is_open.any() and len(dated) == 1:
        warn(
            "times_doubtful",
            f"{short_path(path)}: {is_open.sum()} capture(s) have no core:datetime or core:global_index. They are "
            "taken to follow each other without a pause, and are misplaced if there was one",
        )
    return np.where(is_lost, np.nan, times_s).tolist()
