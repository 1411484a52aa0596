"""The choices that a transform offers."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationError

from ..formats.toml import Section, describe_problems
from ..reporting import UavlabError
from .operator import Precision


class Settings(Section):
    """Settings of the inverse-source method. `uavlab.transform` documents them."""

    basis: Literal["dipoles", "rwg"] = "dipoles"
    love: bool | None = None
    points_per_wavelength: Annotated[float, Field(ge=1, le=100)] | None = None
    regularisation: Annotated[float, Field(ge=1e-13, le=1)] | None = None
    keep: tuple[str, ...] = ()
    compress: bool = True
    precision: Precision = "auto"

    @classmethod
    def checked(cls, values: dict[str, Any]) -> Self:
        """Settings from a user's keyword arguments."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            raise UavlabError(f"bad setting: {describe_problems(error)}") from None
