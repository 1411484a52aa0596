"""Which terms earn their place.

The residual is no judge, as every term lowers it. A term is judged by what is left of its effect once the sources
have taken up all that they can, and it must predict that in stretches of track from which it was not estimated.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..kernels.threads import map_items
from .model import Block, Model
from .normal_equations import NormalEquations
from .pose_terms import AntennaOffset, PositionJump, ReferenceOffset, Wander
from .terms import DRAWS, ChannelTerm, Term

ERROR_INFLATION = 2.0
"""Standard errors are widened by this factor, for what the model leaves out."""
_STRETCH_S, _FEWEST_STRETCHES = 10.0, 20
"""Errors of pose last for a few seconds, so stretches this long are nearly independent."""
_CLEAR = 3.0
"""The logarithm of the odds, 20 to 1, that a term needs against none and against a rival."""
_COVARIANCE_TOLERANCE = 0.01
"""Of conjugate gradients. It gives a standard error to a few per cent."""
_SIGNIFICANT = 3.0
"""In standard errors."""


def stretches_of(model: Model) -> np.ndarray:
    """(row,): the number of each row's stretch of track."""
    flown_s = np.cumsum(np.clip(np.diff(model.received.seconds, prepend=np.inf), 0, 1))
    return (flown_s // min(_STRETCH_S, max(flown_s[-1], 1e-9) / _FEWEST_STRETCHES)).astype(int)


@dataclass(frozen=True)
class Evidence:
    """What each stretch says of some coefficients x: a cost of x' curvature x / 2 - gradient' x.

    The arrays are (..., stretch, x, x) and (..., stretch, x).
    """

    curvatures: np.ndarray
    gradients: np.ndarray

    @classmethod
    def of(cls, changes: np.ndarray, residual: np.ndarray, stretches: np.ndarray, count: int) -> "Evidence":
        """From `changes` (..., row, x) of the `residual` (..., row), and the number of each row's stretch."""
        size, rows = changes.shape[-1], len(stretches)
        curvatures, gradients = (np.zeros((*changes.shape[:-2], count, *[size] * rank)) for rank in (2, 1))
        order = np.argsort(stretches, kind="stable")
        numbers, firsts, lengths = np.unique(stretches[order], return_index=True, return_counts=True)
        # (stretch, place): its rows, filled up with one of zeros.
        places = np.arange(lengths.max())
        padded = np.where(places < lengths[:, None], order[np.minimum(firsts[:, None] + places, rows - 1)], rows)
        both = np.concatenate([changes, residual[..., None]], axis=-1)
        both = np.concatenate([both, np.zeros_like(both[..., :1, :])], axis=-2)[..., padded, :]
        products = (both[..., :size].conj().swapaxes(-1, -2) @ both).real
        curvatures[..., numbers, :, :], gradients[..., numbers, :] = products[..., :size], products[..., size]
        return cls(curvatures, gradients)

    def __add__(self, other: "Evidence") -> "Evidence":
        return Evidence(self.curvatures + other.curvatures, self.gradients + other.gradients)

    def about_zero(self, values: np.ndarray) -> "Evidence":
        """If the residual was that at the coefficients' `values` (..., x)."""
        return Evidence(self.curvatures, self.gradients + np.vecdot(self.curvatures, values[..., None, None, :]))

    def left_out_estimates(self, curvature: np.ndarray, gradient: np.ndarray, free: np.ndarray) -> np.ndarray:
        """(..., stretch, x): the `free` coefficients from all but one stretch, given the totals with the prior."""
        others = (curvature[..., None, :, :] - self.curvatures)[..., free[:, None], free]
        estimates = np.zeros(self.gradients.shape)
        pulls = (gradient[..., None, :] - self.gradients)[..., free, None]
        estimates[..., free] = np.linalg.solve(others, pulls)[..., 0]
        return estimates

    def gains(self, better: np.ndarray, worse: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(..., stretch): by how much one estimate predicts each stretch better than another, and the noise in that."""
        change = better - worse
        noise = np.vecdot(change, self.gradients - np.vecdot(self.curvatures, better[..., None, :]))
        return noise + np.vecdot(change, np.vecdot(self.curvatures, change[..., None, :])) / 2, noise


def earning_channels(model: Model, term: ChannelTerm, share: float) -> np.ndarray:
    """(channel,): where the `term` clearly helps to predict left-out stretches, by a `share` of their residual."""
    stretches, (count, size) = stretches_of(model), term.values.shape
    shape, least_gains = (count, stretches[-1] + 1, size), np.zeros(count)
    evidence = Evidence(np.zeros((*shape, size)), np.zeros(shape))

    def gather(block: Block) -> None:
        scale = np.sqrt(2 / block.fit.variances.noise)
        changes, residual = (block.changes_by(term) * scale[:, None]).swapaxes(0, 1), (block.fit.residual * scale).T
        own = Evidence.of(changes, residual, stretches[block.rows], shape[1])
        evidence.curvatures[block.channels], evidence.gradients[block.channels] = own.curvatures, own.gradients
        # Where the sources leave few degrees of freedom, all stretches share those, and so confirm any chance likeness.
        spare = np.maximum(block.fit.present.sum(0) - block.fit.modes.shape[1], 1)
        beyond = block.fit.beyond_modes(residual.T[..., None])[..., 0].T
        by_chance = ERROR_INFLATION * size / (2 * spare) * np.vecdot(beyond, beyond).real
        least_gains[block.channels] = np.maximum(share * np.vecdot(residual, residual).real, by_chance) / 2

    list(map_items(gather, model.blocks))
    evidence = evidence.about_zero(term.values)
    curvature = evidence.curvatures.sum(1) + np.eye(size) / term.deviation**2
    estimates = evidence.left_out_estimates(curvature, evidence.gradients.sum(1), np.arange(size))
    # What the channels have in common, where it is no part of the term, serves the other side too.
    shared = np.broadcast_to(np.median(estimates, axis=0) * term.has_zero_mean, shape)
    (gains, noises), values = evidence.gains(estimates, shared), estimates.mean(1)
    if not term.is_judged_by_channel:
        gains, noises, least_gains = (each.sum(0, keepdims=True) for each in (gains, noises, least_gains))
    # Among a station's many channels some would pass by chance, so the odds must hold against all of them together.
    is_clear = gains.sum(1) > np.maximum(_SIGNIFICANT * np.linalg.norm(noises, axis=1), _CLEAR + np.log(len(gains)))
    return is_clear & (gains.sum(1) > least_gains) & term.is_plausible(values)


@dataclass(frozen=True)
class Choice:
    """Of the terms that the data call for: the `chosen`, the sets of `rivals` that they cannot tell apart, and the
    `trifles` that are too small to be sure of.
    """

    chosen: list[Term]
    rivals: list[list[Term]]
    trifles: list[Term]


class Constants:
    """The posterior of those `terms` of the `equations` that have few coefficients, with all others integrated out.

    `_responses` (coefficient, x) say how all coefficients follow when one of these, x, moves by one and the rest stay.
    """

    def __init__(self, equations: NormalEquations, terms: Sequence[Term], rng: np.random.Generator) -> None:
        self._equations, self._terms, self._rng = equations, terms, rng
        self._columns = columns = np.concatenate([np.zeros(0, int), *(equations.columns[term] for term in terms)])
        self._own = {term: np.flatnonzero(np.isin(columns, equations.columns[term])) for term in terms}
        units = np.zeros((equations.size, len(columns)))
        units[columns, np.arange(len(columns))] = 1
        gradients = np.column_stack([units, equations.gradient(), equations.random_gradients(rng, DRAWS)])
        solutions = equations.solve(gradients, _COVARIANCE_TOLERANCE)
        covariance, step, self._draws = np.hsplit(solutions, [len(columns), len(columns) + 1])
        self._precision = np.linalg.inv((covariance[columns] + covariance[columns].T) / 2)
        self._responses, self._likeliest = covariance @ self._precision, equations.values + step[:, 0]
        self._gradient = self._precision @ self._likeliest[columns]
        self._prior = (equations.whitening[:, columns].T @ equations.whitening[:, columns]).toarray()

    def choose(self) -> Choice:
        """Much of the evidence lies in the priors: a drift of the transmitter makes every element lopsided. So the
        choice goes by the posterior odds, and left-out stretches have a veto. Sets each term's standard errors.
        """
        if not self._terms:
            return Choice([], [], [])
        inflation, wavelength_m = ERROR_INFLATION**2, self._equations.model.site.wavelength_m
        curvature = (self._precision - self._prior) / inflation
        posterior = _Posterior(self._prior, curvature, self._gradient / inflation, dict(self._own))
        chosen = posterior.likeliest()
        for offset in [each for each in chosen if isinstance(each, AntennaOffset)]:
            posterior.describe(offset, chosen)
            if offset.is_negligible(wavelength_m):  # the layout fixes the frame, so a reference must give way
                del posterior.columns[offset]
                chosen = posterior.likeliest()

        values = self._equations.values[self._columns]
        evidence = _evidence_by_stretch(self._equations, self._responses).about_zero(values)
        for term in posterior.columns:
            posterior.describe(term, chosen | {term})
            if term in chosen:
                with_it = evidence.left_out_estimates(self._precision, self._gradient, posterior.free(chosen))
                without = evidence.left_out_estimates(self._precision, self._gradient, posterior.free(chosen - {term}))
                gains, noises = evidence.gains(with_it, without)
                chosen = chosen - {term} if gains.sum() < -np.linalg.norm(noises) else chosen

        rivals: list[list[Term]] = []
        kept: list[Term] = []
        for term in [each for each in self._terms if each in chosen]:
            posterior.describe(term, chosen)
            if term.is_negligible(wavelength_m):
                if isinstance(term, ReferenceOffset):  # it moves no sample
                    kept.append(term)
                continue
            swaps = {other: chosen - {term} | {other} for other in posterior.columns if other not in chosen}
            least = max(posterior.odds(chosen) - _CLEAR, posterior.odds(chosen - {term}))
            as_good = [other for other, swap in swaps.items() if posterior.odds(swap) > least]
            as_good = [other for other in as_good if not posterior.needs_more(chosen, swaps[other], wavelength_m)]
            for other in as_good:
                posterior.describe(other, swaps[other])
            if not as_good:
                kept.append(term)
            elif not any(other.is_negligible(wavelength_m) for other in as_good):  # else a trifle explains it as well
                rivals.append([term, *as_good])
        return Choice(kept, rivals, [term for term in chosen if term not in itertools.chain(kept, *rivals)])

    def given(self, deviations: Mapping[Term, float]) -> tuple[np.ndarray, np.ndarray]:
        """All coefficients' most probable values, and draws of their errors, if some terms' priors are narrowed
        to these `deviations`.
        """
        added = np.zeros(self._prior.shape)
        for term, deviation in deviations.items():
            own = np.ix_(self._own[term], self._own[term])
            added[own] = self._prior[own] * (1 / max(deviation / term.deviation, 1e-6) ** 2 - 1)
        drawn = np.linalg.cholesky(added + 1e-9 * self._prior) @ self._rng.standard_normal((len(added), DRAWS))
        before = np.column_stack([self._likeliest, self._draws])
        pulls = np.column_stack([np.zeros(len(added)), drawn]) - added @ before[self._columns]
        after = before + self._responses @ np.linalg.solve(self._precision + added, pulls)
        return after[:, 0], after[:, 1:]


@dataclass(frozen=True)
class _Posterior:
    """Of some terms' coefficients, whose `columns` they are: the `prior` precision, and what the data add."""

    prior: np.ndarray
    curvature: np.ndarray
    gradient: np.ndarray
    columns: dict[Term, np.ndarray]

    def free(self, terms: set[Term]) -> np.ndarray:
        return np.array([column for term, own in self.columns.items() if term in terms for column in own], int)

    def odds(self, terms: set[Term]) -> float:
        """The logarithm of the odds for just these terms against none. Each starts with `_CLEAR` against it."""
        free = self.free(terms)
        prior, gradient = self.prior[np.ix_(free, free)], self.gradient[free]
        precision = prior + self.curvature[np.ix_(free, free)]
        narrowing = np.linalg.slogdet(precision)[1] - np.linalg.slogdet(prior)[1]
        return float(gradient @ np.linalg.solve(precision, gradient) - narrowing) / 2 - _CLEAR * len(terms)

    def likeliest(self) -> set[Term]:
        """From all terms, add or drop one at a time while that raises the odds. Else put one in place of one or two."""
        chosen = set(self.columns)
        while True:
            singles = [{term} for term in self.columns]
            inside = [term for term in self.columns if term in chosen and not isinstance(term, PositionJump)]
            outside = [term for term in self.columns if term not in chosen and not isinstance(term, PositionJump)]
            exchanges = [{*pair, new} for pair in itertools.combinations_with_replacement(inside, 2) for new in outside]
            for changes in (singles, exchanges):
                best = max((chosen ^ change for change in changes), key=self.odds, default=chosen)
                if self.odds(best) > self.odds(chosen):
                    chosen = best
                    break
            else:
                return chosen

    def needs_more(self, chosen: set[Term], swapped: set[Term], wavelength_m: float) -> bool:
        """Whether the `swapped` terms make a fault of one that is negligible among the `chosen`."""
        for term in [each for each in self.columns if each in chosen & swapped]:
            self.describe(term, swapped)
            is_fault = not term.is_negligible(wavelength_m)
            self.describe(term, chosen)
            if is_fault and term.is_negligible(wavelength_m):
                return True
        return False

    def describe(self, term: Term, terms: set[Term]) -> None:
        """Give a term the errors, and the values, that it has beside the others of `terms`."""
        free = self.free(terms)
        covariance = np.linalg.inv((self.prior + self.curvature)[np.ix_(free, free)])
        own = np.isin(free, self.columns[term])
        term.errors = np.sqrt(np.abs(covariance.diagonal()[own])).reshape(term.values.shape)
        term.estimate = (covariance @ self.gradient[free])[own].reshape(term.values.shape)


def _evidence_by_stretch(equations: NormalEquations, changes: np.ndarray) -> Evidence:
    """For `changes` (coefficient, x) in which each x moves by one, and the varying terms follow.

    Where the log's wander follows, it is the wander's size that tells, in the stretch where it happens.
    """
    model, stretches = equations.model, stretches_of(equations.model)
    count, size = stretches[-1] + 1, changes.shape[1]
    evidence = Evidence(np.zeros((count, size, size)), np.zeros((count, size)))
    for block, left, residual in zip(model.blocks, equations.left_over(changes), equations.residuals, strict=True):
        by_value = stretches[block.rows].repeat(len(block.channels))
        evidence += Evidence.of(left.reshape(residual.size, size), residual.ravel(), by_value, count)
    for term in equations.terms:
        if isinstance(term, Wander):
            rows = np.tile(term.functions(model.logged).argmax(axis=0), len(term.effects))
            whitening = term.whitening()
            residual = -(whitening @ term.values.ravel())
            evidence += Evidence.of(whitening @ changes[equations.columns[term]], residual, stretches[rows], count)
    return evidence
