"""Where in a raw recording each tone is to be followed."""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from ..campaign.schema import Flight
from ..formats.frequencies import DRIFT, megahertz
from ..formats.receivers.comb import Peaks, band_about, usual_tones
from ..formats.receivers.format import Request
from ..formats.receivers.stream import Stream, to_complex
from ..reporting import short_path, warn
from .tone import SHORTEST_FRAME, ToneSearch, frame_length, frame_powers, hann

_SURVEYED_FRAMES = 24
_STEADY = 0.5
"""The share of its power with which the centre bin keeps one complex value, if it is the receiver's own leakage."""


def tone_searches(
    stream: Stream, frame_s: float, flight: Flight, request: Request, wanted_hz: Sequence[float], *, may_drift: bool
) -> tuple[list[ToneSearch], np.ndarray]:
    """One for each of the tones `wanted_hz`, and the frequencies of the strong tones that the recording has."""
    band_hz, offset_hz, is_listed = flight.tone_band_hz, flight.tone_offset_hz, bool(request.tones_hz)
    if not stream.frequencies_hz or (not is_listed and (band_hz or offset_hz is not None)):
        return [ToneSearch(None, band_hz, offset_hz)], np.zeros(0)
    if band_hz or offset_hz is not None:
        return [ToneSearch(as_recorded(each, stream, flight), band_hz, offset_hz) for each in wanted_hz], np.zeros(0)
    (spectra, leaks_hz), bin_hz = _survey(stream, frame_length(stream, frame_s)), 1 / frame_s
    heard_hz, searches = usual_tones(spectra), []
    for wanted in wanted_hz:
        frequency_hz = as_recorded(wanted, stream, flight)
        # A campaign often names the receiver's tuning, and then says nothing of where its tone is.
        may_be_tuning = not is_listed and any(abs(frequency_hz - each) < bin_hz for each in stream.frequencies_hz)
        reach_hz = min(max(DRIFT * frequency_hz, 3 * bin_hz), request.half_spacing_hz(wanted))
        seen = [each.comparable_to() for each in spectra] if may_be_tuning else spectra
        own_hz = band_about(seen, frequency_hz, reach_hz)
        is_alone = len(heard_hz) < 2 and (own_hz is None or any(own_hz[0] <= each <= own_hz[1] for each in heard_hz))
        if not is_listed and (is_alone or (may_be_tuning and own_hz is None)):
            searches.append(ToneSearch())
            if not is_alone:
                warn(
                    "tone_doubtful",
                    f"{short_path(stream.files[0])}: it has tones at {megahertz(heard_hz)}, and none at the campaign's "
                    "frequency. The strongest is followed. Give the tone's own frequency_hz, or its tone_band_hz",
                )
            continue
        if own_hz is None:  # it is weak or missing, so no other tone may stand in for it
            width_hz = min([reach_hz, *np.abs(np.r_[heard_hz, leaks_hz] - frequency_hz) / 2])
            own_hz = frequency_hz - width_hz, frequency_hz + width_hz
        is_locked = not may_drift and abs(np.mean(own_hz) - frequency_hz) < bin_hz
        offsets_hz = own_hz[0] - frequency_hz, own_hz[1] - frequency_hz
        searches.append(ToneSearch(frequency_hz, offsets_hz, 0.0 if is_locked else None))
    return searches, np.array([as_recorded(each, stream, flight) for each in heard_hz])


def as_recorded(frequency_hz: float, stream: Stream, flight: Flight) -> float:
    """A receiver of the opposite time dependence mirrors its band about the centre."""
    return 2 * stream.frequencies_hz[0] - frequency_hz if flight.conjugate else frequency_hz


def _survey(stream: Stream, length: int) -> tuple[list[Peaks], tuple[float, ...]]:
    """The tones in a few frames from all over the recording, and where the receiver's oscillator leaks."""
    total = sum(run.count for run in stream.runs())
    starts, passed, frames = np.linspace(0, total, _SURVEYED_FRAMES + 2)[1:-1].astype(int), 0, []
    for run in stream.runs():
        size = min(length, run.count)
        for start in starts[(starts >= passed) & (starts < passed + run.count) & (size >= SHORTEST_FRAME)] - passed:
            start = min(start, run.count - size)
            samples = np.nan_to_num(to_complex(run.read(start, start + size))[0].view(np.float32), posinf=0, neginf=0)
            samples = samples.clip(-1e15, 1e15).view(np.complex64)
            bins_hz = (run.centre_hz or stream.frequencies_hz[0]) + scipy.fft.fftfreq(size, 1 / stream.rate_hz)
            frames.append((frame_powers(samples[None], hann(size))[0], bins_hz, hann(size) @ samples))
        passed += run.count
    centres = np.array([centre for _, _, centre in frames], complex).reshape(len(frames), stream.channels)
    is_leaking = np.sum(np.abs(centres.sum(0)) ** 2) > _STEADY * len(frames) * np.sum(np.abs(centres) ** 2)
    spectra = []
    for powers, bins_hz, _ in frames:
        peaks = Peaks.of(scipy.fft.fftshift(powers), scipy.fft.fftshift(bins_hz))
        kept = ~(is_leaking & (peaks.frequencies_hz == bins_hz[0]))
        spectra.append(Peaks(peaks.frequencies_hz[kept], peaks.powers[kept]))
    return spectra, stream.frequencies_hz if is_leaking else ()
