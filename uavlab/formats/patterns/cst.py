"""CST's far-field source files, `.ffs`."""

from functools import partial
from pathlib import Path

import numpy as np

from ...geometry.pattern import Pattern
from ...reporting import UavlabError
from ..files import read_text
from ..limits import require_within
from ..writing import atomic_write
from .block import (
    Block,
    Line,
    PatternFormat,
    Unstated,
    closed_rows,
    complex_pairs,
    numbered_lines,
    numbers_in,
    promised,
)
from .grid import pattern_from_rows

_FRAME = np.array([[0, 0, 0], [0, 0, 1], [1, 0, 0]])
"""The position, the z axis and the x axis."""


def _blocks(path: Path) -> list[Block]:
    lines = [line for line in numbered_lines(read_text(path)) if not line[1].startswith("//")]
    if len(lines) < 6 or lines[1][1] != "Farfield":
        raise UavlabError(f"{path}: this is not a CST source file of the type Farfield, or it is cut off")
    count = numbers_in(path, lines[2:3], 1)[0, 0]
    require_within(path, count, "frequencies")
    if not np.allclose(numbers_in(path, lines[3:6], 3), _FRAME):
        raise UavlabError(
            f"{path}: the pattern has a position or axes of its own. Export it about the origin "
            "and axes that the campaign file states"
        )
    powers = promised(path, lines, 6, count, 4)
    blocks, start = [], 6 + len(powers)
    for frequency_hz in numbers_in(path, powers[3::4], 1)[:, 0]:
        rows = promised(path, lines, start + 1, *numbers_in(path, lines[start : start + 1], 2)[0])
        blocks.append(Block(frequency_hz, partial(_ffs_pattern, path, list(rows))))
        start += 1 + len(rows)
    return blocks


def _ffs_pattern(path: Path, rows: list[Line], unstated: Unstated) -> Pattern:
    values = numbers_in(path, rows, 6)
    return pattern_from_rows(path, values[:, 1], values[:, 0], *complex_pairs(values[:, 2:]))


def write_ffs(path: Path, pattern: Pattern, frequency_hz: float, source: str) -> None:
    """CST wants the whole sphere, so what lies below a ground is written as zero."""
    if not pattern.is_full_turn or pattern.theta_deg[0]:
        raise UavlabError(
            f"{path}: CST needs all phi, and theta from 0, but the pattern covers {pattern.describe_extent()}"
        )
    theta = np.r_[pattern.theta_deg, np.arange(pattern.theta_deg[-1], 180 + 1e-6, pattern.theta_deg[1])[1:]]
    padding = ((0, len(theta) - len(pattern.theta_deg)), (0, 0))
    rows = closed_rows(
        Pattern(theta, pattern.phi_deg, np.pad(pattern.e_theta, padding), np.pad(pattern.e_phi, padding))
    )
    sections = {
        "Version:": "3.0",
        "Data Type": "Farfield",
        "#Frequencies": "1",
        "Position": "0 0 0",
        "zAxis": "0 0 1",
        "xAxis": "1 0 0",
        "Radiated/Accepted/Stimulated Power , Frequency": "\n".join(
            [f"{pattern.power_w:.6e}"] * 3 + [f"{frequency_hz:.8e}"]
        ),
        ">> Total #phi samples, total #theta samples": f"{rows.shape[1]} {rows.shape[0]}",
    }
    header = "".join(f"// {label}\n{values}\n\n" for label, values in sections.items())
    header = (
        f"// CST Farfield Source File: {source}\n\n{header}// >> Phi, Theta, Re(E_Theta), "
        "Im(E_Theta), Re(E_Phi), Im(E_Phi):"
    )
    with atomic_write(path) as scratch:
        flat = rows.swapaxes(0, 1).reshape(-1, 6)[:, [1, 0, 2, 3, 4, 5]]
        np.savetxt(scratch, flat, ["%.7g"] * 2 + ["% .8e"] * 4, header=header, comments="", encoding="utf-8")


SOURCE = PatternFormat("CST far-field source", (".ffs",), lambda head: "// CST Farfield Source" in head.text, _blocks)
