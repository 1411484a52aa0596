"""What every route method is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..campaign.schema import Campaign
from ..options.plan import PlanOptions
from ..patterns.coverage import Cone
from ..reporting import Progress
from .obstacles import Obstacles
from .surfaces import ScanSurface
from .tracking import Tracking


@dataclass(frozen=True)
class RouteProblem:
    """A scan to find a route for.

    Attributes
    ----------
    surface
        None if the user gave the candidates.
    candidates
        Rows of x, y and z in metres, where the airspace allows the probe.
    outline
        Points on the enclosure.
    cone
        The directions in which a scan of all the candidates is valid.
    angle_deg
        How far from boresight the pattern is wanted.
    """

    campaign: Campaign
    options: PlanOptions
    frequency_hz: float
    spacing_m: float
    tracking: Tracking
    obstacles: Obstacles
    surface: ScanSurface | None
    candidates: np.ndarray
    outline: np.ndarray
    cone: Cone
    angle_deg: float
    progress: Progress

    def route(self, points: np.ndarray) -> "Route":
        """The route through `points`, for a method that covers the whole surface."""
        return Route(points, self.cone, self.angle_deg)


@dataclass(frozen=True)
class Route:
    """The probe's waypoints, the cone in which they are valid, and the angle within which the pattern is wanted.

    `predictions` are the errors in dB that the method expects, by the name of their attribute.
    """

    points: np.ndarray
    cone: Cone
    angle_deg: float
    predictions: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class RouteMethod:
    """One way to make a route.

    Attributes
    ----------
    build
        It need not avoid obstacles: the legs of its route are led round them afterwards, and checked.
    surfaces
        Those on which it flies. The first is its default.
    is_far_field
        Its samples are not transformed, so it has no dry run, and it flies a hemisphere only out to the wanted angle.
    uses_candidates
        It chooses among the candidates, so they are made at the full spacing.
    visits_candidates
        Its waypoints are candidates. So they may be the user's own, and none is dropped for lying on a straight leg.
    """

    build: Callable[[RouteProblem], Route]
    surfaces: tuple[str, ...]
    is_far_field: bool = False
    uses_candidates: bool = False
    visits_candidates: bool = False
