"""The fixed text of the files that tbframe writes."""

from importlib import resources
from string import Template
from typing import Any


def filled(template: str, /, **values: Any) -> str:
    text = (resources.files(__name__) / template).read_text("utf-8")
    return Template(text).substitute(values)
