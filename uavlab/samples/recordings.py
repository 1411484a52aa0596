"""A flight's recording in any format, as one value of the tone for each time and channel."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..campaign.schema import Flight
from ..formats.receivers.format import Request
from ..formats.receivers.reading import read_receiver
from ..formats.receivers.recording import Recording, warn_if_mistuned
from ..formats.receivers.stream import Stream
from ..formats.stamps import spread_if_coarse, steps_back, warn_of_steps
from ..reporting import short_path, warn
from .gain_steps import without_gain_steps
from .tone import ToneSearch, reduce_stream

RAW_ABOVE_HZ = 5000.0
"""Faster than this, a recording is searched for its tone. Values of the tone would be under a millimetre apart."""
_FRAME_S = 0.01
_MOST_WHOLE_VALUES = 10**7


def read_recording(path: Path, flight: Flight, frequency_hz: float, *, may_drift: bool) -> Recording:
    """Read the file `path`, the flight's `rf`, and reduce it if it holds raw samples or spectra."""
    found = read_receiver(path, request_of(flight, frequency_hz))
    if isinstance(found, Stream):
        is_raw = found.rate_hz > RAW_ABOVE_HZ if flight.frame_s is None else flight.frame_s > 0
        found = _reduced(found, flight, may_drift) if is_raw else found.whole()
    assert found.times_s is not None
    if steps := steps_back(found.times_s, found.values):
        warn_of_steps(path, found.times_s, steps)
    else:
        found = replace(found, times_s=spread_if_coarse(path, found.times_s, found.values))
    offset_hz = 0.0 if found.offsets_hz is None else float(np.median(found.offsets_hz))
    if found.frequencies_hz:
        furthest_hz = max(found.frequencies_hz, key=lambda each: abs(each + offset_hz - frequency_hz))
        warn_if_mistuned(path, furthest_hz + offset_hz, frequency_hz)
    return found


def _reduced(stream: Stream, flight: Flight, may_drift: bool) -> Recording:
    search = ToneSearch(flight.frame_s or _FRAME_S, flight.tone_band_hz, flight.tone_offset_hz, flight.full_scale)
    frames, is_locked = reduce_stream(stream, search), flight.tone_offset_hz is not None
    mended = without_gain_steps(frames, is_locked=is_locked) if flight.gain_steps else frames
    is_unstated = not (flight.frame_s or flight.tone_band_hz or is_locked)
    if is_unstated and _needs_no_reduction(frames, stream.rate_hz) and np.array_equal(mended.values, frames.values):
        return stream.whole()
    if not (is_locked or may_drift):
        warn(
            "phase_unlocked",
            f"{short_path(stream.files[0])}: the tone was tracked, so its phase drifts, but the campaign has no "
            "[[reference]]. If transmitter and receiver are locked, give the flight's tone_offset_hz, and else "
            "coherent = false",
        )
    return mended


def _needs_no_reduction(frames: Recording, rate_hz: float) -> bool:
    """Whether a fast stream holds values of the tone already: they rest at the centre, each well above the noise."""
    assert frames.offsets_hz is not None
    assert frames.noise is not None
    length = _FRAME_S * rate_hz
    return bool(
        frames.values.size * length <= _MOST_WHOLE_VALUES
        and np.median(np.abs(frames.offsets_hz)) < 0.25 / _FRAME_S
        and np.median(np.abs(frames.values).max(1)) > 10 * np.sqrt(length) * np.median(frames.noise)
    )


def request_of(flight: Flight, frequency_hz: float) -> Request:
    """What a reader needs to know of a flight."""
    return Request(
        [channel.name for channel in flight.channels],
        frequency_hz,
        flight.tone_band_hz,
        flight.spectrum_scale,
        flight.columns,
        flight.date_order,
        flight.port_map,
    )
