"""The record of how a file was read, which `tbframe table` prints."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from tbframe.errors import warn
from tbframe.io.tables.cells import tidy


class Dropped(NamedTuple):
    line: int
    reason: str
    text: str

    def is_remark(self) -> bool:
        """Whether it is a note, and not one that names the table's source."""
        return self.reason == "a note" and not re.match(
            r"(?i)source|sumber|fuente|fonte", self.text
        )


@dataclass
class Reading:
    """Lines are counted from 1."""

    file: Path
    sheet: str = ""
    separator: str = ""
    header: range = range(0)
    marks: dict[str, str] = field(default_factory=dict)
    """For each column whose numbers have a point or a comma: its decimal mark, and why."""
    dropped: list[Dropped] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def drop(self, line: int, reason: str, row: list[Any]) -> None:
        cells = (tidy(str(cell)) for cell in row)
        self.dropped.append(Dropped(line, reason, " | ".join(filter(None, cells))[:70]))

    def warn(self, message: str) -> None:
        warn(f"{self.file}: {message}")
