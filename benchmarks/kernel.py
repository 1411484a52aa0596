"""The radiation kernel against the same sum in NumPy, as ratios measured in one run.

Run it alone on the machine: `python benchmarks/kernel.py`.
"""

import re
import time
from collections.abc import Callable

import numba
import numpy as np

from uavlab.geometry import meshing
from uavlab.geometry.dipoles import Dipoles, kernel_scale
from uavlab.kernels import radiation
from uavlab.samples.compression import Stations
from uavlab.sources.basis import Basis, dipole_basis
from uavlab.sources.operator import Operator, Precision

WAVENUMBER = 2 * np.pi / 1.7
ROWS = 2000


def numpy_matrix(basis: Basis, probes: Dipoles) -> np.ndarray:
    """The operator for electric probe dipoles, by broadcasting."""
    rows = []
    for positions, moments in zip(probes.positions, probes.moments[..., None, :3], strict=True):
        offsets = WAVENUMBER * (basis.points - positions[:, None])
        r = np.linalg.norm(offsets, axis=-1, keepdims=True)
        n, wave = offsets / r, np.exp(-1j * r) / r
        radial = np.sum(n * moments, -1, keepdims=True) * n
        electric = wave * ((1 - 1j / r - 1 / r**2) * moments - (1 - 3j / r - 3 / r**2) * radial)
        magnetic = wave * (1 - 1j / r) * np.cross(n, moments)
        rows.append(basis.matrix @ np.hstack([electric.sum(0), -magnetic.sum(0)]).ravel())
    return kernel_scale(WAVENUMBER) * np.array(rows)


def best_time(work: Callable[[], np.ndarray], repeats: int) -> tuple[float, np.ndarray]:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def vector_width() -> str:
    """The widest x86 registers in which the inner loop takes square roots. Cached code cannot be inspected."""
    fresh = numba.njit(**radiation._OPTIONS)(radiation._add_electric_dipole.py_func)
    fresh(np.ones(15 * radiation.TILE, np.float32), np.zeros(3, np.float32), np.ones(3, np.complex64))
    found = re.findall(r"vr?sqrt\w*ps\s.*%([xyz]mm)", next(iter(fresh.inspect_asm().values())))
    return max(found, default="none found")


def main() -> None:
    rng = np.random.default_rng(0)
    basis = dipole_basis(meshing.cylinder(np.zeros(3), 5, 3.5, 0.5), 0.5)
    probe = Dipoles.electric(0.2 * rng.standard_normal((6, 3)), rng.standard_normal((6, 3)))
    positions, rotations = rng.uniform([-18, -18, 23], [18, 18, 25], (ROWS, 3)), np.tile(np.eye(3), (ROWS, 1, 1))
    stations = Stations.at(np.full(ROWS, "probe"), positions, rotations)
    baseline, wanted = best_time(lambda: numpy_matrix(basis, probe.placed(positions, rotations).with_images()), 1)
    print(f"{ROWS} rows of 12 dipoles on {len(basis.points)} points; vector registers: {vector_width()}")
    print(f"NumPy, float64: {baseline:.2f} s")
    precisions: tuple[Precision, ...] = ("double", "single")
    most = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    for precision in precisions:
        for threads in sorted({1, most}):
            numba.config.NUMBA_NUM_THREADS = threads  # type: ignore[attr-defined]
            seconds, got = best_time(Operator(basis, stations, {"probe": probe}, WAVENUMBER, True, precision).matrix, 5)
            error = np.abs(got - wanted).max() / np.abs(wanted).max()
            print(f"{precision}, {threads} thread(s): {baseline / seconds:.0f} times as fast, error {error:.0e}")


if __name__ == "__main__":
    main()
