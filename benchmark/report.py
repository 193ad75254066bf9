"""What a section is given, and what it finds: tables of figures and targets met or missed."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

Row = dict[str, Any]


@dataclass(frozen=True)
class Options:
    data: Path
    quick: bool
    every_update: bool

    def sized(self, full: Any, quick: Any) -> Any:
        return quick if self.quick else full

    @property
    def patience(self) -> float:
        """Seconds to spend on repeats of one measurement."""
        return self.sized(1.5, 0.1)


@dataclass
class Findings:
    tables: dict[str, list[Row]] = field(default_factory=dict)
    targets: list[Row] = field(default_factory=list)
    series: dict[str, Any] = field(default_factory=dict)  # for the plots alone

    def add(self, table: str, **row: Any) -> None:
        self.tables.setdefault(table, []).append(row)

    def at_least(self, name: str, value: float | None, goal: float, valid: bool = True) -> None:
        self._target(name, value, f">= {goal:g}", value is not None and value >= goal, valid)

    def at_most(self, name: str, value: float | None, goal: float, valid: bool = True) -> None:
        self._target(name, value, f"<= {goal:g}", value is not None and value <= goal, valid)

    def _target(self, name: str, value: float | None, goal: str, met: bool, valid: bool) -> None:
        """A figure counts only if it is `valid`: no speed is bought with a wrong answer."""
        if value is None:
            verdict = "not measured"
        elif not valid:
            verdict = "NOT MET (see its table)"
        else:
            verdict = "met" if met else "NOT MET"
        self.targets.append({"target": name, "measured": value, "goal": goal, "verdict": verdict})


def ratio(numerator: Row, denominator: Row, key: str = "seconds") -> float | None:
    """None where either row lacks the figure, as that of an unfinished job does."""
    return numerator[key] / denominator[key] if key in numerator and key in denominator else None


def markdown(rows: list[Row]) -> str:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns] + [[_cell(key, row.get(key)) for key in columns] for row in rows]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def _cell(column: str, value: Any) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    if column == "cost":
        return f"{value:.8g}"
    return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.3g}"
