"""`export`: a model in another tool's format."""

from __future__ import annotations

import re
from pathlib import Path

from tbframe.errors import InputError
from tbframe.files import check_writable, replacing, write_text
from tbframe.io.c.writer import CSource
from tbframe.io.fmi.writer import write_fmu
from tbframe.io.sbml.writer import to_sbml
from tbframe.model.model import Model
from tbframe.typing import PathLike

SUFFIXES = (".toml", ".xml", ".sbml", ".c", ".fmu")


def export(model: Model, path: PathLike) -> None:
    """Write a model file (`.toml`), SBML (`.xml`), C99 with a header (`.c`) or an FMU (`.fmu`)."""
    if not isinstance(model, Model):
        raise InputError(f"export takes a model and then a path, not {model!r:.60}")
    check_writable(path, SUFFIXES)
    target = Path(path)
    match target.suffix.lower():
        case ".toml":
            write_text(target, model.to_toml())
        case ".c":
            if re.search(r"[\"'\\\x00-\x1f]|\?\?", target.stem):
                raise InputError(f"C cannot include a header called {target.stem!r}; rename it")
            source, header = CSource(model).files(target.stem)
            with replacing(target) as draft:
                draft.write_text(source, "utf-8")
                write_text(target.with_suffix(".h"), header)
        case ".fmu":
            with replacing(target) as draft:
                write_fmu(model, draft, target.stem)
        case _:
            write_text(target, to_sbml(model))
