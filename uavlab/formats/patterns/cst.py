"""CST's far-field source files, `.ffs`, and its ASCII export."""

import re
from functools import partial
from pathlib import Path

import numpy as np

from ...geometry.pattern import Pattern
from ...reporting import UavlabError
from ..files import atomic_write
from ..limits import require_within
from .block import (
    VOLTS_AT_ONE_WATT,
    Block,
    Line,
    closed_rows,
    complex_pairs,
    from_ludwig3,
    numbered_lines,
    numbers_in,
    promised,
)
from .grid import pattern_from_rows

_FRAME = np.array([[0, 0, 0], [0, 0, 1], [1, 0, 0]])
"""The position, the z axis and the x axis."""
_COMPONENTS = {("theta", "phi"): False, ("horiz", "verti"): True}
"""Whether a pair of components is Ludwig's."""


def ffs_blocks(path: Path, text: str) -> list[Block]:
    lines = [line for line in numbered_lines(text) if not line[1].startswith("//")]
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


def _ffs_pattern(path: Path, rows: list[Line]) -> Pattern:
    values = numbers_in(path, rows, 6)
    return pattern_from_rows(path, values[:, 1], values[:, 0], *complex_pairs(values[:, 2:]))


def text_blocks(path: Path, text: str) -> list[Block]:
    return [Block(None, partial(_text_pattern, path, numbered_lines(text)))]


def _text_pattern(path: Path, lines: list[Line]) -> Pattern:
    headings = [
        (re.sub(r"\s", "", name), unit.strip())
        for name, unit in re.findall(r"([^\[\]]+)\[([^\]]*)\]", lines[0][1].lower())
    ]
    names = [name for name, _ in headings]
    pair = next(
        (
            pair
            for pair in _COMPONENTS
            if names[3:7] == [f"{part}({name})" for name in pair for part in ("abs", "phase")]
        ),
        None,
    )
    if pair is None or names[:2] != ["theta", "phi"] or "rcs" in names[2]:
        raise UavlabError(
            f"{path}: the columns are {', '.join(names)}; export a spherical or a Ludwig-3 far field over theta and phi"
        )
    values = numbers_in(path, [line for line in lines[1:] if line[1].strip("-")], len(headings), 7)
    magnitudes, unit = values[:, [3, 5]], headings[3][1]
    is_power = not unit.removeprefix("db").strip("(").startswith(("v", "uv"))
    if "uv" in unit or "w" in unit or (is_power and unit not in ("", "db", "dbi")):
        raise UavlabError(f"{path}: the unit {unit} is not supported; export the E-field, the gain or the directivity")
    magnitudes = (
        10 ** (magnitudes.clip(max=600) / 20)
        if unit.startswith("db")
        else np.abs(magnitudes) ** (0.5 if is_power else 1)
    )
    fields = (magnitudes * np.exp(1j * np.radians(values[:, [4, 6]])) * (VOLTS_AT_ONE_WATT if is_power else 1)).T
    return pattern_from_rows(
        path,
        values[:, 0],
        values[:, 1],
        *(from_ludwig3(fields[0], fields[1], values[:, 1]) if _COMPONENTS[pair] else fields),
    )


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
