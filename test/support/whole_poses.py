"""Graph files of whole poses whose truth is known."""

import numpy as np
from graph_text import row
from scipy.spatial.transform import Rotation

from rcd_ros.formats import read_graph
from rcd_ros.graph.copying import snapshot_with_noise
from rcd_ros.solver.batch import solve_snapshot
from rcd_ros.solver.poses.estimate import PoseEstimate


def read(folder, text, settings=None):
    (folder / "in.g2o").write_text(text)
    return read_graph(folder / "in.g2o", settings)


def linear(folder, text):
    """The unrefined estimate."""
    return PoseEstimate.solved(solve_snapshot(snapshot_with_noise(read(folder, text))))


def triangle(information):
    """Of a matrix, or of a diagonal. Three values leave the rotation unknown."""
    matrix = np.array(information, float)
    if matrix.ndim == 1:
        matrix = np.diag(np.pad(matrix, (0, 6 - len(matrix))))
    return row(matrix[np.triu_indices(len(matrix))])


def edge_line(source, target, measured, information):
    return f"EDGE_SE3:QUAT {source} {target} {row(measured)} {triangle(information)}\n"


def dense_information(rng):
    root = rng.normal(size=(6, 6))
    return root @ root.T + np.eye(6)


class Drive:
    """True poses, and lines that measure them with the noise `sigma`, in metres and radians."""

    def __init__(self, positions, rotations, seed=0, planar=False):
        self.positions = np.array(positions, float)
        self.rotations = rotations
        self.planar = planar
        self.chain = [(k, k + 1) for k in range(len(positions) - 1)]
        self.rng = np.random.default_rng(seed)

    @staticmethod
    def winding(count, seed=0, planar=False, origin=(0, 0, 0), turn=(0, 0, 0)):
        """Most of a circle of 20 m, over hills. It starts at `origin`, turned by `turn`."""
        angles = np.linspace(0, 5, count)
        hills = np.zeros(count) if planar else np.sin(2 * angles)
        positions = np.column_stack([20 * np.sin(angles), 20 - 20 * np.cos(angles), 2 * hills])
        rotations = Rotation.from_euler("ZY", np.column_stack([angles, 0.1 * hills]))
        first = Rotation.from_rotvec(turn)
        return Drive(origin + first.apply(positions), first * rotations, seed, planar)

    @staticmethod
    def straight(count, yaw, pitch=0.0):
        """In steps of 2 m from the origin."""
        rotations = Rotation.from_euler("ZY", [[yaw, pitch]] * count)
        return Drive(rotations.apply(np.outer(np.arange(count), [2, 0, 0])), rotations)

    def edges(self, pairs=None, sigma=0.0, information=(100,) * 6):
        """`information` may be a function of a random generator."""
        lines = []
        for i, j in self.chain if pairs is None else pairs:
            to_source = self.rotations[i].inv()
            translation = to_source.apply(self.positions[j] - self.positions[i])
            pose = self._noisy(translation, to_source * self.rotations[j], sigma)
            matrix = information(self.rng) if callable(information) else information
            if self.planar:
                matrix = np.diag(matrix) if np.ndim(matrix) == 1 else matrix
                values = row([*pose[:2], Rotation.from_quat(pose[3:]).as_rotvec()[2]])
                lines.append(f"EDGE_SE2 {i} {j} {values} {triangle(matrix[:3, :3])}\n")
            else:
                lines.append(edge_line(i, j, pose, matrix))
        return "".join(lines)

    def vertices(self, nodes):
        poses = np.hstack([self.positions, self.rotations.as_quat()])
        return "".join(f"VERTEX_SE3:QUAT {k} {row(poses[k])}\n" for k in nodes)

    def fixes(self, nodes, sigma=0.0, information=1.0, axes=3):
        tag = "EDGE_SE3_PRIOR" + "XYZ"[:axes]
        noisy = self.positions + self.rng.normal(0, sigma, self.positions.shape)
        matrix = triangle(information * np.eye(axes))
        return "".join(f"{tag} {k} {row(noisy[k, :axes])} {matrix}\n" for k in nodes)

    def pose_priors(self, nodes, sigma, information, offset=(0, 0, 0, 0, 0, 0, 1)):
        lines = [f"PARAMS_SE3OFFSET 0 {row(offset)}\n"]
        for k in nodes:
            position = self.positions[k] + self.rotations[k].apply(offset[:3])
            pose = self._noisy(position, self.rotations[k] * Rotation.from_quat(offset[3:]), sigma)
            lines.append(f"EDGE_SE3_PRIOR {k} 0 {row(pose)} {triangle(information)}\n")
        return "".join(lines)

    def gravity(self, nodes):
        ups = self.rotations.inv().apply([0, 0, 1])
        matrix = triangle(100 * np.eye(3))
        return "".join(f"EDGE_SE3_PRIORVEC {k} 0 0 1 {row(ups[k])} {matrix}\n" for k in nodes)

    def errors(self, result):
        """The largest distance and the largest angle from the truth, with no alignment."""
        ids = result.ids if hasattr(result, "ids") else result.solution.ids
        distances = np.linalg.norm(result.positions - self.positions[ids], axis=1)
        angles = (
            Rotation.from_quat(result.quaternions_xyzw) * self.rotations[ids].inv()
        ).magnitude()
        return distances.max(), angles.max()

    def _noisy(self, translation, rotation, sigma):
        noise = self.rng.normal(0, sigma, 6)
        if self.planar:
            noise[2:5] = 0.0
        turned = rotation * Rotation.from_rotvec(noise[3:])
        return np.append(translation + noise[:3], turned.as_quat())
