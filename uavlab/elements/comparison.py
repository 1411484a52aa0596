"""What each port should have received at one frequency, beside what it did."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.spatial.distance import pdist

from ..campaign.schema import Campaign, Reference
from ..formats.layout import read_layout
from ..geometry.dipoles import Dipoles
from ..geometry.directions import ZENITH, co_polar_angle, linear_stokes, ludwig3_basis, spherical_basis, unit
from ..geometry.pattern import Pattern
from ..memory import require_memory
from ..metadata import about
from ..reporting import Progress, UavlabError, warn
from ..samples.dataset import probes_of, rotations_of
from ..samples.flags import usable
from ..samples.response import effective_length
from .tracks import Track, split_tracks

MATCHED = 0.3
"""The probe sees a port's co-polar pattern where their polarisations overlap by this much or more."""
_DEEP = 0.15
"""Below this share of its typical level, a simulated pattern is in a null and says little."""


@dataclass(frozen=True)
class Models:
    """The antennas, one for each port. Arrays run by port, or by (sample, port).

    Attributes
    ----------
    positions_m, clusters
        From the layout, or for a reference that stands apart its position and "". NaN without either.
    patterns
        Each simulated pattern's file. Where it is None, a short dipole lends its polarisation.
    signals
        What an antenna like its pattern would receive. Zero where that is unknown.
    co_polar, co_polar_deg, zenith
        The pattern's co-polar far field towards the probe, its direction, and its magnitude at zenith.
    matched, clear
        Where the probe's polarisation suits the antenna's, and where the pattern also has no null.
    """

    positions_m: np.ndarray
    clusters: np.ndarray
    patterns: np.ndarray
    signals: np.ndarray
    co_polar: np.ndarray
    co_polar_deg: np.ndarray
    zenith: np.ndarray
    matched: np.ndarray
    clear: np.ndarray

    @property
    def simulated(self) -> np.ndarray:
        return self.patterns.astype(bool)

    def reordered(self, order: np.ndarray) -> "Models":
        """The models when port p is wired to antenna `order[p]`."""
        arrays = {name: array[..., order] for name, array in vars(self).items() if name != "positions_m"}
        return replace(self, positions_m=self.positions_m[order], **arrays)


@dataclass(frozen=True)
class Comparison:
    """Samples of steady flight at one frequency, their tracks, the models, and why a port has none."""

    samples: xr.Dataset
    tracks: list[Track]
    models: Models
    notes: dict[str, str]
    probes: dict[str, Dipoles]

    @property
    def wavenumber(self) -> float:
        return about(self.samples).wavenumber


def compare(samples: xr.Dataset, campaign: Campaign, keep: tuple[str, ...], progress: Progress) -> Comparison:
    """Evaluate every port's simulated pattern along the flights."""
    if campaign.antenna.layout is None:
        raise campaign.error("antenna.layout: missing; element patterns need each port's position")
    samples = samples.isel(sample=usable(samples, [*keep, "clipped"]).any(1))
    ports, shape = samples["port"].values, samples["value"].shape
    if shape[0] < 10:
        raise campaign.error(f"only {shape[0]} samples at {about(samples).frequency_hz / 1e6:g} MHz are not flagged")
    job = f"{campaign.path}: comparing {shape[1]} ports on {shape[0]:,} samples"
    require_memory(200.0 * shape[0] * shape[1], job, "Take fewer flights at a time.", announce=False)
    layout = read_layout(campaign.antenna.layout).reindex(port=ports, fill_value={"cluster": "", "polarisation": ""})
    listed = np.isfinite(layout["position_m"].values[:, 0])
    if not listed.any():
        raise UavlabError(f"{campaign.antenna.layout}: none of the recorded ports is in the layout")
    models = Models(
        layout["position_m"].values.copy(),
        np.array(
            [name or "0" * int(is_listed) for name, is_listed in zip(layout["cluster"].values, listed, strict=True)]
        ),
        np.full(len(ports), None),
        *np.zeros((2, *shape), np.complex64),
        *np.full((2, len(ports)), np.nan),
        *np.zeros((2, *shape), bool),
    )
    tracks = split_tracks(samples, models.positions_m[listed].mean(0))
    comparison = Comparison(samples, tracks, models, {}, probes_of(samples, campaign))
    placed = placed_probes(comparison)
    references = {reference.port: reference for reference in campaign.references}
    for index, port in enumerate(ports):
        progress(f"Comparing at {about(samples).frequency_hz / 1e6:g} MHz", index / len(ports))
        if port in references:
            models.positions_m[index] = references[port].position_m
        elif not listed[index]:
            comparison.notes[port] = f"{campaign.antenna.layout}: port {port} is not in the layout"
            continue
        pattern = _read_pattern(campaign, comparison, index, _pattern_path(campaign, port, references))
        if pattern is None:
            pattern = _short_dipole(_nominal_axis(comparison, index, layout["polarisation"].values[index], placed))
        _fill_model(comparison, index, pattern, placed)
    _warn_of_range(comparison)
    return comparison


def placed_probes(comparison: Comparison) -> list[Dipoles]:
    """For each track, the probe's dipoles at each sample."""
    samples = comparison.samples
    positions, rotations, names = samples["position_m"].values, rotations_of(samples), samples["probe"].values
    return [
        comparison.probes[names[track.rows.start]].placed(positions[track.rows], rotations[track.rows])
        for track in comparison.tracks
    ]


