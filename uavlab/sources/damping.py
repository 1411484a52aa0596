"""The choice of Tikhonov's damping: it must predict stretches of track, and not by power that the scan hardly sees."""

import math

import numpy as np
import xarray as xr

from ..geometry.dipoles import bounding_sphere
from ..geometry.directions import sphere_quadrature
from .operator import Operator

DAMPINGS = 10 ** np.arange(-11, -0.9, 0.5)
"""The dampings tried, as fractions of the largest eigenvalue of the normal matrix."""

SINGLE_DAMPINGS = DAMPINGS[DAMPINGS > 9e-7]
"""Single precision holds no lower damping."""

_STRETCHES = 60
_LONGEST_STRETCH = 100
_AS_GOOD_DB = 0.1
_GROWTH_DB, _CLEAN_GROWTH_DB, _CLEAN_DB = 0.3, 6.0, -40.0
"""The power that prediction alone may add to the corner's. Samples that are predicted to 1 % may add more, as what
the faint modes take from those is more likely a real back lobe than an echo."""
_TESTED_PORTS = 8
_SPARE_DEGREES = 4
"""Of spherical waves, beyond the sources' radius in radians. They hold the radiated power to a per cent."""


def stretches(rows: int, most_rows: int) -> list[np.ndarray]:
    """Runs of track to leave out, about `most_rows` in all. Single samples would not do: neighbours share errors."""
    runs = np.array_split(np.arange(rows), min(rows, max(_STRETCHES, rows // _LONGEST_STRETCH)))
    return runs[:: math.ceil(rows / most_rows)]


def validation_score(validation_db: np.ndarray) -> np.ndarray:
    """The mean over ports of `validation_db` (damping, port). Ports count alike, whatever their gain."""
    return np.nansum(validation_db, axis=1) / max(1, np.isfinite(validation_db[0]).sum())


def tested_ports(missing: np.ndarray) -> np.ndarray:
    """A few ports that stand for all where each costs much work. They lack the fewest rows of `missing` (row, port)."""
    fullest = np.argsort(missing.sum(0), kind="stable")[: max(_TESTED_PORTS, int((~missing.any(0)).sum()))]
    return fullest[:: math.ceil(len(fullest) / _TESTED_PORTS)]


def radiated_power(operator: Operator, coefficients: np.ndarray) -> np.ndarray:
    """The integral of |r E|^2 over all directions, in square volts, for each column of `coefficients`."""
    sources, ground = operator.basis.dipoles(coefficients), operator.ground
    degree = math.ceil(operator.wavenumber * bounding_sphere(sources.positions, ground=ground)[1]) + _SPARE_DEGREES
    directions, solid_angles = sphere_quadrature(2 * degree, upper_half=ground)
    return np.sum(np.abs(sources.far_field(directions, operator.wavenumber, ground=ground)) ** 2, -1) @ solid_angles


def best_damping(
    dampings: np.ndarray, validation_db: np.ndarray, residual_db: np.ndarray, radiated: np.ndarray, seen: np.ndarray
) -> float:
    """The most damping that predicts about as well as any, unless it lets what the scan does not see grow.

    The arrays are (damping, port), for any of the ports. `radiated` is the sources' whole power, and `seen` that of
    the samples which they give. Modes that hardly reach the scan can fit a smooth error of the samples, and even
    predict it, but only by radiating far more elsewhere. Then each decibel by which `radiated` rises against `seen`
    must gain one in prediction, and one in the residual: the choice is the corner of two L-curves, whichever is first.
    """

    def highest_near_least(scores: np.ndarray) -> int:
        return int(np.flatnonzero(scores <= scores.min() + _AS_GOOD_DB).max())

    unseen_db = np.median(10 * np.log10(np.maximum(radiated, 1e-300) / np.maximum(seen, 1e-300)), axis=1)
    predicted_db, fitted_db = validation_score(validation_db), validation_score(residual_db)
    best = highest_near_least(predicted_db)
    corner = max(highest_near_least(predicted_db + unseen_db), highest_near_least(fitted_db + unseen_db))
    allowed_db = _CLEAN_GROWTH_DB if predicted_db[best] < _CLEAN_DB else _GROWTH_DB
    return float(dampings[best if unseen_db[best] - unseen_db[corner] < allowed_db else corner])


def damping_report(dampings: np.ndarray, validation_db: np.ndarray, damping: float) -> xr.Dataset:
    """The curves of `validation_db`, and the `damping` that was used."""
    attrs = {"units": "dB", "long_name": "error on stretches left out"}
    return xr.Dataset(
        {"validation_db": (("level", "port"), validation_db, attrs)}, {"level": dampings}, {"regularisation": damping}
    )
