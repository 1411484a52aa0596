"""Bring one pattern on to another's ports, frame, phase origin and constant, and say what that assumed."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ..geometry.dipoles import wavenumber_of
from ..geometry.directions import spherical_angles, spherical_basis
from ..geometry.polarisation import Polarisation, polarisation_of
from ..metadata import about
from ..reporting import UavlabError
from .cuts import map_angles
from .evaluation import LOCAL_AXES, Evaluator, Field
from .far_field import is_valid
from .kinds import (
    at_frequency,
    has_phase,
    has_sources,
    is_co_polar_only,
    is_flown,
    listed,
    port_names,
    require_pattern,
    stated_polarisations,
    with_ports,
)
from .pairing import common_frequency, paired_ports
from .phase_origin import FAR_BETTER, OriginSearch, fitted_scales, mismatches, origin_shifts
from .placement import Placed, antenna_centres, model_frames, vector_text

_MOST_FLOWN_SAMPLES = 4000
_POOR_MATCH = 0.3
"""The RMS difference, against the RMS field, above which other frames are tried."""


@dataclass(frozen=True)
class Alignment:
    """Two patterns, and what brings the `reference` on to the `first`.

    Attributes
    ----------
    ports
        As the first names them.
    theta_deg, phi_deg
        (port or 1, direction): where they were compared.
    fields
        Both there. The reference's is aligned, and `valid` is where both hold.
    shifts, scales
        By port: k times the step from the first's phase origin to the reference's, and the reference's factor.
    notes, doubts
        What was assumed, in sentences. The doubts deserve a warning.
    """

    first: Placed
    reference: Placed
    ports: list[str]
    polarisations: list[Polarisation]
    theta_deg: np.ndarray
    phi_deg: np.ndarray
    fields: tuple[Field, Field]
    shifts: np.ndarray
    scales: np.ndarray
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    @property
    def has_phase(self) -> bool:
        return has_phase(self.first.pattern) and has_phase(self.reference.pattern)

    @property
    def port_mismatches(self) -> np.ndarray:
        """Each port's RMS difference against its RMS field."""
        return mismatches(*_comparable(*self.fields, self.has_phase))

    @property
    def mismatch(self) -> float:
        """That of the median port."""
        return float(np.nanmedian(self.port_mismatches))

    def reference_at(self, theta_deg: np.ndarray, phi_deg: np.ndarray) -> Field:
        """The aligned reference at angles (port or 1, direction)."""
        first, reference, centres = self.first.pattern, self.reference, None
        if has_sources(first):
            centres = about(first).wavenumber * antenna_centres(first) - self.shifts
        field = Evaluator(reference.pattern, reference.axes, centres).components(theta_deg, phi_deg, self.polarisations)
        return _adjusted(field, spherical_basis(theta_deg, phi_deg)[0], self.shifts, self.scales)


def align(first: xr.Dataset, reference: xr.Dataset) -> Alignment:
    """Pair the ports of two patterns of any kind, and find the frame, origin and constants that they share."""
    require_pattern(first, "the first pattern")
    require_pattern(reference, "the reference")
    frequency_hz = common_frequency(first, reference)
    pairs, notes = paired_ports(port_names(first), port_names(reference))
    sides = []
    for pattern, ports, role in ((first, pairs.keys(), "first pattern"), (reference, pairs.values(), "reference")):
        if frequency_hz:
            pattern = at_frequency(pattern, frequency_hz)
        axes = pattern["axes"].values if "axes" in pattern else LOCAL_AXES
        sides.append(Placed(with_ports(pattern, list(ports)), role, axes))
    if not all(about(each).frequencies_hz for each in (first, reference)):
        notes.append("A pattern states no frequency, so the two are taken to share one")
    alignment = _in_best_frame(sides[0], sides[1], list(pairs), wavenumber_of(frequency_hz) if frequency_hz else None)
    return replace(alignment, notes=(*notes, *alignment.notes))


def _in_best_frame(first: Placed, reference: Placed, ports: list[str], wavenumber: float | None) -> Alignment:
    """In the local frame, unless a solver's file fits far better in one of the usual frames of a model."""
    as_given = _in_frame(first, reference, ports, wavenumber)
    file, other = (reference, first) if reference.is_solvers else (first, reference)
    may_turn = file.is_solvers and "axes" not in file.pattern
    if may_turn and (as_given is None or as_given.mismatch > _POOR_MATCH):
        best, best_axes = None, LOCAL_AXES
        for axes in model_frames(about(other.pattern).boresight):
            turned = replace(file, axes=axes)
            sides = (first, turned) if file is reference else (turned, reference)
            trial = _in_frame(*sides, ports, wavenumber)
            # Of frames that a symmetry makes alike, the first and simplest is kept.
            if trial and (best is None or trial.mismatch < 0.9 * best.mismatch):
                best, best_axes = trial, axes
        if best and best.mismatch < FAR_BETTER * (as_given.mismatch if as_given else 1):
            doubt = (
                f"The {file.role} fits far better with {_axes_text(best_axes)}, so it is turned that way. "
                "If it is in the local frame already, the antenna is turned or its polarisations are swapped"
            )
            return replace(best, doubts=(doubt, *best.doubts))
    if as_given is None:
        raise UavlabError(
            "no direction of the reference lies within the validity angle and is known to both patterns. "
            "A table is interpolated only if it is a grid that resolves its field"
        )
    if not file.is_file:
        return as_given
    frame = f"The {file.role} is taken to have {_axes_text(file.axes)}"
    return replace(as_given, notes=(frame, *as_given.notes))


def _axes_text(axes: np.ndarray) -> str:
    return f"its x axis along {vector_text(axes[0])} and its z axis along {vector_text(axes[2])}"


