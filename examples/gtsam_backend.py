"""A backend that starts GTSAM's full SE(3) optimisation from the estimate of rcd_node.

It hears the same edges as the node, whose frame ids must here be integers. Start both, then play:

    rcd_node &
    python examples/gtsam_backend.py &
    rcd play graph.g2o --subscribers 2
"""

from __future__ import annotations

import gtsam
import numpy as np
import rclpy
from geometry_msgs.msg import Point, Quaternion, Vector3
from nav_msgs.msg import Odometry
from rclpy.executors import ExternalShutdownException
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, HistoryPolicy, QoSProfile
from sensor_msgs.msg import MultiDOFJointState

ROTATION_FIRST = np.ix_([3, 4, 5, 0, 1, 2], [3, 4, 5, 0, 1, 2])  # ROS has translation first.


def pose3(position: Point | Vector3, q: Quaternion) -> gtsam.Pose3:
    return gtsam.Pose3(gtsam.Rot3(q.w, q.x, q.y, q.z), [position.x, position.y, position.z])


class Backend(Node):
    """Once a second, optimises all edges from the latest estimate, if either has changed."""

    def __init__(self) -> None:
        super().__init__("gtsam_backend")
        self._edges: list[Odometry] = []
        self._estimate = MultiDOFJointState()
        self._changed = False
        keep_all = QoSProfile(history=HistoryPolicy.KEEP_ALL)
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self.create_subscription(Odometry, "edges_with_covariance", self._on_edge, keep_all)
        self.create_subscription(MultiDOFJointState, "rcd/orientations", self._on_estimate, latched)
        self.create_timer(1.0, self._optimise)

    def _on_edge(self, edge: Odometry) -> None:
        self._edges.append(edge)
        self._changed = True

    def _on_estimate(self, estimate: MultiDOFJointState) -> None:
        self._estimate = estimate
        self._changed = True

    def _optimise(self) -> None:
        if not (self._changed and self._estimate.joint_names):
            return
        self._changed = False
        guess = gtsam.Values()
        for name, pose in zip(self._estimate.joint_names, self._estimate.transforms, strict=True):
            guess.insert(int(name), pose3(pose.translation, pose.rotation))
        graph = self._factors_within(guess)
        edges = graph.size()
        first = int(self._estimate.joint_names[0])  # A prior on it fixes the frame of the map.
        graph.addPriorPose3(first, guess.atPose3(first), gtsam.noiseModel.Isotropic.Sigma(6, 1e-3))

        optimiser = gtsam.LevenbergMarquardtOptimizer(graph, guess)
        result = optimiser.optimize()
        self.get_logger().info(
            f"{guess.size()} poses, {edges} edges: error {graph.error(guess):.6g} "
            f"to {graph.error(result):.6g} in {optimiser.iterations()} iterations"
        )

    def _factors_within(self, guess: gtsam.Values) -> gtsam.NonlinearFactorGraph:
        """The newest edges may reach nodes that the estimate does not have yet."""
        graph = gtsam.NonlinearFactorGraph()
        for edge in self._edges:
            i, j = int(edge.header.frame_id), int(edge.child_frame_id)
            if guess.exists(i) and guess.exists(j):
                covariance = edge.pose.covariance.reshape(6, 6)[ROTATION_FIRST]
                noise = gtsam.noiseModel.Gaussian.Covariance(covariance)
                measured = pose3(edge.pose.pose.position, edge.pose.pose.orientation)
                graph.add(gtsam.BetweenFactorPose3(i, j, measured, noise))
        return graph


def main() -> None:
    rclpy.init()
    try:
        rclpy.spin(Backend())
    except (KeyboardInterrupt, ExternalShutdownException):
        pass
    finally:
        rclpy.try_shutdown()


if __name__ == "__main__":
    main()
