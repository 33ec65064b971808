"""The daemon's database, shared by its threads. It is the only copy of any state."""

import json
import sqlite3
import threading
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from voltbid.daemon.state import codec

THIS_GATE = "site = ? AND stage = ? AND period_start = ?"


class Store:
    """The records of the whole fleet. Those of one site are in ``SiteRecords``."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self._lock = threading.RLock()

    def close(self) -> None:
        with self._lock:
            self._connection.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Everything inside is recorded, or nothing. One within another is part of it."""
        with self._lock:
            if self._connection.in_transaction:
                yield
                return
            with self._connection:
                self._connection.execute("BEGIN IMMEDIATE")
                yield

    def run(self, sql: str, *values: object) -> list[sqlite3.Row]:
        with self._lock:
            return self._connection.execute(sql, values).fetchall()

    def value(self, sql: str, *values: object) -> Any:
        return next((row[0] for row in self.run(sql, *values)), None)

    def insert(self, table: str, columns: Mapping[str, object], if_known: str = "ABORT") -> int:
        """Returns the row's id."""
        names, marks = ", ".join(columns), ", ".join("?" * len(columns))
        sql = f"INSERT OR {if_known} INTO {table} ({names}) VALUES ({marks})"
        with self._lock:
            return self._connection.execute(sql, tuple(columns.values())).lastrowid or 0

    def beat(self, now: float) -> None:
        self.insert("daemon", {"id": 1, "beat_at": now}, "REPLACE")

    def last_beat(self) -> float:
        return float(self.value("SELECT beat_at FROM daemon") or 0)

    def sites(self) -> list[sqlite3.Row]:
        """Those that the daemon last started with come last."""
        return self.run("SELECT * FROM sites ORDER BY active")

    def activate_only(self, names: Collection[str], now: float) -> None:
        """Mark the sites that the daemon runs, and clear the alerts of all others."""
        named, listed = "IN (SELECT value FROM json_each(?1))", json.dumps([*names])
        with self.transaction():
            self.run(f"UPDATE sites SET active = name {named}", listed)
            clear = (
                f"UPDATE alerts SET cleared_at = ?2 WHERE cleared_at IS NULL AND site NOT {named}"
            )
            self.run(clear, listed, now)
            drop = (
                f"DELETE FROM deliveries WHERE is_open AND channel != 'bids' AND site NOT {named}"
            )
            self.run(drop, listed)

    def open_alerts(self) -> list[sqlite3.Row]:
        return self.run(
            "SELECT site, kind, subject, text, raised_at FROM alerts WHERE cleared_at IS NULL"
        )

    def unsent_alerts(self) -> list[sqlite3.Row]:
        """For each site and channel: how many, since when, and why the first was not sent."""
        return self.run(
            "SELECT site, channel, count(*) AS count, min(queued_at) AS since, detail "
            "FROM deliveries INDEXED BY open_deliveries WHERE is_open AND channel != 'bids' "
            "GROUP BY site, channel"
        )

    def last_orders(self, after: int) -> dict[str, int]:
        """By site, the number of its last order, where that is above ``after``."""
        rows = self.run("SELECT site, max(id) FROM orders WHERE id > ? GROUP BY site", after)
        return {row[0]: row[1] for row in rows}

    def add_document(self, content: object) -> str:
        body = codec.to_json(content)
        digest = codec.sha256(body.encode())
        self.insert("documents", {"sha256": digest, "body": body}, "IGNORE")
        return digest

    def document(self, digest: str | None) -> Any:
        """None if it was removed with the days that used it."""
        body = self.value("SELECT body FROM documents WHERE sha256 = ?", digest)
        return json.loads(body or "null")

    def add_inputs(self, feed: str, hashes: Mapping[str, str]) -> int:
        """The version of ``feed`` that has exactly these files. Only differences are stored."""
        current = "feed = ? AND dropped_in IS NULL"
        rows = self.run(f"SELECT path, sha256 FROM input_files WHERE {current}", feed)
        stored = {row["path"]: row["sha256"] for row in rows}
        version = (stored != hashes) + max(
            int(self.value(f"SELECT max({column}) FROM input_files WHERE feed = ?", feed) or 0)
            for column in ("added_in", "dropped_in")
        )
        for path, _ in stored.items() - hashes.items():
            drop = f"UPDATE input_files SET dropped_in = ? WHERE {current} AND path = ?"
            self.run(drop, version, feed, path)
        for path, digest in sorted(hashes.items() - stored.items()):
            self.run(
                "INSERT INTO input_files VALUES (?, ?, ?, ?, NULL)", feed, path, digest, version
            )
        return version

    def inputs(self, feed: str, version: int) -> dict[str, str]:
        rows = self.run(
            "SELECT path, sha256 FROM input_files WHERE feed = ?1 AND added_in <= ?2 "
            "AND (dropped_in IS NULL OR dropped_in > ?2) ORDER BY path",
            *(feed, version),
        )
        return {row["path"]: row["sha256"] for row in rows}


@dataclass
class Records:
    """Some of one site's rows. The first parameter of each statement is the site."""

    store: Store
    site: str

    def put(self, table: str, **columns: object) -> None:
        """Add a row, or replace the one with its key."""
        self.store.insert(table, {"site": self.site, **columns}, "REPLACE")

    def remove(self, table: str, **columns: object) -> None:
        """Delete the site's rows that have these values."""
        tests = "".join(f" AND {name} = ?" for name in columns)
        self._run(f"DELETE FROM {table} WHERE site = ?{tests}", *columns.values())

    def _add(self, table: str, **columns: object) -> int:
        return self.store.insert(table, {"site": self.site, **columns})

    def _update(self, table: str, where: str, *key: object, **columns: object) -> bool:
        """Returns whether it found a row."""
        changes = ", ".join(f"{name} = ?" for name in columns)
        sql = f"UPDATE {table} SET {changes} WHERE {where} RETURNING 1"
        return bool(self.store.run(sql, *columns.values(), self.site, *key))

    def _run(self, sql: str, *values: object) -> list[sqlite3.Row]:
        return self.store.run(sql, self.site, *values)

    def _row(self, sql: str, *values: object) -> sqlite3.Row | None:
        return next(iter(self._run(sql, *values)), None)

    def _value(self, sql: str, *values: object) -> Any:
        return self.store.value(sql, self.site, *values)
