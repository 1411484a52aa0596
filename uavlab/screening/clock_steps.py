"""A receiver's clock that does not keep one offset within a flight.

It steps when samples are dropped from a recording that counts them, and drifts when the sample rate is not the stated
one. Neighbouring passes then agree at different offsets in different parts of the flight.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from ..samples.alignment import Traces
from ..samples.clock_search import Passes

_TRIED_S, _FINE_S = np.arange(-3, 3.01, 0.1), np.arange(-0.1, 0.101, 0.01)
_MOST_OF_A_LINE = 0.75
"""A longer loss cannot be told from a step of a whole line, after which the passes agree again."""
_SMALLEST_S = 0.08
"""A smaller change moves a drone by about as much as the wander that self-calibration takes out."""
_AGREEING, _RELATED = 0.4, 0.75
"""The most mismatch of passes at the right offset, and of a flight that is partly at it. Unrelated ones have 1."""
_CLEARLY_BETTER = 2.0
"""The factor by which a change must lower the mismatch of the passes that it affects."""
_FEWEST_LINES, _SMALLEST_UNSEEN_S = 3, 0.25
"""Unless the recording itself jumps, a change that is shorter or smaller could be an error of the logged position."""
_DISTINCT = 2.0
"""The recording's jump at a step, against any other nearby."""
_LEAST_GAIN = 0.005
"""Of the mismatch of one line. A step that gains less is not worth testing."""
_MOST_STEPS = 4


@dataclass(frozen=True)
class ClockChange:
    """From `start_s` to `stop_s` after the recording's start, what must be added to its times grows by `change_s`."""

    start_s: float
    stop_s: float
    change_s: float

    @property
    def is_step(self) -> bool:
        return self.start_s == self.stop_s

    def delays_s(self, times_s: np.ndarray) -> np.ndarray:
        if self.is_step:
            return self.change_s * (times_s >= self.start_s)
        return self.change_s * (times_s - self.start_s) / (self.stop_s - self.start_s)


def clock_changes(traces: Traces) -> list[ClockChange]:
    """Some steps, or one drift. None for a flight without neighbouring passes, or whose passes agree at no offset."""
    if not traces.is_usable or (passes := Passes.of(traces, 1, with_phase=traces.has_phase)) is None:
        return []
    costs = np.array([_costs(passes, each) for each in _TRIED_S])
    if costs.sum(1).min() >= 0:
        return []
    # Only the offsets that some half of a line prefers are worth a trial. Passes across a step prefer half of it.
    parts = np.array_split(costs, min(int(2 * np.ptp(passes.times_s) / passes.line_s) + 1, costs.shape[1]), axis=1)
    best_s = _TRIED_S[costs.sum(1).argmin()]
    wishes_s = np.array([_TRIED_S[part.sum(1).argmin()] for part in parts]) - best_s
    if not len(wishes_s := wishes_s[np.abs(wishes_s) > _SMALLEST_S]):
        return []
    tried_s = np.unique(np.round(np.r_[wishes_s, 2 * wishes_s], 1))
    constant = stepped = _Stretches(passes, np.zeros(0), np.array([best_s])).fitted(_FINE_S)
    steps_s: list[float] = []
    while len(steps_s) < _MOST_STEPS and (found := _with_step(traces, stepped, tried_s)):
        stepped, steps_s = found[0], sorted([*steps_s, found[1]])

    first_s, _, last_s = (_TRIED_S[third.sum(1).argmin()] for third in np.array_split(costs, 3, axis=1))
    if abs(last_s - first_s) > _SMALLEST_UNSEEN_S * 2 / 3:
        along = passes.pairs_s / traces.times_s[-1]
        simplex = np.array([first_s, 1.5 * (last_s - first_s)]) + _SMALLEST_S * np.eye(3, 2)
        options = {"initial_simplex": simplex, "xatol": _FINE_S[1] - _FINE_S[0], "fatol": np.inf}
        line = minimize(
            lambda line: _costs(passes, line[0] + line[1] * along).sum(),
            simplex[0],
            method="Nelder-Mead",
            options=options,
        )
        left = _mismatch(passes, line.x[0] + line.x[1] * along)
        if line.fun < stepped.cost() and left < min(_AGREEING, _mismatch(passes, constant.by_pass_s) / _CLEARLY_BETTER):
            return [ClockChange(0.0, float(traces.times_s[-1]), float(line.x[1]))]
    sizes_s = np.diff(stepped.offsets_s)
    whole_s = np.round(sizes_s / traces.interval_s) * traces.interval_s  # samples are dropped whole
    sizes_s = np.where(np.abs(whole_s - sizes_s) < _SMALLEST_S / 2, whole_s, sizes_s)
    steps = [ClockChange(time_s, time_s, size_s) for time_s, size_s in zip(steps_s, sizes_s.tolist(), strict=True)]
    return [step for step in steps if abs(step.change_s) > _SMALLEST_S]


def _costs(passes: Passes, offsets_s: np.ndarray | float) -> np.ndarray:
    """(pair,): negative where the passes agree. It is zero where they were not heard, so that earns nothing."""
    differences, sizes = passes.terms(offsets_s)
    return differences - _RELATED * sizes


def _mismatch(passes: Passes, offsets_s: np.ndarray, pairs: np.ndarray | slice = slice(None)) -> float:
    differences, sizes = passes.terms(offsets_s)
    return float(differences[pairs].sum() / max(sizes[pairs].sum(), 1e-300))


