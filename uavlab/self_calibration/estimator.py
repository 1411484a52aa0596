"""The order of work: the few large errors first, then those that vary, then the tests that each must pass."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..reporting import Progress, no_progress
from ..samples.outliers import SPIKE_SHARE, blame
from .gain_terms import GainStep, TransmitterLevel, TransmitterPhase
from .model import Model
from .normal_equations import JointEquations, NormalEquations
from .pose_terms import AntennaOffset, HeightOffset, LeverArm, LogOffset, Offset, PositionJump, ReferenceOffset, Wander
from .start import start_gain_steps
from .terms import SIGNS, ChannelTerm, SharedTerm, Term
from .validation import Constants, earning_channels, stretches_of

_MOST_STEPS, _SETTLED_DB = 8, 1.0
"""A stage ends after so many steps, or when a step changes the misfit by less than this."""
_STEP_TOLERANCE, _FINE_TOLERANCE = 0.003, 0.0003
"""Of conjugate gradients. The next step makes up for what one leaves. Gain steps need the finer one: between two parts
of a scan, only the patterns' smoothness fixes the ports' phase against the references'."""
_JOINT_STEPS = 2
"""Of Gauss-Newton, from the poses that one tone has found."""
_HOPELESS_DB, _EXPLAINED_DB = -8.0, -15.0
"""Residuals after the constant errors, and after all, above which the model does not describe the flight."""
_EARLY_SHARE, _LATE_SHARE = 0.1, 0.01
"""Of the residual's power: what a receiver's error must explain while the log's wander is still in it, and after."""
_EVIDENT_DB, _FEWEST_WITNESSES, _MOST_WITNESSES = 24.0, 3, 8
"""The fall of the misfit, summed over so many channels, at which the others predict each channel's wander."""
_ALONE_DB = 3.0
"""What a lone channel must gain on hidden track. It has no witness that tells a wander from an error of the model."""
_HIDDEN_EVERY, _TESTING_BLOCKS = 4, 64
"""One stretch of track in so many tests the wander. So many of a station's elements are witnesses enough."""
_OUTLIER_DEVIATIONS = 6.0
"""Gaussian noise goes beyond this in no flight."""


class NotExplained(Exception):
    """The sources do not explain the samples, whatever errors are allowed."""


@dataclass(frozen=True)
class Estimate:
    """What the data determine. Every term has draws of the error that it leaves.

    Attributes
    ----------
    terms, rejected, rivals
        Those in the model, those that did not earn their place, and sets of these that the data cannot tell apart.
    residual_db
        The median port's misfit before and after.
    outliers
        (row, channel): flags for the values that the model left out.
    """

    terms: list[Term]
    rejected: list[Term]
    rivals: list[list[Term]]
    residual_db: tuple[float, float]
    outliers: np.ndarray


