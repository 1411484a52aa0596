"""What an error term is. A sample is its channel's sources, seen from the true pose, times the chain of gains.

A term is linear in a few coefficients. It holds their prior, says what they add to each sample's effects or to
each channel's gain, which is also its Jacobian, and words its own finding.
"""

import enum
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import scipy.sparse
import xarray as xr
from scipy.interpolate import BSpline

from ..campaign.schema import Campaign
from ..reporting import Finding, Severity
from ..sources.prior import Site
from .track import LoggedTrack

DRAWS = 16
"""How many random draws stand for an error that is known only by its statistics. A sigma is then good to 15 %."""
SIGNS = np.resize(np.array([1, -1], np.float32), DRAWS)
"""An error whose value is known, but is not corrected, enters the draws with these signs."""
DECIBELS_A_NEPER = 20 / np.log(10)


class Effect(enum.IntEnum):
    """What an error changes at each sample, for all channels. Each is what must be added to the stated value."""

    DELAY = 0
    EAST = 1
    NORTH = 2
    UP = 3
    TILT_EAST = 4
    TILT_NORTH = 5
    TURN = 6
    """Anticlockwise from above, so it equals the logged yaw less the true one."""
    LEVEL = 7
    """Of the transmitter, in nepers."""
    PHASE = 8
    """Of the transmitter, in radians."""
    LEVER_ARM = 9
    """The first of three, in body axes."""
    ANTENNA = 12
    """The first of three, for the place of the whole antenna. Three more follow for each place of a reference."""


SHIFTS = slice(Effect.EAST, Effect.UP + 1)
TURNS = slice(Effect.TILT_EAST, Effect.TURN + 1)
LEVER_ARM = slice(Effect.LEVER_ARM, Effect.ANTENNA)


def mount_effects(mount: int) -> slice:
    """Those that move the antenna, whose `mount` is -1, or the reference at a place."""
    return slice(Effect.ANTENNA + 3 * (mount + 1), Effect.ANTENNA + 3 * (mount + 2))


@dataclass(frozen=True)
class Times:
    """For some samples, the names of their `flights` and their times in `seconds`."""

    flights: np.ndarray
    seconds: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Times":
        return Times(self.flights[rows], self.seconds[rows])


@dataclass(frozen=True)
class Flying:
    """What decides which terms a campaign gets.

    Attributes
    ----------
    rows
        The samples that are fitted.
    spans_s
        When each flight's rows start and stop.
    polarisations
        For each flight, the mean of p p' (3, 3) for the unit vectors p along which its probes are polarised.
    has_reference, is_coherent
        Whether a channel has a pattern file, and whether the transmitter is locked to the receivers.
    """

    rows: xr.Dataset
    spans_s: dict[str, tuple[float, float]]
    polarisations: dict[str, np.ndarray]
    track: LoggedTrack
    site: Site
    has_reference: bool
    is_coherent: bool

    @property
    def is_phase_known(self) -> bool:
        return self.has_reference or self.is_coherent


Statement = Finding | str
"""A finding for what should be mended in the equipment or the campaign file, and a plain sentence for the rest."""


def statement(code: str, text: str, severity: Severity | None, flight: str = "", port: str = "") -> Statement:
    """A finding of something that was corrected. Without a `severity` it is too small to be one."""
    text = f"{flight}: {text}" if flight else text
    return Finding(code, severity, f"{text} (corrected)", flight, port) if severity else text


def severity_of(size: float, noted: float, cautioned: float) -> Severity | None:
    """Of a corrected error, given the sizes from which it is a note and a caution."""
    return "caution" if abs(size) > cautioned else "note" if abs(size) > noted else None


@dataclass(frozen=True)
class Audience:
    """What a finding needs to know: the `stated` campaign, the one whose clocks were `searched`, and the channels."""

    stated: Campaign
    searched: Campaign
    channels: list[str]
    wavelength_m: float


