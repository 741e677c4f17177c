"""What summaries and reports are made of, beside plain sentences and figures."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

MAX_ROWS = 40


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]

    def used(self) -> list[int]:
        """The columns that have anything in them."""
        return [i for i in range(len(self.header)) if any(cell(row[i]) for row in self.rows)]

    def numeric(self, column: int) -> bool:
        return any(not isinstance(row[column], str) for row in self.rows)


@dataclass(frozen=True)
class Code:
    text: str
    folded_as: str = ""
    """A title under which it is hidden until asked for."""


@dataclass(frozen=True)
class Equations:
    text: str


@dataclass(frozen=True)
class Caution:
    text: str


Summary = Iterator[str | Table | Equations]


def cell(value: Any) -> str:
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.7g}" if isinstance(value, float) else str(value)


def limited(table: Table) -> Summary:
    yield Table(table.title, table.header, table.rows[:MAX_ROWS])
    if table.rows[MAX_ROWS:]:
        yield f"... and {len(table.rows) - MAX_ROWS:,} more, which a saved result holds."
