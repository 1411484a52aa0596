"""What a catalog says of one campaign. The catalog loads this only for a name, as it brings in the simulator."""

from typing import Literal, Self

from pydantic import model_validator

from .downloads import Remote
from .formats.toml import RelativePath, Section
from .simulation.recipe import AnyRecipe


class Manifest(Section):
    """A campaign elsewhere, one to simulate, or one to download."""

    format: Literal[1]
    description: str = ""
    campaign: RelativePath | None = None
    simulation: AnyRecipe | None = None
    remote: Remote | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if [self.campaign, self.simulation, self.remote].count(None) != 2:
            raise ValueError("a manifest needs either campaign, a path, or a [simulation] or a [remote] table")
        return self
