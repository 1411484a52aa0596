"""Keep points and legs clear of the antenna, the keep-out zones, the ground and the ceiling.

The clearance is the campaign's limit, which no flight may break. A margin is what a planned route keeps on top of
that, so that the drone still has its clearance when it rounds a corner.
"""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import dijkstra

from ..campaign.enclosures import Box, Cylinder, Enclosure
from ..campaign.schema import Campaign
from ..geometry.frames import attitude_from_euler
from ..sources.selection import require_enclosure

ENCLOSURE, GROUND, CEILING = "the enclosure", "the ground", "the ceiling"
LEAST_MARGIN_M = 0.1
"""A route keeps at least this much more than the clearance, because a drone rounds its corners."""
STRAY_M = 0.3
"""The autopilots' own simulators kept within this of a route."""
_USUAL_MARGIN = 0.4
"""The margin where there is room for it: this share of the clearance, from `STRAY_M` up to as many metres."""
_HEADINGS = 12
"""At which the probes are tried. They stand on a polygon that encloses their circle about the drone."""
_LANDING_SPOT_M = 0.1
"""Within this distance of home, on the map, the drone may come down to the ground."""
_CORNERS = 16
"""Of the polygon along which a detour goes round a shape."""
_ROUNDING_M, _PRECISION_M = 1e-9, 1e-7


class Breach(NamedTuple):
    """The number of a leg that breaks a limit, and the rest of a sentence that says where and how."""

    leg: int
    cause: str


class _Approach(NamedTuple):
    distance_m: float
    leg: int
    point: np.ndarray


def format_point(point: np.ndarray) -> str:
    """A point as a message gives it."""
    return "({:.2f}, {:.2f}, {:.2f})".format(*point.round(2) + 0.0)


def lever_arms(campaign: Campaign, heading_deg: float) -> np.ndarray:
    """From the drone's logged point to each probe, in local axes. Without probes, one row of zeros."""
    arms = [probe.lever_arm_m for probe in campaign.probes] or [(0.0, 0.0, 0.0)]
    return attitude_from_euler(np.array([0, 0, heading_deg])).apply(np.array(arms))


