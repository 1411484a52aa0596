"""The manual's page of options. `python -m uavlab.options.manual > docs/options.md` writes it."""

import importlib
import inspect
import typing

from .declaration import Option, declared

_INTRODUCTION = """# Options

The options of the jobs that have many, under their names in Python and on the command line.
The code declares each once, and this page is made from that.

```text
uavlab.transform("array16", trigger_m=0.5)
uavlab transform array16 --trigger-m 0.5 --out patterns.nc
```
"""


def manual_page() -> str:
    """A table for each set of options that public functions take."""
    package = importlib.import_module("uavlab")
    users: dict[type, list[str]] = {}
    for name in package.__all__:
        if inspect.isfunction(function := getattr(package, name)) and "options" in function.__annotations__:
            users.setdefault(typing.get_args(function.__annotations__["options"])[0], []).append(f"`{name}`")
    sections = [_INTRODUCTION]
    listed: set[Option] = set()
    for group, names in sorted(users.items(), key=lambda item: len(declared(item[0]))):
        options = declared(group).values()
        rows = [f"| `{each.name}` | `--{each.flag}` | {each.help} |\n" for each in options if each not in listed]
        shared = ", ".join(f"`{each.name}`" for each in options if each in listed)
        table = "".join(["| Python | Command | Meaning |\n|---|---|---|\n", *rows]) if rows else ""
        parts = [f"## {', '.join(names)}\n", f"As above: {shared}.\n" if shared else "", table]
        sections.append("\n".join(filter(None, parts)))
        listed.update(options)
    return "\n".join(sections)


if __name__ == "__main__":
    print(manual_page(), end="")
