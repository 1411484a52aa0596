"""A distance trigger, applied after the flight (Mauermayer and Kornprobst 2022, II-B5)."""

import numpy as np
import xarray as xr

from .dataset import track_edges


def triggered(samples: xr.Dataset, distance_m: float) -> np.ndarray:
    """Which samples are the first of their flight and probe to lie `distance_m` from the one kept before."""
    positions, kept = samples["position_m"].values, np.zeros(samples.sizes["sample"], bool)
    for run in np.split(np.arange(len(kept)), track_edges(samples)[1:-1]):
        last = ahead = run[0]
        kept[last] = True
        while ahead <= run[-1]:
            window = positions[ahead : min(ahead + 64, run[-1] + 1)]
            beyond = np.flatnonzero(np.linalg.norm(window - positions[last], axis=1) >= distance_m)
            if len(beyond):
                last = ahead = ahead + beyond[0]
                kept[last] = True
            else:
                ahead += len(window)
    return kept
