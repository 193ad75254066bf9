"""Builds the package for both pip and colcon. package.xml holds the version and the maintainer."""

from glob import glob
from pathlib import Path
from xml.etree import ElementTree

from setuptools import find_packages, setup

HERE = Path(__file__).resolve().parent  # `colcon build --symlink-install` runs a link to this file.
PACKAGE = {field.tag: field for field in ElementTree.parse(HERE / "package.xml").getroot()}
ROS_WHEELS = (HERE / "requirements" / "ros-wheels.txt").read_text().splitlines()

setup(
    name="rcd_ros",
    version=PACKAGE["version"].text,
    description=PACKAGE["description"].text,
    maintainer=PACKAGE["maintainer"].text,
    maintainer_email=PACKAGE["maintainer"].get("email"),
    license=PACKAGE["license"].text,
    packages=find_packages(include=["rcd_ros", "rcd_ros.*"]),
    package_data={"rcd_ros": ["py.typed"]},
    data_files=[
        ("share/ament_index/resource_index/packages", ["resource/rcd_ros"]),
        ("share/rcd_ros", ["package.xml"]),
        ("share/rcd_ros/config", glob("config/*.*")),
        ("share/rcd_ros/hook", ["resource/rcd_path.dsv"]),
        ("share/rcd_ros/launch", glob("launch/*.launch.py")),
    ],
    # numba caches compiled kernels by their source files.
    zip_safe=False,
    python_requires=">=3.10",
    install_requires=[
        "backports.zstd; python_version < '3.14'",
        "lz4",
        "matplotlib>=3.5.1",
        "numba>=0.55.1",
        "numpy>=1.21.5",
        "pyyaml",
        # rosbags 0.11.0 reads a chunk whose CRC fails.
        "rosbags>=0.11.9",
        "scipy>=1.8.0",
        "tqdm>=4.57.0",
        "transforms3d>=0.3.1",
    ],
    extras_require={
        "ros": [line for line in ROS_WHEELS if not line.startswith("#")],
        "test": ["catkin-pkg", "hypothesis", "pytest"],
        "bench": ["gtsam>=4.3.0; python_version >= '3.11'"],
        # For examples/lidar_front_end.py. Beside ROS's numpy 1, pip takes map_closures 2.0.2.
        "lidar": ["kiss-icp>=1.2.3,<1.4", "map_closures>=2.0.2,<2.3"],
    },
    entry_points={
        "console_scripts": [
            "rcd = rcd_ros.cli.main:as_process",
            "rcd_node = rcd_ros.ros.node:main",
        ],
    },
)
