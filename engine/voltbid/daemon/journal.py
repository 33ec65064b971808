"""A site's record of its cycles, and the protocol that keeps it in step with the bid files.

Files are staged; the cycle is recorded as ``staged``; the files are published; the cycle becomes
``written`` and enters the position. ``conclude`` finishes that from any point of interruption.
A cycle that needs approval is ``held`` before it is ``staged``.
"""

import json
import math
import sqlite3
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib.metadata import version
from typing import Any, NamedTuple

from voltbid.bidding.position import Position
from voltbid.daemon.delivery.courier import enqueue
from voltbid.daemon.fallback import Decision
from voltbid.daemon.files.feed import Snapshot
from voltbid.daemon.files.outbox import Outbox
from voltbid.daemon.state import codec
from voltbid.daemon.state.queue import DeliveryQueue
from voltbid.daemon.state.site_records import AccountRecords, CycleRecords, SiteRecord
from voltbid.daemon.state.store import Store
from voltbid.daemon.timetable import Timetable
from voltbid.exchange.market import Market
from voltbid.intervals import Intervals
from voltbid.market.bids import decode_bids
from voltbid.market.clock import Gate

NOT_READY = "Its files were not ready until after the gate."


class Basis(NamedTuple):
    """What a cycle's bids were made from."""

    feed: str
    data: Snapshot
    position: Position
    warnings: Sequence[str]
    serial: int = 0
    """Of the last reason to bid again that it has taken in."""


