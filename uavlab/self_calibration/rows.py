"""The few thousand samples on which the errors are fitted."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..campaign.schema import Campaign
from ..geometry.dipoles import bounding_sphere
from ..metadata import about
from ..samples.averaging import BIN_RADIANS, bins_along_track
from ..samples.dataset import probes_of, track_edges
from ..sources.enclosure import enclosure_surface, mesh_spacing

_LONGEST_STEP_S = 0.5
"""The log's errors change within seconds, however slowly the field does."""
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
        outline = enclosure_surface(campaign, mesh_spacing(campaign, about(samples).wavenumber)).vertices
        sphere = bounding_sphere(outline, ground=campaign.has_ground)
        probe_m = max(np.linalg.norm(probe.positions, axis=1).max() for probe in probes_of(samples, campaign).values())
        firsts, middles = _bins(chosen, sphere, probe_m, most)
        phase = np.zeros(len(used)) if is_coherent else shared_phase(chosen, valid, places_m)
        steadying, values = np.exp(-1j * phase), np.empty((len(middles), len(places_m)), complex)
        for channel, carrier in enumerate(carriers(chosen, places_m)):
            slow = np.where(valid[:, channel], chosen["value"].values[:, channel], np.nan) * carrier * steadying
            values[:, channel] = _values_at(slow, firsts, middles) / carrier[middles]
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


def _values_at(slow: np.ndarray, firsts: np.ndarray, middles: np.ndarray) -> np.ndarray:
    """One channel's `slow` values at the `middles`, or NaN. Where samples are dense, their neighbours are averaged."""
    reach = (2 * _AVERAGED_SHARE * (middles - firsts)).astype(int)
    sums, counts = (np.r_[0, np.cumsum(each)] for each in (np.nan_to_num(slow).astype(complex), np.isfinite(slow)))
    total, count = (each[middles + reach + 1] - each[middles - reach] for each in (sums, counts))
    return np.where(count > 1.6 * reach, total / np.maximum(count, 1), np.nan)


def carriers(samples: xr.Dataset, places_m: np.ndarray) -> Iterator[np.ndarray]:
    """For each of the `places_m`, the phasors that take its spherical wave out of the samples."""
    wavenumber, positions_m = about(samples).wavenumber, np.nan_to_num(samples["position_m"].values)
    for place_m in places_m:
        yield np.exp(1j * wavenumber * np.linalg.norm(positions_m - place_m, axis=1))


def shared_phase(samples: xr.Dataset, valid: np.ndarray, places_m: np.ndarray) -> np.ndarray:
    """(sample,): the phase that all channels gain together from one sample to the next, summed along the track.

    It differs from the transmitter's phase only by what changes as slowly as the antennas' patterns.
    """
    heard = np.flatnonzero(valid.any(1))
    steps = np.zeros(max(len(heard) - 1, 0), complex)
    for values, present, carrier in zip(samples["value"].values.T, valid.T, carriers(samples, places_m), strict=True):
        slow = (np.where(present, values, 0) * carrier)[heard]
        steps += slow[1:] * slow[:-1].conj() / max(np.mean(np.abs(slow) ** 2), 1e-300)
    phase = np.zeros(len(valid))
    phase[heard[1:]] = np.cumsum(np.angle(steps))
    return phase
