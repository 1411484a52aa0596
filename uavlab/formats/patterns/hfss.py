"""HFSS's far-field data, `.ffd`, which has no columns of angles, and in which phi runs fastest."""

import re
from functools import partial
from pathlib import Path

import numpy as np

from ...geometry.pattern import Pattern
from ...reporting import UavlabError
from ..files import read_text
from .block import Block, Line, PatternFormat, Unstated, complex_pairs, numbered_lines, numbers_in, promised
from .grid import pattern_from_rows


def _blocks(path: Path) -> list[Block]:
    lines = numbered_lines(read_text(path))
    axes = numbers_in(path, promised(path, lines, 0, 2), 3)

    def stated(index: int, keyword: str) -> float:
        number, line = promised(path, lines, index, 1)[0]
        if not line.lower().startswith(f"{keyword.lower()} "):
            raise UavlabError(f"{path}, line {number}: '{keyword}' and a number are expected")
        return float(numbers_in(path, [(number, line[len(keyword) :])], 1)[0, 0])

    def block(frequency_hz: float | None, start: int) -> Block:
        return Block(frequency_hz, partial(_pattern, path, axes, list(promised(path, lines, start, *axes[:, 2]))))

    if len(lines) < 3 or not lines[2][1].lower().startswith("freq"):
        blocks, end = [block(None, 2)], 2 + int(axes[:, 2].prod())
    else:
        size = 1 + len(promised(path, lines, 4, *axes[:, 2]))
        end = 3 + len(promised(path, lines, 3, stated(2, "Frequencies"), size))
        blocks = [block(stated(start, "Frequency"), start + 1) for start in range(3, end, size)]
    if end < len(lines):  # without columns of angles, nothing else would show that the counts are wrong
        raise UavlabError(f"{path}, line {lines[end][0]}: the file holds more rows than its header promises")
    return blocks


def _pattern(path: Path, axes: np.ndarray, rows: list[Line], unstated: Unstated) -> Pattern:
    theta, phi = np.meshgrid(*(np.linspace(first, last, int(count)) for first, last, count in axes), indexing="ij")
    return pattern_from_rows(path, theta.ravel(), phi.ravel(), *complex_pairs(numbers_in(path, rows, 4)))


FAR_FIELD = PatternFormat(
    "HFSS far field", (".ffd",), lambda head: bool(re.search(r"\nFrequencies \d", head.text)), _blocks
)
