"""CST's ASCII export of a far field, in each of its quantities, grids and bases."""

import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from ...geometry.dipoles import wavenumber_of
from ...geometry.directions import spherical_basis
from ...geometry.pattern import Pattern
from ...reporting import UavlabError
from ..assumptions import assume
from ..files import Head, read_text
from .block import (
    VOLTS_AT_ONE_WATT,
    Block,
    Line,
    PatternFormat,
    Unstated,
    from_circular,
    from_ludwig3,
    numbered_lines,
    numbers_in,
)
from .grid import pattern_from_rows, resampled

_REFERENCE_DISTANCE_M = 1.0
"""CST's default. The export does not state it."""
_FIELD_UNIT = re.compile(r"(db)?\(?([mu]?)v(/m)?\)?")
_HEADINGS = re.compile(r"[\s#/]*[\w.]+\s*\[deg\.?\].*Abs\(")
_VOLTS = {"": 1.0, "m": 1e-3, "u": 1e-6}
_CIRCULAR, _CO_AND_CROSS = ("left", "right"), ("cross", "copol")
_GRIDS = {
    ("theta", "phi"): [("theta", "phi"), ("horiz", "verti"), _CIRCULAR, _CO_AND_CROSS],
    ("elev.", "azim."): [("azimu", "eleva"), _CIRCULAR],
    ("alpha", "epsi."): [("alpha", "epsil"), _CIRCULAR],
}
"""The two angles of each kind of grid, and the pairs of components that are read on it. The last two are Ludwig-2."""


@dataclass(frozen=True)
class _Columns:
    """What the header says. `volts` is the field for a magnitude of one, once decibels and powers are undone."""

    count: int
    angles: tuple[str, ...]
    components: tuple[str, str]
    in_decibels: bool
    is_power: bool
    volts: float
    is_at_a_distance: bool


def _blocks(path: Path) -> list[Block]:
    header, *rows = [line for line in numbered_lines(read_text(path)) if not _is_remark(line[1])]
    columns = _columns(path, header[1].lstrip("#/"))
    return [Block(None, partial(_pattern, path, columns, rows), doubt=partial(_doubt, columns))]


def _is_remark(line: str) -> bool:
    """Blank lines, rules and comments. The headings may have been made a comment too."""
    return not line.strip("- \t\r") or (line.lstrip().startswith(("#", "//")) and not _HEADINGS.match(line))


def _first_lines(head: Head) -> list[str]:
    return [line for line in head.text.split("\n") if not _is_remark(line)][:3]


def _columns(path: Path, header: str) -> _Columns:
    headings = re.findall(r"([^\[\]]+)\[([^\]]*)\]", re.sub(r"\s", "", header.lower()).replace("µ", "u"))
    names = [name for name, _ in headings]
    pair = next(
        (
            pair
            for pair in _GRIDS.get(tuple(names[:2]), [])  # type: ignore[arg-type]
            if names[3:7] == [f"{part}({name})" for name in pair for part in ("abs", "phase")]
        ),
        None,
    )
    if any("rcs" in name for name in names):
        raise UavlabError(f"{path}: this is a scattered field (RCS). Export the far field of the driven antenna")
    if pair is None:
        raise UavlabError(
            f"{path}: the columns are {', '.join(names)}; export a spherical or a Ludwig-3 far field over theta and phi"
        )
    quantity, unit = names[2].removeprefix("abs(").removesuffix(")"), headings[3][1]
    field_unit = _FIELD_UNIT.fullmatch(unit)
    if quantity in ("h", "p") or not (field_unit or unit in ("", "db", "dbi")):
        raise UavlabError(
            f"{path}: {names[2]} in [{unit}] is not supported; export the E-field, the gain or the directivity"
        )
    is_power = not field_unit and (unit == "dbi" or quantity not in ("e", "v"))
    volts = VOLTS_AT_ONE_WATT if is_power else _VOLTS[field_unit[2] if field_unit else ""]
    is_at_a_distance = bool(field_unit[3]) if field_unit else quantity != "v"
    assume(path, units="a gain or a directivity, as the field at one watt" if is_power else "a field")
    return _Columns(len(names), tuple(names[:2]), pair, unit.startswith("db"), is_power, volts, is_at_a_distance)


def _doubt(columns: _Columns, unstated: Unstated) -> str:
    if not columns.is_at_a_distance:
        return ""
    done = "It is taken as 1 m, and taken out" if unstated.frequency_hz else "Give the frequency to have 1 m taken out"
    return (
        f"CST's {'phase' if columns.is_power else 'level and phase'} here include{'s' * columns.is_power} its "
        f"reference distance, which the file does not state. {done}. An export of the E-pattern, in volts, has none"
    )


