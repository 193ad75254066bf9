"""The real node on plain odometry at 100 Hz, once that has made a large map with closures by stamp.

The map is loaded through `odom_topic` too, with one sample for each pose of a simulated drive. The
drive then goes on in real time. ROS is imported only in child processes, as in large_map.py.
"""

from __future__ import annotations

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmark.measure import in_child, resident_megabytes
from benchmark.online import BUDGET, percentiles
from benchmark.report import Findings, Options, Row
from rcd_ros import simulate
from rcd_ros.formats.cdr import odometry_messages, writer
from rcd_ros.formats.cdr.stamps import NANOSECONDS_PER_SECOND
from rcd_ros.formats.odometry.motion import interpolated
from rcd_ros.formats.odometry.samples import stamp_text
from rcd_ros.geometry.poses import IDENTITY_POSE, Pose, compose, pose_of_row

RATE = 100  # samples a second
SAMPLES_PER_POSE = 25  # The drive's poses are 5 m apart, which makes 20 m/s.
PERIOD_NS = NANOSECONDS_PER_SECOND // RATE
START_NS = 1000 * NANOSECONDS_PER_SECOND
NO_TWIST = (0.0,) * 42


def run(options: Options, findings: Findings) -> None:
    keyframes, seconds = options.sized((100_000, 60), (2000, 3))
    drive = Drive(keyframes, seconds)
    with TemporaryDirectory() as folder:
        cases = {
            "defaults": [],
            "state_file, robust": [f"state_file:={Path(folder, 'state.db')}", "robust:=true"],
            "refine_poses": ["refine_poses:=true"],
        }
        for name, parameters in list(cases.items())[: options.sized(len(cases), 1)]:
            row = in_child(_follow, drive, parameters)
            findings.add("From sending odometry to receiving it corrected", settings=name, **row)
            target = f"{keyframes} keyframes, {RATE} Hz, {name}"
            findings.at_most(f"{target}: messages lost", row["lost"], 0)
            findings.at_most(f"{target}: p99 in budgets", row["p99 ms"] / (1e3 * BUDGET), 1.0)


class Drive:
    """The messages, as bytes. The first `keyframes` poses are the map, and the rest come live."""

    def __init__(self, keyframes: int, seconds: int) -> None:
        self.keyframes = keyframes
        simulation = simulate.drive(keyframes + seconds * RATE // SAMPLES_PER_POSE)
        measured = map(
            pose_of_row, np.hstack([simulation.translations, simulation.quaternions_xyzw])
        )
        self._poses = [IDENTITY_POSE]
        self.closures: dict[int, list[bytes]] = {}  # By the sample at which they are found.
        edges = zip(simulation.pairs.tolist(), measured, simulation.odometry, strict=True)
        for pair, pose, is_odometry in edges:
            if is_odometry:
                self._poses.append(compose(self._poses[-1], pose))
            else:
                samples = [node * SAMPLES_PER_POSE for node in pair]
                self.closures.setdefault(max(samples), []).append(_closure(*samples, pose))
        last_of_map = (keyframes - 1) * SAMPLES_PER_POSE
        self.loaded = range(0, last_of_map + 1, SAMPLES_PER_POSE)
        self.live = range(last_of_map + 1, (len(self._poses) - 1) * SAMPLES_PER_POSE + 1)

    def odometry(self, sample: int) -> bytes:
        node, past = divmod(sample, SAMPLES_PER_POSE)
        pose = self._poses[node]
        if past:
            pose = interpolated(pose, self._poses[node + 1], past / SAMPLES_PER_POSE)
        return odometry_messages.odometry(stamp_ns(sample), "odom", "body", pose, None, NO_TWIST)

    def closures_at(self, samples: range) -> list[bytes]:
        return [message for sample in samples for message in self.closures.get(sample, ())]


def stamp_ns(sample: int) -> int:
    return START_NS + sample * PERIOD_NS


def _closure(first: int, second: int, pose: Pose) -> bytes:
    """A `geometry_msgs/TransformStamped` between two samples."""
    source, target = (f"@{stamp_text(stamp_ns(sample))}" for sample in (first, second))
    head = writer.header(0, 0, source) + writer.string(target)
    return writer.message(head, writer.float64s((*pose.translation, *pose.quaternion_xyzw)))


def _follow(drive: Drive, parameters: list[str]) -> Row:
    from benchmark.client import running_node
    from benchmark.odometry_client import OdometryClient

    with running_node("odom_topic:=odom", *parameters, topics=()) as client:
        robot = OdometryClient(client)
        robot.send_all([drive.odometry(sample) for sample in drive.loaded])
        closures = drive.closures_at(drive.loaded)
        client.send_all(closures)
        edges = str(drive.keyframes - 1 + len(closures))
        client.wait_for(
            lambda: client.latest["edges"] == edges and client.latest["status"] == "certified",
            "the proof of the map",
            seconds=600,
        )
        stream = [
            (stamp_ns(sample), drive.odometry(sample), drive.closures.get(sample, []))
            for sample in drive.live
        ]
        delays = robot.send_in_real_time(stream, RATE)
        client.wait_for(lambda: client.latest["edges"] != edges, "the new keyframes")
        return {
            "messages": len(stream),
            "closures": len(drive.closures_at(drive.live)),
            "lost": len(stream) - len(delays),
            **percentiles(np.array(delays)),
            "MB": resident_megabytes(client.process.pid),
        }
