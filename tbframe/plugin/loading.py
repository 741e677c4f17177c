"""`load_model`: by name, from a model file, or from a saved result."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from tbframe.errors import InputError, listing, warn
from tbframe.model.file import read_model
from tbframe.model.model import Model
from tbframe.plugin.registry import registry

SUFFIXES = (".toml", ".xml", ".sbml", ".nc")


def load_model(
    source: str | os.PathLike[str],
    *,
    infected: Sequence[str] | None = None,
    infections: Sequence[str] | None = None,
) -> Model:
    """A plugin's model by its name, or the model in a `.toml`, SBML `.xml` or `.nc` file.

    A model from a result has the parameters and initial values that the result was made with.
    For R0 of an SBML model, give the ids of the `infected` species and of the reactions that are
    new `infections`.
    """
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"load_model takes a name or a path, not {source!r:.60}")
    path = Path(os.path.expanduser(source))
    suffix = path.suffix.lower()
    if suffix in (".xml", ".sbml"):
        from tbframe.io.sbml.reader import read_sbml

        return read_sbml(path, infected, infections)
    if infected is not None or infections is not None:
        raise InputError("infected and infections are for SBML; a model file states its own")
    if suffix == ".toml":
        return read_model(path)
    if suffix == ".nc":
        return _from_result(path)
    if str(source) not in registry().models and os.path.isfile(path):
        raise InputError(f"{path}: unknown suffix {suffix!r}; a model is in {listing(SUFFIXES)}")
    return registry().model(str(source))


def _from_result(path: Path) -> Model:
    from tbframe.results.provenance import recorded, stated_model
    from tbframe.results.storage import open_result

    with open_result(path, lazy=True) as result:
        model = stated_model(result, str(path))
        values = {key: recorded(result, key) for key in ("parameters", "initial")}
        left_out = [*recorded(result, "controls"), *recorded(result, "settings").get("active", ())]
    for table in values.values():
        varied = [name for name, v in table.items() if isinstance(v, dict) and "coordinate" in v]
        left_out += varied
        for name in varied:
            del table[name]
    if left_out:
        warn(
            f"{path} was made with values of {listing(left_out)} that a model cannot hold, as they "
            f"are controls or vary over a batch. Pass them again, or run: tbframe simulate {path}"
        )
    return model.with_values(**values)
