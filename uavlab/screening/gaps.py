"""Where a flight has left holes in its scan: against its plan, its own log and the flights of the other heading."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.ndimage import binary_opening
from scipy.spatial import Delaunay, KDTree, QhullError

from ..campaign.schema import Campaign, Flight
from ..formats.logs.tables import LOCAL
from ..formats.table import read_table
from ..geometry.directions import unit
from ..geometry.paths import bin_starts, distance_along, leg_lengths, path_length, points_along
from ..metadata import about
from ..reporting import Finding, silenced
from ..samples.dataset import rotations_of
from ..samples.flags import Flag, is_flagged
from ..samples.poses import logged_span, poses_at

_MOST_POINTS = 30_000
_FOLLOWED_POINTS = 5
_ROUNDED_CORNER = 3
"""A drone cuts the route's corners, so a sample in a turn covers this many times as far."""
_BLOWN_OFF = 2
"""A recorded pass within this many times the reach of its planned line has flown that line."""
_TICK_S, _BREAK_S = 0.2, 1.5
"""The step at which the log is looked at, and the shortest time without a sample that is a break in the recording."""
_FAR_WAVELENGTHS, _CELLS_ACROSS, _CELLS_OF_A_CUT = 10, 20, 80
"""A cut is flown at least so far away. On a grid of so many cells across it, even a ring or a cross meets fewer."""
_CUT_REACH_DEG = 2.0
"""As seen from the antenna. An element's pattern has no finer detail."""
_NOTICEABLE, _GRAVE = 0.02, 0.15
"""Shares of a scan. The first leaves an error of about -30 dB, and the second can make the pattern wrong."""
_UNLIKE_EXTENT = 0.15
"""The share of one heading's inner directions that the other may lack."""
_OF_THE_TRANSIT = Flag.TAKEOFF | Flag.LANDING


@dataclass(frozen=True)
class Gaps:
    """Points of a scan that lie further than `reach_m` from every sample, and the time from which each is a gap.

    Attributes
    ----------
    is_certain
        (gap,): false for a hole between unbroken passes, which a route may intend or the wind may make.
    route_m, length_m
        The plan's waypoints, if there is one, and the length of the whole scan.
    later_s, later_m
        The log's track after the recording's end.
    """

    points_m: np.ndarray
    since_s: np.ndarray
    is_certain: np.ndarray
    reach_m: float
    route_m: np.ndarray
    length_m: float
    later_s: np.ndarray
    later_m: np.ndarray


