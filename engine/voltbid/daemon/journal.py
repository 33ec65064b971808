"""A site's record of its cycles, and the protocol that keeps it in step with the bid files.

Files are staged; the cycle is recorded as ``staged``; the files are published; the cycle becomes
``written`` and enters the position. ``conclude`` finishes that from any point of interruption.
"""

import json
import math
import sqlite3
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib.metadata import version
from typing import Any

from voltbid.bidding.position import Position
from voltbid.daemon.fallback import Decision
from voltbid.daemon.files.feed import Snapshot
from voltbid.daemon.files.outbox import Outbox
from voltbid.daemon.state import codec
from voltbid.daemon.state.site_records import CycleRecords, SiteRecord
from voltbid.daemon.state.store import Store
from voltbid.daemon.timetable import Timetable
from voltbid.exchange.market import Market
from voltbid.intervals import Intervals
from voltbid.market.clock import Gate

NOT_READY = "Its files were not ready until after the gate."


class Journal:
    def __init__(
        self,
        market: Market,
        store: Store,
        outbox: Outbox,
        timetable: Timetable,
        now: Callable[[], float],
    ) -> None:
        self._market = market
        self._site = market.site.name
        self._store = store
        self.cycles = CycleRecords(store, self._site)
        self._outbox = outbox
        self._timetable = timetable
        self._now = now
        self._setup = {
            "voltbid": version("voltbid"),
            # Alert channels hold secrets.
            "site": market.site.model_dump(mode="json", exclude={"daemon": {"alerts"}}),
            "rules": market.rules.model_dump(mode="json"),
        }

    def open_gates(self, stage: str) -> Iterable[Gate]:
        """In order, the gates that have no final record."""
        last = self.cycles.latest(stage, "final")
        opened_at = SiteRecord(self._store, self._site).opened_at()
        gates = self._timetable.gates(stage, last["period_end"] if last else opened_at)
        return (gate for gate in gates if gate.at >= opened_at)

    def note_next_gate(self, stage: str) -> None:
        at = next((gate.at for gate in self.open_gates(stage)), None)
        self.cycles.note_next_gate(stage, at)

    def record_of(self, gate: Gate) -> sqlite3.Row | None:
        return self.cycles.get(gate.stage, gate.intervals.start)

    def record_without_bids(self, gates: Sequence[Gate], status: str, cause: str) -> None:
        with self._store.transaction():
            for gate in gates:
                self._add(gate, status, cause=cause)
            self.note_next_gate(gates[0].stage)

    def stage(
        self,
        gate: Gate,
        decision: Decision,
        position: Position,
        feed: str,
        data: Snapshot,
        warnings: Iterable[str],
        took_s: float,
    ) -> None:
        store, account, folder = self._store, decision.account, self._outbox.gate_folder(gate)
        self._outbox.stage(folder, decision.files)
        with store.transaction():
            self._add(
                gate,
                "staged",
                took_s=took_s,
                strategy=decision.strategy,
                cause=decision.cause,
                setup=store.add_document(self._setup | account["plugins"]),
                feed=feed,
                feed_version=store.add_inputs(feed, data.hashes),
                known=codec.to_json(_known(gate, position, data)),
                forecasts=codec.to_json([*map(store.add_document, account.get("forecasts", ()))]),
                solves=codec.to_json(account.get("solves", ())),
                notes=codec.to_json([*(("warning", text) for text in warnings), *account["notes"]]),
                bids=codec.to_json(decision.bids),
                memory_change=codec.to_json(account.get("memory_change")),
                folder=folder,
                files=codec.to_json({n: codec.sha256(c) for n, c in decision.files.items()}),
            )

    def conclude(self, cycle: sqlite3.Row) -> bool:
        """Publish a staged cycle if its gate is still open. Returns whether its bids are out."""
        store, folder = self._store, cycle["folder"]
        if self._outbox.is_staged(folder):
            if self._now() > cycle["gate_at"]:
                with store.transaction():
                    self.cycles.mark_missed(cycle, NOT_READY)
                    self.note_next_gate(cycle["stage"])
                self._outbox.discard(folder)
                return False
            self._outbox.publish(folder)
        with store.transaction():
            position = store.position(self._site)
            self._enter(cycle, position)
            store.save_position(self._site, position)
            self.cycles.mark_written(cycle)
            self.note_next_gate(cycle["stage"])
        return True

    def _enter(self, cycle: sqlite3.Row, position: Position) -> None:
        clock = self._market.clock
        start, end = cycle["period_start"], cycle["period_end"]
        intervals = Intervals(start, end, math.gcd(end - start, clock.award_step_s))
        gate = Gate(cycle["stage"], cycle["gate_at"], clock.day_of(start), intervals)
        position.submit(gate, codec.decode_bids(json.loads(cycle["bids"])), clock.real_time_step_s)
        if change := json.loads(cycle["memory_change"]):
            codec.apply_memory_change(position.memory, change)

    def _add(self, gate: Gate, status: str, **columns: object) -> None:
        self.cycles.add(
            stage=gate.stage,
            period_start=gate.intervals.start,
            period_end=gate.intervals.end,
            day=gate.day.isoformat(),
            gate_at=gate.at,
            status=status,
            ran_at=self._now(),
            **columns,
        )


def _known(gate: Gate, position: Position, data: Snapshot) -> Mapping[str, Any]:
    view = data.history.as_of(gate.at)
    return {
        "soc_at": position.at,
        "soc_mwh": position.soc_mwh,
        "discharged_mwh": position.discharged_mwh,
        "has_awards": gate.day in position.awards,
        "series_end": {name: view[name].end for name in view.names() if name != "spread"},
    }
