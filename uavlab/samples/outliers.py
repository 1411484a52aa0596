"""Spikes and interference, which the transform and the review both find here."""

import itertools
from functools import partial

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import binary_propagation

from ..kernels.medians import window_medians
from ..kernels.threads import map_slices
from .dataset import track_edges
from .flags import Flag, is_flagged, runs_of

_SPIKE_DEVIATIONS = 7.0
SPIKE_SHARE = 0.2
_WINDOW_S = 1.5
_SHORTEST_WINDOW, _LONGEST_WINDOW = 11, 201
_STRONG = 0.25
"""Of a signal's peak. Above that, what is rough is no noise."""
_ENOUGH_FOR_A_MEDIAN = 5000
_PORTS_AT_ONCE = 8
"""Their values lie side by side in memory."""


def outlier_flags(samples: xr.Dataset, values: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Spike and interference bits for `values` (sample, port), real or complex, that vary slowly along the track.

    A spike stands out from the noise and, by a fifth, from the signal. Only `present` values are judged.
    """
    spikes, times_s = np.zeros(values.shape, bool), samples["time_s"].values
    for start, stop in itertools.pairwise(track_edges(samples)):
        if np.isnan(times_s[start:stop]).all() and _is_scattered(samples["position_m"].values[start:stop]):
            continue
        ticks, window = _ticks(times_s[start:stop])
        of_ports = partial(_spikes_of_ports, values[start:stop], present[start:stop], ticks, window)
        spikes[start:stop] = np.vstack(map_slices(of_ports, values.shape[1], _PORTS_AT_ONCE)).T
    known_bursts = np.any(is_flagged(samples["flags"].values, Flag.INTERFERENCE), axis=1)
    return blame(spikes, present, known_bursts)


def _spikes_of_ports(
    values: np.ndarray, present: np.ndarray, ticks: np.ndarray, window: int, ports: slice
) -> np.ndarray:
    """(port, sample)."""
    values, present = (each[:, ports].copy().T.copy() for each in (values, present))
    spikes = np.zeros(values.shape, bool)
    for own, is_present, is_spike in zip(values, present, spikes, strict=True):
        if len(rows := np.flatnonzero(is_present)) < 3 * window:
            continue
        # A gap that was simply closed would look like a jump, so it is bridged, by at most a window's length.
        places = np.r_[0, np.cumsum(np.clip(np.diff(ticks[rows]), 1, window))]
        bridged = own[rows]
        if places[-1] >= len(rows):
            bridged = np.interp(np.arange(places[-1] + 1), places, bridged).astype(own.dtype)
        is_spike[rows] = _spikes(bridged, window)[places]
    return spikes


def blame(outlying: np.ndarray, present: np.ndarray, known_bursts: np.ndarray) -> np.ndarray:
    """Bits for `outlying` values (sample, port). Where most ports have one, it is no fault of any of them.

    Outliers that border on such a burst, or on one of the `known_bursts` (sample,), are its weak ends.
    """
    together = known_bursts | (outlying.sum(1) > np.maximum(0.4 * present.sum(1), 2))
    together = binary_propagation(together, mask=together | outlying.any(1))
    return np.where(together[:, None], np.uint16(Flag.INTERFERENCE), outlying * np.uint16(Flag.SPIKE))


def _is_scattered(positions_m: np.ndarray) -> bool:
    """Whether points are listed in no order of scanning, so that a row says nothing about the next one."""
    positions_m = positions_m[np.isfinite(positions_m).all(1)]
    if len(positions_m) < 2:
        return False
    steps_m = np.linalg.norm(np.diff(positions_m, axis=0), axis=1)
    radius_m = np.linalg.norm(positions_m.std(0))
    return bool(np.median(steps_m) > radius_m / 2)


def _ticks(times_s: np.ndarray) -> tuple[np.ndarray, int]:
    """Each sample's number on the receiver's clock, and an odd window over twice as long as a burst to be found."""
    intervals_s = np.diff(times_s)
    if not (np.isfinite(times_s).all() and np.any(intervals_s > 0)):
        return np.arange(len(times_s)), _SHORTEST_WINDOW
    tick_s = np.median(intervals_s[intervals_s > 0])
    window = int(np.clip(_WINDOW_S / tick_s // 2 * 2 + 1, _SHORTEST_WINDOW, _LONGEST_WINDOW))
    steps = np.floor(np.minimum(intervals_s / tick_s + 0.25, window))  # a tick that is merely late is no gap
    return np.r_[0, np.cumsum(steps)].astype(int), window


def _spikes(signal: np.ndarray, window: int) -> np.ndarray:
    smooth = running_median(signal, window)
    bends = np.abs(np.diff(signal, 2, prepend=signal[0], append=signal[-1])) / 1.65  # in deviations of real noise
    level = np.abs(smooth)
    level = np.maximum(level, np.median(_some(level)))
    # Low over a wide array, fringes are as fine as the sampling, and count as noise. Tall elements make them strong.
    # A burst may be all that is strong, so the strongest quarter of the samples must be as rough.
    strong = level >= _STRONG * level.max(), level >= np.quantile(_some(level), 0.75)
    roughness = min(np.median(_some(bends[each] / np.maximum(level[each], 1e-30))) for each in strong)
    share = max(SPIKE_SHARE, _SPIKE_DEVIATIONS * roughness)
    threshold = np.maximum(_SPIKE_DEVIATIONS * np.median(_some(bends)), share * level)
    far = np.flatnonzero(np.abs(signal - smooth) > threshold)
    around = sliding_window_view(np.pad(bends, window // 2, "reflect"), window)[far]
    fringes = np.minimum(_SPIKE_DEVIATIONS * np.median(around, axis=1), share * level.max())
    threshold[far] = np.maximum(threshold[far], fringes)
    return abrupt_departures(signal, smooth, threshold)


def _some(values: np.ndarray) -> np.ndarray:
    return values[:: 1 + len(values) // _ENOUGH_FOR_A_MEDIAN]


def running_median(signal: np.ndarray, window: int) -> np.ndarray:
    """Of a real signal, or of each part of a complex one."""
    if np.iscomplexobj(signal):
        return running_median(signal.real, window) + 1j * running_median(signal.imag, window)
    return window_medians(np.pad(signal, window // 2, "reflect"), window)


def abrupt_departures(signal: np.ndarray, smooth: np.ndarray, threshold: np.ndarray | float) -> np.ndarray:
    """Where `signal` leaves `smooth` by more than `threshold`, with a jump away and a jump back.

    The top of a narrow beam, or a null, leaves a running median too. But it is reached in several steps, which
    are no larger than those on its flanks. A fast ripple has large steps, but each is like the one before.
    """
    departure = np.abs(signal - smooth)
    if not np.any(far := departure > threshold):
        return far
    steps, bends = (np.abs(np.diff(signal, order, prepend=signal[0], append=signal[-1])) for order in (1, 2))
    # The steps beside a run are judged without those into and out of other runs, which may follow closely.
    calm = np.where(np.r_[far, False] | np.r_[False, far], np.nan, steps)
    for first, stop in runs_of(far):
        own = steps[first : stop + 1]
        largest, far[first:stop] = own.max(), False
        if largest <= 0.6 * departure[first:stop].max() or bends[first:stop].max() <= 0.8 * largest:
            continue
        flanks = np.concatenate([calm[max(first - 3, 0) : first], calm[stop + 1 : stop + 4]])
        if len(flanks := flanks[np.isfinite(flanks)]):
            jumps = first + np.flatnonzero(own > max(4 * np.median(flanks), 0.05 * largest))
            if len(jumps) > 1:
                far[jumps[0] : jumps[-1]] = True
    return far
