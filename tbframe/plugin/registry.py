"""Finds plugins, once and only when asked. One that is broken warns, and the others go on."""

from __future__ import annotations

import os
import threading
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import pluggy

from tbframe.errors import InputError, TbframeError, suggest, warn
from tbframe.model.file import read_model
from tbframe.model.model import Model
from tbframe.plugin import hookspecs
from tbframe.plugin.claims import Claim


class Registry:
    def __init__(self) -> None:
        self.manager = pluggy.PluginManager("tbframe")
        self.manager.add_hookspecs(hookspecs)
        self.models: dict[str, Model] = {}
        self.owners: dict[str, str] = {}

    def remove(self, name: str) -> object:
        """Drop a plugin and its models, and return it."""
        for model in [model for model, owner in self.owners.items() if owner == name]:
            del self.models[model], self.owners[model]
        return self.manager.unregister(name=name)

    def discover(self) -> None:
        for point in sorted(
            metadata.entry_points(group="tbframe"), key=lambda p: (p.name, p.value)
        ):
            name = f"{point.name} ({point.value})"
            try:
                self.add(point.load(), name)
            except (Exception, SystemExit) as error:
                cause = error if isinstance(error, TbframeError) else repr(error)
                warn(f"the plugin {name} is skipped: {cause}")

    def add(self, plugin: object, name: str) -> None:
        """Register a plugin and its models, or raise and leave everything as it was."""
        version = getattr(plugin, "TBFRAME_HOOK_VERSION", 1)
        if version != hookspecs.HOOK_VERSION:
            raise InputError(
                f"it was written for hook version {version!r}, and this tbframe supports version "
                f"{hookspecs.HOOK_VERSION}; upgrade the older of the two"
            )
        if self.manager.is_registered(plugin) or self.manager.has_plugin(name):
            raise InputError("it is a duplicate of a plugin that is already registered")
        try:
            self.manager.register(plugin, name)
            self.manager.check_pending()
            if not self.manager.get_hookcallers(plugin):
                raise InputError("it implements no hook; mark one with @tbframe.hookimpl")
            models = [_as_model(item) for item in self._call(name, "tbframe_models")]
        except BaseException:
            if self.manager.has_plugin(name):
                self.manager.unregister(name=name)
            raise
        for model in models:
            if model.name in self.models:
                warn(
                    f"the plugin {name} supplies a duplicate model {model.name!r}, which is "
                    f"skipped: the plugin {self.owners[model.name]} has one of that name"
                )
            else:
                self.models[model.name], self.owners[model.name] = model, name

    def _call(self, name: str, hook: str, **arguments: Any) -> list[Any]:
        """What one plugin's implementations of a hook return, as one list."""
        others = [plugin for other, plugin in self.manager.list_name_plugin() if other != name]
        results = self.manager.subset_hook_caller(hook, others)(**arguments)
        alone = (Model, Claim, str, os.PathLike)
        return [item for got in results for item in ([got] if isinstance(got, alone) else got)]

    def model(self, name: str) -> Model:
        if name not in self.models:
            raise InputError(f"there is no model or file {name!r}. {suggest(name, self.models)}")
        return self.models[name]

    def commands(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for name, _ in self.manager.list_name_plugin():
            try:
                found = {each.name: each for each in self._call(name, "tbframe_commands")} | found
            except Exception as error:
                warn(f"the commands of the plugin {name} are skipped: {error!r}")
        return found

    def claims(self, model: Model) -> list[Claim]:
        if not (owner := self.owners.get(model.name)):
            return []
        try:
            claims = self._call(owner, "tbframe_claims", model=model)
            if not all(isinstance(claim, Claim) for claim in claims):
                raise TypeError("it must return tbframe.Claim objects")
        except Exception as error:
            raise TbframeError(f"the plugin {owner} failed in tbframe_claims: {error!r}") from error
        return claims


def _as_model(item: object) -> Model:
    if isinstance(item, str | os.PathLike):
        return read_model(Path(item))
    if not isinstance(item, Model):
        raise InputError(f"tbframe_models must return models or paths, not {item!r:.60}")
    return item


_LOCK = threading.RLock()
_registry: Registry | None = None


def registry() -> Registry:
    global _registry
    with _LOCK:
        if _registry is None:
            # Set first, so that a plugin may load the models of those before it while it loads.
            _registry = Registry()
            try:
                _registry.discover()
            except BaseException:
                _registry = None
                raise
        return _registry


class _Single:
    def __init__(self, model: Model, claims: Sequence[Claim]) -> None:
        self.model, self.claims = model, list(claims)

    @hookspecs.hookimpl
    def tbframe_models(self) -> list[Model]:
        return [self.model]

    @hookspecs.hookimpl
    def tbframe_claims(self) -> list[Claim]:
        return self.claims


def register(plugin: object, *, claims: Sequence[Claim] = ()) -> None:
    """Add a plugin or one model, without installing it, for the rest of this process.

    Registering the same name again replaces it, so a notebook's cell can be run twice.

    Parameters
    ----------
    plugin : Model, module or object
        A model, or anything that has functions marked with `hookimpl`.
    claims : list of Claim, optional
        With a model: what has been published about it, for `verify`.

    Examples
    --------
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> tb.register(model.replace(name="mine"))
    >>> "mine" in tb.list_models()
    True
    """
    if isinstance(plugin, Model):
        name, plugin = plugin.name, _Single(plugin, claims)
    elif claims:
        raise InputError("claims go with a model; a plugin supplies them through its hook")
    else:
        name = getattr(plugin, "__name__", type(plugin).__name__)
    name, plugins = f"{name} (in process)", registry()
    with _LOCK:
        before = plugins.remove(name) if plugins.manager.has_plugin(name) else None
        try:
            plugins.add(plugin, name)
        except Exception as error:
            if before is not None:
                plugins.add(before, name)
            cause = error if isinstance(error, TbframeError) else repr(error)
            raise InputError(f"the plugin {name} cannot be registered: {cause}") from error


def list_models() -> list[str]:
    """The models of every installed or registered plugin.

    Returns
    -------
    list of str
        Their names, sorted, as `load_model` takes them.

    Examples
    --------
    >>> import tbframe as tb
    >>> "fatmawati2020" in tb.list_models()
    True
    """
    return sorted(registry().models)
