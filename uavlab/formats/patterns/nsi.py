"""The far-field listings of NSI's antenna ranges: a header, and then a table for each of two polarisations."""

import itertools
import re
from functools import partial
from pathlib import Path

import numpy as np

from ...geometry.pattern import Pattern
from ...reporting import UavlabError
from ..assumptions import assume
from ..files import read_text
from ..units import SCALES
from .block import Block, Line, PatternFormat, Unstated, numbered_lines, numbers_in, promised
from .grid import pattern_from_rows

_TABLE_STARTS = "Data starts on next line"
_TITLE = re.compile(r"(?:Far|Near)-field (?:amplitude|phase)")
_BEAM = re.compile(r"^\d+\s+(\d+\.?\d*)\s+([kMG]?Hz)", re.M)


def _blocks(path: Path) -> list[Block]:
    lines = numbered_lines(read_text(path))
    starts = [index for index, (_, line) in enumerate(lines) if _TABLE_STARTS in line]
    if not starts:
        raise UavlabError(f"{path}: this NSI listing is cut off before its numbers begin")
    header = "\n".join(line for _, line in lines[: starts[0]])
    _require_spherical_far_field(path, header, lines[starts[0]][1])
    tables = {}
    for start, end in itertools.pairwise([*starts, len(lines)]):
        tables["X-pol" in lines[start][1]] = lines[start + 1 : end]
    if len(starts) != 2 or len(tables) != 2:
        raise UavlabError(
            f"{path}: this NSI listing holds {len(starts)} table(s). List one beam, with both P-pol and X-pol"
        )
    counts = [float(each) for each in re.findall(r"#pts = (\d{1,12})", header)[:2]]
    for rows in tables.values():
        promised(path, rows, 0, *(counts if len(counts) == 2 else [max(map(len, tables.values()))]))
    beam = _BEAM.search(header)
    frequency_hz = float(beam[1]) * SCALES["hz"][beam[2].lower()] if beam else None
    assume(path, units="decibels against the listing's own normalisation, with 0 dB as 1 V")
    return [Block(frequency_hz or None, partial(_pattern, path, tables[False], tables[True]))]


def _require_spherical_far_field(path: Path, header: str, headings: str) -> None:
    if header.startswith("Near-field"):
        raise UavlabError(
            f"{path}: this NSI listing is of a near field. Save its positions, levels and phases as a table, "
            "and name that as a flight's samples"
        )
    stated = re.search(r"Coordinate system: ([^;\n]*); Polarization: ([^,\n]*)", header)
    sense = re.search(r"Eprincipal: (\w+)(?:, Tau = (-?\d+\.?\d*))?", header)
    is_spherical = stated and "Eth-Eph" in stated[2] and re.match(r"Theta\s*\(deg\)\s+Phi\s*\(deg\)", headings)
    if not is_spherical or (sense and (sense[1] != "Linear" or float(sense[2] or 0))):
        found = "; ".join(each[0] for each in (stated, sense) if each) or "no coordinate system"
        raise UavlabError(
            f"{path}: this NSI listing states {found}. List it over Th-Phi, as Eth-Eph, linear, with Tau = 0"
        )


def _pattern(path: Path, principal: list[Line], cross: list[Line], unstated: Unstated) -> Pattern:
    tables = [numbers_in(path, rows, 4) for rows in (principal, cross)]
    if not np.array_equal(tables[0][:, :2], tables[1][:, :2]):
        raise UavlabError(f"{path}: the tables of P-pol and X-pol are not of the same directions")
    theta, phi = tables[0][:, :2].T
    fields = np.array([10 ** (each[:, 2].clip(max=600) / 20) * np.exp(1j * np.radians(each[:, 3])) for each in tables])
    # Unlike a solver's, a row at theta <= 0 is already on the unit vectors of (-theta, phi + 180).
    phi = phi + 180 * ((theta <= 0) & (theta.min() < 0))
    pole = theta == 0  # where the listing has only half a turn, the pole serves the other half too
    if theta.min() < 0:
        theta, phi, fields = np.r_[theta, theta[pole]], np.r_[phi, phi[pole] + 180], np.c_[fields, -fields[:, pole]]
    return pattern_from_rows(path, np.abs(theta), phi, *fields)


LISTING = PatternFormat(
    "NSI listing",
    (),
    lambda head: "NSI" in head.text[:5000] and (_TABLE_STARTS in head.text or bool(_TITLE.match(head.text))),
    _blocks,
)
