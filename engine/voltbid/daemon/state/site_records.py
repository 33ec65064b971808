"""One site's rows in the database: its registration, its cycles, its accounts and its orders."""

import json
import sqlite3
from dataclasses import dataclass
from datetime import date
from typing import Any, Literal

from voltbid.daemon.state import codec
from voltbid.daemon.state.store import Store
from voltbid.data.outages import Notice
from voltbid.market.bids import Bid

THIS_GATE = "site = ? AND stage = ? AND period_start = ?"
_LAST_INSTANT = 2**62
_AccountTable = Literal[
    "awards",
    "corrections",
    "doubtful_readings",
    "ledger",
    "settlement_revisions",
    "settlements",
    "soc_readings",
]


@dataclass(frozen=True)
class Records:
    _store: Store
    _site: str

    def _run(self, sql: str, *values: object) -> list[sqlite3.Row]:
        """The statement's first parameter is the site."""
        return self._store.run(sql, self._site, *values)

    def _row(self, sql: str, *values: object) -> sqlite3.Row | None:
        return self._store.row(sql, self._site, *values)

    def _value(self, sql: str, *values: object) -> Any:
        return self._store.value(sql, self._site, *values)


class SiteRecord(Records):
    def get(self) -> sqlite3.Row | None:
        return self._row("SELECT * FROM sites WHERE name = ?")

    def add(self, **columns: object) -> None:
        self._store.add("sites", name=self._site, **columns)

    def update(self, **columns: object) -> None:
        changes = ", ".join(f"{name} = ?" for name in columns)
        self._store.run(f"UPDATE sites SET {changes} WHERE name = ?", *columns.values(), self._site)

    def value(self, column: str) -> Any:
        return self._value(f"SELECT {column} FROM sites WHERE name = ?")

    def is_paused(self) -> bool:
        return bool(self.value("paused"))

    def setup(self) -> str | None:
        """The hash of the settings that were last taken up."""
        row = self._row("SELECT setup FROM setups WHERE site = ? ORDER BY rowid DESC LIMIT 1")
        return row["setup"] if row else None

    def setup_of_day(self, day: date, end: int) -> str:
        """Those that it was ordered to be settled under, or that it ended with, or the first."""
        order = "iif(day = ?2 OR since < ?3, -rowid, rowid)"
        sql = f"SELECT setup FROM setups WHERE site = ?1 ORDER BY {order} LIMIT 1"
        return str(self._value(sql, str(day), end))

    def add_setup(self, since: int, digest: str | None, day: date | None = None) -> None:
        self._store.add("setups", site=self._site, since=since, setup=digest, day=day and str(day))

    def figures(self) -> dict[str, Any]:
        return dict(json.loads(self._value("SELECT figures FROM figures WHERE site = ?") or "{}"))

    def save_figures(self, figures: str) -> None:
        self._store.put("figures", site=self._site, figures=figures)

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
            self._store.put("positions", site=self._site, position=bookmark["position"])
            self._run(
                "UPDATE cycles SET status = 'staged' "
                "WHERE site = ? AND status = 'written' AND gate_at >= ?",
                bookmark["at"],
            )
            self._run("DELETE FROM bookmarks WHERE site = ?")


