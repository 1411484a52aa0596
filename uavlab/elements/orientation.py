"""Where an antenna without a simulation looks and how it is polarised, from the layout and the samples."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter

from ..geometry.directions import ZENITH, frame_about, spherical_angles, spherical_basis, unit
from ..geometry.polarisation import LOW_DEG, Polarisation, degrees_between, folded_deg, polarisation_of
from ..levels import decibels
from ..patterns.orientation import (
    ARRAY_TOP_DB,
    LEAST_OVERLAP,
    OBLIQUE_DEG,
    Orientation,
    Stated,
    dipole_polarisation,
    is_low,
    is_tilted,
    looks_down,
)
from .tracks import Track

_FLOWN_TOP_DB = 3.0
"""A beam's top reaches this far below its highest sample."""
_STRETCH_DEG, _DEGREES = 90.0, (6, 12, 24)
"""Along so much track, an element's level is a polynomial of one of these degrees, and the drone's wobble is not."""
_LEAST_WOBBLE_DB, _CLEAR_RATIO = 0.05, 1.6
"""A polarisation is ruled out if it leaves the levels rougher than the best by this much RMS, and by this factor."""
_SAME_DEG = 10.0
"""Errors in the logged attitude bias the fitted polarisation by up to about this angle."""


@dataclass(frozen=True)
class View:
    """The flights as one port sees them: `directions` and the probe's effective `lengths`, both (sample, 3).

    `magnitudes` are the samples' times the range, and zero where there is none.
    """

    directions: np.ndarray
    lengths: np.ndarray
    magnitudes: np.ndarray
    tracks: list[Track]

    def probe_components(self, rows: slice) -> tuple[np.ndarray, ...]:
        """Theta, phi, and the theta and phi components of the probe's length."""
        angles = spherical_angles(self.directions[rows])
        return *angles, *(np.vecdot(axis, self.lengths[rows]) for axis in spherical_basis(*angles)[1:])

    def overlaps(self, field: np.ndarray) -> np.ndarray:
        """(sample,), from 0 for a probe that is crossed with a far `field` (sample, 3) to 1 for a matched one."""
        across = np.linalg.norm(np.cross(self.directions, self.lengths), axis=1) * np.linalg.norm(field, axis=1)
        return np.abs(np.sum(self.lengths * field, axis=1)) / np.maximum(across, 1e-300)

    def levels_db(self, field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The directions of the tracks' bins, and the level there of an antenna that is polarised as the `field`."""
        is_seen = (self.overlaps(field) > 2 * LEAST_OVERLAP) & (self.magnitudes > 0)
        levels_db = decibels(self.magnitudes * np.linalg.norm(field, axis=1)) - decibels(
            np.sum(self.lengths * field, 1)
        )
        means = np.concatenate([each.bin_means(levels_db[each.rows], is_seen[each.rows]) for each in self.tracks])
        directions = np.concatenate([each.bin_means(self.directions[each.rows]) for each in self.tracks])
        means, directions = means[np.isfinite(means)], unit(directions[np.isfinite(means)])
        return directions, median_filter(means, 3, mode="nearest")  # no spike is to pass for the beam


def plain_field(polarisation: Polarisation, directions: np.ndarray) -> np.ndarray:
    """The far field (..., 3) that stands in for a missing simulation. Only its polarisation matters.

    It is that of a short dipole across the boresight, or on spherical axes the co-polar vector itself.
    """
    if polarisation.is_spherical:
        return polarisation.axes(directions)[..., 0, :]
    axis = spherical_basis(90, polarisation.co_polar_deg)[0] @ frame_about(polarisation.boresight)
    return axis - (directions @ axis)[..., None] * directions


def flown_orientation(view: View, stated: Stated) -> Orientation:
    """Without a simulation: from the layout, or else from the probe on the track where the port is strongest."""
    strongest = max(view.tracks, key=lambda each: float(np.median(view.magnitudes[each.rows])))
    probe = view.probe_components(strongest.rows)
    loudest = view.directions[view.magnitudes.argmax()]
    boresight = stated.normal if stated.normal is not None else -ZENITH if looks_down(loudest) else ZENITH
    is_flown_low = np.percentile(spherical_angles(view.directions)[0], 10) > LOW_DEG
    looks_low = is_low(boresight) or (is_flown_low and not looks_down(loudest))
    is_upright = stated.label.lower() == "z" or (stated.axis is None and polarisation_of(ZENITH, *probe).is_spherical)
    is_spherical = looks_low or is_upright

    def aligned(boresight: np.ndarray, label_towards: np.ndarray) -> tuple[Polarisation, Polarisation | None]:
        """The probe's polarisation, and the label's."""
        axes = Polarisation(boresight, is_spherical=is_spherical)
        return axes.turned_to(axes.stokes(*probe).sum()), dipole_polarisation(stated.axis, axes, label_towards)

    source = "" if stated.normal is None else "the enclosure"
    of_probe, labelled = aligned(boresight, loudest if is_spherical else boresight)
    if not source:
        directions, levels_db = view.levels_db(plain_field(labelled or of_probe, view.directions))
        top_db = ARRAY_TOP_DB if stated.is_in_array else _FLOWN_TOP_DB
        if len(levels_db) and (is_spherical or looks_down(loudest) or is_tilted(directions, levels_db, top_db)):
            boresight, source = directions[levels_db.argmax()], "the samples"
            is_spherical = is_spherical or is_low(boresight)
            of_probe, labelled = aligned(boresight, boresight)

    if labelled is None:
        return Orientation(of_probe, "the probe's polarisation", source)
    if stated.rotation_deg:
        return Orientation(labelled, "the layout and its rotation", source)
    return _checked(Orientation(labelled, "the layout", source), of_probe, view, stated.label)


def _checked(labelled: Orientation, of_probe: Polarisation, view: View, label: str) -> Orientation:
    """A label that is oblique to the probe raises the level, and is wrong if the antenna has been turned.

    The drone's wobble can tell: it changes the level in proportion to the tangent of the angle between the two.
    """
    own = labelled.polarisation
    overlaps = view.overlaps(plain_field(own, view.directions))
    best_overlap = max(np.median(overlaps[each.rows]) for each in view.tracks)
    apart_deg = degrees_between(own.co_polar_deg, of_probe.co_polar_deg)
    if apart_deg < OBLIQUE_DEG or not LEAST_OVERLAP < best_overlap < np.cos(np.radians(OBLIQUE_DEG)):
        return labelled
    fitted = _from_wobble(view, own, of_probe)
    if fitted is own:
        return labelled
    remedy = "If the antenna is turned, give its rotation_deg in the layout"
    if fitted is None:
        doubt = (
            f"The probe was flown about {5 * round(apart_deg / 5)} degrees from the layout's polarisation {label}, "
            f"and the levels are raised to make up for that. They cannot show whether the label is right. {remedy}"
        )
        return replace(labelled, doubt=doubt)
    doubt = (
        f"The level does not follow the drone's wobble as the layout's polarisation {label} would make it, so the "
        f"co-polar direction is taken from the samples. {remedy}"
    )
    return replace(labelled, polarisation=fitted, co_polar_source="the samples", doubt=doubt)


def _from_wobble(view: View, labelled: Polarisation, of_probe: Polarisation) -> Polarisation | None:
    """The polarisation that leaves the levels smoothest along the tracks. None if they do not clearly favour one."""
    turns_deg = np.arange(180.0)
    co, cross = (
        np.sum(view.lengths * plain_field(replace(labelled, co_polar_deg=angle_deg), view.directions), axis=1)
        for angle_deg in (labelled.co_polar_deg, labelled.co_polar_deg + 90)
    )
    by_stretch = []
    for rows in (rows for track in view.tracks for rows in track.stretches(_STRETCH_DEG)):
        rows = rows[view.magnitudes[rows] > 0]
        if len(rows := rows[:: len(rows) // 500 + 1]) > 3 * _DEGREES[-1]:
            signals = np.column_stack([co[rows], cross[rows]]) @ spherical_basis(90, turns_deg)[0][:, :2].T
            by_stretch.append(_roughness_db(rows, decibels(view.magnitudes[rows])[:, None] - decibels(signals)))
    if not by_stretch:
        return None
    # The lowest degree that leaves about as little as the highest has followed the pattern, and little of the wobble.
    by_degree = np.median(by_stretch, axis=0)
    roughness_db = next(each for each in by_degree if each.min() < 1.2 * by_degree[-1].min() + 1e-3)

    best = replace(labelled, co_polar_deg=folded_deg(labelled.co_polar_deg + turns_deg[roughness_db.argmin()]))
    best = next((each for each in (labelled, of_probe) if _are_alike(each, best)), best)
    rival = of_probe if best is labelled else labelled
    best_db, rival_db = (roughness_db[round(each.co_polar_deg - labelled.co_polar_deg) % 180] for each in (best, rival))
    return best if rival_db > max(_CLEAR_RATIO * best_db, np.hypot(best_db, _LEAST_WOBBLE_DB)) else None


def _roughness_db(rows: np.ndarray, levels_db: np.ndarray) -> list[np.ndarray]:
    """For each of the `_DEGREES`, the RMS that a polynomial along the `rows` leaves of each column."""
    along = np.interp(rows, rows[[0, -1]], [-1, 1])
    smooth = np.linalg.qr(np.polynomial.legendre.legvander(along, _DEGREES[-1]))[0]
    bases = (smooth[:, : degree + 1] for degree in _DEGREES)
    return [np.std(levels_db - basis @ (basis.T @ levels_db), axis=0, ddof=basis.shape[1]) for basis in bases]


def _are_alike(one: Polarisation, other: Polarisation) -> bool:
    return degrees_between(one.co_polar_deg, other.co_polar_deg) < _SAME_DEG
