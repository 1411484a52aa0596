"""Tell a pattern file's format, and pick one pattern from it. A new format is a module and a line in the list."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...geometry.pattern import Pattern
from ...reporting import UavlabError, warn
from ..files import read_head
from ..nsi import field_listed
from . import cst, cst_text, feko, grasp, grasp_grid, hfss, nec, nsi, spherical_waves, uvbeam
from .block import Block, PatternFormat, Unstated

_FREQUENCY_TOLERANCE = 0.005
"""Wide enough for a tone anywhere in a 781 kHz channel above 80 MHz."""

PATTERN_FORMATS: list[PatternFormat] = [
    feko.FAR_FIELD,
    cst.SOURCE,
    grasp.CUTS,
    grasp_grid.GRID,
    spherical_waves.COEFFICIENTS,
    hfss.FAR_FIELD,
    cst_text.EXPORT,
    nec.OUTPUT,
    nsi.LISTING,
    uvbeam.BEAMFITS,
]


def pattern_format(path: Path) -> PatternFormat | None:
    """By the file's ending, or else by its first lines."""
    head = read_head(path)
    by_ending = (each for each in PATTERN_FORMATS if path.suffix.lower() in each.suffixes)
    return next(by_ending, None) or next((each for each in PATTERN_FORMATS if each.recognises(head)), None)


def pattern_blocks(path: Path) -> list[Block]:
    if found := pattern_format(path):
        return found.blocks(path)
    if field_listed(read_head(path)) == "Near":
        raise UavlabError(
            f"{path}: this NSI listing is of a near field, and so no pattern. `uavlab init` drafts a campaign from "
            "its folder, which `uavlab transform` then turns into one"
        )
    cst_text.refuse_headerless(path, read_head(path))
    names = ", ".join(each.name for each in PATTERN_FORMATS)
    raise UavlabError(f"{path}: this is none of the pattern formats that uavlab reads: {names}")


def blocks_at(path: Path, frequency_hz: float, unstated_hz: Sequence[float] = ()) -> list[Block]:
    """The pattern at `frequency_hz`, or one for each feed.

    A file that states no frequency has those of `unstated_hz`, or just this one.
    """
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
    nearest = [block for block, distance in zip(blocks, distances, strict=True) if distance == distances.min()]
    if len({block.feed for block in nearest}) < len(nearest):
        raise UavlabError(f"{path}: several patterns at {frequency_hz / 1e6:g} MHz. Export one request alone")
    return nearest


def read_pattern_file(
    path: Path, frequency_hz: float, unstated_hz: Sequence[float] = (), co_polar_deg: float | None = None
) -> Pattern:
    """The one pattern at `frequency_hz` in a file that a campaign names."""
    block, *other_feeds = blocks_at(path, frequency_hz, unstated_hz)
    if other_feeds:
        raise UavlabError(
            f"{path}: the file holds the patterns of several feeds. Make one file of each with "
            f'uavlab convert {path.name} --frequency-hz {frequency_hz:g} --out "{path.stem}_{{port}}.ffe"'
        )
    unstated = Unstated(frequency_hz, co_polar_deg)
    if doubt := block.doubt(unstated):
        warn(
            "pattern_file", f"{path.with_name(f'*{path.suffix}')}: {doubt}"
        )  # once for the hundreds of files of an array
    return block.read(unstated)
