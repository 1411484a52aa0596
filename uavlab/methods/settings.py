"""The choices that a transform offers, and the methods to which each applies."""

from typing import Annotated, Literal

from pydantic import Field

from ..formats.toml import Options
from ..reporting import UavlabError
from ..sources.operator import Precision

_COMMON = ("keep", "trigger_m", "compress", "precision", "self_calibration")
_CURRENTS = ("basis", "solver", "points_per_wavelength", "regularisation")
_OWN = {
    "inverse-source": (*_CURRENTS, "love"),
    "phaseless": (*_CURRENTS, "fraction", "components", "starts", "seed"),
    "plane-wave": ("window_deg",),
    "model": ("approximation",),
}
_CHOICES: dict[str, dict[str, tuple[str, ...]]] = {
    "inverse-source": {"basis": ("dipoles", "volume", "rwg"), "solver": ("direct", "blocked", "gmres")},
    "phaseless": {"basis": ("pulse", "fourier", "db4"), "solver": ("lm", "raf")},
}


class Settings(Options):
    """Settings of all methods. `uavlab.transform` documents them."""

    keep: tuple[str, ...] = ()
    trigger_m: Annotated[float, Field(gt=0)] | None = None
    compress: bool = True
    self_calibration: bool = True
    precision: Precision = "auto"
    basis: Literal["auto", "dipoles", "volume", "rwg", "pulse", "fourier", "db4"] = "auto"
    solver: Literal["auto", "direct", "blocked", "gmres", "lm", "raf"] = "auto"
    love: bool | None = None
    points_per_wavelength: Annotated[float, Field(ge=1, le=100)] | None = None
    regularisation: Annotated[float, Field(ge=1e-13, le=1)] | None = None
    window_deg: Annotated[float, Field(ge=0, le=180)] | None = None
    approximation: Literal["exact", "far-field"] = "exact"
    fraction: Annotated[float, Field(gt=0, le=1)] = 1.0
    components: Literal["auto", "both", "x", "y", "right", "left"] = "auto"
    starts: Annotated[int, Field(ge=1, le=1000)] = 12
    seed: Annotated[int, Field(ge=0)] = 0

    def require_applicable(self, method: str) -> None:
        """Refuse a setting that `method` would ignore."""
        for name, value in self.model_dump(exclude_defaults=True).items():
            if name not in (*_COMMON, *_OWN[method]):
                owners = " and ".join(each for each, names in _OWN.items() if name in names)
                raise UavlabError(f"bad setting: {name} belongs to the method {owners}, not to {method}")
            if value not in (choices := _CHOICES.get(method, {}).get(name, (value,))):
                raise UavlabError(f"bad setting: {name} of the {method} method is {' or '.join(choices)}, not {value}")
