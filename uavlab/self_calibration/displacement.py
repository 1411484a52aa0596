"""Whether a reference stands where the campaign says, and whether the log's origin does.

A misplaced reference tilts the phase of every port alike, as if the whole antenna had moved. The layout shows that
to about a centimetre. It also curves the phase a little, which a moved antenna would not. That parallax is good only
to some centimetres, but it tells which of the two has happened.
"""

from dataclasses import dataclass

import numpy as np

from ..campaign.schema import Campaign
from ..formats.layout import read_layout
from ..geometry.directions import frame_about, unit
from ..metadata import about
from ..sources.selection import require_enclosure
from .fit import Fit
from .terms import Effect, Term

_CLEARLY_MOVED, _LIKELIER = 4.0, 1.0
"""Logarithms of the odds for some displacement against none, and for one cause against the next."""
_USUAL_M = {"reference": (0.3, 0.3, 0.1), "origin": (0.3, 0.3, 0.3), "elements": (0.3, 0.3, 0.3)}
_PARALLAX_SHOWN = 0.8
"""The share of an offset that the fit recovers in simulations. The sources' learned prior hides the rest."""
_FEWEST_PORTS = 3
_ELEMENT_ASYMMETRY = 0.008
"""In wavelengths: how far like elements may all have their phase centres beside their places."""
_LEAST_PARALLAX = 0.015
"""In wavelengths: what an element's own phase pattern may add to the error of a parallax."""


@dataclass(frozen=True)
class Displacement:
    """The `terms` to apply, and how far the elements seem to stand from the layout if the cause of that is in doubt."""

    terms: list[Term]
    unexplained_m: np.ndarray | None = None


def resolve_displacement(fit: Fit, parallax: list[Term], campaign: Campaign, ports: list[str]) -> Displacement:
    """Weigh the fitted offsets of the references, `parallax`, against the layout. `fit` no longer holds them."""
    if not parallax:
        return Displacement([])
    wavelength_m = about(fit.rows.samples).wavelength_m
    seen = np.array([term.values[0] for term in parallax])
    errors = np.hypot([term.errors[0] for term in parallax], _LEAST_PARALLAX * wavelength_m)
    # For each cause, what one metre of it along each axis would show as.
    causes = {"reference": _PARALLAX_SHOWN * np.eye(len(parallax))}
    shift = _apparent_shift(fit, campaign, ports) if len(fit.references.places_m) == 1 else None
    if shift:
        shift_m, error_m, axes, shift_per_offset = shift
        seen, errors = np.r_[seen, shift_m], np.r_[errors, error_m, error_m]
        causes = {
            "reference": np.vstack([_PARALLAX_SHOWN * np.eye(3), shift_per_offset]),
            "origin": -np.vstack([_PARALLAX_SHOWN * np.eye(3), shift_per_offset + axes]),
            "elements": np.vstack([np.zeros((3, 3)), axes]),
        }
    fits = {
        name: _explain(seen, errors, shows, np.resize(_USUAL_M[name], len(parallax))) for name, shows in causes.items()
    }
    best, *others = sorted(fits, key=lambda name: -fits[name][0])
    odds, values_m, errors_m = fits[best]
    if odds < _CLEARLY_MOVED:
        return Displacement([])
    margin = odds - fits[others[0]][0] if others else np.inf
    if best == "elements" or margin < (_LIKELIER if best == "reference" else _CLEARLY_MOVED):
        return Displacement([], shift_m @ axes)
    doubt_m = shift_m @ axes if margin < _CLEARLY_MOVED else None
    effects = [Effect.EAST, Effect.NORTH, Effect.UP] if best == "origin" else [term.effect for term in parallax]
    return Displacement(
        [Term.known(best, None, *each) for each in zip(effects, values_m, errors_m, strict=True)], doubt_m
    )


