"""The node in a process of its own, and a ROS client that feeds it and listens."""

from __future__ import annotations

import os
import re
import signal
import struct
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseStamped, TransformStamped
from nav_msgs.msg import Path as PathMessage
from rclpy.duration import Duration
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, HistoryPolicy, QoSProfile
from rclpy.serialization import serialize_message
from sensor_msgs.msg import MultiDOFJointState

from rcd_ros.ros.isolation import isolated_environment
from rcd_ros.simulate import Simulation

KEEP_ALL = QoSProfile(history=HistoryPolicy.KEEP_ALL)
LATCHED = QoSProfile(depth=10, durability=DurabilityPolicy.TRANSIENT_LOCAL)
TYPES = {"pose": PoseStamped, "path": PathMessage}
BURST = 4000  # Fast DDS keeps 5,000 unacknowledged messages, and then `publish` fails.


class Client:
    """Messages go out and come in as bytes, so that the client takes little of the machine."""

    def __init__(self, process: subprocess.Popen, topics: tuple[str, ...]) -> None:
        self.process = process
        self.latest: dict[str, str] = {}
        self.reports: dict[str, dict[str, str]] = {}  # by the stamp of their estimate
        self.arrivals: dict[str, float] = {}  # of the estimates, by stamp
        self.newest: dict[str, dict[int, float]] = {topic: {} for topic in topics}  # by keyframe
        self.received_bytes: Counter[str] = Counter()
        node = rclpy.create_node("benchmark")
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(node)
        self._edges = node.create_publisher(TransformStamped, "edges", KEEP_ALL)
        node.create_subscription(DiagnosticArray, "/diagnostics", self._on_report, KEEP_ALL)
        for topic in topics:
            kind = TYPES.get(topic, MultiDOFJointState)
            hear, qos = partial(self._on_poses, topic), KEEP_ALL if topic == "changes" else LATCHED
            node.create_subscription(kind, f"rcd/{topic}", hear, qos, raw=True)
        self.wait_for(lambda: self._edges.get_subscription_count() and self.latest, "the node")

    def send(self, message: bytes) -> None:
        self._edges.publish(message)

    def send_all(self, messages: list[bytes]) -> None:
        for start in range(0, len(messages), BURST):
            for message in messages[start : start + BURST]:
                self.send(message)
            self.wait_for(
                lambda: self._edges.wait_for_all_acked(Duration(seconds=0.01)), "acknowledgement"
            )

    def listen_until(self, moment: float) -> None:
        while (left := moment - time.perf_counter()) > 0:
            self._executor.spin_once(left)

    def wait_for(self, condition: Callable[[], object], what: str, seconds: float = 120) -> None:
        deadline = time.perf_counter() + seconds
        while not condition():
            if self.process.poll() is not None or time.perf_counter() > deadline:
                raise TimeoutError(f"waited in vain for {what}; the last report: {self.latest}")
            self._executor.spin_once(0.05)

    def settle(self, edges: int, statuses: tuple[str, ...] = ("certified",)) -> None:
        """Wait until an estimate of that many edges has arrived."""
        self.wait_for(
            lambda: (
                int(self.latest["edges"]) == edges
                and self.latest["status"] in statuses
                and self.latest["solution_stamp"] in self.arrivals
            ),
            f"an estimate of {edges} edges",
        )

    def _on_report(self, message: DiagnosticArray) -> None:
        self.latest = {item.key: item.value for item in message.status[0].values}
        if "solution_stamp" in self.latest:
            self.reports.setdefault(self.latest["solution_stamp"], self.latest)

    def _on_poses(self, topic: str, data: bytes) -> None:
        now = time.perf_counter()
        seconds, nanoseconds, frame = struct.unpack_from("<iII", data, 4)  # after CDR's own header
        keyframe, at = seconds, 16 + frame + -frame % 4
        if topic == "orientations":
            self.arrivals.setdefault(f"{seconds}.{nanoseconds:09d}", now)
            keyframe = struct.unpack_from("<I", data, at)[0] - 1
        elif topic == "path":
            keyframe = struct.unpack_from("<I", data, at)[0] - 1
        elif topic == "changes":  # New nodes come last, and seven floats for each follow the names.
            names = data[at : len(data) - 56 * struct.unpack_from("<I", data, at)[0]]
            keyframe = max(map(int, re.findall(rb"\0\0\0(\d+)\0", names[-40:])), default=0)
        self.newest[topic].setdefault(keyframe, now)
        self.received_bytes[topic] += len(data)


@contextmanager
def running_node(
    *parameters: str, dds_profile: Path | None = None, topics: tuple[str, ...] = ("orientations",)
) -> Iterator[Client]:
    """Each parameter is "name:=value". All traffic stays on this machine."""
    os.environ.update(isolated_environment())
    command = [sys.executable, "-m", "rcd_ros.ros.node", "--ros-args", "--log-level", "warn"]
    command += [word for item in parameters for word in ("-p", item)]
    profile = {"FASTRTPS_DEFAULT_PROFILES_FILE": str(dds_profile)} if dds_profile else {}
    process = subprocess.Popen(command, env={**os.environ, **profile})
    try:
        rclpy.init()
        yield Client(process, topics)
    finally:
        process.send_signal(signal.SIGINT)
        process.wait()
        rclpy.try_shutdown()


def edge_messages(drive: Simulation) -> list[bytes]:
    message, messages = TransformStamped(), []
    t, q = message.transform.translation, message.transform.rotation
    columns = drive.pairs.tolist(), drive.translations.tolist(), drive.quaternions_xyzw.tolist()
    for pair, translation, quaternion in zip(*columns, strict=True):
        message.header.frame_id, message.child_frame_id = map(str, pair)
        message.header.stamp.sec = pair[1]  # ~/pose has no other name for a keyframe.
        t.x, t.y, t.z = translation
        q.x, q.y, q.z, q.w = quaternion
        messages.append(serialize_message(message))
    return messages
