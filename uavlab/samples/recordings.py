"""A flight's recording in any format, as one value of the tone for each time and channel."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..campaign.schema import Campaign, Flight
from ..formats.frequencies import DRIFT, megahertz
from ..formats.receivers.correlator import Visibilities
from ..formats.receivers.format import Request
from ..formats.receivers.reading import read_receiver
from ..formats.receivers.recording import Recording, warn_if_mistuned
from ..formats.receivers.stream import Stream
from ..formats.stamps import spread_if_coarse, steps_back, warn_of_steps
from ..reporting import UavlabError, short_path, warn
from .flags import Flag, is_flagged
from .gain_steps import without_gain_steps
from .tone import ToneSearch, reduce_stream, warn_of_lost_frames
from .tone_search import tone_searches

RAW_ABOVE_HZ = 5000.0
"""Faster than this, a recording is searched for its tone. Values of the tone would be under a millimetre apart."""
_FRAME_S = 0.01
_MOST_WHOLE_VALUES = 10**7
_LOST = 0.95
"""A tone that is in the noise for this share of a flight is not there."""


def read_recording(path: Path, flight: Flight, request: Request, *, may_drift: bool) -> Recording:
    """Read the file `path`, the flight's `rf`, and reduce it if it holds raw samples, spectra or visibilities."""
    found, frequency_hz = read_receiver(path, request), request.frequency_hz
    if isinstance(found, Stream):
        is_raw = found.rate_hz > RAW_ABOVE_HZ if flight.frame_s is None else flight.frame_s > 0
        _require_tuned(found, request, is_raw=is_raw)
        found = _reduced(found, flight, request, may_drift) if is_raw else found.whole()
    found = as_signals(found, flight, request)
    if request.tones_hz and found.in_noise is not None and found.in_noise.mean() > _LOST:
        raise UavlabError(f"{path}: there is no tone at {megahertz([frequency_hz])} that is clear of the noise")
    assert found.times_s is not None
    if steps := steps_back(found.times_s, found.values):
        warn_of_steps(path, found.times_s, steps)
    else:
        found = replace(found, times_s=spread_if_coarse(path, found.times_s, found.values))
    offset_hz = 0.0 if found.offsets_hz is None else float(np.median(found.offsets_hz)) * (-1) ** flight.conjugate
    if found.frequencies_hz:
        furthest_hz = max(found.frequencies_hz, key=lambda each: abs(each + offset_hz - frequency_hz))
        warn_if_mistuned(path, furthest_hz + offset_hz, frequency_hz)
    return found


def as_signals(found: Recording | Visibilities, flight: Flight, request: Request) -> Recording:
    """Each channel's own signal, also where the receiver is a correlator."""
    if isinstance(found, Recording) and request.correlator is not None:
        if not found.has_phase:
            raise UavlabError(f"{found.files[0]}: it holds power alone, so the flight's correlator does not apply")
        found = Visibilities.against_one(found.files[0], found.times_s, found.values, request.correlator, None)
    return found if isinstance(found, Recording) else found.signals(len(request.channels), flight.noise_floor_db)


def _is_within(stream: Stream, frequency_hz: float) -> bool:
    return all(abs(frequency_hz - each) <= stream.rate_hz / 2 for each in stream.frequencies_hz)


def _require_tuned(stream: Stream, request: Request, *, is_raw: bool) -> None:
    """A list of tones needs a recording that says where it is tuned, and that reaches each of them."""
    path, frequency_hz = stream.files[0], request.frequency_hz
    if not stream.frequencies_hz:
        request.refuse_several_tones(path, "it does not state its frequency")
    elif request.tones_hz:
        away_hz = max(abs(frequency_hz - each) for each in stream.frequencies_hz)
        if away_hz > (stream.rate_hz / 2 if is_raw else min(request.reach_hz, DRIFT * frequency_hz)):
            raise UavlabError(
                f"{path}: there is no tone at {megahertz([frequency_hz])}: the nearest that it is tuned to is "
                f"{megahertz(stream.frequencies_hz)}, with {stream.rate_hz:g} samples a second"
            )


def _tones_in(
    stream: Stream, flight: Flight, request: Request, may_drift: bool
) -> dict[float, tuple[Recording, ToneSearch]]:
    """The frames of every tone that the job wants from this stream."""
    frame_s = flight.frame_s or _FRAME_S
    wanted_hz = [each for each in request.wanted_hz if each == request.frequency_hz or _is_within(stream, each)]
    searches, heard_hz = tone_searches(stream, frame_s, flight, request, wanted_hz, may_drift=may_drift)
    reduced = reduce_stream(stream, frame_s, searches, flight.full_scale)
    for frequency_hz, frames, search in zip(wanted_hz, reduced, searches, strict=True):
        assert frames.flags is not None
        if search.origin_hz and is_flagged(frames.flags, Flag.LOW_SIGNAL).mean() > _LOST:
            others = f"; the strong tones are at {megahertz(heard_hz)}" * bool(len(heard_hz))
            raise UavlabError(
                f"{stream.files[0]}: there is no tone at {megahertz([frequency_hz])}{others}. If the transmitter is "
                "off its frequency, give the flight's tone_band_hz"
            )
    return dict(zip(wanted_hz, zip(reduced, searches, strict=True), strict=True))


def _reduced(stream: Stream, flight: Flight, request: Request, may_drift: bool) -> Recording:
    found = request.once((flight.name, *stream.frequencies_hz), lambda: _tones_in(stream, flight, request, may_drift))
    frames, search = found[request.frequency_hz]
    is_locked = search.locked_hz is not None
    warn_of_lost_frames(frames)
    mended = without_gain_steps(frames, is_locked=is_locked) if flight.gain_steps else frames
    is_unstated = not flight.frame_s and search == ToneSearch()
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


def request_of(campaign: Campaign, flight: Flight) -> Request:
    """What a reader needs to know of a flight at one frequency."""
    names = [channel.name for channel in flight.channels]
    return Request(
        names,
        campaign.frequency_of(flight),
        flight.tone_band_hz,
        flight.spectrum_scale,
        flight.columns,
        flight.date_order,
        flight.port_map,
        names.index(flight.correlator) if flight.correlator else None,
        campaign.listed_tones(flight),
        campaign.readings,
    )
