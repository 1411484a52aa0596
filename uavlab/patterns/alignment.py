"""Bring one pattern on to another's ports, frame, phase origin and constant, and say what that assumed."""

import re
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from ..geometry.dipoles import wavenumber_of
from ..geometry.directions import ZENITH, co_polar_angle, frame_about, linear_stokes, spherical_basis, unit
from ..metadata import about
from ..reporting import UavlabError
from .evaluation import (
    Field,
    Polarisation,
    at_frequency,
    can_interpolate,
    evaluate,
    has_phase,
    has_sources,
    is_co_polar_only,
    is_flown,
    own_angles,
    port_names,
    require_pattern,
    turned_angles,
    with_ports,
)
from .far_field import is_valid

_LOCAL_AXES = np.eye(3)
_FREQUENCY_TOLERANCE = 0.01
_FAR_BETTER = 0.3
"""Another frame, or a fitted origin, is taken only if it brings the RMS difference down to this share."""
_POOR_MATCH = 0.3
"""The RMS difference, against the RMS field, above which other frames are tried."""
_SMALLEST_SHIFT = 0.05
"""In wavelengths. A smaller shift is an error of the measurement, and no other origin."""


@dataclass(frozen=True)
class Placed:
    """A pattern's paired ports, with its `axes` as rows in the local frame. `role` names it in sentences."""

    pattern: xr.Dataset
    role: str
    axes: np.ndarray

    @property
    def is_file(self) -> bool:
        return not (about(self.pattern).campaign or has_sources(self.pattern) or is_flown(self.pattern))

    @property
    def is_solvers(self) -> bool:
        """A solver's file states neither its axes nor its origin, whereas a CSV follows uavlab's conventions."""
        return self.is_file and "theta_deg" in self.pattern.dims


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
    polarisation: Polarisation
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
    def mismatch(self) -> float:
        """The RMS difference against the RMS field, for the median port."""
        return float(np.nanmedian(_mismatch(*_comparable(*self.fields, self.has_phase))))

    def reference_at(self, theta_deg: np.ndarray, phi_deg: np.ndarray) -> Field:
        """The aligned reference at angles (port or 1, direction)."""
        first, reference, centres = self.first.pattern, self.reference, None
        if has_sources(first):
            centres = about(first).wavenumber * _antenna_centres(first) - self.shifts
        field = evaluate(reference.pattern, theta_deg, phi_deg, self.polarisation, reference.axes, centres)
        return _adjusted(field, spherical_basis(theta_deg, phi_deg)[0], self.shifts, self.scales)

    def reference_like(self, view: xr.Dataset) -> xr.Dataset:
        """The aligned reference's `co` and `cross` in the directions of a `pattern_cut` or a `pattern_map`."""
        theta, phi = xr.broadcast(view["theta_deg"], view["phi_deg"])
        values = self.reference_at(theta.values.reshape(1, -1), phi.values.reshape(1, -1)).values
        co, cross = np.moveaxis(values, -1, 0).reshape(2, len(self.ports), *theta.shape)
        dims = ("port", *theta.dims)
        coords = {name: each.variable for name, each in theta.coords.items() if each.ndim}
        return xr.Dataset({"co": (dims, co), "cross": (dims, cross)}, coords | {"port": self.ports})


def _antenna_centres(result: xr.Dataset) -> np.ndarray:
    """(port, 3): each port's place in the layout, or else the middle of the sources and their images."""
    middle_m = result["source_position_m"].values.mean(0) * [1, 1, not about(result).has_ground]
    places_m = np.full((result["port"].size, 3), np.nan)
    if "port_position_m" in result:
        places_m = result["port_position_m"].values.reshape(-1, 3)
    return np.where(np.isfinite(places_m), places_m, middle_m)


def with_placement(
    pattern: xr.Dataset, origin_m: ArrayLike | None, x_axis: ArrayLike | None, z_axis: ArrayLike | None
) -> xr.Dataset:
    """A file's pattern with its phase origin, for all ports or for each, and its axes stated in the local frame."""
    for name, vector in {"origin_m": origin_m, "x_axis": x_axis, "z_axis": z_axis}.items():
        shapes = [(3,), (len(port_names(pattern)), 3)] if name == "origin_m" else [(3,)]
        if vector is not None and (np.shape(vector) not in shapes or not np.isfinite(vector).all()):
            raise UavlabError(f"{name} must be three finite numbers")
    if origin_m is not None:
        pattern = pattern.assign(phase_origin_m=(("port", "xyz")[-np.ndim(origin_m) :], np.asarray(origin_m, float)))
    if x_axis is None and z_axis is None:
        return pattern
    z = ZENITH if z_axis is None else np.asarray(z_axis, float)
    x = frame_about(z)[0] if x_axis is None else np.asarray(x_axis, float)
    if not (x.any() and z.any()) or abs(unit(x) @ unit(z)) > 0.02:
        raise UavlabError("x_axis and z_axis must be at right angles, and not zero")
    y = np.cross(z, x)
    return pattern.assign(axes=(("axis", "xyz"), unit([np.cross(y, z), y, z])))


