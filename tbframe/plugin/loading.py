"""`load_model`: by name, from a model file, or from a saved result."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from pkgutil import resolve_name

from tbframe.errors import InputError, listing
from tbframe.io.formats import FORMATS, Format
from tbframe.model.model import Model
from tbframe.plugin.registry import registry


def load_model(
    source: str | os.PathLike[str],
    *,
    infected: Sequence[str] | None = None,
    infections: Sequence[str] | None = None,
) -> Model:
    """A model by its name, or from a file.

    Parameters
    ----------
    source : str or path
        A name from `list_models`, a ``.toml`` model file, an SBML file (``.xml`` or ``.sbml``, with
        the ``sbml`` extra) or a saved result (``.nc``).
    infected : list of str, optional
        For R0 of an SBML model: the ids of the infected species.
    infections : list of str, optional
        For R0 of an SBML model: the ids of the reactions that are new infections.

    Returns
    -------
    Model
        One from a saved result has the parameters and initial values that made the result.

    Examples
    --------
    >>> import tbframe as tb
    >>> tb.load_model("fatmawati2020")
    <tbframe.Model 'fatmawati2020': S, L, I, T, R>
    """
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"load_model takes a name or a path, not {source!r:.60}")
    path = Path(os.path.expanduser(source))
    suffix, found = path.suffix.lower(), FORMATS.get(path.suffix.lower(), Format())
    if not found.needs_roles and (infected is not None or infections is not None):
        raise InputError("infected and infections are for SBML; a model file states its own")
    if found.reader:
        return resolve_name(found.reader)(path, *[infected, infections] * found.needs_roles)
    if str(source) not in registry().models and os.path.isfile(path):
        known = listing(suffix for suffix, each in FORMATS.items() if each.reader)
        raise InputError(f"{path}: unknown suffix {suffix!r}; a model is in {known}")
    return registry().model(str(source))
