"""What uavlab needs to know of an autopilot. Each has a module of its own, and a line in `registry`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..formats.missions import ABOVE_HOME, LAND, TAKEOFF, WAYPOINT, Item
from ..formats.parameters import Parameters
from ..options.flight import FlightOptions
from ..planning.trajectory import CLIMB_M_S, DESCENT_M_S, TICK_S
from .conditions import Condition
from .frames import HomeFrame

STREAM_TIMEOUT_S = 0.3
"""The parameters make the autopilot stop the drone once it has had no setpoint for this long."""


@dataclass(frozen=True)
class Settings:
    """What the parameters and the mission tell the autopilot. Heights are above home."""

    options: FlightOptions
    acceptance_radius_m: float
    return_height_m: float
    ceiling_m: float

    @property
    def climb_m_s(self) -> float:
        return min(self.options["speed_m_s"], CLIMB_M_S)

    @property
    def descent_m_s(self) -> float:
        return min(self.options["speed_m_s"], DESCENT_M_S)

    @property
    def heading_deg(self) -> float:
        return self.options["heading_deg"] % 360

    def waypoint(self, coordinates: list[float], hold_s: float = 0) -> Item:
        return Item(WAYPOINT, ABOVE_HOME, hold_s, self.acceptance_radius_m, 0, self.heading_deg, *coordinates)


@dataclass(frozen=True)
class FlownPath:
    """A flown mission: `positions` on the site every `TICK_S`, and when each item with a place is reached."""

    positions: np.ndarray
    reached_s: np.ndarray

    @property
    def duration_s(self) -> float:
        return TICK_S * (len(self.positions) - 1)

    def with_landing(self, home_z: float, descent_m_s: float, slow_below_m: float, slow_m_s: float) -> "FlownPath":
        """Continued straight down to the height of home, and slowly for the last part."""
        height = max(self.positions[-1, 2] - home_z, 0.0)
        slow_part = min(height, slow_below_m)
        times = np.cumsum([0, (height - slow_part) / descent_m_s, slow_part / slow_m_s])
        heights = np.interp(np.arange(TICK_S, times[-1] + TICK_S, TICK_S), times, [height, slow_part, 0])
        descent = np.column_stack([np.tile(self.positions[-1, :2], (len(heights), 1)), home_z + heights])
        reached_s = np.r_[self.reached_s[:-1], self.duration_s + times[-1]]
        return FlownPath(np.vstack([self.positions, descent]), reached_s)


class Firmware(ABC):
    """One autopilot: what to tell it, and a model of what it then does.

    The models follow the autopilots' source, and are tested against logs of the autopilots' own simulators. They
    take `parameters` as a file gives them, and the factory's value for any that is missing.
    """

    title: ClassVar[str]
    mav_autopilot: ClassVar[int]
    """Its number in a heartbeat and in a `.plan`."""
    parameter_suffix: ClassVar[str]
    earth_radius_m: ClassVar[float]
    renamed: ClassVar[dict[str, str]] = {}
    """Parameters that later releases know by another name."""
    optional: ClassVar[frozenset[str]] = frozenset()
    """Parameters that some releases or boards lack, along with the feature that they control."""
    bitmasks: ClassVar[frozenset[str]] = frozenset()
    """Parameters in which the drone may have more bits set than the file has."""
    packs_integers: ClassVar[bool]
    """Whether an integer parameter travels as its own bytes within MAVLink's float."""
    stream_mode_name: ClassVar[str]
    stream_mode: ClassVar[int]
    hold_mode: ClassVar[int]
    return_mode: ClassVar[int]
    pilot_mode: ClassVar[int]
    """The four modes as a heartbeat's `custom_mode`."""
    needs_setpoints_first: ClassVar[bool]
    """Whether the streaming mode can be entered only while setpoints arrive, and is left when they stop."""
    faces_home: ClassVar[bool]
    """Whether it turns towards home during a return."""
    flies_slopes: ClassVar[bool]
    """Whether a mission's legs may slope. If not, they are all level or vertical."""
    least_speed_m_s: ClassVar[float] = 0.0
    """It would fly a slower mission at this speed."""
    ground_s: ClassVar[float]
    """What a mission takes besides its path: from arming to lift-off, and to touch down and disarm."""
    time_factor: ClassVar[float]
    """A mission may take this many times as long as the model says."""

    @abstractmethod
    def parameters(self, settings: Settings) -> Parameters:
        """Every parameter that the safety check, the timing or a stream relies on."""

    @abstractmethod
    def conditions(self, settings: Settings) -> list[Condition]:
        """What else they rely on."""

    def items(self, coordinates: np.ndarray, settings: Settings) -> list[Item]:
        """The mission through rows of latitude, longitude and height: home, above it, and so on back to home."""
        _, above_home, *route, home = coordinates.tolist()
        return [
            Item(TAKEOFF, ABOVE_HOME, 0, 0, 0, settings.heading_deg, *above_home),
            *self.after_takeoff(above_home, settings),
            *(settings.waypoint(point) for point in route),
            Item(LAND, ABOVE_HOME, 0, 0, 0, settings.heading_deg, *home),
        ]

    @abstractmethod
    def after_takeoff(self, above_home: list[float], settings: Settings) -> list[Item]:
        """The items that set the speeds and the heading, before the first waypoint of the route."""

    @abstractmethod
    def fly(self, items: list[Item], parameters: Parameters, frame: HomeFrame) -> FlownPath:
        """Fly a mission that starts with a take-off and ends with a landing."""

    def longest_s(self, flown: FlownPath) -> float:
        """The time to allow for a mission, from arming to disarming."""
        return self.time_factor * (flown.duration_s + self.ground_s)

    @abstractmethod
    def return_heights(self, heights: np.ndarray, distances: np.ndarray, parameters: Parameters) -> np.ndarray:
        """The height of a failsafe return that starts at `heights` above home and `distances` from it, in metres."""

    @abstractmethod
    def height_tolerance_m(self, parameters: Parameters) -> float:
        """How far short of a height the autopilot takes it as reached."""

    @abstractmethod
    def braking_m_s2(self, parameters: Parameters) -> tuple[float, float]:
        """The horizontal and the vertical acceleration with which it stops."""

    @abstractmethod
    def stopping_m(self, speeds: np.ndarray, braking_m_s2: float, *, downwards: bool = False) -> np.ndarray:
        """How far it runs on from each speed, once it has decided to stop. Its braking takes time to build up."""


def stored_places(items: list[Item]) -> np.ndarray:
    """The items' latitudes, longitudes and heights. Both autopilots keep angles to 1e-7 degrees."""
    return np.array([[round(item.latitude_deg, 7), round(item.longitude_deg, 7), item.height_m] for item in items])


def leg_ends(places: np.ndarray, frame: HomeFrame) -> np.ndarray:
    """Home, and then a mission's `places` on the site. The first is the take-off's, which climbs in place."""
    points = np.vstack([frame.home_m, frame.to_site(places)])
    points[1, :2] = frame.home_m[:2]
    return points
