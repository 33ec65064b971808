"""One daemon to a folder. The system drops the lock however its holder ends."""

import fcntl
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from voltbid.errors import InputError

_LOCK_NAME = ".lock"
# `is_held` takes the lock for an instant, which must not turn a starting daemon away.
_ATTEMPTS = 10


@contextmanager
def hold(folder: Path) -> Iterator[None]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = (folder / _LOCK_NAME).open("a")
    except OSError as error:
        raise InputError(
            f"Cannot write in {folder}: {error.strerror}. Choose a folder you can write to."
        ) from error
    with file:
        for _ in range(_ATTEMPTS):
            if _take(file, fcntl.LOCK_EX):
                yield
                return
            time.sleep(0.05)
    raise InputError(f"Another daemon is running on {folder}. Stop it, or choose another --out.")


def is_held(folder: Path) -> bool:
    try:
        with (folder / _LOCK_NAME).open() as file:
            return not _take(file, fcntl.LOCK_SH)
    except FileNotFoundError:
        return False


def _take(file: IO[str], kind: int) -> bool:
    try:
        fcntl.flock(file, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
