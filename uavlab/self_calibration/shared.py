"""What the fit of one tone hands to the others: the errors of the clock and the poses, which no frequency changes."""

import copy
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..metadata import about
from .estimator import Estimate
from .fitted import Fitted
from .model import Model
from .pose_terms import ClockOffset, HeadingBias, Offset, PositionJump, ReferenceOffset, Wander
from .terms import Effect, Term


@dataclass(frozen=True)
class KnownPoses:
    """What was `fitted` at another frequency, to flights whose `names` here may be others.

    Flights of other names have the same logs but recordings of their own, and so clocks of their own.
    """

    fitted: Fitted
    names: Mapping[str, str]

    @property
    def has_clocks(self) -> bool:
        return all(theirs == own for theirs, own in self.names.items())

    def covers(self, term: Term) -> bool:
        """Whether errors of this kind are known, and need no fit."""
        if isinstance(term, ReferenceOffset):  # within its leeway it is the phase centre's, which varies with frequency
            fitted = self.fitted.of_kind(ReferenceOffset)
            return not any(each.effects == term.effects and each.deviation == each.leeway_m for each in fitted)
        is_of_poses = isinstance(term, HeadingBias | PositionJump | Offset | Wander)
        return is_of_poses or (self.has_clocks and isinstance(term, ClockOffset))

    def left_to_fit(self, candidates: Sequence[Term]) -> list[Term]:
        """Those of a tone's `candidates` that are its own."""
        own = [term for term in candidates if not self.covers(term)]
        for term in own:
            if isinstance(term, ReferenceOffset):
                term.deviation = term.leeway_m
        return own

    def terms(self) -> list[Term]:
        """Copies of those that are applied."""
        return [self._copy(term) for term in self.fitted.estimate.terms if self.covers(term)]

    def improved(self, terms: list[Term], frequencies_hz: Sequence[float]) -> "KnownPoses":
        """With the `terms` as these tones have fitted them together."""
        others = [term for term in self.fitted.estimate.terms if not self.covers(term)]
        estimate = replace(self.fitted.estimate, terms=terms + others)
        return replace(
            self, fitted=replace(self.fitted, estimate=estimate, poses_from_hz=tuple(sorted(frequencies_hz)))
        )

    def completed(self, model: Model, own: Estimate) -> Fitted:
        """A tone's `own` estimate, with the known terms and the doubts about them."""
        known, channels = self.fitted.estimate, model.rows.samples["port"].values
        rivals = [each for each in known.rivals if all(map(self.covers, each))]
        copies = {term: self._copy(term) for term in itertools.chain(known.terms, known.rejected, *rivals)}
        for term in copies.values():
            if isinstance(term, ReferenceOffset):  # a channel may be unheard at one tone
                term.channels = np.flatnonzero(
                    np.isin(channels, np.take(self.fitted.corrections.channels, term.channels))
                )
        estimate = replace(
            own,
            terms=own.terms + [copies[term] for term in known.terms if self.covers(term)],
            rejected=own.rejected + [copies[term] for term in known.rejected if self.covers(term)],
            rivals=own.rivals + [[copies[term] for term in each] for each in rivals],
        )
        fitted = Fitted.of(model, estimate)
        self._take_phase_draws(fitted)
        return replace(
            fitted, poses_from_hz=self.fitted.poses_from_hz or (about(self.fitted.rows.samples).frequency_hz,)
        )

    def _copy(self, term: Term) -> Term:
        own = copy.copy(term)
        own.flights = [self.names[flight] for flight in term.flights]
        return own

    def _take_phase_draws(self, own: Fitted) -> None:
        """The transmitter's phase takes up the part of a pose's error that all channels share, in proportion to the
        frequency. So each draw of the poses needs the draw of the phase that went with it.
        """
        theirs, rows = self.fitted.rows.samples, own.rows.samples
        draws = self.fitted.remaining[:, Effect.PHASE] * about(rows).frequency_hz / about(theirs).frequency_hz
        for name, own_name in self.names.items():
            heard = np.flatnonzero((theirs["flight"].values == name) & np.isfinite(self.fitted.phase))
            if len(heard := heard[np.argsort(theirs["time_s"].values[heard])]):
                is_own = rows["flight"].values == own_name
                places = np.interp(rows["time_s"].values[is_own], theirs["time_s"].values[heard], np.arange(len(heard)))
                own.remaining[is_own, Effect.PHASE] = draws[heard[places.round().astype(int)]]
