"""Average coherent samples along the track, so that the cost of a solve follows the field's detail.

Once the spherical wave from the antenna's centre is divided out, the field changes by at most
k a / R radians a metre, for an antenna of radius a at range R. Neighbouring samples within a bin of
that slow phase are averaged. The operator takes the same average over two poses, the Gauss nodes of
the bin, which is exact to third order: the noise averages down and the pattern is not smeared.
"""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ..metadata import about
from .dataset import rotations_of, track_edges

BIN_RADIANS = 1.0
_WEIGHT_CAP = 3.0
"""In median bins. Errors of pose last for seconds, so hovering buys less than its sample count."""


@dataclass(frozen=True)
class ProbePoses:
    """Where the probes were. Each row of the operator sums `gains` times the probe's signal over nodes.

    Attributes
    ----------
    probes
        (row,), names.
    positions_m, rotations, gains
        (row, node, 3), (row, node, 3, 3) and (row, node).
    """

    probes: np.ndarray
    positions_m: np.ndarray
    rotations: np.ndarray
    gains: np.ndarray

    @classmethod
    def at(
        cls, probes: np.ndarray, positions_m: np.ndarray, rotations: np.ndarray, gains: np.ndarray | None = None
    ) -> "ProbePoses":
        """One row for each pose, multiplied by its entry of `gains` if there are any."""
        gains = np.ones(len(probes)) if gains is None else gains
        return cls(probes, positions_m[:, None], rotations[:, None], gains[:, None])

    @classmethod
    def of(cls, samples: xr.Dataset) -> "ProbePoses":
        """One row for each sample."""
        return cls.at(samples["probe"].values, samples["position_m"].values, rotations_of(samples))

    def __len__(self) -> int:
        return len(self.probes)

    def __getitem__(self, rows: np.ndarray | slice) -> "ProbePoses":
        return ProbePoses(self.probes[rows], self.positions_m[rows], self.rotations[rows], self.gains[rows])


@dataclass(frozen=True)
class Observations:
    """What a solver fits: `values` (row, port), NaN where a port has none, with `weights` (row,).

    `middles` (row,) are the indices of the samples in the middle of each row's bin.
    """

    poses: ProbePoses
    values: np.ndarray
    weights: np.ndarray
    middles: np.ndarray

    def weighted(self, dtype: type[np.complexfloating] = np.complex128) -> tuple[ProbePoses, np.ndarray]:
        """The poses and the values, each row scaled so that plain least squares honours its weight."""
        scale = np.sqrt(self.weights / self.weights.mean())[:, None]
        return replace(self.poses, gains=self.poses.gains * scale), np.multiply(self.values, scale, dtype=dtype)


def observe(samples: xr.Dataset, valid: np.ndarray) -> Observations:
    """The samples as they are. `valid` (sample, port) says which values count."""
    values = np.where(valid, samples["value"].values, np.nan)
    return Observations(ProbePoses.of(samples), values, samples["weight"].values, np.arange(len(values)))


def average_along_track(
    samples: xr.Dataset, valid: np.ndarray, centre_m: np.ndarray, radius_m: float, probe_radius_m: float
) -> Observations:
    """Bin samples of an antenna that lies, with its image, within `radius_m` of `centre_m`."""
    wavenumber = about(samples).wavenumber
    positions, weights = samples["position_m"].values, samples["weight"].values
    ranges = np.linalg.norm(positions - centre_m, axis=1)
    phase, starts = bins_along_track(samples, ranges, radius_m, probe_radius_m, wavenumber)
    if len(starts) > 0.6 * len(phase):
        return observe(samples, valid)

    counts = np.diff(starts, append=len(phase))
    totals = np.add.reduceat(weights, starts)
    shares = weights / np.repeat(totals, counts)

    def mean(values: np.ndarray, factor: np.ndarray | float = 1.0) -> np.ndarray:
        return np.add.reduceat((values.T * (shares * factor)).T, starts)

    t = phase - np.repeat(mean(phase), counts)
    t /= np.repeat(np.sqrt(mean(t**2)) + 1e-9, counts)  # now of mean 0 and variance 1 in each bin
    skew = np.clip(mean(t**3), -4, 4)[:, None] / 2
    nodes = skew + np.array([-1, 1]) * np.sqrt(1 + skew**2)
    node_shares = np.abs(nodes[:, ::-1]) / np.abs(nodes).sum(1, keepdims=True)

    def at_nodes(values: np.ndarray) -> np.ndarray:
        return mean(values)[:, None] + np.einsum("bn,b...->bn...", nodes, mean(values, t))

    node_positions = at_nodes(positions)
    gains = node_shares * np.exp(1j * wavenumber * np.linalg.norm(node_positions - centre_m, axis=2))
    carrier = np.exp(1j * wavenumber * ranges)
    values = np.full((len(starts), valid.shape[1]), np.nan, complex)
    for port, (column, present) in enumerate(zip(samples["value"].values.T, valid.T, strict=True)):
        slow = np.where(present, column, 0) * carrier
        if present.all():
            values[:, port] = mean(slow)
            continue
        # A straight line through the samples that this port does have gives the whole bin's mean.
        m0, m1, m2 = mean(present), mean(t, present), mean(t**2, present) + 1e-9
        np.divide(m2 * mean(slow) - m1 * mean(slow, t), m0 * m2 - m1**2, out=values[:, port], where=m0 > 0.7)
    poses = ProbePoses(samples["probe"].values[starts], node_positions, at_nodes(rotations_of(samples)), gains)
    return Observations(poses, values, np.minimum(totals, _WEIGHT_CAP * np.median(totals)), starts + counts // 2)


def bins_along_track(
    samples: xr.Dataset, ranges: np.ndarray, radius_m: float, probe_radius_m: float, wavenumber: float
) -> tuple[np.ndarray, np.ndarray]:
    """A bound on the slow phase gathered along the track, and the first sample of each bin."""
    parallax = np.where(ranges > radius_m, 2 * np.sin(np.arcsin(radius_m / np.maximum(ranges, radius_m)) / 2), 2)
    rate = wavenumber * parallax + (1 + wavenumber * probe_radius_m) / np.maximum(ranges, 1 / wavenumber)
    quaternions = samples["attitude"].values
    turned = 2 * np.arccos(np.minimum(np.abs(np.vecdot(quaternions[1:], quaternions[:-1])), 1))
    moved = np.linalg.norm(np.diff(samples["position_m"].values, axis=0), axis=1)
    steps = np.hypot(np.maximum(rate[1:], rate[:-1]) * moved, (2 + wavenumber * probe_radius_m) * turned)
    steps[track_edges(samples)[1:-1] - 1] = 2 * BIN_RADIANS
    phase = np.r_[0, np.cumsum(steps)]
    return phase, np.flatnonzero(np.diff(np.floor(phase / BIN_RADIANS), prepend=-1))
