"""Drives as plain odometry, with their truth: samples, closures by stamp, and bags of both."""

from typing import NamedTuple

import numpy as np
from rosbags.rosbag2 import StoragePlugin, Writer
from scipy.spatial.transform import Rotation

from rcd_ros.formats import read_graph
from rcd_ros.formats.adapters import base
from rcd_ros.formats.bags.typestores import known_types
from rcd_ros.formats.cdr import odometry_messages
from rcd_ros.formats.odometry.samples import ODOMETRY_TYPE, Sample, stamp_text
from rcd_ros.geometry.poses import Pose, compose, invert

START_NS = 1_712_345_678_000_000_000
PERIOD_NS = 50_000_000
NO_COVARIANCE = (0.0,) * 36
TWIST = (1.0, 0.0, 0.0, 0.0, 0.0, 0.2, *np.diag([0.5] * 6).ravel().tolist())
TRANSFORM_TYPE = "geometry_msgs/msg/TransformStamped"


class Closure(NamedTuple):
    source: str
    target: str
    pose: Pose


def pose(x=0.0, y=0.0, z=0.0, yaw=0.0, pitch=0.0, roll=0.0):
    quaternion = Rotation.from_euler("ZYX", [yaw, pitch, roll]).as_quat()
    return Pose((float(x), float(y), float(z)), tuple(quaternion.tolist()))


def row(pose):
    """Seven numbers, with the quaternion's sign made unique."""
    quaternion = np.array(pose.quaternion_xyzw)
    return np.array([*pose.translation, *quaternion * np.copysign(1.0, quaternion[3])])


def hilly_circle(count, steps_per_lap=300):
    """True poses 0.1 m apart, which turn about all axes and never repeat a step."""
    radius = 0.1 * steps_per_lap / (2 * np.pi)
    return [
        pose(3 + radius * np.sin(a), 2 - radius * np.cos(a), 0.3 * np.sin(2 * a), a + 0.1,
             0.1 * np.cos(2 * a), 0.05 * np.sin(3 * a))
        for a in 2 * np.pi / steps_per_lap * np.arange(count)
    ]  # fmt: skip


def drifting(truth, yaw_per_step=5e-4):
    """The odometry of these poses, with a gyroscope's bias."""
    poses = [truth[0]]
    for before, after in zip(truth, truth[1:], strict=False):
        step = compose(compose(invert(before), after), pose(yaw=yaw_per_step))
        poses.append(compose(poses[-1], step))
    return poses


def from_origin(poses):
    """As an odometry has them that was reset at the first."""
    return [compose(invert(poses[0]), each) for each in poses]


def samples(poses, first=0, frames=("odom", "base_link"), period_ns=PERIOD_NS):
    """The first has the stamp of step `first`."""
    return [
        Sample(START_NS + k * period_ns, *frames, each, NO_COVARIANCE, TWIST)
        for k, each in enumerate(poses, first)
    ]


def at(step, period_ns=PERIOD_NS):
    """The name of the body at this step, which may be between two samples."""
    return "@" + stamp_text(START_NS + round(step * period_ns))


def closure(truth, first, second):
    return Closure(at(first), at(second), compose(invert(truth[first]), truth[second]))


def as_bytes(sample):
    return odometry_messages.odometry(*sample)


def write_bag(path, items, odom_topic="/odom", closure_topic="/edges"):
    """Samples and closures, in this order."""
    store = known_types()
    types = store.types.__getitem__
    with Writer(path, version=8, storage_plugin=StoragePlugin.MCAP) as writer:
        odometry = writer.add_connection(odom_topic, ODOMETRY_TYPE, typestore=store)
        closures = writer.add_connection(closure_topic, TRANSFORM_TYPE, typestore=store)
        for time_ns, item in enumerate(items, 1):
            if isinstance(item, Sample):
                writer.write(odometry, time_ns, as_bytes(item))
                continue
            message = types(TRANSFORM_TYPE)(
                header=base.header_message(types, 0.0, item.source),
                child_frame_id=item.target,
                transform=base.transform_message(types, *item.pose),
            )
            writer.write(closures, time_ns, store.serialize_cdr(message, TRANSFORM_TYPE))
    return path


def kitti_as_odometry(graph, period_ns=100_000_000):
    """A sample for each node of a graph file, each followed by the closures that end there."""
    steps, closures = {}, {}
    for edge in graph.edges:
        measured = Pose(edge.translation, edge.quaternion_xyzw)
        if edge.target == edge.source + 1 and edge.target not in steps:
            steps[edge.target] = measured
        else:
            names = at(edge.source, period_ns), at(edge.target, period_ns)
            closures.setdefault(max(edge.source, edge.target), []).append(Closure(*names, measured))
    poses = [pose()]
    for node in range(1, len(steps) + 1):
        poses.append(compose(poses[-1], steps[node]))
    stream = enumerate(samples(poses, period_ns=period_ns))
    return [item for node, sample in stream for item in (sample, *closures.get(node, ()))]


def kitti_error(data, stamps, quaternions_xyzw):
    """The mean degrees by which keyframes of `kitti_as_odometry` are off, once aligned."""
    truth = read_graph(data / "kitti_05_truth.g2o").poses
    nodes = np.rint(10 * (np.asarray(stamps) - START_NS / 1e9)).astype(int).tolist()
    true = Rotation.from_quat([truth[node].quaternion_xyzw for node in nodes])
    offsets = true * Rotation.from_quat(quaternions_xyzw).inv()
    return np.degrees((offsets.mean().inv() * offsets).magnitude().mean())
