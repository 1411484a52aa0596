"""Tell a recording's format, and read it. A new format is a module and a line in `RECEIVER_FORMATS`."""

from pathlib import Path

from .. import arrays
from ..times import TIME_COLUMNS, read_times
from . import echo, rtl_power, sigmf, sigmf_bundles, spectra, tpm
from .format import ReceiverFormat, Request
from .recording import Recording, channel_columns, recording_from_table, rows_at_frequency
from .stream import Stream

RECEIVER_FORMATS: list[ReceiverFormat] = [
    sigmf.RECORDING,
    sigmf_bundles.ARCHIVE,
    sigmf_bundles.COLLECTION,
    tpm.CHANNELISED,
    rtl_power.SWEEPS,
    echo.BEAM_FILE,
]
"""The first that recognises a file reads it. Any other file is taken for a table or for arrays."""


def receiver_format(path: Path) -> ReceiverFormat | None:
    return next((each for each in RECEIVER_FORMATS if each.recognises(path)), None)


def read_receiver(path: Path, request: Request) -> Recording | Stream:
    """Any recording, as values of the tone or as a stream that may need reducing."""
    if found := receiver_format(path):
        return found.read(path, request)
    if path.suffix.lower() in arrays.SUFFIXES:
        held = arrays.select_arrays(path, request.columns)
        if "frequency_hz" in held and any(each.ndim == 2 for each in held.values()):
            clock = arrays.table_from_arrays(path, {name: held[name] for name in TIME_COLUMNS if name in held})
            return spectra.tone_in_arrays(path, held, read_times(clock), request)
        table = arrays.table_from_arrays(path, held)
    else:
        table = arrays.read_columns(path, [*TIME_COLUMNS, *channel_columns(request.channels)], request.columns)
    times_s = read_times(table, request.date_order)
    if tone := spectra.tone_in_table(table, times_s, request):
        return tone
    if len(rows := rows_at_frequency(table, request.frequency_hz)) < len(table):
        table, times_s = table.rows(rows), times_s[rows]
    return recording_from_table(table, request.channels, times_s)
