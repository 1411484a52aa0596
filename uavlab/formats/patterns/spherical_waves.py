"""Spherical-wave coefficients in TICRA's `.sph` format, which GRASP and FEKO write.

The file holds Hansen's coefficients, which are for exp(-iwt). With Y the orthonormal spherical harmonic of degree n and
order m, Y' its derivative in theta, and Q1 and Q2 the coefficients of the TE and the TM wave, his far field sums

    E_theta = c (Q2 Y' + Q1 m Y / sin(theta)),    E_phi = i c (Q2 m Y / sin(theta) + Q1 Y'),

where c = (-i)^n sqrt(8 pi eta / (n (n + 1))). Its conjugate is the field for exp(+jwt).
"""

import math
import re
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from scipy.special import sph_legendre_p_all

from ...geometry.dipoles import IMPEDANCE
from ...geometry.pattern import Pattern
from ...geometry.spherical_waves import Waves
from ...reporting import UavlabError
from ..assumptions import assume
from ..files import read_text
from ..limits import require_within
from ..units import SCALES
from ..writing import atomic_write
from .block import Block, Line, PatternFormat, Unstated, complex_pairs, numbers_in, promised
from .grid import pattern_from_rows

_HEADER_LINES = 8
_SIZES = re.compile(r"\s*\d+\s+\d+\s+(\d{1,9})\s+(\d{1,9})(\s+\d+)?\s*")
_FREQUENCY = re.compile(r"freq\w*\s*(?:\[([kmg]?hz)\])?\s*[:=]\s*(\d+\.?\d*(?:e[-+]?0?\d\d?)?)\s*([kmg]?hz)?", re.I)
_PHASE_ORIGIN = re.compile(r"Phase origin \[m\]:" + r" (-?\d+\.\d+)" * 3)
_DEGREES_PER_STEP = 45
"""A grid of one degree samples waves up to this degree eight times a period, which suits a spline."""


def write_sph(path: Path, waves: Mapping[float, Waves], phase_origin_m: np.ndarray, notes: Sequence[str]) -> None:
    """A block for each frequency, of a far field in volts. The first of the `notes` is its title."""
    with atomic_write(path) as scratch, scratch.open("w", encoding="utf-8", newline="\n") as file:
        for frequency_hz, own in waves.items():
            degree, unused = own.degree, " 0.0E+00" * 5
            header = [
                f"TICRA SWE file from uavlab, Freq [GHz]: {frequency_hz / 1e9:.12f}",
                notes[0],
                f" {2 * degree + 2:5d} {2 * degree + 2:5d} {degree:5d} {degree:5d}",
                f" Frequency = {frequency_hz:.11E} Hz",
                unused,
                unused,
                "Phase origin [m]: {:.6f} {:.6f} {:.6f}".format(*phase_origin_m),
                " ".join(notes[1:]),
            ]
            file.write("\n".join(header) + "\n")
            coefficients = _hansens(own)
            for order in range(degree + 1):
                columns = [degree - order, degree + order] if order else [degree]
                rows = coefficients[max(order, 1) :, columns].reshape(-1, 2)
                file.write(f" {order:5d} {np.sum(np.abs(rows) ** 2) / 2:.12E}\n")
                np.savetxt(file, np.ascontiguousarray(rows).view(float), "%17.9E")


def _hansens(waves: Waves) -> np.ndarray:
    """Q1 and Q2 as (n, m, 2). The conjugate of a harmonic is (-1)^m times that of the opposite order."""
    te, tm = ((-1.0) ** waves.orders * each[:, ::-1].conj() for each in (waves.te, waves.tm))
    scales = np.sqrt(8 * np.pi * IMPEDANCE) * (-1j) ** (np.arange(waves.degree + 1) % 4)
    return np.stack([-1j * te, tm], -1) / scales[:, None, None]


