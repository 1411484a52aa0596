"""The options of planning a route, and of its dry run."""

from dataclasses import replace
from typing import Annotated, Literal, TypedDict

from .declaration import Option
from .flight import FlightOptions

_NOISE = Option(-50.0, "The noise of one sample every 0.1 m, against the strongest sample.", "dB")


def _length(description: str, flag: str) -> Option:
    return Option(None, description, "m", at_least=1e-3, at_most=1e5, flag=flag)


class TrackingOptions(TypedDict, total=False):
    """The errors of the drone's log. A dry run simulates them, and the method informed allows for them."""

    tracking: Annotated[
        str,
        Option(
            "rtk",
            "The errors of the drone's log: rtk is 20 mm on the map, 30 mm in height and 1 degree; tracker is 3 mm "
            "and 0.3 degrees; exact is none.",
        ),
    ]
    position_error_m: Annotated[
        float | None,
        Option(
            None,
            "The log's error on each axis. By default the tracking's. Zero makes the log exact, in attitude too.",
            "m",
            at_least=0,
            at_most=10,
            flag="position-error",
        ),
    ]
    attitude_error_deg: Annotated[
        float | None,
        Option(
            None,
            "The log's error about each axis. By default the tracking's.",
            "degrees",
            at_least=0,
            at_most=30,
            flag="attitude-error",
        ),
    ]


class RouteOptions(TrackingOptions, total=False):
    """The method, the surface, and what the route must achieve."""

    method: Annotated[
        str, Option("cpqr", "How the route is made: cpqr, informed, raster, spiral, meander, rings, cuts or azimuthal.")
    ]
    surface: Annotated[
        Literal["plane", "wall", "cylinder", "hemisphere"] | None,
        Option(None, "The surface on which the probe flies. By default the first that the method allows."),
    ]
    height_m: Annotated[float | None, _length("The z of a plane, or of the top of a wall or a cylinder.", "height")]
    size_m: Annotated[float | None, _length("The side of a plane, or the width of a wall.", "size")]
    radius_m: Annotated[
        float | None, _length("The radius of a cylinder or a hemisphere, or the distance to a wall.", "radius")
    ]
    azimuth_deg: Annotated[float, Option(0.0, "Phi of the middle of a wall or a cylinder.", "degrees", flag="azimuth")]
    span_deg: Annotated[
        float, Option(360.0, "How much of a cylinder is flown.", "degrees", above=0, at_most=360, flag="span")
    ]
    spacing_m: Annotated[
        float | None, _length("The distance between candidates or lines. By default half a wavelength.", "spacing")
    ]
    step_deg: Annotated[
        float, Option(5.0, "For azimuthal, the step in theta between circles.", "degrees", at_least=0.1, at_most=45)
    ]
    angle_deg: Annotated[
        float | None,
        Option(
            None,
            "How far from boresight the pattern is wanted. By default nine tenths of the validity angle.",
            "degrees",
            above=0,
            at_most=180,
            flag="angle",
        ),
    ]
    noise_db: Annotated[float, replace(_NOISE, at_least=-70, at_most=-10)]
    target_db: Annotated[
        float | None,
        Option(
            None,
            "For informed, the RMS error of the complex pattern to aim at: for random currents on the enclosure, "
            "or for an array's worst port. By default 10 dB above the noise, and at most -25. "
            "A warning says if it is out of reach.",
            "dB",
            at_least=-70,
            at_most=-5,
        ),
    ]
    frequency_hz: Annotated[
        float | None,
        Option(None, "The frequency to plan for. By default the campaign's.", "Hz", at_least=1e5, at_most=1e13),
    ]


class PlanOptions(RouteOptions, total=False):
    """With the threshold, which a sweep sets itself."""

    threshold: Annotated[
        float | None,
        Option(
            None,
            "The ratio |R_kk| / |R_11| at which the pivoted QR stops. By default 0.001 for cpqr, and 0.01 for the "
            "tour from which informed starts.",
            at_least=1e-10,
            below=1,
        ),
    ]


class DryRunOptions(TrackingOptions, FlightOptions, total=False):
    """The conditions of a simulated flight."""

    wind_m: Annotated[
        float | None,
        Option(
            None,
            "How far the drone strays from its path, which the log records. By default 0.1, or 0.02 with a tracker.",
            "m",
            at_least=0,
            at_most=10,
            flag="wind",
        ),
    ]
    noise_db: Annotated[float, replace(_NOISE, at_least=-300, at_most=0)]
    seed: Annotated[int, Option(0, "The seed of the antennas, the wind, the log's errors and the noise.", at_least=0)]
