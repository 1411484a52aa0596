"""How options are declared, checked, and shown in a function's signature and help.

A group of options is a `TypedDict` whose entries are `Annotated[type, Option(...)]`. A function takes it as
`**options: Unpack[Group]`, which mypy understands. Nothing heavy is imported here, so the command line starts quickly.
"""

import functools
import inspect
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeVar, cast, get_args, get_origin, get_type_hints

from ..reporting import UavlabError

Group = TypeVar("Group", bound=Mapping[str, Any])
Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class Option:
    """One option's default, description, unit and limits.

    Attributes
    ----------
    description
        Sentences for the user. They say what a default of None stands for; any other default is added to them.
    above, at_least, below, at_most
        Limits on a number.
    flag
        Its name on the command line, where that is not its own with hyphens.
    name, type
        Filled in by `declared`.
    """

    default: Any
    description: str
    unit: str = ""
    above: float | None = None
    at_least: float | None = None
    below: float | None = None
    at_most: float | None = None
    flag: str = ""
    name: str = ""
    type: Any = None

    @property
    def choices(self) -> tuple[str, ...]:
        """The words that it takes, if it is one of a few."""
        kinds = [self.type, *get_args(self.type)]
        return tuple(word for kind in kinds if get_origin(kind) is Literal for word in get_args(kind))

    @property
    def help(self) -> str:
        """The description, with the unit, the choices and the default."""
        sentences = [self.description]
        if self.unit:
            sentences.append(f"Unit: {self.unit}.")
        if self.choices:
            sentences.append(f"One of {', '.join(self.choices)}.")
        if isinstance(self.default, bool):
            sentences.append(f"Default: {'on' if self.default else 'off'}.")
        elif isinstance(self.default, float | int):
            sentences.append(f"Default: {self.default:g}.")
        elif self.default:
            sentences.append(f"Default: {self.default}.")
        return " ".join(sentences)


@functools.cache
def declared(group: type) -> dict[str, Option]:
    """A group's options by name."""
    options = {}
    for name, hint in get_type_hints(group, include_extras=True).items():
        kind, option = get_args(hint)
        options[name] = replace(option, name=name, type=kind, flag=option.flag or name.replace("_", "-"))
    return options


def checked(group: type[Group], given: Mapping[str, Any]) -> Group:
    """All of a group's options: the `given` ones once they pass their types and limits, and the others' defaults."""
    from pydantic import ValidationError

    from ..formats.toml import describe_problems

    values = dict(given)
    for name, option in declared(group).items():
        if option.type == Sequence[str] and isinstance(values.get(name), Iterable):
            words = values[name].split(",") if isinstance(values[name], str) else values[name]
            values[name] = tuple(filter(None, (str(word).strip() for word in words)))
    try:
        return cast(Group, dict(_model_of(group).model_validate(values)))
    except ValidationError as error:
        raise UavlabError(f"bad setting: {describe_problems(error)}") from None


def changed(group: type, values: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `values` that belong to the group, and differ from their defaults."""
    options = declared(group)
    plain = {name: tuple(value) if isinstance(value, list) else value for name, value in values.items()}
    return {name: values[name] for name in options if name in values and plain[name] != options[name].default}


@functools.cache
def _model_of(group: type) -> Any:
    from pydantic import Field, create_model

    from ..formats.toml import Section

    fields: dict[str, Any] = {
        name: (each.type, Field(each.default, gt=each.above, ge=each.at_least, lt=each.below, le=each.at_most))
        for name, each in declared(group).items()
    }
    return create_model(group.__name__, __base__=Section, **fields)


def shows_options(function: Function) -> Function:
    """Spell out a function's `**options: Unpack[Group]` in its signature, for completion, and in its docstring."""
    signature = inspect.signature(function)
    *own, rest = signature.parameters.values()
    options = declared(get_args(rest.annotation)[0]).values()
    added = [
        inspect.Parameter(each.name, inspect.Parameter.KEYWORD_ONLY, default=each.default, annotation=each.type)
        for each in options
    ]
    function.__signature__ = signature.replace(parameters=[*own, *added])  # type: ignore[attr-defined]
    if function.__doc__:
        entries = "".join(
            f"{each.name}\n{textwrap.indent(textwrap.fill(each.help, 110), '    ')}\n" for each in options
        )
        function.__doc__ = inspect.cleandoc(function.__doc__).replace("\n\nReturns\n", f"\n{entries}\nReturns\n", 1)
    return function
