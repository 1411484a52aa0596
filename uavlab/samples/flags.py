"""Why a sample is left out, and the detectors that decide it."""

import enum
from collections.abc import Iterable

import numpy as np
import xarray as xr
from scipy.ndimage import median_filter
from scipy.spatial.transform import Rotation

from ..band import over_tones
from ..geometry.paths import leg_lengths
from ..reporting import UavlabError
from .saturation import larger_component, on_a_plateau, reaches_full_scale


class Flag(enum.IntFlag):
    """The bits of a dataset's `flags`."""

    NO_POSE = 1
    """Outside the pose log, or in a gap of it."""
    MISSING = 2
    """Not recorded, not finite, or the exact zero of a lost packet."""
    TAKEOFF = 4
    LANDING = 8
    TURN = 16
    LOW_SIGNAL = 32
    CLIPPED = 64
    NO_REFERENCE = 128
    """No reference had a signal good enough to give the phase."""
    SPIKE = 256
    """One port jumps away from its neighbouring samples."""
    INTERFERENCE = 512
    """Most ports jump together, or depart together from what their sources explain."""
    SATURATED = 1024
    """The receiver's gain has dropped under a strong signal, and that was not corrected."""


OPTIONAL = Flag.TAKEOFF | Flag.LANDING | Flag.TURN | Flag.LOW_SIGNAL | Flag.CLIPPED
"""Samples with these flags have a pose and a value, so a user may choose to keep them."""

OUTLIERS = Flag.SPIKE | Flag.INTERFERENCE | Flag.SATURATED
"""The flags that the transform and the review add to those of `read_samples`."""

TURN_ACCELERATION = 1.0
"""In m/s^2, horizontally: a multirotor leans by six degrees to make it."""
TURN_RATE_DEG_S = 30.0
_CLIMB_GRADIENT = 0.3
ABSURD = 1e15
"""No receiver records so large a value, so it is a damaged number."""
_SOURCE_OFF_DB = -40.0


def flag_names(flags: Flag = ~Flag(0)) -> list[str]:  # noqa: B008
    """Flags in the lower-case words that users see."""
    return [str(flag.name).lower() for flag in flags]


def parse_kept(names: Iterable[str]) -> Flag:
    """The flags that a user asks to overlook."""
    kept = Flag(0)
    for name in names:
        if name not in flag_names(OPTIONAL):
            raise UavlabError(f"cannot keep samples flagged {name!r}; choose from {', '.join(flag_names(OPTIONAL))}")
        kept |= Flag[name.upper()]
    return kept


def is_flagged(bits: np.ndarray, flags: Flag) -> np.ndarray:
    """Where `bits` have any of `flags` set."""
    return bits & np.uint16(flags) > 0


def usable(samples: xr.Dataset, keep: Iterable[str] = ()) -> np.ndarray:
    """(sample, port): true where no flag is set but those in `keep`."""
    return ~is_flagged(samples["flags"].values, ~parse_kept(keep))


@over_tones
def count_flags(samples: xr.Dataset) -> xr.DataArray:
    """How many samples carry each flag, by reason and port. A sample may count under several.

    Parameters
    ----------
    samples
        From `read_samples`, `reconstruct_phase` or `self_calibrate`.

    Returns
    -------
    xarray.DataArray
        The counts by `reason` and `port`.

    Examples
    --------
    >>> counts = uavlab.count_flags(uavlab.read_samples("array4-faults"))
    >>> bool((counts.sel(reason="turn") > 0).all())
    True
    """
    bits = samples["flags"].values
    bits = bits[bits.any(1)]
    present = np.bitwise_or.reduce(bits, axis=None)
    none = np.zeros(bits.shape[1], np.intp)
    counts = [np.count_nonzero(bits & np.uint16(flag), axis=0) if present & flag else none for flag in Flag]
    return xr.DataArray(np.array(counts), {"reason": flag_names(), "port": samples["port"].values})


def motion_flags(times_s: np.ndarray, positions_m: np.ndarray, attitudes: Rotation) -> np.ndarray:
    """Take-off, landing and turn bits for poses in time order."""
    flags = np.zeros(len(times_s), np.uint16)
    if len(times_s) < 10:
        return flags
    # Differences over a second or so see the drone's motion, and not the jitter of its sensors.
    before = np.maximum(np.searchsorted(times_s, times_s - 0.6, "right") - 1, 0)
    after = np.minimum(np.searchsorted(times_s, times_s + 0.6), len(times_s) - 1)
    back, ahead = times_s - times_s[before], times_s[after] - times_s
    inner = (back > 0.3) & (ahead > 0.3)
    back, ahead = np.maximum(back, 0.3)[:, None], np.maximum(ahead, 0.3)[:, None]
    change = (positions_m[after] - positions_m) / ahead - (positions_m - positions_m[before]) / back
    acceleration = median_filter(np.linalg.norm((2 * change / (back + ahead))[:, :2], axis=1), 5)
    rate = np.degrees((attitudes[before].inv() * attitudes[after]).magnitude()) / (back + ahead)[:, 0]
    is_turn = (inner & (acceleration > TURN_ACCELERATION)) | (rate > TURN_RATE_DEG_S)
    flags[is_turn] |= np.uint16(Flag.TURN)

    coarse = np.unique(np.floor(times_s - times_s[0]), return_index=True)[1]
    track, starts = positions_m[coarse], np.r_[coarse, len(times_s)]
    grounded = _on_the_ground(times_s[coarse], track)
    for first, stop in runs_of(grounded):
        flags[starts[first] : starts[stop]] |= np.uint16(Flag.LANDING if stop == len(track) else Flag.TAKEOFF)
    for first, stop in runs_of(~grounded):  # each sortie
        if climb := _climb_length(track[first:stop]):
            flags[starts[first] : starts[first + climb]] |= np.uint16(Flag.TAKEOFF)
        if descent := _climb_length(track[first:stop][::-1]):
            flags[starts[stop - 1 - descent] + 1 : starts[stop]] |= np.uint16(Flag.LANDING)
    return flags