def _in_frame(first: Placed, reference: Placed, ports: list[str], wavenumber: float | None) -> Alignment | None:
    """The alignment with the axes as they are placed, or None if the two then share no direction."""
    theta, phi = _common_angles(first, reference)
    if not theta.size:
        return None
    polarisations = _common_polarisations(first, reference, theta, phi)
    one, other = (
        Evaluator(side.pattern, side.axes).components(theta, phi, polarisations) for side in (first, reference)
    )
    valid = one.valid & other.valid
    if not (kept := valid.any(0)).any():
        return None
    theta, phi = theta[:, kept], phi[:, kept]
    one, other = (Field(each.values[:, kept], each.sigma[:, kept], valid[:, kept]) for each in (one, other))

    directions, with_phase = spherical_basis(theta, phi)[0], has_phase(first.pattern) and has_phase(reference.pattern)
    shifts = np.zeros((len(ports), 3))
    notes: list[str] = []
    doubts: list[str] = []
    if with_phase and wavenumber:
        search = OriginSearch(*_comparable(one, other, True), directions, wavenumber)
        shifts_m, notes, doubts = origin_shifts(first, reference, ports, search)
        shifts = wavenumber * shifts_m
    shifted = _adjusted(other, directions, shifts, np.ones(len(ports)))
    scales = fitted_scales(*_comparable(one, shifted, with_phase))
    if not any(has_sources(side.pattern) for side in (first, reference)):
        notes.append(
            "Where the two list different directions, a grid is interpolated, or a flight's nearest sample taken"
        )
    if any(is_co_polar_only(side.pattern) for side in (first, reference)):
        notes.append("The flights know the co-polar component alone, so only that is compared")
    if with_phase:
        notes.append("One complex constant is fitted for each port")
    else:
        notes.append("The flights have no phase, so magnitudes are compared, after one factor for each port")
    fields = one, _adjusted(other, directions, shifts, scales)
    return Alignment(first, reference, ports, polarisations, theta, phi, fields, shifts, scales, (*notes,), (*doubts,))


def _common_angles(first: Placed, reference: Placed) -> tuple[np.ndarray, np.ndarray]:
    """The directions of the pattern that is harder to know anywhere else. Of two alike, the reference's."""

    def freedom(side: Placed) -> tuple[int, int]:
        if has_sources(side.pattern):
            return 3, 0
        if Evaluator(with_ports(side.pattern, port_names(side.pattern)[:1])).is_resolved:
            return 2, side.pattern["e_theta"].size  # the finer grid is the one to interpolate
        return 1 if is_flown(side.pattern) else 0, 0

    leader = min(reference, first, key=freedom)
    theta, phi = _own_angles(leader.pattern)
    if not np.array_equal(leader.axes, LOCAL_AXES):
        theta, phi = spherical_angles(spherical_basis(theta, phi)[0] @ leader.axes)
    for side in (first, reference):
        if has_sources(side.pattern):
            wanted = is_valid(side.pattern, spherical_basis(theta, phi)[0]).any(0)
            theta, phi = theta[:, wanted], phi[:, wanted]
    return theta, phi


def _own_angles(pattern: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Theta and phi, (port or 1, direction), at which a pattern is known without interpolation."""
    if has_sources(pattern):
        _, theta, phi, is_visible = map_angles(about(pattern).boresight, 91)
        theta, phi = theta[is_visible], phi[is_visible]
        if about(pattern).valid_theta_deg:  # a belt goes on behind the boresight
            theta, phi = np.r_[theta, 180 - theta], np.r_[phi, (phi + 180) % 360]
        return theta[None], phi[None]
    theta, phi = (np.nan_to_num(listed(pattern, name).astype(float)) for name in ("theta_deg", "phi_deg"))
    if is_flown(pattern):
        heard = np.flatnonzero(np.isfinite(listed(pattern, "level_db")).any(0))
        kept = heard[:: len(heard) // _MOST_FLOWN_SAMPLES + 1]
    else:
        kept = np.flatnonzero(listed(pattern, "valid").any(0)) if "valid" in pattern else np.arange(theta.shape[1])
    return theta[:, kept], phi[:, kept]


def _common_polarisations(first: Placed, reference: Placed, theta: np.ndarray, phi: np.ndarray) -> list[Polarisation]:
    """Those of flights which know one component, or else a result's, or else those of the first pattern's field."""
    for side in sorted((first, reference), key=lambda side: not is_co_polar_only(side.pattern)):
        if not side.is_file and "co_polar_deg" in side.pattern:
            return stated_polarisations(side.pattern)
    full = reference if is_co_polar_only(first.pattern) else first
    field = Evaluator(full.pattern, full.axes).at(theta, phi, stated_polarisations(full.pattern))
    boresight = next((about(side.pattern).boresight for side in (first, reference) if not side.is_file), first.axes[2])
    columns = (field[name].values for name in ("theta_deg", "phi_deg", "e_theta", "e_phi"))
    return [polarisation_of(boresight, *port) for port in zip(*columns, strict=True)]


def _comparable(one: Field, other: Field, with_phase: bool) -> tuple[np.ndarray, np.ndarray]:
    """Both fields' values, or their magnitudes, with zeros wherever either is unknown or not valid."""
    known = (one.valid & other.valid)[..., None] & np.isfinite(one.values) & np.isfinite(other.values)
    values = [np.where(known, each.values if with_phase else np.abs(each.values), 0) for each in (one, other)]
    return values[0], values[1]


def _adjusted(field: Field, directions: np.ndarray, shifts: np.ndarray, scales: np.ndarray) -> Field:
    factors = scales[:, None] * np.exp(1j * np.sum(directions * shifts[:, None], -1))
    return Field(field.values * factors[..., None], field.sigma * np.abs(scales)[:, None, None], field.valid)