class Estimator:
    """Fits the terms among `candidates` that earn their place, to a `model` whose phase has been started.

    The `known` terms are applied as they are, and are no part of the estimate.
    """

    def __init__(self, model: Model, candidates: list[Term], progress: Progress, known: Sequence[Term] = ()) -> None:
        self.model, self._candidates, self._progress = model, candidates, progress
        self._terms: list[Term] = []
        self._known = list(known)
        self._rng, self._steps = np.random.default_rng(0), 0
        self._is_unlocked = any(isinstance(term, TransmitterPhase) for term in candidates)
        self._freedom = float(len(model.phase) * self._is_unlocked)
        self._outliers = np.zeros(model.rows.values.shape, bool)

    def estimate(self) -> Estimate:
        model, before_db = self.model, self.model.residual_db
        wander: list[Term] = [term for term in self._candidates if isinstance(term, Wander)]
        own = [term for term in self._candidates if isinstance(term, ChannelTerm)]
        steps = [term for term in own if isinstance(term, GainStep)]
        constants = [term for term in self._candidates if term not in wander and term not in own]
        if any(isinstance(term, PositionJump) for term in constants):  # the offsets would take a share of a large jump
            self._terms = [term for term in constants if not isinstance(term, Offset)]
            self._step(learns_sources=False)
        self._terms = constants
        self._settle(learns_sources=False)
        self._admit_steps(steps, _EARLY_SHARE)
        if (steady_db := model.residual_db) > _HOPELESS_DB:
            raise NotExplained

        self._terms += wander
        self._step(learns_sources=False)
        self._leave_out_outliers()
        self._settle(learns_sources=True)
        self._admit_steps(steps, _LATE_SHARE)
        self._review(steps)
        if self._admit([term for term in own if term not in steps]):
            self._settle(learns_sources=True)
            self._review(own)
        if model.residual_db > _EXPLAINED_DB:
            raise NotExplained

        witnesses = min(len(model.rows.peaks), _MOST_WITNESSES)
        is_evident = witnesses >= _FEWEST_WITNESSES and witnesses * (steady_db - model.residual_db) > _EVIDENT_DB
        is_idle = wander and not (is_evident or self._predicts_better(wander))
        rivals = self._choose_constants()  # with the wander still there, or they would stand in for it
        if is_idle:
            for term in wander:
                term.draws = np.zeros(term.draws.shape)
            self._drop(wander)
            self._step(learns_sources=False)
        self._finish([term for each in rivals for term in each])
        return self._as_estimate(rivals, before_db)

    def estimate_beside_known(self) -> Estimate:
        """With the poses known, little is left but the phase, and that takes two steps. Errors of level take more."""
        model, before_db = self.model, self.model.residual_db
        own = [term for term in self._candidates if isinstance(term, ChannelTerm)]
        steps = [term for term in own if isinstance(term, GainStep)]
        self._terms = [term for term in self._candidates if term not in own]
        self._step(learns_sources=False)
        is_plain = model.residual_db < _EXPLAINED_DB and not self._earning(steps, _EARLY_SHARE)
        if is_plain:
            self._leave_out_outliers()
            self._settle(learns_sources=True)
        for term in self._terms:
            term.estimate = term.values
        levels = [term for term in self._terms if isinstance(term, SharedTerm) and not term.varies]
        levels = [term for term in levels if not isinstance(term, ReferenceOffset)]
        is_plain = is_plain and all(term.is_negligible(model.site.wavelength_m) for term in levels)
        if not is_plain or self._earning(own, _LATE_SHARE):
            return self.estimate()
        for term in levels:  # what may be there, but is not applied, goes into the error bars
            term.draws = term.values[..., None] * SIGNS
        self._drop(levels)
        return self._as_estimate([], before_db)

    @staticmethod
    def fit_together(estimators: Sequence["Estimator"]) -> None:
        """Fit the known terms, which several tones' estimators have in common, to all their samples at once."""
        shared = estimators[0]._known
        for _ in range(_JOINT_STEPS):
            parts = [NormalEquations(each.model, each._terms + shared) for each in estimators]
            equations = JointEquations(parts)
            step = equations.solve(equations.gradient()[:, None], _FINE_TOLERANCE)[:, 0]
            for term in shared:
                change = step[equations.columns[term]].reshape(term.values.shape)
                term.advance(change)
                term.estimate = term.estimate + change
            for each in estimators:
                each._advance({term: equations.columns[term] for term in each._terms}, step)
                each._update()
                each.model.learn(each._freedom, sources=True)
                each._update()

    def _as_estimate(self, rivals: list[list[Term]], before_db: float) -> Estimate:
        rejected = [term for term in self._candidates if term not in self._terms]
        present = np.isfinite(self.model.rows.values)
        outliers = blame(self._outliers, present, np.zeros(len(present), bool))
        return Estimate(self._terms, rejected, rivals, (before_db, self.model.residual_db), outliers)

    def _earning(self, terms: Sequence[ChannelTerm], share: float) -> bool:
        return any(earning_channels(self.model, term, share).any() for term in terms)

    def _update(self) -> None:
        self.model.update(self._terms + self._known)
        if self._is_unlocked:
            self.model.turn_phase(self.model.phase_left())

    def _settle(self, *, learns_sources: bool) -> None:
        """Take steps until the misfit stays."""
        for _ in range(_MOST_STEPS):
            earlier_db = self.model.residual_db
            self._step(learns_sources=learns_sources)
            if abs(earlier_db - self.model.residual_db) < _SETTLED_DB:
                break

    def _finish(self, doubted: Sequence[Term]) -> None:
        """The sources have adapted to a wrong offset of the log, and give way to the right one only step by step."""
        offsets = [term for term in self._terms if isinstance(term, LogOffset | HeightOffset | LeverArm)]
        for _ in range(_MOST_STEPS):
            earlier = [term.values for term in offsets]
            self._step(learns_sources=True)
            for term in self._terms:
                term.estimate = term.estimate if term in doubted else term.values
                if offsets and isinstance(term, ReferenceOffset) and term.is_negligible(self.model.site.wavelength_m):
                    term.deviation = term.leeway_m  # or it would take a share of the log's offset
            moves = [np.abs(term.values - values) / term.errors for term, values in zip(offsets, earlier, strict=True)]
            if all(move.max() < 0.5 for move in moves):
                break
        # The transmitter's level swings when the sources begin to learn, and may have been chosen on that swing.
        levels = [term for term in self._terms if isinstance(term, TransmitterLevel)]
        if vanished := [term for term in (*offsets, *levels) if term.is_negligible(self.model.site.wavelength_m)]:
            self._drop(vanished)
            self._step(learns_sources=True)

    def _step(self, *, learns_sources: bool) -> None:
        """Learn the noise, and perhaps the sources' variances. Then improve the terms."""
        self._steps += 1
        self._progress("Self-calibrating", 1 - 0.8**self._steps)
        self.model.learn(self._freedom, sources=learns_sources)
        self._improve_terms()

    def _improve_terms(self) -> None:
        """One step of Gauss-Newton, and one of MacKay's rule for the terms' priors."""
        self._update()
        if not self._terms:
            return
        equations = NormalEquations(self.model, self._terms)
        # Random signs probe each term's degrees of freedom (Hutchinson's estimate of a trace).
        signs = self._rng.choice([-1.0, 1.0], equations.size)
        gradients = np.column_stack([equations.gradient(), equations.whitening.T @ signs])
        has_steps = any(isinstance(term, GainStep) for term in self._terms)
        step, probed = equations.solve(gradients, _FINE_TOLERANCE if has_steps else _STEP_TOLERANCE).T
        freedoms = 1 - signs * (equations.whitening @ probed)
        self._freedom = freedoms.sum()
        self._advance(equations.columns, step)
        for term, columns in equations.columns.items():
            term.learn(freedoms[columns].sum())
        self._update()

    def _advance(self, columns_of: Mapping[Term, np.ndarray], step: np.ndarray) -> None:
        for term, columns in columns_of.items():
            if isinstance(term, TransmitterPhase):
                self.model.phase = self.model.phase + step[columns]
            else:
                term.advance(step[columns].reshape(term.values.shape))

    def _admit_steps(self, steps: Sequence[GainStep], share: float) -> None:
        """If one flight has its own gains, all may. A step that is left out would be shared among the others."""
        absent = [term for term in steps if term not in self._terms]
        if self._earning(absent, share):
            self._terms += absent
            start_gain_steps(self.model, absent, self._terms + self._known)
            self._step(learns_sources=False)
            self._settle(learns_sources=False)

    def _admit(self, terms: Sequence[ChannelTerm]) -> bool:
        """Add those of the `terms` that earn their place, and say whether any did."""
        count = len(self._terms)
        for term in terms:
            if (earning := earning_channels(self.model, term, _LATE_SHARE)).any():
                term.channels = earning
                self._terms.append(term)
        return len(self._terms) > count

    def _review(self, terms: Sequence[ChannelTerm]) -> None:
        """Drop those that no longer earn their place, now that others are fitted."""
        fitted = [term for term in terms if term in self._terms]
        if idle := [term for term in fitted if not earning_channels(self.model, term, _LATE_SHARE).any()]:
            self._drop(idle)
            self._settle(learns_sources=False)

    def _drop(self, terms: Sequence[Term]) -> None:
        self._terms = [term for term in self._terms if term not in terms]
        for term in terms:
            term.values = np.zeros(term.values.shape)
        self._update()

    def _predicts_better(self, wander: list[Term]) -> bool:
        """Whether sources that are fitted with the `wander` predict hidden stretches of track better than without.

        Neither knows the log's errors in those stretches, so the difference is that of the sources alone.
        """
        errors, hidden = [], stretches_of(self.model) % _HIDDEN_EVERY == 1
        for left_out in ([], wander):
            terms = [copy.copy(term) for term in self._terms if term not in left_out]
            trial = Estimator(self.model.hiding(hidden, _TESTING_BLOCKS), terms, no_progress)
            trial._terms, trial._known, trial._freedom = terms, self._known, len(self.model.phase) * self._is_unlocked
            trial._update()
            if left_out:  # the noise must take in the errors that are now uncorrected
                trial.model.learn(trial._freedom, sources=False)
            trial._improve_terms()
            errors.append(trial.model.hidden_misfit())
            trial.model.blocks.clear()  # they refer back to the model, so their memory would stay taken
        is_alone = len(self.model.rows.peaks) == 1
        return errors[0] < errors[1] * 10 ** (-_ALONE_DB * is_alone / 10)

    def _choose_constants(self) -> list[list[Term]]:
        """Keep the terms with few coefficients that the data call for, and give all their draws. Returns the rivals."""
        if not self._terms:
            return []
        constants: list[Term] = [term for term in self._terms if isinstance(term, SharedTerm) and not term.varies]
        equations = NormalEquations(self.model, self._terms)
        posterior = Constants(equations, constants, self._rng)
        choice = posterior.choose()
        doubted = [term for each in choice.rivals for term in each]
        # If the antenna may stand beside its layout, its sources stay there, or the track would bend to suit them.
        kept = choice.chosen + [term for term in doubted if isinstance(term, AntennaOffset)]
        held: list[Term] = [term for term in choice.trifles if isinstance(term, HeightOffset) and term.is_held]
        others = [term for term in constants if term not in kept + held]
        references = [term for term in others if isinstance(term, ReferenceOffset)]
        narrowed: dict[Term, float] = {term: term.leeway_m for term in references if self.model.site.has_layout}
        deviations = dict.fromkeys(others, 0.0) | narrowed
        applied = posterior.given(deviations)[0]
        # What may be there, but is not applied, goes into the error bars.
        absent = {term: deviations[term] for term in others if term not in doubted + choice.trifles}
        likeliest, draws = posterior.given(absent)
        draws += np.outer(likeliest - applied, SIGNS)
        for term, columns in equations.columns.items():
            term.draws = draws[columns].reshape(term.draws.shape) * (absent.get(term) != 0)
            if isinstance(term, Wander):
                term.add_bias_to_draws(self._rng, is_coherent=not self._is_unlocked)
            elif isinstance(term, TransmitterPhase):  # a row beside a jump that is now dropped has only its prior
                term.draws *= self.model.is_heard()[:, None]
        for term, deviation in narrowed.items():
            term.deviation = deviation
        self._advance(equations.columns, applied - equations.values)
        self._known += map(copy.copy, held)
        self._drop([term for term in others + held if term not in narrowed])
        return choice.rivals

    def _leave_out_outliers(self) -> None:
        """Those that stand out from the noise and, as spikes do, from the signal."""
        for block in self.model.blocks:
            squares = np.abs(block.fit.residual) ** 2
            usual = np.median(squares, axis=0) / np.log(2)
            limit = np.maximum(
                _OUTLIER_DEVIATIONS**2 * usual, SPIKE_SHARE**2 * np.maximum(np.abs(block.signals) ** 2, 1)
            )
            limit[:, block.fit.variances.misfit > 10 ** (_EXPLAINED_DB / 10)] = np.inf  # no model to stand out from
            block.recorded[squares > limit] = np.nan
            self._outliers[np.ix_(block.rows, block.channels)] |= squares > limit
        if self._outliers.any():
            self._update()
