"""A plugin from a Python file that the site names."""

import sys
import types
from pathlib import Path
from typing import NamedTuple, TypeVar

from voltbid.errors import InputError
from voltbid.plugins.blame import SITE_CODE, authors_error

PINNED_SOURCES: dict[Path, bytes] = {}
"""What to run in place of a file's present text. The daemon runs only what it has taken up."""
PluginT = TypeVar("PluginT")


class SiteCode(NamedTuple):
    """A plugin's file, as it read when the daemon took it up."""

    table: str
    path: Path
    source: bytes


def load_plugin_file(path: Path, base: type[PluginT], table: str) -> type[PluginT]:
    """Run the file, and return the one subclass of ``base`` that it defines."""
    module = types.ModuleType(f"{SITE_CODE}{path.resolve()}")
    module.__file__ = str(path)
    # pydantic and dataclasses look a class's module up by name.
    sys.modules[module.__name__] = module
    try:
        exec(compile(PINNED_SOURCES.get(path) or path.read_bytes(), path, "exec"), vars(module))
    except Exception as error:
        reason = authors_error(error) or f"{type(error).__name__}: {error}"
        raise InputError(
            f"{path} failed to load ({reason.removeprefix(f'{path}, ')}). "
            f"Correct it, or the file key under [{table}]."
        ) from error
    defined = [
        value
        for value in vars(module).values()
        if isinstance(value, type)
        and issubclass(value, base)
        and value.__module__ == module.__name__
    ]
    if len(defined) != 1:
        raise InputError(
            f"{path} defines {len(defined)} subclasses of {base.__name__}. Define just one."
        )
    return defined[0]