class Term:
    """One error. It is applied as a whole, or not at all.

    Attributes
    ----------
    code, name
        For programs and for people.
    deviation
        The prior standard deviation of each coefficient, in the unit of its effect.
    values, errors, draws
        The coefficients (effect or channel, function), their standard errors, and draws (..., draw) of their errors.
    estimate
        The values that a term with few coefficients would have, whether it is applied or not.
    """

    code: ClassVar[str]
    name: ClassVar[str]
    deviation: float
    flights: list[str]

    def __init__(self, shape: tuple[int, int], flights: Sequence[str] = ()) -> None:
        self.flights = list(flights)
        self.values, self.errors, self.draws = np.zeros(shape), np.full(shape, np.nan), np.zeros((*shape, DRAWS))
        self.estimate = np.zeros(shape)

    @classmethod
    def candidates(cls, flying: Flying) -> list[Self]:
        """The terms of this class that the campaign may have, and that its samples could show."""
        raise NotImplementedError

    def whitening(self) -> scipy.sparse.sparray:
        """W, for which W' W is the inverse of the prior covariance of the flattened coefficients."""
        return scipy.sparse.eye_array(self.values.size) / self.deviation

    def advance(self, step: np.ndarray) -> None:
        """Take a Gauss-Newton step."""
        self.values = self.values + step

    def learn(self, freedom: float) -> None:
        """Adjust the prior, given the coefficients' degrees of `freedom`."""

    def _scale_deviation(self, freedom: float) -> None:
        """MacKay's rule."""
        power = np.sum((self.whitening() @ self.values.ravel()) ** 2)
        self.deviation *= float(np.clip(np.sqrt((power + 1) / (max(freedom, 0) + 1)), 0.2, 5))

    def is_negligible(self, wavelength_m: float) -> bool:
        """Whether its `estimate` is so small that the model's own errors could be behind it."""
        return False

    def findings(self, audience: Audience) -> Iterator[Statement]:
        yield from ()


class SharedTerm(Term):
    """An error that all channels share. It adds functions of the log's time to some `effects`.

    Attributes
    ----------
    varies
        Whether it has many coefficients along the flight, and not just a few.
    """

    effects: Sequence[int]
    varies: ClassVar[bool] = False

    @property
    def size(self) -> str:
        """Its `estimate` in words."""
        return f"up to {np.abs(self.estimate).max():.2g}"

    def functions(self, times: Times) -> scipy.sparse.sparray:
        """(sample, function). Unless a term says otherwise, a constant for each of its flights, or one for all."""
        if not self.flights:
            return scipy.sparse.csr_array(np.ones((len(times.seconds), 1)))
        return scipy.sparse.csr_array(1.0 * (times.flights[:, None] == self.flights))

    def design(self, times: Times, effect_count: int) -> scipy.sparse.sparray:
        """(sample x effect, coefficient): what each coefficient adds to each effect."""
        functions, count = self.functions(times).tocoo(), len(self.effects)
        rows = functions.row * effect_count + np.array(self.effects)[:, None]
        columns = functions.col + functions.shape[1] * np.arange(count)[:, None]
        shape = functions.shape[0] * effect_count, functions.shape[1] * count
        return scipy.sparse.csr_array((np.tile(functions.data, count), (rows.ravel(), columns.ravel())), shape)


class ChannelTerm(Term):
    """An error of each channel's own receiver. It adds functions to the complex logarithm of the channel's gain.

    Attributes
    ----------
    channels
        (channel,): which of them have it.
    has_zero_mean
        (function,): whether what the channels have in common is left out, as it would pass for another error.
    is_judged_by_channel
        Whether each channel must earn it alone.
    """

    is_judged_by_channel: ClassVar[bool] = False

    def __init__(self, shape: tuple[int, int], flights: Sequence[str] = ()) -> None:
        super().__init__(shape, flights)
        self.channels, self.has_zero_mean = np.ones(shape[0], bool), np.zeros(shape[1], bool)

    def whitening(self) -> scipy.sparse.sparray:
        """The channels' mean has a prior of its own, which may hold it at zero."""
        count = len(self.values)
        mean = np.full((count, count), 1 / count)
        of_mean = np.where(self.has_zero_mean, 1e3, 1 / type(self).deviation) / np.sqrt(count) - 1 / self.deviation
        if self.is_judged_by_channel:
            return super().whitening()
        return super().whitening() + scipy.sparse.kron(mean, scipy.sparse.diags_array(of_mean))

    def learn(self, freedom: float) -> None:
        if not self.is_judged_by_channel:
            self._scale_deviation(freedom)

    def functions(self, times: Times, levels: np.ndarray) -> np.ndarray:
        """(sample, channel or 1, function), for recorded `levels` (sample, channel) against each channel's peak."""
        raise NotImplementedError

    def is_plausible(self, values: np.ndarray) -> np.ndarray:
        """(channel,): whether these `values` are typical of this error."""
        return np.ones(len(values), bool)


