"""A thin-wire method of moments: Galerkin's method with triangle functions on the mixed-potential equation.

Ports follow NEC-2: a voltage or a load acts evenly across one segment.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.spatial.distance import cdist

from ..kernels.threads import map_items, thread_count
from .dipoles import IMPEDANCE, MIRROR, Dipoles

_NODES = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
"""Two-point Gauss nodes along a segment."""
_NEAR_SEGMENTS = 2.5
_SEGMENTS_AT_ONCE = 128
_MOST_IN_DOUBLE = 12_000
"""Segments. More are solved in single precision, which halves the memory of a station of tall antennas, to 8 GB."""


@dataclass(frozen=True)
class Wire:
    """An open chain of straight segments between `nodes` (node, 3). `feed` is the segment with a port."""

    nodes: np.ndarray
    radius_m: float
    feed: int | None = None


def _precision(segments: int) -> np.dtype:
    return np.dtype(np.complex128 if segments <= _MOST_IN_DOUBLE else np.complex64)


def solver_memory(wires: Sequence[Wire], ports: int) -> float:
    """Bytes at the peak of `port_currents`."""
    segments = sum(len(wire.nodes) - 1 for wire in wires)
    solving = _precision(segments).itemsize * segments + 320.0 * _SEGMENTS_AT_ONCE * thread_count()
    return segments * max(solving, 500.0 * ports)


def port_currents(
    wires: Sequence[Wire], wavenumber: float, loads_ohm: np.ndarray, *, ground: bool, volts: np.ndarray | None = None
) -> Dipoles:
    """The currents (port, point, 6) when each fed wire in turn is driven by one volt.

    Every port keeps its load in series, the driven one too, so these are the embedded elements' currents.
    The images in a `ground` take part in the solution, but are not among the dipoles returned.
    If a network joins the feeds, `loads_ohm` is its impedance matrix, and `volts` (feed, port) drive it.
    """
    starts = np.concatenate([wire.nodes[:-1] for wire in wires])
    spans = np.concatenate([np.diff(wire.nodes, axis=0) for wire in wires])
    counts = [len(wire.nodes) - 1 for wire in wires]
    radii, first = np.repeat([wire.radius_m for wire in wires], counts), np.cumsum([0, *counts])

    # Function n rises along one segment and falls along the next. It is sampled at two points on each.
    rising = np.setdiff1d(np.arange(len(spans)), first[1:] - 1)
    where = np.repeat(np.arange(len(rising)), 4), (2 * rising[:, None] + np.arange(4)).ravel()
    shape = len(rising), 2 * len(spans)
    current = scipy.sparse.csr_array((np.tile(np.r_[_NODES, 1 - _NODES] / 2, len(rising)), where), shape)
    charge = scipy.sparse.csr_array((np.tile([0.5, 0.5, -0.5, -0.5], len(rising)), where), shape)

    dtype = _precision(len(spans))
    real = np.finfo(dtype).dtype
    current, charge = current.astype(real), charge.astype(real)

    def reactions(start: int) -> tuple[slice, np.ndarray]:
        """What some segments add to the rows of the functions that lie on them."""
        some, points = slice(start, start + _SEGMENTS_AT_ONCE), slice(2 * start, 2 * (start + _SEGMENTS_AT_ONCE))
        tested = slice(*np.searchsorted(rising, [start - 1, some.stop]))
        rows = np.zeros((tested.stop - tested.start, len(rising)), dtype)
        for mirror, sign in [(np.ones(3), 1), (MIRROR, -1)][: 1 + ground]:
            green = _green(starts[some], spans[some], starts * mirror, spans * mirror, radii, wavenumber, dtype)
            rows -= sign / wavenumber * (charge[tested, points] @ green @ charge.T)
            green *= np.repeat(spans[some], 2, 0).astype(real) @ np.repeat(spans * mirror, 2, 0).T.astype(real)
            rows += sign * wavenumber * (current[tested, points] @ green @ current.T)
        return tested, rows

    impedance = np.zeros((len(rising),) * 2, dtype, order="F")
    for tested, rows in map_items(reactions, range(0, len(spans), _SEGMENTS_AT_ONCE)):
        impedance[tested] += rows
    impedance *= 1j * IMPEDANCE / (4 * np.pi)

    fed = np.array([start + wire.feed for start, wire in zip(first, wires, strict=False) if wire.feed is not None])
    gaps = current[:, 2 * fed] + current[:, 2 * fed + 1]
    loading = (gaps @ scipy.sparse.csr_array(np.diag(loads_ohm) if loads_ohm.ndim == 1 else loads_ohm) @ gaps.T).tocoo()
    np.add.at(impedance, (loading.row, loading.col), loading.data)
    factors = scipy.linalg.lu_factor(impedance, overwrite_a=True, check_finite=False)
    coefficients = scipy.linalg.lu_solve(factors, (gaps.toarray() if volts is None else gaps @ volts).astype(dtype))
    del impedance, factors  # the moments may be as large
    moments = (current.T @ coefficients).T[..., None] * np.repeat(spans, 2, 0)
    return Dipoles.electric(_points(starts, spans, _NODES).reshape(-1, 3), moments)


def _points(starts: np.ndarray, spans: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    return starts[:, None] + fractions[:, None] * spans[:, None]


def _green(
    starts: np.ndarray,
    spans: np.ndarray,
    source_starts: np.ndarray,
    source_spans: np.ndarray,
    radii: np.ndarray,
    wavenumber: float,
    dtype: np.dtype,
) -> np.ndarray:
    """exp(-jkR)/R between the Gauss points of two sets of segments, with R taken to the wire's surface.

    Between near segments the singular part 1/R is replaced by what makes the two-point rule exact.
    """
    points = _points(starts, spans, _NODES).reshape(-1, 3)
    sources = _points(source_starts, source_spans, _NODES).reshape(-1, 3)
    distance = np.sqrt(cdist(points, sources, "sqeuclidean") + np.repeat(radii, 2) ** 2, dtype=np.finfo(dtype).dtype)
    green, phase = np.empty(distance.shape, dtype), float(wavenumber) * distance
    green.real, green.imag = np.cos(phase) / distance, -np.sin(phase) / distance

    lengths = np.linalg.norm(source_spans, axis=1)
    i, j = np.nonzero(cdist(starts + spans / 2, source_starts + source_spans / 2) < _NEAR_SEGMENTS * lengths)
    roots, weights = np.polynomial.legendre.leggauss(24)
    fractions, weights = (roots + 1) / 2, weights / 2
    offsets = _points(starts[i], spans[i], fractions) - source_starts[j, None]
    length = lengths[j, None]
    along = np.vecdot(offsets, source_spans[j, None]) / length
    across = np.sqrt(np.maximum(np.vecdot(offsets, offsets) - along**2, 0) + radii[j, None] ** 2)
    # The means of 1/R and t/R over the source segment, in closed form.
    constant = (np.arcsinh((length - along) / across) + np.arcsinh(along / across)) / length
    linear = (np.hypot(length - along, across) - np.hypot(along, across)) / length**2 + along * constant / length
    lagrange = np.linalg.inv(np.vander(_NODES, increasing=True))
    outer = np.vander(fractions, 2, increasing=True) @ lagrange * weights[:, None]
    exact = 4 * np.einsum("qa,nqk,kb->nab", outer, np.stack([constant, linear], -1), lagrange)
    block = (2 * i[:, None, None] + np.arange(2)[:, None], 2 * j[:, None, None] + np.arange(2))
    green[block] += exact - 1 / distance[block]
    return green
