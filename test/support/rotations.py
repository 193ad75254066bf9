"""Small graphs and reference arithmetic for the solver's tests. None of it is the solver's own."""

import numpy as np
from scipy.spatial.transform import Rotation

from rcd_ros.formats import read_graph
from rcd_ros.simulate import angular_errors


def about_z(degrees):
    return Rotation.from_euler("z", degrees, degrees=True).as_quat()


def uniform(count, rng):
    return Rotation.from_quat(rng.normal(size=(count, 4)))


def measure(truth, pairs, sigma, rng):
    """Noisy measurements. An infinite `sigma` gives rotations that ignore the truth."""
    pairs = np.asarray(pairs)
    if sigma == np.inf:
        return uniform(len(pairs), rng).as_quat()
    noise = Rotation.from_rotvec(rng.normal(scale=sigma, size=(len(pairs), 3)))
    return (truth[pairs[:, 0]].inv() * truth[pairs[:, 1]] * noise).as_quat()


def random_graph(nodes, extra, sigma, seed):
    """A random tree and `extra` edges, in any direction: pairs, quaternions, weights, truth."""
    rng = np.random.default_rng(seed)
    pairs = [(rng.integers(k), k) for k in range(1, nodes)]
    pairs = np.array(pairs + [rng.choice(nodes, 2, replace=False) for _ in range(extra)])
    flip = rng.random(len(pairs)) < 0.5
    flip[0] = False
    pairs[flip] = pairs[flip, ::-1]
    truth = uniform(nodes, rng)
    return pairs, measure(truth, pairs, sigma, rng), rng.uniform(0.2, 5.0, len(pairs)), truth


def by_id(solution):
    return solution.quaternions_xyzw[np.argsort(solution.ids)]


def cost_of(estimate_xyzw, pairs, quaternions, weights=1.0):
    """The definition, in matrices. Row `k` of the estimate is node `k`."""
    r, measured = (Rotation.from_quat(q).as_matrix() for q in (estimate_xyzw, quaternions))
    i, j = np.asarray(pairs).T
    return float((weights * ((r[i] @ measured - r[j]) ** 2).sum(axis=(1, 2))).sum())


def connection_matrix(pairs, quaternions, weights):
    """The symmetric 3n x 3n matrix with the block `w R_ij` at `(i, j)`."""
    size = 3 * (np.max(pairs) + 1)
    upper = np.zeros((size, size))
    blocks = Rotation.from_quat(quaternions).as_matrix()
    for (i, j), block, weight in zip(pairs, blocks, weights, strict=True):
        upper[3 * i : 3 * i + 3, 3 * j : 3 * j + 3] += weight * block
    return upper + upper.T


def angle_between(a_xyzw, b_xyzw):
    return (Rotation.from_quat(a_xyzw).inv() * Rotation.from_quat(b_xyzw)).magnitude()


def degrees_off(solution, truth):
    """Each node's error. `truth` maps ids to quaternions, or is indexed by them."""
    truth = truth if isinstance(truth, dict) else dict(enumerate(truth))
    rows = {node: row for row, node in enumerate(solution.ids)}
    estimate = solution.quaternions_xyzw[[rows[node] for node in truth]]
    return np.degrees(angular_errors(estimate, list(truth.values())))


def arrays_of(path):
    edges = list(read_graph(path).edges)
    columns = [(edge[:2], edge.quaternion_xyzw, edge.weight) for edge in edges]
    return tuple(map(np.array, zip(*columns, strict=True)))


def vertices_of(path):
    return {node: pose.quaternion_xyzw for node, pose in read_graph(path).poses.items()}


def feed(averager, pairs, quaternions, budget=None):
    """Add the edges with one update a keyframe. Returns the last report."""
    newest = np.maximum.accumulate(np.max(pairs, axis=1))
    for row, ends_keyframe in enumerate(np.diff(newest, append=-1) != 0):
        averager.add_edge(*pairs[row], quaternions[row])
        if ends_keyframe:
            report = averager.update(budget)
    return report
