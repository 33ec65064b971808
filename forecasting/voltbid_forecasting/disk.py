"""A bounded store of bytes by key, which any number of processes may share."""

import hashlib
import logging
import os
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Self

from voltbid import InputError

_DEFAULT_MB = "500"
_CHECKSUM_BYTES = 32
# Listing the folder is slow, so it is done once in each such share of the limit.
_SLACK = 0.1
_log = logging.getLogger(__name__)


class DiskStore:
    """An entry that is damaged or gone reads as absent. The least recently used go first."""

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
            return cls(folder.expanduser() / "forecasts", int(size) * 1e6)
        except RuntimeError as error:
            _warn_of(error)
            return None

    def read(self, key: str) -> bytes | None:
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
        if not self._writable:
            return
        entry = _checksum(key, content) + content
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            if self._room_bytes < len(entry):
                self._make_room()
            self._room_bytes -= len(entry)
            # Named like an entry, so that one left by a killed process is cleared away in turn.
            descriptor, partial = tempfile.mkstemp(".forecast", "partial-", self._folder)
            with os.fdopen(descriptor, "wb") as file:
                file.write(entry)
            Path(partial).replace(self._path(key))
        except FileNotFoundError:
            pass  # Someone has just emptied the folder.
        except OSError as error:
            self._writable = False
            _warn_of(error)

    def _path(self, key: str) -> Path:
        return self._folder / f"{key}.forecast"

    def _make_room(self) -> None:
        entries = []
        for path in self._folder.glob("*.forecast"):
            with suppress(FileNotFoundError):
                status = path.stat()
                entries.append((status.st_mtime_ns, status.st_size, path))
        self._room_bytes = _SLACK * self._limit_bytes
        used_bytes = self._room_bytes
        for _, size_bytes, path in sorted(entries, reverse=True):
            used_bytes += size_bytes
            if used_bytes > self._limit_bytes:
                path.unlink(missing_ok=True)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _warn_of(error: Exception) -> None:
    _log.warning(
        "Forecasts are not cached (%s). Set VOLTBID_CACHE to a folder you can write to, or to off.",
        error,
    )
