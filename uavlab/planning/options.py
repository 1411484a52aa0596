"""The choices that a plan offers, and the surface that they describe."""

import math
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from ..formats.toml import Options
from ..reporting import UavlabError
from .obstacles import ENCLOSURE, Obstacles
from .surfaces import CylinderSide, Hemisphere, Plane, ScanSurface, Wall

SURFACES = {
    "cpqr": ("plane", "wall", "cylinder", "hemisphere"),
    "informed": ("plane", "wall", "cylinder", "hemisphere"),
    "raster": ("plane",),
    "spiral": ("plane",),
    "meander": ("wall", "cylinder"),
    "rings": ("hemisphere",),
    "cuts": ("plane",),
    "azimuthal": ("hemisphere",),
}
"""The surfaces on which each method flies. The first is its default."""

FAR_FIELD_METHODS = ("cuts", "azimuthal")
"""Their samples are not transformed, so they have no dry run."""

Size = Annotated[float, Field(ge=1e-3, le=1e5)]
PositionError = Annotated[float, Field(ge=0, le=10)]
AttitudeError = Annotated[float, Field(ge=0, le=30)]


class PlanOptions(Options):
    """`uavlab.plan` documents these."""

    method: str = "cpqr"
    surface: Literal["plane", "wall", "cylinder", "hemisphere"] | None = None
    height_m: Size | None = None
    size_m: Size | None = None
    radius_m: Size | None = None
    azimuth_deg: float = 0.0
    span_deg: Annotated[float, Field(gt=0, le=360)] = 360.0
    spacing_m: Size | None = None
    step_deg: Annotated[float, Field(ge=0.1, le=45)] = 5.0
    angle_deg: Annotated[float, Field(gt=0, le=180)] | None = None
    threshold: Annotated[float, Field(ge=1e-10, lt=1)] | None = None
    noise_db: Annotated[float, Field(ge=-70, le=-10)] = -50.0
    target_db: Annotated[float, Field(ge=-70, le=-5)] | None = None
    frequency_hz: Annotated[float, Field(ge=1e5, le=1e13)] | None = None
    tracking: str = "rtk"
    position_error_m: PositionError | None = None
    attitude_error_deg: AttitudeError | None = None

    def scan_surface(self, obstacles: Obstacles) -> ScanSurface:
        """The surface, centred on the enclosure's vertical axis."""
        kind = self.surface or SURFACES[self.method][0]
        if kind not in SURFACES[self.method]:
            raise UavlabError(
                f"the method {self.method} flies on a {' or a '.join(SURFACES[self.method])}, not a {kind}"
            )

        def needed(name: str) -> float:
            if getattr(self, name) is None:
                raise UavlabError(f"a scan on a {kind} needs its {name.removesuffix('_m')}")
            return getattr(self, name)

        foot = np.mean(obstacles.shapes[ENCLOSURE].bounds(), axis=0) * [1, 1, 0]
        bottom = obstacles.lowest_m
        if kind == "plane":
            return Plane(foot + np.array([0, 0, needed("height_m")]), needed("size_m"))
        if kind == "hemisphere":
            if needed("radius_m") <= bottom:
                raise obstacles.campaign.error(
                    f"a hemisphere of {self.radius_m:g} m stays within the clearance of the ground"
                )
            lowest = math.degrees(math.acos(max(bottom, 0.0) / needed("radius_m")))
            return Hemisphere(
                foot, needed("radius_m"), min(lowest, self.angle_deg or 90) if self.method == "azimuthal" else lowest
            )
        if needed("height_m") <= bottom:
            raise obstacles.campaign.error(f"a scan up to {self.height_m:g} m stays within the clearance of the ground")
        heights = bottom, needed("height_m")
        if kind == "wall":
            return Wall(foot, needed("radius_m"), self.azimuth_deg, needed("size_m"), heights)
        return CylinderSide(foot, needed("radius_m"), self.azimuth_deg, self.span_deg, heights)
