"""Markers, fixtures for pose graphs, and a DDS environment that stays on this machine."""

import csv
import os
import sys
from functools import cache
from importlib import import_module
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

ROOT = Path(__file__).resolve().parents[1]

# Set before any test imports rclpy; child processes inherit them.
os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
os.environ.pop("ROS_STATIC_PEERS", None)
os.environ.pop("ROS_DISCOVERY_SERVER", None)
if os.environ.get("ROS_DISTRO") == "humble":
    os.environ["ROS_LOCALHOST_ONLY"] = "1"
# Domains above 101 collide with Linux's ephemeral ports, and 0 is where the user's robot is.
os.environ["ROS_DOMAIN_ID"] = str(1 + os.getpid() % 101)

# Kernels that skip the check of their arguments' types for speed make it in the tests.
os.environ.setdefault("RCD_CHECK_KERNELS", "1")

# Child processes test this checkout too, wherever they start.
sys.path.insert(0, str(ROOT))
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.getenv("PYTHONPATH")]))

# The same examples on every run, and no deadline: a first call may compile kernels.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--install", action="store_true", help="also test the ways to install")


@pytest.hookimpl(tryfirst=True)  # Before `-m` chooses by the markers.
def pytest_collection_modifyitems(items):
    """A test that asks for the fixture `live` or `data` gets the marker of that name."""
    for item in items:
        for name in {"live", "data"}.intersection(item.fixturenames):
            item.add_marker(name)


def pytest_runtest_setup(item):
    if item.get_closest_marker("install") and not item.config.getoption("--install"):
        pytest.skip("installs packages; run with --install")


@pytest.fixture
def live(tmp_path):
    """A namespace for real ROS processes, and a client in it. Skips where there is no ROS."""
    from live import Live

    session = Live(tmp_path)
    yield session
    session.close()


@pytest.fixture
def messages(monkeypatch):
    """Imports a SLAM system's messages, which child processes then have too.

    Where the system's own package is not installed, it is the one that `interfaces` builds.
    """
    pytest.importorskip("rclpy", reason="needs ROS 2: install the `ros` extra")
    from interfaces import built

    folder = str(built())
    monkeypatch.setattr(sys, "path", [*sys.path, folder])
    monkeypatch.setenv("PYTHONPATH", os.environ["PYTHONPATH"] + os.pathsep + folder)
    return lambda package: import_module(f"{package}.msg")


@pytest.fixture(scope="session")
def generated(tmp_path_factory):
    """Gives the drive of a name in `DRIVES`: its g2o file, and its proven optimum."""
    from generated_graphs import DRIVES, write_drive

    folder = tmp_path_factory.mktemp("generated")
    return cache(lambda name: write_drive(folder / f"{name}.g2o", *DRIVES[name]))


@pytest.fixture(scope="session")
def data():
    """The folder of public pose graphs, which are not ours to ship."""
    folder = Path(os.environ.get("RCD_DATA") or ROOT.parent / "shared" / "data")
    if not (folder / "optima.tsv").is_file():
        pytest.skip(f"no public pose graphs in {folder}; set RCD_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def optima(data):
    """File name -> its size and proven optimal costs ("information" is None where it has none)."""
    with open(data / "optima.tsv", newline="") as table:
        return {
            row["file"]: {
                "nodes": int(row["nodes"]),
                "edges": int(row["edges"]),
                "unit": float(row["cost_unit"]),
                "information": (
                    None if row["cost_information"] == "-" else float(row["cost_information"])
                ),
            }
            for row in csv.DictReader(table, delimiter="\t")
        }
