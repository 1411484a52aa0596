"""A distance trigger, applied after the flight (Mauermayer and Kornprobst 2022, II-B5)."""

import numpy as np
import xarray as xr


def triggered(samples: xr.Dataset, distance_m: float) -> np.ndarray:
    """Which samples are the first of their flight and probe to lie `distance_m` from the one kept before."""
    positions, kept = samples["position_m"].values, np.zeros(samples.sizes["sample"], bool)
    flights, probes = samples["flight"].values, samples["probe"].values
    breaks = np.flatnonzero((flights[1:] != flights[:-1]) | (probes[1:] != probes[:-1])) + 1
    for run in np.split(np.arange(len(kept)), breaks):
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
