"""The listings of NSI's antenna ranges: a header, and then a table of levels and phases for each polarisation."""

import itertools
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..reporting import UavlabError
from .files import Head, read_text
from .limits import require_within
from .patterns.block import Line, numbered_lines, numbers_in
from .units import SCALES, hertz, stated_unit

NUMBER = r"-?\d{1,9}(?:\.\d+)?"
_TABLE_STARTS = "Data starts on next line"
_TITLE = re.compile(r"^\W*(Far|Near)-field (?:amplitude|phase)", re.M)
_BEAM = re.compile(rf"^\d+\s+(?:.*?\s)??({NUMBER})\s+([kMG]?Hz).*", re.M)
_LENGTH = rf"({NUMBER}) *([a-z]+)"


@dataclass(frozen=True)
class Listing:
    """The `header`, and the rows of each table by the line that heads it."""

    path: Path
    header: str
    tables: dict[str, list[Line]]

    @property
    def beams(self) -> list[str]:
        """The header's line on each beam: one setting of the frequency and the switches."""
        return [each[0] for each in _BEAM.finditer(self.header)]

    @property
    def frequency_hz(self) -> float | None:
        stated = {hertz(*each) for each in _BEAM.findall(self.header)} - {0.0}
        if len(stated) > 1:
            raise UavlabError(f"{self.path}: this NSI listing combines beams at {len(stated)} frequencies. List one")
        return stated.pop() if stated else None

    def stated(self, key: str) -> str:
        """The rest of the header's line after `key` and a colon, or nothing."""
        found = re.search(rf"{re.escape(key)}:(.*)", self.header, re.I)
        return found[1].strip() if found else ""

    def lengths_m(self, key: str) -> list[float]:
        """The positive lengths that follow `key`."""
        pairs = [
            (float(number), stated_unit(f"length ({unit})")) for number, unit in re.findall(_LENGTH, self.stated(key))
        ]
        return [number * SCALES["m"][unit] for number, unit in pairs if number > 0 and unit in SCALES["m"]]

    def values(self) -> tuple[np.ndarray, np.ndarray]:
        """The two coordinates that the tables share (row, 2), and their complex values (table, row)."""
        tables = [numbers_in(self.path, rows, 4) for rows in self.tables.values()]
        if not all(np.array_equal(each[:, :2], tables[0][:, :2]) for each in tables):
            raise UavlabError(f"{self.path}: the tables of this NSI listing are not of the same points")
        _, _, levels_db, phases_deg = np.stack(tables).transpose(2, 0, 1)
        return tables[0][:, :2], 10 ** (levels_db.clip(max=600) / 20) * np.exp(1j * np.radians(phases_deg))


def field_listed(head: Head) -> str | None:
    """Whether a file lists a "Far" or a "Near" field. None if it is no NSI listing."""
    title = _TITLE.search(head.text[:1000])
    if "NSI" not in head.text[:5000] or not (title or _TABLE_STARTS in head.text):
        return None
    return title[1] if title else "Far" if "Far-field display setup" in head.text else "Near"


def read_listing(path: Path) -> Listing:
    text = read_text(path)
    lines = numbered_lines(_as_written(text))
    starts = [index for index, (_, line) in enumerate(lines) if _TABLE_STARTS in line]
    if not starts:
        raise UavlabError(f"{path}: this NSI listing is cut off before its numbers begin")
    header = "\n".join(line for _, line in lines[: starts[0]])
    tables = {lines[start][1]: lines[start + 1 : end] for start, end in itertools.pairwise([*starts, len(lines)])}
    if len(tables) < len(starts):
        raise UavlabError(f"{path}: this NSI listing holds several beams. List each in a file of its own")
    counts = re.findall(r"#pts = (\d{1,12})", header)[:2]
    promised = math.prod(map(int, counts)) if len(counts) == 2 else max(map(len, tables.values()))
    require_within(path, promised, "rows")
    for rows in tables.values():
        if len(rows) < promised:
            raise UavlabError(f"{path}: the file is cut off: it promises {promised} rows and holds {len(rows)}")
    last_numbers = [line.rpartition(" ")[2] for _, line in lines[starts[-1] + 1 :][-20:] or lines]
    decimals = [len(number.partition(".")[2]) for number in last_numbers]
    if text[-1] != "\n" and decimals[-1] < min(decimals[:-1], default=0):
        raise UavlabError(f"{path}, line {lines[-1][0]}: the file is cut off within its last number")
    return Listing(path, header, tables)


def _as_written(text: str) -> str:
    """With decimal points and spaces, whatever the range's computer or a spreadsheet has put in their place."""
    if "." not in text[-200:]:
        text = re.sub(r"(?<=\d),(?=\d)", ".", text)
    return re.sub(r'[\t\xa0;"]|,(?! *[A-Za-z#])', " ", text)
