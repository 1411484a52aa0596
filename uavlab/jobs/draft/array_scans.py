"""Drafting the map of columns for a scan that is stored as arrays."""

import json
import math
import re

from ...formats.spellings import meaning
from ...formats.units import stated_unit
from .text import Draft

_AXIS = re.compile(r"([xyz])(?:s|0|axis|vec|pos|grid)?")
_PARTS = {
    "re": "re real",
    "im": "im imag",
    "db": "db dbm",
    "deg": "phase pha deg rad",
    "mag": "mag magnitude amp amplitude abs",
}
"""The endings of a channel's columns, and the words by which the name of an array shows each."""


def scan_columns(shapes: dict[str, tuple[int, ...]]) -> dict[str, str]:
    """A map of columns for arrays that hold their own positions, and otherwise nothing."""
    columns: dict[str, str] = {}
    sizes: dict[str, int] = {}
    for name, shape in shapes.items():
        last = re.split(r"[./]", name)[-1]
        quantity = meaning(last).removesuffix(stated_unit(last))
        if axis := _AXIS.fullmatch(quantity):
            columns.setdefault(f"{axis[1]}_m", name)
        elif quantity == "frequency" and shape:
            columns["frequency_hz"] = name
        elif quantity != "time":
            sizes[name] = math.prod(shape)
    if len(columns.keys() & {"x_m", "y_m", "z_m"}) < 2 or not sizes:
        return {}
    largest = [name for name, size in sizes.items() if size == max(sizes.values())]
    return dict(sorted(columns.items())) | _value_columns(largest)


def _value_columns(names: list[str]) -> dict[str, str]:
    """Two arrays whose names show them to be the parts of one field, or else the first as a complex one."""
    parts: dict[str, str] = {}
    for name in names:
        words = re.findall(r"[a-z]+", name.lower())
        if part := next((part for part, spellings in _PARTS.items() if set(words) & set(spellings.split())), None):
            parts.setdefault(part, name)
    for pair in (("re", "im"), ("db", "deg"), ("mag", "deg")):
        if parts.keys() >= set(pair):
            return {f"aut_{part}": parts[part] for part in pair}
    return {"aut": names[0]}


def add_scan_keys(draft: Draft, name: str, columns: dict[str, str]) -> None:
    draft.key("channels", ["aut"])
    absent = {axis: "0.0" for axis in ("x_m", "y_m", "z_m") if axis not in columns}
    listed = ", ".join(f"{column} = {json.dumps(text)}" for column, text in (columns | absent).items())
    if absent:
        draft.need(f"the columns of flight {name}, with the scan's {', '.join(absent)}", f"columns = {{ {listed} }}")
    else:
        draft.lines.append(
            f"columns = {{ {listed} }}  # guessed from the arrays' names; no unit means metres or degrees"
        )
    draft.need(f"the probe's heading in flight {name}: 90 points its forward axis along x", "heading_deg = 90.0")
