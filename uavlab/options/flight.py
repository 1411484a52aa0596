"""The options of flying a route, as a mission or as a stream of setpoints."""

from typing import Annotated, Literal, TypedDict

from .declaration import Option


class FlightOptions(TypedDict, total=False):
    """How a route is split into sorties and flown."""

    speed_m_s: Annotated[
        float,
        Option(
            3.0,
            "The greatest speed. The drone climbs at 2.5 m/s and descends at 1.5 m/s at most.",
            "m/s",
            at_least=0.01,
            at_most=50,
            flag="speed",
        ),
    ]
    acceleration_m_s2: Annotated[
        float,
        Option(
            1.0,
            "The greatest acceleration. A mission raises it to at least 0.5 for ArduCopter, and 2 for PX4.",
            "m/s^2",
            at_least=0.01,
            at_most=20,
            flag="acceleration",
        ),
    ]
    heading_deg: Annotated[
        float,
        Option(
            0.0,
            "Clockwise from north. It is held throughout, so that the probe's polarisation does not turn.",
            "degrees",
            flag="heading",
        ),
    ]
    battery_min: Annotated[float, Option(20.0, "The longest sortie, from take-off to landing.", "minutes", above=0)]
    max_items: Annotated[int, Option(500, "The most mission commands that the autopilot stores.", at_least=10)]
    autopilot: Annotated[
        Literal["px4", "ardupilot"] | None,
        Option(
            None,
            "By default px4, or ardupilot for a waypoint file. A stream is for the connected vehicle's autopilot, "
            "or in simulation for the one that the route was saved with.",
        ),
    ]
    height_source: Annotated[
        Literal["gnss", "external", "barometer"],
        Option("gnss", "Where the autopilot takes its height from. gnss must be RTK, and external is a tracker."),
    ]


class StreamOptions(FlightOptions, total=False):
    """With those that only a stream takes."""

    sortie: Annotated[int, Option(1, "Which of the streamed sorties to fly, counted from 1.", at_least=1)]
    start_s: Annotated[
        float, Option(0.0, "How far into the sortie to start, to resume a stream that ended early.", "s", at_least=0)
    ]
    stray_m: Annotated[
        float | None,
        Option(
            None,
            "The stream stops if the drone is this far from its setpoint. By default half the clearance.",
            "m",
            above=0,
            flag="stray",
        ),
    ]
    speedup: Annotated[float, Option(1.0, "How many times faster than real time a simulated vehicle may fly.", above=0)]