def align(first: xr.Dataset, reference: xr.Dataset) -> Alignment:
    """Pair the ports of two patterns of any kind, and find the frame, origin and constants that they share."""
    require_pattern(first, "the first pattern")
    require_pattern(reference, "the reference")
    frequency_hz = common_frequency(first, reference)
    pairs, notes = _paired_ports(port_names(first), port_names(reference))
    sides = []
    for pattern, ports, role in ((first, pairs.keys(), "first pattern"), (reference, pairs.values(), "reference")):
        if frequency_hz:
            pattern = at_frequency(pattern, frequency_hz)
        axes = pattern["axes"].values if "axes" in pattern else _LOCAL_AXES
        sides.append(Placed(with_ports(pattern, list(ports)), role, axes))
    if not all(about(each).frequencies_hz for each in (first, reference)):
        notes.append("A pattern states no frequency, so the two are taken to share one")
    alignment = _in_best_frame(sides[0], sides[1], list(pairs), wavenumber_of(frequency_hz) if frequency_hz else None)
    return replace(alignment, notes=(*notes, *alignment.notes))


def common_frequency(first: xr.Dataset, reference: xr.Dataset) -> float | None:
    """The frequency that both share, as flights at several would state it. None if neither states one."""
    fewer, more = sorted((about(each).frequencies_hz for each in (first, reference)), key=len)
    shared = [hz for hz in more if not fewer or np.isclose(fewer, hz, rtol=_FREQUENCY_TOLERANCE).any()]
    if more and not shared:
        listing = " against ".join(_megahertz(about(each).frequencies_hz) for each in (first, reference))
        raise UavlabError(f"the two patterns are at different frequencies: {listing}")
    if len(fewer) == 1:
        return min(shared, key=lambda hz: abs(hz - fewer[0]))
    if len(shared) > 1:
        raise UavlabError(f"the flights are at {_megahertz(shared)}; make the element patterns of one frequency")
    return shared[0] if shared else None


def _megahertz(frequencies_hz: list[float]) -> str:
    return ", ".join(f"{hz / 1e6:g}" for hz in frequencies_hz) + " MHz"


def _paired_ports(first: list[str], reference: list[str]) -> tuple[dict[str, str], list[str]]:
    """The reference's port for each of the first's that has one, and sentences on any guess."""
    pairs = {port: port for port in first if port in reference}
    notes = []
    if not pairs:
        alike = [(one, other) for one in first for other in reference if _are_alike(one, other)]
        if len(first) == len(reference) == 1:
            alike = [(first[0], reference[0])]
        pairs = dict(alike)
        if not alike or not len(alike) == len(pairs) == len(set(pairs.values())):
            raise UavlabError(
                f"the two patterns have no port in common: {some_names(first)} against {some_names(reference)}. "
                "Select the port to compare, or name the file after it"
            )
        notes.append(f"Port {some_names(list(pairs))} is taken to be the reference's {some_names([*pairs.values()])}")
    if 1 < len(pairs) < len(first):
        notes.append(f"The reference lacks port {some_names([port for port in first if port not in pairs])}")
    return pairs, notes


def _are_alike(one: str, other: str) -> bool:
    """Whether one name is a whole word of the other, as e01 is of Sim_E01_175MHz."""
    shorter, longer = sorted((one.lower(), other.lower()), key=len)
    return bool(re.search(rf"(?<![a-z0-9]){re.escape(shorter)}(?![a-z0-9])", longer))


def some_names(names: list[str]) -> str:
    return ", ".join(names) if len(names) <= 6 else f"{', '.join(names[:5])} and {len(names) - 5} more"


