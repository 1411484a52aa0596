"""Tell a recording's format, and read it. A new format is a module and a line in `RECEIVER_FORMATS`."""

from pathlib import Path

import numpy as np

from ...reporting import UavlabError
from .. import arrays
from ..assumptions import assume
from ..frequencies import DRIFT
from ..table import Table
from ..times import TIME_COLUMNS, read_times
from . import cube, echo, rtl_power, sigmf, sigmf_bundles, spectra, tpm
from .correlator import Visibilities
from .format import ReceiverFormat, Request
from .recording import Recording, channel_columns, recording_from_table, warn_if_mistuned
from .stream import Stream

_LOWEST_HZ = 1e5
"""No campaign is flown below this, so a column of such frequencies holds offsets from the centre."""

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


def read_receiver(path: Path, request: Request) -> Recording | Stream | Visibilities:
    """Any recording: values of the tone, a stream that may need reducing, or a correlator's products."""
    if found := receiver_format(path):
        return found.read(path, request)
    if cube.is_cube(path, request.columns):
        return cube.read_cube(path, request)
    if path.suffix.lower() in arrays.SUFFIXES:
        held = request.once(path, lambda: arrays.select_arrays(path, request.columns))
        if "frequency_hz" in held and any(each.ndim == 2 for each in held.values()):
            clock = arrays.table_from_arrays(path, {name: held[name] for name in TIME_COLUMNS if name in held})
            return spectra.tone_in_arrays(path, held, read_times(clock), request)
        table = arrays.table_from_arrays(path, held)
    else:
        expected = [*TIME_COLUMNS, *channel_columns(request.channels)]
        table = request.once(path, lambda: arrays.read_columns(path, expected, request.columns))
    times_s = read_times(table, request.date_order)
    if request.correlator is None and (tone := spectra.tone_in_table(table, times_s, request)):
        return tone
    if len(rows := rows_at_frequency(table, request)) < len(table):
        table, times_s = table.rows(rows), times_s[rows]
    return channels_in(table, times_s, request)


def channels_in(table: Table, times_s: np.ndarray | None, request: Request) -> Recording | Visibilities:
    """The rows of one tone. Visibilities may have the other channels' autocorrelations beside them, as `NAME_auto`."""
    recording = recording_from_table(table, request.channels, times_s)
    if request.correlator is None or not recording.has_phase:
        return recording
    autos = np.full(recording.values.shape, np.nan)
    for column, name in zip(autos.T, request.channels, strict=True):
        if table.has(f"{name}_auto"):
            column[:] = table.numbers([f"{name}_auto"], allow_missing=True)[:, 0]
    return Visibilities.against_one(table.path, times_s, recording.values, request.correlator, autos)


def rows_at_frequency(table: Table, request: Request) -> np.ndarray:
    """Of a table that was swept or retuned, the rows at the flight's frequency. A tone that merely drifts keeps all."""
    rows, frequency_hz = np.arange(len(table)), request.frequency_hz
    stated_hz = table.measure("frequency", "hz") if table.unit_of("frequency", "hz") else np.zeros(0)
    swept_hz, counts = np.unique(stated_hz[stated_hz > 0], return_counts=True)
    if not len(swept_hz) or swept_hz[-1] < _LOWEST_HZ:
        request.refuse_several_tones(table.path, "there is no column frequency_hz")
        return rows
    is_sweep = counts.min() >= max(2, 0.9 * counts.max())
    groups = np.cumsum(np.diff(swept_hz, prepend=swept_hz[0]) > (0 if is_sweep else DRIFT * frequency_hz))
    nearest = np.abs(swept_hz - frequency_hz).argmin()
    if not groups.any():
        request.refuse_several_tones(table.path, f"all rows are at {swept_hz[nearest] / 1e6:g} MHz")
        warn_if_mistuned(table.path, swept_hz[nearest], frequency_hz)
        return rows
    if abs(swept_hz[nearest] - frequency_hz) > request.reach_hz:
        raise UavlabError(
            f"{table.path}: the scan covers {swept_hz[0] / 1e6:g} to {swept_hz[-1] / 1e6:g} MHz in {len(swept_hz)} "
            f"steps, and none is at {frequency_hz / 1e6:g} MHz"
        )
    assume(table.path, units=f"only the rows at {swept_hz[nearest] / 1e6:g} MHz are used")
    return rows[np.isin(stated_hz, swept_hz[groups == groups[nearest]])]