def _explain(
    seen: np.ndarray, errors: np.ndarray, shows: np.ndarray, usual_m: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The logarithm of the odds that a cause, and not chance, lies behind what is `seen`; its size; and its errors."""
    scaled = shows * usual_m / errors[:, None]
    normal, pull = scaled.T @ scaled + np.eye(len(usual_m)), scaled.T @ (seen / errors)
    covariance = np.linalg.inv(normal)
    odds = (pull @ covariance @ pull - np.linalg.slogdet(normal)[1]) / 2
    return float(odds), usual_m * (covariance @ pull), usual_m * np.sqrt(covariance.diagonal())


def _apparent_shift(
    fit: Fit, campaign: Campaign, ports: list[str]
) -> tuple[np.ndarray, float, np.ndarray, np.ndarray] | None:
    """How far the ports' phase centres lie from the layout, across the line of sight. None without a layout.

    Returns the mean shift (2,), its standard error, its two axes (2, 3), and the shift (2, 3) that one metre of the
    reference's offset along each local axis would cause.
    """
    if not campaign.antenna.layout:
        return None
    places_m = read_layout(campaign.antenna.layout).reindex(port=ports)["position_m"].values
    positions_m, wavenumber = fit.poses.positions_m, about(fit.rows.samples).wavenumber
    frame = frame_about(unit(positions_m - fit.ports.centre_m).mean(0))
    low, high = require_enclosure(campaign).bounds()
    reach_m = float(np.abs(frame[2]) @ (high - low))
    towards_reference = unit(positions_m - fit.references.places_m[0])
    tracks = np.char.add(*(fit.rows.samples[name].values.astype(str) for name in ("flight", "probe")))
    found = []
    for place_m, values in zip(places_m, np.nan_to_num(fit.port_values).T, strict=True):
        if not np.isfinite(place_m).all():
            continue
        co_polar = tracks == max(np.unique(tracks), key=lambda each: np.sum(np.abs(values[tracks == each]) ** 2))
        offsets_m, values = positions_m[co_polar] - place_m, values[co_polar]
        directions = unit(offsets_m) @ frame.T
        slow = values * np.exp(1j * wavenumber * np.linalg.norm(offsets_m, axis=1))
        if centre := phase_centre(slow, wavenumber * directions, np.linspace(-reach_m, reach_m, 41)):
            shift_m, solver = centre
            # A reference's offset d takes k u.d from every coherent phase.
            found.append(np.column_stack([shift_m, -wavenumber * solver @ towards_reference[co_polar]])[:2])
    if len(found) < _FEWEST_PORTS:
        return None
    shifts_m = np.array(found)[:, :, 0]
    scatter_m = 1.2 * np.median(np.linalg.norm(shifts_m - np.median(shifts_m, axis=0), axis=1))
    is_usual = np.linalg.norm(shifts_m - np.median(shifts_m, axis=0), axis=1) <= 3 * scatter_m  # not swapped or moved
    mean = np.array(found)[is_usual].mean(0)
    error_m = np.hypot(scatter_m / np.sqrt(is_usual.sum() - 1), _ELEMENT_ASYMMETRY * 2 * np.pi / wavenumber)
    return mean[:, 0], float(error_m), frame[:2], mean[:, 1:]


def phase_centre(slow: np.ndarray, waves: np.ndarray, depths_m: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The shift (3,) whose phase, `waves` (row, 3) dotted with it, best matches that of `slow`; None if none does.

    The second array (3, row) takes a small change of the phase to the change of that shift.
    """
    weights = np.abs(slow) ** 2
    if not weights.any():
        return None
    sharpness = np.abs(np.exp(-1j * np.outer(depths_m, waves[:, 2])) @ (slow * np.abs(slow)))
    shift_m = np.array([0, 0, depths_m[sharpness.argmax()]])
    design = np.column_stack([waves, np.ones(len(slow))])
    solver = (np.linalg.pinv(design.T * weights @ design) @ design.T * weights)[:3]
    for _ in range(5):
        left = slow * np.abs(slow) * np.exp(-1j * waves @ shift_m)
        shift_m = shift_m + solver @ np.angle(left * left.sum().conj())
    return (shift_m, solver) if abs(left.sum()) > 0.8 * weights.sum() else None
