"""The formats that a model is read from and exported to, by the file's suffix."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from tbframe.errors import InputError
from tbframe.files import check_writable
from tbframe.model.model import Model
from tbframe.typing import PathLike


@dataclass(frozen=True)
class Format:
    """Its functions are named as "module:function", so that only the format in use is imported."""

    writer: str | None = None
    """Called with a model and a path."""
    reader: str | None = None
    """Called with a path, and returns the model."""
    needs_roles: bool = False
    """Its files need not say who is infected, so the reader takes `infected` and `infections`."""


_SBML = Format("tbframe.io.sbml.writer:write_sbml", "tbframe.io.sbml.reader:read_sbml", True)
FORMATS = {
    ".toml": Format("tbframe.model.file:write_model", "tbframe.model.file:read_model"),
    ".xml": _SBML,
    ".sbml": _SBML,
    ".c": Format("tbframe.io.c.writer:write_c"),
    ".fmu": Format("tbframe.io.fmi.writer:write_fmu"),
    ".nc": Format(reader="tbframe.results.storage:read_saved_model"),
}


def imported(name: str) -> Callable[..., Model]:
    module, _, function = name.partition(":")
    return getattr(import_module(module), function)


def export(model: Model, path: PathLike) -> None:
    """Write a model file (`.toml`), SBML (`.xml`), C99 with a header (`.c`) or an FMU (`.fmu`)."""
    if not isinstance(model, Model):
        raise InputError(f"export takes a model and then a path, not {model!r:.60}")
    writers = {suffix: each.writer for suffix, each in FORMATS.items() if each.writer}
    check_writable(path, writers)
    imported(writers[Path(path).suffix.lower()])(model, Path(path))
