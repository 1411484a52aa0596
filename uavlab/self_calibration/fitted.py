"""What is kept of a finished fit, once its operators are let go."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import xarray as xr

from ..metadata import about
from ..samples.dataset import names_in
from ..samples.flags import usable
from .corrections import Corrections
from .estimator import Estimate
from .gain_terms import TransmitterPhase
from .model import Model
from .pose_terms import ClockOffset, ReferenceOffset
from .registry import TERMS
from .rows import Rows
from .terms import DRAWS, LEVER_ARM, SHIFTS, SIGNS, TURNS, ChannelTerm, Effect, SharedTerm, Term, Times

Kind = TypeVar("Kind", bound=Term)

FLIGHT = "calibrated_flight"
"""The report's dimension of flights. Samples have a coordinate `flight` already; a result calls it that."""
_TICK_S = 0.5
"""Between the points of the corrections' traces. The log's errors last longer."""
_DOUBTFUL_FLIGHT_DB = -12.0
"""A flight with more misfit than this has a fault that the model lacks."""
_AS_STATED = 0.01
"""The RMS share of its signal within which a reference is as stated. Noise alone makes it depart by half of that."""


@dataclass(frozen=True)
class Fitted:
    """The `estimate` on some `rows`.

    Attributes
    ----------
    phase
        (row,): the transmitter's, in the rows' values. NaN for a row that is hardly heard.
    applied, remaining
        What the terms add to the rows' pose and level (row, effect), and draws of what is still wrong (row, effect,
        draw). The delay and the lever arm are counted as shifts and turns.
    doubtful_flights
        Those that the sources do not explain, although they explain the campaign as a whole.
    departure
        The RMS share of the references' signals that their files do not hold.
    poses_from_hz
        Of a band, the tones to which the poses were fitted.
    """

    estimate: Estimate
    rows: Rows
    phase: np.ndarray
    applied: np.ndarray
    remaining: np.ndarray
    doubtful_flights: list[str]
    departure: float
    poses_from_hz: tuple[float, ...] = ()

    @classmethod
    def of(cls, model: Model, estimate: Estimate) -> "Fitted":
        effects = np.zeros((*model.effects.shape, 1 + DRAWS), np.float32)
        effects[..., 0] = model.effects
        for term in estimate.terms + estimate.rejected:
            if isinstance(term, SharedTerm):
                for effect, draws in zip(term.effects, term.draws, strict=True):
                    effects[:, effect, 1:] += term.functions(model.logged) @ draws
        velocities, spins = (each[..., None] * effects[:, [Effect.DELAY]] for each in model.rates)
        effects[:, SHIFTS] += velocities + model.poses.rotations @ effects[:, LEVER_ARM]
        effects[:, TURNS] += spins
        effects[:, Effect.DELAY] = 0
        effects = effects[:, : Effect.PHASE + 1]
        doubtful = [name for name, each_db in model.flight_residuals_db().items() if each_db > _DOUBTFUL_FLIGHT_DB]
        departures = np.concatenate([block.departures() for block in model.blocks])
        departure = float(np.linalg.norm(departures) / np.sqrt(max(len(departures), 1)))
        phase = np.where(model.is_heard(), model.phase, np.nan)
        return cls(estimate, model.rows, phase, effects[..., 0], effects[..., 1:], doubtful, departure)

    @property
    def corrections(self) -> Corrections:
        return Corrections(self.estimate.terms, list(self.rows.samples["port"].values), self.rows.peaks)

    @property
    def applied_terms(self) -> list[Term]:
        """Those in the model that are errors worth a word."""
        wavelength_m = about(self.rows.samples).wavelength_m
        trifles = [term for term in self.of_kind(ReferenceOffset) if term.is_negligible(wavelength_m)]
        return [term for term in self.estimate.terms if term not in [*trifles, *self.of_kind(TransmitterPhase)]]

    @property
    def told_terms(self) -> list[Term]:
        """Those that word their own findings, in the registry's order. A clock that the search has put right is one,
        although the fit adds nothing to it.
        """
        terms = self.estimate.terms + [term for term in self.estimate.rejected if isinstance(term, ClockOffset)]
        doubted = [term for each in self.estimate.rivals for term in each]
        return sorted((term for term in terms if term not in doubted), key=lambda term: TERMS.index(type(term)))

    @property
    def confirms_references(self) -> bool:
        """Whether there is nothing to correct, and the references are as stated. Their own phase is then the best."""
        wavenumber, has_references = about(self.rows.samples).wavenumber, self.departure > 0
        # Across a scan, the phase that an offset d gives varies by about k d / 3 RMS.
        moved = [wavenumber * float(np.linalg.norm(term.values)) / 3 for term in self.of_kind(ReferenceOffset)]
        return has_references and not self.applied_terms and max(self.departure, *moved, 0) < _AS_STATED

    def of_kind(self, kind: type[Kind]) -> list[Kind]:
        """The terms of one class that are in the model."""
        return [term for term in self.estimate.terms if isinstance(term, kind)]

    def remaining_errors(self, samples: xr.Dataset, *, is_applied: bool = True) -> xr.Dataset:
        """Draws of the errors that the `samples` still hold, which the error bars carry to the patterns.

        Unless the corrections are applied, they are such errors too, of either sign. The shared ones are given at
        each tick, and the receivers' gains at each flight's start and end.
        """
        remaining, (ticks, along) = self.remaining, ticks_of(samples)
        rows = Times(self.rows.samples["flight"].values, self.rows.samples["time_s"].values)
        if not is_applied:
            applied = self.applied.copy()
            phasors = np.nan_to_num(np.exp(1j * (self.phase + self.rows.removed)))
            applied[:, Effect.PHASE] = np.angle(phasors * phasors.sum().conj())
            remaining = remaining + applied[..., None] * SIGNS
        names, by_tick = (
            names_in(samples["flight"].values),
            np.zeros((len(ticks.seconds), *remaining.shape[1:]), np.float32),
        )
        gains = np.zeros((len(names), 2, len(self.rows.peaks), DRAWS), np.complex64)
        for name, of_flight in zip(names, gains, strict=True):
            own = np.flatnonzero((rows.flights == name) & np.isfinite(self.phase))
            if not len(own := own[np.argsort(rows.seconds[own], kind="stable")]):
                continue
            by_tick[ticks.flights == name] = _means_at(
                ticks.seconds[ticks.flights == name], rows.seconds[own], remaining[own]
            )
            for term in self.of_kind(ChannelTerm):
                draws = term.draws + term.values[..., None] * SIGNS * (not is_applied)
                of_flight += np.sum(term.functions(rows[own[[0, -1]]], np.zeros((2, 1)))[..., None] * draws, axis=2)
        return along.assign(
            remaining_error=(("tick", "effect", "draw"), by_tick),
            reference_departure=((), self.departure, {"long_name": "RMS share of the signal that the files lack"}),
            remaining_gain_error=((FLIGHT, "end", "port", "draw"), gains),
        ).assign_coords({FLIGHT: names, "port": self.rows.samples["port"].values})


