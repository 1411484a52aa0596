"""Products with self-calibration's Jacobian, which is a small matrix for each row.

A `jacobian` is (channel, real or imaginary part, effect, row). Its first effects are shared by the channels, and take
their values from `shared` (row, effect, vector) at the block's `rows`. The others take them from each channel's `own`
(channel, effect, vector). Signals are (channel, vector, row).
"""

import numpy as np

from . import compiler

_FEW_ROWS = 4
"""BLAS copies a matrix before it multiplies another by it. For so few rows, that takes longer than the product."""


@compiler(fastmath=True)
def signals_of(jacobian: np.ndarray, rows: np.ndarray, shared: np.ndarray, own: np.ndarray) -> np.ndarray:
    """The Jacobian times the vectors."""
    channels, _, effects, count = jacobian.shape
    signals = np.empty((channels, shared.shape[2], count), np.complex64)
    values, parts = np.empty((effects, count), np.float32), np.empty((2, count), np.float32)
    for vector in range(shared.shape[2]):
        for row in range(count):
            for effect in range(shared.shape[1]):
                values[effect, row] = shared[rows[row], effect, vector]
        for channel in range(channels):
            for effect in range(own.shape[1]):
                values[shared.shape[1] + effect] = own[channel, effect, vector]
            parts[:] = 0
            for effect in range(effects):
                for part in range(2):
                    for row in range(count):
                        parts[part, row] += jacobian[channel, part, effect, row] * values[effect, row]
            for row in range(count):
                signals[channel, vector, row] = complex(parts[0, row], parts[1, row])
    return signals


@compiler(fastmath=True)
def add_transposed(
    jacobian: np.ndarray, rows: np.ndarray, signals: np.ndarray, shared: np.ndarray, own: np.ndarray
) -> None:
    """Add the transposed Jacobian times the `signals` to `shared` and `own`."""
    channels, _, effects, count = jacobian.shape
    sums, parts = np.empty((effects, count), np.float32), np.empty((2, count), np.float32)
    for vector in range(shared.shape[2]):
        sums[:] = 0
        for channel in range(channels):
            for row in range(count):
                parts[0, row], parts[1, row] = signals[channel, vector, row].real, signals[channel, vector, row].imag
            for effect in range(effects):
                for part in range(2):
                    for row in range(count):
                        sums[effect, row] += jacobian[channel, part, effect, row] * parts[part, row]
            for effect in range(own.shape[1]):
                own[channel, effect, vector] += sums[shared.shape[1] + effect].sum()
                sums[shared.shape[1] + effect] = 0
        for row in range(count):
            for effect in range(shared.shape[1]):
                shared[rows[row], effect, vector] += sums[effect, row]


@compiler()
def add_normal_product(
    jacobian: np.ndarray,
    rows: np.ndarray,
    modes: np.ndarray,
    hats: np.ndarray,
    vectors: tuple[np.ndarray, np.ndarray],
    sums: tuple[np.ndarray, np.ndarray],
) -> None:
    """Add J' (I - H) J times the shared and own `vectors` to the `sums`, for H of a `LearnedFit`'s `modes` and `hats`.

    It is one call, as a station's blocks are so small that threads would otherwise wait for each other's Python.
    """
    signals = signals_of(jacobian, rows, vectors[0], vectors[1])
    flat = signals.reshape(-1, len(rows))
    coordinates = np.conj(_product(np.conj(flat), modes)).reshape(len(signals), signals.shape[1], modes.shape[1])
    for channel in range(len(signals)):
        coordinates[channel] = _product(coordinates[channel], hats[channel].T)
    flat -= _product(coordinates.reshape(len(flat), modes.shape[1]), modes.T)
    add_transposed(jacobian, rows, signals, sums[0], sums[1])


@compiler()
def _product(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    if len(rows) > _FEW_ROWS:
        return rows @ matrix
    product = np.empty((len(rows), matrix.shape[1]), np.complex64)
    for row in range(len(rows)):
        product[row] = rows[row] @ matrix
    return product
