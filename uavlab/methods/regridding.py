"""Irregular samples of a band-limited field, brought on to a grid.

Each tile of the grid is kriged from the samples around it, with the covariance of a field that fills its
band evenly. The same solve says how much of the field the samples leave undetermined.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import xarray as xr
from scipy.spatial import KDTree

from ..reporting import Progress

_NOISE = 3e-4
"""The variance allowed for each sample's error, against the field's."""
_MERGED, _TILE, _APRON = 0.25, 5.0, 2.5
"""In Nyquist spacings: how close readings are averaged, a tile's side, and how far around it samples are taken."""
_MOST_NEIGHBOURS = 900
_UNDETERMINED = 0.1
"""A node at which the samples leave more than this share of the field's power open lies in a gap."""
_SPARSE_SHARE = 0.05

Covariance = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Between points (a, 3) and points (b, 3), as (a, b). It is one at no distance."""


@dataclass(frozen=True)
class Readings:
    """`values` (row, port), NaN where a port has none, of a field's component along unit `axes` (row, axis)."""

    points: np.ndarray
    axes: np.ndarray
    values: np.ndarray

    def merged(self, nyquist_m: float) -> "Readings":
        """With consecutive readings averaged where they are far closer than the field needs."""
        steps = np.linalg.norm(np.diff(self.points, axis=0), axis=1) / (_MERGED * nyquist_m)
        steps += 4 * np.linalg.norm(np.diff(self.axes, axis=0), axis=1)
        starts = np.flatnonzero(np.diff(np.floor(np.r_[0, np.cumsum(steps)]), prepend=-1))
        counts = np.diff(starts, append=len(self.points))[:, None]
        return Readings(*(np.add.reduceat(each, starts) / counts for each in (self.points, self.axes, self.values)))


@dataclass(frozen=True)
class Gaps:
    """The `share` of a scan that lacks a sample every `nyquist_m`, and the place `worst_m` that lacks them most."""

    share: float
    worst_m: np.ndarray
    nyquist_m: float

    @classmethod
    def among(cls, nodes: np.ndarray, undetermined: np.ndarray, weights: np.ndarray, nyquist_m: float) -> "Gaps":
        """From what `regrid` leaves `undetermined` at the `nodes`, which count by their `weights`."""
        share = weights @ (undetermined > _UNDETERMINED) / max(weights.sum(), 1e-300)
        return cls(float(share), nodes[np.argmax(undetermined * weights)], nyquist_m)

    def placed(self, centre: np.ndarray, frame: np.ndarray) -> "Gaps":
        """From the scan's own axes to the site's."""
        return Gaps(self.share, centre + self.worst_m @ frame, self.nyquist_m)

    @property
    def are_many(self) -> bool:
        return self.share > _SPARSE_SHARE


@dataclass(frozen=True)
class Transformed:
    """The `sources` from a regridded scan, which of its samples the window left as they were, and its `gaps`."""

    sources: xr.Dataset
    is_untapered: np.ndarray
    gaps: Gaps


def regrid(
    readings: Readings,
    nodes: np.ndarray,
    axes: np.ndarray,
    covariance: Covariance,
    nyquist_m: float,
    progress: Progress,
) -> tuple[np.ndarray, np.ndarray]:
    """The field (node, component, port) along `axes` (node, component, axis), and its undetermined share by node."""
    tree, components = KDTree(readings.points), axes.shape[1]
    field = np.zeros((len(nodes), components, readings.values.shape[1]), complex)
    undetermined = np.ones(len(nodes))
    tiles = np.unique(np.floor(nodes / (_TILE * nyquist_m)), axis=0, return_inverse=True)[1].ravel()
    for tile in range(tiles.max() + 1):
        progress("Regridding", tile / (tiles.max() + 1))
        members = np.flatnonzero(tiles == tile)
        near = np.unique(np.concatenate(tree.query_ball_point(nodes[members], _APRON * nyquist_m))).astype(int)
        near = np.sort(np.random.default_rng(0).permutation(near)[:_MOST_NEIGHBOURS])
        lacking = np.isnan(readings.values[near])
        patterns, pattern_of = np.unique(lacking, axis=1, return_inverse=True)
        for index, absent in enumerate(patterns.T):
            if absent.all():
                continue
            rows, ports = near[~absent], np.flatnonzero(pattern_of.ravel() == index)
            points, along = readings.points[rows], readings.axes[rows]
            among = covariance(points, points) * (along @ along.conj().T) + _NOISE * np.eye(len(rows))
            across = covariance(nodes[members], points)[:, None] * (axes[members] @ along.conj().T)
            weights = scipy.linalg.solve(among, across.reshape(-1, len(rows)).conj().T, assume_a="gen").conj().T
            weights = weights.reshape(across.shape)
            field[np.ix_(members, np.arange(components), ports)] = weights @ readings.values[np.ix_(rows, ports)]
            left = 1 - np.sum(weights * across.conj(), axis=2).real.mean(1)
            undetermined[members] = np.minimum(undetermined[members], left)
    return field, undetermined
