"""Splits the text of a graph file into tables of numbers, and the lines that we do not read.

A kernel takes the tidy lines. It leaves any other to Python, which also names what is wrong.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rcd_ros import limits
from rcd_ros.errors import InputError, LimitError
from rcd_ros.formats.decimals import NEWLINE, SPACE, ZERO, read_number
from rcd_ros.formats.g2o.layouts import (
    BY_SIZE,
    BY_TAG,
    EDGE,
    G2O_COMMENT,
    ID_COMMENT,
    VERTEX,
    Layout,
)
from rcd_ros.formats.g2o.remainder import Line
from rcd_ros.formats.text import as_text, numbers, words_of
from rcd_ros.graph.allocation import column
from rcd_ros.graph.edge_builder import normalise_poses
from rcd_ros.graph.ids import NodeId, checked_id
from rcd_ros.graph.network import Signed
from rcd_ros.runtime.jit import Array, inlined, kernel

_TAGS = list(BY_TAG)
_BLANK, _UNTIDY = -1, -2  # in place of a tag's number
_TAB, _MOST_VALUES, _MODULUS = 9, 64, 2**55
_INTEGER = re.compile(r"[-+]?[0-9]{1,20}")
_DECIMAL_COMMA = re.compile(r"[-+]?[0-9]+,[0-9]+([eE][-+]?[0-9]+)?")


def _hash(tag: str) -> int:
    return sum(letter * 131**place for place, letter in enumerate(tag.encode()[::-1])) % _MODULUS


_HASHES = np.array([_hash(tag) for tag in _TAGS])
_ID_COUNTS = np.array([BY_TAG[tag].ids for tag in _TAGS])


@inlined
def _next_word(text: Array, at: int) -> int:
    while text[at] == SPACE or text[at] == _TAB:
        at += 1
    return at


@kernel
def _scan(text: Array, hashes: Array, id_counts: Array, lines: Array, values: Array) -> None:
    """Each row of `lines` gets: its tag, where its values start, their count, and three ids."""
    at = top = 0
    for row in range(len(lines)):
        at, mixed, tag, first = _next_word(text, at), 0, _UNTIDY, top
        if text[at] == NEWLINE:
            tag = _BLANK
        while text[at] > SPACE:
            mixed, at = (131 * mixed + text[at]) & (_MODULUS - 1), at + 1
        for known in range(len(hashes)):
            tag = known if hashes[known] == mixed else tag
        for place in range(id_counts[tag] if tag >= 0 else 0):
            at = start = _next_word(text, at)
            key = 0
            while ZERO <= text[at] <= ZERO + 9 and key < (2**63 - 1) // 10:
                key, at = 10 * key + (Signed(text[at]) - ZERO), at + 1
            lines[row, 3 + place] = key
            tag = _UNTIDY if at == start or text[at] > SPACE else tag
        at = _next_word(text, at)
        while tag >= 0 and text[at] != NEWLINE:
            value, at = read_number(text, at)
            if value != value or text[at] > SPACE or top - first == _MOST_VALUES - 1:
                tag = _UNTIDY
            values[top], top, at = value, top + 1, _next_word(text, at)
        while text[at] != NEWLINE:
            at += 1
        lines[row, 0], lines[row, 1], lines[row, 2], at = tag, first, top - first, at + 1


@dataclass
class Table:
    """Lines of one layout and length, from one block of the file."""

    layout: Layout
    lines: Array  # (m,) their numbers, from 1
    codes: Array  # (m, layout.ids): see `Scanner.node`
    values: Array

    def __getitem__(self, rows: Array) -> Table:
        return Table(self.layout, self.lines[rows], self.codes[rows], self.values[rows])

    @property
    def tails(self) -> Array:
        """It has no columns where the lines end after their pose."""
        return self.values[:, self.layout.sizes[0] :]

    def poses(self) -> tuple[Array, dict[int, str]]:
        """(m, 7) with unit quaternions, and the cause for each row that is no pose."""
        group, values = self.layout.group, self.values[:, self.layout.lead : self.layout.sizes[0]]
        angles, refused = values[:, list(group.angles)], {}
        finite = np.asarray(np.isfinite(angles).all(axis=1))
        if not finite.all():
            for row in np.flatnonzero(~finite).tolist():
                one, *more = stated = tuple(angles[row].tolist())
                refused[row] = f"the angles {stated} are" if more else f"the angle {one} is"
                refused[row] += " not finite"
            values = np.where(finite[:, None], values, 1.0)
        with np.errstate(all="ignore"):
            poses = np.ascontiguousarray(group.poses(values))
        return poses, dict(sorted((normalise_poses(poses) | refused).items()))


class Scanner:
    """Raises `InputError` for a broken line, with file, line and cause."""

    def __init__(self, path: Path, blocks: Iterable[bytes]) -> None:
        self.path = path
        self.tables: list[Table] = []
        self.others: list[tuple[int, Line]] = []  # With their numbers; their ids are still codes.
        self.scaled_for_g2o = False
        self.named: dict[int, NodeId] = {}  # The codes that are not their own id.
        self._wide: dict[int, int] = {}  # The codes of keys that are negative, or too large.
        self._lines = self._edges = self._vertices = 0
        for block in blocks:
            self._take(block)
            if self._edges > limits.MAX_EDGES or self._vertices > limits.MAX_EDGES:
                self._refuse_size(EDGE if self._edges > limits.MAX_EDGES else VERTEX)

    def node(self, code: Any) -> NodeId:
        """The id for which a code stands. Codes fit an int64, which ids need not."""
        return self.named.get(code, code)

    def line(self, table: Table, row: int) -> Line:
        ids = tuple(map(self.node, table.codes[row].tolist()))
        return Line(table.layout.tag, ids, tuple(table.values[row].tolist()))

    def poses(self, table: Table) -> Array:
        """(m, 7), with unit quaternions."""
        poses, refused = table.poses()
        for row, cause in refused.items():
            raise InputError(f"{self.path}:{table.lines[row]}: {cause}")
        return poses

    def _take(self, block: bytes) -> None:
        text = np.frombuffer(block, np.uint8)
        ends = np.flatnonzero(text == NEWLINE)
        starts = np.append(0, ends[:-1] + 1)
        rows, values = np.empty((len(ends), 6), np.int64), np.empty(len(text) // 2 + 1)
        _scan(text, _HASHES, _ID_COUNTS, rows, values)
        tags = rows[:, 0]
        tags[ends - starts > limits.MAX_LINE_LENGTH] = _UNTIDY
        kinds = tags * _MOST_VALUES + rows[:, 2]
        for kind in np.unique(kinds[tags >= 0]).tolist():
            tag, size = divmod(kind, _MOST_VALUES)
            chosen = np.flatnonzero(kinds == kind)
            if layout := BY_SIZE.get((_TAGS[tag], size)):
                own = column(len(chosen), size)  # Unlike the heap, it gives its memory back.
                values.take(rows[chosen, 1:2] + np.arange(size), out=own, mode="clip")
                codes = rows[chosen, 3 : 3 + layout.ids]
                self._add(Table(layout, self._lines + 1 + chosen, codes, own))
            else:
                tags[chosen] = _UNTIDY
        untidy = np.flatnonzero(tags == _UNTIDY).tolist()
        self._take_untidy({self._lines + 1 + k: block[starts[k] : ends[k]] for k in untidy})
        self._lines += len(ends)

    def _take_untidy(self, lines: dict[int, bytes]) -> None:
        found: dict[tuple[str, int], list[tuple[int, tuple, tuple]]] = {}
        for number, text in lines.items():
            try:
                line = self._parse(number, as_text(text))
            except InputError as error:
                raise type(error)(f"{self.path}:{number}: {error}") from None
            if line:
                found.setdefault((line.tag, len(line.values)), []).append((number, *line[1:3]))
        for kind, rows in found.items():
            at, codes, values = zip(*rows, strict=True)
            self._add(Table(BY_SIZE[kind], np.array(at), np.array(codes, int), np.array(values)))

    def _add(self, table: Table) -> None:
        self.tables.append(table)
        self._edges += len(table.lines) * (table.layout.role == EDGE)
        self._vertices += len(table.lines) * (table.layout.role == VERTEX)

    def _refuse_size(self, role: str) -> None:
        lines = np.sort(np.concatenate([t.lines for t in self.tables if t.layout.role == role]))
        raise LimitError(
            f"{self.path}:{lines[limits.MAX_EDGES]}: the file has more "
            f"{'edges' if role == EDGE else 'vertices'} than the limit of {limits.MAX_EDGES:,}"
        )

    def _parse(self, number: int, text: str) -> Line | None:
        """A line of a known layout. Any other goes to `others`."""
        data, mark, comment = text.partition("#")
        words = words_of(data)
        if mark:
            self._comment(number, (mark + comment).rstrip(), alone=not words)
        if not words:
            return None
        layout = BY_TAG.get(words[0].upper())
        try:
            if layout:
                return self._known(layout, words[1:])
        except InputError:
            if layout and layout.role in (VERTEX, EDGE):  # The graph can do without any other.
                raise
        self.others.append((number, self._unknown(words)))
        return None

    def _comment(self, number: int, text: str, alone: bool) -> None:
        if alone and text == G2O_COMMENT:
            self.scaled_for_g2o = True
        elif alone and text.startswith(ID_COMMENT + " "):
            try:
                key, name = text.removeprefix(ID_COMMENT).split(maxsplit=1)
                code, node = self._code(key), json.loads(name)
            except (ValueError, RecursionError):
                raise InputError(f"'{ID_COMMENT}' takes a key and then an id in JSON") from None
            self.named[code] = checked_id(node)
        else:
            self.others.append((number, Line(text)))

    def _known(self, layout: Layout, fields: list[str]) -> Line:
        if (layout.tag, len(fields) - layout.ids) not in BY_SIZE:
            ids = "an id and" if layout.ids == 1 else f"{layout.ids} ids,"
            rest = f" and then {layout.tail} information values or none" * (layout.role == EDGE)
            raise InputError(
                f"{layout.tag} takes {ids} {layout.sizes[not rest]} values{rest}, "
                f"but the line has {len(fields)} fields after the tag"
            )
        codes = tuple(map(self._code, fields[: layout.ids]))
        return Line(layout.tag, codes, tuple(numbers(fields[layout.ids :])))

    def _unknown(self, words: list[str]) -> Line:
        tag = words[0].upper()
        if tag.lstrip("+-.")[:1].isdigit():
            raise InputError(
                f"the line starts with {tag[:20]!r} where g2o and TORO have a tag such as "
                "EDGE_SE3:QUAT; a trajectory or a table of numbers is not a pose graph"
            )
        if (prefix := re.split("[,;]", tag)[0]) != tag and prefix in BY_TAG:
            raise InputError(f"{tag[len(prefix)]!r} separates the values; use spaces or tabs")
        if "\0" in tag:
            raise InputError("the line holds zero bytes: the file is damaged, or mixes encodings")
        codes = []
        for word in words[1:][: _ids_after(tag)]:
            if not (_INTEGER.fullmatch(word) and -(2**63) <= int(word) < 2**64):
                break
            codes.append(self._code(word))
        rest = words[1 + len(codes) :]
        rest = [word.replace(",", ".") if _DECIMAL_COMMA.fullmatch(word) else word for word in rest]
        return Line(tag if codes else words[0], tuple(codes), words=" ".join(rest))

    def _code(self, word: str) -> int:
        try:
            key = int(word)
        except ValueError:
            raise InputError(f"the id {word[:30]!r} is not an integer") from None
        if 0 <= key < 2**63:
            return key
        code = self._wide.setdefault(key, -1 - len(self._wide))
        self.named.setdefault(code, checked_id(key))
        return code


def _ids_after(tag: str) -> int | None:
    """How many ids follow a tag that we do not read, by the custom of g2o. None is all."""
    if tag == "FIX":
        return None
    if tag.startswith("VERTEX") or "PRIOR" in tag:
        return 1
    return 2 if "EDGE" in tag or tag in ("EQUIV", "LANDMARK", "BR") else 0
