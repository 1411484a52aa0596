"""The offset between a receiver's clock and the log's, from the recording itself.

An offset moves the signal forwards on one pass and backwards on the next, so neighbouring passes agree only at the
right one. But noise also has a best offset, and a raster agrees with itself again a whole line later. An offset is
therefore accepted only if it clearly beats both chance and every other peak of the agreement.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, Protocol

import numpy as np
import scipy  # its slow sub-package signal then loads only when a check runs
from scipy.optimize import minimize
from scipy.spatial import KDTree

from ..geometry.paths import interpolate_rows
from .alignment import POINTS, Traces

_COARSE_S, _FINE_S = 0.1, 0.002
_FEWEST_PAIRS = 100
_LEAST_OVERLAP = 0.3
"""The share of the comparisons that must fall within the recording, for an offset to be judged at all."""
_PARTS = 16
"""Errors are correlated along the track, so the scatter between this many parts of the flight measures them."""
_FEWEST_RIVALS, _MOST_RIVALS = 6, 40
_CLEAR_RATIO = 2.0
"""A mismatch this many times another is clearly worse."""
_FLANK_RATIO = 1.2
"""How much worse the mismatch must be a fifth of a line beside its peak."""
_STANDARD_ERRORS = 4.0
"""Either ratio must also hold throughout the flight, by so many standard errors."""
_NEGLIGIBLE = 0.005
"""A difference in mismatch, of traces with unit power, that a slightly misplaced antenna would cause too."""


@dataclass(frozen=True)
class ClockFit:
    """What to add to the recording's times, and the `agreement` at each of the offsets `tried_s`.

    `offset_s` is the best offset, but it can be trusted only if the `outcome` is "found". If that is "ambiguous",
    the `rivals_s` fit as well. If it is "out of reach", the best lies beyond the search.
    """

    outcome: Literal["found", "ambiguous", "out of reach", "chance"]
    offset_s: float
    uncertainty_s: float
    tried_s: np.ndarray
    agreement: np.ndarray
    rivals_s: tuple[float, ...] = ()


class _Trial(NamedTuple):
    """The `terms` of a comparison at one offset, and when on the receiver's clock each was recorded."""

    recorded_s: np.ndarray
    differences: np.ndarray
    sizes: np.ndarray


class _Comparison(Protocol):
    """Two series that are equal when the clock is right, at `times_s` on the log's clock."""

    times_s: np.ndarray
    least_agreement: float
    least_uncertainty_s: float

    def terms(self, offset_s: float) -> tuple[np.ndarray, np.ndarray]:
        """At each time the squared difference, and what unrelated series would give. Zero outside the recording."""


