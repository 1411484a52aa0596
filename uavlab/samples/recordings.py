"""A flight's recording in any format, as one value of the tone for each time and channel."""

from pathlib import Path

from ..campaign.schema import Flight
from ..formats import arrays
from ..formats.receivers import sigmf, spectra, tpm
from ..formats.receivers.recording import Recording, channel_columns, recording_from_table
from ..formats.receivers.stream import Stream
from ..formats.times import TIME_COLUMNS, read_times
from ..reporting import warn
from .gain_steps import without_gain_steps
from .tone import ToneSearch, reduce_stream

RAW_ABOVE_HZ = 5000.0
"""Faster than this, a recording is taken for raw samples. Values of the tone would be under a millimetre apart."""
_FRAME_S = 0.01


def read_recording(path: Path, flight: Flight, frequency_hz: float, *, has_reference: bool) -> Recording:
    """Read the file `path`, the flight's `rf`, and reduce it if it holds raw samples or spectra."""
    found = _read(path, flight, frequency_hz)
    if isinstance(found, Stream) and (found.rate_hz > RAW_ABOVE_HZ if flight.frame_s is None else flight.frame_s):
        search = ToneSearch(flight.frame_s or _FRAME_S, flight.tone_band_hz, flight.tone_offset_hz, flight.full_scale)
        found, is_locked = reduce_stream(found, search), flight.tone_offset_hz is not None
        found = without_gain_steps(found, is_locked=is_locked) if flight.gain_steps else found
        if not (is_locked or has_reference):
            warn(
                f"{path}: the tone was tracked, so its phase drifts, but the campaign has no [[reference]]. "
                "If transmitter and receiver are locked, give the flight's tone_offset_hz"
            )
    elif isinstance(found, Stream):
        found = found.whole()
    for stated in found.frequencies_hz:
        if abs(stated / frequency_hz - 1) > 0.01:
            warn(f"{path}: recorded at {stated / 1e6:g} MHz, but the campaign says {frequency_hz / 1e6:g} MHz")
    return found


def _read(path: Path, flight: Flight, frequency_hz: float) -> Recording | Stream:
    names = [channel.name for channel in flight.channels]
    band_hz = spectra.search_band(frequency_hz, flight.tone_band_hz)
    if path.suffix in sigmf.SUFFIXES:
        return sigmf.open_sigmf(path, len(names))
    if path.suffix.lower() in arrays.SUFFIXES:
        if tpm.is_tpm(tpm.tpm_paths(path)[0]):
            return tpm.read_tpm(path, names, flight.port_map, frequency_hz)
        found = arrays.select_arrays(path, flight.columns)
        if "frequency_hz" in found and any(each.ndim == 2 for each in found.values()):
            clock = arrays.table_from_arrays(path, {name: found[name] for name in TIME_COLUMNS if name in found})
            return spectra.tone_in_arrays(path, found, names, read_times(clock), band_hz)
        table = arrays.table_from_arrays(path, found)
    else:
        table = arrays.read_columns(path, [*TIME_COLUMNS, *channel_columns(names)], flight.columns)
    times_s = read_times(table, flight.date_order)
    return spectra.tone_in_table(table, names, times_s, band_hz) or recording_from_table(table, names, times_s)
