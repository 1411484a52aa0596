"""Cut the samples into tracks, and each track into short bins of direction."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..geometry.directions import unit
from ..geometry.paths import bin_starts, distance_along
from ..samples.dataset import track_edges

_BIN_RADIANS = 0.015


@dataclass(frozen=True)
class Track:
    """One probe on one flight.

    Attributes
    ----------
    rows
        Its samples.
    starts
        The first sample of each bin, counted from the track's start.
    along_deg
        For each bin: on a straight cut the signed angle from zenith, and otherwise the angle travelled.
    """

    name: str
    probe: str
    rows: slice
    starts: np.ndarray
    along_deg: np.ndarray

    def bin_means(self, values: np.ndarray, present: np.ndarray | None = None) -> np.ndarray:
        """Each bin's mean of this track's `values` (sample, ...) where `present`, or NaN."""
        present = np.ones(values.shape, bool) if present is None else present
        counts = np.add.reduceat(present.astype(int), self.starts)
        sums = np.add.reduceat(np.where(present, values, 0), self.starts)
        return np.where(counts, sums / np.maximum(counts, 1), np.nan)

    def stretches(self, length_deg: float) -> list[np.ndarray]:
        """The track's samples in equal parts, none longer than that."""
        count = math.ceil(np.degrees(len(self.starts) * _BIN_RADIANS) / length_deg)
        return np.array_split(np.arange(self.rows.start, self.rows.stop), count)


def split_tracks(samples: xr.Dataset, centre_m: np.ndarray) -> list[Track]:
    """The tracks of samples that all have a pose, as seen from `centre_m`."""
    flights, probes = samples["flight"].values, samples["probe"].values
    tracks = []
    for start, stop in itertools.pairwise(track_edges(samples)):
        directions = unit(samples["position_m"].values[start:stop] - centre_m)
        travelled = distance_along(directions)
        starts = bin_starts(travelled / _BIN_RADIANS)
        from_above = directions[:, :2] - directions[:, :2].mean(0)
        (across, lengthwise), axes = np.linalg.eigh(from_above.T @ from_above)
        heading = axes[:, 1] * np.sign(axes[np.abs(axes[:, 1]).argmax(), 1])  # towards east or north
        is_straight = across < 0.01 * lengthwise
        along = np.arctan2(directions[:, :2] @ heading, directions[:, 2]) if is_straight else travelled
        middles = np.add.reduceat(along, starts) / np.diff(starts, append=stop - start)
        name = flights[start] if (probes == probes[start]).all() else f"{flights[start]}, probe {probes[start]}"
        tracks.append(Track(str(name), probes[start], slice(start, stop), starts, np.degrees(middles)))
    return tracks
