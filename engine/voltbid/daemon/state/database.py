"""Opening the database: one daemon to a folder, refusing what is not ours, and migrating."""

import fcntl
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import IO

from voltbid.daemon.state import schema, upgrades
from voltbid.errors import InputError, VoltbidError

DATABASE_NAME = "voltbid.db"
_BUSY_TIMEOUT_S = 10
_OLDEST_SQLITE = (3, 35)
# The first release of each line without the race between a write and a checkpoint.
_MENDED_SQLITE = ((3, 44, 6), (3, 50, 7), (3, 51, 3))
_LOCK_NAME = ".lock"
# `is_held` takes the lock for an instant, which must not turn a starting daemon away.
_LOCK_ATTEMPTS = 10


def sqlite_warning() -> str | None:
    """What is wrong with this Python's SQLite, if it can be used all the same."""
    found = sqlite3.sqlite_version_info
    if found >= _MENDED_SQLITE[-1] or any(
        m[:2] == found[:2] and m <= found for m in _MENDED_SQLITE
    ):
        return None
    return (
        f"SQLite {sqlite3.sqlite_version} can, very rarely, corrupt a database that two programs "
        "write to. Use 3.51.3 or later, and keep backups."
    )


def open_for_daemon(folder: Path, durable: bool = True) -> sqlite3.Connection:
    """Create or migrate the database. The caller holds the folder's lock."""
    path = folder / DATABASE_NAME
    if not path.exists():
        # SQLite would make it unwritable for the group, whatever the umask allows.
        with suppress(OSError):
            path.touch(0o666)
    connection, version = _open(path, "rwc")
    try:
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
        if 0 < version < len(schema.MIGRATIONS):
            with closing(sqlite3.connect(f"{path}.format-{version}")) as copy:
                connection.backup(copy)
        _migrate(connection, version)
        connection.execute("PRAGMA foreign_keys = ON")
    except sqlite3.Error as error:
        connection.close()
        raise VoltbidError(f"Cannot prepare {path}: {error}. It is as it was.") from error
    return connection


def open_for_command(folder: Path, to_write: bool = False) -> sqlite3.Connection:
    """Open beside a daemon that may be running, so an older format is migrated only in memory."""
    (connection, version), path = open_as_it_is(folder), folder / DATABASE_NAME
    if version == len(schema.MIGRATIONS):
        return connection
    with closing(connection):
        if to_write:
            raise InputError(f"{path} has an older format. Start this release's daemon on it.")
        copy = _connect(":memory:")
        connection.backup(copy)
    _migrate(copy, version)
    return copy


def open_as_it_is(folder: Path) -> tuple[sqlite3.Connection, int]:
    """With the number of its format."""
    if not (path := folder / DATABASE_NAME).is_file():
        raise InputError(f"There is no {path}. Give the daemon's folder with --out DIR.")
    return _open(path, "rw")


def _open(path: Path, mode: str) -> tuple[sqlite3.Connection, int]:
    if sqlite3.sqlite_version_info < _OLDEST_SQLITE:
        raise VoltbidError(
            f"This Python has SQLite {sqlite3.sqlite_version}, and the daemon needs 3.35 or later. "
            "Install a newer Python."
        )
    address = path.resolve().as_uri()
    # Even reading in the usual way can fold a write-ahead log into the file, so peek first.
    with suppress(sqlite3.Error), closing(_connect(f"{address}?immutable=1")) as peek:
        _checked_version(peek, path)
    connection = None
    try:
        connection = _connect(f"{address}?mode={mode}")
        return connection, _checked_version(connection, path)
    except (sqlite3.Error, InputError) as error:
        if connection:
            connection.close()
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"Cannot open {path}: {error}. Check its permissions, or restore it from a backup."
        ) from error


def _connect(address: str) -> sqlite3.Connection:
    connection = sqlite3.connect(
        address, timeout=_BUSY_TIMEOUT_S, isolation_level=None, check_same_thread=False, uri=True
    )
    connection.row_factory = sqlite3.Row
    return connection


def _checked_version(connection: sqlite3.Connection, path: Path) -> int:
    version, owner, tables = connection.execute(
        "SELECT user_version, application_id, (SELECT count(*) FROM sqlite_master) "
        "FROM pragma_user_version, pragma_application_id"
    ).fetchone()
    if tables and owner != schema.APPLICATION_ID:
        raise InputError(f"{path} is not a Voltbid database. Choose another folder.")
    if version > len(schema.MIGRATIONS):
        raise InputError(
            f"{path} has format {version}, from a newer release; this one reads up to "
            f"{len(schema.MIGRATIONS)}. It was not touched. Upgrade Voltbid."
        )
    return int(version)


def _migrate(connection: sqlite3.Connection, version: int) -> None:
    """All the missing steps, or none."""
    if steps := schema.MIGRATIONS[version:]:
        upgrades.register(connection)
        connection.executescript(
            f"BEGIN IMMEDIATE; {';'.join(steps)};"
            f"PRAGMA application_id = {schema.APPLICATION_ID};"
            f"PRAGMA user_version = {len(schema.MIGRATIONS)}; COMMIT;"
            # The peek of an older release sees only what has reached the main file.
            "PRAGMA wal_checkpoint;"
        )


@contextmanager
def hold_lock(folder: Path) -> Iterator[None]:
    """The system drops the lock however its holder ends."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = (folder / _LOCK_NAME).open("a")
    except OSError as error:
        raise InputError(
            f"Cannot write in {folder}: {error.strerror}. Choose a folder you can write to."
        ) from error
    with file:
        for _ in range(_LOCK_ATTEMPTS):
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
