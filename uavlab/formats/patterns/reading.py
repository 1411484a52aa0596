"""Tell a pattern file's format, and pick one frequency from it."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from ...geometry.pattern import Pattern
from ...reporting import UavlabError
from ..files import read_head, read_text
from .block import Block
from .cst import ffs_blocks, text_blocks
from .feko import ffe_blocks
from .grasp import CUT_HEADER, cut_blocks
from .hfss import ffd_blocks
from .nec import nec_blocks

_FREQUENCY_TOLERANCE = 0.005
"""Wide enough for a tone anywhere in a 781 kHz channel above 80 MHz."""

_FORMATS: dict[str, tuple[str, str | re.Pattern[str], Callable[[Path, str], list[Block]]]] = {
    "FEKO far field": (".ffe", r"(?i)##File Type:\s*Far field", ffe_blocks),
    "CST far-field source": (".ffs", r"// CST Farfield Source", ffs_blocks),
    "GRASP cuts": (".cut", CUT_HEADER, cut_blocks),
    "HFSS far field": (".ffd", r"\nFrequencies \d", ffd_blocks),
    "CST far field": ("", r"\A\s*\w+\s*\[deg\.\].*Abs\(", text_blocks),
    "NEC output": ("", r"NUMERICAL ELECTROMAGNETICS CODE", nec_blocks),
}


def pattern_format(path: Path) -> str | None:
    """By the file's ending, or else by its first lines."""
    head = read_head(path)[1]
    by_ending = (name for name, (suffix, _, _) in _FORMATS.items() if suffix and path.suffix.lower() == suffix)
    return next(by_ending, None) or next(
        (name for name, (_, mark, _) in _FORMATS.items() if re.search(mark, head)), None
    )


def pattern_blocks(path: Path) -> list[Block]:
    if not (name := pattern_format(path)):
        raise UavlabError(f"{path}: this is none of the pattern formats that uavlab reads: {', '.join(_FORMATS)}")
    return _FORMATS[name][2](path, read_text(path))


def read_pattern_file(path: Path, frequency_hz: float, unstated_hz: Sequence[float] = ()) -> Pattern:
    """The pattern at `frequency_hz`. A file that states no frequency has those of `unstated_hz`, or just this one."""
    blocks = pattern_blocks(path)
    frequencies = np.array([block.frequency_hz for block in blocks], float)
    if np.isnan(frequencies).any():
        if len(unstated_hz or [frequency_hz]) != len(blocks):
            raise UavlabError(
                f"{path}: the file holds {len(blocks)} pattern(s) and states no frequency. "
                "List one for each, in its order, as pattern_frequencies_hz"
            )
        frequencies = np.array(unstated_hz or [frequency_hz])
    distances = np.abs(frequencies / frequency_hz - 1)
    if distances.min() > _FREQUENCY_TOLERANCE:
        held = ", ".join(f"{each / 1e6:g}" for each in np.unique(frequencies))
        raise UavlabError(f"{path}: no pattern at {frequency_hz / 1e6:g} MHz; the file holds {held} MHz")
    if np.sum(distances == distances.min()) > 1:
        raise UavlabError(f"{path}: several patterns at {frequency_hz / 1e6:g} MHz. Export one request alone")
    return blocks[distances.argmin()].read()
