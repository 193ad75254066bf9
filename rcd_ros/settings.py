"""Every setting with its default, description and range.

A field of `Settings` is at once a node parameter and a launch argument, since both derive from
`SPECS`. A command offers it as a flag through `cli.options.add_setting`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any, NamedTuple

from rcd_ros.errors import InputError

# The one `graph_type` whose keyframes are names. Every other type numbers them, as we do odometry.
_TF_BATCH_TYPES = ("tf2_msgs/msg/TFMessage", "tf2_msgs/TFMessage")


class Spec(NamedTuple):
    """What is known about one setting. A `live` one may change while the node runs."""

    name: str
    default: Any
    description: str
    bounds: tuple[float, float] | None
    choices: tuple[str, ...] | None
    live: bool


def _setting(
    default: object,
    description: str,
    bounds: tuple[float, float] | None = None,
    choices: tuple[str, ...] | None = None,
    live: bool = False,
) -> Any:
    """A dataclass field that carries the rest of its `Spec`."""
    facts = {"description": description, "bounds": bounds, "choices": choices, "live": live}
    return field(default=default, metadata=facts)


@dataclass(frozen=True)
class Settings:
    """Raises `InputError` for a value of the wrong type or out of range, and for a conflict."""

    time_budget_ms: float = _setting(
        20.0, "Time that one update may take, in milliseconds", (0.01, 3_600_000.0), live=True
    )
    weights: str = _setting(
        "information",
        "Weigh each edge by its covariance (information), or all alike (unit)",
        choices=("information", "unit"),
    )
    default_sigma: float = _setting(
        0.02, "Rotation noise of an edge without a usable covariance, in radians", (1e-9, 10.0)
    )
    robust: bool = _setting(False, "Find false loop closures and leave them out")
    inlier_scale: float = _setting(
        0.0,
        "With robust, the size of a true edge's residual, in radians; 0 takes it from the data",
        (0.0, math.pi),
    )
    rotations_only: bool = _setting(
        False, "With robust, ignore translations, as where their scale drifts"
    )
    certify_share: float = _setting(
        0.25,
        "Share of one core that background certification may use; 0 turns it off",
        (0.0, 1.0),
        live=True,
    )
    publish_rate: float = _setting(
        10.0,
        "Most estimates published per second; 0 publishes after every update",
        (0.0, 1000.0),
        live=True,
    )
    positions: bool = _setting(True, "Recover positions from the edges' translations")
    frame_id: str = _setting("map", "Frame named in the header of what is published")
    graph_type: str = _setting(
        "", "Message type of the graph topic, such as rtabmap_msgs/msg/MapGraph; empty for none"
    )
    best_effort: bool = _setting(
        False, "Subscribe with best-effort reliability, for publishers that offer no more"
    )
    output_file: str = _setting(
        "",
        "File that the save service writes: g2o, or a trajectory if it ends in .tum or .kitti",
        live=True,
    )
    state_file: str = _setting(
        "", "SQLite file that keeps the graph across restarts; empty for none"
    )
    method: str = _setting(
        "auto",
        "Local RCD sweeps with refinement as needed (auto), or the paper's rcdl or rcd",
        choices=("auto", "rcdl", "rcd"),
    )
    priors: bool = _setting(True, "Use the input's gravity, orientation and position priors")
    gravity_from_poses: bool = _setting(
        False, "Take each node's vertical from its pose in the input, as from inertial odometry"
    )
    gravity_sigma: float = _setting(
        0.05, "Noise of a vertical that comes without a usable one, in radians", (1e-9, 10.0)
    )
    change_angle: float = _setting(
        0.001,
        "Rotation after which a node goes out on ~/changes again, in radians",
        (0.0, 1.0),
        live=True,
    )
    change_distance: float = _setting(
        0.01,
        "Translation after which a node goes out on ~/changes again, in metres",
        (0.0, 1e9),
        live=True,
    )
    refine_poses: bool = _setting(
        False, "Go on from the proven rotations to the least-squares optimum of whole poses"
    )
    odom_topic: str = _setting(
        "", "Plain nav_msgs/Odometry topic to make keyframes from; empty for none"
    )
    keyframe_distance: float = _setting(
        1.0, "With an odometry topic, the translation that makes a keyframe, in metres", (0.0, 1e9)
    )
    keyframe_angle: float = _setting(
        0.2, "With an odometry topic, the rotation that makes a keyframe, in radians", (0.0, 1e9)
    )
    publish_tf: bool = _setting(
        True, "With an odometry topic, broadcast frame_id to the odometry's own frame on /tf"
    )
    transform_timeout: float = _setting(
        0.2, "How far the transform on /tf is dated ahead, in seconds", (0.0, 3600.0)
    )

    def __post_init__(self) -> None:
        for spec in SPECS.values():  # A frozen dataclass refuses plain assignment.
            object.__setattr__(self, spec.name, _checked(spec, getattr(self, spec.name)))
        self._refuse_conflicts()

    def _refuse_conflicts(self) -> None:
        for name in ("refine_poses", "odom_topic"):
            if getattr(self, name) and not self.positions:
                raise InputError(f"{name} needs positions, and positions is false")
        if self.odom_topic and self.graph_type and self.graph_type not in _TF_BATCH_TYPES:
            raise InputError(
                f"odom_topic cannot be combined with the graph_type {self.graph_type}: both "
                "number their keyframes, so the ids would collide"
            )

    @property
    def judges_translations(self) -> bool:
        """Whether translations count in finding false loop closures."""
        return self.robust and not self.rotations_only


SPECS = {item.name: Spec(item.name, item.default, **item.metadata) for item in fields(Settings)}


def _checked(spec: Spec, value: object) -> object:
    """`value`, with any number as a float. Raises `InputError` if `spec` does not allow it."""
    if spec.bounds is not None:
        low, high = spec.bounds
        if isinstance(value, Real) and not isinstance(value, bool) and low <= float(value) <= high:
            return float(value)
        expected = f"a number from {low:g} to {high:g}"
    elif spec.choices is not None:
        if value in spec.choices:
            return value
        expected = " or ".join(spec.choices)
    elif isinstance(value, type(spec.default)):
        return value
    else:
        expected = "true or false" if isinstance(spec.default, bool) else "text"
    raise InputError(f"{spec.name} must be {expected}, not {value!r}")
