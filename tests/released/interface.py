"""The public interface of the uavlab that is imported. A release stores it: `python interface.py > interface.json`."""

import inspect
import json

import typer.main

import uavlab
import uavlab_widgets
from uavlab.cli import app
from uavlab_widgets.server import _APPS


def parameters_of(function):
    """Each parameter's name, kind and default, in order. A default that is no plain value is just "given"."""

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if isinstance(value, str | float | int | tuple | None) else "given"

    return [
        [each.name, each.kind.name, default(each.default)] for each in inspect.signature(function).parameters.values()
    ]


def members_of(kind):
    """The public names that uavlab's own classes give a class."""
    own = [each for each in kind.__mro__ if each.__module__.startswith("uavlab")]
    names = {name for each in own for name in vars(each)} | set(getattr(kind, "model_fields", ()))
    return sorted(name for name in names if not name.startswith(("_", "model_")))


def describe():
    public = {
        f"{each.__name__}.{name}": getattr(each, name) for each in (uavlab, uavlab_widgets) for name in each.__all__
    }
    schema = uavlab.Campaign.model_json_schema()
    commands = typer.main.get_command(app).commands
    return {
        "functions": {name: parameters_of(each) for name, each in public.items() if inspect.isfunction(each)},
        "classes": {name: members_of(each) for name, each in public.items() if inspect.isclass(each)},
        "campaign": {
            name: {"keys": sorted(table["properties"]), "required": table.get("required", [])}
            for name, table in (schema["$defs"] | {"Campaign": schema}).items()
        },
        "flags": {flag.name: flag.value for flag in uavlab.Flag},
        "commands": {
            name: {
                "options": sorted(
                    word for each in command.params for word in each.opts + each.secondary_opts if "-" in word
                ),
                "required": [each.opts[0] for each in command.params if each.required],
            }
            for name, command in commands.items()
        },
        "routes": {route: viewer.__name__ for route, (*_, viewer) in _APPS.items()},
    }


if __name__ == "__main__":
    print(json.dumps(describe()))
