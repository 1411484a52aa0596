"""From raw samples to one complex value of the tone for each frame and channel (Ciorba et al. 2024, III).

The transmitter drifts, so each frame is searched for the tone. All channels are then demodulated by the same
oscillator, which keeps their relative phases. The recording is read a few frames at a time, once for all its tones.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from ..formats.limits import require_within
from ..formats.receivers.recording import Recording
from ..formats.receivers.stream import Run, Stream, to_complex
from ..memory import require_memory
from ..reporting import UavlabError, short_path, warn
from .flags import ABSURD, Flag, is_flagged
from .saturation import reaches_full_scale

_CHUNK_VALUES = 2**20
SHORTEST_FRAME = 32
_WATCHED = 8
"""The tone is looked for in this many of the strongest channels."""
_FOLLOWED_BINS = 6
_NOISE_BINS = 15
_DETECTED, _CLEAR = 10**1.3, 10**2.0
"""Ratios of the tone's power to the noise in one bin."""
_ZEROS = 16
"""Exact zeros in a row that mark a lost packet."""
_CLIPPED_SHARE = 1e-3


@dataclass(frozen=True)
class ToneSearch:
    """A tone that lies within `band_hz`, or is locked at `locked_hz`. Both count from `origin_hz`, or the centre."""

    origin_hz: float | None = None
    band_hz: tuple[float, float] | None = None
    locked_hz: float | None = None


def frame_length(stream: Stream, frame_s: float) -> int:
    path, length = stream.files[0], round(frame_s * stream.rate_hz)
    if length < SHORTEST_FRAME:
        raise UavlabError(f"{path}: a frame of {frame_s:g} s has {length} samples, and needs {SHORTEST_FRAME}")
    longest = min(length, max((run.count for run in stream.runs()), default=0))
    require_memory(60.0 * longest * stream.channels, f"{path}: one frame", "Shorten frame_s.", announce=False)
    return length


def reduce_stream(
    stream: Stream, frame_s: float, searches: Sequence[ToneSearch], full_scale: float | None
) -> list[Recording]:
    """Each tone's amplitude at the middle of each frame, with its `flags` and the `noise` in one frame."""
    path, length, half_hz = stream.files[0], frame_length(stream, frame_s), stream.rate_hz / 2
    for band_hz in (each.band_hz for each in searches if each.origin_hz is None):
        if band_hz and (band_hz[0] > half_hz or band_hz[1] < -half_hz):
            raise UavlabError(f"{path}: tone_band_hz lies outside the recorded +-{half_hz:g} Hz")
    trackers, frames_done = [_Tracker(stream.rate_hz, each) for each in searches], 0
    first_s, times, parts = None, [], []
    for run in stream.runs():
        first_s = run.start_s if first_s is None else first_s
        size, centre_hz = min(length, run.count), run.centre_hz or (*stream.frequencies_hz, 0.0)[0]
        frames_done += run.count // max(size, 1)
        require_within(path, frames_done, "rows")
        require_within(path, frames_done * stream.channels, "values")
        for start, samples, at_full_scale in _chunks(run, size, stream.channels):
            middles = start + size * np.arange(len(samples)) + (size - 1) / 2
            since_first = np.round((run.start_s - first_s) * stream.rate_hz) + middles
            flags = _damage_flags(samples, at_full_scale, full_scale)
            powers = frame_powers(samples, hann(size)) if any(each.locked_hz is None for each in searches) else None
            parts.append([each.demodulate(samples, flags.copy(), powers, since_first, centre_hz) for each in trackers])
            times.append(run.start_s + middles / stream.rate_hz)
    if not parts:
        raise UavlabError(f"{path}: no run of samples is as long as a frame needs, {SHORTEST_FRAME}")
    recordings, times_s = [], np.concatenate(times)
    for of_tone in zip(*parts, strict=True):
        values, flags, noise, offsets_hz = (np.concatenate(each) for each in zip(*of_tone, strict=True))
        recordings.append(
            Recording(stream.files, times_s, values, True, None, stream.frequencies_hz, flags, noise, offsets_hz)
        )
    return recordings


