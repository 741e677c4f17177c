"""The formats that a model is read from and exported to, by the file's suffix."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from pkgutil import resolve_name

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


def export(model: Model, path: PathLike) -> None:
    """Write a model in another tool's format.

    Parameters
    ----------
    model : Model
        The model, from `load_model` or `Model`.
    path : str or path
        Its suffix chooses the format: ``.toml`` for a model file, ``.xml`` or ``.sbml`` for SBML
        Level 3 Version 2, ``.c`` for C99 with a header, or ``.fmu`` for an FMI 2.0 unit, which
        needs the ``fmi`` extra.

    Examples
    --------
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> tb.export(model, "copy.toml")
    >>> tb.load_model("copy.toml") == model
    True
    """
    if not isinstance(model, Model):
        raise InputError(f"export takes a model and then a path, not {model!r:.60}")
    writers = {suffix: each.writer for suffix, each in FORMATS.items() if each.writer}
    check_writable(path, writers)
    resolve_name(writers[Path(path).suffix.lower()])(model, Path(path))
