"""The track in one of ECHO's beam files."""

from pathlib import Path

from ..echo import NAME, is_beam_file, read_beam_file
from .log import Log, LogFormat, LogOptions, Positions


def _read(path: Path, options: LogOptions) -> Log:
    found = read_beam_file(path)
    return Log(path, NAME, {"gnss": Positions(found.times_s, found.coordinates, "takeoff")}, None)


BEAM_FILE = LogFormat(NAME, lambda path, head: is_beam_file(head), _read)