def _blocks(path: Path) -> list[Block]:
    """One for each frequency. Each has a header of its own, and then the waves of each order m from 0 up."""
    lines, start, blocks = list(enumerate(read_text(path).rstrip().split("\n"), 1)), 0, []
    while start < len(lines):
        header = promised(path, lines, start, _HEADER_LINES)
        if not (sizes := _SIZES.fullmatch(header[2][1])) or not int(sizes[1]) or int(sizes[2]) > int(sizes[1]):
            raise UavlabError(f"{path}, line {header[2][0]}: NTHE, NPHI, NMAX and MMAX of spherical waves are expected")
        highest_degree, highest_order = int(sizes[1]), int(sizes[2])
        require_within(path, highest_degree, "degrees of spherical waves")
        start += _HEADER_LINES
        rows: list[Line] = []
        for order in range(highest_order + 1):
            count = (highest_degree - max(order, 1) + 1) * (2 if order else 1)
            first, *waves = promised(path, lines, start, 1 + count)
            if blank := [number for number, line in (first, *waves) if not line.strip()]:
                raise UavlabError(f"{path}, line {blank[0]}: the line is blank, where numbers are expected")
            if numbers_in(path, [first], 2)[0, 0] != order:
                raise UavlabError(f"{path}, line {first[0]}: the waves of order {order} are expected")
            rows += waves
            start += 1 + count
        read = partial(_pattern, path, rows, highest_degree, highest_order)
        stated = _PHASE_ORIGIN.match(header[6][1])
        blocks.append(
            Block(_frequency(header), read, phase_origin_m=np.array(stated.groups(), float) if stated else None)
        )
    assume(path, units="coefficients that give the radiated power in watts")
    return blocks


def _frequency(header: Sequence[Line]) -> float | None:
    found = _FREQUENCY.search("\n".join(line for _, line in header))
    if not found or not (unit := found[1] or found[3]):
        return None
    return float(found[2]) * SCALES["hz"][unit.lower()] or None


def _pattern(path: Path, rows: list[Line], highest_degree: int, highest_order: int, unstated: Unstated) -> Pattern:
    modes = [
        (degree, signed)
        for order in range(highest_order + 1)
        for degree in range(max(order, 1), highest_degree + 1)
        for signed in ((-order, order) if order else (0,))
    ]
    degrees, orders = np.array(modes).T
    # A negative index counts from the end, which is how SciPy lays out the orders too.
    transverse_electric, transverse_magnetic = np.zeros((2, highest_degree + 1, 2 * highest_order + 1), complex)
    weights = np.sqrt(8 * np.pi * IMPEDANCE / (degrees * (degrees + 1))) * (-1j) ** (degrees % 4)
    transverse_electric[degrees, orders], transverse_magnetic[degrees, orders] = weights * complex_pairs(
        numbers_in(path, rows, 4)
    )
    each_order = np.r_[0 : highest_order + 1, -highest_order:0]

    theta_deg = np.linspace(0, 180, 180 * math.ceil(highest_degree / _DEGREES_PER_STEP) + 1)
    phi_deg = np.linspace(0, 360, 360 * math.ceil(max(highest_order, 1) / _DEGREES_PER_STEP), endpoint=False)
    require_within(path, len(theta_deg) * len(phi_deg), "directions")
    by_order = np.empty((2, len(theta_deg), len(each_order)), complex)
    for row, theta in enumerate(np.radians(theta_deg).clip(1e-6, np.pi - 1e-6)):
        legendre, slope = sph_legendre_p_all(highest_degree, highest_order, theta, diff_n=1)
        over_sine = each_order * legendre / np.sin(theta)
        by_order[0, row] = np.sum(transverse_magnetic * slope + transverse_electric * over_sine, axis=0)
        by_order[1, row] = 1j * np.sum(transverse_magnetic * over_sine + transverse_electric * slope, axis=0)
    e_theta, e_phi = np.conj(by_order @ np.exp(1j * np.outer(each_order, np.radians(phi_deg))))
    angles = np.meshgrid(theta_deg, phi_deg, indexing="ij")
    return pattern_from_rows(path, *(each.ravel() for each in (*angles, e_theta, e_phi)))


COEFFICIENTS = PatternFormat("spherical waves", (".sph",), lambda head: head.text.startswith("TICRA SWE"), _blocks)
