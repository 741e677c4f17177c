"""The small package that `tbframe new-plugin` writes."""

from __future__ import annotations

import importlib.util
import keyword
import re
import tempfile
from pathlib import Path

from tbframe.errors import InputError
from tbframe.files import fill_template
from tbframe.plugin.registry import list_models


def write_plugin(folder: Path) -> None:
    """The folder's name is that of the package and of its model."""
    name, module = folder.name, re.sub("-", "_", folder.name.lower())
    if not re.fullmatch(r"[A-Za-z]([\w-]*[^\W_])?", name, re.ASCII) or keyword.iskeyword(module):
        raise InputError(
            f"{name!r} cannot name a package: use letters, digits and -, a letter first"
        )
    if name in list_models() or getattr(importlib.util.find_spec(module), "origin", None):
        raise InputError(f"a model or a Python module is called {name!r} already; choose another")
    if folder.exists():
        raise InputError(f"{folder} exists, and is left as it is; choose another name")
    files = {
        "pyproject.toml": "plugin-pyproject.toml",
        f"src/{module}/__init__.py": "plugin-init.txt",
        f"src/{module}/model.toml": "plugin-model.toml",
        "tests/test_model.py": "plugin-test.txt",
    }
    try:
        with tempfile.TemporaryDirectory(dir=folder.parent) as draft:
            for member, template in files.items():
                (path := Path(draft, name, member)).parent.mkdir(parents=True, exist_ok=True)
                path.write_text(
                    fill_template(__package__, template, name=name, module=module), "utf-8"
                )
            Path(draft, name).rename(folder)
    except OSError as error:
        raise InputError(f"cannot write {folder}: {error.strerror}") from None
