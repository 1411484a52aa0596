"""TOML files, checked against a pydantic model."""

import ast
import difflib
import inspect
import itertools
import tomllib
from pathlib import Path
from typing import Annotated, Any, TypeVar, cast, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    GetJsonSchemaHandler,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from ..reporting import UavlabError
from .files import read_text

_TAGS = ("kind", "shape")
"""The keys whose word tells which of several sections a table is."""


class Section(BaseModel):
    """One table of a TOML file. An unknown key is an error, since a misspelt one would be lost.

    Keys, and values that are one of a few words, are taken in any case.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @classmethod
    def __get_pydantic_json_schema__(cls, core_schema: Any, handler: GetJsonSchemaHandler) -> dict[str, Any]:
        """Describe each key by the docstring under it. pydantic's own option would slow every start of uavlab."""
        schema = handler(core_schema)
        properties = handler.resolve_ref_schema(schema).get("properties", {})
        for section in (each for each in reversed(cls.__mro__) if issubclass(each, Section)):
            (definition,) = ast.parse(inspect.getsource(section)).body
            for key, text in itertools.pairwise(cast(ast.ClassDef, definition).body):
                if isinstance(key, ast.AnnAssign) and isinstance(text, ast.Expr):
                    name = ast.unparse(key.target)
                    if (field := cls.model_fields.get(name)) and (field.alias or name) in properties:
                        properties[field.alias or name]["description"] = inspect.cleandoc(ast.literal_eval(text.value))
        return schema

    @model_validator(mode="before")
    @classmethod
    def _in_standard_spelling(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        fields = {field.alias or name: field for name, field in cls.model_fields.items()}
        standard = {}
        for written, value in data.items():
            key = written if written in fields else str(written).lower()
            if key not in fields:
                close = difflib.get_close_matches(key, list(fields), 1)
                advice = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(fields)}"
                raise ValueError(f"unknown key {written}; {advice}")
            if key in standard:
                raise ValueError(f"key {key} is given twice")
            standard[key] = _as_listed(value, _parts_of(fields[key].annotation))
        return standard


def _parts_of(annotation: Any) -> list[Any]:
    """The plain types and the literal values of which a type is built."""
    return [each for part in get_args(annotation) for each in _parts_of(part)] or [annotation]


def _as_listed(value: Any, allowed: list[Any]) -> Any:
    """A value with its words spelt as they are among the `allowed` parts of its type."""
    if isinstance(value, list):
        return [_as_listed(each, allowed) for each in value]
    if isinstance(value, str) and value not in allowed:
        words = {each.lower(): each for each in allowed if isinstance(each, str)}
        return words.get(value.strip().lower(), value)
    if isinstance(value, dict) and any(isinstance(each, type) and issubclass(each, Section) for each in allowed):
        tags = {key: word for key, word in value.items() if str(key).lower() in _TAGS and isinstance(word, str)}
        others = {key: each for key, each in value.items() if key not in tags}
        return others | {key.lower(): word.strip().lower() for key, word in tags.items()}
    return value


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
    return parse_toml(read_text(path), path, model)


def parse_toml(text: str, path: Path, model: type[Model]) -> Model:
    """Check a text as if it were the file `path`."""
    try:
        data = tomllib.loads(text)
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
