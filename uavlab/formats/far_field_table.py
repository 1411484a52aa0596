"""Far fields in the CSV columns that `uavlab transform` writes."""

from pathlib import Path

import numpy as np
import xarray as xr

from .table import read_table

_COLUMNS = ("theta_deg", "phi_deg", "e_theta_re", "e_theta_im", "e_phi_re", "e_phi_im")


def read_far_field(path: Path) -> xr.Dataset:
    """`e_theta` and `e_phi` by `port` and `direction`. Every port needs the same directions, in any order."""
    table = read_table(path, ["port", *_COLUMNS], as_text=["port"])
    numbers, names = table.numbers(_COLUMNS), table.text("port").astype(str)
    ports = list(dict.fromkeys(names))
    first = np.flatnonzero(names == ports[0])
    places = np.argsort(np.lexsort(numbers[first, :2].T))
    fields = []
    for port in ports:
        rows = np.flatnonzero(names == port)
        rows = rows[np.lexsort(numbers[rows, :2].T)]
        if len(rows) != len(first) or np.any(numbers[rows[places], :2] != numbers[first, :2]):
            raise table.error(rows.min(), f"port {port} has other directions than port {ports[0]}")
        fields.append(np.ascontiguousarray(numbers[rows[places], 2:]).view(complex))
    e_theta, e_phi = np.moveaxis(np.array(fields), -1, 0)
    return xr.Dataset(
        {"e_theta": (("port", "direction"), e_theta), "e_phi": (("port", "direction"), e_phi)},
        {"port": ports, "theta_deg": ("direction", numbers[first, 0]), "phi_deg": ("direction", numbers[first, 1])},
    )
