"""The blocked solver against dense least squares, on an array that is cut into many patches and tiles."""

import numba
import numpy as np
import pytest

from uavlab.geometry import meshing
from uavlab.geometry.dipoles import Dipoles
from uavlab.reporting import no_progress
from uavlab.samples.averaging import ProbePoses
from uavlab.sources import blocked
from uavlab.sources.basis import dipole_basis
from uavlab.sources.operator import Operator
from uavlab.sources.weakening import Weakening


@pytest.fixture
def problem(monkeypatch):
    """The operator, its matrix, and noisy samples of three ports. One tile weighs nothing, and a port lacks rows."""
    monkeypatch.setattr("uavlab.sources.basis.PATCH", 100)
    monkeypatch.setattr(blocked, "TILE", 150)
    monkeypatch.setattr(blocked, "_TILES_AT_ONCE", 5)
    rng = np.random.default_rng(0)
    basis = dipole_basis(meshing.box(np.array([-4, -0.5, 0]), np.array([4, 0.5, 0.4]), 0.45).above_ground(), 0.45)
    positions = rng.uniform([-9, -4, 2], [9, 4, 2.2], (1500, 3))
    rotations = np.tile(np.eye(3), (len(positions), 1, 1))
    poses = ProbePoses.at(rng.choice(["x", "y"], len(positions)), positions, rotations, 1.0 * (positions[:, 0] < 5))
    probes = {name: Dipoles.electric(np.zeros((1, 3)), np.eye(3)[[axis]]) for axis, name in enumerate("xy")}
    operator = Operator(basis, poses, probes, 2 * np.pi, ground=True)
    matrix = operator.matrix().astype(complex)
    values = matrix @ rng.standard_normal((basis.size, 6)).view(complex)
    values += 0.02 * values.std() * rng.standard_normal((len(values), 6)).view(complex)
    values[10:200:3, 1] = np.nan
    return operator, matrix, values


@pytest.mark.parametrize(("first", "given"), [(1e-4, 1e-3), (1e-2, None), (1e-4, None)])
def test_it_solves_the_damped_problem_whether_or_not_it_factors_again(problem, monkeypatch, first, given):
    operator, matrix, values = problem
    monkeypatch.setattr(blocked, "_FIRST_DAMPING", first)
    solution = blocked.solve_blocked(operator, Weakening(), values, given, "test", no_progress)
    damping = solution.report.attrs["regularisation"]
    assert damping == given if given else damping < 2e-3
    damping *= np.linalg.norm(matrix, 2) ** 2
    for port, column in enumerate(values.T):
        rows, column = matrix[np.isfinite(column)], column[np.isfinite(column)]
        exact = np.linalg.solve(rows.conj().T @ rows + damping * np.eye(rows.shape[1]), rows.conj().T @ column)
        assert np.linalg.norm(matrix @ (solution.coefficients[:, port] - exact)) < 3e-3 * np.linalg.norm(column)
        misfit_db = 20 * np.log10(np.linalg.norm(rows @ exact - column) / np.linalg.norm(column))
        assert solution.residual_db[port] == pytest.approx(misfit_db, abs=0.3)


def test_the_number_of_threads_does_not_change_the_result(problem, monkeypatch):
    operator, _, values = problem
    found = []
    for threads in (1, 3):
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
        found.append(blocked.solve_blocked(operator, Weakening(), values, None, "test", no_progress).coefficients)
    assert np.array_equal(*found)


def test_a_port_that_lacks_rows_is_validated_without_them(problem):
    operator, _, values = problem
    values[:, 1] = np.where(np.isnan(values[:, 1]), np.nan, values[:, 0])
    report = blocked.solve_blocked(operator, Weakening(), values, None, "test", no_progress).report
    whole_db, lacking_db = report["validation_db"].min("level").values[:2]
    assert lacking_db == pytest.approx(whole_db, abs=1)
