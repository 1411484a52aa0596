"""Where the drone may fly."""

from typing import Annotated

from pydantic import Field

from ..formats.toml import Length, Number, Section, Vector
from .enclosures import Box, Cylinder


class Airspace(Section):
    """The distance to keep from the antenna, the ground and each zone; the ceiling; and the take-off point."""

    clearance_m: Length = 1.0
    """To keep from the enclosure, each zone and the ground. It must include the drone's size and its error in
    flight."""
    ceiling_m: Length | None = None
    """The greatest z."""
    keep_out: list[Annotated[Cylinder | Box, Field(discriminator="shape")]] = []
    """Boxes and cylinders around everything else that stands on the site, reference antennas too."""
    home_m: Vector | None = None
    """The take-off point. By default on the ground just south of everything."""
    ground_z_m: Annotated[Number, Field(ge=-1e4, le=1e4)] = 0.0
    """The z of the earth, which is there whether or not antenna.ground models its reflection."""
