"""Tell a pattern file's format, and pick one pattern from it. A new format is a module and a line in the list."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...geometry.pattern import Pattern
from ...reporting import UavlabError, short_path, warn
from ..files import read_head
from ..frequencies import megahertz
from ..nsi import field_listed
from . import cst, cst_text, feko, grasp, grasp_grid, hfss, nec, nsi, spherical_waves, uvbeam
from .block import Block, NoAntennaPattern, PatternFormat, Unstated

_FREQUENCY_TOLERANCE = 0.005
"""Wide enough for a tone anywhere in a 781 kHz channel above 80 MHz."""
_POLE_SCATTER = 0.3
"""Against the peak field. A measured pole scatters far less, and components on the wrong axes by about 1."""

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
    """Of several requests at one frequency, those for a single cut or a scattered field are passed over."""
    blocks = all_blocks(path)
    requests = Counter((block.frequency_hz, block.feed) for block in blocks)

    def is_shared(block: Block) -> bool:
        return bool(block.frequency_hz) and requests[block.frequency_hz, block.feed] > 1

    return [each for each in blocks if not is_shared(each) or _is_pattern(each)] or blocks[:1]


def _is_pattern(block: Block) -> bool:
    try:
        block.read(Unstated())
    except UavlabError as error:  # any other fault is reported if this block is the one that is wanted
        return not isinstance(error, NoAntennaPattern)
    return True


def all_blocks(path: Path) -> list[Block]:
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


def blocks_at(path: Path, frequency_hz: float, unstated_hz: Sequence[float] | None = ()) -> list[Block]:
    """The pattern at `frequency_hz`, or one for each feed.

    A file that states no frequency has those of `unstated_hz`, or just this one. With None it is refused.
    """
    blocks = pattern_blocks(path)
    frequencies = np.array([block.frequency_hz for block in blocks], float)
    if np.isnan(frequencies).any():
        if unstated_hz is None or len(unstated_hz or [frequency_hz]) != len(blocks):
            raise UavlabError(
                f"{path}: the file holds {len(blocks)} pattern(s) and states no frequency. "
                "List one for each, in its order, as pattern_frequencies_hz"
            )
        frequencies = np.array(unstated_hz or [frequency_hz])
    distances = np.abs(frequencies / frequency_hz - 1)
    if distances.min() > _FREQUENCY_TOLERANCE:
        held = megahertz(np.unique(frequencies))
        raise UavlabError(f"{path}: no pattern at {frequency_hz / 1e6:g} MHz; the file holds {held}")
    nearest = [block for block, distance in zip(blocks, distances, strict=True) if distance == distances.min()]
    if len({block.feed for block in nearest}) < len(nearest):
        raise UavlabError(f"{path}: several patterns at {frequency_hz / 1e6:g} MHz. Export one request alone")
    return nearest


def read_pattern_file(
    path: Path, frequency_hz: float, unstated_hz: Sequence[float] | None = (), co_polar_deg: float | None = None
) -> Pattern:
    """The one pattern at `frequency_hz` in a file that a campaign names."""
    block, *other_feeds = blocks_at(path, frequency_hz, unstated_hz)
    if other_feeds:
        raise UavlabError(
            f"{path}: the file holds the patterns of several feeds. Make one file of each with "
            f'uavlab convert {path.name} --frequency-hz {frequency_hz:g} --out "{path.stem}_{{port}}.ffe"'
        )
    # One name, and so one warning, for the hundreds of files of an array.
    return read_block(block, Unstated(frequency_hz, co_polar_deg), path.with_name(f"*{path.suffix}"))


def read_block(block: Block, unstated: Unstated, path: Path) -> Pattern:
    """The block's pattern, with a warning about `path` for each doubt."""
    pattern = block.read(unstated)
    for doubt in doubts_about(block, unstated, pattern):
        warn("pattern_file", f"{short_path(path)}: {doubt}")
    return pattern


def doubts_about(block: Block, unstated: Unstated, pattern: Pattern) -> list[str]:
    """The format's own, and one for any format: a pole is one direction, so its rows must give one field."""
    doubts = [block.doubt(unstated)]
    poles = pattern.vectors[pattern.theta_deg % 180 == 0]
    if np.any(np.linalg.norm(poles.std(1), axis=1) > _POLE_SCATTER * np.abs(pattern.vectors).max()):
        doubts.append(
            "the field at theta 0 or 180 changes with phi, as no antenna's does. "
            "The columns may not be the components that the file says"
        )
    return [doubt for doubt in doubts if doubt]
