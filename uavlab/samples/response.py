"""The signal that a reference antenna should receive from the probe (Ciorba 2022, 2.17), at a finite range."""

import numpy as np
import xarray as xr

from ..campaign.schema import Campaign, Reference
from ..geometry.dipoles import REACTION_SIGNS, Dipoles, wavenumber_of
from ..geometry.directions import spherical_angles, unit
from ..geometry.paths import bin_starts, leg_lengths
from ..geometry.pattern import Pattern
from ..geometry.radiators import dipoles_for_pattern
from ..metadata import about
from ..reporting import UavlabError, short_path, warn
from .dataset import probes_of, rotations_of
from .flags import usable

_BLOCK = 20_000
_KNOT_RADIANS, _KNOT_TURN = 0.2, 0.003
"""The most between two knots: of path, and of change in the attitude's quaternion."""
_SERIES_HOLDS, _SERIES_FAILS = 0.1, 0.5
"""Sizes of the 1 / r term against the far field. The error left is about half the square."""


def expected_response(samples: xr.Dataset, campaign: Campaign, reference: Reference) -> tuple[np.ndarray, np.ndarray]:
    """The response at each sample of one reference port, and the magnitude against which it is weak or strong.

    That magnitude is the response to a probe of matched polarisation, with the pattern's nulls filled in.
    Both are zero where the pose is unknown or the pattern does not reach.
    """
    wavenumber, positions = about(samples).wavenumber, samples["position_m"].values
    # The steps between samples, in knots. One of 9 stands for a break, where there is no pose or the probe changes.
    steps = np.nan_to_num(leg_lengths(positions) * wavenumber / _KNOT_RADIANS, nan=9)
    steps += leg_lengths(samples["attitude"].values) / _KNOT_TURN
    steps[samples["probe"].values[1:] != samples["probe"].values[:-1]] = 9
    along = np.r_[0, np.cumsum(steps + 1e-9)]
    knots = np.unique(np.r_[bin_starts(along), np.flatnonzero(steps > 1), len(along) - 1])
    if len(knots) > len(along) / 3:
        return _response(samples, campaign, reference)
    # On a densely sampled track the response is worked out at knots. Its spherical wave is exact in between.
    carrier = np.exp(-1j * wavenumber * np.nan_to_num(np.linalg.norm(positions - reference.position_m, axis=1)))
    response, matched = _response(samples.isel(sample=knots), campaign, reference)
    reached = np.interp(along, along[knots], matched > 0) == 1
    slow = np.interp(along, along[knots], response / carrier[knots])
    return slow * carrier * reached, np.interp(along, along[knots], matched) * reached


def _response(samples: xr.Dataset, campaign: Campaign, reference: Reference) -> tuple[np.ndarray, np.ndarray]:
    offsets = samples["position_m"].values - reference.position_m
    return ReferenceModel(samples, campaign, reference).respond(samples["probe"].values, offsets, rotations_of(samples))


