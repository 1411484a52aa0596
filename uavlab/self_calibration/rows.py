"""The few thousand samples on which the errors are fitted."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
import xarray as xr
from scipy.spatial.distance import cdist

from ..campaign.schema import Campaign
from ..geometry.dipoles import bounding_sphere
from ..kernels.threads import map_slices
from ..metadata import about
from ..samples.averaging import BIN_RADIANS, bins_along_track
from ..samples.dataset import probes_of, track_edges
from ..sources.enclosure import enclosure_surface, mesh_spacing

_LONGEST_STEP_S = 0.5
"""The log's errors change within seconds, however slowly the field does."""
_VALUES_AT_ONCE = 2**16
_AVERAGED_SHARE = 0.2
"""Of a bin, on either side of its middle. That little smears the field by under -45 dB."""


@dataclass(frozen=True)
class Rows:
    """What is fitted: the `samples` at `indices`.

    Attributes
    ----------
    values
        (row, channel), in which NaN marks a gap. They have lost the phase `removed` (row,).
    places_m, peaks
        For each channel, a point from which its phase varies slowly along the track, and its highest level.
    owners
        (sample,): the row that stands for each sample, or -1.
    """

    samples: xr.Dataset
    indices: np.ndarray
    values: np.ndarray
    removed: np.ndarray
    places_m: np.ndarray
    peaks: np.ndarray
    owners: np.ndarray

    @classmethod
    def of(
        cls,
        samples: xr.Dataset,
        valid: np.ndarray,
        places_m: np.ndarray,
        campaign: Campaign,
        most: int,
        *,
        is_coherent: bool,
    ) -> "Rows":
        """About one for each radian of the field's slow phase, but at `most` so many."""
        used = np.flatnonzero(valid.any(1))
        chosen, valid = samples.isel(sample=used), valid[used]
        slow = without_carriers(chosen, places_m)
        slow[~valid] = 0
        outline = enclosure_surface(campaign, mesh_spacing(campaign, about(samples).wavenumber)).vertices
        sphere = bounding_sphere(outline, ground=campaign.has_ground)
        probe_m = max(np.linalg.norm(probe.positions, axis=1).max() for probe in probes_of(samples, campaign).values())
        firsts, middles = _bins(chosen, sphere, probe_m, most)
        phase = np.zeros(len(used)) if is_coherent else shared_phase(slow, valid)
        sums = _sums_about(firsts, middles, len(used))
        counts = sums @ valid.astype(np.float32)
        values = (sums * np.exp(-1j * phase).astype(np.complex64)).tocsr() @ slow / np.maximum(counts, 1)
        values = np.where(counts > 0.8 * (sums.sum(1)[:, None] - 1), values, np.nan).astype(complex)
        values /= _carriers(chosen["position_m"].values[middles], places_m, about(samples).wavelength_m)
        owners = np.full(samples.sizes["sample"], -1)
        owners[used] = np.repeat(np.arange(len(firsts)), np.diff(firsts, append=len(used)))
        peaks = np.maximum(np.quantile(np.abs(np.nan_to_num(values)), 0.995, axis=0), 1e-300)
        return cls(chosen.isel(sample=middles), used[middles], values, phase[middles], places_m, peaks, owners)


def _bins(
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


def _sums_about(firsts: np.ndarray, middles: np.ndarray, count: int) -> scipy.sparse.csr_array:
    """(row, sample): takes the sample in each bin's middle and, where samples are dense, its neighbours."""
    reach = (2 * _AVERAGED_SHARE * (middles - firsts)).astype(int)
    edges = np.r_[0, np.cumsum(2 * reach + 1)]
    columns = np.arange(edges[-1]) + np.repeat(middles - reach - edges[:-1], 2 * reach + 1)
    return scipy.sparse.csr_array((np.ones(len(columns), np.float32), columns, edges), (len(middles), count))


def _carriers(positions_m: np.ndarray, places_m: np.ndarray, wavelength_m: float) -> np.ndarray:
    """(position, place): the phasors that take out the spherical wave from each place."""
    turns = cdist(np.nan_to_num(positions_m), places_m) / wavelength_m
    angles = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    phasors = np.empty(angles.shape, np.complex64)
    phasors.real, phasors.imag = np.cos(angles), np.sin(angles)
    return phasors


def without_carriers(samples: xr.Dataset, places_m: np.ndarray) -> np.ndarray:
    """(sample, channel): the values without the spherical wave from each channel's place."""
    values, positions_m = samples["value"].values, samples["position_m"].values
    slow, wavelength_m = np.empty(values.shape, np.complex64), about(samples).wavelength_m

    def fill(rows: slice) -> None:
        slow[rows] = values[rows] * _carriers(positions_m[rows], places_m, wavelength_m)

    map_slices(fill, len(values), max(1, _VALUES_AT_ONCE // values.shape[1]))
    return slow


def shared_phase(slow: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """(sample,): the phase that all `slow` channels gain together from sample to sample, summed along the track.

    It differs from the transmitter's phase only by what changes as slowly as the antennas' patterns.
    """
    heard, phase = np.flatnonzero(valid.any(1)), np.zeros(len(valid))
    if len(heard) > 1:
        slow = np.where(valid, slow, 0)[heard]
        slow /= np.maximum(np.abs(slow).max(0), 1e-30)  # so that the squares stay within single precision
        slow /= np.maximum(np.linalg.norm(slow, axis=0), 1e-30)
        phase[heard[1:]] = np.cumsum(np.angle(np.vecdot(slow[:-1], slow[1:])), dtype=float)
    return phase
