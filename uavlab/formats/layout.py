"""The table of an array's ports: uavlab's own, or a station's antenna locations as SKA-Low publishes them."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from ..reporting import short_path, warn
from .logs.tables import LOCAL, local_positions
from .table import Table, read_table

_LABELS = ("port", "antenna", "cluster", "polarisation")
SKA_COLUMNS = ("name", "E", "N", "U")


def read_layout(path: Path) -> xr.Dataset:
    """By port, `position_m`, `antenna`, `cluster`, `polarisation` and the clockwise `rotation_deg`.

    Those that are not given are empty or zero.
    """
    table = read_table(path, [*_LABELS, *LOCAL, "rotation_deg", *SKA_COLUMNS], as_text=[*_LABELS, "name", "flagged"])
    if table.has(*SKA_COLUMNS) and not table.has("port"):
        return _station(_without_totals(table, "name", SKA_COLUMNS[1:3]))
    table = _without_totals(table, "port", ("x", "y"))
    ports, positions = _names(table, "port"), local_positions(table)
    if positions is None or np.isnan(positions).any():
        positions = table.numbers(LOCAL)  # which names the missing column or cell
    antennas, clusters = (
        [re.sub(r"^(\d+)\.0+$", r"\1", name) for name in _labels(table, column)] for column in ("antenna", "cluster")
    )
    return _layout(table, ports, positions, clusters, _labels(table, "polarisation")).assign(antenna=("port", antennas))


def _without_totals(table: Table, column: str, axes: tuple[str, ...]) -> Table:
    """A last row named Total is a spreadsheet's, unless it has a place of its own."""
    if len(table) < 2 or table.text(column)[-1].casefold() != "total":
        return table
    *places, last = np.column_stack([table.measure(axis, "m") for axis in axes])
    if not np.all(np.isnan(last) | np.isclose(last, np.sum(places, axis=0), atol=0.01)):
        return table
    warn(
        "row_left_out",
        f"{short_path(table.path)}, line {table.line_numbers[-1]}: this row of totals is no port, and is left out",
        "note",
    )
    return replace(table, cells=table.cells[:-1], line_numbers=table.line_numbers[:-1])


def _station(table: Table) -> xr.Dataset:
    """Each antenna NAME has the ports NAMEx and NAMEy. `flagged` is kept."""
    names, count = _names(table, "name"), len(table)
    ports = np.array([name + kind for name in names for kind in "xy"])
    layout = _layout(
        table, ports, table.numbers(SKA_COLUMNS[1:]).repeat(2, 0), [""] * 2 * count, np.tile(["x", "y"], count)
    )
    flagged = np.isin(np.char.lower(_labels(table, "flagged")), ["true", "1"])
    return layout.assign(antenna=("port", names.repeat(2)), flagged=("port", flagged.repeat(2)))


def _names(table: Table, column: str) -> np.ndarray:
    names, seen = table.text(column).astype(str), set()
    for row, name in enumerate(names):
        if not name or name in seen:
            raise table.error(row, f"port {name} is listed twice" if name else "the port has no name")
        seen.add(name)
    return names


def _labels(table: Table, column: str) -> np.ndarray:
    return table.text(column).astype(str) if table.has(column) else np.full(len(table), "")


def _layout(
    table: Table, ports: np.ndarray, positions: np.ndarray, clusters: list[str], kinds: np.ndarray
) -> xr.Dataset:
    if len(far := np.flatnonzero(np.abs(positions).max(1) > 1e5)):
        row = far[0] * len(table) // len(ports)
        raise table.error(row, "the position is over 100 km away; it must be in metres from the site's origin")
    has_rotation = table.unit_of("rotation", "deg") is not None
    rotations_deg = np.nan_to_num(table.measure("rotation", "deg")) if has_rotation else np.zeros(len(table))
    variables = {
        "position_m": (("port", "xyz"), positions, {"units": "m"}),
        "rotation_deg": ("port", rotations_deg.repeat(len(ports) // len(table))),
    }
    return xr.Dataset(variables | {"cluster": ("port", clusters), "polarisation": ("port", kinds)}, {"port": ports})
