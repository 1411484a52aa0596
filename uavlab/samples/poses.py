"""From a flight's logs to poses in the site's frame, at the times of its recording."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ..campaign.schema import Campaign, Flight
from ..formats.assumptions import assume
from ..formats.logs.log import FIXES, FRAMES, Attitudes, Log, LogOptions, Positions
from ..formats.logs.reading import read_log
from ..formats.stamps import steps_ahead, steps_back, warn_of_steps
from ..formats.times import DAY_S, describe_span
from ..geometry.frames import attitude_from_euler, local_from_geodetic
from ..geometry.paths import interpolate_rows
from ..reporting import UavlabError, short_path, warn
from .flags import motion_flags
from .heights import checked_datum
from .interpolation import interpolate_attitudes, interpolate_positions, rising

_FURTHEST_M = 20e3


@dataclass(frozen=True)
class Poses:
    """Logged points (row, 3) in the local frame, rotations from body axes to it, and flags of the drone's motion.

    Where `known` is false the log has no pose, and the row holds a placeholder.
    `accuracy_m` (row, 2) is what the log says of its positions: one standard deviation along each horizontal axis,
    and vertically. Without a figure of its own, it is one typical of the logged fix, and without a fix NaN.
    """

    positions_m: np.ndarray
    attitudes: Rotation
    known: np.ndarray
    motion: np.ndarray
    accuracy_m: np.ndarray
    files: tuple[Path, ...] = ()
    """Those that a log is spread over, if there are several."""


def local_track(log: Log, campaign: Campaign, flight: Flight) -> tuple[Positions, np.ndarray]:
    """A log's positions in the local frame, and which of them are good enough to use."""
    found, path = log.require_positions(_if_stated(flight, "position")), log.path
    is_geodetic = found.datum not in ("local", "base")
    coordinates = found.coordinates.copy()
    known = np.all(np.abs(coordinates) < 1e7, axis=1)
    if is_geodetic:
        known &= coordinates[:, :2].any(1) & (np.abs(coordinates[:, 0]) <= 90)  # receivers log 0, 0 without a fix
    if found.fixes is not None:
        fixes = found.fixes[known & (found.fixes > 0)]
        known &= found.fixes >= FIXES.index(flight.min_fix or "3d")
        if not known.any() and len(fixes):
            raise UavlabError(f"{path}: no position reaches min_fix {flight.min_fix}; the best is {FIXES[fixes.max()]}")
        if flight.min_fix is None and len(fixes) and (share := np.mean(fixes < FIXES.index("fixed"))) > 0.05:
            warn(
                "no_rtk_fix",
                f"{short_path(path)}: {share:.0%} of the positions are not RTK fixed, and may be off by decimetres or "
                "metres. "
                'Set min_fix to "fixed" to leave them out, or to "3d" to accept them',
            )
    if not known.any():
        raise UavlabError(f"{path}: no row has a position")
    coordinates[~known] = coordinates[known][0]
    datum = (flight.height_datum or found.datum) if is_geodetic else found.datum
    if datum in ("amsl", "ellipsoid", "either") and campaign.site and not flight.height_datum:
        datum = checked_datum(path, coordinates[known, 2] + flight.height_offset_m, datum, campaign.site)
    assume(path, frame=FRAMES[datum])
    if datum == "base":
        if flight.base_m is None:
            raise UavlabError(
                f"{path}: the file holds baselines, but not the base's position (ref pos). Give the flight base_m, "
                "the place of the base's antenna in the local frame"
            )
        coordinates += flight.base_m
    elif is_geodetic:
        coordinates = _from_geodetic(path, coordinates, datum, campaign, flight)
        known &= np.linalg.norm(coordinates, axis=1) < 2 * _FURTHEST_M
    coordinates[:, 2] += flight.height_offset_m
    return replace(found, coordinates=coordinates, datum="local"), known


def _if_stated(flight: Flight, key: str) -> Any:
    """A flight's key, or None if it has only its default."""
    return getattr(flight, key) if key in flight.model_fields_set else None


