"""What each port should have received at one frequency, beside what it did."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.spatial.distance import pdist

from ..campaign.schema import Campaign
from ..geometry.dipoles import Dipoles
from ..geometry.pattern import Pattern
from ..geometry.polarisation import Polarisation
from ..memory import require_memory
from ..metadata import about
from ..patterns.orientation import LEAST_OVERLAP, Stated, simulated_orientation, stated_of_all
from ..reporting import Progress, UavlabError, warn
from ..samples.dataset import probes_of, rotations_of
from ..samples.flags import usable
from ..samples.response import effective_length
from .orientation import View, flown_orientation, plain_field
from .tracks import Track, split_tracks

_NULL_DEPTH = 0.15
"""Below this share of its median magnitude, a pattern is in a null and says little."""


@dataclass(frozen=True)
class Models:
    """The antennas, one for each port. Arrays run by port, or by (sample, port).

    Attributes
    ----------
    positions_m, clusters
        From the layout, or for a reference that stands apart its position and "". NaN without either.
    pattern_files
        Of the simulated patterns. Where one is None, the model is a `plain_field`, for its polarisation alone.
    signals
        What an antenna with that pattern would receive. Zero where that is unknown.
    orientations
        Each an `Orientation`, or None for a port without a place.
    co_polar, at_boresight
        The pattern's co-polar far field towards the probe, and its magnitude at the boresight.
    matched, outside_nulls
        The samples at which the probe's polarisation suits the antenna's, and those of them outside its nulls.
    """

    positions_m: np.ndarray
    clusters: np.ndarray
    pattern_files: np.ndarray
    signals: np.ndarray
    co_polar: np.ndarray
    orientations: np.ndarray
    at_boresight: np.ndarray
    matched: np.ndarray
    outside_nulls: np.ndarray

    @property
    def has_simulation(self) -> np.ndarray:
        return self.pattern_files.astype(bool)

    @property
    def comparable(self) -> np.ndarray:
        """The samples that can be held against a simulation."""
        return self.outside_nulls & self.has_simulation

    def reordered(self, order: np.ndarray) -> "Models":
        """The models when port p is wired to antenna `order[p]`."""
        arrays = {name: array[..., order] for name, array in vars(self).items() if name != "positions_m"}
        return replace(self, positions_m=self.positions_m[order], **arrays)


@dataclass(frozen=True)
class Comparison:
    """Samples of steady flight at one frequency, with the models of their ports.

    Attributes
    ----------
    notes
        By port, why it has no simulated pattern, or only part of one.
    placed_probes
        For each track, the probe's dipoles at each sample.
    """

    samples: xr.Dataset
    tracks: list[Track]
    models: Models
    notes: dict[str, str]
    probes: dict[str, Dipoles]
    placed_probes: list[Dipoles]

    def offsets_m(self, port: int | np.integer) -> np.ndarray:
        """From a port's nominal position to the probe, (sample, 3)."""
        return self.samples["position_m"].values - self.models.positions_m[port]

    def probe_lengths(self, antenna_m: np.ndarray) -> np.ndarray:
        """The probe's effective length (sample, 3) for a wave from the position `antenna_m`."""
        offsets, wavenumber = self.samples["position_m"].values - antenna_m, about(self.samples).wavenumber
        lengths = [
            effective_length(Dipoles(probe.positions - antenna_m, probe.moments), offsets[track.rows], wavenumber)
            for track, probe in zip(self.tracks, self.placed_probes, strict=True)
        ]
        return np.concatenate(lengths)


def compare(
    samples: xr.Dataset, campaign: Campaign, keep: Sequence[str], progress: Progress, component: str = "co"
) -> Comparison:
    """Evaluate every port's simulated pattern along the flights. A `component` theta or phi is taken as co-polar."""
    if campaign.antenna.layout is None:
        raise campaign.error("antenna.layout: missing; element patterns need each port's position")
    samples = samples.isel(sample=usable(samples, [*keep, "clipped"]).any(1))
    ports, shape, megahertz = samples["port"].values, samples["value"].shape, about(samples).frequency_hz / 1e6
    if shape[0] < 10:
        raise campaign.error(f"only {shape[0]} samples at {megahertz:g} MHz are not flagged")
    job = f"{campaign.path}: comparing {shape[1]} ports on {shape[0]:,} samples"
    require_memory(200.0 * shape[0] * shape[1], job, "Take fewer flights at a time.", announce=False)
    layout = campaign.read_layout().reindex(port=ports, fill_value={"cluster": "", "polarisation": ""})
    listed = np.isfinite(layout["position_m"].values[:, 0])
    if not listed.any():
        raise UavlabError(f"{campaign.antenna.layout}: none of the recorded ports is in the layout")

    clusters = layout["cluster"].values.astype(str)
    models = Models(
        positions_m=layout["position_m"].values.copy(),
        clusters=np.where(listed & (clusters == ""), "0", clusters),
        pattern_files=np.full(len(ports), None),
        signals=np.zeros(shape, np.complex64),
        co_polar=np.zeros(shape, np.complex64),
        orientations=np.full(len(ports), None),
        at_boresight=np.full(len(ports), np.nan),
        matched=np.zeros(shape, bool),
        outside_nulls=np.zeros(shape, bool),
    )
    tracks, probes = split_tracks(samples, models.positions_m[listed].mean(0)), probes_of(samples, campaign)
    positions, rotations = samples["position_m"].values, rotations_of(samples)
    placed = [probes[track.probe].placed(positions[track.rows], rotations[track.rows]) for track in tracks]
    comparison = Comparison(samples, tracks, models, {}, probes, placed)

    references = {reference.port: reference for reference in campaign.references}
    shared = stated_of_all(campaign)
    for port, name in enumerate(ports):
        progress(f"Comparing at {megahertz:g} MHz", port / len(ports))
        if name in references:
            models.positions_m[port] = references[name].position_m
        elif not listed[port]:
            comparison.notes[name] = f"{campaign.antenna.layout}: port {name} is not in the layout"
            continue
        path = references[name].pattern if name in references else campaign.simulated_file(name)
        simulated = _read_pattern(campaign, comparison, port, path) if path else None
        stated = shared.of_port(layout, port) if listed[port] else Stated(is_in_array=True)
        _fill_model(comparison, port, simulated, stated, component)
    _warn_of_range(comparison)
    return comparison


