import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from uavlab.sources.damping import DAMPINGS
from uavlab.sources.least_squares import Factorisation

problems = st.tuples(st.integers(0, 2**32 - 1), st.integers(12, 40), st.integers(3, 40))


def draw(seed, rows, unknowns):
    rng = np.random.default_rng(seed)
    matrix, values = (rng.standard_normal((rows, width, 2)).view(complex)[..., 0] for width in (unknowns, 3))
    return matrix * np.logspace(0, -3, unknowns), values, rng


def ridge(matrix, values, damping):
    stacked = np.vstack([matrix, np.sqrt(damping) * np.eye(matrix.shape[1])])
    return np.linalg.lstsq(stacked, np.r_[values, np.zeros(matrix.shape[1])])[0]


@given(problems)
def test_ports_with_different_gaps_each_get_their_own_exact_solution(problem):
    matrix, values, rng = draw(*problem)
    present = rng.random(values.shape) < [1, 0.9, 0.6]
    factorisation = Factorisation.of(matrix)
    got = factorisation.coefficients(factorisation.fit(np.where(present, values, np.nan), 1e-4))
    for port, rows in enumerate(present.T):
        want = ridge(matrix[rows], values[rows, port], 1e-4 * np.linalg.norm(matrix, 2) ** 2)
        assert got[:, port] == pytest.approx(want, rel=1e-6, abs=1e-6)


@given(problems)
def test_validation_equals_refitting_without_the_stretch(problem):
    matrix, values, _ = draw(*problem)
    errors = Factorisation.of(matrix).validate(values, [np.arange(5)])
    for index in (10, 16):
        refit = ridge(matrix[5:], values[5:, 0], DAMPINGS[index] * np.linalg.norm(matrix, 2) ** 2)
        want = np.linalg.norm(matrix[:5] @ refit - values[:5, 0]) / np.linalg.norm(values[:5, 0])
        assert errors[index, 0] == pytest.approx(want, rel=1e-4)
