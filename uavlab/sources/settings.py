"""The choices that a transform offers."""

from typing import Annotated, Literal

from pydantic import Field

from ..formats.toml import Options
from .operator import Precision


class Settings(Options):
    """Settings of the inverse-source method. `uavlab.transform` documents them."""

    basis: Literal["dipoles", "rwg"] = "dipoles"
    love: bool | None = None
    points_per_wavelength: Annotated[float, Field(ge=1, le=100)] | None = None
    regularisation: Annotated[float, Field(ge=1e-13, le=1)] | None = None
    keep: tuple[str, ...] = ()
    compress: bool = True
    precision: Precision = "auto"
