"""Reading a site file."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from voltbid.errors import InputError
from voltbid.settings import parse_settings
from voltbid.site.model import Site


def read_site(path: Path | str, overrides: Mapping[str, Any] | None = None) -> Site:
    """Read and validate a site file.

    ``overrides`` replaces values by dotted key: ``storage.energy_mwh`` sets every storage's and
    ``storage.NAME.energy_mwh`` one's.
    """
    path = Path(path)
    tables = {"name": path.stem} | _read_toml(path)
    # A new plugin name comes first, because it discards the old plugin's options.
    for key, value in sorted((overrides or {}).items(), key=lambda o: not o[0].endswith(".name")):
        _override(tables, key.split("."), value, key)
    return parse_settings(Site, tables, str(path), {"path": path, "folder": path.parent})


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(
            f"{path}: {error.strerror}. Name a site file; `voltbid init` writes one."
        ) from error
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: {error}. Correct the TOML there.") from error


def _override(table: Any, parts: list[str], value: Any, key: str) -> None:
    head, *rest = parts
    if isinstance(table, list):
        named = [item for item in table if isinstance(item, dict) and item.get("name") == head]
        for item in named if named and rest else table:
            _override(item, rest if named and rest else parts, value, key)
    elif not isinstance(table, dict):
        raise InputError(f"Cannot set {key}: what holds {head!r} is a value, not a table.")
    elif rest:
        _override(table.setdefault(head, {}), rest, value, key)
    else:
        if key in ("strategy.name", "forecast.name") and table.get("name") != value:
            table.clear()
        table[head] = value
