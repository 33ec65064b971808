"""One connection, shared by the daemon's threads."""

import sqlite3
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any


class Sql:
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

    def _insert(self, verb: str, table: str, columns: Mapping[str, object]) -> int:
        sql = f"{verb} INTO {table} ({', '.join(columns)}) VALUES ({', '.join('?' * len(columns))})"
        with self._lock:
            return self._connection.execute(sql, tuple(columns.values())).lastrowid or 0
