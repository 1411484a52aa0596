"""How a route is to be flown."""

from typing import Annotated, Literal, TypedDict

from pydantic import Field

from ..formats.toml import Options

AutopilotName = Literal["px4", "ardupilot"]
HeightSource = Literal["gnss", "external", "barometer"]


class FlightOptions(Options):
    """`uavlab.sorties` documents these."""

    speed_m_s: Annotated[float, Field(ge=0.01, le=50)] = 3.0
    acceleration_m_s2: Annotated[float, Field(ge=0.01, le=20)] = 1.0
    heading_deg: float = 0.0
    battery_min: Annotated[float, Field(gt=0)] = 20.0
    max_items: Annotated[int, Field(ge=10)] = 500
    autopilot: AutopilotName | None = None
    height_source: HeightSource = "gnss"


class FlightKeywords(TypedDict, total=False):
    """`FlightOptions` as keyword arguments, for completion and for type checkers."""

    speed_m_s: float
    acceleration_m_s2: float
    heading_deg: float
    battery_min: float
    max_items: int
    autopilot: AutopilotName | None
    height_source: HeightSource