class ReferenceModel:
    """A reference antenna's field, good at the range of `samples`."""

    def __init__(self, samples: xr.Dataset, campaign: Campaign, reference: Reference) -> None:
        frequency_hz = about(samples).frequency_hz
        self._wavenumber, self._probes = wavenumber_of(frequency_hz), probes_of(samples, campaign)
        self._pattern = self._series = campaign.read_pattern(reference.pattern, frequency_hz)
        self.position_m, self._exact = np.array(reference.position_m), None
        offsets = samples["position_m"].values - reference.position_m
        reached = self._reaches(offsets)
        _check_reach(reference, self._pattern, offsets, reached, usable(samples))
        if reached.any():
            range_m = np.median(np.linalg.norm(offsets[reached], axis=1))
            self._exact, self._series = _field_model(
                reference, self._pattern, self._wavenumber, range_m, campaign.has_ground
            )

    def respond(
        self, probes: np.ndarray, offsets_m: np.ndarray, rotations: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `expected_response`, for the named `probes` at `offsets_m` from the reference."""
        wavenumber, exact, reached = self._wavenumber, self._exact, self._reaches(offsets_m)
        ranges = np.linalg.norm(offsets_m, axis=1)
        response, lengths, strengths = np.zeros(len(ranges), complex), np.zeros(len(ranges)), np.zeros(len(ranges))
        if not reached.any():
            return response, strengths
        for name, probe in self._probes.items():
            chosen = np.flatnonzero(reached & (probes == name))
            for rows in np.split(chosen, np.arange(_BLOCK, len(chosen), _BLOCK)):
                placed = probe.placed(offsets_m[rows], rotations[rows])
                field = self._series.field_at(offsets_m[rows], wavenumber)
                length = effective_length(placed, offsets_m[rows], wavenumber)
                response[rows] = np.sum(length * field, axis=1)
                if exact:
                    on_probe = exact.near_field(placed.positions.reshape(-1, 3), wavenumber)
                    reactions = on_probe.reshape(placed.moments.shape) * placed.moments * REACTION_SIGNS
                    response[rows] += reactions.sum(axis=(1, 2))
                    field += exact.near_field(offsets_m[rows], wavenumber)[:, :3]
                lengths[rows], strengths[rows] = np.linalg.norm(length, axis=1), np.linalg.norm(field, axis=1)
        typical = np.median((strengths * ranges)[reached])
        return response, np.where(reached, lengths * np.maximum(strengths, typical / np.maximum(ranges, 1e-9)), 0)

    def _reaches(self, offsets_m: np.ndarray) -> np.ndarray:
        return self._pattern.covers(offsets_m) & (self._wavenumber * np.linalg.norm(offsets_m, axis=1) > 1)


def effective_length(placed: Dipoles, offsets_m: np.ndarray, wavenumber: float) -> np.ndarray:
    """The vector that gives the signal of probes at `offsets_m` when dotted with E, for a wave from the origin."""
    paths, ranges = np.linalg.norm(placed.positions, axis=2), np.linalg.norm(offsets_m, axis=1, keepdims=True)
    moment = np.einsum("sd,sdm->sm", np.exp(-1j * wavenumber * (paths - ranges)) * ranges / paths, placed.moments)
    return moment[:, :3] + np.cross(unit(offsets_m), moment[:, 3:])


def _field_model(
    reference: Reference, pattern: Pattern, wavenumber: float, range_m: float, ground: bool
) -> tuple[Dipoles | None, Pattern]:
    """The reference about its position, as dipoles and a pattern whose fields add up.

    A series in 1 / r serves a compact antenna. One on a mast is far from its own image, so dipoles and
    their images are fitted to its pattern and radiated exactly, and the series carries only what they miss.
    """
    size = pattern.fresnel_range(wavenumber) / range_m
    if size > _SERIES_HOLDS:
        dipoles = dipoles_for_pattern(pattern, wavenumber, reference.position_m[2] if ground else None)[0]
        fitted = dipoles.far_field(pattern.directions.reshape(-1, 3), wavenumber).reshape(pattern.directions.shape)
        rest = Pattern.from_vectors(pattern.theta_deg, pattern.phi_deg, pattern.vectors - fitted)
        rest_share = np.linalg.norm(rest.vectors) / np.linalg.norm(pattern.vectors)
        rest_size = rest.fresnel_range(wavenumber) / range_m * rest_share
        if min(size, rest_size) > _SERIES_FAILS:
            warn(
                "reference_pattern",
                f"{short_path(reference.pattern)}: the drone is too near for this pattern, so the phase from reference "
                f"{reference.port} is rough. Is the pattern's phase referred to position_m?",
            )
        if rest_size < size / 2:
            return dipoles, rest
    return None, pattern


def _check_reach(
    reference: Reference, pattern: Pattern, offsets: np.ndarray, reached: np.ndarray, needed: np.ndarray
) -> None:
    beyond = needed & ~reached
    if not beyond.any():
        return
    theta = spherical_angles(offsets[beyond])[0]
    share = beyond.sum() / needed.sum()
    message = (
        f"{reference.pattern}: the pattern is cut off: it covers {pattern.describe_extent()}, but {beyond.sum():,} "
        f"samples ({share:.0%}) lie beyond that, at theta {theta.min():.0f} to {theta.max():.0f} degrees"
    )
    if share > 0.05:
        raise UavlabError(message)
    warn("reference_pattern", f"{message}. It gives no phase there")
