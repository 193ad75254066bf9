"""The lidar example and the node, as real processes, on a drive of `lidar_town`."""

import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from live import KEEP_ALL
from matplotlib.figure import Figure
from nav_msgs.msg import Odometry
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import PointCloud2, PointField

EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "lidar_front_end.py"
START_SECOND = 1_712_345_678

# As Ouster's driver lays a point out, with padding and a time in nanoseconds.
POINT = np.dtype(
    {
        "names": ["x", "y", "z", "intensity", "t"],
        "formats": ["<f4", "<f4", "<f4", "<f4", "<u4"],
        "offsets": [0, 4, 8, 16, 20],
        "itemsize": 24,
    }
)
_DATATYPES = {"f4": PointField.FLOAT32, "f8": PointField.FLOAT64, "u4": PointField.UINT32}


def cloud_message(grid, seconds=0.0, row_padding=0):
    """From a structured array of (height, width)."""
    cloud = PointCloud2(height=grid.shape[0], width=grid.shape[1], point_step=grid.itemsize)
    stamp = cloud.header.stamp
    stamp.sec, stamp.nanosec = divmod(START_SECOND * 10**9 + round(seconds * 1e9), 10**9)
    cloud.header.frame_id = "lidar"
    cloud.fields = [
        PointField(name=name, offset=offset, datatype=_DATATYPES[kind.str[1:]], count=1)
        for name, (kind, offset) in grid.dtype.fields.items()
    ]
    cloud.is_bigendian = grid.dtype[0].byteorder == ">"
    cloud.row_step = cloud.width * cloud.point_step + row_padding
    cloud.data.frombytes(b"".join(row.tobytes() + bytes(row_padding) for row in grid))
    return cloud


def scan_message(drive, number):
    points, times = drive.scan(number)
    grid = np.zeros(points.shape[1::-1], POINT)
    grid["x"], grid["y"], grid["z"] = points.T
    grid["t"] = np.round(times * 1e9)
    return cloud_message(grid, drive.stamps[number])


class Lidar:
    """Starts the front end, and sends it a scan whenever it has answered the last."""

    def __init__(self, live):
        self._live = live
        arguments = ["--ros-args", "-r", f"__ns:={live.namespace}", "-p", "best_effort:=false"]
        self.process = live.run(sys.executable, EXAMPLE, *arguments)
        self.odometry = self.listen("lidar_odometry")
        self._clouds = live.client.create_publisher(PointCloud2, "points", KEEP_ALL)
        self.until(self._clouds.get_subscription_count)

    def listen(self, topic):
        heard = []
        self._live.client.create_subscription(Odometry, topic, heard.append, KEEP_ALL)
        return heard

    def until(self, probe):
        def alive_and_probe():
            assert self.process.poll() is None, self._live.log
            return probe()

        self._live.until(alive_and_probe)

    def publish(self, cloud):
        self._clouds.publish(cloud)

    def send(self, clouds):
        """Each cloud is made while the front end works on the one before it."""
        last = None
        for cloud in clouds:
            if last is not None:
                self._await_odometry(last)
            self.publish(cloud)
            last = cloud
        self._await_odometry(last)

    def repeat_until(self, cloud, probe):
        """For a start: a publisher's first messages may go out before it knows its subscribers."""
        while not probe():
            self.publish(cloud)
            self._await_any_answer(probe)

    def _await_any_answer(self, probe):
        deadline = time.monotonic() + 1.0
        self.until(lambda: probe() or time.monotonic() > deadline)

    def _await_odometry(self, cloud):
        self.until(lambda: self.odometry and self.odometry[-1].header.stamp == cloud.header.stamp)


class Trajectories(NamedTuple):
    """(n, 3) positions at the keyframes. Both estimates are aligned rigidly with the truth."""

    truth: np.ndarray
    odometry: np.ndarray
    corrected: np.ndarray
    closures: int

    def error(self, positions):
        """The absolute trajectory error: RMS, in metres."""
        return np.sqrt(np.mean(np.sum((positions - self.truth) ** 2, axis=1)))


def run_slam(live, drive):
    output = live.folder / "map.tum"
    live.start(odom_topic="lidar_odometry", robust=True, output_file=output)
    lidar = Lidar(live)
    corrected = lidar.listen("rcd/odometry")
    lidar.repeat_until(scan_message(drive, 0), lambda: lidar.odometry and corrected)
    lidar.send(scan_message(drive, number) for number in range(1, len(drive.stamps)))
    live.until(lambda: corrected[-1].header.stamp == lidar.odometry[-1].header.stamp)

    # The front end warns of an empty cloud once it has sent all closures of the clouds before it.
    lidar.publish(PointCloud2())
    lidar.until(lambda: "ignored the cloud" in live.log)
    closures = live.log.count("closed a loop")
    live.report(
        lambda report: int(report["edges"]) == int(report["nodes"]) - 1 + closures,
        status="certified",
        components=1,
        queued_messages=0,
    )
    assert live.call("rcd/save").success, live.log

    keyframes = np.loadtxt(output)
    seconds = keyframes[:, 0] - START_SECOND
    truth, _ = drive.poses(seconds)
    odometry = _positions_at(seconds, lidar.odometry)
    return Trajectories(
        truth, _aligned(odometry, truth), _aligned(keyframes[:, 1:4], truth), closures
    )


def _positions_at(seconds, messages):
    times = [m.header.stamp.sec - START_SECOND + m.header.stamp.nanosec / 1e9 for m in messages]
    points = [message.pose.pose.position for message in messages]
    positions = np.array([(point.x, point.y, point.z) for point in points])
    return np.column_stack([np.interp(seconds, times, column) for column in positions.T])


def _aligned(positions, truth):
    centred = positions - positions.mean(axis=0)
    rotation, _ = Rotation.align_vectors(truth - truth.mean(axis=0), centred)
    return rotation.apply(centred) + truth.mean(axis=0)


def plot(trajectories, path):
    truth, odometry, corrected, closures = trajectories
    travelled = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(truth, axis=0), axis=1)))
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    axes = figure.subplot_mosaic([["above", "height"], ["above", "error"]])
    for name, positions, colour in (
        ("odometry", odometry, "tab:orange"),
        ("corrected", corrected, "tab:blue"),
    ):
        label = f"{name}: {trajectories.error(positions):.2f} m RMS"
        axes["above"].plot(*positions[:, :2].T, color=colour, label=label)
        axes["height"].plot(travelled, positions[:, 2], color=colour)
        axes["error"].plot(travelled, np.linalg.norm(positions - truth, axis=1), color=colour)
    axes["above"].plot(*truth[:, :2].T, "k--", linewidth=0.8, label="truth")
    axes["height"].plot(travelled, truth[:, 2], "k--", linewidth=0.8)
    axes["above"].set(xlabel="x (m)", ylabel="y (m)", title=f"From above; {closures} loop closures")
    axes["above"].axis("equal")
    axes["above"].legend()
    axes["height"].set(ylabel="z (m)", title="Along the way")
    axes["error"].set(xlabel="distance driven (m)", ylabel="position error (m)", ylim=(0, None))
    figure.savefig(path, dpi=100)
