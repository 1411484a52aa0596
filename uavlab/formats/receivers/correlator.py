"""From a correlator's visibilities to the channels' own signals.

With one transmitter in the sky, the visibility of channels i and j is s_i conj(s_j), and an autocorrelation also holds
its receiver's noise power. That gives each signal s, but for a phase that all channels share. It is found later, with
the transmitter's.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from ...reporting import UavlabError
from ..assumptions import assume
from .recording import Recording

_CHUNK_VALUES = 2**20
_ITERATIONS = 20
_REWEIGHTINGS = 4


@dataclass(frozen=True)
class Visibilities:
    """`values` (row, pair) of the channels `first` and `second` (pair,), and any further autocorrelations."""

    path: Path
    times_s: np.ndarray | None
    values: np.ndarray
    first: np.ndarray
    second: np.ndarray
    autocorrelations: np.ndarray | None = None

    @classmethod
    def against_one(
        cls,
        path: Path,
        times_s: np.ndarray | None,
        values: np.ndarray,
        common: int,
        autocorrelations: np.ndarray | None,
    ) -> Self:
        """Each column of `values` is of its own channel and the `common` one."""
        count = values.shape[1]
        return cls(path, times_s, values, np.arange(count), np.full(count, common), autocorrelations)

    def signals(self, count: int, noise_floor_db: float | None) -> Recording:
        """Of all `count` channels. The floor is that of the common channel, if no other autocorrelation shows it."""
        if not np.iscomplexobj(self.values):
            raise UavlabError(f"{self.path}: visibilities must be complex")
        assume(self.path, units="visibilities, each the first channel times the conjugate of the second")
        powers, is_cross = self._powers(count), self.first != self.second
        is_cross &= np.any(np.isfinite(self.values) & (self.values != 0), axis=0)  # half a matrix may be empty
        first, second, values = self.first[is_cross], self.second[is_cross], self.values[:, is_cross]
        if not is_cross.any():
            raise UavlabError(f"{self.path}: there is no visibility between two channels")
        commons = [each for each in (second[0], first[0]) if np.all((first == each) | (second == each))]
        if not commons:
            signals = _from_all_pairs(values, first, second, powers)
        elif np.isnan(powers[:, commons[0]]).all():
            raise UavlabError(f"{self.path}: the channel that is in every pair needs its autocorrelation")
        else:
            against = np.full(powers.shape, np.nan, complex)
            is_second = second == commons[0]
            against[:, np.where(is_second, first, second)] = np.where(is_second, values, values.conj())
            signals = _from_one_column(against, powers, commons[0], noise_floor_db)
        return Recording((self.path,), self.times_s, signals.astype(np.complex64), is_correlated=True)

    def _powers(self, count: int) -> np.ndarray:
        """(row, channel): the autocorrelations, or NaN."""
        powers = np.full((len(self.values), count), np.nan, complex)
        if self.autocorrelations is not None:
            powers[:] = self.autocorrelations
        is_auto = self.first == self.second
        powers[:, self.first[is_auto]] = self.values[:, is_auto]
        with np.errstate(invalid="ignore"):
            is_real = ~(np.abs(powers - np.abs(powers)) > 1e-3 * np.abs(powers))
        if (shares := is_real.mean(0)).min() < 0.9:
            raise UavlabError(
                f"{self.path}: the autocorrelation of the flight's channel number {shares.argmin() + 1} is not real "
                "and positive. Check the order of the channels, and the flight's correlator"
            )
        return np.where(is_real & (powers.real > 0), powers.real, np.nan)


def _from_one_column(against: np.ndarray, powers: np.ndarray, common: int, floor_db: float | None) -> np.ndarray:
    """The signals (row, channel) from each channel's visibility `against` the `common` one."""
    squares = np.abs(against) ** 2
    others = np.flatnonzero(np.isfinite(powers * squares).any(0))
    if len(others):
        floors = np.array([_noise_powers(powers[:, each], powers[:, common], squares[:, each]) for each in others])
        own, floor = powers[:, others] - floors[:, 0], float(np.median(floors[:, 1]))
        # The others' autocorrelations give the common channel's power even where it is far below its noise.
        known = np.isfinite(own * squares[:, others])
        with np.errstate(invalid="ignore", divide="ignore"):
            by_others = np.sum(squares[:, others], 1, where=known) / np.sum(own, 1, where=known)
            are_louder = np.sum(own / np.maximum(floors[:, 0], 1e-300), 1, where=known) * floor > powers[:, common]
        power = np.where(are_louder, by_others, powers[:, common] - floor)
    else:
        power = powers[:, common] - (0 if floor_db is None else 10 ** (floor_db / 10))
    amplitude = np.sqrt(np.where(power > 0, power, np.nan))
    signals = against / amplitude[:, None]
    signals[:, common] = amplitude
    return signals


