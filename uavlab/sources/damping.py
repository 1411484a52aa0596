"""The choice of Tikhonov's damping, by how well stretches of track are predicted from the rest."""

import math

import numpy as np
import xarray as xr

DAMPINGS = 10 ** np.arange(-11, -0.9, 0.5)
"""The dampings tried, as fractions of the largest eigenvalue of the normal matrix."""

SINGLE_DAMPINGS = DAMPINGS[DAMPINGS > 9e-7]
"""Single precision holds no lower damping."""

_STRETCHES = 60
_LONGEST_STRETCH = 100
_AS_GOOD_DB = 0.1


def stretches(rows: int, most_rows: int) -> list[np.ndarray]:
    """Runs of track to leave out, about `most_rows` in all. Single samples would not do: neighbours share errors."""
    runs = np.array_split(np.arange(rows), min(rows, max(_STRETCHES, rows // _LONGEST_STRETCH)))
    return runs[:: math.ceil(rows / most_rows)]


def validation_score(validation_db: np.ndarray) -> np.ndarray:
    """The mean over ports of `validation_db` (damping, port). Ports count alike, whatever their gain."""
    return np.nansum(validation_db, axis=1) / max(1, np.isfinite(validation_db[0]).sum())


def best_damping(dampings: np.ndarray, validation_db: np.ndarray) -> float:
    """The most damping that predicts about as well as any."""
    score = validation_score(validation_db)
    return float(dampings[score <= score.min() + _AS_GOOD_DB].max())


def damping_report(dampings: np.ndarray, validation_db: np.ndarray, damping: float) -> xr.Dataset:
    """The curves of `validation_db`, and the `damping` that was used."""
    attrs = {"units": "dB", "long_name": "error on stretches left out"}
    return xr.Dataset(
        {"validation_db": (("level", "port"), validation_db, attrs)}, {"level": dampings}, {"regularisation": damping}
    )