def effects_of(terms: Sequence[Term], received: Times, count: int) -> np.ndarray:
    """The sum (sample, effect) of the shared terms, for samples at times on the receiver's clock."""
    effects = np.zeros((len(received.seconds), count))
    shared = [term for term in terms if isinstance(term, SharedTerm)]
    for term in sorted(shared, key=lambda each: each.effects[0]):  # the delay first: the others run on the log's clock
        logged = Times(received.flights, received.seconds + effects[:, Effect.DELAY])
        effects[:, term.effects] += term.functions(logged) @ term.values.T
    return effects


def gains_of(terms: Sequence[Term], received: Times, levels: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """The gains (sample, channel) of some `channels`, whose recorded `levels` are against their peaks."""
    logarithms = np.zeros(levels.shape, np.complex64)
    for term in terms:
        if isinstance(term, ChannelTerm):
            logarithms += np.vecdot(term.values[channels], term.functions(received, levels))
    return np.exp(logarithms)


@dataclass(frozen=True)
class Splines:
    """Cubic B-splines over one flight, from `start_s` to `stop_s` in `spans` steps. Beyond, they hold their values."""

    start_s: float
    stop_s: float
    spans: int

    @classmethod
    def spaced(cls, span_s: tuple[float, float], knot_s: float) -> "Splines":
        return cls(*span_s, max(1, round((span_s[1] - span_s[0]) / knot_s)))

    @property
    def size(self) -> int:
        return self.spans + 3

    @property
    def centres_s(self) -> np.ndarray:
        """Where each spline peaks."""
        return self.start_s + (np.arange(self.size) - 1) * (self.stop_s - self.start_s) / self.spans

    def at(self, times_s: np.ndarray, is_own: np.ndarray) -> scipy.sparse.sparray:
        """(time, spline). They are zero but where a time `is_own`."""
        if not is_own.any():
            return scipy.sparse.csr_array((len(times_s), self.size))
        along = np.clip((times_s[is_own] - self.start_s) / (self.stop_s - self.start_s), 0, 1) * self.spans
        own = BSpline.design_matrix(along, np.arange(-3.0, self.spans + 4), 3, extrapolate=True)
        return scipy.sparse.csr_array(
            (own.data, own.indices, np.r_[0, 4 * np.cumsum(is_own)]), (len(times_s), self.size)
        )


class SplineTerm(SharedTerm):
    """Splines along each flight. Each coefficient keeps the share `memory` of the one before (a first-order process).

    `spread` (function,) widens the prior in places.
    """

    memory: float

    def __init__(self, effects: Sequence[int], splines: dict[str, Splines]) -> None:
        self.effects, self.splines = effects, list(splines.values())
        super().__init__((len(effects), sum(each.size for each in self.splines)), list(splines))
        self.spread = np.ones(self.values.shape[1])

    def functions(self, times: Times) -> scipy.sparse.sparray:
        by_flight = zip(self.flights, self.splines, strict=True)
        return scipy.sparse.hstack([each.at(times.seconds, times.flights == name) for name, each in by_flight], "csr")

    def whitening(self) -> scipy.sparse.sparray:
        kept = np.concatenate([np.r_[0, np.full(each.size - 1, self.memory)] for each in self.splines])
        innovations = scipy.sparse.eye_array(len(kept)) - scipy.sparse.diags_array(kept[1:], offsets=-1)
        scaled = scipy.sparse.diags_array(1 / (self.deviation * np.sqrt(1 - kept**2))) @ innovations
        return scipy.sparse.block_diag([scaled @ scipy.sparse.diags_array(1 / self.spread)] * len(self.effects))
