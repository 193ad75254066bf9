import re
import signal
import sys
from pathlib import Path

import pytest
from live import KEEP_ALL

from rcd_ros.formats import read_graph
from rcd_ros.formats.adapters import odometry_message
from rcd_ros.ros.compat import message_class

EXAMPLE = Path(__file__).resolve().parents[1] / "examples" / "gtsam_backend.py"


def test_gtsam_backend_reaches_the_batch_optimum_from_our_estimate(live, data):
    gtsam = pytest.importorskip("gtsam")
    path = data / "smallGrid3D.g2o"
    graph, vertices = gtsam.readG2o(str(path), True)
    optimum = graph.error(gtsam.LevenbergMarquardtOptimizer(graph, vertices).optimize())

    live.start()
    backend = live.run(sys.executable, EXAMPLE, "--ros-args", "-r", f"__ns:={live.namespace}")
    odometry = message_class("nav_msgs/msg/Odometry")
    publisher = live.publisher(odometry, "edges_with_covariance", KEEP_ALL)
    live.until(lambda: publisher.get_subscription_count() == 2)
    for edge in read_graph(path).edges:
        publisher.publish(odometry_message(message_class, edge))

    def started_near_the_optimum():
        runs = re.findall(r"125 poses, 297 edges: error (\S+) to (\S+)", live.log)
        return [float(after) for before, after in runs if float(before) < 2 * optimum]

    assert graph.error(vertices) > 100 * optimum
    assert live.until(started_near_the_optimum)[0] == pytest.approx(optimum, rel=1e-4)
    backend.send_signal(signal.SIGINT)
    assert backend.wait(60) == 0