def is_cut(positions_m: np.ndarray, samples: xr.Dataset) -> bool:
    """Whether a track is a few lines or a ring far from the antenna, and not a scan of a surface."""
    positions_m = positions_m[np.isfinite(positions_m[:, 0])]
    extent_m = np.ptp(positions_m, axis=0).max() if len(positions_m) else 0
    if not extent_m or np.linalg.norm(positions_m, axis=1).min() < _FAR_WAVELENGTHS * about(samples).wavelength_m:
        return False
    flat_m = _flattened(positions_m[:: 1 + len(positions_m) // 5000])
    cells = np.unique(np.floor(flat_m * _CELLS_ACROSS / extent_m), axis=0)
    return len(cells) < _CELLS_OF_A_CUT


def gaps_of(
    samples: xr.Dataset, campaign: Campaign, flight: Flight, reach_m: float | None = None, *, is_over: bool = True
) -> Gaps:
    """For the `samples` of one flight. Unless it `is_over`, the rest of its plan is still to be flown.

    The reach is half a wavelength by default, and for a cut two degrees as seen from the antenna.
    """
    track = _Track.of(samples, flight)
    is_a_cut = is_cut(track.positions_m[track.is_scanning], samples)
    if reach_m is None:
        reach_m = about(samples).wavelength_m / 2
        if is_a_cut:
            range_m = float(np.median(np.linalg.norm(track.positions_m[track.is_scanning], axis=1)))
            reach_m = max(reach_m, np.radians(_CUT_REACH_DEG) * range_m)
    route_m = read_table(flight.plan, LOCAL).numbers(LOCAL) if flight.plan else np.zeros((0, 3))
    flown = track.as_logged(campaign, flight) if flight.pose and track.is_heard.any() else track
    length_m = path_length(route_m) if flight.plan else leg_lengths(flown.positions_m)[flown.motion[1:] == 0].sum()
    points_m, since_s, is_certain = np.zeros((0, 3)), np.zeros(0), np.zeros(0, bool)
    if flight.plan and track.is_heard.any():
        is_whole = is_over and not _shares(campaign, flight, "plan")  # else it is flown in several sorties
        points_m, since_s = _missed_on_route(route_m, track, flown, reach_m, is_whole=is_whole)
        distances_m, nearest = KDTree(flown.positions_m).query(points_m)
        is_certain = (distances_m > _BLOWN_OFF * reach_m) | ~flown.is_heard[nearest]
    elif len(flown.times_s):
        points_m, since_s = _flown_unheard(flown, reach_m)
        is_certain = np.ones(len(since_s), bool)
    if not (flight.plan or is_a_cut):
        holes_m, surrounded_s, is_at_break = _holes_between(track, flown, reach_m)
        points_m, since_s = np.vstack([points_m, holes_m]), np.r_[since_s, surrounded_s]
        is_certain = np.r_[is_certain, is_at_break]
    is_later = flown.times_s > track.times_s.max(initial=-np.inf) + track.break_s
    later = flown.times_s[is_later], flown.positions_m[is_later]
    return Gaps(points_m, since_s, is_certain, reach_m, route_m, length_m, *later)


def gap_findings(own: Mapping[str, xr.Dataset], campaign: Campaign, *, reads_files: bool = True) -> list[Finding]:
    """One for each flight that lacks a part of its scan which no other makes up for, given each one's `own` samples.

    Samples that a user has selected are not held against the files.
    """
    flights = campaign.select_flights(list(own))
    heard_m = {flight.name: _Track.of(own[flight.name], flight).heard_m for flight in flights}
    axes = {name: _mean_axes(each) for name, each in own.items()}
    findings: list[Finding] = []
    for flight in [each for each in flights if len(heard_m[each.name])]:
        overlaps = {name: np.sum(axes[name] * axes[flight.name]) / np.sum(axes[flight.name] ** 2) for name in own}
        alike = [name for name in own if overlaps[name] > 0.75]
        finding = None
        if reads_files:
            gaps = gaps_of(own[flight.name], campaign, flight)
            points_m = gaps.points_m[gaps.is_certain]
            if others := [heard_m[name] for name in alike if name != flight.name]:
                points_m = points_m[KDTree(np.vstack(others)).query(points_m)[0] > gaps.reach_m]
            finding = gap_finding(flight.name, points_m, gaps)
        crossed = [heard_m[name] for name in own if overlaps[name] < 0.25 and not is_cut(heard_m[name], own[name])]
        crossed = [points_m for points_m in crossed if len(points_m)]
        has_finding = any(each.flight in alike for each in findings)
        if not (finding or has_finding) and crossed and flight.name == alike[-1]:
            finding = _unlike_extents(flight.name, np.vstack([heard_m[name] for name in alike]), np.vstack(crossed))
        findings += [finding] if finding else []
    return findings


def gap_finding(flight: str, points_m: np.ndarray, gaps: Gaps) -> Finding | None:
    """If the `points_m`, which are among the `gaps`, are more than a trifle."""
    share = min(len(points_m) * gaps.reach_m / max(gaps.length_m, 1e-9), 1)
    if share < _NOTICEABLE or len(points_m) < 3:
        return None
    return _finding(flight, f"lacks about {share:.0%} of its scan", points_m, share)


def _finding(flight: str, fault: str, points_m: np.ndarray, share: float) -> Finding:
    low, high = points_m.min(0), points_m.max(0)
    spans = [f"{'xyz'[axis]} = {low[axis]:.3g} to {high[axis]:.3g} m" for axis in np.sort(np.argsort(low - high)[:2])]
    text = f"Flight {flight} {fault}. Fly the part within {' and '.join(spans)} again, at the same heading"
    return Finding("scan_gap", "poor" if share > _GRAVE else "caution", text, flight)


@dataclass(frozen=True)
class _Track:
    """Posed points in time order: their bits of `motion`, and whether each `is_heard` on any port."""

    times_s: np.ndarray
    positions_m: np.ndarray
    motion: np.ndarray
    is_heard: np.ndarray

    @classmethod
    def of(cls, samples: xr.Dataset, flight: Flight) -> "_Track":
        probes, positions_m = samples["probe"].values, samples["position_m"].values
        rows = np.flatnonzero((probes == probes[0]) & np.isfinite(positions_m[:, 0]))
        rows = rows[:: 1 + len(rows) // _MOST_POINTS]
        flags, times_s = samples["flags"].values[rows], samples["time_s"].values[rows]
        # A level below a stated noise floor is a measurement. Any other low signal is a transmitter that is off.
        silent = Flag.MISSING | (Flag.LOW_SIGNAL if flight.noise_floor_db is None else Flag(0))
        motion = np.bitwise_and.reduce(flags, axis=1) & np.uint16(_OF_THE_TRANSIT | Flag.TURN)
        times_s = times_s if np.isfinite(times_s).all() else np.arange(len(rows), dtype=float)
        return cls(times_s, positions_m[rows], motion, np.asarray(~is_flagged(flags, silent).all(1)))

    @property
    def is_scanning(self) -> np.ndarray:
        return ~is_flagged(self.motion, _OF_THE_TRANSIT)

    @property
    def heard_m(self) -> np.ndarray:
        return self.positions_m[self.is_heard & self.is_scanning]

    @property
    def break_s(self) -> float:
        """A receiver that sweeps may give a sample only every few seconds."""
        return max(_BREAK_S, 3 * float(np.median(np.diff(self.times_s)))) if len(self.times_s) > 1 else _BREAK_S

    def as_logged(self, campaign: Campaign, flight: Flight) -> "_Track":
        """The log's own track, which goes on where the recording does not."""
        assert flight.pose
        heard_s = self.times_s[self.is_heard]
        with silenced():  # the log's findings were given when the samples were read
            first_s, last_s = logged_span(self.times_s, campaign, flight)
            if _shares(campaign, flight, "pose"):
                first_s, last_s = max(first_s, self.times_s[0]), min(last_s, self.times_s[-1])
            ticks_s = np.linspace(first_s, last_s, min(int((last_s - first_s) / _TICK_S) + 2, _MOST_POINTS))
            poses = poses_at(ticks_s, flight.pose, campaign, flight)
        is_heard = KDTree(heard_s[:, None]).query(ticks_s[:, None])[0] < self.break_s / 2
        # Before and after the recording, what is further away than the scan is the way to it and the way home.
        ranges_m = np.linalg.norm(poses.positions_m, axis=1)
        is_outside = (ticks_s < self.times_s[0]) | (ticks_s > self.times_s[-1])
        is_transit = is_outside & (ranges_m > ranges_m[is_heard & poses.known].max(initial=0))
        motion = poses.motion | is_transit * np.uint16(Flag.TAKEOFF)
        return _Track(*(each[poses.known] for each in (ticks_s, poses.positions_m, motion, is_heard)))


def _shares(campaign: Campaign, flight: Flight, key: str) -> bool:
    """Whether another flight at this frequency has the same file as its `key`."""
    alike = [each for each in campaign.flights if campaign.frequency_of(each) == campaign.frequency_of(flight)]
    return sum(getattr(each, key) == getattr(flight, key) for each in alike) > 1


def _missed_on_route(
    route_m: np.ndarray, track: _Track, flown: _Track, reach_m: float, *, is_whole: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Points of a plan with no sample within `reach_m`, and the time at which the drone had passed each.

    Unless the route `is_whole`, what lies before the log's first place on it and beyond its last is no gap.
    """
    length_m = path_length(route_m)
    points_m = points_along(route_m, np.linspace(0, length_m, min(int(length_m / reach_m) + 2, _MOST_POINTS)))
    distances_m, nearest = KDTree(track.positions_m[track.is_heard]).query(points_m)
    is_turn = is_flagged(track.motion[track.is_heard][nearest], Flag.TURN)
    is_missed = distances_m > reach_m * np.where(is_turn, _ROUNDED_CORNER, 1)

    along_m = distance_along(flown.positions_m)
    steps_m = np.linspace(0, along_m[-1], min(int(3 * along_m[-1] / reach_m) + 2, 3 * _MOST_POINTS))
    away_m, reached = KDTree(points_m).query(points_along(flown.positions_m, steps_m))
    is_on_route = away_m < _ROUNDED_CORNER * reach_m
    passed_s = np.full(len(points_m), np.inf)
    np.minimum.at(passed_s, reached[is_on_route], np.interp(steps_m, along_m, flown.times_s)[is_on_route])
    # The way to the scan and the way home may cross the route, but only the scan follows it for several points.
    is_followed = binary_opening(np.isfinite(passed_s), np.ones(_FOLLOWED_POINTS))
    passed_s = np.minimum.accumulate(np.where(is_followed, passed_s, np.inf)[::-1])[::-1]
    if not is_whole:
        is_missed &= np.isfinite(passed_s) & (np.cumsum(is_followed) > 0)
    return points_m[is_missed], np.minimum(passed_s, flown.times_s[-1])[is_missed]


def _flown_unheard(flown: _Track, reach_m: float) -> tuple[np.ndarray, np.ndarray]:
    """Points of the track, outside its turns, with no sample within `reach_m`, and their times."""
    rows = bin_starts(distance_along(flown.positions_m) / reach_m)
    rows = rows[(flown.motion[rows] == 0) & ~flown.is_heard[rows]]
    if flown.is_heard.any():
        rows = rows[KDTree(flown.positions_m[flown.is_heard]).query(flown.positions_m[rows])[0] > reach_m]
    return flown.positions_m[rows], flown.times_s[rows]


def _holes_between(track: _Track, flown: _Track, reach_m: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points between the passes that the drone is not known to have come near, and when each became surrounded.

    The last array says whether the log and the recording both have a break between the passes around it.
    """
    is_used = track.is_heard & (track.motion == 0)
    positions_m, times_s = track.positions_m[is_used], track.times_s[is_used]
    kept = np.unique(np.floor(positions_m / (reach_m / 2)), axis=0, return_index=True)[1]
    try:
        flat_m = _flattened(positions_m[kept])
        corners = Delaunay(flat_m).simplices
    except (QhullError, ValueError):  # a single line, or too few points
        return np.zeros((0, 3)), np.zeros(0), np.zeros(0, bool)
    middles_m, corners_s = positions_m[kept][corners].mean(1), times_s[kept][corners]
    # A chord across a curved scan is far from the samples too, but not as seen from the front.
    radii_m = KDTree(flat_m).query(flat_m[corners].mean(1))[0]
    known_m = np.vstack([positions_m, flown.positions_m[~flown.is_heard]])
    is_far = (radii_m > reach_m) & (KDTree(known_m).query(middles_m)[0] > reach_m)
    breaks_s = flown.times_s[:-1][np.diff(flown.times_s) > track.break_s]
    is_at_break = np.searchsorted(breaks_s, corners_s.min(1) - 1) != np.searchsorted(breaks_s, corners_s.max(1))
    is_at_break &= radii_m > 2 * np.median(radii_m)
    holes = np.flatnonzero(is_far)[np.unique(np.floor(middles_m[is_far] / reach_m), axis=0, return_index=True)[1]]
    return middles_m[holes], corners_s.max(1)[holes], is_at_break[holes]


def _flattened(positions_m: np.ndarray) -> np.ndarray:
    """(point, 2): in the plane that fits them best."""
    if not len(positions_m):
        return np.zeros((0, 2))
    centred_m = positions_m - positions_m.mean(0)
    return centred_m @ np.linalg.eigh(centred_m.T @ centred_m)[1][:, 1:]


def _mean_axes(samples: xr.Dataset) -> np.ndarray:
    """The mean of a a' (3, 3) for the drone's forward axis a, which tells flights of one heading from crossed ones."""
    posed = np.flatnonzero(np.isfinite(samples["position_m"].values[:, 0]))
    axes = rotations_of(samples.isel(sample=posed[:: 1 + len(posed) // 500]))[..., 0]
    return axes.T @ axes / len(axes)


def _unlike_extents(flight: str, own_m: np.ndarray, crossed_m: np.ndarray) -> Finding | None:
    """If the samples of one heading lack many of the directions in which the `crossed_m` lie, but have the others."""
    likeness = unit(crossed_m) @ unit(crossed_m).mean(0)
    is_inner = likeness >= np.median(likeness)  # two rasters never end quite alike
    distances = KDTree(unit(own_m)).query(unit(crossed_m))[0]
    is_lacking = distances > max(5 * np.quantile(distances[is_inner], 0.25), np.radians(_CUT_REACH_DEG))
    if (share := is_lacking[is_inner].mean()) < _UNLIKE_EXTENT:
        return None
    fault = "lacks a part that the other heading has, so only one polarisation is known there"
    return _finding(flight, fault, crossed_m[is_lacking], share)
