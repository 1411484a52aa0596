"""Spikes and compression, found in a port's samples."""

import numpy as np
from scipy.ndimage import median_filter

from .tracks import Track

_SPIKE_DEVIATIONS = 7.0
_SPIKE_SHARE = 0.2
_COMPRESSION_DB = 1.0


def find_spikes(values: np.ndarray, present: np.ndarray, tracks: list[Track]) -> tuple[np.ndarray, np.ndarray]:
    """Samples far from their running median, in slowly varying `values` (sample, port), real or complex.

    A spike stands out both from the noise and, by a fifth, from the signal. The second array marks
    samples where most ports jump together, which is no fault of any one.
    """
    spikes = np.zeros(values.shape, bool)
    for track in tracks:
        window = int(np.clip(2 * ((track.rows.stop - track.rows.start) // len(track.starts)) + 1, 9, 201))
        for port in range(values.shape[1]):
            rows = track.rows.start + np.flatnonzero(present[track.rows, port])
            if len(rows) < 3 * window:
                continue
            signal = values[rows, port]
            smooth = median_filter(signal.real, window, mode="mirror")
            if np.iscomplexobj(signal):
                smooth = smooth + 1j * median_filter(signal.imag, window, mode="mirror")
            noise = np.median(np.abs(np.diff(signal, 2))) / 1.65  # the deviation, for real Gaussian noise
            level = np.maximum(np.abs(smooth), np.median(np.abs(smooth)))
            spikes[rows, port] = np.abs(signal - smooth) > np.maximum(_SPIKE_DEVIATIONS * noise, _SPIKE_SHARE * level)
    together = (spikes.sum(1) > 0.4 * present.sum(1)) & (spikes.sum(1) > 2)
    return spikes & ~together[:, None], together


def compression(measured_db: np.ndarray, expected_db: np.ndarray) -> tuple[float, float]:
    """How far a port's strongest samples fall short, and the expected level from which they do, both in dB.

    The shortfall is zero unless the level follows the simulation better when it is weak than when strong.
    """
    if len(expected_db) < 50:
        return 0.0, np.inf
    parts = np.array_split(np.argsort(expected_db), 10)
    expected = np.array([np.median(expected_db[part]) for part in parts])
    loss = np.array([np.median(expected_db[part] - measured_db[part]) for part in parts])
    loss -= loss[:2].mean()
    weak, strong = ((loss[b] - loss[a]) / max(expected[b] - expected[a], 1e-9) for a, b in ((0, 3), (6, 9)))
    if loss[-1] < _COMPRESSION_DB or weak > 0.5 or strong < max(0.5, weak + 0.3):
        return 0.0, np.inf
    return float(loss[-1]), float(expected[max(int(np.argmax(loss > 0.3)) - 1, 1)])
