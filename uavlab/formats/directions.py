"""The table of directions in which a far field is wanted."""

from pathlib import Path

import numpy as np

from .table import read_table

_COLUMNS = ("theta_deg", "phi_deg")


def read_directions(path: Path) -> np.ndarray:
    """Rows of theta and phi in degrees, as the file gives them."""
    table = read_table(path, _COLUMNS)
    angles = table.numbers(_COLUMNS)
    if len(bad := np.flatnonzero(np.abs(angles[:, 0]) > 180)):
        raise table.error(bad[0], f"theta_deg is {angles[bad[0], 0]:g}, which is not between -180 and 180")
    return angles
