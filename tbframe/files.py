"""Writing a file whole or not at all, and the templates of the files that tbframe writes."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from importlib import resources
from pathlib import Path
from string import Template

from tbframe.errors import InputError, listing
from tbframe.typing import PathLike


def check_writable(path: PathLike, suffixes: Collection[str] = ()) -> Path:
    """Refuse a path that cannot be written, so that callers can ask before long work."""
    given = Path(path).expanduser()
    target = Path(os.path.realpath(given))
    problem = None
    try:
        if suffixes and given.suffix.lower() not in suffixes:
            problem = f"unknown suffix {given.suffix!r}; use one of {listing(suffixes)}"
        elif target.exists() and not target.is_file():
            problem = "it is a folder or a device, not a file"
        elif not target.parent.is_dir():
            problem = f"there is no folder {given.parent}"
        elif not all(os.access(p, os.W_OK) for p in (target.parent, target) if p.exists()):
            problem = "permission denied"
    except OSError as error:
        problem = error.strerror
    if problem:
        raise InputError(f"cannot write {path}: {problem}")
    return target


@contextmanager
def replacing(path: PathLike, folder: Path | None = None) -> Iterator[Path]:
    """Yield a path beside the target, or in this folder, that replaces it if the block succeeds."""
    target = check_writable(path)
    draft = (folder or target.parent) / f".{target.name[:50]}.{secrets.token_hex(4)}.tmp"
    try:
        draft.touch(exist_ok=False)
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        if draft.exists():
            draft.unlink()


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")


def fill_template(package: str, template: str, /, **values: object) -> str:
    """A file from the package's `templates` folder, with each $name replaced."""
    text = (resources.files(package) / "templates" / template).read_text("utf-8")
    return Template(text).substitute(values)
