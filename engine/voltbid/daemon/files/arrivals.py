"""Telling a file that has arrived from one that is still being written."""

import os
import time
from pathlib import Path
from typing import NamedTuple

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
