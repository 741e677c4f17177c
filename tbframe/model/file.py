"""Reading and writing a model file."""

from __future__ import annotations

import codecs
import re
import tomllib
from pathlib import Path

from tbframe.errors import InputError, ModelError
from tbframe.files import write_text
from tbframe.model.model import Model
from tbframe.model.schema import at

MAX_BYTES = 10_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    """A file's content, unless it is missing, unreadable or past the limit."""
    try:
        with path.open("rb") as file:
            data = b"" if (big := path.stat().st_size > limit) else file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if big or len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit / 1e6:g} MB")
    return data


def decode(data: bytes, encoding: str | None = None) -> str:
    """Text with plain newlines, from the Unicode encoding that the bytes show."""
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
        head = data[:2000]
        if encoding == "utf-8" and head.count(0) > len(head) // 4:
            encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return data.decode(encoding).lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def from_toml(text: str, origin: str, name: str = "model") -> Model:
    """The model that a text states. Errors begin with its origin."""
    with at(origin):
        try:
            tables = tomllib.loads(text)
        except RecursionError:
            raise ModelError("lists or tables are nested too deeply") from None
        except ValueError as error:
            raise ModelError(f"not valid TOML: {error}{_pointer(text, str(error))}") from None
        if "self" in tables:
            raise ModelError("unknown key 'self'")
        return Model(**{"name": name} | tables)


def _pointer(text: str, message: str) -> str:
    if not (place := re.search(r"line (\d+), column (\d+)", message)):
        return ""
    line, column = text.split("\n")[int(place[1]) - 1], int(place[2]) - 1
    left = max(0, column - 70)
    hint = ""
    if not line[column : column + 1].isascii():
        hint = '\nUse plain quotes and spaces, and quote a name with other letters: "β" = 0.5'
    elif re.search(r"= *[^\"'\s\[{][^\"']*[-+*/^(]", line):
        hint = '\nAn expression goes in quotes: mu = "1/70"'
    elif re.search(r"= *\d+,\d", line):
        hint = "\nWrite numbers with a decimal point and no thousands separator."
    return f"\n    {line[left : column + 30]}\n    {' ' * (column - left)}^{hint}"


def read_model(path: Path) -> Model:
    data = read_bytes(path, MAX_BYTES)
    try:
        text = decode(data)
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise ModelError(
            f"{path}: line {line} is not UTF-8 or UTF-16 text; save the file as UTF-8"
        ) from None
    return from_toml(text, str(path), path.stem)


def write_model(model: Model, path: Path) -> None:
    write_text(path, model.to_toml())
