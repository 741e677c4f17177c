"""A modeller's words, made safe for C and for XML."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from xml.etree import ElementTree as ET

_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


class Identifiers:
    """Hands out ASCII identifiers, each once. Any of these names that is one stays itself."""

    def __init__(self, names: Iterable[str] = ()) -> None:
        self._kept = {name for name in names if name == identifier(name)}
        self._used = set(self._kept)

    def __call__(self, name: str, own: bool = True) -> str:
        if own and name in self._kept:
            self._kept.remove(name)
            return name
        word = identifier(name)
        while word in self._used:
            word += "_"
        self._used.add(word)
        return word


def identifier(name: str) -> str:
    """ "S[15+]" becomes S_15, and a Greek letter its name."""
    spelt = (
        c if c.isascii() else unicodedata.name(c, "_").split(" WITH")[0].split()[-1].lower()
        for c in name
    )
    word = re.sub(r"[^A-Za-z0-9_]+", "_", "".join(spelt).rstrip("]+"))
    return word if re.match("[A-Za-z_]", word) else f"n{word}"


def c_string(text: str) -> str:
    plain = re.compile(rb"[\w ,.+\[\]()'=<>-]")
    data = text.encode(errors="replace")
    return '"' + "".join(chr(b) if plain.match(bytes([b])) else f"\\{b:03o}" for b in data) + '"'


def element(
    parent: ET.Element | None, tag: str, text: str = "", **attributes: object
) -> ET.Element:
    """Empty attributes are left out, and characters that XML cannot hold are replaced."""
    words = {k: str(v).lower() if isinstance(v, bool) else str(v) for k, v in attributes.items()}
    made = ET.Element(tag, {k: _NOT_XML.sub("\ufffd", v) for k, v in words.items() if v})
    made.text = _NOT_XML.sub("\ufffd", text) or None
    if parent is not None:
        parent.append(made)
    return made


def xml_text(root: ET.Element) -> str:
    ET.indent(root)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + ET.tostring(root, "unicode") + "\n"
