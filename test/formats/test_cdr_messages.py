"""The messages that we read and write as bytes agree with those of rosbags' serialiser."""

import numpy as np
import pytest
import slam_messages as sm

from rcd_ros.formats.adapters import OdometryAdapter, base, odometry_message
from rcd_ros.formats.cdr import pose_messages
from rcd_ros.formats.cdr.edge_messages import as_odometry
from rcd_ros.formats.cdr.stamps import split_seconds
from rcd_ros.graph.records import Edges

TYPES = sm.STORE.types.__getitem__
FRAMES = ["", "map", "odom", "robot_1/map"]  # Each needs other padding.
POSES = np.arange(21.0).reshape(3, 7)


def numbers(raw_pose):
    return [*raw_pose[0], *raw_pose[1]]


@pytest.mark.parametrize(
    ("seconds", "expected"),
    [
        (2.5, (2, 500_000_000)),
        (-1.25, (-2, 750_000_000)),
        (1.9999999999, (1, 999_999_999)),
        (2.0**40, (2**31 - 1, 999_999_999)),
    ],
)
def test_seconds_split_into_what_a_message_holds(seconds, expected):
    assert split_seconds(seconds) == expected


@pytest.mark.parametrize("count", [0, 1, 3])
@pytest.mark.parametrize("frame", FRAMES)
def test_a_path_has_each_pose_with_its_stamp(frame, count):
    data = pose_messages.path(7 * 10**9, frame, np.array([1.5, 0.0, 3.0])[:count], POSES[:count])
    poses = sm.STORE.deserialize_cdr(data, "nav_msgs/msg/Path").poses
    assert [numbers(base.raw_pose(item.pose)) for item in poses] == POSES[:count].tolist()
    assert [base.seconds(item.header) for item in poses] == [1.5, 7.0, 3.0][:count]
    assert [item.header.frame_id for item in poses] == [frame] * count


@pytest.mark.parametrize("count", [0, 1, 3])
@pytest.mark.parametrize("frame", FRAMES)
def test_a_joint_state_has_each_pose_with_its_name(frame, count):
    names = pose_messages.JointNames().encode([4, "door", 1000][:count])
    data = pose_messages.joint_state(0, frame, names, POSES[:count])
    message = sm.STORE.deserialize_cdr(data, "sensor_msgs/msg/MultiDOFJointState")
    assert message.joint_names == ["4", "door", "1000"][:count]
    assert [numbers(base.raw_transform(t)) for t in message.transforms] == POSES[:count].tolist()


def test_edges_go_to_bytes_and_back_as_they_do_through_objects():
    sent = [sm.odometry(10**k, 10**k + 1, sm.TURN, np.eye(6) * (1 + k % 2)) for k in range(9)]
    edges = [OdometryAdapter().read(message).edges[0] for message in sent]
    data = list(as_odometry(Edges.of(edges), [2.5] * len(edges)))
    assert data == [sm.serialised(odometry_message(TYPES, edge, 2.5)) for edge in edges]
    change = OdometryAdapter().read_many(data)
    assert (change.edges, set(change.stamps.values())) == (edges, {2.5})


def test_bytes_that_need_a_closer_look_are_left_to_read():
    message = sm.odometry(1, 2)
    data = sm.serialised(message)
    big_endian = bytes(sm.STORE.serialize_cdr(message, sm.ODOMETRY, little_endian=False))
    named = sm.serialised(sm.odometry("door", "hall"))
    for other in [big_endian, named, *(data[:size] for size in range(len(data)))]:
        assert OdometryAdapter().read_many([data, other]) is None
