"""Backing the daemon's folder up, noticing a restore, and removing the detail of old days."""

import os
import shutil
import sqlite3
from contextlib import closing, suppress
from datetime import date
from pathlib import Path

from voltbid.daemon.state.database import DATABASE_NAME, open_as_it_is
from voltbid.daemon.state.store import Records, Store
from voltbid.errors import InputError, VoltbidError
from voltbid.intervals import format_utc
from voltbid.output import write_files

# Outside the database, so that putting an older database in place does not turn it back.
_LAST_ORDER = ".last-order"


def back_up(folder: Path, target: Path, now: int) -> int:
    """The copy appears whole or not at all. Returns how many files it has beside the database."""
    target = target.resolve()
    if target.is_relative_to(folder.resolve()):
        raise InputError(f"{target} is within the daemon's folder. Choose a folder outside it.")
    if target.exists() and not (target.is_dir() and not any(target.iterdir())):
        raise InputError(f"{target} exists already. Name a new folder.")
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    with closing(open_as_it_is(folder)[0]) as source:
        try:
            partial.mkdir(parents=True)
            # First, so that the files are never older than the database that names them.
            with closing(sqlite3.connect(partial / DATABASE_NAME, isolation_level=None)) as copy:
                source.backup(copy)
                copy.execute("PRAGMA journal_mode = DELETE")
                # An older format stays as it is, so that its own release can open the copy.
                if copy.execute("SELECT 1 FROM sqlite_master WHERE name = 'backups'").fetchone():
                    copy.execute("INSERT INTO backups VALUES (?)", (now,))
            sites = [path for path in folder.iterdir() if path.is_dir() and path.name[0] != "."]
            count = sum(_copy_folder(path, partial / path.name) for path in sites)
            os.sync()
            partial.rename(target)
        except (OSError, sqlite3.Error) as error:
            raise VoltbidError(
                f"The backup to {target} failed: {error}. Nothing is changed."
            ) from error
        finally:
            shutil.rmtree(partial, ignore_errors=True)
    return count


def _copy_folder(source: Path, target: Path) -> int:
    count = 0
    for place, _, names in os.walk(source):
        (copy := target / Path(place).relative_to(source)).mkdir(exist_ok=True)
        for name in names:
            # An uploader, or the daemon, may take a file away meanwhile.
            with suppress(FileNotFoundError):
                shutil.copy2(Path(place, name), copy / name)
                count += 1
    return count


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


class OldRecords(Records):
    """The profit of an old day, and who ordered what, is kept for good."""

    def days_before(self, day: date) -> list[date]:
        """The settled days before this one that still have their detail, and nothing owed."""
        rows = self._run(
            "SELECT day FROM settlements s WHERE site = ?1 AND day < ?2 "
            "AND day NOT IN (SELECT day FROM chores WHERE site = ?1) AND EXISTS "
            "(SELECT 1 FROM settlement_revisions r WHERE (r.site, r.day) = (s.site, s.day) "
            "AND inputs != '{}') ORDER BY day",
            str(day),
        )
        return [date.fromisoformat(row["day"]) for row in rows]

    def remove_day(self, day: date, start: int, end: int) -> None:
        """The day runs from ``start`` to ``end``. Without its detail it is never settled again."""
        with self.store.transaction():
            self._remove_forecasts(day)
            for table, column in (
                ("earlier_cycles", "period_start"),
                ("deliveries", "period_start"),
                ("standing", "period_start"),
                ("ledger", "interval_start"),
                ("soc_readings", "at"),
                ("doubtful_readings", "noted_at"),
                ("alerts", "cleared_at"),
            ):
                old = f"DELETE FROM {table} WHERE site = ? AND {column} >= ? AND {column} < ?"
                self._run(old, start, end)
            # Each stage goes on from its last cycle.
            self._run(
                "DELETE FROM cycles WHERE site = ?1 AND day = ?2 AND period_start < "
                "(SELECT max(period_start) FROM cycles c WHERE c.site = ?1 "
                "AND c.stage = cycles.stage AND c.status != 'staged')",
                str(day),
            )
            self.remove("awards", day=str(day))
            self._update("settlement_revisions", "site = ? AND day = ?", str(day), inputs="{}")

    def _remove_forecasts(self, day: date) -> None:
        """Those that the site's cycles of this day used, unless another cycle uses them too."""
        self._run(
            "WITH near AS (SELECT site, day, forecasts FROM cycles WHERE site IN "
            "(SELECT name FROM sites) AND day BETWEEN date(?2, '-8 days') AND date(?2, '+8 days') "
            "AND forecasts != '[]') DELETE FROM documents WHERE sha256 IN ("
            "SELECT value FROM near, json_each(forecasts) WHERE site = ?1 AND day = ?2 EXCEPT "
            "SELECT value FROM near, json_each(forecasts) WHERE site != ?1 OR day != ?2)",
            str(day),
        )