class Passes:
    """The signal side by side on passes that run opposite ways."""

    least_agreement, least_uncertainty_s = 0.5, _FINE_S

    def __init__(self, traces: Traces, pairs_s: np.ndarray, sign: int, *, with_phase: bool) -> None:
        self._traces, self.pairs_s, self._sign, self._with_phase = traces, pairs_s, sign, with_phase
        self.times_s = pairs_s[0]
        self.line_s = float(np.mean(np.abs(pairs_s[1] - pairs_s[0])))
        steady_s, steady_m = traces.times_s[traces.steady], traces.positions_m[traces.steady]
        self._positions_m = interpolate_rows(pairs_s.ravel(), steady_s, steady_m)
        self._inverse_waves = traces.inverse_waves(self._positions_m)

    @classmethod
    def of(cls, traces: Traces, sign: int, *, with_phase: bool) -> "Passes | None":
        """None if the flight has too few."""
        pairs_s = _side_by_side(traces)
        return cls(traces, pairs_s, sign, with_phase=with_phase) if pairs_s.shape[1] >= _FEWEST_PAIRS else None

    def terms(self, offset_s: float | np.ndarray, moved_m: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        traces = self._traces
        waves = self._inverse_waves if moved_m is None else traces.inverse_waves(self._positions_m, moved_m)
        recorded = traces.recorded_at((self.pairs_s - offset_s).ravel(), self._sign)
        one, other = np.split(recorded * waves if self._with_phase else np.abs(recorded), 2)
        heard = (one != 0) & (other != 0)
        if not self._with_phase:  # magnitudes are all positive, so even those of noise would agree but for their mean
            mean = np.sum((one + other) * heard, axis=0) / np.maximum(2 * heard.sum(0), 1)
            one, other = one - mean, other - mean
        one, other = one * heard, other * heard
        return _row_powers(one - other), _row_powers(one) + _row_powers(other)

    def terms_at_best_origin(self, offset_s: float) -> tuple[np.ndarray, np.ndarray]:
        """An offset of whole lines looks like a displaced antenna, so every offset may put that where it fits best."""
        leeway_m = self._traces.leeway_m
        if not (self._with_phase and leeway_m.any()):
            return self.terms(offset_s)
        best = minimize(
            lambda share: _mismatch(*self.terms(offset_s, share * leeway_m)),
            np.zeros(3),
            bounds=[(-1, 1)] * 3,
            options={"eps": 1e-3},
        )
        return self.terms(offset_s, best.x * leeway_m)


class _ReferenceLevel:
    """A reference's magnitude as it was heard, and as its pattern predicts."""

    least_agreement, least_uncertainty_s = 0.95, 0.5

    def __init__(self, traces: Traces) -> None:
        assert traces.reference_level is not None
        self._recorded_s, self.times_s = traces.times_s, traces.times_s[traces.points]
        self._heard, self._expected = traces.reference_level

    def terms(self, offset_s: float) -> tuple[np.ndarray, np.ndarray]:
        heard = np.interp(self.times_s - offset_s, self._recorded_s, self._heard, left=0, right=0)
        both = (heard > 0) & (self._expected > 0)
        standard = np.zeros((2, len(heard)))
        if both.any():
            for row, levels in zip(standard, (heard[both], self._expected[both]), strict=True):
                row[both] = (levels - levels.mean()) / max(levels.std(), 1e-300)
        return (standard[0] - standard[1]) ** 2, np.sum(standard**2, axis=0)


def fit_clock(traces: Traces, reach_s: float, sign: int) -> ClockFit | None:
    """None for a flight without neighbouring passes and without a reference, which holds nothing to go by."""
    passes = Passes.of(traces, sign, with_phase=traces.has_phase)
    level = _ReferenceLevel(traces) if traces.reference_level is not None else None
    if passes is None:
        return _search(traces, reach_s, sign, None, level) if level else None
    fit = _search(traces, reach_s, sign, passes, level)
    if fit.outcome in ("found", "out of reach") or not traces.has_phase:
        return fit
    # A wrong height spoils the agreement in phase, but not that in magnitude.
    other = _search(traces, reach_s, sign, Passes.of(traces, sign, with_phase=False), level)
    return other if other.outcome == "found" or fit.outcome == "chance" else fit


def _search(
    traces: Traces, reach_s: float, sign: int, passes: Passes | None, level: _ReferenceLevel | None
) -> ClockFit:
    comparison = passes or level
    assert comparison
    tried_s = np.arange(-round(reach_s / _COARSE_S), round(reach_s / _COARSE_S) + 1) * _COARSE_S
    agreement = _agreement(comparison, tried_s)
    unrelated_s = np.linspace(-0.3, 0.3, 24) * np.ptp(comparison.times_s) + tried_s[agreement.argmax()]
    by_chance = np.median(_agreement(comparison, unrelated_s))
    if agreement.max() < max(comparison.least_agreement, 1 - (1 - by_chance) / _CLEAR_RATIO):
        return ClockFit("chance", 0.0, np.inf, tried_s, agreement)

    # The padding lets the ends of the search count as peaks. A ripple on the flank of a peak is no other answer.
    peaks = scipy.signal.find_peaks(np.r_[-2, agreement, -2], distance=6, prominence=0.1 * (1 - agreement.max()))[0] - 1
    peaks = peaks[np.argsort(-agreement[peaks])]
    contenders = np.sum(1 - agreement[peaks] < 2 * _CLEAR_RATIO * (1 - agreement.max()))
    nearest_to_stated = peaks[np.abs(tried_s[peaks]).argmin()]
    weighed = dict.fromkeys([*peaks[: np.clip(contenders, _FEWEST_RIVALS, _MOST_RIVALS)], nearest_to_stated])
    candidates = [_Peak(traces, sign, passes, level, float(tried_s[peak])) for peak in weighed]
    best = candidates[0]
    for candidate in candidates[1:]:
        best = candidate if candidate.beats(best) else best
    if passes and not _is_sharp(passes, best.offset_s):
        return ClockFit("chance", 0.0, np.inf, tried_s, agreement)
    fit = ClockFit("found", best.offset_s, best.uncertainty_s, tried_s, agreement)

    apart_s = 0.5 + 2 * best.uncertainty_s
    rivals = [each for each in candidates if abs(each.offset_s - best.offset_s) > apart_s and not best.beats(each)]
    if rivals:
        uncertainty_s = max(each.uncertainty_s for each in (best, *rivals))
        rivals_s = tuple(each.offset_s for each in rivals)
        return replace(fit, outcome="ambiguous", uncertainty_s=uncertainty_s, rivals_s=rivals_s)
    if abs(best.offset_s) > reach_s:
        return replace(fit, outcome="out of reach")
    if passes is None:
        return fit
    for lines in (-2, -1, 1, 2):  # a better peak may lie a line or two beyond the search
        around_s = best.offset_s + passes.line_s * (lines + np.linspace(-0.3, 0.3, 121))
        beyond_s = around_s[_agreement(passes, around_s).argmax()] if np.abs(around_s).max() > reach_s else 0.0
        if abs(beyond_s) > reach_s and _Peak(traces, sign, passes, level, beyond_s).beats(best):
            return replace(fit, outcome="out of reach")
    return fit


def settled_by_span(fit: ClockFit, recorded_s: tuple[float, float], logged_s: tuple[float, float]) -> ClockFit:
    """An ambiguous fit as found, if just one of its offsets makes the recording begin and end with the log.

    Both ends must meet to a small part of a line, which is no accident: the two were started and stopped together.
    """
    offsets_s = np.sort([fit.offset_s, *fit.rivals_s])
    starts_s, ends_s = np.subtract(logged_s, recorded_s)
    centred_s, spare_s = (starts_s + ends_s) / 2, abs(ends_s - starts_s)
    nearest_s = float(offsets_s[np.abs(offsets_s - centred_s).argmin()])
    # If the stated clock lines the ends up better still, they were cut to match, and say nothing of the offset.
    allowed_s = min(spare_s / 2 + 0.2, abs(centred_s) + 0.05)
    if spare_s > np.diff(offsets_s).min() / 4 or abs(nearest_s - centred_s) > allowed_s:
        return fit
    return replace(fit, outcome="found", offset_s=nearest_s, rivals_s=())


class _Peak:
    """One peak of the agreement, with the evidence by which it is weighed against another."""

    def __init__(
        self, traces: Traces, sign: int, passes: Passes | None, level: _ReferenceLevel | None, near_s: float
    ) -> None:
        self._traces, self._sign, self._passes, self._level = traces, sign, passes, level
        comparison = passes or level
        assert comparison
        self.offset_s, self.uncertainty_s = _refined(comparison, near_s)

    def beats(self, other: "_Peak") -> bool:
        """Whether some evidence is clearly for this candidate, and none clearly for the other."""
        return self._has_evidence_against(other) and not other._has_evidence_against(self)

    def _has_evidence_against(self, other: "_Peak") -> bool:
        if self._passes and _is_clearly_better(self._trial, other._trial, _CLEAR_RATIO):
            return True
        if self._level:
            clearly_less = min(1 - self._level.least_agreement, other._level_mismatch / _CLEAR_RATIO)
            if self._level_mismatch < clearly_less:
                return True
        is_placed = self._traces.has_phase and not self._traces.leeway_m.any()
        return is_placed and self._blur < min(0.4, other._blur / _CLEAR_RATIO, other._blur - 0.05)

    @cached_property
    def _trial(self) -> _Trial:
        assert self._passes
        return _Trial(self._passes.times_s - self.offset_s, *self._passes.terms_at_best_origin(self.offset_s))

    @cached_property
    def _level_mismatch(self) -> float:
        assert self._level
        return _mismatch(*self._level.terms(self.offset_s))

    @cached_property
    def _blur(self) -> float:
        return 1 - self._traces.best_focus(self.offset_s, self._sign)


def _is_sharp(passes: Passes, offset_s: float) -> bool:
    """Whether all parts of the flight agree worse a little way off. Noise that varies slowly fails this."""
    offsets_s = offset_s + passes.line_s * np.array([0, -0.2, 0.2])
    at_peak, *aside = (_Trial(passes.times_s - each, *passes.terms(each)) for each in offsets_s)
    return all(_is_clearly_better(at_peak, each, _FLANK_RATIO) for each in aside)


def _is_clearly_better(trial: _Trial, rival: _Trial, ratio: float) -> bool:
    """Whether a trial's differences lie below its rival's by `ratio` and by more than their scatter, part by part.

    The parts divide the stretch of the recording that both use, so that they are judged on the same data.
    """
    used_s = [each.recorded_s[each.sizes > 0] for each in (trial, rival)]
    first_s = max(each.min(initial=np.inf) for each in used_s)
    last_s = min(each.max(initial=-np.inf) for each in used_s)
    if last_s - first_s <= _LEAST_OVERLAP * np.ptp(trial.recorded_s):  # too little in common: only a failure counts
        own, rivals = (_mismatch(each.differences, each.sizes) for each in (trial, rival))
        return rivals > max(1 - Passes.least_agreement, _CLEAR_RATIO * own)
    edges_s, means = np.linspace(first_s, last_s, _PARTS + 1), []
    for each, times_s in zip((trial, rival), used_s, strict=True):
        counts = np.histogram(times_s, edges_s)[0]
        sums = np.histogram(each.recorded_s, edges_s, weights=each.differences)[0]
        means.append(np.where(counts > 0.7 * np.median(counts), sums / np.maximum(counts, 1), 0))
    own_means, rival_means = np.array(means)[:, np.all(means, axis=0)]
    if len(own_means) < _PARTS / 4 or np.mean(rival_means - own_means) < _NEGLIGIBLE:
        return False
    ratios = np.log(rival_means / own_means)
    standard_error = ratios.std(ddof=1) / np.sqrt(len(ratios))
    return bool(ratios.mean() > max(np.log(ratio), _STANDARD_ERRORS * standard_error))


def _row_powers(values: np.ndarray) -> np.ndarray:
    parts = np.ascontiguousarray(values).view(values.real.dtype)
    return np.einsum("rp,rp->r", parts, parts).astype(float)


def _mismatch(differences: np.ndarray, sizes: np.ndarray) -> float:
    """0 for series that are equal, and 1 for unrelated ones or too little overlap."""
    return float(differences.sum() / sizes.sum()) if np.mean(sizes > 1e-20) >= _LEAST_OVERLAP else 1.0


def _agreement(comparison: _Comparison, offsets_s: np.ndarray) -> np.ndarray:
    return np.array([1 - _mismatch(*comparison.terms(each)) for each in offsets_s])


def _refined(comparison: _Comparison, near_s: float) -> tuple[float, float]:
    """The top of a peak, and its standard error: by a jackknife over the flight's parts, or by how flat the top is."""
    count = len(comparison.times_s)
    starts = np.linspace(0, count, _PARTS // 2, endpoint=False).astype(int)
    top_s = near_s
    for step_s in (_COARSE_S / 2, _FINE_S * 4, _FINE_S):
        offsets_s = top_s + step_s * np.arange(-8, 9)
        parts = np.array([np.add.reduceat(comparison.terms(each), starts, axis=1) for each in offsets_s])
        whole = parts.sum(2, keepdims=True)
        differences, sizes = np.concatenate([whole, whole - parts], axis=2).transpose(1, 0, 2)
        mismatches = differences / np.maximum(sizes, 1e-300)  # of the whole flight, and then without each part
        top_s, *others_s = offsets_s[mismatches.argmin(0)]
        flat_top_s = offsets_s[mismatches[:, 0] <= mismatches[:, 0].min() * (1 + 2 / np.sqrt(count))]
        flatness_s, scatter_s = np.ptp(flat_top_s) / 4, np.std(others_s) * np.sqrt(len(starts) - 1)
        if max(flatness_s, np.ptp(others_s) / 2) > 0.6 * step_s:  # a finer search would tell no more
            break
    return float(top_s), float(max(comparison.least_uncertainty_s, flatness_s, scatter_s))


def _side_by_side(traces: Traces) -> np.ndarray:
    """The times (2, pair) at which the drone passes the same place on two passes that run opposite ways."""
    rows = traces.steady[:: max(1, len(traces.steady) // 20_000)]
    times_s, positions = traces.times_s[rows], traces.positions_m[rows]
    step_s = max(float(np.median(np.diff(times_s))), 1e-6)
    ahead = max(1, round(0.5 / step_s))
    chords = np.roll(positions, -ahead, 0) - np.roll(positions, ahead, 0)
    lengths = np.maximum(np.linalg.norm(chords, axis=1), 1e-9)
    motion, speeds = chords / lengths[:, None], lengths / (2 * ahead * step_s)
    asked, wavelength = np.arange(0, len(rows), max(1, len(rows) // POINTS)), 2 * np.pi / traces.wavenumber
    # In position and direction together, the nearest to a sample turned round lies on the next pass.
    tree = KDTree(np.hstack([positions, 2 * wavelength * motion]))
    found = tree.query(np.hstack([positions[asked], -2 * wavelength * motion[asked]]), 8)[1]
    along = np.vecdot(positions[found] - positions[asked, None], motion[asked, None])
    nearest = np.arange(len(asked)), np.abs(along).argmin(1)
    found, to_abeam_s = found[nearest], along[nearest] / speeds[found[nearest]]
    near = np.linalg.norm(positions[found] - positions[asked], axis=1) < 2 * wavelength
    good = near & (np.vecdot(motion[asked], motion[found]) < -0.7) & (np.abs(to_abeam_s) < 2 * step_s)
    # Interpolation halves the noise midway between two samples. With the pairs on the samples' own ticks, an offset
    # of half a tick would look best, so they are spread evenly between the ticks.
    spread_s = traces.interval_s * np.random.default_rng(0).uniform(-0.5, 0.5, len(asked))
    return np.array([times_s[asked] + spread_s, times_s[found] + to_abeam_s - spread_s])[:, good]