def _means_at(ticks_s: np.ndarray, times_s: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The mean of the `values` (time, ...) within half a tick of each tick, or else the next value."""
    firsts = np.searchsorted(times_s, ticks_s - _TICK_S / 2).clip(max=len(times_s) - 1)
    counts = np.maximum(np.diff(firsts, append=len(times_s)), 1)
    return np.add.reduceat(values, firsts) / counts[:, None, None]


def ticks_of(samples: xr.Dataset) -> tuple[Times, xr.Dataset]:
    """Times twice a second while each flight measures, and the same as coordinates, from each recording's start."""
    flights, times_s, is_measuring = samples["flight"].values, samples["time_s"].values, usable(samples).any(1)
    names, ticks_s, starts_s = [], [], []
    for name in names_in(flights[is_measuring]):
        measuring_s = times_s[is_measuring & (flights == name)]
        ticks_s.append(np.arange(measuring_s.min(), measuring_s.max(), _TICK_S))
        names += [name] * len(ticks_s[-1])
        starts_s += [times_s[flights == name].min()] * len(ticks_s[-1])
    ticks = Times(np.array(names, str), np.concatenate([np.zeros(0), *ticks_s]))
    return ticks, xr.Dataset(
        coords={"tick_flight": ("tick", ticks.flights), "tick_s": ("tick", ticks.seconds - starts_s)}
    )
