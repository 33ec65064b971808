"""One site's rows in the database: its registration, its cycles and its accounts."""

import json
import sqlite3
from dataclasses import dataclass
from datetime import date
from typing import Any, Literal

from voltbid.daemon.state.sql import Sql

_THIS_CYCLE = "site = ? AND stage = ? AND period_start = ?"


@dataclass(frozen=True)
class _Records:
    _sql: Sql
    _site: str

    def _run(self, sql: str, *values: object) -> list[sqlite3.Row]:
        """The statement's first parameter is the site."""
        return self._sql.run(sql, self._site, *values)

    def _row(self, sql: str, *values: object) -> sqlite3.Row | None:
        return self._sql.row(sql, self._site, *values)

    def _value(self, sql: str, *values: object) -> Any:
        return self._sql.value(sql, self._site, *values)


class SiteRecord(_Records):
    def get(self) -> sqlite3.Row | None:
        return self._row("SELECT * FROM sites WHERE name = ?")

    def add(self, **columns: object) -> None:
        self._sql.add("sites", name=self._site, **columns)

    def update(self, **columns: object) -> None:
        changes = ", ".join(f"{name} = ?" for name in columns)
        self._sql.run(f"UPDATE sites SET {changes} WHERE name = ?", *columns.values(), self._site)

    def is_paused(self) -> bool:
        return bool(self._value("SELECT paused FROM sites WHERE name = ?"))

    def opened_at(self) -> int:
        return int(self._value("SELECT opened_at FROM sites WHERE name = ?"))

    def bookmark(self, now: int) -> None:
        """Keep the position from which a longer replay would take over."""
        self._run(
            "INSERT OR IGNORE INTO bookmarks SELECT site, ?2, position FROM positions "
            "WHERE site = ?1",
            now,
        )

    def rewind(self) -> None:
        """Go back to the bookmark. Later cycles are staged again, to re-enter the position."""
        if bookmark := self._row("SELECT * FROM bookmarks WHERE site = ?"):
            self._sql.put("positions", site=self._site, position=bookmark["position"])
            self._run(
                "UPDATE cycles SET status = 'staged' "
                "WHERE site = ? AND status = 'written' AND gate_at >= ?",
                bookmark["at"],
            )
            self._run("DELETE FROM bookmarks WHERE site = ?")


class CycleRecords(_Records):
    def add(self, **columns: object) -> None:
        self._sql.add("cycles", site=self._site, **columns)

    def get(self, stage: str, period_start: int) -> sqlite3.Row | None:
        return self._row(f"SELECT * FROM cycles WHERE {_THIS_CYCLE}", stage, period_start)

    def mark_written(self, cycle: sqlite3.Row) -> None:
        change = f"UPDATE cycles SET status = 'written' WHERE {_THIS_CYCLE}"
        self._run(change, cycle["stage"], cycle["period_start"])

    def mark_missed(self, cycle: sqlite3.Row, cause: str) -> None:
        change = f"UPDATE cycles SET status = 'missed', cause = ?, files = NULL WHERE {_THIS_CYCLE}"
        self._sql.run(change, cause, self._site, cycle["stage"], cycle["period_start"])

    def latest(
        self, stage: str, of: Literal["any", "final", "own strategy"] = "any"
    ) -> sqlite3.Row | None:
        condition = {
            "any": "",
            "final": "AND status != 'staged'",
            "own strategy": "AND cause IS NULL",
        }
        return self._row(
            "SELECT gate_at, status, strategy, cause, took_s, period_end FROM cycles "
            f"WHERE site = ? AND stage = ? {condition[of]} ORDER BY period_start DESC LIMIT 1",
            stage,
        )

    def staged(self, before: float) -> list[sqlite3.Row]:
        """Interrupted cycles whose gate is ``before`` an instant."""
        return self._run(
            "SELECT * FROM cycles WHERE site = ? AND status = 'staged' AND gate_at < ? "
            "ORDER BY gate_at, stage",
            before,
        )

    def of_day(self, day: date) -> list[sqlite3.Row]:
        return self._run("SELECT * FROM cycles WHERE site = ? AND day = ? ORDER BY 2, 3", str(day))

    def first_and_last_day(self) -> sqlite3.Row:
        return self._run("SELECT min(day), max(day) FROM cycles WHERE site = ?")[0]

    def tallies(self, stage: str) -> list[sqlite3.Row]:
        return self._run(
            "SELECT status, is_fallback, count FROM tallies "
            "WHERE site = ? AND stage = ? AND status != 'staged'",
            stage,
        )

    def next_gates(self) -> dict[str, int | None]:
        """By stage, in the order in which they were noted when the site last opened."""
        rows = self._run("SELECT stage, at FROM next_gates WHERE site = ? ORDER BY rowid")
        return {row["stage"]: row["at"] for row in rows}

    def note_next_gate(self, stage: str, at: int | None) -> None:
        self._run(
            "INSERT INTO next_gates VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET at = ?3", stage, at
        )

    def forget_next_gates(self) -> None:
        self._run("DELETE FROM next_gates WHERE site = ?")


class AccountRecords(_Records):
    def put(
        self,
        table: Literal["awards", "chores", "ledger", "settlements", "soc_readings"],
        **columns: object,
    ) -> None:
        self._sql.put(table, site=self._site, **columns)

    def chores(self) -> list[sqlite3.Row]:
        return self._run("SELECT kind, day FROM chores WHERE site = ?")

    def finish_chore(self, kind: str, day: str) -> None:
        self._run("DELETE FROM chores WHERE site = ? AND kind = ? AND day = ?", kind, day)

    def awards(self, day: date) -> sqlite3.Row | None:
        return self._row("SELECT awards, files FROM awards WHERE site = ? AND day = ?", str(day))

    def ledger(self, start: int, end: int) -> list[dict[str, Any]]:
        stored = self._run(
            "SELECT row FROM ledger WHERE site = ? AND interval_start >= ? AND interval_start < ? "
            "ORDER BY interval_start, rowid",
            *(start, end),
        )
        return [json.loads(row) for (row,) in stored]

    def settlement(self, day: date) -> sqlite3.Row | None:
        return self._row(
            "SELECT profit, totals FROM settlements WHERE site = ? AND day = ?", str(day)
        )

    def settled_so_far(self) -> sqlite3.Row:
        """The profit, the number of days, and the last day."""
        return self._run(
            "SELECT total(profit), count(*), max(day) FROM settlements WHERE site = ?"
        )[0]

    def soc_readings_mwh(self, resource: str, since: int) -> list[float]:
        rows = self._run(
            "SELECT soc_mwh FROM soc_readings WHERE site = ? AND resource = ? AND at >= ? "
            "ORDER BY at",
            *(resource, since),
        )
        return [row[0] for row in rows]

    def last_soc_reading(self, resource: str, until: int = 2**62) -> tuple[int, float] | None:
        row = self._row(
            "SELECT at, soc_mwh FROM soc_readings WHERE site = ? AND resource = ? AND at <= ? "
            "ORDER BY at DESC LIMIT 1",
            *(resource, until),
        )
        return None if row is None else (row["at"], row["soc_mwh"])