def _read_pattern(campaign: Campaign, comparison: Comparison, port: int, path: Path) -> Pattern | None:
    """A port's simulated pattern, or None with a note if it cannot be read or hardly reaches the flights."""
    name = comparison.samples["port"].values[port]
    try:
        pattern = campaign.read_pattern(path, about(comparison.samples).frequency_hz)
    except UavlabError as error:
        comparison.notes[name] = f"{error}, so port {name} has no simulated pattern"
        return None
    share = pattern.covers(comparison.offsets_m(port)).mean()
    if share < 0.9:
        extent = pattern.describe_extent()
        comparison.notes[name] = f"{path}: the pattern covers {extent}, only {share:.0%} of the samples"
    if share <= 0.1:
        return None
    comparison.models.pattern_files[port] = path
    return pattern


def _fill_model(comparison: Comparison, port: int, pattern: Pattern | None, stated: Stated, component: str) -> None:
    """Work out one port's part of the `Models`, from its simulated `pattern` if it has one."""
    models, wavenumber, offsets = comparison.models, about(comparison.samples).wavenumber, comparison.offsets_m(port)
    ranges = np.maximum(np.linalg.norm(offsets, axis=1, keepdims=True), 1e-9)
    magnitudes = np.nan_to_num(np.abs(comparison.samples["value"].values[:, port])) * ranges[:, 0]
    view = View(offsets / ranges, comparison.probe_lengths(models.positions_m[port]), magnitudes, comparison.tracks)
    orientation = simulated_orientation(pattern, stated) if pattern else flown_orientation(view, stated)
    boresight = orientation.polarisation.boresight
    if pattern:
        covered = pattern.covers(offsets)
        far_field, field = pattern.far_field(offsets) * covered[:, None], pattern.field_at(offsets, wavenumber)
        ahead = np.where(pattern.covers(boresight), pattern.far_field(boresight), np.nan)
    else:
        covered = np.ones(len(offsets), bool)
        far_field, ahead = (plain_field(orientation.polarisation, each) for each in (view.directions, boresight))
        field = far_field * np.exp(-1j * wavenumber * ranges) / ranges
    if component != "co":
        chosen = Polarisation(boresight, {"theta": 0.0, "phi": 90.0}[component], is_spherical=True)
        orientation = replace(orientation, polarisation=chosen, co_polar_source="the setting")
    models.orientations[port] = orientation
    models.signals[:, port] = np.sum(view.lengths * field, axis=1) * covered
    models.co_polar[:, port] = np.sum(orientation.polarisation.axes(view.directions)[:, 0] * far_field, axis=1)
    models.at_boresight[port] = abs(orientation.polarisation.axes(boresight)[0] @ ahead)

    antenna_strength = np.linalg.norm(far_field, axis=1)
    probe_strength = np.linalg.norm(np.cross(view.directions, view.lengths), axis=1)
    matched = (view.overlaps(far_field) > LEAST_OVERLAP) & (probe_strength > _NULL_DEPTH * np.median(probe_strength))
    for track in comparison.tracks:  # a crossed flight is matched here and there, but only by its attitude errors
        matched[track.rows] &= matched[track.rows].sum() > 0.4 * covered[track.rows].sum()
    models.matched[:, port] = matched
    models.outside_nulls[:, port] = matched & (antenna_strength > _NULL_DEPTH * np.median(antenna_strength[covered]))
    if component != "co":  # a weak component would be the model's, and no measurement
        models.co_polar[np.abs(models.co_polar[:, port]) < LEAST_OVERLAP * antenna_strength, port] = np.nan


def _warn_of_range(comparison: Comparison) -> None:
    """Warn if the drone comes nearer to a cluster than its far field begins."""
    models, samples = comparison.models, comparison.samples
    wavelength, at = about(samples).wavelength_m, f"At {about(samples).frequency_hz / 1e6:g} MHz"
    clusters = [models.positions_m[models.clusters == name] for name in np.unique(models.clusters) if name]
    sizes = np.array([pdist(members).max(initial=0) + wavelength / 2 for members in clusters])
    ranges = np.array([np.linalg.norm(samples["position_m"].values - each.mean(0), axis=1).min() for each in clusters])
    far_field_ranges = 2 * sizes**2 / wavelength
    worst = np.argmin(ranges / far_field_ranges)
    if ranges[worst] < far_field_ranges[worst]:
        warn(
            "not_far_field",
            f"{at} the drone comes within {ranges[worst]:.0f} m of a cluster {sizes[worst]:.1f} m across, "
            f"inside 2D^2/lambda = {far_field_ranges[worst]:.0f} m. "
            "The coupling in the element patterns is not quite that of the far field",
        )
    if ranges.min() < 10 * wavelength:
        warn(
            "not_far_field",
            f"{at} the drone comes within {ranges.min():.0f} m, inside 10 lambda = "
            f"{10 * wavelength:.0f} m: this is not the far field",
        )
