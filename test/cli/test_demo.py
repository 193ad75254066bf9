"""`rcd demo`, as the README's first command runs it."""

import re
import subprocess
import sys

import pytest


@pytest.mark.live
def test_demo_lessens_the_error_and_warns_of_nothing(tmp_path):
    pytest.importorskip("rclpy")
    from rcd_ros.runtime.notice import COMPILE_NOTICE

    picture = tmp_path / "demo.png"
    command = [sys.executable, "-m", "rcd_ros", "demo", "--plot", picture]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=600, check=False)
    assert ended.returncode == 0, ended.stderr
    ours = [line for line in ended.stderr.splitlines() if line.startswith(("rcd:", "[WARN"))]
    assert [line for line in ours if COMPILE_NOTICE not in line] == []
    before, after = re.findall(r"([\d.]+) deg +([\d.]+) m", ended.stdout)
    assert all(float(now) < float(then) for then, now in zip(before, after, strict=True))
    assert "Status: certified" in ended.stdout
    assert picture.read_bytes().startswith(b"\x89PNG")
