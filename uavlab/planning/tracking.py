"""How well the drone holds its route, and how well its log knows where it was."""

from dataclasses import dataclass, replace

from ..options.plan import TrackingOptions
from ..reporting import UavlabError

ERROR_TIME_S = 2.0
"""The log's errors are white noise smoothed by a Gaussian of this standard deviation."""


@dataclass(frozen=True)
class Tracking:
    """Standard deviations. The log is wrong by the three errors. Wind and wobble move the drone, and are logged."""

    position_error_m: float
    height_error_m: float
    attitude_error_deg: float
    wind_m: float
    wobble_deg: float


TRACKINGS = {
    "rtk": Tracking(position_error_m=0.02, height_error_m=0.03, attitude_error_deg=1.0, wind_m=0.1, wobble_deg=2.0),
    "tracker": Tracking(
        position_error_m=0.003, height_error_m=0.003, attitude_error_deg=0.3, wind_m=0.02, wobble_deg=1.5
    ),
    "exact": Tracking(position_error_m=0.0, height_error_m=0.0, attitude_error_deg=0.0, wind_m=0.1, wobble_deg=2.0),
}


def tracking_from(options: TrackingOptions, wind_m: float | None = None) -> Tracking:
    """One of `TRACKINGS`, with the user's figures in place of its own. A position error of zero means an exact log."""
    name = options["tracking"]
    position_error_m, attitude_error_deg = options["position_error_m"], options["attitude_error_deg"]
    if name not in TRACKINGS:
        raise UavlabError(f"there is no tracking {name!r}; choose from {', '.join(TRACKINGS)}")
    tracking = TRACKINGS[name]
    if position_error_m is not None:
        tracking = replace(tracking, position_error_m=position_error_m, height_error_m=position_error_m)
    if position_error_m == 0:
        tracking = replace(tracking, attitude_error_deg=0.0)
    if attitude_error_deg is not None:
        tracking = replace(tracking, attitude_error_deg=attitude_error_deg)
    return tracking if wind_m is None else replace(tracking, wind_m=wind_m)
