"""Far fields in the CSV columns that `uavlab transform` writes."""

from pathlib import Path

import numpy as np
import xarray as xr

from .table import Table, read_table

_COLUMNS = ("theta_deg", "phi_deg", "e_theta_re", "e_theta_im", "e_phi_re", "e_phi_im")
_SIGMAS = ("e_theta_sigma", "e_phi_sigma")


def read_far_field(path: Path) -> xr.Dataset | dict[float, xr.Dataset]:
    """The file's far field, or if it has a column `frequency_hz` each frequency's."""
    table = read_table(path, ["frequency_hz", "port", *_COLUMNS], as_text=["port"])
    if not table.has("frequency_hz"):
        return _far_field(table)
    stated_hz = table.numbers(["frequency_hz"])[:, 0]
    return {
        each: _far_field(table.rows(np.flatnonzero(stated_hz == each))).assign_attrs(frequency_hz=each)
        for each in np.unique(stated_hz).tolist()
    }


def _far_field(table: Table) -> xr.Dataset:
    """`e_theta`, `e_phi` and any sigmas by `port` and `direction`. All ports need the same directions, in any order."""
    sigmas = _SIGMAS if table.has(*_SIGMAS) else ()
    numbers, names = table.numbers(_COLUMNS + sigmas), table.text("port").astype(str)
    ports = list(dict.fromkeys(names))
    first = np.flatnonzero(names == ports[0])
    places = np.argsort(np.lexsort(numbers[first, :2].T))
    by_port = []
    for port in ports:
        rows = np.flatnonzero(names == port)
        rows = rows[np.lexsort(numbers[rows, :2].T)]
        if len(rows) != len(first) or np.any(numbers[rows[places], :2] != numbers[first, :2]):
            raise table.error(rows.min(), f"port {port} has other directions than port {ports[0]}")
        by_port.append(numbers[rows[places], 2:])
    theta_re, theta_im, phi_re, phi_im, *bars = np.moveaxis(np.array(by_port), -1, 0)
    columns = {
        "e_theta": theta_re + 1j * theta_im,
        "e_phi": phi_re + 1j * phi_im,
        **dict(zip(sigmas, bars, strict=True)),
    }
    return xr.Dataset(
        {name: (("port", "direction"), values) for name, values in columns.items()},
        {"port": ports, "theta_deg": ("direction", numbers[first, 0]), "phi_deg": ("direction", numbers[first, 1])},
        {"kind": "far field"},
    )