def warn_of_lost_frames(frames: Recording) -> None:
    assert frames.flags is not None
    for flag, cause in (
        (Flag.LOW_SIGNAL, "have no tone clear of the noise"),
        (Flag.CLIPPED, "clip"),
        (Flag.MISSING, "have lost packets"),
    ):
        if (share := np.mean(is_flagged(frames.flags, flag), axis=0).max()) > 0.05:
            text = f"{share:.0%} of a channel's frames {cause}, and are left out"
            warn("tone_lost", f"{short_path(frames.files[0])}: {text}")


def hann(size: int) -> np.ndarray:
    window = np.sin(np.pi * (np.arange(size) + 0.5) / size).astype(np.float32) ** 2
    return window / window.sum()


def frame_powers(samples: np.ndarray, window: np.ndarray) -> np.ndarray:
    """(frame, bin): the spectra of `samples` (frame, sample, channel), summed over the strongest channels."""
    if samples.shape[2] > _WATCHED:
        samples = samples[..., np.argsort(np.abs(samples[:, :: max(1, len(window) // 256)]).sum((0, 1)))[-_WATCHED:]]
    spectra = scipy.fft.fft(np.multiply(samples.swapaxes(1, 2), window, order="C"), overwrite_x=True)
    return (spectra.real**2 + spectra.imag**2).sum(1) + np.float32(1e-30)


def _chunks(run: Run, size: int, channels: int) -> Iterator[tuple[int, np.ndarray, np.ndarray | None]]:
    """Whole frames (frame, sample, channel). What is left at the end of a run is dropped."""
    if size < SHORTEST_FRAME:
        return
    step, end = size * max(1, _CHUNK_VALUES // (size * channels)), run.count - run.count % size
    for start in range(0, end, step):
        samples, at_full_scale = to_complex(run.read(start, min(start + step, end)))
        shape = -1, size, channels
        yield start, samples.reshape(shape), None if at_full_scale is None else at_full_scale.reshape(shape)


def _damage_flags(samples: np.ndarray, at_full_scale: np.ndarray | None, full_scale: float | None) -> np.ndarray:
    """Flags by frame and channel. Samples that are not numbers are set to zero."""
    frames, size, channels = samples.shape
    flags, parts = np.zeros((frames, channels), np.uint16), samples.view(np.float32)
    with np.errstate(invalid="ignore"):
        if at_full_scale is None and not (parts.max() < ABSURD and parts.min() > -ABSURD):
            absurd = ~(np.abs(samples) < ABSURD)
            samples[absurd], flags[absurd.any(1)] = 0, Flag.MISSING
    short = _ZEROS // 2  # any run of zeros fills one whole group of half its length
    groups = samples[:, : size - size % short].reshape(frames, -1, short, channels)
    frame, group, channel = np.nonzero((groups[:, :, 0] == 0) & (groups[:, :, -1] == 0))
    lost = ~groups[frame, group, :, channel].any(1)
    flags[frame[lost], channel[lost]] = Flag.MISSING
    if full_scale:
        over = reaches_full_scale(samples, full_scale)
        at_full_scale = over if at_full_scale is None else over | at_full_scale
    if at_full_scale is not None and at_full_scale.any():
        flags[at_full_scale.mean(1) > _CLIPPED_SHARE] |= np.uint16(Flag.CLIPPED)
    return flags


class _Tracker:
    """It stays with the tone that it has found for as long as that is heard, whatever else appears."""

    def __init__(self, rate_hz: float, search: ToneSearch) -> None:
        self._rate_hz, self._search = rate_hz, search
        self._last: float | None = None

    def demodulate(
        self, samples: np.ndarray, flags: np.ndarray, powers: np.ndarray | None, middles: np.ndarray, centre_hz: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Values, flags and noise by frame and channel, and the tone's offset from the centre in hertz by frame."""
        size, window = samples.shape[1], hann(samples.shape[1])
        origin_hz = (self._search.origin_hz or centre_hz) - centre_hz
        if (locked_hz := self._search.locked_hz) is None:
            assert powers is not None
            cycles = self._follow(powers, origin_hz)
        else:
            cycles = np.full(len(samples), (origin_hz + locked_hz) / self._rate_hz)
        turns = np.outer(cycles, np.arange(size) - (size - 1) / 2) % 1
        oscillator = window * np.exp(-2j * np.pi * turns.astype(np.float32))
        # The same oscillator, moved to frequencies all round the band, measures the noise. Its steps are no simple
        # fraction of the band, or it would meet the other tones of a comb.
        shifts = np.arange(_NOISE_BINS + 1) * (np.sqrt(5) - 1) / 2 % 1
        aside = np.exp(-2j * np.pi * np.outer(shifts, np.arange(size))).astype(np.complex64)
        heard = (oscillator[:, None] * aside) @ samples
        values, noise = heard[:, 0], np.median(np.abs(heard[:, 1:]), axis=1) / np.float32(np.sqrt(np.log(2)))
        if locked_hz is not None:
            values = values * np.exp(-2j * np.pi * (cycles * middles % 1)).astype(np.complex64)[:, None]
        # The more places are searched, the higher noise reaches.
        threshold = _DETECTED + 2 * np.log(size * samples.shape[2])
        flags[~np.any(np.abs(values) ** 2 > threshold * noise**2, axis=1)] |= np.uint16(Flag.LOW_SIGNAL)
        return values.copy(), flags, noise, cycles * self._rate_hz

    def _follow(self, powers: np.ndarray, origin_hz: float) -> np.ndarray:
        """The tone's frequency in each frame, in cycles a sample."""
        size = powers.shape[1]
        floors = np.median(powers[:, :: max(1, size // 128)], axis=1)
        bins_hz = scipy.fft.fftfreq(size, 1 / self._rate_hz)
        low, high = np.add(self._search.band_hz or (-np.inf, np.inf), origin_hz)
        allowed = (bins_hz >= low - bins_hz[1] / 2) & (bins_hz <= high + bins_hz[1] / 2)
        cycles = np.zeros(len(powers))
        for frame, (power, floor) in enumerate(zip(powers, floors, strict=True)):
            peak = self._peak(power, floor, allowed)
            below, top, above = np.log(power[[peak - 1, peak, (peak + 1) % size]])
            between = np.clip((above - below) / (2 * max(2 * top - below - above, 1e-6)), -0.5, 0.5)
            cycles[frame] = ((peak + between) / size + 0.5) % 1 - 0.5
            is_heard = power[peak] > _DETECTED * floor
            is_off_centre = abs(cycles[frame]) * size > 1.5  # a peak at the centre may be the receiver's own leakage
            self._last = cycles[frame] if is_heard and is_off_centre else None
        return cycles

    def _peak(self, power: np.ndarray, floor: float, allowed: np.ndarray) -> int:
        """The tone's bin: a peak near the last one if there is any, and else the strongest."""
        if self._last is not None:
            near = (round(self._last * len(power)) + np.arange(-_FOLLOWED_BINS, _FOLLOWED_BINS + 1)) % len(power)
            near = near[allowed[near] & (np.minimum(near, len(power) - near) > 1)]
            if len(near):
                best = near[power[near].argmax()]
                if power[best] > _DETECTED * floor and power[best] >= power[[best - 1, (best + 1) % len(power)]].max():
                    return int(best)
        strongest = int(np.argmax(power * allowed))
        if strongest == 0:  # it may be the receiver's own leakage
            is_peak = allowed & (power > np.roll(power, 1)) & (power > np.roll(power, -1))
            other = 3 + int(np.argmax((power * is_peak)[3:-2]))
            if is_peak[other] and power[other] > max(_CLEAR * floor, 1e-3 * power[0]):
                return other
        return strongest
