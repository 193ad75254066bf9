"""Which files in a folder make up a recording, and which of its parts are not there.

A recorder splits a recording into parts that it numbers from 0. rosbag2 lists them in its metadata
when it stops, so one that was killed leaves no list. ROS 1 never writes any, and calls a part
`.bag.active` until it is finished.
"""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path, PurePath

from rcd_ros.errors import InputError

METADATA = "metadata.yaml"
# `.orig` marks the backup that `rosbag reindex` keeps.
_FILE_NAME = re.compile(
    r"(?P<stem>.+?)(\.orig)?(?P<container>\.mcap|\.db3|\.bag)(\.orig)?(\.zstd|\.active)?"
)
_DATE_AND_TIME = re.compile(r"\d{4}([-_]\d\d){5}")  # Each part's name may have its own.
_NUMBERED_STEMS = (
    re.compile(r"(?P<series>.*)_(?P<number>0|[1-9]\d{0,3})"),
    re.compile(r"(?P<number>0|[1-9]\d{0,3})_(?P<series>.*)"),
)


@dataclass
class Parts:
    """What a folder holds.

    Attributes:
        files: Those to read, in the order of recording.
        missing: The names of the files that the metadata lists and the folder lacks.
        listed_counts: The messages on each topic, according to the metadata.
        warnings: Other signs that the files are not the whole recording, or more than it.
    """

    files: list[Path]
    missing: list[str] = field(default_factory=list)
    listed_counts: Counter[str] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)


def container_by_name(path: Path) -> str | None:
    """`.mcap`, `.db3` or `.bag`, if the file is named like a part of a recording."""
    name = _FILE_NAME.fullmatch(path.name)
    return name["container"] if name else None


def find_parts(folder: Path) -> Parts:
    """The files that the metadata lists and those that continue them; without a list, all."""
    parts = Parts(files=[])
    listed = _read_metadata(folder / METADATA, parts)
    parts.missing = [name for name in listed if not (folder / name).exists()]
    found = [name for name in listed if name not in parts.missing]
    unlisted = _other_parts(folder, found)
    if found:
        unlisted = _continuing(listed, unlisted, parts.warnings)
    if not listed and not unlisted:
        raise InputError(
            f"{folder}: this folder is not a bag: it has no usable {METADATA}, and no .mcap, "
            ".db3 or .bag file"
        )
    names = sorted(found + unlisted, key=_natural_order) if unlisted else found
    parts.files = [folder / name for name in names]
    if not _is_unsplit(folder, listed, names):
        parts.warnings += _gaps(names + parts.missing)
    return parts


def _read_metadata(metadata: Path, parts: Parts) -> list[str]:
    """The names of the files that it lists. Its message counts go to `parts`."""
    import yaml  # late, so that graph files never wait for it

    if not metadata.exists():
        return []
    try:
        facts = yaml.safe_load(metadata.read_bytes())["rosbag2_bagfile_information"]
        names = [PurePath(path).name for path in facts["relative_file_paths"]]
        for topic in facts["topics_with_message_count"]:
            parts.listed_counts[topic["topic_metadata"]["name"]] += int(topic["message_count"])
    except (yaml.YAMLError, KeyError, TypeError, ValueError):
        parts.warnings.append(f"{METADATA} is damaged, so a missing last part would go unnoticed")
        return []
    return names


def _other_parts(folder: Path, known: list[str]) -> list[str]:
    """One file for each part that is not `known`.

    A part may be there twice, as when it was unpacked or repaired. Then the shortest name counts.
    """
    taken = set(map(_part_name, known))
    others = []
    for path in sorted(folder.iterdir(), key=lambda path: len(path.name)):
        is_part = container_by_name(path) and not path.is_dir() and not path.name.startswith("._")
        if is_part and _part_name(path.name) not in taken:  # macOS keeps attributes in `._` files.
            taken.add(_part_name(path.name))
            others.append(path.name)
    return sorted(others, key=_natural_order)


def _continuing(listed: list[str], unlisted: list[str], warnings: list[str]) -> list[str]:
    """Those of `unlisted` that are named like the `listed` ones. Each of them gets a warning."""
    series = {_series_and_number(name)[0] for name in listed}
    own = [name for name in unlisted if _series_and_number(name)[0] in series]
    foreign = [name for name in unlisted if name not in own]
    if own:
        warnings.append(f"read as well, though {METADATA} does not list it: {', '.join(own)}")
    if foreign:
        warnings.append(f"not read, since {METADATA} does not list it: {', '.join(foreign)}")
    return own


def _is_unsplit(folder: Path, listed: list[str], names: list[str]) -> bool:
    """Whether it is one file whose name may end in a number that counts no parts."""
    return len(names) == 1 and (names == listed or _stem(names[0]) == folder.resolve().name)


def _gaps(names: list[str]) -> list[str]:
    """A warning for each run of numbers that these parts pass over."""
    by_series: dict[str, dict[int, str]] = {}
    for name in names:
        series, number = _series_and_number(name)
        by_series.setdefault(series, {})[number] = name
    warnings = []
    for name_of in by_series.values():
        for previous, number in pairwise([-1, *sorted(name_of)]):
            first, last = previous + 1, number - 1
            if first > last:
                continue
            lacking = f"part {first} is" if first == last else f"parts {first} to {last} are"
            place = f"between {name_of[previous]} and" if previous in name_of else "before"
            warnings.append(
                f"the recording is incomplete: {lacking} missing, {place} {name_of[number]}"
            )
    return warnings


def _stem(name: str) -> str:
    match = _FILE_NAME.fullmatch(name)
    return match["stem"] if match else name


def _part_name(name: str) -> tuple[str, str | None]:
    """What the packed, unfinished and repaired files of one part have in common."""
    return _stem(name), container_by_name(Path(name))


def _series_and_number(name: str) -> tuple[str, int]:
    """`("run", 2)` for `run_2.bag`. A name without a number is a first part."""
    stem = _DATE_AND_TIME.sub("date", _stem(name))
    for pattern in _NUMBERED_STEMS:
        if match := pattern.fullmatch(stem):
            return match["series"], int(match["number"])
    return stem, 0


def _natural_order(name: str) -> str:
    """A key by which `bag_2` sorts before `bag_10`."""
    return re.sub("[0-9]+", lambda number: number[0].zfill(20), name)
