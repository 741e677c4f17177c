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
    facts, packages = _scan(text)
    if packages - _DRAWING:
        _refuse(f"SBML packages ({listing(sorted(packages - _DRAWING))})")
    if packages:
        warn(f"{path}: its drawing ({listing(sorted(packages))}) is not imported")
    document = sbml.readSBMLFromString(text)
    for error in map(document.getError, range(document.getNumErrors())):
        if error.getSeverity() >= sbml.LIBSBML_SEV_ERROR:
            words = " ".join(error.getMessage().split())
            raise ModelError(
                f"not valid SBML at line {error.getLine()}: {error.getShortMessage()}. "
                + words[-200:]
            )
    if (model := document.getModel()) is None:
        raise ModelError("it holds no SBML model")
    unsupported = {
        "events": model.getNumEvents(),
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


def _scan(text: str) -> tuple[dict[str, str], set[str]]:
    """Check the XML before libSBML does, since it follows entities and recurses without limit."""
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

    def leave(tag: str) -> None:
        nonlocal depth
        depth -= 1

    def doctype(*_: Any) -> None:
        raise ModelError("SBML has no DOCTYPE; remove that line")

    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    parser.StartNamespaceDeclHandler = lambda _, uri: packages.update(_PACKAGE.findall(uri or ""))
    parser.StartDoctypeDeclHandler = doctype
    try:
        parser.Parse(text.encode(), True)
    except expat.ExpatError as error:
        raise ModelError(
            f"malformed XML: {error}. Mend it there, or export the file again."
        ) from None
    return facts, packages
