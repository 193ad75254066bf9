"""The arguments that several commands share, and reading the input that they name."""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rcd_ros.cli import console
from rcd_ros.errors import InputError
from rcd_ros.formats import Reader
from rcd_ros.formats.text import STANDARD_STREAM, counted
from rcd_ros.formats.writing import BACKENDS
from rcd_ros.graph.pose_graph import PoseGraph
from rcd_ros.runtime.notice import on_compile
from rcd_ros.settings import SPECS, Settings

_PICTURE_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_BAG_SUFFIXES = (".mcap", ".db3", ".bag")
# Settings that have an effect only together with another.
_NEEDED_SETTING = {
    "inlier_scale": "robust",
    "rotations_only": "robust",
    "keyframe_distance": "odom_topic",
    "keyframe_angle": "odom_topic",
}


def add_input(parser: argparse.ArgumentParser, metavar: str = "INPUT") -> None:
    parser.add_argument(
        "input",
        type=Path,
        metavar=metavar,
        help="a g2o or TORO file, - for standard input, or a bag",
    )
    parser.add_argument("--topic", help="The bag's topic to read, where several hold a pose graph")
    parser.add_argument(
        "--salvage",
        action="store_true",
        help="Read what is sound of a damaged or cut bag, and say what was lost",
    )


def add_setting(
    parser: argparse.ArgumentParser, name: str, metavar: str | None = None, flag: str = ""
) -> None:
    """Add the flag for a field of `Settings`. One that is true by default gets `--no-NAME`."""
    spec = SPECS[name]
    flag = flag or _flag(name)
    if spec.default is False:
        parser.add_argument(flag, dest=name, action="store_true", help=spec.description)
        return
    if spec.default is True:
        text = f"Do not {spec.description[0].lower()}{spec.description[1:]}"
        parser.add_argument(_flag(f"no_{name}"), dest=name, action="store_false", help=text)
        return
    parser.add_argument(
        flag,
        dest=name,
        type=_number_within(*spec.bounds) if spec.bounds else str,
        default=spec.default,
        choices=spec.choices,
        metavar=metavar,
        help=spec.description + (" (default: %(default)s)" if spec.default != "" else ""),
    )


def add_report_options(parser: argparse.ArgumentParser) -> None:
    """For every command that reports a cost: what defines that cost, and `--json`."""
    add_setting(parser, "weights")
    add_setting(parser, "default_sigma", "RAD")
    add_setting(parser, "priors")
    add_setting(parser, "gravity_from_poses")
    add_setting(parser, "gravity_sigma", "RAD")
    parser.add_argument("--json", action="store_true", help="Print the result as one JSON object")


def add_solving_options(parser: argparse.ArgumentParser) -> None:
    """For `solve` and `replay`."""
    add_report_options(parser)
    add_setting(parser, "robust")
    add_setting(parser, "inlier_scale", "RAD")
    add_setting(parser, "rotations_only")
    add_setting(parser, "refine_poses")
    add_odometry_options(parser)
    parser.add_argument(
        "-o",
        "--output",
        type=_graph_path,
        metavar="OUT.g2o",
        help="Write the solved graph as g2o, or the trajectory if the name ends in .tum or "
        ".kitti; .gz compresses, and - is standard output",
    )
    add_backend(parser)
    parser.add_argument(
        "--plot", type=picture_path, metavar="FILE", help="Draw the result as PNG, SVG or PDF"
    )


def add_odometry_options(parser: argparse.ArgumentParser) -> None:
    add_setting(parser, "odom_topic", "TOPIC")
    add_setting(parser, "keyframe_distance", "M")
    add_setting(parser, "keyframe_angle", "RAD")


def add_backend(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--backend",
        choices=BACKENDS,
        help="Write ids that this backend can load, and information that it weighs as we do",
    )


def check_output(args: argparse.Namespace) -> None:
    """Refuse output flags that conflict, or that would have no effect."""
    if args.backend and not args.output:
        raise InputError("--backend has an effect only with -o")
    if args.json and args.output == STANDARD_STREAM:
        raise InputError("--json and -o - would both write to standard output")


def settings_from(args: argparse.Namespace) -> Settings:
    """The settings that the flags give. Those that have no flag here keep their default."""
    given: dict[str, Any] = {name: value for name, value in vars(args).items() if name in SPECS}
    if given.get("method") == "bcd":  # It has no online form, and so is no setting.
        del given["method"]
    settings = Settings(**given)
    for name, needed in _NEEDED_SETTING.items():
        if getattr(settings, name) != SPECS[name].default and not getattr(settings, needed):
            raise InputError(f"{_flag(name)} has an effect only with {_flag(needed)}")
    return settings


def reader_for(args: argparse.Namespace, warn: Callable[[str], None]) -> Reader:
    on_compile(console.note)  # Reading is the first thing to need a kernel.
    return Reader(args.input, settings_from(args), args.topic, warn, args.salvage, console.note)


def read_input(args: argparse.Namespace, warn: Callable[[str], None]) -> PoseGraph:
    return graph_from(reader_for(args, warn))


def graph_from(reader: Reader) -> PoseGraph:
    with console.progress_bar("reading") as progress:
        graph = reader.graph(progress)
    require_edges(reader.path, graph)
    return graph


def require_edges(path: Path, graph: PoseGraph) -> None:
    edge_count = len(graph.store) - graph.store.prior_count
    if edge_count == 0:
        vertices = counted(graph.store.nodes, "vertex", "vertices")
        raise InputError(f"{path}: the graph has {vertices} but no edges")


def warn_of_uncarried(graph: PoseGraph, carrier: str) -> None:
    """For `play` and `convert`: no message that we send has room for a position prior or `FIX`."""
    priors = graph.store.pose_priors.all()
    position_count = 0 if priors is None else int(priors.have_position().sum())
    if position_count:
        console.warn(
            f"{carrier} cannot carry position priors, so {position_count:,} are left out; "
            "rcd solve uses them, from the input itself"
        )
    if fixed_count := int(graph.store.fixed[: graph.store.nodes].sum()):
        console.warn(
            f"{carrier} cannot carry FIX, so its {counted(fixed_count, 'vertex', 'vertices')} "
            "will not be held, except as the first node of a component"
        )


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _number_within(low: float, high: float) -> Callable[[str], float]:
    """An argparse type. Its name, `number`, shows in the error for text that is none."""

    def number(text: str) -> float:
        if not low <= float(text) <= high:
            raise argparse.ArgumentTypeError(f"must be from {low:g} to {high:g}, not {text}")
        return float(text)

    return number


def _graph_path(text: str) -> Path:
    if text.lower().endswith(_BAG_SUFFIXES):
        raise argparse.ArgumentTypeError(
            "the result is a g2o, TUM or KITTI file; rcd convert makes bags"
        )
    return _output_path(text)


def picture_path(text: str) -> Path:
    if not text.lower().endswith(_PICTURE_SUFFIXES):
        raise argparse.ArgumentTypeError(
            f"{text} must end in one of {', '.join(_PICTURE_SUFFIXES)}"
        )
    return _output_path(text)


def _output_path(text: str) -> Path:
    """Refuse now what would otherwise fail only after a long solve."""
    path = Path(text)
    if text.endswith("/"):
        raise argparse.ArgumentTypeError(f"{text} names a folder, and the result is a file")
    if os.path.isdir(path) and path != STANDARD_STREAM:
        raise argparse.ArgumentTypeError(f"{path} is a folder")
    if not os.path.isdir(path.parent):
        raise argparse.ArgumentTypeError(f"the folder {path.parent} does not exist")
    return path
