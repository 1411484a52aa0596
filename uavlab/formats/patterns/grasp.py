"""GRASP's spherical cuts, `.cut`, whose squared magnitude is a gain."""

import re
from functools import partial
from pathlib import Path

import numpy as np

from ...geometry.pattern import Pattern
from ...reporting import UavlabError
from ..assumptions import assume
from ..files import read_text
from ..writing import atomic_write
from .block import (
    VOLTS_AT_ONE_WATT,
    Block,
    Line,
    PatternFormat,
    Unstated,
    complex_pairs,
    from_circular,
    from_ludwig3,
    numbers_in,
    promised,
)
from .grid import pattern_from_rows

_CUT_HEADER = re.compile(r"\A.*\n[ \t]*(?:\S+[ \t]+){2}\d+[ \t]+\S+(?:[ \t]+-?\d+){3}[ \t]*\n")

_OWN_TITLE = re.compile(r"Field data in cuts: uavlab.* at (\d+\.?\d*) MHz")
"""The format has no frequency, but `write_cut` puts it in each cut's line of text."""

_Cut = tuple[np.ndarray, list[Line]]


def _blocks(path: Path) -> list[Block]:
    """A set of cuts, usually a frequency, ends where the fixed angle repeats."""
    lines, start = list(enumerate(read_text(path).rstrip().split("\n"), 1)), 0
    sets: list[dict[float, _Cut]] = [{}]
    while start < len(lines):  # each cut has a line of text, which may be blank
        header = numbers_in(path, [line for line in lines[start + 1 : start + 2] if line[1].strip()], 7)[0]
        rows = list(promised(path, lines, start + 2, header[2]))
        if blank := [number for number, line in rows if not line.strip()]:
            raise UavlabError(f"{path}, line {blank[0]}: the line is blank, where a field is expected")
        if header[3] in sets[-1]:
            sets.append({})
        sets[-1][header[3]] = header, rows
        start += 2 + len(rows)
    if len(sets[-1]) < len(sets[0]):
        raise UavlabError(f"{path}: the file is cut off: its last set has fewer cuts than its first")
    assume(path, units="a gain, as the field at one watt")
    title = _OWN_TITLE.match(lines[0][1]) if len(sets) == 1 else None
    frequency_hz = 1e6 * float(title[1]) if title else 0.0
    return [Block(frequency_hz or None, partial(_pattern, path, list(cuts.values()))) for cuts in sets]


def _pattern(path: Path, cuts: list[_Cut], unstated: Unstated) -> Pattern:
    parts = []
    for (first, step, count, fixed, components, kind, width), rows in cuts:
        refuse_near_field(path, width)
        if components not in (1, 2, 3) or kind not in (1, 2) or width != 2:
            raise UavlabError(
                f"{path}, line {rows[0][0] - 1}: ICOMP {components:g}, ICUT {kind:g}, NCOMP {width:g} is not a "
                "complex far field. Export theta-phi, circular or linear components"
            )
        swept, held = first + step * np.arange(count), np.full(int(count), fixed)
        theta, phi = (swept, held) if kind == 1 else (held, swept)
        values = numbers_in(path, rows, 4)
        is_unchanging = np.ptp(values, axis=0).max() <= 1e-4 * np.abs(values).max()
        if (components, kind, fixed) == (1, 2, 0) and is_unchanging:
            components = 3  # GRASP gives a cone of theta 0 on the axes of phi 0, which are Ludwig-3's
        parts.append((theta, phi, *spherical_components(values, components, phi)))
    return pattern_from_rows(path, *(np.concatenate(each) for each in zip(*parts, strict=True)))


def refuse_near_field(path: Path, component_count: float) -> None:
    """GRASP's header differs in nothing else: a far field has no third component."""
    if component_count == 3:
        raise UavlabError(f"{path}: this is a near field, as it has three components (NCOMP 3). Export a far field")


def spherical_components(values: np.ndarray, components: int, phi_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """E_theta and E_phi in volts, from rows whose ICOMP is 1 for those, 2 for the two hands, or 3 for Ludwig-3."""
    one, other = VOLTS_AT_ONE_WATT * complex_pairs(values)
    if components == 2:
        one, other = from_circular(right=one, left=other)
    return (one, other) if components == 1 else from_ludwig3(one, other, phi_deg)


def write_cut(path: Path, pattern: Pattern, frequency_hz: float, source: str) -> None:
    """A polar cut for each phi, in theta and phi components."""
    theta, steps = pattern.theta_deg, np.diff(pattern.theta_deg)
    if np.ptp(steps) > 1e-4:
        raise UavlabError(f"{path}: GRASP needs even steps in theta")
    fields = np.stack([pattern.e_theta.T, pattern.e_phi.T], -1).astype(complex, order="C") / VOLTS_AT_ONE_WATT
    with atomic_write(path) as scratch, scratch.open("w", encoding="utf-8", newline="\n") as file:
        for phi, cut in zip(pattern.phi_deg, fields, strict=True):
            file.write(f"Field data in cuts: {source} at {frequency_hz / 1e6:.6f} MHz\n")
            file.write(f"{theta[0]: .10E} {steps.mean(): .10E} {len(theta)} {phi: .10E} 1 1 2\n")
            np.savetxt(file, cut.view(float), "% .10E")


CUTS = PatternFormat("GRASP cuts", (".cut",), lambda head: bool(_CUT_HEADER.search(head.text)), _blocks)