def _in_best_frame(first: Placed, reference: Placed, ports: list[str], wavenumber: float | None) -> Alignment:
    """In the local frame, unless a solver's file fits far better in one of the usual frames of a model."""
    as_given = _in_frame(first, reference, ports, wavenumber)
    file, other = (reference, first) if reference.is_solvers else (first, reference)
    may_turn = file.is_solvers and "axes" not in file.pattern
    if may_turn and (as_given is None or as_given.mismatch > _POOR_MATCH):
        best, best_axes = None, _LOCAL_AXES
        for axes in _model_frames(about(other.pattern).boresight):
            turned = replace(file, axes=axes)
            sides = (first, turned) if file is reference else (turned, reference)
            trial = _in_frame(*sides, ports, wavenumber)
            # Of frames that a symmetry makes alike, the first and simplest is kept.
            if trial and (best is None or trial.mismatch < 0.9 * best.mismatch):
                best, best_axes = trial, axes
        if best and best.mismatch < _FAR_BETTER * (as_given.mismatch if as_given else 1):
            doubt = (
                f"The {file.role} fits far better with its x axis along {_vector(best_axes[0])} and its z axis along "
                f"{_vector(best_axes[2])}, so it is turned that way. If it is in the local frame already, the antenna "
                "is turned or its polarisations are swapped"
            )
            return replace(best, doubts=(doubt, *best.doubts))
    if as_given is None:
        raise UavlabError(
            "no direction of the reference lies within the validity angle and is known to both patterns. "
            "A table is interpolated only if it is a grid that resolves its field"
        )
    if not file.is_file:
        return as_given
    frame = (
        f"The {file.role}'s x axis is taken along {_vector(file.axes[0])} and its z axis along {_vector(file.axes[2])}"
    )
    return replace(as_given, notes=(frame, *as_given.notes))


def _model_frames(boresight: np.ndarray) -> list[np.ndarray]:
    """Axes with z along the boresight, in its four quarter turns, and for an upright antenna with x along it."""
    if np.abs(boresight).max() > np.cos(np.radians(10)):  # a scan is seldom centred exactly on the antenna's axis
        boresight = np.round(boresight)
    x, y, z = frame_about(boresight)
    frames = [np.array(rows) for rows in ([x, y, z], [y, -x, z], [-y, x, z], [-x, -y, z])]
    if abs(boresight[2]) < 0.5:
        ahead = unit(boresight * [1, 1, 0])
        frames.append(np.array([ahead, np.cross(ZENITH, ahead), ZENITH]))
    return frames


def _vector(values: np.ndarray) -> str:
    return "({:g}, {:g}, {:g})".format(*np.round(values, 3) + 0.0)


def _in_frame(first: Placed, reference: Placed, ports: list[str], wavenumber: float | None) -> Alignment | None:
    """The alignment with the axes as they are placed, or None if the two then share no direction."""
    theta, phi = _common_angles(first, reference)
    if not theta.size:
        return None
    polarisation = _common_polarisation(first, reference, theta, phi)
    one, other = (evaluate(side.pattern, theta, phi, polarisation, side.axes) for side in (first, reference))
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
        search = _OriginSearch(*_comparable(one, other, True), directions, wavenumber)
        shifts_m, notes, doubts = _origin_shifts(first, reference, ports, search)
        shifts = wavenumber * shifts_m
    shifted = _adjusted(other, directions, shifts, np.ones(len(ports)))
    scales = _scales(*_comparable(one, shifted, with_phase))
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
    return Alignment(first, reference, ports, polarisation, theta, phi, fields, shifts, scales, (*notes,), (*doubts,))


def _common_angles(first: Placed, reference: Placed) -> tuple[np.ndarray, np.ndarray]:
    """The directions of the pattern that is harder to know anywhere else. Of two alike, the reference's."""

    def freedom(side: Placed) -> tuple[int, int]:
        if has_sources(side.pattern):
            return 3, 0
        if can_interpolate(side.pattern):
            return 2, side.pattern["e_theta"].size  # the finer grid is the one to interpolate
        return 1 if is_flown(side.pattern) else 0, 0

    leader = min(reference, first, key=freedom)
    theta, phi = turned_angles(*own_angles(leader.pattern), leader.axes)
    for side in (first, reference):
        if has_sources(side.pattern):
            wanted = is_valid(side.pattern, spherical_basis(theta, phi)[0]).any(0)
            theta, phi = theta[:, wanted], phi[:, wanted]
    return theta, phi


