import numpy as np
import pytest

from needlenav.freehand.pairing import ImagePairing
from needlenav.geometry.rigid import pose

IMAGE = np.zeros((2, 2))


def at(time):
    return pose(None, (100 * time, 0, 0))


def test_an_image_with_its_own_pose_waits_for_nothing():
    pairing = ImagePairing(1)
    pairing.add_pose(0, 5.0, at(5.0))
    pairing.add_image(5.0, IMAGE)
    assert [tracked.poses[0][0, 3] for tracked in pairing.ready()] == [500]


def test_an_image_waits_for_the_slowest_stream_and_is_interpolated_at_the_lag():
    pairing = ImagePairing(2, lag_s=0.03)
    pairing.add_image(0.005, IMAGE)
    for stream in (0, 1):
        assert not list(pairing.ready())
        for time in (0.0, 0.02, 0.04):
            pairing.add_pose(stream, time, at(time))
    (tracked,) = pairing.ready()
    assert [matrix[0, 3] for matrix in tracked.poses] == pytest.approx([3.5, 3.5])


def test_no_pose_is_made_up_beside_a_lost_one_or_after_the_last():
    pairing = ImagePairing(1)
    for time, matrix in [(0.0, at(0)), (0.02, None), (0.04, at(0.04))]:
        pairing.add_pose(0, time, matrix)
    for time in (0.01, 0.05, 0.4):
        pairing.add_image(time, IMAGE)
    assert [(each.time, each.poses) for each in pairing.ready()] == [(0.01, [None]), (0.05, [None])]
