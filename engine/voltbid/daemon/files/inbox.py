"""Telling a file that has arrived from one still being written, and taking those of an inbox."""

import os
import sqlite3
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

from voltbid.daemon.monitoring.alerting import Problem
from voltbid.daemon.monitoring.logs import log
from voltbid.errors import InputError

_UNFINISHED = (".part", ".partial", ".tmp", ".crdownload", ".filepart", ".download", "~")
# A writer that stalls in the middle of a number leaves a table that reads well and is wrong.
_UNENDED_LINE_S = 60


class Stamp(NamedTuple):
    """Changes whenever a file does."""

    inode: int
    size: int
    modified_ns: int


def stamp_of(path: Path) -> Stamp | None:
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return Stamp(status.st_ino, status.st_size, status.st_mtime_ns)


def is_unfinished(path: Path) -> bool:
    """Whether its name marks a file as a copy in progress, or as an editor's own."""
    return path.name.startswith((".", "~$")) or path.name.lower().endswith(_UNFINISHED)


def is_quiet(path: Path, stamp: Stamp, quiet_s: float) -> bool:
    """Whether a file has been left alone for long enough to be taken as whole."""
    # A time far in the future comes from another machine's clock, not from a write just now.
    age_s = abs(time.time() - stamp.modified_ns / 1e9)
    if age_s >= max(quiet_s, _UNENDED_LINE_S):
        return True
    if age_s < quiet_s or not stamp.size:
        return False
    return path.suffix.lower() not in (".csv", ".tsv", ".txt") or _ends_a_line(path)


def quiet_stamp(path: Path, quiet_s: float, wait: bool) -> Stamp | None:
    """A quiet file's stamp. ``wait`` allows the time that a finished file can take to be quiet."""
    give_up_at = time.monotonic() + wait * (quiet_s + _UNENDED_LINE_S)
    while (stamp := stamp_of(path)) and not is_quiet(path, stamp, quiet_s):
        if time.monotonic() >= give_up_at:
            return None
        time.sleep(0.1)
    return stamp


def _ends_a_line(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            file.seek(-1, os.SEEK_END)
            # The zero is the second half of a UTF-16 line end.
            return file.read() in (b"\n", b"\r", b"\0")
    except OSError:
        return False


def refusal_of(path: Path, take: Callable[[Path], None]) -> str | None:
    """Hand a file to its taker, and give the reason if it is refused."""
    try:
        if not os.access(path, os.R_OK):
            raise InputError(f"{path} cannot be read. Let the daemon's user read it.")
        take(path)
    except (OSError, sqlite3.Error):
        raise  # The disk's fault, not the file's.
    except Exception as error:
        return str(error) if isinstance(error, InputError) else f"{path}: {error!r}"
    return None


class Inbox:
    """Each file is taken once it is whole, or left where it is and reported."""

    def __init__(self, folder: Path, quiet_s: float) -> None:
        self.folder = folder
        self._quiet_s = quiet_s
        self._refused: dict[str, dict[tuple[Path, Stamp], str]] = {}

    def empty(self, takers: Mapping[str, Callable[[Path], None]]) -> list[Problem]:
        """Give each subfolder's files to its taker, oldest first, and then remove them.

        A crash can hand a file over twice, so a taker must not mind.
        """
        problems = []
        for kind, take in takers.items():
            earlier, refused = self._refused.get(kind, {}), {}
            for stamp, path in self._arrivals(self.folder / kind):
                if reason := earlier.get((path, stamp)) or self._hand_over(path, stamp, take):
                    refused[path, stamp] = reason
                    problems.append(Problem("bad-file", str(path), reason))
            self._refused[kind] = refused
        return problems

    def _arrivals(self, folder: Path) -> list[tuple[Stamp, Path]]:
        folder.mkdir(parents=True, exist_ok=True)
        paths = [path for path in folder.iterdir() if path.is_file() and not is_unfinished(path)]
        stamped = [(stamp, path) for path in paths if (stamp := stamp_of(path))]
        return sorted(stamped, key=lambda each: (each[0].modified_ns, each[1]))

    def _hand_over(self, path: Path, stamp: Stamp, take: Callable[[Path], None]) -> str | None:
        """Gives the reason if it is refused."""
        if not is_quiet(path, stamp, self._quiet_s):
            return None
        if (reason := refusal_of(path, take)) is None:
            log("file taken", path=path)
            # One that changed meanwhile is taken again.
            if stamp_of(path) == stamp:
                path.unlink()
        return reason
