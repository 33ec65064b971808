"""The installed plugins. A broken one is recorded, and never stops the others."""

import pkgutil
import re
import sys
from contextlib import suppress
from functools import lru_cache
from importlib.metadata import EntryPoint, entry_points
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import pluggy

from voltbid.errors import InputError
from voltbid.plugins.hooks import Kind as Kind


class Registration(NamedTuple):
    plugin: str
    target: object

    def load(self) -> Any:
        return pkgutil.resolve_name(self.target) if isinstance(self.target, str) else self.target


class Registry:
    """Everything in the ``voltbid`` entry-point group, and any ``extra`` plugin objects."""

    def __init__(self, *extra: object) -> None:
        self.failures: dict[str, str] = {}
        """Why a plugin, or a part of one, is not available."""
        self._manager = pluggy.PluginManager("voltbid")
        self._by_kind: dict[Kind, dict[str, Registration]] = {}
        for entry in _installed(_import_path_state()):
            try:
                self._manager.register(entry.load(), entry.value)
            except Exception as error:
                self.failures[entry.value] = _describe(error)
        for plugin in extra:
            self._manager.register(plugin)

    def registrations(self, kind: Kind) -> dict[str, Registration]:
        if kind not in self._by_kind:
            self._by_kind[kind] = self._collect(kind)
        return self._by_kind[kind]

    def load(self, kind: Kind, name: str, place: str = "") -> Any:
        """The class or function registered under ``name``, which was given at ``place``."""
        from voltbid.settings import suggest  # Late: pydantic is too slow for `--help`.

        known, named = self.registrations(kind), f"{place}: {name!r}" if place else repr(name)
        if name not in known:
            broken = " Some plugins failed to load: run `voltbid plugins`." * bool(self.failures)
            raise InputError(
                f"{named} is not among the {kind.replace('_', ' ')}. {suggest(name, known)}{broken}"
            )
        try:
            return known[name].load()
        except Exception as error:
            raise InputError(
                f"{named} failed to load ({_describe(error)}). "
                f"Repair or reinstall the plugin {known[name].plugin}."
            ) from error

    def load_all(self, kind: Kind) -> dict[str, Any]:
        """All of a kind that load. The rest are added to ``failures``."""
        loaded = {}
        for name, registration in self.registrations(kind).items():
            try:
                loaded[name] = registration.load()
            except Exception as error:
                self.failures[f"{registration.plugin} ({name})"] = _describe(error)
        return loaded

    def sources(self) -> list[Path]:
        """The folder or file of each package that registers a plugin, Voltbid's own included."""
        packages = {re.split("[.:]", name)[0] for name, _ in self._manager.list_name_plugin()}
        specs = filter(None, map(find_spec, sorted(packages)))
        places = (spec.submodule_search_locations or [spec.origin or ""] for spec in specs)
        return [Path(place) for each in places for place in each if place]

    def _collect(self, kind: Kind) -> dict[str, Registration]:
        found: dict[str, Registration] = {}
        hook = getattr(self._manager.hook, f"register_{kind}", None)
        for implementation in hook.get_hookimpls() if hook else ():
            plugin = implementation.plugin_name
            try:
                offered = dict(implementation.function())
            except Exception as error:
                self.failures[f"{plugin} (register_{kind})"] = _describe(error)
                continue
            for name, target in offered.items():
                if name in found:
                    self.failures[f"{plugin} ({name})"] = f"name taken by {found[name].plugin}"
                else:
                    found[name] = Registration(plugin, target)
        return found


@lru_cache(1)
def _installed(_state: object) -> list[EntryPoint]:
    """Built-ins come first, so that no other plugin can take over their names."""
    entries = entry_points(group="voltbid")
    own = [each for each in {entry.dist for entry in entries} if each and each.name == "voltbid"]
    return sorted(entries, key=lambda entry: (entry.dist not in own, entry.value))


def _import_path_state() -> tuple[tuple[str, int, int], ...]:
    """Changes when a package is installed or removed, and only then is each one read again."""
    state = []
    for folder in sys.path:
        with suppress(OSError):
            status = Path(folder).stat()
            state.append((folder, status.st_ino, status.st_mtime_ns))
    return tuple(state)


def _describe(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"
