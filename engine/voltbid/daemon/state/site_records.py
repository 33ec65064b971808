"""One site's rows in the database: its registration, its accounts, its orders and its alerts."""

import json
import sqlite3
from dataclasses import fields
from datetime import date
from functools import lru_cache
from typing import Any, NamedTuple

from voltbid.bidding import position_json
from voltbid.bidding.position import Position
from voltbid.daemon.state import codec
from voltbid.daemon.state.cycles import CycleRecords
from voltbid.daemon.state.queue import DeliveryQueue
from voltbid.daemon.state.standing import StandingRecords, stored_bid
from voltbid.daemon.state.store import Records, Store
from voltbid.data.outages import Notice
from voltbid.market.awards import Awards
from voltbid.market.bids import Bid

_LAST_INSTANT = 2**62


class SiteRecords(Records):
    def __init__(self, store: Store, site: str) -> None:
        super().__init__(store, site)
        self.cycles, self.queue = CycleRecords(store, site), DeliveryQueue(store, site)
        self.standing, self.accounts = StandingRecords(store, site), AccountRecords(store, site)
        self.orders, self.alerts = OrderRecords(store, site), AlertRecords(store, site)
        self._decoded = lru_cache(1)(lambda text: position_json.decode_position(json.loads(text)))

    def get(self) -> sqlite3.Row | None:
        return self._row("SELECT * FROM sites WHERE name = ?")

    def __getitem__(self, column: str) -> Any:
        """Of the site's registration, as it now reads."""
        return self._value(f"SELECT {column} FROM sites WHERE name = ?")

    def update(self, **columns: object) -> None:
        self._update("sites", "name = ?", **columns)

    def position(self) -> Position:
        """The caller's own, to change as it likes."""
        known = self._decoded(self.position_text())
        return Position(*(_copied(getattr(known, field.name)) for field in fields(known)))

    def position_text(self) -> str:
        return str(self._value("SELECT position FROM positions WHERE site = ?"))

    def save(self, position: Position) -> None:
        self.put("positions", position=codec.to_json(position_json.encode_position(position)))

    def setup(self) -> str | None:
        """The hash of the settings that were last taken up."""
        row = self._row("SELECT setup FROM setups WHERE site = ? ORDER BY rowid DESC LIMIT 1")
        return row["setup"] if row else None

    def setup_of_day(self, day: date, end: int) -> Any:
        """Those that it was ordered to be settled under, or that it ended with, or the first."""
        order = "iif(day = ?2 OR since < ?3, -rowid, rowid)"
        sql = f"SELECT setup FROM setups WHERE site = ?1 ORDER BY {order} LIMIT 1"
        return self.store.document(self._value(sql, str(day), end))

    def figures(self) -> dict[str, Any]:
        return dict(json.loads(self._value("SELECT figures FROM figures WHERE site = ?") or "{}"))

    def bookmark(self, now: int) -> None:
        """Keep the position from which a longer replay would take over."""
        self._run("INSERT OR IGNORE INTO bookmarks VALUES (?, ?, ?)", now, self.position_text())

    def rewind(self) -> None:
        """Go back to the bookmark. Later cycles are staged again, to re-enter the position."""
        if bookmark := self._row("SELECT * FROM bookmarks WHERE site = ?"):
            self.put("positions", position=bookmark["position"])
            later = "site = ? AND status = 'written' AND gate_at >= ?"
            self._update("cycles", later, bookmark["at"], status="staged")
            self.remove("bookmarks")


def _copied(value: Any) -> Any:
    """All else that a position holds is immutable, and so can be shared."""
    if isinstance(value, dict):
        return {key: _copied(each) for key, each in value.items()}
    return list(map(_copied, value)) if isinstance(value, list) else value


class DayResults(NamedTuple):
    awards: Awards
    files: dict[str, str]
    """Their hashes by name. There are none where the awards were cleared on paper."""
    empty: dict[str, list[str]]
    """By name, the auctions that each file without rows answers."""


@lru_cache(maxsize=64)
def _awards_in(text: str) -> Awards:
    """Each poll asks for the same days several times."""
    return position_json.decode_awards(json.loads(text))