@dataclass(frozen=True)
class Obstacles:
    """What a path must stay away from.

    Attributes
    ----------
    shapes
        Convex shapes, by the name that a message gives them.
    clearance_m, ground_m, ceiling_m
        The limits that no flight may break.
    margins_m
        How much further a planned route stays from each shape, from the ground and from the ceiling.
    parts_m
        From a point of the path to each part of the drone that must keep the clearance, (part, 3).
    """

    campaign: Campaign
    shapes: dict[str, Enclosure]
    clearance_m: float
    ground_m: float
    ceiling_m: float
    margins_m: dict[str, float]
    parts_m: np.ndarray

    @classmethod
    def for_drone(cls, campaign: Campaign) -> "Obstacles":
        """For paths of the drone's logged point, with the probes at their lever arms and at any heading.

        The heading of the scan is not enough: a failsafe may start anywhere, and PX4 then turns to face home.
        """
        airspace = campaign.airspace
        zones = {f"keep-out zone {number}": zone for number, zone in enumerate(airspace.keep_out, 1)}
        shapes = {ENCLOSURE: require_enclosure(campaign), **zones}
        known_ground = [airspace.ground_z_m]
        if campaign.has_ground:
            known_ground.append(0.0)
        if airspace.home_m:
            known_ground.append(airspace.home_m[2])
        margin = max(STRAY_M, _USUAL_MARGIN * min(airspace.clearance_m, 1.0))
        margins = dict.fromkeys([*shapes, GROUND, CEILING], margin)
        arms = np.vstack([lever_arms(campaign, 360 * step / _HEADINGS) for step in range(_HEADINGS)])
        arms[:, :2] /= np.cos(np.pi / _HEADINGS)
        parts = np.unique(np.vstack([np.zeros(3), arms.round(9)]), axis=0)
        ceiling = airspace.ceiling_m or np.inf
        return cls(campaign, shapes, airspace.clearance_m, max(known_ground), ceiling, margins, parts)

    @classmethod
    def for_probe(cls, campaign: Campaign) -> "Obstacles":
        """For routes of the probe. Their heading is not yet known, so the margins leave room for the lever arm."""
        obstacles = cls.for_drone(campaign)
        from_probe = obstacles.parts_m - lever_arms(campaign, 0.0).mean(0)
        reach_m = dict.fromkeys(obstacles.shapes, np.linalg.norm(from_probe, axis=1).max())
        reach_m |= {GROUND: -from_probe[:, 2].min(), CEILING: from_probe[:, 2].max()}
        margins = {name: float(margin + reach_m[name]) for name, margin in obstacles.margins_m.items()}
        return replace(obstacles, margins_m=margins, parts_m=np.zeros((1, 3)))

    @property
    def lowest_m(self) -> float:
        """The least z of a planned point."""
        return float(self.ground_m + self.clearance_m + self.margins_m[GROUND] - self.parts_m[:, 2].min())

    @property
    def highest_m(self) -> float:
        """The greatest z of a planned point."""
        return float(self.ceiling_m - self.margins_m[CEILING] - self.parts_m[:, 2].max())

    def planned_distance_m(self, name: str) -> float:
        """How far a planned route stays from a shape."""
        return self.clearance_m + self.margins_m[name]

    def passing_height_m(self, name: str) -> float:
        """The z at which a planned route passes over a shape."""
        _, high = self.shapes[name].bounds()
        return float(high[2] + 1.001 * self.planned_distance_m(name) - self.parts_m[:, 2].min())

    def with_margins_within(self, room_m: dict[str, float]) -> "Obstacles":
        """These obstacles, with each margin cut to the `room_m` that there is for it."""
        margins = {name: min(margin, room_m.get(name, np.inf)) for name, margin in self.margins_m.items()}
        return replace(self, margins_m=margins)

    def extended_to_ground(self, points: np.ndarray) -> "Obstacles":
        """These obstacles, with each raised shape extended down to the ground, unless one of `points` is under it.

        A path should not pass under a shape: something holds it up, and a failsafe return would climb into it.
        """
        shapes = dict(self.shapes)
        for name, shape in self.shapes.items():
            low, high = shape.bounds()
            if low[2] > self.ground_m + self.clearance_m:
                standing = extruded(shape, self.ground_m, high[2])
                nearest = min(standing.distances(points + part).min() for part in self.parts_m)
                if nearest >= self.planned_distance_m(name) - _ROUNDING_M:
                    shapes[name] = standing
        return replace(self, shapes=shapes)

    def margins_left_m(self, starts: np.ndarray, ends: np.ndarray) -> dict[str, float]:
        """How much of each margin some straight legs leave. It is negative where they break the limit itself."""
        heights = np.r_[starts[:, 2], ends[:, 2]]
        room = {
            GROUND: heights.min() + self.parts_m[:, 2].min() - self.ground_m - self.clearance_m,
            CEILING: self.ceiling_m - heights.max() - self.parts_m[:, 2].max(),
        }
        for name in self.shapes:
            nearest = self._nearest_approach(name, starts, ends, self.planned_distance_m(name))
            room[name] = nearest.distance_m - self.clearance_m
        return {name: float(min(left, self.margins_m[name])) for name, left in room.items()}

    def allows(self, points: np.ndarray) -> np.ndarray:
        """Which points keep every margin."""
        allowed = (points[:, 2] >= self.lowest_m - _ROUNDING_M) & (points[:, 2] <= self.highest_m + _ROUNDING_M)
        for (name, shape), part in itertools.product(self.shapes.items(), self.parts_m):
            allowed &= shape.distances(points + part) >= self.planned_distance_m(name) - _ROUNDING_M
        return allowed

    def blocked(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Which straight legs come within the margin of a shape."""
        blocked = np.zeros(len(starts), bool)
        for name in self.shapes:
            limit_m = self.planned_distance_m(name) - _ROUNDING_M
            legs, distances, _ = self._approaches(name, starts, ends, limit_m, only_nearest=False)
            blocked[legs[distances < limit_m]] = True
        return blocked

    def breach(
        self, starts: np.ndarray, ends: np.ndarray, *, home: np.ndarray | None = None, spare_m: float = 0.0
    ) -> Breach | None:
        """The worst of some straight legs, if any breaks a limit.

        Straight over `home` the ground does not count. Shapes must be cleared with `spare_m` to spare.
        """
        points = np.vstack([starts, ends])
        limit = f"and airspace.clearance_m is {self.clearance_m:g}"
        top = int(points[:, 2].argmax())
        highest = points[top, 2] + self.parts_m[:, 2].max()
        if highest > self.ceiling_m + 1e-6:
            cause = f"reaches {highest:.2f} m at {format_point(points[top])}, above the ceiling of {self.ceiling_m:g} m"
            return Breach(top % len(starts), cause)
        heights = points[:, 2] + self.parts_m[:, 2].min() - self.ground_m
        if home is not None:
            is_over_home = np.linalg.norm(points[:, :2] - home[:2], axis=1) <= _LANDING_SPOT_M
            starts_there, ends_there = np.split(is_over_home, 2)
            heights[np.tile(starts_there & ends_there, 2)] = np.inf
        low = int(heights.argmin())
        if heights[low] < self.clearance_m - 1e-6:
            cause = f"comes within {max(heights[low], 0):.2f} m of the ground at {format_point(points[low])}, {limit}"
            return Breach(low % len(starts), cause)
        for name in self.shapes:
            distance, leg, point = self._nearest_approach(name, starts, ends, self.clearance_m + spare_m)
            if (distance := max(distance - spare_m, 0)) < self.clearance_m - 1e-6:
                return Breach(leg, f"comes within {distance:.2f} m of {name} at {format_point(point)}, {limit}")
        return None

    def require_clear(self, path: np.ndarray, what: str, *, home: np.ndarray | None = None) -> None:
        """Refuse a path, with the place and the cause, if it breaks a clearance or a limit of height."""
        if breach := self.breach(path[:-1], path[1:], home=home):
            raise self.campaign.error(f"{what} {breach.cause}")

    def with_detours(self, points: np.ndarray) -> np.ndarray:
        """A path through those of `points` that are allowed, with a detour wherever a leg is blocked."""
        points = points[self.allows(points)]
        if len(points) < 2:
            raise self.campaign.error("the airspace leaves no room for this scan; check its ceiling and keep-out zones")
        pieces = np.split(points, np.flatnonzero(self.blocked(points[:-1], points[1:])) + 1)
        joined = [pieces[0]]
        for before, after in itertools.pairwise(pieces):
            joined += [self.detour(before[-1], after[0]), after]
        return np.concatenate(joined)

    def path_between(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """A path between two points: straight if that is free, and else with a detour."""
        if self.blocked(start[None], end[None])[0]:
            return np.vstack([start, self.detour(start, end), end])
        return np.array([start, end])

    def detour(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The corners of the shortest way round, at the leg's own heights if there is one, and else over the top."""
        tops = map(self.passing_height_m, self.shapes)
        outlines = [*map(self._corners_around, self.shapes), np.array([start[:2], end[:2]])]
        for heights in ({start[2], end[2]}, {start[2], end[2], *tops}):
            corners = np.array([(x, y, z) for outline in outlines for z in heights for x, y in outline])
            nodes = np.vstack([start, end, corners[self.allows(corners)]])
            # The shortest path through the graph of free legs, in which a length of zero stands for no leg.
            i, j = np.triu_indices(len(nodes), 1)
            lengths = np.zeros((len(nodes), len(nodes)))
            lengths[i, j] = np.linalg.norm(nodes[i] - nodes[j], axis=1) * ~self.blocked(nodes[i], nodes[j])
            to_end, next_node = dijkstra(lengths, directed=False, indices=1, return_predecessors=True)
            if np.isfinite(to_end[0]):
                visited = [next_node[0]]
                while visited[-1] != 1:
                    visited.append(next_node[visited[-1]])
                return nodes[visited[:-1]]
        ends = f"from {format_point(start)} to {format_point(end)}"
        raise self.campaign.error(f"the keep-out zones and the ceiling leave no way {ends}")

    def _corners_around(self, name: str) -> np.ndarray:
        """The corners, on the map, of a polygon that just clears a shape."""
        shape = self.shapes[name]
        distance = self.planned_distance_m(name) + np.linalg.norm(self.parts_m[:, :2], axis=1).max()
        low, high = (corner[:2] for corner in shape.bounds())
        angles = 2 * np.pi * (np.arange(_CORNERS) + 0.5) / _CORNERS
        outward = np.column_stack([np.cos(angles), np.sin(angles)])
        widen = 1.001 / np.cos(np.pi / _CORNERS)  # so that the sides clear it as well as the corners
        if shape.shape == "cylinder":
            return (low + high) / 2 + (shape.radius_m + distance) * widen * outward
        return np.where(outward > 0, high, low) + distance * widen * outward

    def _nearest_approach(self, name: str, starts: np.ndarray, ends: np.ndarray, within_m: float) -> _Approach:
        """How near to a shape the drone comes on any leg. Beyond `within_m` the distance may be given too large."""
        legs, distances, points = self._approaches(name, starts, ends, within_m, only_nearest=True)
        if not len(legs):
            return _Approach(np.inf, 0, starts[0])
        best = distances.argmin()
        return _Approach(float(distances[best]), int(legs[best]), points[best])

    def _approaches(
        self, name: str, starts: np.ndarray, ends: np.ndarray, within_m: float, *, only_nearest: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each part of the drone on each leg that may pass near a shape: the leg, and `_closest_approach`."""
        shape, reach_m = self.shapes[name], np.linalg.norm(self.parts_m, axis=1).max()
        near = np.flatnonzero(_may_come_within(shape, starts, ends, within_m + reach_m))
        legs, parts = np.repeat(near, len(self.parts_m)), np.tile(self.parts_m, (len(near), 1))
        return legs, *_closest_approach(shape, starts[legs] + parts, ends[legs] + parts, within_m, only_nearest)


def extruded(shape: Enclosure, bottom_m: float, top_m: float, wider_m: float = 0.0) -> Box | Cylinder:
    """A shape's outline on the map, `wider_m` larger all round, from one height to another."""
    low, high = shape.bounds()
    x, y, _ = ((low + high) / 2).tolist()
    centre, height = (x, y, float(bottom_m + top_m) / 2), float(top_m - bottom_m)
    if isinstance(shape, Cylinder):
        return Cylinder(centre_m=centre, radius_m=shape.radius_m + wider_m, height_m=height)
    width, depth, _ = np.maximum(high - low + 2 * wider_m, 1e-5).tolist()
    return Box(centre_m=centre, size_m=(width, depth, height))


def _may_come_within(shape: Enclosure, starts: np.ndarray, ends: np.ndarray, distance_m: float) -> np.ndarray:
    """A quick test that rules out most legs: by the boxes around them, and by a circle around the shape's outline."""
    low, high = shape.bounds()
    leg_lows, leg_highs = np.minimum(starts, ends), np.maximum(starts, ends)
    between_boxes = np.linalg.norm(np.maximum(np.maximum(low - leg_highs, leg_lows - high), 0), axis=1)
    to_centre, legs = (low + high)[:2] / 2 - starts[:, :2], (ends - starts)[:, :2]
    share = np.clip(np.vecdot(to_centre, legs) / (np.vecdot(legs, legs) + 1e-300), 0, 1)
    from_circle = np.linalg.norm(to_centre - share[:, None] * legs, axis=1) - np.linalg.norm((high - low)[:2]) / 2
    return (between_boxes <= distance_m) & (from_circle <= distance_m)


def _closest_approach(
    shape: Enclosure, starts: np.ndarray, ends: np.ndarray, within_m: float, only_nearest: bool
) -> tuple[np.ndarray, np.ndarray]:
    """How near each leg comes to a convex shape, and where. The distance has one minimum, which bisection finds.

    A leg is left as soon as it is known to stay beyond `within_m`. With `only_nearest` it is also left once another
    is known to come nearer, and otherwise once it is known to come within.
    """
    distances, points = np.full(len(starts), np.inf), starts.astype(float)
    legs, low, high = np.arange(len(starts)), starts, ends
    while len(legs):
        left, right = 0.505 * low + 0.495 * high, 0.495 * low + 0.505 * high
        at_left, at_right = np.split(shape.distances(np.vstack([left, right])), 2)
        rises = (at_left < at_right)[:, None]
        distances[legs], points[legs] = np.minimum(at_left, at_right), np.where(rises, left, right)
        low, high = np.where(rises, low, left), np.where(rises, right, high)
        found, doubt_m = distances[legs], np.linalg.norm(high - low, axis=1)
        within_m = min(within_m, found.min()) if only_nearest else within_m
        is_open = (found - doubt_m < within_m) & (doubt_m > _PRECISION_M) & (only_nearest | (found >= within_m))
        legs, low, high = legs[is_open], low[is_open], high[is_open]
    return distances, points
