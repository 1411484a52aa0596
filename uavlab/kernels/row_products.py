"""Products with a small complex matrix (channel, effect) for each row. NumPy would call BLAS once for every row."""

import numpy as np

from . import compiler


@compiler(fastmath=True)
def times_by_row(matrices: np.ndarray, vectors: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(row, channel, vector): each row's matrix times the real `vectors` (effect, vector) at its place in `rows`."""
    count, channels, effects = matrices.shape
    products = np.zeros((count, channels, vectors.shape[2]), np.complex64)
    for row in range(count):
        for channel in range(channels):
            product = products[row, channel]
            for effect in range(effects):
                entry, own = matrices[row, channel, effect], vectors[rows[row], effect]
                for vector in range(len(own)):
                    product[vector] += complex(entry.real * own[vector], entry.imag * own[vector])
    return products


@compiler(fastmath=True)
def add_transposed_by_row(matrices: np.ndarray, signals: np.ndarray, rows: np.ndarray, sums: np.ndarray) -> None:
    """The transpose of `times_by_row` for `signals` (row, channel, vector), added to the real `sums`."""
    count, channels, effects = matrices.shape
    for row in range(count):
        for channel in range(channels):
            own = signals[row, channel]
            for effect in range(effects):
                entry, total = matrices[row, channel, effect], sums[rows[row], effect]
                for vector in range(len(own)):
                    total[vector] += entry.real * own[vector].real + entry.imag * own[vector].imag
