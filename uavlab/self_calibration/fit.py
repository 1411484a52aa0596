"""Gauss-Newton steps on the shared errors, with every port's sources projected out (variable projection)."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse
import xarray as xr
from scipy.linalg import blas

from ..kernels.threads import map_items, map_slices
from ..levels import decibels
from ..metadata import about
from ..samples.dataset import names_in
from .channel import QUIETEST_DB, Channel
from .ports import Ports
from .posterior import Posterior
from .references import References
from .rows import smooth_functions
from .terms import SHIFTS, TURNS, Effect, Term, effects_of, near_jumps
from .track import CarriedProbes, LoggedTrack

_NUDGE_RAD = 0.01
_NUDGE_S = 0.002
_CHANNELS_AT_ONCE, _BAND = 4, 192
"""A band is the unknowns that a thread takes at a time."""


@dataclass(frozen=True)
class Rows:
    """What is fitted: the samples at `indices`, with coherent values (row, channel) in which NaN marks a gap."""

    samples: xr.Dataset
    indices: np.ndarray
    port_values: np.ndarray
    reference_values: np.ndarray


class Fit:
    """The state of the fit: the `terms` so far, and each channel's model of what the corrected rows hold.

    Only the `leading_ports` take part, as a few are enough to fix what all share. The `known` terms are applied,
    and not fitted.
    """

    def __init__(
        self, rows: Rows, track: LoggedTrack, ports: Ports, references: References, leading_ports: np.ndarray
    ) -> None:
        self.rows, self.track, self.ports, self.references = rows, track, ports, references
        self.terms: list[Term] = []
        self.known: list[Term] = []
        self.port_gains = np.ones(rows.port_values.shape, complex)
        self.leading_ports = leading_ports
        self.shared_freedom, self.quietest_db = 0.0, QUIETEST_DB
        self._posterior, self._noises = Posterior([], np.zeros((0, 0)), np.zeros(0)), np.zeros(0)
        self._wavenumber = about(rows.samples).wavenumber
        self._flights, self._times_s = rows.samples["flight"].values, rows.samples["time_s"].values
        self._weights = rows.samples["weight"].values / rows.samples["weight"].values.mean()
        self._slopes = smooth_functions(rows.samples["position_m"].values - ports.centre_m, 1)[:, 1:]
        first_slope = Effect.REFERENCE + 3 * len(references.places_m)
        self.slope_effects = range(first_slope, first_slope + self._slopes.shape[1])

    @property
    def channels(self) -> list[Channel]:
        return self.ports.channels + self.references.channels

    @property
    def port_values(self) -> np.ndarray:
        """(row, port), corrected and weighted."""
        slope = np.exp(-1j * np.vecdot(self._slopes, self.effects[:, self.slope_effects]))
        return self.rows.port_values * (self.factor * slope)[:, None] / self.port_gains

    @property
    def residual_db(self) -> float:
        """The median port's misfit against its signal, without its outliers."""
        return float(10 * np.log10(np.median([channel.misfit for channel in self.ports.channels])))

    def flight_residuals_db(self) -> dict[str, float]:
        """Each flight's misfit over all channels, with its outliers. A weak flight's is lost in `residual_db`."""
        left, whole = np.zeros((2, len(self._flights)))
        for channel in self.channels:
            powers = np.abs(channel.fitted + channel.residual) ** 2 * (channel.trust > 0)
            left += np.abs(channel.residual) ** 2 / powers.sum()
            whole += powers / powers.sum()
        rows_of = {name: self._flights == name for name in names_in(self._flights)}
        return {
            name: float(decibels(np.sqrt(left[rows].sum()), np.sqrt(whole[rows].sum())))
            for name, rows in rows_of.items()
        }

    def place(self) -> None:
        """Move the probes as the terms now say, and correct the values."""
        terms = self.terms + self.known
        self.effects = effects_of(terms, self._flights, self._times_s, self.slope_effects.stop)
        self.poses, is_known = self._poses_for(self.effects)
        is_known &= ~near_jumps(terms, self._flights, self._times_s + self.effects[:, Effect.DELAY])
        self.scale = np.sqrt(self._weights) * is_known
        self.ports.place(self.poses, self.scale)
        factor = self.scale * np.exp(-self.effects[:, Effect.LEVEL]) + 0j
        if len(self.references.gains):
            self._responses = self._reference_signals(self.poses, self.effects)
            heard = self.rows.reference_values * factor[:, None]
            factor *= np.exp(-1j * self.references.phase_left(heard, self._responses))
            turned = self.poses.moved(np.zeros(3), np.array([0, 0, _NUDGE_RAD]))
            self._crossed = (self._reference_signals(turned, self.effects) - self._responses) / _NUDGE_RAD
        self.factor = factor

    def refit(self) -> None:
        """Fit every channel at the present poses."""
        self.ports.fit(self.port_values[:, self.leading_ports])
        if len(self.references.gains):
            self.references.fit(self.rows.reference_values * self.factor[:, None], self._responses, self._crossed)

    def reweigh(self) -> None:
        """Take each channel's noise and outliers from what its fit leaves."""
        for channel in self.channels:
            channel.reweigh(self.shared_freedom / 2 / len(self.channels), self.quietest_db)

    def _poses_for(self, effects: np.ndarray) -> tuple[CarriedProbes, np.ndarray]:
        logged, nearest = self.track.at(self.rows.indices, effects[:, Effect.DELAY])
        return logged.moved(effects[:, SHIFTS], effects[:, TURNS]), nearest >= 0

    def _reference_signals(self, poses: CarriedProbes, effects: np.ndarray) -> np.ndarray:
        return self.references.responses(poses, effects) * self.scale[:, None]

    def _sensitivities(self) -> np.ndarray:
        """(channel, row, effect): how each channel's coherent signal changes with each effect."""
        references, port_count = self.references, len(self.ports.channels)
        fitted = np.array([channel.fitted for channel in self.channels])
        changes = np.zeros((*fitted.shape, self.slope_effects.stop), complex)
        signals = fitted[:port_count].T

        def find(effect: int) -> None:
            is_turn = TURNS.start <= effect < TURNS.stop
            nudge = _NUDGE_S if effect == Effect.DELAY else _NUDGE_RAD / 3 / (1 if is_turn else self._wavenumber)
            effects = self.effects.copy()
            effects[:, effect] += nudge
            poses = self._poses_for(effects)[0]
            if effect < Effect.REFERENCE:
                changes[:port_count, :, effect] = (self.ports.signals(poses, self.scale) - signals).T / nudge
            if len(references.gains):
                change = (self._reference_signals(poses, effects) - self._responses) * references.gains / nudge
                changes[port_count:, :, effect] = change.T
                # The references give the phase, so what turns their signals turns every coherent value back.
                heard = self._responses * references.gains * np.isfinite(self.rows.reference_values)
                turn = np.vecdot(heard, change).imag / np.maximum(np.vecdot(heard, heard).real, 1e-300)
                changes[..., effect] -= 1j * fitted * turn

        list(map_items(find, sorted({term.effect for term in self.terms} - {Effect.LEVEL, *self.slope_effects})))
        # A port's level cannot tell a slow drift from its own pattern, so only the references give the transmitter's.
        changes[port_count:, :, Effect.LEVEL] = fitted[port_count:]
        changes[:port_count, :, self.slope_effects] = 1j * fitted[:port_count, :, None] * self._slopes
        return changes

    def step(self, *, afresh: bool = True) -> Posterior:
        """Move the terms to their most probable values. Unless `afresh`, the last curvature serves again."""
        log_s = self._times_s + self.effects[:, Effect.DELAY]
        design = scipy.sparse.hstack([term.design(self._flights, log_s) for term in self.terms], "csr")
        design.eliminate_zeros()
        effect_of = np.concatenate([np.full(term.shape.size, term.effect) for term in self.terms])[design.indices]
        row_of = np.repeat(np.arange(design.shape[0]), np.diff(design.indptr))
        jacobians = [
            scipy.sparse.csr_array(
                (design.data * changes[row_of, effect_of], design.indices, design.indptr), design.shape
            )
            for changes in self._sensitivities()
        ]
        gradient = sum(channel.gradient(each) for channel, each in zip(self.channels, jacobians, strict=True))
        noises = np.array([channel.noise for channel in self.channels])
        if afresh:
            curvature = self._curvature(jacobians)
        else:  # too high a curvature only shortens the step
            curvature = self._posterior.curvature * max(1.0, np.max(self._noises / noises))
        start = np.concatenate([term.values for term in self.terms])
        pull = gradient + blas.dsymv(1.0, curvature, start, lower=1)
        self._posterior, self._noises = Posterior(self.terms, curvature, pull), noises
        return self._posterior

    def _curvature(self, jacobians: list[scipy.sparse.csr_array]) -> np.ndarray:
        """Its lower triangle, summed over the channels."""
        channels, fields = self.channels, [self.ports.fields] * len(self.ports.channels) + self.references.fields
        curvature = np.zeros((jacobians[0].shape[1],) * 2, order="F")

        def subtract(absorbed: np.ndarray, band: slice) -> None:
            curvature.T[band, band.start :] -= absorbed[band] @ absorbed[band.start :].T

        for first in range(0, len(channels), _CHANNELS_AT_ONCE):
            some = range(len(channels))[first : first + _CHANNELS_AT_ONCE]
            parts = list(map_items(lambda index: channels[index].curvature(fields[index], jacobians[index]), some))
            direct = scipy.sparse.coo_array(sum(each for each, _ in parts))
            curvature[direct.row, direct.col] += direct.data
            map_slices(partial(subtract, np.hstack([each for _, each in parts])), len(curvature), _BAND)
        return curvature
