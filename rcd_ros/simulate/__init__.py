"""Seeded pose graphs with known true poses, for the demo, the tests and the benchmark.

The algebra here is scipy's `Rotation`, and on purpose not `rcd_ros.geometry`. The truth is thus
independent of the code that it tests, and a mistake in our conventions cannot cancel out.

A seed always gives the same graph, so the order of the random draws must not change.
"""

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
