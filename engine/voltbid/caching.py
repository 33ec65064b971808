"""Keeping slow results under a hash of all that went into them, in memory and on disk."""

import hashlib
import io
import logging
import os
import platform
import tempfile
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
from cachetools import LRUCache

from voltbid.errors import InputError

_DEFAULT_MB = "500"
_CHECKSUM_BYTES = 32
_SUFFIX = ".voltbid"
# Listing the folder is slow, so it is done once in each such share of the limit.
_SLACK = 0.1
_LIBRARIES = ("numpy", "scipy", "scikit-learn", "numba", "highspy", "tzdata")
_log = logging.getLogger(__name__)

ValueT = TypeVar("ValueT")


class Memo(LRUCache[Hashable, ValueT]):
    """A cache of ``maxsize`` values in memory, so that a plugin's memory stays flat over months."""

    def obtain(self, key: Hashable, compute: Callable[[], ValueT]) -> ValueT:
        """The value that is kept under ``key``, or else what ``compute`` gives, which is kept."""
        try:
            return self[key]
        except KeyError:
            pass
        value = self[key] = compute()
        return value


def content_key(*parts: object) -> str:
    """A key for the cache, which changes with any part and with the numerical libraries.

    Args:
        parts: All that a result depends on. An array counts by its values, a ``Path`` by the
            Python source in that file or folder, and anything else by its ``repr``. Take a key for
            the source on import, so that an upgrade cannot pass for the code that is running.
    """
    digest = hashlib.sha256(_library_versions())
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(f"{part.dtype}{part.shape}".encode())
            digest.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
        elif isinstance(part, Path):
            for file in sorted(part.rglob("*.py")) if part.is_dir() else [part]:
                digest.update(file.read_bytes() + b"\0")
        else:
            digest.update(f"{part!r}\0".encode())
    return digest.hexdigest()


class DiskStore:
    """Voltbid's one cache on disk: bytes by key, which any number of processes may share.

    An entry that is damaged or gone reads as absent. The least recently used go first.

    Args:
        folder: Where the entries are kept.
        limit_bytes: The most that they may take together.
    """

    def __init__(self, folder: Path, limit_bytes: float) -> None:
        self._folder = folder
        self._limit_bytes = limit_bytes
        self._room_bytes = 0.0
        self._writable = True

    @classmethod
    def from_environment(cls) -> Self | None:
        """As ``VOLTBID_CACHE`` and ``VOLTBID_CACHE_MB`` say. None if it is switched off."""
        place = os.environ.get("VOLTBID_CACHE", "").strip()
        if place.lower() in ("off", "0", "false", "no"):
            return None
        size = os.environ.get("VOLTBID_CACHE_MB", "").strip() or _DEFAULT_MB
        if not size.isdecimal() or not int(size):
            raise InputError(
                f"VOLTBID_CACHE_MB is {size!r}. Give a whole number of megabytes, such as "
                f"{_DEFAULT_MB}, or set VOLTBID_CACHE=off."
            )
        try:
            folder = Path(place or Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "voltbid"))
            return cls(folder.expanduser(), int(size) * 1e6)
        except RuntimeError as error:
            _warn_of(error)
            return None

    def __contains__(self, key: str) -> bool:
        return self._path(key).exists()

    def read(self, key: str) -> bytes | None:
        """What was written under ``key``, or None."""
        try:
            entry = self._path(key).read_bytes()
        except OSError:
            return None
        content = entry[_CHECKSUM_BYTES:]
        if entry[:_CHECKSUM_BYTES] != _checksum(key, content):
            return None
        with suppress(OSError):
            os.utime(self._path(key))
        return content

    def write(self, key: str, content: bytes) -> None:
        """Keep ``content`` under ``key``. If that fails, it warns once and goes on without."""
        if not self._writable:
            return
        entry = _checksum(key, content) + content
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            if self._room_bytes < len(entry):
                self._make_room()
            self._room_bytes -= len(entry)
            # Named like an entry, so that one left by a killed process is cleared away in turn.
            descriptor, partial = tempfile.mkstemp(_SUFFIX, "partial-", self._folder)
            with os.fdopen(descriptor, "wb") as file:
                file.write(entry)
            Path(partial).replace(self._path(key))
        except FileNotFoundError:
            pass  # Someone has just emptied the folder.
        except OSError as error:
            self._writable = False
            _warn_of(error)

    def read_arrays(self, key: str) -> dict[str, Any] | None:
        """What ``write_arrays`` kept under ``key``, or None."""
        if (content := self.read(key)) is None:
            return None
        with np.load(io.BytesIO(content), allow_pickle=False) as stored:
            return dict(stored)

    def write_arrays(self, key: str, arrays: Mapping[str, Any]) -> None:
        """Keep NumPy ``arrays`` by name under ``key``. Nothing is ever pickled."""
        np.savez(file := io.BytesIO(), **arrays)
        self.write(key, file.getvalue())

    def obtain(self, key: str, compute: Callable[[], Sequence[Any]]) -> list[Any]:
        """The arrays kept under ``key``, or else those that ``compute`` gives, which are kept."""
        if (kept := self.read_arrays(key)) is None:
            kept = {f"array_{n}": array for n, array in enumerate(compute())}
            self.write_arrays(key, kept)
        return list(kept.values())

    def _path(self, key: str) -> Path:
        return self._folder / (key + _SUFFIX)

    def _make_room(self) -> None:
        entries = []
        for path in self._folder.glob(f"*{_SUFFIX}"):
            with suppress(FileNotFoundError):
                status = path.stat()
                entries.append((status.st_mtime_ns, status.st_size, path))
        self._room_bytes = _SLACK * self._limit_bytes
        used_bytes = self._room_bytes
        for _, size_bytes, path in sorted(entries, reverse=True):
            used_bytes += size_bytes
            if used_bytes > self._limit_bytes:
                path.unlink(missing_ok=True)


@cache
def _library_versions() -> bytes:
    return repr([platform.machine(), *map(version, _LIBRARIES)]).encode()


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _warn_of(error: Exception) -> None:
    _log.warning(
        "Nothing is cached (%s). Set VOLTBID_CACHE to a folder you can write to, or to off.",
        error,
    )
