"""Straight stretches of track. The errors within one are correlated, and those of two are taken to be independent."""

import numpy as np
import xarray as xr

from ..geometry.paths import distance_along
from ..samples.dataset import track_edges
from ..self_calibration.terms import DRAWS, SIGNS

_STRAIGHT = 0.9
"""A stretch ends where the distance from its start falls below this share of the length flown."""
_FEWEST_STRETCHES = 24


def straight_stretches(rows: xr.Dataset) -> np.ndarray:
    """Number the stretches, (row,). On a raster they are the lines."""
    positions_m = rows["position_m"].values
    flown_m = distance_along(positions_m)
    longest = max(2, len(positions_m) // _FEWEST_STRETCHES)
    edges, starts = track_edges(rows), [0]
    while starts[-1] < len(positions_m):
        first = starts[-1]
        stop = min(first + longest, edges[np.searchsorted(edges, first, side="right")])
        direct_m = np.linalg.norm(positions_m[first:stop] - positions_m[first], axis=1)
        bent = np.flatnonzero(direct_m < _STRAIGHT * (flown_m[first:stop] - flown_m[first]))
        starts.append(first + bent[0] if len(bent) else stop)
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts))


def reshuffled(errors: np.ndarray, stretch_of: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draws (row, port, draw) of `errors`, with a random sign for each stretch and draw. One error gives them all."""
    count = DRAWS if errors.shape[2] == 1 else errors.shape[2]
    return errors * rng.choice(SIGNS, (stretch_of[-1] + 1, count))[stretch_of, None]
