"""The daemon's database, shared by its threads. It is the only copy of any state."""

import json
import sqlite3
import threading
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from voltbid.bidding.position import Position
from voltbid.daemon.state import codec


class Store:
    """The records of the whole fleet. Those of one site are in the classes of ``site_records``."""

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

    def row(self, sql: str, *values: object) -> sqlite3.Row | None:
        return next(iter(self.run(sql, *values)), None)

    def value(self, sql: str, *values: object) -> Any:
        row = self.row(sql, *values)
        return None if row is None else row[0]

    def put(self, table: str, **columns: object) -> None:
        """Add a row, or replace the one with its key."""
        self._insert("INSERT OR REPLACE", table, columns)

    def add(self, table: str, **columns: object) -> int:
        """Add a row whose key must be new, and return its row id."""
        return self._insert("INSERT", table, columns)

    def copy_to(self, other: sqlite3.Connection) -> None:
        with self._lock:
            self._connection.backup(other)

    def beat(self, now: float) -> None:
        self.put("daemon", id=1, beat_at=now)

    def last_beat(self) -> float:
        return float(self.value("SELECT beat_at FROM daemon") or 0)

    def sites(self) -> list[sqlite3.Row]:
        """Those that the daemon last started with come last."""
        return self.run("SELECT * FROM sites ORDER BY active")

    def activate_only(self, names: Collection[str], now: float) -> None:
        """Mark the sites that the daemon runs, and clear the alerts of all others."""
        with self.transaction():
            for (name,) in self.run("SELECT name FROM sites"):
                self.run("UPDATE sites SET active = ? WHERE name = ?", name in names, name)
            for key, name in self.run("SELECT id, site FROM alerts WHERE cleared_at IS NULL"):
                if name not in names:
                    self.run("UPDATE alerts SET cleared_at = ? WHERE id = ?", now, key)
            for name in {row["site"] for row in self.unsent_alerts()} - {*names}:
                self.run("DELETE FROM deliveries WHERE site = ? AND channel != 'bids'", name)

    def open_alerts(self) -> list[sqlite3.Row]:
        return self.run(
            "SELECT site, kind, subject, text, raised_at FROM alerts WHERE cleared_at IS NULL"
        )

    def has_alerted(self, site: str, kind: str, subject: str) -> bool:
        sql = "SELECT 1 FROM alerts WHERE site = ? AND kind = ? AND subject = ? LIMIT 1"
        return bool(self.value(sql, site, kind, subject))

    def recent_alerts(self, site: str, count: int) -> list[sqlite3.Row]:
        """Newest first, whether open or cleared."""
        return self.run(
            "SELECT kind, subject, text, raised_at, cleared_at FROM alerts WHERE site = ? "
            "ORDER BY id DESC LIMIT ?",
            *(site, count),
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

    def record_alert(
        self, site: str, kind: str, subject: str, text: str, at: int, is_cleared: bool
    ) -> None:
        cleared_at = at if is_cleared else None
        if not self.run(
            "UPDATE alerts SET text = ?, cleared_at = ? WHERE site = ? AND kind = ? "
            "AND subject = ? AND cleared_at IS NULL RETURNING id",
            *(text, cleared_at, site, kind, subject),
        ):
            # A full disk may have kept the start of the problem off the record.
            columns = {"site": site, "kind": kind, "subject": subject, "text": text}
            self.add("alerts", **columns, raised_at=at, cleared_at=cleared_at)

    def position(self, site: str) -> Position:
        return codec.decode_position(json.loads(self.position_text(site)))

    def position_text(self, site: str) -> str:
        return str(self.value("SELECT position FROM positions WHERE site = ?", site))

    def save_position(self, site: str, position: Position) -> None:
        self.put("positions", site=site, position=codec.to_json(codec.encode_position(position)))

    def add_document(self, content: object) -> str:
        body = codec.to_json(content)
        digest = codec.sha256(body.encode())
        self.run("INSERT OR IGNORE INTO documents VALUES (?, ?)", digest, body)
        return digest

    def document(self, digest: str) -> Any:
        """None if it was removed with the days that used it."""
        body = self.value("SELECT body FROM documents WHERE sha256 = ?", digest)
        return json.loads(body or "null")

    def add_inputs(self, feed: str, hashes: Mapping[str, str]) -> int:
        """The version of ``feed`` that has exactly these files. Only differences are stored."""
        current = "feed = ? AND dropped_in IS NULL"
        rows = self.run(f"SELECT path, sha256 FROM input_files WHERE {current}", feed)
        stored = {row["path"]: row["sha256"] for row in rows}
        version = max(
            self.value(f"SELECT max({column}) FROM input_files WHERE feed = ?", feed) or 0
            for column in ("added_in", "dropped_in")
        )
        if stored == hashes:
            return int(version)
        version += 1
        for path, _ in stored.items() - hashes.items():
            drop = f"UPDATE input_files SET dropped_in = ? WHERE {current} AND path = ?"
            self.run(drop, version, feed, path)
        for path, digest in sorted(hashes.items() - stored.items()):
            self.add("input_files", feed=feed, path=path, sha256=digest, added_in=version)
        return int(version)

    def inputs(self, feed: str, version: int) -> dict[str, str]:
        rows = self.run(
            "SELECT path, sha256 FROM input_files WHERE feed = ? AND added_in <= ? "
            "AND (dropped_in IS NULL OR dropped_in > ?) ORDER BY path",
            *(feed, version, version),
        )
        return {row["path"]: row["sha256"] for row in rows}

    def _insert(self, verb: str, table: str, columns: Mapping[str, object]) -> int:
        sql = f"{verb} INTO {table} ({', '.join(columns)}) VALUES ({', '.join('?' * len(columns))})"
        with self._lock:
            return self._connection.execute(sql, tuple(columns.values())).lastrowid or 0
