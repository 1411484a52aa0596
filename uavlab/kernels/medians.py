"""A running median that leaves the other threads free. SciPy's does not, and a station has a thousand signals."""

import numpy as np

from . import compiler


@compiler(fastmath={"nnan", "nsz"})
def window_medians(signal: np.ndarray, window: int) -> np.ndarray:
    """The median of each run of an odd `window` of finite values."""
    medians = np.empty(len(signal) - window + 1, signal.dtype)
    ordered, others = np.sort(signal[:window]), np.empty(window + 1, signal.dtype)
    others[0], others[window] = -np.inf, np.inf
    medians[0] = ordered[window // 2]
    for start in range(1, len(medians)):
        leaving, coming = signal[start - 1], signal[start + window - 1]
        for i in range(window - 1):
            below, above = ordered[i], ordered[i + 1]
            others[i + 1] = below if below < leaving else above
        for i in range(window):
            ordered[i] = max(others[i], min(others[i + 1], coming))
        medians[start] = ordered[window // 2]
    return medians
