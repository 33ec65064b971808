"""Copying the database, and noticing when the daemon starts on such a copy."""

import sqlite3
from contextlib import closing
from pathlib import Path

from voltbid.daemon.state.store import Store
from voltbid.intervals import format_utc
from voltbid.output import write_files

# Outside the database, so that putting an older database in place does not turn it back.
_LAST_ORDER = ".last-order"


def copy_database(store: Store, path: Path, now: int) -> None:
    """A whole and consistent copy in one file, even while the daemon writes."""
    with closing(sqlite3.connect(path, isolation_level=None)) as copy:
        store.copy_to(copy)
        copy.execute("PRAGMA journal_mode = DELETE")
        # An older format stays as it is, so that its own release can open the copy.
        if copy.execute("SELECT 1 FROM sqlite_master WHERE name = 'backups'").fetchone():
            copy.execute("INSERT INTO backups VALUES (?)", (now,))


def note_last_order(store: Store, folder: Path) -> None:
    # The transaction keeps two writers from passing each other.
    with store.transaction():
        write_files(folder, {_LAST_ORDER: str(_last_order(store)).encode()})


def sign_of_restore(store: Store, folder: Path) -> str | None:
    """What shows that the database is an older copy, if anything does."""
    if made_at := store.value("SELECT max(made_at) FROM backups"):
        return f"The database is a backup made at {format_utc(made_at)}."
    try:
        lost = int((folder / _LAST_ORDER).read_text()) - _last_order(store)
    except (OSError, ValueError):
        return None
    return (
        f"The database is an older copy, which lacks the last {lost} orders." if lost > 0 else None
    )


def forget_restore(store: Store, folder: Path) -> None:
    store.run("DELETE FROM backups")
    note_last_order(store, folder)


def _last_order(store: Store) -> int:
    return int(store.value("SELECT max(id) FROM orders") or 0)
