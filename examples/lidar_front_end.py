"""A lidar front end. With rcd_node as its back end, it is a whole lidar SLAM system.

    points (PointCloud2) --> KISS-ICP ----------> lidar_odometry (Odometry)
                                '--> MapClosures --> edges (TransformStamped, from @stamp to @stamp)

It knows nothing of keyframes: a loop closure names its two ends by the stamps of their scans.
Install the extra `lidar`, then start both nodes:

    rcd_node --ros-args -p odom_topic:=lidar_odometry -p robust:=true &
    python examples/lidar_front_end.py --ros-args -r points:=/velodyne_points

Parameters:
    max_range    Farther points are left out. It sets every other length too: try 30.0 indoors.
    min_range    Nearer points are left out, such as those on the robot itself.
    best_effort  Hears any publisher of clouds. Set it to false to lose none from a reliable one.

A scan whose points have times is deskewed. Its pose is then the sensor's at its last point.
Poses are 4x4 matrices, and `T_a_b` takes points from the frame b to the frame a.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import rclpy
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, Quaternion, TransformStamped, Vector3
from kiss_icp.config import KISSConfig
from kiss_icp.kiss_icp import KissICP
from kiss_icp.mapping import VoxelHashMap
from kiss_icp.registration import Registration
from kiss_icp.voxelization import voxel_down_sample
from map_closures.config import MapClosuresConfig
from map_closures.map_closures import MapClosures
from nav_msgs.msg import Odometry
from rclpy.executors import ExternalShutdownException
from rclpy.node import Node
from rclpy.qos import HistoryPolicy, QoSProfile, ReliabilityPolicy
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import PointCloud2, PointField

FIELD_TYPES = {
    PointField.INT8: "i1",
    PointField.UINT8: "u1",
    PointField.INT16: "i2",
    PointField.UINT16: "u2",
    PointField.INT32: "i4",
    PointField.UINT32: "u4",
    PointField.FLOAT32: "f4",
    PointField.FLOAT64: "f8",
}
TIME_FIELDS = ("t", "time", "timestamp", "time_stamp", "offset_time")  # Each driver has its own.
LEAST_POINTS = 100  # Fewer than these fix no pose, in a scan or in a map.
QUEUED_SCANS = 50  # They wait while a finished local map is searched for closures.

VOXELS_PER_RANGE = 100  # KISS-ICP's own rule: voxels of 1 m for a range of 100 m.
MAP_LENGTH = 0.5  # Of max_range. Shorter local maps give closures sooner, but hold fewer features.
CANDIDATES = 3  # So many proposals are checked for each map. Each costs a registration.
LEAST_OVERLAP = 0.4  # See `LoopCloser._overlap`. More loses true closures, less admits false ones.


def read_cloud(cloud: PointCloud2) -> tuple[np.ndarray, np.ndarray]:
    """The (n, 3) finite points, and their (n,) times in any unit, or no times if it has none.

    Raises `ValueError` if the cloud's fields do not describe such points.
    """
    fields = {field.name: field for field in cloud.fields if field.datatype in FIELD_TYPES}
    if not fields.keys() >= {"x", "y", "z"}:
        raise ValueError(f"it needs the fields x, y and z, and has {list(fields)}")
    if len(cloud.data) < cloud.height * cloud.width * cloud.point_step or not cloud.data:
        raise ValueError(f"it has {len(cloud.data)} bytes for {cloud.height}x{cloud.width} points")
    if cloud.height > 1 and cloud.row_step < cloud.width * cloud.point_step:
        raise ValueError(f"its row_step of {cloud.row_step} is too short for {cloud.width} points")

    def values(name: str) -> np.ndarray:
        byte_order = ">" if cloud.is_bigendian else "<"
        grid = np.ndarray(
            shape=(cloud.height, cloud.width),
            dtype=byte_order + FIELD_TYPES[fields[name].datatype],
            buffer=cloud.data,
            offset=fields[name].offset,
            strides=(cloud.row_step, cloud.point_step),
        )
        return grid.astype(float).ravel()

    points = np.column_stack([values("x"), values("y"), values("z")])
    has_return = np.isfinite(points).all(axis=1)
    for name in TIME_FIELDS:
        if name in fields:
            times = values(name)[has_return]
            if np.isfinite(times).all() and (times != times[:1]).any():  # Simulators send zeros.
                return points[has_return], times
    return points[has_return], np.empty(0)


def transformed(T_a_b: np.ndarray, points_b: np.ndarray) -> np.ndarray:
    return points_b @ T_a_b[:3, :3].T + T_a_b[:3, 3]


def above_ground(points: np.ndarray, size: float) -> np.ndarray:
    """The points that are more than `size` above the lowest in their square of that size."""
    squares, square_of_point = np.unique(points[:, :2] // size, axis=0, return_inverse=True)
    square_of_point = square_of_point.ravel()
    lowest = np.full(len(squares), np.inf)
    np.minimum.at(lowest, square_of_point, points[:, 2])
    return points[points[:, 2] > lowest[square_of_point] + size]


class LocalMap(NamedTuple):
    """The scans of one stretch of the way, in the frame of the scan in its middle."""

    stamp: Time  # Of that scan.
    points: np.ndarray  # (n, 3)
    structure: np.ndarray  # Those of the points that are clear of the ground.


class Closure(NamedTuple):
    old: Time
    new: Time
    T_old_new: np.ndarray
    overlap: float


class LoopCloser:
    """Gathers scans into local maps, and finds each finished map's place among the earlier ones.

    MapClosures proposes a pose from features of the two maps as seen from above. ICP refines that
    pose, and it becomes a closure if the maps then overlap.
    """

    def __init__(self, max_range: float) -> None:
        self._voxel_size = max_range / VOXELS_PER_RANGE
        self._map_length = MAP_LENGTH * max_range
        resolution = self._voxel_size / 2
        self._detector = MapClosures(MapClosuresConfig(density_map_resolution=resolution))
        self._icp = Registration(max_num_iterations=100, convergence_criterion=1e-4)
        self._maps: list[LocalMap] = []
        # The unfinished map, in the odometry's frame. MapClosures looks at the density of points.
        # With more than one to a voxel, the nearest walls would outshine all other features.
        self._voxels = VoxelHashMap(resolution, max_distance=np.inf, max_points_per_voxel=1)
        self._start = np.zeros(3)
        self._middle: tuple[Time, np.ndarray] | None = None

    def add(self, stamp: Time, T_odom_scan: np.ndarray, points: np.ndarray) -> list[Closure]:
        """Take a scan. Returns the closures of the local map that it finishes, if it does."""
        self._voxels.add_points(transformed(T_odom_scan, points))
        position = T_odom_scan[:3, 3]
        distance = np.linalg.norm(position - self._start)
        if self._middle is None:
            if distance > self._map_length / 2:
                self._middle = stamp, T_odom_scan
            return []
        if distance < self._map_length:
            return []
        middle_stamp, T_odom_middle = self._middle
        map_points = transformed(np.linalg.inv(T_odom_middle), self._voxels.point_cloud())
        self._voxels.clear()
        self._start = position
        self._middle = None
        return self._add_map(middle_stamp, map_points)

    def _add_map(self, stamp: Time, points: np.ndarray) -> list[Closure]:
        candidates = self._detector.get_closures(len(self._maps), points)
        candidates.sort(key=lambda candidate: candidate.number_of_inliers, reverse=True)
        new = LocalMap(stamp, points, above_ground(points, self._voxel_size))
        self._maps.append(new)

        closures = []
        for candidate in candidates[:CANDIDATES]:
            old = self._maps[candidate.source_id]
            T_old_new = self._refined(old, new, np.linalg.inv(candidate.pose))
            overlap = self._overlap(old, new, T_old_new)
            if overlap >= LEAST_OVERLAP:
                closures.append(Closure(old.stamp, new.stamp, T_old_new, overlap))
        return closures

    def _refined(self, old: LocalMap, new: LocalMap, T_old_new: np.ndarray) -> np.ndarray:
        target = VoxelHashMap(self._voxel_size, max_distance=np.inf, max_points_per_voxel=20)
        target.add_points(old.points)
        return self._icp.align_points_to_map(
            points=voxel_down_sample(new.points, 1.5 * self._voxel_size),
            voxel_map=target,
            initial_guess=T_old_new,
            max_correspondance_distance=2 * self._voxel_size,
            kernel=self._voxel_size / 3,
        )

    def _overlap(self, old: LocalMap, new: LocalMap, T_old_new: np.ndarray) -> float:
        """The share of the smaller map's structure that the other map has too.

        The ground does not count, as it fits the ground of any other place.
        """
        smaller, larger = sorted([old.structure, transformed(T_old_new, new.structure)], key=len)
        if len(smaller) < LEAST_POINTS:
            return 0.0
        distances, _ = cKDTree(larger).query(smaller, distance_upper_bound=self._voxel_size / 2)
        return float(np.isfinite(distances).mean())


class FrontEnd(Node):
    def __init__(self) -> None:
        super().__init__("lidar_front_end")
        self._max_range = self.declare_parameter("max_range", 100.0).value
        self._min_range = self.declare_parameter("min_range", 1.0).value
        if not 0.0 <= self._min_range < self._max_range < np.inf:
            raise SystemExit("error: min_range must be from 0 to max_range, which must be finite")
        self._start_afresh()

        keep_all = QoSProfile(history=HistoryPolicy.KEEP_ALL)
        self._odometry = self.create_publisher(Odometry, "lidar_odometry", QoSProfile(depth=100))
        self._edges = self.create_publisher(TransformStamped, "edges", keep_all)
        clouds = QoSProfile(depth=QUEUED_SCANS)
        if self.declare_parameter("best_effort", True).value:
            clouds.reliability = ReliabilityPolicy.BEST_EFFORT
        self.create_subscription(PointCloud2, "points", self._on_cloud, clouds)

    def _start_afresh(self) -> None:
        config = KISSConfig()
        config.data.max_range = self._max_range
        config.data.min_range = self._min_range
        config.mapping.voxel_size = self._max_range / VOXELS_PER_RANGE
        self._kiss = KissICP(config)
        self._closer = LoopCloser(self._max_range)
        self._last_stamp = Time()

    def _on_cloud(self, cloud: PointCloud2) -> None:
        stamp = cloud.header.stamp
        try:
            points, times = read_cloud(cloud)
            self._check_enough_in_range(points)
        except ValueError as error:
            warning = f"ignored the cloud {frame_at(stamp)}: {error}"
            self.get_logger().warning(warning, throttle_duration_sec=1.0)
            return
        if (stamp.sec, stamp.nanosec) < (self._last_stamp.sec, self._last_stamp.nanosec):
            self.get_logger().warning(f"time ran backwards to {frame_at(stamp)}; starting afresh")
            self._start_afresh()
        self._last_stamp = stamp

        deskewed, _ = self._kiss.register_frame(points, times)
        self._publish_odometry(cloud, self._kiss.last_pose)
        for closure in self._closer.add(stamp, self._kiss.last_pose, deskewed):
            self._publish_closure(closure)

    def _check_enough_in_range(self, points: np.ndarray) -> None:
        ranges = np.linalg.norm(points, axis=1)
        count = np.count_nonzero((self._min_range < ranges) & (ranges < self._max_range))
        if count < LEAST_POINTS:
            raise ValueError(f"only {count} of its points are between min_range and max_range")

    def _publish_odometry(self, cloud: PointCloud2, T_odom_scan: np.ndarray) -> None:
        """The covariance stays zero, which means unknown."""
        odometry = Odometry(child_frame_id=cloud.header.frame_id)
        odometry.header.stamp = cloud.header.stamp
        odometry.header.frame_id = "odom_lidar"
        x, y, z = T_odom_scan[:3, 3].tolist()
        odometry.pose.pose.position = Point(x=x, y=y, z=z)
        odometry.pose.pose.orientation = quaternion_of(T_odom_scan)
        self._odometry.publish(odometry)

    def _publish_closure(self, closure: Closure) -> None:
        old, new = frame_at(closure.old), frame_at(closure.new)
        edge = TransformStamped(child_frame_id=new)
        edge.header.stamp = closure.new
        edge.header.frame_id = old
        x, y, z = closure.T_old_new[:3, 3].tolist()
        edge.transform.translation = Vector3(x=x, y=y, z=z)
        edge.transform.rotation = quaternion_of(closure.T_old_new)
        self._edges.publish(edge)
        self.get_logger().info(f"closed a loop from {old} to {new}: {closure.overlap:.0%} overlap")


def frame_at(stamp: Time) -> str:
    """The name by which rcd_node knows the robot at that time."""
    return f"@{stamp.sec}.{stamp.nanosec:09d}"


def quaternion_of(pose: np.ndarray) -> Quaternion:
    x, y, z, w = Rotation.from_matrix(pose[:3, :3]).as_quat().tolist()
    return Quaternion(x=x, y=y, z=z, w=w)


def main() -> None:
    rclpy.init()
    try:
        rclpy.spin(FrontEnd())
    except (KeyboardInterrupt, ExternalShutdownException):
        pass
    finally:
        rclpy.try_shutdown()


if __name__ == "__main__":
    main()
