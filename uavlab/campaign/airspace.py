"""Where the drone may fly."""

from typing import Annotated

from pydantic import Field

from ..formats.toml import Length, Number, Section, Vector
from .enclosures import Box, Cylinder


class Airspace(Section):
    """The distance to keep from the antenna, the ground and each zone; the ceiling; and the take-off point.

    `ground_z_m` is the z of the earth, which is there whether or not `antenna.ground` models its reflection.
    """

    clearance_m: Length = 1.0
    ceiling_m: Length | None = None
    keep_out: list[Annotated[Cylinder | Box, Field(discriminator="shape")]] = []
    home_m: Vector | None = None
    ground_z_m: Annotated[Number, Field(ge=-1e4, le=1e4)] = 0.0