def _from_geodetic(
    path: Path, geodetic: np.ndarray, datum: str | None, campaign: Campaign, flight: Flight
) -> np.ndarray:
    if (site := campaign.site) is None:
        raise UavlabError(f"{path}: positions are geodetic, so the campaign file needs a [site]")
    if datum is None:
        raise UavlabError(
            f'{path}: the file does not say what its heights are above. Set height_datum to "ellipsoid" or "amsl"'
        )
    if datum == "amsl":
        if site.amsl_m is None:
            raise UavlabError(
                f"{path}: heights are above sea level, so [site] needs amsl_m: the origin's, as this receiver reads it"
            )
        geodetic[:, 2] += site.height_m - site.amsl_m
    elif datum == "takeoff":
        if flight.takeoff_z_m is None:
            raise UavlabError(
                f"{path}: heights are above the take-off point, so the flight needs takeoff_z_m, that point's z"
            )
        geodetic[:, 2] += site.height_m + flight.takeoff_z_m
    local = local_from_geodetic(geodetic, site.origin)
    if (distance := np.median(np.linalg.norm(local, axis=1))) > _FURTHEST_M:
        middle, origin = np.median(geodetic[:, :2], axis=0), np.array(site.origin[:2])
        slips = {"are in radians": np.degrees(middle), "are swapped": middle[::-1]}
        slips |= {"lack a sign": np.copysign(middle, origin)}
        cause = next(
            (
                f": its latitude and longitude {how}"
                for how, meant in slips.items()
                if np.allclose(meant, origin, atol=0.2)
            ),
            "",
        )
        raise UavlabError(f"{path}: the flight is {distance / 1e3:,.0f} km from the campaign's [site]{cause}")
    return local


def poses_of_rows(log: Log, campaign: Campaign, flight: Flight, *, timed: bool) -> Poses:
    """For a table that holds both poses and samples."""
    track, known = local_track(log, campaign, flight)
    times_s, attitudes = track.times_s, _attitudes(log, campaign, flight, track.times_s)
    if attitudes.times_s is times_s:
        rotations, known = attitudes.rotations, known & attitudes.known
    elif timed:
        rotations, covered = _attitudes_at(flight.attitude or log.path, attitudes, times_s, flight)
        known &= covered
    else:
        raise UavlabError(f"{log.path}: an attitude from another log needs a time column in the samples")
    if not known.any():
        raise UavlabError(f"{log.path}: no row has both a position and an attitude")
    motion = np.zeros(len(known), np.uint16)
    if timed:
        rows = rising(times_s, known)
        motion = _motion_at(times_s, times_s[rows], track.coordinates[rows], rotations[rows])
    return Poses(track.coordinates, rotations, known, motion, np.where(known[:, None], track.accuracy_m, np.nan))


def pose_log(campaign: Campaign, flight: Flight) -> Log:
    """The log that holds a flight's positions, read as its keys say."""
    path = flight.pose or flight.samples
    assert path
    has_attitude = flight.attitude is None and flight.heading_deg is None
    return _read(path, campaign, flight, need_position=True, need_attitude=has_attitude)


def logged_span(times_s: np.ndarray, campaign: Campaign, flight: Flight) -> tuple[float, float]:
    """When the log's positions begin and end, for a flight that was recorded at `times_s`."""
    _, track, known = _track_near(times_s, campaign, flight)
    log_s = track.times_s[rising(track.times_s, known)]
    return float(log_s[0]), float(log_s[-1])


def _track_near(times_s: np.ndarray, campaign: Campaign, flight: Flight) -> tuple[Log, Positions, np.ndarray]:
    """The flight's log and `local_track`. A log that has only times of day gets the date of `times_s`."""
    log = pose_log(campaign, flight)
    track, known = local_track(log, campaign, flight)
    if not log.has_date:
        days = np.round((np.median(times_s) - np.median(track.times_s)) / DAY_S)
        track = replace(track, times_s=track.times_s + DAY_S * days)
    return log, track, known


