"""The table of an array's ports."""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from .pose import LOCAL
from .table import read_table

_LABELS = ("port", "cluster", "polarisation")


def read_layout(path: Path) -> xr.Dataset:
    """`position_m`, `cluster` and `polarisation` by port. The last two are empty where not given."""
    table = read_table(path, [*_LABELS, *LOCAL], as_text=[*_LABELS, "polarization"])
    ports = table.text("port")
    for row, port in enumerate(ports):
        if not port or port in ports[:row]:
            raise table.error(row, f"port {port} is listed twice" if port else "the port has no name")

    positions = table.numbers(LOCAL)
    if len(far := np.flatnonzero(np.abs(positions).max(1) > 1e5)):
        raise table.error(far[0], "the position is over 100 km away; it must be in metres from the site's origin")

    def label(*spellings: str) -> np.ndarray:
        present = [name for name in spellings if table.has(name)]
        return table.text(present[0]).astype(str) if present else np.full(len(ports), "")

    return xr.Dataset(
        {
            "position_m": (("port", "xyz"), positions, {"units": "m"}),
            "cluster": ("port", [re.sub(r"^(\d+)\.0+$", r"\1", name) for name in label("cluster")]),
            "polarisation": ("port", label("polarisation", "polarization")),
        },
        {"port": ports.astype(str)},
    )