def runs_of(marked: np.ndarray) -> np.ndarray:
    """(run, 2): the first index of each run of true values, and the index after its last."""
    return np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)


def _on_the_ground(times_s: np.ndarray, track: np.ndarray) -> np.ndarray:
    """The points of a track, a second or more apart, at which the drone stands on the ground or has barely left it.

    That is a stay at the track's lowest level, well below the scan, with a longer rest than the drone makes aloft.
    """
    grounded, heights = np.zeros(len(track), bool), track[:, 2]
    lengths = leg_lengths(track)
    if len(track) < 10 or not lengths.any():
        return grounded
    speeds = lengths / np.diff(times_s)
    usual_height, usual_speed = (
        np.quantile(each, 0.5, weights=lengths, method="inverted_cdf") for each in (heights[1:], speeds)
    )
    depth = usual_height - heights.min()
    if depth < 1.5:
        return grounded
    low = heights < heights.min() + min(0.25 * depth, max(2.0, 0.04 * depth))  # logged heights drift between sorties
    rests = runs_of(speeds < 0.15 * usual_speed)
    rested_s, is_low = times_s[rests[:, 1]] - times_s[rests[:, 0]], low[rests[:, 0]]
    aloft_s = np.median(rested_s[~is_low]) if np.sum(~is_low) > 5 else 0.0
    shortest_s = np.where(np.abs(heights[rests[:, 0]]) < 1, 1.9, 10.0)  # the take-off point need not be at z = 0
    landings = rests[is_low & (rested_s > np.maximum(shortest_s, 2 * aloft_s))]
    for first, last in landings:
        # A scan's lowest line may begin where the drone waited, so only what is near that spot counts.
        near = low & (np.linalg.norm(track[:, :2] - track[first, :2], axis=1) < max(0.1 * depth, 0.5))
        near[first : last + 1] = low[first : last + 1]
        for start, stop in runs_of(near):
            grounded[start:stop] |= start <= first < stop
    return grounded


def _climb_length(track: np.ndarray) -> int:
    """How many points at the start of a track climb steeply from below the scan's lowest level."""
    steps = np.diff(track, axis=0, prepend=track[:1])
    lengths, heights = np.linalg.norm(steps, axis=1), track[:, 2]
    along = np.cumsum(lengths)
    middle = heights[(along >= 0.1 * along[-1]) & (along <= 0.9 * along[-1]) & (lengths > 0)]
    if not len(middle):
        return 0
    typical = np.median(middle)
    band = max(1.0, 0.03 * abs(typical))
    is_level = lengths[np.abs(heights - typical) < band].sum() > 0.5 * along[-1]
    floor = typical - band if is_level else middle.min()
    arrival = int(np.argmax(heights >= floor))
    progress = heights - _CLIMB_GRADIENT * np.cumsum(np.linalg.norm(steps[:, :2], axis=1))
    end = int(np.argmax(progress[: arrival + 1]))
    return end if heights[end] - heights[0] > 1.0 else 0


def signal_flags(
    values: np.ndarray, *, is_stream: bool, full_scale: float | None, noise_floor_db: float | None
) -> np.ndarray:
    """Missing, low-signal and clipping bits for `values` (row, channel).

    A weak channel beside strong ones is a null of its pattern, and is kept. Only a receiver's stream is
    searched for lost packets and plateaus: a symmetric scan without noise repeats values for good reason.
    """
    flags = np.zeros(values.shape, np.uint16)
    with np.errstate(invalid="ignore"):  # damaged floats may be signalling NaNs
        components = larger_component(values)
        missing = ~(components < ABSURD) | (is_stream & (components == 0))
    if missing.any():
        flags[missing], components[missing], values = Flag.MISSING, 0, np.where(missing, 0, values)
    magnitudes = np.abs(values)
    strongest = magnitudes.max(1)
    if strongest.any():
        floor = np.median(strongest[strongest > 0]) * 10 ** (_SOURCE_OFF_DB / 20)
        if noise_floor_db is not None:
            floor = 10 ** ((noise_floor_db + 6) / 20)
        if is_stream or noise_floor_db is not None:
            flags[(strongest < floor)[:, None] & ~missing] |= np.uint16(Flag.LOW_SIGNAL)

    if full_scale is not None:
        flags[reaches_full_scale(values, full_scale)] |= np.uint16(Flag.CLIPPED)
    if is_stream:
        flags[on_a_plateau(magnitudes) | on_a_plateau(components)] |= np.uint16(Flag.CLIPPED)
    return flags