def poses_at(times_s: np.ndarray, recorded: Path, campaign: Campaign, flight: Flight) -> Poses:
    """At the `times_s` of the recording in the file `recorded`."""
    log, track, known = _track_near(times_s, campaign, flight)
    attitudes = _attitudes(log, campaign, flight, track.times_s)
    if attitudes.times_s is track.times_s:
        known &= attitudes.known
    rows = rising(track.times_s, known)
    if len(rows) < 2:
        raise UavlabError(f"{log.path}: the log needs poses at two or more different times")
    if len(rows) < 0.6 * known.sum() and len(rows) < 0.6 * len(np.unique(track.coordinates[known], axis=0)):
        raise UavlabError(
            f"{log.path}: different poses share the same time ({len(rows)} times in {len(known)} rows). "
            "Save the log with its fractions of a second"
        )
    log_s, logged = track.times_s[rows], track.coordinates[rows]
    warn_of_steps(log.path, track.times_s[known], steps_back(track.times_s[known], track.coordinates[known]))
    warn_of_steps(log.path, log_s, steps_ahead(log_s, logged))
    spans = f"the log runs from {describe_span(log_s)}, and {recorded} from {describe_span(times_s)}"
    if times_s.min() > log_s[-1] or times_s.max() < log_s[0]:
        raise UavlabError(
            f"{log.path}: the clocks do not overlap: {spans}. The flight's clock_offset_s moves the recording, "
            "as is needed for a receiver that keeps local time"
        )
    positions, covered = interpolate_positions(log_s, logged, times_s, flight.max_gap_s)
    rotations, turned = _attitudes_at(flight.attitude or log.path, attitudes, np.r_[times_s, log_s], flight)
    covered &= turned[: len(times_s)]
    if not covered.any():
        raise UavlabError(f"{log.path}: every sample of {recorded} falls in a gap of the log")
    if covered.mean() < 0.9:
        warn(
            "no_pose",
            f"{short_path(log.path)}: {1 - covered.mean():.0%} of the samples have no pose, and are left out: {spans}",
        )
    motion = _motion_at(times_s, log_s, logged, rotations[len(times_s) :])
    accuracy_m = interpolate_rows(times_s, log_s, track.accuracy_m[rows])
    accuracy_m[~covered] = np.nan
    return Poses(positions, rotations[: len(times_s)], covered, motion, accuracy_m, log.files)


def _read(path: Path, campaign: Campaign, flight: Flight, *, need_position: bool, need_attitude: bool) -> Log:
    options = LogOptions(
        flight.pose_columns if path == flight.pose else {},
        flight.date_order,
        _if_stated(flight, "time_system"),
        flight.gnss_delay_s,
        tuple(filter(None, (flight.pose, flight.attitude))),
        need_position,
        need_attitude,
    )
    log = campaign.readings.once((path, str(options)), lambda: read_log(path, options))
    if not log.has_time_system:
        raise UavlabError(
            f"{path}: there is no header to tell GPS time from UTC, which differ by 18 s. Set the flight's "
            'time_system to "gps", as Emlid logs it, or to "utc"'
        )
    return log


def _attitudes(log: Log, campaign: Campaign, flight: Flight, times_s: np.ndarray) -> Attitudes:
    """The log's own, another log's, or a level drone's at a fixed heading."""
    if flight.heading_deg is not None:
        level = attitude_from_euler(np.tile([0, 0, flight.heading_deg], (len(times_s), 1)))
        return Attitudes(times_s, level, np.isfinite(times_s))
    if flight.attitude:
        log = _read(flight.attitude, campaign, flight, need_position=False, need_attitude=True)
    if log.attitudes is None:
        raise UavlabError(
            f"{log.path}: this {log.format} has no attitude. Give the flight another log as "
            "attitude, or an assumed heading_deg"
        )
    return log.attitudes


def _attitudes_at(path: Path, attitudes: Attitudes, times_s: np.ndarray, flight: Flight) -> tuple[Rotation, np.ndarray]:
    rows = rising(attitudes.times_s, attitudes.known)
    if len(rows) < 2:
        raise UavlabError(f"{path}: the log needs attitudes at two or more different times")
    log_s = attitudes.times_s[rows]
    if times_s.min() > log_s[-1] or times_s.max() < log_s[0]:
        raise UavlabError(
            f"{path}: the clocks do not overlap: the attitudes run from {describe_span(log_s)}, and the "
            f"positions from {describe_span(times_s)}"
        )
    return interpolate_attitudes(log_s, attitudes.rotations[rows], times_s, flight.max_gap_s)


def _motion_at(times_s: np.ndarray, log_s: np.ndarray, positions_m: np.ndarray, attitudes: Rotation) -> np.ndarray:
    """The motion flags of the tick at or before each time."""
    return motion_flags(log_s, positions_m, attitudes)[np.maximum(np.searchsorted(log_s, times_s, "right") - 1, 0)]
