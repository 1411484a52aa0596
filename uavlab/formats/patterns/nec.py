"""The tables of radiation patterns in NEC-2's printed output."""

import re
from functools import partial
from pathlib import Path

import numpy as np

from ...geometry.pattern import Pattern
from ...reporting import UavlabError
from ..files import read_text
from .block import Block, Line, NoAntennaPattern, PatternFormat, Unstated, numbered_lines, numbers_in
from .grid import pattern_from_rows

_FREQUENCY = re.compile(r"FREQUENCY\s*[:=]\s*(\d\.\d+E[-+]\d\d)\s*MHZ", re.I)
_ROW = re.compile(r"-?\d+\.\d+\s")


def _blocks(path: Path) -> list[Block]:
    """One for each RP card and frequency."""
    blocks: list[Block] = []
    frequency_hz, is_scattered = None, False
    rows: list[Line] | None = None
    for number, line in numbered_lines(read_text(path)):
        if stated := _FREQUENCY.search(line):
            frequency_hz, rows = 1e6 * float(stated[1]), None
        elif re.match(r"PLANE WAVE\W+THETA", line):
            is_scattered = True
        elif "ANTENNA INPUT PARAMETERS" in line:
            is_scattered = False
        elif "RADIATION PATTERNS" in line:
            rows = []
            blocks.append(Block(frequency_hz, partial(_pattern, path, rows, is_scattered)))
        elif rows is not None and "EXP(-JKR)/R" in line.upper():
            raise UavlabError(f"{path}, line {number}: the pattern is at a finite range. Set RFLD to 0 on the RP card")
        elif rows is not None and _ROW.match(line):
            rows.append((number, re.sub("LINEAR|RIGHT|LEFT", "", line)))
        elif rows:
            rows = None
    if rows is not None:
        raise UavlabError(f"{path}: the file is cut off within a radiation pattern")
    if not blocks:
        raise UavlabError(f"{path}: this NEC output has no radiation pattern. Add an RP card")
    return blocks


def _pattern(path: Path, rows: list[Line], is_scattered: bool, unstated: Unstated) -> Pattern:
    if is_scattered:
        raise NoAntennaPattern(f"{path}: this is the scattered field of a plane wave. Drive the antenna with EX 0")
    values = numbers_in(path, rows, 11)
    return pattern_from_rows(
        path, values[:, 0], values[:, 1], *(values[:, [7, 9]] * np.exp(1j * np.radians(values[:, [8, 10]]))).T
    )


OUTPUT = PatternFormat("NEC output", (), lambda head: "NUMERICAL ELECTROMAGNETICS CODE" in head.text, _blocks)
