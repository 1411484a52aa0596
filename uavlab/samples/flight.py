"""Read one flight: a pose and flags for every row of its recording."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..campaign.schema import Campaign, Flight
from ..formats import sigmf
from ..formats.pose import POSE_COLUMNS, Poses, poses_from_table
from ..formats.recording import Recording, channel_columns, recording_from_table
from ..formats.table import read_table
from ..formats.times import TIME_COLUMNS, describe_span, read_times
from ..reporting import UavlabError, warn
from .flags import Flag, motion_flags, signal_flags
from .interpolation import interpolate_gains, interpolate_poses


@dataclass(frozen=True)
class FlightData:
    """A recording in its own order, the drone's `poses` (row) and `flags` (row, channel)."""

    recording: Recording
    poses: Poses
    flags: np.ndarray
    files: tuple[Path, ...]


def read_flight(campaign: Campaign, flight: Flight) -> FlightData:
    """Read, align, flag and through-calibrate one flight."""
    names = [channel.name for channel in flight.channels]
    origin = campaign.site.origin if campaign.site else None
    if flight.samples:
        table = read_table(flight.samples, [*TIME_COLUMNS, *POSE_COLUMNS, *channel_columns(names)])
        timed = any(table.has(name) for name in TIME_COLUMNS)
        poses = poses_from_table(table, origin)
        recording = recording_from_table(table, names, read_times(table) if timed else None)
        motion = np.zeros(len(table), np.uint16)
        if recording.times_s is not None:
            rows = _rising(recording.times_s, poses.known)
            log_s = recording.times_s[rows]
            motion = _motion_at(recording.times_s, log_s, poses[rows])
    else:
        assert flight.pose
        assert flight.rf
        recording = _read_recording(flight.rf, names, campaign.frequency_of(flight))
        poses, motion = _read_poses_at(flight.pose, origin, recording, flight.max_gap_s)

    flags = signal_flags(
        recording.values,
        is_stream=recording.times_s is not None,
        full_scale=flight.full_scale,
        noise_floor_db=flight.noise_floor_db,
    )
    if recording.at_full_scale is not None:
        flags[recording.at_full_scale] |= np.uint16(Flag.CLIPPED)
    flags |= np.where(poses.known, motion, np.uint16(Flag.NO_POSE))[:, None]
    if flight.through:
        recording = _divided_by_through(recording, flight.through, names)
    files = (*recording.files, *(path for path in (flight.pose, flight.through) if path))
    return FlightData(recording, poses, flags, files)


def _read_recording(path: Path, names: list[str], frequency_hz: float) -> Recording:
    if path.suffix not in sigmf.SUFFIXES:
        table = read_table(path, [*TIME_COLUMNS, *channel_columns(names)])
        return recording_from_table(table, names, read_times(table))
    recording = sigmf.read_sigmf(path, len(names))
    for stated in recording.frequencies_hz:
        if abs(stated / frequency_hz - 1) > 0.01:
            warn(f"{path}: recorded at {stated / 1e6:g} MHz, but the campaign says {frequency_hz / 1e6:g} MHz")
    return recording


def _rising(times_s: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The known rows in time order, the first of each time."""
    return np.flatnonzero(known)[np.unique(times_s[known], return_index=True)[1]]


def _motion_at(times_s: np.ndarray, log_s: np.ndarray, log: Poses) -> np.ndarray:
    """The motion flags of the tick at or before each time."""
    flags = motion_flags(log_s, log.positions_m, log.attitudes)
    return flags[np.maximum(np.searchsorted(log_s, times_s, "right") - 1, 0)]


def _read_poses_at(
    path: Path, origin: tuple[float, float, float] | None, recording: Recording, max_gap_s: float | None
) -> tuple[Poses, np.ndarray]:
    table = read_table(path, [*TIME_COLUMNS, *POSE_COLUMNS])
    logged_s, logged = read_times(table), poses_from_table(table, origin)
    rows = _rising(logged_s, logged.known)
    if len(rows) < 2:
        raise UavlabError(f"{path}: the log needs poses at two or more different times")
    log_s, log = logged_s[rows], logged[rows]
    if len(rows) < 0.6 * len(np.unique(logged.positions_m[logged.known], axis=0)):
        raise UavlabError(
            f"{path}: different poses share the same time ({len(rows)} times in {len(table)} rows). "
            "Save the log with its fractions of a second"
        )

    times_s = recording.times_s
    assert times_s is not None
    poses = interpolate_poses(log_s, log, times_s, max_gap_s)
    spans = f"the log runs from {describe_span(log_s)}, and {recording.files[0]} from {describe_span(times_s)}"
    if times_s.min() > log_s[-1] or times_s.max() < log_s[0]:
        raise UavlabError(f"{path}: the clocks do not overlap: {spans}")
    if not poses.known.any():
        raise UavlabError(f"{path}: every sample of {recording.files[0]} falls in a gap of the log")
    if poses.known.mean() < 0.9:
        warn(f"{path}: {1 - poses.known.mean():.0%} of the samples have no pose, and are left out: {spans}")
    return poses, _motion_at(times_s, log_s, log)


def _divided_by_through(recording: Recording, path: Path, names: list[str]) -> Recording:
    table = read_table(path, [*TIME_COLUMNS, *channel_columns(names)])
    readings_s = read_times(table)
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
    rows = _rising(readings_s, np.ones(len(table), bool))
    gains = interpolate_gains(readings_s[rows], readings.values[rows], times_s)
    with np.errstate(invalid="ignore"):  # values that are not finite are already flagged
        values = recording.values / (gains if recording.has_phase else np.abs(gains))
    return replace(recording, values=values.astype(np.complex64))