def _noise_powers(first: np.ndarray, second: np.ndarray, square: np.ndarray) -> np.ndarray:
    """Of two channels, from (first - a) (second - b) = the `square` of their visibility, by least squares.

    The weak rows show a and b best, since the autocorrelations' own scatter grows with their level.
    """
    known = np.isfinite(first * second * square)
    first, second, square, floors = first[known], second[known], square[known], np.zeros(2)
    for _ in range(_REWEIGHTINGS):
        misfit = (first - floors[0]) * (second - floors[1]) - square
        slopes = np.column_stack([second - floors[1], first - floors[0]])
        weights = 1 / np.sqrt(first * second * (first / np.median(first) + second / np.median(second)))
        step = np.linalg.lstsq(slopes * weights[:, None], misfit * weights)[0]
        floors = np.clip(floors + step, 0, np.quantile([first, second], 0.02, axis=1))
    return floors


def _from_all_pairs(values: np.ndarray, first: np.ndarray, second: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """The signals (row, channel) that best give the visibilities, by StEFCal (Salvini and Wijnholds 2014).

    A first fit without the autocorrelations shows their noise powers. With those taken off, they join the second.
    """
    rows, count = powers.shape
    signals, step = np.empty((rows, count), complex), max(1, _CHUNK_VALUES // count**2)

    def fit(diagonals: np.ndarray) -> None:
        for some in (slice(start, start + step) for start in range(0, rows, step)):
            matrices = np.full((len(values[some]), count, count), np.nan, complex)
            matrices[:, second, first], matrices[:, first, second] = values[some].conj(), values[some]
            matrices[:, range(count), range(count)] = diagonals[some]
            signals[some] = _rank_one(matrices, powers[some])

    fit(np.full(powers.shape, np.nan))
    if np.isfinite(excess := powers - np.abs(signals) ** 2).any():
        fit(powers - np.ma.median(np.ma.masked_invalid(excess), axis=0).filled(np.nan))
    # The shared phase is free. It is chosen so that the signals change slowly from row to row.
    heard = np.flatnonzero(np.isfinite(signals).any(1))
    turns = np.angle(np.nansum(signals[heard[1:]] * signals[heard[:-1]].conj(), axis=1))
    signals[heard[1:]] *= np.exp(-1j * np.cumsum(turns))[:, None]
    return signals


def _rank_one(matrices: np.ndarray, powers: np.ndarray) -> np.ndarray:
    known = (np.isfinite(matrices) & (matrices != 0)).astype(float)
    matrices, rows = np.where(known, matrices, 0), np.arange(len(matrices))
    pivots = np.linalg.norm(matrices, axis=1).argmax(1)
    column = matrices[rows, :, pivots]
    amplitudes = np.sqrt(np.where(np.isnan(powers[rows, pivots]), np.abs(column).max(1), powers[rows, pivots]))
    signals = column / np.maximum(amplitudes, 1e-300)[:, None]
    signals[rows, pivots] = amplitudes
    for _ in range(_ITERATIONS):
        weights = np.einsum("rij,rj->ri", known, np.abs(signals) ** 2)
        signals = (signals + np.einsum("rij,rj->ri", matrices, signals) / np.maximum(weights, 1e-300)) / 2
    return np.where(known.any(2), signals, np.nan)
