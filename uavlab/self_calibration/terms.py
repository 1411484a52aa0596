"""The unknowns of self-calibration: each error as a few coefficients, with what is expected of it beforehand."""

import enum
import itertools
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse
from scipy.interpolate import BSpline

DOUBT = 2.0
"""Standard errors are widened by this much, for what the model leaves out."""
DRAWS = 16
"""How many random draws stand for an error that is known only by its statistics."""
FEWEST_SHARING_PORTS = 3
"""With fewer, a slow error of the track or of a receiver cannot be told from the antenna's own pattern."""
_JUMP_MARGIN_S = 0.25


class Effect(enum.IntEnum):
    """What an error changes at each sample. Each is what must be added to the logged or stated value."""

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
    REFERENCE = 8
    """The first of three for each place where references stand."""


SHIFTS = slice(Effect.EAST, Effect.UP + 1)
TURNS = slice(Effect.TILT_EAST, Effect.TURN + 1)


@dataclass(frozen=True)
class Shape:
    """Functions of time from `start_s` to `stop_s`: a constant, or cubic B-splines over several `spans`."""

    start_s: float = -np.inf
    stop_s: float = np.inf
    spans: int = 0

    @property
    def size(self) -> int:
        return self.spans + 3 if self.spans else 1

    @property
    def centres_s(self) -> np.ndarray:
        """Where each spline peaks."""
        return self.start_s + (np.arange(self.size) - 1) * (self.stop_s - self.start_s) / self.spans

    def at(self, times_s: np.ndarray) -> scipy.sparse.csr_array:
        """(time, function). A constant is zero outside its time, and the splines hold their last values."""
        if not len(times_s):
            return scipy.sparse.csr_array((0, self.size))
        if not self.spans:
            return scipy.sparse.csr_array(((times_s >= self.start_s) & (times_s < self.stop_s))[:, None] * 1.0)
        along = np.clip((times_s - self.start_s) / (self.stop_s - self.start_s), 0, 1) * self.spans
        return BSpline.design_matrix(along, np.arange(-3.0, self.spans + 4), 3, extrapolate=True)

    def correlation(self, time_s: float) -> np.ndarray:
        """Between the coefficients of an error that forgets its past in `time_s`."""
        return np.exp(-np.abs(self.centres_s[:, None] - self.centres_s) / time_s)


@dataclass
class Term:
    """One error, in one flight or with `flight` None in all.

    Attributes
    ----------
    kind
        Such as "clock" or "position".
    deviation, spread, correlation
        The coefficients are expected to have the standard deviations `deviation` * `spread`, and this correlation.
    family
        Terms of one family share a `deviation`, which is learned from the data. Without one it is fixed.
    least
        A constant that is smaller than this does no harm, and is not applied.
    values, errors
        The fitted coefficients and their standard errors.
    draws
        (coefficient, draw): by how much the `values` may still be wrong, drawn jointly with the other terms'.
    """

    kind: str
    flight: str | None
    effect: int
    shape: Shape
    deviation: float
    correlation: np.ndarray = field(default_factory=lambda: np.ones((1, 1)))
    family: str | None = None
    least: float = 0.0
    spread: np.ndarray = field(init=False)
    values: np.ndarray = field(init=False)
    errors: np.ndarray = field(init=False)
    draws: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.spread, self.values = np.ones(self.shape.size), np.zeros(self.shape.size)
        self.errors, self.draws = np.full(self.shape.size, np.nan), np.zeros((self.shape.size, DRAWS))

    @classmethod
    def known(cls, kind: str, flight: str | None, effect: int, value: float, error: float = np.nan) -> "Term":
        """A constant whose value was found in another way."""
        term = cls(kind, flight, effect, Shape(), 1.0)
        term.values[0], term.errors[0] = value, error
        return term

    @property
    def group(self) -> tuple:
        """Terms of one group are applied together or not at all: each jump, and all others of one kind."""
        return (self.kind, self.flight, self.shape) if self.kind == "jump" else (self.kind,)

    def precision(self) -> np.ndarray:
        """The inverse of the expected covariance."""
        scale = self.deviation * self.spread
        return np.linalg.inv(self.correlation) / np.outer(scale, scale)

    def design(self, flights: np.ndarray, times_s: np.ndarray) -> scipy.sparse.csr_array:
        """(sample, coefficient): what each coefficient adds to the term's effect."""
        functions = self.shape.at(times_s)
        if self.flight is None:
            return functions
        return scipy.sparse.csr_array(functions.multiply((flights == self.flight)[:, None]))


def effects_of(terms: list[Term], flights: np.ndarray, times_s: np.ndarray, count: int) -> np.ndarray:
    """The first `count` effects (sample, effect) of the terms, for samples at the receiver's `times_s`."""
    effects = np.zeros((len(times_s), count))
    rows_of = {name: np.flatnonzero(flights == name) for name in {term.flight for term in terms} if name is not None}
    for term in sorted(terms, key=lambda each: each.effect):  # the delay first, as the log's errors run on its clock
        rows = slice(None) if term.flight is None else rows_of[term.flight]
        effects[rows, term.effect] += term.shape.at(times_s[rows] + effects[rows, Effect.DELAY]) @ term.values
    return effects


def remaining_errors(terms: list[Term], flight: str, log_s: np.ndarray) -> np.ndarray:
    """Draws (time, effect, draw) of what the terms leave of one flight's errors of pose and level."""
    errors = np.zeros((len(log_s), Effect.REFERENCE, DRAWS), np.float32)
    for term in terms:
        if term.flight == flight:
            errors[:, term.effect] += term.shape.at(log_s) @ term.draws
    return errors


def near_jumps(terms: list[Term], flights: np.ndarray, log_s: np.ndarray) -> np.ndarray:
    """The samples so near to a jump of the log that their interpolated position is of neither side."""
    near = np.zeros(len(log_s), bool)
    for flight, shape in {(term.flight, term.shape) for term in terms if term.kind == "jump"}:
        distance_s = np.minimum(np.abs(log_s - shape.start_s), np.abs(log_s - shape.stop_s))
        near |= (flights == flight) & (distance_s < _JUMP_MARGIN_S)
    return near


def columns_of(terms: list[Term]) -> list[slice]:
    """Where each term's coefficients stand in the vector of all."""
    edges = np.cumsum([0, *(term.shape.size for term in terms)])
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]
