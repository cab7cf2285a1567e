import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from needlenav.geometry import rigid

vectors = st.tuples(*[st.floats(-3.2, 3.2)] * 3).map(np.array)


@given(vectors)
def test_the_fast_rotation_maps_agree_with_scipy(rotvec):
    matrix = Rotation.from_rotvec(rotvec).as_matrix()
    assert np.allclose(rigid.rotation_of(rotvec), matrix)
    assert np.allclose(rigid.rotation_of(rigid.rotvec_of(matrix)), matrix)


@given(vectors, vectors, vectors)
def test_the_inverse_maps_a_point_back(rotvec, shift, point):
    a_to_b = rigid.pose(rigid.rotation_of(rotvec), 100 * shift)
    assert np.allclose(
        rigid.map_points(rigid.invert(a_to_b), rigid.map_points(a_to_b, point)), point
    )


@pytest.mark.parametrize("direction", [(0, 0, 1), (0, 0, -1), (1e-14, 0, -1), (3, -4, 5)])
def test_z_can_be_turned_to_any_direction(direction):
    rotation = rigid.rotation_with_z(direction)
    assert np.allclose(rotation[:, 2], rigid.unit(direction))
    assert np.linalg.det(rotation) == pytest.approx(1)


def test_the_nearest_rotation_is_never_a_mirror():
    assert np.allclose(rigid.nearest_rotation(np.diag([2.0, 1.0, -0.1])), np.eye(3))


@pytest.mark.parametrize("count", [0, 2])
def test_empty_and_read_only_stacks_are_taken(count):
    rotations = rigid.rotation_of(np.broadcast_to([0.0, 0.0, 1.0], (count, 3)))
    rotations.flags.writeable = False
    assert rigid.rotvec_of(rotations).round(9).tolist() == [[0, 0, 1]] * count
