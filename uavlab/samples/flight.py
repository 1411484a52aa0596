"""Read one flight: a pose and flags for every row of its recording."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..campaign.schema import Campaign, Flight
from ..formats.arrays import read_columns
from ..formats.logs.reading import log_format
from ..formats.logs.tables import log_from_table
from ..formats.receivers.format import Request
from ..formats.receivers.reading import channels_in, receiver_format, rows_at_frequency
from ..formats.receivers.recording import Recording, channel_columns, recording_from_table
from ..formats.receivers.spectra import bins_in, has_row_for_each_bin, tone_in_table
from ..formats.scans import read_scan
from ..formats.table import Table
from ..formats.times import TIME_COLUMNS, describe_span, optional_times, read_times
from ..reporting import UavlabError
from .flags import Flag, signal_flags
from .interpolation import interpolate_gains, rising
from .noise_floor import without_noise_floor
from .poses import Poses, poses_at, poses_of_rows
from .recordings import as_signals, read_recording, request_of


@dataclass(frozen=True)
class FlightData:
    """A recording on the log's clock, the drone's `poses` (row) and `flags` (row, channel), all in the file's order."""

    recording: Recording
    poses: Poses
    flags: np.ndarray
    files: tuple[Path, ...]


def read_flight(campaign: Campaign, flight: Flight) -> FlightData:
    """Read, align, flag and through-calibrate one flight."""
    request = request_of(campaign, flight)
    if flight.samples and not receiver_format(flight.samples):
        recording, poses = _from_one_table(flight.samples, campaign, flight, request)
    else:
        path = flight.rf or flight.samples
        assert path
        if flight.samples and not log_format(path):
            raise UavlabError(f"{path}: this recording holds no positions. Name it as rf, and a flight log as pose")
        recording = read_recording(path, flight, request, may_drift=not campaign.is_coherent)
        assert recording.times_s is not None
        poses = poses_at(recording.times_s + flight.clock_offset_s, path, campaign, flight)

    flags = _signal_flags(recording, flight) | np.where(poses.known, poses.motion, np.uint16(Flag.NO_POSE))[:, None]
    recording, in_noise = without_noise_floor(recording, flight, poses.positions_m, flags == 0)
    flags[in_noise] |= np.uint16(Flag.LOW_SIGNAL)
    if flight.through:
        recording = _divided_by_through(recording, flight.through, request)
    if flight.conjugate:
        recording = replace(recording, values=recording.values.conj())
    if recording.times_s is not None:
        recording = replace(recording, times_s=recording.times_s + flight.clock_offset_s)
    files = (*recording.files, *filter(None, (flight.pose, flight.attitude, flight.through)), *poses.files)
    return FlightData(recording, poses, flags, files)


def _from_one_table(path: Path, campaign: Campaign, flight: Flight, request: Request) -> tuple[Recording, Poses]:
    table = read_scan(path, request, flight.grid_axes)
    times_s = optional_times(table, flight.date_order)
    recording = tone_in_table(table, times_s, request) if _holds_spectra(table, times_s, request.channels) else None
    if recording is None:
        rows = rows_at_frequency(table, request)
    elif times_s is not None and len(recording.values) < len(table):  # a row for each time and frequency
        rows = np.unique(times_s, return_index=True)[1]
    else:
        rows = np.arange(len(table))
    if len(rows) < len(table):
        table, times_s = table.rows(rows), None if times_s is None else times_s[rows]
    log = log_from_table(
        table,
        np.zeros(len(table)) if times_s is None else times_s,
        need_position=True,
        need_attitude=flight.attitude is None and flight.heading_deg is None,
    )
    poses = poses_of_rows(log, campaign, flight, timed=times_s is not None)
    return as_signals(recording or channels_in(table, times_s, request), flight, request), poses


def _holds_spectra(table: Table, times_s: np.ndarray | None, channels: Sequence[str]) -> bool:
    """Whether a table of samples has spectra of power. One with phases over frequency is a network analyser's sweep."""
    if not any(map(table.has, channel_columns(channels))):
        return bool(bins_in(table))
    if times_s is None or not has_row_for_each_bin(table, times_s):
        return False
    shares_bins = len(np.unique(times_s)) * len(np.unique(table.measure("frequency", "hz"))) <= 2 * len(table)
    return shares_bins and not any(table.has(f"{name}_{part}") for name in channels for part in ("im", "deg", "rad"))


def _signal_flags(recording: Recording, flight: Flight) -> np.ndarray:
    is_reduced, times_s = recording.flags is not None, recording.times_s
    flags = signal_flags(
        recording.values,
        is_stream=times_s is not None and not is_reduced,
        full_scale=None if is_reduced else flight.full_scale,
        noise_floor_db=flight.noise_floor_db,
    )
    if recording.flags is not None:
        flags |= recording.flags
    if recording.at_full_scale is not None:
        flags[recording.at_full_scale] |= np.uint16(Flag.CLIPPED)
    if times_s is not None and np.any(np.diff(times_s) <= 0):  # a row that was written twice counts once
        order = np.argsort(times_s, kind="stable")
        same_values = np.all(recording.values[order[1:]] == recording.values[order[:-1]], axis=1)
        repeated = (np.diff(times_s[order]) == 0) & same_values
        flags[order[1:][repeated]] |= np.uint16(Flag.MISSING)
    return flags


def _divided_by_through(recording: Recording, path: Path, request: Request) -> Recording:
    names = request.channels
    table = request.once(path, lambda: read_columns(path, [*TIME_COLUMNS, *channel_columns(names)], {}))
    table = table.rows(rows_at_frequency(table, request))
    readings_s = read_times(table, request.date_order)
    readings = recording_from_table(table, names, readings_s)
    times_s = recording.times_s
    if times_s is None:
        raise UavlabError(f"{recording.files[0]}: through readings need a time column in the samples")
    if len(bad := np.argwhere(~np.isfinite(readings.values) | (readings.values == 0))):
        raise table.error(bad[0, 0], f"the through reading of channel {names[bad[0, 1]]} is zero or missing")
    away = max(readings_s.min() - times_s.max(), times_s.min() - readings_s.max())
    if away > max(float(np.ptp(times_s)), 600):
        raise UavlabError(
            f"{path}: the clocks do not overlap: the through readings run from {describe_span(readings_s)}, "
            f"and {recording.files[0]} from {describe_span(times_s)}"
        )
    rows = rising(readings_s, np.ones(len(table), bool))
    gains = interpolate_gains(readings_s[rows], readings.values[rows], times_s)
    with np.errstate(invalid="ignore"):  # values that are not finite are already flagged
        values = recording.values / (gains if recording.has_phase else np.abs(gains))
    return replace(recording, values=values.astype(np.complex64))
