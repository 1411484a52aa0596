"""One frequency's far field within a file, and what the readers share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...geometry.dipoles import IMPEDANCE
from ...geometry.pattern import Pattern
from ...reporting import UavlabError
from ..files import Head
from ..limits import require_within

VOLTS_AT_ONE_WATT = np.sqrt(IMPEDANCE / (2 * np.pi))
"""The far field of an antenna of unit gain that is fed one watt. It brings formats that hold a gain to volts."""

_PLAIN_NUMBERS = str.maketrans(",D", ".E")
"""For decimal commas, and the exponents of Fortran's double precision."""

Line = tuple[int, str]
"""A line's number and its text."""


class NoAntennaPattern(UavlabError):
    """A sound part of a file that holds something else, such as a single cut or a scattered field."""


@dataclass(frozen=True)
class Unstated:
    """What some files leave out, and the user may supply. `co_polar_deg` runs from x towards y."""

    frequency_hz: float | None = None
    co_polar_deg: float | None = None


@dataclass(frozen=True)
class Block:
    """A pattern that is parsed only when it is `read`. Not every format states a `frequency_hz`.

    A file of several ports names each `feed`, and may give its `co_polar_deg`. `doubt` is a warning, or empty.
    Only uavlab's own files state their `phase_origin_m`.
    """

    frequency_hz: float | None
    read: Callable[[Unstated], Pattern]
    feed: str = ""
    co_polar_deg: float | None = None
    doubt: Callable[[Unstated], str] = lambda unstated: ""
    phase_origin_m: np.ndarray | None = None


@dataclass(frozen=True)
class PatternFormat:
    """One kind of pattern file. It is told by its `suffixes`, or else `recognises` its first lines."""

    name: str
    suffixes: tuple[str, ...]
    recognises: Callable[[Head], bool]
    blocks: Callable[[Path], list[Block]]


def numbered_lines(text: str, first_number: int = 1) -> list[Line]:
    """The lines that are not blank, trimmed."""
    return [(number, line) for number, line in enumerate(map(str.strip, text.split("\n")), first_number) if line]


def numbers_in(path: Path, lines: Sequence[Line], width: int, finite: int | None = None) -> np.ndarray:
    """Rows of `width` numbers. Beyond the first `finite` columns, decibels may be infinite at a null."""

    def parsed(some: Sequence[Line]) -> np.ndarray | None:
        text = "\n".join([line for _, line in some]).translate(_PLAIN_NUMBERS)
        try:
            values = np.loadtxt(text.split("\n"), ndmin=2, comments=None)
        except ValueError:
            return None
        return values if values.shape[1] == width and np.all(np.abs(values[:, :finite]) < 1e30) else None

    if not lines:
        raise UavlabError(f"{path}: the file is cut off before its numbers begin")
    if (values := parsed(lines)) is None:
        number = next(line[0] for line in lines if parsed([line]) is None)
        raise UavlabError(f"{path}, line {number}: {width} numbers are expected; the row is cut off or damaged")
    last_words = [line.rsplit(None, 1)[-1].lower() for _, line in lines[-20:]]
    exponents = [len(word.partition("e")[2]) for word in last_words]
    if len(lines) > 1 and min(exponents[:-1]) > exponents[-1] < 3:
        raise UavlabError(f"{path}, line {lines[-1][0]}: the file is cut off within its last number")
    return values


def promised(path: Path, lines: Sequence[Line], start: int, *counts: float) -> Sequence[Line]:
    """The rows from `start` on of a grid whose header gives `counts`."""
    if any(count < 1 or count % 1 for count in counts):
        raise UavlabError(f"{path}: the header's numbers of samples are not whole and positive")
    require_within(path, rows := np.prod(counts, dtype=float), "directions")
    if len(lines) < start + rows:
        raise UavlabError(
            f"{path}: the file is cut off: it promises {rows:.0f} rows and holds {max(len(lines) - start, 0)}"
        )
    return lines[start : start + int(rows)]


def complex_pairs(values: np.ndarray) -> np.ndarray:
    """Columns of real and imaginary parts as complex rows."""
    return (values[:, ::2] + 1j * values[:, 1::2]).T


def from_ludwig3(along_x: np.ndarray, along_y: np.ndarray, phi_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The theta and phi components."""
    cos, sin = np.cos(np.radians(phi_deg)), np.sin(np.radians(phi_deg))
    return along_x * cos + along_y * sin, along_y * cos - along_x * sin


def from_circular(*, right: np.ndarray, left: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The linear components a and b, of which the right hand is (a + jb) / sqrt(2)."""
    return (right + left) / np.sqrt(2), (right - left) / (1j * np.sqrt(2))


def closed_rows(pattern: Pattern) -> np.ndarray:
    """(theta, phi, 6): the angles and the fields' real and imaginary parts, with phi = 360 repeating phi = 0."""
    grids = np.meshgrid(pattern.theta_deg, pattern.phi_deg, indexing="ij")
    rows = np.stack([*grids, pattern.e_theta.real, pattern.e_theta.imag, pattern.e_phi.real, pattern.e_phi.imag], -1)
    return np.concatenate([rows, rows[:, :1] + 360 * np.eye(6)[1]], 1) if pattern.is_full_turn else rows
