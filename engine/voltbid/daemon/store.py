"""The daemon's database, shared by its threads. It is the only copy of any state."""

import json
import sqlite3
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from voltbid.bidding.position import Position
from voltbid.daemon import codec


class Store:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self._lock = threading.RLock()

    def close(self) -> None:
        with self._lock:
            self._connection.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Everything inside is recorded, or nothing."""
        with self._lock, self._connection:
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

    def add(self, table: str, **columns: object) -> None:
        """Add a row whose key must be new."""
        self._insert("INSERT", table, columns)

    def position(self, site: str) -> Position:
        stored = self.value("SELECT position FROM positions WHERE site = ?", site)
        return codec.decode_position(json.loads(stored))

    def save_position(self, site: str, position: Position) -> None:
        self.put("positions", site=site, position=codec.to_json(codec.encode_position(position)))

    def add_document(self, content: object) -> str:
        body = codec.to_json(content)
        digest = codec.sha256(body.encode())
        self.run("INSERT OR IGNORE INTO documents VALUES (?, ?)", digest, body)
        return digest

    def document(self, digest: str) -> Any:
        return json.loads(self.value("SELECT body FROM documents WHERE sha256 = ?", digest))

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

    def _insert(self, verb: str, table: str, columns: Mapping[str, object]) -> None:
        marks = ", ".join("?" * len(columns))
        self.run(f"{verb} INTO {table} ({', '.join(columns)}) VALUES ({marks})", *columns.values())
