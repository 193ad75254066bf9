"""Reads one line of a graph file in Python: any line that the scanner's kernel declines.

Those are comments, unknown tags, ids beyond int64, unusual spelling such as decimal commas, and
broken lines. So this is also the one place that says what is wrong with a line.
"""

from __future__ import annotations

import json
import re
from typing import Any

from rcd_ros.errors import InputError
from rcd_ros.formats.g2o.layouts import BY_SIZE, BY_TAG, G2O_COMMENT, ID_COMMENT, LineLayout, Role
from rcd_ros.formats.g2o.remainder import Line
from rcd_ros.formats.text import numbers, starts_as_number, words_of
from rcd_ros.graph.ids import NodeId, checked_id

_INT64_END = 2**63
_UINT64_END = 2**64
_INTEGER = re.compile(r"[-+]?[0-9]{1,20}")
_DECIMAL_COMMA = re.compile(r"[-+]?[0-9]+,[0-9]+([eE][-+]?[0-9]+)?")


class IdCodes:
    """An int64 for each id, so that tables can hold them.

    A *key* is the integer in the file. From 0 to 2^63 - 1 it is its own code, and any other gets
    a negative code. The key is also the id, unless an `ID_COMMENT` gives another for it.
    """

    def __init__(self) -> None:
        self.special: dict[int, NodeId] = {}  # The ids that differ from their codes.
        self._code_of_wide_key: dict[int, int] = {}

    def code(self, word: str) -> int:
        try:
            key = int(word)
        except ValueError:
            raise InputError(f"the id {word[:30]!r} is not an integer") from None
        if 0 <= key < _INT64_END:
            return key
        code = self._code_of_wide_key.setdefault(key, -1 - len(self._code_of_wide_key))
        self.special.setdefault(code, checked_id(key))
        return code

    def node(self, code: Any) -> NodeId:
        """Final only once the whole file is read: an `ID_COMMENT` may come last."""
        return self.special.get(code, code)

    def take_comment(self, text: str) -> None:
        """Note the id that this `ID_COMMENT` gives for a key."""
        try:
            key, name = text.removeprefix(ID_COMMENT).split(maxsplit=1)
            code = self.code(key)
            node = json.loads(name)
        except (ValueError, RecursionError):
            raise InputError(f"'{ID_COMMENT}' takes a key and then an id in JSON") from None
        self.special[code] = checked_id(node)


class LineParser:
    """Its lines have codes for ids. Raises `InputError` with the cause, but not the place."""

    def __init__(self, codes: IdCodes) -> None:
        self.unread: list[tuple[int, Line]] = []  # Comments and unknown tags, by line number.
        self.scaled_for_g2o = False  # Whether the file has the `G2O_COMMENT`.
        self._codes = codes

    def parse(self, number: int, text: str) -> Line | None:
        """The line, if it has a known layout. Any other is added to `unread`."""
        data, hash_mark, comment = text.partition("#")
        words = words_of(data)
        if hash_mark:
            self._take_comment(number, (hash_mark + comment).rstrip(), alone=not words)
        if not words:
            return None
        layout = BY_TAG.get(words[0].upper())
        if layout:
            try:
                return self._known_line(layout, words[1:])
            except InputError:
                if layout.role in (Role.VERTEX, Role.EDGE):  # The graph can do without any other.
                    raise
        self.unread.append((number, self._unknown_line(words)))
        return None

    def _take_comment(self, number: int, text: str, alone: bool) -> None:
        if alone and text == G2O_COMMENT:
            self.scaled_for_g2o = True
        elif alone and text.startswith(ID_COMMENT + " "):
            self._codes.take_comment(text)
        else:
            self.unread.append((number, Line(text)))

    def _known_line(self, layout: LineLayout, fields: list[str]) -> Line:
        if (layout.tag, len(fields) - layout.ids) not in BY_SIZE:
            raise InputError(
                f"{layout.tag} takes {_expected_fields(layout)}, "
                f"but the line has {len(fields)} fields after the tag"
            )
        codes = tuple(map(self._codes.code, fields[: layout.ids]))
        return Line(layout.tag, codes, tuple(numbers(fields[layout.ids :])))

    def _unknown_line(self, words: list[str]) -> Line:
        """Its ids are set apart, since a written file may have other keys for them."""
        tag, fields = words[0].upper(), words[1:]
        _check_tag(tag)
        codes = []
        for word in fields[: _customary_id_count(tag, len(fields))]:
            if not _is_key(word):
                break
            codes.append(self._codes.code(word))
        rest = " ".join(map(_with_decimal_point, fields[len(codes) :]))
        return Line(tag if codes else words[0], tuple(codes), words=rest)


def _expected_fields(layout: LineLayout) -> str:
    ids = "an id and" if layout.ids == 1 else f"{layout.ids} ids,"
    if layout.role is Role.EDGE:
        return f"{ids} {layout.short_size} values and then {layout.tail} information values or none"
    return f"{ids} {layout.full_size} values"


def _check_tag(tag: str) -> None:
    """Refuse a first word that shows the file to be something else, or damaged."""
    if starts_as_number(tag):
        raise InputError(
            f"the line starts with {tag[:20]!r} where g2o and TORO have a tag such as "
            "EDGE_SE3:QUAT; a trajectory or a table of numbers is not a pose graph"
        )
    first_field = re.split("[,;]", tag)[0]
    if first_field != tag and first_field in BY_TAG:
        raise InputError(f"{tag[len(first_field)]!r} separates the values; use spaces or tabs")
    if "\0" in tag:
        raise InputError("the line holds zero bytes: the file is damaged, or mixes encodings")


def _customary_id_count(tag: str, field_count: int) -> int:
    """How many ids follow a tag that we do not read, by the custom of g2o."""
    if tag == "FIX":
        return field_count
    if tag.startswith("VERTEX") or "PRIOR" in tag:
        return 1
    if "EDGE" in tag or tag in ("EQUIV", "LANDMARK", "BR"):
        return 2
    return 0


def _is_key(word: str) -> bool:
    return bool(_INTEGER.fullmatch(word)) and -_INT64_END <= int(word) < _UINT64_END


def _with_decimal_point(word: str) -> str:
    return word.replace(",", ".") if _DECIMAL_COMMA.fullmatch(word) else word
