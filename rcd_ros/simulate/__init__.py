"""Seeded pose graphs with known true poses, for the demo, the tests and the benchmark."""

from rcd_ros.simulate.field import field_drive
from rcd_ros.simulate.graphs import lattice, sfm_graph, slam_graph, sparse_random_graph
from rcd_ros.simulate.measurement import Simulation, angular_errors
from rcd_ros.simulate.streets import drive

__all__ = [
    "Simulation",
    "angular_errors",
    "drive",
    "field_drive",
    "lattice",
    "sfm_graph",
    "slam_graph",
    "sparse_random_graph",
]
