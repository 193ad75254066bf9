"""A colcon workspace outside the checkout, with this package built in it."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def without_checkout():
    paths = os.environ["PYTHONPATH"].split(os.pathsep)
    return {**os.environ, "PYTHONPATH": os.pathsep.join(p for p in paths if p != str(ROOT))}


def output_of(*command, cwd, env):
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


class Workspace:
    """Start a command with `sourced` before it and `options`, and it sees the install space."""

    sourced = ("bash", "-c", 'source install/setup.bash && exec "$@"', "bash")

    def __init__(self, folder):
        self.prefix = folder / "install" / "rcd_ros"
        self.options = {"cwd": folder, "env": without_checkout() | {"ROS_HOME": str(folder)}}
        output_of(sys.executable, "-m", "colcon", "build", "--base-paths", ROOT, **self.options)

    def output_of(self, *command):
        return output_of(*self.sourced, *command, **self.options)
