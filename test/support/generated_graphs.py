"""Generated drives as g2o files, for tests that need some graph and its proven optimum.

The optimum is found and proven here, with numpy and scipy, and so owes nothing to the solver.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from graph_text import diagonal, row
from rotations import connection_matrix, cost_of
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.transform import Rotation

from rcd_ros.simulate import drive

# Name -> the number of poses, and whether the drive is planar.
DRIVES = {"short": (125, False), "long": (800, False), "planar": (400, True)}
SIGMA = 0.01  # radians
TRANSLATION_INFORMATION = 100.0


class GeneratedGraph(NamedTuple):
    path: Path
    optimum: dict  # As a value of the fixture `optima`: nodes, edges, unit and information.


def write_drive(path, nodes, planar=False, seed=0):
    """Nodes 0 to `nodes - 1` with dead-reckoned vertices, and edges of unequal information."""
    simulation = drive(nodes, SIGMA, seed, planar=planar)
    pairs, translations = simulation.pairs, simulation.translations
    measured = Rotation.from_quat(simulation.quaternions_xyzw)
    assert len(pairs) >= nodes, "this drive closes no loop"
    weights = np.random.default_rng(seed).uniform(0.2, 5.0, len(pairs)) / SIGMA**2
    positions, rotations = dead_reckon(pairs, translations, measured)

    kind = "SE2" if planar else "SE3:QUAT"
    translation_axes, rotation_axes = (2, 1) if planar else (3, 3)
    lines = [
        f"VERTEX_{kind} {node} {pose_text(positions[node], rotations[node], planar)}\n"
        for node in range(nodes)
    ]
    for k, (i, j) in enumerate(pairs):
        information = [TRANSLATION_INFORMATION] * translation_axes + [weights[k]] * rotation_axes
        pose = pose_text(translations[k], measured[k], planar)
        lines.append(f"EDGE_{kind} {i} {j} {pose} {diagonal(*information)}\n")
    path.write_text("".join(lines))

    optimum = {
        "nodes": nodes,
        "edges": len(pairs),
        "unit": proven_cost(rotations, pairs, measured, np.ones(len(pairs))),
        "information": proven_cost(rotations, pairs, measured, weights),
    }
    return GeneratedGraph(path, optimum)


def pose_text(translation, rotation, planar):
    if planar:
        return row([*translation[:2], rotation.as_rotvec()[2]])
    return row([*translation, *rotation.as_quat()])


def dead_reckon(pairs, translations, measured):
    """Positions and rotations, from the edges between consecutive nodes."""
    odometry = {i: k for k, (i, j) in enumerate(pairs) if j == i + 1}
    positions, rotations = [np.zeros(3)], [Rotation.identity()]
    for node in range(pairs.max()):
        k = odometry[node]
        positions.append(positions[node] + rotations[node].apply(translations[k]))
        rotations.append(rotations[node] * measured[k])
    return positions, Rotation.from_quat([rotation.as_quat() for rotation in rotations])


def proven_cost(start, pairs, measured, weights):
    rotations = descend(start, pairs, measured, weights)
    assert_optimal(rotations, pairs, measured, weights)
    return cost_of(rotations.as_quat(), pairs, measured.as_quat(), weights)


def descend(rotations, pairs, measured, weights):
    """Gradient steps in the world frame, with the Laplacian for the Hessian. Node 0 stays."""
    i, j = pairs.T
    incidence = np.eye(len(rotations))[j, 1:] - np.eye(len(rotations))[i, 1:]
    laplacian = cho_factor(incidence.T @ (weights[:, None] * incidence))
    for _ in range(100):
        residuals = (rotations[i] * measured * rotations[j].inv()).as_quat()
        pulls = 2 * weights[:, None] * residuals[:, 3:] * residuals[:, :3]  # w sin(angle) axis
        steps = cho_solve(laplacian, incidence.T @ pulls)
        rotations = Rotation.from_rotvec(np.vstack([np.zeros(3), steps])) * rotations
        if np.abs(steps).max() < 1e-11:
            return rotations
    raise AssertionError("the reference descent did not converge")


def assert_optimal(rotations, pairs, measured, weights):
    """The dual certificate `S = Lambda - W` has no eigenvalue below rounding, or this raises."""
    certificate = -connection_matrix(pairs, measured.as_quat(), weights)
    transposes = rotations.inv().as_matrix()
    pulls = -(certificate @ transposes.reshape(-1, 3)).reshape(-1, 3, 3)
    rounding = 1e-12 * weights.max() * np.eye(3)
    for node, (pull, transpose) in enumerate(zip(pulls, transposes, strict=True)):
        multiplier = pull @ transpose.T
        block = slice(3 * node, 3 * node + 3)
        certificate[block, block] += (multiplier + multiplier.T) / 2 + rounding
    np.linalg.cholesky(certificate)
