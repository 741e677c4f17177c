"""Opens an SBML file, and refuses by name whatever tbframe cannot simulate."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any, NoReturn
from xml.parsers import expat

from tbframe.errors import ModelError, listing, warn
from tbframe.io.sbml.writer import NAMESPACE
from tbframe.model.file import decode, read_bytes

MAX_BYTES, MAX_DEPTH = 100_000_000, 400
_DRAWING = {"layout", "render"}
_DRAWN = re.compile(r"\S*(/(layout|render)/version\d|projects\.eml\.org/bcb/sbml/\S*) ")
_PACKAGE = re.compile(r"sbml\.org/sbml/level3/version\d+/(\w+)/version\d")


def open_document(sbml: Any, path: Path) -> tuple[Any, dict[str, str]]:
    """libSBML's document, and the attributes of tbframe's own annotation if it has one."""
    data = read_bytes(path, MAX_BYTES)
    declared = re.match(rb"<\?xml[^>]*encoding=[\"']((?!utf)[\w-]+)", data, re.I)
    try:
        text = decode(data, declared and declared[1].decode())
    except (UnicodeError, LookupError):
        raise ModelError(
            "it is not text in the encoding that it declares; save it as UTF-8"
        ) from None
    text = '<?xml version="1.0" encoding="UTF-8"?>' + re.sub(r"^\s*<\?xml[^>]*>", "", text)
    facts, packages, drawings = _scan(text)
    if packages - _DRAWING:
        _refuse(f"SBML packages ({listing(sorted(packages - _DRAWING))})")
    if packages:
        warn(f"{path}: its drawing ({listing(sorted(packages))}) is not imported")
    document = sbml.readSBMLFromString(_without(text, drawings))
    for error in map(document.getError, range(document.getNumErrors())):
        words = " ".join(error.getMessage().split())
        drawn = error.getPackage() in _DRAWING or re.search("package '(layout|render)", words)
        if error.getSeverity() >= sbml.LIBSBML_SEV_ERROR and not drawn:
            raise ModelError(
                f"not valid SBML at line {error.getLine()}: {error.getShortMessage()}. "
                + words[-200:]
            )
    if (model := document.getModel()) is None:
        raise ModelError("it holds no SBML model")
    unsupported = {
        "algebraic rules": any(rule.isAlgebraic() for rule in model.getListOfRules()),
        "delays": "sbml/symbols/delay" in text,
        "fast reactions": any(r.isSetFast() and r.getFast() for r in model.getListOfReactions()),
    }
    if any(unsupported.values()):
        _refuse(" and ".join(name for name, present in unsupported.items() if present))
    if model.getNumConstraints():
        warn(f"{path} has constraints, which do not affect its solution and are not checked")
    return document, facts


def _refuse(features: str) -> NoReturn:
    raise ModelError(f"it uses {features}, which tbframe does not support; remove or flatten them")


def _without(text: str, spans: list[tuple[int, int]]) -> str:
    """With these spans of bytes blank, and every line keeping its number."""
    data = bytearray(text.encode())
    for start, end in spans:
        data[start:end] = re.sub(rb"[^\n]", b" ", data[start:end])
    return data.decode()


def _scan(text: str) -> tuple[dict[str, str], set[str], list[tuple[int, int]]]:
    """Check the XML before libSBML does, since it follows entities and recurses without limit.

    It also finds the bytes that hold drawings, whose faults need not stop an import.
    """
    data, opened, drawings = text.encode(), list[int](), list[tuple[int, int]]()
    parser, facts, packages, depth = (
        expat.ParserCreate("utf-8", " "),
        dict[str, str](),
        set[str](),
        0,
    )

    def enter(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if not depth and not tag.endswith(" sbml"):
            raise ModelError("it is XML, but not SBML")
        if (depth := depth + 1) > MAX_DEPTH:
            raise ModelError(f"it is nested past the limit of {MAX_DEPTH} levels")
        if tag == f"{NAMESPACE} tbframe":
            facts.update(attributes)
        if _DRAWN.match(tag):
            opened.append(parser.CurrentByteIndex)

    def leave(tag: str) -> None:
        nonlocal depth
        depth -= 1
        if _DRAWN.match(tag):
            start, end = opened.pop(), parser.CurrentByteIndex
            if not opened and data.count(b"<", start, end) > 1:  # It has an end tag.
                drawings.append((start, data.index(b">", end) + 1))

    def doctype(*_: Any) -> None:
        raise ModelError("SBML has no DOCTYPE; remove that line")

    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    parser.StartNamespaceDeclHandler = lambda _, uri: packages.update(_PACKAGE.findall(uri or ""))
    parser.StartDoctypeDeclHandler = doctype
    try:
        parser.Parse(data, True)
    except expat.ExpatError as error:
        raise ModelError(
            f"malformed XML: {error}. Mend it there, or export the file again."
        ) from None
    return facts, packages, drawings