@dataclass(frozen=True)
class _Stretches:
    """A flight that is split at some times of the log, with an offset for each stretch."""

    passes: Passes
    splits_s: np.ndarray
    offsets_s: np.ndarray

    @property
    def numbers(self) -> np.ndarray:
        """(2, pair): each pass's stretch."""
        return np.searchsorted(self.splits_s, self.passes.pairs_s)

    @property
    def by_pass_s(self) -> np.ndarray:
        return self.offsets_s[self.numbers]

    def cost(self) -> float:
        return float(_costs(self.passes, self.by_pass_s).sum())

    def fitted(self, tried_s: np.ndarray) -> "_Stretches":
        """With each offset in turn moved by the best of `tried_s`."""
        best = self
        for moved in np.eye(len(self.offsets_s)):
            trials = [replace(best, offsets_s=best.offsets_s + each * moved) for each in tried_s]
            best = min(trials, key=_Stretches.cost)
        return best

    def needs_own_offset(self, number: int, other: int) -> bool:
        """Whether a stretch agrees clearly better at its own offset than at another stretch's."""
        is_own = self.numbers == number
        borrowed_s = np.where(is_own, self.offsets_s[other], self.by_pass_s)
        own, borrowed = (_mismatch(self.passes, each, is_own.any(0)) for each in (self.by_pass_s, borrowed_s))
        return own < min(borrowed / _CLEARLY_BETTER, _AGREEING)

    def improves_on(self, earlier: "_Stretches", number: int) -> bool:
        """Whether a stretch agrees clearly better than it did at the `earlier` offsets."""
        pairs = (self.numbers == number).any(0)
        now, before = (_mismatch(self.passes, each.by_pass_s, pairs) for each in (self, earlier))
        return now < before / _CLEARLY_BETTER


def _with_step(traces: Traces, earlier: _Stretches, tried_s: np.ndarray) -> tuple[_Stretches, float] | None:
    """With the step that helps most, if it clearly does, and its time in the recording."""
    passes = earlier.passes
    if (best := _best_split(passes, earlier.by_pass_s, tried_s)) is None:
        return None
    logged_s, moves_s = best
    number = int(np.searchsorted(earlier.splits_s, logged_s))
    offsets_s = np.insert(earlier.offsets_s, number, earlier.offsets_s[number])
    offsets_s[number : number + 2] += moves_s
    split = _Stretches(passes, np.insert(earlier.splits_s, number, logged_s), offsets_s).fitted(
        np.r_[0, tried_s, -tried_s]
    )
    is_new = np.arange(len(split.splits_s)) == number
    shifts_s = passes.line_s * np.linspace(-1, 1, 41)
    trials = [replace(split, splits_s=np.sort(split.splits_s + each * is_new)) for each in shifts_s]
    split = min(trials, key=_Stretches.cost).fitted(_FINE_S)

    before_s, after_s = split.offsets_s[number : number + 2]
    is_needed = split.needs_own_offset(number, number + 1) or split.needs_own_offset(number + 1, number)
    is_better = _mismatch(passes, split.by_pass_s) < _mismatch(passes, earlier.by_pass_s)
    longest_s = min(_TRIED_S.max(), _MOST_OF_A_LINE * passes.line_s)
    if not (_SMALLEST_S <= abs(after_s - before_s) <= longest_s and is_needed and is_better):
        return None
    near_s = split.splits_s[number] - (before_s + after_s) / 2
    jump_s = _jump_near(traces, near_s, passes.line_s / 2 + abs(after_s - before_s))
    lengths_s = np.diff(np.r_[passes.pairs_s.min(), split.splits_s, passes.pairs_s.max()])
    is_plain = lengths_s.min() > _FEWEST_LINES * passes.line_s and abs(after_s - before_s) > _SMALLEST_UNSEEN_S
    # On lines far apart, two wrong offsets may each beat the other, and yet do no better than the one before.
    is_plain = is_plain and (split.improves_on(earlier, number) or split.improves_on(earlier, number + 1))
    if not (is_plain or (jump_s is not None and lengths_s.min() > passes.line_s / 4)):
        return None
    return split, float(near_s if jump_s is None else jump_s)


def _best_split(passes: Passes, offsets_s: np.ndarray, moves_s: np.ndarray) -> tuple[float, np.ndarray] | None:
    """The log's time before or after which another offset helps most, and what that adds before and after it."""
    is_later, times_s = passes.pairs_s > passes.pairs_s[::-1], passes.pairs_s.ravel()
    present, best = _costs(passes, offsets_s), None
    best_gain = _LEAST_GAIN * passes.terms(offsets_s)[1].sum() * passes.line_s / np.ptp(times_s)
    for tried_s in moves_s:
        both = _costs(passes, offsets_s + tried_s)
        for moves_end in (False, True):
            order, is_nearer = np.argsort(-times_s if moves_end else times_s), is_later == moves_end
            one = _costs(passes, offsets_s + tried_s * is_nearer)
            gains = np.cumsum(np.where(is_nearer, present - one, one - both).ravel()[order])
            if gains.max() > best_gain:
                best_gain = gains.max()
                best = times_s[order[gains.argmax()]], tried_s * np.array([not moves_end, moves_end])
    return best


def _jump_near(traces: Traces, time_s: float, reach_s: float) -> float | None:
    """The time of the recording's largest jump, if that stands out. It does not where the drone was slow."""
    rows = np.flatnonzero(np.abs(traces.times_s - time_s) < reach_s)
    if len(rows) < 10:
        return None
    jumps = traces.jumps(rows)
    apart = np.abs(np.arange(len(jumps)) - jumps.argmax())
    is_spike = jumps[apart == 1].max() > 0.75 * jumps.max()  # beside a true jump there is half of it
    is_distinct = jumps.max() > _DISTINCT * jumps[apart > 2].max()
    return traces.times_s[rows[jumps.argmax()]] if is_distinct and not is_spike else None