class CycleRecords(Records):
    def add(self, **columns: object) -> None:
        self._store.add("cycles", site=self._site, **columns)

    def get(self, stage: str, period_start: int) -> sqlite3.Row | None:
        return self._row(f"SELECT * FROM cycles WHERE {THIS_GATE}", stage, period_start)

    def change(self, cycle: sqlite3.Row, **columns: object) -> None:
        change = f"UPDATE cycles SET {', '.join(f'{c} = ?' for c in columns)} WHERE {THIS_GATE}"
        self._store.run(
            change, *columns.values(), self._site, cycle["stage"], cycle["period_start"]
        )

    def supersede(self, cycle: sqlite3.Row, **columns: object) -> None:
        """Keep ``cycle`` as an earlier revision, and put another in its place."""
        stage, start = cycle["stage"], cycle["period_start"]
        is_unsent = cycle["status"] in ("held", "staged")
        record = dict(cycle) | ({"status": "replaced"} if is_unsent else {})
        self._run(
            "INSERT INTO earlier_cycles VALUES (?, ?, ?, ?, ?)",
            *(stage, start, self.revision(stage, start), json.dumps(record)),
        )
        self.change(cycle, **columns)

    def revision(self, stage: str, period_start: int) -> int:
        """The number of the gate's present revision, from 1."""
        count = f"SELECT count(*) + 1 FROM earlier_cycles WHERE {THIS_GATE}"
        return int(self._value(count, stage, period_start))

    def revisions(self, stage: str, period_start: int) -> list[dict[str, Any]]:
        """Every cycle for one gate, oldest first, with its ``revision`` and its ``delivery``."""
        if (present := self.get(stage, period_start)) is None:
            return []
        key = stage, period_start
        earlier = f"SELECT record FROM earlier_cycles WHERE {THIS_GATE} ORDER BY revision"
        cycles = [*(json.loads(record) for (record,) in self._run(earlier, *key)), dict(present)]
        deliveries = {row["revision"]: dict(row) for row in self.deliveries(*key)}
        return [
            cycle | {"revision": number, "delivery": deliveries.get(number)}
            for number, cycle in enumerate(cycles, 1)
        ]

    def deliveries(self, stage: str, period_start: int) -> list[sqlite3.Row]:
        return self._run(
            f"SELECT revision, key, state, attempts, detail FROM deliveries WHERE {THIS_GATE} "
            "ORDER BY revision",
            *(stage, period_start),
        )

    def still_open(self, stage: str, now: float) -> list[sqlite3.Row]:
        """The cycles whose gate has not closed."""
        return self._run(
            "SELECT * FROM cycles WHERE site = ? AND stage = ? AND period_start > ?3 - 86400 "
            "AND gate_at > ?3 ORDER BY period_start",
            *(stage, now),
        )

    def held(self) -> list[sqlite3.Row]:
        """The cycles that wait for approval."""
        return self._run("SELECT * FROM cycles WHERE site = ? AND status = 'held' ORDER BY gate_at")

    def latest(self, stage: str) -> sqlite3.Row | None:
        return self._row(
            "SELECT day, gate_at, status, strategy, cause, took_s FROM cycles "
            "WHERE site = ? AND stage = ? ORDER BY period_start DESC LIMIT 1",
            stage,
        )

    def last_closed(self, stage: str, now: float) -> sqlite3.Row | None:
        """Of the cycles that are not interrupted, the last whose gate is no later than ``now``."""
        return self._row(
            "SELECT gate_at, period_end FROM cycles WHERE site = ? AND stage = ? AND gate_at <= ? "
            "AND status != 'staged' ORDER BY period_start DESC LIMIT 1",
            *(stage, now),
        )

    def reopen(self, now: float) -> None:
        """Forget that gates which are still to come were passed by, and what their bids rest on."""
        self._run(
            "DELETE FROM cycles WHERE site = ? AND gate_at > ? AND status IN ('missed', 'paused')",
            now,
        )
        self._run(
            "UPDATE cycles SET known = json_remove(known, '$.grounds') "
            "WHERE site = ? AND gate_at > ?",
            now,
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
            "WHERE site = ? AND stage = ? AND status NOT IN ('staged', 'held')",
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


class AccountRecords(Records):
    def put(self, table: _AccountTable, **columns: object) -> None:
        self._store.put(table, site=self._site, **columns)

    def owe(self, kind: str, day: date, cause: str = "") -> None:
        """A chore that is owed already gains the cause."""
        self._run(
            "INSERT INTO chores VALUES (?1, ?2, ?3, ?4) ON CONFLICT DO UPDATE SET "
            "cause = ltrim(cause || ', ' || ?4, ', ') WHERE NOT instr(cause, ?4)",
            *(kind, str(day), cause),
        )

    def chores(self, kind: str) -> dict[date, str]:
        """The days that are owed, in order, with their causes."""
        rows = self._run(
            "SELECT day, cause FROM chores WHERE site = ? AND kind = ? ORDER BY 1", kind
        )
        return {date.fromisoformat(day): cause for day, cause in rows}

    def finish_chore(self, kind: str, day: date) -> None:
        self._run("DELETE FROM chores WHERE site = ? AND kind = ? AND day = ?", kind, str(day))

    def awards(self, day: date) -> sqlite3.Row | None:
        return self._row(
            "SELECT awards, files, empty_results FROM awards WHERE site = ? AND day = ?", str(day)
        )

    def remove_ledger(self, start: int) -> None:
        self._run("DELETE FROM ledger WHERE site = ? AND interval_start >= ?", start)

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

    def daily_profits(self) -> list[sqlite3.Row]:
        return self._run("SELECT day, profit FROM settlements WHERE site = ?")

    def settled_so_far(self) -> sqlite3.Row:
        """The profit, the number of days, and the last day."""
        return self._run(
            "SELECT total(profit), count(*), max(day) FROM settlements WHERE site = ?"
        )[0]

    def revisions(self, day: date) -> list[sqlite3.Row]:
        """Each time that the day was settled to another profit, oldest first."""
        return self._run(
            "SELECT revision, settled_at, profit, cause FROM settlement_revisions "
            "WHERE site = ? AND day = ? ORDER BY revision",
            str(day),
        )

    def is_removed(self, day: date) -> bool:
        """Whether the day was settled, and has since lost its detail."""
        removed = "SELECT 1 FROM settlement_revisions WHERE site = ? AND day = ? AND inputs = '{}'"
        return bool(self._row(removed, str(day)))

    def settled_inputs(self) -> list[sqlite3.Row]:
        """Each settled day, its profit, and what it was last settled on, where that was kept."""
        return self._run(
            "SELECT day, profit, (SELECT inputs FROM settlement_revisions r WHERE r.site = s.site "
            "AND r.day = s.day ORDER BY revision DESC LIMIT 1) FROM settlements s WHERE site = ?"
        )

    def corrections(self, start: int, end: int) -> list[sqlite3.Row]:
        return self._run(
            "SELECT series, interval_start, old, new, noted_at FROM corrections "
            "WHERE site = ? AND interval_start >= ? AND interval_start < ? ORDER BY rowid",
            *(start, end),
        )

    def doubtful_readings(self, since: float) -> list[sqlite3.Row]:
        return self._run(
            "SELECT resource, why FROM doubtful_readings WHERE site = ? AND noted_at >= ? "
            "ORDER BY noted_at",
            since,
        )

    def soc_readings(
        self, resource: str, since: int, until: int = _LAST_INSTANT
    ) -> list[tuple[int, float]]:
        """Each reading's instant and MWh, in order."""
        rows = self._run(
            "SELECT at, soc_mwh FROM soc_readings WHERE site = ? AND resource = ? "
            "AND at BETWEEN ? AND ? ORDER BY at",
            *(resource, since, until),
        )
        return [(row[0], row[1]) for row in rows]

    def last_soc_reading(
        self, resource: str, until: int = _LAST_INSTANT
    ) -> tuple[int, float] | None:
        row = self._row(
            "SELECT at, soc_mwh FROM soc_readings WHERE site = ? AND resource = ? AND at <= ? "
            "ORDER BY at DESC LIMIT 1",
            *(resource, until),
        )
        return None if row is None else (row["at"], row["soc_mwh"])


class OrderRecords(Records):
    def add(self, **columns: object) -> int:
        return self._store.add("orders", site=self._site, **columns)

    def get(self, order: int) -> sqlite3.Row:
        return self._run("SELECT * FROM orders WHERE site = ? AND id = ?", order)[0]

    def pending(self) -> list[sqlite3.Row]:
        return self._run("SELECT * FROM orders WHERE site = ? AND state = 'pending' ORDER BY id")

    def between(self, start: int, end: int) -> list[sqlite3.Row]:
        return self._run(
            "SELECT * FROM orders WHERE site = ? AND at >= ? AND at < ? ORDER BY id", start, end
        )

    def answer(self, order: int, state: str, outcome: str) -> None:
        self._run(
            "UPDATE orders SET state = ?3, outcome = ?4 WHERE site = ?1 AND id = ?2",
            *(order, state, outcome),
        )

    def outages(self) -> dict[str, Notice]:
        rows = self._run("SELECT id, notice FROM outages WHERE site = ? ORDER BY rowid")
        return {row["id"]: Notice(*json.loads(row["notice"])) for row in rows}

    def save_outage(self, name: str, notice: Notice) -> None:
        self._store.put("outages", site=self._site, id=name, notice=codec.to_json(notice))

    def remove_outage(self, name: str) -> None:
        self._run("DELETE FROM outages WHERE site = ? AND id = ?", name)

    def add_override(self, order: int, stage: str, bid: Bid) -> None:
        columns = {"id": order, "stage": stage, "period_end": bid.end, "bid": codec.to_json(bid)}
        self._store.add("overrides", site=self._site, **columns)

    def overrides(self, after: float) -> list[sqlite3.Row]:
        """Those that reach beyond an instant, oldest first, each with who gave it, when and why."""
        return self._run(
            "SELECT id, stage, bid, who, why, at FROM overrides JOIN orders USING (id, site) "
            "WHERE site = ? AND period_end > ? ORDER BY id",
            after,
        )

    def remove_override(self, order: int) -> None:
        self._run("DELETE FROM overrides WHERE site = ? AND id = ?", order)

    def last_rebid(self, stage: str, since: int) -> int:
        """The number of the last order to bid again in this stage, or 0."""
        number = self._value(
            "SELECT max(id) FROM orders WHERE site = ? AND kind = 'rebid' AND state = 'done' "
            "AND coalesce(json_extract(body, '$.stage'), ?2) = ?2 AND at >= ?3",
            *(stage, since),
        )
        return int(number or 0)
