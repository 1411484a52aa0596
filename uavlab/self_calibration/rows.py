"""The few thousand samples on which the errors are fitted."""

import numpy as np
import xarray as xr

from ..geometry.directions import unit
from ..metadata import about
from ..samples.averaging import BIN_RADIANS, bins_along_track
from ..samples.dataset import track_edges

_LONGEST_STEP_S = 0.5
"""The log's errors change within seconds, however slowly the field does."""
_AVERAGED_SHARE = 0.2
"""Of a bin, on either side of its middle. That little smears the field by under -45 dB."""


def choose_rows(
    samples: xr.Dataset, sphere: tuple[np.ndarray, float], probe_radius_m: float, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Bin `samples` of an antenna within the `sphere`. Gives each bin's first sample and its middle one."""
    centre_m, radius_m = sphere
    ranges = np.linalg.norm(samples["position_m"].values - centre_m, axis=1)
    phase = bins_along_track(samples, ranges, radius_m, probe_radius_m, about(samples).wavenumber)[0]
    steps = np.maximum(np.diff(phase) / BIN_RADIANS, np.abs(np.diff(samples["time_s"].values)) / _LONGEST_STEP_S)
    along = np.r_[0, np.cumsum(np.minimum(steps, 1))]
    along *= min(1.0, most / max(along[-1], 1))
    firsts = np.union1d(np.flatnonzero(np.diff(np.floor(along), prepend=-1)), track_edges(samples)[:-1])
    breaks = 1 + np.flatnonzero(steps > 2)
    firsts = np.union1d(firsts, breaks if len(breaks) < most / 4 else []).astype(int)
    return firsts, (firsts + np.r_[firsts[1:], len(along)] - 1) // 2


def values_at(
    samples: xr.Dataset, valid: np.ndarray, firsts: np.ndarray, middles: np.ndarray, sources_m: np.ndarray
) -> np.ndarray:
    """Coherent values (row, port) at the `middles`, or NaN. Where samples are dense, their nearest neighbours average
    the noise down, once the spherical wave from each port's row of `sources_m` is taken out.
    """
    wavenumber, positions = about(samples).wavenumber, samples["position_m"].values
    reach = (2 * _AVERAGED_SHARE * (middles - firsts)).astype(int)
    values = np.empty((len(middles), valid.shape[1]), complex)
    for port, source_m in enumerate(sources_m):
        carrier = np.exp(1j * wavenumber * np.linalg.norm(positions - source_m, axis=1))
        slow = np.where(valid[:, port], samples["value"].values[:, port], 0) * carrier
        sums, counts = (np.r_[0, np.cumsum(each)] for each in (slow, valid[:, port]))
        total, count = (each[middles + reach + 1] - each[middles - reach] for each in (sums, counts))
        values[:, port] = np.where(count > 1.6 * reach, total / np.maximum(count, 1) / carrier[middles], np.nan)
    return values


def smooth_functions(offsets_m: np.ndarray, top_degree: int) -> np.ndarray:
    """(row, function): a constant, then polynomials of direction that are orthonormal over the rows."""
    centred = unit(offsets_m) - unit(offsets_m).mean(0)
    u, v = (centred @ np.linalg.eigh(centred.T @ centred)[1][:, 1:]).T
    powers = [u ** (degree - n) * v**n for degree in range(top_degree + 1) for n in range(degree + 1)]
    functions, triangle = np.linalg.qr(np.column_stack(powers))
    return functions * np.sign(triangle[0, 0]) * np.sqrt(len(u))