class Journal:
    def __init__(
        self,
        market: Market,
        store: Store,
        outbox: Outbox,
        timetable: Timetable,
        now: Callable[[], float],
        is_delivered: bool,
    ) -> None:
        self.market = market
        self._site = market.site.name
        self.store = store
        self.cycles = CycleRecords(store, self._site)
        self.outbox = outbox
        self.timetable = timetable
        self.now = now
        self.queue = DeliveryQueue(store, self._site)
        self._is_delivered = is_delivered
        self._setup: dict[str, Any] = {
            "voltbid": version("voltbid"),
            # Alert channels and deliveries hold secrets.
            "site": market.site.model_dump(mode="json", exclude={"daemon": {"alerts", "delivery"}}),
            "rules": market.rules.model_dump(mode="json"),
        }

    def has_new_settings(self) -> bool:
        """Whether the site's last bids were made with other settings."""
        if (digest := self.cycles.last_setup()) is None:
            return False
        old, new = self.store.document(digest)["site"], self._setup["site"]
        return _is_changed(*({**each, "daemon": None, "path": None} for each in (old, new)))

    def open_gates(self, stage: str) -> Iterable[Gate]:
        """In order, the gates that have no final record."""
        last = self.cycles.latest(stage, "final")
        opened_at = SiteRecord(self.store, self._site).opened_at()
        gates = self.timetable.gates(stage, last["period_end"] if last else opened_at)
        return (gate for gate in gates if gate.at >= opened_at)

    def note_next_gate(self, stage: str) -> None:
        at = next((gate.at for gate in self.open_gates(stage)), None)
        self.cycles.note_next_gate(stage, at)

    def record_of(self, gate: Gate) -> sqlite3.Row | None:
        return self.cycles.get(gate.stage, gate.intervals.start)

    def record_without_bids(self, gates: Sequence[Gate], status: str, cause: str) -> None:
        with self.store.transaction():
            for gate in gates:
                self._add(gate, status, cause=cause)
            self.note_next_gate(gates[0].stage)

    def stage(self, gate: Gate, decision: Decision, basis: Basis, took_s: float) -> None:
        """Record bids whose files are ready, as a new revision if the gate has a cycle already."""
        store, account, site = self.store, decision.account, self.market.site
        start, earlier = gate.intervals.start, self.record_of(gate)
        revision = self.cycles.revision(gate.stage, start) + bool(earlier)
        folder = self.outbox.gate_folder(gate, revision)
        self.outbox.stage(folder, decision.files)
        is_held = site.daemon.approval and not (gate.is_real_time or self.timetable.is_replay)
        warnings = (("warning", text) for text in basis.warnings)
        with store.transaction():
            columns = {
                "took_s": took_s,
                "strategy": decision.strategy,
                "cause": decision.cause,
                "setup": store.add_document(self._setup | account["plugins"]),
                "feed": basis.feed,
                "feed_version": store.add_inputs(basis.feed, basis.data.hashes),
                "known": codec.to_json(_known(gate, basis, account.get("overrides", ()))),
                "forecasts": codec.to_json(
                    [*map(store.add_document, account.get("forecasts", ()))]
                ),
                "solves": codec.to_json(account.get("solves", ())),
                "notes": codec.to_json([*warnings, *account["notes"]]),
                "bids": codec.to_json(decision.bids),
                "memory_change": codec.to_json(account.get("memory_change")),
                "folder": folder,
                "files": codec.to_json({n: codec.sha256(c) for n, c in decision.files.items()}),
            }
            status = "held" if is_held else "staged"
            if earlier:
                self.queue.drop_staged_bid(gate.stage, start)
                self.cycles.supersede(earlier, status=status, ran_at=self.now(), **columns)
            else:
                self._add(gate, status, **columns)
            if self._is_delivered:
                enqueue(self.queue, site.name, gate, revision, decision.files, int(self.now()))
        if earlier and earlier["status"] == "held":
            self.outbox.discard(earlier["folder"])

    def conclude(self, cycle: sqlite3.Row) -> bool:
        """Publish a staged cycle if its gate is still open. Returns whether its bids are out."""
        store, folder = self.store, cycle["folder"]
        stage, start = cycle["stage"], cycle["period_start"]
        if self.outbox.is_staged(folder):
            if self.now() > cycle["gate_at"]:
                status = "withheld" if self.cycles.standing(stage, start) else "missed"
                self.give_up(cycle, status, NOT_READY)
                return False
            self.outbox.publish(folder)
        with store.transaction():
            gate, position = self.gate_of(cycle), store.position(self._site)
            self.rewind(gate, position)
            self._enter(gate, cycle["bids"], position)
            if change := json.loads(cycle["memory_change"]):
                undo = codec.apply_memory_change(position.memory, change)
                if not self.timetable.is_replay:
                    self.cycles.change(cycle, memory_change=codec.to_json(change | {"undo": undo}))
            store.save_position(self._site, position)
            self.cycles.change(cycle, status="written")
            self.queue.release_bid(stage, start, self.cycles.revision(stage, start))
            self.note_next_gate(stage)
            if not (gate.is_real_time or self.timetable.is_replay):
                # A market may bound the award by the plan, so it must have one before the gate.
                AccountRecords(store, self._site).put("chores", kind="plan", day=str(gate.day))
        return True

    def give_up(self, cycle: sqlite3.Row, status: str, cause: str) -> None:
        """Record that a staged or held cycle's bids will never be out."""
        with self.store.transaction():
            self.cycles.change(cycle, status=status, cause=cause, files=None)
            self.queue.drop_staged_bid(cycle["stage"], cycle["period_start"])
            self.note_next_gate(cycle["stage"])
        self.outbox.discard(cycle["folder"])

    def fall(self, item: sqlite3.Row, state: str, detail: str) -> None:
        """Take bids that the market does not have out of the position. Earlier ones come back."""
        stage, start = item["stage"], item["period_start"]
        with self.store.transaction():
            self.queue.finish(item["id"], state, detail)
            if (cycle := self.cycles.get(stage, start)) is None:
                return
            gate, position = self.gate_of(cycle), self.store.position(self._site)
            has_results = not gate.is_real_time and (stage, gate.day) not in position.open_bids
            _withdraw(gate, position)
            if (standing := self.cycles.standing(stage, start)) and not has_results:
                self._enter(gate, standing["bids"], position)
            self.store.save_position(self._site, position)

    def rewind(self, gate: Gate, position: Position) -> None:
        """Undo what the gate's earlier bids did to ``position``, so that it can be bid afresh."""
        revisions = self.cycles.revisions(gate.stage, gate.intervals.start)
        if written := [each for each in revisions if each["status"] == "written"]:
            _withdraw(gate, position)
            if undo := (json.loads(written[-1]["memory_change"]) or {}).get("undo"):
                codec.apply_memory_change(position.memory, undo)

    def gate_of(self, cycle: sqlite3.Row) -> Gate:
        clock, start, end = self.market.clock, cycle["period_start"], cycle["period_end"]
        if (stage := cycle["stage"]) in clock.auctions:
            step_s = clock.auction_step_s(stage)
        else:
            step_s = math.gcd(end - start, clock.award_step_s)
        return Gate(stage, cycle["gate_at"], clock.day_of(start), Intervals(start, end, step_s))

    def _enter(self, gate: Gate, bids: str, position: Position) -> None:
        step_s = self.market.clock.real_time_step_s
        position.submit(gate, decode_bids(json.loads(bids)), step_s)

    def _add(self, gate: Gate, status: str, **columns: object) -> None:
        self.cycles.add(
            stage=gate.stage,
            period_start=gate.intervals.start,
            period_end=gate.intervals.end,
            day=gate.day.isoformat(),
            gate_at=gate.at,
            status=status,
            ran_at=self.now(),
            **columns,
        )


def _is_changed(old: Any, new: Any) -> bool:
    """A key that only one of them has came or went with a release, and is no change."""
    if isinstance(old, dict) and isinstance(new, dict):
        return any(_is_changed(old[key], new[key]) for key in old.keys() & new.keys())
    if isinstance(old, list) and isinstance(new, list):
        return len(old) != len(new) or any(map(_is_changed, old, new))
    return bool(old != new)


def _withdraw(gate: Gate, position: Position) -> None:
    if not gate.is_real_time:
        position.open_bids.pop((gate.stage, gate.day), None)
        return
    for standing in (position.standing, position.standing_offers):
        for start in [at for at in standing if gate.intervals.start <= at < gate.intervals.end]:
            del standing[start]


def _known(gate: Gate, basis: Basis, overrides: Sequence[object]) -> Mapping[str, Any]:
    view, position = basis.data.history.as_of(gate.at), basis.position
    return {
        "overrides": overrides,
        "last_price": next(iter(view["real_time"].values[-1:].tolist()), None),
        "rebid_serial": basis.serial,
        "soc_at": position.at,
        "soc_mwh": position.soc_mwh,
        "discharged_mwh": position.discharged_mwh,
        "has_awards": gate.day in position.awards,
        "series_end": {name: view[name].end for name in view.names() if name != "spread"},
    }
