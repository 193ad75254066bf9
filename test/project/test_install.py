"""The package as users install it, each time outside the checkout."""

import os
import re
import shutil
import subprocess
import sys

import pytest
from workspace import ROOT, Workspace, output_of, without_checkout

installs_ros_wheels = pytest.mark.skipif(
    "ROS_DISTRO" in os.environ, reason="the ROS wheels must not meet the ROS that is sourced"
)


def pristine():
    """Also without what the ROS wheels of this interpreter have set for themselves."""
    inherited = ("PYTHONPATH", "LD_LIBRARY_PATH", "_ROS_WHEELS_BOOTSTRAP_COMPLETE")
    return {name: value for name, value in os.environ.items() if name not in inherited}


class Venv:
    def __init__(self, folder):
        self.folder = folder
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)

    def run(self, program, *arguments):
        return output_of(self.folder / "bin" / program, *arguments, cwd=self.folder, env=pristine())

    def install(self, requirement):
        self.run("pip", "uninstall", "--yes", "rcd_ros")
        self.run("pip", "install", "--no-compile", requirement)
        assert str(self.folder) in self.run("python", "-c", "import rcd_ros; print(rcd_ros)")


@pytest.fixture(scope="module")
def venv(tmp_path_factory):
    """One for all tests, so that the dependencies are installed once."""
    folder = tmp_path_factory.mktemp("venv")
    yield Venv(folder)
    shutil.rmtree(folder)


@pytest.mark.install
@installs_ros_wheels
def test_wheel_solves_without_ros_and_runs_the_demo_with_it(venv, tmp_path):
    output_of(sys.executable, "-m", "build", "--outdir", tmp_path, cwd=ROOT, env=without_checkout())
    (wheel,) = tmp_path.glob("*.whl")
    graph = tmp_path / "triangle.g2o"
    graph.write_text("EDGE_SE2 0 1 1 0 2.1\nEDGE_SE2 1 2 1 0 2.1\nEDGE_SE2 2 0 1 0 2.1\n")
    venv.install(wheel)
    assert "rclpy" not in venv.run("pip", "list")
    assert "certified" in venv.run("rcd", "solve", graph)
    venv.install(f"{wheel}[ros]")
    assert "certified" in venv.run("rcd", "demo")


@pytest.mark.install
@installs_ros_wheels
def test_demo_runs_from_a_git_url(venv):
    if not (ROOT / ".git").exists():
        pytest.skip("this copy is not a git clone")
    url = ROOT.as_uri().replace("file://", "git+file://localhost", 1)  # pip 23 wants a host.
    venv.install(f"rcd_ros[ros] @ {url}")
    assert "certified" in venv.run("rcd", "demo")


@pytest.mark.install
def test_colcon_installs_a_node_that_runs_with_the_shipped_parameters(live, tmp_path):
    from live import edge_message, yaw

    workspace = Workspace(tmp_path)
    prefix, run = workspace.prefix, workspace.output_of
    # This is how `ros2 run` and `ros2 launch` find a package.
    find = "import ament_index_python as index; print(index.get_package_prefix('rcd_ros'))"
    assert run(sys.executable, "-c", find).strip() == str(prefix)
    assert str(prefix) in run(sys.executable, "-c", "import rcd_ros; print(rcd_ros)")
    assert run("which", "rcd").startswith(str(prefix))
    assert "solve" in run("rcd", "--help")
    share = prefix / "share" / "rcd_ros"
    assert (share / "launch" / "rcd.launch.py").is_file() and (share / "config/rcd.rviz").is_file()

    arguments = ["--params-file", share / "config" / "rcd.yaml", "-r", f"__ns:={live.namespace}"]
    node = prefix / "lib" / "rcd_ros" / "rcd_node"
    live.process = live.run(*workspace.sourced, node, "--ros-args", *arguments, **workspace.options)
    live.send([edge_message(k, (k + 1) % 3, yaw(121)) for k in range(3)])
    assert live.estimate(edges=3, status="certified").joint_names == ["0", "1", "2"]
    assert live.stop() == 0


def test_oldest_tested_versions_are_the_stated_minimums():
    stated = re.findall(r'^ +"(\w+)>=([\d.]+)",$', (ROOT / "setup.py").read_text(), re.MULTILINE)
    tested = re.findall(r"(\w+)==([\d.]+)", (ROOT / "requirements" / "oldest.txt").read_text())
    assert stated and sorted(stated) == sorted(tested)