def _common_polarisation(first: Placed, reference: Placed, theta_deg: np.ndarray, phi_deg: np.ndarray) -> Polarisation:
    """That of flights which know one component, or else a result's, or else that of the first pattern's field."""
    sides = sorted((first, reference), key=lambda side: not is_co_polar_only(side.pattern))
    stating = [side.pattern for side in sides if not side.is_file]
    boresight = about(stating[0]).boresight if stating else sides[0].axes[2]
    for pattern in stating:
        if "co_polar_deg" in pattern:
            return Polarisation(boresight, np.nan_to_num(np.atleast_1d(pattern["co_polar_deg"].values)))
    full = reference if is_co_polar_only(first.pattern) else first
    along_x = Polarisation(boresight, np.zeros(len(port_names(full.pattern))))
    field = evaluate(full.pattern, theta_deg, phi_deg, along_x, full.axes)
    ahead = np.maximum(spherical_basis(theta_deg, phi_deg)[0] @ boresight, 0)
    stokes = np.nansum(linear_stokes(field.values[..., 0], field.values[..., 1]) * ahead**4, axis=1)
    return Polarisation(boresight, np.array([co_polar_angle(each) for each in stokes]))


def _comparable(one: Field, other: Field, with_phase: bool) -> tuple[np.ndarray, np.ndarray]:
    """Both fields' values, or their magnitudes, with zeros wherever either is unknown or not valid."""
    known = (one.valid & other.valid)[..., None] & np.isfinite(one.values) & np.isfinite(other.values)
    values = [np.where(known, each.values if with_phase else np.abs(each.values), 0) for each in (one, other)]
    return values[0], values[1]


def _adjusted(field: Field, directions: np.ndarray, shifts: np.ndarray, scales: np.ndarray) -> Field:
    factors = scales[:, None] * np.exp(1j * np.sum(directions * shifts[:, None], -1))
    return Field(field.values * factors[..., None], field.sigma * np.abs(scales)[:, None, None], field.valid)


