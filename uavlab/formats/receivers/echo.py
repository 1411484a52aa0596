"""The spectra in one of ECHO's beam files."""

from pathlib import Path

from ..echo import NAME, is_beam_file, read_beam_file
from ..files import read_head
from .format import ReceiverFormat, Request, Summary
from .recording import Recording
from .spectra import summarise_spectra, tone_in_levels


def _read(path: Path, request: Request) -> Recording:
    found = request.once(path, lambda: read_beam_file(path))
    return tone_in_levels(path, found.times_s, found.frequencies_hz, found.levels, request)


def _summarise(path: Path) -> Summary:
    found = read_beam_file(path)
    return summarise_spectra(path, found.times_s, found.frequencies_hz, found.levels)


BEAM_FILE = ReceiverFormat(NAME, lambda path: is_beam_file(read_head(path)), _read, _summarise)
