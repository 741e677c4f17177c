"""`load_model`: by name, from a model file, or from a saved result."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from tbframe.errors import InputError, listing
from tbframe.io.formats import FORMATS, Format, imported
from tbframe.model.model import Model
from tbframe.plugin.registry import registry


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
    suffix, found = path.suffix.lower(), FORMATS.get(path.suffix.lower(), Format())
    if not found.needs_roles and (infected is not None or infections is not None):
        raise InputError("infected and infections are for SBML; a model file states its own")
    if found.reader:
        return imported(found.reader)(path, *[infected, infections] * found.needs_roles)
    if str(source) not in registry().models and os.path.isfile(path):
        known = listing(suffix for suffix, each in FORMATS.items() if each.reader)
        raise InputError(f"{path}: unknown suffix {suffix!r}; a model is in {known}")
    return registry().model(str(source))