def _scales(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """For each port, the factor that gives `other` the power of `one` and the phase that fits best.

    Unlike a least-squares factor, it leaves the same difference whichever pattern comes first. NaN without a field.
    """
    sizes = np.linalg.norm([one, other], axis=(2, 3))
    sizes[:, ~sizes.all(0)] = np.nan
    return sizes[0] / sizes[1] * np.exp(1j * np.angle(np.sum(other.conj() * one, axis=(1, 2))))


def _mismatch(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """For each port, the RMS difference against the RMS field once the constant is fitted. Two without a field."""
    difference = np.linalg.norm(one - _scales(one, other)[:, None, None] * other, axis=(1, 2))
    return np.nan_to_num(difference / np.maximum(np.linalg.norm(one, axis=(1, 2)), 1e-300), nan=2.0)


@dataclass(frozen=True)
class _OriginSearch:
    """Fields (port, direction, 2) along `directions`, and steps (port, 3) from the origin of `one` to the other's."""

    one: np.ndarray
    other: np.ndarray
    directions: np.ndarray
    wavenumber: float

    def mismatch(self, shifts_m: np.ndarray) -> np.ndarray:
        phases = self.wavenumber * np.sum(self.directions * shifts_m[:, None], -1)
        return _mismatch(self.one, self.other * np.exp(1j * phases)[..., None])

    def fitted(self, starts_m: np.ndarray) -> np.ndarray:
        products = np.sum(self.other.conj() * self.one, -1)
        directions = np.broadcast_to(self.directions, (*products.shape, 3))
        fits = zip(products, directions, self.wavenumber * starts_m, strict=True)
        return np.array([_phase_slope(*each) for each in fits]) / self.wavenumber


def _phase_slope(products: np.ndarray, directions: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The vector s for which the phase of `products` best follows s . direction, plus a constant."""
    known = np.flatnonzero(products)
    known = known[np.unique(directions[known].round(9) + 0.0, axis=0, return_index=True)[1]]
    products, directions, slope = products[known], directions[known], start
    if len(known) < 10:
        return start

    def step(design: np.ndarray, remainders: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.linalg.lstsq(design * weights[:, None], np.angle(remainders) * weights, rcond=1e-3)[0]

    # Differences between neighbours do not wrap, and bring the slope near enough for the phases themselves.
    neighbours = KDTree(directions).query(directions, 9)[1][:, 1:].ravel()
    own = np.repeat(np.arange(len(known)), 8)
    for _ in range(2):
        remainders = products * np.exp(-1j * directions @ slope)
        changes = remainders[neighbours] * remainders[own].conj()
        slope = slope + step(directions[neighbours] - directions[own], changes, np.abs(changes) ** 0.25)
    centred = directions - np.average(directions, axis=0, weights=np.abs(products))
    for _ in range(3):
        remainders = products * np.exp(-1j * directions @ slope)
        slope = slope + step(centred, remainders * remainders.sum().conj(), np.abs(products) ** 0.5)
    return slope


def _origin_shifts(
    first: Placed, reference: Placed, ports: list[str], search: _OriginSearch
) -> tuple[np.ndarray, list[str], list[str]]:
    """Each port's step in metres from the first's phase origin to the reference's, with notes and doubts."""
    located = [side.pattern for side in (first, reference) if "port_position_m" in side.pattern]
    places_m = np.nan_to_num(located[0]["port_position_m"].values.reshape(-1, 3)) if located else None
    first_m, first_is_known = _stated_origins(first, places_m, len(ports))
    reference_m, reference_is_known = _stated_origins(reference, places_m, len(ports))
    if first_is_known and reference_is_known:
        moved = "The reference's phase is moved from its own origin to that of the first pattern"
        return reference_m - first_m, [moved] if (reference_m != first_m).any() else [], []
    if first_is_known or not reference_is_known:
        origins_m, doubts = _found_origins(reference, first, first_m, places_m, ports, search)
        shifts_m, role = origins_m - first_m, reference.role
    else:
        reverse = replace(search, one=search.other, other=search.one)
        origins_m, doubts = _found_origins(first, reference, reference_m, places_m, ports, reverse)
        shifts_m, role = reference_m - origins_m, first.role
    point = "the origin" if first_is_known or reference_is_known else "the same point as the first pattern's"
    return shifts_m, [] if doubts else [f"The {role}'s phase is taken to be referred to {point}"], doubts


def _found_origins(
    unknown: Placed,
    known: Placed,
    known_m: np.ndarray,
    places_m: np.ndarray | None,
    ports: list[str],
    search: _OriginSearch,
) -> tuple[np.ndarray, list[str]]:
    """Each port's phase origin in the `unknown` pattern: the local origin, unless another point fits far better."""

    def mismatch(origins_m: np.ndarray) -> np.ndarray:
        return search.mismatch(origins_m - known_m)

    origins_m, names, doubts = np.zeros((len(ports), 3)), np.array(ports), []
    if places_m is not None and (mismatch(places_m) < mismatch(origins_m) / 2).any():
        is_moved = mismatch(places_m) < mismatch(origins_m)
        origins_m = places_m * is_moved[:, None]
        doubts.append(
            f"The {unknown.role}'s phase fits far better about the place of port "
            f"{some_names(list(names[is_moved]))} than about the origin, so it is compared about that place"
        )
    if not (unknown.is_solvers or is_flown(unknown.pattern)):
        return origins_m, doubts

    fitted_m = known_m + search.fitted(origins_m - known_m)
    if has_sources(known.pattern):  # a model's origin is seldom far from the antenna
        near_antenna_m = search.fitted(_antenna_centres(known.pattern))
        is_better = mismatch(near_antenna_m) < mismatch(fitted_m)
        fitted_m[is_better] = near_antenna_m[is_better]
    is_far = search.wavenumber * np.linalg.norm(fitted_m - origins_m, axis=1) > 2 * np.pi * _SMALLEST_SHIFT
    if (is_fitted := is_far & (mismatch(fitted_m) < _FAR_BETTER * mismatch(origins_m))).any():
        origins_m[is_fitted] = fitted_m[is_fitted]
        doubts.append(
            f"The {unknown.role}'s phase origin is fitted for port {some_names(list(names[is_fitted]))}, "
            f"{'the first ' if is_fitted.sum() > 1 else ''}at {_vector(origins_m[is_fitted][0])} m. "
            "That hides any error in the antenna's position; state the origin to avoid it"
        )
    return origins_m, doubts


def _stated_origins(side: Placed, places_m: np.ndarray | None, count: int) -> tuple[np.ndarray, bool]:
    """Each port's phase origin, and whether that is known. Where it is not, the local origin stands in."""
    if "phase_origin_m" in side.pattern:
        return np.broadcast_to(side.pattern["phase_origin_m"].values, (count, 3)), True
    if is_flown(side.pattern) and places_m is not None:
        own = side.pattern.get("port_position_m")
        return (places_m if own is None else np.nan_to_num(own.values.reshape(-1, 3))), True
    return np.zeros((count, 3)), not (side.is_file or is_flown(side.pattern))
