"""TOML files, checked against a pydantic model."""

import difflib
import tomllib
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, ValidationInfo, model_validator

from ..reporting import UavlabError
from .files import read_text


class Section(BaseModel):
    """One table of a TOML file. An unknown key is an error, since a misspelt one would be lost."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _name_unknown_keys(cls, data: Any) -> Any:
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in data if isinstance(data, dict) else ():
            if key not in known:
                close = difflib.get_close_matches(key, known, 1)
                advice = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(known)}"
                raise ValueError(f"unknown key {key}; {advice}")
        return data


class Options(Section):
    """The keyword arguments of a public function."""

    @classmethod
    def checked(cls, values: dict[str, Any]) -> Self:
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            raise UavlabError(f"bad setting: {describe_problems(error)}") from None


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    return (info.context or {}).get("folder", Path()) / path


def _not_zero(vector: tuple[float, float, float]) -> tuple[float, float, float]:
    if max(map(abs, vector)) < 1e-9:
        raise ValueError("a direction cannot be zero")
    return vector


Number = Annotated[float, Field(strict=True)]
Positive = Annotated[float, Field(strict=True, gt=0)]
NotNegative = Annotated[float, Field(strict=True, ge=0)]
Coordinate = Annotated[Number, Field(ge=-1e6, le=1e6)]
Length = Annotated[Number, Field(ge=1e-5, le=1e5)]
Vector = tuple[Coordinate, Coordinate, Coordinate]
Direction = Annotated[Vector, AfterValidator(_not_zero)]
Name = Annotated[str, Field(min_length=1)]
RelativePath = Annotated[Path, AfterValidator(_beside_the_file)]

Model = TypeVar("Model", bound=BaseModel)


def read_toml(path: Path, model: type[Model]) -> Model:
    """Read and check a file. Its paths are taken relative to it."""
    try:
        data = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise UavlabError(f"{path}: this is not valid TOML ({error})") from None
    try:
        return model.model_validate(data, context={"folder": path.parent, "path": path})
    except ValidationError as error:
        raise UavlabError(f"{path}: {describe_problems(error)}") from None


def describe_problems(error: ValidationError) -> str:
    """pydantic's findings on one line, each after the key that it concerns. Entries count from 1."""
    problems = []
    for problem in error.errors()[:5]:
        key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in problem["loc"])
        cause = "missing" if problem["type"] == "missing" else problem["msg"].removeprefix("Value error, ")
        problems.append(f"{key[1:]}: {cause}" if key else cause)
    return "; ".join(problems)
