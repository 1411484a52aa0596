"""The ECHO Collaboration's beam files, in which each row has a time, a position and a spectrum."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..reporting import UavlabError, short_path, warn
from .assumptions import assume
from .files import Head, read_text
from .limits import require_within
from .times import GPS_EPOCH_S, utc_from_gps

NAME = "ECHO beam file"
_HEADER = re.compile(r"^#(.*Index)?.*Time [(\[]GPS s[)\]].*Lat.*Long?.*Rel Alt [(\[]m[)\]].*Spectrum.*\n", re.M | re.I)
_FREQUENCIES = re.compile(r"^# *Freqs:", re.M | re.I)


@dataclass(frozen=True)
class BeamFile:
    """UTC times, latitude, longitude and height above the take-off point, and `levels` (time, frequency)."""

    times_s: np.ndarray
    coordinates: np.ndarray
    frequencies_hz: np.ndarray
    levels: np.ndarray


def is_beam_file(head: Head) -> bool:
    return bool(_HEADER.search("\n".join(line[:1000] for line in head.text.split("\n", 10)[:10]) + "\n"))


def read_beam_file(path: Path) -> BeamFile:
    """One line lists the frequencies in MHz: the first below the comments, or in an accumulated file a comment."""
    text = _FREQUENCIES.sub("", read_text(path), 1)
    header = _HEADER.search(text)
    first = int(bool(header and header[1]))  # the column of the time, which may follow an index
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip() and line[0] != "#"]
    require_within(path, len(lines), "rows")
    if len(lines) > 2 and lines[-1][1].count(",") < lines[-2][1].count(","):
        warn(
            "file_cut_short",
            f"{short_path(path)}, line {lines.pop()[0]}: the last row is cut short, and is left out",
            "note",
        )
    if len(lines) < 2:
        raise UavlabError(f"{path}: this {NAME} has no rows below its list of frequencies")
    megahertz, *rows = (_numbers(path, *line) for line in lines)
    require_within(path, len(megahertz), "frequencies")
    if not (np.all((megahertz > 0) & (megahertz < 1e7)) and np.all(np.diff(megahertz) > 0)):
        raise UavlabError(f"{path}, line {lines[0][0]}: a rising list of frequencies in MHz is expected")
    for (number, _), row in zip(lines[1:], rows, strict=True):
        if len(row) != first + 4 + len(megahertz) or not 0 < row[first] < 1e10:
            raise UavlabError(
                f"{path}, line {number}: {'an index, ' * first}GPS seconds, three coordinates and {len(megahertz)} "
                "levels are expected"
            )
    gps_s, coordinates, levels = np.hsplit(np.array(rows)[:, first:], [1, 4])
    assume(path, units="degrees and metres; frequencies in MHz", clock="GPS seconds since 1980, brought to UTC")
    return BeamFile(utc_from_gps(GPS_EPOCH_S + gps_s[:, 0]), coordinates, megahertz * 1e6, levels)


def _numbers(path: Path, number: int, line: str) -> np.ndarray:
    try:
        return np.array(line.strip().rstrip(",").split(","), float)
    except ValueError:
        raise UavlabError(f"{path}, line {number}: numbers between commas are expected") from None
