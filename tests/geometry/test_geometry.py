import numpy as np
import pytest
import trimesh
from hypothesis import given
from hypothesis import strategies as st

from uavlab.formats.mesh import read_meshes
from uavlab.geometry import meshing
from uavlab.geometry.frames import attitude_from_euler, local_from_geodetic

sizes = st.floats(0.3, 3)


@pytest.mark.parametrize(
    ("roll_pitch_yaw", "body", "local"),
    [
        ((0, 0, 0), (1, 0, 0), (0, 1, 0)),  # the nose points north,
        ((0, 0, 0), (0, 0, 1), (0, 0, -1)),  # and body z down
        ((0, 0, 90), (1, 0, 0), (1, 0, 0)),  # yaw turns it east
        ((0, 90, 0), (1, 0, 0), (0, 0, 1)),  # pitch lifts it
        ((90, 0, 0), (0, 1, 0), (0, 0, -1)),  # roll drops the right wing
        ((90, 30, 90), (0, 1, 0), (0.5, 0, -(0.75**0.5))),  # roll comes first, yaw last
    ],
)
def test_euler_angles_are_the_autopilots(roll_pitch_yaw, body, local):
    assert attitude_from_euler(np.array(roll_pitch_yaw)).apply(body) == pytest.approx(local, abs=1e-12)


def test_geodetic_steps_have_the_ellipsoids_radii():
    # At 45 degrees a degree is 111,132 m of latitude and 78,847 m of longitude.
    local = local_from_geodetic(np.array([[45.001, 10, 0], [45, 10.001, 0], [45, 10, 7]]), (45, 10, 0))
    assert local == pytest.approx(np.array([[0, 111.132, 0], [78.847, 0, 0], [0, 0, 7]]), abs=2e-3)


@pytest.mark.slow
@given(sizes, sizes, st.floats(0.2, 1))
def test_cylinders_and_boxes_are_closed_and_face_outwards(radius, height, spacing):
    inside_and_out = np.array([[0.01, 0.01, height / 2], [0, 0, 2 * height]])
    cylinder = meshing.cylinder(np.zeros(3), radius, height, spacing)
    box = meshing.box(np.array([-radius, -1, 0]), np.array([radius, 1, height]), spacing)
    for surface in (cylinder, box, box.refined(0.8 * spacing)):
        assert surface.is_closed(by_ground=False)
        assert surface.winding_number(inside_and_out) == pytest.approx([1, 0], abs=1e-9)
        assert surface.above_ground().is_closed(by_ground=True)
        assert not surface.above_ground().is_closed(by_ground=False)
    assert box.areas.sum() == pytest.approx(8 * radius + 4 * height * (radius + 1))


def test_a_badly_wound_mesh_is_turned_outwards(tmp_path):
    ball = trimesh.creation.icosphere(2)
    flipped = np.random.default_rng(0).random(len(ball.faces)) < 0.6
    faces = np.where(flipped[:, None], ball.faces[:, ::-1], ball.faces)
    trimesh.Trimesh(ball.vertices, faces, process=False).export(tmp_path / "ball.stl")
    surface = read_meshes([tmp_path / "ball.stl"])
    assert np.all(np.vecdot(surface.normals, surface.centroids) > 0.9)