def probe_lengths(comparison: Comparison, placed: list[Dipoles], position_m: np.ndarray) -> np.ndarray:
    """The probe's effective length (sample, 3) for a wave from `position_m`."""
    offsets = comparison.samples["position_m"].values - position_m
    return np.concatenate(
        [
            effective_length(
                Dipoles(probe.positions - position_m, probe.moments), offsets[track.rows], comparison.wavenumber
            )
            for track, probe in zip(comparison.tracks, placed, strict=True)
        ]
    )


def _pattern_path(campaign: Campaign, port: str, references: dict[str, Reference]) -> Path | None:
    if port in references:
        return references[port].pattern
    return campaign.simulated_file(port)


def _read_pattern(campaign: Campaign, comparison: Comparison, index: int, path: Path | None) -> Pattern | None:
    if path is None:
        return None
    port, samples = comparison.samples["port"].values[index], comparison.samples
    try:
        pattern = campaign.read_pattern(path, about(samples).frequency_hz)
    except UavlabError as error:
        comparison.notes[port] = f"{error}, so port {port} has no simulated pattern"
        return None
    reached = pattern.covers(samples["position_m"].values - comparison.models.positions_m[index]).mean()
    if reached < 0.9:
        comparison.notes[port] = (
            f"{path}: the pattern covers {pattern.describe_extent()}, only {reached:.0%} of the samples"
        )
    comparison.models.patterns[index] = path if reached > 0.1 else None
    return pattern if reached > 0.1 else None


def _nominal_axis(comparison: Comparison, index: int, label: str, placed: list[Dipoles]) -> np.ndarray:
    """Along x or y as the layout says, or else along the probe on the track where the port is strongest."""
    if label.lower() in ("x", "y"):
        return np.eye(3)["xy".index(label.lower())]
    levels = np.nan_to_num(np.abs(comparison.samples["value"].values[:, index]))
    track = max(comparison.tracks, key=lambda each: float(np.median(levels[each.rows])))
    lengths = probe_lengths(comparison, placed, comparison.models.positions_m[index])[track.rows]
    return np.linalg.eigh((lengths.conj().T @ lengths).real)[1][:, -1]


def _short_dipole(axis: np.ndarray) -> Pattern:
    theta, phi = np.arange(0, 181.0, 10), np.arange(0, 360.0, 15)
    _, along_theta, along_phi = spherical_basis(theta[:, None], phi)
    return Pattern(theta, phi, along_theta @ axis + 0j, along_phi @ axis + 0j)


def _fill_model(comparison: Comparison, index: int, pattern: Pattern, placed: list[Dipoles]) -> None:
    models, wavenumber = comparison.models, comparison.wavenumber
    offsets = comparison.samples["position_m"].values - models.positions_m[index]
    ranges = np.maximum(np.linalg.norm(offsets, axis=1, keepdims=True), 1e-9)
    reached = pattern.covers(offsets)
    far = pattern.far_field(offsets) * reached[:, None]
    field = (
        pattern.field_at(offsets, wavenumber)
        if models.simulated[index]
        else far * np.exp(-1j * wavenumber * ranges) / ranges
    )
    lengths = probe_lengths(comparison, placed, models.positions_m[index])
    models.signals[:, index] = np.sum(lengths * field, axis=1) * reached

    upper = pattern.theta_deg <= max(20, pattern.theta_deg[0])
    x, y = np.einsum("tpbc,tpc->btp", ludwig3_basis(pattern.directions[upper], ZENITH), pattern.vectors[upper])
    models.co_polar_deg[index] = co_polar_angle(np.sum(linear_stokes(x, y)))
    tilt = np.radians(models.co_polar_deg[index])
    co = np.array([np.cos(tilt), np.sin(tilt)])
    basis = ludwig3_basis(unit(offsets), ZENITH)
    models.co_polar[:, index] = np.sum(co @ basis * far, axis=1)
    if pattern.covers(ZENITH):
        models.zenith[index] = abs(pattern.far_field(ZENITH)[:2] @ co)

    strength = np.linalg.norm(far, axis=1)
    transverse = np.linalg.norm(np.einsum("sbc,sc->sb", basis, lengths), axis=1)
    overlap = np.abs(np.sum(lengths * far, axis=1)) / np.maximum(transverse * strength, 1e-300)
    matched = (overlap > MATCHED) & (transverse > _DEEP * np.median(transverse))
    for track in comparison.tracks:  # a crossed flight is matched here and there, but only by its attitude errors
        matched[track.rows] &= matched[track.rows].sum() > 0.4 * reached[track.rows].sum()
    models.matched[:, index] = matched
    models.clear[:, index] = matched & (strength > _DEEP * np.median(strength[reached]))


def _warn_of_range(comparison: Comparison) -> None:
    models, wavelength = comparison.models, 2 * np.pi / comparison.wavenumber
    at = f"At {about(comparison.samples).frequency_hz / 1e6:g} MHz"
    limits = []
    for name in np.unique(models.clusters[models.clusters != ""]):
        members = models.positions_m[models.clusters == name]
        size = pdist(members).max(initial=0) + wavelength / 2
        nearest = np.linalg.norm(comparison.samples["position_m"].values - members.mean(0), axis=1).min()
        limits.append((nearest * wavelength / (2 * size**2), nearest, size))
    share, nearest, size = min(limits)
    if share < 1:
        warn(
            f"{at} the drone comes within {nearest:.0f} m of a cluster {size:.1f} m across, inside 2D^2/lambda = "
            f"{nearest / share:.0f} m. The coupling in the element patterns is not quite that of the far field"
        )
    if (nearest := min(each[1] for each in limits)) < 10 * wavelength:
        warn(
            f"{at} the drone comes within {nearest:.0f} m, inside 10 lambda = "
            f"{10 * wavelength:.0f} m: this is not the far field"
        )
