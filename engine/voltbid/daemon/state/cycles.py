"""One site's cycles: what was bid at each gate, in every revision."""

import json
import math
import sqlite3
from datetime import date
from typing import Any, TypeAlias

from voltbid.daemon.state.store import THIS_GATE, Records
from voltbid.intervals import Intervals
from voltbid.market.bids import Bid, decode_bids
from voltbid.market.clock import Gate, MarketClock

Place: TypeAlias = tuple[str, int]
"""A stage and the start of a period, which name a gate in every table."""


class CycleRow(dict[str, Any]):
    """The columns of one cycle. Those that hold JSON are decoded only when they are wanted."""

    @property
    def place(self) -> Place:
        return self["stage"], self["period_start"]

    @property
    def bids(self) -> tuple[Bid, ...]:
        return decode_bids(self.decoded("bids") or ())

    @property
    def known(self) -> dict[str, Any]:
        return self.decoded("known") or {}

    def decoded(self, column: str) -> Any:
        return json.loads(self[column] or "null")

    def gate(self, clock: MarketClock) -> Gate:
        (stage, start), end = self.place, self["period_end"]
        step_s = math.gcd(end - start, clock.award_step_s)
        if stage in clock.stages[:-1]:
            step_s = clock.auction_step_s(stage)
        return Gate(stage, self["gate_at"], clock.day_of(start), Intervals(start, end, step_s))


def place_of(gate: Gate) -> Place:
    return gate.stage, gate.intervals.start


class CycleRecords(Records):
    def add(self, gate: Gate, **columns: object) -> None:
        start, end = gate.intervals.bounds
        period = {"period_start": start, "period_end": end, "day": str(gate.day)}
        self._add("cycles", stage=gate.stage, gate_at=gate.at, **period, **columns)

    def change(self, cycle: CycleRow, **columns: object) -> None:
        self._update("cycles", THIS_GATE, *cycle.place, **columns)

    def supersede(self, cycle: CycleRow, **columns: object) -> None:
        """Keep ``cycle`` as an earlier revision, and put another in its place."""
        is_unsent = cycle["status"] in ("held", "staged")
        record = json.dumps(cycle | ({"status": "replaced"} if is_unsent else {}))
        insert = "INSERT INTO earlier_cycles VALUES (?, ?, ?, ?, ?)"
        self._run(insert, *cycle.place, self.revision(*cycle.place), record)
        self.change(cycle, **columns)

    def get(self, stage: str, period_start: int) -> CycleRow | None:
        return next(iter(self._where("stage = ? AND period_start = ?", stage, period_start)), None)

    def revision(self, stage: str, period_start: int) -> int:
        """The number of the gate's present revision, from 1."""
        count = f"SELECT count(*) + 1 FROM earlier_cycles WHERE {THIS_GATE}"
        return int(self._value(count, stage, period_start))

    def revisions(self, stage: str, period_start: int) -> list[CycleRow]:
        """Every cycle for one gate, oldest first."""
        sql = f"SELECT record FROM earlier_cycles WHERE {THIS_GATE} ORDER BY revision"
        earlier = [CycleRow(json.loads(text)) for (text,) in self._run(sql, stage, period_start)]
        return [*earlier, present] if (present := self.get(stage, period_start)) else []

    def still_open(self, stage: str, now: float) -> list[CycleRow]:
        """The cycles whose gate has not closed."""
        is_open = "stage = ?2 AND period_start > ?3 - 86400 AND gate_at > ?3 ORDER BY period_start"
        return self._where(is_open, stage, now)

    def held(self) -> list[CycleRow]:
        """The cycles that wait for approval."""
        return self._where("status = 'held' ORDER BY gate_at")

    def staged(self, before: float) -> list[CycleRow]:
        """Interrupted cycles whose gate is ``before`` an instant."""
        return self._where("status = 'staged' AND gate_at < ? ORDER BY gate_at, stage", before)

    def of_day(self, day: date) -> list[CycleRow]:
        return self._where("day = ? ORDER BY stage, period_start", str(day))

    def latest(self, stage: str) -> CycleRow | None:
        return next(iter(self._where("stage = ? ORDER BY period_start DESC LIMIT 1", stage)), None)

    def last_closed(self, stage: str, now: float) -> sqlite3.Row | None:
        """Of the cycles that are not interrupted, the last whose gate is no later than ``now``."""
        return self._row(
            "SELECT gate_at, period_end FROM cycles WHERE site = ? AND stage = ? AND gate_at <= ? "
            "AND status != 'staged' ORDER BY period_start DESC LIMIT 1",
            *(stage, now),
        )

    def reopen(self, now: float) -> None:
        """Forget that gates which are still to come were passed by, and what their bids rest on."""
        to_come = "WHERE site = ? AND gate_at > ?"
        self._run(f"DELETE FROM cycles {to_come} AND status IN ('missed', 'paused')", now)
        self._run(f"UPDATE cycles SET known = json_remove(known, '$.grounds') {to_come}", now)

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
        note = "INSERT INTO next_gates VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET at = ?3"
        self._run(note, stage, at)

    def _where(self, condition: str, *values: object) -> list[CycleRow]:
        rows = self._run(f"SELECT * FROM cycles WHERE site = ?1 AND {condition}", *values)
        return [CycleRow(row) for row in rows]
