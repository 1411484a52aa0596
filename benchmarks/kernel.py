"""The field of RWG currents, against bempp-cl's numba potentials."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np

from uavlab.geometry import meshing
from uavlab.geometry.dipoles import IMPEDANCE
from uavlab.geometry.surface import Surface
from uavlab.kernels import radiation
from uavlab.sources.basis import Basis
from uavlab.sources.rwg import rwg_basis

from .measuring import Row, timed

_WAVENUMBER = 2 * np.pi


def rwg_fields(scratch: Path) -> Iterator[Row]:
    """Electric currents on a cylinder, meshed at a 24th of a wavelength, radiated on to 20,000 points."""
    rng, surface = np.random.default_rng(0), meshing.cylinder(np.zeros(3), 0.4, 0.5, 1 / 24)
    basis = rwg_basis(surface, ground=False).subset(slice(len(surface.side_pairs[0])))
    coefficients = rng.standard_normal((basis.size, 2)).view(complex)
    points = rng.uniform([-5, -5, 3], [5, 5, 4], (20_000, 3))

    def ours(single: bool, threads: int) -> tuple[float, np.ndarray]:
        numba.config.NUMBA_NUM_THREADS = threads  # type: ignore[attr-defined]
        return timed(lambda: basis.dipoles(coefficients).near_field(points, _WAVENUMBER, single=single)[0, :, :3], 5)

    threads = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    runs = {
        name: (ours(single, 1)[0], *ours(single, threads)) for name, single in (("float32", True), ("float64", False))
    }
    try:
        their_s, wanted = _bempp(surface, basis, coefficients[:, 0], points, 2)
        finer = _bempp(surface, basis, coefficients[:, 0], points[:500], 6)[1]
    except ImportError:
        raise SystemExit('this case needs bempp-cl: pip install -e ".[bench]"') from None
    for name, (alone_s, seconds, found) in runs.items():
        error, ratio = np.linalg.norm(found - wanted) / np.linalg.norm(wanted), their_s / seconds
        accuracy = f"{error:.0e}; {np.linalg.norm(found[:500] - finer) / np.linalg.norm(finer):.0e} against its order 6"
        met = bool(ratio >= 10 and error <= 1e-4) if name == "float32" else None
        own = f"{seconds:.2f} s; {threads} threads gain {alone_s / seconds:.2f} ×"
        yield Row(
            f"RWG field, {name}", own, f"bempp-cl: {their_s:.1f} s", f"{ratio:.0f} ×", accuracy, "10 ×, 1e-4", met
        )
    registers = _vector_registers()
    yield Row(
        "The inner loop",
        f"square roots in `{registers}` registers",
        target="vector instructions",
        met=registers != "scalar",
    )


def _bempp(
    surface: Surface, basis: Basis, coefficients: np.ndarray, points: np.ndarray, order: int
) -> tuple[float, np.ndarray]:
    """The same currents in bempp-cl. At `order` 2 it has three points a triangle, as uavlab does."""
    import bempp_cl.api as bempp

    bempp.GLOBAL_PARAMETERS.quadrature.regular = order
    space: Any = bempp.function_space(bempp.Grid(surface.vertices.T, surface.triangles.T), "RWG", 0)
    # Its functions carry a current density of one across their edge. uavlab's have a norm of one.
    triangles, corners = np.divmod(surface.side_pairs[0], 3)
    arms = basis.points[3 * triangles] - surface.corners[triangles, corners]
    moments = basis.matrix[np.arange(basis.size)[:, None], 18 * triangles[:, None] + np.arange(3)].toarray()
    lengths = np.linalg.norm(np.diff(surface.vertices[surface.sides[surface.side_pairs[0]]], axis=1)[:, 0], axis=1)
    theirs = np.zeros(basis.size, complex)
    scale = (
        6 * np.vecdot(moments, arms) / np.vecdot(arms, arms) / lengths * space.local_multipliers[triangles, 2 - corners]
    )
    theirs[space.local2global[triangles, 2 - corners]] = coefficients.conj() * scale  # its time dependence is exp(-iwt)
    potential = bempp.operators.potential.maxwell.electric_field(space, points.T, _WAVENUMBER, device_interface="numba")
    seconds, field = timed(lambda: potential * bempp.GridFunction(space, coefficients=theirs), 3)
    return seconds, IMPEDANCE * field.T.conj()


def _vector_registers() -> str:
    """The widest registers, x86 or ARM, in which the loop takes square roots. Cached code cannot be inspected."""
    fresh = numba.njit(**radiation._OPTIONS)(radiation._radiate.py_func)
    fresh(np.ones(15 * radiation.TILE, np.float32), np.zeros((1, 3), np.float32), np.ones((1, 6), np.complex64), True)
    assembly = next(iter(fresh.inspect_asm().values()))
    return max(
        re.findall(r"vr?sqrt\w*ps\s.*%([xyz]mm)", assembly) + re.findall(r"fr?sqrt\S*\s+v\d+\.(4s)", assembly),
        default="scalar",
    )
