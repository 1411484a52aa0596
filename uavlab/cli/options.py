"""Declared options as options of a command."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Annotated, Any, get_args

import typer

from ..options.declaration import Option, declared

Command = Callable[..., None]


def with_options(*groups: type, without: Sequence[str] = ()) -> Callable[[Command], Command]:
    """Give a command the options of `groups`. Those that the user sets reach its `**options`."""
    options = {name: each for group in groups for name, each in declared(group).items() if name not in without}

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**arguments: Any) -> None:
            command(**{name: value for name, value in arguments.items() if name not in options or value is not None})

        own = [each for each in inspect.signature(command).parameters.values() if each.kind != each.VAR_KEYWORD]
        hints = {name: _hint(option) for name, option in options.items()}
        added = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=hint)
            for name, hint in hints.items()
        ]
        run.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
        run.__annotations__ = command.__annotations__ | hints
        return run

    return decorate


def _hint(option: Option) -> Any:
    """A flag, a number, or else text. Words are checked by the function, which takes them in any case."""
    kind = next((each for each in (bool, int, float) if each in (option.type, *get_args(option.type))), str)
    flag = f"--{option.flag}/--no-{option.flag}" if kind is bool else f"--{option.flag}"
    listed = " Separate them by commas." if option.type == Sequence[str] else ""
    return Annotated[kind | None, typer.Option(flag, help=option.help + listed)]
