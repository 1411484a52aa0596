import os
import subprocess
import sys

import numpy as np
import pytest
from closed_form import ETA, Antenna, K, angles_to_basis, error_db, sphere
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from uavlab.geometry import meshing
from uavlab.geometry.dipoles import Dipoles
from uavlab.geometry.radiators import thin_dipole
from uavlab.kernels.medians import window_medians
from uavlab.samples.averaging import ProbePoses
from uavlab.sources.basis import dipole_basis
from uavlab.sources.operator import Operator
from uavlab.sources.rwg import rwg_basis

seeds = st.integers(0, 2**32 - 1)


def random_complex(rng, *shape):
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0]


@given(seeds, st.integers(1, 300), st.floats(-1, 3))
def test_electric_and_magnetic_dipoles_match_the_textbook(seed, count, log_range):
    rng = np.random.default_rng(seed)
    position, moment, points = rng.standard_normal(3), random_complex(rng, 6), sphere(count, 10**log_range)
    e, h = Antenna((position, moment[:3])).fields(position + points)
    dual_e, dual_h = Antenna((position, moment[3:])).fields(position + points)
    got = Dipoles(position[None], moment[None]).near_field(position + points, K)
    assert error_db(got, np.hstack([e - ETA * dual_h, ETA * h + dual_e])) < -228  # rounding alone


@given(seeds)
def test_the_far_field_is_the_limit_of_the_near_field(seed):
    rng = np.random.default_rng(seed)
    dipoles, directions = Dipoles(rng.standard_normal((4, 3)), random_complex(rng, 2, 4, 6)), sphere(20, 1)
    distant = 1e6 * dipoles.near_field(1e6 * directions, K)[..., :3]  # a whole number of wavelengths
    fresnel_phase = K * np.sum(dipoles.positions**2, axis=1).max() / 2e6  # what is left at that range
    assert error_db(dipoles.far_field(directions, K), distant) < 20 * np.log10(2 * fresnel_phase)


@given(seeds)
def test_images_cancel_tangential_e_and_normal_h_on_the_ground(seed):
    rng = np.random.default_rng(seed)
    dipoles = Dipoles(rng.random((3, 3)) + 0.1, random_complex(rng, 3, 6)).with_images()
    fields = dipoles.near_field(rng.standard_normal((30, 3)) * [3, 3, 0], K)
    assert np.abs(fields[:, [0, 1, 5]]).max() < 1e-14 * np.abs(fields).max()


@pytest.mark.parametrize("length", [0.1, 0.47, 0.75, 1.0, 1.5, 2.5])
def test_a_thin_dipole_has_the_closed_form_pattern(length):
    theta = np.linspace(1, 179, 90)
    radial, along_theta, _ = angles_to_basis(theta, 0)
    got = np.sum(thin_dipole(np.array([0, 0, 1.0]), length, K).far_field(radial, K) * along_theta, 1)
    want = (np.cos(np.pi * length * radial[:, 2]) - np.cos(np.pi * length)) / np.sin(np.radians(theta))
    assert error_db(got / got[30], want / want[30]) < -62


@pytest.mark.parametrize("ground", [False, True])
@pytest.mark.parametrize("kind", ["dipoles", "rwg"])
def test_the_operator_its_adjoint_and_both_precisions_agree(kind, ground):
    rng = np.random.default_rng(1)
    surface = meshing.box(np.array([100.0, 0, 0.1]), np.array([101.0, 1, 1]), 0.5)
    basis = dipole_basis(surface, 0.5) if kind == "dipoles" else rwg_basis(surface, ground=ground)
    probe = Dipoles(0.1 * rng.standard_normal((2, 3)), random_complex(rng, 2, 6))
    points, rotations = sphere(50, 8, 0.1) + np.array([100, 0, 0]), Rotation.random(50, rng).as_matrix()
    poses = ProbePoses(np.full(50, "p"), points[:, None], rotations[:, None], np.ones((50, 1)))
    double, single = (Operator(basis, poses, {"p": probe}, K, ground, each) for each in ("double", "single"))
    x, y = random_complex(rng, basis.size, 1), random_complex(rng, 50, 1)

    # The operator radiates the probe on to the sources. Reciprocity says that this is the reverse.
    sources, placed = basis.dipoles(x), probe.placed(points, rotations)
    fields = (sources.with_images() if ground else sources).near_field(placed.positions.reshape(-1, 3), K)
    direct = np.sum(fields.reshape(50, 2, 6) * placed.moments * [1, 1, 1, -1, -1, -1], axis=(1, 2))
    assert error_db(double.forward(x)[:, 0], direct) < -260  # rounding alone
    assert np.vdot(y, double.forward(x)) == pytest.approx(np.vdot(double.adjoint(y), x))
    assert single.matrix().dtype == np.complex64
    assert error_db(single.matrix(), double.matrix()) < -102


@pytest.mark.slow
def test_compilation_is_announced_the_first_time_only(tmp_path):
    script = (
        "import logging, numpy as np; from uavlab.kernels.radiation import fill_phase_factors as fill; "
        "logging.basicConfig(level='INFO'); fill(np.ones((1, 3)), np.ones((3, 1)), np.ones((1, 1), complex))"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    runs = [
        subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, check=True)
        for _ in range(2)
    ]
    assert [run.stderr.count(b"Compiling") for run in runs] == [1, 0]


@pytest.mark.parametrize("window", [1, 3, 15, 201])
@pytest.mark.parametrize("dtype", [np.float32, float])
def test_running_medians_are_those_of_numpy_even_among_equal_values(window, dtype):
    signal = np.random.default_rng(window).standard_normal(600).round(1).astype(dtype)
    windows = np.lib.stride_tricks.sliding_window_view(signal, window)
    assert np.array_equal(window_medians(signal, window), np.median(windows, axis=1))