class AccountRecords(Records):
    def owe(self, kind: str, day: date, cause: str = "") -> None:
        """A chore that is owed already gains the cause."""
        self._run(
            "INSERT INTO chores VALUES (?1, ?2, ?3, ?4) ON CONFLICT DO UPDATE SET "
            "cause = ltrim(cause || ', ' || ?4, ', ') WHERE NOT instr(cause, ?4)",
            *(kind, str(day), cause),
        )

    def chores(self, kind: str) -> dict[date, str]:
        """The days that are owed, in order, with their causes."""
        sql = "SELECT day, cause FROM chores WHERE site = ? AND kind = ? ORDER BY day"
        return {date.fromisoformat(day): cause for day, cause in self._run(sql, kind)}

    def finish_chore(self, kind: str, day: date) -> None:
        self.remove("chores", kind=kind, day=str(day))

    def stored_results(self, day: date) -> sqlite3.Row | None:
        sql = "SELECT awards, files, empty_results FROM awards WHERE site = ? AND day = ?"
        return self._row(sql, str(day))

    def results(self, day: date) -> DayResults | None:
        if (stored := self.stored_results(day)) is None:
            return None
        return DayResults(_awards_in(stored[0]), *map(json.loads, stored[1:]))

    def awards(self, day: date) -> Awards | None:
        return results.awards if (results := self.results(day)) else None

    def save_results(self, results: DayResults) -> None:
        day = results.awards.day
        awards, files, empty = map(
            codec.to_json, (position_json.encode_awards(results[0]), *results[1:])
        )
        self.put("awards", day=str(day), awards=awards, files=files, empty_results=empty)
        self.owe("plan", day)

    def replace_ledger(self, rows: list[Any], start: int, end: int = _LAST_INSTANT) -> None:
        """``rows`` take the place of all that there are from ``start`` to ``end``."""
        old = "DELETE FROM ledger WHERE site = ? AND interval_start >= ? AND interval_start < ?"
        self._run(old, start, end)
        for row in rows:
            self.put(
                "ledger", interval_start=row[0], resource=row[1], row=codec.to_json(row._asdict())
            )

    def ledger(self, start: int, end: int) -> list[dict[str, Any]]:
        stored = self._run(
            "SELECT row FROM ledger WHERE site = ? AND interval_start >= ? AND interval_start < ? "
            "ORDER BY interval_start, rowid",
            *(start, end),
        )
        return [json.loads(row) for (row,) in stored]

    def settlement(self, day: date) -> dict[str, float] | None:
        """The profit, and then its parts."""
        sql = "SELECT profit, totals FROM settlements WHERE site = ? AND day = ?"
        row = self._row(sql, str(day))
        return None if row is None else {"profit": row["profit"], **json.loads(row["totals"])}

    def daily_profits(self) -> dict[str, float]:
        rows = self._run("SELECT day, profit FROM settlements WHERE site = ? ORDER BY day")
        return {row["day"]: row["profit"] for row in rows}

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
        sql = "SELECT resource, why FROM doubtful_readings WHERE site = ? AND noted_at >= ?"
        return self._run(f"{sql} ORDER BY noted_at", since)

    def soc_readings(
        self, resource: str, since: int, until: int = _LAST_INSTANT, order: str = "ASC"
    ) -> list[tuple[int, float]]:
        """Each reading's instant and MWh."""
        rows = self._run(
            "SELECT at, soc_mwh FROM soc_readings WHERE site = ? AND resource = ? "
            f"AND at BETWEEN ? AND ? ORDER BY at {order}",
            *(resource, since, until),
        )
        return [(row[0], row[1]) for row in rows]

    def last_soc_reading(self, name: str, until: int = _LAST_INSTANT) -> tuple[int, float] | None:
        return next(iter(self.soc_readings(name, -_LAST_INSTANT, until, "DESC LIMIT 1")), None)


class Override(NamedTuple):
    """A trader's curve as one long bid, with the number of its order, who gave it, why and when."""

    id: int
    stage: str
    who: str
    why: str
    at: int
    bid: Bid


class OrderRecords(Records):
    def add(self, kind: str, body: object, who: str, why: str, at: int, outcome: str = "") -> int:
        """With an ``outcome`` it is done already. Returns its number."""
        said = {"kind": kind, "body": codec.to_json(body), "who": who, "why": why, "at": at}
        return self._add("orders", **said, state="done" if outcome else "pending", outcome=outcome)

    def get(self, order: int) -> sqlite3.Row:
        return self._run("SELECT * FROM orders WHERE site = ? AND id = ?", order)[0]

    def pending(self) -> list[sqlite3.Row]:
        return self._run("SELECT * FROM orders WHERE site = ? AND state = 'pending' ORDER BY id")

    def between(self, start: int, end: int) -> list[sqlite3.Row]:
        sql = "SELECT * FROM orders WHERE site = ? AND at >= ? AND at < ? ORDER BY id"
        return self._run(sql, start, end)

    def answer(self, order: int, state: str, outcome: str) -> None:
        self._update("orders", "site = ? AND id = ?", order, state=state, outcome=outcome)

    def outages(self) -> dict[str, Notice]:
        rows = self._run("SELECT id, notice FROM outages WHERE site = ? ORDER BY rowid")
        return {row["id"]: Notice(*json.loads(row["notice"])) for row in rows}

    def overrides(self, after: float) -> list[Override]:
        """Those that reach beyond an instant, oldest first."""
        rows = self._run(
            "SELECT id, stage, who, why, at, bid FROM overrides JOIN orders USING (id, site) "
            "WHERE site = ? AND period_end > ? ORDER BY id",
            after,
        )
        return [Override._make((*row, stored_bid(bid))) for *row, bid in rows]

    def last_rebid(self, stage: str, since: int) -> int:
        """The number of the last order to bid again in this stage, or 0."""
        number = self._value(
            "SELECT max(id) FROM orders WHERE site = ? AND kind = 'rebid' AND state = 'done' "
            "AND coalesce(json_extract(body, '$.stage'), ?2) = ?2 AND at >= ?3",
            *(stage, since),
        )
        return int(number or 0)


class AlertRecords(Records):
    def open(self) -> list[sqlite3.Row]:
        sql = "SELECT kind, subject, text, raised_at FROM alerts WHERE site = ?"
        return self._run(f"{sql} AND cleared_at IS NULL")

    def has_told(self, kind: str, subject: str) -> bool:
        sql = "SELECT 1 FROM alerts WHERE site = ? AND kind = ? AND subject = ? LIMIT 1"
        return bool(self._row(sql, kind, subject))

    def recent(self, count: int) -> list[sqlite3.Row]:
        """Newest first, whether open or cleared."""
        sql = "SELECT kind, subject, text, raised_at, cleared_at FROM alerts WHERE site = ?"
        return self._run(f"{sql} ORDER BY id DESC LIMIT ?", count)

    def record(self, kind: str, subject: str, text: str, at: int, is_cleared: bool) -> None:
        is_open = "site = ? AND kind = ? AND subject = ? AND cleared_at IS NULL"
        news = {"text": text, "cleared_at": at if is_cleared else None}
        # Even a cleared one may be new: a full disk can have kept its start off the record.
        if not self._update("alerts", is_open, kind, subject, **news):
            self._add("alerts", kind=kind, subject=subject, raised_at=at, **news)
