"""The constant and the step between phase origins that bring one far field on to another."""

from dataclasses import dataclass, replace

import numpy as np

from .antennas import port_places
from .kinds import has_sources, is_flown
from .pairing import some_names
from .phase_slope import slope_of
from .placement import Placed, antenna_centres, vector_text

FAR_BETTER = 0.3
"""Another frame, or a fitted origin, is taken only if it brings the RMS difference down to this share."""
_SMALLEST_SHIFT = 0.05
"""In wavelengths. A smaller shift is an error of the measurement, and no other origin."""


def fitted_scales(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """For each port, the factor that gives `other` the power of `one` and the phase that fits best.

    Unlike a least-squares factor, it leaves the same difference whichever pattern comes first. NaN without a field.
    """
    sizes = np.linalg.norm([one, other], axis=(2, 3))
    sizes[:, ~sizes.all(0)] = np.nan
    return sizes[0] / sizes[1] * np.exp(1j * np.angle(np.sum(other.conj() * one, axis=(1, 2))))


def mismatches(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """For each port, the RMS difference against the RMS field once the constant is fitted. Two without a field."""
    difference = np.linalg.norm(one - fitted_scales(one, other)[:, None, None] * other, axis=(1, 2))
    return np.nan_to_num(difference / np.maximum(np.linalg.norm(one, axis=(1, 2)), 1e-300), nan=2.0)


@dataclass(frozen=True)
class OriginSearch:
    """Fields (port, direction, 2) along `directions`, and steps (port, 3) from the origin of `one` to the other's."""

    one: np.ndarray
    other: np.ndarray
    directions: np.ndarray
    wavenumber: float

    def mismatch(self, shifts_m: np.ndarray) -> np.ndarray:
        phases = self.wavenumber * np.sum(self.directions * shifts_m[:, None], -1)
        return mismatches(self.one, self.other * np.exp(1j * phases)[..., None])

    def fitted(self, starts_m: np.ndarray) -> np.ndarray:
        products = np.sum(self.other.conj() * self.one, -1)
        directions = np.broadcast_to(self.directions, (*products.shape, 3))
        fits = zip(products, directions, self.wavenumber * starts_m, strict=True)
        return np.array([slope_of(*each) for each in fits]) / self.wavenumber


def origin_shifts(
    first: Placed, reference: Placed, ports: list[str], search: OriginSearch
) -> tuple[np.ndarray, list[str], list[str]]:
    """Each port's step in metres from the first's phase origin to the reference's, with notes and doubts."""
    located = [side.pattern for side in (first, reference) if "port_position_m" in side.pattern]
    places_m = np.nan_to_num(port_places(located[0])) if located else None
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
    search: OriginSearch,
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
        near_antenna_m = search.fitted(antenna_centres(known.pattern))
        is_better = mismatch(near_antenna_m) < mismatch(fitted_m)
        fitted_m[is_better] = near_antenna_m[is_better]
    is_far = search.wavenumber * np.linalg.norm(fitted_m - origins_m, axis=1) > 2 * np.pi * _SMALLEST_SHIFT
    if (is_fitted := is_far & (mismatch(fitted_m) < FAR_BETTER * mismatch(origins_m))).any():
        origins_m[is_fitted] = fitted_m[is_fitted]
        doubts.append(
            f"The {unknown.role}'s phase origin is fitted for port {some_names(list(names[is_fitted]))}, "
            f"{'the first ' if is_fitted.sum() > 1 else ''}at {vector_text(origins_m[is_fitted][0])} m. "
            "That hides any error in the antenna's position; state the origin to avoid it"
        )
    return origins_m, doubts


def _stated_origins(side: Placed, places_m: np.ndarray | None, count: int) -> tuple[np.ndarray, bool]:
    """Each port's phase origin, and whether that is known. Where it is not, the local origin stands in."""
    if "phase_origin_m" in side.pattern:
        return np.broadcast_to(side.pattern["phase_origin_m"].values, (count, 3)), True
    if is_flown(side.pattern) and places_m is not None:
        return np.nan_to_num(port_places(side.pattern)) if "port_position_m" in side.pattern else places_m, True
    return np.zeros((count, 3)), not (side.is_file or is_flown(side.pattern))
