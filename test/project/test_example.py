import re
import signal
import sys
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "gtsam_backend.py"


def test_gtsam_backend_reaches_the_batch_optimum_from_our_estimate(live, generated):
    gtsam = pytest.importorskip("gtsam")
    path = generated("short").path
    graph, vertices = gtsam.readG2o(str(path), True)
    optimum = graph.error(gtsam.LevenbergMarquardtOptimizer(graph, vertices).optimize())

    live.start()
    backend = live.run(sys.executable, EXAMPLE, "--ros-args", "-r", f"__ns:={live.namespace}")
    play = ("play", path, "--namespace", live.namespace, "--subscribers", 2)
    assert live.run(sys.executable, "-m", "rcd_ros", *play).wait() == 0, live.log

    def started_near_the_optimum():
        size = f"{vertices.size()} poses, {graph.size()} edges"
        runs = re.findall(size + r": error (\S+) to (\S+)", live.log)
        return [float(after) for before, after in runs if float(before) < 2 * optimum]

    assert graph.error(vertices) > 100 * optimum
    assert live.until(started_near_the_optimum)[0] == pytest.approx(optimum, rel=1e-4)
    backend.send_signal(signal.SIGINT)
    assert backend.wait(60) == 0