def _pattern(path: Path, columns: _Columns, rows: list[Line], unstated: Unstated) -> Pattern:
    values = numbers_in(path, rows, columns.count, 7)
    magnitudes = values[:, [3, 5]]
    if columns.in_decibels:
        magnitudes = 10 ** (magnitudes.clip(max=600) / 20)
    elif columns.is_power:
        magnitudes = np.sqrt(np.abs(magnitudes))
    one, other = (columns.volts * magnitudes * np.exp(1j * np.radians(values[:, [4, 6]]))).T
    if columns.is_at_a_distance and unstated.frequency_hz:
        back = np.exp(1j * wavenumber_of(unstated.frequency_hz) * _REFERENCE_DISTANCE_M)
        one, other = one * back, other * back
    if columns.components == _CIRCULAR:
        one, other = from_circular(right=other, left=one)
    if columns.angles != ("theta", "phi"):
        return _from_ludwig2(path, columns.angles[0], values[:, 0], values[:, 1], one, other)

    theta, phi = values[:, 0], values[:, 1]
    if columns.components == _CO_AND_CROSS:
        if unstated.co_polar_deg is None:
            raise UavlabError(
                f"{path}: the components are co- and cross-polar, but the file does not state the co-polar axis. "
                "Give its angle from x towards y, which is 90 by CST's default, as co_polar_deg, or in a campaign "
                "as pattern_co_polar_deg"
            )
        return pattern_from_rows(path, theta, phi, *from_ludwig3(one, other, phi - (unstated.co_polar_deg - 90)))
    if columns.components == ("horiz", "verti") or (
        columns.components == _CIRCULAR and _is_ludwig3(path, theta, phi, one, other)
    ):
        one, other = from_ludwig3(one, other, phi)
    return pattern_from_rows(path, theta, phi, one, other)


def _is_ludwig3(path: Path, theta: np.ndarray, phi: np.ndarray, one: np.ndarray, other: np.ndarray) -> bool:
    """Circular components have one header on both bases. Only the right one gives a single field at each pole."""
    pole = theta % 180 == 0
    _, theta_axis, phi_axis = spherical_basis(theta[pole], phi[pole])
    scatters = []
    for e_theta, e_phi in ((one[pole], other[pole]), from_ludwig3(one[pole], other[pole], phi[pole])):
        vectors = e_theta[:, None] * theta_axis + e_phi[:, None] * phi_axis
        at_poles = (vectors[np.abs(theta[pole]) == each] for each in np.unique(np.abs(theta[pole])))
        scatters.append(np.sqrt(sum(each.var(0).sum() for each in at_poles)))
    if max(scatters) <= max(10 * min(scatters), 1e-4 * np.hypot(np.abs(one), np.abs(other)).max()):
        raise UavlabError(
            f"{path}: the circular components may be on spherical or on Ludwig-3 axes, and there is no field at "
            "theta 0 or 180 to tell which. Export the Theta and Phi components"
        )
    is_ludwig3 = bool(scatters[1] < scatters[0])
    assume(path, frame=f"circular components on {'Ludwig-3' if is_ludwig3 else 'spherical'} axes, as the poles show")
    return is_ludwig3


def _from_ludwig2(
    path: Path, first_angle: str, latitude: np.ndarray, longitude: np.ndarray, one: np.ndarray, other: np.ndarray
) -> Pattern:
    """Each Ludwig-2 grid is a spherical one about another pole: y for elevation and azimuth, and x for alpha."""
    if first_angle == "elev.":
        turned = pattern_from_rows(path, 90 - latitude, longitude, -other, one)
        axes = np.array([[0, 0, 1], [1, 0, 0], [0, 1, 0]])
    else:
        turned = pattern_from_rows(path, 90 - latitude, -longitude, -one, -other)
        axes = np.array([[0, 0, 1], [0, -1, 0], [1, 0, 0]])
    return resampled(
        path,
        lambda directions: turned.far_field(directions @ axes.T) @ axes,
        lambda directions: turned.covers(directions @ axes.T),
        float(np.median(np.diff(turned.theta_deg))),
    )


def refuse_headerless(path: Path, head: Head) -> None:
    """Rows of CST's eight columns say neither what the quantity is, nor the basis."""
    rows = [line.split() for line in _first_lines(head)]
    if len(rows) == 3 and all(len(row) == 8 and re.fullmatch(r"[-+.\de]+", "".join(row), re.I) for row in rows):
        raise UavlabError(
            f"{path}: these look like the eight columns of a CST export, but the header is missing. "
            "Without it their unit and components are not known"
        )


EXPORT = PatternFormat("CST far field", (), lambda head: any(map(_HEADINGS.match, _first_lines(head)[:1])), _blocks)
