"""Columns straight from a message's bytes are those of the message's objects."""

import numpy as np
import pytest
import slam_messages as sm
from hypothesis import given
from hypothesis import strategies as st

from rcd_ros.errors import InputError
from rcd_ros.formats.adapters import adapter_for
from rcd_ros.formats.bags.typestores import layouts
from rcd_ros.formats.cdr import decoding

LAYOUTS = layouts(sm.STORE)


def kimera(frames):
    """Frame names of these lengths shift all that follows them."""
    edges = [sm.kimera_edge(k, k + 1, 0, sm.TURN, np.eye(6) * (k + 1)) for k in range(len(frames))]
    message = sm.kimera(edges, dict.fromkeys(range(len(frames)), sm.STEP), robot=2)
    for length, edge, node in zip(frames, message.edges, message.nodes, strict=True):
        edge.header.frame_id = node.header.frame_id = "w" * length
    return message


def map_data(sizes):
    links = [sm.link(k + 1, k + 2, k % 3, sm.TURN, np.eye(6) * (k + 1)) for k in range(len(sizes))]
    poses = {k + 1: sm.STEP for k in range(len(sizes))}
    message = sm.map_data(sm.map_graph(links, poses, stamp=4), {k: 5.0 + k for k in poses})
    for size, node in zip(sizes, message.nodes, strict=True):
        node.data = node.data[:size]
    return message


def assert_same(message, data):
    name = message.__msgtype__
    changes = [adapter_for(name)().read(m) for m in (message, decoding.decode(data, name, LAYOUTS))]
    expected, found = ((list(c.edges), dict(c.poses), c.stamps, c.skipped) for c in changes)
    assert found == expected


@given(
    build=st.sampled_from([kimera, map_data]),
    runs=st.lists(st.tuples(st.integers(0, 12), st.sampled_from([1, 2, 17, 40])), max_size=4),
    little_endian=st.booleans(),
)
def test_elements_of_any_lengths_in_either_byte_order(build, runs, little_endian):
    message = build([length for length, count in runs for _ in range(count)])
    data = sm.STORE.serialize_cdr(message, message.__msgtype__, little_endian=little_endian)
    assert_same(message, bytes(data))


def test_sequences_of_messages_within_elements_are_stepped_over():
    point = sm.make("Point", 1.0, 2.0, 3.0)
    store = sm.get_typestore(sm.Stores.ROS2_HUMBLE)
    store.register(sm.get_types_from_msg("geometry_msgs/Point[] points\nint8 id", "a/msg/Part"))
    store.register(sm.get_types_from_msg("Part[] parts\nstring end", "a/msg/Whole"))
    parts = [store.types["a/msg/Part"]([point] * n, k) for k, n in enumerate([0, 0, 2, 2, 1, 0])]
    data = store.serialize_cdr(store.types["a/msg/Whole"](parts, "end"), "a/msg/Whole")
    message, ids = decoding.decode(bytes(data), "a/msg/Whole", layouts(store)), np.empty((6, 1))
    message.parts.copy_to(ids, "id")
    assert (ids.ravel().tolist(), message.end) == ([0, 1, 2, 3, 4, 5], "end")


@pytest.mark.parametrize("message", [kimera([3, 3, 5]), map_data([2, 9])], ids=["kimera", "map"])
def test_bytes_that_are_cut_or_too_many_are_refused(message):
    data = sm.serialised(message)
    for wrong in [*(data[:size] for size in range(len(data))), data + bytes(8), b"\0\7" + data[2:]]:
        with pytest.raises(InputError):
            decoding.decode(wrong, message.__msgtype__, LAYOUTS)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("message", [kimera([3, 3, 5]), map_data([2, 9])], ids=["kimera", "map"])
def test_any_word_may_be_garbage(message):
    data, name, refused = sm.serialised(message), message.__msgtype__, 0
    for at in range(4, len(data), 4):
        try:
            adapter_for(name)().read(
                decoding.decode(data[:at] + b"\xff" * 4 + data[at + 4 :], name, LAYOUTS)
            )
        except InputError:
            refused += 1
    assert 0 < refused < 12  # Only the lengths matter to the decoder.


def test_layouts_of_installed_types_read_rclpys_bytes():
    pytest.importorskip("rclpy")
    from rclpy.serialization import serialize_message
    from sensor_msgs.msg import PointCloud2, PointField
    from visualization_msgs.msg import Marker, MarkerArray

    from rcd_ros.ros.compat import installed_layout

    markers = [Marker(id=k, text="x" * (k // 3)) for k in range(9)]
    markers[4].points = [Marker().pose.position] * 2
    data, ids = serialize_message(MarkerArray(markers=markers)), np.empty((9, 1))
    decoding.decode(data, "visualization_msgs/msg/MarkerArray", installed_layout).markers.copy_to(
        ids, "id"
    )
    assert ids.ravel().tolist() == list(range(9))
    cloud = PointCloud2(fields=[PointField(name="x")], data=[1, 2, 3], is_dense=True)
    found = decoding.decode(
        serialize_message(cloud), "sensor_msgs/msg/PointCloud2", installed_layout
    )
    assert (found.data.tolist(), found.is_bigendian, found.is_dense) == ([1, 2, 3], False, True)
